import pickle

import numpy as np
import pytest
import QuantLib as ql

import mcframe as mc
from tests.rate_formulas import CURVE, day, quantlib_curve, quantlib_swap, rates_only
from tests.support import assert_agrees

PRICER = rates_only(mc.HullWhite(0.1, 0.01), CURVE)
YEARS = list(range(1, 11))


def quantlib_value(engine, exercise, strike, payer, *options):
    swaption = ql.Swaption(quantlib_swap(YEARS, strike, payer=payer), exercise)
    swaption.setPricingEngine(engine(ql.HullWhite(quantlib_curve(), 0.1, 0.01), *options))
    return swaption.NPV()


@pytest.mark.parametrize("payer", [True, False])
@pytest.mark.parametrize(("strike", "expiry"), [(0.03, 1.0), (0.04, 1.0), (0.04, 0.6)])
def test_european_against_jamshidian(strike, expiry, payer):
    exercise = ql.EuropeanExercise(day(expiry))
    exact = quantlib_value(ql.JamshidianSwaptionEngine, exercise, strike, payer)
    swaption = mc.Swaption(YEARS, strike, notional=100, payer=payer, expiry=expiry)
    assert_agrees(PRICER.price(swaption), exact, max_stderr=2e-4)


def test_payer_less_receiver_is_the_swap_under_cir():
    model = mc.Cir(0.5, 0.05, 0.1)
    terms = {"schedule": [2, 3, 4], "strike": 0.04, "accruals": [1.02, 1.01]}
    result = rates_only(model).price(mc.Swaption(**terms) - mc.Swaption(**terms, payer=False))
    bonds = [ql.CoxIngersollRoss(0.03, 0.05, 0.5, 0.1).discountBond(0, t, 0.03) for t in (2, 3, 4)]
    assert_agrees(result, np.dot(bonds, [1, -0.0408, -1.0404]), max_stderr=2e-6)


@pytest.mark.parametrize(
    ("strike", "payer", "dates"),
    [(0.04, True, None), (0.04, False, None), (0.06, True, None), (0.03, True, [0.8, 2.8, 5.0])],
)
def test_bermudan_against_finite_differences(strike, payer, dates):
    exercise = ql.BermudanExercise([day(t) for t in dates or YEARS[:-1]])
    exact = quantlib_value(ql.FdHullWhiteSwaptionEngine, exercise, strike, payer, 500, 500)
    swaption = mc.BermudanSwaption(YEARS, strike, notional=100, payer=payer, exercise=dates)
    # The fitted rule loses up to about 0.1%, as docs/rates.md states.
    assert_agrees(PRICER.price(swaption, paths=2**18), exact, max_stderr=0.005, slack=1e-3 * exact)


def test_a_bermudan_with_one_date_is_european():
    bermudan, european = mc.BermudanSwaption(YEARS, 0.04, exercise=[1]), mc.Swaption(YEARS, 0.04)
    assert PRICER.price(bermudan).value == pytest.approx(PRICER.price(european).value, rel=1e-12)


def test_a_bermudan_under_way_keeps_the_dates_to_come():
    market = mc.Market(CURVE, valuation_date="2025-01-01")
    pricer = mc.MonteCarloPricer(market, {}, short_rate=PRICER.short_rate)
    dates = ["2024-03-15", "2025-03-15", "2026-03-15", "2027-03-15"]
    seasoned = pickle.loads(pickle.dumps(mc.BermudanSwaption(dates, 0.03)))
    fresh = PRICER.price(mc.BermudanSwaption([0.2, 1.2, 2.2], 0.03))
    assert pricer.price(seasoned).value == pytest.approx(fresh.value, rel=1e-9)


def test_a_bermudan_deep_in_the_money_is_exercised_today():
    result = PRICER.price(mc.BermudanSwaption([0, 1, 2], 0.2, payer=False))
    assert result.value == pytest.approx(0.2 * CURVE.discount(1.0) + 1.2 * CURVE.discount(2.0) - 1)


@pytest.mark.parametrize("short_rate", [None, mc.HullWhite(0.1, 0.0)])
def test_with_certain_rates_the_best_date_is_taken(short_rate):
    bonds = CURVE.discount(np.array(YEARS, float))
    best = max(bonds[k] - bonds[-1] - 0.04 * bonds[k + 1 :].sum() for k in range(9))
    result = rates_only(short_rate, CURVE).price(mc.BermudanSwaption(YEARS, 0.04), paths=64)
    assert result.value == pytest.approx(best)


@pytest.mark.parametrize("kind", [mc.Swaption, mc.BermudanSwaption])
def test_expired(kind):
    result = PRICER.price(kind([-2, -1, 3], 0.0))
    assert (result.value, result.diagnostics["expired"]) == (0, True)


def test_refusals():
    with pytest.raises(mc.InputError, match=r"Swaption\.schedule must not be before"):
        mc.Swaption([1, 2], 0.04, expiry=1.5)
    with pytest.raises(mc.InputError, match=r"Swaption\.notional must be"):
        mc.Swaption([1, 2], 0.04, notional=-1)
    with pytest.raises(mc.InputError, match="after the start of the last period"):
        PRICER.price(mc.BermudanSwaption([1, 2, 3], 0.04, exercise=[1, 2.5]))
