"""Latin hypercubes and moment matching, in independent batches."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import log, maximum
from mcframe.compiler.formulas import fused
from mcframe.engine.runner import Runner
from mcframe.engine.sampler import Problem, Sampler
from mcframe.errors import InputError
from mcframe.estimators.base import Estimator
from mcframe.estimators.nesting import Layer, Rank, Wrapped, inner_field
from mcframe.numerics.normal import inverse_normal
from mcframe.randomness.noise import Noise
from mcframe.randomness.transforms import InverseNormal
from mcframe.validation import checked, whole

_LARGEST_BATCH = 2**14


@attrs.frozen
class _Batches(Noise):
    """Consecutive paths make a batch."""

    samples: Noise
    batch: int

    @property
    def size(self) -> int:
        return self.batch * self.samples.size

    def normals(self, dimensions: range) -> Array:
        return self.samples.widened(self.batch).normals(dimensions)

    def uniforms(self, dimensions: range) -> Array:
        return self.samples.widened(self.batch).uniforms(dimensions)


class _Hypercubes(_Batches):
    def normals(self, dimensions: range) -> Array:
        return inverse_normal(self.uniforms(dimensions))

    def uniforms(self, dimensions: range) -> Array:
        draws = self.samples.widened(2 * self.batch).uniforms(dimensions)
        pairs = draws.reshape(len(dimensions), self.samples.size, 2, self.batch)
        cells = np.argsort(pairs[:, :, 0], axis=-1)
        points = (cells + pairs[:, :, 1]).reshape(len(dimensions), self.size)
        points /= self.batch
        return np.minimum(points, 1 - 2.0**-53, out=points)


@fused()
def _to_normal(cosine: Value, a: float) -> Value:
    """The normal with the same quantile as a coordinate of a random unit vector.

    The coordinate is a monotone function of Student's t with ``a + 1/2`` degrees of freedom, so
    this is Hill's (1970) expansion of the normal deviate of t.
    """
    square = cosine * cosine
    # -log(1 - x) / x, which must not cancel for small x.
    rest = 1.0 - maximum(square, 1e-15)
    ratio = a * log(rest) / (rest - 1.0)
    y, b = ratio * square, 48.0 * a * a
    tail = (((0.4 * y + 3.3) * y + 24.0) * y + 85.5) / (0.8 * y * y + 100.0 + b)
    return cosine * np.sqrt(ratio) * (1.0 + (y + 3.0 - tail) / b)


class _Matched(_Batches):
    def normals(self, dimensions: range) -> Array:
        batches = super().normals(dimensions).reshape(-1, self.batch)
        centred = batches - batches.mean(axis=1, keepdims=True)
        squares = np.einsum("ij,ij->i", centred, centred)
        centred *= np.sqrt(self.batch / (self.batch - 1) / squares)[:, None]
        return _to_normal(centred.ravel(), self.batch - 2.5).reshape(len(dimensions), self.size)


@attrs.frozen(eq=False)
class _BatchMeans(Wrapped):
    design: type[_Batches]
    batch: int

    @property
    def paths_per_sample(self) -> int:
        return self.batch * self.inner.paths_per_sample

    def sample(self, noise: Noise) -> Array:
        samples = self.inner.sample(self.design(noise, self.batch))
        return samples.reshape(len(samples), noise.size, self.batch).mean(axis=2)


@attrs.frozen
class _Batched(Layer):
    rank: ClassVar[Rank] = Rank.BATCHES
    design: ClassVar[type[_Batches]]

    batch: int = attrs.field(
        converter=checked(whole(32, _LARGEST_BATCH)), default=128, kw_only=True
    )
    inner: Estimator = inner_field()

    def apply(self, problem: Problem, runner: Runner) -> Sampler:
        inner = self.inner_sampler(problem, runner)
        if problem.source.low_discrepancy:
            source, name = type(problem.source).__name__, type(self).__name__
            return Wrapped(inner, note=f"{source} points are already even, so {name} left them")
        return _BatchMeans(inner, self.design, self.batch)


@attrs.frozen
class LatinHypercube(_Batched):
    """In each batch, every draw has one path in each of ``batch`` equally likely slices.

    It removes the variance that is a sum of functions of single draws, so it gains most with
    ``construction=BrownianBridge()``. The error comes from independent batches. A low-discrepancy
    source already has this property and is left as it is, with a note. Tested against the exact
    variance of a linear function and for coverage.

    Parameters
    ----------
    batch : int, default 128
        Paths in each hypercube, from 32 up. ``paths`` is rounded up to whole batches.
    inner : Estimator, default Plain()
        The estimator that it wraps, so that the two are combined.

    Examples
    --------
    >>> estimator = mc.LatinHypercube()
    >>> pricer = mc.MonteCarloPricer(market, models, source=mc.Philox(), estimator=estimator)
    >>> pricer.price(call).stderr < 0.01  # Plain() gives 0.057.
    True
    """

    design = _Hypercubes

    def prepare(self, problem: Problem, chain: Layer) -> Problem:
        if not (problem.source.low_discrepancy or type(problem.transform) is InverseNormal):
            raise InputError(
                f"LatinHypercube needs the transform InverseNormal(), which keeps each uniform's "
                f"slice; got {problem.transform!r}"
            )
        return problem


@attrs.frozen
class MomentMatching(_Batched):
    r"""In each batch, every normal draw is given mean 0 and variance 1.

    A standardised draw is not quite normal, which would bias the price by about ``1 / batch``,
    unseen by the error bar. So each is then moved to the normal with the same quantile. That
    disturbs the moments only slightly, and leaves no bias. The error comes from independent
    batches. A low-discrepancy source already matches moments and is left as it is, with a note.
    Tested against Student's distribution and for coverage.

    Parameters
    ----------
    batch : int, default 128
        Paths in each batch, from 32 up. ``paths`` is rounded up to whole batches.
    inner : Estimator, default Plain()
        The estimator that it wraps, so that the two are combined.

    Examples
    --------
    >>> estimator = mc.MomentMatching()
    >>> pricer = mc.MonteCarloPricer(market, models, source=mc.Philox(), estimator=estimator)
    >>> pricer.price(call).stderr < 0.01  # Plain() gives 0.057.
    True
    """

    design = _Matched
