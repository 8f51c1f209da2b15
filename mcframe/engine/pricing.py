"""The discounted value of some trades on each path."""

from __future__ import annotations

import bisect
import functools
import itertools
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, stacked
from mcframe.compiler.machine import can_compile
from mcframe.dynamics.states import entries_of
from mcframe.engine.payoff_steps import declared_step, measured_steps
from mcframe.engine.pilots import Pilots
from mcframe.engine.planning import plan, staggered, tilted
from mcframe.engine.sampler import Problem, Sampler, block_size_for
from mcframe.engine.setup import Setup
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.engine.trade import Trade
from mcframe.errors import SimulationError
from mcframe.market.times import SAME_TIME
from mcframe.numerics.moments import Moments
from mcframe.numerics.sums import add_scaled
from mcframe.randomness.base import RandomSource, Transform
from mcframe.randomness.noise import Noise
from mcframe.validation import quietly

if TYPE_CHECKING:  # Imported where it is used, so that a small first price does not wait for it.
    from mcframe.engine.replaying import Replay

# Recording costs as much as three blocks' worth of Python, and a millisecond or two more. With few
# draws and outputs that takes many paths to repay, so the first ones stay on arrays however long
# the run will be: a run that is extended then has the same bits as one that was long at once.
_PATHS_TO_REPAY, _BLOCKS_TO_REPAY, _FEW_ROWS, _FIRST_ON_ARRAYS = 2**13, 3, 16, 2**18
_PATHS_TO_REPAY_WRAPPED = 2**18
# Below these, threads on arrays mostly wait for the interpreter lock, or for their own start.
_BLOCK_TO_SHARE, _DRAWS_TO_SHARE = 2**14, 2**18

_recording = threading.RLock()


@attrs.frozen
class PricingProblem(Problem):
    """Trades on shared paths.

    The outputs are each trade; then their total, if asked for; then the total paid by each of
    ``buckets`` and after the one before it.
    """

    simulation: Simulation
    trades: tuple[Trade, ...]
    source: RandomSource
    transform: Transform
    with_total: bool = False
    buckets: tuple[float, ...] = ()
    expected_paths: int = 0
    """About how long the run will be, which decides whether it is recorded."""
    is_long: bool = False
    """Whether a light problem is past its first paths."""
    is_alone: bool = False
    """Whether no estimator changes its noise, so that tiles can draw their own."""

    @classmethod
    def prepare(
        cls, setup: Setup, trades: Sequence[Trade], source: RandomSource, transform: Transform,
        repeat: int = 0,
    ) -> PricingProblem:  # fmt: skip
        """Plan the simulation, which checks everything, and then fit what needs pilot paths.

        Each ``repeat`` fits on other paths, and fewer.
        """
        simulation = plan(setup, [trade.reads for trade in trades], len(trades) > 1)
        pilot = Pilots(setup, source, transform, repeat)
        fitted = tuple(trade.fitted(pilot, setup.market).corrected(pilot) for trade in trades)
        if any(new.reads is not old.reads for new, old in zip(fitted, trades, strict=True)):
            with quietly():
                simulation = plan(setup, [trade.reads for trade in fitted])
        weighted = tilted(simulation)
        if weighted.tilt and not any(trade.sees_ahead(setup.market) for trade in fitted):
            simulation = weighted
        return cls(simulation, fitted, source, transform)

    @property
    def outputs(self) -> int:
        return len(self.trades) + self.with_total + len(self.buckets)

    @property
    def dimensions(self) -> int:
        return self.simulation.dimensions

    def rows(self, simulation: Simulation, noise: Noise) -> Iterator[Value]:
        """On arrays or on symbols."""
        path = SimulatedPath(simulation, noise)
        total: Value = 0.0
        for trade in self.trades:
            yield (value := trade.value(path))
            total = total + value if self.with_total else total
        yield from [total] * self.with_total
        by_bucket: list[Value] = [0.0] * len(self.buckets)
        for trade in self.trades if self.buckets else ():
            for t, discount, amount in trade.flows(path):
                k = min(bisect.bisect_left(self.buckets, t - SAME_TIME), len(self.buckets) - 1)
                by_bucket[k] = add_scaled(by_bucket[k], discount, amount)
        yield from by_bucket

    @property
    def array_block_size(self) -> int:
        return block_size_for(self.simulation.rows_held + self.outputs)

    @property
    def _draws(self) -> int:
        return self.expected_paths * (self.dimensions + self.outputs)

    @property
    def is_light(self) -> bool:
        return self.dimensions + self.outputs < _FEW_ROWS

    def _needs_recording(self) -> bool:
        """Whether arrays cannot give its outputs. Without machine code they are the faster way."""
        return False

    def _repays_recording(self) -> bool:
        paths, block = self.expected_paths, self.array_block_size
        if block < _BLOCK_TO_SHARE:
            return paths >= min(_BLOCKS_TO_REPAY * block, _PATHS_TO_REPAY)
        is_sparse = any(x.model.jumps_rarely for x in self.simulation.risk_factors)
        least = _PATHS_TO_REPAY if self.is_alone else _PATHS_TO_REPAY_WRAPPED
        return paths >= least and not is_sparse and (self.is_long or not self.is_light)

    def _record(self) -> Replay:
        from mcframe.engine.replaying import Replay

        return Replay.of(self.rows, self.outputs, self.simulation)

    @functools.cached_property
    def _recorded(self) -> Replay | str | None:
        if not (self._needs_recording() or (self._repays_recording() and can_compile())):
            return None
        from mcframe.replay.graph import NotRecordable

        try:
            return self._record()
        except NotRecordable as refusal:
            return str(refusal)

    @property
    def replay(self) -> Replay | None:
        with _recording:
            return None if isinstance(self._recorded, str) else self._recorded

    @property
    def block_size(self) -> int:
        return self.replay.given_block_size if self.replay else self.array_block_size

    @property
    def gains_from_threads(self) -> bool:
        is_large = self.array_block_size >= _BLOCK_TO_SHARE and self._draws >= _DRAWS_TO_SHARE
        return is_large or self.replay is not None

    def sample(self, noise: Noise) -> Array:
        samples = self.replay.sample(noise) if self.replay else None
        # On arrays, whatever made a value NaN is named, or a rare case is worked out.
        return samples if _is_finite(samples) else self.on_arrays(noise)  # type: ignore[return-value]

    def on_arrays(self, noise: Noise) -> Array:
        return stacked(self.rows(self.simulation, noise), self.outputs, noise.size)

    def as_paid(self) -> PricingProblem:
        """With each sample the discounted cash of its path: no hedge, and no change of measure."""
        trades = tuple(attrs.evolve(trade, is_hedged=False) for trade in self.trades)
        return attrs.evolve(
            self, trades=trades, simulation=attrs.evolve(self.simulation, tilt=None)
        )

    def alone(self) -> Sampler:
        if type(self) is not PricingProblem:
            return Unwrapped(self)
        if len(self.trades) < 2:
            return Unwrapped(attrs.evolve(self, is_alone=True))
        own_grids = staggered(self.simulation, [trade.reads for trade in self.trades])
        return Unwrapped(attrs.evolve(self, simulation=own_grids, is_alone=True))

    def diagnostics(self, moments: Moments) -> Mapping[str, Any]:
        return self.how_it_ran()

    def how_it_ran(self) -> Mapping[str, Any]:
        facts = {**self.facts(), "engine": "replay" if self.replay else "arrays"}
        return facts | ({"not_recorded": self._recorded} if isinstance(self._recorded, str) else {})

    def facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"steps": self.simulation.steps}
        if own_times := self.simulation.own_times:
            facts["steps_by_asset"] = {name: len(times) - 1 for name, times in own_times.items()}
        for risk_factor in self.simulation.risk_factors:
            for key, fact in risk_factor.model.diagnostics().items():
                facts.setdefault(key, {})[risk_factor.name] = fact
        return facts

    def payoff_steps(self, suspects: Sequence[int]) -> Array:
        """For some outputs, the step that the value takes along a single dimension."""
        steps, market = np.zeros(self.outputs), self.simulation.setup.market
        own = [k for k in suspects if k < len(self.trades) and self.trades[k].reads.payments]
        unknown = []
        for k in own if type(self) is PricingProblem else ():
            if (step := declared_step(self.trades[k].product)) is None:
                unknown.append(k)
            else:
                steps[k] = step * market.discount(max(self.trades[k].reads.payments))
        if unknown:
            trades = tuple(self.trades[k] for k in unknown)
            part = attrs.evolve(self, trades=trades, with_total=False, buckets=())
            steps[unknown] = measured_steps(part.on_arrays, self.simulation.factors)
        return steps

    def is_certain(self, output: int) -> bool:
        trades = self.trades[output : output + 1] or self.trades
        setup = self.simulation.setup
        last = max((t for trade in trades for t in setup.events(trade.reads)), default=0.0)
        return last <= 0 or not self._has_noise

    @functools.cached_property
    def _has_noise(self) -> bool:
        try:
            with np.errstate(all="ignore"):
                kept = self.simulation.run(_ExtremeNoise())
        except SimulationError:
            return True
        states = map(entries_of, kept.states.values())
        rows = itertools.chain(kept.prices.values(), *states)
        return any(np.ndim(row) == 1 and len(row) and np.ptp(row) > 0 for row in rows)


def _is_finite(samples: Array | None) -> bool:
    return samples is not None and bool(np.isfinite(samples.sum()))


@attrs.frozen
class Unwrapped(Sampler):
    """A problem whose noise comes straight from its source, so that tiles can draw their own."""

    problem: PricingProblem

    @functools.cached_property
    def _later(self) -> PricingProblem:
        problem = self.problem
        is_plain = type(problem) is PricingProblem and problem.is_light
        return attrs.evolve(problem, is_long=True) if is_plain else problem

    def for_paths(self, paths: int) -> Sampler:
        if self.problem.replay or paths <= self.problem.expected_paths:
            return self
        return Unwrapped(attrs.evolve(self.problem, expected_paths=paths))

    @property
    def block_size(self) -> int:
        problem = self.problem
        if problem.replay:
            return problem.replay.block_size(problem.source.replicates)
        if type(problem) is not PricingProblem:
            return problem.array_block_size
        # Only each row's moments are kept, so a large book does not shrink the blocks.
        return max(problem.array_block_size, block_size_for(problem.simulation.rows_held + 64))

    @property
    def gains_from_threads(self) -> bool:
        return self.problem.gains_from_threads

    def sample(self, noise: Noise) -> Array:
        return self.problem.sample(noise)

    def summarise(self, noise: Any, replicates: int) -> Moments:
        with _recording:
            problem = self._later if noise.paths.start >= _FIRST_ON_ARRAYS else self.problem
        if not problem.replay:
            return self._on_arrays(noise, replicates)
        from mcframe.engine.replaying import pieces

        moments = Moments.of(problem.replay.by_replicate(noise, replicates), replicates, True)
        if _is_finite(moments.mean):
            return moments
        parts = pieces(noise, problem.array_block_size, replicates)
        return functools.reduce(Moments.merged, (self._on_arrays(x, replicates) for x in parts))

    def _on_arrays(self, noise: Noise, replicates: int) -> Moments:
        if type(self.problem) is not PricingProblem:
            return Moments.of(self.problem.on_arrays(noise), replicates)
        rows = self.problem.rows(self.problem.simulation, noise)
        samples = (
            np.asarray(x if np.ndim(x) else np.full(noise.size, x), float)[None] for x in rows
        )
        return Moments.stacked([Moments.of(sample, replicates) for sample in samples])

    def diagnostics(self, moments: Moments) -> Mapping[str, Any]:
        return (self._later if moments.count > _FIRST_ON_ARRAYS else self.problem).diagnostics(
            moments
        )


class _ExtremeNoise(Noise):
    """Three paths that differ if anything at all is random, rare jumps included."""

    size = 3

    def normals(self, dimensions: range) -> Array:
        return np.outer(np.cos(dimensions), [-1.0, 0.0, 1.0])

    def uniforms(self, dimensions: range) -> Array:
        return np.tile([1e-9, 0.5, 1 - 1e-9], (len(dimensions), 1))
