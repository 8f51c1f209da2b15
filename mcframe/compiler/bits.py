"""Bit-level primitives. Compiled code replaces each with one instruction; see intrinsics.py."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcframe.arrays import Value


def float_bits(x: Value) -> Value:
    """The 64 bits of a float, as an unsigned integer."""
    return np.asarray(x, dtype=np.float64).view(np.uint64)


def bits_float(bits: Value) -> Value:
    """The float with these 64 bits."""
    return np.asarray(bits, dtype=np.uint64).view(np.float64)


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """``coefficients[0] + coefficients[1] * x + ...``; compiled code needs a tuple."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def interleave() -> None:
    """As the last statement of a loop, ask the compiler to work on several vectors at once."""
