"""Stratified sampling along one direction."""

from __future__ import annotations

from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.runner import Runner
from mcframe.engine.sampler import Problem, Sampler
from mcframe.errors import InputError
from mcframe.estimators.base import Estimator
from mcframe.estimators.nesting import Layer, Rank, Wrapped, inner_field, is_random, pilot_samples
from mcframe.estimators.variance.directions import (
    Probe,
    block_size_moving,
    features,
    moved,
    vector,
    weights_like,
)
from mcframe.numerics.matrices import combine_rows
from mcframe.numerics.normal import inverse_normal
from mcframe.randomness.noise import Noise
from mcframe.randomness.philox import Philox
from mcframe.validation import (
    PROBABILITY,
    brief,
    checked,
    is_number,
    one_of,
    sequence_of,
    whole,
)

_MOST_STRATA = 2**14
_LEAST_SWEEP = 128
_LEAST_PILOT_SWEEPS = 16
# A pilot can miss a stratum's variance, so this share of the paths is dealt out in proportion.
_DEFENSIVE_SHARE = 0.05


def _strata(name: str, value: Any) -> Any:
    if is_number(value) or not np.iterable(value):
        return whole(2, _MOST_STRATA)(name, value)
    given = sequence_of(PROBABILITY)(name, value)
    cuts = tuple(cut for cut in given if 0 < cut < 1)
    if np.any(np.diff(given) <= 0) or not 0 < len(cuts) < _MOST_STRATA:
        raise InputError(
            f"{name} must be a number of equal strata, or up to {_MOST_STRATA - 1:,} rising "
            f"cumulative probabilities at which to cut, such as [0.5, 0.9]; got {brief(value)}"
        )
    return cuts


def _direction(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return one_of("terminal", "fitted")(name, value)
    weights = weights_like(name, value)
    if not np.any(list(weights.values()) if isinstance(weights, dict) else weights):
        raise InputError(f"{name} must not be all zeros, got {brief(value)}")
    return weights


@attrs.frozen(eq=False)
class _Strata(Wrapped):
    """Each path in a stratum that is chosen for it."""

    direction: Array
    edges: Array

    @property
    def block_size(self) -> int:
        return block_size_moving(self.inner.block_size, self.direction)

    def _sample_at(self, noise: Noise, normals: Array, strata: Any, within: Array) -> Array:
        quantiles = self.edges[strata] + np.diff(self.edges)[strata] * within
        change = inverse_normal(np.clip(quantiles, 1e-300, 1 - 2.0**-53)) - normals[0]
        # A reflection turns the first normal, the best of any source, towards the direction.
        first = np.eye(1, len(normals))
        axis = first - self.direction
        length = float((axis * axis).sum())
        along = combine_rows(axis, normals)[0] + axis[0, 0] * change
        amounts = np.array([change, along * (0.0 if length < 1e-20 else -2 / length)])
        return self.inner.sample(moved(noise, normals, np.r_[first, axis], amounts))

    def _normals(self, noise: Noise) -> tuple[Array, Array]:
        from scipy.special import ndtr

        normals = noise.normals(range(len(self.direction)))
        return normals, ndtr(normals[0])

    def in_turn(self, noise: Noise, strata: Any) -> Array:
        """Shape (rows, samples, len(strata)): for each sample, a path in each of these strata."""
        wide = noise.widened(len(strata))
        normals, within = self._normals(wide)
        samples = self._sample_at(wide, normals, np.tile(strata, noise.size), within)
        return samples.reshape(len(samples), noise.size, -1)

    @property
    def paths_per_sample(self) -> int:
        return (len(self.edges) - 1) * self.inner.paths_per_sample

    def sample(self, noise: Noise) -> Array:
        """Not averaged, for a pilot run: one row for each inner row and stratum."""
        samples = self.in_turn(noise, np.arange(len(self.edges) - 1))
        return samples.swapaxes(1, 2).reshape(-1, noise.size)


@attrs.frozen(eq=False)
class _Sweeps(_Strata):
    """One sample is a sweep through the strata, with a set number of paths in each."""

    counts: Any

    @property
    def paths_per_sample(self) -> int:
        return int(self.counts.sum()) * self.inner.paths_per_sample

    def sample(self, noise: Noise) -> Array:
        strata = np.repeat(np.arange(len(self.counts)), self.counts)
        weights = (np.diff(self.edges) / self.counts)[strata]
        return np.einsum("rsp,p->rs", self.in_turn(noise, strata), weights)


@attrs.frozen(eq=False)
class _Spread(_Strata):
    """A low-discrepancy source sweeps by itself, so its first coordinate picks the stratum."""

    shares: Array

    @property
    def paths_per_sample(self) -> int:
        return self.inner.paths_per_sample

    def sample(self, noise: Noise) -> Array:
        normals, uniform = self._normals(noise)
        starts = np.cumsum(self.shares) - self.shares
        strata = np.searchsorted(starts, uniform, side="right") - 1
        within = (uniform - starts[strata]) / self.shares[strata]
        weights = (np.diff(self.edges) / self.shares)[strata]
        return self._sample_at(noise, normals, strata, within) * weights


def _whole_counts(shares: Array) -> Any:
    """Paths for each stratum in one sweep: at least one each, and a power of two in all."""
    total = 1 << (max(_LEAST_SWEEP, 4 * len(shares)) - 1).bit_length()
    extra = np.maximum(total * shares - 1, 0.0)
    running = np.rint(np.cumsum(extra) * (total - len(shares)) / extra.sum()).astype(int)
    return 1 + np.diff(running, prepend=0)


@attrs.frozen
class Stratified(Layer):
    r"""Gives each slice of one normal variable a fixed share of the paths.

    The value is :math:`\sum_i p_i \bar f_i`, for strata of probability :math:`p_i`, so the
    variance between strata drops out. The rest of each path is a Brownian bridge to the
    stratified value. The error comes from independent sweeps through the strata, and ``paths`` is
    rounded up to whole sweeps. Tested against exact variances and for coverage.

    A low-discrepancy source already stratifies its first coordinate as finely as it can. That
    coordinate is then turned along the direction, and only the allocation uses the strata.

    Parameters
    ----------
    strata : int or list of float
        The number of equally likely strata, or the cumulative probabilities at which to cut.
    direction : {"terminal", "fitted"}, mapping or array, default "terminal"
        What to stratify. "terminal" is the first asset's Brownian motion at the last time, or a
        function's first argument. "fitted" is the best linear predictor in a pilot run. A mapping
        weights the assets' terminal Brownian values. An array of shape (steps, factors) weights
        each step's independent normals, or a function's arguments.
    allocation : {"proportional", "optimal"}
        Paths in proportion to :math:`p_i`, or to :math:`p_i\sigma_i` from a pilot run.
    pilot_paths : int, default 4096
        For a fitted direction and for an optimal allocation, each.
    inner : Estimator, default Plain()
        The estimator that it wraps, so that the two are combined.

    Examples
    --------
    >>> estimator = mc.Stratified(16, allocation="optimal")
    >>> pricer = mc.MonteCarloPricer(market, models, source=mc.Philox(), estimator=estimator)
    >>> pricer.price(call).stderr < 0.01  # Plain() gives 0.057.
    True
    """

    rank: ClassVar[Rank] = Rank.BATCHES

    strata: int | tuple[float, ...] = attrs.field(converter=checked(_strata))
    direction: Any = attrs.field(
        converter=checked(_direction), default="terminal", kw_only=True, hash=False
    )
    allocation: str = attrs.field(
        converter=checked(one_of("proportional", "optimal")), default="proportional", kw_only=True
    )
    pilot_paths: int = attrs.field(converter=checked(whole(64)), default=4096, kw_only=True)
    inner: Estimator = inner_field()

    def apply(self, problem: Problem, runner: Runner) -> Sampler:
        if not is_random(problem):
            return self.inner_sampler(problem, runner)
        direction, pilot_paths = self._unit_direction(problem, runner)
        inner, equal = self.inner_sampler(problem, runner), isinstance(self.strata, int)
        strata: Any = self.strata
        edges = np.linspace(0.0, 1.0, strata + 1) if equal else np.array([0.0, *strata, 1.0])
        shares = np.diff(edges)
        if self.allocation == "optimal":
            shares, used = self._optimal_shares(_Strata(inner, direction, edges), problem, runner)
            counts, pilot_paths = _whole_counts(shares), pilot_paths + used
        elif problem.source.low_discrepancy:
            counts = shares
        else:
            counts = np.ones(len(shares), int) if equal else _whole_counts(shares)
        shares = counts / counts.sum()
        facts = {"allocation": tuple(shares.tolist()), "pilot_paths": pilot_paths}
        if problem.source.low_discrepancy:
            return _Spread(inner, direction, edges, shares, facts=facts)
        return _Sweeps(inner, direction, edges, counts, facts=facts)

    def _unit_direction(self, problem: Problem, runner: Runner) -> tuple[Array, int]:
        weights = None if isinstance(self.direction, str) else self.direction
        direction, used = vector("Stratified.direction", problem, weights), 0
        if self.direction == "fitted":
            basis, _ = features(problem)
            probe = Probe(problem, basis, np.zeros(len(basis)), np.ones(len(basis)))
            source = problem.source.spawn("direction")
            rows = pilot_samples(probe, source, problem.transform, self.pilot_paths, runner)
            rows, used = rows - rows.mean(axis=1, keepdims=True), rows.shape[1]
            values, drawn = rows[: problem.outputs], rows[problem.outputs :]
            slopes = np.linalg.lstsq(drawn.T, values.T, rcond=None)[0]
            if slopes.any():  # The direction that explains the most, over all outputs.
                direction = np.linalg.svd(slopes, full_matrices=False)[0][:, 0] @ basis
        length = np.linalg.norm(direction)
        if length == 0:
            raise InputError(f"Stratified.direction {brief(weights)} cancels to nothing")
        return direction / length, used

    def _optimal_shares(
        self, pilot: _Strata, problem: Problem, runner: Runner
    ) -> tuple[Array, int]:
        chances = np.diff(pilot.edges)
        sweeps = max(self.pilot_paths // pilot.paths_per_sample, _LEAST_PILOT_SWEEPS)
        source = problem.source.spawn("allocation")
        source = Philox(source.seed) if source.low_discrepancy else source
        moments = runner.moments(pilot, source, problem.transform, sweeps)
        variances = moments.variance.reshape(-1, len(chances))[: problem.outputs]
        totals = variances @ chances
        # Each output counts alike, whatever its size.
        needs = chances * np.sqrt((variances[totals > 0] / totals[totals > 0, None]).sum(axis=0))
        best = needs / needs.sum() if needs.any() else chances
        return best + _DEFENSIVE_SHARE * (chances - best), moments.count * pilot.paths_per_sample
