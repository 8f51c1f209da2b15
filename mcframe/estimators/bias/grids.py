"""One problem on several time grids, along the same Brownian paths."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import attrs

from mcframe.arrays import Array
from mcframe.engine.price_shock import is_built_in
from mcframe.engine.refinement import monitoring_densities
from mcframe.engine.sampler import Problem
from mcframe.engine.simulation import Simulation
from mcframe.errors import InputError
from mcframe.estimators.nesting import Derived, block_size_keeping, kept
from mcframe.overrides import is_ours
from mcframe.randomness.noise import Noise


def simulation_of(problem: Problem, user: str) -> Simulation:
    """The problem's simulation. One without time steps is refused."""
    simulation: Simulation | None = getattr(problem, "simulation", None)
    if simulation is None or not attrs.has(type(problem)) or isinstance(problem, Derived):
        raise InputError(
            f"{user} removes the bias of time steps, and a {type(problem).__name__} has none"
        )
    return simulation


def weak_order(simulation: Simulation, measures: bool = False) -> float:
    """How fast the bias falls with the step. It is infinite where the simulation is exact."""
    if not simulation.steps:
        return math.inf
    orders = [scheme.weak_order for scheme in simulation.schemes.values()]
    bridged = monitoring_densities(simulation.setup, simulation.reads.monitored)
    # Exact schemes for a rate and an asset need not be exact for their joint law.
    joined = simulation.setup.numeraire.is_random and len(orders) > 1
    # A user's step is called exact, which is for a measurement to confirm.
    is_claim = not all(is_built_in(x.model) and is_ours(x.scheme) for x in simulation.risk_factors)
    return min([*orders, 1.0 if bridged or joined or (is_claim and measures) else math.inf])


def promised_order(simulation: Simulation, remedy: str, measures: bool = False) -> float:
    """The weak order, which must be above 0."""
    for scheme in simulation.schemes.values():
        if scheme.weak_order <= 0:
            raise InputError(f"discretization {scheme!r} promises no weak order; {remedy}")
    return weak_order(simulation, measures)


def with_fields(problem: Any, **changes: Any) -> Problem:
    """A pricing problem, of whatever subclass, with another simulation or source."""
    changed: Problem = attrs.evolve(problem, **changes)
    return changed


@attrs.frozen(eq=False)
class Blend(Derived):
    """A weighted sum of a problem's samples on several grids. The base is on the finest."""

    coarser: tuple[Problem, ...]
    weights: tuple[float, ...]
    """The base's, and then the others'."""

    @classmethod
    def of(cls, problem: Any, weights: Mapping[int, float]) -> Blend:
        """From the weight for each number of parts into which the problem's steps are cut."""
        parts = sorted(weights, reverse=True)
        finest, *coarser = (
            with_fields(problem, simulation=problem.simulation.refined(k).coupled(parts[0] // k))
            for k in parts
        )
        return cls(finest, tuple(coarser), tuple(weights[k] for k in parts))

    @property
    def block_size(self) -> int:
        return block_size_keeping(self.base.block_size, self.dimensions)

    @functools.cached_property
    def steps(self) -> int:
        """The steps that one path takes, over all its grids."""
        problems: list[Any] = [self.base, *self.coarser]
        return sum(problem.simulation.steps for problem in problems)

    def sample(self, noise: Noise) -> Array:
        noise = kept(noise, self.dimensions)
        total = self.weights[0] * self.base.sample(noise)
        for weight, problem in zip(self.weights[1:], self.coarser, strict=True):
            total += weight * problem.sample(noise)
        return total
