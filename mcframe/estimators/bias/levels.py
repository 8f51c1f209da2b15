"""The levels of a multilevel run: their grids, their samples and what they say of the bias."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.grid import Density, build_grid
from mcframe.engine.runner import Job, Runner
from mcframe.engine.sampler import Problem
from mcframe.engine.simulation import Simulation
from mcframe.errors import InputError, SimulationError
from mcframe.estimators.base import Estimator
from mcframe.estimators.bias.grids import Blend, with_fields
from mcframe.estimators.nesting import Rank, applied, only, pilot_samples
from mcframe.numerics.moments import Moments
from mcframe.running.estimate import FEW_PAID, Estimate, PerOutput

_SLOWEST_ORDER = 0.5


def with_density(simulation: Simulation, steps_per_year: float) -> Simulation:
    """The simulation on its events alone, with gaps cut to this density. It is checked."""
    setup, reads, horizon = simulation.setup, simulation.reads, simulation.times[-1]
    events = setup.events(reads)
    events += setup.breakpoints(list(simulation.schemes))
    times = build_grid(
        [t for t in events if t <= horizon + 1e-9], [Density(0, horizon, steps_per_year)]
    )
    coarse = attrs.evolve(simulation, times=times)
    coarse.check()
    return coarse


def best_base(problem: Any, runner: Runner, paths: int) -> tuple[Simulation, int, int]:
    """The coarsest grid that is worth a level, with the pilot's paths and path-steps.

    A grid is passed over if a scheme refuses it, or if it follows its own halving so badly that
    starting from the halving would cost less. The pricer's own grid is the last resort.
    """
    own: Simulation = problem.simulation
    source, used, work, tried = problem.source.spawn("base"), 0, 0, 0
    for density in (2.0**k / own.times[-1] for k in itertools.count()):
        try:
            coarse = with_density(own, density)
        except InputError:
            if density * own.times[-1] >= own.steps:
                break
            continue
        if coarse.steps >= own.steps:
            break
        if coarse.steps == tried:
            continue
        tried = coarse.steps
        try:
            rough, fine = (
                pilot_samples(
                    with_fields(problem, simulation=grid), source, problem.transform, paths, runner
                )[: problem.outputs]
                for grid in (coarse.coupled(2), coarse.refined(2))
            )
        except SimulationError:
            continue
        used, work = used + fine.shape[1], work + 3 * coarse.steps * fine.shape[1]
        with np.errstate(all="ignore"):
            spreads = [np.linalg.norm(x.std(axis=1)) for x in (rough, fine - rough, fine)]
        if spreads[0] + math.sqrt(3) * spreads[1] <= math.sqrt(2) * spreads[2]:
            return coarse, used, work
    return own, used, work


@attrs.define
class Level:
    """The payoff on the base grid, or the change that one halving of the steps makes to it."""

    problem: Problem
    job: Job
    steps: int
    cost: int
    """Path-steps for each sample."""
    moments: Moments = attrs.field(init=False)
    estimate: Estimate = attrs.field(init=False)
    count: int = 0

    @classmethod
    def build(cls, problem: Any, number: int, estimator: Estimator, runner: Runner) -> Level:
        """``problem`` is on the base grid."""
        source, steps = problem.source.spawn(f"level {number}"), problem.simulation.steps
        own, work = with_fields(problem, source=source), steps
        if number:
            own = Blend.of(own, {2**number: 1.0, 2 ** (number - 1): -1.0})
            # A control is made for the payoff, and would only add noise to a difference.
            estimator, work = only(estimator, lambda layer: layer.rank != Rank.CONTROLS), own.steps
        job = Job(applied(estimator, own, runner), source, problem.transform)
        return cls(own, job, steps << number, work * job.sampler.paths_per_sample)

    def extend(self, count: int, runner: Runner) -> None:
        """Run up to at least this many samples."""
        stop = min(self.job.source.balanced(count), self.job.source.capacity)
        for block in runner.map(self.job, self.job.blocks(range(self.count, stop))):
            self.moments = self.moments.merged(block) if self.count else block
            self.count = self.moments.count
        self.estimate = Estimate.from_moments(self.moments, self.job, self.problem)

    @property
    def pilot_paths(self) -> int:
        return int(self.estimate.diagnostics.get("pilot_paths", 0))

    @property
    def path_steps(self) -> int:
        each = self.cost // self.job.sampler.paths_per_sample
        return each * (self.estimate.paths + self.pilot_paths)


def squared_errors(levels: Sequence[Level]) -> Array:
    """By level and output. Where too few samples differ to tell, the level before is a guide."""
    squares = np.nan_to_num(np.array([x.estimate.stderrs for x in levels]), posinf=0.0) ** 2
    for k in range(2, len(levels)):
        few = levels[k].moments.nonzero[: squares.shape[1]] < FEW_PAID
        guess = 0.5 * squares[k - 1] * levels[k - 1].count / levels[k].count
        squares[k] = np.where(few, np.maximum(squares[k], guess), squares[k])
    return squares


def remaining_bias(levels: Sequence[Level], order: float) -> tuple[Array, Array]:
    """The size of what further halvings would add: the best guess, and one clear of the noise."""
    means = np.array([level.estimate.values for level in levels[1:]])[-3:]
    errors = np.sqrt(squared_errors(levels)[1:][-3:]) + 1e-150
    # Believe a slower decay than the scheme promises, where the data are clear enough to show it.
    with np.errstate(all="ignore"):
        seen = np.log2(np.abs(means[-2] / means[-1]))
    clear = (np.abs(means[-2:]) > 4 * errors[-2:]).all(axis=0)
    decay = 2.0 ** -np.where(clear, np.clip(seen, min(_SLOWEST_ORDER, order), order), order)
    shrink = decay ** np.arange(len(means))[::-1, None]
    weights = (errors.min(axis=0) / (errors * shrink)) ** 2
    pooled = np.abs((weights * means * shrink).sum(axis=0)) / weights.sum(axis=0)
    # Corrections that change sign would cancel in the pool.
    likely, sure = (((np.abs(means) - k * errors) * shrink).max(axis=0) for k in (2, 4))
    return np.maximum(pooled, likely) * decay / (1 - decay), sure * decay / (1 - decay)


def level_rows(
    number: int, steps: int, path_steps: int, estimate: Estimate, stderrs: Array
) -> list[dict[str, float]]:
    """One level's line of the report, for each output. The variance is that left per path."""
    return [
        {
            "level": number,
            "steps": steps,
            "paths": estimate.paths,
            "mean": mean,
            "stderr": stderr,
            "variance": stderr**2 * estimate.paths,
            "path_steps": path_steps,
        }
        for mean, stderr in zip(estimate.values.tolist(), stderrs.tolist(), strict=True)
    ]


def report(rows: list[list[dict[str, float]]], bias: Array, stderrs: Array) -> dict[str, Any]:
    """The diagnostics that differ by output, from each level's rows."""
    return {
        "levels": PerOutput(zip(*rows, strict=True)),
        "bias": PerOutput(bias.tolist()),
        "rmse": PerOutput(np.hypot(bias, stderrs).tolist()),
    }


def combined(levels: Sequence[Level], bias: Array, pilot_paths: int, pilot_work: int) -> Estimate:
    """The sum of the levels, with their report."""
    estimates, squares = [level.estimate for level in levels], squared_errors(levels)
    total, first = squares.sum(axis=0), estimates[0]
    shares = squares / np.where(total > 0, total, 1.0)
    freedoms = np.array([[estimate.degrees_of_freedom] for estimate in estimates])
    spread = (shares**2 / freedoms).sum(axis=0).max()  # Welch and Satterthwaite's rule.
    skewness, freedom = None, 1 / spread if spread else first.degrees_of_freedom
    if levels[0].job.source.low_discrepancy:  # Each replicate has a sum over the levels.
        freedom = first.degrees_of_freedom
        skewness = (np.array([estimate.skewness for estimate in estimates]) * shares**1.5).sum(0)
    stderrs = np.where(np.isinf(first.stderrs) & (total == 0), np.inf, np.sqrt(total))
    rows = [
        level_rows(k, level.steps, level.path_steps, level.estimate, np.sqrt(squares[k]))
        for k, level in enumerate(levels)
    ]
    facts = {
        **first.diagnostics,
        **report(rows, bias, stderrs),
        "steps": levels[-1].steps,
        "path_steps": pilot_work + sum(level.path_steps for level in levels),
        "pilot_paths": pilot_paths + sum(level.pilot_paths for level in levels),
    }
    return Estimate(
        values=np.sum([estimate.values for estimate in estimates], axis=0),
        stderrs=stderrs,
        paths=sum(estimate.paths for estimate in estimates),
        degrees_of_freedom=freedom,
        skewness=skewness,
        diagnostics=facts,
        notes=first.notes,
    )
