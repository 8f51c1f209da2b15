"""European prices from a characteristic function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcframe.analytic.arguments import number_or_array, reals
from mcframe.analytic.lognormal import black
from mcframe.models.heston import Heston
from mcframe.numerics.types import Array
from mcframe.validation import NON_NEGATIVE, POSITIVE, RATE, instance_of

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_MOST_PANELS = 20_000


def lewis_price(
    log_characteristic: Callable[[Any], Any], forward: float, strikes: Array, call: bool
) -> Array:
    """Undiscounted prices by Lewis's formula, as a correction to a matching Black price.

    ``log_characteristic(u)`` is log E exp(i u log(S / forward)).
    """
    variance = max(-8.0 * float(log_characteristic(np.array(-0.5j)).real), 0.0)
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
    phase = np.abs(log_characteristic(reach - 0.5j).imag) / reach
    widest = 8.0 / (np.abs(moneyness).max() + phase + np.sqrt(variance))
    edges = [0.0]
    while edges[-1] < reach and len(edges) < _MOST_PANELS:
        edges.append(edges[-1] + min(max(edges[-1], 0.5), widest))
    half = np.diff(edges)[:, None] / 2
    u = (np.array(edges[:-1])[:, None] + half * (_NODES + 1)).ravel()
    weighted = difference(u) * (half * _WEIGHTS).ravel()
    integrals = [(np.exp(1j * k * u) * weighted).real.sum() for k in moneyness.ravel()]
    return base + np.sqrt(forward * strikes) / np.pi * np.reshape(integrals, strikes.shape)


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
    """The Heston price of a European option, by Lewis's Fourier integral.

    Tested to 1e-9 against published prices and QuantLib, also at zero ``vol_of_vol`` and ``kappa``.

    Parameters
    ----------
    model : Heston
    spot : float
    strike : float or array
    expiry : float
        In years.
    rate, dividend_yield : float
    call : bool, default True

    Examples
    --------
    >>> model = mc.Heston(v0=0.04, kappa=1.2, theta=0.04, vol_of_vol=0.3, rho=-0.5)
    >>> round(mc.analytic.heston(model, spot=100, strike=100, expiry=1, rate=0.05), 5)
    10.30086
    """
    instance_of(Heston)("model", model)
    t, rate = NON_NEGATIVE("expiry", expiry), RATE("rate", rate)
    forward = POSITIVE("spot", spot) * np.exp((rate - RATE("dividend_yield", dividend_yield)) * t)
    strikes = reals("strike", strike, POSITIVE)
    price = lewis_price(lambda u: model.log_characteristic(u, t), forward, strikes, call)
    return number_or_array(np.exp(-rate * t) * price)
