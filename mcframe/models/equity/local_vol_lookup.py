"""Interpolation in a table of volatilities by time and log price."""

from __future__ import annotations

import bisect
import math
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, is_recorded, read_only
from mcframe.compiler.formulas import fused
from mcframe.dynamics.step import Step
from mcframe.numerics.tables import Nodes, clamped, height_at, slope_at

_MOST_ROWS_KEPT, _MOST_SKEW = 4096, 0.0625
_SHORT_STEP, _SPAN_SHARE = 1 / 200, 0.03


@fused(continuous=True)
def _root_mean_square(first: Value, weight: float, second: Value, other_weight: float) -> Value:
    # The root of zero has no derivative.
    return np.sqrt(weight * first * first + other_weight * second * second + 1e-200)


def _shape(row: Value, own: Value, above: Value, below: Value, reach: Value, last: float) -> Any:
    """The volatility, its slope, and the bend of its square, over the reach of a step."""
    vol, up, down = (height_at.__wrapped__(row, at, last) for at in (own, above, below))  # type: ignore[attr-defined]
    inverse = 1.0 / reach
    return (
        vol,
        0.5 * (up - down) * inverse,
        (up * up + down * down - 2.0 * vol * vol) * inverse * inverse,
    )


@fused(tables=1, continuous=True)
def _linear(
    row: Value, own: Value, above: Value, below: Value, reach: Value, last: float, dt: float
) -> Value:
    """With :func:`_quadratic`, a z + b z^2 has the step's variance and skew to second order."""
    vol, slope, bend = _shape(row, own, above, below, reach, last)
    growth = 1.0 + dt * (0.25 * bend - slope * (1.5 * vol + 0.5 * slope))
    return vol * np.sqrt(dt * clamped(growth, 0.25, 4.0))


@fused(tables=1, continuous=True)
def _quadratic(
    row: Value, own: Value, above: Value, below: Value, reach: Value, last: float, dt: float
) -> Value:
    vol, slope, _ = _shape(row, own, above, below, reach, last)
    # exp(a z + b z^2) has no variance from b = 1/4 on.
    return clamped(0.5 * vol * slope * dt, -_MOST_SKEW, _MOST_SKEW)


@fused(outputs=2, tables=2, continuous=True)
def _both(first: Value, second: Value, position: Value, last: float) -> Any:
    return tuple(height_at.__wrapped__(row, position, last) for row in (first, second))  # type: ignore[attr-defined]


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
    plain: Array | None = None
    """The volatilities before any bump, which set how far a step is taken to reach."""
    is_slow: bool = False
    """Whether it hardly changes over a few percent of the time, except at grid points."""
    _kept: dict[Any, Value] = attrs.field(factory=dict, init=False)

    def row(self, start: float, end: float) -> Value:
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

    def _stencil(self, start: float, dt: float) -> tuple[Array, ...]:
        """For each node its position, those that a step reaches either way, and that distance."""
        key = (
            "stencil",
            min(bisect.bisect_right(self.times, start), len(self.times) - 1),
            float(f"{dt:.1e}"),
        )
        if key not in self._kept:
            points: Any = self.nodes and self.nodes.points
            reach = (
                np.maximum(0.2 if self.plain is None else self.plain[key[1]], 0.01)
                * np.sqrt(1.5 * key[2])
                + 0 * points
            )
            places = (
                np.interp(points + k * reach, points, np.arange(points.size)) for k in (0, 1, -1)
            )
            self._kept[key] = read_only((*places, reach))
        return self._kept[key]

    def _span(self, step: Step) -> tuple[float, float, float]:
        """The times whose mean a step takes, and its length.

        Short steps share those of a few percent of the time, so that their rows stay in the cache.
        """
        start, end, dt = step.start, step.end, step.dt
        cell, middle = bisect.bisect_right(self.times, start + dt / 2), start + dt / 2
        is_moving = start < getattr(step.times, "moves_until", 0.0)
        if self.is_slow and dt <= _SHORT_STEP and 0 < cell < len(self.times) and not is_moving:
            low, high = self.times[cell - 1 : cell + 1]
            length = (high - low) / math.ceil((high - low) / (_SPAN_SHARE * max(low, dt)))
            if 2 * dt <= length:
                first = low + (middle - low) // length * length
                return first, first + length, float(f"{dt:.10e}")
        return start, end, dt

    def second_order(self, step: Step, x: Value, position: Value = None) -> tuple[Value, Value]:
        """The coefficients of z and of its square in a step from the log price ``x``."""
        if (nodes := self.nodes) is None:
            return self.row(step.start, step.end)[0] * step.dt**0.5 + 0.0 * x, 0.0 * x
        start, end, dt = span = self._span(step)
        if (rows := self._kept.get(span)) is None:
            terms = self.row(start, end), *self._stencil(start, dt), nodes.last_cell, dt
            rows = _linear(*terms), _quadratic(*terms)
            rows = rows if is_recorded(terms[0]) else read_only(rows)
            if len(self._kept) < _MOST_ROWS_KEPT:
                self._kept[span] = rows
        return _both(*rows, nodes.position(x) if position is None else position, nodes.last_cell)

    def look_up(self, start: float, end: float, x: Value, *, slope: bool = False) -> Any:
        """The root mean square volatility over a step, and if asked its slope in the log price."""
        row, nodes = self.row(start, end), self.nodes
        if nodes is None:
            return (row[0] + 0.0 * x, 0.0 * x)[: 1 + slope]
        position = nodes.position(x)
        vol = height_at(row, position, nodes.last_cell)
        return (vol, slope_at(row, nodes.points, position, x, nodes.last_cell)) if slope else (vol,)
