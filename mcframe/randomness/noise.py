"""The random numbers of one block of paths."""

from __future__ import annotations

from abc import ABC, abstractmethod

import attrs

from mcframe.numerics.types import Array
from mcframe.randomness.base import RandomSource, Transform


class Noise(ABC):
    """The draws of one block. An estimator changes them by wrapping one Noise in another.

    A dimension is read either as a normal or as a uniform, never as both. Reading it again gives
    the same numbers. Callers do not write into the arrays.

    Examples
    --------
    >>> @attrs.frozen
    ... class Mirrored(mc.Noise):
    ...     inner: mc.Noise
    ...     size = property(lambda self: self.inner.size)
    ...     def normals(self, dimensions):
    ...         return -self.inner.normals(dimensions)
    ...     def uniforms(self, dimensions):
    ...         return 1 - self.inner.uniforms(dimensions)
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of paths."""

    @abstractmethod
    def normals(self, dimensions: range) -> Array:
        """Standard normals, with shape ``(len(dimensions), size)``."""

    @abstractmethod
    def uniforms(self, dimensions: range) -> Array:
        """Uniforms strictly inside (0, 1), with shape ``(len(dimensions), size)``."""


@attrs.frozen
class SourceNoise(Noise):
    """A range of paths, straight from a source."""

    source: RandomSource
    transform: Transform
    paths: range

    @property
    def size(self) -> int:
        return len(self.paths)

    def normals(self, dimensions: range) -> Array:
        return self.transform.normals(self.source, self.paths, dimensions)

    def uniforms(self, dimensions: range) -> Array:
        return self.source.uniforms(self.paths, dimensions)
