"""The checks that a model and a scheme share: both are tried by simulating one risk factor."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.dynamics.base import Discretization, Model, ShortRateModel, State
from mcframe.dynamics.step import Step
from mcframe.engine.planning import plan
from mcframe.engine.risk_factor import RiskFactor
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.errors import InputError
from mcframe.market.assets import Asset
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.curves import Curve
from mcframe.market.market import Market
from mcframe.pricer import MonteCarloPricer
from mcframe.randomness.noise import SourceNoise
from mcframe.randomness.philox import Philox
from mcframe.randomness.transforms import InverseNormal
from mcframe.testing.statistics import require_adjoints_match_bumps
from mcframe.testing.suite import Suite, require, snapshot
from mcframe.validation import brief, instance_of

TIMES = 0.25, 1.0
PATHS = 2**14
_CURVE = Curve.from_zero_rates([0.25, 1.0, 2.0], [0.02, 0.06, 0.07])


def market_for(model: Model, market: Market | None) -> Market:
    """The user's market, or one on which no constant can pass for the carry."""
    is_rate = isinstance(model, ShortRateModel)
    if market is not None:
        if bool(instance_of(Market)("market", market).assets) == is_rate:
            raise InputError(
                f"market must have {'no asset' if is_rate else 'its assets'} to check "
                f"{type(model).__name__} on, got {brief(list(market.assets))}"
            )
        return market
    if not is_rate:
        return Market(_CURVE, {"ASSET": Asset(100.0, 0.02)})
    try:
        model.bind(Market(_CURVE), SHORT_RATE)
    except Exception:  # It makes its own curve. Any other fault shows again when it runs.
        return Market(0.04)
    return Market(_CURVE)


def plain_noise(paths: range) -> SourceNoise:
    return SourceNoise(Philox(), InverseNormal(), paths)


@attrs.frozen
class _SoftCall(Product):
    """Convex, so that volatility matters, and smooth, so that bumps are exact."""

    name: str
    strike: float

    def cashflows(self, path: Path) -> Cashflows:
        excess = path.spot(self.name, 0.5) - self.strike
        yield 0.5, excess + np.sqrt(excess * excess + (0.05 * self.strike) ** 2 + 1e-8)


class SteppingSuite(Suite):
    def __init__(self, subject: Any, model: Model, market: Market | None) -> None:
        super().__init__(subject)
        self.market = market_for(model, market)
        self.names_driven = tuple(self.market.assets) or (SHORT_RATE,)
        self.name = self.names_driven[0]

    @abstractmethod
    def parts(self, subject: Any) -> tuple[Model, Discretization | None]:
        """The model and the scheme with which to run a component like the subject."""

    def pricer_with(self, model: Model, scheme: Discretization | None) -> MonteCarloPricer:
        if isinstance(model, ShortRateModel):
            return MonteCarloPricer(self.market, {}, short_rate=model, discretization=scheme)
        return MonteCarloPricer(
            self.market, {tuple(self.market.assets): model}, discretization=scheme
        )

    @functools.cached_property
    def pricer(self) -> MonteCarloPricer:
        return self.pricer_with(*self.parts(self.subject))

    def plan(self, pricer: MonteCarloPricer, times: Sequence[float] = TIMES) -> Simulation:
        reads = Observations(
            spots=dict.fromkeys(self.names_driven, tuple(times)), payments=tuple(times)
        )
        return plan(pricer._setup, [reads])

    def values(self, subject: Any, paths: range) -> Array:
        simulation = self.plan(self.pricer_with(*self.parts(subject)))
        path = SimulatedPath(simulation, plain_noise(paths))
        return np.array(
            [path.spot(name, t) * path.discount(t) for name in self.names_driven for t in TIMES]
        )

    def walk(
        self, times: Sequence[float] = TIMES, paths: int = 256
    ) -> Iterator[tuple[RiskFactor, State, Step]]:
        """Each step of a simulation, with the state before it and draws of its own."""
        simulation, noise = self.plan(self.pricer, times), plain_noise(range(paths))
        risk_factor = simulation.risk_factors[0]
        state = risk_factor.start(paths)
        for index, normals in enumerate(simulation.independent_normals(noise, 0)):
            uniform = functools.partial(simulation.extra_uniform, noise, 0, index)
            step = risk_factor.step(index, state, list(np.array(normals)), uniform, None)
            yield risk_factor, state, step
            state = risk_factor.jump(risk_factor.advance(state, step), step)

    def check_no_mutation(self) -> None:
        for risk_factor, state, step in self.walk((0.1,), paths=16):
            calls: dict[str, tuple[Any, ...]] = {
                "advance": (risk_factor.scheme, state, step),
                "apply_jumps": (state, step),
                **dict.fromkeys(
                    ("price", "price_volatility", "regressors"), (step.start, state, step.market)
                ),
            }
            for method, arguments in calls.items():
                before = snapshot((state, step.normals))
                getattr(risk_factor.model, method)(*arguments)
                require(
                    snapshot((state, step.normals)) == before,
                    f"{'a step' if method == 'advance' else method} writes into the state or the "
                    "normals, which are read again later. Write x = x + y in place of x += y, and "
                    "use np.where in place of x[mask] = y",
                )

    def check_adjoints(self) -> str:
        factors = self.plan(self.pricer).risk_factors
        calls: Any = sum(_SoftCall(x.name, float(x.views[0].spot)) for x in factors)
        return require_adjoints_match_bumps(self.pricer, calls)
