"""Correlated Brownian increments for risk factors that step on grids of their own."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value, is_fixed_zero
from mcframe.numerics.matrices import combine_rows, correlation_root, triangular_root
from mcframe.numerics.sums import weighted_sum
from mcframe.randomness.constructions import BrownianBridge, Incremental, Spans
from mcframe.randomness.noise import Noise

Points = tuple[int, ...]
"""Indices into the shared grid, from 0."""
Motion = tuple[str, int]
"""An independent Brownian motion: a risk factor's name, and the number of its factor."""

_FEW_STEPS, _MOST_JOINT, _SUMMED_AT_ONCE = 8, 384, 6


def _shifted(noise: Noise, first: int, dimensions: range) -> Value:
    return noise.normals(range(first + dimensions.start, first + dimensions.stop))


@attrs.define(eq=False)
class _Walk:
    """Motions on one grid. Their levels are summed from the longest spans that cross no mark."""

    times: tuple[float, ...]
    spans: Spans
    marks: Sequence[int]
    _sums: list[Value]
    levels: list[Value] | None = None
    """Where the motions are, if the latest step ended on a mark."""
    normals: Sequence[Value] = ()
    start: float = 0.0
    """Of the latest step."""
    _covered: int = 0
    _unsummed: list[tuple[float, Value]] = attrs.Factory(list)

    def advance(self) -> None:
        for (start, end), normals in self.spans:
            mark = self.marks[k] if (k := bisect.bisect(self.marks, start)) < len(self.marks) else 0
            if start == self._covered and end <= mark:
                self._unsummed.append((math.sqrt(self.times[end] - self.times[start]), normals))
                self._covered = end
            if end == start + 1:
                self.normals, self.start = list(normals), self.times[start]
                break
        if end == mark or len(self._unsummed) >= _SUMMED_AT_ONCE:
            terms, self._unsummed = self._unsummed, []
            self._sums = [
                weighted_sum(((x, z[k]) for x, z in terms), total)
                for k, total in enumerate(self._sums)
            ]
        self.levels = self._sums if end == mark else None


@attrs.define(eq=False)
class _Reader:
    """One risk factor's view of the motions, each as a walk and a place in it."""

    loadings: list[tuple[Value, _Walk, int]]
    further: list[tuple[_Walk, int]]
    _start: float = 0.0
    _left_at: list[Any] | None = None

    def normals(self, end: float, rest: Value) -> list[Value]:
        terms = []
        for n, (weight, walk, k) in enumerate(self.loadings):
            if walk.start == self._start:
                terms.append((weight, walk.normals[k]))
            else:
                move = walk.levels[k] - (self._left_at[n][k] if self._left_at else 0.0)  # type: ignore[index]
                terms.append((weight * (1.0 / math.sqrt(end - self._start)), move))
        self._start, self._left_at = end, [walk.levels for _, walk, _ in self.loadings]
        return [weighted_sum(terms, rest), *[walk.normals[k] for walk, k in self.further]]


@attrs.frozen(eq=False)
class Staggered:
    """Each price's shock is a sum over motions, from the finest risk factor's to its own.

    So a motion is drawn at the points of every coarser risk factor that loads on it, and no others.
    What the finer motions leave of those with very few steps is drawn from its covariance at once.
    """

    times: tuple[float, ...]
    points: Mapping[str, Points]
    factors: Mapping[str, int]
    correlation: Any
    """A function of some names."""
    construction: Incremental | BrownianBridge

    @functools.cached_property
    def _names(self) -> list[str]:
        driven = (name for name, count in self.factors.items() if count)
        return sorted(driven, key=lambda name: -len(self.points[name]))

    @functools.cached_property
    def _root(self) -> list[list[Value]]:
        return triangular_root([list(row) for row in self.correlation(self._names)])

    @functools.cached_property
    def _intervals(self) -> list[tuple[str, int, int]]:
        """The steps that are drawn at once."""
        few = (name for name in self._names if len(self.points[name]) <= _FEW_STEPS + 1)
        steps = [(name, *span) for name in few for span in itertools.pairwise(self.points[name])]
        is_plain = type(self.correlation(self._names)) is np.ndarray
        return steps if is_plain and len(steps) <= _MOST_JOINT else []

    @functools.cached_property
    def _fine(self) -> list[str]:
        coarse = {name for name, _, _ in self._intervals}
        return [name for name in self._names if name not in coarse]

    @functools.cached_property
    def _joint_root(self) -> Value:
        names, starts, ends = zip(*self._intervals, strict=True)
        times, rows = np.array(self.times), [self._names.index(name) for name in names]
        root = np.array([[*row, *[0.0] * (len(self._root) - len(row))] for row in self._root])
        own, start, end = root[rows, len(self._fine) :], times[list(starts)], times[list(ends)]
        overlap = np.maximum(np.minimum.outer(end, end) - np.maximum.outer(start, start), 0.0)
        return correlation_root(own @ own.T * overlap / np.sqrt(np.outer(end - start, end - start)))

    def _loadings(self, name: str) -> list[tuple[Value, Motion]]:
        weights = zip(self._root[self._names.index(name)], self._fine, strict=False)
        return [(x, (other, 0)) for x, other in weights if not is_fixed_zero(x)]

    @functools.cached_property
    def _groups(self) -> dict[Points, list[Motion]]:
        """The motions that share a grid, the coarsest first so that it gets the best dimensions."""
        points: dict[Motion, set[int]] = {}
        for name in self._names:
            extra = ((name, k) for k in range(1, self.factors[name]))
            for motion in (*(motion for _, motion in self._loadings(name)), *extra):
                points.setdefault(motion, set()).update(self.points[name])
        groups: dict[Points, list[Motion]] = {}
        for motion, own in points.items():
            groups.setdefault(tuple(sorted(own)), []).append(motion)
        return dict(sorted(groups.items(), key=lambda group: len(group[0])))

    @property
    def dimensions(self) -> int:
        return len(self._intervals) + sum((len(x) - 1) * len(y) for x, y in self._groups.items())

    def shocks(self, noise: Noise) -> Iterator[dict[str, Sequence[Value]]]:
        """For each step of the shared grid, the normals of the risk factors that arrive there."""
        first, times = len(self._intervals), self.times
        joint = combine_rows(self._joint_root, noise.normals(range(first))) if first else ()
        rest = {
            (name, end): row for (name, _, end), row in zip(self._intervals, joint, strict=True)
        }
        due: dict[int, list[_Walk]] = {}
        walks: dict[Motion, tuple[_Walk, int]] = {}
        for points, motions in self._groups.items():
            own, normals = (
                tuple(times[k] for k in points),
                functools.partial(_shifted, noise, first),
            )
            spans = self.construction.spans(own, len(motions), normals)
            walk = _Walk(own, spans, self._marks[points], [0.0] * len(motions))
            walks |= {motion: (walk, k) for k, motion in enumerate(motions)}
            first += (len(points) - 1) * len(motions)
            for end in points[1:]:
                due.setdefault(end, []).append(walk)
        readers = {
            name: _Reader(
                [(x, *walks[motion]) for x, motion in self._loadings(name)],
                [walks[name, k] for k in range(1, self.factors[name])],
            )
            for name in self._names
        }
        for end in range(1, len(times)):
            for walk in due.get(end, ()):
                walk.advance()
            yield {
                name: readers[name].normals(times[end], rest.get((name, end), 0.0))
                if name in readers
                else []
                for name in self._arrivals.get(end, ())
            }

    @functools.cached_property
    def _arrivals(self) -> dict[int, list[str]]:
        found: dict[int, list[str]] = {}
        for name, points in self.points.items():
            for end in points[1:]:
                found.setdefault(end, []).append(name)
        return found

    @functools.cached_property
    def _marks(self) -> dict[Points, list[int]]:
        """For each group, where the steps begin and end that take several of its own."""
        found = {}
        for points, motions in self._groups.items():
            numbers, marks = {point: k for k, point in enumerate(points)}, set[int]()
            loaded = (x for x in self._names if any(m in motions for _, m in self._loadings(x)))
            for own in {self.points[name] for name in loaded} - {points}:
                steps = itertools.pairwise(numbers[point] for point in own)
                marks.update(k for a, b in steps if b > a + 1 for k in (a, b))
            found[points] = sorted(marks)
        return found
