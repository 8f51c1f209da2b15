import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, one_asset

TRANSFORMS = [mc.InverseNormal(), mc.BoxMuller()]


@pytest.mark.parametrize("transform", TRANSFORMS, ids=repr)
def test_normals_are_standard_independent_and_addressed(transform):
    z = transform.normals(mc.Philox(), range(50_000), range(5))
    assert min(stats.kstest(row, "norm").pvalue for row in z) > 1e-4
    assert np.abs(np.corrcoef(z**2) - np.eye(5)).max() < 4 / np.sqrt(50_000)
    np.testing.assert_array_equal(
        transform.normals(mc.Philox(), range(7, 20), range(1, 4)), z[1:4, 7:20]
    )


@pytest.mark.parametrize("transform", TRANSFORMS, ids=repr)
@pytest.mark.parametrize(
    "source", [mc.Sobol(), mc.Philox(), mc.PCG64(), mc.MersenneTwister()], ids=repr
)
def test_every_pair_prices_the_call(source, transform):
    result = one_asset(source=source, transform=transform).price(CALL, paths=2**18)
    assert_agrees(result, BASE_CALL_VALUE, max_stderr=0.03)
