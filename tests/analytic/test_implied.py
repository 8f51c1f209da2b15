import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st

import mcframe as mc
from mcframe.analytic import black_scholes, implied_vol
from mcframe.numerics.implied import implied_deviation, log_time_value

BASE = {"spot": 100, "strike": 100, "expiry": 1, "rate": 0.05}


def test_round_trip_out_to_30_deviations():
    deviation, distance = np.meshgrid(np.geomspace(1e-3, 4, 40), np.linspace(0, 30, 61))
    for sign in (1, -1):
        terms = {"spot": 1.0, "strike": np.exp(sign * distance * deviation), "expiry": 1}
        price = black_scholes(vol=deviation, call=sign > 0, **terms)
        np.testing.assert_allclose(implied_vol(price, call=sign > 0, **terms), deviation, 1e-9)


def test_the_core_works_where_prices_underflow():
    k, s = np.meshgrid([0, 1e-9, 1e-3, 1, 50], np.geomspace(1e-8, 8, 30))
    np.testing.assert_allclose(implied_deviation(k, log_time_value(k, s)), s, rtol=1e-8)


@given(st.floats(60, 160), st.floats(0.15, 2), st.floats(0.3, 10), st.booleans())
def test_against_quantlib(strike, vol, expiry, call):
    forward, discount = 100 * np.exp(0.03 * expiry), np.exp(-0.05 * expiry)
    kind = ql.Option.Call if call else ql.Option.Put
    price = ql.blackFormula(kind, strike, forward, vol * expiry**0.5, discount)
    terms = {"spot": 100, "strike": strike, "expiry": expiry, "rate": 0.05, "dividend_yield": 0.02}
    assert implied_vol(price, call=call, **terms) == pytest.approx(vol, abs=1e-6)


def test_prices_without_a_volatility_give_nan_and_intrinsic_gives_zero():
    intrinsic = 100 - 100 * np.exp(-0.05)
    vols = implied_vol([intrinsic, intrinsic - 0.01, 100, 101, np.nan, None, -1, np.inf], **BASE)
    assert vols[0] == 0
    assert np.isnan(vols[1:]).all()
    assert implied_vol(0, call=False, **BASE) == 0


def test_calls_and_puts_mix_and_a_number_gives_a_float():
    vols = implied_vol([10.450583572, 5.573526022], call=[True, False], **BASE)
    np.testing.assert_allclose(vols, 0.2, 1e-9)
    assert type(implied_vol(10, **BASE)) is float


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"expiry": 0}, "expiry"),
        ({"call": "put"}, "call"),
        ({"strike": [90, 100, 110]}, "broadcast"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(mc.InputError, match=message):
        implied_vol([10, 11], **BASE | change)
