"""The classical recursive generators, to cross-check a result on other numbers."""

from __future__ import annotations

import functools
import itertools
import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import AccuracyWarning, InputError
from mcframe.randomness.base import RandomSource, derived_seed, seed_field
from mcframe.randomness.padding import padded
from mcframe.randomness.philox import Philox
from mcframe.randomness.recurrence import Integers, Recurrence
from mcframe.validation import checked, warn, whole

_SHUFFLED_RUN = 64
_TABLES_AT_ONCE = 8192


class _Stream(RandomSource):
    """One stream of integers. Each path reads ``dimensions`` consecutive ones."""

    if TYPE_CHECKING:

        @property
        def dimensions(self) -> int: ...

    @abstractmethod
    def _outputs(self, runs: range, stride: int, places: range) -> Integers:
        """Output ``run * stride + place``, with shape (places, runs)."""

    @abstractmethod
    def _scaled(self, outputs: Integers) -> Array:
        """The outputs as numbers strictly inside (0, 1)."""

    def integers(self, count: int, *, skip: int = 0) -> Integers:
        """The generator's own outputs in order, after jumping over the first ``skip``.

        Parameters
        ----------
        count : int
            How many are returned.
        skip : int, default 0
            How many are passed over first.
        """
        first = whole(0)("skip", skip)
        row: Integers = self._outputs(range(first, first + whole(0)("count", count)), 1, range(1))[
            0
        ]
        return row

    def uniforms(self, paths: range, dimensions: range) -> Array:
        def own(places: range) -> Array:
            return self._scaled(self._outputs(paths, self.dimensions, places))

        return padded(self, paths, dimensions, self.dimensions, own)


@attrs.frozen
class Congruential(_Stream):
    r"""The generator :math:`x' = (a x + c) \bmod m`; by default Park and Miller's minimal standard.

    Path ``p`` reads the stream from place ``p * dimensions``, found by skip-ahead. A run that would
    pass the period is refused. The period is too short to share, so pilot runs and other spawned
    sources use :class:`Philox`. Tested against Park and Miller's 10,000th value.

    Parameters
    ----------
    seed : int or None, default 0
        The first state, if it lies between 1 and ``modulus - 1``; any other seed is hashed to one.
        Without an increment, seeds such as 1 and 2 give related streams, so repeat a run with
        ``None`` or with seeds above the modulus.
    multiplier : int, default 16807
        It must share no factor with the modulus.
    increment : int, default 0
        :math:`c`.
    modulus : int, default 2**31 - 1
        At most :math:`2^{32}`, or a power of two up to :math:`2^{64}`.
    dimensions : int, default 1021
        The draws kept for each path. Later dimensions are padded with :class:`Philox`. The source
        has ``period // dimensions`` paths: 2.1 million by default.

    Examples
    --------
    >>> mc.randomness.Congruential(seed=1).integers(3).tolist()
    [16807, 282475249, 1622650073]
    >>> mc.randomness.Congruential(seed=1, multiplier=3, modulus=11).period
    5
    """

    seed: int = seed_field()
    multiplier: int = attrs.field(converter=checked(whole(2)), default=16807, kw_only=True)
    increment: int = attrs.field(converter=checked(whole(0)), default=0, kw_only=True)
    modulus: int = attrs.field(converter=checked(whole(3, 2**64)), default=2**31 - 1, kw_only=True)
    dimensions: int = attrs.field(converter=checked(whole(1)), default=1021, kw_only=True)

    def __attrs_post_init__(self) -> None:
        kind, modulus = type(self).__name__, self.modulus
        if modulus > 2**32 and modulus.bit_count() > 1:
            raise InputError(
                f"{kind}.modulus must be at most 2**32, or a power of two, got {modulus}"
            )
        whole(0, modulus - 1)(f"{kind}.increment", self.increment)
        whole(2, modulus - 1)(f"{kind}.multiplier", self.multiplier)
        if math.gcd(self.multiplier, modulus) > 1:
            raise InputError(
                f"{kind}.multiplier must share no factor with the modulus {modulus}, "
                f"got {self.multiplier}"
            )

    @functools.cached_property
    def _recurrence(self) -> Recurrence:
        state = self.seed
        if not 0 < state < self.modulus:
            state = 1 + derived_seed(state, "state") % (self.modulus - 1)
            state |= 1 - self.modulus % 2  # An even state would shorten the period.
        return Recurrence(((self.multiplier, self.increment), (0, 1)), self.modulus, (state, 1))

    @functools.cached_property
    def period(self) -> int:
        """The number of steps after which the stream repeats."""
        return self._recurrence.period()

    @property
    def capacity(self) -> int:
        return min(self.period // self.dimensions, 2**62)

    def spawn(self, label: str) -> RandomSource:
        return Philox(derived_seed(self.seed, label))

    def _outputs(self, runs: range, stride: int, places: range) -> Integers:
        return self._recurrence.outputs(runs, stride, places)

    def _scaled(self, outputs: Integers) -> Array:
        if self.modulus > 2**52:
            return ((outputs >> np.uint64(self.modulus.bit_length() - 53)) + 0.5) * 2.0**-52
        # Only an increment lets the state reach 0.
        return (outputs + (0.5 if self.increment else 0.0)) / self.modulus


@attrs.frozen
class ShuffledCongruential(Congruential):
    """A congruential generator with Bays and Durham's shuffle, which breaks up its lattice.

    Each output picks the next from a table, whose slot is refilled from the stream. A shuffle
    cannot skip ahead, so each path starts a fresh table every 64 dimensions. :meth:`integers`
    gives the stream before the shuffle. Tested against a plain loop, and on RANDU's planes.

    Parameters
    ----------
    seed, multiplier, increment, modulus, dimensions
        As for :class:`Congruential`. Filling the tables counts towards ``dimensions``.
    table : int, default 32
        The number of slots.

    Examples
    --------
    >>> source = mc.randomness.ShuffledCongruential(seed=1)
    """

    table: int = attrs.field(converter=checked(whole(2, 256)), default=32, kw_only=True)

    def uniforms(self, paths: range, dimensions: range) -> Array:
        self.check_request(paths, dimensions)
        out = np.empty((len(dimensions), len(paths)))
        for start in range(dimensions.start & -_SHUFFLED_RUN, dimensions.stop, _SHUFFLED_RUN):
            skip = max(dimensions.start - start, 0)
            rows = out[start + skip - dimensions.start : start + _SHUFFLED_RUN - dimensions.start]
            for first in range(0, len(paths), _TABLES_AT_ONCE):
                part = slice(first, first + _TABLES_AT_ONCE)
                rows[:, part] = self._shuffled(paths[part], start, skip + len(rows))[skip:]
        return out

    def _shuffled(self, paths: range, start: int, count: int) -> Array:
        first = start // _SHUFFLED_RUN * (self.table + 1 + _SHUFFLED_RUN)
        stream = super().uniforms(paths, range(first, first + self.table + 1 + count))
        table, columns = stream[: self.table].ravel(), np.arange(len(paths))
        for last, row in itertools.pairwise(stream[self.table :]):
            slots = (last * self.table).astype(np.intp) * len(paths) + columns
            picked = table[slots]
            table[slots], row[:] = row, picked
        return stream[self.table + 1 :]


class _Difference(_Stream):
    """The difference of two recurrences, between 1 and ``_top``."""

    _top: Any

    @abstractmethod
    def _parts(self) -> list[Recurrence]: ...

    def _outputs(self, runs: range, stride: int, places: range) -> Integers:
        first, second = (part.outputs(runs, stride, places) for part in self._parts())
        outputs: Integers = first + (first <= second) * np.uint64(self._top) - second
        return outputs

    def _scaled(self, outputs: Integers) -> Array:
        return outputs / (self._top + 1.0)


@attrs.frozen
class CombinedCongruential(_Difference):
    """L'Ecuyer's 1988 difference of two congruential generators, with period 2.3e18.

    The multipliers are 40014 and 40692, and the moduli 2147483563 and 2147483399. Each path has a
    million draws of its own; later dimensions are padded with :class:`Philox`. Tested against the
    10,000th value from the state (1, 1).

    Parameters
    ----------
    seed : int or None, default 0
        0 starts from the state (1, 1); any other is hashed to a place in the cycle.

    Examples
    --------
    >>> mc.randomness.CombinedCongruential().integers(1, skip=9999).tolist()
    [2060321752]
    """

    seed: int = seed_field()

    dimensions = 1_000_003
    capacity = 2**40
    _top = 2147483562

    def _parts(self) -> list[Recurrence]:
        place = self.seed and derived_seed(self.seed, "place")
        constants = (40014, 2147483563), (40692, 2147483399)
        return [Recurrence(((a,),), modulus, (1,)).skipped(place) for a, modulus in constants]


@attrs.frozen
class Mrg32k3a(_Difference):
    """L'Ecuyer's combined multiple recursive generator MRG32k3a, with period :math:`2^{191}`.

    Seeds are his streams, :math:`2^{127}` apart, from the state of six 12345s. Paths are his
    substreams, :math:`2^{76}` apart. Tested against the recurrence run step by step.

    Parameters
    ----------
    seed : int or None, default 0
        The number of the stream. ``None`` draws one from the system.

    Examples
    --------
    >>> mc.randomness.Mrg32k3a().uniforms(range(1), range(2)).round(7).ravel().tolist()
    [0.1270111, 0.3185276]
    """

    seed: int = seed_field()

    dimensions = 2**76
    _top = 2**32 - 209

    def _parts(self) -> list[Recurrence]:
        stream = self.seed if self.seed < 2**64 else derived_seed(self.seed, "stream")
        constants = ((0, 1403580, -810728), 2**32 - 209), ((527612, 0, -1370589), 2**32 - 22853)
        return [
            Recurrence((row, (1, 0, 0), (0, 1, 0)), modulus, (12345,) * 3).skipped(stream << 127)
            for row, modulus in constants
        ]


@attrs.frozen
class MiddleSquare(_Stream):
    """Von Neumann's middle-square method. It is for teaching, and warns so.

    Each number is the middle digits of the last one's square. The stream soon falls into a short
    cycle, often of zeros, so prices from it are wrong and it claims no error bar.

    Parameters
    ----------
    seed : int or None, default 0
        The first number, if it is positive and fits the digits; any other is hashed to one.
    digits : {2, 4, 6, 8}, default 4
        The length of each number.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=mc.AccuracyWarning):
    ...     mc.randomness.MiddleSquare(9876).integers(2).tolist()
    [5353, 6546]
    """

    seed: int = seed_field()
    digits: int = attrs.field(converter=checked(whole(2, 8)), default=4, kw_only=True)

    dimensions = 7
    capacity = 2**59
    has_error_bar = False

    def __attrs_post_init__(self) -> None:
        if self.digits % 2:
            raise InputError(f"MiddleSquare.digits must be 2, 4, 6 or 8, got {self.digits}")
        warn(
            "MiddleSquare is for teaching: it soon falls into a short cycle, so its prices are "
            "wrong. Use Sobol() or Philox()",
            AccuracyWarning,
        )

    def spawn(self, label: str) -> RandomSource:
        return Philox(derived_seed(self.seed, label))

    @functools.cached_property
    def _orbit(self) -> tuple[Integers, int]:
        """The outputs up to the first repeat, and the place where their cycle starts."""
        size = 10**self.digits
        x = self.seed if 0 < self.seed < size else derived_seed(self.seed, "state") % size
        places: dict[int, int] = {}
        while (x := x * x // math.isqrt(size) % size) not in places:
            places[x] = len(places)
        return np.array(list(places), np.uint64), places[x]

    def _outputs(self, runs: range, stride: int, places: range) -> Integers:
        orbit, entry = self._orbit
        at = np.add.outer(np.array(places, np.int64), np.arange(runs.start, runs.stop) * stride)
        return orbit[np.where(at < entry, at, entry + (at - entry) % (len(orbit) - entry))]

    def _scaled(self, outputs: Integers) -> Array:
        return (outputs + 0.5) / 10.0**self.digits
