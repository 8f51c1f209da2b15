"""Prices of nearby set-ups on the same random numbers, and weighted sums of them."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.setup import Setup
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.trade import Trade
from mcframe.estimators.nesting import block_size_keeping, kept
from mcframe.randomness.noise import Noise


@attrs.frozen(eq=False)
class Variant:
    """What differs from the base. The grid and the schemes stay, so the draws line up."""

    setup: Setup | None = None
    trades: tuple[Trade, ...] | None = None
    elapsed: tuple[float, float] | None = None


def fields_for_subclass(problem: PricingProblem) -> dict[str, Any]:
    return {field.name: getattr(problem, field.name) for field in attrs.fields(PricingProblem)}


@attrs.frozen
class RiskProblem(PricingProblem):
    """The total of the trades as output 0, and then outputs derived from it."""

    def is_certain(self, output: int) -> bool:
        # A sensitivity that is zero on every path is believed, as long as the price is.
        return output > 0 or PricingProblem.is_certain(self, len(self.trades))

    def total(self, noise: Noise) -> Array:
        path = SimulatedPath(self.simulation, noise)
        return sum((trade.value(path) for trade in self.trades), np.zeros(noise.size))


@attrs.frozen
class Differences(RiskProblem):
    """Each further output is ``base * own + sum(weight * (variant - base))``."""

    variants: tuple[Variant, ...] = attrs.field(kw_only=True)
    weights: tuple[Mapping[int, float], ...] = attrs.field(kw_only=True)
    """For each further output, by variant. The key -1 holds ``own``."""

    @property
    def may_be_conditioned(self) -> bool:
        """Whether :class:`Conditional` may replace the trades: every variant must then follow."""
        return not any(variant.trades for variant in self.variants)

    @property
    def outputs(self) -> int:
        return 1 + len(self.weights)

    @property
    def block_size(self) -> int:
        return block_size_keeping(super().block_size, self.dimensions)

    @functools.cached_property
    def problems(self) -> list[tuple[RiskProblem, list[tuple[int, float]]]]:
        uses: list[list[tuple[int, float]]] = [[] for _ in range(len(self.variants) + 1)]
        for row, weights in enumerate(self.weights, 1):
            for k, weight in weights.items():
                uses[k].append((row, weight))
        problems = []
        for variant in self.variants:
            setup = variant.setup or self.simulation.setup
            simulation = attrs.evolve(self.simulation, setup=setup, elapsed=variant.elapsed)
            trades = variant.trades or self.trades
            problems.append(RiskProblem(simulation, trades, self.source, self.transform))
        return list(zip(problems, uses, strict=False))

    def sample(self, noise: Noise) -> Array:
        noise = kept(noise, self.dimensions)
        base = self.total(noise)
        samples = np.outer([1.0, *(weights.get(-1, 0.0) for weights in self.weights)], base)
        for problem, uses in self.problems:
            change = problem.total(noise) - base
            for row, weight in uses:
                samples[row] += weight * change
        return samples
