"""Prices of payoffs on a lognormal variable."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcframe.analytic.arguments import number_or_array, reals
from mcframe.errors import InputError
from mcframe.validation import CORRELATION, NON_NEGATIVE, POSITIVE, RATE, REAL, VOLATILITY, flag


def black(*, forward: ArrayLike, strike: ArrayLike, variance: ArrayLike, call: bool = True) -> Any:
    r"""Black's undiscounted price, :math:`F\,\Phi(d_+) - K\,\Phi(d_-)` for a call.

    Here :math:`d_\pm = (\ln(F/K) \pm w/2)/\sqrt{w}`. Arguments broadcast.

    Parameters
    ----------
    forward, strike : float or array
        The forward price and the strike, in the same units.
    variance : float or array
        :math:`w`, the total variance of the log price. Zero gives the intrinsic value.
    call : bool, default True
        False for a put.

    Examples
    --------
    >>> round(mc.analytic.black(forward=100, strike=100, variance=0.04), 4)
    7.9656
    """
    from scipy.special import ndtr

    f, k = reals("forward", forward, POSITIVE), reals("strike", strike, REAL)
    deviation = np.sqrt(reals("variance", variance, NON_NEGATIVE))
    sign = 1.0 if flag("call", call) else -1.0
    with np.errstate(all="ignore"):
        d = np.log(f / k) / deviation + deviation / 2
        price = sign * (f * ndtr(sign * d) - k * ndtr(sign * (d - deviation)))
    intrinsic = np.maximum(sign * (f - k), 0.0)
    return number_or_array(np.where((deviation > 0) & (k > 0), price, intrinsic))


def black_scholes(
    *,
    spot: ArrayLike,
    strike: ArrayLike,
    expiry: ArrayLike,
    vol: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
    call: bool = True,
) -> Any:
    r"""The Black-Scholes price: :func:`black` with :math:`w = \sigma^2 T`, discounted.

    Parameters
    ----------
    spot, strike : float or array
        Today's price and the strike, in the same units.
    expiry : float or array
        In years.
    vol, rate, dividend_yield : float or array
        Decimals, continuously compounded.
    call : bool, default True
        False for a put.

    Examples
    --------
    >>> round(mc.analytic.black_scholes(spot=100, strike=100, expiry=1, vol=0.2, rate=0.05), 4)
    10.4506
    """
    t, r = reals("expiry", expiry, NON_NEGATIVE), reals("rate", rate, RATE)
    carry = r - reals("dividend_yield", dividend_yield, RATE)
    forward = reals("spot", spot, POSITIVE) * np.exp(carry * t)
    variance = reals("vol", vol, VOLATILITY) ** 2 * t
    price = black(forward=forward, strike=strike, variance=variance, call=call)
    return number_or_array(np.exp(-r * t) * price)


def geometric_asian(
    *,
    spot: float,
    strike: ArrayLike,
    fixings: ArrayLike,
    vol: float,
    rate: float = 0.0,
    dividend_yield: float = 0.0,
    call: bool = True,
) -> Any:
    r"""The Black-Scholes price of an option on the geometric mean, paid at the last fixing.

    The log of the mean is normal, with variance :math:`\sigma^2 n^{-2}\sum_{ij}\min(t_i, t_j)`.

    Parameters
    ----------
    spot : float
        Today's price.
    strike : float or array
        In the units of the price.
    fixings : array
        Year fractions from 0 on, in any order.
    vol, rate, dividend_yield : float
        As decimals a year. The last two are continuously compounded.
    call : bool, default True
        False for a put.

    Examples
    --------
    >>> terms = dict(spot=100, strike=100, vol=0.2, rate=0.05)
    >>> round(mc.analytic.geometric_asian(fixings=[1.0], **terms), 4)
    10.4506
    """
    times = np.sort(reals("fixings", fixings, NON_NEGATIVE).ravel())
    if not times.size:
        raise InputError("fixings must have at least 1 item, got none")
    vol, rate = VOLATILITY("vol", vol), RATE("rate", rate)
    variance = vol**2 * (times * np.arange(2 * times.size - 1, 0, -2)).sum() / times.size**2
    drift = (rate - RATE("dividend_yield", dividend_yield) - vol**2 / 2) * times.mean()
    forward = POSITIVE("spot", spot) * np.exp(drift + variance / 2)
    price = black(forward=forward, strike=strike, variance=variance, call=call)
    return number_or_array(np.exp(-rate * times[-1]) * price)


def margrabe(
    *,
    spots: tuple[float, float],
    vols: tuple[float, float],
    correlation: float,
    expiry: float,
    dividend_yields: tuple[float, float] = (0.0, 0.0),
) -> float:
    r"""The price of :math:`\max(S_1 - S_2, 0)` under Black-Scholes. The rate drops out.

    It is :func:`black` with :math:`w = (\sigma_1^2 - 2\rho\sigma_1\sigma_2 + \sigma_2^2)\,T`.

    Parameters
    ----------
    spots, vols, dividend_yields : pair of float
        Of the two assets: today's prices, and decimals a year.
    correlation : float
        Between the shocks of the two prices.
    expiry : float
        In years.

    Examples
    --------
    >>> terms = dict(spots=(10, 10), vols=(0.15, 0.1), dividend_yields=(0.02, 0.01))
    >>> round(mc.analytic.margrabe(correlation=0.5, expiry=1, **terms), 6)
    0.471747
    """
    pairs = [
        reals("spots", spots, POSITIVE),
        reals("vols", vols, VOLATILITY),
        reals("dividend_yields", dividend_yields, RATE),
    ]
    if any(pair.shape != (2,) for pair in pairs):
        raise InputError(
            f"spots, vols and dividend_yields must be pairs, got {spots}, {vols}, {dividend_yields}"
        )
    t, rho = NON_NEGATIVE("expiry", expiry), CORRELATION("correlation", correlation)
    (first, second), (a, b) = pairs[0] * np.exp(-pairs[2] * t), pairs[1]
    variance = ((a - b) ** 2 + 2 * (1 - rho) * a * b) * t
    return float(black(forward=first, strike=second, variance=variance))
