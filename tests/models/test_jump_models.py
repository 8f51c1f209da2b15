"""Merton, Kou and Bates."""

import datetime as dt
import pickle

import attrs
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import mcframe as mc
from mcframe.analytic.fourier import lewis_price
from mcframe.analytic.lognormal import black
from mcframe.numerics.quantiles import positive_poisson
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, coverage, one_asset

MERTON = mc.Merton(0.2, 1.5, -0.1, 0.15)
KOU = mc.Kou(0.16, 2.0, 0.4, 10, 5)
HESTON = mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5)
BATES = mc.Bates(*attrs.astuple(HESTON), 1.5, -0.1, 0.15)
SVJ = mc.Bates(0.008836, 3.99, 0.014, 0.27, -0.79, 0.11, np.log(0.88) - 0.15**2 / 2, 0.15)
HAUG = mc.Merton(0.25 * 0.5**0.5, 5, -0.003125, 0.00625**0.5)

# Model, strike, rate, expiry, the call's price and its rounding.
PUBLISHED = {
    "Surkov (2009), table C.1": (mc.Merton(0.15, 0.1, -0.9, 0.45), 100, 0.05, 0.25, 4.391243, 1e-5),
    "Haug (1998), page 9": (HAUG, 120, 0.08, 0.5, 2.23, 0.005),
    "Kou (2002), footnote 9": (mc.Kou(0.16, 1, 0.4, 10, 5), 98, 0.05, 0.5, 9.14732, 1e-5),
    "Broadie and Kaya (2006)": (SVJ, 100, 0.0319, 5.0, 20.1642, 1e-4),
}


def fourier(model, strike=100.0, rate=0.05, expiry=1.0):
    forward, strikes = 100 * np.exp(rate * expiry), np.array([float(strike)])
    price = lewis_price(lambda u: model.log_characteristic(u, expiry), forward, strikes, True)
    return np.exp(-rate * expiry) * price[0]


@pytest.mark.parametrize("source", PUBLISHED)
def test_fourier_prices_match_published_ones(source):
    model, strike, rate, expiry, value, rounding = PUBLISHED[source]
    assert fourier(model, strike, rate, expiry) == pytest.approx(value, abs=rounding)


@pytest.mark.parametrize("source", list(PUBLISHED)[:3])
def test_exact_prices_match_published_ones(source):
    model, strike, rate, expiry, value, rounding = PUBLISHED[source]
    result = one_asset(model, rate=rate).price(
        mc.European("A", mc.Call(strike), expiry), paths=2**20
    )
    assert_agrees(result, value, max_stderr=0.0005 * value, slack=rounding)


@pytest.mark.parametrize(
    ("paths", "error"), [(2**16, 0.03), pytest.param(2**20, 0.01, marks=pytest.mark.slow)]
)
def test_bates_matches_broadie_and_kaya_at_default_steps(paths, error):
    # The put is far less noisy, and the forward is exact.
    put = one_asset(SVJ, rate=0.0319).price(mc.European("A", mc.Put(100), 5.0), paths=paths)
    assert_agrees(put, 20.1642 - 100 + 100 * np.exp(-0.0319 * 5), max_stderr=error)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.05, 0.6), st.floats(0, 10), st.floats(-0.5, 0.3), st.floats(0, 0.4))
def test_mertons_characteristic_function_gives_his_series(vol, intensity, mean, jump_vol):
    n, growth = np.arange(100), mean + jump_vol**2 / 2
    forwards = 100 * np.exp(0.05 + n * growth - intensity * np.expm1(growth))
    terms = [
        black(forward=f, strike=100.0, variance=vol**2 + k * jump_vol**2)
        for k, f in zip(n, forwards, strict=True)
    ]
    series = np.exp(-0.05) * (stats.poisson.pmf(n, intensity) * terms).sum()
    assert fourier(mc.Merton(vol, intensity, mean, jump_vol)) == pytest.approx(series, abs=1e-7)


def test_bates_characteristic_function_matches_quantlib():
    ql = pytest.importorskip("QuantLib")
    today = ql.Settings.instance().evaluationDate
    rate, none = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed()))
        for r in (0.05, 0.0)
    )
    process = ql.BatesProcess(rate, none, ql.makeQuoteHandle(100.0), *attrs.astuple(BATES))
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 90.0)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
    option.setPricingEngine(ql.BatesEngine(ql.BatesModel(process), 192))
    assert fourier(BATES, 90) == pytest.approx(option.NPV(), abs=1e-7)


@pytest.mark.parametrize("mean", [1e-9, 0.01, 1.0, 37.5, 1e3, 1e6])
def test_counts_are_poisson_quantiles(mean):
    u = np.concatenate([np.random.default_rng(0).random(2000), [2.0**-33, 1 - 2.0**-33]])
    counts = np.zeros(u.size)
    places, positive = positive_poisson(mean, u)
    counts[places] = positive
    assert positive.min() > 0
    np.testing.assert_array_equal(counts, stats.poisson.ppf(u, mean))


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (MERTON, mc.Exact(steps_per_year=12)),
        (MERTON, mc.Euler(64)),
        (MERTON, mc.Milstein(64)),
        (KOU, mc.Exact(steps_per_year=12)),
        (KOU, mc.Euler(64)),
        (BATES, mc.QuadraticExponential(16)),
        (BATES, mc.Euler(64)),
    ],
)
def test_chosen_schemes(model, scheme):
    result = one_asset(model, discretization=scheme).price(CALL)
    assert_agrees(result, fourier(model), max_stderr=0.07)


@pytest.mark.parametrize(
    ("model", "scheme", "reason"),
    [
        (MERTON, mc.QuadraticExponential(8), "needs a Heston model"),
        (BATES, mc.Exact(), "exact"),
        (BATES, mc.Milstein(8), "Levy areas"),
    ],
)
def test_unsound_schemes_are_refused(model, scheme, reason):
    with pytest.raises(mc.InputError, match=reason):
        one_asset(model, discretization=scheme).price(CALL)


@pytest.mark.parametrize(
    ("model", "plain"),
    [(MERTON, mc.BlackScholes(0.2)), (KOU, mc.BlackScholes(0.16)), (BATES, HESTON)],
)
def test_no_intensity_is_the_diffusion(model, plain):
    still = one_asset(attrs.evolve(model, intensity=0)).price(CALL, paths=1024)
    assert still.value == one_asset(plain).price(CALL, paths=1024).value


def test_jumps_of_no_size_change_nothing():
    result = one_asset(mc.Merton(0.2, 5, 0, 0)).price(CALL)
    assert_agrees(result, BASE_CALL_VALUE, max_stderr=0.001)


def test_no_volatility_leaves_a_poisson_sum():
    n = np.arange(60)
    prices = 100 * np.exp(0.05 - 2 * np.expm1(-0.1) - 0.1 * n)
    value = np.exp(-0.05) * (stats.poisson.pmf(n, 2) * np.maximum(prices - 100, 0)).sum()
    assert_agrees(one_asset(mc.Merton(0, 2, -0.1, 0)).price(CALL), value, max_stderr=0.001)


def test_bates_without_vol_of_vol_is_merton():
    result = one_asset(attrs.evolve(BATES, vol_of_vol=0)).price(CALL)
    assert_agrees(result, fourier(MERTON), max_stderr=0.07)


@pytest.mark.parametrize(
    "model",
    [
        attrs.evolve(BATES, rho=1),
        attrs.evolve(BATES, rho=-1),
        attrs.evolve(KOU, p_up=0),
        attrs.evolve(KOU, p_up=1),
        mc.Merton(0.1, 2000, -0.001, 0.004),
        mc.Kou(0.1, 50, 0.5, 40, 40),
    ],
    ids=repr,
)
def test_edges_match_fourier_prices(model):
    assert_agrees(one_asset(model).price(CALL), fourier(model), max_stderr=0.1)


@pytest.mark.parametrize("model", [MERTON, KOU, mc.VarianceGamma(0.2, 0.3, -0.15)])
def test_greeks_match_fourier_prices(model):
    sensitivities = one_asset(model).greeks(CALL, paths=2**15).sensitivities
    for field, value in attrs.asdict(model).items():
        up, down = (fourier(attrs.evolve(model, **{field: value + h})) for h in (1e-4, -1e-4))
        slope = (up - down) / 2e-4
        assert_agrees(sensitivities[f"A.{field}"], slope, max_stderr=0.05 * abs(slope))


def test_volatility_by_date():
    today = dt.date(2025, 1, 1)
    vols = {dt.date(2025, 7, 1): 0.3, dt.date(2026, 1, 1): 0.25}
    market = mc.Market(0.05, {"A": mc.Asset(100)}, valuation_date=today)
    result = mc.MonteCarloPricer(market, {"A": attrs.evolve(MERTON, vol=vols)}).price(CALL)
    assert_agrees(result, fourier(attrs.evolve(MERTON, vol=0.25)), max_stderr=0.02)


@pytest.mark.slow
def test_error_bars_cover():
    share = coverage(
        lambda seed: one_asset(KOU, source=mc.Sobol(seed)).price(CALL, paths=4096), fourier(KOU)
    )
    assert 0.92 < share < 0.975


@pytest.mark.parametrize(
    ("model", "field", "value"),
    [
        (MERTON, "intensity", -1),
        (MERTON, "jump_vol", -0.1),
        (MERTON, "jump_mean", np.nan),
        (KOU, "eta_up", 1),
        (KOU, "eta_down", 0),
        (KOU, "p_up", 1.1),
        (BATES, "rho", -1.1),
    ],
)
def test_bad_fields_are_named(model, field, value):
    with pytest.raises(mc.InputError, match=f"{type(model).__name__}.{field} must"):
        attrs.evolve(model, **{field: value})


def test_a_percentage_warns_once():
    with pytest.warns(mc.InputWarning, match="Merton.vol is 20") as caught:
        mc.Merton(20, 1, -0.1, 0.1)
    assert len(caught) == 1


def test_a_tail_without_variance_warns():
    with pytest.warns(mc.AccuracyWarning, match="no finite variance"):
        one_asset(attrs.evolve(KOU, eta_up=1.8)).price(mc.European("A", mc.Put(100), 1), paths=1024)


@pytest.mark.parametrize("model", [MERTON, KOU, BATES])
def test_models_pickle(model):
    copy = pickle.loads(pickle.dumps(model))
    assert copy == model
    assert fourier(copy) == fourier(model)
