import numpy as np
import pytest

import mcframe as mc
from tests.support import assert_agrees, one_asset, several_assets

MONTHS = np.arange(1, 13) / 12


@pytest.mark.parametrize(
    ("model", "spot", "rate", "strike", "fixings", "expected", "slack"),
    [
        (mc.BlackScholes(0.2), 100, 0.05, 104, [1, 2, 3, 4, 5], 15.846, 5e-4),
        # Cerny and Kyriakou (2011), Table 4; Lord (2006); Ballestra, Pacelli and Zirilli (2007).
        (mc.BlackScholes(0.17801), 100, 0.0367, 100, [0, *MONTHS], 4.8819616, 0),
        (mc.BlackScholes(0.5), 100, 0.05, 116.4741, [1, 2, 3, 4, 5], 26.578, 5e-4),
        (mc.Heston(0.09, 11.35, 0.022, 0.618, -0.5), 120, 0.05, 100, MONTHS, 22.5, 0.03),
    ],
)
def test_published_arithmetic_asians(model, spot, rate, strike, fixings, expected, slack):
    result = one_asset(model, spot=spot, rate=rate).price(
        mc.Asian("A", mc.Call(strike), fixings), paths=2**18
    )
    assert_agrees(result, expected, max_stderr=expected / 1000, slack=slack)


@pytest.mark.parametrize(
    ("spot", "rate", "vol", "expiry", "expected"),
    [  # Linetsky (2004), Table 3.
        (2, 0.02, 0.1, 1, 0.0559860415),
        (2, 0.18, 0.3, 1, 0.2183875466),
        (2, 0.0125, 0.25, 2, 0.1722687410),
        (1.9, 0.05, 0.5, 1, 0.1931737903),
        (2, 0.05, 0.5, 1, 0.2464156905),
        (2.1, 0.05, 0.5, 1, 0.3062203648),
        (2, 0.05, 0.5, 2, 0.3500952190),
    ],
)
def test_continuous_arithmetic_asians(spot, rate, vol, expiry, expected):
    pricer = one_asset(mc.BlackScholes(vol), spot=spot, rate=rate)
    assert_agrees(
        pricer.price(mc.ContinuousAsian("A", mc.Call(2), expiry)),
        expected,
        max_stderr=expected / 1500,
    )


def test_a_continuous_geometric_asian():
    # Haug (1998), pp. 96-97.
    put = mc.ContinuousAsian("A", mc.Put(85), 0.25, average="geometric")
    assert_agrees(
        one_asset(spot=80, dividend_yield=-0.03).price(put), 4.6922, max_stderr=5e-4, slack=1e-4
    )


def test_a_continuous_asian_under_way_is_a_scaled_fresh_one():
    seasoned = mc.ContinuousAsian("A", mc.Call(100), 1.0, start=-3.0, past_average=102)
    book = one_asset().price_many({0: seasoned, 1: mc.ContinuousAsian("A", mc.Call(94), 1.0) / 4})
    assert book[0].value == pytest.approx(book[1].value, rel=1e-12)
    with pytest.raises(mc.InputError, match="past_average must be given"):
        one_asset().price(mc.ContinuousAsian("A", mc.Call(100), 1.0, start=-3.0))


def test_unsorted_and_nearly_equal_fixings_share_a_point_and_all_count():
    fixings = [1.0, 0.3, 0.1 + 0.2, 0.7]
    result = one_asset().price(mc.Asian("A", mc.Call(100), fixings, "geometric"))
    expected = mc.analytic.geometric_asian(
        spot=100, strike=100, fixings=fixings, vol=0.2, rate=0.05
    )
    assert_agrees(result, expected, max_stderr=0.002)
    assert result.diagnostics["steps"] == 3


def test_fixing_exercise_and_payment_times_are_all_honoured():
    # The level at 2 and the geometric mean are jointly lognormal, so it is an exchange option.
    times = np.array([0.5, 1.0])
    variance = 0.04 * np.minimum.outer(times, times).mean()
    mean = 100 * np.exp(0.03 * times.mean() + variance / 2)
    spread = 0.04 * 2 + variance - 2 * 0.04 * times.mean()
    expected = np.exp(-0.05 * 2.5) * mc.analytic.black(
        forward=100 * np.exp(0.1), strike=mean, variance=spread
    )
    asian = mc.Asian(
        "A", mc.Call(0), times, "geometric", average_strike=True, expiry=2, payment=2.5
    )
    assert_agrees(one_asset().price(asian), expected, max_stderr=0.005)


def test_an_asian_on_a_basket():
    asian = mc.Asian(mc.Basket({"A": 1, "B": 2}), mc.Forward(0), MONTHS)
    expected = 200 * np.exp(0.05 * (MONTHS - 1)).mean()
    assert_agrees(
        several_assets([100, 50], [0.2, 0.3], 0.4).price(asian), expected, max_stderr=0.003
    )


def test_a_fully_fixed_asian_has_no_error():
    fixings = {-0.3: 100, -0.2: 110, -0.1: 120}
    result = one_asset(fixings=fixings).price(
        mc.Asian("A", mc.Call(100), list(fixings), payment=0.25)
    )
    assert (result.value, result.stderr, result.notes) == (pytest.approx(9.8758, abs=5e-5), 0, ())


def test_a_missing_fixing_is_refused_by_asset_and_date():
    market = mc.Market(
        0.05, {"A": mc.Asset(100)}, None, "2025-03-01", fixings={"A": {"2025-01-01": 99}}
    )
    asian = mc.Asian("A", mc.Call(100), ["2025-01-01", "2025-02-01", "2025-04-01"])
    with pytest.raises(mc.InputError, match="fixing of 'A' at 2025-02-01"):
        mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.2)}).price(asian)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"fixings": []}, "at least 1"),
        ({"fixings": 1.0}, "must be a list"),
        ({"fixings": [1, 2], "expiry": 1.5}, r"Asian\.expiry must not be before Asian\.fixings"),
        (
            {"fixings": ["2030-01-02"], "payment": "2030-01-01"},
            r"Asian\.payment must not be before",
        ),
        ({"fixings": [1], "average": "harmonic"}, "must be one of"),
    ],
)
def test_contradictory_terms(terms, message):
    with pytest.raises(mc.InputError, match=message):
        mc.Asian("A", mc.Call(100), **terms)
