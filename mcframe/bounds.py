"""An interval for the true price of an early-exercise trade."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import attrs
import numpy as np

from mcframe.contracts.corrected import Corrected
from mcframe.contracts.policy import Policy
from mcframe.engine.duality import OUTER_PATHS_PER_BATCH, DualityGap
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.runner import Runner, split
from mcframe.errors import InputError
from mcframe.running.result import Continuation, Result


@attrs.frozen(kw_only=True)
class PriceBounds:
    """What :meth:`MonteCarloPricer.price_bounds` returns.

    Attributes
    ----------
    lower, upper : Result
        One is the fitted rule's price, and the other Andersen and Broadie's dual bound.

    Examples
    --------
    >>> put = mc.Bermudan("ACME", mc.Put(100), exercise=[0.5, 1.0])
    >>> low, high = pricer.price_bounds(put, paths=2**16, outer_paths=256).confidence_interval()
    >>> 5.8 < low < high < 5.9
    True
    """

    lower: Result
    upper: Result

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """An interval that holds the true price with at least this probability.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the interval holds the true value.
        """
        return self.lower.confidence_interval(level)[0], self.upper.confidence_interval(level)[1]


def dual_bounds(
    problem: PricingProblem, price: Callable[[], Result], runner: Runner,
    outer_paths: int, inner_paths: int,
) -> PriceBounds:  # fmt: skip
    """The rule's own price, and that price moved by the duality gap."""
    policy = problem.trades[0].product
    policy = policy.product if isinstance(policy, Corrected) else policy
    if not isinstance(policy, Policy):
        raise InputError(
            "product must be a live Bermudan or other Exercisable, alone or under a knock-out "
            "barrier. For an American, bound a Bermudan with many dates"
        )
    for risk_factor in problem.simulation.risk_factors:
        if risk_factor.model.knows_future:
            raise InputError(
                f"the dual bound branches from each path's state, and that of "
                f"{risk_factor.model!r} already holds its future"
            )
    primal, started = price(), time.perf_counter()
    inner_paths = problem.source.spawn("inner").balanced(inner_paths)
    batches = math.ceil(outer_paths / OUTER_PATHS_PER_BATCH)
    untilted = attrs.evolve(problem, simulation=attrs.evolve(problem.simulation, tilt=None))
    task = DualityGap(untilted, policy, inner_paths)
    gaps = np.fromiter(runner.map(task, split(range(batches), 1)), float)
    gap, error = float(gaps.mean()), float(gaps.std(ddof=1) / math.sqrt(batches))
    facts = {"gap": gap, "outer_paths": batches * OUTER_PATHS_PER_BATCH, "inner_paths": inner_paths}
    dual = attrs.evolve(
        primal,
        value=primal.value - gap if policy.terms.by_issuer else primal.value + gap,
        stderr=math.hypot(primal.stderr, error),
        seconds=primal.seconds + time.perf_counter() - started,
        diagnostics={**primal.diagnostics, **facts},
        continuation=Continuation(),
        degrees_of_freedom=min(primal.degrees_of_freedom, batches - 1),
    )
    lower, upper = (dual, primal) if policy.terms.by_issuer else (primal, dual)
    return PriceBounds(lower=lower, upper=upper)
