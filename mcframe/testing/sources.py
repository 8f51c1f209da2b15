"""The contract of a random source."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.estimators.integrals import integrate
from mcframe.randomness.base import RandomSource
from mcframe.running.result import Result
from mcframe.testing.statistics import (
    require_honest_error_bar,
    strongest_correlation,
    uniform_distance,
)
from mcframe.testing.suite import BLOCK, DEVIATIONS, Report, Skip, Suite, require
from mcframe.validation import instance_of

DIMENSIONS = range(8)
_FAR = range(100, 102), range(50_000, 50_002), range(2**44, 2**44 + 2)
_PATHS = 2**14
_KOLMOGOROV = 2.7
"""The scaled distance that a uniform sample exceeds once in a million."""


def require_dimensions_agree(draw: Any, what: str) -> None:
    pieces = [draw(BLOCK, piece) for piece in (range(1), range(1, 4), range(4, 8))]
    require(
        np.allclose(draw(BLOCK, DIMENSIONS), np.concatenate(pieces), rtol=0, atol=1e-12),
        f"a dimension's {what} depend on which others are asked for with it. Address each by its "
        "own number, counting from dimensions.start",
    )


def require_shape(draws: Any, method: str) -> None:
    wanted = len(DIMENSIONS), len(BLOCK)
    require(
        isinstance(draws, np.ndarray) and draws.shape == wanted and draws.dtype == np.float64,
        f"{method} must give a float64 array with shape (dimensions, paths), here {wanted}; got "
        f"{getattr(draws, 'dtype', type(draws).__name__)} with shape {np.shape(draws)}",
    )


def _smooth(*coordinates: Any) -> Any:
    return np.exp(np.sum(coordinates, axis=0) / 2)


class SourceSuite(Suite):
    mixing_advice = "Compute each draw from the seed, the path's number and the dimension alone"

    def __init__(self, source: RandomSource) -> None:
        super().__init__(instance_of(RandomSource)("source", source))

    def values(self, subject: Any, paths: range) -> Array:
        return subject.uniforms(paths, DIMENSIONS)

    @property
    def _sample(self) -> range:
        return range(min(self.subject.balanced(_PATHS), self.subject.capacity))

    def check_runs(self) -> None:
        require_shape(self.values(self.subject, BLOCK), "uniforms")

    def check_range(self) -> None:
        for dimensions in (DIMENSIONS, *_FAR):
            draws = self.subject.uniforms(self._sample, dimensions)
            require(
                draws.min() > 0 and draws.max() < 1,
                f"draws run from {draws.min():g} to {draws.max():g}, but must lie strictly inside "
                "(0, 1), or a normal is infinite. Use (k + 0.5) / 2**bits with at most 52 bits",
            )

    def check_dimensions(self) -> None:
        self._needs_repeats()
        require_dimensions_agree(self.subject.uniforms, "draws")

    def check_fresh_arrays(self) -> None:
        require(
            not np.shares_memory(
                self.values(self.subject, BLOCK), self.values(self.subject, BLOCK)
            ),
            "two calls return the same memory, which a caller or another thread may overwrite. "
            "Return a new array",
        )

    def check_quantiles(self) -> None:
        from scipy.special import ndtri

        self._needs_repeats()
        for paths, dimensions in (
            (BLOCK, DIMENSIONS),
            (BLOCK[131:], range(3, 6)),
            (BLOCK, _FAR[1]),
        ):
            quantiles = self.subject.quantiles(paths, dimensions)
            expected = ndtri(self.subject.uniforms(paths, dimensions))
            require(
                np.shape(quantiles) == expected.shape and np.allclose(quantiles, expected, 0, 1e-9),
                "quantiles is not the inverse normal of uniforms, and the default transform reads "
                "only quantiles. If you override uniforms in a subclass, override quantiles too",
            )

    def check_balance(self) -> None:
        for paths in (1, 100, 1000):
            rounded = self.subject.balanced(paths)
            require(
                rounded >= paths
                and rounded % self.subject.replicates == 0
                and self.subject.balanced(rounded) == rounded,
                f"balanced({paths}) is {rounded}; it must be a multiple of replicates, no smaller "
                "than its argument, that balanced leaves as it is",
            )

    def check_uniformity(self) -> None:
        for dimensions in (DIMENSIONS, *_FAR):
            rows = self.subject.uniforms(self._sample, dimensions)
            for dimension, row in zip(dimensions, rows, strict=True):
                distance = uniform_distance(row)
                require(
                    distance * math.sqrt(row.size) <= _KOLMOGOROV,
                    f"dimension {dimension} is not uniform: the distribution of {row.size:,} draws "
                    f"is off by {distance:.3f}. Check the scaling, and the length of the cycle",
                )

    def check_independence(self) -> None:
        # Far dimensions of a low-discrepancy sequence fill a plane only after many more points.
        spans = (DIMENSIONS, *_FAR[self.subject.low_discrepancy :])
        numbers = [dimension for span in spans for dimension in span]
        rows = np.concatenate([self.subject.uniforms(self._sample, span) for span in spans]) - 0.5
        for moment in (rows, rows**2):
            score, i, j = strongest_correlation(moment)
            require(
                score <= DEVIATIONS,
                f"dimensions {numbers[i]} and {numbers[j]} are correlated, by {score:.0f} "
                "standard errors. Mix every bit of the dimension into each draw",
            )
        if not self.subject.low_discrepancy:
            score, i, j = strongest_correlation(rows[:, :-1], rows[:, 1:])
            require(
                score <= DEVIATIONS,
                f"dimension {numbers[i]} of each path is correlated with dimension {numbers[j]} of "
                "the next. Mix the path's number better or, if the points are spread evenly on "
                "purpose, set low_discrepancy = True",
            )

    def check_spawn(self) -> None:
        first, second, again = (
            self.values(self.subject.spawn(label), BLOCK) for label in ("a", "b", "a")
        )
        own = self.values(self.subject, BLOCK)
        require(
            max(np.mean(first == own), np.mean(first == second)) < 0.01,
            "spawn gives the same draws as its parent or as another label, so a pilot run would "
            "bias the price. Let every bit of the seed change the draws",
        )
        require(np.array_equal(first, again), "spawn gives other draws for the same label")

    def check_error_bar(self) -> str:
        if not self.subject.has_error_bar:
            raise Skip("it gives none")

        def run(seed: int) -> Result:
            source = attrs.evolve(self.subject, seed=seed)
            return integrate(_smooth, [(0, 1)] * 3, paths=512, source=source, workers=1)

        return require_honest_error_bar(
            run,
            "Seeds must be independent, and so must the paths. With low_discrepancy = True, path p "
            "belongs to replicate p % replicates, and replicates must be independent",
        )


def check_source(source: RandomSource) -> Report:
    """Check a source of uniforms.

    A draw must be a function of the seed, the path and the dimension alone, strictly inside
    (0, 1), for dimensions up to 2^44. ``quantiles`` must be the inverse normal of ``uniforms``,
    and ``spawn`` must give other draws. Dimensions must look uniform and uncorrelated over 16,384
    paths, and the error bar must match the spread over seeds. This finds mistakes; it is no
    battery for the quality of a generator.

    Parameters
    ----------
    source : RandomSource
        An instance of the class to check.

    Returns
    -------
    Report

    Raises
    ------
    ConformanceError

    Examples
    --------
    >>> "quantiles" in mc.testing.check_source(mc.Sobol()).passed
    True
    """
    return SourceSuite(source).run()
