"""Swings, convertibles and users' conditional values."""

import attrs
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import mcframe as mc
from tests.support import assert_agrees, manual_class, one_asset

MONTHS = tuple(np.arange(1, 13) / 12)
Chooser, Shout, ParisianOut = (
    manual_class("future-values.md", name) for name in ("Chooser", "Shout", "ParisianOut")
)


def option(spot, expiry, strike=100, call=True):
    return mc.analytic.black_scholes(
        spot=spot, strike=strike, expiry=expiry, vol=0.2, rate=0.05, call=call
    )


@pytest.mark.parametrize(
    ("rights", "right"), [(1, 4.45018), (3, 13.0623), (6, 25.19631), (12, 45.8093)]
)
def test_a_swing(rights, right):
    """Backward induction with exact Gaussian steps, which QuantLib's swing engine confirms."""
    found = one_asset(spot=36, rate=0.06).price(mc.Swing("A", mc.Put(40), MONTHS, rights))
    assert found.value == pytest.approx(right, rel=0.003)


def test_a_swing_that_must_use_every_right_is_a_strip_of_forwards():
    found = one_asset().price(mc.Swing("A", mc.Forward(110), MONTHS, 12, at_least=12))
    assert_agrees(found, np.sum(100 - 110 * np.exp(-0.05 * np.array(MONTHS))), max_stderr=0.05)


def test_a_swings_least_rights_against_quantlib():
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    days, count = [30 * k for k in range(1, 13)], ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, count)),
    )
    payoff = ql.VanillaForwardPayoff(ql.Option.Call, 100)
    peer = ql.VanillaSwingOption(payoff, ql.SwingExercise([today + x for x in days]), 3, 6)
    peer.setPricingEngine(ql.FdSimpleBSSwingEngine(process, 200, 400))
    swing = mc.Swing("A", mc.Forward(100), np.array(days) / 365, 6, at_least=3)
    assert one_asset().price(swing).value == pytest.approx(peer.NPV(), rel=0.003)


@attrs.frozen
class Autoregressive(mc.Model):
    def default_scheme(self):
        return mc.Exact()

    def exact_step(self, x, step):
        return np.exp(0.1 * np.log(x) + 0.5 * step.normals[0])


@pytest.mark.slow
def test_ten_rights_on_a_thousand_dates():
    """A dynamic programme on 2,701 points."""
    swing = mc.Swing("A", mc.Forward(0), np.arange(1, 1001) / 1000, 10)
    found = one_asset(Autoregressive(), spot=1, rate=0).price(swing)
    assert found.value == pytest.approx(37.397, rel=0.003)


def test_convertibles():
    """Backward induction with exact Gaussian steps, extrapolated in the conversion dates."""
    pricer = one_asset(mc.BlackScholes(0.3), spot=90, dividend_yield=0.03)
    assert pricer.price(mc.ConvertibleBond("A", 5, 1)).value == pytest.approx(100.615, rel=0.003)
    bond = mc.ConvertibleBond(
        "A",
        5,
        2,
        coupons=dict.fromkeys(range(1, 6), 3),
        calls={2: 115, 3: 110, 4: 105},
        puts={3: 102},
    )
    pricer = one_asset(mc.BlackScholes(0.35), spot=45, rate=0.04, dividend_yield=0.02)
    assert pricer.price(bond).value == pytest.approx(116.6202, rel=0.003)


def test_a_credit_spread_discounts_only_the_cash():
    bond = mc.ConvertibleBond("A", 2, 1, conversion=[2], credit_spread=0.03, coupons={1: 4})
    d = (0.05 + 0.02) * 2 / (0.2 * 2**0.5)
    cash = 100 * np.exp(-0.16) * norm.cdf(0.2 * 2**0.5 - d) + 4 * np.exp(-0.08)
    assert_agrees(one_asset().price(bond), 100 * norm.cdf(d) + cash, max_stderr=0.03)


def test_a_chooser_and_its_delta():
    """By parity, a call and a put that ends on the day of the choice."""

    def right(spot):
        return option(spot, 1.0) + option(spot, 0.5, 100 * np.exp(-0.025), call=False)

    greeks = one_asset().greeks(Chooser("A", 100, 0.5, 1.0))
    assert_agrees(greeks.price, right(100), max_stderr=0.02, slack=0.002)
    assert_agrees(
        greeks.delta["A"], (right(100.01) - right(99.99)) / 0.02, max_stderr=0.005, slack=0.004
    )


GRID, NORMALS = 100 * np.exp(np.linspace(-1.5, 1.5, 2001)), norm.ppf((np.arange(1000) + 0.5) / 1000)


def back(value, dt):
    later = GRID[:, None] * np.exp(0.03 * dt + 0.2 * dt**0.5 * NORMALS / NORMALS.std())
    return np.exp(-0.05 * dt) * np.interp(later, GRID, value).mean(axis=1)


def test_a_shout_against_backward_induction():
    value = np.maximum(GRID - 100, 0)
    for t in 0.75, 0.5, 0.25:
        locked = np.maximum(GRID, 100)
        shout = (locked - 100) * np.exp(-0.05 * (1 - t)) + option(GRID, 1 - t, locked)
        value = np.maximum(back(value, 0.25), shout)
    found = one_asset().price(Shout("A", 100, (0.25, 0.5, 0.75, 1.0)))
    assert found.value == pytest.approx(back(value, 0.25)[1000], rel=0.003)


@attrs.frozen
class CallOnCallOnCall(mc.Product):
    def cashflows(self, path):
        flows = [(1.0, np.maximum(path.spot("A", 1.0) - 100, 0))]
        for t, strike in (0.5, 4.0), (0.25, 3.0):
            flows = [(t, np.maximum(path.conditional_value(t, flows) - strike, 0))]
        yield from flows


def test_values_nest_and_may_be_paid():
    value = np.maximum(back(np.maximum(option(GRID, 0.5) - 4, 0), 0.25) - 3, 0)
    assert_agrees(
        one_asset().price(CallOnCallOnCall()), back(value, 0.25)[1000], max_stderr=0.02, slack=0.003
    )


def test_a_parisian():
    """Induction on the price and the length of the run."""
    found = one_asset().price(ParisianOut("A", 95, 90, tuple(np.arange(1, 241) / 240), 20))
    assert_agrees(found, 12.651591, max_stderr=0.02, slack=0.002)


def test_a_shouts_vega_sees_the_fitted_value_move():
    shout = Shout("A", 100, (0.25, 0.5, 0.75, 1.0))
    up, down = (one_asset(mc.BlackScholes(vol)).price(shout).value for vol in (0.22, 0.18))
    assert one_asset().greeks(shout).vega["A"].value == pytest.approx((up - down) / 0.04, rel=0.02)
