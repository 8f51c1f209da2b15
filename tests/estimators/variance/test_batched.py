import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.estimators.variance.batched import _to_normal
from tests.estimators.cases import name, philox
from tests.support import CALL, assert_agrees, one_asset

BATCHED = [mc.LatinHypercube(), mc.MomentMatching()]


def test_a_hypercube_leaves_only_the_variance_within_slices():
    result = mc.integrate(
        lambda *x: sum(x), [(0, 1)] * 3, paths=2**18, source=mc.Philox(), estimator=BATCHED[0]
    )
    assert_agrees(result, 1.5, max_stderr=1e-5)
    assert result.stderr**2 * result.paths == pytest.approx(3 / 12 / 128**2, rel=0.13)


def test_a_hypercube_s_dimensions_are_independent():
    result = mc.integrate(np.multiply, [(0, 1)] * 2, source=mc.Philox(), estimator=BATCHED[0])
    assert_agrees(result, 0.25, max_stderr=4e-4)


@pytest.mark.parametrize("batch", [32, 128, 4096])
def test_matched_draws_are_mapped_to_exact_normals(batch):
    z = np.array([-5.0, -2.0, -1e-9, 0.0, 1e-4, 0.7, 3.0, 5.5])
    t = np.sign(z) * stats.t.isf(stats.norm.sf(np.abs(z)), batch - 2)
    assert _to_normal(t / np.sqrt(batch - 2 + t * t), batch - 2.5) == pytest.approx(
        z, rel=1e-8, abs=1e-15
    )


def test_moment_matching_is_unbiased_in_small_batches():
    # Plain standardising in batches of 32 would give a fourth moment of 2.82.
    options = {"source": mc.Philox(), "estimator": mc.MomentMatching(batch=32), "paths": 2**20}
    assert_agrees(mc.expectation(lambda z: z**4, **options), 3, max_stderr=0.008)
    assert_agrees(mc.expectation(lambda z: z + z * z, **options), 1, max_stderr=1e-4)


@pytest.mark.parametrize("estimator", BATCHED, ids=name)
def test_the_error_comes_from_whole_batches(estimator):
    result = philox(estimator=estimator).price(CALL, paths=1000)
    assert (result.paths, result.degrees_of_freedom) == (1024, 7)


@pytest.mark.parametrize("estimator", BATCHED, ids=name)
def test_sobol_points_are_left_alone_with_a_note(estimator):
    result = one_asset(estimator=estimator).price(CALL)
    assert result.value == one_asset().price(CALL).value
    assert "already even" in result.notes[0]


def test_refusals():
    with pytest.raises(mc.InputError, match="batch must be a whole number >= 32"):
        mc.MomentMatching(batch=4)
    with pytest.raises(mc.InputError, match="needs the transform InverseNormal"):
        philox(transform=mc.BoxMuller(), estimator=mc.LatinHypercube()).price(CALL)
