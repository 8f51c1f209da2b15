"""Independent Brownian motions as they advance, and a risk factor's shocks from them."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from typing import Any

import attrs

from mcframe.arrays import Value
from mcframe.numerics.sums import weighted_sum
from mcframe.randomness.constructions import Spans

_SUMMED_AT_ONCE = 6


@attrs.define(eq=False)
class Walk:
    """Motions on one grid. Their levels are summed from the longest spans that cross no mark."""

    times: tuple[float, ...]
    spans: Spans
    marks: Sequence[int]
    _sums: list[Value]
    levels: list[Value] | None = None
    """Where the motions are, if the latest step ended on a mark."""
    normals: Value = ()
    start: float = 0.0
    """Of the latest step."""
    _covered: int = 0
    _unsummed: list[tuple[float, Value]] = attrs.Factory(list)

    def advance(self) -> None:
        for (start, end), normals in self.spans:
            if start == self._covered and end <= self._mark_after(start):
                self._unsummed.append((math.sqrt(self.times[end] - self.times[start]), normals))
                self._covered = end
            if end == start + 1:
                break
        self.normals, self.start = normals, self.times[start]
        is_mark = end == self._covered == self._mark_after(start)
        if is_mark or len(self._unsummed) >= _SUMMED_AT_ONCE:
            terms, self._unsummed = self._unsummed, []
            self._sums = [
                weighted_sum(((x, z[k]) for x, z in terms), total)
                for k, total in enumerate(self._sums)
            ]
        self.levels = self._sums if is_mark else None

    def _mark_after(self, point: int) -> int:
        k = bisect.bisect(self.marks, point)
        return self.marks[k] if k < len(self.marks) else 0


@attrs.define(eq=False)
class Reader:
    """One risk factor's view of the motions, each as a walk and a place in it."""

    loadings: list[tuple[Value, Walk, int]]
    further: list[tuple[Walk, int]]
    _left_at: list[Any] | None = None

    def normals(self, start: float, end: float, rest: Value) -> list[Value]:
        terms = []
        for n, (weight, walk, k) in enumerate(self.loadings):
            if walk.start == start:
                terms.append((weight, walk.normals[k]))
            else:
                move = walk.levels[k] - (self._left_at[n][k] if self._left_at else 0.0)  # type: ignore[index]
                terms.append((weight * (1.0 / math.sqrt(end - start)), move))
        self._left_at = [walk.levels for _, walk, _ in self.loadings]
        return [weighted_sum(terms, rest), *[walk.normals[k] for walk, k in self.further]]
