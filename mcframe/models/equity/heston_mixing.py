"""Heston's price given the path of its variance."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.step import AssetView, Step
from mcframe.models.quadratic_exponential import QuadraticExponential


@attrs.frozen
class VarianceOnly(Discretization):
    """A Heston scheme without the part of the price's shock that is independent of the variance.

    The price is then the true one's mean given the variance's path, and a third entry of the state
    adds up the variance of the log price that was left out.
    """

    inner: Discretization

    @property
    def steps_per_year(self) -> float | None:
        return self.inner.steps_per_year

    @property
    def min_steps(self) -> int:
        return self.inner.min_steps

    def check(self, model: Model, market: AssetView, longest_step: float) -> None:
        self.inner.check(model, market, longest_step)

    def step(self, model: Any, state: State, step: Step) -> State:
        x, v, left_out = (*state, 0.0)[:3]
        rho = model.during(step.start).rho
        rho_bar = np.sqrt(1.0 - rho * rho)
        z = rho * step.normals[0] + rho_bar * step.normals[1]
        x, v_next = self.inner.step(
            model, (x, v), attrs.evolve(step, normals=[rho * z, rho_bar * z])
        )
        averaged = isinstance(self.inner, QuadraticExponential)
        variance = (
            rho_bar * rho_bar * step.dt * (0.5 * (v + v_next) if averaged else np.maximum(v, 0.0))
        )
        return x + 0.5 * variance, v_next, left_out + variance
