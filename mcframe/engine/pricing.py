"""The discounted value of some trades on each path."""

from __future__ import annotations

import bisect
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.contracts.dry_run import NEAR, DryPath
from mcframe.contracts.path import Path
from mcframe.contracts.product import Product
from mcframe.engine.sampler import Problem, Sampler, block_size_for
from mcframe.engine.setup import Setup
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.engine.streamed_path import ModelFailure, StreamedPath
from mcframe.engine.trade import Trade
from mcframe.errors import InputError, SimulationError
from mcframe.market.times import SAME_TIME
from mcframe.numerics.moments import Moments
from mcframe.numerics.sums import add_scaled
from mcframe.randomness.base import RandomSource, Transform
from mcframe.randomness.noise import Noise, SourceNoise

_STREAMED_FROM = 16
_PILOT_PATHS = 2**15
_PILOT_VALUES = 2**27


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

    @classmethod
    def prepare(
        cls, setup: Setup, trades: Sequence[Trade], source: RandomSource, transform: Transform
    ) -> PricingProblem:
        """Plan the simulation, which checks everything, and then fit what needs pilot paths."""
        simulation = Simulation.plan(setup, [trade.reads for trade in trades])

        def pilot(product: Product, paths: int | None) -> Path:
            own = Simulation.plan(setup, [product.reads_on(setup.market)])
            independent = source.spawn("fit")
            fits = 1 << (_PILOT_VALUES // max(own.rows_held, 1)).bit_length() - 1
            if paths is not None and paths > 8 * fits:
                raise InputError(
                    f"the paths to fit on must be at most {8 * fits:,} for this trade, to stay "
                    f"within 8 GB; got {paths:,}"
                )
            paths = paths or min(_PILOT_PATHS if own.factors < 2 else 4 * _PILOT_PATHS, fits)
            with np.errstate(all="ignore"):
                noise = SourceNoise(independent, transform, range(independent.balanced(paths)))
                return SimulatedPath(own, noise)

        fitted = tuple(attrs.evolve(trade, product=trade.product.fit(pilot)) for trade in trades)
        return cls(simulation, fitted, source, transform)

    @property
    def outputs(self) -> int:
        return len(self.trades) + self.with_total + len(self.buckets)

    @property
    def dimensions(self) -> int:
        return self.simulation.dimensions

    @property
    def block_size(self) -> int:
        return block_size_for(self.simulation.rows_held + self.outputs)

    def sample(self, noise: Noise) -> Array:
        path = SimulatedPath(self.simulation, noise)
        samples = np.empty((self.outputs, noise.size))
        for sample, row in zip(samples, self._rows(path), strict=True):
            sample[:] = row
        return samples

    def _rows(self, path: SimulatedPath) -> Iterator[Value]:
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

    def alone(self) -> Sampler:
        return _RowByRow(self) if type(self) is PricingProblem else self

    def diagnostics(self, moments: Moments) -> Mapping[str, Any]:
        facts: dict[str, Any] = {"steps": self.simulation.steps}
        for risk_factor in self.simulation.risk_factors:
            for key, fact in risk_factor.model.diagnostics().items():
                facts.setdefault(key, {})[risk_factor.name] = fact
        return facts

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
        states = (x if isinstance(x, tuple) else (x,) for x in kept.states.values())
        rows = itertools.chain(kept.prices.values(), *states)
        return any(np.ndim(row) == 1 and len(row) and np.ptp(row) > 0 for row in rows)


@attrs.frozen
class _RowByRow(Sampler):
    """Keeps only each trade's moments, so that a large book does not shrink the blocks."""

    problem: PricingProblem

    @property
    def block_size(self) -> int:
        return block_size_for(self.problem.simulation.rows_held + len(self.problem.buckets))

    def sample(self, noise: Noise) -> Array:
        return self.problem.sample(noise)

    @functools.cached_property
    def _reads_each_price_once(self) -> bool:
        (trade, *others), simulation = self.problem.trades, self.problem.simulation
        reads, setup = simulation.reads, simulation.setup
        if others or self.problem.buckets or simulation.steps < _STREAMED_FROM:
            return False
        if reads.monitored or reads.states or setup.has_short_rate:
            return False
        spots = DryPath(setup.market, NEAR).run(trade.product).spots.values()
        future = [[simulation.index(t) for t in times if t > 0] for times in spots]
        return all(len(set(points)) == len(points) for points in future)

    def summarise(self, noise: Noise, replicates: int) -> Moments:
        kind = StreamedPath if self._reads_each_price_once else SimulatedPath
        path = kind(self.problem.simulation, noise)
        samples = (
            np.broadcast_to(np.asarray(x, float), (1, noise.size)) for x in self.problem._rows(path)
        )
        try:
            moments = Moments.stacked([Moments.of(sample, replicates) for sample in samples])
        except ModelFailure as failed:
            raise failed.__cause__ or failed from None
        if isinstance(path, StreamedPath):
            path.finish()
        return moments

    def diagnostics(self, moments: Moments) -> Mapping[str, Any]:
        return self.problem.diagnostics(moments)


class _ExtremeNoise(Noise):
    """Three paths that differ if anything at all is random, rare jumps included."""

    size = 3

    def normals(self, dimensions: range) -> Array:
        return np.outer(np.cos(dimensions), [-1.0, 0.0, 1.0])

    def uniforms(self, dimensions: range) -> Array:
        return np.tile([1e-9, 0.5, 1 - 1e-9], (len(dimensions), 1))
