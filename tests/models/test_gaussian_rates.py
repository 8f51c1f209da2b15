import pickle

import attrs
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st
from scipy.integrate import quad

import mcframe as mc
from tests.dynamics.by_hand import make_step
from tests.rate_formulas import CURVE, duration, quantlib_curve, rates_only, riccati_bond
from tests.support import assert_agrees


@pytest.mark.parametrize("speed", [0.0, 1e-9, 1e-3, 0.0499, 0.0501, 1.0, 300.0])
def test_a_step_has_the_exact_joint_law(speed):
    state, z = (np.full(3, 0.03), np.zeros(3)), [[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    moved = np.array(mc.Vasicek(speed, 0.05, 0.02).exact_step(state, make_step(0, 1, z)))
    means = 0.05 - 0.02 * np.exp(-speed), 0.05 - 0.02 * duration(speed, 1)
    assert moved[:, 0] == pytest.approx(means, rel=1e-12)
    loadings = np.vstack([moved[:, 1:] - moved[:, :1], [0.02, 0.0]]) / 0.02
    kernels = [lambda s: np.exp(-speed * s), lambda s: duration(speed, s), lambda s: 1.0]
    exact = [[quad(lambda s, f=f, g=g: f(s) * g(s), 0, 1)[0] for f in kernels] for g in kernels]
    np.testing.assert_allclose(loadings @ loadings.T, exact, rtol=1e-9)


def test_vasicek_bonds_in_one_step():
    pricer, peer = rates_only(mc.Vasicek(0.1, 0.05, 0.02)), ql.Vasicek(0.03, 0.1, 0.05, 0.02)
    for maturity in (0.25, 10.0):
        result = pricer.price(mc.ZeroCouponBond(maturity))
        assert_agrees(result, peer.discountBond(0, maturity, 0.03), max_stderr=1e-5)
        assert result.diagnostics["steps"] == 1


@given(st.floats(0, 5), st.floats(0, 0.03), st.floats(-0.02, 0.1), st.floats(0.01, 30))
def test_vasicek_bond_formula(speed, vol, rate, maturity):
    price = mc.Vasicek(speed, 0.05, vol).bond(1.0, 1.0 + maturity, (rate, 0.0))
    exact = riccati_bond(rate, speed, lambda t: 0.05, maturity, normal_vol=vol)
    assert price == pytest.approx(exact, rel=1e-9)


def test_a_level_that_changes_on_dates():
    model = mc.Vasicek(0.5, {"2026-01-01": 0.01, "2027-01-01": 0.08, "2028-01-01": 0.04}, 0.01)
    market = mc.Market(0.03, valuation_date="2025-01-01")
    pricer = mc.MonteCarloPricer(market, {}, short_rate=model)
    exact = riccati_bond(
        0.03, 0.5, lambda t: (0.01, 0.08, 0.04)[min(int(t), 2)], 5, normal_vol=0.01
    )
    assert_agrees(pricer.price(mc.ZeroCouponBond(5.0)), exact, max_stderr=1e-6)
    assert_agrees(pricer.price(mc.BondOption(mc.Call(0), 1.5, 5.0)), exact, max_stderr=1e-6)


LOG_LINEAR = mc.Curve.from_discount_factors([1, 3, 10], [1.004, 0.97, 0.7])


@pytest.mark.parametrize("curve", [mc.Curve.flat(-0.01), CURVE, LOG_LINEAR, quantlib_curve()])
@pytest.mark.parametrize("speed", [0.0, 0.1])
def test_hull_white_reprices_the_curve(curve, speed):
    times = [0.3, 1.0, 4.2, 20.0]
    bonds = {t: mc.ZeroCouponBond(t) for t in times}
    forwards = {-t: mc.BondOption(mc.Call(0), t / 3, t) for t in times}
    pricer = rates_only(mc.HullWhite(speed, 0.01), curve)
    for t, result in pricer.price_many(bonds | forwards).items():
        assert_agrees(result, curve.discount(abs(t)), max_stderr=1e-4)


def test_hull_white_bond_formula_and_rate_match_quantlib():
    model, peer = mc.HullWhite(0.1, 0.01), ql.HullWhite(quantlib_curve(), 0.1, 0.01)
    bound, state = model.bind(mc.Market(CURVE), "rate"), (0.013, 0.0)
    rate = bound.price(3.0, state, None)
    assert bound.bond(3.0, 12.0, state) == pytest.approx(peer.discountBond(3, 12, rate), rel=1e-7)


def test_hull_white_rate_has_its_law():
    rates = rates_only(mc.HullWhite(0.1, 0.01), CURVE).simulate([0, 3.0], paths=2**14)["rate"]
    forward = 0.032 + 3 * 0.004
    assert rates[:, 0] == pytest.approx(0.02)
    assert rates[:, 1].mean() == pytest.approx(
        forward + (0.01 * duration(0.1, 3)) ** 2 / 2, abs=5e-6
    )
    assert rates[:, 1].std() == pytest.approx(0.01 * duration(0.2, 3) ** 0.5, rel=1e-3)


@pytest.mark.parametrize("speed", [0.0, 0.3])
def test_no_volatility(speed):
    bond = mc.ZeroCouponBond(7.0)
    fitted = rates_only(mc.HullWhite(speed, 0.0), CURVE).price(bond, paths=64)
    assert (fitted.value, fitted.stderr) == pytest.approx((CURVE.discount(7.0), 0), abs=1e-14)
    value = rates_only(mc.Vasicek(speed, 0.05, 0.0)).price(bond, paths=64).value
    assert value == pytest.approx(np.exp(-0.35 + 0.02 * duration(speed, 7)), abs=1e-14)


@pytest.mark.parametrize(
    "scheme",
    [mc.Euler(64), mc.Milstein(64), mc.WeakOrder2(16), mc.Exact(steps_per_year=4)],
    ids=repr,
)
def test_hull_white_under_other_schemes(scheme):
    pricer = rates_only(mc.HullWhite(0.1, 0.01), CURVE, discretization=scheme)
    result = pricer.price(mc.ZeroCouponBond(2.0), paths=2**12)
    assert_agrees(result, CURVE.discount(2.0), max_stderr=2e-5)


def test_refusals():
    bond = mc.ZeroCouponBond(1.0)
    with pytest.raises(mc.InputError, match=r"Market\.rate must be one number for Vasicek"):
        rates_only(mc.Vasicek(0.1, 0.05, 0.01), CURVE).price(bond)
    with pytest.raises(mc.InputError, match=r"Vasicek\.level .* after today"):
        rates_only(mc.Vasicek(0.1, {0.0: 0.05, 1.0: 0.03}, 0.01)).price(bond)
    with pytest.raises(mc.InputError, match=r"HullWhite\.vol must be"):
        mc.HullWhite(0.1, -0.01)
    with pytest.raises(mc.InputError, match="needs a Heston model"):
        rates_only(mc.HullWhite(0.1, 0.01), discretization=mc.QuadraticExponential(4)).price(bond)
    logs = mc.ChangeOfVariable("log", mc.Euler(4))
    with pytest.raises(mc.InputError, match="never negative"):
        rates_only(mc.Vasicek(0.1, 0.05, 0.01), discretization=logs).price(bond)
    with pytest.warns(mc.InputWarning, match="Did you mean 1%"):
        mc.HullWhite(0.1, 1)


def test_pickles_and_does_not_depend_on_workers():
    pricer, bond = rates_only(mc.HullWhite(0.1, 0.01), CURVE, workers=1), mc.ZeroCouponBond(3.0)
    result = pricer.price(bond)
    assert pickle.loads(pickle.dumps(pricer)).price(bond) == result
    assert attrs.evolve(pricer, workers=2).price(bond) == result
