"""Problems with independent answers, shared by the estimators' tests."""

import functools
import itertools

import attrs
import numpy as np
from scipy.special import ndtr, stdtrit

import mcframe as mc
from tests.support import one_asset

ASIAN = mc.Asian("A", mc.Call(104), fixings=[1, 2, 3, 4, 5])
HESTON = mc.Heston(v0=0.04, kappa=1.2, theta=0.04, vol_of_vol=0.3, rho=-0.5)
HESTON_CALL_VALUE = 10.30086
SQUARE = mc.European("A", np.square, 1.0)
SQUARE_VALUE = 1e4 * np.exp(0.05 + 0.04)
SOURCES = [mc.Philox(), mc.Sobol()]


def name(value):
    """A short id for a parametrised estimator or source."""
    inner = getattr(value, "inner", mc.Plain())
    return type(value).__name__ + ("" if inner == mc.Plain() else f"-{name(inner)}")


def black(forward, strike, variance, call=True):
    sign, deviation = 1 if call else -1, np.sqrt(variance)
    d = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation)))


def black_scholes(strike, expiry=1.0, call=True):
    growth = np.exp(0.05 * expiry)
    return black(100 * growth, strike, 0.04 * expiry, call) / growth


@functools.cache
def asian_value():
    """Black's formula in the first year's return, and Gauss-Hermite in the other four."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(14)
    points = np.array(list(itertools.product(range(14), repeat=4)))
    later = 1 + np.cumprod(np.exp(0.03 + 0.2 * nodes[points]), axis=1).sum(axis=1)
    chances = (weights / weights.sum())[points].prod(axis=1)
    return np.exp(-0.25) * chances @ black(20 * np.exp(0.05) * later, 104, 0.04)


def euler_square_value(steps):
    """The exact mean of SQUARE under Euler's scheme."""
    return 1e4 * np.exp(-0.05) * ((1 + 0.05 / steps) ** 2 + 0.04 / steps) ** steps


def philox(model=None, **options):
    return one_asset(model, source=mc.Philox(), **options)


def variance_share(pricer, product, estimator, paths=2**19):
    """An estimator's variance over the plain one's, for equal paths."""
    plain = pricer.price(product, paths=paths)
    result = attrs.evolve(pricer, estimator=estimator).price(product, paths=paths)
    return result.stderr**2 * result.paths / (plain.stderr**2 * plain.paths)


def assert_same_mean(result, reference, max_stderr):
    error = np.hypot(result.stderr, reference.stderr)
    assert error <= max_stderr, f"{result} and {reference} are too noisy to compare"
    # As rare as 4 normal deviations, for an error that is estimated from few replicates.
    multiple = stdtrit(min(result.degrees_of_freedom, reference.degrees_of_freedom), ndtr(4))
    gap = abs(result.value - reference.value)
    assert gap <= multiple * error + 1e-12, f"{result} is not {reference}"
