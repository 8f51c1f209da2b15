import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import mcframe as mc
from mcframe import sampling as s
from tests.sampling.support import SOURCE, assert_follows, assert_mean, refusals

SCALE = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
IMPOSSIBLE = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]


def assert_same_law(ours, theirs):
    for feature in (
        np.linalg.det,
        lambda x: x[:, 0, 0],
        lambda x: x[:, 0, 1],
        lambda x: x[:, 2, 1],
    ):
        first, second = feature(ours).round(9), feature(theirs).round(9)
        assert stats.ks_2samp(first, second, method="asymp").pvalue > 6e-5


def test_orthogonal_matrices_are_haar():
    q = s.RandomOrthogonal(3).sample(5000, SOURCE)
    assert np.abs(q @ q.mT - np.eye(3)).max() < 1e-13
    assert_follows(q[:, 0, 0], stats.uniform(-1, 2).cdf)  # Archimedes' theorem.
    assert_same_law(q, stats.ortho_group.rvs(3, size=3000, random_state=0))


@given(st.lists(st.sampled_from([0.0, 1e-9, 0.3, 1.0, 1.0, 7.0]), max_size=8))
def test_spectra_are_preserved(values):
    spectrum = np.sort([*values, 1.0])
    spectrum *= spectrum.size / spectrum.sum()
    for law in (s.RandomCovariance(spectrum), s.RandomCorrelation(spectrum)):
        matrices = law.sample(50, SOURCE)
        assert np.abs(np.linalg.eigvalsh(matrices) - spectrum).max() < 1e-12
        np.testing.assert_array_equal(matrices, matrices.mT)
    assert np.all(np.diagonal(matrices, axis1=1, axis2=2) == 1)


def test_random_correlations_match_scipy():
    spectrum, generator = [0.2, 0.6, 1.2, 2.0], np.random.default_rng(0)
    theirs = [stats.random_correlation.rvs(spectrum, random_state=generator) for _ in range(2000)]
    assert_same_law(s.RandomCorrelation(spectrum).sample(5000, SOURCE), np.array(theirs))


def test_correlations_around_a_mean_keep_it_even_when_shrunk():
    mean = np.array([[1, 0.9, 0.5], [0.9, 1, 0.2], [0.5, 0.2, 1]])
    matrices = s.RandomCorrelationAround(mean, 0.3).sample(20_000, SOURCE)
    assert_mean(matrices, mean, max_stderr=0.001)
    assert np.linalg.eigvalsh(matrices).min() > 0
    assert 0.25 < np.abs(matrices - mean).max() <= 0.3
    free = s.RandomCorrelationAround(np.eye(3), 0.2).sample(5000, SOURCE)
    assert_follows(free[:, 0, 2], stats.uniform(-0.2, 0.4).cdf)


@pytest.mark.parametrize(
    ("law", "peer"), [(s.Wishart, stats.wishart), (s.InverseWishart, stats.invwishart)]
)
def test_wishart_laws_match_scipy(law, peer):
    assert_mean(law(9, SCALE).sample(30_000, SOURCE), peer(9, SCALE).mean(), max_stderr=0.05)
    theirs = peer(3.5, SCALE).rvs(5000, random_state=0)
    assert_same_law(law(3.5, SCALE).sample(20_000, SOURCE), theirs)


def test_nearest_correlation_of_highams_examples():
    # Higham (2002), section 4.
    found = s.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    np.testing.assert_allclose(found[0], [1, 0.7607, 0.1573], atol=5e-5)
    found = s.nearest_correlation(2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1))
    np.testing.assert_allclose(found[0], [1, -0.8084, 0.1916, 0.1068], atol=5e-5)


@given(st.integers(2, 25), st.integers(0, 99), st.sampled_from([0.0, 0.05]))
def test_nearest_correlation_is_optimal(size, seed, floor):
    upper = np.triu(np.random.default_rng(seed).uniform(-1, 1, (size, size)), 1)
    matrix = upper + upper.T + np.eye(size)
    found = s.nearest_correlation(matrix, smallest_eigenvalue=floor)
    assert np.all(np.diag(found) == 1)
    assert np.linalg.eigvalsh(found)[0] > floor - 1e-12
    # At the minimum, the change plus some diagonal is semi-definite and orthogonal to the slack.
    slack, change = found - floor * np.eye(size), found - matrix
    dual = change - np.diag(np.diag(slack @ change) / np.diag(slack))
    assert np.abs(slack @ dual).max() < 1e-7
    assert np.linalg.eigvalsh(dual)[0] > -1e-7
    np.testing.assert_array_equal(s.nearest_correlation(found, smallest_eigenvalue=floor), found)


def test_the_market_accepts_the_repair_that_it_suggests():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(IMPOSSIBLE, index=list("CAB"), columns=list("CAB"))
    assets = dict.fromkeys("ABC", mc.Asset(100))
    with pytest.raises(mc.InputError, match="nearest_correlation"):
        mc.Market(0.0, assets, frame)
    market = mc.Market(0.0, assets, s.nearest_correlation(frame))
    assert market.correlation_matrix(["A", "B"])[0, 1] == pytest.approx(-0.5)
    with pytest.raises(mc.InputError, match="same labels"):
        s.nearest_correlation(frame[list("ABC")])


test_bad_input = refusals(
    (lambda: s.RandomCorrelation([1, 2]), "must sum to 2, got 3"),
    (lambda: s.RandomCovariance([1, -2]), ">= 0"),
    (lambda: s.RandomCorrelationAround(np.ones((2, 2)), 0.1), "singular"),
    (lambda: s.RandomCorrelationAround(IMPOSSIBLE, 0.1), "nearest_correlation"),
    (lambda: s.Wishart(2, SCALE), "> 2, got 2"),
    (lambda: s.InverseWishart(5, np.zeros((2, 2))), "singular"),
    (lambda: s.nearest_correlation([[1, 0.5], [0.4, 1]]), "symmetric"),
    (lambda: s.nearest_correlation([[1, np.nan], [np.nan, 1]]), "finite"),
    (lambda: s.nearest_correlation([[1, 0, 0], [0, 1, 0]]), "shape"),
)
