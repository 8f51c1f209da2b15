"""The interfaces for laws."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.randomness.base import RandomSource
from mcframe.sampling.checks import request

SMALLEST, LARGEST = 2.0**-1022, 1.0 - 2.0**-53


def inside_unit_interval(u: Array) -> Array:
    """Probabilities, with any that rounded to 0 or 1 moved just inside."""
    return np.clip(u, SMALLEST, LARGEST)


def levels(name: str, value: Any) -> Array:
    """A check for probabilities of any shape."""
    u = np.asarray(value, dtype=float)
    if u.size and not (u.min() >= 0 and u.max() <= 1):
        raise InputError(f"{name} must lie in [0, 1], got {u[~((u >= 0) & (u <= 1))][0]}")
    return u


class Law(ABC):
    """The law of a random number, vector or matrix.

    A subclass is a frozen attrs class with a :meth:`draw` method.

    Examples
    --------
    >>> @attrs.frozen
    ... class Triangle(mc.sampling.Law):
    ...     def draw(self, size, source):
    ...         return source.uniforms(range(size), range(2)).sum(axis=0)
    >>> Triangle().sample(5, mc.Philox()).shape
    (5,)
    """

    def sample(self, size: int, source: RandomSource) -> Array:
        """``size`` draws, along the first axis.

        They are a pure function of the source, and a longer sample starts with a shorter one. Two
        laws that read the same source are dependent: give each its own, from the ``spawn`` of a
        pseudo-random source. Do not pair samples from two low-discrepancy sources, whose points
        stay in step; draw them together as a :class:`JointLaw`.

        Parameters
        ----------
        size : int
            The number of independent draws.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        """
        return self.draw(request(size, source), source)

    @abstractmethod
    def draw(self, size: int, source: RandomSource) -> Array:
        """:meth:`sample`, once its arguments are checked.

        Parameters
        ----------
        size : int
            The number of independent draws.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        """


class InvertibleLaw(Law):
    """The law of a number, drawn as the quantile of one uniform. It keeps low discrepancy.

    Wherever one is expected, a frozen SciPy distribution will do.

    Examples
    --------
    >>> @attrs.frozen
    ... class Pareto(mc.sampling.InvertibleLaw):
    ...     def invert(self, u):
    ...         return (1 - u) ** -0.5
    >>> float(Pareto().quantile(0.75))
    2.0
    """

    def quantile(self, u: Any) -> Array:
        """The smallest value whose CDF is at least ``u``, for ``u`` of any shape.

        Parameters
        ----------
        u : array
            Uniforms between 0 and 1.
        """
        u = levels("u", u)
        with np.errstate(divide="ignore"):
            return self.invert(u.ravel()).reshape(u.shape)[()]

    @abstractmethod
    def invert(self, u: Array) -> Array:
        """:meth:`quantile` of a one-dimensional array that is known to be valid.

        Parameters
        ----------
        u : array
            Uniforms between 0 and 1.
        """

    def draw(self, size: int, source: RandomSource) -> Array:
        return self.invert(source.uniforms(range(size), range(1))[0])
