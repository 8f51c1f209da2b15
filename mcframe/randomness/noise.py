"""The random numbers of one block of paths."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, read_only
from mcframe.randomness.base import NormalRows, RandomSource, Transform

# Copies of a path read dimensions this far apart, which no simulation reaches.
_COPY_STRIDE = 2**44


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
        """Standard normals, with shape ``(len(dimensions), size)``.

        Parameters
        ----------
        dimensions : range
            Which of each path's draws, numbered from 0.
        """

    @abstractmethod
    def uniforms(self, dimensions: range) -> Array:
        """Uniforms strictly inside (0, 1), with shape ``(len(dimensions), size)``.

        Parameters
        ----------
        dimensions : range
            Which of each path's draws, numbered from 0.
        """

    def with_normals(self, rows: Array) -> Noise:
        """This noise with ``rows`` in place of its first normals.

        Parameters
        ----------
        rows : array
            Normals, with shape (dimensions, paths).
        """
        return HeldNoise(self, rows)

    def widened(self, copies: int) -> Noise:
        """This many independent paths for each path here, side by side: a batch for each sample.

        Parameters
        ----------
        copies : int
            The paths for each path here.
        """
        return _Copies(self, copies)


@attrs.frozen
class _Copies(Noise):
    inner: Noise
    copies: int

    @property
    def size(self) -> int:
        return self.copies * self.inner.size

    def _side_by_side(self, read: NormalRows, dimensions: range) -> Array:
        offsets = range(0, self.copies * _COPY_STRIDE, _COPY_STRIDE)
        parts = [read(range(dimensions.start + k, dimensions.stop + k)) for k in offsets]
        return np.stack(parts, axis=-1).reshape(len(dimensions), self.size)

    def normals(self, dimensions: range) -> Array:
        return self._side_by_side(self.inner.normals, dimensions)

    def uniforms(self, dimensions: range) -> Array:
        return self._side_by_side(self.inner.uniforms, dimensions)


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

    def widened(self, copies: int) -> Noise:
        if self.source.low_discrepancy:  # Its neighbouring paths are not independent.
            return _Copies(self, copies)
        return attrs.evolve(self, paths=range(copies * self.paths.start, copies * self.paths.stop))


@attrs.frozen(eq=False)
class HeldNoise(Noise):
    """Noise whose first normals are given, because they were changed or will be read twice."""

    inner: Noise
    rows: Array

    @property
    def size(self) -> int:
        return self.inner.size

    def normals(self, dimensions: range) -> Array:
        held = self.rows[dimensions.start : dimensions.stop]
        if len(held) == len(dimensions):
            return read_only(held)
        rest = self.inner.normals(dimensions[len(held) :])
        return np.concatenate([held, rest]) if len(held) else rest

    def uniforms(self, dimensions: range) -> Array:
        return self.inner.uniforms(dimensions)


@attrs.frozen(eq=False)
class KeptNoise(HeldNoise):
    """Noise that several readers share, with the Brownian increments that were last built."""

    increments: dict[Any, list[Array]] = attrs.Factory(dict)
