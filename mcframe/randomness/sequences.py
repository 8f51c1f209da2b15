"""Low-discrepancy sources other than Sobol's."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.overrides import evolved
from mcframe.randomness import digits
from mcframe.randomness.base import RandomSource, derived_seed, seed_field
from mcframe.randomness.padding import padded
from mcframe.randomness.philox import Philox
from mcframe.validation import (
    checked,
    checked_or_none,
    flag,
    sequence_of,
    whole,
)

_POINTS = 2**digits.INDEX_BITS
_KOROBOV = tuple(pow(17797, power, _POINTS) for power in range(256))


@attrs.frozen
class _Sequence(RandomSource):
    """Points that are randomised in interleaved replicates, or plain and without the origin."""

    low_discrepancy: ClassVar[bool] = True

    seed: int = seed_field()
    scramble: bool = attrs.field(converter=checked(flag), default=True, kw_only=True)
    replicates: int = attrs.field(
        converter=checked(whole(1, 4096)),
        default=attrs.Factory(lambda self: 16 if self.scramble else 1, True),
    )

    if TYPE_CHECKING:

        @property
        def dimensions(self) -> int: ...

    def __attrs_post_init__(self) -> None:
        if not self.scramble:
            whole(1, 1)(f"without scrambling, {type(self).__name__}.replicates", self.replicates)

    @property
    def capacity(self) -> int:
        return self.replicates * (_POINTS - 1)

    def spawn(self, label: str) -> RandomSource:
        return evolved(self, seed=derived_seed(self.seed, label), scramble=True)

    def uniforms(self, paths: range, dimensions: range) -> Array:
        return padded(self, paths, dimensions, self.dimensions, lambda own: self._rows(paths, own))

    def _rows(self, paths: range, dimensions: range) -> Array:
        first, skip = divmod(paths.start, self.replicates)
        count = -(-(skip + len(paths)) // self.replicates)
        first += not self.scramble
        seeds = Philox(derived_seed(self.seed, type(self).__name__))
        out = np.empty((len(dimensions), count, self.replicates))
        for row, dimension, own in zip(
            out, dimensions, seeds.uniforms(range(self.replicates), dimensions), strict=True
        ):
            row[:] = self._coordinate(range(first, first + count), dimension, own).T
        return out.reshape(len(out), count * self.replicates)[:, skip : skip + len(paths)]

    @abstractmethod
    def _coordinate(self, indices: range, dimension: int, seeds: Array) -> Array:
        """One coordinate, with shape (replicates, points), given a uniform for each replicate."""

    def _from_digits(
        self, indices: range, base: int, seeds: Array, matrix: digits.Digits | None = None
    ) -> Array:
        rows = digits.digits_of(indices, base)
        if matrix is not None:  # Upper triangular, so that no further digits arise.
            rows = np.einsum("ij,jk->ik", matrix[: len(rows), : len(rows)], rows) % base
        if self.scramble:
            return digits.scrambled(rows, base, seeds)
        return digits.fraction(rows, base)[None]

    def _power_of_two(self, paths: int) -> int:
        return self.replicates << (-(-paths // self.replicates) - 1).bit_length()


@attrs.frozen
class Halton(_Sequence):
    """Halton points: coordinate ``d`` mirrors the index's digits in the ``d``-th prime base.

    Scrambling is nested, as Owen's is, and removes the plain sequence's stripes in high
    dimensions. Dimensions after the first 1,000 are padded with :class:`Philox`. The plain points
    are tested against SciPy's.

    Parameters
    ----------
    seed : int or None, default 0
        Picks the draws. None takes a fresh one, which the result records.
    replicates : int, default 16
        Independent scramblings, from which the error bar comes.
    scramble : bool, default True
        False gives the plain sequence without the origin, with one replicate and no error bar.

    Examples
    --------
    >>> mc.randomness.Halton(scramble=False).uniforms(range(4), range(1))
    array([[0.5  , 0.25 , 0.75 , 0.125]])
    """

    dimensions = 1000

    def _coordinate(self, indices: range, dimension: int, seeds: Array) -> Array:
        return self._from_digits(indices, digits.primes()[dimension], seeds)


@attrs.frozen
class Faure(_Sequence):
    """Faure points: a (0, s)-sequence in the first prime base that is at least the dimension.

    Every ``base**m`` points have one in each elementary box of volume ``base**-m``, as is tested.

    Parameters
    ----------
    seed, replicates, scramble
        As for :class:`Halton`.
    dimensions : int, default 13
        Later dimensions are padded with :class:`Philox`. Fewer give a smaller, better base.

    Examples
    --------
    >>> 9 * mc.randomness.Faure(dimensions=3, scramble=False).uniforms(range(4), range(2))
    array([[3., 6., 1., 4.],
           [3., 6., 4., 7.]])
    """

    dimensions: int = attrs.field(converter=checked(whole(1, 1000)), default=13, kw_only=True)

    def _coordinate(self, indices: range, dimension: int, seeds: Array) -> Array:
        base = next(prime for prime in digits.primes() if prime >= self.dimensions)
        return self._from_digits(indices, base, seeds, digits.pascal_matrix(dimension, base))


@attrs.frozen
class Niederreiter(_Sequence):
    """Niederreiter's sequence in base 2, built on the irreducible polynomials.

    Paths are rounded up to ``replicates`` times a power of two. Dimensions after the first 412 are
    padded with :class:`Philox`. Tested to be a net whose quality ``t`` is the sum of the
    polynomials' degrees, less one each.

    Parameters
    ----------
    seed, replicates, scramble
        As for :class:`Halton`.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, source=mc.randomness.Niederreiter())
    """

    dimensions = 412

    def balanced(self, paths: int) -> int:
        return self._power_of_two(paths)

    def _coordinate(self, indices: range, dimension: int, seeds: Array) -> Array:
        return self._from_digits(indices, 2, seeds, digits.niederreiter_matrix(dimension))


@attrs.frozen
class Hammersley(_Sequence):
    """Hammersley's set: an even grid in the first coordinate, and Halton points in the rest.

    The set has a fixed size, so a run uses all ``points * replicates`` paths and cannot go on to
    more. Scrambling also shifts the grid at random.

    Parameters
    ----------
    seed, replicates, scramble
        As for :class:`Halton`.
    points : int, optional
        The size of each replicate; by default 65,536 in all.

    Examples
    --------
    >>> mc.randomness.Hammersley(points=4, scramble=False).uniforms(range(4), range(2))
    array([[0.125, 0.375, 0.625, 0.875],
           [0.5  , 0.25 , 0.75 , 0.125]])
    """

    points: int = attrs.field(
        converter=checked(whole(1, 2**30)),
        default=attrs.Factory(lambda self: -(-(2**16) // self.replicates), True),
        kw_only=True,
    )

    dimensions = 1001

    @property
    def capacity(self) -> int:
        return self.points * self.replicates

    def balanced(self, paths: int) -> int:
        return max(self.capacity, super().balanced(paths))

    def spawn(self, label: str) -> RandomSource:
        # A pilot run has a size of its own.
        return Halton(derived_seed(self.seed, label), replicates=self.replicates)

    def _coordinate(self, indices: range, dimension: int, seeds: Array) -> Array:
        if dimension:
            return self._from_digits(indices, digits.primes()[dimension - 1], seeds)
        cells = np.arange(indices.start, indices.stop)
        if not self.scramble:
            return ((cells - 0.5) / self.points)[None]
        shift, inside = np.divmod(seeds[:, None] * self.points, 1.0)
        points: Array = ((cells + shift) % self.points + inside) / self.points
        return points


@attrs.frozen
class Lattice(_Sequence):
    r"""A randomly shifted rank-1 lattice, :math:`\{\phi_2(i)\,z + \Delta\}`, that can be extended.

    :math:`\phi_2` mirrors the index's binary digits, so every power of two of points is a lattice;
    paths are rounded up to one. Shifted points are folded by :math:`1 - |2u - 1|`, since a lattice
    is best on periodic functions. Tested to integrate trigonometric polynomials exactly.

    Parameters
    ----------
    seed : int or None, default 0
        Picks the draws. None takes a fresh one, which the result records.
    replicates : int, default 16
        Independent shifts, from which the error bar comes.
    scramble : bool, default True
        False gives the lattice without shift, fold or origin. It has no error bar.
    generator : list of int, optional
        The odd numbers :math:`z`; by default the first 256 powers of 17797. Later dimensions are
        padded with :class:`Philox`.

    Examples
    --------
    >>> 8 * mc.randomness.Lattice(generator=[1, 3], scramble=False).uniforms(range(7), range(2))
    array([[4., 2., 6., 1., 5., 3., 7.],
           [4., 6., 2., 3., 7., 1., 5.]])
    """

    generator: tuple[int, ...] | None = attrs.field(
        converter=checked_or_none(sequence_of(whole(1, _POINTS - 1))), default=None, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if even := [z for z in self.generator or () if z % 2 == 0]:
            raise InputError(f"Lattice.generator must hold odd numbers, got {even[0]}")

    @property
    def dimensions(self) -> int:
        return len(self.generator or _KOROBOV)

    def balanced(self, paths: int) -> int:
        return self._power_of_two(paths)

    def _coordinate(self, indices: range, dimension: int, seeds: Array) -> Array:
        mirrored = (digits.fraction(digits.digits_of(indices, 2), 2) * _POINTS).astype(np.uint32)
        words = mirrored * np.uint32((self.generator or _KOROBOV)[dimension])
        if not self.scramble:
            return words[None] / _POINTS
        shifted = words + (seeds[:, None] * _POINTS).astype(np.uint32)
        return 1.0 - np.abs((shifted + 0.5) * (2 / _POINTS) - 1.0)
