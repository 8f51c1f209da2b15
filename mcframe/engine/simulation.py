"""Simulate one block of paths."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.contracts.observations import Observations
from mcframe.dynamics.base import Discretization, State
from mcframe.engine.grid import Density, build_grid, find, subdivide
from mcframe.engine.refinement import monitoring_densities
from mcframe.engine.risk_factor import RiskFactor
from mcframe.engine.setup import Setup
from mcframe.engine.stopping import raise_if_stopped
from mcframe.engine.trajectory import KeptPoints, Trajectory
from mcframe.errors import InputError
from mcframe.market.correlation import SHORT_RATE
from mcframe.numerics.matrices import combine_rows, correlation_root
from mcframe.randomness.noise import Noise
from mcframe.validation import POSITIVE, require_known, warn, whole

MAX_DIMENSIONS = 4_000_000
_LONGEST_LIKELY = 120


@attrs.frozen
class Simulation:
    """A set-up on a time grid: a pure function from a block's noise to its trajectory.

    Dimensions below :attr:`dimensions` are the Brownian normals. Extra uniforms come after them,
    addressed by consumer, step and count, so that nobody has to say how many they need.
    """

    setup: Setup
    reads: Observations
    schemes: Mapping[str, Discretization]
    """For each simulated risk factor, in the order of stepping: the short rate comes first."""
    times: tuple[float, ...]
    draws_per_step: int = 1
    """Above 1, each step sums this many draws, so it follows a finer grid's Brownian path."""
    elapsed: tuple[float, float] | None = None
    """For theta: how much time has passed, and the first event, before which steps shrink."""

    @classmethod
    def plan(cls, setup: Setup, trades: Sequence[Observations]) -> Simulation:
        """The simulation that serves some trades' reads, checked before any path is drawn."""
        reads = Observations.union(trades, setup.market)
        if SHORT_RATE in reads.assets and not setup.has_short_rate:
            raise InputError(f"reading {SHORT_RATE!r} needs a pricer with a short_rate model")
        require_known("a product", reads.assets, setup.models)
        names = [SHORT_RATE] * setup.has_short_rate + [
            a for a in setup.market.assets if a in reads.assets
        ]
        schemes = {name: setup.scheme(name) for name in names}
        horizon = max(setup.events(reads), default=0.0)
        if horizon > _LONGEST_LIKELY:
            warn(f"a trade runs for {horizon:g} years. Times are in years; did you mean days?")
        breaks = setup.breakpoints(names)
        densities = monitoring_densities(setup, reads.monitored)
        ends = {max(setup.events(trade), default=0.0) for trade in trades}
        for scheme in schemes.values():
            if scheme.steps_per_year is not None:
                steps = POSITIVE(f"{type(scheme).__name__}.steps_per_year", scheme.steps_per_year)
                densities.append(Density(0.0, horizon, steps))
            if scheme.min_steps > 1:
                densities += [Density(0.0, end, scheme.min_steps / end) for end in ends if end > 0]
        times = build_grid([*setup.events(reads), *(t for t in breaks if t < horizon)], densities)
        simulation = cls(setup, reads, schemes, times)
        for name in names:
            model = setup.bound_models[name]
            whole(0)(f"{type(model).__name__}.factors", model.factors)
        if simulation.dimensions > MAX_DIMENSIONS:
            raise InputError(
                f"a path would have {simulation.dimensions:,} dimensions (steps x factors), and at "
                f"most {MAX_DIMENSIONS:,} are allowed; lower steps_per_year"
            )
        setup.construction.check(simulation.steps)
        for risk_factor in simulation.risk_factors:
            risk_factor.check(watched=bool(simulation.kept_points[risk_factor.name].watched))
        if reads.bonds and setup.has_short_rate:
            rate: Any = simulation.risk_factors[0]
            if rate.model.bond(0.0, 1.0, rate.start(1)) is None:
                raise InputError(
                    f"a product reads bond prices, for which {rate.model!r} has no formula; "
                    "give the model a bond method, or use one that has it"
                )
        return simulation

    def refined(self, parts: int) -> Simulation:
        """This simulation with every step cut into equal parts."""
        return attrs.evolve(self, times=subdivide(self.times, parts), draws_per_step=1)

    def coupled(self, parts: int) -> Simulation:
        """This simulation, on the Brownian path that ``refined(parts)`` makes of the same noise."""
        return attrs.evolve(self, draws_per_step=parts)

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @functools.cached_property
    def draw_times(self) -> tuple[float, ...]:
        return (
            self.times if self.draws_per_step == 1 else subdivide(self.times, self.draws_per_step)
        )

    def model_time(self, t: float) -> float:
        """When a time of the grid comes for the models: later than it says, if time has passed."""
        passed, first_event = self.elapsed or (0.0, 0.0)
        return t + passed * (1.0 - t / first_event) if t < first_event else t

    @functools.cached_property
    def model_times(self) -> tuple[float, ...]:
        return tuple(map(self.model_time, self.times))

    @functools.cached_property
    def risk_factors(self) -> list[RiskFactor]:
        return [
            RiskFactor.build(self.setup, n, self.model_times, s) for n, s in self.schemes.items()
        ]

    @functools.cached_property
    def kept_points(self) -> dict[str, KeptPoints]:
        return {name: KeptPoints.plan(name, self.reads, self.times) for name in self.schemes}

    @functools.cached_property
    def factors(self) -> int:
        return sum(self.setup.bound_models[name].factors for name in self.schemes)

    @property
    def dimensions(self) -> int:
        """The number of Brownian normals in a path."""
        return self.factors * self.steps * self.draws_per_step

    @functools.cached_property
    def rows_held(self) -> int:
        """About how many arrays over paths a block keeps at once."""
        rows = self.factors * self.setup.construction.steps_held(len(self.draw_times) - 1)
        for risk_factor in self.risk_factors:
            history = self.steps if risk_factor.scheme.keeps_history else 0
            rows += history + self.kept_points[risk_factor.name].rows(risk_factor.model.factors + 1)
        return rows

    @functools.cached_property
    def price_correlation_root(self) -> Value | None:
        """The root of the correlation of each model's first factor, or None if independent."""
        names = [risk_factor.name for risk_factor in self.risk_factors if risk_factor.model.factors]
        matrix = self.setup.market.correlation_matrix(names)
        if type(matrix) is np.ndarray and np.array_equal(matrix, np.eye(len(names))):
            return None
        return correlation_root(matrix)

    def extra_uniform(self, noise: Noise, consumer: int, index: int, count: int) -> Array:
        """A consumer's ``count``-th uniform in one step. Models come first, then monitors."""
        consumers = len(self.risk_factors) + len(self.reads.monitored)
        first = (self.dimensions + 1) & ~1  # A transform may pair the last normal with the next.
        step = (count * consumers + consumer) * self.steps + index
        dimension = first + step * self.draws_per_step
        row: Array = noise.uniforms(range(dimension, dimension + 1))[0]
        return row

    def independent_normals(self, noise: Noise, first: int) -> Iterator[Value]:
        if not self.factors:
            return itertools.repeat(np.empty((0, noise.size)), self.steps - first)
        parts = self.draws_per_step
        draws = self.setup.construction.steps(
            self.draw_times[first * parts :], self.factors, noise.normals
        )
        if parts == 1:
            return draws
        groups = zip(*[iter(draws)] * parts, strict=True)
        return (sum(group[1:], group[0]) / math.sqrt(parts) for group in groups)

    @functools.cached_property
    def _rows_by_model(self) -> list[tuple[int, ...]]:
        """A step's rows are every model's first factor, and then each model's further factors."""
        counts = [risk_factor.model.factors for risk_factor in self.risk_factors]
        firsts, others = itertools.count(), itertools.count(sum(map(bool, counts)))
        return [(next(firsts), *itertools.islice(others, n - 1)) if n else () for n in counts]

    def _correlated(self, normals: Value) -> Sequence[Value]:
        root = self.price_correlation_root
        if root is None:
            return normals
        return [*combine_rows(root, normals[: len(root)]), *normals[len(root) :]]

    def run(self, noise: Noise, past: Trajectory | None = None) -> Trajectory:
        """Simulate a block from today, or carry on from where ``past`` was cut."""
        trajectory = past or Trajectory.begin(self.risk_factors, self.kept_points, noise.size)
        for _ in self.steps_of(trajectory, noise):
            pass
        return trajectory

    def steps_of(self, trajectory: Trajectory, noise: Noise) -> Iterator[bool]:
        """Fill a trajectory, pausing after each step."""
        states: list[State] = [
            trajectory.latest[risk_factor.name] for risk_factor in self.risk_factors
        ]
        first = trajectory.last_index
        parts = list(enumerate(zip(self.risk_factors, self._rows_by_model, strict=True)))
        for index, independent in enumerate(self.independent_normals(noise, first), first):
            raise_if_stopped()
            normals, excess_rate = self._correlated(independent), None
            for k, (risk_factor, rows) in parts:
                own = [normals[row] for row in rows]
                uniform = functools.partial(self.extra_uniform, noise, k, index)
                step = risk_factor.step(index, states[k], own, uniform, excess_rate)
                arrived = risk_factor.advance(states[k], step)
                before, states[k] = states[k], risk_factor.jump(arrived, step)
                trajectory.record(risk_factor, index + 1, states[k], arrived)
                if risk_factor.name == SHORT_RATE:
                    model: Any = risk_factor.model
                    accrued = model.accrued(step.end, states[k]) - model.accrued(step.start, before)
                    excess_rate = accrued / step.dt - step.market.forward
            yield True

    def index(self, t: float) -> int | None:
        return self._indices[t] if t in self._indices else find(self.times, t)

    @functools.cached_property
    def _indices(self) -> dict[float, int]:
        return {t: index for index, t in enumerate(self.times)}

    @functools.cached_property
    def discount(self) -> Any:
        """The market's discount factor for a time, remembered across blocks."""
        discount = self.setup.market.discount
        if self.elapsed is None:
            return functools.cache(discount)
        return functools.cache(
            lambda t: discount(self.model_time(t)) / discount(self.model_time(0.0))
        )
