import attrs
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st
from scipy.stats import norm

import mcframe as mc
from tests.support import CALL, MyCev, assert_agrees, one_asset, several_assets

BASE = {"spot": 100, "strike": 100, "expiry": 1, "vol": 0.2, "rate": 0.05}
HAUG = 1e-4


def option(payoff, expiry):
    return mc.European("A", payoff, expiry)


@pytest.mark.parametrize(
    ("product", "spot", "rate", "income", "vol", "expected"),
    [  # Haug (1998), pp. 72 and 95; Haug (2007), pp. 156 and 181.
        (mc.Barrier(option(mc.Call(90), 0.5), lower=95, rebate=3), 100, 0.08, 0.04, 0.25, 9.0246),
        (
            mc.Barrier(option(mc.Call(100), 0.5), lower=95, rebate=3, knock="in"),
            100,
            0.08,
            0.04,
            0.25,
            4.0109,
        ),
        (mc.Barrier(option(mc.Put(110), 0.5), lower=95, rebate=3), 100, 0.08, 0.04, 0.25, 2.6252),
        (
            mc.Barrier(option(mc.Put(100), 0.5), lower=95, rebate=3, knock="in"),
            100,
            0.08,
            0.04,
            0.25,
            6.5677,
        ),
        (mc.Barrier(option(mc.Call(100), 0.25), lower=80, upper=120), 100, 0.1, 0, 0.25, 2.6387),
        (mc.Barrier(option(mc.Put(100), 0.5), lower=70, upper=130), 100, 0.1, 0, 0.35, 3.5868),
        (mc.OneTouch("A", 0.5, lower=100, cash=15), 105, 0.1, 0, 0.2, 9.7264),
        (mc.OneTouch("A", 0.5, upper=100, cash=15, paid_at="expiry"), 95, 0.1, 0, 0.2, 11.2223),
        (mc.NoTouch("A", 0.5, lower=100, cash=15), 105, 0.1, 0, 0.2, 4.9081),
        (mc.NoTouch("A", 0.25, lower=85, upper=115, cash=10), 100, 0.05, 0.02, 0.2, 7.2300),
        # Haug (1998), pp. 61-64; Broadie, Glasserman and Kou (1999).
        (
            mc.Lookback("A", mc.Call(0), 0.5, floating=True, running=100),
            120,
            0.1,
            0.06,
            0.3,
            25.3533,
        ),
        (mc.Lookback("A", mc.Call(0), 1, floating=True), 100, 0.05, 0, 0.3, 23.7884),
        (mc.Lookback("A", mc.Put(0), 0.5, floating=True), 100, 0.1, 0, 0.3, 15.3526),
        (mc.Lookback("A", mc.Put(0), 0.5, floating=True, running=110), 100, 0.1, 0, 0.3, 16.8468),
        (mc.Lookback("A", mc.Call(105), 1), 100, 0.1, 0, 0.2, 17.2965),
        (mc.Lookback("A", mc.Put(95), 0.5), 100, 0.1, 0, 0.3, 8.9213),
        (mc.Lookback("A", mc.Call(0), 0.25, floating=True), 100, 0.05, 0, 0.2, 8.32581),
    ],
)
def test_continuous_monitoring_is_exact_in_one_step(product, spot, rate, income, vol, expected):
    pricer = one_asset(mc.BlackScholes(vol), spot=spot, rate=rate, dividend_yield=income)
    result = pricer.price(product, paths=2**19)
    assert_agrees(result, expected, max_stderr=1e-3, slack=HAUG)
    assert result.diagnostics["steps"] == 1


@pytest.mark.parametrize(
    ("terms", "spot", "vol", "expiry", "dates", "expected"),
    [  # Broadie, Glasserman and Kou (1997), Tables 2.1 and 2.6; Fusai, Abrahams and Sgarra (2006).
        ({"lower": 90}, 100, 0.3, 0.2, 50, 6.098),
        ({"lower": 99}, 100, 0.3, 0.2, 50, 2.337),
        ({"upper": 140}, 110, 0.3, 0.2, 50, 10.551),
        ({"lower": 99.5}, 100, 0.2, 0.5, 25, 3.35558),
    ],
)
def test_monitoring_on_dates(terms, spot, vol, expiry, dates, expected):
    times = np.arange(1, dates + 1) * expiry / dates
    barrier = mc.Barrier(option(mc.Call(100), expiry), monitoring=times, **terms)
    result = one_asset(mc.BlackScholes(vol), spot=spot, rate=0.1).price(barrier, paths=2**18)
    assert_agrees(result, expected, max_stderr=0.012, slack=5e-4)


@pytest.mark.parametrize("steps", [1, 3, 40])
@pytest.mark.parametrize(
    "terms",
    [
        {"lower": 95},
        {"upper": 125, "rebate": 20},
        {"lower": 85, "upper": 125, "rebate": 5, "rebate_at": "expiry"},
    ],
    ids=str,
)
def test_steps_never_change_the_contract(steps, terms):
    result = one_asset(discretization=mc.Exact(steps_per_year=steps)).price(
        mc.Barrier(CALL, **terms)
    )
    assert_agrees(result, mc.analytic.barrier(**BASE, **terms), max_stderr=0.03)


def test_a_double_touch_paid_at_the_hit():
    # Far from expiry, E exp(-r tau) solves an ordinary differential equation between the levels.
    roots = np.roots([0.02, 0.03, -0.05])
    expected = np.linalg.solve(np.array([[0.8], [1.3]]) ** roots, [1, 1]).sum()
    result = one_asset().price(mc.OneTouch("A", 30.0, lower=80, upper=130), paths=2**18)
    assert_agrees(result, expected, max_stderr=3e-4)


@given(
    st.floats(60, 99),
    st.floats(101, 160),
    st.sampled_from(["continuous", [0.2, 0.7, 1.0]]),
    st.booleans(),
)
def test_in_plus_out_is_the_plain_product(lower, upper, monitoring, double):
    asian = mc.Asian("A", mc.Put(105), [0.5, 1.0]) + CALL
    out = mc.Barrier(asian, lower=lower, upper=upper if double else None, monitoring=monitoring)
    result = one_asset().price(out + attrs.evolve(out, knock="in") - asian, paths=256)
    assert result.value == pytest.approx(0, abs=1e-12)


def test_a_window():
    # Survive to 0.5, then hold a plain call; and hold a plain claim to 0.5, then a barrier call.
    x = np.linspace(np.log(0.9), 1.2, 1001)[1:]
    density = norm.pdf(x, 0.015, 0.02**0.5)
    later = {**BASE, "expiry": 0.5}
    plain = mc.analytic.black_scholes(**{**later, "spot": 100 * np.exp(x)})
    survives = -np.expm1(2 * np.log(0.9) * (x - np.log(0.9)) / 0.02)
    watched = [mc.analytic.barrier(**{**later, "spot": 100 * np.exp(y)}, lower=90) for y in x]
    for window, values in (({"end": 0.5}, plain * survives), ({"start": 0.5}, watched)):
        expected = np.exp(-0.025) * np.trapezoid(density * values, x)
        assert_agrees(
            one_asset().price(mc.Barrier(CALL, lower=90, **window)), expected, max_stderr=0.005
        )


def test_a_barrier_on_another_asset():
    # Under A's own measure, B's drift gains rho vol_A vol_B.
    forward = mc.Barrier(option(mc.Forward(0), 1.0), lower=40, underlying="B")
    drift, level = 0.05 - 0.045 + 0.6 * 0.2 * 0.3, np.log(0.8)
    survival = norm.cdf((drift - level) / 0.3) - np.exp(2 * drift * level / 0.09) * norm.cdf(
        (drift + level) / 0.3
    )
    result = several_assets([100, 50], [0.2, 0.3], 0.6).price(forward)
    assert_agrees(result, 100 * survival, max_stderr=0.01)


def test_windows_on_the_same_path_are_combined_jointly():
    def barrier(product, **terms):
        return one_asset().price(mc.Barrier(product, **terms))

    expected = mc.analytic.barrier(lower=95, **BASE)
    assert_agrees(barrier(mc.Barrier(CALL, lower=90), lower=95), expected, max_stderr=0.02)
    assert_agrees(barrier(mc.Barrier(CALL, lower=95), lower=95), expected, max_stderr=0.02)
    double = mc.analytic.barrier(lower=90, upper=125, **BASE)
    assert_agrees(barrier(mc.Barrier(CALL, lower=90), upper=125), double, max_stderr=0.015)
    assert barrier(mc.Lookback("A", mc.Put(90), 1.0), lower=90).value == 0


@pytest.mark.parametrize(
    ("pricer", "underlying"),
    [
        (one_asset(MyCev(0.2, 1.0)), "A"),
        (one_asset(mc.Heston(0.04, 1, 0.04, 0, 0)), "A"),
        (several_assets([100, 100], [0.2, 0.2], 1), mc.Basket({"A": 0.3, "B": 0.7})),
        (several_assets([200, 100], [0.2, 0.2], 1), mc.Spread("A", "B")),
        (several_assets([100, 100], [0.2, 0.2], 1), mc.WorstOf(["A", "B"])),
    ],
)
def test_black_scholes_in_disguise_gets_the_same_prices_on_a_refined_grid(pricer, underlying):
    barrier = mc.Barrier(mc.European(underlying, mc.Call(100), 1.0), lower=95)
    book = pricer.price_many({0: barrier, 1: mc.Lookback(underlying, mc.Call(100), 1.0)})
    assert book[0].diagnostics["steps"] == 128
    assert_agrees(book[0], mc.analytic.barrier(lower=95, **BASE), max_stderr=0.04)
    assert_agrees(book[1], mc.analytic.lookback(**BASE), max_stderr=0.015, slack=0.02)


def test_a_ratio_of_two_assets_is_lognormal():
    @attrs.frozen
    class Ratio(mc.Underlying):
        assets = ("A", "B")
        positive = True

        def level(self, prices):
            return prices[0] / prices[1]

    variance, growth = 0.04 + 0.09 - 2 * 0.5 * 0.06, 0.09 - 0.5 * 0.06
    terms = {"spot": 1, "strike": 1, "expiry": 1, "vol": variance**0.5, "rate": 0.05}
    expected = mc.analytic.barrier(lower=0.9, dividend_yield=0.05 - growth, **terms)
    barrier = mc.Barrier(mc.European(Ratio(), mc.Call(1), 1.0), lower=0.9)
    assert_agrees(
        several_assets([100, 100], [0.2, 0.3], 0.5).price(barrier), expected, max_stderr=5e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "terms"), [(ql.Barrier.DownOut, {"lower": 90}), (ql.Barrier.UpOut, {"upper": 130})]
)
def test_heston_barriers_at_default_steps(kind, terms):
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed()))
        for r in (0.05, 0)
    )
    process = ql.HestonProcess(
        *curves, ql.QuoteHandle(ql.SimpleQuote(100)), 0.04, 1.2, 0.04, 0.3, -0.5
    )
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365)
    theirs = ql.BarrierOption(kind, *terms.values(), 0, payoff, exercise)
    prices = []
    for time_steps in (100, 200):  # Its error is of first order in time, so it is extrapolated.
        theirs.setPricingEngine(
            ql.FdHestonBarrierEngine(ql.HestonModel(process), time_steps, 600, 100)
        )
        prices.append(theirs.NPV())
    pricer, right = one_asset(mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5)), 2 * prices[1] - prices[0]
    assert_agrees(
        pricer.price(mc.Barrier(CALL, **terms), paths=2**24), right, max_stderr=2e-4 * right
    )


@pytest.mark.parametrize("monitoring", ["continuous", [0.5, 1.0]])
def test_a_touch_may_be_paid_some_days_after_it(monitoring):
    terms, lag = {"upper": 110, "monitoring": monitoring}, mc.BusinessDays(63)
    late, prompt = (
        one_asset().price(mc.OneTouch("A", 1.0, payment=x, **terms), paths=2**12)
        for x in (lag, None)
    )
    assert late.value == pytest.approx(prompt.value * np.exp(-0.05 / 4), 1e-3)


def test_a_past_touch_that_is_not_yet_paid_still_counts():
    market = mc.Market(
        0.05, {"A": mc.Asset(100)}, valuation_date="2025-01-06", fixings={"A": {"2025-01-03": 111}}
    )
    pricer = mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.2)})
    touch = mc.OneTouch(
        "A", "2025-06-30", upper=110, start="2025-01-02", payment=mc.BusinessDays(2)
    )
    assert pricer.price(touch).value == pytest.approx(np.exp(-0.05 / 365))


def test_a_dividend_can_jump_through_the_barrier():
    market = mc.Market(0.0, {"A": mc.Asset(100, dividends={0.5: 20})})
    pricer = mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.01)})
    assert pricer.price(mc.OneTouch("A", 0.5, lower=90)).value == pytest.approx(1)
    assert_agrees(
        pricer.price(mc.Lookback("A", mc.Call(0), 1.0)), 100.565, max_stderr=1e-3, slack=2e-3
    )


def test_a_barrier_that_the_spot_is_already_past():
    pricer = one_asset(spot=80, rate=0)
    for rebate in (0, 2.5):
        result = pricer.price(mc.Barrier(CALL, lower=90, rebate=rebate))
        assert (result.value, result.stderr, result.notes) == (rebate, 0, ())
    assert_agrees(
        pricer.price(mc.Barrier(CALL, lower=90, knock="in")), 1.1859, max_stderr=1e-3, slack=5e-5
    )
    assert one_asset().price(mc.Barrier(CALL, lower=100)).value == 0


def test_an_earlier_breach():
    pricer, out = one_asset(), mc.Barrier(CALL, lower=90, rebate=2, breached=True)
    assert pricer.price(out).diagnostics["expired"]
    assert pricer.price(attrs.evolve(out, rebate_at="expiry")).value == pytest.approx(
        2 * np.exp(-0.05)
    )
    assert pricer.price(attrs.evolve(out, knock="in")) == pricer.price(CALL)
    seen = one_asset(fixings={-0.5: 85})
    assert seen.price(mc.Barrier(CALL, lower=90, start=-1)).diagnostics["expired"]
    with pytest.raises(mc.InputError, match="breached is False"):
        seen.price(mc.Barrier(CALL, lower=90, start=-1, breached=False))
    dated = mc.Barrier(CALL, lower=90, monitoring=[-0.5, 1.0])
    with pytest.raises(mc.InputError, match=r"fixing of 'A' at time -0\.5"):
        pricer.price(dated)
    assert pricer.price(attrs.evolve(dated, breached=False)) == pricer.price(CALL)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.Barrier(CALL, lower=110, upper=90), "upper must be above"),
        (lambda: mc.NoTouch("A", 1.0), "NoTouch needs lower, upper or both"),
        (lambda: mc.Barrier(CALL, lower=90, monitoring="daily"), "'continuous' or a list"),
        (lambda: mc.Barrier(CALL, lower=90, monitoring=[]), "at least 1"),
        (lambda: mc.Barrier(CALL, lower=90, monitoring=[0.5], end=1), "for continuous monitoring"),
        (lambda: mc.Barrier(CALL, lower=90, monitoring=[2.0]), "after its product's last payment"),
        (lambda: mc.Barrier(CALL, lower=90, start=0.6, end=0.5), "must not be before"),
        (lambda: mc.Barrier(CALL, lower=90, underlying="Z"), "unknown asset 'Z'"),
        (lambda: mc.Lookback("A", mc.Call(0), 1, start=-1), "running must give"),
        (lambda: mc.Lookback("A", mc.Straddle(0), 1), "extreme must be"),
        (lambda: mc.Lookback("A", mc.Call(0), 1, monitoring=[2]), "must not be before"),
    ],
)
def test_contradictory_terms(build, message):
    with pytest.raises(mc.InputError, match=message):
        one_asset().price(build())


def test_recorded_fixings_of_a_trade_under_way_count_as_hits():
    awaiting_payment = mc.European("A", mc.Call(100), -0.01, payment=0.01)
    assert one_asset(fixings={-0.01: 130}).price(mc.Barrier(awaiting_payment, upper=120)).value == 0
    asian = mc.Asian("A", mc.Call(90), [-0.5, -0.25, 0.25])
    assert one_asset(fixings={-0.5: 100, -0.25: 80}).price(mc.Barrier(asian, lower=85)).value == 0


def test_an_outer_barrier_watches_the_trades_own_underlying():
    nested = mc.Barrier(mc.Barrier(CALL, lower=1, underlying="B"), upper=120)
    result = several_assets([100, 50], [0.2, 0.2], 0.5).price(nested, paths=2**14)
    assert_agrees(result, mc.analytic.barrier(upper=120, **BASE), max_stderr=0.03)


@pytest.mark.parametrize(
    "inner", [mc.Barrier(CALL, lower=100), mc.OneTouch("A", 1, lower=90, breached=True)]
)
def test_an_outer_rebate_outlives_an_inner_hit(inner):
    expected = mc.analytic.barrier(**{**BASE, "strike": 200}, upper=110, rebate=5)
    assert_agrees(
        one_asset().price(mc.Barrier(inner, upper=110, rebate=5)), expected, max_stderr=1e-3
    )


@pytest.mark.parametrize(
    ("inner", "message"),
    [
        (mc.Barrier(CALL, lower=90, rebate=5), "before or after"),
        (mc.OneTouch("A", 1, upper=120), "before or after"),
        (mc.Barrier(mc.Bermudan("A", mc.Call(100), [0.5, 1]), lower=95), "already watched"),
    ],
)
def test_nestings_that_cannot_be_priced_are_refused(inner, message):
    with pytest.raises(mc.InputError, match=message):
        one_asset().price(mc.Barrier(inner, lower=95))
