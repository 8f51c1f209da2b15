import attrs
import pytest

import mcframe as mc
from tests.estimators.cases import SOURCES, name, variance_share
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, one_asset, several_assets


def test_a_pair_against_one_path_on_the_spread_call():
    pricer = several_assets([100, 100], [0.2, 0.2], 0.5, source=mc.Philox())
    spread = mc.European(mc.Spread("A", "B"), mc.Call(5), 1.0)
    assert variance_share(pricer, spread, mc.Antithetic()) / 2 == pytest.approx(0.342, rel=0.02)


def test_a_linear_function_has_no_error():
    result = mc.expectation(lambda z: 3 + z, source=mc.Philox(), estimator=mc.Antithetic())
    assert result.value == pytest.approx(3, abs=1e-14)
    assert result.stderr < 1e-15


@pytest.mark.parametrize("source", SOURCES, ids=name)
def test_paths_count_both_of_a_pair(source):
    result = attrs.evolve(one_asset(source=source), estimator=mc.Antithetic()).price(CALL)
    assert result.paths == 2**16
    assert_agrees(result, BASE_CALL_VALUE, max_stderr=0.045)
