"""One call of the pricer: it can be watched, interrupted and carried on."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import attrs

from mcframe.engine.pricing import PricingProblem
from mcframe.errors import InputError, Interrupted
from mcframe.running.budget import Budget
from mcframe.running.estimate import Estimate
from mcframe.running.progress import Progress, progress_listener
from mcframe.running.result import Continuation, PortfolioResult, Result


def trade_result(estimate: Estimate, row: int, problem: PricingProblem, seconds: float) -> Result:
    """The result of one trade, or past the last trade, of a total."""
    own = problem.trades[row : row + 1]
    facts = {**own[0].product.diagnostics()} if own else {}
    facts["expired"] = all(trade.expired for trade in own or problem.trades)
    return estimate.result(row, problem.source.seed, seconds, **facts)


@attrs.frozen
class Run:
    """Gives a Result, or a PortfolioResult if the trades have ``names``."""

    problem: PricingProblem
    names: tuple[Any, ...] | None = None
    earlier_seconds: float = 0.0

    def to(self, budget: Budget, method: Callable[[Budget], Estimate], progress: Progress) -> Any:
        budget.check(self.problem)
        latest: list[Callable[[], Estimate]] = []
        shown = len(self.names or ())
        with progress_listener(progress, budget.paths) as listener:

            def report(running: Callable[[], Estimate]) -> None:
                latest[:] = [running]
                if listener:
                    listener(trade_result(running(), shown, self.problem, self._seconds(budget)))

            try:
                return self._finished(method(attrs.evolve(budget, report=report)), budget)
            except KeyboardInterrupt:
                so_far = (self._finished(x().noting("interrupted"), budget) for x in latest)
                raise Interrupted(next(so_far, None)) from None

    def _seconds(self, budget: Budget) -> float:
        return self.earlier_seconds + budget.seconds

    def _finished(self, estimate: Estimate, budget: Budget) -> Result | PortfolioResult:
        problem, seconds = self.problem, self._seconds(budget)
        first, *rest = (trade_result(estimate, k, problem, seconds) for k in range(problem.outputs))
        later = Run(problem, self.names, seconds)
        more = Continuation(estimate.resume and functools.partial(later._extended, estimate))
        if self.names is None:
            breakdown = dict(zip(problem.buckets, rest, strict=True))
            return attrs.evolve(first, breakdown=breakdown, continuation=more)
        *trades, total = first, *rest
        return PortfolioResult(dict(zip(self.names, trades, strict=True)), total, more)

    def _extended(
        self, estimate: Any, paths: Any, tolerance: Any, max_seconds: Any, progress: Progress
    ) -> Any:
        if paths is None and tolerance is None and max_seconds is None:
            paths = 2 * estimate.paths
        budget = Budget.checked(paths, tolerance, max_seconds)
        if budget.paths is not None and budget.paths <= estimate.paths:
            raise InputError(
                f"paths counts the whole run, so it must be above the {estimate.paths:,} already "
                f"done; got {budget.paths:,}"
            )
        return self.to(budget, estimate.resume, progress)
