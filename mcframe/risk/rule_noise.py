"""The error that a fitted exercise rule adds to a Greek or an exposure.

A price is stationary in the rule, so it hardly feels the fit's noise. They are not. So the rule is
fitted again a few times, on other paths, and each is tried on the same short run.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mcframe.arrays import Array, Value
from mcframe.engine.pilots import REPEAT_SAVING
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.trade import Trade
from mcframe.running.estimate import Estimate
from mcframe.validation import quietly

REPEATS = 3


def other_fits(problem: PricingProblem) -> list[tuple[Trade, ...]]:
    """The trades under other rules, but for any fit that chose other dates."""
    unfitted = [trade.unfitted or trade for trade in problem.trades]
    terms = problem.simulation.setup, unfitted, problem.source, problem.transform
    with quietly(Warning):
        refitted = [PricingProblem.prepare(*terms, repeat=k + 1) for k in range(REPEATS)]
    fits = [tuple(map(Trade.for_greeks, x.trades)) for x in refitted]
    return [x for x in fits if [t.reads for t in x] == [t.reads for t in problem.trades]]


def noise_from(gaps: ArrayLike) -> Array:
    """Each gap has the variance of the fit in use, and that of a shorter one."""
    return np.sqrt(np.mean(np.square(gaps), axis=0) / (1 + REPEAT_SAVING))


def widened(stderr: Value, freedom: float, noise: Value) -> tuple[Value, Value]:
    """An error and Satterthwaite's degrees of freedom, as a few fits tell their noise roughly."""
    total = np.hypot(stderr, noise)
    with np.errstate(all="ignore"):
        doubt = (stderr / total) ** 4 / freedom + (noise / total) ** 4 / REPEATS
        return total, np.where((noise > 0) & (doubt > 0), 1 / doubt, freedom)


def with_rule_noise(
    estimate: Estimate, first: int, fits: Sequence[tuple[Trade, ...]],
    short_run: Callable[[tuple[Trade, ...] | None], Array],
) -> Estimate:  # fmt: skip
    """With wider errors from output ``first`` on. ``short_run(None)`` is under the rule in use."""
    if not fits:
        return estimate
    own = short_run(None)
    gaps = np.array([short_run(trades) - own for trades in fits])[:, : estimate.stderrs.size]
    noise = noise_from(gaps)
    noise[:first] = 0.0
    stderrs, freedoms = widened(estimate.stderrs, estimate.degrees_of_freedom, noise)
    return attrs.evolve(estimate, stderrs=stderrs, freedoms=freedoms)
