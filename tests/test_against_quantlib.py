"""Wide random markets and terms: every product that QuantLib can price is right, or says not."""

import math
import warnings

import attrs
import numpy as np
import pytest
import QuantLib as ql

import mcframe as mc
from tests.quantlib import TODAY, american, flat, process, value
from tests.support import assert_agrees, one_asset


@attrs.frozen
class Case:
    rate: float
    income: float
    vol: float
    days: int
    is_call: bool
    strike: float
    near: float
    """A ratio above 1, for barriers."""
    extra: float

    @classmethod
    def drawn(cls, seed):
        draw = np.random.default_rng(seed)
        vol, years = np.exp(draw.uniform(np.log([0.02, 0.02]), np.log([1.0, 30.0])))
        rate, income = np.where(
            draw.random(2) < 0.25, draw.uniform(0, 0.5, 2), draw.uniform(-0.01, 0.08, 2)
        )
        spread = min(vol * math.sqrt(years), 0.7)
        strike, near = (
            100 * math.exp(spread * draw.uniform(-1, 1)),
            math.exp(spread * draw.uniform(0.1, 1.5)),
        )
        return cls(
            float(rate),
            float(income),
            float(vol),
            4 * math.ceil(years * 365 / 4),
            bool(draw.random() < 0.5),
            strike,
            near,
            draw.random(),
        )

    years = property(lambda self: self.days / 365)
    side = property(lambda self: ql.Option.Call if self.is_call else ql.Option.Put)
    payoff = property(lambda self: (mc.Call if self.is_call else mc.Put)(self.strike))
    vanilla = property(lambda self: mc.European("A", self.payoff, self.years))
    plain = property(lambda self: ql.PlainVanillaPayoff(self.side, self.strike))
    end = property(lambda self: ql.EuropeanExercise(TODAY + self.days))
    process = property(lambda self: process(100, self.rate, self.income, self.vol))

    def pricer(self, model=None):
        return one_asset(
            model or mc.BlackScholes(self.vol), rate=self.rate, dividend_yield=self.income
        )


def european(x):
    return (
        x.pricer(),
        x.vanilla,
        value(ql.VanillaOption(x.plain, x.end), ql.AnalyticEuropeanEngine(x.process)),
    )


def digital(x):
    payoff, own = (
        (
            ql.CashOrNothingPayoff(x.side, x.strike, 10.0),
            mc.CashDigital(x.strike, 10.0, above=x.is_call),
        )
        if x.extra < 0.5
        else (ql.AssetOrNothingPayoff(x.side, x.strike), mc.AssetDigital(x.strike, above=x.is_call))
    )
    return (
        x.pricer(),
        mc.European("A", own, x.years),
        value(ql.VanillaOption(payoff, x.end), ql.AnalyticEuropeanEngine(x.process)),
    )


def barrier(x):
    up, out = divmod(int(4 * x.extra), 2)
    kind = [[ql.Barrier.DownIn, ql.Barrier.DownOut], [ql.Barrier.UpIn, ql.Barrier.UpOut]][up][out]
    level, rebate = 100 * x.near ** (2 * up - 1), 2.0 * (x.rate > 0)
    own = mc.Barrier(
        x.vanilla,
        knock="out" if out else "in",
        rebate=rebate,
        **{"upper" if up else "lower": level},
    )
    return (
        x.pricer(),
        own,
        value(
            ql.BarrierOption(kind, level, rebate, x.plain, x.end),
            ql.AnalyticBarrierEngine(x.process),
        ),
    )


def double_barrier(x):
    low, high = min(100, x.strike) / x.near, max(100, x.strike) * x.near
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, low, high, 0.0, x.plain, x.end)
    return (
        x.pricer(),
        mc.Barrier(x.vanilla, lower=low, upper=high),
        value(option, ql.AnalyticDoubleBarrierEngine(x.process, 40)),
    )


def one_touch(x):
    level = 100 * x.near ** (1 if x.is_call else -1)
    option = ql.VanillaOption(
        ql.CashOrNothingPayoff(x.side, level, 10.0), ql.AmericanExercise(TODAY, TODAY + x.days)
    )
    own = mc.OneTouch("A", x.years, cash=10.0, **{"upper" if x.is_call else "lower": level})
    return x.pricer(), own, value(option, ql.AnalyticDigitalAmericanEngine(x.process))


def geometric_asian(x):
    dates = [x.days * k // 4 for k in range(1, 5)]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric, 1.0, 0, [TODAY + d for d in dates], x.plain, x.end
    )
    own = mc.Asian("A", x.payoff, [d / 365 for d in dates], "geometric")
    return (
        x.pricer(),
        own,
        value(option, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(x.process)),
    )


def lookback(x):
    option = ql.ContinuousFixedLookbackOption(100.0, x.plain, x.end)
    return (
        x.pricer(),
        mc.Lookback("A", x.payoff, x.years),
        value(option, ql.AnalyticContinuousFixedLookbackEngine(x.process)),
    )


def forward_start(x):
    option = ql.ForwardVanillaOption(x.strike / 100, TODAY + x.days // 2, x.plain, x.end)
    own = mc.ForwardStart("A", type(x.payoff)(x.strike / 100), x.years / 2, x.years)
    return x.pricer(), own, value(option, ql.ForwardEuropeanEngine(x.process))


def best_of_two(x):
    rho, assets = 1.8 * x.extra - 0.9, {"A": mc.Asset(100, x.income), "B": mc.Asset(95, 0.01)}
    pricer = mc.MonteCarloPricer(
        mc.Market(x.rate, assets, rho), {"A": mc.BlackScholes(x.vol), "B": mc.BlackScholes(0.2)}
    )
    engine = ql.StulzEngine(x.process, process(95, x.rate, 0.01, 0.2), rho)
    return (
        pricer,
        mc.European(mc.BestOf(["A", "B"]), x.payoff, x.years),
        value(ql.BasketOption(ql.MaxBasketPayoff(x.plain), x.end), engine),
    )


def heston(x):
    x = attrs.evolve(x, days=min(x.days, 1825))
    terms = x.vol**2, 0.5 + 3 * x.extra, 1.2 * x.vol**2, min(3 * x.vol, 1.0), -0.8 * x.extra
    model = ql.HestonModel(
        ql.HestonProcess(flat(x.rate), flat(x.income), ql.QuoteHandle(ql.SimpleQuote(100)), *terms)
    )
    return (
        x.pricer(mc.Heston(*terms)),
        x.vanilla,
        value(ql.VanillaOption(x.plain, x.end), ql.AnalyticHestonEngine(model, 1e-9, 10**6)),
    )


def bond_option(x):
    speed, vol, life = 0.01 + 0.3 * x.extra, x.vol / 10, 1 + 9 * x.extra
    strike = math.exp(-x.rate * life) * (x.strike / 100) ** 0.1
    own = mc.BondOption(type(x.payoff)(100 * strike), x.years, x.years + life, face=100)
    pricer = mc.MonteCarloPricer(mc.Market(x.rate), {}, short_rate=mc.HullWhite(speed, vol))
    return (
        pricer,
        own,
        100
        * ql.HullWhite(flat(x.rate), speed, vol).discountBondOption(
            x.side, strike, x.years, x.years + life
        ),
    )


def early_exercise(x):
    x = attrs.evolve(x, rate=abs(x.rate), income=abs(x.income))
    return (
        x.pricer(),
        mc.American("A", x.payoff, x.years),
        american(x.process, x.side, x.strike, x.days),
    )


# With the share of the value that the manual allows each for its bias.
PRODUCTS = dict.fromkeys(
    [
        european,
        digital,
        barrier,
        double_barrier,
        one_touch,
        geometric_asian,
        lookback,
        forward_start,
        best_of_two,
        bond_option,
    ],
    0.0,
)
PRODUCTS |= {heston: 0.003, early_exercise: 0.005}


@pytest.mark.parametrize(
    "seeds", [range(8), pytest.param(range(8, 60), marks=pytest.mark.slow)], ids=["few", "many"]
)
@pytest.mark.parametrize("product", PRODUCTS, ids=lambda x: x.__name__)
def test_random_terms(product, seeds):
    faults, meaningful = [], 0
    for case in map(Case.drawn, seeds):
        try:
            pricer, trade, expected = product(case)
        except RuntimeError:  # QuantLib's formula does not reach this market.
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mc.AccuracyWarning)
            result = pricer.price(trade)
        # Where its series fails, QuantLib gives exactly 0.
        if math.isfinite(expected) and expected != 0 and not result.notes:
            low, high = result.confidence_interval(0.9999)
            slack = (PRODUCTS[product] + 1e-6) * abs(expected) + 1e-5
            faults += [(case, result, expected)] * (not low - slack <= expected <= high + slack)
            meaningful += result.stderr < 0.01 * expected
    assert not faults
    assert meaningful >= len(seeds) / 2


@pytest.mark.parametrize(
    ("rate", "income", "vol", "years", "side"),
    [
        (0.4, 0.04, 0.05, 1, "Put"),
        (0.07, 0.01, 0.02, 5, "Put"),
        (0.5, 0, 0.02, 30, "Put"),
        (0.05, 0, 1, 30, "Put"),
        (0.05, 0.05, 1, 30, "Call"),
        (0.02, 0.3, 0.05, 5, "Call"),
    ],
)
def test_americans_where_the_carry_or_the_volatility_is_extreme(rate, income, vol, years, side):
    expected = american(process(100, rate, income, vol), getattr(ql.Option, side), 100, 365 * years)
    pricer = one_asset(mc.BlackScholes(vol), rate=rate, dividend_yield=income)
    result = pricer.price(mc.American("A", getattr(mc, side)(100), years), paths=2**18)
    assert result.stderr < 0.002 * expected
    assert result.value == pytest.approx(expected, rel=0.005)


def test_too_few_dates_warn_and_show_in_the_bias():
    pricer, put = (
        one_asset(mc.BlackScholes(0.1), rate=0.2),
        mc.American("A", mc.Put(100), 1.0, dates=8),
    )
    expected = american(process(100, 0.2, 0, 0.1), ql.Option.Put, 100, 365)
    with pytest.warns(mc.AccuracyWarning, match="too few dates"):
        error, bias = pricer.price(put).value - expected, pricer.bias(put)
    assert error < -0.03 * expected
    assert_agrees(bias, error, max_stderr=0.01, slack=0.35 * abs(error))


def test_an_american_with_a_first_exercise_date():
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 120),
        ql.BermudanExercise([TODAY + d for d in range(292, 366)]),
    )
    expected = value(option, ql.FdBlackScholesVanillaEngine(process(100, 0.1, 0, 0.2), 1460, 800))
    result = one_asset(rate=0.1).price(mc.American("A", mc.Put(120), 1.0, start=0.8))
    assert_agrees(result, expected, max_stderr=0.01, slack=0.001 * expected)


def knock_out_tree(strike, side, low, high, rebate, dividend_yield):
    """An explicit scheme with a node on each barrier, where the holder takes the better amount."""
    x = np.linspace(math.log(low), math.log(high), 241)
    dx, payoff = x[1] - x[0], np.maximum(side * (np.exp(x) - strike), 0)
    steps = math.ceil(0.08 / dx**2)
    spread, lean = 0.02 / steps / dx**2, (0.03 - dividend_yield) / steps / (2 * dx)
    value = payoff.copy()
    for _ in range(steps):
        value[[0, -1]] = np.maximum(payoff[[0, -1]], rebate)
        held = value[1:-1] + spread * np.diff(value, 2) + lean * (value[2:] - value[:-2])
        value[1:-1] = np.maximum(held * math.exp(-0.05 / steps), payoff[1:-1])
    return np.interp(math.log(100), x, value)


@pytest.mark.parametrize(
    ("side", "lower", "upper", "rebate"),
    [
        (-1, 50, None, 0),
        (-1, 90, None, 0),
        (-1, 90, None, 4),
        (1, None, 120, 0),
        (1, 85, 125, 2),
        (-1, None, 110, 0),
    ],
)
def test_american_knock_outs(side, lower, upper, rebate):
    payoff = (mc.Call if side > 0 else mc.Put)(100)
    trade = mc.Barrier(mc.American("A", payoff, 1.0), lower=lower, upper=upper, rebate=rebate)
    expected = knock_out_tree(100, side, lower or 40, upper or 250, rebate, 0.02)
    assert_agrees(
        one_asset(dividend_yield=0.02).price(trade),
        expected,
        max_stderr=0.02,
        slack=0.003 * expected,
    )


@pytest.mark.slow
def test_a_jump_through_the_barrier_leaves_no_time_to_exercise():
    # With no volatility and no rate it pays only by exercise today, or if no jump comes.
    model = mc.Merton(0.0, 1.0, -3.0, 0.0)
    trade = mc.Barrier(mc.American("A", mc.Put(110), 1.0, dates=32), lower=50)
    assert one_asset(model, rate=0.0).price(trade, paths=2**12).value == pytest.approx(10.0)


@pytest.mark.parametrize(
    "model", [mc.HullWhite(0.1, 0.1), mc.HullWhite(0.0, 0.03), mc.Vasicek(0.1, 0.4, 0.1)]
)
def test_long_bonds_under_a_volatile_rate(model):
    pricer = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=model)
    book = pricer.price_many({t: mc.ZeroCouponBond(t) for t in (5.0, 15.0, 30.0)})
    for t, result in book.items():
        bond = (
            ql.Vasicek(0.05, 0.1, 0.4, 0.1).discountBond(0, t, 0.05)
            if isinstance(model, mc.Vasicek)
            else math.exp(-0.05 * t)
        )
        assert_agrees(result, bond, max_stderr=0.01 * bond, slack=1e-12)


def test_a_price_that_a_few_paths_carry_says_so():
    with pytest.warns(mc.AccuracyWarning, match="the forward of 'A'"):
        result = one_asset(mc.BlackScholes(1.2)).price(mc.European("A", mc.Call(100), 30.0))
    assert "a few paths carry" in result.notes[0]


def test_accruals_come_from_a_periods_own_dates():
    market = mc.Market(0.0, valuation_date="2025-06-16", day_count="30/360")
    cap = mc.Cap(["2025-03-31", "2025-09-30"], 0.04, notional=1e6, fixings={"2025-03-31": 0.05})
    accrual = ql.Thirty360(ql.Thirty360.BondBasis).yearFraction(
        ql.Date(31, 3, 2025), ql.Date(30, 9, 2025)
    )
    assert mc.MonteCarloPricer(market, {}, short_rate=mc.HullWhite(0.1, 0.0)).price(
        cap
    ).value == pytest.approx(1e4 * accrual)
