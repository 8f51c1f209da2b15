import numpy as np
import pytest
from scipy.linalg import solve_banded

import mcframe as mc
from tests.rate_formulas import rates_only, riccati_bond
from tests.support import assert_agrees

BOND = mc.ZeroCouponBond(3.0)
# The unrestricted estimates of Chan, Karolyi, Longstaff and Sanders (1992), rounded.
PAPER = mc.Ckls(0.59, 0.069, 1.29, 1.5)


def grid_bond(model, rate, maturity, points=1500, steps=400):
    """Crank-Nicolson in the log of the rate, with the drift alone at both ends."""
    y, h = np.linspace(np.log(1e-4), np.log(50.0), points, retstep=True)
    r = np.exp(y)
    spread = (model.vol * r ** (model.gamma - 1)) ** 2 / 2
    push = model.mean_reversion * (model.level / r - 1) - spread
    up, down = spread / h**2 + push / (2 * h), spread / h**2 - push / (2 * h)
    up[0], down[0], up[-1], down[-1] = abs(push[0]) / h, 0, 0, abs(push[-1]) / h
    bands = -maturity / steps / 2 * np.array([np.roll(up, 1), -up - down - r, np.roll(down, -1)])
    bands[1] += 1
    value = np.ones(points)
    for _ in range(steps):
        value = 2 * solve_banded((1, 1), bands, value) - value
    return np.interp(np.log(rate), y, value)


@pytest.mark.parametrize(
    "model", [PAPER, mc.Ckls(0.3, 0.05, 0.4, 1.0), mc.Ckls(0.5, 0.05, 0.2, 0.75)]
)
def test_bonds_against_finite_differences(model):
    result = rates_only(model, 0.05).price(BOND, paths=2**14)
    assert_agrees(result, grid_bond(model, 0.05, 3.0), max_stderr=3e-5)


def test_gamma_one_half_is_cir():
    values = [
        rates_only(x).price(BOND, paths=1024).value
        for x in (mc.Ckls(0.2, 0.05, 0.4, 0.5), mc.Cir(0.2, 0.05, 0.4))
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-12)


def test_gamma_zero_is_vasicek_and_may_be_negative():
    pricer = rates_only(mc.Ckls(0.2, 0.01, 0.02, 0.0), -0.005)
    exact = riccati_bond(-0.005, 0.2, lambda t: 0.01, 3.0, normal_vol=0.02)
    assert_agrees(pricer.price(BOND, paths=2**14), exact, max_stderr=1e-5)


@pytest.mark.parametrize("gamma", [0.1, 0.3, 1.0, 1.5])
def test_the_rate_stays_positive_and_keeps_its_mean(gamma):
    model = mc.Ckls(0.5, 0.05, 0.03 * 0.04**-gamma, gamma)
    rates = rates_only(model, 0.02, source=mc.Philox()).simulate([2.0], paths=2**15)["rate"]
    assert rates.min() >= 0
    assert rates.mean() == pytest.approx(0.05 - 0.03 * np.exp(-1), abs=4 * rates.std() / 2**7.5)


@pytest.mark.parametrize("rate", [0.0, 0.03])
@pytest.mark.parametrize("speed", [0.0, 0.4])
def test_no_volatility(speed, rate):
    value = rates_only(mc.Ckls(speed, 0.05, 0.0, 0.3), rate).price(BOND, paths=64).value
    assert value == pytest.approx(riccati_bond(rate, speed, lambda t: 0.05, 3.0), rel=1e-10)


def test_what_needs_a_bond_formula_is_refused_before_the_run():
    with pytest.raises(mc.InputError, match="no formula"):
        rates_only(PAPER).price(mc.Cap([1, 2], 0.05))
