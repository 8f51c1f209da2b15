"""Swings, convertibles and users' conditional values."""

import attrs
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import mcframe as mc
from tests.exposure.induction import PRICES, Grid
from tests.products.test_fit_errors import Floored, assert_greeks
from tests.support import assert_agrees, manual_class, one_asset, several_assets

MONTHS = tuple(np.arange(1, 13) / 12)
Chooser, Shout, ParisianOut = (
    manual_class("future-values.md", name) for name in ("Chooser", "Shout", "ParisianOut")
)


def option(spot, expiry, strike=100, call=True):
    return mc.analytic.black_scholes(
        spot=spot, strike=strike, expiry=expiry, vol=0.2, rate=0.05, call=call
    )


@pytest.mark.parametrize(
    ("rights", "right"), [(1, 4.45018), (3, 13.0623), (6, 25.19631), (12, 45.8093)]
)
def test_a_swing(rights, right):
    """Backward induction with exact Gaussian steps, which QuantLib's swing engine confirms."""
    found = one_asset(spot=36, rate=0.06).price(mc.Swing("A", mc.Put(40), MONTHS, rights))
    assert found.value == pytest.approx(right, rel=0.003)


def test_a_swing_that_must_use_every_right_is_a_strip_of_forwards():
    found = one_asset().price(mc.Swing("A", mc.Forward(110), MONTHS, 12, at_least=12))
    assert_agrees(found, np.sum(100 - 110 * np.exp(-0.05 * np.array(MONTHS))), max_stderr=0.05)


def test_a_swings_least_rights_against_quantlib():
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    days, count = [30 * k for k in range(1, 13)], ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, count)),
    )
    payoff = ql.VanillaForwardPayoff(ql.Option.Call, 100)
    peer = ql.VanillaSwingOption(payoff, ql.SwingExercise([today + x for x in days]), 3, 6)
    peer.setPricingEngine(ql.FdSimpleBSSwingEngine(process, 200, 400))
    swing = mc.Swing("A", mc.Forward(100), np.array(days) / 365, 6, at_least=3)
    assert one_asset().price(swing).value == pytest.approx(peer.NPV(), rel=0.003)


@attrs.frozen
class Autoregressive(mc.Model):
    def default_scheme(self):
        return mc.Exact()

    def exact_step(self, x, step):
        return np.exp(0.1 * np.log(x) + 0.5 * step.normals[0])


@pytest.mark.slow
def test_ten_rights_on_a_thousand_dates():
    """A dynamic programme on 2,701 points."""
    swing = mc.Swing("A", mc.Forward(0), np.arange(1, 1001) / 1000, 10)
    found = one_asset(Autoregressive(), spot=1, rate=0).price(swing)
    assert found.value == pytest.approx(37.397, rel=0.003)


def test_convertibles():
    """Backward induction with exact Gaussian steps, extrapolated in the conversion dates."""
    pricer = one_asset(mc.BlackScholes(0.3), spot=90, dividend_yield=0.03)
    assert pricer.price(mc.ConvertibleBond("A", 5, 1)).value == pytest.approx(100.615, rel=0.003)
    bond = mc.ConvertibleBond(
        "A",
        5,
        2,
        coupons=dict.fromkeys(range(1, 6), 3),
        calls={2: 115, 3: 110, 4: 105},
        puts={3: 102},
    )
    pricer = one_asset(mc.BlackScholes(0.35), spot=45, rate=0.04, dividend_yield=0.02)
    assert pricer.price(bond).value == pytest.approx(116.6202, rel=0.003)


def test_a_credit_spread_discounts_only_the_cash():
    bond = mc.ConvertibleBond("A", 2, 1, conversion=[2], credit_spread=0.03, coupons={1: 4})
    d = (0.05 + 0.02) * 2 / (0.2 * 2**0.5)
    cash = 100 * np.exp(-0.16) * norm.cdf(0.2 * 2**0.5 - d) + 4 * np.exp(-0.08)
    assert_agrees(one_asset().price(bond), 100 * norm.cdf(d) + cash, max_stderr=0.03)


def test_a_chooser_and_its_delta():
    """By parity, a call and a put that ends on the day of the choice."""

    def right(spot):
        return option(spot, 1.0) + option(spot, 0.5, 100 * np.exp(-0.025), call=False)

    greeks = one_asset().greeks(Chooser("A", 100, 0.5, 1.0))
    assert_agrees(greeks.price, right(100), max_stderr=0.02, slack=0.002)
    assert_agrees(
        greeks.delta["A"], (right(100.01) - right(99.99)) / 0.02, max_stderr=0.005, slack=0.004
    )


GRID, NORMALS = 100 * np.exp(np.linspace(-1.5, 1.5, 2001)), norm.ppf((np.arange(1000) + 0.5) / 1000)


def back(value, dt):
    later = GRID[:, None] * np.exp(0.03 * dt + 0.2 * dt**0.5 * NORMALS / NORMALS.std())
    return np.exp(-0.05 * dt) * np.interp(later, GRID, value).mean(axis=1)


def test_a_shout_against_backward_induction():
    value = np.maximum(GRID - 100, 0)
    for t in 0.75, 0.5, 0.25:
        locked = np.maximum(GRID, 100)
        shout = (locked - 100) * np.exp(-0.05 * (1 - t)) + option(GRID, 1 - t, locked)
        value = np.maximum(back(value, 0.25), shout)
    found = one_asset().price(Shout("A", 100, (0.25, 0.5, 0.75, 1.0)))
    assert found.value == pytest.approx(back(value, 0.25)[1000], rel=0.003)


@attrs.frozen
class CallOnCallOnCall(mc.Product):
    def cashflows(self, path):
        flows = [(1.0, np.maximum(path.spot("A", 1.0) - 100, 0))]
        for t, strike in (0.5, 4.0), (0.25, 3.0):
            flows = [(t, np.maximum(path.conditional_value(t, flows) - strike, 0))]
        yield from flows


def test_values_nest_and_may_be_paid():
    value = np.maximum(back(np.maximum(option(GRID, 0.5) - 4, 0), 0.25) - 3, 0)
    assert_agrees(
        one_asset().price(CallOnCallOnCall()), back(value, 0.25)[1000], max_stderr=0.02, slack=0.003
    )


def test_a_parisian():
    """Induction on the price and the length of the run."""
    found = one_asset().price(ParisianOut("A", 95, 90, tuple(np.arange(1, 241) / 240), 20))
    assert_agrees(found, 12.651591, max_stderr=0.02, slack=0.002)


def test_a_shouts_vega_sees_the_fitted_value_move():
    shout = Shout("A", 100, (0.25, 0.5, 0.75, 1.0))
    up, down = (one_asset(mc.BlackScholes(vol)).price(shout).value for vol in (0.22, 0.18))
    assert one_asset().greeks(shout).vega["A"].value == pytest.approx((up - down) / 0.04, rel=0.02)


def swing_by_induction(grid, dates, rights, at_least):
    values = dict.fromkeys(range(at_least, rights + 1), 0 * PRICES)
    for k in reversed(range(len(dates))):
        values = {
            used: np.max([values.get(used + n, -1e9) + n * (PRICES - 100) for n in (0, 1)], axis=0)
            for used in range(k + 1)
            if {used, used + 1} & set(values)
        }
        if k:
            values = {n: grid.back(x, dates[k] - dates[k - 1]) for n, x in values.items()}
    return grid.forward(None, 0, dates[0]) @ values[0]


@pytest.mark.parametrize("at_least", [5, 6])
def test_a_swing_on_a_future_where_most_choices_nearly_tie(at_least):
    swing = mc.Swing("A", mc.Forward(100), MONTHS, 6, at_least=at_least)
    found = one_asset(mc.BlackScholes(0.3), dividend_yield=0.05).price(swing, paths=2**18)
    right = swing_by_induction(Grid(vol=0.3, dividend_yield=0.05), MONTHS, 6, at_least)
    assert_agrees(found, right, max_stderr=0.03)


@attrs.frozen
class WithFee(mc.DiffusionModel):
    fee: float = 0.04

    def drift(self, t, x, market):
        return (market.carry - self.fee) * x

    def diffusion(self, t, x, market):
        return 0.2 * x


QUARTERS = tuple(np.arange(1, 13) / 4)
BOND = mc.ConvertibleBond("A", 3, 1, conversion=QUARTERS, coupons={1: 1, 2: 1, 3: 1})


@pytest.mark.parametrize("product", [mc.Bermudan("A", mc.Call(80), QUARTERS), BOND])
def test_a_models_own_drift_makes_early_exercise_pay(product):
    right = one_asset(dividend_yield=0.04).price(product, paths=2**18).value
    assert_agrees(one_asset(WithFee()).price(product), right, max_stderr=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_small_fee_leaves_a_convertible_with_a_spread_precise(seed):
    bond = attrs.evolve(BOND, calls={1: 120, 2: 110}, credit_spread=0.02)
    right = one_asset(dividend_yield=0.003).price(bond, paths=2**19).value
    found = one_asset(WithFee(0.003), source=mc.Sobol(seed)).price(bond)
    assert_agrees(found, right, max_stderr=0.05)


def test_a_drift_that_only_pulls_toward_the_forward():
    class Reverting(mc.DiffusionModel):
        def drift(self, t, x, market):
            return 2.0 * (100 - x)

        def diffusion(self, t, x, market):
            return 30.0 + 0 * x

    levels, payoff = np.linspace(0, 200, 1001), mc.Put(100)
    moves = norm.pdf(
        levels, 100 + (levels[:, None] - 100) * np.exp(-0.5), 15 * (1 - np.exp(-1)) ** 0.5
    )
    value = 0 * levels
    for _ in QUARTERS:
        value = moves @ np.maximum(value, payoff(levels)) / moves.sum(axis=1)
    pricer = one_asset(Reverting(), rate=0.0, discretization=mc.Euler(steps_per_year=400))
    found = pricer.price(mc.Bermudan("A", payoff, QUARTERS), paths=2**14)
    assert_agrees(found, value[500], max_stderr=0.1)


@pytest.mark.parametrize(
    "product",
    [
        attrs.evolve(BOND, calls={1: 110, 2: 105}, puts={1.5: 98}),
        mc.Swing("A", mc.Put(100), QUARTERS, 2),
        pytest.param(Shout("A", 100, QUARTERS[::3]), marks=pytest.mark.slow),
        pytest.param(Floored(mc.Bermudan("A", mc.Put(100), QUARTERS[::3])), marks=pytest.mark.slow),
    ],
)
def test_a_foreign_trade_makes_its_choices_in_its_own_currency(product):
    assets = {
        "A": mc.Asset(100, dividend_yield=0.03, currency="FX"),
        "FX": mc.Asset(2, dividend_yield=0.01),
    }
    models = {"A": mc.BlackScholes(0.2), "FX": mc.BlackScholes(0.1)}
    pricer = mc.MonteCarloPricer(mc.Market(0.12, assets, correlation=0.3), models)
    right = 2 * one_asset(rate=0.01, dividend_yield=0.03).price(product, paths=2**18).value
    assert_agrees(pricer.price(mc.PaidIn(product, "FX")), right, max_stderr=0.1)


@attrs.frozen
class Instalments(mc.Product):
    """A call that lapses unless 0.6 is paid each month."""

    against: float | None

    def cashflows(self, path):
        flows = [(3.0, np.maximum(path.spot("A", 3.0) - 100, 0))]
        for t in np.arange(35, 0, -1) / 12:
            value = path.conditional_value(t, flows, against=self.against)
            flows = [(t, np.maximum(value - 0.6, 0))]
        return flows


@pytest.mark.slow
@pytest.mark.parametrize("against", [None, 0.6])
def test_values_that_nest_deeply(against):
    def price(grid):
        value = np.maximum(PRICES - 100, 0)
        for _ in range(35):
            value = np.maximum(grid.back(value, 1 / 12) - 0.6, 0)
        return grid.forward(None, 0, 1 / 12) @ value

    assert_greeks(Instalments(against), price, noise=(0.01, 0.002, 0.25, 0.5))


@pytest.mark.slow
def test_a_call_on_the_best_of_five_is_best_fitted_against_its_payoff():
    class BestOf(mc.Product):
        def cashflows(self, path):
            flows = []
            for t in np.arange(9, 0, -1) / 3:
                value = np.maximum(
                    np.max([path.spot(x, t) for x in pricer.market.assets], 0) - 100, 0
                )
                ends = value > path.conditional_value(t, flows, against=value) if flows else 1.0
                flows = [(t, value * ends), *((u, x * (1.0 - ends)) for u, x in flows)]
            return flows

    pricer = several_assets([100] * 5, [0.2] * 5, 0.0, dividend_yields=[0.1] * 5)
    # Andersen and Broadie (2004) bound it by 26.109 and 26.292.
    assert pricer.price(BestOf(), paths=2**18).value == pytest.approx(26.109, rel=0.004)


def test_the_value_of_an_option_is_never_negative():
    class Root(mc.Product):
        def cashflows(self, path):
            call = np.maximum(path.spot("A", 1.0) - 130, 0)
            yield 0.5, np.sqrt(path.conditional_value(0.5, [(1.0, call)])) ** 2

    assert_agrees(one_asset().price(Root()), option(100, 1.0, 130), max_stderr=0.01)


def test_what_is_given_must_be_a_list():
    class Bare(mc.Product):
        def cashflows(self, path):
            yield 1.0, path.conditional_value(1.0, [(2.0, 1.0)], given=path.spot("A", 0.5))

    with pytest.raises(mc.InputError, match="given must be a list of arrays"):
        one_asset().price(Bare())
