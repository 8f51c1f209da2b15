"""What a Brownian motion does between two known points."""

from __future__ import annotations

import math

import numpy as np

from mcframe.arrays import Value, held, is_recorded, known
from mcframe.compiler.elementary import exp, log, maximum, minimum, where
from mcframe.compiler.formulas import fused

# A variance of exactly zero would give 0 / 0 on the barrier.
_TINY = 1e-200
_USUAL_RATIO = 0.2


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
    total: Value = 1.0
    for k in range(1, _terms_needed(a, b, variance, width) + 1):
        total = total + _reflections(a, b, variance, width, k)
    return _inside_only(total, a, b, variance, width)


def _terms_needed(a: Value, b: Value, variance: Value, width: Value) -> int:
    """The first term left out is below exp(-2 (k width)^2 / variance)."""
    ratio = variance / (width * width)
    if not is_recorded(ratio):
        return max(math.ceil(math.sqrt(18.0 * min(float(np.max(ratio)), 9.0))), 1)
    # A recording has a set number, and says where that falls short.
    usual = _USUAL_RATIO if known(ratio) is None else 1.5 * float(known(ratio))
    terms = max(math.ceil(math.sqrt(18.0 * min(usual, 9.0))), 1)
    if usual < 9.0:
        _enough(*map(held, (a, b, ratio, width)), terms * terms / 18.0).must_be_finite()
    return terms


@fused(continuous=True)
def _enough(a: Value, b: Value, ratio: Value, width: Value, most: float) -> Value:
    return where((a * (width - a) * b * (width - b) > 0.0) & (ratio > most), np.nan, 0.0)


@fused()
def draw_extreme(start: Value, end: Value, variance: Value, uniform: Value, sign: float) -> Value:
    """The maximum (sign 1) or minimum (sign -1), drawn by inversion."""
    reach = np.sqrt((end - start) * (end - start) - 2.0 * variance * log(uniform))
    return 0.5 * (start + end + sign * reach)
