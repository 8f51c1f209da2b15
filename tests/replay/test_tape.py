import math

import numpy as np
import pytest
from scipy import special

from mcframe.compiler.elementary import exp, log, maximum, positive_power, where
from mcframe.compiler.jit import fused
from mcframe.numerics.indicator import indicator
from mcframe.replay.derivative_rules import RULES, TapeError
from mcframe.replay.sweep import Sweep
from mcframe.replay.tape import Taped, watching

PATHS, GROUPS = 60, 4
X, Y = np.random.default_rng(0).uniform(0.2, 0.8, (2, PATHS))
NODES = np.array([0.1, 0.3, 0.35, 0.6])


def assert_differentiates(function, *parameters):
    leaves = [Taped(np.array(value, float)[()]) for value in parameters]
    gradients = Sweep(PATHS, GROUPS).gradients(function(*leaves), leaves)
    for k, (value, gradient) in enumerate(zip(parameters, gradients, strict=True)):
        for index in np.ndindex(np.shape(value)):
            step = np.zeros(np.shape(value))
            step[index] = 1e-6
            up, down = (
                function(*parameters[:k], value + h, *parameters[k + 1 :]) for h in (step, -step)
            )
            expected = ((up - down) / 2e-6).reshape(-1, GROUPS).sum(axis=0)
            np.testing.assert_allclose(gradient[index], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", sorted(set(RULES) - {"where"}))
def test_every_rule_on_paths_and_on_parameters(name):
    ufunc = getattr(np, name, None) or getattr(special, name)
    assert_differentiates(lambda a, b: ufunc(*(a * X, b * Y)[: ufunc.nin]) * Y, 0.9, 1.1)
    assert_differentiates(lambda a, b: ufunc(*(a, b)[: ufunc.nin]) * Y, 0.4, 0.7)


@fused(outputs=2)
def _formula(x, a, y):
    return maximum(exp(a * x) - 1.5, 0.0) / np.sqrt(y), log(x + y) ** 2 * abs(a - x) + x


def _correlated(a, b):
    matrix = np.stack([np.stack([1.0, a]), np.stack([a, 1.0])])
    rows = np.linalg.cholesky(matrix) @ np.stack([X, b * Y])
    return rows[0] * rows[1]


def _adds_in_place(a, b):
    total, weight = a * X, np.ones(PATHS)
    for _ in range(3):
        total += b * weight * total
        weight *= 0.5
    return total


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: _formula(X * b, a, Y)[0] * _formula(X, a, Y + b)[1],
        lambda a, b: positive_power(a * X, b) + np.maximum(X - a, 0) ** b,
        lambda a, b: np.where(X > Y, a * X, b) * np.clip(X, 0.3, a),
        lambda a, b: np.interp(a * X, NODES, [b, 1.0, a * b, 2.0]),
        lambda a, b: (
            np.stack([a * X, b * Y, X]).max(axis=0) + np.mean(np.stack([a * X, Y]), axis=0)
        ),
        lambda a, b: (
            np.diff(np.cumsum(np.stack([a * X, b * Y, a * Y]), axis=0)[1:], axis=0)[0] ** 2
        ),
        lambda a, b: np.dot([0.3, 0.7], np.stack([a * X, b * Y])),
        _correlated,
        _adds_in_place,
    ],
)
def test_compositions(function):
    assert_differentiates(function, 0.6, 1.3)


def test_tables_of_parameters():
    table = np.array([[1.0, 2.0, 0.5, 3.0], [2.0, 1.0, 1.5, 0.2]])
    assert_differentiates(
        lambda t: np.interp(X, NODES, exp(t[0] * t[1])) * t[1, 2] + t[0].sum(), table
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, a: np.sort(x), "numpy.sort"),
        (lambda x, a: special.gamma(x), "numpy.gamma"),
        (lambda x, a: math.exp(a), r"float\(\) or a math function"),
        (lambda x, a: np.asarray(x), "numpy.asarray"),
        (lambda x, a: np.mean([x, x], axis=0), "np.stack"),
        (lambda x, a: np.add(X, x, out=X.copy()), "in place"),
        (lambda x, a: x - x.mean(), "axis of paths"),
        (lambda x, a: x[::-1], "indexing"),
    ],
)
def test_what_the_tape_cannot_follow_is_named(function, message):
    leaf = Taped(np.float64(2.0))
    with pytest.raises(TapeError, match=message):
        Sweep(PATHS, GROUPS).gradients(function(leaf * X, leaf), [leaf])


@fused()
def _branching(x):
    return where(x > 1.0, x, 0.0)


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda x, a: x > 1, True),
        (lambda x, a: np.floor(x), True),
        (lambda x, a: np.searchsorted(NODES, x), True),
        (lambda x, a: _branching(x), True),
        (lambda x, a: a == 2, True),
        (lambda x, a: indicator(indicator(x - 1) + indicator(x - 1.2) - 1.5), True),
        (lambda x, a: indicator(np.maximum(x - 1, 0)), True),
        (lambda x, a: a > 0, False),
        (lambda x, a: np.maximum(x, 1) + abs(x - 1) + indicator(x - 1) * indicator(x - 1.2), False),
    ],
)
def test_the_tape_notices_where_a_value_may_jump(function, jumps):
    leaf = Taped(np.float64(2.0))
    with watching() as findings:
        function(leaf * X, leaf)
    assert bool(findings.jump) == jumps
