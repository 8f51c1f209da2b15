"""Rough Heston, and Heston with parameters by period."""

import pytest
import QuantLib as ql

import mcframe as mc
from tests.support import CALL, assert_agrees, one_asset

GENTLE, ROUGH = (
    mc.RoughHeston(0.0392, 0.1, 0.3156, 0.0331, -0.681, 0.12),
    mc.RoughHeston(0.04, 0.3, 0.04, 0.4, -0.7, 0.1),
)
# An implicit fractional Adams solver, extrapolated; QuantLib 1.44 agrees to 3e-5.
ROWS = [
    (GENTLE, 0.0, 1.0, {80: 22.136638, 100: 9.473718, 120: 3.142461}),
    (GENTLE, 0.0, 1 / 12, {90: 10.11436, 100: 2.389678, 110: 0.120529}),
    (ROUGH, 0.03, 0.25, {75: 25.7624, 100: 3.793313, 130: 0.001586}),
    (ROUGH, 0.03, 2.0, {75: 31.5206, 100: 12.722719, 130: 1.285822}),
    (
        mc.RoughHeston(0.02, 0.3, 1 / 15, 0.3, -0.7, 0.1),
        0.0,
        1.0,
        {80: 21.299961, 100: 5.683221, 110: 1.465032},
    ),
]


@pytest.mark.parametrize(("model", "rate", "expiry", "calls"), ROWS)
def test_fourier_and_simulated_prices(model, rate, expiry, calls):
    found = mc.analytic.fourier_price(model, spot=100, strike=list(calls), expiry=expiry, rate=rate)
    assert found == pytest.approx(list(calls.values()), abs=2e-6)
    book = {k: mc.European("A", mc.Call(k), expiry) for k, x in calls.items() if x > 0.1}
    for k, result in one_asset(model, rate=rate).price_many(book, paths=2**17).items():
        assert_agrees(result, calls[k], max_stderr=0.01 * calls[k])


def test_it_is_heston_at_one_half():
    terms = {"spot": 100, "strike": [70, 100, 130], "expiry": 3.0}
    found, right = (
        mc.analytic.fourier_price(x, **terms)
        for x in (
            mc.RoughHeston(0.04, 1.5, 0.06, 0.8, -0.7, 0.5),
            mc.Heston(0.04, 1.5, 0.06, 0.8, -0.7),
        )
    )
    assert found == pytest.approx(right, abs=1e-5)


def test_its_greeks():
    def price(spot=100, v0=0.04):
        return mc.analytic.fourier_price(
            mc.RoughHeston(v0, 0.3, 0.04, 0.4, -0.7, 0.1),
            spot=spot,
            strike=100,
            expiry=1,
            rate=0.05,
        )

    greeks = one_asset(ROUGH).greeks(CALL, inputs=["A.spot", "A.v0"], paths=2**14)
    assert_agrees(greeks.delta["A"], (price(100.1) - price(99.9)) / 0.2, max_stderr=0.005)
    slope = greeks.sensitivities["A.v0"]
    assert_agrees(
        slope, (price(v0=0.0401) - price(v0=0.0399)) / 2e-4, max_stderr=5.0, slack=slope.bias
    )


BY_PERIOD = mc.Heston(
    0.04, {1: 2.0, 2: 0.5}, {1: 0.03, 2: 0.08}, {1: 0.9, 2: 0.4}, {1: -0.8, 2: 0.2}
)


def test_heston_by_period_against_quantlib():
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed()))
        for r in (0.05, 0)
    ]
    parameters = []
    for values in BY_PERIOD.theta, BY_PERIOD.kappa, BY_PERIOD.vol_of_vol, BY_PERIOD.rho:
        parameters.append(ql.PiecewiseConstantParameter([1.0], ql.NoConstraint()))
        for k, value in enumerate(values.values()):
            parameters[-1].setParam(k, value)
    grid = ql.TimeGrid([1.0, 2.0, 3.0])
    model = ql.PiecewiseTimeDependentHestonModel(
        *curves, ql.QuoteHandle(ql.SimpleQuote(100)), 0.04, *parameters, grid
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, 110), ql.EuropeanExercise(today + 3 * 365)
    )
    option.setPricingEngine(ql.AnalyticPTDHestonEngine(model, 1e-10, 10**5))
    found = mc.analytic.fourier_price(BY_PERIOD, spot=100, strike=110, expiry=3, rate=0.05)
    assert found == pytest.approx(option.NPV(), 1e-7)
    call = mc.European("A", mc.Call(110), 3.0)
    assert_agrees(one_asset(BY_PERIOD).price(call), found, max_stderr=0.06)
    euler = one_asset(BY_PERIOD, discretization=mc.Euler(256)).price(call, paths=2**14)
    assert_agrees(euler, found, max_stderr=0.2)
    assert (
        "A.theta[2]"
        in one_asset(BY_PERIOD).greeks(call, inputs=["A.theta"], paths=256).sensitivities
    )


def test_heston_with_hull_white_rates():
    """QuantLib 1.44's analytic engine, with the correlation's effect by conditional simulation."""
    market = mc.Market(0.04, {"A": mc.Asset(100, 0.01)}, {("A", "rate"): 0.4})
    heston = mc.Heston(0.04, 1.5, 0.05, 0.35, -0.6)
    pricer = mc.MonteCarloPricer(market, {"A": heston}, short_rate=mc.HullWhite(0.05, 0.012))
    calls = {80: 35.5171, 115: 18.9966, 160: 7.4342}
    found = pricer.price_many({k: mc.European("A", mc.Call(k), 5.0) for k in calls}, paths=2**17)
    for k, right in calls.items():
        assert_agrees(found[k], right, max_stderr=0.03, slack=0.02)
