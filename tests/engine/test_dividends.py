import attrs
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import mcframe as mc
from tests.rate_formulas import CURVE
from tests.support import CALL, MyCev, assert_agrees

HESTON = mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5)
MODELS = [mc.BlackScholes(0.2), HESTON, MyCev(2.0, 0.5)]


def paying(dividends, model=None, *, spot=100, rate=0.05, valuation_date=None, **terms):
    asset = mc.Asset(spot, dividends=dividends, **terms)
    market = mc.Market(rate, {"A": asset}, valuation_date=valuation_date)
    return mc.MonteCarloPricer(market, {"A": model or mc.BlackScholes(0.2)})


def call_value(spot, expiry=1.0, strike=100):
    return mc.analytic.black_scholes(spot=spot, strike=strike, rate=0.05, vol=0.2, expiry=expiry)


@pytest.mark.parametrize(("strike", "value"), [(50, 46.225952), (150, 1.470712)])
def test_one_dividend(strike, value):
    """The exact method of Haug, Haug and Lewis (2003), as computed by Healy."""
    pricer = paying({0.5: 7}, mc.BlackScholes(0.3), rate=0.06)
    result = pricer.price(mc.European("A", mc.Call(strike), 1.0), paths=2**19)
    assert_agrees(result, value, max_stderr=5e-4)


def test_seven_dividends():
    """Vellekoop and Nieuwenhuis's case, as computed by Healy."""
    dividends = dict(zip(np.arange(7) + 0.9, [6, 6.5, 7, 7.5, 8, 8, 8], strict=True))
    pricer = paying(dividends, mc.BlackScholes(0.25), rate=0.06)
    result = pricer.price(mc.European("A", mc.Call(100), 7.0), paths=2**19)
    assert_agrees(result, 19.482286, max_stderr=0.003)


def test_escrowed_dividends():
    """Hull, Options, Futures, and Other Derivatives, 5th edition, page 253."""
    pricer = paying(
        {2 / 12: 0.5, 5 / 12: 0.5}, mc.BlackScholes(0.3), spot=40, rate=0.09, escrowed=True
    )
    result = pricer.price(mc.European("A", mc.Call(40), 0.5))
    assert_agrees(result, 3.67, max_stderr=1e-3, slack=0.005)


def test_an_escrowed_dividend_after_expiry_lowers_the_strike():
    result = paying({0.5: 3, 1.5: 10}, escrowed=True).price(CALL)
    risky = 100 - 3 * np.exp(-0.025) - 10 * np.exp(-0.075)
    assert_agrees(result, call_value(risky, strike=100 - 10 * np.exp(-0.025)), max_stderr=2e-3)


@pytest.mark.parametrize("escrowed", [False, True])
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_the_discounted_spot_with_dividends_is_a_martingale(model, escrowed):
    dividends = {0.3: 4.0, 1.0: 5.0, 1.3: 2.0, 4.0: 9.0}
    pricer = paying(dividends, model, rate=CURVE, dividend_yield=0.01, escrowed=escrowed)
    results = pricer.price_many(
        {t: mc.European("A", mc.Forward(0), t) for t in (0.2, 1.0, 1.5)}, paths=2**14
    )
    for t, result in results.items():
        paid = (
            x * CURVE.discount(ex) * np.exp(0.01 * ex) for ex, x in dividends.items() if ex <= t
        )
        exact = (100 - sum(paid)) * np.exp(-0.01 * t)
        assert_agrees(result, exact, max_stderr=0.02)
        assert pricer.market.forward("A", t) * CURVE.discount(t) == pytest.approx(exact)


@pytest.mark.parametrize("escrowed", [False, True])
def test_a_fixing_on_the_ex_date_sees_the_lower_price(escrowed):
    pricer = paying({0.1 + 0.2: 10}, mc.BlackScholes(0.0), rate=0.0, escrowed=escrowed)
    assert pricer.simulate([0, 0.299, 0.3, 0.4], paths=2)["A"][0] == pytest.approx(
        [100, 100, 90, 90]
    )


def test_a_dividend_at_expiry_raises_the_strike():
    assert_agrees(paying({1.0: 5}).price(CALL), call_value(100, strike=105), max_stderr=1e-3)


def test_dates_and_dividends_that_do_not_count():
    dated = {"2024-06-01": 3, "2025-01-01": 3, "2025-03-15": 4, "2027-01-01": 9}
    result = paying(dated, valuation_date="2025-01-01").price(
        mc.European("A", mc.Call(100), "2026-01-01")
    )
    assert result.value == pytest.approx(paying({73 / 365: 4}).price(CALL).value, rel=1e-12)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_dividend_above_the_price_leaves_zero(model):
    before, at, after = paying({0.5: 100}, model).simulate([0.5 - 1e-8, 0.5, 1.0])["A"].T
    assert at == pytest.approx(np.maximum(before - 100, 0), abs=0.02)
    assert 0.3 < np.mean(at < 1e-100) < 0.6
    assert after[at < 1e-100] == pytest.approx(0, abs=1e-100)
    if model.positive:  # Euler's scheme itself can step below zero.
        assert after.min() >= 0


def test_a_put_when_the_dividend_can_take_everything():
    def discounted_put(z):
        spot = max(100 * np.exp(0.015 + 0.2 * 0.5**0.5 * z) - 95, 1e-12)
        return (
            (call_value(spot, 0.5, 10) - spot + 10 * np.exp(-0.025)) * np.exp(-0.025) * norm.pdf(z)
        )

    result = paying({0.5: 95}).price(mc.European("A", mc.Put(10), 1.0))
    assert_agrees(result, quad(discounted_put, -8, 8, points=[-0.47])[0], max_stderr=1e-3)


@attrs.frozen
class Survives(mc.Product):
    lower: float | None = None
    upper: float | None = None

    def cashflows(self, path):
        yield 1.0, path.survival("A", 0.0, 1.0, lower=self.lower, upper=self.upper)


@pytest.mark.parametrize("escrowed", [False, True])
@pytest.mark.parametrize("ex", [0.5, 1.0])
@pytest.mark.parametrize(
    ("barrier", "survives"),
    [({"lower": 96}, 0), ({"lower": 90}, 1), ({"upper": 102.52}, 0), ({"upper": 106}, 1)],
)
def test_a_barrier_sees_both_sides_of_the_drop(barrier, survives, ex, escrowed):
    pricer = paying({ex: 10}, mc.BlackScholes(0.0), escrowed=escrowed)
    value = pricer.price(Survives(**barrier), paths=64).value
    assert value == pytest.approx(survives * np.exp(-0.05))


class InCents(MyCev):
    def initial_state(self, market):
        return 100 * market.spot

    def price(self, t, state, market):
        return state / 100


def test_a_model_that_cannot_honour_dividends_is_refused_and_can_escrow_them():
    with pytest.raises(mc.InputError, match="cash dividends, which InCents cannot honour"):
        paying({0.5: 5}, InCents(0.2, 1.0)).price(CALL)
    result = paying({0.5: 5}, InCents(0.2, 1.0), escrowed=True).price(CALL, paths=2**14)
    assert_agrees(result, call_value(100 - 5 * np.exp(-0.025)), max_stderr=0.005)


def test_refusals():
    with pytest.raises(mc.InputError, match=r"Asset\.dividends\[0\.5\] must be"):
        mc.Asset(100, dividends={0.5: -1})
    with pytest.raises(mc.InputError, match="must be worth less than its spot"):
        paying({0.5: 110}, escrowed=True)
    with pytest.raises(mc.InputError, match="no valuation_date"):
        paying({"2025-06-01": 1})
