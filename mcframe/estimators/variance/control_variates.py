"""Control variates, with coefficients from a pilot run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.product import Product
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.runner import Job, Runner
from mcframe.engine.sampler import Problem, Sampler
from mcframe.errors import AccuracyWarning, InputError
from mcframe.estimators.base import Estimator
from mcframe.estimators.integrals import FunctionProblem
from mcframe.estimators.nesting import (
    Layer,
    Rank,
    Wrapped,
    inner_field,
    is_random,
    layer_at,
    original,
    pilot_samples,
    reading_also,
)
from mcframe.estimators.variance.automatic_controls import (
    Picker,
)
from mcframe.estimators.variance.controlled import (
    Controlled,
    given_trades,
    of_function,
    offered_controls,
    with_automatic,
    with_given,
)
from mcframe.estimators.variance.lognormal_twins import Shadows
from mcframe.numerics.matrices import combine_rows
from mcframe.numerics.moments import Moments
from mcframe.randomness.base import RandomSource
from mcframe.randomness.noise import Noise
from mcframe.running.budget import DEFAULT_PATHS, PATH_CAP, Budget, run_to_budget
from mcframe.running.estimate import FEW_PAID, Estimate, PerOutput
from mcframe.validation import (
    REAL,
    brief,
    checked,
    checked_or_none,
    sequence_of,
    warn,
    whole,
)

_SAMPLES_PER_CONTROL = 16
_LEAST_GROUPS = 64
_GROWTH = 8
_SAMPLES_PER_SKEW = {False: 25, True: 10}
"""Cochran's rule: the samples that an error bar needs for each unit of squared skewness. A
low-discrepancy source needs fewer, as it spreads the rare paths evenly."""
_WRONG_MEAN = 6.0
"""A control whose pilot mean is this many standard errors from its stated one is not believed."""
_ROUNDING = 1e-13


def _controls(name: str, value: Any) -> Any:
    def pair(at: str, item: Any) -> tuple[Any, float]:
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        if (
            not is_pair
            or isinstance(item[0], type)
            or not (isinstance(item[0], Product) or callable(item[0]))
        ):
            raise InputError(
                f"{at} must be a pair (product, its known value), or (function, its known mean); "
                f"got {brief(item)}"
            )
        return item[0], REAL(f"the known value in {at}", item[1])

    return sequence_of(pair)(name, value.items() if isinstance(value, Mapping) else value)


def _group_means(samples: Array, source: RandomSource, groups: int) -> Array:
    """Means over runs of points within a replicate, whose errors are those that the source leaves.

    An even source integrates a control's smooth part almost exactly, so what a control is good
    for there is the payoff's kinks, which a fit to single paths would hardly notice.
    """
    points = samples.shape[1] // source.replicates
    run = 1 << (max(samples.shape[1] // groups, 1).bit_length() - 1)
    if not source.low_discrepancy or (run := min(run, points)) == 1:
        return samples
    whole_runs = samples[:, : points // run * run * source.replicates]
    means = whole_runs.reshape(len(samples), -1, run, source.replicates).mean(axis=2)
    return means.reshape(len(samples), -1)


def _regress(values: Array, controls: Array) -> Array:
    """Least-squares slopes, with shape (values, controls). Collinear controls share theirs."""
    centred = controls - controls.mean(axis=1, keepdims=True)
    spreads = np.linalg.norm(centred, axis=1)
    # A control that is constant but for rounding must not be scaled up into a signal.
    scales = np.where(spreads > 1e-11 * np.linalg.norm(controls, axis=1), spreads, np.inf)
    targets = values - values.mean(axis=1, keepdims=True)
    return np.linalg.lstsq(centred.T / scales, targets.T, rcond=1e-9)[0].T / scales


@attrs.frozen(eq=False)
class _Residuals(Wrapped):
    """The outputs less the controls' errors; then the outputs, the cubes, and any further rows.

    What a close control leaves is rare and one-sided, so the interval must allow for its skewness.
    """

    slopes: Array
    means: Array
    centres: Array
    """Near the residuals' means, so that their cubes do not cancel."""
    pilot_skewness: Array

    def sample(self, noise: Noise) -> Array:
        samples, (outputs, count) = self.inner.sample(noise), self.slopes.shape
        errors = samples[outputs : outputs + count] - self.means[:, None]
        residuals = samples[:outputs] - combine_rows(self.slopes, errors)
        centred = residuals - self.centres[:, None]
        cubes = centred * centred * centred
        return np.concatenate([residuals, samples[:outputs], cubes, samples[outputs + count :]])

    def _skewness(self, moments: Moments) -> Array:
        outputs = len(self.slopes)
        gap, variance = moments.mean[:outputs] - self.centres, moments.variance[:outputs]
        third = moments.mean[2 * outputs : 3 * outputs] - gap * (3 * variance + gap * gap)
        own = third / np.where(variance > 1e-200, variance, np.inf) ** 1.5
        # A run that missed the tail has a small error and a small skewness at once.
        return np.where(np.abs(own) > np.abs(self.pilot_skewness), own, self.pilot_skewness)

    def review(self, estimate: Estimate, moments: Moments) -> Estimate:
        outputs = len(self.slopes)
        by_replicate = moments.replicate_means.shape[1] > 1
        variances = moments.replicate_means.var(axis=1) if by_replicate else moments.variance
        left, raw = variances[:outputs], variances[outputs : 2 * outputs]
        shares = np.divide(left, raw, out=np.ones(outputs), where=raw > 0)
        controlled = self.slopes.any(axis=1)
        floors = _ROUNDING * (np.abs(self.slopes) @ np.abs(self.means) + np.abs(estimate.values))
        exact = np.flatnonzero(controlled & (estimate.stderrs < floors)).tolist()
        skewness = self._skewness(moments)
        rare = np.flatnonzero(controlled & (4 * skewness**2 > max(moments.count, 256))).tolist()
        notes: dict[Any, str] = {
            **dict.fromkeys(
                rare, "few samples differ from the controls, so the error is unreliable"
            ),
            **dict.fromkeys(exact, "the controls matched every sample; a rare miss may be unseen"),
        }
        estimate = attrs.evolve(
            estimate,
            stderrs=np.maximum(estimate.stderrs, floors * controlled),
            skewness=estimate.skewness if by_replicate else skewness,
            diagnostics={**estimate.diagnostics, "variance_share": PerOutput(shares.tolist())},
            notes={**estimate.notes, **notes},
        )
        return super().review(estimate, moments)


@attrs.frozen
class ControlVariates(Layer):
    r"""Subtracts the sampling errors of related payoffs whose values are known.

    A sample is :math:`f - \sum_j \beta_j (c_j - E[c_j])`. The coefficients are fitted by least
    squares on a separate pilot run, so they bias nothing, and collinear controls do no harm. With
    a low-discrepancy source they are fitted to the error that the source leaves. Tested against
    published variances and coefficients, and for coverage.

    With no controls given, it uses forwards, and Europeans, geometric Asians and geometric baskets
    that follow the trade's terms. The options are on a lognormal twin of each asset, driven by the
    same Brownian motion, and a forward is on the asset itself only where the scheme's mean is
    known exactly. So under any model, scheme and market they change the error and never the mean.

    The diagnostics give ``"controls"``, their ``"coefficients"`` and the ``"variance_share"`` left.

    Parameters
    ----------
    controls : list of (product, value) pairs, or a mapping, optional
        Each product with its known value today. For :func:`integrate` and :func:`expectation`,
        functions with their integrals or means. A value that the pilot run contradicts gives an
        :class:`AccuracyWarning`.
    pilot_paths : int, default 4096
        Raised if there are many controls, or few paths pay.
    inner : Estimator, default Plain()
        The estimator that it wraps, so that the two are combined.

    Examples
    --------
    >>> asian = mc.Asian("ACME", mc.Call(100), fixings=np.arange(1, 13) / 12)
    >>> automatic = attrs.evolve(pricer, estimator=mc.ControlVariates())
    >>> round(automatic.price(asian).value, 3)
    6.156
    >>> given = attrs.evolve(pricer, estimator=mc.ControlVariates([(call, 10.450584)]))
    >>> round(given.price(asian).value, 2)
    6.16
    """

    rank: ClassVar[Rank] = Rank.CONTROLS

    controls: tuple[tuple[Any, float], ...] | None = attrs.field(
        converter=checked_or_none(_controls), default=None
    )
    pilot_paths: int = attrs.field(converter=checked(whole(64)), default=4096, kw_only=True)
    inner: Estimator = inner_field()

    def prepare(self, problem: Problem, chain: Layer) -> Problem:
        priced = isinstance(problem, PricingProblem)
        if not (priced or isinstance(problem, FunctionProblem)):
            raise InputError(
                f"ControlVariates cannot see the trades in a {type(problem).__name__}; make it the "
                "outer estimator"
            )
        for k, (control, _) in enumerate(self.controls or ()):
            if isinstance(control, Product) != priced:
                raise InputError(
                    f"ControlVariates.controls[{k}] must hold a "
                    f"{'product' if priced else 'function'} here, got {brief(control)}"
                )
        if isinstance(problem, PricingProblem):
            known = self.controls or [x for own in offered_controls(problem) for x in own]
            if known:
                return reading_also(problem, [x.reads for x in given_trades(problem, known)])
        return problem

    def run(self, problem: Problem, budget: Budget, runner: Runner) -> Estimate:
        open_ended = budget.paths is None and budget.max_seconds is None
        paths = budget.paths or (PATH_CAP if open_ended else DEFAULT_PATHS)
        sampler, least = self._fitted(problem, runner, paths)
        job = Job(sampler, problem.source, problem.transform)
        return run_to_budget(job, problem, attrs.evolve(budget, least_paths=least), runner)

    def apply(self, problem: Problem, runner: Runner) -> Sampler:
        return self._fitted(problem, runner, DEFAULT_PATHS)[0]

    def _joint(self, problem: Any) -> Controlled:
        if isinstance(problem, FunctionProblem):
            return of_function(problem, self.controls)
        if self.controls:
            return with_given(problem, self.controls)
        weighted = layer_at(self.inner, Rank.WEIGHTS) is not None
        return with_automatic(problem, Picker(Shadows(problem.simulation), weighted))

    def _fitted(self, problem: Problem, runner: Runner, paths: int) -> tuple[Sampler, int]:
        """The sampler for a run of up to this many paths, and the fewest that its error needs."""
        if not is_random(problem):
            return self.inner_sampler(problem, runner), 0
        joint, outputs = self._joint(problem), problem.outputs
        if not joint.names:
            return Wrapped(self.inner_sampler(problem, runner), note="no control applies"), 0
        inner, source = self.inner_sampler(joint, runner), problem.source.spawn("controls")
        groups = max(_LEAST_GROUPS, _SAMPLES_PER_CONTROL * max(map(len, joint.uses)))
        cost = inner.paths_per_sample
        wanted = max(self.pilot_paths // cost, groups)
        pilot = pilot_samples(inner, source, problem.transform, wanted, runner)
        paid = np.count_nonzero(pilot[:outputs], axis=1)
        if np.any((paid > 0) & (paid < FEW_PAID)) and _GROWTH * wanted * cost <= paths:
            pilot = pilot_samples(inner, source, problem.transform, _GROWTH * wanted, runner)
        pilot = pilot[: outputs + len(joint.names)]
        usable = np.count_nonzero(pilot, axis=1) >= FEW_PAID
        usable[outputs:] &= self._believed(joint, pilot[outputs:])
        slopes, centres, skewness = _fit(
            joint, pilot, _group_means(pilot, source, groups), usable, paths // cost
        )
        used = [np.flatnonzero((row != 0) | bool(self.controls)).tolist() for row in slopes]
        facts = {
            "controls": PerOutput(tuple(joint.names[j] for j in own) for own in used),
            "coefficients": PerOutput(
                tuple(row[own].tolist()) for row, own in zip(slopes, used, strict=True)
            ),
            "pilot_paths": pilot.shape[1] * cost,
        }
        sampler = _Residuals(inner, slopes, np.array(joint.means), centres, skewness, facts=facts)
        return sampler, int(cost * _samples_needed(joint, skewness).max())

    def _believed(self, joint: Controlled, controls: Array) -> Any:
        """An automatic control that misses its mean has too heavy a tail, and is dropped."""
        means, errors = controls.mean(axis=1), controls.std(axis=1) / np.sqrt(controls.shape[1])
        wrong = np.abs(means - joint.means) > _WRONG_MEAN * errors + 1e-9 * np.abs(means)
        if not self.controls:
            return ~wrong
        seen = np.count_nonzero(controls, axis=1) >= 10 * FEW_PAID
        for k in np.flatnonzero(wrong & seen).tolist():
            warn(
                f"ControlVariates.controls[{k}] is said to be worth {joint.means[k]:g}, but a "
                f"pilot run gave {means[k]:g} +- {errors[k]:.2g}; an error in that value, or the "
                "scheme's bias on it, passes into the result",
                AccuracyWarning,
            )
        return True


def _slopes(joint: Controlled, pilot: Array, usable: Any, short: Any) -> Array:
    """``short`` marks the outputs that must do without close controls."""
    outputs, close = joint.outputs, set(joint.close)
    slopes, alike = np.zeros((outputs, len(joint.names))), dict[tuple[int, ...], list[int]]()
    for output, own in enumerate(joint.uses):
        if usable[output] and np.ptp(pilot[output]) > 0:
            left = (j for j in own if usable[outputs + j] and not (short[output] and j in close))
            alike.setdefault(tuple(left), []).append(output)
    for own, rows in alike.items():
        if own:
            slopes[np.ix_(rows, own)] = _regress(pilot[rows], pilot[[outputs + j for j in own]])
    root = original(joint)
    if type(root) is PricingProblem and root.with_total:  # So that the trades add up to it.
        slopes[len(root.trades)] = slopes[: len(root.trades)].sum(axis=0)
    return slopes


def _samples_needed(problem: Problem, skewness: Array) -> Array:
    return _SAMPLES_PER_SKEW[problem.source.low_discrepancy] * skewness**2


def _fit(
    joint: Controlled, pilot: Array, grouped: Array, usable: Any, samples: int
) -> tuple[Array, Array, Array]:
    """The slopes for a run of this many samples, and the mean and skewness of what they leave."""
    values, errors = np.split(pilot, [joint.outputs])
    errors, short = errors - np.array(joint.means)[:, None], np.zeros(joint.outputs, bool)
    while True:
        # Fitted to single paths, or a smooth part that an even source removes would hide the tail.
        slopes = _slopes(joint, pilot, usable, short)
        left = values - combine_rows(slopes, errors)
        centres, spreads = left.mean(axis=1), left.std(axis=1)
        unseen = spreads <= 1e-10 * values.std(axis=1)
        scaled = (left - centres[:, None]) / np.where(unseen, np.inf, spreads + 1e-300)[:, None]
        skewness = (scaled * scaled * scaled).mean(axis=1)
        rare = unseen | (_samples_needed(joint, skewness) > samples)
        if short.any() or not (joint.close and rare.any()):
            return (
                slopes if grouped is pilot else _slopes(joint, grouped, usable, short),
                centres,
                skewness,
            )
        short = rare
