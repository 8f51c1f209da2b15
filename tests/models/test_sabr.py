"""The SABR model."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import mcframe as mc
from mcframe.models.equity.sabr import SabrScheme
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, cev_call, one_asset

# Model, spot and strike, expiry, and the price at zero rates, where the put equals the call.
PUBLISHED = {
    "Cai et al. (2017), table 7": (mc.Sabr(0.4, 0.3, 0.6, 0.0), 0.05, 1.0, 0.0394),
    "von Sydow et al. (2018), set II": (mc.Sabr(0.4, 0.5, 0.8, -0.6), 0.07, 10.0, 0.04658575),
    "Lewis (2016), table 8.6": (mc.Sabr(0.2, 1.0, 1.0, -0.75), 1000.0, 1.0, 77.069),
}


@pytest.mark.parametrize("source", PUBLISHED)
@pytest.mark.parametrize(
    ("paths", "error"), [(2**15, 0.003), pytest.param(2**19, 0.001, marks=pytest.mark.slow)]
)
def test_published_prices_at_default_steps(source, paths, error):
    model, spot, expiry, value = PUBLISHED[source]
    put = mc.European("A", mc.Put(spot), expiry)
    result = one_asset(model, spot=spot, rate=0).price(put, paths=paths)
    assert_agrees(result, value, max_stderr=error * value, slack=0.003 * value)


@pytest.mark.parametrize(("alpha", "beta"), [(2.0, 0.5), (30.0, 0.25), (0.3, 0.9)])
def test_no_vol_of_vol_is_cev(alpha, beta):
    result = one_asset(mc.Sabr(alpha, beta, 0, -0.5)).price(CALL, paths=2**15)
    value = cev_call(sigma=alpha, beta=beta)
    assert_agrees(result, value, max_stderr=0.002 * value)


@pytest.mark.parametrize("beta", [1, 1 - 1e-12])
def test_one_step_is_exact_when_lognormal(beta):
    result = one_asset(mc.Sabr(0.2, beta, 0, 0), discretization=SabrScheme(1)).price(CALL)
    assert_agrees(result, BASE_CALL_VALUE, max_stderr=0.001)


@pytest.mark.parametrize("beta", [0, 1e-12])
def test_one_step_is_exact_when_normal(beta):
    def bachelier(spot):
        d = (spot - 30) / 100
        return 100 * (d * stats.norm.cdf(d) + stats.norm.pdf(d))

    pricer = one_asset(mc.Sabr(100, beta, 0, 0), rate=0, discretization=SabrScheme(1))
    result = pricer.price(mc.European("A", mc.Call(30), 1.0))
    assert_agrees(result, bachelier(100) - bachelier(-100), max_stderr=0.02)


def test_no_volatility_gives_the_forward():
    result = one_asset(mc.Sabr(0, 0.5, 0.5, 0)).price(CALL, paths=64)
    assert result.value == pytest.approx(100 - 100 * np.exp(-0.05), rel=1e-12)


@pytest.mark.parametrize("rho", [-1, 1])
def test_perfect_correlation_matches_euler(rho):
    model = mc.Sabr(2.0, 0.5, 0.4, rho)
    euler = one_asset(model, discretization=mc.Euler(128)).price(CALL, paths=2**14)
    assert_agrees(one_asset(model).price(CALL, paths=2**14), euler.value, max_stderr=0.02)


def test_the_forward_holds_in_long_steps_with_most_paths_absorbed():
    pricer = one_asset(mc.Sabr(0.4, 0.3, 0.6, -0.5), spot=0.05, discretization=SabrScheme(2))
    assert (pricer.simulate([1.0], paths=1024)["A"] == 0).mean() > 0.7
    result = pricer.price(mc.European("A", mc.Forward(0), 1.0), paths=2**18)
    assert_agrees(result, 0.05, max_stderr=1e-4)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0, 50), st.floats(0, 1), st.floats(0, 3), st.floats(-1, 1), st.booleans())
def test_zero_absorbs(alpha, beta, vol_of_vol, rho, euler):
    scheme = mc.Euler(8) if euler else SabrScheme(8)
    pricer = one_asset(mc.Sabr(alpha, beta, vol_of_vol, rho), discretization=scheme)
    paths = pricer.simulate([0.5, 1.0], paths=256)
    early, late = paths.spot("A", 0.5), paths.spot("A", 1.0)
    assert np.all(late >= 0)
    assert np.all(late[early == 0] == 0)


def test_refusals():
    model = mc.Sabr(2.0, 0.5, 0.4, -0.3)
    with pytest.raises(mc.InputError, match=r"Sabr\.beta must"):
        attrs.evolve(model, beta=1.5)
    with pytest.raises(mc.InputError, match="Levy areas"):
        one_asset(model, discretization=mc.Milstein(8)).price(CALL)
    with pytest.raises(mc.InputError, match="needs a Sabr model"):
        one_asset(discretization=SabrScheme(8)).price(CALL)
