"""Importance sampling by a shift of the normals."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import exp
from mcframe.compiler.formulas import fused
from mcframe.engine.runner import Runner
from mcframe.engine.sampler import Problem, Sampler
from mcframe.errors import InputError
from mcframe.estimators.base import Estimator
from mcframe.estimators.nesting import Derived, Layer, Rank, Wrapped, inner_field, is_random
from mcframe.estimators.variance.directions import block_size_moving, moved, vector, weights_like
from mcframe.estimators.variance.shift_search import find_shifts
from mcframe.numerics.matrices import combine_rows
from mcframe.numerics.moments import Moments
from mcframe.randomness.noise import Noise
from mcframe.running.estimate import FEW_PAID, Estimate, PerOutput
from mcframe.validation import (
    POSITIVE,
    REAL,
    checked,
    checked_or_none,
    is_number,
    whole,
)


def _shift(name: str, value: Any) -> Any:
    return (REAL if is_number(value) or not np.iterable(value) else weights_like)(name, value)


def _scale(name: str, value: Any) -> float:
    scale = POSITIVE(name, value)
    if scale <= math.sqrt(0.5):
        raise InputError(
            f"{name} must be above 0.7071, the root of 1/2, got {scale:g}: below that the weights "
            "have infinite variance, and no error bar is valid"
        )
    return scale


@fused()
def _density_ratio(x: Value, shift: float, scale: float) -> Value:
    standard = (x - shift) / scale
    return exp(0.5 * (x - standard) * (x + standard)) / scale


@attrs.frozen(eq=False)
class _Shifted(Derived):
    """Each path is run under every shift, and weighted against their even mixture.

    After the base's rows come each output's size and square, for the effective sample size.
    """

    directions: Array
    lengths: tuple[float, ...]
    scale: float

    @property
    def block_size(self) -> int:
        return block_size_moving(self.base.block_size, self.directions) * len(self.lengths)

    @property
    def paths_per_sample(self) -> int:
        return len(self.lengths) * self.base.paths_per_sample

    def sample(self, noise: Noise) -> Array:
        normals = noise.normals(range(self.directions.shape[1]))
        along, parts = combine_rows(self.directions, normals), []
        for direction, length, own in zip(self.directions, self.lengths, along, strict=True):
            move = length + (self.scale - 1.0) * own
            cosines = (self.directions * direction).sum(axis=1)
            mixture = sum(
                _density_ratio(x + cosine * move, shift, self.scale)
                for x, cosine, shift in zip(along, cosines, self.lengths, strict=True)
            )
            samples = self.base.sample(moved(noise, normals, direction[None], move[None])) / mixture
            wanted = samples[: self.outputs]
            parts.append(np.concatenate([samples, np.abs(wanted), wanted * wanted]))
        return sum(parts[1:], parts[0])


@attrs.frozen(eq=False)
class _WithSampleSize(Wrapped):
    shifts: int

    def review(self, estimate: Estimate, moments: Moments) -> Estimate:
        estimate = super().review(estimate, moments)
        sizes, squares = moments.mean[-2 * len(estimate.values) :].reshape(2, -1)
        effective = estimate.paths / self.shifts * sizes**2 / np.where(squares > 0, squares, np.inf)
        for output, count in enumerate(effective):
            if 0 < count < min(FEW_PAID, estimate.paths / 8):
                note = f"only {count:.0f} effective samples, so the error bar is unreliable"
                estimate = estimate.noting(note, output)
        facts = {**estimate.diagnostics, "effective_sample_size": PerOutput(effective.tolist())}
        return attrs.evolve(estimate, diagnostics=facts)


@attrs.frozen
class ImportanceSampling(Layer):
    r"""Shifts the normals towards the paths that pay, and weights by the likelihood ratio.

    For a shift :math:`\mu` a sample is :math:`f(z + \mu)\,e^{-\mu\cdot z - |\mu|^2/2}`. Without a
    given shift, pilot runs find the one with the least variance, widening their draws until some
    path pays. Where distant regions pay, as for a strangle or a book, up to four shifts are mixed.
    Draws that are not Brownian, such as jump counts, are not changed. Tested against far
    out-of-the-money closed forms, exact variances and for coverage.

    The diagnostics give ``"shift"``, the length of each shift in standard deviations, and
    ``"effective_sample_size"``, :math:`(\sum|wf|)^2 / \sum(wf)^2` over the weighted payoffs.

    Parameters
    ----------
    shift : float, mapping or array, optional
        A number moves the first asset's terminal Brownian value, or a function's first argument,
        by that many standard deviations. A mapping adds such moves by asset; correlated assets
        follow. An array of shape (steps, factors) moves each step's independent normals, or a
        function's arguments.
    scale : float, default 1
        The standard deviation along the shift.
    pilot_paths : int, default 2048
        For each round of the search. It takes three to five as a rule.
    inner : Estimator, default Plain()
        The estimator that it wraps, so that the two are combined.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, estimator=mc.ImportanceSampling())
    >>> far = pricer.price(mc.European("ACME", mc.Call(250), expiry=1.0))
    >>> round(far.value, 7)
    4.8e-05
    """

    rank: ClassVar[Rank] = Rank.WEIGHTS

    shift: Any = attrs.field(converter=checked_or_none(_shift), default=None, hash=False)
    scale: float = attrs.field(converter=checked(_scale), default=1.0, kw_only=True)
    pilot_paths: int = attrs.field(converter=checked(whole(64)), default=2048, kw_only=True)
    inner: Estimator = inner_field()

    def apply(self, problem: Problem, runner: Runner) -> Sampler:
        if not is_random(problem):
            return self.inner_sampler(problem, runner)
        name, used, note = "ImportanceSampling.shift", 0, ""
        if self.shift is None:
            shifts, used = find_shifts(problem, runner, self.pilot_paths)
        elif isinstance(self.shift, float):
            shifts = self.shift * vector(name, problem, None)[None]
        else:
            shifts = vector(name, problem, self.shift)[None]
        if shifts is None:
            shifts, note = np.zeros((1, 1)), "the search found no shift at which any path pays"
        lengths = np.linalg.norm(shifts, axis=1)
        if lengths.any():
            directions = shifts / np.where(lengths > 0, lengths, 1.0)[:, None]
            directions[lengths == 0, 0] = 1.0
        else:
            directions = vector(name, problem, None)[None]
        shifted = _Shifted(problem, directions, tuple(lengths.tolist()), self.scale)
        facts = {"shift": shifted.lengths, "pilot_paths": used}
        inner = self.inner_sampler(shifted, runner)
        return _WithSampleSize(inner, len(lengths), facts=facts, note=note)
