"""The primitives that NumPy has no name for. Each works on arrays, on terms and inside numba."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.terms import Term


def float_bits(x: Value) -> Value:
    """The 64 bits of a float, as an unsigned integer."""
    if isinstance(x, Term):
        return Term("float_bits", x)
    return np.asarray(x, dtype=np.float64).view(np.uint64)


def bits_float(bits: Value) -> Value:
    """The float with these 64 bits."""
    if isinstance(bits, Term):
        return Term("bits_float", bits)
    return np.asarray(bits, dtype=np.uint64).view(np.float64)


def polynomial(x: Value, coefficients: Sequence[Value]) -> Value:
    """``coefficients[0] + coefficients[1] * x + ...``; numba needs a tuple."""
    if len(coefficients) > 8:  # One long chain would leave the vector units waiting.
        square = x * x
        return polynomial(square, coefficients[::2]) + x * polynomial(square, coefficients[1::2])
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def entries(table: Value, index: Value, count: int = 1) -> list[Value]:
    """``count`` entries of a table from ``index`` on, which is truncated and must be in range."""
    if isinstance(index, Term):
        return [Term("entry", table, index, k, count) for k in range(count)]
    first = np.asarray(index).astype(np.intp)
    return [table[first + k] for k in range(count)]


def interleave() -> None:
    """As the last statement of a numba loop, ask for several vectors to be worked on at once."""


def call_loop(address: int, memory: Any, offsets: Any, count: int) -> None:
    """Call machine code from :mod:`mcframe.compiler.assembly`. It exists only inside numba."""
    raise NotImplementedError


def word_at(address: int) -> int:
    """The 64 bits at an address. It exists only inside numba."""
    raise NotImplementedError
