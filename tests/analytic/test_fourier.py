import math

import attrs
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st
from scipy.stats import poisson

import mcframe as mc
from mcframe.analytic import black_scholes, fourier_price
from tests.support import BASE_CALL_VALUE, MyCev

BASE = {"spot": 100, "strike": 100, "expiry": 1, "rate": 0.05}

# Calls on a spot of 100: model, strike, expiry, rate, dividend yield, price, tolerance.
PUBLISHED = [
    # Andersen (2008) Case I, as computed by PyFENG
    (mc.Heston(0.04, 0.5, 0.04, 1.0, -0.9), 70, 10, 0, 0, 35.8497697, 1e-06),
    # Andersen (2008) Case I, as computed by PyFENG
    (mc.Heston(0.04, 0.5, 0.04, 1.0, -0.9), 140, 10, 0, 0, 0.29577444, 1e-06),
    # Andersen (2008) Case II, recomputed
    (mc.Heston(0.04, 0.3, 0.04, 0.9, -0.5), 100, 15, 0, 0, 16.6492229, 1e-06),
    # Andersen (2008) Case III, recomputed
    (mc.Heston(0.09, 1.0, 0.09, 1.0, -0.3), 70, 5, 0, 0, 38.7720441, 1e-06),
    # Andersen (2008) Case III, recomputed
    (mc.Heston(0.09, 1.0, 0.09, 1.0, -0.3), 140, 5, 0, 0, 9.9830678, 1e-06),
    # Broadie & Kaya (2006) Tables 2, 5
    (mc.Heston(0.09, 2, 0.09, 1, -0.3), 100, 5, 0.05, 0, 34.99975835, 1e-06),
    # Alan Lewis, Heston reference prices
    (mc.Heston(0.04, 4, 0.25, 1, -0.5), 100, 1, 0.01, 0.02, 16.070154917028834, 1e-10),
    # Kahl & Jaeckel (2005), Wilmott
    (mc.Heston(0.16, 1, 0.16, 2, -0.8), 200, 10, 0, 0, 4.95212, 1e-05),
    # Broadie & Kaya (2006) SVJ example
    (mc.Bates(0.008836, 3.99, 0.014, 0.27, -0.79, 0.11, -0.1390833715098849, 0.15),
     100, 5, 0.0319, 0, 20.1642, 0.0001),
    # Surkov (2009) Table C.1
    (mc.Merton(0.15, 0.1, -0.9, 0.45),
     100, 0.25, 0.05, 0, 4.391243, 1e-05),
    # Haug (1998), Option Pricing Formulas p.9
    (mc.Merton(0.1767766952966369, 5, -0.003125, 0.07905694150420949),
     120, 0.5, 0.08, 0, 2.23, 0.01),
    # Kou (2002) footnote 9
    (mc.Kou(0.16, 1, 0.4, 10, 5), 98, 0.5, 0.05, 0, 9.14732, 1e-05),
    # Surkov (2009) Table C.3
    (mc.VarianceGamma(0.19071, 0.49083, -0.28113),
     100, 0.46575, 0.0549, 0.011, 7.4963967, 0.0001),
    # Textbook cases
    (mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5), 100, 1, 0.05, 0, 10.30086, 5e-6),
    (mc.Heston(0.04, 0.5, 0.04, 1, -0.9), 100, 10, 0, 0, 13.08467, 5e-6),
    (mc.BlackScholes(0.4), 100, 0.5, 0.01, 0, 11.46936, 5e-6),
    (mc.BlackScholes(0.15), 100, 1, 0.05, 0.02, 7.33687, 5e-6),
]  # fmt: skip


@pytest.mark.parametrize(
    ("model", "strike", "expiry", "rate", "q", "price", "tolerance"), PUBLISHED
)
def test_published_prices(model, strike, expiry, rate, q, price, tolerance):
    terms = {"spot": 100, "strike": strike, "expiry": expiry, "rate": rate, "dividend_yield": q}
    call = fourier_price(model, **terms)
    assert call == pytest.approx(price, abs=tolerance)
    forward_value = 100 * math.exp(-q * expiry) - strike * math.exp(-rate * expiry)
    assert call - fourier_price(model, call=False, **terms) == pytest.approx(
        forward_value, abs=1e-10
    )
    if type(model) is mc.Heston:
        assert mc.analytic.heston(model, **terms) == call


@pytest.mark.parametrize("kappa", [0, 1e-10, 1.2])
@pytest.mark.parametrize("vol_of_vol", [0, 1e-10])
def test_heston_without_vol_of_vol_is_black_scholes(kappa, vol_of_vol):
    model = mc.Heston(0.04, kappa, 0.04, vol_of_vol, -0.5)
    assert fourier_price(model, **BASE) == pytest.approx(BASE_CALL_VALUE, abs=1e-9)


def quantlib_heston(model, strike, days):
    today = ql.Settings.instance().evaluationDate
    rate, income = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed()))
        for r in (0.05, 0.0)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    process = ql.HestonProcess(rate, income, spot, *attrs.astuple(model))
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-12, 100_000))
    return option.NPV()


def test_heston_without_mean_reversion():
    model = mc.Heston(0.04, 0, 0.09, 0.3, -0.5)
    expected = quantlib_heston(attrs.evolve(model, kappa=1e-11), 100.0, 365)
    assert fourier_price(model, **BASE) == pytest.approx(expected, abs=1e-8)


@given(
    st.floats(0.2, 5),
    st.floats(0.1, 1.5),
    st.floats(-0.9, 0.9),
    st.floats(70, 140),
    st.integers(10, 2000),
)
def test_heston_against_quantlib(kappa, vol_of_vol, rho, strike, days):
    model = mc.Heston(0.05, kappa, 0.07, vol_of_vol, rho)
    price = fourier_price(model, spot=100, strike=strike, expiry=days / 365, rate=0.05)
    assert price == pytest.approx(quantlib_heston(model, strike, days), abs=1e-8)


@pytest.mark.parametrize("expiry", [0.01, 0.25, 5])
@pytest.mark.parametrize("model", [mc.Merton(0.1, 2, -0.2, 0.1), mc.Merton(0.05, 0.5, -0.9, 0)])
def test_merton_against_its_series(model, expiry):
    strikes, growth = np.array([50, 99, 130]), math.exp(model.jump_mean + model.jump_vol**2 / 2)
    mean = model.intensity * expiry
    series = sum(
        math.exp(-mean)
        * mean**n
        / math.factorial(n)
        * mc.analytic.black(
            forward=100 * growth**n * math.exp(mean * (1 - growth)),
            strike=strikes,
            variance=model.vol**2 * expiry + n * model.jump_vol**2,
        )
        for n in range(60)
    )
    prices = fourier_price(model, spot=100, strike=strikes, expiry=expiry)
    np.testing.assert_allclose(prices, series, rtol=0, atol=1e-9)


def test_jumps_alone_where_the_characteristic_function_never_decays():
    count = np.arange(40)
    forwards = 100 * np.exp(-0.095 * count - np.expm1(-0.095))
    black = mc.analytic.black(forward=forwards, strike=100, variance=0.01 * count)
    price = fourier_price(mc.Merton(0, 1, -0.1, 0.1), spot=100, strike=100, expiry=1)
    assert price == pytest.approx(poisson.pmf(count, 1) @ black, abs=1e-7)


def test_a_term_structure_broadcasts_and_expiry_zero_is_intrinsic():
    terms = {"spot": 100, "strike": [90, 110], "expiry": [[0], [1], [2]], "rate": 0.05}
    prices = fourier_price(mc.BlackScholes({1.0: 0.2, 2.0: 0.25}), **terms)
    np.testing.assert_allclose(prices, black_scholes(vol=[[1], [0.2], [0.25]], **terms), atol=1e-11)


@attrs.frozen
class OwnLaw:
    drift: float

    def log_characteristic(self, u, t):
        return (1j * u * self.drift - 0.02 * u * u) * t


def test_a_users_function_must_keep_the_forward():
    assert fourier_price(OwnLaw(-0.02), **BASE) == pytest.approx(BASE_CALL_VALUE, abs=1e-10)
    with pytest.raises(mc.InputError, match="0 at u = -i"):
        fourier_price(OwnLaw(0.03), **BASE)
    with pytest.raises(mc.InputError, match="gives nan"):
        fourier_price(OwnLaw(np.nan), **BASE)


@pytest.mark.parametrize("model", [MyCev(2, 0.5), mc.Heston, None])
def test_a_model_without_a_characteristic_function_is_refused(model):
    with pytest.raises(mc.InputError, match="log_characteristic"):
        fourier_price(model, **BASE)
