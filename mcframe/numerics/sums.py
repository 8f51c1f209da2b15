"""Sums of many rows, in few passes over memory."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

from mcframe.arrays import Value
from mcframe.compiler.jit import fused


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
def _add_four(
    total: Value, a: float, w: Value, b: float, x: Value, c: float, y: Value, d: float, z: Value
) -> Value:
    return total + a * w + b * x + c * y + d * z


@fused()
def add_scaled(total: Value, weight: Value, row: Value) -> Value:
    return total + weight * row


def weighted_sum(pairs: Iterable[tuple[float, Value]], start: Value = 0.0) -> Value:
    """``start`` plus each weight times its row."""
    pairs = iter(pairs)
    while batch := list(itertools.islice(pairs, 4)):
        if len(batch) == 4:
            start = _add_four(start, *itertools.chain(*batch))
        else:
            for weight, row in batch:
                start = add_scaled(start, weight, row)
    return start
