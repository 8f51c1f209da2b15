"""Prices at or below zero."""

import numpy as np
import pytest
from scipy.stats import norm

import mcframe as mc
from tests import catalogue
from tests.support import assert_agrees, one_asset


def bachelier(spot, strike, vol, expiry=1.0, rate=0.0):
    deviation = vol * np.sqrt(np.expm1(2 * rate * expiry) / (2 * rate) if rate else expiry)
    d = (spot * np.exp(rate * expiry) - strike) / deviation
    return np.exp(-rate * expiry) * deviation * (d * norm.cdf(d) + norm.pdf(d))


@pytest.mark.parametrize("spot", [-5.0, 0.0, 0.01, 30.0])
def test_bachelier_and_its_greeks(spot):
    greeks = one_asset(mc.Bachelier(20), spot=spot).greeks(
        mc.European("A", mc.Call(1), 4.0), paths=2**14
    )

    def right(shift=0.0, vol=20, expiry=4.0):
        return bachelier(spot + shift, 1, vol, expiry, 0.05)

    assert_agrees(greeks.price, right(), max_stderr=0.01)
    assert_agrees(greeks.delta["A"], (right(0.01) - right(-0.01)) / 0.02, max_stderr=0.001)
    assert_agrees(greeks.vega["A"], (right(vol=20.01) - right(vol=19.99)) / 0.02, max_stderr=0.001)
    gamma, theta = greeks.gamma["A"], greeks.theta
    assert_agrees(
        gamma, (right(0.1) - 2 * right() + right(-0.1)) / 0.01, max_stderr=2e-4, slack=gamma.bias
    )
    assert_agrees(
        theta,
        (right(expiry=3.999) - right(expiry=4.001)) / 0.002,
        max_stderr=0.02,
        slack=theta.bias,
    )


@pytest.mark.parametrize("spot", [-5.0, 0.0])
@pytest.mark.parametrize(
    "estimator",
    [mc.ControlVariates(), mc.ImportanceSampling(), mc.Stratified(16), mc.Conditional()],
    ids=repr,
)
def test_every_estimator(spot, estimator):
    pricer = one_asset(
        mc.Bachelier(20), spot=spot, rate=0.0, estimator=estimator, source=mc.Philox()
    )
    assert_agrees(
        pricer.price(mc.European("A", mc.Call(-2), 1.0), paths=2**14),
        bachelier(spot, -2, 20),
        max_stderr=0.15,
        slack=1e-9,
    )


@pytest.mark.parametrize("spot", [-5.0, 0.0])
def test_barriers_and_exercise(spot):
    pricer = one_asset(mc.Bachelier(20), spot=spot, rate=0.0)
    touch = pricer.price(mc.OneTouch("A", 1.0, lower=-15), paths=2**14)
    assert_agrees(touch, 2 * norm.cdf((-15 - spot) / 20), max_stderr=0.003)
    # With no interest, waiting costs nothing.
    early = pricer.price(mc.Bermudan("A", mc.Call(-2), [0.5, 1.0]))
    assert_agrees(early, bachelier(spot, -2, 20), max_stderr=0.01, slack=0.01)


def test_normal_sabr():
    def call(model, strike, expiry, **options):
        pricer = one_asset(model, spot=-0.002, rate=0.0, **options)
        return pricer.price(mc.European("A", mc.Call(strike), expiry), paths=2**16)

    assert_agrees(
        call(mc.NormalSabr(0.01, 0, 0), -0.002, 5.0), 0.0089206, max_stderr=5e-6, slack=1e-7
    )
    # Given the volatility's path the price is normal. Plain NumPy, on 1,000 steps.
    draws = np.random.default_rng(1).standard_normal((1000, 2**13))
    vols = 0.01 * np.exp(np.cumsum(np.c_[draws, -draws] * 0.6 * 0.002**0.5 - 0.18 * 0.002, axis=0))
    variance = 0.002 * ((vols**2).sum(axis=0) + (1e-4 - vols[-1] ** 2) / 2)
    values = bachelier(-0.002 - 0.5 * (vols[-1] - 0.01) / 0.6, 0.0, np.sqrt(0.75 * variance))
    pairs = values.reshape(2, -1).mean(axis=0)
    found = call(mc.NormalSabr(0.01, 0.6, -0.5), 0.0, 2.0)
    assert_agrees(found, pairs.mean(), max_stderr=1e-5, slack=4 * pairs.std() / pairs.size**0.5)


@pytest.mark.parametrize("beta", [0.5, 1.0])
def test_a_shift_moves_the_spot_and_the_strike(beta):
    terms = 0.3 * 0.02 ** (1 - beta), beta, 0.4, -0.3
    shifted = one_asset(mc.Sabr(*terms, shift=0.03), spot=-0.01, rate=0.0)
    found = shifted.price(mc.European("A", mc.Call(-0.005), 1.0), paths=2**12)
    plain = one_asset(mc.Sabr(*terms), spot=0.02, rate=0.0).price(
        mc.European("A", mc.Call(0.025), 1.0), paths=2**12
    )
    assert found.value == pytest.approx(plain.value, 1e-9)
    with pytest.raises(mc.InputError, match=r"shift must be above 0\.04"):
        one_asset(mc.Sabr(*terms, shift=0.03), spot=-0.04).price(mc.European("A", mc.Call(0), 1.0))


@pytest.mark.parametrize(
    "name",
    [
        x
        for x in catalogue.ASSET_MODELS
        if x not in ("MyCev", "JumpDiffusion", "Bachelier", "NormalSabr")
    ],
)
@pytest.mark.parametrize("spot", [0.0, -1.0])
def test_the_others_refuse(name, spot):
    with pytest.raises(mc.InputError, match="spot of 'A' must be above 0"):
        one_asset(catalogue.ASSET_MODELS[name], spot=spot)


def test_a_long_normal_step_keeps_its_correlation_with_another_asset():
    market = mc.Market(0.08, {"A": mc.Asset(100), "B": mc.Asset(100, 0.08)}, 0.9)
    pricer = mc.MonteCarloPricer(market, dict.fromkeys("AB", mc.Bachelier(20.0)))
    own, shared = np.expm1(0.16 * 20) / 0.16, np.expm1(0.08 * 20) / 0.08
    deviation = 20 * np.sqrt(own + 20 - 1.8 * shared)
    at_the_money = mc.European(mc.Spread("A", "B"), mc.Call(100 * np.expm1(1.6)), 20.0)
    right = np.exp(-1.6) * deviation / np.sqrt(2 * np.pi)
    assert_agrees(pricer.price(at_the_money), right, max_stderr=0.001 * right, slack=5e-4 * right)
