import numpy as np
import pytest
from scipy import integrate, stats

import mcframe as mc
from mcframe import sampling as s
from tests.sampling.support import SOURCE, assert_follows, assert_mean, products, refusals

COVARIANCE = np.array([[4.0, 1.2, -0.6], [1.2, 1.0, 0.1], [-0.6, 0.1, 2.0]])
MEAN = np.array([1.0, -2.0, 0.5])

# Each family's generator and its inverse, from Nelsen's table 4.1.
GENERATORS = {
    s.ClaytonCopula: lambda a: (
        lambda u: (u**-a - 1) / a,
        lambda t: np.maximum(1 + a * t, 0) ** (-1 / a),
    ),
    s.GumbelCopula: lambda a: (lambda u: (-np.log(u)) ** a, lambda t: np.exp(-(t ** (1 / a)))),
    s.FrankCopula: lambda a: (
        lambda u: -np.log(np.expm1(-a * u) / np.expm1(-a)),
        lambda t: -np.log1p(np.exp(-t) * np.expm1(-a)) / a,
    ),
    s.AliMikhailHaqCopula: lambda a: (
        lambda u: np.log((1 - a * (1 - u)) / u),
        lambda t: (1 - a) / (np.exp(t) - a),
    ),
}
POSITIVE = {
    s.ClaytonCopula: (0.3, 4),
    s.GumbelCopula: (1.1, 3),
    s.FrankCopula: (0.5, 9),
    s.AliMikhailHaqCopula: (0.3, 0.95),
}
ARCHIMEDEAN = [
    *(
        kind(theta, dimension=dimension, method=method)
        for kind, thetas in POSITIVE.items()
        for theta in thetas
        for dimension, method in ((2, "conditional"), (4, "conditional"), (4, "frailty"))
    ),
    s.ClaytonCopula(-0.6),
    s.FrankCopula(-6),
    s.AliMikhailHaqCopula(-1),
]
ELLIPTICAL = [
    s.GaussianCopula(-0.7),
    s.GaussianCopula(0.4, dimension=4),
    s.StudentCopula(0.5, 2.5, dimension=3),
    s.StudentCopula(0.5, 2.5, dimension=3, method="conditional"),
]
EXTREME = [
    kind(theta, dimension=dimension, method=method)
    for kind, thetas in {
        s.ClaytonCopula: (0, 1e-8, 1000),
        s.GumbelCopula: (1, 1 + 1e-8, 1000),
        s.FrankCopula: (0, 1e-8, 500),
        s.AliMikhailHaqCopula: (0, 1e-8, 1 - 1e-9),
    }.items()
    for theta in thetas
    for dimension, method in ((2, "conditional"), (3, "conditional"), (2, "frailty"))
] + [s.ClaytonCopula(-1), s.FrankCopula(-500), s.GaussianCopula(1.0), s.StudentCopula(-1.0, 0.2)]


@pytest.mark.parametrize("copula", ARCHIMEDEAN + ELLIPTICAL + EXTREME, ids=repr)
def test_uniform_margins_and_kendalls_tau(copula):
    u = copula.sample(20_000, SOURCE)
    assert u.shape == (20_000, copula.dimension)
    assert np.all((u > 0) & (u < 1))
    assert_follows(u[:, -1], "uniform")
    tau = copula.kendall_tau
    # Daniels and Kendall's bound on the variance is 2 (1 - tau^2) / n.
    stderr = np.sqrt(2 * (1 - tau**2) / len(u))
    assert stats.kendalltau(u[:, 0], u[:, -1])[0] == pytest.approx(tau, abs=3 * stderr + 1e-9)


@pytest.mark.parametrize("copula", ARCHIMEDEAN, ids=repr)
def test_archimedean_cdf_and_tau_formula(copula):
    generator, inverse = GENERATORS[type(copula)](copula.theta)
    corners = np.array([[0.1, 0.8, 0.2, 0.3], [0.5] * 4, [0.9, 0.95, 0.9, 0.8]])
    corners = corners[:, : copula.dimension]
    inside = (copula.sample(50_000, SOURCE)[:, None] <= corners).all(axis=2)
    assert_mean(inside, inverse(generator(corners).sum(axis=1)), max_stderr=0.003)

    def ratio(u):
        return generator(u) * 1e-30 / generator(u + 1e-30j).imag

    assert copula.kendall_tau == pytest.approx(1 + 4 * integrate.quad(ratio, 0, 1)[0], abs=1e-7)


@pytest.mark.parametrize("copula", [x for x in ARCHIMEDEAN if x.dimension == 2], ids=repr)
def test_conditional_quantile_inverts_the_derivative_of_the_cdf(copula):
    generator, inverse = GENERATORS[type(copula)](copula.theta)
    u, level = np.meshgrid(*[np.array([1e-4, 0.1, 0.5, 0.9, 0.999])] * 2)
    v = copula.conditional_quantile(u, level)
    slope = inverse(generator(u + 1e-30j) + generator(v)).imag / 1e-30
    np.testing.assert_allclose(slope, level, rtol=1e-7)


@pytest.mark.parametrize("copula", EXTREME, ids=repr)
def test_the_most_extreme_uniforms_stay_inside(copula):
    edges = np.meshgrid(*[np.array([2.0**-53, 0.5, 1 - 2.0**-53])] * copula.inputs)
    u = copula.couple(np.array(edges).reshape(copula.inputs, -1))
    assert np.all((u > 0) & (u < 1))


def test_claytons_textbook_value():
    assert s.ClaytonCopula(1.5).conditional_quantile(0.2837, 0.4351) == pytest.approx(
        0.3296, abs=5e-5
    )


@pytest.mark.parametrize("copula", ELLIPTICAL, ids=repr)
def test_elliptical_cdf(copula):
    matrix, corner = np.where(np.eye(2), 1, copula.correlation), np.array([0.05, 0.8])
    if isinstance(copula, s.GaussianCopula):
        expected = stats.multivariate_normal(cov=matrix).cdf(stats.norm.ppf(corner))
    else:
        law = stats.multivariate_t(shape=matrix, df=2.5, seed=0)
        expected = law.cdf(stats.t.ppf(corner, 2.5), maxpts=200_000)
    inside = (copula.sample(100_000, SOURCE)[:, -2:] <= corner).all(axis=1)
    assert_mean(inside, expected, max_stderr=0.001)


def test_joint_law_has_its_margins_and_its_copula():
    law = s.JointLaw(s.GumbelCopula(2), [stats.lognorm(1), s.PiecewiseExponential(2.0)])
    x = law.sample(20_000, mc.Sobol())
    assert_follows(x[:, 0], stats.lognorm(1).cdf)
    assert_follows(x[:, 1], stats.expon(scale=0.5).cdf)
    assert stats.kendalltau(*x.T)[0] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("root", ["cholesky", "eigen"])
def test_gaussian_moments(root):
    x = s.MultivariateNormal(MEAN, COVARIANCE, root=root).sample(100_000, SOURCE) - MEAN
    assert_mean(x, 0, max_stderr=0.01)
    assert_mean(products(x, x), COVARIANCE, max_stderr=0.02)
    z = SOURCE.quantiles(range(100_000), range(3)).T
    loadings = np.linalg.lstsq(z, x)[0].T
    if root == "cholesky":
        np.testing.assert_allclose(loadings, np.linalg.cholesky(COVARIANCE), atol=1e-12)
    else:
        spectrum = np.diag(np.linalg.eigvalsh(COVARIANCE)[::-1])
        np.testing.assert_allclose(loadings.T @ loadings, spectrum, atol=1e-12)


def test_singular_and_badly_scaled_covariances():
    scale = np.array([1e8, 1e-8, 0.0, 1e8])
    correlation = np.array([[1, 0, 0, -1], [0, 1, 0, 0], [0, 0, 1, 0], [-1, 0, 0, 1]])
    law = s.MultivariateNormal(np.zeros(4), correlation * np.outer(scale, scale))
    x = law.sample(20_000, SOURCE)
    np.testing.assert_allclose(x.std(axis=0), scale, rtol=0.02, atol=1e-14)
    np.testing.assert_allclose(x[:, 0], -x[:, 3])
    np.testing.assert_allclose(law.conditional({0: 5e7}).mean, [0, 0, -5e7], atol=1e-7)
    with pytest.raises(mc.InputError, match="possible"):
        law.conditional({0: 5e7, 3: 5e7})


def test_conditioning_matches_the_precision_matrix():
    law, precision = s.MultivariateNormal(MEAN, COVARIANCE), np.linalg.inv(COVARIANCE)
    given = law.conditional({1: 0.5})
    covariance = np.linalg.inv(precision[::2, ::2])
    np.testing.assert_allclose(given.covariance, covariance)
    np.testing.assert_allclose(given.mean, MEAN[::2] - covariance @ precision[::2, 1] * 2.5)


@pytest.mark.parametrize("freedom", [0.5, 4.0])
def test_student_vectors(freedom):
    x = s.MultivariateStudent(MEAN, COVARIANCE, freedom).sample(50_000, SOURCE) - MEAN
    assert_follows(x[:, 0] / 2, stats.t(freedom).cdf)
    assert_follows((x @ np.linalg.inv(COVARIANCE) * x).mean(axis=1), stats.f(3, freedom).cdf)


test_bad_input = refusals(
    (lambda: s.ClaytonCopula(-1.5), "ClaytonCopula.theta must be a finite number >= -1"),
    (lambda: s.GumbelCopula(0.5), "GumbelCopula.theta must be a finite number >= 1"),
    (lambda: s.AliMikhailHaqCopula(1), "< 1, got 1"),
    (lambda: s.FrankCopula(np.nan), "FrankCopula.theta"),
    (lambda: s.FrankCopula(-2, method="frailty"), ">= 0 with a frailty"),
    (lambda: s.ClaytonCopula(-0.2, dimension=3), "more than 2 dimensions"),
    (lambda: s.GaussianCopula(-0.6, dimension=3), ">= -0.5"),
    (lambda: s.GaussianCopula(COVARIANCE), "1 on its diagonal"),
    (lambda: s.GaussianCopula(np.eye(3), dimension=2), "shape"),
    (lambda: s.StudentCopula(0.5, 0), "degrees_of_freedom"),
    (lambda: s.JointLaw(s.GumbelCopula(2), [stats.norm()] * 3), "dimension=3"),
    (lambda: s.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "smallest eigenvalue is -1"),
    (lambda: s.MultivariateNormal([0, 0], [[1, 0.2], [0.3, 1]]), "symmetric"),
    (lambda: s.MultivariateNormal([0], np.eye(2)), "mean must have shape"),
    (lambda: s.MultivariateNormal([0], [[1]]).conditional({0: 1}), "leave an entry free"),
)
