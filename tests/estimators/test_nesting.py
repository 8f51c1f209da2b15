"""Every estimator, alone and nested, on every kind of problem."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

import mcframe as mc
from mcframe.engine.pricing import PricingProblem
from mcframe.running.budget import Budget
from tests.estimators.cases import ASIAN, HESTON, SOURCES, assert_same_mean, name, philox
from tests.support import BASE_CALL_VALUE, CALL, MyCev, RangeAccrual, assert_agrees, one_asset

SAME_GRID = [
    mc.Antithetic(),
    mc.ControlVariates(),
    mc.Stratified(16),
    mc.ImportanceSampling(pilot_paths=512),
    mc.Conditional(),
    mc.LatinHypercube(),
    mc.MomentMatching(),
]
EVERY = [*SAME_GRID, mc.Richardson(), mc.Multilevel()]
PAIRS = [(a, b) for a, b in itertools.combinations(EVERY, 2) if a.rank != b.rank]
CLASHES = [(a, b) for a, b in itertools.product(EVERY, EVERY) if a.rank == b.rank]


@pytest.mark.parametrize(("first", "second"), PAIRS, ids=name)
def test_every_pair_is_right_whichever_is_outside(first, second):
    # With no volatility of variance this is Black-Scholes, on a grid with two factors.
    model, scheme = attrs.evolve(HESTON, vol_of_vol=0.0), mc.Euler(2)
    for source in SOURCES:
        one, other = (
            one_asset(model, source=source, discretization=scheme, estimator=estimator).price(
                CALL, paths=2**13
            )
            for estimator in (attrs.evolve(first, inner=second), attrs.evolve(second, inner=first))
        )
        assert one == other
        assert_agrees(one, BASE_CALL_VALUE, max_stderr=0.2)


@pytest.mark.parametrize(("outer", "inner"), CLASHES, ids=name)
def test_unsound_pairs_are_refused_with_the_reason(outer, inner):
    with pytest.raises(
        mc.InputError, match=rf"{name(outer)}.inner must not hold {name(inner)}: \w"
    ):
        attrs.evolve(outer, inner=inner)


def desk(**options):
    """Dates, curves, a cash dividend, a user's model and a short rate, all at once."""
    market = mc.Market(
        mc.Curve.from_zero_rates([0.5, 2], [0.02, 0.05]),
        {"A": mc.Asset(100, 0.01, {"2025-05-01": 3.0}), "B": mc.Asset(50)},
        0.3,
        valuation_date="2025-01-01",
        fixings={"A": {"2024-12-01": 97.0}},
    )
    models, schemes = {"A": MyCev(2.0, 0.5), "B": mc.BlackScholes(0.3)}, {"A": mc.WeakOrder2(4)}
    rate = mc.HullWhite(0.1, 0.01)
    return mc.MonteCarloPricer(market, models, discretization=schemes, short_rate=rate, **options)


BOOK = {
    "asian": mc.Asian("A", mc.Call(98), ["2024-12-01", "2025-07-01", "2026-01-01"]),
    "spread": mc.European(mc.Spread("A", "B"), mc.Put(50), "2026-01-01"),
    "range": 10 * RangeAccrual("B", (0.5, 1.0), 45, 55),
    "expired": mc.European("A", mc.Call(90), "2024-12-01"),
}


@pytest.fixture(scope="module")
def plain_book():
    return desk().price_many(BOOK, paths=2**18)


@pytest.mark.parametrize("source", SOURCES, ids=name)
@pytest.mark.parametrize("estimator", EVERY, ids=name)
def test_a_book_on_a_full_market(source, estimator, plain_book):
    results = desk(source=source, estimator=estimator).price_many(BOOK, paths=2**13)
    for key in BOOK:
        assert_same_mean(results[key], plain_book[key], 0.2)
    assert results.total.value == pytest.approx(sum(x.value for x in results.values()), rel=1e-10)
    assert (results["expired"].value, results["expired"].stderr) == (0, 0)


@pytest.mark.parametrize("estimator", EVERY, ids=name)
def test_a_breakdown_adds_up(estimator):
    pricer = philox(discretization=mc.WeakOrder2(4), estimator=estimator)
    result = pricer.price(CALL + mc.European("A", mc.Put(100), 0.5), breakdown=True, paths=2**14)
    assert result.value == pytest.approx(sum(x.value for x in result.breakdown.values()), rel=1e-9)
    assert_agrees(result.breakdown[1.0], BASE_CALL_VALUE, max_stderr=0.17, slack=0.002)


@pytest.mark.parametrize("estimator", EVERY, ids=name)
def test_nothing_random_gives_the_exact_value(estimator):
    today = one_asset(MyCev(2.0, 0.5), spot=110, estimator=estimator).price(
        mc.European("A", mc.Call(100), 0.0), paths=512
    )
    assert (today.value, today.stderr) == (10, 0)
    still = philox(mc.BlackScholes(0.0), estimator=estimator).price(CALL, paths=512)
    assert (still.value, still.stderr) == (pytest.approx(100 - 100 * np.exp(-0.05)), 0)


@pytest.mark.parametrize("estimator", EVERY, ids=name)
def test_results_do_not_depend_on_workers_and_estimators_pickle(estimator):
    pricer = philox(MyCev(2.0, 0.5), discretization=mc.Euler(1), estimator=estimator, workers=1)
    copy = pickle.loads(pickle.dumps(estimator))
    assert (copy, hash(copy)) == (estimator, hash(estimator))
    with ThreadPoolExecutor(3) as pool:
        shared = attrs.evolve(pricer, estimator=copy, workers=3, executor=pool)
        assert shared.price(ASIAN, paths=70_000) == pricer.price(ASIAN, paths=70_000)


@pytest.mark.parametrize("estimator", [*SAME_GRID, mc.Richardson()], ids=name)
def test_samplers_pickle_for_worker_processes(estimator):
    pricer = philox(HESTON, discretization=mc.Euler(2))
    problem, runner = pricer._problem(CALL), mc.Runner(1)
    sampler = estimator.sampler(problem, runner)
    first, second = (
        runner.moments(own, problem.source, problem.transform, 8).mean
        for own in (sampler, pickle.loads(pickle.dumps(sampler)))
    )
    assert np.array_equal(first, second)


@attrs.frozen
class WithSquares(PricingProblem):
    @property
    def outputs(self):
        return 2

    def sample(self, noise):
        row = PricingProblem(self.simulation, self.trades, self.source, self.transform).sample(
            noise
        )
        return np.concatenate([row, 0.1 * row * row])


@pytest.mark.parametrize("estimator", EVERY, ids=name)
def test_a_subclass_with_more_outputs_gets_every_estimator(estimator):
    own = philox(discretization=mc.WeakOrder2(4))._problem(CALL)
    problem = WithSquares(own.simulation, own.trades, own.source, own.transform)
    estimate = estimator.estimate(problem, Budget(paths=2**15), mc.Runner(1))
    second_moment = 0.1 * (14.7194**2 + BASE_CALL_VALUE**2)
    assert_agrees(estimate.result(1, 0, 0.0), second_moment, max_stderr=0.6, slack=0.02)


@pytest.mark.parametrize("estimator", EVERY, ids=name)
@pytest.mark.parametrize("method", [None, mc.Bump(), mc.LikelihoodRatio()], ids=name)
def test_greeks_come_through_every_estimator(estimator, method):
    greeks = philox(estimator=estimator).greeks(CALL, method=method, paths=2**14)
    assert_agrees(greeks.delta["A"], 0.636831, max_stderr=0.012, slack=1e-4)


def test_scenarios_are_not_priced_on_the_mixing_formula_s_path():
    pricer, fall = one_asset(HESTON, discretization=mc.Euler(2)), {"fall": {"A.spot": -10}}
    smooth = attrs.evolve(pricer, estimator=mc.Conditional())
    found, plain = (x.scenarios(CALL, fall)["fall"] for x in (smooth, pricer))
    assert (found.value, found.stderr) == pytest.approx((plain.value, plain.stderr), rel=1e-9)


@attrs.frozen
class Flipped(mc.Noise):
    inner: mc.Noise
    size = property(lambda self: self.inner.size)

    def normals(self, dimensions):
        return -self.inner.normals(dimensions)

    def uniforms(self, dimensions):
        return 1 - self.inner.uniforms(dimensions)


@attrs.frozen
class FlippedSampler(mc.Sampler):
    inner: mc.Sampler
    paths_per_sample = property(lambda self: self.inner.paths_per_sample)

    def sample(self, noise):
        return self.inner.sample(Flipped(noise))


@attrs.frozen
class Flipping(mc.Estimator):
    inner: mc.Estimator

    def sampler(self, problem, runner):
        return FlippedSampler(self.inner.sampler(problem, runner))


@pytest.mark.parametrize("estimator", SAME_GRID, ids=name)
def test_a_user_s_estimator_goes_inside_or_outside(estimator):
    for nested in Flipping(estimator), attrs.evolve(estimator, inner=Flipping(mc.Plain())):
        result = philox(estimator=nested).price(CALL, paths=2**13)
        assert_agrees(result, BASE_CALL_VALUE, max_stderr=0.13, slack=1e-10)


def test_a_user_s_estimator_cannot_wrap_multilevel():
    with pytest.raises(mc.InputError, match=r"write Multilevel\(inner=...\)"):
        philox(estimator=Flipping(mc.Multilevel())).price(CALL)
