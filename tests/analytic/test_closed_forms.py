import itertools

import numpy as np
import pytest
import QuantLib as ql

import mcframe as mc
from mcframe import analytic

TODAY = ql.Date(1, 1, 2025)
EXERCISE = ql.EuropeanExercise(TODAY + 365)
TERMS = {"spot": 100, "expiry": 1, "vol": 0.25, "rate": 0.05, "dividend_yield": 0.02}


@pytest.fixture
def process():
    ql.Settings.instance().evaluationDate = TODAY
    count = ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, count)) for r in (0.02, 0.05))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.25, count))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), *curves, vol)


def payoff(call, strike):
    return ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, strike)


def npv(option, engine):
    option.setPricingEngine(engine)
    return pytest.approx(option.NPV(), abs=1e-9)


@pytest.mark.parametrize(("call", "strike"), list(itertools.product([True, False], [80, 100, 125])))
class TestAgainstQuantLib:
    def test_black_scholes(self, process, call, strike):
        theirs = npv(
            ql.VanillaOption(payoff(call, strike), EXERCISE), ql.AnalyticEuropeanEngine(process)
        )
        assert analytic.black_scholes(strike=strike, call=call, **TERMS) == theirs

    def test_geometric_asian(self, process, call, strike):
        days = [20, 100, 110, 365]
        option = ql.DiscreteAveragingAsianOption(
            ql.Average.Geometric, 1.0, 0, [TODAY + d for d in days], payoff(call, strike), EXERCISE
        )
        terms = {key: value for key, value in TERMS.items() if key != "expiry"}
        ours = analytic.geometric_asian(
            strike=strike, call=call, fixings=np.array(days[::-1]) / 365, **terms
        )
        assert ours == npv(option, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(process))

    @pytest.mark.parametrize(
        ("kind", "terms"),
        [
            (ql.Barrier.DownOut, {"lower": 90}),
            (ql.Barrier.DownIn, {"lower": 90, "knock": "in"}),
            (ql.Barrier.UpOut, {"upper": 115}),
            (ql.Barrier.UpIn, {"upper": 115, "knock": "in"}),
        ],
    )
    def test_barrier(self, process, call, strike, kind, terms):
        level = terms.get("lower") or terms["upper"]
        option = ql.BarrierOption(kind, level, 3.0, payoff(call, strike), EXERCISE)
        ours = analytic.barrier(strike=strike, call=call, rebate=3, **terms, **TERMS)
        assert ours == npv(option, ql.AnalyticBarrierEngine(process))

    def test_double_barrier(self, process, call, strike):
        option = ql.DoubleBarrierOption(
            ql.DoubleBarrier.KnockOut, 75, 130, 0, payoff(call, strike), EXERCISE
        )
        ours = analytic.barrier(strike=strike, call=call, lower=75, upper=130, **TERMS)
        assert ours == npv(option, ql.AnalyticDoubleBarrierEngine(process))

    def test_lookbacks(self, process, call, strike):
        running = 110 if call else 90
        fixed = ql.ContinuousFixedLookbackOption(running, payoff(call, strike), EXERCISE)
        ours = analytic.lookback(strike=strike, call=call, running=running, **TERMS)
        assert ours == npv(fixed, ql.AnalyticContinuousFixedLookbackEngine(process))
        kind = ql.FloatingTypePayoff(ql.Option.Call if call else ql.Option.Put)
        floating = ql.ContinuousFloatingLookbackOption(200 - running, kind, EXERCISE)
        ours = analytic.lookback(call=call, running=200 - running, **TERMS)
        assert ours == npv(floating, ql.AnalyticContinuousFloatingLookbackEngine(process))


def test_black_scholes_broadcasts_and_has_its_limits():
    prices = analytic.black_scholes(spot=110, strike=[[100], [0]], expiry=[0, 1], vol=0, rate=0.05)
    np.testing.assert_allclose(prices, [[10, 110 - 100 * np.exp(-0.05)], [110, 110]])


def test_a_lookback_at_zero_carry():
    # The mean maximum of a driftless geometric Brownian motion.
    from scipy.stats import norm

    expected = 100 * ((2 + 0.02) * norm.cdf(0.1) + 0.2 * norm.pdf(0.1) - 1)
    assert analytic.lookback(spot=100, expiry=1, vol=0.2, call=False) == pytest.approx(
        expected, rel=1e-8
    )


def test_bad_arguments_are_refused():
    with pytest.raises(mc.InputError, match=r"vol must be a finite number >= 0, got -0\.1"):
        analytic.black_scholes(spot=100, strike=100, expiry=1, vol=[0.2, -0.1])
    with pytest.raises(mc.InputError, match="upper the higher"):
        analytic.barrier(strike=100, lower=120, upper=90, **TERMS)
