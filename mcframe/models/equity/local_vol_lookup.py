"""Interpolation in a table of volatilities by time and log price."""

from __future__ import annotations

import bisect
import functools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.jit import kernel
from mcframe.numerics.indicator import primal

_BUCKETS = 2**15
_MOST_ROWS_KEPT = 4096


def _look_up_arrays(nodes: Array, guide: Any, lines: Array, x: Array, out: Array) -> None:
    vol, slope = interpolate(nodes[1:-1], lines[1:-1, 0], x)
    out[:] = (vol, slope)[: len(out)]


@kernel(
    "const f8[::1]; const u4[::1]; const f8[:, ::1]; const f8[::1]; f8[:, ::1]",
    fallback=_look_up_arrays,
)
def _look_up(nodes: Array, guide: Any, lines: Array, x: Array, out: Array) -> None:
    """``nodes`` has one more at each end. ``guide`` has the cell where each even bucket starts."""
    low, high = nodes[0], nodes[-1]
    last = np.uint32(nodes.size - 2)
    scale, one = (guide.size - 1) / (high - low), np.uint32(1)
    with_slope = out.shape[0] > 1
    for i in range(x.size):
        # Written so that NaN lands inside the table too: this loop checks no bounds.
        at = x[i] if x[i] > low else low
        at = at if at < high else high
        cell = np.uint64(guide[np.uint64(np.int64((at - low) * scale))])
        cell += np.uint64((at >= nodes[cell + one]) & (cell < last))
        while at >= nodes[cell + one] and cell < last:
            cell += one
        out[0, i] = lines[cell, 0] + lines[cell, 1] * (at - nodes[cell])
        if with_slope:
            out[1, i] = lines[cell, 1]


def interpolate(nodes: Array, row: Value, x: Value) -> tuple[Value, Value]:
    """The row and its slope at ``x``, linear between nodes and flat outside, in array calls."""
    cell = np.searchsorted(nodes, primal(x), side="right")
    left, right = np.maximum(cell - 1, 0), np.minimum(cell, nodes.size - 1)
    start, width = nodes[left], np.where(left < right, nodes[right] - nodes[left], 1.0)
    below = np.take(row, left)
    slope = (np.take(row, right) - below) / width
    return below + slope * (x - start), slope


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
    nodes: Array
    vols: Value
    _kept: dict[tuple[float, float], Array] = attrs.field(factory=dict, init=False)

    def _row(self, start: float, end: float) -> Value:
        weights = time_weights(self.times, start, end)
        rows = [self.vols[index] for index in weights]
        if len(rows) == 1:
            return rows[0]
        variance = sum(
            weight * row * row for weight, row in zip(weights.values(), rows, strict=True)
        )
        return np.sqrt(variance + 1e-200)  # The root of zero has no derivative.

    @functools.cached_property
    def _search(self) -> tuple[Array, Any]:
        nodes = np.r_[self.nodes[0] - 1e-3, self.nodes, self.nodes[-1] + 1e-3]
        starts = np.linspace(nodes[0], nodes[-1], _BUCKETS + 1) - 1e-12
        return nodes, np.searchsorted(self.nodes, starts, side="right").astype(np.uint32)

    def _lines(self, start: float, end: float) -> Array:
        """Each cell's first volatility and slope. Every block takes the same steps."""
        lines = self._kept.get((start, end))
        if lines is None:
            row = self._row(start, end)
            lines = np.zeros((row.size + 2, 2))
            lines[1:-1, 0], lines[0, 0] = row, row[0]
            lines[1:-2, 1] = np.diff(row) / np.diff(self.nodes)
            if len(self._kept) < _MOST_ROWS_KEPT:
                self._kept[start, end] = lines
        return lines

    def look_up(self, start: float, end: float, x: Value, *, slope: bool = False) -> Any:
        """The root mean square volatility over a step, and if asked its slope in the log price."""
        if not (isinstance(x, np.ndarray) and type(self.vols) is np.ndarray):
            return interpolate(self.nodes, self._row(start, end), x)[: 1 + slope]
        out = np.empty((1 + slope, x.size))
        flat = np.ascontiguousarray(x, dtype=float).ravel()
        _look_up(*self._search, self._lines(start, end), flat, out)
        return out.reshape(-1, *x.shape)
