"""Multilevel Monte Carlo."""

from __future__ import annotations

import functools
import math
from typing import ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.grid import MAX_STEPS
from mcframe.engine.runner import Job, Runner
from mcframe.engine.sampler import Problem, Sampler
from mcframe.errors import AccuracyWarning, InputError
from mcframe.estimators.base import Estimator
from mcframe.estimators.bias.grids import simulation_of, weak_order, with_fields
from mcframe.estimators.bias.levels import (
    Level,
    best_base,
    combined,
    level_rows,
    remaining_bias,
    report,
    squared_errors,
    with_density,
)
from mcframe.estimators.nesting import Layer, Rank, inner_field
from mcframe.running.budget import PATH_CAP, Budget, run_to_budget
from mcframe.running.estimate import Estimate
from mcframe.validation import (
    POSITIVE,
    checked,
    checked_or_none,
    warn,
    whole,
)

# At a quarter of the error, the bias takes 0.7 points off a 95% interval's coverage.
_BIAS_SHARE = 1 / 4
_FIRST_LEVELS = 3
_FIRST_PATHS, _LEAST_PATHS, _LEAST_SAMPLES = 1024, 64, 8
_BASE_PILOT_PATHS = 1024
_MOST_GROWTH = 8


def _wanted(levels: list[Level], budget: Budget) -> Array:
    """The samples that each level should have after the next round."""
    counts, costs, sizes = np.array(
        [(x.count, x.cost, x.job.sampler.paths_per_sample) for x in levels], float
    ).T
    squares = squared_errors(levels)
    allowed = (1 - _BIAS_SHARE**2) * (budget.tolerance or 0.0) ** 2
    room = (budget.paths or (PATH_CAP if budget.max_seconds is None else math.inf)) - counts @ sizes
    short = squares.sum(axis=0) > allowed
    if room <= 0 or not (short.any() or (budget.tolerance is None and budget.paths)):
        return counts
    squares = squares[:, short].max(axis=1) if short.any() else np.eye(len(levels))[0]
    if levels[0].job.source.low_discrepancy:
        # Errors fall at no known rate, so double whichever level gains most for its work.
        if 2 * counts.max() > levels[0].job.source.capacity:
            return counts
        gains, fits = squares / (counts * costs), counts * sizes <= 2 * room
        best = np.argmax(gains * fits) if (gains * fits).any() else np.argmin(counts * sizes)
        return counts * (1 + (np.arange(len(levels)) == best))
    shape = np.sqrt(squares * counts / costs)
    enough = 1.02 * shape @ costs / allowed if allowed else math.inf
    more = np.maximum(shape * min(enough, _MOST_GROWTH * counts.sum() / shape.sum()) - counts, 0.0)
    more = np.ceil(more * min(room / max(more @ sizes, 1.0), 1.0))
    return np.minimum(counts + more, levels[0].job.source.capacity)


def _allowed_bias(estimate: Estimate, budget: Budget) -> Array:
    """A share of the standard error that the run will end with."""
    done = min(estimate.paths / budget.paths, 1.0) if budget.paths else 1.0
    errors, sizes = estimate.stderrs * math.sqrt(done), np.abs(estimate.values)
    if budget.tolerance is None:
        return np.where(errors > 0, np.maximum(_BIAS_SHARE * errors, 1e-12 * sizes), 1e-4 * sizes)
    ceiling = math.inf if budget.paths or budget.max_seconds else budget.tolerance
    return _BIAS_SHARE * np.clip(errors, 0.1 * budget.tolerance, ceiling)


def _affordable(levels: list[Level], wanted: Array, budget: Budget) -> Array:
    counts, costs = np.array([(level.count, level.cost) for level in levels], float).T
    if budget.max_seconds is None or not (wanted > counts).any():
        return wanted
    speed = counts @ costs / budget.seconds
    share = 0.9 * speed * (budget.max_seconds - budget.seconds) / ((wanted - counts) @ costs)
    if share >= 1:
        return wanted
    if share <= 0 or levels[0].job.source.low_discrepancy:
        return counts
    return counts + np.floor(share * (wanted - counts))


@attrs.frozen
class Multilevel(Layer):
    r"""Giles's method: many paths on a coarse grid, and ever fewer for each halving of the step.

    The value is :math:`E[f_0] + \sum_l E[f_l - f_{l-1}]`, where both terms of a difference follow
    one Brownian path. Levels are added until the bias is under a quarter of the error, and paths go
    where they remove most variance for their work. So the scheme's own ``steps_per_year`` does not
    set the bias; it only caps how fine the base grid may be. Where the simulation is exact there
    is one level. Tested for coverage, and for work that grows as the inverse square of the error
    with :class:`Milstein`.

    ``tolerance`` is the target root-mean-square error, bias included, and ``paths`` counts all
    levels. ``stderr`` is the sampling error. The diagnostics give ``"bias"``, ``"rmse"``,
    ``"path_steps"`` and ``"levels"``, a report with one mapping for each level.

    Parameters
    ----------
    base_steps_per_year : float, optional
        The density of the coarsest grid. By default a pilot run finds the coarsest that pays.
    max_levels : int, default 15
        From 3 up. A bias that is still too large then gives an :class:`AccuracyWarning`.
    inner : Estimator, default Plain()
        Used on every level; control variates, on the base alone.

    Examples
    --------
    >>> pricer = attrs.evolve(pricer, discretization=mc.Milstein(64), estimator=mc.Multilevel())
    >>> result = pricer.price(call, tolerance=0.01)
    >>> abs(result.value - 10.4506) < 0.03, result.diagnostics["levels"][0]["steps"]
    (True, 1)
    """

    rank: ClassVar[Rank] = Rank.GRIDS

    base_steps_per_year: float | None = attrs.field(
        converter=checked_or_none(POSITIVE), default=None, kw_only=True
    )
    max_levels: int = attrs.field(
        converter=checked(whole(_FIRST_LEVELS, 20)), default=15, kw_only=True
    )
    inner: Estimator = inner_field()

    def apply(self, problem: Problem, runner: Runner) -> Sampler:
        raise InputError(
            "Multilevel is a sum of several runs, not one sampler, so an estimator of your own "
            "cannot wrap it; write Multilevel(inner=...) instead"
        )

    def run(self, problem: Problem, budget: Budget, runner: Runner) -> Estimate:
        simulation = simulation_of(problem, "Multilevel")
        if not problem.source.has_error_bar:
            raise InputError(
                f"Multilevel shares out paths by their errors, and {problem.source!r} has no error "
                "bar; use a randomised source with several replicates"
            )
        order = weak_order(simulation) or 0.5
        if math.isinf(order):
            return self._one_level(problem, budget, runner)
        if self.base_steps_per_year is None:
            base, *pilot = best_base(problem, runner, _BASE_PILOT_PATHS)
        else:
            base, *pilot = with_density(simulation, self.base_steps_per_year), 0, 0
        problem = with_fields(problem, simulation=base)
        levels: list[Level] = []
        most = min(self.max_levels, (MAX_STEPS // base.steps).bit_length())
        first_paths = min(max((budget.paths or PATH_CAP) // 64, _LEAST_PATHS), _FIRST_PATHS)

        def add_level() -> None:
            level = Level.build(problem, len(levels), self.inner, runner)
            paths = max(first_paths >> max(len(levels) - 3, 0), min(first_paths, 256))
            level.extend(max(paths // level.job.sampler.paths_per_sample, _LEAST_SAMPLES), runner)
            levels.append(level)

        for _ in range(_FIRST_LEVELS):
            add_level()
        while True:
            bias, sure_bias = remaining_bias(levels, order)
            estimate = combined(levels, bias, *pilot)
            if budget.report:
                budget.report(functools.partial(attrs.evolve, estimate))
            wanted = _affordable(levels, _wanted(levels, budget), budget)
            growing = [(x, int(n)) for x, n in zip(levels, wanted, strict=True) if n > x.count]
            # Until the paths are all drawn, the best guess of the bias may be mere noise.
            biased = (sure_bias if growing else bias) > _allowed_bias(estimate, budget)
            in_time = budget.max_seconds is None or budget.seconds < budget.max_seconds
            if biased.any() and len(levels) < most and in_time:
                add_level()
            elif growing:
                for level, count in growing:
                    level.extend(count, runner)
            else:
                return _with_shortfall(estimate, bias, budget, len(levels))

    def _one_level(self, problem: Problem, budget: Budget, runner: Runner) -> Estimate:
        job = Job(self.inner_sampler(problem, runner), problem.source, problem.transform)
        estimate = run_to_budget(job, problem, budget, runner)
        steps = simulation_of(problem, "Multilevel").steps
        work = steps * (estimate.paths + estimate.diagnostics.get("pilot_paths", 0))
        rows = level_rows(0, steps, work, estimate, estimate.stderrs)
        facts = report([rows], np.zeros(problem.outputs), estimate.stderrs)
        return attrs.evolve(
            estimate, diagnostics={**estimate.diagnostics, **facts, "path_steps": work}
        )


def _with_shortfall(estimate: Estimate, bias: Array, budget: Budget, levels: int) -> Estimate:
    rmse = np.hypot(bias, estimate.stderrs).max()
    if budget.tolerance is not None and rmse > budget.tolerance:
        note = (
            f"tolerance {budget.tolerance:g} not reached: the error was "
            f"{estimate.stderrs.max():.2g} and the bias {bias.max():.2g} when the run met its "
            f"limit, at {estimate.paths:,} paths on {levels} levels"
        )
    elif budget.tolerance is None and np.any((bias > estimate.stderrs) & (estimate.stderrs > 0)):
        note = f"a bias of {bias.max():.2g} is left after {levels} levels, more than the error"
    else:
        return estimate
    warn(note, AccuracyWarning)
    return estimate.noting(note)
