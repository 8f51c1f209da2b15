import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.rate_formulas import CURVE, hybrid_call
from tests.support import CALL, MyCev, assert_agrees

QUANTO = mc.Quanto(0.05, fx_vol=0.1, correlation=0.3)


def foreign(model, quanto=QUANTO, *, dividend_yield=0.04, dividends=None, **options):
    asset = mc.Asset(100, dividend_yield, dividends, quanto=quanto)
    market = mc.Market(0.08, {"A": asset}, {("A", "rate"): 0.5})
    return mc.MonteCarloPricer(market, {"A": model}, **options)


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (mc.BlackScholes(0.2), None),
        (mc.Heston(0.04, 1.0, 0.04, 0.0, -0.5), None),
        (MyCev(0.2, 1.0), mc.WeakOrder2(32)),
    ],
)
@pytest.mark.parametrize(
    ("payoff", "rate", "value"), [(mc.Call(105), 1.5, 5.3280), (mc.Put(105), 1, 8.1636)]
)
def test_haug(model, scheme, payoff, rate, value):
    """Haug (1998), Option Pricing Formulas, pages 105 and 106."""
    result = foreign(model, discretization=scheme).price(rate * mc.European("A", payoff, 0.5))
    assert_agrees(result, value, max_stderr=1.5e-3, slack=1.5e-4)


def test_curves_of_foreign_rates_and_of_volatility():
    pricer = foreign(mc.BlackScholes({1.0: 0.1, 3.0: 0.3}), mc.Quanto(CURVE, 0.2, -0.7))
    integral_of_vol = 0.1 + 2 * np.sqrt((0.27 - 0.01) / 2)
    exact = 100 / CURVE.discount(3.0) * np.exp(0.14 * integral_of_vol - 0.12 - 0.24)
    assert_agrees(pricer.price(mc.European("A", mc.Forward(0), 3.0)), exact, max_stderr=0.01)


def test_cash_dividends_grow_at_the_quanto_carry():
    result = foreign(mc.BlackScholes(0.2), dividends={0.25: 10}).price(
        mc.European("A", mc.Forward(0), 1.0)
    )
    exact = (100 * np.exp(0.004) - 10 * np.exp(0.003)) * np.exp(-0.08)
    assert_agrees(result, exact, max_stderr=1e-3)


def changed_measure(model, quanto):
    """The call's price by Girsanov's theorem, from the asset and the currency as seen abroad."""
    assets = {"A": mc.Asset(100, 0.04), "home": mc.Asset.fx(1.0, foreign_rate=0.08)}
    market = mc.Market(quanto.foreign_rate, assets, -quanto.correlation)
    abroad = mc.MonteCarloPricer(market, {"A": model, "home": mc.BlackScholes(quanto.fx_vol)})

    @attrs.frozen
    class PaidInHomeCurrency(mc.Product):
        def cashflows(self, path):
            yield 1.0, np.maximum(path.spot("A", 1.0) - 100, 0) * path.spot("home", 1.0)

    return abroad.price(PaidInHomeCurrency(), paths=2**15)


@pytest.mark.parametrize("model", [MyCev(4.0, 0.4), mc.Heston(0.09, 1.2, 0.04, 0.6, 0.0)], ids=repr)
def test_a_volatility_that_moves(model):
    quanto = mc.Quanto(0.05, fx_vol=0.2, correlation=-0.8)
    other = changed_measure(model, quanto)
    result = foreign(model, quanto).price(CALL)
    assert_agrees(result, other.value, max_stderr=0.02, slack=4 * other.stderr)


def test_heston_with_leverage_against_a_plain_simulation():
    """The quanto term moves the price's drift, and leaves the variance's law as it is given."""
    rng, paths, steps = np.random.default_rng(0), 40_000, 100
    v, log_forward, own_variance, integral = np.full(paths, 0.06), 0.0, 0.0, 0.0
    for _ in range(steps):
        z = rng.standard_normal(paths // 2)
        vol, dw = np.sqrt(np.maximum(v, 0) / steps), np.concatenate([z, -z])
        log_forward = log_forward - 0.5 * vol * dw - 0.125 * vol**2
        own_variance, integral = own_variance + 0.75 * vol**2, integral + vol / steps**0.5
        v = v + 1.2 * (0.04 - np.maximum(v, 0)) / steps + 0.3 * vol * dw
    forwards = 100 * np.exp(0.01 + log_forward + 0.16 * integral)
    values = np.exp(-0.08) * mc.analytic.black(forward=forwards, strike=100, variance=own_variance)
    pairs = values.reshape(2, -1).mean(axis=0)
    pricer = foreign(mc.Heston(0.06, 1.2, 0.04, 0.3, -0.5), mc.Quanto(0.05, 0.2, -0.8))
    error = pairs.std() / len(pairs) ** 0.5
    assert error < 0.02
    assert_agrees(pricer.price(CALL), pairs.mean(), max_stderr=0.01, slack=4 * error)


def test_the_domestic_short_rate_discounts_but_does_not_carry():
    pricer = foreign(mc.BlackScholes(0.2), short_rate=mc.HullWhite(0.0, 0.02))
    result = pricer.price(mc.European("A", mc.Forward(0), 2.0))
    covariance = 0.5 * 0.2 * 0.02 * 2.0**2 / 2
    assert_agrees(result, 100 * np.exp(0.008 - 0.16 - covariance), max_stderr=0.005)


def test_a_model_without_a_diffusion_coefficient_is_refused():
    class Bare(mc.Model):
        def default_scheme(self):
            return mc.Exact()

        def exact_step(self, x, step):
            return x + step.dw(0)

    with pytest.raises(mc.InputError, match="a quanto drift of 'A' needs a diffusion coefficient"):
        foreign(Bare()).price(CALL)


def test_garman_kohlhagen():
    """Haug (1998), Option Pricing Formulas, page 6."""
    market = mc.Market(0.06, {"EUR": mc.Asset.fx(1.56, foreign_rate=0.08)})
    pricer = mc.MonteCarloPricer(market, {"EUR": mc.BlackScholes(0.12)})
    assert_agrees(
        pricer.price(mc.European("EUR", mc.Call(1.6), 0.5)), 0.0291, max_stderr=1e-5, slack=5e-5
    )


def test_a_currency_with_a_foreign_curve_and_a_random_domestic_rate():
    market = mc.Market(0.05, {"EUR": mc.Asset.fx(1.1, CURVE)}, correlation=-0.4)
    pricer = mc.MonteCarloPricer(
        market, {"EUR": mc.BlackScholes(0.1)}, short_rate=mc.HullWhite(0.05, 0.01)
    )
    exact = hybrid_call(
        discount=np.exp(-0.35), vol=0.1, speed=0.05, rate_vol=0.01, rho=-0.4, expiry=7,
        spot=1.1 * CURVE.discount(7.0), strike=1.2,
    )  # fmt: skip
    assert_agrees(pricer.price(mc.European("EUR", mc.Call(1.2), 7.0)), exact, max_stderr=3e-5)
