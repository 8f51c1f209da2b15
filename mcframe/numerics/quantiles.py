"""Poisson and gamma quantiles from tables, for drawing by inversion."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from mcframe.arrays import Array, Value, is_recorded, known, read_only
from mcframe.compiler.bits import entries, polynomial
from mcframe.compiler.elementary import exp
from mcframe.compiler.formulas import fused
from mcframe.numerics.normal import inverse_normal, quantile_of_word, quantile_table
from mcframe.numerics.tables import clamped

# The gamma table covers the normal quantile of every 53-bit uniform.
_REACH = 8.5
_NODES_PER_UNIT = 64.0
_NEARLY_NORMAL = 1e5
_LARGEST_RECORDED_MEAN = 20.0


def _rounded(x: float) -> float:
    """Equal steps differ in their last digits, and should share a table."""
    return float(f"{x:.10e}")


@functools.lru_cache(maxsize=1024)
def _poisson_table(mean: float) -> tuple[int, Array]:
    from scipy.special import pdtr

    reach = 9.0 * math.sqrt(mean) + 20.0
    first = max(int(mean - reach), 0)
    return first, pdtr(np.arange(first, int(mean + reach)), mean)


def positive_poisson(mean: float, u: Array) -> tuple[Any, Any]:
    """The places where the Poisson quantile of ``u`` is above zero, and the quantiles there."""
    first, cdf = _poisson_table(_rounded(mean))
    places = np.flatnonzero(u > (0.0 if first else cdf[0]))
    return places, first + cdf.searchsorted(u[places])


def poisson_exceeds(mean: Value, u: Value) -> list[Value]:
    """Whether the quantile of ``u`` is above 0, above 1 and so on, for as far as it can be."""
    # With room for a bump of the mean. The comparison tells a recording where that room ends.
    room = 2.0 * float(known(mean))
    if not mean < min(room, _LARGEST_RECORDED_MEAN):
        raise ValueError(f"a step expects {room / 2:g} jumps, too many to try on every path")
    below = mass = np.exp(-mean)
    exceeds, chance_of_more = list[Any](), room
    while chance_of_more > 2.0**-45 or not exceeds:
        exceeds.append(u > below)
        mass = mass * (mean / len(exceeds))
        below, chance_of_more = below + mass, chance_of_more * room / (len(exceeds) + 1)
    return exceeds


@functools.lru_cache(maxsize=1024)
def _gamma_table(shape: float) -> Array:
    """Hermite cubics, end to end, for the log of the quantile against the normal quantile."""
    from scipy import special

    z = np.linspace(-_REACH, _REACH, round(2 * _REACH * _NODES_PER_UNIT) + 1)
    lower, upper = special.ndtr(z[z <= 0]), special.ndtr(-z[z > 0])
    x = np.concatenate([special.gammaincinv(shape, lower), special.gammainccinv(shape, upper)])
    # Small shapes underflow, where the distribution function is a plain power.
    power_law = (special.log_ndtr(z) + special.gammaln(shape + 1.0)) / shape
    y = np.where(power_law < -40.0, power_law, np.log(np.fmax(x, 1e-300)))
    log_density = shape * y - np.exp(y) - special.gammaln(shape)
    slope = np.exp(-0.5 * z * z - log_density) / (math.sqrt(2 * math.pi) * _NODES_PER_UNIT)
    rise, left, right = np.diff(y), slope[:-1], slope[1:]
    cubics = y[:-1] - math.log(shape), left, 3 * rise - 2 * left - right, left + right - 2 * rise
    return read_only(np.stack(cubics, axis=1).ravel())


@fused(tables=1, continuous=True)
def _read(table: Value, z: Value) -> Value:
    place = (clamped(z, -_REACH, _REACH - 1e-9) + _REACH) * _NODES_PER_UNIT
    cell = np.floor(place)
    return exp(polynomial(place - cell, entries(table, 4.0 * cell, 4)))


@fused(tables=1)
def _normal(table: Value, u: Value) -> Value:
    return quantile_of_word.__wrapped__(table, clamped(u, 2.0**-53, 1 - 2.0**-53))  # type: ignore[attr-defined]


def unit_gamma(variance: float, u: Array) -> Array:
    """Quantiles of the gamma law with mean 1 and this variance, for a row ``u`` inside (0, 1)."""
    z = _normal(quantile_table(), u) if is_recorded(u) else inverse_normal(u)
    if variance * _NEARLY_NORMAL < 1.0:
        root = 1.0 - variance / 9.0 + math.sqrt(variance) / 3.0 * z  # Wilson and Hilferty's cube.
        return root * root * root
    return _read(_gamma_table(_rounded(1.0 / variance)), z)
