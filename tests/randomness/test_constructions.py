import numpy as np
import pytest
from hypothesis import given, strategies as st

import mcframe as mc
from tests.support import one_asset

CONSTRUCTIONS = [mc.Incremental(), mc.BrownianBridge(), mc.PrincipalComponents()]
GRIDS = st.lists(st.floats(1e-7, 2.0), min_size=1, max_size=90).map(
    lambda dt: (0.0, *np.cumsum(dt))
)


def linear_map(construction, times, factors):
    """Entry [step, factor, dimension] is how that dimension moves that step."""
    identity = np.eye((len(times) - 1) * factors)
    return np.array(list(construction.steps(times, factors, lambda d: identity[d.start : d.stop])))


@pytest.mark.parametrize("construction", CONSTRUCTIONS, ids=repr)
@given(GRIDS, st.integers(1, 3))
def test_every_construction_is_orthogonal(construction, times, factors):
    matrix = linear_map(construction, times, factors).reshape(-1, (len(times) - 1) * factors)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(len(matrix)), atol=1e-12)


@given(GRIDS)
def test_the_first_dimensions_of_a_bridge_fix_the_end_of_every_factor(times):
    ends = np.einsum(
        "s,sfd->fd", np.sqrt(np.diff(times)), linear_map(mc.BrownianBridge(), times, 3)
    )
    np.testing.assert_allclose(ends, np.sqrt(times[-1]) * np.eye(*ends.shape), atol=1e-12)


def test_principal_components_are_the_covariances_eigenvectors_largest_first():
    times = np.array([0.0, 0.1, 0.15, 0.7, 1.0, 3.0])
    steps = linear_map(mc.PrincipalComponents(), tuple(times), 2)[:, 1, 1::2]
    levels = np.cumsum(np.sqrt(np.diff(times))[:, None] * steps, axis=0)
    eigenvalues = np.linalg.eigvalsh(np.minimum.outer(times[1:], times[1:]))[::-1]
    np.testing.assert_allclose(levels.T @ levels, np.diag(eigenvalues), atol=1e-12)


def test_sobol_with_a_good_construction_cuts_the_variance_of_an_asian():
    asian = mc.Asian("A", mc.Call(100), np.arange(1, 74) / 73)
    plain = one_asset(source=mc.Philox()).price(asian)
    for construction, gain in ((None, 400), (mc.PrincipalComponents(), 2000)):
        result = one_asset(construction=construction).price(asian)
        assert (plain.stderr / result.stderr) ** 2 > gain
        assert abs(result.value - plain.value) < 4 * plain.stderr
