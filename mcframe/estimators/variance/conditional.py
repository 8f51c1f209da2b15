"""Conditional Monte Carlo: integrate part of the noise out."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.contracts.corrected import Corrected
from mcframe.contracts.observations import Observations
from mcframe.contracts.product import Combination, Product
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.runner import Runner
from mcframe.engine.sampler import Problem, Sampler
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.engine.trade import Trade
from mcframe.errors import InputError
from mcframe.estimators.base import Estimator
from mcframe.estimators.integrals import FunctionProblem
from mcframe.estimators.nesting import (
    Layer,
    Rank,
    Wrapped,
    inner_field,
    layer_at,
    original,
    reading_also,
)
from mcframe.estimators.variance.conditioned_products import (
    Branched,
    ByFormula,
    Conditioned,
    LastStep,
    Mixed,
    Offered,
    pieces,
)
from mcframe.market.times import SAME_TIME
from mcframe.overrides import overridden
from mcframe.products.equity.european import European
from mcframe.randomness.noise import SourceNoise
from mcframe.validation import checked_or_none, function

_TRIAL_PATHS = 64


def _legs(product: Product) -> Sequence[Any]:
    return product.legs if type(product) is Combination else (product,)


def _has_formula(leg: Any) -> bool:
    return type(leg) is European and isinstance(leg.underlying, str) and bool(pieces(leg.payoff))


def _mixable(problem: PricingProblem) -> set[str]:
    """The assets with a mixing scheme that only Europeans read, as it leaves no path for others."""
    simulation, market = problem.simulation, problem.simulation.setup.market
    names = {
        risk_factor.name
        for risk_factor in simulation.risk_factors
        if risk_factor.model.mixing_scheme(risk_factor.scheme)
        and not (risk_factor.drops or risk_factor.escrow or simulation.setup.numeraire.is_random)
        and risk_factor.quanto is None
    }
    for leg in (leg for trade in problem.trades for leg in _legs(trade.product)):
        if names and not _has_formula(leg):
            names -= set(leg.reads_on(market).assets)
    return names


def _with_offers(problem: PricingProblem) -> PricingProblem:
    """With each product's own conditional cash flows, where it has them."""

    def offered(trade: Trade) -> Trade:
        if not overridden(trade.product._own_class(), "conditional_cashflows"):
            return trade
        return Trade.prepare(Offered(trade.product), problem.simulation.setup, trade.label)

    trades = tuple(map(offered, problem.trades))
    is_same = all(map(operator.is_, trades, problem.trades))
    return problem if is_same else reading_also(attrs.evolve(problem, trades=trades), [])


@attrs.frozen
class _Chooser:
    """Picks the best conditioning for each leg of a trade."""

    problem: PricingProblem
    mixed: set[str]

    def reading(self, times: Sequence[float]) -> Simulation:
        simulation = self.problem.simulation
        states = Observations(states=tuple(times))
        reads = Observations.union([simulation.reads, states], simulation.setup.market)
        return attrs.evolve(simulation, reads=reads)

    def choose(self, leg: Any) -> tuple[Product, list[float]]:
        """The product to price in a leg's place, and when it reads the models' states."""
        simulation = self.problem.simulation
        setup, times = simulation.setup, simulation.times
        last = max(leg.reads_on(setup.market).read_times, default=0.0)
        if (
            isinstance(leg, Offered | Corrected)
            or last < SAME_TIME
            or not simulation.factors
            or simulation.tilt
        ):
            return leg, []
        if _has_formula(leg) and leg.underlying in self.mixed:
            return Mixed(leg), [last]
        before = times[(simulation.index(last) or 0) - 1]
        if _has_formula(leg) and not setup.numeraire.is_random:
            source = self.problem.source.spawn("conditioning")
            noise = SourceNoise(
                source, self.problem.transform, range(source.balanced(_TRIAL_PATHS))
            )
            with np.errstate(all="ignore"):
                path = SimulatedPath(self.reading([before]), noise)
                for smoothed in LastStep(leg, True), LastStep(leg, False):
                    if np.mean(smoothed.law(path)[2]) > 0.5:
                        return smoothed, [before]
        return (Branched(leg), [before]) if before == times[-2] else (leg, [])

    def trade(self, trade: Trade) -> Trade:
        legs, times = zip(*map(self.choose, _legs(trade.product)), strict=True)
        product: Any = trade.product
        product = attrs.evolve(product, legs=legs) if type(product) is Combination else legs[0]
        states = Observations(states=tuple(t for own in times for t in own))
        reads = Observations.union([trade.reads, states], self.problem.simulation.setup.market)
        return attrs.evolve(trade, product=product, reads=reads)


@attrs.frozen
class Conditional(Layer):
    """Replaces a payoff by its expectation given part of the path, which has less variance.

    With no formula it picks for each trade, and says which in ``diagnostics["conditioning"]``:

    - "mixing": a European with a built-in payoff under :class:`Heston` is Black's formula given
      the variance's path.
    - "last step": such a European under any model whose last step is normal, in the price or its
      log, is a closed form given the path up to that step.
    - "branching": anything else is averaged over 8 evenly spread repeats of the last step.

    Each has exactly the mean of the plain run on the same grid. Tested for that, and against
    exact variances.

    Parameters
    ----------
    formula : function, optional
        Your own conditional expectation. ``formula(product, path)`` yields cash flows as
        :meth:`Product.cashflows` does. For :func:`integrate` and :func:`expectation` it takes the
        function's place, with the same arguments. Nothing checks that its mean is right.
    inner : Estimator, default Plain()
        The estimator that it wraps, so that the two are combined.

    Examples
    --------
    >>> heston = {"ACME": mc.Heston(v0=0.04, kappa=1.2, theta=0.04, vol_of_vol=0.3, rho=-0.5)}
    >>> result = mc.MonteCarloPricer(market, heston, estimator=mc.Conditional()).price(call)
    >>> round(result.value, 2), result.diagnostics["conditioning"]
    (10.3, 'mixing')
    """

    rank: ClassVar[Rank] = Rank.CONDITIONING

    formula: Callable[..., Any] | None = attrs.field(
        converter=checked_or_none(function), default=None
    )
    inner: Estimator = inner_field()

    def prepare(self, problem: Problem, chain: Layer) -> Problem:
        if isinstance(problem, FunctionProblem) and self.formula is not None:
            replaced = attrs.evolve(problem, function=self.formula)
            replaced.check()
            return replaced
        if not isinstance(problem, PricingProblem):
            raise InputError(
                f"Conditional cannot see what to integrate out of a {type(problem).__name__}; give "
                "it a formula, and make it the outer estimator"
            )
        # A subclass may weight the payoff by the very draws that would be integrated out.
        if not getattr(problem, "may_be_conditioned", type(problem) is PricingProblem):
            return problem
        if self.formula is None:
            return self._automatic(problem, chain)
        setup = problem.simulation.setup
        trades = tuple(
            t if t.expired else Trade.prepare(ByFormula(t.product, self.formula), setup, t.label)
            for t in problem.trades
        )
        return reading_also(attrs.evolve(problem, trades=trades), [])

    def _automatic(self, problem: PricingProblem, chain: Layer) -> Problem:
        controls, refiner = layer_at(chain, Rank.CONTROLS), layer_at(chain, Rank.GRIDS)
        # Given controls need the true path, which mixing does not make.
        problem = _with_offers(problem)
        chooser = _Chooser(problem, set() if controls and controls.controls else _mixable(problem))
        trades = tuple(map(chooser.trade, problem.trades))
        legs = [leg for trade in trades for leg in _legs(trade.product)]
        if refiner and any(isinstance(leg, LastStep | Branched) for leg in legs):
            raise InputError(
                f"Conditional cannot be combined with {type(refiner).__name__} here: it would "
                "smooth the last step, which is a different step on each of the grids. Only "
                "Heston's mixing formula and a formula of your own hold on all of them"
            )
        simulation = chooser.reading([t for trade in trades for t in trade.reads.states])
        setup = simulation.setup
        mixed: Any = {
            a: setup.bound_models[a].mixing_scheme(simulation.schemes[a]) for a in chooser.mixed
        }
        if mixed:
            setup = attrs.evolve(setup, chosen_schemes={**setup.chosen_schemes, **mixed})
        simulation = attrs.evolve(simulation, setup=setup, schemes={**simulation.schemes, **mixed})
        return attrs.evolve(problem, trades=trades, simulation=simulation)

    def apply(self, problem: Problem, runner: Runner) -> Sampler:
        trades = getattr(original(problem), "trades", ())
        legs = [leg for trade in trades for leg in _legs(trade.product)]
        used = sorted({leg.method for leg in legs if isinstance(leg, Conditioned)})
        methods = ", ".join(used) or ("formula" if self.formula and not trades else "none")
        return Wrapped(self.inner_sampler(problem, runner), facts={"conditioning": methods})
