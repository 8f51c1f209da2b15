"""Assets on grids of their own keep the law of one set of Brownian motions."""

import itertools

import numpy as np
from hypothesis import given, settings, strategies as st

import mcframe as mc
from mcframe.engine.brownian import Staggered
from mcframe.randomness.noise import HeldNoise, SourceNoise

TIMES = tuple(np.r_[0, np.cumsum(0.05 + np.arange(40) % 3 / 20)].tolist())
CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
GRIDS = st.one_of(
    st.sets(st.integers(1, 40), min_size=1, max_size=30),
    st.sets(st.integers(1, 40), max_size=3).map(lambda gaps: set(range(1, 41)) - gaps),
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.tuples(GRIDS, GRIDS, GRIDS), st.sampled_from([mc.Incremental(), mc.BrownianBridge()]))
def test_the_covariance_of_all_shocks_is_exact(grids, construction):
    points = {name: (0, *sorted(own)) for name, own in zip("ABC", grids, strict=True)}

    def correlation(names):
        own = ["ABC".index(name) for name in names]
        return CORRELATION[np.ix_(own, own)]

    motions = Staggered(TIMES, points, dict.fromkeys(points, 1), correlation, construction)
    inner = SourceNoise(mc.Philox(), mc.InverseNormal(), range(motions.dimensions))
    shocks = list(motions.shocks(HeldNoise(inner, np.eye(motions.dimensions))))
    steps = [(name, *span) for name in points for span in itertools.pairwise(points[name])]
    loadings = np.array([shocks[end - 1][name][0] for name, _, end in steps])
    names, *edges = zip(*steps, strict=True)
    starts, ends = np.array(TIMES)[edges]
    overlap = np.maximum(np.minimum.outer(ends, ends) - np.maximum.outer(starts, starts), 0)
    right = correlation(names) * overlap / np.sqrt(np.outer(ends - starts, ends - starts))
    np.testing.assert_allclose(loadings @ loadings.T, right, atol=1e-10)
