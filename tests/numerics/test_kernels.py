import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import special

from mcframe.compiler.elementary import exp, log, positive_power
from mcframe.numerics.matrices import combine_rows, correlation_root, triangular_root
from mcframe.numerics.moments import Moments
from mcframe.numerics.normal import inverse_normal, scaled_normal_tail

RANDOM = np.random.default_rng(0)
SPECIAL = np.array([0.0, -0.0, -1.0, np.inf, -np.inf, np.nan, 1e-310, 709.7, 709.79, -800, 1e300])


def test_inverse_normal_matches_scipy_in_the_centre_and_both_tails():
    tail = 10.0 ** -np.linspace(0.4, 307, 20_000)
    u = np.concatenate([RANDOM.random(200_000), tail, 1 - tail[tail > 1e-16], [0.075, 0.925]])
    np.testing.assert_allclose(inverse_normal(u), special.ndtri(u), rtol=1e-14)


def test_inverse_normal_at_the_ends_and_outside():
    u = np.array([0.0, 1.0, 0.5, np.nan, -0.1, 1.1, 1e-320])
    np.testing.assert_allclose(inverse_normal(u), special.ndtri(u), rtol=1e-14)


def test_exp_and_log_are_within_three_units_in_the_last_place():
    x = np.concatenate([RANDOM.uniform(-700, 709, 100_000), RANDOM.normal(0, 0.3, 100_000)])
    np.testing.assert_array_max_ulp(exp(x), np.exp(x), 3)
    np.testing.assert_array_max_ulp(log(np.exp(x)), np.log(np.exp(x)), 3)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(exp, np.exp), (log, np.log), (lambda x: positive_power(x, 0.7), None)]
)
def test_special_values_follow_numpy(ours, theirs):
    x = SPECIAL if theirs else SPECIAL[-np.inf != SPECIAL]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(ours(x), theirs(x) if theirs else x**0.7, rtol=1e-13)


@pytest.mark.parametrize("shape", [(0,), (1,), (1, 1), (3, 5), (2, 0), (17,)])
def test_fused_formulas_take_any_shape_and_stride(shape):
    x = RANDOM.random((*shape, 2))[..., 0]
    np.testing.assert_allclose(exp(x), np.exp(x), rtol=1e-15)
    assert exp(x).shape == shape


def test_fused_formulas_broadcast_and_take_integers():
    np.testing.assert_allclose(
        positive_power(np.ones((2, 1)) * 4, np.array([0.5, 1.5])), [[2, 8]] * 2
    )
    np.testing.assert_allclose(exp(np.arange(3)), np.exp([0, 1, 2]))


def test_scaled_normal_tail():
    z = np.linspace(-0.85, 40, 5000)
    np.testing.assert_allclose(scaled_normal_tail(z), special.erfcx(z / 2**0.5) / 2, rtol=2e-10)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 600))
def test_combine_rows_is_a_matrix_product(outputs, inputs, paths):
    matrix, rows = (
        np.tril(RANDOM.normal(size=(outputs, inputs))),
        RANDOM.normal(size=(inputs, paths)),
    )
    np.testing.assert_allclose(combine_rows(matrix, rows), matrix @ rows, atol=1e-13)


@pytest.mark.parametrize("rho", [0.3, 1.0, -0.5])
def test_roots_reproduce_regular_and_singular_matrices(rho):
    matrix = np.full((3, 3), rho) + (1 - rho) * np.eye(3)
    triangle = np.array([row + [0.0] * (3 - len(row)) for row in triangular_root(matrix)])
    for root in (correlation_root(matrix), triangle):
        np.testing.assert_allclose(root @ root.T, matrix, atol=1e-14)


@given(st.integers(1, 99))
def test_merged_moments_equal_those_of_the_whole(cut):
    samples = 1e6 + RANDOM.normal(size=(2, 400))
    merged = Moments.of(samples[:, : 4 * cut], 4).merged(Moments.of(samples[:, 4 * cut :], 4))
    np.testing.assert_allclose(merged.mean, samples.mean(axis=1), rtol=1e-14)
    np.testing.assert_allclose(merged.variance, samples.var(axis=1, ddof=1), rtol=1e-8)
    np.testing.assert_allclose(merged.replicate_means[:, 1], samples[:, 1::4].mean(axis=1))
