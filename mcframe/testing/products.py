"""The contract of a product."""

from __future__ import annotations

import bisect
import functools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.observations import Observations
from mcframe.contracts.product import Product
from mcframe.engine.planning import plan
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.errors import SimulationError
from mcframe.market.times import SAME_TIME
from mcframe.pricer import MonteCarloPricer
from mcframe.randomness.constructions import Incremental
from mcframe.randomness.noise import HeldNoise, Noise
from mcframe.testing.statistics import require_adjoints_match_bumps
from mcframe.testing.stepping import plain_noise
from mcframe.testing.suite import BLOCK, Fault, Report, Skip, Suite, require, same, through_pickle
from mcframe.validation import instance_of

_MOST_CUTS = 8
_STRETCH = 2.5


class ProductSuite(Suite):
    mixing_advice = (
        "Take no mean, maximum or sort across paths: give a reduction over fixings an axis=0, and "
        "use np.where in place of an if on a whole array"
    )

    def __init__(self, product: Product, pricer: MonteCarloPricer) -> None:
        super().__init__(instance_of(Product)("product", product))
        self.pricer = instance_of(MonteCarloPricer)("pricer", pricer)

    def _prepare(self, product: Product) -> PricingProblem:
        # Incremental, so that each step has dimensions of its own.
        return attrs.evolve(self.pricer, construction=Incremental())._problem(product)

    @functools.cached_property
    def problem(self) -> PricingProblem:
        return self._prepare(self.subject)

    def values(self, subject: Any, paths: range) -> Array:
        problem = self.problem if subject is self.subject else self._prepare(subject)
        return problem.sample(plain_noise(paths))

    def check_runs(self) -> None:
        super().check_runs()
        require(
            not self.problem.trades[0].expired,
            "it pays nothing from today on. cashflows must yield (time, amount) pairs",
        )

    def check_pickling(self) -> None:
        super().check_pickling()
        through_pickle(self.problem.trades)

    def _flows(self, simulation: Simulation, noise: Noise, until: float) -> Array:
        path = SimulatedPath(simulation, noise)
        flows = ((t, d * x) for t, d, x in self.problem.trades[0].flows(path))
        return sum((x for t, x in flows if t <= until + SAME_TIME), np.zeros(noise.size))

    def check_no_foresight(self) -> None:
        self._needs_repeats()
        reads, noise = self.problem.trades[0].reads, plain_noise(BLOCK)
        payments = tuple(t for t in reads.payments if 0 <= t < max(reads.read_times, default=0.0))
        # With each payment on the grid, no step is both before and after one.
        wanted = [reads, Observations(states=payments)]
        simulation = plan(self.problem.simulation.setup, wanted)
        cuts = {bisect.bisect_left(simulation.times, t - SAME_TIME): t for t in payments}
        early = [(k, t) for k, t in cuts.items() if k < simulation.steps]
        normals = noise.normals(range(simulation.dimensions))
        for index, t in early[:: max(-(-len(early) // _MOST_CUTS), 1)]:
            first = index * simulation.factors
            other_future = HeldNoise(noise, np.concatenate([normals[:first], -normals[first:]]))
            require(
                same(self._flows(simulation, noise, t), self._flows(simulation, other_future, t)),
                f"what it pays by time {t:g} depends on prices after that. Pay each amount no "
                "earlier than its last fixing, and check the order of the pair (time, amount)",
            )

    def check_extreme_paths(self) -> None:
        simulation, noise = self.problem.simulation, plain_noise(range(2048))
        stretched = HeldNoise(noise, _STRETCH * noise.normals(range(simulation.dimensions)))
        try:
            path = SimulatedPath(simulation, stretched)
        except SimulationError as error:
            raise Skip(f"the model cannot make them: {error}") from error
        try:
            self.problem.trades[0].value(path)
        except SimulationError as error:
            raise Fault(
                f"it fails on paths with {_STRETCH} times the usual shocks, as a long run may "
                f"meet: {error}"
            ) from error

    def check_adjoints(self) -> str:
        return require_adjoints_match_bumps(self.pricer, self.subject)


def check_product(product: Product, pricer: MonteCarloPricer) -> Report:
    """Check a product on a pricer's market and models.

    It must repeat, pickle, keep paths apart and leave the path alone. No payment may depend on
    prices after it. It must give finite amounts from declared reads on extreme paths too, and
    adjoints that match bumps. Where Greeks fall back to bumps, the report says why.

    Parameters
    ----------
    product : Product
        An instance of the class to check.
    pricer : MonteCarloPricer
        With the assets and past fixings that the product reads.

    Returns
    -------
    Report

    Raises
    ------
    ConformanceError

    Examples
    --------
    >>> "no_foresight" in mc.testing.check_product(call, pricer).passed
    True
    """
    return ProductSuite(product, pricer).run()
