"""Andersen and Broadie's estimate of how much an exercise rule loses."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.policy import Policy
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.randomness.noise import SourceNoise

OUTER_PATHS_PER_BATCH = 32


@attrs.frozen
class DualityGap:
    """Gives the mean gap of one batch of outer paths. Each batch has draws of its own.

    The rule's own value process, found by inner paths, gives a martingale. The most that
    foresight gains against it bounds what any rule could add. Dates at which exercise pays
    nothing are skipped, since no best rule stops there.
    """

    problem: PricingProblem
    policy: Policy
    inner_paths: int

    def __call__(self, batch: range) -> float:
        with np.errstate(all="ignore"):
            return float(self._gaps(batch.start).mean())

    def _path(self, label: str, size: int, past: object = None) -> SimulatedPath:
        problem = self.problem
        noise = SourceNoise(problem.source.spawn(label), problem.transform, range(size))
        return SimulatedPath(problem.simulation, noise, past)  # type: ignore[arg-type]

    def _gaps(self, batch: int) -> Array:
        policy, outer = self.policy, self._path(f"outer {batch}", OUTER_PATHS_PER_BATCH)
        sign = -1.0 if policy.terms.by_issuer else 1.0
        gaps, realised = np.full(outer.size, -np.inf), np.zeros(outer.size)
        for k, when in enumerate(policy.dates):
            value = policy.terms.exercise_value(outer, when) + np.zeros(outer.size)
            chosen = np.flatnonzero(value > policy.floor)
            if chosen.size:
                taken = policy.decide(outer, k, value, np.ones(outer.size))[0][chosen]
                holding = self._holding_value(outer, chosen, k, batch)
                advantage = sign * ((value * outer.discount(when))[chosen] - holding)
                gaps[chosen] = np.maximum(gaps[chosen], (1 - taken) * advantage - realised[chosen])
                realised[chosen] += taken * advantage
        return np.maximum(gaps, -realised)

    def _holding_value(self, outer: SimulatedPath, chosen: Any, k: int, batch: int) -> Array:
        """Today's value of holding on past date ``k`` and then following the rule."""
        index = self.problem.simulation.index(outer.time(self.policy.dates[k])) or 0
        together = max(self.problem.block_size // self.inner_paths, 1)
        means = []
        for first in range(0, chosen.size, together):
            paths = np.repeat(chosen[first : first + together], self.inner_paths)
            past = outer.trajectory.cut(index, paths)
            inner = self._path(f"inner {batch} {k} {first}", paths.size, past)
            flows = self.policy.flows(inner, first=k + 1)
            total = sum((amount * inner.discount(t) for t, amount in flows), np.zeros(paths.size))
            means.append(total.reshape(-1, self.inner_paths).mean(axis=1))
        return np.concatenate(means)
