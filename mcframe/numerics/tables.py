"""Linear interpolation in tables, as formulas."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.bits import entries
from mcframe.compiler.elementary import where
from mcframe.compiler.formulas import fused

_MOST_BUCKETS = 2**16


@fused(tables=1)
def entry(table: Value, index: Value) -> Value:
    """One entry. The caller makes sure of the range."""
    return entries(table, index)[0]


def clamped(x: Value, low: Value, high: Value) -> Value:
    """NaN lands inside too, because a table is read with no check of bounds."""
    above = where(x > low, x, low)
    return where(above < high, above, high)


@fused(tables=1, continuous=True)
def _position(guide: Value, x: Value, low: float, high: float, scale: float) -> Value:
    at = clamped(x, low, high)
    node, number, before, after = entries(guide, 4.0 * np.floor((at - low) * scale), 4)
    return number + (at - node) * where(at < node, before, after)


@fused(tables=1, continuous=True)
def _bisect(nodes: Value, x: Value, cell: Value, stride: float, last: float) -> Value:
    further = clamped(cell + stride, 0.0, last)
    return where(x >= entries(nodes, further)[0], further, cell)


@fused(tables=1, continuous=True)
def _position_in_cell(nodes: Value, x: Value, cell: Value) -> Value:
    left, right = entries(nodes, cell, 2)
    return cell + (clamped(x, left, right) - left) / (right - left)


@fused(tables=1, continuous=True)
def height_at(heights: Value, position: Value, last: float) -> Value:
    """A row's value at a :meth:`Nodes.position`. ``last`` is the number of the last cell."""
    cell = np.floor(clamped(position, 0.0, last))
    low, high = entries(heights, cell, 2)
    return low + (high - low) * (position - cell)


@fused(tables=2, continuous=True)
def slope_at(heights: Value, nodes: Value, position: Value, x: Value, last: float) -> Value:
    """A row's slope at ``x``, whose position is given. It is 0 outside the nodes."""
    cell = np.floor(clamped(position, 0.0, last))
    (low, high), (left, right) = entries(heights, cell, 2), entries(nodes, cell, 2)
    outside = ((cell == 0.0) & (x < left)) | ((cell == last) & (x >= right))
    return where(outside, 0.0, (high - low) / (right - left))


@attrs.frozen(eq=False)
class Nodes:
    """Two or more increasing points."""

    points: Array

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def at(points: tuple[float, ...]) -> Nodes:
        array = np.array(points)
        array.flags.writeable = False
        return Nodes(array)

    @property
    def last_cell(self) -> float:
        return self.points.size - 2.0

    @functools.cached_property
    def _guide(self) -> tuple[Any, ...] | None:
        """Even buckets of at most one node: that or the one before, its number and the slopes."""
        points, gaps = self.points, np.diff(self.points)
        low, high, scale = float(points[0]), float(points[-1]), 1.001 / float(gaps.min())
        if not 0 < (high - low) * scale < _MOST_BUCKETS:
            return None
        ends = low + np.arange(1, (high - low) * scale + 2) / scale
        own = np.searchsorted(points, ends) - 1
        slopes = 1.0 / np.r_[gaps[0], gaps, gaps[-1]]
        guide = np.stack([points[own], own, slopes[own], slopes[own + 1]], axis=1).ravel()
        guide.flags.writeable = False
        return guide, low, high, scale

    def position(self, x: Value) -> Value:
        """The number of the node before ``x``, plus the share of the way to the next."""
        if self._guide:
            return _position(self._guide[0], x, *self._guide[1:])
        cell: Value = 0.0
        for power in reversed(range((self.points.size - 2).bit_length())):
            cell = _bisect(self.points, x, cell, 2.0**power, self.last_cell)
        return _position_in_cell(self.points, x, cell)

    def interpolate(self, heights: Value, x: Value) -> Value:
        """Linear between the nodes, and flat outside them."""
        return height_at(heights, self.position(x), self.last_cell)
