import pickle

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import special, stats
from scipy.stats.sampling import NumericalInversePolynomial

import mcframe as mc
from mcframe import sampling as s
from mcframe.sampling import inversion
from tests.sampling.support import SOURCE, assert_follows, assert_mean, products, refusals

LEVELS = np.r_[1e-9, 1e-5, np.linspace(0.001, 0.999, 99), 1 - 1e-5]
NORMAL_FROM_CAUCHY = s.Rejection(stats.norm.pdf, stats.cauchy(), 1.5204)
HAZARDS = s.PiecewiseExponential([0.05, 0.08, 0.12], [1, 5])
MIXTURE = s.Mixture([stats.norm(), s.PolarStudentT(3), stats.expon(2)], [0.5, 0.2, 0.3])


def mixed_cdf(x):
    return 0.5 * special.ndtr(x) + 0.2 * stats.t.cdf(x, 3) + 0.3 * stats.expon.cdf(x, 2)


CASES = [
    (s.Inversion(stats.gamma(2.5)), stats.gamma(2.5).cdf),
    (s.CdfInversion(special.expit), stats.logistic.cdf),
    (s.Truncated(stats.norm(), lower=-1, upper=2), stats.truncnorm(-1, 2).cdf),
    (s.Empirical([0, 1, 2], interpolate=True), stats.uniform(0, 2).cdf),
    (s.PiecewiseExponential(0.5), stats.expon(scale=2).cdf),
    (HAZARDS, lambda t: 1 - np.exp(-np.interp(t, [0, 1, 5, 1005], [0, 0.05, 0.37, 120.37]))),
    (NORMAL_FROM_CAUCHY, "norm"),
    (MIXTURE, mixed_cdf),
    *((s.PolarStudentT(nu), stats.t(nu).cdf) for nu in (0.2, 1, 4.5, 1e12)),
]


@pytest.mark.parametrize(("law", "cdf"), CASES, ids=lambda x: type(x).__name__)
def test_kolmogorov_smirnov_and_prefixes(law, cdf):
    draws = law.sample(100_000, SOURCE)
    assert_follows(draws, cdf)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(law)).sample(9, SOURCE), draws[:9])


def test_laws_compare_and_print():
    assert pickle.loads(pickle.dumps(HAZARDS)) == HAZARDS != s.PiecewiseExponential(0.05)
    assert len({HAZARDS, s.PiecewiseExponential([0.05, 0.08, 0.12], [1, 5])}) == 1
    assert repr(s.Inversion(stats.gamma(2, scale=3))) == "Inversion(distribution=gamma(2, scale=3))"


def test_other_kinds_of_scipy_distribution():
    assert_mean(s.Inversion(stats.binom(5, 0.3)).sample(20_000, SOURCE), 1.5, max_stderr=0.01)
    fast = NumericalInversePolynomial(stats.norm())
    assert_follows(s.Inversion(fast).sample(20_000, SOURCE), "norm")
    if hasattr(stats, "Normal"):
        law = s.Truncated(stats.Normal(), lower=1)
        assert_follows(law.sample(20_000, SOURCE), stats.truncnorm(1, np.inf).cdf)


class ExactCauchy(type(stats.cauchy)):
    """SciPy 1.13's own loses eight digits in the far left tail."""

    def _cdf(self, x):
        return np.arctan2(1, -x) / np.pi

    def _ppf(self, u):
        return -1 / np.tan(np.pi * u)


@pytest.mark.parametrize("slope", ["exact", "none", "wrong"])
@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1e6, 1e-2),
        stats.norm(0, 1e-9),
        ExactCauchy(name="cauchy")(),
        stats.gamma(0.2),
        stats.beta(2, 9),
    ],
    ids=lambda law: law.dist.name,
)
def test_cdf_inversion_matches_scipy(law, slope):
    pdf = {"exact": law.pdf, "none": None, "wrong": lambda x: 50 * law.pdf(x)}[slope]
    lower, upper = law.support()
    found = s.CdfInversion(law.cdf, pdf, lower=lower, upper=upper).quantile(LEVELS)
    scale = law.ppf(0.75) - law.ppf(0.25) if law.dist.name != "gamma" else 0
    np.testing.assert_allclose(found, law.ppf(LEVELS), rtol=1e-9, atol=1e-12 * scale)


def test_cdf_inversion_with_jumps_and_flat_stretches():
    law = stats.poisson(3)
    np.testing.assert_allclose(
        s.CdfInversion(law.cdf).quantile(LEVELS), law.ppf(LEVELS), atol=1e-12
    )
    atom = s.CdfInversion(lambda x: 0.3 + 0.7 * x, lower=0, upper=1)
    np.testing.assert_allclose(atom.quantile([0.1, 0.3, 0.65, 1.0]), [0, 0, 0.5, 1], atol=1e-12)


def test_default_times_of_the_stepped_hazard():
    times = HAZARDS.quantile([1 - 0.3035, 1 - 0.9140])
    np.testing.assert_allclose(times, [11.8531, 1.4991], atol=5e-5)
    np.testing.assert_allclose(HAZARDS.survival(times), [0.3035, 0.9140])
    gaps = s.PiecewiseExponential([0, 1, 0], [1, 2])
    np.testing.assert_allclose(gaps.quantile([0, 1 - np.exp(-0.5), 0.9]), [0, 1.5, np.inf])
    assert gaps.survival(np.inf) == pytest.approx(np.exp(-1))


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=20))
def test_empirical_matches_numpy(data):
    u = np.r_[0.0, SOURCE.uniforms(range(50), range(1))[0], 1.0]
    for interpolate, method in ((False, "inverted_cdf"), (True, "linear")):
        found = s.Empirical(data, interpolate=interpolate).quantile(u)
        np.testing.assert_allclose(found, np.quantile(data, u, method=method), atol=1e-8)


def test_discrete_frequencies_and_impossible_values():
    law = s.Discrete([7, 0, 3, 9, 5], [0.2, 0.0, 0.7, 0.0, 0.1])
    draws = law.sample(50_000, SOURCE)
    assert_mean(draws[:, None] == law.values, law.probabilities, max_stderr=0.003)
    assert law.quantile([0, 0.7, 0.75, 1]).tolist() == [3, 3, 5, 7]


@pytest.mark.parametrize(("lower", "upper"), [(30, np.inf), (-31, -30), (8, 8.1), (-np.inf, 1)])
def test_truncation_far_in_the_tails(lower, upper):
    found = s.Truncated(stats.norm(), lower=lower, upper=upper).quantile(LEVELS)
    np.testing.assert_allclose(found, stats.truncnorm(lower, upper).ppf(LEVELS), rtol=1e-9)


def test_order_statistics():
    ranks, count = np.array([1, 2, 400, 1000]), 1000
    draws = s.OrderStatistics(stats.uniform(), count, ranks=ranks).sample(20_000, SOURCE)
    for column, rank in zip(draws.T, ranks, strict=True):
        assert_follows(column, stats.beta(rank, count + 1 - rank).cdf)
    draws, p = s.OrderStatistics(stats.uniform(), 3).sample(50_000, SOURCE), np.arange(1, 4) / 4
    covariance = np.minimum.outer(p, p) * (1 - np.maximum.outer(p, p)) / 5
    assert_mean(products(draws - p, draws - p), covariance, max_stderr=3e-4)
    assert np.all(np.diff(draws) >= 0)


def test_rejection_rate_of_the_normal_from_the_cauchy():
    draws, rate = NORMAL_FROM_CAUCHY.sample_with_rate(200_000, SOURCE)
    assert draws.shape == (200_000,)
    assert rate == pytest.approx(0.658, abs=4 * 0.658 * (0.342 / 200_000) ** 0.5)


def test_rejection_finds_a_low_bound_that_its_grid_missed():
    def spike(x):
        return np.where(np.abs(x - 0.5) < 1e-4, 3.0, 1.0)

    law = s.Rejection(spike, stats.uniform(), 1.0)
    with pytest.raises(mc.InputError, match="bound must be at least"):
        law.sample(100_000, SOURCE)


def test_rejection_cannot_loop_for_ever():
    with pytest.raises(mc.SimulationError, match="accepted 0 of"):
        s.Rejection(np.zeros_like, stats.uniform(), 1.0).sample(10, SOURCE)
    with pytest.raises(mc.SimulationError, match="lower the bound"):
        s.Rejection(np.ones_like, stats.uniform(), 1e5).sample(10**6, SOURCE)


def test_a_mixture_of_vectors_with_a_low_discrepancy_source():
    laws = [s.MultivariateNormal(mean, np.eye(2)) for mean in ([0, 0], [4, -2], [9, 9])]
    draws = s.Mixture(laws, [0.75, 0.25, 0]).sample(2**15, mc.Sobol())
    assert_mean(draws, [1, -0.5], max_stderr=0.02)


@pytest.mark.parametrize("shape", [1e-3, 0.1, 0.5, 2.0, 300.0, 1e4, 1.1e4, 1e5])
def test_the_gamma_table_inverts_the_cdf(shape):
    z = np.linspace(-6.5, 6.5, 5001)
    logs = inversion.log_gamma_from_normal(shape, z)
    z, x = z[logs > -600], np.exp(logs[logs > -600])
    back = np.where(
        z < 0,
        special.ndtri(special.gammainc(shape, x)),
        -special.ndtri(special.gammaincc(shape, x)),
    )
    np.testing.assert_allclose(back, z, atol=1e-7)


def test_the_gamma_table_is_nearly_lognormal_for_a_huge_shape():
    z = np.linspace(-6.5, 6.5, 501)
    logs = inversion.log_gamma_from_normal(1e11, z)
    np.testing.assert_allclose((logs - np.log(1e11)) * 1e11**0.5, z, atol=1e-4)


def test_poisson_quantiles_match_scipy():
    u = SOURCE.uniforms(range(3000), range(1))[0]
    means = np.r_[0, np.geomspace(1e-3, 1e4, u.size - 1)]
    for mean in (means, 0.0, 0.4, 25.0, 1e6):
        np.testing.assert_array_equal(
            inversion.poisson_quantile(u, mean), stats.poisson.ppf(u, mean)
        )


test_bad_input = refusals(
    (lambda: s.Inversion(stats.gamma(-1)), "valid parameters"),
    (lambda: s.Inversion(stats.gamma), "valid parameters"),
    (lambda: s.Inversion(3.0), "SciPy distribution"),
    (lambda: s.CdfInversion(lambda x: x / 2, lower=0, upper=1), "rise from 0 to 1"),
    (lambda: s.CdfInversion(lambda x: 0.9 * special.ndtr(x)), "tend to 1"),
    (lambda: s.CdfInversion(lambda x: x + np.sin(np.pi * x) ** 2, lower=0, upper=1), "decrease"),
    (lambda: s.Discrete([1, 2], [0.5, 0.4]), "must sum to 1, got 0.9"),
    (lambda: s.Discrete([1, 2], [1.5, -0.5]), ">= 0, got -0.5"),
    (lambda: s.Discrete([1, 2, 3], [0.5, 0.5]), "shape"),
    (lambda: s.Empirical([]), "non-empty"),
    (lambda: s.Empirical([1, np.nan]), "finite"),
    (lambda: s.Truncated(stats.norm(), lower=2, upper=1), "upper must be above"),
    (lambda: s.Truncated(stats.uniform(), lower=2), "positive probability"),
    (lambda: s.PiecewiseExponential([0.1, 0.2]), "changes must have shape"),
    (lambda: s.PiecewiseExponential([0.1, 0.2, 0.3], [2, 1]), "increasing"),
    (lambda: s.OrderStatistics(stats.norm(), 5, ranks=[6]), "<= 5"),
    (lambda: s.Rejection(stats.norm.pdf, stats.cauchy(), 1.5), "bound must be at least"),
    (lambda: s.Rejection(stats.cauchy.pdf, stats.norm(), 100), "bound must be at least"),
    (lambda: s.Rejection(np.ones_like, stats.poisson(2), 1), "continuous"),
    (lambda: s.PolarStudentT(3).sample(5, mc.Sobol()), "low-discrepancy"),
    (lambda: s.Mixture([stats.norm()] * 2, [0, 0]), "must sum to 1, got 0"),
    (lambda: HAZARDS.quantile(1.2), r"lie in \[0, 1\]"),
    (lambda: HAZARDS.sample(0, SOURCE), "size must be"),
    (lambda: HAZARDS.sample(5, 42), "RandomSource"),
)
