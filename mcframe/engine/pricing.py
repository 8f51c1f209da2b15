"""The discounted value of some trades on each path."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.engine.sampler import Problem, block_size_for
from mcframe.engine.setup import Setup
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.errors import InputError, SimulationError
from mcframe.market.times import SAME_TIME
from mcframe.numerics.moments import Moments
from mcframe.numerics.types import Array, Value
from mcframe.products.base import Expired, Product, rehearse
from mcframe.products.dry_run import checked_cashflows, failure, title
from mcframe.products.observations import Observations
from mcframe.products.path import Path
from mcframe.randomness.base import RandomSource, Transform
from mcframe.randomness.noise import Noise, SourceNoise

_PILOT_PATHS = 2**15
_PILOT_VALUES = 2**27


@attrs.frozen
class Trade:
    """A product that is bound to the market and checked, with what it reads."""

    product: Product
    reads: Observations
    label: str | None = None

    @classmethod
    def prepare(cls, product: Product, setup: Setup, label: str | None = None) -> Trade:
        try:
            bound = product.bind(setup.market)
            reads = rehearse(bound, setup.market)
        except InputError as error:
            if label is None:
                raise
            raise InputError(f"trade {label}: {error}") from error
        return cls(Expired(), Observations(), label) if reads is None else cls(bound, reads, label)

    @property
    def expired(self) -> bool:
        return isinstance(self.product, Expired)

    def discounted_flows(self, path: SimulatedPath) -> Iterator[tuple[float, Value]]:
        """Each payment from today on, with its value today."""
        path.declared = self.reads.monitored
        prefix = "" if self.label is None else f"trade {self.label}: "
        try:
            for t, amount in checked_cashflows(self.product, path):
                if t >= 0:
                    value = amount * path.discount(t)
                    if isinstance(value, np.ndarray | np.generic) and not math.isfinite(
                        value.sum()
                    ):
                        bad = np.extract(~np.isfinite(value), value)
                        raise SimulationError(
                            f"{prefix}{title(self.product)} pays "
                            f"{bad[0] if bad.size else np.inf} at time {t:g} on {bad.size} of "
                            f"{value.size} paths; an amount must be finite, never NaN"
                        )
                    yield t, value
        except SimulationError:
            raise
        except Exception as error:
            kind = InputError if isinstance(error, InputError) else SimulationError
            raise kind(prefix + failure(self.product, error)) from error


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
            paths = paths or min(_PILOT_PATHS, fits)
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
        samples = np.zeros((self.outputs, noise.size))
        by_bucket = samples[self.outputs - len(self.buckets) :]
        for row, trade in zip(samples, self.trades, strict=False):
            for t, value in trade.discounted_flows(path):
                row += value
                if self.buckets:
                    bucket = bisect.bisect_left(self.buckets, t - SAME_TIME)
                    by_bucket[min(bucket, len(self.buckets) - 1)] += value
        if self.with_total:
            samples[len(self.trades)] = samples[: len(self.trades)].sum(axis=0)
        return samples

    def diagnostics(self, moments: Moments) -> Mapping[str, Any]:
        facts: dict[str, Any] = {"steps": self.simulation.steps}
        for motion in self.simulation.motions:
            for key, fact in motion.model.diagnostics().items():
                facts.setdefault(key, {})[motion.name] = fact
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


class _ExtremeNoise(Noise):
    """Three paths that differ if anything at all is random, rare jumps included."""

    size = 3

    def normals(self, dimensions: range) -> Array:
        return np.outer(np.cos(dimensions), [-1.0, 0.0, 1.0])

    def uniforms(self, dimensions: range) -> Array:
        return np.tile([1e-9, 0.5, 1 - 1e-9], (len(dimensions), 1))
