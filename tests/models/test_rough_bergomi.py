"""The rough Bergomi model and its hybrid scheme."""

import datetime as dt

import attrs
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import special

import mcframe as mc
from mcframe.models.rough.hybrid_weights import exponential_sum
from mcframe.models.rough.rough_bergomi import HybridScheme
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, one_asset

MODEL = mc.RoughBergomi(0.055225, 1.9, -0.9, 0.07)
UNEVEN = tuple(np.unique([*np.linspace(0, 1, 33), 0.013, 0.3, 0.5001, 0.77]).tolist())


def states(model, times, normals):
    """Each step's state, from normals with shape (steps, 3, paths)."""
    view, ones = mc.AssetView(1.0, 1.0, 0.0), np.ones(normals.shape[-1])
    state = tuple(x * ones for x in model.initial_state(view))
    for index, z in enumerate(normals):
        state = HybridScheme(1).step(model, state, mc.Step(times, index, view, z, None))
        yield state


def loadings(hurst, times):
    """The rough process at each time, per unit of each step's own and independent normals."""
    steps = len(times) - 1
    normals = np.eye(3 * steps, 3 * steps + 1).reshape(steps, 3, -1)
    model = mc.RoughBergomi(0.04, 1.0, 1.0, hurst)
    logs = 2 * np.log([state[1] for state in states(model, times, normals)])
    return logs[:, :-1] - logs[:, -1:], logs[:, -1]


@pytest.mark.parametrize(
    ("paths", "error"), [(2**16, 0.0003), pytest.param(2**20, 8e-5, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    ("model", "strike", "value"),
    [(MODEL, 1.0, 0.0791), (mc.RoughBergomi(0.1, 0.4, -0.7, 0.02), 0.8, 0.2412)],
)
def test_published_prices_at_default_steps(model, strike, value, paths, error):
    # Bayer, Ben Hammouda and Tempone (2020), table 5.1, itself a simulation good to 0.0003.
    call = mc.European("A", mc.Call(strike), 1.0)
    result = one_asset(model, spot=1, rate=0).price(call, paths=paths)
    assert_agrees(result, value, max_stderr=error, slack=0.0003)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(0, 0.5), st.floats(-8, 0), st.floats(0.01, 50))
def test_the_kernel_is_a_sum_of_exponentials(power, decades, longest):
    lags = np.geomspace(longest * 10**decades, longest, 100)
    rates, weights = exponential_sum(power, lags[0], longest)
    np.testing.assert_allclose(
        (weights * np.exp(-np.outer(lags, rates))).sum(1), lags**-power, 5e-4
    )


@pytest.mark.parametrize("hurst", [0.02, 0.1, 0.3, 0.5])
def test_covariances_on_an_uneven_grid(hurst):
    weights, drift = loadings(hurst, UNEVEN)
    t, power = np.array(UNEVEN), hurst + 0.5
    variance = (weights**2).sum(1)
    np.testing.assert_allclose(variance, t[1:] ** (2 * hurst), rtol=1e-4)
    np.testing.assert_allclose(drift, -variance / 2, rtol=1e-9)
    # With each Brownian increment, which sets the skew.
    integral = np.sqrt(2 * hurst) / power * np.maximum(t[1:, None] - t, 0) ** power
    np.testing.assert_allclose(
        weights[:, ::3], -np.diff(integral) / np.sqrt(np.diff(t)), rtol=0.003, atol=1e-12
    )
    # With itself, between the end and earlier times.
    s = t[1:-4]
    exact = 2 * hurst / power * s**power * special.hyp2f1(1 - power, 1, 1 + power, s)
    np.testing.assert_allclose(weights[:-4] @ weights[-1], exact, rtol=0.01)


def test_half_hurst_is_a_lognormal_variance():
    normals, t = np.random.default_rng(0).normal(size=(len(UNEVEN) - 1, 3, 5)), np.array(UNEVEN)
    *_, (_, level, _) = states(mc.RoughBergomi(0.04, 1.5, -0.6, 0.5), UNEVEN, normals)
    w = np.sqrt(np.diff(t)) @ (-0.6 * normals[:, 0] + 0.8 * normals[:, 1])
    np.testing.assert_allclose(level**2, np.exp(1.5 * w - 1.5**2 / 2), rtol=1e-6)


def test_no_vol_of_vol_is_black_scholes():
    result = one_asset(mc.RoughBergomi(0.04, 0, -0.9, 0.1)).price(CALL, paths=2**15)
    assert_agrees(result, BASE_CALL_VALUE, max_stderr=0.005)


def test_no_variance_gives_the_forward():
    result = one_asset(attrs.evolve(MODEL, xi0=0)).price(CALL, paths=64)
    assert result.value == pytest.approx(100 - 100 * np.exp(-0.05), rel=1e-12)


@pytest.mark.parametrize("rho", [-1, 0, 1])
def test_a_log_contract_reprices_the_forward_variance(rho):
    curve = {dt.date(2025, 3, 15): 0.09, dt.date(2025, 6, 1): 0.04}
    market = mc.Market(0.0, {"A": mc.Asset(1)}, valuation_date=dt.date(2025, 1, 1))
    pricer = mc.MonteCarloPricer(
        market, {"A": mc.RoughBergomi(curve, 1.0, rho, 0.1)}, discretization=HybridScheme(16)
    )
    result = pricer.price(mc.European("A", lambda s: -2 * np.log(s), 1.0))
    assert_agrees(result, 0.2 * 0.09 + 0.8 * 0.04, max_stderr=0.0005)


@pytest.mark.parametrize(
    ("field", "value"), [("hurst", 0), ("hurst", 0.6), ("eta", -1), ("xi0", {0.0: 0.04})]
)
def test_bad_fields_are_named(field, value):
    with pytest.raises(mc.InputError, match=f"RoughBergomi.{field} .*must"):
        attrs.evolve(MODEL, **{field: value})


def test_other_schemes_are_refused():
    with pytest.raises(mc.InputError, match="needs a DiffusionModel"):
        one_asset(MODEL, discretization=mc.Euler(8)).price(CALL)
    with pytest.raises(mc.InputError, match="needs a RoughBergomi model"):
        one_asset(discretization=HybridScheme(8)).price(CALL)
