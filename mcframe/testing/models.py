"""The contract of a model."""

from __future__ import annotations

import itertools
import math
from typing import Any

import attrs
import numpy as np

from mcframe.analytic.fourier import lewis_price
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Holding, Payment, Product
from mcframe.dynamics.base import Discretization, Model, ShortRateModel
from mcframe.errors import InputError
from mcframe.market.assets import Asset
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.models.equity.black_scholes import BlackScholes
from mcframe.models.rates.gaussian import HullWhite
from mcframe.overrides import overridden
from mcframe.pricer import MonteCarloPricer
from mcframe.products.equity.european import European
from mcframe.products.payoffs import Call
from mcframe.risk.discovery import how_to_declare_vega, inputs_of, movable
from mcframe.testing.statistics import agrees, shown
from mcframe.testing.stepping import PATHS, TIMES, SteppingSuite
from mcframe.testing.suite import BLOCK, Report, Skip, require, same, through_pickle
from mcframe.validation import flag, instance_of

_BIAS = 5e-4
"""The share of a forward or a bond price that a default scheme may lose in a year."""
_OTHER, _CORRELATION = "another asset", 0.7


class _AnyModel(SteppingSuite):
    def __init__(self, model: Model, market: Market | None) -> None:
        super().__init__(model, model, market)

    def parts(self, subject: Any) -> tuple[Model, Discretization | None]:
        return subject, None

    def _bound(self) -> Model:
        names = self.names_driven
        return self.subject.bind(self.market, names if names[1:] else self.name)

    def check_pickling(self) -> None:
        super().check_pickling()
        through_pickle(self._bound())

    def check_bind(self) -> None:
        self._needs_repeats()
        bound = self._bound()
        require(
            same(self.values(self.subject, BLOCK), self.values(bound, BLOCK)),
            "binding it twice gives other paths than binding it once. Greeks and wrappers may bind "
            "a bound model, so bind must then change nothing",
        )

    def check_price_volatility(self) -> None:
        first, state, step = next(self.walk((1e-5,), paths=PATHS))
        for risk_factor in self.plan(self.pricer, (1e-5,)).risk_factors:
            self._require_volatility(risk_factor, state, first.advance(state, step), step.dt)

    def _require_volatility(self, risk_factor: Any, state: Any, moved: Any, dt: float) -> None:
        if (declared := risk_factor.volatility(0, state)) is None:
            raise Skip("it has none, so continuous monitoring and quantos are refused")
        declared = float(np.mean(declared))
        seen = np.std(risk_factor.price(1, moved)) / math.sqrt(dt)
        require(
            abs(seen - declared) <= 0.05 * declared + 1e-9,
            f"price_volatility is {declared:.4g} today, but a short step moves the price by "
            f"{seen:.4g} per root year, so barriers would be mispriced. It is in price units: "
            "vol * price for a lognormal model",
        )


@attrs.frozen
class _Covariance(Product):
    """Of an asset's move and another's log return, per year, with that one read on some dates."""

    name: str
    end: float
    dates: int

    def cashflows(self, path: Path) -> Cashflows:
        *_, other = (path.spot(_OTHER, self.end * (k + 1) / self.dates) for k in range(self.dates))
        shock = np.log(other / path.market.forward(_OTHER, self.end)) + 0.02 * self.end
        yield (
            self.end,
            shock * (path.spot(self.name, self.end) - path.spot(self.name, 0.0)) / self.end,
        )


class _AssetModel(_AnyModel):
    def __init__(self, model: Model, market: Market | None, traded: bool) -> None:
        super().__init__(model, market)
        self.traded = traded

    def _require_forwards(self, pricer: MonteCarloPricer, *times: float, advice: str) -> str:
        if not self.traded:
            raise Skip("it is not a traded asset")
        if self.market.assets[self.name].quanto:
            raise Skip("a quanto has no forward that is free of the model")
        wanted = itertools.product(self.names_driven, times)
        found = pricer.price_many({pair: Holding(*pair) for pair in wanted}, paths=PATHS)
        for (name, t), result in found.items():
            expected = float(self.market.forward(name, t) * self.market.discount(t))
            seen = f"delivery at time {t:g} is worth {shown(result)} today, against {expected:.6g}"
            require(agrees(result, expected, _BIAS * t * abs(expected)), f"{seen}. {advice}")
            if result.stderr > 0.01 * abs(expected):
                raise Skip(f"too noisy to tell: {seen}")
        return seen

    def _beside(self, other: str) -> dict[tuple[str, str], float]:
        """The market's correlations, with another name that is tied to the first asset's shock."""
        names, shocks = self.names_driven, self.plan(self.pricer).shocks
        own = self.market.correlation_matrix(names)
        pairs = {(names[i], names[j]): own[i, j] for i in range(len(names)) for j in range(i)}
        size = _CORRELATION * bool(self.subject.factors)
        return pairs | {(x, other): size * float(shocks.of_prices(x, self.name)) for x in names}

    def check_martingale(self) -> str:
        return self._require_forwards(
            self.pricer,
            *TIMES,
            advice="The price must grow at market.carry: take vol**2 / 2 off the drift of a log "
            "price, and the mean off any jumps. If the drift is right, the default scheme needs "
            "more steps. For a factor that is not a traded asset, pass traded=False",
        )

    def check_random_rates(self) -> str:
        if not self.traded:
            raise Skip("it is not a traded asset")
        correlation = self._beside(SHORT_RATE)
        try:
            market = attrs.evolve(self.market, correlation=correlation)
            pricer = attrs.evolve(self.pricer, market=market, short_rate=HullWhite(0.0, 0.08))
            self.plan(pricer)
        except InputError as refusal:
            raise Skip(f"it is refused with a short_rate: {refusal}") from refusal
        return self._require_forwards(
            pricer,
            1.0,
            advice="With a short_rate model, market.carry is an array over paths. Grow the price "
            "by it, and not by a curve read in bind or by market.forward",
        )

    def check_vega(self) -> None:
        inputs = inputs_of(movable(self.pricer._setup))
        require(self.name not in inputs.guessed_vegas, f"{inputs.guessed_vegas.get(self.name)}")
        if not any(name.endswith(".vega") for name in inputs):
            raise Skip(f"it has none; {how_to_declare_vega(self.subject)}")

    def check_correlation(self) -> str:
        if not self.subject.factors:
            raise Skip("it has no Brownian motion")
        assets = {**self.market.assets, _OTHER: Asset(1.0)}
        market = attrs.evolve(self.market, assets=assets, correlation=self._beside(_OTHER))
        try:
            pricer = MonteCarloPricer(
                market, {self.names_driven: self.subject, _OTHER: BlackScholes(0.2)}
            )
            instant = pricer.price(_Covariance(self.name, 1e-5, 1), paths=PATHS // 4)
        except InputError as refusal:
            raise Skip(f"it is refused beside another asset: {refusal}") from refusal
        alone, watched = (
            pricer.price(_Covariance(self.name, 1.0, dates), paths=PATHS // 4) for dates in (1, 256)
        )
        # The mean size of a move, and not today's volatility, which a rough one has already left.
        prices = pricer.simulate([0.0, 1e-5], paths=PATHS // 4)[self.name]
        vol = np.abs(np.diff(prices)).mean() * np.sqrt(0.5 * np.pi / 1e-5)
        declared = _CORRELATION * 0.2 * float(vol)
        require(
            agrees(instant, declared, 0.1 * declared),
            f"at a correlation of {_CORRELATION} its covariance with another asset starts at "
            f"{shown(instant)} a year, against {declared:.4g}. Take shocks from step.normals",
        )
        seen = f"a year's covariance is {shown(alone)}, and {shown(watched)} on 256 steps"
        require(
            agrees(alone, watched.value, 0.02 * abs(watched.value), watched.stderr),
            f"{seen}. Its default scheme needs more steps beside another asset",
        )
        return seen

    def check_characteristic(self) -> str:
        if not (self.traded and overridden(type(self.subject), "log_characteristic")):
            raise Skip("it defines none of its own")
        forward, discount = self.market.forward(self.name, 1.0), self.market.discount(1.0)
        model: Any = self.subject
        formula = lewis_price(
            lambda u: model.log_characteristic(u, 1.0), forward, np.array([forward]), True
        )
        found = self.pricer.price(European(self.name, Call(forward), 1.0), paths=PATHS)
        seen = f"a call is {shown(found)} by simulation and {discount * formula[0]:.6g} by formula"
        require(
            agrees(found, discount * formula[0], 0.005 * formula[0]),
            f"{seen}. log_characteristic must be that of log(price / forward) in the model",
        )
        return seen

    def check_with_price(self) -> None:
        *_, (risk_factor, state, step) = self.walk((0.1,))
        model, t, view = risk_factor.model, step.start, step.market
        wanted = 0.9 * model.price(t, state, view)
        if (moved := model.with_price(t, state, wanted, view)) is None:
            raise Skip("it has none, so cash dividends and jumps are refused")
        require(
            same(wanted, model.price(t, moved, view)),
            "price(with_price(state, p)) is not p, so cash dividends and jumps would be wrong. "
            "with_price must invert price",
        )

    def check_attributes(self) -> None:
        for risk_factor, state, step in self.walk(paths=2048):
            price = risk_factor.model.price(step.start, state, step.market)
            require(
                not risk_factor.model.positive or price.min() >= 0,
                f"it says positive = True, but a price reaches {price.min():.4g}. Step its log, "
                "or set positive = False",
            )
            if risk_factor.model.lognormal and step.index % 16 == 1:
                vol = risk_factor.volatility(step.index, state)
                require(
                    vol is None or np.ptp(vol / price) <= 1e-6 * np.max(vol / price),
                    "it says lognormal = True, but its relative volatility differs between paths, "
                    "so barriers would get too few steps. Set lognormal = False",
                )


@attrs.frozen
class _BondLater(Product):
    """A bond bought at its formula's price and held to maturity: worth nothing."""

    when: float
    maturity: float

    def cashflows(self, path: Path) -> Cashflows:
        yield self.when, -path.bond(self.when, self.maturity)
        yield self.maturity, 1.0


@attrs.frozen
class _AccrualGap(Product):
    """The trapezoid integral of the rate, less the one that discounts."""

    def cashflows(self, path: Path) -> Cashflows:
        rates = [path.spot(SHORT_RATE, k / 128) for k in range(129)]
        integral = sum(a + b for a, b in itertools.pairwise(rates)) / 256
        yield 0.0, integral + np.log(path.discount(1.0))


class _RateModel(_AnyModel):
    def check_curve(self) -> str:
        if self.market.discount_curve.is_flat:
            raise Skip("the market has no curve: the model makes its own")
        bonds = self.pricer.price_many({t: Payment(t, 1.0) for t in (*TIMES, 2.0)}, paths=PATHS)
        for t, result in bonds.items():
            expected = float(self.market.discount(t))
            seen = f"a bond to time {t:g} is worth {shown(result)} against {expected:.6g}"
            require(
                agrees(result, expected, 0.1 * _BIAS * t),
                f"{seen} on the market's curve. Fit the curve in bind, convexity included, or "
                "refuse one that is not flat",
            )
        return seen

    def check_accrued(self) -> None:
        gap = self.pricer.price(_AccrualGap(), paths=2**10)
        require(
            agrees(gap, 0.0, _BIAS),
            f"the rate's integral over a year exceeds accrued by {shown(gap)}. accrued must be "
            "the integral of price from today",
        )

    def check_bond(self) -> None:
        risk_factor: Any = self.plan(self.pricer).risk_factors[0]
        if risk_factor.model.bond(0.0, 1.0, risk_factor.start(1)) is None:
            raise Skip("it has no formula, so bond options, caps and swaptions are refused")
        gaps = self.pricer.price_many({t: _BondLater(t, 2.0) for t in (0.0, 1.0)}, paths=PATHS)
        for t, gap in gaps.items():
            require(
                agrees(gap, 0.0, 0.2 * _BIAS),
                f"buying a bond at time {t:g} for its formula's price and holding it to time 2 "
                f"gains {shown(gap)}. bond must be the mean of the discount factor in the model",
            )


def model_suite(model: Model, *, market: Market | None = None, traded: bool = True) -> _AnyModel:
    if not isinstance(instance_of(Model)("model", model), ShortRateModel):
        return _AssetModel(model, market, flag("traded", traded))
    if not flag("traded", traded):
        raise InputError(f"traded is for an asset's model, got the short-rate model {model!r}")
    return _RateModel(model, market)


def check_model(model: Model, *, market: Market | None = None, traded: bool = True) -> Report:
    """Check a model of an asset or of the short rate, under its default scheme.

    Every model must repeat, pickle, keep paths apart, leave its inputs alone, bind twice, give
    adjoints that match bumps, and move by its ``price_volatility``. An asset must reprice its
    forwards to 0.05% a year, with certain and with random rates, and honour ``with_price``,
    ``positive`` and ``lognormal``. It must take the market's correlation, leave no doubt which
    field is its vega, and agree with any ``log_characteristic`` that it defines. A short rate must
    reprice any curve that it accepts, and agree with its own ``accrued`` and ``bond``.

    Parameters
    ----------
    model : Model
        An instance of the class to check.
    market : Market, optional
        With the assets that it drives, or none for a short rate. By default the spot is 100, the
        dividend yield 2%, and zero rates rise from 2% to 7%.
    traded : bool, default True
        False for a factor with no forward, such as a temperature or a count of survivors.

    Returns
    -------
    Report

    Raises
    ------
    ConformanceError

    Examples
    --------
    >>> "martingale" in mc.testing.check_model(mc.BlackScholes(0.2)).passed
    True
    """
    return model_suite(model, market=market, traded=traded).run()
