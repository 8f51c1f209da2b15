"""All first-order Greeks from one backward pass, and the choice of method for each input."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.product import Product
from mcframe.contracts.underlyings import Underlying
from mcframe.engine.price_shock import is_built_in
from mcframe.engine.runner import Job, Runner
from mcframe.errors import AccuracyWarning, InputError, SimulationError
from mcframe.estimators.base import Plain
from mcframe.overrides import is_ours
from mcframe.randomness.noise import SourceNoise
from mcframe.randomness.transforms import InverseNormal
from mcframe.risk.base import (
    FirstOrder,
    GreekMethod,
    Request,
    Rounds,
    Sensitivities,
    Stopped,
    finished,
)
from mcframe.risk.bump import Bump, Bumper
from mcframe.risk.derivatives import AdjointProblem, Batches, NotDifferentiable
from mcframe.risk.inputs import Input
from mcframe.risk.ladder import GROUPS, Ladder, error_of
from mcframe.risk.survey import Survey
from mcframe.running.budget import Budget, run_to_budget
from mcframe.running.estimate import Estimate
from mcframe.validation import brief, warn

_LEAST_BATCHES, _LARGEST_BATCH, _LARGE_ADJOINT = 128, 512, 2**17
# Shares of a spread: the ramps that a pilot tries, and the bumps that it checks them against.
_RAMP_SHARES, _FINER_RAMPS, _LEAST_RAMP = (0.8, 0.4, 0.1), (0.05, 0.025), 0.003
_RAMP_POWER = 3.0  # It is 4 for narrow ramps, and less at the widths that pay.
_BENT_RAMP_POWER = 2.0
_CHECK_SHARES, _MOST_CHECKED = (0.1, 0.05), 12
_MOST_STEERING, _NODES_CHECKED = 256, 2**19


@attrs.frozen(eq=False)
class AdjointRun:
    """The adjoint for some inputs, with the pilot runs that size its ramps."""

    request: Request
    problem: AdjointProblem

    @functools.cached_property
    def _shares(self) -> tuple[float, ...]:
        shares = (*_RAMP_SHARES, *_FINER_RAMPS * self.request.is_short)
        return shares if self.problem.smoothed.has_steps else shares[-1:]

    @functools.cached_property
    def ladder(self) -> Ladder:
        """Over every round after the first, and column."""
        request, problem = self.request, self.problem
        noise = SourceNoise(request.pilot_source, InverseNormal(), range(request.pilot_paths))
        backwards = [attrs.evolve(problem, step_share=x).backward(False) for x in self._shares]

        def means(rung: range) -> Array:
            with np.errstate(all="ignore"):
                found = backwards[rung.start].batch_means(noise, GROUPS, noise.size // GROUPS)
            return found[problem.count :]

        rungs = (range(k, k + 1) for k in range(len(backwards)))
        return Ladder(
            self._shares,
            np.array(list(Runner(request.runner.workers).map(means, rungs))),
            _BENT_RAMP_POWER if problem.smoothed.is_bent else _RAMP_POWER,
        )

    @functools.cached_property
    def _steering(self) -> Any:
        """The outputs that choose the width: a table's nodes are too noisy to have a say."""
        single = np.repeat(
            [not x.table_shape for x in self.problem.inputs], [x.size for x in self.problem.inputs]
        )
        rounds = np.flatnonzero(single if single.any() else ~single)
        count = self.problem.count
        return (rounds[:_MOST_STEERING] * count + count - 1).astype(int)

    def first_order(self, time_share: float = 1.0) -> FirstOrder:
        request = self.request
        if len(self._shares) == 1 or not self.problem.inputs:
            return self._run(self._shares[-1], time_share)
        ladder = attrs.evolve(self.ladder, estimates=self.ladder.estimates[:, self._steering])
        share = ladder.best(request.pilot_shrink, _LEAST_RAMP, request.budget.tolerance)
        found = self._run(share, time_share)
        stderrs = found.prices.stderrs.ravel()[self._steering]
        if np.isnan(stderrs).any() or not request.may_run_again:
            return found
        better = ladder.narrower(share, stderrs, _LEAST_RAMP, request.pilot_shrink)
        return self._run(better, time_share) if better < share else found

    def _run(self, share: float, time_share: float) -> FirstOrder:
        request, problem = self.request, attrs.evolve(self.problem, step_share=share)
        is_smoothed = len(self._shares) > 1 and bool(problem.inputs)
        notes = ["steps in the payoff were smoothed for the derivatives"] * is_smoothed
        biases = self.ladder.bias(share).reshape(-1, problem.count) if is_smoothed else None
        method = None
        if type(request.estimator) is Plain or any(
            map(Survey(request).reaches_table, problem.inputs)
        ):
            method = self._in_batches
            if type(request.estimator) is not Plain:
                notes.append("with a table among the inputs, the adjoint ran on plain paths")

        def found(rounds: Rounds) -> FirstOrder:
            rounds = attrs.evolve(rounds, biases=biases, method="adjoint")
            return FirstOrder(
                "adjoint", rounds, Sensitivities.listed(problem.inputs, rounds), tuple(notes)
            )

        return finished(found, lambda: request.run(problem, method, time_share))

    def _in_batches(self, problem: AdjointProblem, budget: Budget, runner: Runner) -> Estimate:
        job = Job(Batches(problem, self._batch_size(problem)), problem.source, problem.transform)
        return run_to_budget(job, problem, budget, runner)

    def _batch_size(self, problem: AdjointProblem) -> int:
        source, paths = problem.source, self.request.budget.paths or 2**14
        # A source with a fixed number of points has no say in how many batches there are.
        if source.balanced(2) > _LEAST_BATCHES * 8:
            return 1
        # Each batch of a large table costs a pass over it. Fewer still would leave only one block.
        replays = problem.backward(by_path=False).replays
        has_table = sum(x.program.adjoint_floats for x in replays) > _LARGE_ADJOINT
        fewer = 4 if source.low_discrepancy and has_table else 1
        size = max(min(paths // _LEAST_BATCHES, _LARGEST_BATCH), 1) * fewer
        return 1 << (size.bit_length() - 1)

    def doubts(self, bumper: Bumper) -> dict[str, str]:
        """The inputs whose adjoint a coarse bump contradicts, or far outdoes, on the pilot."""
        request, inputs = self.request, self.problem.inputs
        rows = np.cumsum([0, *(item.size for item in inputs)])
        slopes = self.ladder.estimates[-1].reshape(-1, self.problem.count, GROUPS)
        bad = [
            x.name
            for x, a, b in zip(inputs, rows, rows[1:], strict=False)
            if not np.isfinite(slopes[a:b].sum())
        ]
        if bad:
            return dict.fromkeys(bad, "a derivative is NaN or infinite on some path")
        checked = {
            x: f
            for x in _worth_checking(request, inputs)
            if (f := bumper.slope(x, _CHECK_SHARES)) and len(f.sizes) > 1
        }
        if not checked:
            return {}
        stencils = [family.at(size) for family in checked.values() for size in family.sizes]
        try:
            bumped = bumper.differencer.pilot(stencils, ()).reshape(len(checked), 2, -1, GROUPS)
        except SimulationError:
            return {}
        own = rows[[inputs.index(item) for item in checked]]
        gaps, (wide, narrow) = slopes[own] - bumped[:, 1], bumped.swapaxes(0, 1)
        smoothing = (
            self.ladder.bias(self._shares[-1]).reshape(slopes.shape[:2])[own]
            if len(self._shares) > 1
            else 0.0
        )
        leeway = 0.05 if request.has_exercise_rule else 0.003
        allowed = 5 * error_of(gaps) + np.abs((wide - narrow).mean(axis=-1)) + 3 * smoothing
        allowed += leeway * np.abs(narrow.mean(axis=-1)) + 1e-7 * np.abs(bumped).max()
        is_noisy = (
            error_of(slopes[own])
            > 6 * np.maximum(error_of(narrow), error_of(wide))
            + 1e-4 * np.abs(narrow).max(axis=-1)
            + 1e-7 * np.abs(bumped).max()
        )
        for item, is_off in zip(
            checked, (np.abs(gaps.mean(axis=-1)) > allowed) | is_noisy, strict=True
        ):
            if is_off.any():
                reason = f"the adjoint in {item.name} did not match a bump on a pilot run"
                return {x.name: reason for x in inputs}
        return {}


def _worth_checking(request: Request, inputs: Sequence[Input]) -> list[Input]:
    """Spots and vegas, and every number of a user's model, for as long as they are few."""
    models = request.setup.bound_models
    vegas = {item.name for name, item in request.inputs.items() if name.endswith(".vega")}
    if len(request.problem.simulation.schemes) > 1:  # Beside an asset, too few paths would feel it.
        vegas = {name for name in vegas if not name.startswith("short_rate.")}
    single = [x for x in inputs if request.matters(x) and not x.table_shape and not x.parts]
    main = [x for x in single if x.spot_of or x.name in vegas]
    users = [
        x for x in single if x.of_model and not is_built_in(models[x.owners[0]]) and x not in main
    ]
    recording = request.problem.recorded().recording
    affordable = _NODES_CHECKED // (recording.size + recording.image.size // 8)
    is_known = all(map(is_built_in, models.values())) and not _has_users_code(
        [x.product for x in request.problem.trades]
    )
    # The library's own steps are all indicators. Only a model's derivative can then be wild.
    if is_known and all(model.lognormal for model in models.values()):
        return []
    count = (
        1 if is_known and affordable < 2 * _MOST_CHECKED else min(max(affordable, 3), _MOST_CHECKED)
    )
    return [*main, *users][:count] or single[:1]


def _has_users_code(thing: Any) -> bool:
    if isinstance(thing, tuple | list):
        return any(map(_has_users_code, thing))
    if not is_ours(thing):
        return callable(thing) or isinstance(thing, Product | Underlying)
    return attrs.has(type(thing)) and _has_users_code(attrs.astuple(thing, recurse=False))


@attrs.frozen
class Automatic(GreekMethod):
    """For each input, the adjoint wherever it is valid, and bumps otherwise."""

    def first_order(self, request: Request, inputs: Sequence[Input]) -> FirstOrder:
        bumper = Bump().bumper(request)
        survey, is_plain = bumper.survey, type(request.estimator) is Plain
        reasons = {item.name: reason for item in inputs if (reason := survey.obstacle(item))}
        if not is_plain and not any(item.table_shape for item in inputs):
            tables = [x for x in inputs if x.name not in reasons and survey.reaches_table(x)]
            reason = "an estimator needs each path's derivative, which a table does not keep"
            reasons |= {item.name: reason for item in tables if len(tables) <= _MOST_CHECKED}
        run = AdjointRun(request, survey.adjoint([x for x in inputs if x.name not in reasons]))
        if run.problem.inputs and (doubts := run.doubts(bumper)):
            survey.suspects.update(
                request.inputs if len(doubts) == len(run.problem.inputs) else doubts
            )
            reasons |= doubts
            run = AdjointRun(request, survey.adjoint([x for x in inputs if x.name not in reasons]))
        parts: list[FirstOrder] = []
        try:
            try:
                if run.problem.inputs:
                    parts.append(run.first_order(0.3 if reasons else 1.0))
            except NotDifferentiable as error:
                reasons |= {item.name: str(error) for item in run.problem.inputs}
            if reasons or not parts:
                parts.append(bumper.first_order([x for x in inputs if x.name in reasons]))
        except Stopped as stopped:
            parts += stopped.args
            raise Stopped(*[_joined(parts, inputs, reasons)] if parts else []) from None
        return _joined(parts, inputs, reasons)


def _joined(
    parts: Sequence[FirstOrder], inputs: Sequence[Input], reasons: dict[str, str]
) -> FirstOrder:
    entries = {name: entry for part in parts for name, entry in part.entries.items()}
    by_reason: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        by_reason.setdefault(reason, []).append(name)
    is_mixed = len(reasons) < len(inputs) and bool(reasons)
    notes = [
        f"{brief(', '.join(names), 200).strip(chr(39))} bumped, because {reason}"
        if is_mixed
        else f"bumped, because {reason}"
        for reason, names in by_reason.items()
    ]
    method = "mixed" if is_mixed else parts[0].method
    ordered = {item.name: entries[item.name] for item in inputs if item.name in entries}
    return FirstOrder(
        method, parts[0].prices, ordered, (*notes, *(x for part in parts for x in part.notes))
    )


@attrs.frozen
class Adjoint(GreekMethod):
    """Every first-order Greek by reverse-mode differentiation, for a few times the price's cost.

    The models' and products' own NumPy code is recorded once, and run backward. Code that cannot
    be recorded, or that takes a parameter out of sight, raises :class:`InputError` naming the
    line. A comparison of simulated values gives an :class:`AccuracyWarning`, because the derivative
    misses the jump; write it with :func:`indicator` instead. An exercise rule is held fixed. Tested
    against closed forms and :class:`Bump`.

    Examples
    --------
    >>> round(pricer.greeks(call, method=mc.Adjoint()).delta["ACME"].value, 3)
    0.637
    """

    def first_order(self, request: Request, inputs: Sequence[Input]) -> FirstOrder:
        bumper = Bump().bumper(request)
        survey = bumper.survey
        reasons = {item: reason for item in inputs if (reason := survey.obstacle(item))}
        if unseen := [reason for item, reason in reasons.items() if survey.is_unseen(item)]:
            raise InputError(
                f"method Adjoint() cannot be used: {unseen[0]}. Use the default method"
            )
        run = AdjointRun(request, survey.adjoint(inputs))
        doubt = next(iter((reasons or run.doubts(bumper)).values()), None)
        if doubt is None:
            return run.first_order()
        note = (
            f"{doubt}; if the value jumps there, these Greeks miss it. Use mcframe.indicator "
            "in a payoff, or the default method"
        )
        warn(note, AccuracyWarning)
        found = run.first_order()
        return attrs.evolve(found, notes=(*found.notes, note))
