import pickle

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st

import mcframe as mc
from tests.rate_formulas import CURVE, quantlib_curve, quantlib_swap, rates_only
from tests.support import assert_agrees

PRICER = rates_only(mc.HullWhite(0.1, 0.01), CURVE)
CERTAIN = mc.MonteCarloPricer(mc.Market(0.05), {})
YEARS = [1, 2, 3, 4, 5, 6]


def hull_white():
    return ql.HullWhite(quantlib_curve(), 0.1, 0.01)


@pytest.mark.parametrize(("payoff", "kind"), [(mc.Call, ql.Option.Call), (mc.Put, ql.Option.Put)])
def test_bond_options(payoff, kind):
    option = mc.BondOption(payoff(82), 2.0, 7.0, face=100)
    vasicek = rates_only(mc.Vasicek(0.1, 0.05, 0.01)), ql.Vasicek(0.03, 0.1, 0.05, 0.01)
    for pricer, peer in [(PRICER, hull_white()), vasicek]:
        exact = 100 * peer.discountBondOption(kind, 0.82, 2, 7)
        assert_agrees(pricer.price(option), exact, max_stderr=2e-4)


def test_a_call_on_a_coupon_bond_is_a_receiver_swaption():
    option = mc.BondOption(mc.Call(100), 2, 6, face=100, coupons=dict.fromkeys(YEARS, 4.5))
    swaption = mc.Swaption(YEARS[1:], 0.045, notional=100, payer=False)
    assert PRICER.price(option).value == pytest.approx(PRICER.price(swaption).value, rel=1e-12)


@pytest.mark.parametrize(("ours", "theirs"), [(mc.Cap, ql.Cap), (mc.Floor, ql.Floor)])
def test_caps_and_floors(ours, theirs):
    peer = theirs(quantlib_swap(YEARS, 0.0).floatingLeg(), [0.04])
    peer.setPricingEngine(ql.AnalyticCapFloorEngine(hull_white()))
    assert_agrees(PRICER.price(ours(YEARS, 0.04, notional=100)), peer.NPV(), max_stderr=1e-3)


@given(st.floats(-0.02, 0.08), st.floats(0.9, 1.1))
def test_a_cap_less_a_floor_is_a_swap(strike, scale):
    times = np.array([0, 0.5, 1.25, 3])
    terms = {"schedule": times, "strike": strike, "accruals": scale * np.diff(times)}
    exact = 1 - CURVE.discount(3.0) - strike * terms["accruals"] @ CURVE.discount(times[1:])
    result = PRICER.price(mc.Cap(**terms) - mc.Floor(**terms), paths=2**12)
    assert_agrees(result, exact, max_stderr=2e-5)


def test_without_a_short_rate_a_cap_has_its_intrinsic_value():
    result = CERTAIN.price(mc.Cap([1, 2], 0.03))
    assert (result.value, result.stderr) == pytest.approx(((np.exp(0.05) - 1.03) * np.exp(-0.1), 0))


def test_a_cap_under_way_on_dates():
    market = mc.Market(CURVE, valuation_date="2025-01-01")
    pricer = mc.MonteCarloPricer(market, {}, short_rate=PRICER.short_rate)
    dates = ["2023-03-15", "2024-03-15", "2025-03-15", "2026-03-15"]
    result = pricer.price(mc.Cap(dates, 0.02, fixings={"2024-03-15": 0.06}))
    rest = PRICER.price(mc.Cap([0.2, 1.2], 0.02))
    assert_agrees(result, rest.value + 0.04 * CURVE.discount(0.2), max_stderr=1e-6)
    with pytest.raises(mc.InputError, match=r"set at 2024-03-15 is missing.*Cap\.fixings"):
        pricer.price(mc.Cap(dates, 0.02))


def test_todays_rate_comes_from_the_curve_unless_it_is_given():
    assert CERTAIN.price(mc.Cap([0, 1], 0.0)).value == pytest.approx(1 - np.exp(-0.05))
    assert CERTAIN.price(mc.Cap([0, 1], 0.0, fixings={0: 0.1})).value == pytest.approx(
        0.1 * np.exp(-0.05)
    )


def test_payments_today_count():
    assert PRICER.price(mc.ZeroCouponBond(0.0)).value == 1
    assert PRICER.price(mc.Floor([-1, 0], 0.05, fixings={-1: 0.02})).value == pytest.approx(0.03)
    option = PRICER.price(mc.BondOption(mc.Call(0.5), 0.0, 5.0))
    assert (option.value, option.stderr) == pytest.approx((CURVE.discount(5.0) - 0.5, 0))


@pytest.mark.parametrize(
    "product", [mc.ZeroCouponBond(-0.1), mc.BondOption(mc.Call(0), -0.1, 5), mc.Cap([-2, -1], 0.0)]
)
def test_expired(product):
    result = PRICER.price(pickle.loads(pickle.dumps(product)))
    assert (result.value, result.diagnostics["expired"]) == (0, True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.BondOption(mc.Call(1), 2, 1), r"BondOption\.maturity must not be before"),
        (lambda: mc.BondOption(mc.Call(1), 1, 2, coupons={3: 0.1}), r"before BondOption\.coupons"),
        (lambda: mc.Cap([1], 0.05), r"Cap\.schedule must have at least 2"),
        (lambda: mc.Cap([1, 3, 2], 0.05), r"Cap\.schedule must be increasing"),
        (lambda: mc.Floor([1, 2], 0.05, accruals=[1, 1]), r"Floor\.accruals must have one entry"),
        (lambda: PRICER.price(mc.Cap([-1, 2], 0.05, fixings={-0.9: 0.1})), "starts of periods"),
        (lambda: PRICER.price(mc.Cap([1, 2], 0.05, fixings={1: 0.1})), "up to a week from today"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(mc.InputError, match=message):
        build()


def test_a_strike_typed_as_a_percentage():
    with pytest.warns(mc.InputWarning, match="Did you mean 5%"):
        mc.Cap([1, 2], 5)
