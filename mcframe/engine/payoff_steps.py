"""Steps that a value takes along a single dimension, which a net's replicates can all miss."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError, SimulationError
from mcframe.numerics.normal import inverse_normal
from mcframe.randomness.noise import Noise

_POINTS, _MOST_LINES = 256, 8
_ABRUPT = 4.0


@attrs.frozen
class _Lines(Noise):
    """Along each line one dimension runs from low to high, and the others stay at their median."""

    lines: int

    @property
    def size(self) -> int:
        return self.lines * _POINTS

    def uniforms(self, dimensions: range) -> Array:
        rising = np.linspace(1e-4, 1 - 1e-4, _POINTS)
        is_own = np.equal.outer(dimensions, range(self.lines))[..., None]
        return np.where(is_own, rising, 0.5).reshape(len(dimensions), self.size)

    def normals(self, dimensions: range) -> Array:
        return inverse_normal(self.uniforms(dimensions))


def declared_step(product: Any) -> float | None:
    """The step of a payoff that is linear on each side of its strike."""
    payoff = getattr(product, "payoff", None)
    if payoff is None or not hasattr(payoff, "linear_pieces"):
        return None
    return abs(sum(side * (a + b * payoff.strike) for side, a, b in payoff.linear_pieces()))


def measured_steps(sample: Callable[[Noise], Array], factors: int) -> Array | float:
    """Each output's largest step along the first dimensions."""
    noise = _Lines(min(max(factors, 1), _MOST_LINES))
    try:
        with np.errstate(all="ignore"):
            changes = np.abs(np.diff(sample(noise).reshape(-1, noise.lines, _POINTS)))
    except (InputError, SimulationError):
        return 0.0
    inner, beside = changes[..., 1:-1], np.maximum(changes[..., :-2], changes[..., 2:])
    return np.where(inner > _ABRUPT * beside, inner, 0.0).max(axis=(1, 2))
