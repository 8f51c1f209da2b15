"""``exp``, ``log`` and powers as branch-free arithmetic, since C library calls are not SIMD.

``exp`` and ``log`` are tested to 3 units in the last place against NumPy. A power is the
exponential of a product, so its error grows with the log of its result: about 20 units at 1e10.
"""

from __future__ import annotations

import math

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.bits import bits_float, float_bits, polynomial

# ln 2 in two parts; the first has few enough bits that its product with an exponent is exact.
_LN2_HIGH = 0.693147180369123816490
_LN2_LOW = 1.90821492927058770002e-10
_LOG2_E = 1 / math.log(2)
# Adding this rounds to an integer, which is left in the low bits.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(2, 14))
_ATANH_SERIES = tuple(2 / k for k in range(3, 21, 2))
_SMALLEST_NORMAL = 2.0**-1022
_ROOT_HALF_BITS = np.uint64(0x3FE6A09E667F3BCD)
_TO_ONE = np.uint64(0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
_MANTISSA = np.uint64(2**52 - 1)
_TWO_52_BITS = np.uint64(0x4330000000000000)
_SHIFT = np.uint64(52)


def exp(x: Value) -> Value:
    rounded = x * _LOG2_E + (_ROUNDER + 1022.0)
    k = rounded - (_ROUNDER + 1022.0)
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    series = 1.0 + (r + r * r * polynomial(r, _EXP_SERIES))
    # Scale by 2^(k-1) and double, because 2^1024 is not a float.
    value = (series + series) * bits_float(float_bits(rounded) << _SHIFT)
    return np.where(x > 709.8, np.inf, np.where(x < -708.0, 0.0, value))


def log_of_normal_float(x: Value) -> Value:
    # Split x into 2^k m with m between sqrt(1/2) and sqrt(2).
    shifted = float_bits(x) + _TO_ONE
    k = bits_float((shifted >> _SHIFT) | _TWO_52_BITS) - (2.0**52 + 1023.0)
    f = bits_float((shifted & _MANTISSA) + _ROOT_HALF_BITS) - 1.0
    s = f / (2.0 + f)
    series = f - s * (f - s * s * polynomial(s * s, _ATANH_SERIES))
    return k * _LN2_HIGH + (series + k * _LN2_LOW)


def log(x: Value) -> Value:
    tiny = x < _SMALLEST_NORMAL
    value = log_of_normal_float(np.where(tiny, x * 2.0**54, x)) - np.where(tiny, 54 / _LOG2_E, 0.0)
    special = np.where(x == 0.0, -np.inf, np.where(x < 0.0, np.nan, x))
    return np.where((x > 0.0) & (x < np.inf), value, special)


def power(x: Value, y: Value) -> Value:
    size = np.where((y == 0.0) | (x == 1.0), 1.0, exp(y * log(abs(x))))
    half = 0.5 * y
    sign = np.where(np.floor(half) == half, 1.0, np.where(np.floor(y) == y, -1.0, np.nan))
    return np.where(x < 0.0, sign * size, size)
