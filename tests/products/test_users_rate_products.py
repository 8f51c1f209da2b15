"""The manual's rate products, under each model of the curve."""

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import assert_agrees, manual_class

CmsSpread, CallableRangeAccrual = (
    manual_class("swaps.md", name) for name in ("CmsSpread", "CallableRangeAccrual")
)
MODELS = [
    mc.HullWhite(0.05, 0.01),
    mc.G2((0.02, 0.5), (0.009, 0.01), -0.7),
    mc.LiborMarketModel(range(1, 13), 0.2, decay=0.1, displacement=0.02),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda x: type(x).__name__)


def pricer(model, rate=0.03):
    return mc.MonteCarloPricer(mc.Market(rate), {}, short_rate=model)


def assert_rho(model, product, share):
    up, down = (pricer(model, 0.03 + h).price(product, paths=2**16) for h in (0.002, -0.002))
    slope, noise = (up.value - down.value) / 0.004, np.hypot(up.stderr, down.stderr) / 0.004
    found = pricer(model).greeks(product, paths=2**14)
    size = share * abs(slope)
    assert_agrees(found.rho, slope, max_stderr=size, slack=size + 4 * noise)
    assert any(name.startswith("short_rate.vol") for name in found.sensitivities)


@pytest.mark.slow
@each_model
def test_greeks_agree_with_bumps(model):
    assert_rho(model, CmsSpread(2.0, 0.0), 0.03)
    assert_rho(model, CallableRangeAccrual(4, 0.05, 0.01, 0.04), 0.02)


@each_model
def test_a_note_that_always_accrues_is_a_bond_less_a_bermudan(model):
    own = pricer(model)
    bond = 100 * np.exp(-0.09) + 3.2 * np.exp(-0.03 * np.arange(1, 4)).sum()
    option = own.price(
        mc.BermudanSwaption([1, 2, 3], 0.032, notional=100, payer=False), paths=2**14
    )
    found = own.price(CallableRangeAccrual(3, 0.032, -1, 1), paths=2**14)
    assert_agrees(found, bond - option.value, max_stderr=0.01, slack=4 * option.stderr)


def test_a_spread_option_against_quadrature():
    """Hull-White's bonds at expiry, over the normal short rate of the forward measure."""
    a, vol, t, years = 0.05, 0.01, 2.0, np.arange(1, 11)[:, None]
    deviation, z = vol * np.sqrt(-np.expm1(-2 * a * t) / (2 * a)), np.linspace(-8, 8, 8001)
    spread = -np.expm1(-a * years) / a * deviation
    bonds = np.exp(-0.03 * years - spread * z - spread**2 / 2)
    rates = (1 - bonds) / bonds.cumsum(axis=0)
    right = (
        100
        * np.exp(-0.06)
        * np.average(np.maximum(rates[9] - rates[1], 0), weights=np.exp(-z * z / 2))
    )
    found = pricer(attrs.evolve(MODELS[0], vol=vol)).price(CmsSpread(t, 0.0))
    assert_agrees(found, right, max_stderr=1e-3 * right)
