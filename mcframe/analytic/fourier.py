"""European prices from a characteristic function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcframe.analytic.arguments import number_or_array, reals
from mcframe.analytic.lognormal import black
from mcframe.arrays import Array
from mcframe.dynamics.schemes import Exact
from mcframe.errors import InputError
from mcframe.models.equity.heston import Heston
from mcframe.validation import NON_NEGATIVE, POSITIVE, RATE, brief, flag, instance_of

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_MOST_PANELS = 20_000


def log_characteristic_of(model: Any) -> Callable[[Any, float], Any]:
    """A model's ``log E exp(i u log(S_t / forward))``, as a function of u and t."""
    if not isinstance(model, type):
        if callable(getattr(model, "log_characteristic", None)):
            return model.log_characteristic
        if hasattr(model, "total_variance") and (model.lognormal or model.keeps_forward(Exact())):
            return lambda u, t: -0.5 * model.total_variance(t) * u * (u + 1j)
    raise InputError(
        "model must be BlackScholes or have a log_characteristic(u, t) method, as Heston, Bates, "
        f"Merton, Kou and VarianceGamma do; got {brief(model)}"
    )


def gauss_panels(edges: Any) -> tuple[Array, Array]:
    """Nodes and weights of a 16-point Gauss rule between each pair of edges."""
    half = np.diff(edges)[:, None] / 2
    nodes = np.array(edges[:-1])[:, None] + half * (_NODES + 1)
    return nodes.ravel(), (half * _WEIGHTS).ravel()


def matching_variance(log_characteristic_at_half: Any) -> float:
    """The variance of the lognormal law with the same mean square root."""
    return max(-8.0 * float(np.real(log_characteristic_at_half)), 0.0)


def lewis_price(
    log_characteristic: Callable[[Any], Any], forward: float, strikes: Array, call: bool
) -> Array:
    """Undiscounted prices by Lewis's formula, as a correction to a matching Black price.

    ``log_characteristic(u)`` is log E exp(i u log(S / forward)).
    """
    variance = matching_variance(log_characteristic(np.array([-0.5j]))[0])
    base: Array = black(forward=forward, strike=strikes, variance=variance, call=call)
    if variance < 1e-14:
        return base

    def difference(u: Array) -> Any:
        square = u * u + 0.25
        return (np.exp(-0.5 * variance * square) - np.exp(log_characteristic(u - 0.5j))) / square

    probes = np.geomspace(1.0, 1e7, 120) / np.sqrt(variance)
    matters = np.flatnonzero(np.abs(difference(probes)) * probes > 1e-15)
    reach = probes[min(matters[-1] + 1, probes.size - 1)] if matters.size else probes[0]
    moneyness = np.log(forward / strikes)
    # Panels widen from the origin, up to what the fastest oscillation allows.
    # Jumps ripple the function at their own size, so the phase is probed all along.
    seen = probes[probes <= reach]
    phase = (np.abs(log_characteristic(seen - 0.5j).imag) / seen).max()
    widest = 8.0 / (np.abs(moneyness).max() + phase + np.sqrt(variance))
    edges = [0.0]
    while edges[-1] < reach and len(edges) < _MOST_PANELS:
        edges.append(edges[-1] + min(max(edges[-1], 0.5), widest))
    u, weights = gauss_panels(edges)
    weighted = difference(u) * weights
    integrals = [(np.exp(1j * k * u) * weighted).real.sum() for k in moneyness.ravel()]
    price = base + np.sqrt(forward * strikes) / np.pi * np.reshape(integrals, strikes.shape)
    # Rounding must not take a far option below its intrinsic value.
    return np.maximum(price, np.maximum(forward - strikes if call else strikes - forward, 0.0))


def fourier_price(
    model: Any,
    *,
    spot: float,
    strike: ArrayLike,
    expiry: ArrayLike,
    rate: float = 0.0,
    dividend_yield: float = 0.0,
    call: bool = True,
) -> Any:
    r"""The price of a European option under any model with a characteristic function.

    With :math:`\phi(u) = E\,e^{iu \ln(S_T/F)}`, Lewis's formula for the undiscounted call is

    .. math::

        F - \frac{\sqrt{FK}}{\pi} \int_0^\infty
        \frac{\mathrm{Re}\,[e^{iu \ln(F/K)}\,\phi(u - i/2)]}{u^2 + 1/4}\,du.

    Only the difference from a matching Black price is integrated. Tested against published prices,
    QuantLib and Merton's series.

    Parameters
    ----------
    model : Model
        :class:`BlackScholes`, or any model with a method ``log_characteristic(u, t)`` that gives
        :math:`\ln\phi` for an array of complex ``u`` and a year fraction ``t``.
    spot : float
        Today's price.
    strike, expiry : float or array
        They broadcast. Expiries are in years.
    rate, dividend_yield : float
        Decimals, continuously compounded.
    call : bool, default True
        False for a put.

    Examples
    --------
    >>> kou = mc.Kou(vol=0.16, intensity=1, p_up=0.4, eta_up=10, eta_down=5)
    >>> round(mc.analytic.fourier_price(kou, spot=100, strike=98, expiry=0.5, rate=0.05), 5)
    9.14732
    """
    function, call = log_characteristic_of(model), flag("call", call)
    spot, rate = POSITIVE("spot", spot), RATE("rate", rate)
    carry = rate - RATE("dividend_yield", dividend_yield)
    terms = reals("strike", strike, POSITIVE), reals("expiry", expiry, NON_NEGATIVE)
    try:
        strikes, expiries = np.broadcast_arrays(*terms)
    except ValueError:
        shapes = " and ".join(str(x.shape) for x in terms)
        raise InputError(f"strike and expiry must broadcast, got shapes {shapes}") from None
    prices = np.empty(strikes.shape)
    for t in np.unique(expiries).tolist():
        own, at_expiry = expiries == t, checked_at(function, t, model)
        prices[own] = lewis_price(at_expiry, spot * np.exp(carry * t), strikes[own], call)
    return number_or_array(np.exp(-rate * expiries) * prices)


def checked_at(function: Callable[[Any, float], Any], t: float, model: Any) -> Callable[[Any], Any]:
    """The function at one time, once it has shown that it keeps the forward."""

    def at_expiry(u: Any) -> Any:
        with np.errstate(divide="ignore", under="ignore"):
            value = function(u, t)
        if np.isnan(value).any():
            raise InputError(f"the log_characteristic of {model!r} gives nan at time {t:g}")
        return value

    # A sound formula can be 0 / 0 at this point, so NaN passes.
    with np.errstate(all="ignore"):
        log_mean = function(np.array([-1j]), t)[0]
    if abs(log_mean) > 1e-6:
        raise InputError(
            f"the log_characteristic of {model!r} must be that of log(S / forward), which is 0 at "
            f"u = -i; at time {t:g} it is {log_mean:g}"
        )
    return at_expiry


def heston(
    model: Heston,
    *,
    spot: float,
    strike: ArrayLike,
    expiry: float,
    rate: float = 0.0,
    dividend_yield: float = 0.0,
    call: bool = True,
) -> Any:
    """The Heston price of a European option, by :func:`fourier_price`.

    Tested to 1e-9 against published prices and QuantLib, also at zero ``vol_of_vol`` and ``kappa``.

    Parameters
    ----------
    model : Heston
        The variance's parameters.
    spot : float
        Today's price.
    strike : float or array
        In the units of the price.
    expiry : float
        In years.
    rate, dividend_yield : float
        Continuously compounded, as decimals a year.
    call : bool, default True
        False for a put.

    Examples
    --------
    >>> model = mc.Heston(v0=0.04, kappa=1.2, theta=0.04, vol_of_vol=0.3, rho=-0.5)
    >>> round(mc.analytic.heston(model, spot=100, strike=100, expiry=1, rate=0.05), 5)
    10.30086
    """
    terms: Any = {
        "strike": strike,
        "expiry": expiry,
        "rate": rate,
        "dividend_yield": dividend_yield,
    }
    return fourier_price(instance_of(Heston)("model", model), spot=spot, call=call, **terms)
