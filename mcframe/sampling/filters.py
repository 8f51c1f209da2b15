"""Particle filters. Weights are kept as logs, so that an outlier cannot underflow them all."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.compiler.elementary import exp
from mcframe.errors import AccuracyWarning, InputError, SimulationError
from mcframe.randomness.base import RandomSource
from mcframe.sampling import checks
from mcframe.sampling.laws import category
from mcframe.sampling.vectors import covariance_root
from mcframe.validation import (
    PROBABILITY,
    brief,
    checked,
    checked_number,
    checked_or_none,
    flag,
    function,
    one_of,
    warn,
    whole,
)

_COLLAPSED = 2.0
_SCHEME = one_of("systematic", "stratified", "multinomial")


def _normalised(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to 1, and the log of the sum that they had."""
    top = log_weights.max()
    weights = exp(log_weights - top)
    total = weights.sum()
    return weights / total, float(top + np.log(total))


def _ancestors(weights: Array, u: Array, scheme: str) -> Any:
    if scheme != "multinomial":
        u = (np.arange(u.size) + (u[0] if scheme == "systematic" else u)) / u.size
    return category(weights, u)


def resample(log_weights: Any, source: RandomSource, *, scheme: str = "systematic") -> Any:
    """As many indices as weights, each expected in proportion to its weight.

    Parameters
    ----------
    log_weights : list of float
        Up to a constant; ``-inf`` is a weight of zero.
    source : RandomSource
        Pseudo-random.
    scheme : {"systematic", "stratified", "multinomial"}, default "systematic"
        One uniform for all the evenly spaced picks, one for each, or independent picks.

    Examples
    --------
    >>> mc.sampling.resample([np.log(3), -np.inf, 0.0, -np.inf], mc.Philox())
    array([0, 0, 0, 2])
    """
    checks.require_pseudo_random("resample", source)
    logs = np.asarray(log_weights, dtype=float)
    if logs.ndim != 1 or not np.isfinite(logs.max(initial=-np.inf)):
        raise InputError(
            "log_weights must be a list with no NaN or +inf, and the weights must not all be "
            f"zero; got {brief(log_weights)}"
        )
    u = source.uniforms(range(logs.size), range(1))[0]
    return _ancestors(_normalised(logs)[0], u, _SCHEME("scheme", scheme))


@attrs.frozen(eq=False)
class Filtered:
    """What a :class:`ParticleFilter` found.

    Attributes
    ----------
    mean, variance : array, shape (steps,) or (steps, dimension)
        Of the state at each step, given the observations up to and including it.
    effective_sample_size : array, shape (steps,)
        One over the sum of the squared weights. Near 1, the filter has collapsed.
    log_likelihood : float
        Of all the observations. Its exponential is unbiased, unless the filter is regularised.
    particles, log_weights : array
        The last step's cloud. The weights sum to 1.

    Examples
    --------
    >>> walk = mc.sampling.ParticleFilter(
    ...     lambda z: z, lambda t, x, z: x + z, lambda t, x, y: -0.5 * (y - x) ** 2
    ... )
    >>> walk.run([2.0], 100_000, mc.Philox()).mean.round(1)
    array([1.])
    """

    mean: Array
    variance: Array
    effective_sample_size: Array
    log_likelihood: float
    particles: Array = attrs.field(repr=False)
    log_weights: Array = attrs.field(repr=False)


@attrs.frozen
class ParticleFilter:
    """Tracks a hidden state from noisy observations, with a weighted cloud of particles.

    By default it is the bootstrap filter, with resampling. The options give sequential importance
    sampling and the auxiliary and regularised filters, and may be combined. Each is tested against
    the Kalman filter.

    Particles ``x`` have shape (particles,) or (particles, dimension). Normals ``z`` have shape
    (particles,), or (particles, factors) with several factors. ``t`` counts observations from 0.

    Parameters
    ----------
    initial : function of z
        The states at the first observation.
    transition : function of (t, x, z)
        The states at observation ``t``, from those at the one before.
    log_likelihood : function of (t, x, y)
        The log density of the observation ``y`` given each state.
    factors : int, default 1
        The number of normals that a particle needs in a step.
    resample_below : float, default 0.5
        Resample when the effective share of particles is below this. 0 never does, which is
        sequential importance sampling; 1 always does.
    scheme : {"systematic", "stratified", "multinomial"}, default "systematic"
        How the particles are resampled.
    proposal : function of (t, x, z, y), optional
        Takes the place of ``transition`` where there is an observation to steer by. It gives the
        new states, and the log of the transition's density over its own.
    look_ahead : function of (t, x, y), optional
        Makes it Pitt and Shephard's auxiliary filter: a guess at the log density of ``y`` given
        the states one step before, by which they are resampled. It should err on the wide side.
    regularise : bool, default False
        Whether to move resampled particles by a Gaussian kernel of Silverman's width, shrunk so
        that the cloud keeps its mean and covariance. It helps when the state has little noise.

    Examples
    --------
    >>> volatility = mc.sampling.ParticleFilter(
    ...     initial=lambda z: 0.5 * z,
    ...     transition=lambda t, x, z: 0.95 * x + 0.15 * z,
    ...     log_likelihood=lambda t, x, y: -x - 0.5 * (y * np.exp(-x)) ** 2,
    ... )
    >>> volatility.run([0.3, -2.5, 3.1], 1000, mc.Philox()).mean.shape
    (3,)
    """

    initial: Any = attrs.field(converter=checked(function))
    transition: Any = attrs.field(converter=checked(function))
    log_likelihood: Any = attrs.field(converter=checked(function))
    factors: int = attrs.field(converter=checked(whole(1)), default=1, kw_only=True)
    resample_below: float = attrs.field(
        converter=checked_number(PROBABILITY), default=0.5, kw_only=True
    )
    scheme: str = attrs.field(converter=checked(_SCHEME), default="systematic", kw_only=True)
    proposal: Any = attrs.field(converter=checked_or_none(function), default=None, kw_only=True)
    look_ahead: Any = attrs.field(converter=checked_or_none(function), default=None, kw_only=True)
    regularise: bool = attrs.field(converter=checked(flag), default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.resample_below == 0 and (self.look_ahead or self.regularise):
            raise InputError(
                "ParticleFilter.resample_below must be > 0 with look_ahead or regularise, which "
                "act when it resamples; got 0"
            )

    def run(self, observations: Any, particles: int, source: RandomSource) -> Filtered:
        """Filter observations, one for each step along the first axis. One of all NaN is missing.

        The source must be pseudo-random.

        Parameters
        ----------
        observations : array
            One for each step, along the first axis.
        particles : int
            The size of the cloud.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        """
        series = np.asarray(observations, dtype=float)
        if not (series.ndim and series.size):
            raise InputError(f"observations must be a non-empty list, got {brief(observations)}")
        count = whole(2)("particles", particles)
        checks.require_pseudo_random("ParticleFilter", source)
        logs, evidence, history = np.full(count, -np.log(count)), 0.0, []
        x = np.empty(0)
        for t, y in enumerate(series):
            seen = not np.isnan(y).all()
            if t:
                x, logs = self._selected(t, x, logs, y if seen else None, source)
            z = source.quantiles(range(count), range(t * self.factors, (t + 1) * self.factors))
            x, correction = self._moved(t, x, z[0] if self.factors == 1 else z.T, y, seen)
            logs = logs + correction
            if seen:
                logs = logs + self._logs("log_likelihood", self.log_likelihood(t, x, y), count)
            weights, total = self._weights(t, logs)
            logs, evidence = logs - total, evidence + total
            mean = weights @ x
            history.append((mean, weights @ (x - mean) ** 2, 1 / (weights @ weights)))
        means, variances, sizes = map(np.array, zip(*history, strict=True))
        # Without resampling a collapse is certain, and is what the caller asked to see.
        if self.resample_below and sizes.min() < min(_COLLAPSED, count / 10):
            warn(
                f"the filter collapsed to {sizes.min():.2g} effective particles at observation "
                f"{sizes.argmin()}, so its estimates there are unreliable; use more particles "
                "or a proposal",
                AccuracyWarning,
            )
        return Filtered(means, variances, sizes, evidence, x, logs)

    def _moved(self, t: int, x: Array, z: Array, y: Any, seen: bool) -> tuple[Array, Any]:
        if t == 0:
            first = checks.Numbers((1, 2))("the states of ParticleFilter.initial", self.initial(z))
            shape = (len(z), *first.shape[1:])
            return checks.answer("ParticleFilter.initial", first, shape).copy(), 0
        if not (seen and self.proposal):
            return checks.answer("ParticleFilter.transition", self.transition(t, x, z), x.shape), 0
        moved, correction = self.proposal(t, x, z, y)
        moved = checks.answer("ParticleFilter.proposal", moved, x.shape)
        return moved, self._logs("proposal", correction, len(x))

    def _selected(
        self, t: int, x: Array, logs: Array, y: Any, source: RandomSource
    ) -> tuple[Array, Array]:
        """The cloud to move on from, resampled if its weights have grown too uneven."""
        count, guess = len(x), np.zeros(len(x))
        if self.look_ahead and y is not None:
            guess = self._logs("look_ahead", self.look_ahead(t, x, y), count)
        weights, total = self._weights(t, logs + guess)
        if self.resample_below < 1 and 1 / (weights @ weights) >= self.resample_below * count:
            return x, logs
        u = source.spawn("resampling").uniforms(range(count), range(t, t + 1))[0]
        picked = _ancestors(weights, u, self.scheme)
        chosen = _smoothed(x, weights, picked, t, source) if self.regularise else x[picked]
        return chosen, total - np.log(count) - guess[picked]

    @staticmethod
    def _logs(name: str, value: Any, count: int) -> Array:
        return checks.answer(f"ParticleFilter.{name}", value, (count,))

    @staticmethod
    def _weights(t: int, logs: Array) -> tuple[Array, float]:
        if not np.isfinite(top := logs.max()):
            problem = "all weights are zero" if top < 0 else "a weight is infinite"
            raise SimulationError(
                f"ParticleFilter: {problem} at observation {t}; check the observation and the "
                "log likelihood, or use more particles"
            )
        return _normalised(logs)


def _smoothed(x: Array, weights: Array, picked: Any, t: int, source: RandomSource) -> Array:
    cloud = x.reshape(len(x), -1)
    count, dimension = cloud.shape
    mean = weights @ cloud
    centred = cloud - mean
    root = covariance_root(centred.T * weights @ centred)
    width = (4 / (count * (dimension + 2))) ** (1 / (dimension + 4))
    z = source.spawn("kernel").quantiles(range(count), range(t * dimension, (t + 1) * dimension))
    moved: Array = mean + np.sqrt(1 - width**2) * centred[picked] + width * (root @ z).T
    return moved.reshape(x.shape)
