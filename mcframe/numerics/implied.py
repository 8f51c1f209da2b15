"""Black's formula for an option's time value, and its inverse, both in logs.

With ``k = log(strike / forward)`` and ``s`` the deviation of the log price, the time value over
``sqrt(forward * strike)`` is the same for a call and a put, and depends on ``|k|`` and ``s`` only.
Its log does not underflow, however far out the strike is.
"""

from __future__ import annotations

import math

import numpy as np

from mcframe.arrays import Array, Value

_ROOT_TWO = math.sqrt(2)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_MOST_ITERATIONS = 60


def log_vega(k: Value, s: Value) -> Array:
    """The log of the scaled time value's derivative in ``s``."""
    return -0.5 * (k / s) ** 2 - s * s / 8 - math.log(_ROOT_TWO_PI)


def _value_over_vega(k: Value, s: Value) -> Array:
    from scipy.special import erfcx

    centre, half = np.abs(k) / (s * _ROOT_TWO), s / (2 * _ROOT_TWO)
    # Where the two terms nearly cancel, the derivative of erfcx gives their difference.
    slope = np.where(
        centre < 1e3,
        2 / math.sqrt(math.pi) - 2 * centre * erfcx(centre),
        (1 - 1.5 / centre**2) / (math.sqrt(math.pi) * centre**2),
    )
    close = half < 1e-5 * np.maximum(centre, 1.0)
    gap = np.where(close, 2 * half * slope, erfcx(centre - half) - erfcx(centre + half))
    return 0.5 * _ROOT_TWO_PI * gap


def log_time_value(k: Value, s: Value) -> Array:
    """The log of the scaled time value. It is minus infinity at ``s = 0``."""
    with np.errstate(all="ignore"):
        value = np.minimum(log_vega(k, s) + np.log(_value_over_vega(k, s)), -np.abs(k) / 2)
    return np.where(s == 0, -np.inf, value)


def implied_deviation(k: Value, log_value: Value) -> Array:
    """The ``s`` at which :func:`log_time_value` is ``log_value``, or NaN if there is none."""
    from scipy.special import erfinv

    with np.errstate(all="ignore"):
        share = np.exp(log_value + np.abs(k) / 2)
        # Two lower bounds. The log value is concave in s, so Newton's steps never overshoot.
        s = np.maximum(np.abs(k) / np.sqrt(-2 * log_value), 2 * _ROOT_TWO * erfinv(share))
        s = np.where(share < 1, s, np.nan)
        for _ in range(_MOST_ITERATIONS):
            ratio = _value_over_vega(k, s)
            step = (log_value - log_vega(k, s) - np.log(ratio)) * ratio
            curvature = (k / s) ** 2 / s - s / 4 - 1 / ratio
            s = s + step / np.maximum(1 + 0.5 * step * curvature, 0.5)  # Halley's correction.
            if not np.any(np.abs(step) > 1e-6 * s):
                break
    return np.where(log_value == -np.inf, 0.0, s)


def deviation_of_price(price: Value, forward: Value, strike: Value, call: Value) -> Array:
    """The implied deviation of an undiscounted price; NaN outside the no-arbitrage bounds."""
    intrinsic = np.maximum(np.where(call, forward - strike, strike - forward), 0.0)
    time_value = price - intrinsic
    # Rounding can leave a price that is all intrinsic value just either side of it.
    rounding = (intrinsic > 0) & (np.abs(time_value) <= 1e-15 * np.maximum(forward, strike))
    with np.errstate(all="ignore"):
        log_value = np.log(np.where(rounding, 0.0, time_value) / np.sqrt(forward * strike))
    too_dear = price >= np.where(call, forward, strike)
    return implied_deviation(np.log(strike / forward), np.where(too_dear, np.nan, log_value))
