import json

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.estimators.cases import (
    ASIAN,
    HESTON,
    HESTON_CALL_VALUE,
    SOURCES,
    asian_value,
    name,
    philox,
)
from tests.support import BASE_CALL_VALUE, CALL, MyCev, assert_agrees, cev_call, one_asset

CEV, CEV_VALUE = MyCev(2.0, 0.5), cev_call(sigma=2.0, beta=0.5)
MULTILEVEL = mc.Multilevel()


def assert_within_rmse(result, expected, tolerance):
    assert result.diagnostics["rmse"] <= tolerance
    assert_agrees(result, expected, max_stderr=tolerance, slack=tolerance / 4)


@pytest.mark.parametrize("source", SOURCES, ids=name)
@pytest.mark.parametrize("scheme", [None, mc.Milstein(4), mc.WeakOrder2(4)], ids=name)
def test_it_reaches_a_root_mean_square_error(source, scheme):
    pricer = one_asset(CEV, source=source, discretization=scheme, estimator=MULTILEVEL)
    assert_within_rmse(pricer.price(CALL, tolerance=0.01), CEV_VALUE, 0.01)


@pytest.mark.parametrize("source", SOURCES, ids=name)
@pytest.mark.parametrize("paths", [None, 1000, 100_000])
def test_it_shares_out_a_number_of_paths(source, paths):
    result = one_asset(CEV, source=source, estimator=MULTILEVEL).price(CALL, paths=paths)
    wanted = paths or 2**16
    assert wanted <= result.paths <= 1.5 * wanted
    assert_agrees(result, CEV_VALUE, max_stderr=22 / np.sqrt(wanted), slack=result.stderr / 4)


def test_the_report_adds_up():
    result = philox(CEV, estimator=MULTILEVEL).price(CALL, tolerance=0.02)
    levels = json.loads(json.dumps(result.to_dict()))["diagnostics"]["levels"]
    assert [x["steps"] for x in levels] == [2**k for k in range(len(levels))]
    assert sum(x["paths"] for x in levels) == result.paths
    assert sum(x["mean"] for x in levels) == pytest.approx(result.value)
    assert sum(x["stderr"] ** 2 for x in levels) == pytest.approx(result.stderr**2)


@pytest.mark.parametrize(("scheme", "rate"), [(mc.Euler(64), 1), (mc.Milstein(64), 2)])
def test_level_variances_fall_at_twice_the_strong_order(scheme, rate):
    result = philox(discretization=scheme, estimator=MULTILEVEL).price(CALL, tolerance=0.01)
    variances = [level["variance"] for level in result.diagnostics["levels"][2:7]]
    assert -np.polyfit(range(5), np.log2(variances), 1)[0] == pytest.approx(rate, abs=0.2)


def test_milstein_s_work_grows_as_the_inverse_square_and_beats_one_level_of_euler():
    pricer = philox(CEV, discretization=mc.Milstein(64), estimator=MULTILEVEL)
    errors = [0.02, 0.01, 0.005]
    results = [pricer.price(CALL, tolerance=error) for error in errors]
    work = [result.diagnostics["path_steps"] for result in results]
    assert -np.polyfit(np.log(errors), np.log(work), 1)[0] == pytest.approx(2, abs=0.1)
    assert_within_rmse(results[-1], CEV_VALUE, 0.005)
    # The cheapest single level with this error, from Euler's measured bias and variance.
    euler = one_asset(CEV, discretization=mc.Euler(16))
    constant = 16 * abs(euler.price(CALL, paths=2**19).value - CEV_VALUE)
    variance = attrs.evolve(euler, source=mc.Philox()).price(CALL).stderr ** 2 * 2**16
    steps = np.arange(np.ceil(constant / 0.005) + 1, 1000)
    assert (steps * variance / (0.005**2 - (constant / steps) ** 2)).min() > 10 * work[-1]


@pytest.mark.parametrize("limit", [{}, {"paths": 5000}, {"tolerance": 0.005}])
def test_an_exact_scheme_has_one_level(limit):
    result = one_asset(estimator=MULTILEVEL).price(CALL, **limit)
    assert result == one_asset().price(CALL, **limit)
    assert (len(result.diagnostics["levels"]), result.diagnostics["bias"]) == (1, 0)


def test_events_stay_on_every_grid():
    pricer = one_asset(discretization=mc.Milstein(8), estimator=MULTILEVEL)
    result = pricer.price(ASIAN, tolerance=0.02)
    assert result.diagnostics["levels"][0]["steps"] == 5
    assert_within_rmse(result, asian_value(), 0.02)


@pytest.mark.parametrize("source", SOURCES, ids=name)
def test_a_digital_whose_fine_levels_seldom_differ(source):
    pricer = one_asset(source=source, discretization=mc.Milstein(64), estimator=MULTILEVEL)
    result = pricer.price(mc.European("A", mc.CashDigital(100), 1.0), tolerance=0.001)
    assert_within_rmse(result, 0.532325, 0.001)


def test_a_barrier_and_heston():
    pricer = one_asset(discretization=mc.Milstein(8), estimator=MULTILEVEL)
    assert_within_rmse(pricer.price(mc.Barrier(CALL, lower=95), tolerance=0.02), 5.6363, 0.02)
    pricer = one_asset(HESTON, estimator=mc.Multilevel(inner=mc.Conditional()))
    assert_within_rmse(pricer.price(CALL, tolerance=0.005), HESTON_CALL_VALUE, 0.005)


@attrs.frozen
class Stiff(mc.DiffusionModel):
    def drift(self, t, x, market):
        return 20.0 * (100.0 - x)

    def diffusion(self, t, x, market):
        return 20.0 + 0.0 * x


def test_the_base_grid_skips_steps_on_which_the_scheme_is_unstable():
    result = philox(Stiff(), estimator=MULTILEVEL).price(CALL, tolerance=0.02)
    assert result.diagnostics["levels"][0]["steps"] >= 32
    assert_within_rmse(result, np.exp(-0.05) * np.sqrt(10 / (2 * np.pi)), 0.02)


def test_a_given_base_and_a_model_without_noise():
    pricer = philox(MyCev(0.0, 0.5), estimator=mc.Multilevel(base_steps_per_year=4))
    result = pricer.price(CALL, tolerance=0.01)
    assert result.diagnostics["levels"][0]["steps"] == 4
    assert result.value == pytest.approx(100 - 100 * np.exp(-0.05), abs=0.01 / 4)
    assert pricer.price(CALL).value == pytest.approx(100 - 100 * np.exp(-0.05), rel=2e-4)


def test_limits_that_stop_it_short_warn():
    pricer = one_asset(discretization=mc.Milstein(4), estimator=mc.Multilevel(max_levels=3))
    with pytest.warns(mc.AccuracyWarning, match="tolerance 0.01 not reached.* on 3 levels"):
        pricer.price(CALL, tolerance=0.01)
    with pytest.warns(mc.AccuracyWarning, match="is left after 3 levels"):
        pricer.price(CALL)
    with pytest.warns(mc.AccuracyWarning, match="tolerance 0.001 not reached"):
        philox(CEV, estimator=MULTILEVEL).price(CALL, tolerance=0.001, paths=10_000)


@pytest.mark.parametrize("source", SOURCES, ids=name)
@pytest.mark.filterwarnings("ignore::mcframe.errors.AccuracyWarning")
def test_a_time_limit_ends_it_and_progress_is_reported(source):
    seen, pricer = [], one_asset(source=source, discretization=mc.Euler(8), estimator=MULTILEVEL)
    result = pricer.price(CALL, max_seconds=0.1, progress=seen.append)
    assert seen[-1].value == result.value
    assert result.value == pytest.approx(BASE_CALL_VALUE, abs=2)


def test_no_path_paying_is_reported():
    result = philox(CEV, estimator=MULTILEVEL).price(mc.European("A", mc.Call(900), 1.0), paths=999)
    assert result.diagnostics["no_path_paid"]


def test_a_source_without_an_error_bar_is_refused():
    with pytest.raises(mc.InputError, match="has no error bar"):
        one_asset(CEV, source=mc.Sobol(scramble=False), estimator=MULTILEVEL).price(CALL)
