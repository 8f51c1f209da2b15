"""Control variates, with coefficients from a pilot run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.engine.pricing import PricingProblem, Trade
from mcframe.engine.runner import Job, Runner
from mcframe.engine.sampler import Problem, Sampler, block_size_for
from mcframe.errors import AccuracyWarning, InputError
from mcframe.estimators.automatic_controls import (
    Picker,
    exact_forward,
    future_reads,
    is_own_shadow,
)
from mcframe.estimators.base import Estimator
from mcframe.estimators.budget import Budget, run_to_budget
from mcframe.estimators.estimate import FEW_PAID, Estimate, PerOutput
from mcframe.estimators.integration import FunctionProblem
from mcframe.estimators.layers import (
    Derived,
    Layer,
    Rank,
    Wrapped,
    block_size_keeping,
    inner_field,
    is_random,
    kept,
    layer_at,
    original,
    pilot_samples,
    reading_also,
)
from mcframe.estimators.shadow import ShadowControl, ShadowControls, Shadows
from mcframe.numerics.matrices import combine_rows
from mcframe.numerics.moments import Moments
from mcframe.numerics.types import Array
from mcframe.products.base import Cashflows, Product
from mcframe.products.path import Path
from mcframe.randomness.base import RandomSource
from mcframe.randomness.noise import Noise
from mcframe.validation import REAL, brief, checked, sequence_of, warn, whole

_SAMPLES_PER_CONTROL = 16
_LEAST_GROUPS = 64
_MOST_LINEAR = 32
_LONG_RUN = 2**13
"""Fewer paths see too few of a close control's rare misses to give an error bar."""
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


@attrs.frozen
class _Delivery(Product):
    asset: str
    time: float

    def cashflows(self, path: Path) -> Cashflows:
        yield 0.0, path.spot(self.asset, self.time)


@attrs.frozen(eq=False)
class _Controlled(Derived):
    """A problem's outputs, and then its controls."""

    names: Sequence[str]
    means: Sequence[float]
    uses: Sequence[Sequence[int]]
    """The controls of each output."""


@attrs.frozen(eq=False)
class _ControlledTrades(_Controlled):
    products: tuple[Trade, ...]
    shadows: ShadowControls

    @property
    def block_size(self) -> int:
        fits = min(self.base.block_size, block_size_for(4 * (self.outputs + len(self.names))))
        return block_size_keeping(fits, self.dimensions)

    def sample(self, noise: Noise) -> Array:
        base: Any = self.base
        shared = type(base) is PricingProblem and not base.buckets
        if self.shadows.controls or not shared:
            noise = kept(noise, self.dimensions)
        if shared:
            every = attrs.evolve(base, trades=base.trades + self.products, with_total=False)
            own, extra = np.split(every.sample(noise), [len(base.trades)])
            rows = [*own, *([own.sum(axis=0)] if base.with_total else []), *extra]
        else:
            rows = [*base.sample(noise)[: self.outputs]]
            if self.products:
                apart = PricingProblem(base.simulation, self.products, self.source, self.transform)
                rows += [*apart.sample(noise)]
        return np.array(rows + self.shadows.rows(noise))


@attrs.frozen(eq=False)
class _ControlledFunction(_Controlled):
    """With no functions, the controls are the first normals."""

    functions: Sequence[Any]

    def sample(self, noise: Noise) -> Array:
        base: Any = self.base
        normals = noise.normals(range(self.dimensions))
        points = base.points(normals)
        rows = [base.values(function, points) for function in (base.function, *self.functions)]
        if not self.functions:
            from scipy.special import ndtr

            first = normals[:_MOST_LINEAR]
            rows += [*first, *ndtr(first)]
        return np.array(rows)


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
        note = "the controls matched every sample; a rare difference may have been missed"
        estimate = attrs.evolve(
            estimate,
            stderrs=np.maximum(estimate.stderrs, floors * controlled),
            skewness=estimate.skewness if by_replicate else self._skewness(moments),
            diagnostics={**estimate.diagnostics, "variance_share": PerOutput(shares.tolist())},
            notes={**estimate.notes, **dict.fromkeys(exact, note)},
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
        Raised if there are many controls.
    inner : Estimator, default Plain()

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

    controls: tuple[tuple[Any, float], ...] | None = checked(_controls, optional=True, default=None)
    pilot_paths: int = checked(whole(64), default=4096, kw_only=True)
    inner: Estimator = inner_field()

    def _given_trades(self, problem: Any) -> list[Trade]:
        setup = problem.simulation.setup
        return [
            Trade.prepare(product, setup, f"ControlVariates.controls[{k}]")
            for k, (product, _) in enumerate(self.controls or ())
        ]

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
        if isinstance(problem, PricingProblem) and self.controls:
            return reading_also(problem, [trade.reads for trade in self._given_trades(problem)])
        return problem

    def _for_function(self, problem: Problem) -> _Controlled:
        if self.controls:
            functions, means = zip(*self.controls, strict=True)
            names = [brief(function) for function in functions]
        else:
            first, functions = range(min(problem.dimensions, _MOST_LINEAR)), ()
            names = [f"{kind} {d}" for kind in ("normal", "uniform") for d in first]
            means = (0.0,) * len(first) + (0.5,) * len(first)
        return _ControlledFunction(problem, names, means, [range(len(names))], functions)

    def _for_trades(self, problem: Any, long_run: bool) -> _Controlled:
        simulation, root = problem.simulation, original(problem)
        assert isinstance(root, PricingProblem)
        shadows = Shadows(simulation)
        if self.controls:
            fitted = PricingProblem.prepare(
                simulation.setup, self._given_trades(problem), problem.source, problem.transform
            )
            names, means = zip(*((brief(c), mean) for c, mean in self.controls), strict=True)
            every = [range(len(names))] * problem.outputs
            none = ShadowControls(shadows, ())
            return _ControlledTrades(problem, names, means, every, fitted.trades, none)
        # Under a likelihood ratio, forwards and close controls leave too heavy a tail.
        unweighted = layer_at(self.inner, Rank.WEIGHTS) is None
        picker = Picker(shadows, forwards=unweighted, close=unweighted and long_run)
        values: dict[Any, float | None] = {}
        own: list[list[Any]] = []
        for trade in root.trades:
            own.append([*picker.for_trade(trade)])
            for name, points in future_reads(trade, simulation).items():
                if unweighted and not is_own_shadow(simulation, name):
                    own[-1].append(delivery := _Delivery(name, simulation.times[points[-1]]))
                    if delivery not in values:
                        values[delivery] = exact_forward(simulation, name, points[-1])
        real = {delivery: mean for delivery, mean in values.items() if mean is not None}
        twins = tuple(dict.fromkeys(c for cs in own for c in cs if isinstance(c, ShadowControl)))
        rows = {control: row for row, control in enumerate([*real, *twins])}
        uses: list[Sequence[int]] = [[rows[c] for c in cs if c in rows] for cs in own]
        if type(root) is not PricingProblem or len(uses) == 1:
            uses = [range(len(rows))] * problem.outputs
        return _ControlledTrades(
            problem,
            [f"delivery of {d.asset} at {d.time:g}" for d in real] + [c.name for c in twins],
            [*real.values(), *map(shadows.mean, twins)],
            uses,
            tuple(Trade.prepare(delivery, simulation.setup) for delivery in real),
            ShadowControls(shadows, twins),
        )

    def run(self, problem: Problem, budget: Budget, runner: Runner) -> Estimate:
        sampler = self._fitted(problem, runner, (budget.paths or _LONG_RUN) >= _LONG_RUN)
        return run_to_budget(
            Job(sampler, problem.source, problem.transform), problem, budget, runner
        )

    def apply(self, problem: Problem, runner: Runner) -> Sampler:
        return self._fitted(problem, runner, long_run=True)

    def _fitted(self, problem: Problem, runner: Runner, long_run: bool) -> Sampler:
        if not is_random(problem):
            return self.inner_sampler(problem, runner)
        on_function = isinstance(problem, FunctionProblem)
        joint = self._for_function(problem) if on_function else self._for_trades(problem, long_run)
        if not joint.names:
            return Wrapped(self.inner_sampler(problem, runner), note="no control applies")
        inner, source = self.inner_sampler(joint, runner), problem.source.spawn("controls")
        groups = max(_LEAST_GROUPS, _SAMPLES_PER_CONTROL * max(map(len, joint.uses)))
        wanted = max(self.pilot_paths // inner.paths_per_sample, groups)
        pilot = pilot_samples(inner, source, problem.transform, wanted, runner)
        pilot = pilot[: problem.outputs + len(joint.names)]
        usable = np.count_nonzero(pilot, axis=1) >= FEW_PAID
        usable[problem.outputs :] &= self._believed(joint, pilot[problem.outputs :])
        slopes = _slopes(joint, _group_means(pilot, source, groups), usable)
        used = [np.flatnonzero(row).tolist() for row in slopes]
        if self.controls:
            used = [list(range(len(joint.names)))] * problem.outputs
        facts = {
            "controls": PerOutput(tuple(joint.names[j] for j in own) for own in used),
            "coefficients": PerOutput(
                tuple(b[j].tolist()) for b, j in zip(slopes, used, strict=True)
            ),
            "pilot_paths": pilot.shape[1] * inner.paths_per_sample,
        }
        means = np.array(joint.means)
        left = pilot[: problem.outputs] - slopes @ (pilot[problem.outputs :] - means[:, None])
        centres, spreads = left.mean(axis=1), left.std(axis=1)
        scaled = (left - centres[:, None]) / np.where(spreads > 0, spreads, np.inf)[:, None]
        skewness = (scaled * scaled * scaled).mean(axis=1)
        return _Residuals(inner, slopes, means, centres, skewness, facts=facts)

    def _believed(self, joint: _Controlled, controls: Array) -> Any:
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


def _slopes(joint: _Controlled, pilot: Array, usable: Any) -> Array:
    outputs = joint.outputs
    slopes, alike = np.zeros((outputs, len(joint.names))), dict[tuple[int, ...], list[int]]()
    for output, own in enumerate(joint.uses):
        if usable[output] and not joint.is_certain(output):
            alike.setdefault(tuple(j for j in own if usable[outputs + j]), []).append(output)
    for own, rows in alike.items():
        if own:
            slopes[np.ix_(rows, own)] = _regress(pilot[rows], pilot[outputs:][list(own)])
    root = original(joint)
    if type(root) is PricingProblem and root.with_total:  # So that the trades add up to it.
        slopes[len(root.trades)] = slopes[: len(root.trades)].sum(axis=0)
    return slopes
