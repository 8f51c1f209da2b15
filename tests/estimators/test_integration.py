import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import mcframe as mc
from tests.estimators.cases import SOURCES, name
from tests.support import assert_agrees

ESTIMATORS = [
    mc.Plain(),
    mc.Antithetic(),
    mc.ControlVariates(),
    mc.Stratified(16, direction="fitted"),
    mc.ImportanceSampling(),
    mc.LatinHypercube(),
    mc.MomentMatching(),
]


@pytest.mark.parametrize("source", SOURCES, ids=name)
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=name)
def test_every_estimator_on_a_box_and_on_laws(source, estimator):
    options = {"source": source, "estimator": estimator, "paths": 2**14}
    box = mc.integrate(lambda x, y, z: x * np.exp(y) + z, [(0, 1), (-1, 2), (1, 3)], **options)
    assert_agrees(box, np.e**2 - 1 / np.e + 12, max_stderr=0.08)
    mean = mc.expectation(np.multiply, [stats.expon(scale=2), stats.uniform(1, 2)], **options)
    assert_agrees(mean, 4.0, max_stderr=0.04)


@given(low=st.floats(-5, 5), width=st.floats(0.01, 5), power=st.integers(0, 4))
def test_powers_over_any_interval(low, width, power):
    result = mc.integrate(lambda x: x**power, (low, low + width), paths=4096)
    exact = ((low + width) ** (power + 1) - low ** (power + 1)) / (power + 1)
    assert_agrees(result, exact, max_stderr=1e-4 * width * 10**power, slack=1e-10)


def test_discrete_and_correlated_laws():
    assert_agrees(mc.expectation(np.square, stats.poisson(3), paths=2**13), 12.0, max_stderr=0.05)
    law = stats.multivariate_normal([1, 2], [[2, -1], [-1, 3]])
    assert_agrees(mc.expectation(np.multiply, law), 1.0, max_stderr=0.003)


def test_a_tail_beyond_the_reach_of_one_less_a_probability():
    result = mc.expectation(lambda x: x > 50, stats.expon(), estimator=mc.ImportanceSampling())
    assert_agrees(result, np.exp(-50), max_stderr=0.001 * np.exp(-50))


def test_a_tolerance():
    assert_agrees(mc.expectation(np.exp, tolerance=1e-4), np.exp(0.5), max_stderr=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.integrate(np.exp, (1, 0)), "low < high"),
        (lambda: mc.integrate(np.exp, (0, np.inf)), "must be a finite number"),
        (lambda: mc.integrate(np.exp, 1), "bounds must be a list"),
        (lambda: mc.integrate(lambda x: x, [(0, 1), (0, 1)]), r"must take 2 array\(s\)"),
        (lambda: mc.integrate(lambda x: x[:2], (0, 1)), "one real number for each"),
        (lambda: mc.integrate(np.sum, (0, 1)), "mixes points"),
        (lambda: mc.integrate(3.0, (0, 1)), "must be a vectorised function"),
        (lambda: mc.expectation(np.exp, "normal"), "must have a ppf or icdf"),
        (lambda: mc.expectation(np.exp, source=mc.Philox), "write Philox"),
        (lambda: mc.expectation(np.exp, estimator=mc.Richardson()), "time steps"),
        (lambda: mc.expectation(np.exp, estimator=mc.Multilevel()), "time steps"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()


def test_a_value_that_is_not_finite_names_its_point():
    with pytest.raises(mc.SimulationError, match=r"gave nan at \[-3\."):
        mc.expectation(lambda z: np.where(abs(z + 3.5) < 0.5, np.nan, z))
