"""Over 1,000 seeds, each 95% interval holds the truth 92% to 98% of the time."""

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.estimators.cases import (
    ASIAN,
    HESTON,
    SQUARE,
    asian_value,
    black_scholes,
    euler_square_value,
    name,
)
from tests.support import BASE_CALL_VALUE, CALL, coverage, one_asset

pytestmark = pytest.mark.slow

BOTH = pytest.mark.parametrize("source", [mc.Philox, mc.Sobol])
CONTROLS = mc.ControlVariates(pilot_paths=1024)
SHIFT = mc.ImportanceSampling(1.0)
STRATA = mc.Stratified(16)


def assert_covers(pricer, source, product, truth, **limit):
    def run(seed):
        return attrs.evolve(pricer, source=source(seed), workers=1).price(product, **limit)

    share = coverage(run, truth)
    assert 0.92 <= share <= 0.98


@BOTH
@pytest.mark.parametrize(
    "estimator",
    [
        mc.Antithetic(),
        CONTROLS,
        STRATA,
        mc.Stratified([0.5, 0.8, 0.95], direction="fitted", allocation="optimal", pilot_paths=256),
        SHIFT,
        mc.Conditional(),
        mc.Antithetic(inner=CONTROLS),
        mc.Antithetic(inner=STRATA),
        mc.Antithetic(inner=SHIFT),
        mc.Stratified(16, inner=CONTROLS),
        mc.Stratified(16, inner=SHIFT),
        mc.ImportanceSampling(1.0, inner=CONTROLS),
    ],
    ids=name,
)
def test_on_the_asian(source, estimator):
    assert_covers(one_asset(estimator=estimator), source, ASIAN, asian_value(), paths=4096)


@pytest.mark.parametrize("inner", [mc.Plain(), mc.Antithetic(inner=SHIFT), CONTROLS], ids=name)
@pytest.mark.parametrize("batched", [mc.LatinHypercube, mc.MomentMatching])
def test_batches(batched, inner):
    pricer = one_asset(estimator=batched(batch=32, inner=inner))
    assert_covers(pricer, mc.Philox, ASIAN, asian_value(), paths=4096)


@BOTH
def test_a_shift_that_is_searched_for(source):
    pricer = one_asset(estimator=mc.ImportanceSampling(pilot_paths=256))
    far = mc.European("A", mc.Call(250), 1.0)
    assert_covers(pricer, source, far, black_scholes(250), paths=2048)


@BOTH
@pytest.mark.parametrize("inner", [mc.Plain(), CONTROLS], ids=name)
def test_mixing(source, inner):
    pricer = one_asset(HESTON, discretization=mc.QuadraticExponential(2))
    truth = pricer.price(CALL, paths=2**24).value
    smooth = attrs.evolve(pricer, estimator=mc.Conditional(inner=inner))
    assert_covers(smooth, source, CALL, truth, paths=1024)


@BOTH
@pytest.mark.parametrize("inner", [mc.Plain(), mc.Antithetic(inner=CONTROLS)], ids=name)
def test_richardson(source, inner):
    pricer = one_asset(discretization=mc.Euler(2), estimator=mc.Richardson(inner=inner))
    truth = 2 * euler_square_value(4) - euler_square_value(2)
    assert_covers(pricer, source, SQUARE, truth, paths=4096)


@pytest.mark.parametrize(
    ("source", "scheme", "inner", "limit"),
    [
        (mc.Philox, mc.Euler(64), mc.Plain(), {"tolerance": 0.1}),
        (mc.Philox, mc.Milstein(64), mc.Antithetic(), {"paths": 4096}),
        (mc.Sobol, mc.Milstein(64), mc.Plain(), {"tolerance": 0.1}),
    ],
)
def test_multilevel_against_the_true_price(source, scheme, inner, limit):
    pricer = one_asset(discretization=scheme, estimator=mc.Multilevel(inner=inner))
    assert_covers(pricer, source, CALL, BASE_CALL_VALUE, **limit)


@BOTH
def test_an_integral(source):
    def run(seed):
        return mc.integrate(
            lambda x, y: np.exp(x * y), [(0, 1)] * 2, source=source(seed), paths=1024
        )

    assert 0.92 <= coverage(run, 1.3179021514544) <= 0.98
