"""The exact transition of the square-root process, with the discount factor along the way.

Over a step the process is a gamma variable whose shape is raised by a Poisson count. Given both
ends and that count, the mean of exp(-integral) is elementary: it is the Laplace transform in the
gamma expansion of Glasserman and Kim (2011), with the count in place of their Bessel variable.
"""

from __future__ import annotations

import cmath

import numpy as np

from mcframe.arrays import Array
from mcframe.models.square_root import TINY, decay_time

# From here on the normal expansions are closer than the special functions' own rounding.
_LARGE = 1e7


def poisson_at(mean: Array, z: Array) -> Array:
    """The Poisson quantile at the probability below each normal ``z``."""
    from scipy.special import ndtr, pdtr

    count = np.floor(np.maximum(mean + np.sqrt(mean) * z + (z * z + 2.0) / 6.0, 0.0))
    target = ndtr(z)
    for move, offset in ((1.0, 0.0), (-1.0, -1.0)):
        wrong = np.flatnonzero(mean < _LARGE)
        while (wrong := wrong[count[wrong] + offset >= 0]).size:
            too_low = pdtr(count[wrong] + offset, mean[wrong]) < target[wrong]
            wrong = wrong[too_low == (move > 0)]
            count[wrong] += move
    return count


def gamma_at(shape: Array, z: Array) -> Array:
    """The gamma quantile at the probability below each normal ``z``. A shape of 0 gives 0."""
    from scipy.special import gammaincinv, ndtr

    value = shape + np.sqrt(shape) * z + (z * z - 1.0) / 3.0
    small = (shape < _LARGE) & (shape > 0)
    value[small] = gammaincinv(shape[small], np.minimum(ndtr(z[small]), 1 - 2.0**-53))
    return np.where(shape > 0, value, 0.0)


def _slopes(low: float, width: float) -> Array:
    """The mean slopes of s coth s and log(sinh s / s), as s squared rises from ``low``."""

    def both(square: float) -> Array:
        s = cmath.sqrt(square) or 1e-10
        share = -complex(np.expm1(-2.0 * s)) / (2.0 * s)
        return np.array([1.0 / share - s, s + cmath.log(share)]).real

    # A narrow interval is widened about its middle, which may take s squared below zero.
    middle, half = low + width / 2, max(width, 1e-5 * (1.0 + low)) / 2
    return (both(middle + half) - both(middle - half)) / (2.0 * half)


def exact_transition(
    rate: Array, z0: Array, z1: Array, speed: float, level: float, vol: float, dt: float
) -> tuple[Array, Array]:
    """The next rate, and minus the log of the mean discount factor given the draws.

    The normals are turned so that, in a short step, ``z0`` is the Brownian increment.
    """
    variance = max(vol * vol, 1e-40)
    scale = 0.5 * variance * decay_time(speed, dt)
    mean_count, base = rate * np.exp(-speed * dt) / scale, 2.0 * speed * level / variance
    share = mean_count / (2.0 * mean_count + base + TINY)
    cos, sin = np.sqrt(share), np.sqrt(1.0 - share)
    count = poisson_at(mean_count, cos * z0 - sin * z1)
    moved = scale * gamma_at(base + count, sin * z0 + cos * z1)
    of_ends, of_shape = _slopes((speed * dt / 2) ** 2, variance * dt * dt / 2)
    accrued = (rate + moved) * dt * of_ends + (base + 2.0 * count) * variance * dt**2 / 2 * of_shape
    return moved, accrued
