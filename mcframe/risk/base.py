"""The interface for ways to compute first-order Greeks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import attrs

from mcframe.engine.pricing import PricingProblem
from mcframe.engine.runner import Runner
from mcframe.estimators.base import Estimator
from mcframe.risk.inputs import Input
from mcframe.running.budget import Budget
from mcframe.running.estimate import Estimate
from mcframe.running.result import Result


@attrs.frozen(eq=False)
class Request:
    """A prepared problem on a movable set-up, and how to run anything derived from it."""

    problem: PricingProblem
    inputs: Mapping[str, Input]
    estimator: Estimator
    runner: Runner
    paths: int

    def budget(self) -> Budget:
        return Budget(paths=self.paths)

    def run(self, problem: PricingProblem) -> list[Result]:
        budget = self.budget()
        return self.results(self.estimator.estimate(problem, budget, self.runner), budget)

    def results(self, estimate: Estimate, budget: Budget) -> list[Result]:
        """The price, and then each sensitivity. If no path paid, none of them is known."""
        seed, trades = self.problem.source.seed, self.problem.trades
        expired = all(trade.expired for trade in trades)
        price = estimate.result(0, seed, budget.seconds, expired=expired)
        rows = range(1, len(estimate.values))
        rest = [estimate.result(row, seed, price.seconds) for row in rows]
        if price.diagnostics["no_path_paid"]:
            unknown = {"stderr": price.stderr, "notes": price.notes}
            rest = [attrs.evolve(x, **unknown) if x.value == 0 else x for x in rest]  # type: ignore[arg-type]
        return [price, *rest]

    @property
    def has_exercise_rule(self) -> bool:
        return any("fit_paths" in trade.product.diagnostics() for trade in self.problem.trades)

    @property
    def finest_share(self) -> float:
        """A slice of a distribution's spread that still holds a few paths of each replicate."""
        return min(max(64 / self.paths, 0.001), 0.025)

    def matters(self, item: Input) -> bool:
        return all(owner in self.problem.simulation.schemes for owner in item.owners)


@attrs.frozen
class FirstOrder:
    """What a method found."""

    method: str
    price: Result
    sensitivities: Mapping[str, Result]
    notes: tuple[str, ...] = ()
    gamma: Mapping[str, Result] | None = None


class GreekMethod(ABC):
    """A way to compute first-order Greeks."""

    @abstractmethod
    def first_order(self, request: Request, inputs: Sequence[Input]) -> FirstOrder:
        """The price and its sensitivities to some inputs.

        :meta private:
        """
