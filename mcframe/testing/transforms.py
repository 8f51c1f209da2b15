"""The contract of a transform from uniforms to normals."""

from __future__ import annotations

import functools
import math
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.randomness.base import RandomSource, Transform
from mcframe.randomness.philox import Philox
from mcframe.randomness.sobol import Sobol
from mcframe.testing.sources import DIMENSIONS, require_dimensions_agree, require_shape
from mcframe.testing.statistics import strongest_correlation, uniform_distance
from mcframe.testing.suite import BLOCK, DEVIATIONS, Report, Skip, Suite, require
from mcframe.validation import instance_of

_PATHS = 2**17
_MOST_DISTANCE = 0.005
_MOMENTS = {1: (0.0, 1.0, 0.0), 2: (1.0, 2.0, 0.0), 3: (0.0, 15.0, 0.0), 4: (3.0, 96.0, 0.1)}
"""By power: its mean, its variance, and how far a textbook approximation may be off."""


@attrs.frozen
class _OnlyPair(RandomSource):
    """Philox's draws in one pair of dimensions and in its spawn, and another seed's elsewhere."""

    pair: int
    seed = 0

    def uniforms(self, paths: range, dimensions: range) -> Array:
        own, other = (Philox(seed).uniforms(paths, dimensions) for seed in (0, 1))
        return np.where((np.array(dimensions) // 2 == self.pair)[:, None], own, other)

    def spawn(self, label: str) -> RandomSource:
        return Philox().spawn(label)


class TransformSuite(Suite):
    mixing_advice = "Compute each path's normals from its own uniforms, with no mean across paths"

    def __init__(self, transform: Transform) -> None:
        super().__init__(instance_of(Transform)("transform", transform))

    def values(self, subject: Any, paths: range) -> Array:
        return subject.normals(Philox(), paths, DIMENSIONS)

    @functools.cached_property
    def _sample(self) -> Array:
        return self.values(self.subject, range(_PATHS))

    def check_runs(self) -> None:
        require_shape(self.values(self.subject, BLOCK), "normals")
        super().check_runs()

    def check_dimensions(self) -> None:
        self._needs_repeats()
        require_dimensions_agree(functools.partial(self.subject.normals, Philox()), "normals")

    def check_own_uniforms(self) -> None:
        self._needs_repeats()
        for d in (0, 3, 4):
            plain, changed = (
                self.subject.normals(source, BLOCK, range(d, d + 1))
                for source in (Philox(), _OnlyPair(d // 2))
            )
            require(
                np.allclose(plain, changed, rtol=0, atol=1e-12),
                f"normal {d} reads uniforms other than {d} and {d ^ 1}, which jumps and barriers "
                "may use too. Take any further ones from source.spawn(...)",
            )

    def check_normality(self) -> str:
        from scipy.special import ndtr

        z, rough = self._sample.ravel(), []
        powers = np.cumprod([z] * len(_MOMENTS), axis=0).mean(axis=1)
        for seen, (power, (mean, variance, slack)) in zip(powers, _MOMENTS.items(), strict=True):
            noise = DEVIATIONS * math.sqrt(variance / z.size)
            finding = f"the mean of z**{power} is {seen:.3f}, not {mean:g}"
            require(abs(seen - mean) <= noise + slack, f"{finding}. Check its scale and its tails")
            rough += [finding] * bool(abs(seen - mean) > noise)
        distance = uniform_distance(ndtr(z))
        require(distance <= _MOST_DISTANCE, f"its distribution is off by {distance:.3f}")
        return f"only roughly normal: {rough[0]}" if rough else ""

    def check_independence(self) -> None:
        for moment in (self._sample, self._sample**2):
            score, i, j = strongest_correlation(moment)
            require(
                score <= DEVIATIONS,
                f"normals {i} and {j}, or their sizes, are correlated by {score:.0f} standard "
                "errors. Each needs randomness of its own",
            )

    def check_low_discrepancy(self) -> str:
        if not self.subject.keeps_low_discrepancy:
            raise Skip("it is refused with a low-discrepancy source")
        source, points = Sobol(), 1024
        payoffs = np.maximum(self.subject.normals(source, range(16 * points), range(2)), 0.0)
        spread = payoffs.reshape(2, points, 16).mean(axis=1).std(axis=1, ddof=1).max()
        gain = payoffs.std() / math.sqrt(points) / spread
        seen = f"Sobol's error is {gain:.1f} times smaller than a pseudo-random one"
        require(gain >= 3, f"{seen}, so it spoils the points. Set keeps_low_discrepancy = False")
        return seen


def check_transform(transform: Transform) -> Report:
    """Check a transform from uniforms to normals.

    It must repeat, pickle, keep paths and dimensions apart, and read only its own uniforms. A
    million normals must be uncorrelated and have the first four moments, with 0.1 to spare in the
    fourth; the report says when that is needed. If it claims to keep low discrepancy, it must.

    Parameters
    ----------
    transform : Transform
        An instance of the class to check.

    Returns
    -------
    Report

    Raises
    ------
    ConformanceError

    Examples
    --------
    >>> mc.testing.check_transform(mc.SumOfTwelve()).passed["normality"]
    'only roughly normal: the mean of z**4 is 2.89..., not 3'
    """
    return TransformSuite(transform).run()
