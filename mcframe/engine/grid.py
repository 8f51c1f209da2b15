"""One time grid from the trades' events and the schemes' steps."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Iterable, Sequence

import attrs

from mcframe.errors import InputError
from mcframe.market.times import SAME_TIME

MAX_STEPS = 1_000_000


class Grid(tuple[float, ...]):
    """Times that remember their hash, since schemes look their weights up by it at every step."""

    moves_until = 0.0
    """Theta differences the earlier times, so a model must follow their least change."""
    unrolled: tuple[float, ...] = ()
    """Then, the times as they were, by which draws are laid out."""

    @functools.cached_property
    def _hash(self) -> int:
        return hash(tuple(self))

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _indices(self) -> dict[float, int]:
        return {t: index for index, t in enumerate(self)}

    def index_of(self, t: float) -> int | None:
        return self._indices[t] if t in self._indices else find(self, t)


@attrs.frozen
class Density:
    """A demand for at least this many steps a year between two times."""

    start: float
    end: float
    steps_per_year: float


def build_grid(events: Iterable[float], densities: Sequence[Density]) -> tuple[float, ...]:
    """Times from 0 through every event, with each gap cut into equal steps."""
    points = [0.0]
    for t in sorted(events):
        if t - points[-1] >= SAME_TIME:
            points.append(t)
    counts = []
    for start, end in itertools.pairwise(points):
        wanted = (d.steps_per_year for d in densities if d.start < (start + end) / 2 < d.end)
        counts.append(max(math.ceil((end - start) * max(wanted, default=0.0) - 1e-6), 1))
    _check_size(sum(counts))
    return _divided(points, counts)


def subdivide(times: Sequence[float], parts: int) -> tuple[float, ...]:
    """The grid with every step cut into equal parts."""
    _check_size(parts * (len(times) - 1))
    return _divided(times, [parts] * (len(times) - 1))


def _check_size(steps: int) -> None:
    if steps > MAX_STEPS:
        raise InputError(
            f"the time grid would have {steps:,} steps, and at most {MAX_STEPS:,} are allowed; "
            "lower steps_per_year, and check that times are in years"
        )


def _divided(points: Sequence[float], counts: Sequence[int]) -> tuple[float, ...]:
    spans = zip(itertools.pairwise(points), counts, strict=True)
    return (*(a + (b - a) * k / count for (a, b), count in spans for k in range(count)), points[-1])


def find(times: Sequence[float], t: float) -> int | None:
    """The index of the grid point at ``t``, or None."""
    index = bisect.bisect_left(times, t - SAME_TIME)
    if index + 1 < len(times) and abs(times[index + 1] - t) < abs(times[index] - t):
        index += 1
    return index if index < len(times) and abs(times[index] - t) <= SAME_TIME else None
