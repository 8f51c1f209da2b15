"""Interpolation in a table of volatilities by time and log price."""

from __future__ import annotations

import bisect
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value, is_recorded, read_only
from mcframe.compiler.formulas import fused
from mcframe.numerics.tables import Nodes, height_at, slope_at

_MOST_ROWS_KEPT = 4096


@fused(continuous=True)
def _root_mean_square(first: Value, weight: float, second: Value, other_weight: float) -> Value:
    # The root of zero has no derivative.
    return np.sqrt(weight * first * first + other_weight * second * second + 1e-200)


def time_weights(times: tuple[float, ...], start: float, end: float) -> dict[int, float]:
    """Each row's share of the average over a step, for a table that is linear in time."""
    inside = times[bisect.bisect_right(times, start) : bisect.bisect_left(times, end)]
    weights: dict[int, float] = {}
    for a, b in zip((start, *inside), (*inside, end), strict=True):
        share, middle = (b - a) / (end - start) if end > start else 1.0, (a + b) / 2
        after = bisect.bisect_right(times, middle)
        before, after = max(after - 1, 0), min(after, len(times) - 1)
        late = (middle - times[before]) / (times[after] - times[before]) if after > before else 0.0
        for row, weight in (before, 1 - late), (after, late):
            weights[row] = weights.get(row, 0.0) + share * weight
    return {row: weight for row, weight in weights.items() if weight > 0}


@attrs.frozen(eq=False)
class Table:
    """Variance is linear in time, and volatility is linear in the log price. Both end flat."""

    times: tuple[float, ...]
    nodes: Nodes | None
    """None if there is only one."""
    vols: Value
    _kept: dict[Any, Value] = attrs.field(factory=dict, init=False)

    def _row(self, start: float, end: float) -> Value:
        """Kept, since every block takes the same steps."""
        if (start, end) in self._kept:
            return self._kept[start, end]
        (first, weight), *others = time_weights(self.times, start, end).items()
        row = self.vols[first]
        for index, other_weight in others:
            row, weight = _root_mean_square(row, weight, self.vols[index], other_weight), 1.0
        row = row if is_recorded(row) else read_only(np.ascontiguousarray(row))
        if len(self._kept) < _MOST_ROWS_KEPT:
            self._kept[start, end] = row
        return row

    def look_up(self, start: float, end: float, x: Value, *, slope: bool = False) -> Any:
        """The root mean square volatility over a step, and if asked its slope in the log price."""
        row, nodes = self._row(start, end), self.nodes
        if nodes is None:
            return (row[0] + 0.0 * x, 0.0 * x)[: 1 + slope]
        position = nodes.position(x)
        vol = height_at(row, position, nodes.last_cell)
        return (vol, slope_at(row, nodes.points, position, x, nodes.last_cell)) if slope else (vol,)
