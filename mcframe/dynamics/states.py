"""A model's state: one array over paths, a tuple or named tuple of them, or a stack of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from mcframe.arrays import Value

State: TypeAlias = Any
"""An array over paths, a tuple of them, or one array with a row for each variable."""


def is_several(state: State) -> bool:
    return isinstance(state, tuple) or getattr(state, "ndim", 0) == 2


def entries_of(state: State) -> tuple[Value, ...]:
    return tuple(state) if is_several(state) else (state,)


def packed_like(state: State, entries: Sequence[Value]) -> State:
    """Other entries in the same form."""
    if isinstance(state, tuple):
        return type(state)(*entries) if hasattr(state, "_fields") else tuple(entries)
    return np.stack(entries) if is_several(state) else entries[0]


def with_entry(state: State, index: int, value: Value) -> State:
    entries = entries_of(state)
    value = value if np.shape(value) or isinstance(state, tuple) else value + 0.0 * entries[index]
    return packed_like(state, (*entries[:index], value, *entries[index + 1 :]))


def spread_over_paths(state: State, paths: int) -> State:
    """An initial state with each number repeated for every path."""
    if isinstance(state, float):
        return np.full(paths, state)
    if isinstance(state, tuple | list):
        entries = [spread_over_paths(entry, paths) for entry in state]
        return packed_like(state, entries) if isinstance(state, tuple) else tuple(entries)
    if np.ndim(state) and len(state) > 1:
        return np.stack([spread_over_paths(entry, paths) for entry in state])
    return np.ones(paths) * state
