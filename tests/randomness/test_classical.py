"""The textbook transforms, the Paley-Wiener series, and the checks of a source."""

import itertools
import subprocess
import sys

import attrs
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import special, stats

import mcframe as mc
from mcframe import randomness as r
from tests.support import assert_agrees, one_asset, several_assets

TRANSFORMS = [r.Moro(), r.AbramowitzStegun(), r.MarsagliaPolar(), r.SumOfTwelve()]
RANDU = {"seed": 1, "multiplier": 65539, "modulus": 2**31}


@attrs.frozen
class Listed(mc.RandomSource):
    values: np.ndarray
    seed: int = 0

    def uniforms(self, paths, dimensions):
        return self.values[None]


@pytest.mark.parametrize(
    ("transform", "inverse_error", "cdf_error"),
    [(r.Moro(), 3.1e-9, 2.5e-9), (r.AbramowitzStegun(), 4.5e-4, 7.5e-8)],
)
def test_approximations_reach_their_published_accuracy(transform, inverse_error, cdf_error):
    u = special.ndtr(np.linspace(-7, 7, 100_001))
    z = transform.normals(Listed(u), range(u.size), range(1))[0]
    assert np.abs(z - special.ndtri(u)).max() < inverse_error
    x = np.r_[np.linspace(-9, 9, 100_001), -np.inf, np.inf]
    assert np.abs(transform.cdf(x) - special.ndtr(x)).max() < cdf_error
    assert np.isnan(transform.cdf(np.nan))


@pytest.mark.parametrize("transform", TRANSFORMS, ids=repr)
def test_a_block_does_not_depend_on_the_cut(transform):
    whole = transform.normals(mc.Philox(), range(900), range(6))
    part = transform.normals(mc.Philox(), range(411, 650), range(1, 5))
    np.testing.assert_array_equal(part, whole[1:5, 411:650])


@pytest.mark.parametrize("transform", TRANSFORMS, ids=repr)
def test_spread_call(transform):
    pricer = several_assets([100, 100], [0.2, 0.2], 0.5, source=mc.Philox(), transform=transform)
    result = pricer.price(mc.European(mc.Spread("A", "B"), mc.Call(5), 1.0), paths=2**17)
    assert_agrees(result, 5.81985, max_stderr=0.03)


def test_polar_normals_are_normal_and_independent():
    z = r.MarsagliaPolar().normals(mc.Philox(), range(50_000), range(4))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    for rows in (z, z**2):
        assert np.abs(np.corrcoef(rows) - np.eye(4)).max() < 4 / 50_000**0.5


def test_sum_of_twelve_has_the_irwin_hall_law():
    z = r.SumOfTwelve().normals(mc.Philox(), range(100_000), range(4))
    k = np.arange(13)

    def cdf(x):
        terms = (-1.0) ** k * special.comb(12, k) * np.maximum(x[:, None] + 6 - k, 0) ** 12
        return terms.sum(axis=1) / special.factorial(12)

    assert stats.kstest(z[0], cdf).pvalue > 1e-3
    assert stats.kurtosis(z.ravel()) == pytest.approx(-0.1, abs=4 * (24 / z.size) ** 0.5)
    assert np.abs(np.corrcoef(z) - np.eye(4)).max() < 4 / 100_000**0.5


@pytest.mark.parametrize("transform", TRANSFORMS[2:], ids=repr)
@pytest.mark.parametrize("source", [mc.Sobol(), r.Halton(scramble=False)], ids=repr)
def test_rejecting_and_summing_are_refused_with_low_discrepancy(transform, source):
    with pytest.raises(mc.InputError, match="rejects or sums"):
        one_asset(source=source, transform=transform)


def paley_wiener_paths(times):
    """Column k is the path that the k-th normal alone makes."""
    unit = np.eye(len(times) - 1)
    steps = np.concatenate(list(r.PaleyWiener().steps(tuple(times), 1, lambda d: unit[d])))
    return np.cumsum(steps * np.sqrt(np.diff(times))[:, None], axis=0)


@given(st.lists(st.floats(1e-7, 3.0), min_size=1, max_size=30))
def test_paley_wiener_has_the_brownian_covariance(gaps):
    times = np.cumsum([0.0, *gaps])
    paths = paley_wiener_paths(times)
    np.testing.assert_allclose(paths @ paths.T, np.minimum.outer(times[1:], times[1:]), atol=1e-11)


def test_paley_wiener_terms_are_those_of_the_series():
    times = np.linspace(0, 2, 257)
    paths, t, k = paley_wiener_paths(times), times[1:, None], np.arange(1, 5)
    np.testing.assert_allclose(paths[:, :1], t / 2**0.5, atol=1e-12)
    np.testing.assert_allclose(
        paths[:, 1:5], 2 * np.sin(k * np.pi * t / 2) / (k * np.pi), atol=1e-4
    )


def test_paley_wiener_prices_an_asian():
    asian = mc.Asian("A", mc.Call(104), [1, 2, 3, 4, 5])
    result = one_asset(construction=r.PaleyWiener()).price(asian)
    assert_agrees(result, 15.846, max_stderr=0.005, slack=5e-4)


@given(st.lists(st.tuples(*[st.integers(0, 12)] * 2), min_size=1, max_size=12))
def test_star_discrepancy_matches_a_search_of_all_boxes(grid_points):
    points = np.array(grid_points) / 12
    for cloud in (points, points[:, :1]):
        corners = np.array(list(itertools.product(np.arange(13) / 12, repeat=cloud.shape[1])))
        volumes = corners.prod(axis=1)
        closed = (cloud <= corners[:, None]).all(axis=2).mean(axis=1) - volumes
        opened = volumes - (cloud < corners[:, None]).all(axis=2).mean(axis=1)
        assert r.star_discrepancy(cloud) == pytest.approx(max(closed.max(), opened.max()))


def test_star_discrepancy_of_the_hammersley_set():
    # Halton and Zaremba (1969), for 2^m points with the origin.
    m = 11
    second = np.r_[0.0, r.Halton(scramble=False).uniforms(range(2**m - 1), range(1))[0]]
    expected = (m / 3 + 13 / 9 - (-1) ** m * 4 / (9 * 2**m)) / 2**m
    assert r.star_discrepancy(np.c_[np.arange(2**m) / 2**m, second]) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["star", "centred", "wrap-around", "mixture"])
def test_l2_discrepancy_ranks_sequences_above_random_points(kind):
    even, random = (x.uniforms(range(1024), range(3)).T for x in (r.Halton(0, 1), mc.Philox()))
    assert r.l2_discrepancy(even, kind=kind) < r.l2_discrepancy(random, kind=kind) / 3


def test_l2_discrepancy_of_one_point():
    for kind in ("star", "centred"):
        assert r.l2_discrepancy([0.5], kind=kind) == pytest.approx(12**-0.5)


@pytest.mark.parametrize("check", [r.chi_square_check, r.kolmogorov_smirnov_check, r.serial_check])
def test_checks_pass_sound_sources_and_fail_the_middle_square(check):
    p_values = [check(mc.Philox(seed), paths=2048).p_value for seed in range(200)]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
    for source in (r.Congruential(), r.CombinedCongruential(), r.Mrg32k3a()):
        assert 1e-4 < check(source).p_value < 1 - 1e-4
    with pytest.warns(mc.AccuracyWarning):
        assert check(r.MiddleSquare(9876)).p_value < 1e-9


def test_the_serial_check_finds_randus_planes_and_the_shuffle_hides_them():
    assert r.serial_check(r.Congruential(**RANDU), length=3).p_value < 1e-9
    assert r.serial_check(r.ShuffledCongruential(**RANDU), length=3).p_value > 1e-3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: r.star_discrepancy(np.full((2, 9), 0.5)), "transpose"),
        (lambda: r.star_discrepancy([0.5, np.nan]), r"in \[0, 1\]"),
        (lambda: r.l2_discrepancy([0.5], kind="L2"), "kind must be one of"),
        (lambda: r.serial_check(mc.Philox(), paths=100), "five draws in each of 256 cells"),
        (lambda: r.chi_square_check(mc.Philox), "that is the class"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()


def test_names_load_on_first_use():
    for package in (r, mc.sampling):
        assert set(package.__all__) <= set(dir(package))
        assert all(getattr(package, name).__name__ == name for name in package.__all__)
        assert not hasattr(package, "missing")
    code = "import sys, mcframe.randomness.philox, mcframe.sampling; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "numba", "mcframe.randomness.sequences"} & set(loaded)
