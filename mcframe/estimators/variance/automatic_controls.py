"""Choose the controls that suit a trade. Each has an exactly known mean on the run's own grid."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from mcframe.contracts.product import Product
from mcframe.contracts.underlyings import Basket, Spread
from mcframe.dynamics.base import Model
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.schemes import Euler, Milstein
from mcframe.dynamics.states import is_several
from mcframe.engine.risk_factor import RiskFactor
from mcframe.engine.simulation import Simulation
from mcframe.engine.trade import Trade
from mcframe.estimators.variance.conditioned_products import pieces
from mcframe.estimators.variance.lognormal_twins import Mix, ShadowControl, Shadows
from mcframe.market.correlation import SHORT_RATE

_PROBES = np.array([-1.0, 0.0, 1e-6, 1e-3, *np.geomspace(0.01, 100, 41), 1e4])


def _grows_linearly(risk_factor: RiskFactor) -> bool:
    """Whether each step multiplies the mean by ``1 + carry dt``: Euler on a drift of carry x."""
    model, kind = risk_factor.model, type(risk_factor.model)
    if not (
        isinstance(model, DiffusionModel)
        and type(risk_factor.scheme) in (Euler, Milstein)
        and all(getattr(kind, m) is getattr(Model, m) for m in ("price", "advance", "apply_jumps"))
        and not is_several(risk_factor.start(1))
    ):
        return False
    prices = risk_factor.views[0].spot * _PROBES
    with np.errstate(all="ignore"):
        return all(
            np.allclose(model.drift(t, prices, view), view.carry * prices, rtol=1e-12, atol=0)
            for t, view in zip(risk_factor.times[:-1], risk_factor.views, strict=False)
        )


def exact_forward(simulation: Simulation, name: str, index: int) -> float | None:
    """The mean of a simulated price at a grid point, or None if it is not known exactly."""
    risk_factor = simulation.risk_factor(name)
    if simulation.setup.numeraire.is_random or risk_factor.quanto is not None:
        return None
    if not risk_factor.escrow and any(at <= index for at in risk_factor.drops):
        return None  # The price is floored at zero when it pays.
    rates = np.array([view.carry for view in risk_factor.views[:index]])
    rates = rates * np.diff(risk_factor.times[: index + 1])
    if risk_factor.model.keeps_forward(risk_factor.scheme):
        growth = math.exp(rates.sum())
    elif _grows_linearly(risk_factor):
        growth = np.prod(1 + rates)
    else:
        return None
    return float(
        risk_factor.views[0].spot * growth
        + (risk_factor.escrow[index] if risk_factor.escrow else 0.0)
    )


def is_own_shadow(simulation: Simulation, name: str) -> bool:
    """Whether an asset is its twin, which then makes its own forward a needless control."""
    model, scheme = simulation.setup.bound_models[name], simulation.schemes[name]
    is_pure = model.lognormal and type(model).apply_jumps is Model.apply_jumps
    return is_pure and hasattr(model, "total_variance") and model.keeps_forward(scheme)


def future_reads(trade: Trade, simulation: Simulation) -> dict[str, list[int]]:
    """The grid points after today at which a trade reads each asset."""
    times = {name: list(at) for name, at in trade.reads.spots.items()}
    for window in trade.reads.monitored:
        for name in window.underlying.assets:
            times.setdefault(name, []).append(window.end)
    points = {
        name: sorted({i for t in at if (i := simulation.index(t))}) for name, at in times.items()
    }
    return {name: at for name, at in points.items() if at and name != SHORT_RATE}


def _legs(product: Product) -> Iterator[Any]:
    """The products within a trade that apply a payoff to an underlying."""
    if hasattr(product, "underlying") and hasattr(product, "payoff"):
        yield product
    for part in product._parts():
        yield from _legs(part)


def _weights(underlying: Any) -> dict[str, float] | None:
    if isinstance(underlying, str):
        return {underlying: 1.0}
    if type(underlying) is Basket:
        return {name: weight for name, weight in underlying.weights.items() if weight}
    return {underlying.a: 1.0, underlying.b: -1.0} if type(underlying) is Spread else None


@attrs.frozen
class Picker:
    """Picks the controls on lognormal twins that follow a trade's payoff."""

    shadows: Shadows
    weighted: bool
    """Under a likelihood ratio, forwards and close controls leave too heavy a tail."""

    def for_trade(self, trade: Trade) -> list[ShadowControl]:
        reads = future_reads(trade, self.shadows.simulation)
        last = max((points[-1] for points in reads.values()), default=0)
        found = [c for leg in _legs(trade.product) if last for c in self._for_leg(leg, last)]
        found = found or [c for name, at in reads.items() for c in self._for_reads(name, at)]
        return list(dict.fromkeys(found))

    def _mix(self, terms: list[tuple[str, int, float]]) -> Mix | None:
        """From units of each asset at each grid point. None if it is not random."""
        simulation = self.shadows.simulation
        if not terms or any(
            name == SHORT_RATE or name not in self.shadows.names for name, *_ in terms
        ):
            return None
        market, times = simulation.setup.market, simulation.times
        mix = Mix(tuple((a, i, float(w * market.forward(a, times[i]))) for a, i, w in terms))
        size = sum(abs(weight) for *_, weight in mix.terms)
        return mix if self.shadows.law(mix)[1] > 1e-7 * size else None

    def _struck(
        self, mix: Mix, payoff: Any, strike: float | None, what: str, arithmetic: bool = True
    ) -> Iterator[ShadowControl]:
        """Options on a mix that are exercised when its geometric level says so."""
        weights = [weight for *_, weight in mix.terms]
        total, positive = sum(weights), min(weights) > 0
        strike = total if strike is None else strike
        if not self.weighted:
            yield ShadowControl(mix, linear=1.0, name=f"forward on {what}")
        if positive and strike <= 0:
            return
        mean = self.shadows.law(mix)[0]
        threshold = total * math.log(strike / total) if positive else mean + strike - total
        side, constant, slope = (pieces(payoff) or [(1.0, 0.0, np.nan)])[0]
        steps = abs(constant + slope * getattr(payoff, "strike", 0.0)) > 0
        option = ShadowControl(mix, -side * strike, side=side, threshold=threshold)
        even = self.shadows.break_even(mix, strike, threshold) if arithmetic else threshold
        if steps:
            yield attrs.evolve(option, constant=1.0, threshold=even, name=f"digital on {what}")
        if slope == 0:
            return
        if len(weights) == 1:
            yield attrs.evolve(option, linear=side, name=f"European on {what}")
            return
        if positive:
            yield attrs.evolve(option, curved=side * total, name=f"geometric option on {what}")
        if arithmetic and not (self.weighted and positive):
            name = f"option on {what}, exercised by the geometric mean"
            yield attrs.evolve(option, linear=side, threshold=even, name=name, close=True)

    def _for_leg(self, leg: Any, last: int) -> Iterator[ShadowControl]:
        simulation, weights = self.shadows.simulation, _weights(leg.underlying)
        market, strike = simulation.setup.market, getattr(leg.payoff, "strike", None)
        if not weights or not isinstance(strike, float | None):
            return
        what = "+".join(weights)
        if not all(hasattr(leg, term) for term in ("fixings", "average", "average_strike")):
            expiry = getattr(leg, "expiry", None)
            index = last if expiry is None else simulation.index(market.time(expiry))
            if index and (mix := self._mix([(a, index, w) for a, w in weights.items()])):
                yield from self._struck(mix, leg.payoff, strike, what)
            return
        points, share = (
            [simulation.index(market.time(t)) for t in leg.fixings],
            1 / len(leg.fixings),
        )
        past = [
            sum(w * _known(market, a, when) for a, w in weights.items())
            for when, index in zip(leg.fixings, points, strict=True)
            if not index
        ]
        terms = [(a, i, share * w) for i in points if i for a, w in weights.items()]
        known, what = share * sum(past), f"the average of {what}"
        if leg.average_strike:
            end = last if leg.expiry is None else simulation.index(market.time(leg.expiry))
            final = [(a, end, w) for a, w in weights.items() if end]
            terms, known = final + [(a, i, -w) for a, i, w in terms], -known
        mix = self._mix(terms)
        if mix is None:
            return
        if leg.average == "geometric" and len(weights) == 1 and not (past or leg.average_strike):
            each = np.array([weight for *_, weight in mix.terms])
            if each.min() > 0:
                even = float(np.exp(np.log(each).mean()))
                mix = Mix(tuple((a, i, even) for a, i, _ in mix.terms))
                yield from self._struck(mix, leg.payoff, strike, what, arithmetic=False)
                return
        yield from self._struck(mix, leg.payoff, None if strike is None else strike - known, what)

    def _for_reads(self, name: str, points: list[int]) -> Iterator[ShadowControl]:
        """For a payoff that is not understood: the last price and the average, at the money."""
        for at, what in ([points[-1]], name), (points[:-1] and points, f"the average of {name}"):
            if mix := self._mix([(name, i, 1 / len(at)) for i in at]):
                yield from self._struck(mix, None, None, what)


def _known(market: Any, name: str, when: Any) -> float:
    fixing = market.fixing(name, when)
    return float(
        market.assets[name].spot if fixing is None and name in market.assets else fixing or 0
    )
