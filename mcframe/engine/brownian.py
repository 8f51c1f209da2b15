"""Correlated Brownian increments for risk factors that step on grids of their own."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value, is_fixed_zero
from mcframe.engine.walks import Reader, Walk
from mcframe.numerics.matrices import Mixer, combine_rows, correlation_root, triangular_root
from mcframe.randomness.constructions import BrownianBridge, Incremental
from mcframe.randomness.noise import Noise

Points = tuple[int, ...]
"""Indices into the shared grid, from 0."""
Motion = tuple[str, int]
"""An independent Brownian motion: a risk factor's name, and the number of its factor."""

_FEW_STEPS, _MOST_JOINT = 8, 384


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
        due: dict[int, list[Walk]] = {}
        walks: dict[Motion, tuple[Walk, int]] = {}
        for points, motions in self._groups.items():
            own, normals = (
                tuple(times[k] for k in points),
                functools.partial(_shifted, noise, first),
            )
            spans = self.construction.spans(own, len(motions), normals)
            walk = Walk(own, spans, self._marks[points], [0.0] * len(motions))
            walks |= {motion: (walk, k) for k, motion in enumerate(motions)}
            first += (len(points) - 1) * len(motions)
            for end in points[1:]:
                due.setdefault(end, []).append(walk)
        readers = {
            name: Reader(
                [(x, *walks[motion]) for x, motion in self._loadings(name)],
                [walks[name, k] for k in range(1, self.factors[name])],
            )
            for name in self._names
        }

        @functools.cache
        def mixer(walk: Walk, names: tuple[str, ...]) -> Mixer | None:
            """Most steps end on no mark, and are a plain mix of one walk's normals."""
            if not set(names) <= set(self._fine):
                return None
            return Mixer([[(x, k) for x, _, k in readers[name].loadings] for name in names])

        for end in range(1, len(times)):
            starts, own_walks = self._arrivals.get(end, {}), due.get(end, ())
            for walk in own_walks:
                walk.advance()
            if len(own_walks) == 1 and not walk.levels and (mix := mixer(walk, tuple(starts))):
                yield {
                    name: [z, *[walk.normals[k] for _, k in readers[name].further]]
                    for name, z in zip(starts, mix(walk.normals), strict=True)
                }
                continue
            yield {
                name: readers[name].normals(times[start], times[end], rest.get((name, end), 0.0))
                if name in readers
                else []
                for name, start in starts.items()
            }

    @functools.cached_property
    def _arrivals(self) -> dict[int, dict[str, int]]:
        """By the end of a step and by who takes it, its start."""
        found: dict[int, dict[str, int]] = {}
        for name, points in self.points.items():
            for start, end in itertools.pairwise(points):
                found.setdefault(end, {})[name] = start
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
