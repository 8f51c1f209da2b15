"""Heston's price given the path of its variance."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import maximum
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.step import AssetView, Step
from mcframe.models.quadratic_exponential import QuadraticExponential


@fused(outputs=2)
def _along(first: Value, second: Value, rho: Value, rho_bar: Value) -> tuple[Value, Value]:
    z = rho * first + rho_bar * second
    return rho * z, rho_bar * z


@fused(outputs=2, continuous=True)
def _leaving_out(x: Value, left_out: Value, v: Value, v_next: Value, scale: Value) -> Any:
    variance = scale * maximum(0.5 * (v + v_next), 0.0)
    return x + 0.5 * variance, left_out + variance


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
        normals = _along(*step.normals[:2], rho, rho_bar)
        x, v_next = self.inner.step(model, (x, v), attrs.evolve(step, normals=list(normals)))
        ends = v, v_next if isinstance(self.inner, QuadraticExponential) else v
        x, left_out = _leaving_out(x, left_out, *ends, rho_bar * rho_bar * step.dt)
        return x, v_next, left_out
