"""Total implied variance w(t, k) as the integral over time of a positive spline in k.

Here k is the log of strike over forward. The integrand is positive, so there is no calendar
arbitrage. There is no butterfly arbitrage where :func:`density_ratio` is positive.
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.validation import by_value

# The uniform cubic B-spline: one row for each power, one column for each coefficient.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def density_ratio(k: Array, w: Array, slope: Array, curvature: Array) -> Array:
    """The density of the price over Black's at the same implied variance (Durrleman's g)."""
    return (1 - k * slope / (2 * w)) ** 2 - slope**2 * (0.25 / w + 0.0625) + curvature / 2


@attrs.frozen
class Knots:
    """Evenly spaced in ``asinh(k / scale)``: close near the forward and wide in the wings."""

    scale: float
    first: float
    spacing: float
    count: int

    @property
    def centre(self) -> int:
        """The knot nearest the forward."""
        return round(-self.first / self.spacing)

    def moneyness(self, position: Any) -> Array:
        """The k at a position, which counts knots from 0."""
        return self.scale * np.sinh(self.first + self.spacing * position)

    def basis(self, k: Array) -> tuple[Any, Array]:
        """Four coefficients' indices at each k, and their weights in the value and two slopes.

        The end coefficients repeat, so the spline levels off smoothly.
        """
        position = (np.arcsinh(k / self.scale) - self.first) / self.spacing
        position = np.clip(position, -1.0, self.count)
        cell = np.floor(position)
        x, one, zero = position - cell, np.ones(k.shape), np.zeros(k.shape)
        value, slope, curvature = (
            np.stack(powers, axis=-1) @ _CUBIC
            for powers in (
                [one, x, x * x, x * x * x],
                [zero, one, 2 * x, 3 * x * x],
                [zero, zero, 2 * one, 6 * x],
            )
        )
        square = (self.scale**2 + k * k)[..., None]
        rate = 1 / (self.spacing * np.sqrt(square))
        curvature = rate * (rate * curvature - slope * k[..., None] / square)
        index = np.clip(cell.astype(int)[..., None] + np.arange(-1, 3), 0, self.count - 1)
        return index, np.array([value, rate * slope, curvature])


def spans(ends: Array, t: Array) -> Array:
    """How much of each period has passed by each time, with periods on a new first axis."""
    starts = np.r_[0.0, ends[:-1]].reshape(-1, *[1] * t.ndim)
    return np.clip(t - starts, 0.0, ends.reshape(starts.shape) - starts)


def forward_variances(coefficients: Array, index: Any, weights: Array) -> Array:
    """Each period's forward variance and its two slopes in k: shape ``(3, periods, points)``."""
    log, slope, curvature = np.einsum("jpc,dpc->djp", coefficients[:, index], weights)
    value = np.exp(log)
    return np.array([value, value * slope, value * (curvature + slope * slope)])


@attrs.frozen
class VarianceSpline:
    """In each period the log of the forward variance is a cubic spline in k.

    After the last period, every k gains the last forward variance at the money.
    """

    ends: Array = attrs.field(eq=by_value)
    knots: Knots
    coefficients: Array = attrs.field(eq=by_value)

    def evaluate(self, t: Array, k: Array) -> tuple[Array, Array, Array]:
        """Implied variance per year, forward variance and density ratio, at each (t, k)."""
        shape, t, k = t.shape, np.maximum(t.ravel(), 1e-12), np.r_[k.ravel(), 0.0]
        rates = forward_variances(self.coefficients, *self.knots.basis(k))
        k, rates, last = k[:-1], rates[..., :-1], rates[0, -1, -1]
        w, slope, curvature = (rates * spans(self.ends, t)).sum(axis=1)
        w = w + last * np.maximum(t - self.ends[-1], 0.0)
        period = np.searchsorted(self.ends, t, side="right")
        forward = np.vstack([rates[0], np.full(t.size, last)])[period, np.arange(t.size)]
        ratio = density_ratio(k, w, slope, curvature)
        return (w / t).reshape(shape), forward.reshape(shape), ratio.reshape(shape)
