"""Ways to build Brownian paths from normals."""

from __future__ import annotations

import bisect
import functools
import heapq
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.formulas import fused
from mcframe.numerics.matrices import combine_rows
from mcframe.randomness.base import NormalRows, PathConstruction

# Each call lets go of the interpreter lock and must win it back, so few large calls are best.
_ROWS_PER_DRAW = 4
_SHORT_SPAN = 8
_ORDERED_RANKS = 16

Spans = Iterator[tuple[tuple[int, int], Value]]
"""Stretches of a grid with their increments as standard normals: each before those within it."""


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

    def spans(self, times: tuple[float, ...], factors: int, normals: NormalRows) -> Spans:
        """:meta private:"""
        return (((k, k + 1), z) for k, z in enumerate(self.steps(times, factors, normals)))

    def steps_held(self, steps: int) -> int:
        return _ROWS_PER_DRAW


def _best_split(times: tuple[float, ...], left: int, right: int) -> tuple[float, int]:
    """The point inside a span with the most variance left, and that variance."""
    start, end = times[left], times[right]
    after = bisect.bisect(times, (start + end) / 2, left + 1, right - 1)
    candidates = max(after - 1, left + 1), after
    return max(((times[i] - start) * (end - times[i]) / (end - start), i) for i in candidates)


@attrs.frozen(eq=False)
class _Cuts:
    """How one call divides a span of the grid, with normals of consecutive ranks."""

    ranks: range
    edges: tuple[int, ...]
    slots: Any
    """For each normal: the piece that it splits, and the piece that this makes."""
    weights: Any

    @classmethod
    def plan(cls, times: tuple[float, ...], span: tuple[int, int], rank: int, whole: bool) -> _Cuts:
        """One cut, or with ``whole`` every cut down to single steps."""
        cuts, spans = [], [span]
        for left, right in spans:
            middle = _best_split(times, left, right)[1]
            cuts.append((left, middle, right))
            spans += [(a, b) for a, b in ((left, middle), (middle, right)) if whole and b - a > 1]
        edges = tuple(sorted({point for cut in cuts for point in cut}))
        slots = [(edges.index(a), edges.index(b)) for a, b, _ in cuts]
        lengths = np.array([(times[b] - times[a], times[c] - times[b]) for a, b, c in cuts])
        weights = np.sqrt(lengths / lengths.sum(axis=1, keepdims=True))
        return cls(range(rank, rank + len(cuts)), edges, slots, weights.tolist())


@functools.lru_cache(maxsize=32)
def _bridge_plan(times: tuple[float, ...]) -> dict[tuple[int, int], _Cuts]:
    plan: dict[tuple[int, int], _Cuts] = {}
    waiting, rank = [(0.0, 0, len(times) - 1)] * (len(times) > 2), 1
    while waiting:
        _, left, right = heapq.heappop(waiting)
        # Past the first ranks the order hardly matters, so a short span is finished in one call.
        whole = rank >= _ORDERED_RANKS and right - left <= _SHORT_SPAN
        cuts = plan[left, right] = _Cuts.plan(times, (left, right), rank, whole)
        rank = cuts.ranks.stop
        for a, b in itertools.pairwise(cuts.edges):
            if b - a > 1:  # Rounded, so that equal spans are taken in time order.
                heapq.heappush(waiting, (-round(_best_split(times, a, b)[0], 12), a, b))
    return plan


@fused(outputs=2)
def _rotate(whole: Value, fresh: Value, left: float, right: float) -> tuple[Value, Value]:
    return left * whole + right * fresh, right * whole - left * fresh


def _divided(whole: Value, fresh: Value, cuts: _Cuts) -> list[Value]:
    factors, is_array = len(whole), type(whole) is type(fresh) is np.ndarray
    if is_array:  # One row for all the factors, which is the kernels' quick way in.
        whole, fresh = whole.ravel(), np.ascontiguousarray(fresh).reshape(len(cuts.slots), -1)
    pieces = [whole] * (len(cuts.edges) - 1)
    for k, ((old, new), weights) in enumerate(zip(cuts.slots, cuts.weights, strict=True)):
        own = fresh[k] if is_array else fresh[k * factors : (k + 1) * factors]
        pieces[old], pieces[new] = _rotate(pieces[old], own, *weights)
    return [piece.reshape(factors, -1) for piece in pieces] if is_array else pieces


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
        return (z for (start, end), z in self.spans(times, factors, normals) if end == start + 1)

    def spans(self, times: tuple[float, ...], factors: int, normals: NormalRows) -> Spans:
        """:meta private:"""
        if len(times) < 2:
            return
        plan = _bridge_plan(times)
        spans = [((0, len(times) - 1), normals(range(factors)))]
        while spans:
            span, whole = spans.pop()
            yield span, whole
            if span not in plan:
                continue
            cuts = plan[span]
            fresh = normals(range(cuts.ranks.start * factors, cuts.ranks.stop * factors))
            pieces = _divided(whole, fresh, cuts)
            spans += reversed(list(zip(itertools.pairwise(cuts.edges), pieces, strict=True)))

    def steps_held(self, steps: int) -> int:
        return 2 * (steps.bit_length() + min(steps, _SHORT_SPAN))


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
