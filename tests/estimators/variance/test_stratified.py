import attrs
import numpy as np
import pytest
from hypothesis import given, strategies as st

import mcframe as mc
from tests.estimators.cases import ASIAN, SOURCES, asian_value, name, philox, variance_share
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, one_asset, several_assets

CONSTRUCTIONS = [mc.Incremental(), mc.BrownianBridge(), mc.PrincipalComponents()]


@pytest.mark.parametrize(("allocation", "share"), [("proportional", 0.01247), ("optimal", 0.00939)])
def test_textbook_variance_shares(allocation, share):
    estimator = mc.Stratified(10, allocation=allocation)
    result = mc.integrate(np.square, (0, 1), paths=2**22, source=mc.Philox(), estimator=estimator)
    assert_agrees(result, 1 / 3, max_stderr=2e-5)
    assert result.stderr**2 * result.paths / 0.08889 == pytest.approx(share, rel=0.035)


@pytest.mark.parametrize("construction", CONSTRUCTIONS, ids=name)
def test_the_terminal_value_is_stratified_under_any_construction(construction):
    # Half of the strata pay in full, so a digital at the median has no error at all.
    digital = mc.European("A", mc.CashDigital(100 * np.exp(0.03)), 1.0)
    digital += 0 * mc.Asian("A", mc.Call(100), [0.05, 0.3, 0.35, 0.9])
    result = philox(construction=construction, estimator=mc.Stratified(8)).price(digital, paths=800)
    assert result.value == pytest.approx(0.5 * np.exp(-0.05), abs=1e-12)


def test_a_mapping_follows_a_correlated_asset():
    pricer = several_assets([100, 100], [0.2, 0.2], 0.6, source=mc.Philox())
    digital = mc.European("B", mc.CashDigital(100 * np.exp(0.03)), 1.0) + 0 * CALL
    result = attrs.evolve(pricer, estimator=mc.Stratified(2, direction={"B": 1})).price(digital)
    assert result.value == pytest.approx(0.5 * np.exp(-0.05), abs=1e-12)


@pytest.mark.parametrize("construction", CONSTRUCTIONS, ids=name)
@pytest.mark.parametrize("direction", ["fitted", [5, 4, 3, 2, 1]])
def test_the_average_s_own_direction_beats_the_terminal_value(direction, construction):
    pricer = philox(construction=construction)
    assert variance_share(pricer, ASIAN, mc.Stratified(64), 2**16) > 0.15
    assert variance_share(pricer, ASIAN, mc.Stratified(64, direction=direction), 2**16) < 0.04


@pytest.mark.parametrize("source", SOURCES, ids=name)
@pytest.mark.parametrize("allocation", ["proportional", "optimal"])
def test_unequal_strata(source, allocation):
    estimator = mc.Stratified([0.4, 0.7, 0.9, 0.999], allocation=allocation, direction="fitted")
    result = one_asset(source=source, estimator=estimator).price(ASIAN)
    assert_agrees(result, asian_value(), max_stderr=0.04)
    assert sum(result.diagnostics["allocation"]) == pytest.approx(1)


@given(st.lists(st.integers(1, 999), min_size=1, max_size=8, unique=True), st.sampled_from(SOURCES))
def test_any_strata_weigh_the_whole_line_once(cuts, source):
    estimator = mc.Stratified(np.sort(cuts) / 1000, allocation="optimal", pilot_paths=64)
    first = min(cuts) / 1000
    result = mc.integrate(
        lambda x: x > first, (0, 1), paths=2048, source=source, estimator=estimator
    )
    assert result.value == pytest.approx(1 - first, abs=1e-9)


def test_optimal_allocation_helps_sobol_too():
    result = one_asset(estimator=mc.Stratified(16, allocation="optimal")).price(CALL)
    assert_agrees(result, BASE_CALL_VALUE, max_stderr=0.4 * one_asset().price(CALL).stderr)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.Stratified(1), "strata must be a whole number >= 2"),
        (lambda: mc.Stratified([0.5, 0.3, 0.2]), "rising cumulative probabilities"),
        (lambda: mc.Stratified([0, 1]), "rising cumulative probabilities"),
        (lambda: mc.Stratified(4, allocation="neyman"), "allocation must be one of"),
        (lambda: mc.Stratified(4, direction=[0, 0]), "all zeros"),
        (lambda: mc.Stratified(4, direction=[[1], [1, 2]]), "rows of one length"),
        (lambda: philox(estimator=mc.Stratified(4, direction=[1, 2])).price(ASIAN), r"\(5, 1\)"),
        (lambda: philox(estimator=mc.Stratified(4, direction={"B": 1})).price(CALL), "names 'B'"),
    ],
)
def test_bad_strata_are_refused(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()
