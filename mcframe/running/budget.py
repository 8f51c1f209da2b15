"""When a run stops: at a number of paths, an error or a time."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable

import attrs
import numpy as np

from mcframe.engine.remote import Overdue
from mcframe.engine.runner import Job, Runner
from mcframe.engine.sampler import Problem
from mcframe.errors import AccuracyWarning, InputError
from mcframe.numerics.moments import Moments
from mcframe.running.estimate import Estimate
from mcframe.running.repricing import reviewed
from mcframe.validation import POSITIVE, warn, whole

DEFAULT_PATHS = 2**16
PATH_CAP = 2**28
"""Where a run to a tolerance stops if it is given no other limit."""

_OPEN_ENDED_PATHS = 2**17
_FIRST_PATHS = 2**14
_FIRST_TIMED_PATHS = 2**10
_FIRST_SAMPLES = 32
_UNPAID_CAP = 2**22


@attrs.frozen(kw_only=True)
class Budget:
    """The limits of one call. The run stops at whichever it meets first."""

    paths: int | None = attrs.field(default=None)
    tolerance: float | None = None
    max_seconds: float | None = None
    least_paths: int = 0
    """A run to a tolerance does not stop sooner."""
    report: Callable[[Callable[[], Estimate]], None] | None = None
    """Called after each block, with a function that gives the running estimate."""
    started: float = attrs.Factory(time.perf_counter)

    @classmethod
    def checked(cls, paths: object, tolerance: object, max_seconds: object) -> Budget:
        """A budget from a user's arguments. With none of them, it is the default paths."""
        if paths is None and tolerance is None and max_seconds is None:
            paths = DEFAULT_PATHS
        return cls(
            paths=None if paths is None else whole(2)("paths", paths),
            tolerance=None if tolerance is None else POSITIVE("tolerance", tolerance),
            max_seconds=None if max_seconds is None else POSITIVE("max_seconds", max_seconds),
        )

    @property
    def seconds(self) -> float:
        """The time spent so far."""
        return time.perf_counter() - self.started

    @property
    def deadline(self) -> float | None:
        return self.max_seconds and self.started + self.max_seconds

    def limiting(self, runner: Runner) -> Runner:
        deadline = self.deadline
        return runner if runner.deadline == deadline else attrs.evolve(runner, deadline=deadline)

    @property
    def expected_paths(self) -> int:
        """For a run with no set length, a guess."""
        return self.paths or _OPEN_ENDED_PATHS

    def check(self, problem: Problem) -> None:
        """Refuse limits that the problem's source cannot meet."""
        source = problem.source
        if self.tolerance is not None and not source.has_error_bar:
            raise InputError(
                f"tolerance needs an error bar, and {source!r} has none; give paths, or use a "
                "randomised source with several replicates"
            )
        if self.paths is not None and self.paths > source.capacity:
            raise InputError(
                f"paths must be at most {source.capacity:,}, the last index of {source!r}; "
                f"got {self.paths:,}"
            )


def run_to_budget(
    job: Job, problem: Problem, budget: Budget, runner: Runner, moments: Moments | None = None
) -> Estimate:
    """Add rounds of blocks, after any that are already in ``moments``, until the budget is met."""
    job = attrs.evolve(job, sampler=job.sampler.for_paths(budget.expected_paths))
    runner = budget.limiting(runner)
    source, cost = job.source, job.sampler.paths_per_sample
    most_paths = budget.paths or (PATH_CAP if budget.max_seconds is None else source.capacity)
    limit = min(source.balanced(max(-(-most_paths // cost), 2)), source.capacity)
    target = limit
    if budget.tolerance or budget.max_seconds:
        first = _FIRST_TIMED_PATHS if budget.max_seconds else max(_FIRST_PATHS, budget.least_paths)
        # A timed run needs some new samples from which to learn its speed.
        earlier = moments.count + bool(budget.max_seconds) * first // cost if moments else 0
        target = max(first // cost, _FIRST_SAMPLES, earlier)
        unit = source.replicates
        target = min(-(-target // unit) * unit if moments else source.balanced(target), limit)
    target = max(target, moments.count if moments else 0)

    def estimate_of(so_far: Moments) -> Estimate:
        resume = functools.partial(run_to_budget, job, problem, runner=runner, moments=so_far)
        return Estimate.from_moments(so_far, job, problem, resume)

    while True:
        done, round_started = moments.count if moments else 0, budget.seconds
        try:
            for block in runner.map(job, job.blocks(range(done, target))):
                moments = moments.merged(block) if moments else block
                if budget.report:
                    budget.report(functools.partial(estimate_of, moments))
        except Overdue as overdue:
            if moments is None:
                raise
            return estimate_of(moments).noting(str(overdue))
        assert moments is not None
        estimate = estimate_of(moments)
        wanted = min(_samples_wanted(estimate, target, budget, source.low_discrepancy), limit)
        if budget.max_seconds and wanted > target:
            speed = (target - done) / max(budget.seconds - round_started, 1e-6)
            affordable = target + int(0.95 * speed * (budget.max_seconds - budget.seconds))
            wanted = min(wanted, affordable)
            while wanted > target and source.balanced(wanted) > affordable:
                wanted = int(wanted * 0.9)
        if wanted <= target:
            estimate = reviewed(estimate, moments, job, None if budget.max_seconds else runner)
            return _with_shortfall(estimate, budget)
        target = min(source.balanced(wanted), limit)


def _samples_wanted(estimate: Estimate, samples: int, budget: Budget, even: bool) -> int:
    if budget.tolerance is None:
        return 4 * samples
    unknown = ~np.isfinite(estimate.stderrs)
    excess = estimate.stderrs[~unknown].max(initial=0.0) / budget.tolerance
    if excess <= 1:
        return 4 * samples if unknown.any() and estimate.paths < _UNPAID_CAP else samples
    if even:
        # Replicates' errors can fall as fast as 1 / n, so assume that, and look again.
        return samples * min(max(int(excess / 2), 2), 8)
    return math.ceil(samples * min(max(1.05 * min(excess, 1e3) ** 2, 1.1), 8.0))


def _with_shortfall(estimate: Estimate, budget: Budget) -> Estimate:
    if budget.tolerance is None or np.all(estimate.stderrs <= budget.tolerance):
        return estimate
    note = (
        f"tolerance {budget.tolerance:g} not reached: the error was {estimate.stderrs.max():.2g} "
        f"when the run met its limit, at {estimate.paths:,} paths"
    )
    warn(note, AccuracyWarning)
    return estimate.noting(note)
