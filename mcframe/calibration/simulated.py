"""A calibration's errors by Monte Carlo, on the same draws for every trial."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.calibration.objective import Objective
from mcframe.contracts.product import Holding
from mcframe.engine.price_shock import is_built_in
from mcframe.engine.runner import split
from mcframe.errors import InputError, SimulationError
from mcframe.market.assets import Asset
from mcframe.market.market import Market
from mcframe.market.quotes import Terms
from mcframe.pricer import MonteCarloPricer
from mcframe.randomness.noise import SourceNoise
from mcframe.risk.survey import Survey
from mcframe.running.budget import Budget
from mcframe.validation import quietly


def alone(market: Market, asset: str) -> Market:
    """The asset in its own currency, with no other."""
    curve = market.forward_curve(asset)
    terms: Asset = curve.asset
    rate = market.rate
    if terms.quanto or terms.currency:
        rate = (
            terms.quanto.foreign_rate
            if terms.quanto
            else market.assets[str(terms.currency)].dividend_yield
        )
    own = attrs.evolve(terms, quanto=None, currency=None)
    return attrs.evolve(market, rate=rate, assets={asset: own}, correlation=None, fixings=None)


@attrs.define
class Simulated(Objective):
    """Each expiry's prices come from the sorted paths, and their slopes from the adjoint."""

    step_share: ClassVar[float] = 3e-3

    pricer: MonteCarloPricer = attrs.field(kw_only=True)
    """With the starting model's scheme, so that the grid stays as it is."""
    paths: int = attrs.field(kw_only=True)

    @functools.cached_property
    def _expiries(self) -> list[float]:
        return np.unique(self.terms.time).tolist()

    def _pricer_and_book(self, values: Array) -> tuple[MonteCarloPricer, dict[Any, Any]]:
        asset = self.surface.asset
        pricer = attrs.evolve(self.pricer, models={asset: self.parameters.build(values)})
        return pricer, {t: Holding(asset, t) for t in self._expiries}

    def _samples(self, problem: Any) -> Array:
        source = problem.source
        problem = attrs.evolve(problem, expected_paths=self.paths, is_alone=True)
        blocks = split(range(source.balanced(self.paths)), problem.block_size)

        def sample(block: range) -> Array:
            with np.errstate(all="ignore"):
                return problem.sample(SourceNoise(source, problem.transform, block))

        return np.concatenate(list(self.pricer._runner.map(sample, blocks)), axis=1)

    def _by_quote(self, levels: Array, tail_sums: Callable[..., Array], *slopes: Array) -> Array:
        """For each expiry, sums over the paths beyond each strike, as shares of the forward."""
        found, terms = np.zeros((len(slopes) or 1, self.quoted.size)), self.terms
        for k, t in enumerate(self._expiries):
            own = np.flatnonzero(terms.time == t)
            order, forward = np.argsort(levels[k]), terms.forward[own[0]]
            scale = 1.0 / (forward * self.pricer.market.discount(t))
            rows = np.array([x[k][order] for x in (levels, *slopes)]) * scale
            if is_built_in(self.parameters.model):  # It keeps the forward, so only noise is lost.
                means = rows.mean(axis=1, keepdims=True)
                rows = np.r_[rows[:1], rows[1:] - rows[:1] * means[1:] / means[0]] / means[0]
            strikes = terms.strike[own] / forward
            found[:, own] = tail_sums(rows, strikes, np.searchsorted(rows[0], strikes)) / np.sqrt(
                strikes
            )
        return found / levels.shape[1]

    def checked_time_values(self, values: Array) -> Array:
        pricer, book = self._pricer_and_book(values)
        return self._by_quote(self._samples(pricer._prepared(book, pricer._setup)), _payoffs)[0]

    def _time_values(self, values: Array, adapt: bool) -> Array:
        try:
            with quietly(Warning), np.errstate(all="ignore"):
                return self.checked_time_values(values)
        except (ValueError, SimulationError):
            return np.full(self.quoted.size, np.nan)

    def _slopes(self, values: Array, base: Array, wanted: Iterable[int]) -> list[Array]:
        found = self._adjoint_slopes(values)
        return [
            found[k] if k in found else Objective._slopes(self, values, base, [k])[0]
            for k in wanted
        ]

    def _adjoint_slopes(self, values: Array) -> dict[int, Array]:
        """For the parameters that reach no branch."""
        pricer, book = self._pricer_and_book(values)
        try:
            with quietly(Warning), np.errstate(all="ignore"):
                request = pricer._risk_request(book, Budget(paths=self.paths), False).by_trade()
                survey, names = Survey(request), self.parameters.bounds
                inputs = {
                    k: request.inputs.get(f"{self.surface.asset}.{x}") for k, x in enumerate(names)
                }
                smooth = {
                    k: x
                    for k, x in inputs.items()
                    if x and not (survey.obstacle(x) or survey.reaches_table(x))
                }
                if not smooth:
                    return {}
                samples = self._samples(survey.adjoint(list(smooth.values())))
        except (InputError, SimulationError):
            return {}
        levels, *slopes = samples.reshape(1 + len(smooth), len(book) + 1, -1)
        return dict(zip(smooth, self._by_quote(levels, _payoff_slopes, *slopes), strict=True))

    def exact_vols(self, values: Array) -> Array:
        return self._deviations(self._time_values(values, False)) / np.sqrt(self.terms.time)

    def on(self, terms: Terms) -> Objective:
        market, asset = self.pricer.market, self.surface.asset
        growth = np.exp(market.forward_curve(asset).log_growth(float(terms.time[0])))
        spot = market.assets[asset].spot + (terms.forward[0] - self.terms.forward[0]) / growth
        moved = attrs.evolve(market, assets={asset: attrs.evolve(market.assets[asset], spot=spot)})
        return attrs.evolve(
            self, terms=terms, last=None, pricer=attrs.evolve(self.pricer, market=moved)
        )


def _out_of_the_money(rows: Array, strikes: Array, below: Any) -> Array:
    """The sum of each row above a call's strike, or minus that below a put's."""
    sums = np.cumsum(np.c_[np.zeros(len(rows)), rows], axis=1)
    return np.where(strikes >= 1, sums[:, -1:], 0.0) - sums[:, below]


def _payoffs(rows: Array, strikes: Array, below: Any) -> Array:
    paying = np.where(strikes >= 1, rows.shape[1], 0) - below
    return _out_of_the_money(rows, strikes, below) - strikes * paying


def _payoff_slopes(rows: Array, strikes: Array, below: Any) -> Array:
    return _out_of_the_money(rows[1:], strikes, below)
