"""What the runner averages."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mcframe.arrays import Array
from mcframe.numerics.moments import Moments
from mcframe.randomness.base import RandomSource, Transform
from mcframe.randomness.noise import Noise

LARGEST_BLOCK = 2**16
_SMALLEST_BLOCK = 2**6
_VALUES_PER_BLOCK = 2**23


def block_size_for(rows: int) -> int:
    """The paths in a block that keeps ``rows`` arrays: a power of two that fits in 64 MB."""
    fits = max(_VALUES_PER_BLOCK // max(rows, 1), _SMALLEST_BLOCK)
    return min(1 << (fits.bit_length() - 1), LARGEST_BLOCK)


class Sampler(ABC):
    """A pure function from a block's noise to samples whose mean is the answer.

    With a pseudo-random source the samples are independent and alike, which is what makes the
    error bar valid. A method that ties several paths together returns their mean as one sample.

    Attributes
    ----------
    block_size : int
        The most paths to simulate at once. It depends on the problem alone.
    paths_per_sample : int
        How many paths one sample costs.

    Examples
    --------
    >>> @attrs.frozen
    ... class Doubled(mc.Sampler):
    ...     inner: mc.Sampler
    ...     def sample(self, noise):
    ...         return 2 * self.inner.sample(noise)
    """

    if TYPE_CHECKING:

        @property
        def block_size(self) -> int: ...
        @property
        def paths_per_sample(self) -> int: ...
    else:
        block_size = 2**12
        paths_per_sample = 1

    @property
    def gains_from_threads(self) -> bool:
        """:meta private:"""
        return True

    def for_paths(self, paths: int) -> Sampler:
        """The same samples, computed in the way that suits a run of this length.

        :meta private:
        """
        return self

    @abstractmethod
    def sample(self, noise: Noise) -> Array:
        """One row per output, with shape ``(outputs, noise.size)``.

        Parameters
        ----------
        noise : Noise
            The draws of a block of paths.
        """

    def summarise(self, noise: Noise, replicates: int) -> Moments:
        """The moments of one block's samples.

        :meta private:
        """
        return Moments.of(self.sample(noise), replicates)

    def diagnostics(self, moments: Moments) -> Mapping[str, Any]:
        """Facts that results should carry. Rows after the problem's outputs may feed them.

        Parameters
        ----------
        moments : Moments
            The means and variances of the rows so far.
        """
        return {}


class Problem(Sampler):
    """The plain samples that an :class:`Estimator` starts from, one path each.

    Attributes
    ----------
    source : RandomSource
    transform : Transform
    outputs : int
        The number of expectations wanted, such as one for each trade.
    dimensions : int
        The noise's first ``dimensions`` are read as normals; any later ones as uniforms.

    Examples
    --------
    >>> @attrs.frozen
    ... class MyPlain(mc.Estimator):
    ...     def sampler(self, problem, runner):
    ...         return problem
    """

    if TYPE_CHECKING:

        @property
        def source(self) -> RandomSource: ...
        @property
        def transform(self) -> Transform: ...
        @property
        def outputs(self) -> int: ...
        @property
        def dimensions(self) -> int: ...

    def alone(self) -> Sampler:
        """The sampler to run when nothing wraps it.

        :meta private:
        """
        return self

    @property
    def believed_from(self) -> int:
        """The first output of those that are certain whenever all their samples are equal.

        :meta private:
        """
        return self.outputs

    def is_certain(self, output: int) -> bool:
        """Whether an output is known not to be random, so that equal samples can be believed.

        Parameters
        ----------
        output : int
            The number of a row of the samples.
        """
        return False
