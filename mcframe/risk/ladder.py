"""Choose the size of a bump, or the width of a ramp, for the least total error.

A pilot run estimates the same derivative at several sizes on the same paths. The gaps between
those estimates show the bias far better than the pilot's own noise would allow, because a wide
size has many times the bias of the one that is chosen.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from mcframe.arrays import Array

GROUPS = 16
"""A pilot's path ``p`` is in group ``p % GROUPS``."""

CURVATURE_POWER = 3.0
"""Of an extrapolated stencil's bias. It is 4 in the limit, which wide sizes are short of."""

# Counted half as much again, the bias comes out near a third of the noise, and intervals hold.
_BIAS_WEIGHT, _MOST_BIAS = 1.5, 0.7
_CLEAR = 3.0
_ROUNDING = 1e-10


def error_of(groups: Array) -> Array:
    """The standard error of the mean over the last axis."""
    return groups.std(axis=-1, ddof=1) / math.sqrt(groups.shape[-1])


@attrs.frozen(eq=False)
class Ladder:
    """Estimates with shape (sizes, derivatives, groups), the widest size first."""

    sizes: Sequence[float]
    estimates: Array
    power: float
    """Of the size, in the bias of a smooth value."""

    def bias(self, size: float) -> Array:
        """Its likely magnitude, for each derivative.

        The widest pair tells most, unless a narrower one clearly shows otherwise. If that is more
        than the power foretold, the bias is taken to fall only half as fast, as it does at a kink.
        """
        sizes, found = self.sizes, np.zeros(self.estimates.shape[1])
        # Among many derivatives, some gap is always large by chance.
        rough, clear = (
            np.zeros(found.size, bool),
            _CLEAR + 0.75 * math.log(min(max(found.size, 1), 64)),
        )
        anchor, floor = (
            np.full(found.size, sizes[1]),
            _ROUNDING * np.abs(self.estimates).max((0, 2)),
        )
        for k in range(1, len(sizes)):
            gaps = self.estimates[k - 1] - self.estimates[k]
            growth = (sizes[k - 1] / sizes[k]) ** self.power - 1
            gap, error = np.abs(gaps.mean(axis=1)), error_of(gaps)
            expected = found * (sizes[k] / anchor) ** self.power * growth
            replaces = (np.abs(gap - expected) > clear * error + floor) | (k == 1)
            if k > 1:
                rough = np.where(replaces, gap - clear * error > 2 * expected, rough)
            own = np.hypot(gap, error) / np.where(rough, math.sqrt(growth + 1) - 1, growth)
            found, anchor = np.where(replaces, own, found), np.where(replaces, sizes[k], anchor)
        is_finer = rough & (size < anchor)
        return found * (size / anchor) ** np.where(is_finer, self.power / 2, self.power)

    def noise(self, size: float) -> Array:
        """Of the pilot. Below the ladder it grows as it did between the last two sizes."""
        logs, steps = np.log(error_of(self.estimates) + 1e-300), np.log(self.sizes)
        # Even points can agree by chance at one size, so each is held up by its neighbours.
        for k in reversed(range(len(steps) - 1)):
            logs[k] = np.maximum(logs[k], logs[k + 1] + 2 * (steps[k + 1] - steps[k]))
        logs = np.maximum.accumulate(logs - np.log(4.0)).clip(min=logs)
        k = min(max(int(np.sum(steps > math.log(size))), 1), len(steps) - 1)
        slope = np.clip((logs[k] - logs[k - 1]) / (steps[k] - steps[k - 1]), -2.0, 0.0)
        return np.exp(logs[k] + slope * (math.log(size) - steps[k]))

    def least_noise(self, size: float) -> Array:
        """For a faint derivative, so few paths cross a step that a run can miss the large ones.

        The widest size sees most of them, and their noise grows as the root of the narrowing.
        """
        widest = error_of(self.estimates[0])
        is_faint = widest > 0.25 * np.abs(self.estimates[0].mean(axis=-1))
        return 0.7 * is_faint * widest * math.sqrt(self.sizes[0] / size)

    def candidates(self, least: float) -> list[float]:
        count = max(int(2 * math.log2(self.sizes[1] / least)), 0) + 1
        return [self.sizes[1] / 2 ** (k / 2) for k in range(count)]

    def best(self, shrink: float, least: float, tolerance: float | None = None) -> float:
        """For a run whose noise is ``shrink`` times the pilot's."""
        sizes, floor = (
            self.candidates(least),
            _ROUNDING * np.abs(self.estimates).max((0, 2)) + 1e-300,
        )
        biases = np.array([self.bias(size) for size in sizes])
        noises = shrink * np.array([self.noise(size) for size in sizes])
        noises = np.minimum(noises, tolerance or np.inf) + floor
        errors = np.hypot(_BIAS_WEIGHT * biases, noises)
        scores = np.sqrt(np.mean((errors / errors.min(axis=0)) ** 2, axis=1))
        # No bias may rival its noise, even where a narrower size would be noisier still.
        is_sound = np.all(biases <= _MOST_BIAS * noises, axis=1)
        if not is_sound.any():
            return sizes[-1]
        return sizes[int(np.argmax(is_sound & (scores <= 1.02 * scores[is_sound].min())))]

    def narrower(self, size: float, stderrs: Array, least: float, shrink: float) -> float:
        """The size to use in its place, given the errors of a run at this size."""
        floor, own = _ROUNDING * np.abs(self.estimates).max((0, 2)), self.noise(size)
        # No source does better than an error in proportion to one over the paths.
        stderrs = np.maximum(stderrs, min(shrink, 1.0) ** 2 * own / 4)
        if np.all(self.bias(size) <= 1.5 * _MOST_BIAS * stderrs + floor):
            return size
        sizes = [x for x in self.candidates(least) if x <= size] or [size]
        allowed = {x: 0.35 * stderrs * np.sqrt(self.noise(x) / own) + floor for x in sizes}
        return next((x for x in sizes if np.all(self.bias(x) <= allowed[x])), sizes[-1])
