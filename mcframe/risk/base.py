"""A request for Greeks, and the interface for ways to compute the first-order ones."""

from __future__ import annotations

import functools
import itertools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.planning import staggered
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.runner import Runner
from mcframe.engine.setup import Setup
from mcframe.engine.trade import Trade
from mcframe.estimators.base import Estimator, Plain
from mcframe.randomness.base import RandomSource
from mcframe.randomness.philox import Philox
from mcframe.randomness.sobol import Sobol
from mcframe.risk.discovery import inputs_of
from mcframe.risk.inputs import Input, Inputs, label
from mcframe.risk.ladder import GROUPS
from mcframe.risk.recorded import Recorder
from mcframe.risk.revaluation import RiskProblem
from mcframe.risk.rule_noise import other_fits, with_rule_noise
from mcframe.running.budget import Budget
from mcframe.running.estimate import Estimate
from mcframe.running.progress import Progress, check_progress, progress_listener
from mcframe.running.result import Result
from mcframe.validation import quietly

T = TypeVar("T")
Method = Callable[[Any, Budget, Runner], Estimate]

_SHORT_PATH, _MIDDLING_PATH, _MOST_FOR_RULES = 32, 512, 2**16
_PILOT_SHARE, _LEAST_PILOT, _MOST_PILOT = 1 / 32, 1024, 4096


class Stopped(BaseException):
    """Ctrl-C, with the estimate so far if there is one."""


def finished(finish: Callable[[Rounds], T], run: Callable[[], Rounds]) -> T:
    """A run's result. If Ctrl-C stops it, what it has so far is finished in the same way."""
    try:
        return finish(run())
    except Stopped as stopped:
        raise Stopped(*map(finish, stopped.args)) from None


@attrs.frozen(eq=False)
class Request:
    """A prepared problem on a movable set-up, and how to run anything derived from it."""

    problem: RiskProblem
    inputs: Inputs
    estimator: Estimator
    runner: Runner
    budget: Budget
    progress: Progress = False
    refits: Callable[[PricingProblem], Sequence[tuple[Trade, ...]]] = other_fits
    """A problem's trades under other fits of their rules."""
    _fits: Recorder = attrs.Factory(lambda: Recorder(()))

    @classmethod
    def of(
        cls, problem: PricingProblem, estimator: Estimator, runner: Runner, budget: Budget,
        progress: Progress,
    ) -> Request:  # fmt: skip
        budget.check(problem)
        check_progress(progress)
        inputs, simulated = inputs_of(problem.simulation.setup), set(problem.simulation.schemes)
        live = (item for item in inputs.values() if set(item.owners) <= simulated)
        recorder = Recorder(tuple({target.address: 0 for item in live for target in item.targets}))
        risk = RiskProblem.like(problem, recorder=recorder, expected_paths=budget.expected_paths)
        return cls(risk, inputs, estimator, runner, budget, progress)

    def by_trade(self) -> Request:
        """With a column for each trade, before that of their total."""
        problem = self.problem
        simulation = problem.simulation
        if type(self.estimator) is Plain:
            simulation = staggered(simulation, [trade.reads for trade in problem.trades])
        return attrs.evolve(
            self, problem=attrs.evolve(problem, simulation=simulation, with_total=True)
        )

    @property
    def setup(self) -> Setup:
        return self.problem.simulation.setup

    @property
    def paths(self) -> int:
        return self.budget.expected_paths

    def later(self) -> Request:
        """For a run that is asked for afterwards, and has the same limits again."""
        return attrs.evolve(self, budget=attrs.evolve(self.budget, started=time.perf_counter()))

    def run(
        self, problem: RiskProblem, method: Method | None = None,
        time_share: float = 1.0,
    ) -> Rounds:  # fmt: skip
        """``time_share`` is of the time that is left. Ctrl-C raises :class:`Stopped`."""
        budget, latest = self.budget, list[Callable[[], Estimate]]()
        if budget.max_seconds:
            left = max(budget.max_seconds - budget.seconds, 1e-3) * time_share
            budget = attrs.evolve(budget, max_seconds=left, started=time.perf_counter())
        run = method or self.estimator.estimate
        with progress_listener(self.progress, budget.paths) as listener:

            def report(running: Callable[[], Estimate]) -> None:
                latest[:] = [running]
                if listener:
                    listener(
                        Rounds(running(), problem, self.budget.seconds).price(problem.count - 1)
                    )

            try:
                estimate = run(problem, attrs.evolve(budget, report=report), self.runner)
                latest[:] = [lambda: estimate]
                if (
                    self.has_exercise_rule
                    and problem.measures_rule
                    and problem.outputs > problem.count
                ):
                    estimate = self._with_rule_noise(estimate, problem, method or Plain().estimate)
                return Rounds(estimate, problem, self.budget.seconds)
            except KeyboardInterrupt:
                so_far = [x().noting("interrupted") for x in latest]
                raise Stopped(*(Rounds(x, problem, self.budget.seconds) for x in so_far)) from None

    def _with_rule_noise(self, estimate: Estimate, problem: RiskProblem, run: Method) -> Estimate:
        paths = problem.source.balanced(max(min(estimate.paths // 2, _MOST_FOR_RULES), 2))

        def short_run(trades: Any) -> Array:
            own = problem.with_trades(trades) if trades else problem
            with quietly(Warning):
                return run(own, Budget(paths=paths), Runner(self.runner.workers)).values

        fits = self._fits.once("fits", lambda: self.refits(self.problem))
        return with_rule_noise(estimate, problem.count, fits, short_run)

    @functools.cached_property
    def pilot_source(self) -> RandomSource:
        spawned = self.problem.source.spawn("sizes")
        seed = spawned.seed
        return Sobol(seed, replicates=GROUPS) if spawned.low_discrepancy else Philox(seed)

    @property
    def pilot_paths(self) -> int:
        more = 8 if self.is_short else 4 if self.problem.dimensions <= _MIDDLING_PATH else 1
        paths = min(max(more * self.paths * _PILOT_SHARE, _LEAST_PILOT), more * _MOST_PILOT)
        return 1 << round(math.log2(paths))

    @property
    def is_short(self) -> bool:
        """Whether a path costs so little that a pilot's time is all in setting it up."""
        return self.problem.dimensions + self.problem.count <= _SHORT_PATH

    @property
    def pilot_shrink(self) -> float:
        """About how the run's noise compares with the pilot's."""
        return math.sqrt(self.pilot_paths / self.paths)

    @property
    def may_run_again(self) -> bool:
        return self.budget.max_seconds is None

    @property
    def has_exercise_rule(self) -> bool:
        return any("fit_paths" in trade.product.diagnostics() for trade in self.problem.trades)

    @property
    def finest_share(self) -> float:
        """A slice of a distribution's spread that still holds a few paths of each replicate."""
        return min(max(64 / self.paths, 0.001), 0.025)

    def matters(self, item: Input) -> bool:
        return all(owner in self.problem.simulation.schemes for owner in item.owners)


@attrs.frozen(eq=False)
class Rounds:
    """The estimate of a risk problem. A column is a trade, or the total."""

    estimate: Estimate
    problem: RiskProblem
    seconds: float
    biases: Array | None = None
    """By round after the first, and column."""
    facts: Mapping[int, Mapping[str, Any]] = attrs.Factory(dict)
    method: str = ""

    @property
    def stderrs(self) -> Array:
        return self.estimate.stderrs[: self.problem.outputs].reshape(-1, self.problem.count)[1:]

    def price(self, column: int) -> Result:
        trades = self.problem.trades
        own = trades[column : column + 1] * self.problem.with_total or trades
        expired = all(trade.expired for trade in own)
        return self.estimate.result(column, self.problem.source.seed, self.seconds, expired=expired)

    def result(self, number: int, column: int) -> Result:
        """Of a derived round. If no path paid, none of them is known."""
        problem, facts = self.problem, {"method": self.method} if self.method else {}
        output = (number + 1) * problem.count + column
        result = self.estimate.result(
            output, problem.source.seed, self.seconds, **facts, **self.facts.get(number, {})
        )
        if result.value == 0 and self.estimate.values[column] == 0:
            price = self.price(column)
            if price.diagnostics["no_path_paid"]:
                return attrs.evolve(result, stderr=price.stderr, notes=price.notes)
        bias = 0.0 if self.biases is None else float(self.biases[number, column])
        return attrs.evolve(result, bias=bias) if bias else result


@attrs.frozen(eq=False, repr=False)
class Sensitivities(Mapping[str, Result]):
    """Results by input. A large table's are made when they are read."""

    entries: Mapping[str, tuple[Input, Rounds, int]]
    """Each input's run, and its first round there."""
    column: int

    @staticmethod
    def listed(inputs: Sequence[Input], rounds: Rounds) -> dict[str, tuple[Input, Rounds, int]]:
        firsts = itertools.accumulate((item.size for item in inputs), initial=0)
        return {x.name: (x, rounds, first) for x, first in zip(inputs, firsts, strict=False)}

    def __getitem__(self, name: str) -> Result:
        if name in self.entries and not self.entries[name][0].table_shape:
            return self.entries[name][1].result(self.entries[name][2], self.column)
        table, _, index = str(name).removesuffix("]").rpartition("[")
        try:
            item, rounds, first = self.entries[table]
            node = np.ravel_multi_index(tuple(map(int, index.split(","))), item.table_shape)
        except (KeyError, ValueError, TypeError):
            raise KeyError(name) from None
        return rounds.result(first + int(node), self.column)

    def __iter__(self) -> Iterator[str]:
        for name, (item, _, _) in self.entries.items():
            shape = item.table_shape
            yield from (
                (f"{name}[{label(index)}]" for index in np.ndindex(shape)) if shape else [name]
            )

    def __len__(self) -> int:
        return sum(item.size for item, _, _ in self.entries.values())

    def __repr__(self) -> str:
        return repr(dict(self))


@attrs.frozen
class FirstOrder:
    """What a method found."""

    method: str
    prices: Rounds
    entries: Mapping[str, tuple[Input, Rounds, int]]
    notes: tuple[str, ...] = ()
    gamma: Mapping[str, int] | None = None
    """By asset, its round in ``prices``."""


class GreekMethod(ABC):
    """A way to compute first-order Greeks."""

    @abstractmethod
    def first_order(self, request: Request, inputs: Sequence[Input]) -> FirstOrder:
        """The price and its sensitivities to some inputs.

        :meta private:
        """
