import datetime
import itertools
import pickle

import attrs
import numpy as np
import pytest
from scipy import integrate, special, stats

import mcframe as mc
from mcframe import sampling as s
from mcframe.models.credit.default_times import DefaultTimes
from mcframe.products.credit.nth_to_default import NthToDefault
from tests.sampling.support import refusals
from tests.support import assert_agrees

HAZARDS = [0.01, 0.02, 0.03, 0.04, 0.05]
YEARS = [1.0, 2.0, 3.0, 4.0, 5.0]
FIRST = NthToDefault("P", 1, YEARS, 0.05)


def pool(copula=None, hazards=HAZARDS, rate=0.04, market=None, **options):
    market = market or mc.Market(rate, {"P": mc.Asset(len(hazards))})
    return mc.MonteCarloPricer(market, {"P": DefaultTimes(hazards, copula)}, **options)


def first_to_default(hazard, times, spread=0.05, rate=0.04):
    """Under independence the first default is exponential, at the sum of the hazards."""
    k, value = hazard + rate, 0.0
    for begin, end in itertools.pairwise(times):
        opening = max(begin, 0)
        near, far = np.exp(-k * opening), np.exp(-k * end)
        at_default = hazard / k * (near - far)
        accrued = hazard / k * ((opening - begin) * near - (end - begin) * far) + at_default / k
        value += 0.6 * at_default - spread * ((end - begin) * far + accrued)
    return value


@pytest.mark.parametrize("copula", [None, s.GaussianCopula(0, dimension=5)], ids=repr)
def test_first_to_default_under_independence(copula):
    result = pool(copula).price(FIRST)
    assert_agrees(result, first_to_default(0.15, [0, *YEARS]), max_stderr=5e-4)


@pytest.mark.parametrize(("start", "payments"), [(-0.4, [0.6, 1.6]), (1.0, [1.5, 4.0])])
def test_swaps_under_way_and_forward_starting(start, payments):
    result = pool().price(NthToDefault("P", 1, payments, 0.05, start=start))
    assert_agrees(result, first_to_default(0.15, [start, *payments]), max_stderr=7e-4)


def test_past_payments_dates_and_expiry():
    seasoned = pool().price(NthToDefault("P", 1, [-1.4, -0.4, 0.6, 1.6], 0.05))
    assert_agrees(seasoned, first_to_default(0.15, [-0.4, 0.6, 1.6]), max_stderr=7e-4)
    assert pool().price(NthToDefault("P", 1, [-2, -1], 0.05)).value == 0
    today = datetime.date(2025, 1, 1)
    market = mc.Market(0.04, {"P": mc.Asset(5)}, valuation_date=today)
    dates = [today + datetime.timedelta(365 * year) for year in YEARS]
    assert pool(market=market).price(attrs.evolve(FIRST, payments=dates)).value == pytest.approx(
        pool().price(FIRST).value
    )


def test_perfect_dependence_leaves_the_riskiest_name_first():
    pricer = pool(s.GaussianCopula(1, dimension=5))
    for nth, hazard in ((1, 0.05), (5, 0.01)):
        result = pricer.price(attrs.evolve(FIRST, nth=nth))
        assert_agrees(result, first_to_default(hazard, [0, *YEARS]), max_stderr=1e-4)


@pytest.mark.parametrize("nth", [1, 2, 4])
def test_protection_matches_the_one_factor_gaussian_integral(nth):
    z, weights = special.roots_hermitenorm(60)

    def triggered(t):
        p = special.ndtr((special.ndtri(-np.expm1(-0.03 * t)) - 0.3**0.5 * z) / 0.7**0.5)
        return weights @ stats.binom.sf(nth - 1, 5, p) / weights.sum()

    by_parts = integrate.quad(lambda t: 0.04 * np.exp(-0.04 * t) * triggered(t), 0, 5)[0]
    result = pool(s.GaussianCopula(0.3, dimension=5), [0.03] * 5).price(
        NthToDefault("P", nth, YEARS, 0.0)
    )
    assert_agrees(result, 0.6 * (np.exp(-0.2) * triggered(5) + by_parts), max_stderr=6e-4)


def test_any_product_reads_the_survivors_and_the_copula_leaves_margins_alone():
    stepped = s.PiecewiseExponential([0.05, 0.08, 0.12], [1, 5])
    pricer = pool(s.ClaytonCopula(2, dimension=3), [stepped, stats.weibull_min(2, scale=9), 0], 0)
    alive = np.exp(-0.21) + np.exp(-1 / 9) + 1
    assert_agrees(pricer.price(mc.European("P", mc.Forward(0), 3.0)), alive, max_stderr=2e-3)
    none_left = (1 - np.exp(-0.21)) ** -2 + (1 - np.exp(-1 / 9)) ** -2 - 1
    both = mc.European("P", mc.CashDigital(1.5, above=False), 3.0)
    assert_agrees(pricer.price(both), none_left**-0.5, max_stderr=1e-3)


def test_the_state_hides_the_future():
    @attrs.frozen
    class Peek(mc.Product):
        def cashflows(self, path):
            yield 1.0, sum(np.maximum(tau - 1.0, 0) for tau in path.state(1.0, ["P"]))

    assert pool().price(Peek(), paths=1024).value == 0


def test_workers_pickling_and_antithetic_pairs():
    options = {"source": mc.Philox(), "estimator": mc.Antithetic()}
    one, two = (pool(s.StudentCopula(0.3, 4, dimension=5), workers=n, **options) for n in (1, 2))
    assert one.price(FIRST).value == pickle.loads(pickle.dumps(two)).price(FIRST).value
    result = pool(**options).price(FIRST)
    assert_agrees(result, first_to_default(0.15, [0, *YEARS]), max_stderr=2e-3)


def test_a_pool_beside_an_equity():
    assets = {"A": mc.Asset(100), "P": mc.Asset(5)}
    models = {"A": mc.BlackScholes(0.2), "P": DefaultTimes(HAZARDS)}
    pricer = mc.MonteCarloPricer(mc.Market(0.04, assets, 0), models)
    result = pricer.price(FIRST + 0.01 * mc.European("A", mc.Forward(0), 2.5))
    assert_agrees(result, 1 + first_to_default(0.15, [0, *YEARS]), max_stderr=1e-3)
    with pytest.raises(mc.InputError, match="must be under a DefaultTimes model"):
        pricer.price(attrs.evolve(FIRST, pool="A"))
    with pytest.raises(mc.InputError, match="correlation must be 0"):
        mc.MonteCarloPricer(mc.Market(0.04, assets, 0.3), models).price(FIRST)


def test_a_random_short_rate_leaves_an_independent_swap_alone():
    market = mc.Market(0.04, {"P": mc.Asset(5)}, correlation=0)
    result = pool(market=market, short_rate=mc.HullWhite(0.1, 0.02)).price(FIRST)
    assert_agrees(result, first_to_default(0.15, [0, *YEARS]), max_stderr=1e-3)


def on(asset):
    return pool(market=mc.Market(0, {"P": asset})).price(FIRST)


test_bad_input = refusals(
    (lambda: DefaultTimes([0.01, -0.02]), r"hazards\[1\]"),
    (lambda: DefaultTimes([stats.norm()]), "a time >= 0"),
    (lambda: DefaultTimes(HAZARDS, s.GaussianCopula(0.3)), "dimension=5"),
    (lambda: on(mc.Asset(5, dividends={1.0: 1})), "no dividends"),
    (
        lambda: pool(market=mc.Market(0, {"P": mc.Asset(5)}, 0.3)).price(FIRST),
        "tied by DefaultTimes.copula",
    ),
    (lambda: on(mc.Asset(5, 0.02)), "no dividends"),
    (lambda: pool().price(attrs.evolve(FIRST, nth=6)), "<= 5, got 6"),
    (lambda: pool().price(attrs.evolve(FIRST, start=2.0)), "after the start"),
    (lambda: pool().price(attrs.evolve(FIRST, pool="Q")), "unknown asset"),
    (lambda: attrs.evolve(FIRST, recovery=40), "recovery"),
)
