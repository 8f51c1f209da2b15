"""Continuous barrier options under Black-Scholes, by the method of images."""

from __future__ import annotations

import math
from collections.abc import Iterable

import attrs
import numpy as np

from mcframe.analytic.lognormal import black_scholes
from mcframe.errors import InputError
from mcframe.validation import NON_NEGATIVE, POSITIVE, RATE, REAL, Real, flag, one_of


@attrs.frozen
class _Corridor:
    """The log return's law on paths that stay between two log levels."""

    low: float
    high: float
    drift: float
    deviation: float

    def _images(self) -> Iterable[tuple[float, float]]:
        if math.isinf(self.high - self.low):
            return [(1.0, 0.0), (-1.0, 2 * (self.low if math.isinf(self.high) else self.high))]
        width = self.high - self.low
        reach = 2 + math.ceil((5 * self.deviation + abs(self.drift)) / width)
        shifts = [2 * n * width for n in range(-reach, reach + 1)]
        return [(1.0, s) for s in shifts] + [(-1.0, 2 * self.high + s) for s in shifts]

    def moment(self, power: float, start: float = -math.inf, end: float = math.inf) -> float:
        """The expectation of ``exp(power x)`` over surviving paths that end in a range."""
        from scipy.special import log_ndtr

        start, end, variance = max(start, self.low), min(end, self.high), self.deviation**2
        total = 0.0
        for sign, shift in self._images() if start < end else ():
            mean = shift + self.drift
            a, b = ((edge - mean - power * variance) / self.deviation for edge in (start, end))
            a, b = (-b, -a) if a > 0 else (a, b)  # The lower tail keeps its digits.
            scale = self.drift * shift / variance + power * mean + power**2 * variance / 2
            total += sign * (math.exp(scale + log_ndtr(b)) - math.exp(scale + log_ndtr(a)))
        return total


def _paid_at_hit(level: float, drift: float, deviation: float, discounting: float) -> float:
    from scipy.special import log_ndtr

    toward, distance = math.copysign(1.0, level) * drift, abs(level)
    speed = np.sqrt(complex(drift**2 + 2 * discounting * deviation**2))
    terms = (
        np.exp(distance * (toward - s) / deviation**2 + log_ndtr((s - distance) / deviation))
        for s in (speed, -speed)
    )
    return float(sum(terms).real)


def barrier(
    *,
    spot: float,
    strike: float,
    expiry: float,
    vol: float,
    rate: float = 0.0,
    dividend_yield: float = 0.0,
    call: bool = True,
    lower: float | None = None,
    upper: float | None = None,
    knock: str = "out",
    rebate: float = 0.0,
    rebate_at: str = "hit",
) -> float:
    """The Black-Scholes price of a call or put with one or two continuous barriers.

    The terms are those of :class:`mcframe.Barrier`. Tested against Haug's tables and QuantLib.

    Parameters
    ----------
    spot, strike : float
        Today's price and the strike, in the same units.
    expiry, vol : float
        Both above 0.
    rate, dividend_yield : float
        Continuously compounded, as decimals a year.
    call : bool, default True
        False for a put.
    lower, upper : float, optional
        The barriers, in the units of the price. Give one or both.
    knock : {"out", "in"}
        Whether a touch ends the trade, as by default, or starts it.
    rebate : float, default 0
        The cash paid on a knock-out, or at expiry if it never knocks in.
    rebate_at : {"hit", "expiry"}
        With two barriers, a rebate at the hit is refused.

    Examples
    --------
    >>> terms = dict(spot=100, strike=100, expiry=1, vol=0.2, rate=0.05)
    >>> round(mc.analytic.barrier(lower=95, **terms), 4)
    5.6363
    """
    spot, strike, t = (
        POSITIVE("spot", spot),
        NON_NEGATIVE("strike", strike),
        POSITIVE("expiry", expiry),
    )
    vol, rate = Real(above=0, percent_from=5)("vol", vol), RATE("rate", rate)
    income, rebate = RATE("dividend_yield", dividend_yield), REAL("rebate", rebate)
    knocks_in = one_of("out", "in")("knock", knock) == "in"
    at_hit = one_of("hit", "expiry")("rebate_at", rebate_at) == "hit" and not knocks_in
    low = -math.inf if lower is None else math.log(POSITIVE("lower", lower) / spot)
    high = math.inf if upper is None else math.log(POSITIVE("upper", upper) / spot)
    if low >= high or (lower is None and upper is None):
        raise InputError(
            f"give lower, upper, or both with upper the higher; got {lower} and {upper}"
        )
    if rebate and at_hit and lower is not None and upper is not None:
        raise InputError("rebate_at must be 'expiry' with two barriers, got 'hit'")
    discount, sign = math.exp(-rate * t), 1.0 if flag("call", call) else -1.0
    drift, deviation = (rate - income - vol**2 / 2) * t, vol * math.sqrt(t)
    knock_out, survival, hit_value = 0.0, 0.0, 1.0
    if low < 0 < high:
        corridor = _Corridor(low, high, drift, deviation)
        edge = math.log(strike / spot) if strike else -math.inf
        paying = (edge, math.inf) if call else (-math.inf, edge)
        gain = spot * corridor.moment(1, *paying) - strike * corridor.moment(0, *paying)
        knock_out, survival = discount * sign * gain, corridor.moment(0)
        hit_value = _paid_at_hit(high if lower is None else low, drift, deviation, rate * t)
    if not knocks_in:
        return knock_out + rebate * (hit_value if at_hit else discount * (1 - survival))
    vanilla = black_scholes(
        spot=spot, strike=strike, expiry=t, vol=vol, rate=rate, dividend_yield=income, call=call
    )
    return float(vanilla - knock_out + rebate * discount * survival)
