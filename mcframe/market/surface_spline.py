"""Total implied variance w(t, k): a cubic spline in k at each expiry, and linear in between.

Here k is the log of strike over forward. Each coefficient rises from one expiry to the next, so
there is no calendar arbitrage. There is no butterfly arbitrage where :func:`density_ratio` is
positive.
"""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.validation import by_value


def density_ratio(k: Array, w: Array, slope: Array, curvature: Array) -> Array:
    """The density of the price over Black's at the same implied variance (Durrleman's g)."""
    return (1 - k * slope / (2 * w)) ** 2 - slope**2 * (0.25 / w + 0.0625) + curvature / 2


def density_gradient(k: Array, w: Array, slope: Array, weights: Array) -> Array:
    """The derivatives of :func:`density_ratio` in the four coefficients that have these weights."""
    lean = 1 - k * slope / (2 * w)
    by_w, by_slope = (
        (lean * k * slope + slope**2 / 4) / w**2,
        -lean * k / w - slope * (0.5 / w + 0.125),
    )
    return by_w[:, None] * weights[0] + by_slope[:, None] * weights[1] + 0.5 * weights[2]


def sparse_rows(columns: Any, entries: Array, width: int) -> Any:
    """A matrix with the same number of entries in each row. Negative columns are left out."""
    from scipy import sparse

    starts = columns.shape[1] * np.arange(len(columns) + 1)
    layout = (entries * (columns >= 0)).ravel(), np.maximum(columns, 0).ravel(), starts
    return sparse.csr_array(layout, shape=(len(columns), width))


@attrs.frozen
class Knots:
    """Evenly spaced in ``asinh(k / scale)``: close near the forward and wide in the wings.

    The pieces are cubic in k itself. So a long expiry's straight skew is exact among the close
    knots that a short one needs, and leaves no ripple in its density.
    """

    scale: float
    first: float
    spacing: float
    count: int

    def moneyness(self, position: Any) -> Array:
        """The k at a position, which counts knots from 0."""
        return self.scale * np.sinh(self.first + self.spacing * position)

    @functools.cached_property
    def places(self) -> Array:
        """Where a straight line has each coefficient's value (Greville's points)."""
        return np.convolve(self.moneyness(np.arange(-1, self.count + 1)), np.ones(3) / 3, "valid")

    @functools.cached_property
    def _pieces(self) -> Array:
        """By cell from -1, the value and three derivatives of its four splines at its left end."""
        from scipy.interpolate import BSpline

        knots, cells = self.moneyness(np.arange(-4, self.count + 4)), np.arange(self.count + 1)
        splines = BSpline(knots, np.eye(self.count + 4), 3)
        own = cells[:, None], cells[:, None] + np.arange(4)
        return np.array([splines(knots[3 + cells], order)[own] for order in range(4)])

    def basis(self, k: Array) -> tuple[Any, Array]:
        """Four coefficients' indices at each k, and their weights in the value and two slopes.

        The end coefficients repeat, so the spline levels off smoothly.
        """
        edges = self.moneyness(np.arange(-1, self.count + 1))
        k = np.clip(k, edges[0], edges[-1])
        cell = np.minimum(np.searchsorted(edges, k, side="right") - 1, self.count)
        x, (a, b, c, d) = (k - edges[cell])[:, None], self._pieces[:, cell]
        weights = a + x * (b + x * (c / 2 + x * d / 6)), b + x * (c + x * d / 2), c + x * d
        return np.clip(cell[:, None] + np.arange(-2, 2), 0, self.count - 1), np.array(weights)


@attrs.frozen
class VarianceSpline:
    """After the last expiry, every k gains the last forward variance at the money."""

    ends: Array = attrs.field(eq=by_value)
    knots: Knots
    coefficients: Array = attrs.field(eq=by_value)
    """With one row for each expiry."""

    @functools.cached_property
    def _extension(self) -> Any:
        """The linear map to the coefficients today, at each expiry, and a year after the last."""
        from scipy import sparse

        (periods, count), (index, weights) = self.coefficients.shape, self.knots.basis(np.zeros(1))
        size, length = periods * count, np.diff(self.ends, prepend=0.0)[-1]
        last, before = size - count + index[0], size - 2 * count + index[0]
        columns = np.c_[size - count + np.arange(count), np.tile(np.r_[last, before], (count, 1))]
        entries = np.tile(np.r_[length, weights[0, 0], -weights[0, 0]] / length, (count, 1))
        parts = (
            sparse.csr_array((count, size)),
            sparse.eye_array(size),
            sparse_rows(columns, entries, size),
        )
        return sparse.vstack(parts).tocsr()

    def _around(self, t: Array, k: Array) -> tuple[Any, ...]:
        times = np.r_[0.0, self.ends, self.ends[-1] + 1.0]
        period, (index, weights) = np.searchsorted(self.ends, t, side="right"), self.knots.basis(k)
        columns, length = index + self.knots.count * period[:, None], np.diff(times)[period]
        extended, share = self._extension @ self.coefficients.ravel(), (t - times[period]) / length
        start, end = (
            np.einsum("dpc,pc->dp", weights, extended[x])
            for x in (columns, columns + self.knots.count)
        )
        return (
            start + share * (end - start),
            (end[0] - start[0]) / length,
            (columns, weights, share, length),
        )

    def evaluate(self, t: Array, k: Array) -> tuple[Array, Array, Array]:
        """Implied variance per year, forward variance and density ratio, at each (t, k)."""
        shape, t, k = t.shape, np.maximum(t.ravel(), 1e-12), k.ravel()
        total, forward, _ = self._around(t, k)
        found = total[0] / t, forward, density_ratio(k, *total)
        return found[0].reshape(shape), found[1].reshape(shape), found[2].reshape(shape)

    def log_local_vol_jacobian(self, t: Array, k: Array) -> Any:
        """A sparse matrix, from the coefficients to the log of each point's local volatility."""
        t, k, count = np.maximum(t.ravel(), 1e-12), k.ravel(), self.knots.count
        total, forward, (columns, weights, share, length) = self._around(t, k)
        by_total = (
            density_gradient(k, total[0], total[1], weights) / density_ratio(k, *total)[:, None]
        )
        by_rise = weights[0] / (forward * length)[:, None]
        early, late = (
            -by_rise - (1 - share[:, None]) * by_total,
            by_rise - share[:, None] * by_total,
        )
        rows = sparse_rows(
            np.c_[columns, columns + count], 0.5 * np.c_[early, late], self._extension.shape[0]
        )
        return rows @ self._extension
