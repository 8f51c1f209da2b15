import numpy as np
import pytest

import mcframe as mc
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, coverage, one_asset, several_assets

FIXINGS = [0.25, 0.5, 0.75, 1.0]
GEOMETRIC = mc.Asian("A", mc.Call(100), FIXINGS, "geometric")
GEOMETRIC_VALUE = mc.analytic.geometric_asian(
    spot=100, strike=100, fixings=FIXINGS, vol=0.2, rate=0.05
)


@pytest.mark.parametrize("source", [mc.Philox, mc.Sobol])
@pytest.mark.parametrize(
    ("product", "truth", "estimator"),
    [
        (CALL, BASE_CALL_VALUE, mc.Plain()),
        pytest.param(GEOMETRIC, GEOMETRIC_VALUE, mc.Plain(), marks=pytest.mark.slow),
        pytest.param(CALL, BASE_CALL_VALUE, mc.Antithetic(), marks=pytest.mark.slow),
    ],
)
def test_the_interval_covers_the_truth_95_times_in_100(source, product, truth, estimator):
    def run(seed):
        return one_asset(source=source(seed), estimator=estimator).price(product, paths=4096)

    assert 0.92 <= coverage(run, truth) <= 0.98


def test_the_error_is_discounted_with_the_price():
    result = one_asset(rate=0.3, source=mc.Philox()).price(mc.European("A", mc.Forward(0), 1.0))
    assert result.stderr == pytest.approx(100 * np.sqrt(np.expm1(0.04) / result.paths), rel=0.02)


def test_an_antithetic_pair_has_a_third_of_the_variance_of_a_path():
    spread = mc.European(mc.Spread("A", "B"), mc.Call(5), 1.0)
    plain, paired = (
        several_assets([100] * 2, [0.2] * 2, 0.5, source=mc.Philox(), estimator=e).price(
            spread, paths=2**20
        )
        for e in (mc.Plain(), mc.Antithetic())
    )
    assert_agrees(paired, 5.81985, max_stderr=0.01)
    assert paired.paths == plain.paths
    assert (paired.stderr / plain.stderr) ** 2 / 2 == pytest.approx(0.342, abs=0.005)


@pytest.mark.parametrize("source", [mc.Philox(), mc.Sobol()])
def test_antithetic_pairs_have_no_error_on_a_linear_payoff(source):
    result = one_asset(source=source, estimator=mc.Antithetic()).price(
        mc.European("A", np.log, 1.0)
    )
    assert result.value == pytest.approx(np.exp(-0.05) * (np.log(100) + 0.03), abs=1e-13)
    assert result.stderr < 1e-14


@pytest.mark.parametrize("source", [mc.Sobol(scramble=False), mc.Sobol(replicates=1)])
def test_without_replicates_no_error_bar_is_claimed(source):
    result = one_asset(source=source).price(CALL)
    assert result.value == pytest.approx(BASE_CALL_VALUE, abs=0.005)
    assert np.isnan([result.stderr, *result.confidence_interval()]).all()
    assert "no error bar" in repr(result)
    with pytest.raises(mc.InputError, match="tolerance needs an error bar"):
        one_asset(source=source).price(CALL, tolerance=0.1)


def test_a_handful_of_paying_paths_is_flagged():
    assert "unreliable" in repr(one_asset().price(mc.European("A", mc.CashDigital(215), 1.0)))
