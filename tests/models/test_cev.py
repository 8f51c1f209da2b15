import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.special import gammaincc

import mcframe as mc
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, cev_call, one_asset


@pytest.mark.parametrize(("beta", "vol"), [(0.5, 0.2), (0.5, 0.8), (0, 0.8), (-1, 0.3), (0.9, 0.4)])
def test_default_bias_is_under_a_fifth_of_a_percent(beta, vol):
    sigma = vol * 100 ** (1 - beta)
    calls = {strike: mc.European("A", mc.Call(strike), 1) for strike in (60, 100, 130)}
    for strike, result in one_asset(mc.Cev(sigma, beta)).price_many(calls).items():
        exact = cev_call(sigma=sigma, beta=beta, strike=strike)
        assert result.stderr < 5e-4 * exact
        assert result.value == pytest.approx(exact, rel=0.002)


def test_limits():
    assert_agrees(
        one_asset(mc.Cev(0.2, 1)).price(CALL), BASE_CALL_VALUE, max_stderr=1e-3, slack=1e-3
    )
    still = one_asset(mc.Cev(0, 0.5)).price(CALL, paths=64)
    assert still.value == pytest.approx(100 - 100 * np.exp(-0.05))


@pytest.mark.parametrize("scheme", [None, mc.WeakOrder2(128)])
def test_zero_absorbs_with_the_right_chance(scheme):
    pricer = one_asset(mc.Cev(12, 0.5), rate=0, discretization=scheme)
    ruined = mc.European("A", lambda s: np.where(s == 0, 1.0, 0.0), 1)
    assert_agrees(pricer.price(ruined), gammaincc(1, 200 / 144), max_stderr=2e-3, slack=0.005)
    early, late = pricer.simulate([0.5, 1], paths=2048)["A"].T
    assert late.min() == 0
    assert (early == 0).any()
    assert not late[early == 0].any()


@given(st.floats(1e-6, 300), st.floats(-2, 1), st.sampled_from([mc.Euler(4), mc.Milstein(4)]))
def test_every_step_keeps_the_forward(spot, beta, scheme):
    z = np.linspace(-10, 10, 40_001)
    step = mc.Step((0.0, 0.25), 0, mc.AssetView(100, 100, 0.04), [z], None)
    moved = mc.Cev(0.3 * 100 ** (1 - beta), beta).advance(scheme, np.full(z.size, spot), step)
    mean = np.average(moved, weights=np.exp(-z * z / 2))
    assert mean == pytest.approx(spot * np.exp(0.01), rel=1e-6)


@pytest.mark.parametrize("escrowed", [False, True])
def test_forwards_and_curves_are_repriced(escrowed):
    rate, income = (mc.Curve.from_zero_rates([0.5, 2], x) for x in ([0.01, 0.06], [0.03, 0.01]))
    market = mc.Market(rate, {"A": mc.Asset(100, income, {0.4: 3, 1.2: 4}, escrowed=escrowed)})
    pricer = mc.MonteCarloPricer(market, {"A": mc.Cev(2, 0.5)}, discretization=mc.Milstein(8))
    book = pricer.price_many({t: mc.European("A", mc.Forward(0), t) for t in (0.4, 1, 2)})
    for t, result in book.items():
        assert_agrees(result, market.forward("A", t) * market.discount(t), max_stderr=0.01)


def test_bad_input():
    with pytest.raises(mc.InputError, match=r"Cev\.beta must be a finite number <= 1"):
        mc.Cev(0.02, 1.5)
    with pytest.warns(mc.InputWarning, match="volatility today"):
        one_asset(mc.Cev(20, 1)).price(CALL, paths=64)
