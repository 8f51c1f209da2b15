"""Fit a leverage function on a cloud of paths, one step at a time.

A model has a surface's prices when its variance, averaged over the paths at each price, is
Dupire's. With a random rate that average is weighted by the discount factor, and the rate's own
share of the price's variance is taken off.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, read_only
from mcframe.compiler.jit import kernel
from mcframe.market.times import SAME_TIME
from mcframe.numerics.tables import Nodes

_BANDWIDTH, _WIDE_BANDWIDTH = 0.04, 0.1
"""For the variance and for corrections to it, where paths are densest, in standard deviations."""
_LEAST_SHARE, _MOST_FLOORED, _MOST_BIAS = 0.01, 0.02, 0.004


def _tally_arrays(position: Array, weights: Array, first: Array, second: Array, out: Array) -> None:
    cell = np.minimum(position.astype(np.intp), len(out) - 2)
    for k, values in enumerate((weights, weights * first, weights * second)):
        upper = values * (position - cell)
        out[:, k] = np.bincount(cell, values - upper, len(out)) + np.bincount(
            cell + 1, upper, len(out)
        )


@kernel(
    "const f8[::1]; const f8[::1]; const f8[::1]; const f8[::1]; f8[:, ::1]", fallback=_tally_arrays
)
def _tally(position: Array, weights: Array, first: Array, second: Array, out: Array) -> None:
    """At each node, the sums of 1 and of two values, with each path shared by its two nodes."""
    for p in range(position.size):
        cell = min(max(int(position[p]), 0), len(out) - 2)
        upper = weights[p] * (position[p] - cell)
        lower = weights[p] - upper
        out[cell, 0] += lower
        out[cell, 1] += lower * first[p]
        out[cell, 2] += lower * second[p]
        out[cell + 1, 0] += upper
        out[cell + 1, 1] += upper * first[p]
        out[cell + 1, 2] += upper * second[p]


class _Smoother:
    """Whittaker's, which widens by itself where paths are few, and ends flat beyond them."""

    def __init__(self, counts: Array, bandwidth: float) -> None:
        from scipy.linalg.lapack import dpbtrf

        index, total = np.arange(counts.size), counts.sum()
        spread = max(
            math.sqrt(max(counts @ index**2 / total - (counts @ index / total) ** 2, 0.0)), 4.0
        )
        self.bend = total / (2.5 * spread) * (bandwidth * spread) ** 4
        self.slope = self.bend / spread**2
        bands = np.zeros((3, counts.size), order="F")
        bands[0], bands[1], bands[2] = 6.0, -4.0, 1.0
        bands[0, [0, 1, -2, -1]], bands[1, [0, -2]] = (1.0, 5.0, 5.0, 1.0), -2.0
        bands *= self.bend
        bands[0] += counts + 2 * self.slope
        bands[0, [0, -1]] -= self.slope
        bands[1] -= self.slope
        self.counts, self._root = counts, dpbtrf(bands, lower=1)[0]

    def means(self, sums: Array) -> Array:
        from scipy.linalg.lapack import dpbtrs

        return dpbtrs(self._root, sums, lower=1)[0]

    def positive_means(self, sums: Array, start: Array) -> Array:
        """Fitted in logs, so that each value over its fit averages 1 everywhere."""
        logs = np.log(start * (sums / start).sum() / self.counts.sum())
        for _ in range(12):
            misses = np.minimum(sums * np.exp(-logs) - self.counts, 2.0 * self.counts)
            before, logs = logs, self.means(self.counts * logs + misses)
            if self.counts @ np.abs(logs - before) < 1e-3 * self.counts.sum() and _ >= 1:
                break
        return np.exp(logs)


@attrs.frozen(eq=False)
class Leverage:
    """By step and node, the factor on a model's variance that gives the surface's prices."""

    times: tuple[float, ...]
    rows: list[Array]
    facts: Mapping[str, Any] = attrs.Factory(dict)
    trouble: str = ""

    def row_at(self, t: float) -> Array:
        return self.rows[min(bisect.bisect(self.times, t + SAME_TIME), len(self.rows)) - 1]

    def row(self, index: int, nodes: Nodes, position: Value, variance: Value, vols: Value) -> Array:
        return self.rows[index]


@attrs.define(eq=False)
class Fitting:
    """Stands in for a :class:`Leverage`, and makes each row from the paths that ask for it."""

    times: tuple[float, ...]
    weights: Array
    """Each path's discount factor over the curve's."""
    excess_rate: Array | None = None
    rows: list[Array] = attrs.Factory(list)
    _means: Array | None = None
    _kurtosis: float = 0.0
    _variance: float = 0.0
    _worst: tuple[float, str] = 0.0, ""
    _floored: str = ""

    def row(self, index: int, nodes: Nodes, position: Array, variance: Value, vols: Array) -> Array:
        """``variance`` is None for a model that has only its local volatility."""
        excess, sums = self.excess_rate, np.zeros((nodes.points.size, 3))
        own = self.weights if variance is None else variance
        _tally(position, self.weights, own, own * own if excess is None else excess, sums)
        counts, row = sums[:, 0], np.ones(nodes.points.size)
        if variance is not None:
            start = row if self._means is None else self._means
            self._means = _Smoother(counts, _BANDWIDTH).positive_means(
                sums[:, 1] + 1e-12 * counts, start
            )
            row = row / self._means
            squares = (
                sums[:, 2] if excess is None else _squares(position, self.weights, own, row.size)
            )
            spreads = squares * row * row - counts
            self._watch_spread(index, nodes, counts, spreads, vols)
            variances = vols * vols * (self.times[index + 1] - self.times[index]) + 1e-20
            # Detail finer than a step's own reach would feed on itself.
            start_time, end_time = self.times[index : index + 2]
            reach = math.sqrt((end_time - start_time) / (end_time - self.times[0]))
            bends = _curvature(nodes.points, spreads * variances * variances)
            extra = _Smoother(counts, max(_WIDE_BANDWIDTH, reach)).means(bends) / 4
            row = row * np.clip(1.0 - extra / variances, 0.4, 1.6)
        if excess is not None:
            above = sums[:, 2] - counts * (sums[:, 2].sum() / counts.sum())
            tails = (0.5 * above - np.cumsum(above)) * (counts > 0) * np.gradient(nodes.points)
            share = 1.0 - _Smoother(counts, _WIDE_BANDWIDTH).means(2.0 * tails) / (
                vols * vols + 1e-12
            )
            if not self._floored and counts @ (share < _LEAST_SHARE) > _MOST_FLOORED * counts.sum():
                self._floored = (
                    f"from time {self.times[index]:.3g}, "
                    f"{_where(nodes, counts * (share < _LEAST_SHARE))}, "
                    "the short rate alone moves the price more than the surface allows. Lower the "
                    "rate's volatility, or its correlation with the asset"
                )
            row = row * np.clip(share, _LEAST_SHARE, 1 / _LEAST_SHARE)
        self.rows.append(read_only(row))
        return self.rows[-1]

    def _watch_spread(
        self, index: int, nodes: Nodes, counts: Array, spreads: Array, vols: Array
    ) -> None:
        """A variance that a few paths carry gives a step fat tails, which lower the prices."""
        dt, total = self.times[index + 1] - self.times[index], counts.sum()
        spread, variance = max(spreads.sum() / total, 0.0), counts @ (vols * vols) / total * dt
        self._kurtosis += 3.0 * spread * variance * variance
        self._variance += variance
        if spread > self._worst[0]:
            self._worst = (
                spread,
                f"at time {self.times[index]:.3g}, {_where(nodes, spreads.clip(0))}",
            )

    def finished(self) -> Leverage:
        vol = math.sqrt(self._variance / max(self.times[-1] - self.times[0], 1e-12))
        bias = vol * self._kurtosis / (24.0 * self._variance**2 + 1e-300)
        trouble = self._floored or (
            f"{self._worst[1]}, nearly all of the variance is on a few paths, so implied "
            f"volatilities may be {100 * bias:.2g} points off. Lower the mixing or vol_of_vol, or "
            "take more steps"
        ) * bool(bias > _MOST_BIAS)
        facts = {"particles": self.weights.size} | ({"reprices_surface": False} if trouble else {})
        return Leverage(self.times, self.rows, facts, trouble)


def _curvature(points: Array, masses: Array) -> Array:
    """The second derivative of a density, as masses at the same nodes.

    A step of mixed variances has fat tails, which to first order act as more variance by this.
    """
    flows = np.diff(masses / np.gradient(points)) / np.diff(points)
    return np.diff(flows, prepend=0.0, append=0.0)


def _squares(position: Array, weights: Array, values: Array, size: int) -> Array:
    sums = np.zeros((size, 3))
    _tally(position, weights, values * values, values, sums)
    return sums[:, 1]


def _where(nodes: Nodes, weights: Array) -> str:
    shares = np.cumsum(weights) / weights.sum()
    low, high = np.exp(nodes.points[np.searchsorted(shares, [0.05, 0.95])])
    return f"at prices from {low:.4g} to {high:.4g}"
