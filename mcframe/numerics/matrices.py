"""Matrix roots, and their product with rows of draws."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from mcframe.arrays import Array, Value, is_recorded
from mcframe.compiler.jit import kernel
from mcframe.numerics.sums import weighted_sum

_TILE = 256


def triangular_root(matrix: Sequence[Sequence[Value]]) -> list[list[Value]]:
    """Cholesky's lower triangle of a small correlation matrix, which may be singular.

    It is plain arithmetic on the entries, so they may be differentiated.
    """
    root: list[list[Value]] = []
    for i, row in enumerate(matrix):
        root.append([])
        for j in range(i + 1):
            rest = row[j] - sum(a * b for a, b in zip(root[i][:j], root[j], strict=False))
            if i == j:
                root[i].append(np.sqrt(rest) if rest > 1e-14 else 0.0)
            else:
                root[i].append(rest / root[j][j] if root[j][j] > 0 else 0.0)
    return root


def correlation_root(matrix: Value) -> Value:
    """A matrix ``L`` with ``L @ L.T == matrix``: Cholesky's, or an eigen root when singular."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        # The root of a rounding error of 1e-16 would be a loading of 1e-8.
        values = np.where(values > 1e-14 * len(values) * values[-1], values, 0.0)
        return (vectors * np.sqrt(values))[:, ::-1]


def _combine_arrays(matrix: Array, rows: Array, out: Array) -> None:
    np.einsum("ij,jk->ik", matrix, rows, out=out)


@kernel("const f8[:, ::1]; const f8[:, ::1]; f8[:, ::1]", fallback=_combine_arrays)
def _combine(matrix: Array, rows: Array, out: Array) -> None:
    count, paths = rows.shape
    # Rows a power of two apart fight for the same cache lines, so a tile is copied out, padded.
    tile = np.zeros((count + 3, _TILE + 8))
    weights = np.zeros((matrix.shape[0], count + 3))
    for i in range(matrix.shape[0]):
        for j in range(count):
            weights[i, j] = matrix[i, j]
    for start in range(0, paths, _TILE):
        for j in range(count):
            source = rows[j, start : start + _TILE]
            for p in range(source.size):
                tile[j, p] = source[p]
        for i in range(matrix.shape[0]):
            total = out[i, start : start + _TILE]
            for j in range(0, count, 4):
                a, b, c, d = weights[i, j], weights[i, j + 1], weights[i, j + 2], weights[i, j + 3]
                w, x, y, z = tile[j], tile[j + 1], tile[j + 2], tile[j + 3]
                if j == 0:
                    for p in range(total.size):
                        total[p] = a * w[p] + b * x[p] + c * y[p] + d * z[p]
                elif a != 0.0 or b != 0.0 or c != 0.0 or d != 0.0:
                    for p in range(total.size):
                        total[p] = total[p] + a * w[p] + b * x[p] + c * y[p] + d * z[p]


def combine_rows(matrix: Value, rows: Value) -> Value:
    """``matrix @ rows`` on the calling thread alone.

    BLAS would start threads of its own inside each worker, and its rounding depends on how many.
    """
    if is_recorded(matrix) or is_recorded(rows) or not matrix.size:
        return matrix @ rows
    if matrix.shape[1] != rows.shape[0]:
        raise ValueError(f"cannot multiply shapes {matrix.shape} and {rows.shape}")
    out = np.empty((matrix.shape[0], rows.shape[1]))
    _combine(np.ascontiguousarray(matrix, float), np.ascontiguousarray(rows, float), out)
    return out


@attrs.frozen(eq=False)
class Mixer:
    """Weighted sums of some rows: one product on arrays, and only the listed terms on symbols."""

    terms: Sequence[Sequence[tuple[Value, int]]]
    """For each sum, its weights with their rows' numbers."""

    @functools.cached_property
    def _matrix(self) -> Array:
        width = 1 + max((k for own in self.terms for _, k in own), default=0)
        matrix = np.zeros((len(self.terms), width))
        for row, own in zip(matrix, self.terms, strict=True):
            row[[k for _, k in own]] = [x for x, _ in own]
        return matrix

    def __call__(self, rows: Value) -> Sequence[Value]:
        if not is_recorded(rows):
            return combine_rows(self._matrix, rows[: self._matrix.shape[1]])  # type: ignore[no-any-return]
        rows = list(rows)
        return [weighted_sum([(x, rows[k]) for x, k in own]) for own in self.terms]
