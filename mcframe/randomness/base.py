"""The interfaces that turn a seed into Brownian increments."""

from __future__ import annotations

import functools
import hashlib
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.numerics.normal import inverse_normal
from mcframe.overrides import drop_shortcuts, evolved
from mcframe.validation import checked, whole

NormalRows = Callable[[range], Array]
"""Gives the standard normals of some dimensions, with shape (dimensions, paths)."""


def seed_field() -> Any:
    """The ``seed`` field of a source. ``None`` draws a seed from the system, which is kept."""

    def check(name: str, value: Any) -> int:
        # 53 bits survive a trip through JSON or a spreadsheet.
        seed: int = secrets.randbits(53) if value is None else whole(0, 2**128)(name, value)
        return seed

    return attrs.field(converter=checked(check), default=0)


@functools.lru_cache(maxsize=256)
def derived_seed(seed: int, label: str) -> int:
    """A 64-bit seed that is independent of ``seed`` and of every other label's."""
    digest = hashlib.blake2b(f"{seed}/{label}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def from_tiles(
    fill: Callable[[int, range, Array], None], width: int, paths: range, dimensions: range
) -> Array:
    """Some paths' draws, where ``fill(first_tile, dimensions, out)`` makes only whole tiles."""
    tile, skip = divmod(paths.start, width)
    padded, own = -(-(skip + len(paths)) // width) * width, slice(skip, skip + len(paths))
    together = len(dimensions) if padded <= 1.25 * len(paths) else max(2**17 // max(padded, 1), 1)
    if together >= len(dimensions):
        out = np.empty((len(dimensions), padded))
        if dimensions:
            fill(tile, dimensions, out)
        return out[:, own]
    out, scratch = np.empty((len(dimensions), len(paths))), np.empty((together, padded))
    for first in range(0, len(dimensions), together):
        part = dimensions[first : first + together]
        fill(tile, part, scratch[: len(part)])
        out[first : first + together] = scratch[: len(part), own]
    return out


class RandomSource(ABC):
    """Uniform numbers, addressed by path and dimension.

    A draw is a pure function of (seed, path, dimension). No state is kept, so any worker can
    compute any block and get the same bits. A subclass is a frozen attrs class with a ``seed``
    field and a :meth:`uniforms` method.

    Attributes
    ----------
    seed : int
        Fixes every draw.
    low_discrepancy : bool
        Whether paths are spread evenly, and so are not independent.
    replicates : int
        The number of independent randomisations. Path ``p`` is point ``p // replicates`` of
        replicate ``p % replicates``. A low-discrepancy source needs two or more for an error bar.

    Examples
    --------
    >>> mc.Philox(seed=1).uniforms(range(1000), range(3)).shape
    (3, 1000)
    """

    low_discrepancy: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_shortcuts(cls, {"quantiles": ("uniforms",)}, lambda base: base is RandomSource)

    if TYPE_CHECKING:

        @property
        def seed(self) -> int: ...

    @property
    def replicates(self) -> int:
        return 1

    @property
    def capacity(self) -> int:
        """The most paths that the source can give."""
        return 2**62

    @property
    def has_error_bar(self) -> bool:
        """Whether a standard error can be estimated from a run on this source."""
        return not self.low_discrepancy or self.replicates > 1

    @abstractmethod
    def uniforms(self, paths: range, dimensions: range) -> Array:
        """Numbers strictly inside (0, 1), with shape ``(len(dimensions), len(paths))``.

        Parameters
        ----------
        paths : range
            The numbers of the paths, from 0.
        dimensions : range
            Which of each path's draws, numbered from 0.
        """

    def quantiles(self, paths: range, dimensions: range) -> Array:
        """The normal quantiles of :meth:`uniforms`. A source may make both in one pass.

        Parameters
        ----------
        paths : range
            The numbers of the paths, from 0.
        dimensions : range
            Which of each path's draws, numbered from 0.
        """
        return inverse_normal(self.uniforms(paths, dimensions))

    def balanced(self, paths: int) -> int:
        """The smallest number of paths, at least ``paths``, that keeps the source's balance.

        Parameters
        ----------
        paths : int
            The number that was asked for.
        """
        return -(-paths // self.replicates) * self.replicates

    def spawn(self, label: str) -> Self | RandomSource:
        """A source whose draws are independent of this one's, for a pilot run or a level.

        Parameters
        ----------
        label : str
            Tells it from other spawns. The same label gives the same draws.
        """
        spawned: Self = evolved(self, seed=derived_seed(self.seed, label))
        return spawned

    def check_request(self, paths: range, dimensions: range) -> None:
        """Refuse a call to :meth:`uniforms` that the source cannot answer.

        Parameters
        ----------
        paths : range
            The numbers of the paths, from 0.
        dimensions : range
            Which of each path's draws, numbered from 0.
        """
        for name, indices, limit in (
            ("paths", paths, self.capacity),
            ("dimensions", dimensions, 2**62),
        ):
            if not (
                isinstance(indices, range)
                and indices.step == 1
                and 0 <= indices.start <= indices.stop <= limit
            ):
                raise InputError(
                    f"{name} must be a range with step 1 from 0 up to at most {limit:,}, "
                    f"the last index of {self!r}; got {indices!r}"
                )


class Transform(ABC):
    """Turns a source's uniforms into standard normals.

    Attributes
    ----------
    keeps_low_discrepancy : bool
        False for a transform that rejects or sums draws. It is then refused with a
        low-discrepancy source.

    Examples
    --------
    >>> mc.InverseNormal().normals(mc.Philox(), range(1000), range(3)).shape
    (3, 1000)
    """

    keeps_low_discrepancy: ClassVar[bool] = True

    @abstractmethod
    def normals(self, source: RandomSource, paths: range, dimensions: range) -> Array:
        """Independent normals, with shape ``(len(dimensions), len(paths))``.

        Normal ``d`` may use the uniforms ``d`` and ``d ^ 1`` of its path. Take any further
        uniforms from ``source.spawn(...)``.

        Parameters
        ----------
        source : RandomSource
            Where the uniforms come from.
        paths : range
            The numbers of the paths, from 0.
        dimensions : range
            Which of each path's draws, numbered from 0.
        """

    def check(self, source: RandomSource) -> None:
        """Refuse a source that this transform would spoil.

        Parameters
        ----------
        source : RandomSource
            Where the uniforms come from.
        """
        if source.low_discrepancy and not self.keeps_low_discrepancy:
            raise InputError(
                f"transform {self!r} rejects or sums draws, which destroys the even spread of "
                f"{source!r}; use InverseNormal() or a pseudo-random source such as Philox()"
            )


class PathConstruction(ABC):
    """Decides which normal shapes which part of the Brownian paths.

    It is an orthogonal map, so it leaves the law of the paths alone. It matters with a
    low-discrepancy source, whose first dimensions are the best. Dimension
    ``rank * factors + factor`` drives a factor's ``rank``-th most important feature.

    Attributes
    ----------
    max_steps : int or None
        A limit for a construction whose cost grows faster than the number of steps.

    Examples
    --------
    >>> rows = lambda dimensions: mc.InverseNormal().normals(mc.Sobol(), range(64), dimensions)
    >>> [z.shape for z in mc.BrownianBridge().steps((0.0, 0.3, 1.0), 2, rows)]
    [(2, 64), (2, 64)]
    """

    max_steps: ClassVar[int | None] = None

    @abstractmethod
    def steps(self, times: tuple[float, ...], factors: int, normals: NormalRows) -> Iterator[Array]:
        """Yield each step's increments over the root of its length, with shape (factors, paths).

        ``times`` includes the start. ``normals(dimensions)`` gives the draws.

        Parameters
        ----------
        times : list of float
            The grid, in years.
        factors : int
            The number of independent Brownian motions.
        normals : function
            From a range of dimensions to an array of shape (dimensions, paths).
        """

    def check(self, steps: int) -> None:
        """Refuse a grid with more than :attr:`max_steps` steps.

        :meta private:
        """
        if self.max_steps is not None and steps > self.max_steps:
            raise InputError(
                f"construction {self!r} takes at most {self.max_steps:,} steps, got {steps:,}; "
                "use BrownianBridge()"
            )

    def steps_held(self, steps: int) -> int:
        """How many steps' draws are in memory at once. It sets the size of a block.

        Parameters
        ----------
        steps : int
            The number of steps in the grid.
        """
        return 2 * steps
