"""Andersen's moment-matched step for dv = kappa (theta - v) dt + xi sqrt(v) dW.

Everything is written per unit of xi, so that xi = 0 and kappa = 0 need no special case.
"""

from __future__ import annotations

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import log_of_normal_float, maximum
from mcframe.numerics.normal import scaled_normal_tail

SWITCH = 1.5
"""The ratio of variance to squared mean above which the exponential branch is used."""

TINY = 1e-100


def decay_time(speed: Value, dt: float) -> Value:
    """``(1 - exp(-speed dt)) / speed``, which tends to ``dt`` as the speed tends to 0."""
    x = speed * dt
    return dt * (1.0 - x / 2.0 * (1.0 - x / 3.0)) if abs(x) < 1e-5 else -np.expm1(-x) / speed


def next_moments(v: Value, decay: Value, pull: Value, span: Value) -> tuple[Value, Value]:
    """The next value's mean, and its variance over xi squared.

    ``span`` is :func:`decay_time`, ``decay`` is ``1 - kappa span``, and ``pull`` is
    ``kappa theta span``.
    """
    return v * decay + pull, span * (v * decay + 0.5 * pull)


def quadratic_terms(mean: Value, spread: Value, xi: Value) -> tuple[Value, Value]:
    """(a, b) such that ``mean + xi (a z + b (z^2 - 1))`` is a square with the right variance."""
    core = np.sqrt(maximum(mean * mean - 0.5 * xi * xi * spread, 0.0))
    scale = 0.5 * spread / (mean + core + TINY)
    return 2.0 * np.sqrt(core * scale), xi * scale


def exponential_terms(mean: Value, variance: Value) -> tuple[Value, Value]:
    """The chance that the next value is above zero, and its mean if it is."""
    size = (variance + mean * mean + TINY * TINY) / (2.0 * mean + TINY)
    return mean / size, size


def exponential_draw(chance: Value, size: Value, z: Value) -> Value:
    """``size log(chance / P(Z > z))``, floored at 0, for a chance of at most 0.8."""
    z = maximum(z, -0.85)
    return size * maximum(
        0.5 * z * z + log_of_normal_float(chance / scaled_normal_tail(z) + TINY), 0.0
    )
