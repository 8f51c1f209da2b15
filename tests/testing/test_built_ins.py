"""Every built-in passes, and the kit reports as it says."""

import inspect
import pickle
import subprocess
import sys
import unittest

import pytest

import mcframe as mc
from mcframe import testing
from tests.support import CALL, MyCev, RangeAccrual, one_asset
from tests.testing.built_ins import BY_KIND, ONE

CHECKS = {
    mc.Model: testing.check_model,
    mc.Discretization: testing.check_discretization,
    mc.Product: testing.check_product,
    mc.RandomSource: testing.check_source,
    mc.Transform: testing.check_transform,
    mc.Estimator: testing.check_estimator,
}
QUICK = 3  # Of each kind; the rest are slow.
BUILT_INS = [
    pytest.param(
        CHECKS[kind],
        component,
        options,
        id=f"{type(component).__name__}-{k}",
        marks=[pytest.mark.slow] if k >= QUICK else [],
    )
    for kind, items in BY_KIND.items()
    for k, (component, options) in enumerate(items)
]


@pytest.mark.parametrize(("check", "component", "options"), BUILT_INS)
def test_built_in_passes(check, component, options):
    report = check(component, **options)
    assert {"runs", "repeats", "pickling"} <= set(report.passed)
    assert len(report.passed) > len(report.skipped)


def test_no_built_in_is_left_out():
    listed = {type(component) for items in BY_KIND.values() for component, _ in items}
    classes = (getattr(mc, name) for name in mc.__all__)
    concrete = {
        x
        for x in classes
        if inspect.isclass(x) and issubclass(x, tuple(BY_KIND)) and not inspect.isabstract(x)
    }
    assert concrete - listed == {mc.MiddleSquare}


def test_middle_square_is_unfit():
    with pytest.warns(mc.AccuracyWarning, match="for teaching"):
        source = mc.MiddleSquare()
    with pytest.raises(testing.ConformanceError) as caught:
        testing.check_source(source)
    assert "uniformity" in caught.value.failures
    assert pickle.loads(pickle.dumps(caught.value)).failures == caught.value.failures


@pytest.mark.parametrize(
    "case",
    [*testing.cases(MyCev(2.0, 0.5)), *testing.cases(mc.Asian("A", mc.Call(100), [0.5, 1]), ONE)],
)
def test_as_pytest_cases(case):
    assert case() is None


def test_a_case_that_does_not_apply_is_a_skip():
    named = {case.__name__: case for case in testing.cases(mc.SumOfTwelve())}
    with pytest.raises(unittest.SkipTest, match="refused with a low-discrepancy"):
        named["SumOfTwelve-low_discrepancy"]()


def test_report_says_why_greeks_are_bumped():
    report = testing.check_product(RangeAccrual("A", (0.5, 1.0), 90, 110), ONE)
    assert "bumped, because" in report.skipped["adjoints"]
    assert "skipped adjoints: Greeks are bumped" in repr(report)


def test_a_scheme_for_another_model_says_so():
    with pytest.raises(testing.ConformanceError, match="pass model="):
        testing.check_discretization(mc.HestonEuler(32))


def test_does_not_import_pytest():
    code = "import sys, mcframe.testing; sys.exit('pytest' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: testing.check_model(mc.BlackScholes), "that is the class"),
        (lambda: testing.check_model(mc.HullWhite(0.1, 0.01), traded=False), "short-rate"),
        (lambda: testing.check_product(CALL, ONE.market), "pricer must be"),
        (lambda: testing.check_source(mc.BoxMuller()), "source must be"),
        (lambda: testing.check_estimator(mc.Plain(), pricer=one_asset()), "together"),
        (lambda: testing.check_estimator(mc.Plain(), reference=1.0), "together"),
        (lambda: testing.cases(mc.Call(100)), "one of Model, Product"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mc.InputError, match=message):
        call()
