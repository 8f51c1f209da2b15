"""Sums of many rows, in few passes over memory."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable

from mcframe.arrays import Value
from mcframe.compiler.formulas import fused


@fused()
def _add_eight(
    total: Value, a: Value, b: Value, c: Value, d: Value, e: Value, f: Value, g: Value, h: Value
) -> Value:
    return total + ((a + b) + (c + d)) + ((e + f) + (g + h))


def add_up(terms: Iterable[Value]) -> tuple[Value, int]:
    """The sum and the number of one or more rows."""
    terms = iter(terms)
    total, count = next(terms), 1
    while batch := list(itertools.islice(terms, 8)):
        total = _add_eight(total, *batch) if len(batch) == 8 else sum(batch, total)
        count += len(batch)
    return total, count


@fused()
def _add_products(total: Value, *terms: Value) -> Value:
    for k in range(0, len(terms), 2):
        total = total + terms[k] * terms[k + 1]
    return total


@functools.cache
def _adding(count: int) -> Callable[..., Value]:
    """A formula has a set number of arguments, so each count is a formula of its own."""
    return fused()(_add_products.__wrapped__)  # type: ignore[attr-defined]


def add_scaled(total: Value, weight: Value, row: Value) -> Value:
    return _add_products(total, weight, row)


def weighted_sum(pairs: Iterable[tuple[Value, Value]], start: Value = 0.0) -> Value:
    """``start`` plus each weight times its row."""
    terms = itertools.chain.from_iterable(pairs)
    while batch := list(itertools.islice(terms, 12)):
        start = _adding(len(batch))(start, *batch)
    return start
