"""Values over paths: plain arrays, or the symbols that stand for them in a recording."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

Value: TypeAlias = Any
"""A number, an array over paths, or a symbol for either."""


def is_recorded(value: Value) -> bool:
    return hasattr(value, "held")


def is_fixed_zero(value: Value) -> bool:
    """Whether a number is zero whatever the inputs. A recording's first node is that."""
    return bool(value.node == 0 if is_recorded(value) else value == 0)


def held(value: Value) -> Value:
    """A value that passes no derivative. Use it only where holding the value fixed is right."""
    return value.held() if is_recorded(value) else value


def known(value: Value) -> Value:
    """A parameter's plain value, to check it by. Nothing that is priced may depend on this."""
    return value.known if is_recorded(value) else value


def read_only(value: Value) -> Value:
    """A value, or a tuple of them, that users' code cannot write into."""
    kind = type(value)
    if kind is np.ndarray and value.flags.writeable:
        value = value.view()
        value.setflags(write=False)
    elif kind is tuple or kind is list:
        return tuple(map(read_only, value))
    elif hasattr(kind, "_make"):
        return kind._make(map(read_only, value))
    return value


def stacked(rows: Iterable[Value], count: int, paths: int) -> Array:
    """Rows, or numbers that stand for them, as one array."""
    samples = np.empty((count, paths))
    for sample, row in zip(samples, rows, strict=True):
        sample[:] = row
    return samples
