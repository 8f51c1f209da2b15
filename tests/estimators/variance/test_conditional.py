import attrs
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import mcframe as mc
from tests.estimators.cases import (
    ASIAN,
    HESTON,
    HESTON_CALL_VALUE,
    assert_same_mean,
    black,
    black_scholes,
    philox,
    variance_share,
)
from tests.support import CALL, MyCev, RangeAccrual, assert_agrees, one_asset, several_assets

AUTOMATIC = mc.Conditional()
DIGITAL = mc.European("A", mc.CashDigital(105), 1.0)
PAYOFFS = {
    "call": mc.Call(105),
    "free call": mc.Call(0),
    "put": mc.Put(95),
    "forward": mc.Forward(90),
    "straddle": mc.Straddle(100),
    "cash": mc.CashDigital(100, cash=30, above=False),
    "asset": mc.AssetDigital(110),
    "gap": mc.GapDigital(100, 110, above=False),
}


@pytest.mark.parametrize(("rho", "b", "share"), [(0.0, 0.0, 0.333), (-0.9, 3.0, 0.0136)])
def test_textbook_variance_shares(rho, b, share):
    law, chance = (
        stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]),
        ndtr(b / (2 - 2 * rho) ** 0.5),
    )
    # Given y - rho x, the part of y that is independent of x.
    estimator = mc.Conditional(lambda x, y: ndtr((y - rho * x + b) / (1 - rho)))
    options = {"source": mc.Philox(), "estimator": estimator, "paths": 2**19}
    result = mc.expectation(lambda x, y: x <= y + b, law, **options)
    assert_agrees(result, chance, max_stderr=5e-4)
    left = result.stderr**2 * result.paths / (chance * (1 - chance))
    assert left == pytest.approx(share, rel=0.02)


def test_mixing_on_the_heston_call():
    result = one_asset(HESTON, estimator=AUTOMATIC).price(CALL)
    assert result.diagnostics["conditioning"] == "mixing"
    assert_agrees(result, HESTON_CALL_VALUE, max_stderr=0.001)
    assert variance_share(philox(HESTON), CALL, AUTOMATIC, 2**14) < 0.13


WILD = mc.Heston(0.04, 0.5, 0.04, 1.0, -0.7)


@pytest.mark.parametrize(
    ("model", "scheme", "method"),
    [
        (WILD, mc.QuadraticExponential(2), "mixing"),
        (WILD, mc.QuadraticExponential(2, martingale=False), "mixing"),
        (WILD, mc.Euler(3), "mixing"),
        (WILD, mc.HestonEuler(3, negative_variance="reflection"), "mixing"),
        (attrs.evolve(HESTON, rho=-1.0), mc.QuadraticExponential(2), "mixing"),
        (mc.BlackScholes(0.3), mc.Exact(steps_per_year=2), "last step"),
        (mc.Merton(0.2, 1, -0.1, 0.2), None, "last step"),
        (mc.VarianceGamma(0.2, 0.3, -0.1), None, "last step"),
        (MyCev(6.0, 0.5), mc.Euler(2), "last step"),
        (mc.Cev(6.0, 0.5), mc.Euler(2), None),
        (MyCev(2.0, 0.5), mc.Milstein(2), "branching"),
        (mc.Bates(0.04, 1, 0.04, 0.5, -0.5, 1, -0.1, 0.1), mc.QuadraticExponential(2), "branching"),
    ],
)
def test_every_payoff_keeps_the_mean_of_the_plain_run(model, scheme, method):
    book = {key: mc.European("A", payoff, 1.0, payment=1.5) for key, payoff in PAYOFFS.items()}
    pricer = one_asset(model, dividend_yield=0.02, discretization=scheme)
    plain = pricer.price_many(book, paths=2**18)
    smooth = attrs.evolve(pricer, estimator=AUTOMATIC).price_many(book, paths=2**15)
    assert smooth.total.diagnostics["conditioning"] == method or method is None
    for key in book:
        assert_same_mean(smooth[key], plain[key], 0.12)


def test_one_exact_step_leaves_the_formula():
    result = philox(estimator=AUTOMATIC).price(CALL, paths=100)
    assert (result.value, result.stderr) == (pytest.approx(black_scholes(100), rel=1e-12), 0.0)


def test_smoothing_a_digital_helps_sobol():
    pricer = one_asset(MyCev(2.0, 0.5), discretization=mc.Euler(4))
    smooth = attrs.evolve(pricer, estimator=AUTOMATIC).price(DIGITAL)
    assert smooth.stderr < 0.2 * pricer.price(DIGITAL).stderr


@pytest.mark.parametrize(
    "product",
    [
        RangeAccrual("A", (0.5, 1.0), 90, 110),
        mc.European(mc.Spread("A", "B"), mc.CashDigital(0), 1.0),
        mc.Barrier(CALL, upper=130, monitoring=[0.5, 1.0], rebate=1.0),
        mc.Barrier(CALL, lower=90, rebate=1.0),
    ],
)
def test_any_product_is_branched(product):
    pricer = several_assets([100, 100], [0.2, 0.3], 0.5)
    options = {"source": mc.Philox(), "estimator": AUTOMATIC}
    result = attrs.evolve(pricer, **options).price(product)
    assert result.diagnostics["conditioning"] == "branching"
    assert result.stderr < 0.9 * attrs.evolve(pricer, source=mc.Philox()).price(product).stderr
    assert_same_mean(result, pricer.price(product, paths=2**18), 0.01 * result.value)


def test_mixing_is_not_used_where_another_trade_needs_the_path():
    pricer, book = one_asset(HESTON, discretization=mc.Euler(2)), {"call": CALL, "asian": ASIAN}
    results = attrs.evolve(pricer, estimator=AUTOMATIC).price_many(book)
    assert "mixing" not in results.total.diagnostics["conditioning"]
    for key, plain in pricer.price_many(book, paths=2**18).items():
        assert_same_mean(results[key], plain, 0.03)


def given_half_way(product, path):
    forward = path.spot(product.underlying, 0.5) * np.exp(0.025)
    yield product.expiry, black(forward, product.payoff.strike, 0.02)


def test_a_formula_of_the_user_s_own():
    result = philox(estimator=mc.Conditional(given_half_way)).price(CALL)
    assert result.diagnostics["conditioning"] == "formula"
    assert_agrees(result, black_scholes(100), max_stderr=0.04)


def test_refusals():
    with pytest.raises(mc.InputError, match="give it a formula"):
        mc.expectation(np.exp, estimator=AUTOMATIC)
    with pytest.raises(mc.InputError, match="different step on each of the grids"):
        philox(MyCev(2.0, 0.5), estimator=mc.Multilevel(inner=AUTOMATIC)).price(DIGITAL)
    with pytest.raises(mc.InputError, match="must yield"):
        philox(estimator=mc.Conditional(lambda product, path: 1.0)).price(CALL)
