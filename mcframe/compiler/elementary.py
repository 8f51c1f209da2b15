"""Elementwise helpers with a NumPy body and a branch-free scalar body.

Inside numba the C library's ``exp`` and ``log`` are calls that stop a loop from vectorising, and
NumPy's own are SIMD only with AVX-512. These polynomials are SIMD everywhere, and are tested to
3 units in the last place against NumPy.
"""

from __future__ import annotations

import math

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.bits import bits_float, float_bits, polynomial
from mcframe.compiler.jit import fused, scalar_form_of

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


def where(condition: Value, if_true: Value, if_false: Value) -> Value:
    chosen: Value = np.where(condition, if_true, if_false)
    return chosen[()]


@scalar_form_of(where)
def _where(condition: bool, if_true: float, if_false: float) -> float:
    return if_true if condition else if_false


def maximum(x: Value, floor: Value) -> Value:
    """The larger value. A NaN in ``x`` is kept."""
    return np.maximum(x, floor)


@scalar_form_of(maximum)
def _maximum(x: float, floor: float) -> float:
    return floor if x < floor else x


def minimum(x: Value, cap: Value) -> Value:
    """The smaller value. A NaN in ``x`` is kept."""
    return np.minimum(x, cap)


@scalar_form_of(minimum)
def _minimum(x: float, cap: float) -> float:
    return cap if x > cap else x


@fused()
def exp(x: Value) -> Value:
    return np.exp(x)


@scalar_form_of(exp)
def _exp(x: float) -> float:
    rounded = x * _LOG2_E + (_ROUNDER + 1022.0)
    k = rounded - (_ROUNDER + 1022.0)
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    series = 1.0 + (r + r * r * polynomial(r, _EXP_SERIES))
    # Scale by 2^(k-1) and double, because 2^1024 is not a float.
    value = (series + series) * bits_float(float_bits(rounded) << _SHIFT)
    value = 0.0 if x < -708.0 else value
    return float(np.inf if x > 709.8 else value)


@fused()
def log(x: Value) -> Value:
    return np.log(x)


def log_of_normal_float(x: Value) -> Value:
    """``log`` for callers that know ``x`` to be finite and at least 2.3e-308."""
    return np.log(x)


@scalar_form_of(log_of_normal_float)
def _log_of_normal_float(x: float) -> float:
    # Split x into 2^k m with m between sqrt(1/2) and sqrt(2).
    shifted = float_bits(x) + _TO_ONE
    k = bits_float((shifted >> _SHIFT) | _TWO_52_BITS) - (2.0**52 + 1023.0)
    f = bits_float((shifted & _MANTISSA) + _ROOT_HALF_BITS) - 1.0
    s = f / (2.0 + f)
    series = f - s * (f - s * s * polynomial(s * s, _ATANH_SERIES))
    return float(k * _LN2_HIGH + (series + k * _LN2_LOW))


@scalar_form_of(log)
def _log(x: float) -> float:
    tiny = x < _SMALLEST_NORMAL
    value = log_of_normal_float(x * 2.0**54 if tiny else x) - (54 / _LOG2_E if tiny else 0.0)
    special = -np.inf if x == 0.0 else (np.nan if x < 0.0 else x)
    return float(value if (x > 0.0) & (x < np.inf) else special)


@fused()
def positive_power(x: Value, exponent: Value) -> Value:
    """``x ** exponent`` for an exponent that is not a whole number, so negative x gives NaN."""
    return np.power(x, exponent)


@scalar_form_of(positive_power)
def _positive_power(x: float, exponent: float) -> float:
    return float(exp(exponent * log(x)))
