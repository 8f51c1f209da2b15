"""Correlated Brownian increments for risk factors that step on grids of their own."""

from __future__ import annotations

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
from mcframe.randomness.base import PathConstruction
from mcframe.randomness.noise import Noise

Points = tuple[int, ...]
"""Indices into the shared grid, from 0."""
Motion = tuple[str, int]
"""An independent Brownian motion: a risk factor's name, and the number of its factor."""

_FEW_STEPS, _MOST_JOINT, _SUMMED_AT_ONCE = 8, 384, 6


def _shifted(noise: Noise, first: int, dimensions: range) -> Value:
    return noise.normals(range(first + dimensions.start, first + dimensions.stop))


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
    construction: PathConstruction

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
        due: dict[int, list[Any]] = {}
        for points, motions in self._groups.items():
            own = tuple(times[k] for k in points)
            steps = self.construction.steps(
                own, len(motions), functools.partial(_shifted, noise, first)
            )
            first += (len(points) - 1) * len(motions)
            for start, end in itertools.pairwise(points):
                due.setdefault(end, []).append((start, motions, steps))
        starts = {name: dict(zip(x[1:], x, strict=False)) for name, x in self.points.items()}
        loadings = {name: self._loadings(name) for name in self._names}
        latest: dict[Motion, tuple[int, Value]] = {}
        levels: dict[Motion, Value] = dict.fromkeys(itertools.chain(*self._groups.values()), 0.0)
        left_at = {name: dict(levels) for name in self._names}
        unsummed: dict[Motion, list[tuple[float, Value]]] = {motion: [] for motion in levels}
        # A risk factor that takes each step of its motions has no use for their levels.
        own_points = {motion: own for own, motions in self._groups.items() for motion in motions}
        summed = {
            name: [x for _, x in loadings[name] if own_points[x] != self.points[name]]
            for name in self._names
        }

        def level(motion: Motion) -> Value:
            levels[motion], unsummed[motion] = weighted_sum(unsummed[motion], levels[motion]), []
            return levels[motion]

        arrivals: dict[int, list[str]] = {}
        for name, own_starts in starts.items():
            for end in own_starts:
                arrivals.setdefault(end, []).append(name)
        is_summed = set(itertools.chain(*summed.values()))
        for end in range(1, len(times)):
            for start, motions, steps in due.get(end, ()):
                for motion, z in zip(motions, next(steps), strict=True):
                    latest[motion] = start, z
                    if motion in is_summed:
                        unsummed[motion].append((math.sqrt(times[end] - times[start]), z))
                        if len(unsummed[motion]) == _SUMMED_AT_ONCE:
                            level(motion)
            arrived: dict[str, Sequence[Value]] = {}
            for name in arrivals.get(end, ()):
                start, arrived[name] = starts[name][end], []
                if not self.factors[name]:
                    continue
                scale, terms = 1.0 / math.sqrt(times[end] - times[start]), []
                for weight, motion in loadings[name]:
                    since, z = latest[motion]
                    move = z if since == start else (level(motion) - left_at[name][motion]) * scale
                    terms.append((weight, move))
                extra = (latest[name, k][1] for k in range(1, self.factors[name]))
                arrived[name] = [weighted_sum(terms, rest.get((name, end), 0.0)), *extra]
                left_at[name] = {motion: level(motion) for motion in summed[name]}
            yield arrived
