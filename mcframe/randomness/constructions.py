"""Ways to build Brownian paths from normals."""

from __future__ import annotations

import bisect
import functools
import heapq
import math
from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np

from mcframe.numerics.jit import fused
from mcframe.numerics.matrices import combine_rows
from mcframe.numerics.types import Array, Value
from mcframe.randomness.base import NormalRows, PathConstruction

# Each call lets go of the interpreter lock and must win it back, so few large calls are best.
_ROWS_PER_DRAW = 8


def _of_rank(normals: NormalRows, rank: int, factors: int) -> Array:
    return normals(range(rank * factors, (rank + 1) * factors))


@attrs.frozen
class Incremental(PathConstruction):
    """One normal per step, in time order: the default with a pseudo-random source.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, construction=mc.Incremental())
    """

    def steps(self, times: tuple[float, ...], factors: int, normals: NormalRows) -> Iterator[Array]:
        count, together = len(times) - 1, max(_ROWS_PER_DRAW // factors, 1)
        for first in range(0, count, together):
            rows = normals(range(first * factors, min(first + together, count) * factors))
            for row in range(0, len(rows), factors):
                yield rows[row : row + factors]

    def steps_held(self, steps: int) -> int:
        return _ROWS_PER_DRAW


@functools.lru_cache(maxsize=32)
def _bridge_splits(times: tuple[float, ...]) -> dict[tuple[int, int], tuple[int, int]]:
    """For each span of grid points, the rank of its normal and the point that splits it."""
    splits: dict[tuple[int, int], tuple[int, int]] = {}
    waiting: list[tuple[float, int, int, int]] = []

    def offer(left: int, right: int) -> None:
        if right - left > 1:
            start, end = times[left], times[right]
            after = bisect.bisect(times, (start + end) / 2, left + 1, right - 1)
            variance, middle = max(
                ((times[i] - start) * (end - times[i]) / (end - start), i)
                for i in (max(after - 1, left + 1), after)
            )
            # Rounded, so that equal spans are taken in time order.
            heapq.heappush(waiting, (-round(variance, 12), left, middle, right))

    offer(0, len(times) - 1)
    while waiting:
        _, left, middle, right = heapq.heappop(waiting)
        splits[left, right] = len(splits) + 1, middle
        offer(left, middle)
        offer(middle, right)
    return splits


@fused(outputs=2)
def _split(whole: Value, fresh: Value, left: float, right: float) -> tuple[Value, Value]:
    return left * whole + right * fresh, right * whole - left * fresh


@attrs.frozen
class BrownianBridge(PathConstruction):
    """The end of each path first, then midpoints: the default with a low-discrepancy source.

    On an uneven grid the point with the most variance left comes next. Points are visited depth
    first, so memory grows with the logarithm of the number of steps.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, construction=mc.BrownianBridge())
    """

    def steps(self, times: tuple[float, ...], factors: int, normals: NormalRows) -> Iterator[Array]:
        if len(times) < 2:
            return
        splits = _bridge_splits(times)
        spans = [(0, len(times) - 1, _of_rank(normals, 0, factors))]
        while spans:
            left, right, whole = spans.pop()
            if right - left == 1:
                yield whole
                continue
            rank, middle = splits[left, right]
            length = times[right] - times[left]
            first, second = _split(
                whole,
                _of_rank(normals, rank, factors),
                math.sqrt((times[middle] - times[left]) / length),
                math.sqrt((times[right] - times[middle]) / length),
            )
            spans += [(middle, right, second), (left, middle, first)]

    def steps_held(self, steps: int) -> int:
        return steps.bit_length() + 2


@functools.lru_cache(maxsize=4)
def _component_loadings(times: tuple[float, ...]) -> Array:
    from scipy.linalg import eigh_tridiagonal

    # Brownian motion's precision matrix is tridiagonal, and shares the covariance's eigenvectors.
    inverse_dt = 1.0 / np.diff(times)
    diagonal = inverse_dt + np.append(inverse_dt[1:], 0.0)
    _, vectors = eigh_tridiagonal(diagonal, -inverse_dt[1:])
    loadings = np.diff(vectors, axis=0, prepend=0.0) * np.sqrt(inverse_dt)[:, None]
    # A tiny step costs the vectors accuracy; QR restores orthogonality, on which the law rests.
    orthogonal, triangle = np.linalg.qr(loadings)
    signs = np.copysign(1.0, np.diag(triangle)) * np.copysign(1.0, vectors[0])
    return np.ascontiguousarray(orthogonal * signs)


@attrs.frozen
class PrincipalComponents(PathConstruction):
    """The eigenvectors of the path's covariance, largest first.

    It often gives the smallest error for averages. Its cost per path grows with the square of
    the number of steps, of which it takes at most 4,096.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, construction=mc.PrincipalComponents())
    """

    max_steps: ClassVar[int] = 4096

    def steps(self, times: tuple[float, ...], factors: int, normals: NormalRows) -> Iterator[Array]:
        count = len(times) - 1
        if count:
            draws = normals(range(count * factors)).reshape(count, -1)
            yield from combine_rows(_component_loadings(times), draws).reshape(count, factors, -1)
