"""The characteristic function of the rough Heston model."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from mcframe.arrays import Array

_STEPS, _GRADING, _CHUNK = 48, 2.0, 2048


@functools.lru_cache(maxsize=64)
def _integral(order: float, steps: int) -> Array:
    """Weights for the fractional integral, to each node, of what is linear between nodes.

    The nodes crowd toward 0, where the solution is a power of time. They end at 1.
    """
    nodes = np.linspace(0.0, 1.0, steps + 1) ** _GRADING
    ramps = np.maximum(nodes[:, None] - nodes, 0.0) ** (order + 1) / math.gamma(order + 2)
    rises = -np.diff(ramps) / np.diff(nodes)
    first = nodes**order / math.gamma(order + 1)
    return -np.diff(rises, prepend=first[:, None], append=0.0)


def _solved(model: Any, u: Any, t: float, steps: int) -> Any:
    """By the implicit product trapezoid rule, each step of which is a quadratic equation."""
    order, half_square = model.hurst + 0.5, 0.5 * model.vol_of_vol**2
    source, speed = -0.5 * u * (u + 1j), model.kappa - 1j * model.rho * model.vol_of_vol * u
    weights = _integral(order, steps) * t**order
    # At a large u the slope at time 0 lasts no time, so the first step takes the one at its end.
    weights[:, 1] += weights[:, 0]
    h, slopes = np.zeros((2, steps + 1, u.size), complex)
    for k in range(1, steps + 1):
        own, past = weights[k, k], np.einsum("k,ku->u", weights[k, 1:k], slopes[1:k].view(float))
        known, linear = past.view(complex) + own * source, 1.0 + own * speed
        h[k] = 2.0 * known / (linear + np.sqrt(linear * linear - 4.0 * own * half_square * known))
        slopes[k] = source + h[k] * (half_square * h[k] - speed)
    total = model.kappa * model.theta * t * _integral(1.0, steps)[-1]
    total = total + model.v0 * t ** (1.0 - order) * _integral(1.0 - order, steps)[-1]
    return np.einsum("k,ku->u", total, h.view(float)).view(complex)


def log_characteristic(model: Any, u: Any, t: float) -> Any:
    """Extrapolated from three grids, whose errors fall as the step's square and then faster."""
    flat, order = np.ravel(u).astype(complex), model.hurst + 0.5
    found = np.zeros(flat.size, complex)
    for first in range(0, flat.size if t > 0 else 0, _CHUNK):
        own = slice(first, first + _CHUNK)
        coarse, middle, fine = (_solved(model, flat[own], t, _STEPS * k) for k in (1, 2, 4))
        rough, better = middle + (middle - coarse) / 3, fine + (fine - middle) / 3
        found[own] = better + (better - rough) / (2.0 ** (2 + order) - 1)
    return found.reshape(np.shape(u))
