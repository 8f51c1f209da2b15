"""The variance gamma model and its gamma quantiles."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import special

import mcframe as mc
from mcframe.numerics.quantiles import unit_gamma
from tests.models.test_jump_diffusion import StaysAbove
from tests.models.test_jump_models import fourier
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, one_asset

MODEL = mc.VarianceGamma(0.19071, 0.49083, -0.28113)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-6, 5.5))
def test_gamma_quantiles_match_scipy(decades):
    shape, u = 10.0**decades, special.ndtr(np.linspace(-6.3, 6.3, 301))
    exact = special.gammainccinv(shape, 1 - u) / shape
    np.testing.assert_allclose(unit_gamma(1 / shape, u), exact, rtol=2e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("steps", "paths", "error"), [(None, 2**18, 0.0005), (4, 2**17, 0.005), (252, 2**15, 0.05)]
)
def test_surkovs_price_at_any_step(steps, paths, error):
    # Surkov (2009), table C.3.
    scheme = steps and mc.Exact(steps_per_year=steps)
    pricer = one_asset(MODEL, rate=0.0549, dividend_yield=0.011, discretization=scheme)
    result = pricer.price(mc.European("A", mc.Call(100), 0.46575), paths=paths)
    assert_agrees(result, 7.4963967, max_stderr=error)


def test_characteristic_function_matches_quantlib():
    ql = pytest.importorskip("QuantLib")
    today = ql.Settings.instance().evaluationDate
    rate, none = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed()))
        for r in (0.05, 0.0)
    )
    process = ql.VarianceGammaProcess(ql.makeQuoteHandle(100.0), none, rate, 0.2, 0.2, -0.14)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 110.0)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
    option.setPricingEngine(ql.VarianceGammaEngine(process))
    assert fourier(mc.VarianceGamma(0.2, 0.2, -0.14), 110) == pytest.approx(option.NPV(), abs=1e-4)


@pytest.mark.parametrize("nu", [0, 1e-300, 1e-12, 1e-6, 2e-5])
def test_a_steady_clock_is_black_scholes(nu):
    model = mc.VarianceGamma(0.2, nu, -0.3)
    assert fourier(model) == pytest.approx(BASE_CALL_VALUE, abs=10 * nu + 1e-9)
    assert_agrees(one_asset(model).price(CALL), fourier(model), max_stderr=0.001)


def test_no_volatility_leaves_a_gamma_process():
    # The call is in the money while the clock is below `edge`.
    edge = (0.05 + np.log(1.1) / 0.5) / 0.2
    value = 100 * (special.gammainc(2, 2.2 * edge) - np.exp(-0.05) * special.gammainc(2, 2 * edge))
    assert_agrees(one_asset(mc.VarianceGamma(0, 0.5, -0.2)).price(CALL), value, max_stderr=0.001)


def test_an_infinite_forward_is_refused():
    with pytest.raises(mc.InputError, match="forward is infinite"):
        mc.VarianceGamma(0.2, 2.0, 0.5)


def test_a_tail_without_variance_warns():
    with pytest.warns(mc.AccuracyWarning, match="no finite variance"):
        one_asset(mc.VarianceGamma(0.2, 1, 0.5)).price(mc.European("A", mc.Put(99), 1), paths=1024)


def test_what_needs_a_diffusion_is_refused():
    with pytest.raises(mc.InputError, match="needs a DiffusionModel"):
        one_asset(MODEL, discretization=mc.Euler(12)).price(CALL)
    with pytest.raises(mc.InputError, match="monitor on dates"):
        one_asset(MODEL).price(StaysAbove(90))


def test_only_zero_correlation_is_accepted():
    def product_of_prices(rho):
        market = mc.Market(0.0, {"A": mc.Asset(1), "B": mc.Asset(1)}, rho)
        paths = mc.MonteCarloPricer(market, {"A": MODEL, "B": MODEL}).simulate([1.0], paths=2**14)
        return (paths["A"] * paths["B"]).mean()

    assert product_of_prices(0) == pytest.approx(1, abs=0.002)
    with pytest.raises(mc.InputError, match="no Brownian motion to correlate"):
        product_of_prices(0.5)
