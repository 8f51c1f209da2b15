"""Each sampler's time over that of its equivalent in SciPy or NumPy."""

import os
from collections.abc import Iterator

import numpy as np
from scipy import special, stats
from scipy.stats import qmc
from scipy.stats.sampling import NumericalInversePolynomial

import mcframe as mc
from benchmarks.harness import Row, race
from mcframe import randomness, sampling

SIZE = int(os.environ.get("BENCHMARK_SIZE", 2**17))
MATRICES = max(SIZE // 64, 200)
SOURCE, RNG = mc.Philox(), np.random.default_rng(0)
MEAN, CORRELATION = np.zeros(5), np.where(np.eye(5), 1.0, 0.4)
SPECTRUM = np.array([0.2, 0.5, 0.8, 1.5, 2.0])


def _row(name, ours, peer, at_most=2.0) -> Row:
    first, second = ours(), peer()
    if np.shape(first) != np.shape(second):
        raise AssertionError(f"{name}: shapes {np.shape(first)} and {np.shape(second)} differ")
    last_entries = (np.reshape(x, (len(x), -1))[:, -2:].sum(axis=1) for x in (first, second))
    if stats.ks_2samp(*last_entries, method="asymp").pvalue < 1e-6:
        raise AssertionError(f"{name}: the two sides draw from different laws")
    seconds = race({"ours": ours, "peer": peer})
    each = {side: 1e9 * time / len(first) for side, time in seconds.items()}
    detail = f"{each['ours']:,.0f} vs {each['peer']:,.0f} ns per draw"
    return Row(name, seconds["ours"] / seconds["peer"], at_most=at_most, detail=detail)


def _law(name, law, peer, size=SIZE, at_most=2.0) -> Row:
    return _row(name, lambda: law.sample(size, SOURCE), lambda: peer(size), at_most)


def _rvs(distribution):
    return lambda size: distribution.rvs(size=size, random_state=RNG)


def _numbers() -> Iterator[Row]:
    gamma, values, data = stats.gamma(2.5), np.arange(50.0), RNG.normal(size=1000)
    weights, few = (values + 1) / (values + 1).sum(), SIZE // 8
    inversion = sampling.Inversion(gamma)
    yield _law("Inversion of a gamma / its ppf", inversion, lambda n: gamma.ppf(RNG.random(n)), few)
    yield _law("Inversion of a gamma / its rvs, a rejection", inversion, _rvs(gamma), few, None)
    fast = sampling.Inversion(NumericalInversePolynomial(gamma, domain=(0, 60)))
    yield _law("Inversion of its polynomial inverse / its rvs", fast, _rvs(gamma))
    yield _law(
        "Discrete / choice",
        sampling.Discrete(values, weights),
        lambda n: RNG.choice(values, n, p=weights),
    )
    yield _law("Empirical / choice", sampling.Empirical(data), lambda n: RNG.choice(data, n))
    truncated = sampling.Truncated(stats.norm(), lower=1, upper=3)
    yield _law("Truncated / truncnorm", truncated, _rvs(stats.truncnorm(1, 3)))
    exponential = sampling.PiecewiseExponential(0.5)
    yield _law("PiecewiseExponential / exponential", exponential, lambda n: RNG.exponential(2, n))
    yield _law(
        "PolarStudentT / standard_t", sampling.PolarStudentT(4), lambda n: RNG.standard_t(4, n)
    )
    yield _law(
        "OrderStatistics of 20 / sort",
        sampling.OrderStatistics(stats.norm(), 20),
        lambda n: np.sort(stats.norm.rvs(size=(n, 20), random_state=RNG)),
        few,
    )
    if hasattr(stats, "Mixture"):
        parts = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=3, sigma=2)]
        peer = stats.Mixture(parts, weights=[0.7, 0.3])
        mixture = sampling.Mixture(parts, [0.7, 0.3])
        yield _law("Mixture / Mixture", mixture, lambda n: peer.sample(n, rng=RNG))


def _vectors_and_matrices() -> Iterator[Row]:
    def normal(n):
        return RNG.multivariate_normal(MEAN, CORRELATION, n, method="cholesky")

    student = _rvs(stats.multivariate_t(MEAN, CORRELATION, df=4))
    yield _law("MultivariateNormal / NumPy", sampling.MultivariateNormal(MEAN, CORRELATION), normal)
    yield _law(
        "MultivariateStudent / SciPy", sampling.MultivariateStudent(MEAN, CORRELATION, 4), student
    )
    yield _law(
        "GaussianCopula / ndtr of normals",
        sampling.GaussianCopula(CORRELATION),
        lambda n: special.ndtr(normal(n)),
    )
    yield _law(
        "StudentCopula / stdtr of multivariate_t",
        sampling.StudentCopula(CORRELATION, 4),
        lambda n: special.stdtr(4, student(n)),
        SIZE // 8,
    )
    for law, peer in (
        (sampling.RandomOrthogonal(5), stats.ortho_group(5)),
        (sampling.Wishart(8, CORRELATION), stats.wishart(8, CORRELATION)),
        (sampling.InverseWishart(8, CORRELATION), stats.invwishart(8, CORRELATION)),
    ):
        yield _law(f"{type(law).__name__} / SciPy", law, _rvs(peer), MATRICES)
    yield _law(
        "RandomCorrelation / SciPy",
        sampling.RandomCorrelation(SPECTRUM),
        lambda n: [stats.random_correlation.rvs(SPECTRUM, random_state=RNG) for _ in range(n)],
        MATRICES // 4,
    )


def _counts_and_sequences() -> Iterator[Row]:
    for name, rate, peer in (
        ("Poisson counts / poisson", 6.0, lambda: RNG.poisson(6.0, SIZE)),
        (
            "Mixed Poisson counts / poisson of exponential",
            sampling.PiecewiseExponential(0.2),
            lambda: RNG.poisson(RNG.exponential(5, SIZE)),
        ),
    ):
        yield _row(name, lambda r=rate: sampling.Poisson(r).counts(1.0, SIZE, SOURCE), peer)
    for scramble in (False, True):
        source = randomness.Halton(scramble=scramble)
        yield _row(
            f"Halton(scramble={scramble}), 10 dimensions / SciPy",
            lambda source=source: source.uniforms(range(SIZE // 4), range(10)).T,
            lambda scramble=scramble: qmc.Halton(10, scramble=scramble, seed=0).random(SIZE // 4),
        )
    legacy = np.random.RandomState(0)  # Its normals come from the polar method.
    for transform, peer in (
        (randomness.Moro(), RNG),
        (randomness.AbramowitzStegun(), RNG),
        (randomness.MarsagliaPolar(), legacy),
    ):
        yield _row(
            f"{type(transform).__name__} / {type(peer).__name__}.standard_normal",
            lambda t=transform: t.normals(SOURCE, range(SIZE // 4), range(4)).ravel(),
            lambda peer=peer: peer.standard_normal(SIZE // 4 * 4),
        )


def run() -> Iterator[Row]:
    yield from _numbers()
    yield from _vectors_and_matrices()
    yield from _counts_and_sequences()
