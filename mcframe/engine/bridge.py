"""What a Brownian motion does between two known points."""

from __future__ import annotations

import math

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log, maximum, minimum, where
from mcframe.compiler.jit import fused
from mcframe.numerics.indicator import primal

# A variance of exactly zero would give 0 / 0 on the barrier.
_TINY = 1e-200
_MOST_REFLECTIONS = 40


@fused()
def stays_clear(
    start: Value, end: Value, variance: Value, level: Value, sign: float, alive: Value
) -> Value:
    """``alive`` times the chance of staying strictly above (sign 1) or below (-1) a level."""
    product = maximum(sign * (start - level), 0.0) * maximum(sign * (end - level), 0.0)
    return alive * (1.0 - exp(product * (-2.0 / (variance + _TINY))))


@fused()
def _reflections(a: Value, b: Value, variance: Value, width: Value, k: float) -> Value:
    """The terms of order k >= 1 in the method of images; a and b are heights in the corridor."""
    scale, shift = -2.0 / (variance + _TINY), k * width
    added = exp(scale * shift * (shift + b - a)) + exp(scale * shift * (shift - b + a))
    removed = exp(scale * (shift - a) * (shift - b)) + exp(
        scale * (shift - width + a) * (shift - width + b)
    )
    return added - removed


@fused()
def _height(x: Value, lower: Value, width: Value) -> Value:
    return minimum(maximum(x - lower, 0.0), width)


@fused(continuous=True)
def _inside_only(total: Value, a: Value, b: Value, variance: Value, width: Value) -> Value:
    # Past this variance the chance is below 1e-16, and the series would need ever more terms.
    possible = (a * (width - a) * b * (width - b) > 0.0) & (variance < 9.0 * width * width)
    return where(possible, maximum(total, 0.0), 0.0)


def stays_between(start: Value, end: Value, variance: Value, lower: Value, upper: Value) -> Value:
    """The chance of staying strictly between two levels, to 1e-15."""
    width = upper - lower
    a, b = _height(start, lower, width), _height(end, lower, width)
    # The first term left out is below exp(-2 (k width)^2 / variance).
    terms = math.ceil(math.sqrt(18.0 * min(_largest(variance / (width * width)), 9.0)))
    total: Value = 1.0
    for k in range(1, min(max(terms, 1), _MOST_REFLECTIONS) + 1):
        total = total + _reflections(a, b, variance, width, k)
    return _inside_only(total, a, b, variance, width)


def _largest(value: Value) -> float:
    return float(np.max(primal(value)))


@fused()
def draw_extreme(start: Value, end: Value, variance: Value, uniform: Value, sign: float) -> Value:
    """The maximum (sign 1) or minimum (sign -1), drawn by inversion."""
    reach = np.sqrt((end - start) * (end - start) - 2.0 * variance * log(uniform))
    return 0.5 * (start + end + sign * reach)
