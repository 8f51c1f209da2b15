import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, one_asset

EASY = mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5)
HARD = mc.Heston(0.04, 0.5, 0.04, 1.0, -0.9)
HARD_VALUE = 13.08467
TEN_YEARS = mc.European("A", mc.Call(100), 10.0)
CASES = {  # model, rate, dividend yield, expiry, prices by strike
    "textbook": (EASY, 0.05, 0, 1, {100: 10.30086}),
    "Andersen (2008) I": (HARD, 0, 0, 10, {70: 35.8497697, 100: HARD_VALUE, 140: 0.29577444}),
    "Andersen (2008) II": (mc.Heston(0.04, 0.3, 0.04, 0.9, -0.5), 0, 0, 15, {100: 16.6492229}),
    "Andersen (2008) III": (
        mc.Heston(0.09, 1, 0.09, 1, -0.3),
        0,
        0,
        5,
        {70: 38.7720441, 140: 9.9830678},
    ),
    "Broadie and Kaya (2006)": (mc.Heston(0.09, 2, 0.09, 1, -0.3), 0.05, 0, 5, {100: 34.99975835}),
    "Lewis": (mc.Heston(0.04, 4, 0.25, 1, -0.5), 0.01, 0.02, 1, {100: 16.070154917028834}),
    "Kahl and Jaeckel (2005)": (mc.Heston(0.16, 1, 0.16, 2, -0.8), 0, 0, 10, {200: 4.95212}),
}


@pytest.mark.parametrize("paths", [2**16, pytest.param(2**20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_the_default_scheme_prices_the_hard_cases(case, paths):
    model, rate, income, expiry, prices = CASES[case]
    # Puts are bounded, so their error bars are small; the forward is tested below.
    puts = {strike: mc.European("A", mc.Put(strike), expiry) for strike in prices}
    book = one_asset(model, rate=rate, dividend_yield=income).price_many(puts, paths=paths)
    for strike, call in prices.items():
        put = call - 100 * np.exp(-income * expiry) + strike * np.exp(-rate * expiry)
        assert_agrees(book[strike], put, max_stderr=50 / paths**0.5, slack=0.001 * call)


@pytest.mark.parametrize("model", [EASY, HARD, attrs.evolve(EASY, rho=0.5)])
def test_the_forward_is_exact_at_any_step(model):
    pricer = one_asset(model, dividend_yield=0.02, discretization=mc.QuadraticExponential(1))
    result = pricer.price(mc.European("A", mc.Forward(0), 3.0), paths=2**18)
    assert_agrees(result, 100 * np.exp(-0.06), max_stderr=0.05)


@pytest.mark.parametrize(
    ("scheme", "bias", "paper_stderr"),
    [  # Andersen (2008), Table 2.
        (mc.Euler(1), 6.394, 0.029),
        (mc.HestonEuler(8), 1.051, 0.015),
        (mc.Euler(32), 0.243, 0.014),
        (mc.QuadraticExponential(1, martingale=False), 1.022, 0.013),
        (mc.QuadraticExponential(4, martingale=False), 0.049, 0.013),
        (mc.QuadraticExponential(1), 0.233, 0.013),
    ],
    ids=repr,
)
def test_published_biases(scheme, bias, paper_stderr):
    result = one_asset(HARD, rate=0, discretization=scheme).price(TEN_YEARS, paths=2**18)
    assert_agrees(result, HARD_VALUE + bias, max_stderr=0.06, slack=3 * paper_stderr)


@pytest.mark.parametrize(
    ("fix", "steps", "printed"),
    [
        pytest.param(fix, steps, value, marks=[pytest.mark.slow] * (steps > 100))
        for fix, values in (
            ("absorption", (28.3, 27.1, 25.6, 24.8)),
            ("reflection", (45.1, 41.3, 37.1, 34.6)),
        )
        for steps, value in zip((100, 200, 500, 1000), values, strict=True)
    ],
)
def test_textbook_euler_prices(fix, steps, printed):
    scheme = mc.HestonEuler(steps / 10, negative_variance=fix)
    result = one_asset(HARD, rate=0, discretization=scheme).price(TEN_YEARS, paths=2**18)
    assert result.stderr < 0.15
    assert result.value == pytest.approx(printed, abs=0.4)


@pytest.mark.parametrize("vol_of_vol", [0, 1e-10])
@pytest.mark.parametrize("kappa", [0, 1.2])
def test_no_vol_of_vol_is_black_scholes(vol_of_vol, kappa):
    result = one_asset(mc.Heston(0.04, kappa, 0.04, vol_of_vol, -0.5)).price(CALL)
    assert_agrees(result, BASE_CALL_VALUE, max_stderr=0.002)


@pytest.mark.parametrize(
    "edge",
    [{"kappa": 0}, {"rho": 1}, {"rho": -1}, {"v0": 0}, {"theta": 0}, {"v0": 0, "theta": 0},
     {"vol_of_vol": 0, "v0": 0.09}, {"kappa": 30}],
    ids=str,
)  # fmt: skip
def test_parameters_at_their_edges(edge):
    model = attrs.evolve(EASY, **edge)
    expected = mc.analytic.heston(model, spot=100, strike=100, expiry=1, rate=0.05)
    assert_agrees(one_asset(model).price(CALL), expected, max_stderr=0.02, slack=0.001 * expected)


def test_a_step_with_an_infinite_forward_is_refused():
    pricer = one_asset(
        mc.Heston(0.04, 0.5, 0.04, 2.0, 0.9), discretization=mc.QuadraticExponential(0.5)
    )
    with pytest.raises(mc.InputError, match="Raise steps_per_year"):
        pricer.price(TEN_YEARS)


def test_both_its_own_correlation_and_the_markets_are_kept():
    market = mc.Market(0.0, {"A": mc.Asset(100), "B": mc.Asset(100), "C": mc.Asset(100)}, 0.6)
    models = {"A": EASY, "B": mc.BlackScholes(0.2), "C": attrs.evolve(EASY, rho=0.7)}
    pricer = mc.MonteCarloPricer(market, models)
    returns = np.log([rows[:, 0] for rows in pricer.simulate([0.004], paths=2**14).values()])
    np.testing.assert_allclose(np.corrcoef(returns), market.correlation_matrix("ABC"), atol=0.005)
    book = pricer.price_many({name: mc.European(name, mc.Call(120), 1.0) for name in "ABC"})
    for name in "AC":
        expected = mc.analytic.heston(models[name], spot=100, strike=120, expiry=1)
        assert_agrees(book[name], expected, max_stderr=0.02)
