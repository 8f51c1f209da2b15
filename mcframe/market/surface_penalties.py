"""What a surface's fit pays for, besides missing quotes: roughness and a thin density."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.market.surface_spline import Knots, density_gradient, density_ratio, sparse_rows


def _differences(y: Array) -> list[tuple[Array, Array]]:
    """For three derivatives, rows whose squares sum to its square's integral, and their places."""
    rows, orders = np.eye(y.size), []
    for _ in range(3):
        gaps, y = np.diff(y)[:, None], (y[1:] + y[:-1]) / 2
        rows = np.diff(rows, axis=0) / gaps
        orders.append((rows * np.sqrt(gaps), y))
    return orders


@attrs.frozen(eq=False)
class Roughness:
    """Quadratic forms in the log of the total variance, and of the forward variance over its mean.

    Each expiry's whole smile is smoothed, and not only what it adds to the one before. So the fine
    detail of a short expiry fades from the later ones, as it does in a diffusion.
    """

    of_smiles: Any
    of_forwards: Any
    shares: Array
    """Of the time to each expiry, that since the one before."""

    @classmethod
    def build(
        cls, knots: Knots, ends: Array, deviations: Array, period: Any, k: Array
    ) -> Roughness:
        from scipy import sparse

        smiles, forwards, firsts = [], [], np.searchsorted(period, np.arange(ends.size + 1))
        for j, deviation in enumerate(deviations):
            # Distance is counted in each expiry's own deviations, and in octaves far out.
            places, quoted = (
                np.arcsinh(x / deviation) for x in (knots.places, k[firsts[j] : firsts[j + 1]])
            )
            (slope, y), (bend, _), (twist, _) = _differences(places)
            outside = np.maximum(
                np.maximum(min(quoted.min(), -1) - y, y - max(quoted.max(), 1)), 0.0
            )
            level = np.diag(np.sqrt(np.gradient(places)))
            own = np.vstack([slope * (0.05 + outside[:, None]), 0.7 * bend, 0.7 * twist])
            forward = np.vstack([0.2 * level, 0.4 * slope, 0.4 * bend]) * bool(j)
            smiles.append(sparse.csr_array(own.T @ own))
            forwards.append(sparse.csr_array(forward.T @ forward))
        forms = (sparse.block_diag(x, "csr") for x in (smiles, forwards))
        return cls(*forms, (np.diff(ends, prepend=0.0) / ends)[:, None])  # type: ignore[call-arg]

    def _logs(self, totals: Array) -> tuple[Array, Array]:
        rises = np.diff(totals, axis=0, prepend=0.0)
        shapes = np.log(totals / totals[:, [totals.shape[1] // 2]])
        return shapes.ravel(), np.log(rises / (totals * self.shares)).ravel()

    def cost(self, totals: Array) -> float:
        smiles, forwards = self._logs(totals)
        return float(smiles @ (self.of_smiles @ smiles) + forwards @ (self.of_forwards @ forwards))

    def linearised(self, totals: Array) -> tuple[Array, Any]:
        """Half the gradient and the Gauss-Newton matrix, in relative changes."""
        (smiles, forwards), own = self._logs(totals), np.arange(totals.size)
        lever = (totals / np.diff(totals, axis=0, prepend=0.0) - 1).ravel()
        rows = sparse_rows(np.c_[own, own - totals.shape[1]], np.c_[lever, -lever], totals.size)
        gradient = self.of_smiles @ smiles + rows.T @ (self.of_forwards @ forwards)
        return gradient, self.of_smiles + rows.T @ self.of_forwards @ rows


@attrs.frozen(eq=False)
class Mesh:
    """The points at which the density is watched: all through each period, and after the last."""

    k: Array
    index: Any
    weights: Array
    periods: Any
    shares: Array
    later_variance: Array

    @classmethod
    def build(cls, knots: Knots, variances: Array, fineness: int) -> Mesh:
        k = knots.moneyness(np.arange(-fineness, fineness * knots.count + 1) / fineness)
        starts, times = np.r_[0.0, variances[:-1]], [(0, 1e-9, 0.0)]
        for j, (start, end) in enumerate(zip(starts, variances, strict=True)):
            # A period that adds little variance needs few points.
            count = (
                2 * fineness
                if not j
                else int(np.clip(np.ceil(2 * fineness * np.log(end / start)), 1, fineness))
            )
            levels = np.geomspace(start or 1e-3 * end, end, count + 1)[1:]
            times += [(j, (level - start) / (end - start), 0.0) for level in levels]
        last = variances.size - 1
        times += [(last, 1.0, x) for x in variances[-1] * np.geomspace(0.1, 1e4, 2 * fineness)]
        periods, shares, later = np.array(times).T
        return cls(k, *knots.basis(k), periods.astype(int), shares[:, None], later[:, None])

    def _smiles(self, totals: Array) -> Array:
        padded = np.vstack([np.zeros(totals.shape[1]), totals])
        at_ends = sum(padded[:, self.index[:, c]] * self.weights[:, None, :, c] for c in range(4))
        smiles: Array = at_ends[:, self.periods] * (1 - self.shares)  # type: ignore[index]
        smiles += at_ends[:, self.periods + 1] * self.shares  # type: ignore[index]
        smiles[0] += self.later_variance
        return smiles

    def density(self, totals: Array) -> Array:
        return density_ratio(self.k, *self._smiles(totals))

    def gradients(self, totals: Array, times: Any, points: Any) -> Any:
        """The density ratio's derivatives in the coefficients, at some points of the mesh."""
        (w, slope, _), count = self._smiles(totals)[:, times, points], totals.shape[1]
        entries = density_gradient(self.k[points], w, slope, self.weights[:, points])
        columns, share = self.index[points] + count * self.periods[times, None], self.shares[times]
        return sparse_rows(
            np.c_[columns - count, columns],
            np.c_[entries * (1 - share), entries * share],
            totals.size,
        )
