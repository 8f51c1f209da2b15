"""Running moments that merge."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array

_BITS_SET = np.array([k.bit_count() for k in range(256)], float)
_IN_CACHE = 2**16
"""The samples that are taken through all the passes together."""


@attrs.frozen
class Moments:
    """What is kept of a block of samples. Each array has one entry, or row, per output."""

    count: int
    mean: Array
    squares: Array
    """The sum of squared distances from the mean."""
    low: Array
    high: Array
    nonzero: Array
    replicate_means: Array

    @classmethod
    def of(cls, samples: Array, replicates: int, grouped: bool = False) -> Moments:
        """From samples of shape (outputs, count), whose replicates take turns unless grouped."""
        outputs, count = samples.shape
        if outputs > (together := max(_IN_CACHE // count, 1)):
            parts = (samples[first : first + together] for first in range(0, outputs, together))
            return cls.stacked([cls.of(part, replicates, grouped) for part in parts])
        low, high = samples.min(axis=1), samples.max(axis=1)
        by_replicate = samples.reshape(outputs, -1, replicates)
        if grouped:
            by_replicate = samples.reshape(outputs, replicates, -1).swapaxes(1, 2)
        # A constant stays exact, with no rounding error for an error bar to pick up.
        means = np.einsum("ijk->ik", by_replicate) / by_replicate.shape[1]
        mean = means.sum(axis=1) / replicates
        if np.count_nonzero(is_constant := low == high):
            means[is_constant], mean[is_constant] = low[is_constant, None], low[is_constant]
        centred = samples - mean[:, None]
        squares, nonzero = np.einsum("ij,ij->i", centred, centred), _count_true(samples != 0)
        return cls(count, mean, squares, low, high, nonzero, means)

    @classmethod
    def stacked(cls, parts: Sequence[Moments]) -> Moments:
        """The outputs of several parts of the same samples, one after another."""
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(attrs.astuple(part, recurse=False)[1:] for part in parts), strict=True)
        return cls(parts[0].count, *map(np.concatenate, columns))

    def merged(self, other: Moments) -> Moments:
        """Both blocks together, by Chan's update."""
        count = self.count + other.count
        share, gap = other.count / count, other.mean - self.mean
        return Moments(
            count,
            self.mean + share * gap,
            self.squares + other.squares + gap * gap * self.count * share,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.nonzero + other.nonzero,
            self.replicate_means + share * (other.replicate_means - self.replicate_means),
        )

    @property
    def variance(self) -> Array:
        """The variance of one sample."""
        return self.squares / (self.count - 1) if self.count > 1 else self.squares * np.nan


def _count_true(rows: Any) -> Array:
    """Along an axis NumPy is several times slower for each entry, unless they are packed first."""
    if len(rows) < 8:
        return np.array([np.count_nonzero(row) for row in rows], float)
    return _BITS_SET[np.packbits(rows, axis=1)].sum(axis=1)  # type: ignore[no-any-return]
