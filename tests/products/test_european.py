import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.stats import norm

import mcframe as mc
from tests.support import CALL, assert_agrees, one_asset, several_assets

HAUG = 1e-4  # Haug's tables have four decimals.


@pytest.mark.parametrize(
    ("payoff", "spot", "rate", "income", "vol", "expiry", "expected"),
    [
        (mc.Call(100), 100, 0.01, 0, 0.4, 0.5, 11.46936),
        (mc.Call(100), 100, 0.05, 0.02, 0.15, 1, 7.33687),
        (mc.Put(60), 100, 0.05, 0, 0.2, 2, 0.113264),
        (mc.Call(105), 100, 0.05, 0, 0.2, 1, 8.02135),
        (mc.Call(100), 100, 0.05, 0, 0.2, 0.25 / 365, 0.2105),
        # Haug (1998), The Complete Guide to Option Pricing Formulas, pp. 88-90.
        (mc.CashDigital(80, 10, above=False), 100, 0.06, 0.06, 0.35, 0.75, 2.6710),
        (mc.AssetDigital(65, above=False), 70, 0.07, 0.05, 0.27, 0.5, 20.2069),
        (mc.GapDigital(50, 57), 50, 0.09, 0, 0.2, 0.5, -0.0053),
    ],
)
def test_one_asset(payoff, spot, rate, income, vol, expiry, expected):
    pricer = one_asset(mc.BlackScholes(vol), spot=spot, rate=rate, dividend_yield=income)
    result = pricer.price(mc.European("A", payoff, expiry), paths=2**20)
    assert_agrees(result, expected, max_stderr=3e-4, slack=HAUG / 2)


QUARTERS = mc.Basket(dict.fromkeys("ABCD", 0.25))
THREE_WAY = [[1, 0.2, 0.8], [0.2, 1, 0.4], [0.8, 0.4, 1]]


@pytest.mark.parametrize(
    (
        "underlying",
        "strike",
        "spots",
        "vols",
        "rho",
        "rate",
        "incomes",
        "expiry",
        "expected",
        "error",
    ),
    [
        (mc.Spread("A", "B"), 0, [10, 10], [0.15, 0.1], 0.5, 0.1, [0.02, 0.01], 1, 0.471747, 1e-4),
        (mc.Spread("A", "B"), 5, [100, 100], [0.2, 0.2], 0.5, 0.05, None, 1, 5.81985, 1e-3),
        # Haug (1998), p. 58.
        (
            mc.BestOf(["A", "B"]),
            98,
            [100, 105],
            [0.11, 0.16],
            0.63,
            0.05,
            [0.06, 0.09],
            0.5,
            8.0701,
            1e-3,
        ),
        (
            mc.WorstOf(["A", "B"]),
            98,
            [100, 105],
            [0.11, 0.16],
            0.63,
            0.05,
            [0.06, 0.09],
            0.5,
            2.9340,
            1e-3,
        ),
        # Krekel et al. (2004); Dempster and Hong (2002); Deng, Li and Zhou (2008).
        (QUARTERS, 100, [100] * 4, [0.4] * 4, 0.5, 0, None, 5, 28.0073695, 0.01),
        (QUARTERS, 100, [100] * 4, [0.05, 0.05, 0.05, 1], 0.5, 0, None, 5, 19.4590950, 0.2),
        (mc.Spread("A", "B"), 2, [100, 96], [0.2, 0.1], 0.5, 0.1, [0.05] * 2, 1, 7.5423239, 1e-3),
        (
            mc.Basket({"A": 1, "B": -1, "C": -1}),
            40,
            [150, 60, 50],
            [0.3] * 3,
            THREE_WAY,
            0.05,
            None,
            91 / 365,
            7.6502205,
            1e-3,
        ),
    ],
)
def test_several_assets(
    underlying, strike, spots, vols, rho, rate, incomes, expiry, expected, error
):
    pricer = several_assets(spots, vols, rho, rate=rate, dividend_yields=incomes)
    result = pricer.price(mc.European(underlying, mc.Call(strike), expiry), paths=2**20)
    assert_agrees(result, expected, max_stderr=error, slack=HAUG / 2)


class FiveAssetDeal(mc.Product):
    def cashflows(self, path):
        a, b, c, d, e = (path.spot(name, 0.25) for name in "ABCDE")
        yield 0.25, np.maximum(a - b + c - d - 5, 0) * (e > 105)


def test_five_assets_with_singular_and_uneven_correlations():
    uneven = np.zeros((5, 5))
    uneven[np.triu_indices(5, 1)] = [
        -0.4682,
        -0.3034,
        -0.1774,
        0.1602,
        -0.3297,
        0.1381,
        -0.7272,
        -0.3273,
        0.6106,
        -0.1442,
    ]
    for correlation, expected in ((-0.25, 2.188), (uneven + uneven.T + np.eye(5), 5.466)):
        result = several_assets([100] * 5, [0.2] * 5, correlation).price(
            FiveAssetDeal(), paths=2**20
        )
        assert_agrees(result, expected, max_stderr=0.003, slack=0.0005)


@pytest.mark.parametrize("rho", [1, -1])
def test_perfect_correlation(rho):
    expected = mc.analytic.margrabe(spots=(100, 95), vols=(0.2, 0.3), correlation=rho, expiry=1)
    exchange = mc.European(mc.Spread("A", "B"), mc.Call(0), 1.0)
    assert_agrees(
        several_assets([100, 95], [0.2, 0.3], rho).price(exchange), expected, max_stderr=0.003
    )


@given(st.floats(50, 150), st.floats(0.05, 0.5), st.floats(-0.02, 0.1), st.floats(0.1, 3))
def test_put_call_parity(strike, vol, rate, expiry):
    call, put, straddle = (
        mc.European("A", f(strike), expiry) for f in (mc.Call, mc.Put, mc.Straddle)
    )
    pricer = one_asset(mc.BlackScholes(vol), rate=rate, source=mc.Philox())
    book = pricer.price_many({"forward": call - put, "nothing": call + put - straddle})
    assert_agrees(book["forward"], 100 - strike * np.exp(-rate * expiry), max_stderr=0.5)
    assert book["nothing"].value == pytest.approx(0, abs=1e-12)


def test_curves_term_volatility_and_late_payment_together():
    rate, income = (
        mc.Curve.from_zero_rates([1, 3], [0.02, 0.06]),
        mc.Curve.from_zero_rates([1, 2], [0.03, 0.01]),
    )
    pricer = one_asset(
        mc.BlackScholes({0.5: 0.3, 1.0: 0.25, 2.0: 0.25}), rate=rate, dividend_yield=income
    )
    forward = 100 * np.exp((0.03 - 0.02) * 1.5)
    expected = np.exp(-0.18) * mc.analytic.black(
        forward=forward, strike=100, variance=0.25**2 * 1.5
    )
    result = pricer.price(mc.European("A", mc.Call(100), 1.5, payment=3.0))
    assert_agrees(result, expected, max_stderr=0.005)


def test_zero_volatility_is_exact_even_when_nothing_is_paid():
    pricer = one_asset(mc.BlackScholes(0))
    for strike, expected in ((100, 100 - 100 * np.exp(-0.05)), (200, 0)):
        result = pricer.price(mc.European("A", mc.Call(strike), 1.0))
        assert (result.value, result.stderr, result.notes) == (pytest.approx(expected), 0, ())


@pytest.mark.parametrize("model", [mc.BlackScholes(0.2), mc.Heston(0.04, 1, 0.04, 0.3, 0)])
def test_on_expiry_day_and_after_payment(model):
    pricer = one_asset(model, spot=110)
    today = pricer.price(mc.European("A", mc.Call(100), 0))
    assert (today.value, today.stderr, today.diagnostics["expired"]) == (10, 0, False)
    paid = pricer.price(mc.European("A", mc.Call(100), -0.01))
    assert (paid.value, paid.stderr, paid.diagnostics["expired"]) == (0, 0, True)
    assert "expired" in repr(paid)


def test_integers_are_the_same_as_floats():
    assert one_asset(spot=100).price(CALL) == one_asset(spot=100.0).price(
        mc.European("A", mc.Call(100.0), 1)
    )


def test_a_digital_that_no_path_pays_claims_no_error():
    result = one_asset().price(mc.European("A", mc.CashDigital(1000), 1.0))
    assert (result.value, result.stderr, result.diagnostics["no_path_paid"]) == (0, np.inf, True)
    assert "no path paid" in repr(result)


def test_replicates_that_happen_to_agree_do_not_claim_zero_error():
    strike = 100 * np.exp(0.03 + 0.2 * norm.ppf(0.5 + 1e-7))
    result = one_asset().price(mc.European("A", mc.CashDigital(strike), 1.0))
    assert_agrees(result, np.exp(-0.05) * (0.5 - 1e-7), max_stderr=2e-5)
