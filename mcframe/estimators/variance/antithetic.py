"""Antithetic pairs."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.runner import Runner
from mcframe.engine.sampler import Problem, Sampler
from mcframe.estimators.base import Estimator
from mcframe.estimators.nesting import Layer, Rank, Wrapped, inner_field
from mcframe.randomness.noise import Noise


@attrs.frozen
class _WithMirror(Noise):
    """Each path, and then each path's mirror image."""

    inner: Noise

    @property
    def size(self) -> int:
        return 2 * self.inner.size

    def normals(self, dimensions: range) -> Array:
        return _beside(0.0, self.inner.normals(dimensions))

    def uniforms(self, dimensions: range) -> Array:
        return _beside(1.0, self.inner.uniforms(dimensions))


def _beside(total: float, draws: Array) -> Array:
    """With what each leaves of a total."""
    both = np.empty((len(draws), 2, draws.shape[1]))
    both[:, 0] = draws
    np.subtract(total, draws, out=both[:, 1])
    return both.reshape(len(draws), 2 * draws.shape[1])


@attrs.frozen
class _PairMeans(Wrapped):
    @property
    def paths_per_sample(self) -> int:
        return 2 * self.inner.paths_per_sample

    def sample(self, noise: Noise) -> Array:
        samples = self.inner.sample(_WithMirror(noise))
        return 0.5 * (samples[:, : noise.size] + samples[:, noise.size :])


@attrs.frozen
class Antithetic(Layer):
    """Pairs each path with its mirror image: :math:`-z` for :math:`z`, :math:`1-u` for :math:`u`.

    The error comes from the pair means. ``paths`` counts both paths of a pair. It helps most when
    the payoff is close to linear in the normals, and hurts when it is symmetric.

    Parameters
    ----------
    inner : Estimator, default Plain()
        The estimator that it wraps, so that the two are combined.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, source=mc.Philox(), estimator=mc.Antithetic())
    >>> round(pricer.price(call).stderr, 2)
    0.04
    """

    rank: ClassVar[Rank] = Rank.PAIRS

    inner: Estimator = inner_field()

    def apply(self, problem: Problem, runner: Runner) -> Sampler:
        return _PairMeans(self.inner_sampler(problem, runner))
