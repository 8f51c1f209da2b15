"""Simulate a netting set, and keep the means of groups of paths."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.engine.pilots import Pilots
from mcframe.engine.planning import plan
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.runner import Runner, split
from mcframe.engine.sampler import block_size_for
from mcframe.engine.setup import Setup
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.errors import Interrupted, SimulationError
from mcframe.exposure.credit import SURVIVAL
from mcframe.exposure.groups import Groups, Quantiles, group_count
from mcframe.exposure.netting import NettingSet
from mcframe.randomness.base import RandomSource, Transform
from mcframe.randomness.noise import Noise, SourceNoise
from mcframe.risk.rule_noise import REPEATS
from mcframe.running.progress import Progress, progress_listener
from mcframe.running.result import Result

POSITIVE, NEGATIVE, UNDISCOUNTED, DEFAULTS = range(4)
"""The rows of each date, after the value itself. With an intensity the first two are weighted."""
_LEAST_BLOCK, _BLOCK_FOR_SHARES, _MOST_FOR_RULES = 2**11, 2**12, 2**14


def defaults_on(path: Path, dates: Sequence[float]) -> list[Value]:
    alive = [path._price(SURVIVAL, t) for t in dates]
    return [1.0, *(before - after for before, after in itertools.pairwise(alive))]


@attrs.frozen
class ExposureProblem(PricingProblem):
    netting: NettingSet = attrs.field(kw_only=True)
    has_intensity: bool = attrs.field(kw_only=True)

    @property
    def outputs(self) -> int:
        return (4 + self.has_intensity) * len(self.netting.dates)

    def rows(self, simulation: Simulation, noise: Noise) -> Iterator[Value]:
        path, dates = SimulatedPath(simulation, noise), self.netting.dates
        weights = defaults_on(path, dates) if self.has_intensity else [1.0] * len(dates)
        for t, own, weight in zip(dates, self.netting.exposed(path), weights, strict=True):
            (positive, negative), factor = own.split(own.sample), path.discount(t) * weight
            yield from (own.value, positive * factor, negative * factor, positive)
            yield from [weight] * self.has_intensity


@attrs.frozen
class _Profile:
    """For a block: the sums of each group, and the value on each path."""

    problem: ExposureProblem

    @functools.cached_property
    def block_size(self) -> int:
        problem = self.problem
        size = (
            problem.replay.block_size(problem.source.replicates)
            if problem.replay
            else problem.array_block_size
        )
        return min(size, max(block_size_for(4 * problem.outputs), _LEAST_BLOCK))

    def __call__(self, block: range) -> tuple[Array, Array | None]:
        problem = self.problem
        with np.errstate(all="ignore"):
            rows = problem.sample(SourceNoise(problem.source, problem.transform, block))
        rows = rows.reshape(len(problem.netting.dates), -1, len(block))
        sums = (
            rows[:, 1:]
            .reshape(len(rows), rows.shape[1] - 1, -1, group_count(problem.source))
            .sum(axis=2)
        )
        return sums.swapaxes(0, 1), rows[:, 0].copy()


@attrs.frozen
class _Shares:
    """Each row is summed as it comes, as there are two for each trade and date."""

    problem: ExposureProblem
    block_size = _BLOCK_FOR_SHARES

    def __call__(self, block: range) -> tuple[Array, Array | None]:
        problem, groups = self.problem, group_count(self.problem.source)
        with np.errstate(all="ignore"):
            path = SimulatedPath(
                problem.simulation, SourceNoise(problem.source, problem.transform, block)
            )
            rows = (np.broadcast_to(x, path.size) for x in problem.netting.shares(path))
            sums = np.array([x.reshape(-1, groups).sum(axis=0) for x in rows])
        return sums.reshape(-1, len(problem.netting.dates), 2, groups).swapaxes(1, 2), None


@attrs.frozen(eq=False)
class Run:
    """All that a further run on the same netting set needs."""

    setup: Setup
    netting: NettingSet
    source: RandomSource
    transform: Transform
    runner: Runner
    paths: int
    progress: Progress = False
    more_reads: tuple[Observations, ...] = ()
    has_intensity: bool = False
    is_trial: bool = False

    @functools.cached_property
    def reads(self) -> Observations:
        market = self.setup.market
        alive = [Observations(spots={SURVIVAL: self.netting.dates})] * self.has_intensity
        return Observations.union([self.netting.reads(market), *alive, *self.more_reads], market)

    def _problem(self) -> ExposureProblem:
        return ExposureProblem(
            plan(self.setup, [self.reads]),
            (),
            self.source,
            self.transform,
            expected_paths=self.paths,
            is_long=True,
            is_alone=True,
            netting=self.netting,
            has_intensity=self.has_intensity,
        )

    def profile(
        self, finish: Callable[[Groups, Quantiles], Any], started: float | None = None
    ) -> Any:
        return self._run(_Profile, finish, started or time.perf_counter())

    def shares(self) -> Groups:
        return self._run(_Shares, lambda groups, _: groups, time.perf_counter())  # type: ignore[no-any-return]

    @functools.cached_property
    def refits(self) -> list[NettingSet]:
        repeats = range(REPEATS if self.netting.is_fitted and not self.is_trial else 0)
        pilots = (Pilots(self.setup, self.source, self.transform, k + 1) for k in repeats)
        return list(map(self.netting.refitted, pilots))

    def _trials(self, kind: Any) -> list[tuple[Array, Quantiles]]:
        """Short runs on shared paths: under the rules in use, and then under each other fit."""
        reads = (self.reads, *(x.reads(self.setup.market) for x in self.refits))
        paths = min(max(self.paths // 4, 2), _MOST_FOR_RULES)
        short = attrs.evolve(self, paths=paths, progress=False, more_reads=reads, is_trial=True)
        return [
            attrs.evolve(short, netting=netting)._run(kind, lambda x, y: (x.means.mean(-1), y), 0.0)
            for netting in [self.netting] * bool(self.refits) + self.refits
        ]

    def _run(self, kind: Any, finish: Callable[[Groups, Quantiles], Any], started: float) -> Any:
        """Ctrl-C raises Interrupted, with the paths so far."""
        source, count, task = self.source, group_count(self.source), kind(self._problem())
        paths = -(-source.balanced(self.paths) // count) * count
        source.check_request(range(paths), range(0))
        size = count << max(task.block_size // count, 1).bit_length() - 1
        sums, done, quantiles, gaps = 0.0, 0, Quantiles(count), None
        facts = task.problem.how_it_ran() if isinstance(task, _Profile) else {}

        def groups(*notes: str) -> Groups:
            template = Result(
                value=0.0, stderr=0.0 if source.has_error_bar else math.nan, paths=done,
                seconds=time.perf_counter() - started, seed=source.seed, diagnostics=facts,
                notes=notes, degrees_of_freedom=count - 1,
            )  # fmt: skip
            return Groups(np.asarray(sums) * (count / done), template, gaps)

        with progress_listener(self.progress, paths) as listener:
            try:
                if trials := self._trials(kind):
                    (own, *others), quantiles.trials = zip(*trials, strict=True)
                    gaps = np.stack([x - own for x in others], axis=-1)
                for block, (more, values) in zip(
                    split(range(paths), size),
                    self.runner.map(task, split(range(paths), size)),
                    strict=True,
                ):
                    if not np.isfinite(more.sum()):
                        raise SimulationError("a trade's value is NaN or infinite on some path")
                    if values is not None:
                        quantiles.add(values)
                    sums, done = sums + more, block.stop
                    if listener:
                        listener(groups().results(lambda x: x[POSITIVE].mean())[0])
            except KeyboardInterrupt:
                raise Interrupted(
                    finish(groups("interrupted"), quantiles) if done else None
                ) from None
        return finish(groups(), quantiles)
