"""Continuous lookback options under Black-Scholes."""

from __future__ import annotations

import math

from mcframe.analytic.lognormal import black
from mcframe.validation import POSITIVE, RATE, Real, flag


def _beyond(spot: float, level: float, growth: float, deviation: float, sign: float) -> float:
    """How far the maximum (sign 1) or minimum (sign -1) is expected to pass a level not yet met."""
    from scipy.special import log_ndtr, ndtr

    variance, gap = deviation**2, math.log(spot / level)

    def premium(growth: float) -> float:
        d = (gap + growth + variance / 2) / deviation
        mirror = math.exp(
            -2 * growth * gap / variance + log_ndtr(sign * (d - 2 * growth / deviation))
        )
        return sign * spot * variance / (2 * growth) * (math.exp(growth) * ndtr(sign * d) - mirror)

    # The formula is 0 / 0 at zero carry, and smooth through it.
    edge = 1e-5 * deviation
    if abs(growth) < edge:
        share = (growth + edge) / (2 * edge)
        extra = (1 - share) * premium(-edge) + share * premium(edge)
    else:
        extra = premium(growth)
    forward = spot * math.exp(growth)
    return float(extra + black(forward=forward, strike=level, variance=variance, call=sign > 0))


def lookback(
    *,
    spot: float,
    expiry: float,
    vol: float,
    strike: float | None = None,
    rate: float = 0.0,
    dividend_yield: float = 0.0,
    call: bool = True,
    running: float | None = None,
) -> float:
    """The Black-Scholes price of a continuously monitored lookback call or put.

    Tested against Haug's and Broadie, Glasserman and Kou's prices.

    Parameters
    ----------
    spot : float
        Today's price.
    expiry, vol : float
        Both above 0.
    strike : float, optional
        Leave it out for a floating strike.
    rate, dividend_yield : float
        Continuously compounded, as decimals a year.
    call : bool, default True
        False for a put.
    running : float, optional
        The extreme so far. By default, the spot.

    Examples
    --------
    >>> round(mc.analytic.lookback(spot=100, expiry=0.25, vol=0.2, rate=0.05), 5)
    8.32581
    """
    spot, t, rate = POSITIVE("spot", spot), POSITIVE("expiry", expiry), RATE("rate", rate)
    deviation = Real(above=0, percent_from=5)("vol", vol) * math.sqrt(t)
    growth = (rate - RATE("dividend_yield", dividend_yield)) * t
    sign = 1.0 if flag("call", call) == (strike is not None) else -1.0
    levels = [
        spot,
        *(POSITIVE(n, x) for n, x in (("running", running), ("strike", strike)) if x is not None),
    ]
    reached = max(levels) if sign > 0 else min(levels)
    against = spot * math.exp(growth) if strike is None else strike
    expected = sign * (reached - against) + _beyond(spot, reached, growth, deviation, sign)
    return math.exp(-rate * t) * expected
