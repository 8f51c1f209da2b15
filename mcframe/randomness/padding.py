"""Pseudo-random numbers for the dimensions that a source does not have."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mcframe.arrays import Array
from mcframe.randomness.base import RandomSource, derived_seed
from mcframe.randomness.philox import Philox


def padded(
    source: RandomSource, paths: range, dimensions: range, limit: int, own: Callable[[range], Array]
) -> Array:
    """A source's uniforms: from ``own(dimensions)`` below ``limit``, and from Philox after it."""
    source.check_request(paths, dimensions)
    if dimensions.stop <= limit:
        return own(dimensions)
    count = max(limit - dimensions.start, 0)
    rest = Philox(derived_seed(source.seed, "padding")).uniforms(paths, dimensions[count:])
    return np.concatenate([own(dimensions[:count]), rest]) if count else rest
