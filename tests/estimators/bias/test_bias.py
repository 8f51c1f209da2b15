import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.estimators.cases import SOURCES, SQUARE, SQUARE_VALUE, euler_square_value, name, philox
from tests.support import BASE_CALL_VALUE, CALL, MyCev, assert_agrees, one_asset


@pytest.mark.parametrize("source", SOURCES, ids=name)
@pytest.mark.parametrize("estimator", [mc.Plain(), mc.ControlVariates(inner=mc.Antithetic())])
def test_euler_s_bias_against_its_exact_mean(source, estimator):
    pricer = one_asset(source=source, discretization=mc.Euler(8), estimator=estimator)
    bias = pricer.bias(SQUARE, paths=2**20)
    assert_agrees(bias, 2 * (euler_square_value(8) - euler_square_value(16)), max_stderr=0.6)
    assert bias.value == pytest.approx(euler_square_value(8) - SQUARE_VALUE, rel=0.25)


def test_subtracting_it_corrects_the_price():
    pricer = one_asset(discretization=mc.Milstein(16))
    price, bias = pricer.price(CALL, paths=2**18), pricer.bias(CALL, tolerance=2e-4)
    assert abs(price.value - BASE_CALL_VALUE) > 0.02
    assert price.value - bias.value == pytest.approx(BASE_CALL_VALUE, abs=0.002)


def test_the_bias_that_richardson_leaves():
    pricer = one_asset(rate=0.4, discretization=mc.Euler(8), estimator=mc.Richardson())
    actual = pricer.price(SQUARE, paths=2**18).value - 1e4 * np.exp(0.44)
    bias = pricer.bias(SQUARE, paths=2**18)
    assert bias.diagnostics["weak_order"] == 2
    assert bias.value == pytest.approx(actual, rel=0.1)


def test_an_exact_simulation_has_none():
    bias = one_asset().bias(CALL)
    assert (bias.value, bias.stderr) == (0, 0)
    assert "the simulation is exact" in bias.notes[0]


def test_an_order_that_does_not_hold_yet_is_noted():
    hard = mc.Heston(v0=0.04, kappa=0.5, theta=0.04, vol_of_vol=1.0, rho=-0.9)
    scheme = mc.HestonEuler(4, negative_variance="absorption")
    pricer, put = one_asset(hard, discretization=scheme), mc.European("A", mc.Put(100), 5.0)
    assert "order 1 does not hold yet" in pricer.bias(put).notes[0]
    with pytest.warns(mc.AccuracyWarning, match="does not hold yet"):
        pricer.allocate(put, tolerance=0.5)
    assert not one_asset(discretization=mc.Euler(8)).bias(CALL).notes


@pytest.mark.parametrize("source", SOURCES, ids=name)
def test_an_allocation_meets_its_tolerance(source):
    pricer = one_asset(source=source, discretization=mc.Milstein(8))
    plan = pricer.allocate(CALL, tolerance=0.03)
    assert plan.rmse <= 0.03
    assert plan.bias == pytest.approx(0.03 / np.sqrt(3), rel=0.06)
    tuned = attrs.evolve(pricer, discretization=plan.discretization)
    result = tuned.price(CALL, paths=plan.paths)
    assert result.diagnostics["steps"] == plan.steps
    assert result.stderr <= 1.03 * plan.stderr
    actual = attrs.evolve(tuned, source=mc.Sobol()).price(CALL, paths=2**18).value - BASE_CALL_VALUE
    assert abs(actual) == pytest.approx(plan.bias, rel=0.1)


@pytest.mark.parametrize(("scheme", "order"), [(mc.Milstein(8), 1), (mc.WeakOrder2(1), 2)])
def test_steps_grow_with_the_work_at_the_rate_that_the_order_sets(scheme, order):
    pricer = philox(discretization=scheme)
    small, large = (pricer.allocate(CALL, path_steps=work) for work in (1e10, 1e13))
    assert large.steps / small.steps == pytest.approx(1000 ** (1 / (2 * order + 1)), rel=0.1)
    assert large.steps * large.paths == pytest.approx(1e13)
    assert large.bias**2 / large.rmse**2 == pytest.approx(1 / (2 * order + 1), rel=0.1)


def test_a_scheme_within_a_change_of_variable_gets_the_steps():
    pricer = philox(MyCev(2.0, 0.5), discretization=mc.ChangeOfVariable("log", mc.Euler(2)))
    plan = pricer.allocate(CALL, tolerance=0.001)
    assert plan.discretization["A"].inner == mc.Euler(plan.steps)


def test_an_exact_simulation_gets_paths_alone():
    plan = philox().allocate(CALL, tolerance=0.01)
    assert (plan.steps, plan.bias) == (1, 0)
    assert plan.paths == pytest.approx(14.72**2 / 1e-4, rel=0.03)
    assert repr(plan).startswith("Allocation(steps=1, paths=2,")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.allocate(CALL), "give one of tolerance and path_steps"),
        (lambda p: p.allocate(CALL, tolerance=1, path_steps=9), "give one of"),
        (lambda p: p.allocate(CALL, tolerance=-1), "tolerance must be a finite number > 0"),
        (lambda p: p.allocate(CALL, tolerance=1e-9), "at most 1,000,000"),
        (lambda p: p.allocate(mc.European("A", mc.Call(900), 1.0), tolerance=1), "no pilot path"),
        (lambda p: attrs.evolve(p, estimator=mc.Multilevel()).bias(CALL), "chooses its own steps"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mc.InputError, match=message):
        call(philox(discretization=mc.Milstein(2)))
