"""NumPy's bit generators as sources."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.randomness.base import RandomSource, seed_field
from mcframe.validation import brief, checked

# Not every generator can jump ahead, so each run of this many paths is seeded afresh.
_PATHS_PER_SEEDING = 8192


def _generator_class(name: str, value: Any) -> Any:
    if not (isinstance(value, type) and issubclass(value, np.random.BitGenerator)):
        raise InputError(
            f"{name} must be a bit generator class such as numpy.random.PCG64, not an "
            f"instance (give the seed as seed=); got {brief(value)}"
        )
    return value


@attrs.frozen
class NumpySource(RandomSource):
    """Any NumPy bit generator, to cross-check a result on other numbers.

    Each dimension of each 8,192 paths has a stream of its own, seeded through
    :class:`numpy.random.SeedSequence`. Uniforms have 52 random bits.

    Parameters
    ----------
    bit_generator : type
        A subclass of :class:`numpy.random.BitGenerator`.
    seed : int or None, default 0
        ``None`` draws a seed from the system; results record it.

    Examples
    --------
    >>> source = mc.NumpySource(np.random.SFC64, seed=3)
    """

    bit_generator: Any = attrs.field(converter=checked(_generator_class))
    seed: int = seed_field()

    def uniforms(self, paths: range, dimensions: range) -> Array:
        self.check_request(paths, dimensions)
        first, skip = divmod(paths.start, _PATHS_PER_SEEDING)
        out = np.empty((len(dimensions), skip + len(paths)))
        for row, dimension in zip(out, dimensions, strict=True):
            for run, start in enumerate(range(0, row.size, _PATHS_PER_SEEDING), first):
                key = (*divmod(dimension, 2**32), *divmod(run, 2**32))
                bits = self.bit_generator(np.random.SeedSequence(self.seed, spawn_key=key))
                np.random.Generator(bits).random(out=row[start : start + _PATHS_PER_SEEDING])
        centred: Array = (np.floor(out[:, skip:] * 2.0**52) + 0.5) * 2.0**-52
        return centred


@attrs.frozen
class PCG64(NumpySource):
    """NumPy's default generator, through :class:`NumpySource`.

    Parameters
    ----------
    seed : int or None, default 0
        Picks the draws. None takes a fresh one, which the result records.

    Examples
    --------
    >>> mc.PCG64(seed=3)
    PCG64(seed=3)
    """

    bit_generator: Any = attrs.field(init=False, repr=False, factory=lambda: np.random.PCG64)


@attrs.frozen
class MersenneTwister(NumpySource):
    """The MT19937 generator, through :class:`NumpySource`.

    Parameters
    ----------
    seed : int or None, default 0
        Picks the draws. None takes a fresh one, which the result records.

    Examples
    --------
    >>> mc.MersenneTwister(seed=3)
    MersenneTwister(seed=3)
    """

    bit_generator: Any = attrs.field(init=False, repr=False, factory=lambda: np.random.MT19937)
