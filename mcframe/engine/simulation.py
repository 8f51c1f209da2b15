"""Simulate one block of paths."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value, is_fixed_zero, read_only
from mcframe.contracts.observations import Observations
from mcframe.dynamics.base import Discretization, State
from mcframe.dynamics.states import entries_of
from mcframe.engine.brownian import Staggered
from mcframe.engine.curve_fit import warn_if_curve_is_missed
from mcframe.engine.grid import Grid, find, subdivide
from mcframe.engine.joint_factor import risk_factors
from mcframe.engine.particles import warn_of_poor_fit, with_leverage
from mcframe.engine.risk_factor import RiskFactor
from mcframe.engine.setup import Setup
from mcframe.engine.shocks import Shocks
from mcframe.engine.stopping import raise_if_stopped
from mcframe.engine.trajectory import KeptPoints, Trajectory
from mcframe.market.times import SAME_TIME
from mcframe.numerics.matrices import Mixer, correlation_root
from mcframe.randomness.constructions import BrownianBridge, Incremental
from mcframe.randomness.noise import KeptNoise, Noise


@attrs.frozen
class Simulation:
    """A set-up on a time grid: a pure function from a block's noise to its trajectory.

    Dimensions below :attr:`dimensions` are the Brownian normals. Extra uniforms come after them,
    addressed by consumer, step and count, so that nobody has to say how many they need.
    """

    setup: Setup
    reads: Observations
    schemes: Mapping[str, Discretization]
    """For each simulated risk factor, in the order of stepping: a random numeraire comes first."""
    times: tuple[float, ...]
    draws_per_step: int = 1
    """Above 1, each step sums this many draws, so it follows a finer grid's Brownian path."""
    own_times: Mapping[str, tuple[float, ...]] | None = None
    """In a book, the part of the grid on which each risk factor steps."""
    turns: Mapping[str, tuple[float, ...]] = attrs.Factory(dict)
    """See :attr:`RiskFactor.turn`."""
    tilt: Callable[[float, float], Sequence[float]] | None = None
    """From a step's ends, the means to give the short rate's normals. Weights undo them."""
    thinned: dict[str, Any] = attrs.field(factory=dict, init=False, eq=False, repr=False)
    """Where :func:`staggered` keeps its latest answer."""

    def check(self) -> None:
        """Refuse models that cannot take these steps, or answer these reads."""
        for risk_factor in self.risk_factors:
            risk_factor.check(watched=bool(self.kept_points[risk_factor.name].watched))
            warn_of_poor_fit(risk_factor)
        with np.errstate(all="ignore"):
            self.shocks.check()
            _ = self.price_correlation_root
            if self.setup.numeraire.is_random:
                warn_if_curve_is_missed(self.risk_factors[0], self.setup.market)
        self.setup.numeraire.check(self.reads, lambda: self.risk_factors[0].start(1))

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

    @functools.cached_property
    def _grids(self) -> dict[str | None, Grid]:
        shared = Grid(self.times)
        own: dict[Any, Grid] = {name: Grid(x) for name, x in (self.own_times or {}).items()}
        return {None: shared, **dict.fromkeys(self.schemes, shared), **own}

    def grid(self, name: str | None = None) -> Grid:
        """The times on which a risk factor steps."""
        return self._grids.get(name) or self._grids[None]

    def index(self, t: float, name: str | None = None) -> int | None:
        return self.grid(name).index_of(t)

    @functools.cached_property
    def risk_factors(self) -> list[RiskFactor]:
        def times(name: str) -> Grid:
            if not (roll := self.setup.roll):
                return self.grid(name)
            rolled = Grid(map(roll.model_time, self.grid(name)))
            rolled.moves_until, rolled.unrolled = roll.first_event - SAME_TIME, self.grid(name)
            return rolled

        built: dict[str, RiskFactor] = {}
        for name, scheme in self.schemes.items():
            if name not in built:
                built |= {x.name: x for x in risk_factors(self.setup, name, times(name), scheme)}
        for name, turn in self.turns.items():
            built[name] = attrs.evolve(built[name], turn=turn)
        return [with_leverage(built[name], self.setup) for name in self.schemes]

    @functools.cached_property
    def shocks(self) -> Shocks:
        return Shocks(self.setup.market, {x.name: x for x in self.risk_factors})

    def risk_factor(self, name: str) -> RiskFactor:
        return next(x for x in self.risk_factors if x.name == name)

    @property
    def driven(self) -> list[str]:
        """The risk factors that have a Brownian motion, in the order of their normals."""
        return [x.name for x in self.risk_factors if x.model.factors]

    @functools.cached_property
    def kept_points(self) -> dict[str, KeptPoints]:
        return {name: KeptPoints.plan(name, self.reads, self.grid(name)) for name in self.schemes}

    @functools.cached_property
    def factors(self) -> int:
        return sum(self.setup.bound_models[name].factors for name in self.schemes)

    @property
    def dimensions(self) -> int:
        """The number of Brownian normals in a path."""
        if self.own_times:
            return self._staggered.dimensions
        return self.factors * self.steps * self.draws_per_step

    @property
    def can_record_draws(self) -> bool:
        """Whether the construction is a few operations for each step."""
        return type(self.setup.construction) in (Incremental, BrownianBridge)

    @functools.cached_property
    def rows_held(self) -> int:
        """About how many arrays over paths a block keeps at once."""
        rows = self.factors * self.setup.construction.steps_held(len(self.draw_times) - 1)
        for x in self.risk_factors:
            history = self.steps if x.scheme.keeps_history else 0
            rows += history + self.kept_points[x.name].rows(
                max(x.factors + 1, len(entries_of(x.start(1))))
            )
        return rows

    @functools.cached_property
    def price_correlation_root(self) -> Value | None:
        """The root of the correlation of each model's first factor, or None if independent."""
        if len(names := self.driven) < 2:
            return None
        matrix = self.shocks.of_normals(names)
        if type(matrix) is np.ndarray and np.array_equal(matrix, np.eye(len(names))):
            return None
        return correlation_root(matrix)

    def extra_uniform(self, noise: Noise, consumer: int, index: int, count: int) -> Value:
        """A consumer's ``count``-th uniform in one step. Models come first, then monitors."""
        consumers = len(self.schemes) + len(self.reads.monitored)
        first = (self.dimensions + 1) & ~1  # A transform may pair the last normal with the next.
        step = (count * consumers + consumer) * self.steps + index
        dimension = first + step * self.draws_per_step
        return read_only(noise.uniforms(range(dimension, dimension + 1))[0])

    def independent_normals(self, noise: Noise, first: int) -> Iterator[Value]:
        if not self.factors:
            return itertools.repeat(np.empty((0, noise.size)), self.steps - first)
        parts = self.draws_per_step
        construction, terms = (
            self.setup.construction,
            (self.draw_times[first * parts :], self.factors),
        )
        draws = construction.steps(*terms, noise.normals)
        if isinstance(noise, KeptNoise) and len(noise.rows) == self.dimensions:
            if (key := (id(construction), *terms)) not in noise.increments:
                noise.increments.clear()
                noise.increments[key] = list(draws)
            draws = iter(noise.increments[key])
        if parts == 1:
            return draws
        groups = zip(*[iter(draws)] * parts, strict=True)
        return (sum(group[1:], group[0]) / math.sqrt(parts) for group in groups)

    @functools.cached_property
    def _rows_by_model(self) -> dict[str, tuple[int, ...]]:
        """A step's rows are every model's first factor, and then each model's further factors."""
        counts = {x.name: x.model.factors for x in self.risk_factors}
        firsts, others = itertools.count(), itertools.count(sum(map(bool, counts.values())))
        own = {
            name: (next(firsts), *itertools.islice(others, n - 1)) if n else ()
            for name, n in counts.items()
        }
        return {
            x.name: (*(k for name in x.names for k in own[name][:1]), *own[x.name][1:])
            for x in self.risk_factors
            if x.name == x.names[0]
        }

    @functools.cached_property
    def _staggered(self) -> Staggered:
        setup, own = self.setup, self.own_times or {}
        points = {name: tuple(find(self.times, t) or 0 for t in own[name]) for name in own}
        factors = {name: setup.bound_models[name].factors for name in own}
        correlation = setup.market.correlation_matrix
        return Staggered(self.times, points, factors, correlation, setup.construction)  # type: ignore[arg-type]

    @functools.cached_property
    def _mixer(self) -> Mixer | None:
        if (root := self.price_correlation_root) is None:
            return None
        return Mixer([[(x, k) for k, x in enumerate(row) if not is_fixed_zero(x)] for row in root])

    def _shocks(self, noise: Noise, first: int) -> Iterator[Mapping[str, Sequence[Value]]]:
        """For each step, the correlated normals of the risk factors that take it."""
        if self.own_times:
            yield from self._staggered.shocks(noise)
            return
        mixer = self._mixer
        for normals in self.independent_normals(noise, first):
            rows = list(normals)
            if mixer:
                rows[: len(mixer.terms)] = mixer(normals)
            yield {name: [rows[k] for k in own] for name, own in self._rows_by_model.items()}

    def run(self, noise: Noise, past: Trajectory | None = None) -> Trajectory:
        """Simulate a block from today, or carry on from where ``past`` was cut."""
        trajectory = past or Trajectory.begin(self.risk_factors, self.kept_points, noise.size)
        states: dict[str, State] = dict(trajectory.latest)
        indices = dict.fromkeys(states, trajectory.last_index)
        numeraire, roll, factors = self.setup.numeraire, self.setup.roll, self.shocks.factors
        for shocks in self._shocks(noise, trajectory.last_index):
            raise_if_stopped()
            excess_rate, opening = None, dict(states)
            for k, risk_factor in enumerate(self.risk_factors):
                if (name := risk_factor.name) not in shocks:
                    continue
                index, before = indices[name], states[name]
                normals = shocks[name]
                if self.tilt and k == 0:
                    means = self.tilt(*self.times[index : index + 2])
                    normals = trajectory.tilted(index, normals, means)
                if roll and self.grid(name)[index] < roll.first_event - SAME_TIME:
                    normals = [roll.shock_scale * z for z in normals]
                if risk_factor.drifts_by_its_normals:
                    drifts = self.shocks.drifts(risk_factor, index, opening)
                    normals = [*map(operator.sub, normals, drifts), *normals[len(drifts) :]]
                uniform = functools.partial(self.extra_uniform, noise, k, index)
                step = risk_factor.step(index, before, normals, uniform, excess_rate)
                arrived = risk_factor.advance(before, step)
                after = risk_factor.jump(arrived, step)
                for moved in risk_factor.names:
                    states[moved], indices[moved] = after, index + 1
                    trajectory.record(factors[moved], index + 1, after, arrived)
                if k == 0:
                    excess_rate = numeraire.excess_rate(step, before, states[name])
        return trajectory
