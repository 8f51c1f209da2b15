"""All first-order Greeks from one backward pass over the same NumPy code."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.contracts.path import read_only
from mcframe.engine.runner import Job
from mcframe.engine.sampler import LARGEST_BLOCK, Sampler, block_size_for
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.errors import AccuracyWarning, InputError, SimulationError
from mcframe.estimators.base import Plain
from mcframe.numerics.indicator import primal
from mcframe.numerics.moments import Moments
from mcframe.randomness.noise import Noise, SourceNoise
from mcframe.replay.derivative_rules import TapeError
from mcframe.replay.sweep import Sweep, rows_kept
from mcframe.replay.tape import Findings, Taped, watching
from mcframe.risk.base import FirstOrder, GreekMethod, Request
from mcframe.risk.inputs import Input, level, quietly_replaced, shifted
from mcframe.risk.parameters import Address, value_at
from mcframe.risk.revaluation import Differences, RiskProblem, fields_for_subclass
from mcframe.running.budget import run_to_budget
from mcframe.running.result import Result
from mcframe.validation import warn

_TRIAL_PATHS = 509  # Unlikely to be the length of any parameter.
_FEW_DIMENSIONS = 16
_LEAST_BATCHES = 128
_LARGEST_BATCH = 512


def _tape_block(rows: int) -> int:
    """Paths in a taped block. The largest blocks would outgrow the memory that malloc keeps."""
    return min(block_size_for(rows // 2), LARGEST_BLOCK // 2)


class UnsmoothedJumpError(SimulationError):
    """A block met a jump that the trial paths did not."""


@attrs.frozen
class _ReadOnly(Noise):
    """Draws that the tape need not copy."""

    inner: Noise

    @property
    def size(self) -> int:
        return self.inner.size

    def normals(self, dimensions: range) -> Array:
        return read_only(self.inner.normals(dimensions).view())

    def uniforms(self, dimensions: range) -> Array:
        return read_only(self.inner.uniforms(dimensions).view())


@attrs.frozen
class AdjointProblem(RiskProblem):
    """The value on each path, and its derivative in each input."""

    inputs: tuple[Input, ...] = attrs.field(kw_only=True)
    rows_per_step: float = attrs.field(kw_only=True, default=0.0)
    corner_share: float = attrs.field(kw_only=True, default=0.0)
    refuses_jumps: bool = attrs.field(kw_only=True, default=False)

    @property
    def outputs(self) -> int:
        return 1 + len(self.inputs)

    @property
    def tape_rows(self) -> int:
        return int(self.rows_per_step * max(self.simulation.steps, 1))

    @property
    def block_size(self) -> int:
        leaves = sum(np.size(leaf.primal) for leaf in self._taped[1].values())
        return _tape_block(self.tape_rows + 2 * (self.outputs + leaves))

    @functools.cached_property
    def _taped(self) -> tuple[Simulation, dict[Address, Taped]]:
        setup = self.simulation.setup
        addresses = dict.fromkeys(t.address for item in self.inputs for t in item.targets)
        leaves = {at: Taped(np.array(value_at(setup, at), float)[()]) for at in addresses}
        return attrs.evolve(self.simulation, setup=quietly_replaced(setup, leaves)), leaves

    def record(self, noise: Noise) -> tuple[Value, Findings]:
        with watching() as findings:
            path = SimulatedPath(self._taped[0], _ReadOnly(noise))
            # A call's delta jumps at the strike. In few dimensions all of Sobol's replicates can
            # put the same number of points past it, and so hide their shared error.
            if self.source.low_discrepancy and self.dimensions <= _FEW_DIMENSIONS:
                findings.corner_share = self.corner_share
            return sum(
                (trade.value(path) for trade in self.trades), read_only(np.zeros(noise.size))
            ), findings

    def derivatives(self, total: Value, paths: int, groups: int) -> Array:
        """One row for each input, with its mean over each group of paths."""
        leaves = self._taped[1]
        found = Sweep(paths, groups).gradients(total, list(leaves.values()))
        gradients = dict(zip(leaves, found, strict=True))
        rows = np.zeros((len(self.inputs), groups))
        for row, item in zip(rows, self.inputs, strict=True):
            for target in item.targets:
                part = gradients[target.address][target.index]
                if target.is_variance:
                    part = part * 2 * np.sqrt(leaves[target.address].primal)[..., None]
                row += part if part.ndim == 1 else part.reshape(-1, groups).sum(axis=0)
        if not np.isfinite(rows.sum()):
            raise TapeError("a derivative is NaN or infinite on some path")
        return rows * (groups / paths)

    def grouped(self, noise: Noise, groups: int) -> Array:
        total, findings = self.record(noise)
        if findings.jump and self.refuses_jumps:
            raise UnsmoothedJumpError(findings.jump)
        rows = self.derivatives(total, noise.size, groups)
        values = self.total(noise) if findings.smoothed else primal(total)
        return np.vstack([values.reshape(-1, groups).mean(axis=0), rows])

    def sample(self, noise: Noise) -> Array:
        return self.grouped(noise, noise.size)


@attrs.frozen
class SlopeDifferences(Differences):
    """Each further output is a weighted sum of one adjoint row over the variants."""

    adjoint: AdjointProblem = attrs.field(kw_only=True)
    rows: tuple[int, ...] = attrs.field(kw_only=True)
    may_be_conditioned = False

    @property
    def block_size(self) -> int:
        return attrs.evolve(self.adjoint, simulation=self.simulation).block_size

    @functools.cached_property
    def _adjoints(self) -> list[AdjointProblem]:
        return [attrs.evolve(self.adjoint, simulation=x.simulation) for x, _ in self.problems]

    def sample(self, noise: Noise) -> Array:
        samples = np.zeros((self.outputs, noise.size))
        samples[0] = self.total(noise)
        for adjoint, (_, uses) in zip(self._adjoints, self.problems, strict=True):
            slopes = adjoint.derivatives(adjoint.record(noise)[0], noise.size, noise.size)
            for row, weight in uses:
                samples[row] += weight * slopes[self.rows[row - 1]]
        return samples


@attrs.frozen
class _Batches(Sampler):
    """Each sample is the mean of a batch of paths, so that a further input costs almost nothing."""

    problem: AdjointProblem
    paths_per_sample: int

    @property
    def block_size(self) -> int:
        return _tape_block(self.problem.tape_rows)

    def sample(self, noise: Any) -> Array:
        # Batch g takes every path p with p % batches == g, which keeps it within one replicate.
        size = self.paths_per_sample
        paths = range(noise.paths.start * size, noise.paths.stop * size)
        return self.problem.grouped(attrs.evolve(noise, paths=paths), noise.size)

    def diagnostics(self, moments: Moments) -> Any:
        return self.problem.diagnostics(moments)


@attrs.frozen
class Trial:
    """What the tape made of a few paths."""

    problem: AdjointProblem
    failure: str | None = None
    jump: str | None = None
    smoothed: bool = False

    @classmethod
    def of(cls, request: Request, inputs: Sequence[Input]) -> Trial:
        base = request.problem
        problem = AdjointProblem(
            **fields_for_subclass(base), inputs=tuple(inputs), corner_share=request.finest_share
        )
        noise = SourceNoise(base.source.spawn("trial"), base.transform, range(_TRIAL_PATHS))
        with np.errstate(all="ignore"):
            expected = problem.total(noise)
            try:
                total, findings = problem.record(noise)
                problem.derivatives(total, noise.size, 1)
            except Exception as error:  # The same paths have just run without the tape.
                return cls(problem, failure=_root_cause(error))
        allowed = 1e-8 * np.abs(expected).max()
        if not (
            findings.smoothed or findings.jump or np.allclose(primal(total), expected, 0, allowed)
        ):
            return cls(problem, failure="the code gives other values on the tape than off it")
        rows = rows_kept(total, noise.size) / max(base.simulation.steps, 1)
        jump = findings.jump or _on_a_bound(request, inputs)
        return cls(attrs.evolve(problem, rows_per_step=rows), None, jump, findings.smoothed)

    def run(self, request: Request, refuses_jumps: bool) -> FirstOrder:
        problem = attrs.evolve(self.problem, refuses_jumps=refuses_jumps)
        price, *rest = _results(request, problem)
        notes = ["steps in the payoff were smoothed for the derivatives"] * self.smoothed
        names = (item.name for item in problem.inputs)
        return FirstOrder("adjoint", price, dict(zip(names, rest, strict=True)), tuple(notes))


def _results(request: Request, problem: AdjointProblem) -> list[Result]:
    if not isinstance(request.estimator, Plain):
        return request.run(problem)
    source, budget = problem.source, request.budget()
    room = _tape_block(problem.tape_rows) // source.replicates
    size = max(min(request.paths // _LEAST_BATCHES, _LARGEST_BATCH, room), 1)
    # A source with a fixed number of points has no say in how many batches there are.
    size = 1 << (size.bit_length() - 1) if source.balanced(2) <= _LEAST_BATCHES * 8 else 1
    job = Job(_Batches(problem, size), source, problem.transform)
    return request.results(run_to_budget(job, problem, budget, request.runner), budget)


def _root_cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error)


def _on_a_bound(request: Request, inputs: Sequence[Input]) -> str | None:
    """At a bound a root or a floor is often exactly at its corner, where a derivative is lost."""
    setup = request.problem.simulation.setup
    for item in inputs:
        of_model = item.targets[0].address[0] == "models" and not item.targets[0].index
        if of_model and request.matters(item) and level(setup, item) in (0.0, 1.0):
            try:
                for amount in (1e-9, -1e-9):
                    shifted(setup, [(item, amount)])
            except InputError:
                return f"{item.name} is at its bound"
    return None


@attrs.frozen
class Adjoint(GreekMethod):
    """Every first-order Greek by reverse-mode differentiation, for a few times the price's cost.

    The models' and products' own NumPy code runs on an array type that records it. An operation
    that the tape cannot follow raises :class:`InputError` naming it. A comparison of simulated
    values gives an :class:`AccuracyWarning`, because the derivative misses the jump; write it with
    :func:`indicator` instead. An exercise rule is held fixed. Tested against closed forms and
    :class:`Bump`.

    Examples
    --------
    >>> round(pricer.greeks(call, method=mc.Adjoint()).delta["ACME"].value, 3)
    0.637
    """

    def first_order(self, request: Request, inputs: Sequence[Input]) -> FirstOrder:
        trial = Trial.of(request, inputs)
        if trial.failure:
            raise InputError(f"method Adjoint() cannot be used: {trial.failure}. Use Bump()")
        if not trial.jump:
            return trial.run(request, refuses_jumps=False)
        note = (
            f"{trial.jump}; if the value jumps there, these Greeks miss it. Use mcframe.indicator "
            "in a payoff, or the default method"
        )
        warn(note, AccuracyWarning)
        found = trial.run(request, refuses_jumps=False)
        return attrs.evolve(found, notes=(*found.notes, note))
