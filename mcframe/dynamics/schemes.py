"""Schemes that suit any model with the right methods."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.step import AssetView, Step
from mcframe.dynamics.system import Diffusion, System, check_diffusion, probe_states
from mcframe.errors import InputError
from mcframe.validation import POSITIVE, checked, checked_number, checked_or_none, whole


@attrs.frozen
class Exact(Discretization):
    """Draws from the model's true transition law, so a step of any length has no bias.

    The model provides ``exact_step(state, step)``.

    Parameters
    ----------
    steps_per_year : float, optional
        Extra steps, which only matter where continuous monitoring is approximate. By default the
        scheme steps from event to event.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, discretization=mc.Exact())
    """

    weak_order: ClassVar[float] = math.inf
    strong_order: ClassVar[float] = math.inf

    steps_per_year: float | None = attrs.field(
        converter=checked_or_none(POSITIVE), default=None, kw_only=True
    )

    def check(self, model: Model, market: AssetView, longest_step: float) -> None:
        if not callable(getattr(model, "exact_step", None)):
            raise InputError(
                f"discretization Exact() needs a model with an exact_step method, and {model!r} "
                f"has none; leave it out to use the model's own, {model.default_scheme()!r}"
            )

    def step(self, model: Any, state: State, step: Step) -> State:
        return model.exact_step(state, step)


@attrs.frozen
class SteppedScheme(Discretization):
    """The fields shared by schemes whose bias depends on the step."""

    steps_per_year: float = attrs.field(converter=checked_number(POSITIVE))
    min_steps: int = attrs.field(converter=checked(whole(1)), default=1, kw_only=True)


@fused()
def _euler(x: Value, drift: Value, diffusion: Value, z: Value, dt: float, root_dt: float) -> Value:
    return x + drift * dt + diffusion * root_dt * z


@attrs.frozen
class Euler(SteppedScheme):
    r"""The Euler-Maruyama scheme, :math:`x' = x + a\,\Delta t + b\,\Delta W`.

    It has weak order 1 and strong order 1/2, both measured in the tests.

    Parameters
    ----------
    steps_per_year : float
        The least number of steps in a year.
    min_steps : int, default 1
        The least number of steps to each trade's last event.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, discretization=mc.Euler(steps_per_year=52))
    """

    strong_order: ClassVar[float] = 0.5

    def check(self, model: Any, market: AssetView, longest_step: float) -> None:
        check_diffusion(self, model, market)

    def step(self, model: Diffusion, state: State, step: Step) -> State:
        system = System(model, step.market, state)
        x, t, dt = system.entries(state), step.start, step.dt
        normals = system.correlate(step.normals)
        moved = []
        for i, (a, b) in enumerate(zip(system.drift(t, x), system.diffusion(t, x), strict=True)):
            if isinstance(b, tuple) or i >= len(normals):
                moved.append(_euler(x[i], a, 1.0, system.shock(i, b, normals), dt, math.sqrt(dt)))
            else:
                moved.append(_euler(x[i], a, b, normals[i], dt, math.sqrt(dt)))
        return system.state(moved)


@fused()
def _milstein(
    x: Value, drift: Value, diffusion: Value, slope: Value, z: Value, dt: float, root_dt: float
) -> Value:
    return x + drift * dt + diffusion * (root_dt * z + 0.5 * slope * dt * (z * z - 1.0))


def _nudged(x: Sequence[Value], variable: int, by: Value) -> list[Value]:
    return [entry + by if i == variable else entry for i, entry in enumerate(x)]


def _why_not_diagonal(system: System, t: float, x: Sequence[Value]) -> str | None:
    diffusion = system.diffusion(t, x)
    if any(isinstance(entry, tuple) for entry in diffusion):
        return "a variable has loadings on several factors"
    for j, i in itertools.permutations(range(system.model.factors), 2):
        nudged = system.diffusion(t, _nudged(x, j, 0.01 * np.maximum(abs(x[j]), 0.01)))
        if not np.allclose(nudged[i], diffusion[i], rtol=1e-12, atol=0, equal_nan=True):
            return f"the diffusion of variable {i} depends on variable {j}"
    return None


@attrs.frozen
class Milstein(SteppedScheme):
    r"""Euler's step plus :math:`\tfrac12 b\,b'\,(\Delta W^2 - \Delta t)`: strong order 1.

    The derivative comes from :meth:`DiffusionModel.diffusion_derivative`, or else from a finite
    difference. With several factors, each variable must be driven by its own factor, with a
    coefficient that depends on no other random variable. Any other system needs Levy areas and
    is refused.

    Parameters
    ----------
    steps_per_year : float
        The least number of steps in a year.
    min_steps : int, default 1
        The least number of steps to each trade's last event.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, discretization=mc.Milstein(52))
    """

    strong_order: ClassVar[float] = 1.0

    def check(self, model: Any, market: AssetView, longest_step: float) -> None:
        check_diffusion(self, model, market)
        system, x = probe_states(model, market)
        reasons = (_why_not_diagonal(system, t, x) for t in (0.0, longest_step, 1.0))
        if reason := next(filter(None, reasons), None):
            raise InputError(
                f"discretization {self!r} cannot step {model!r}: {reason}, so strong order 1 "
                "would need Levy areas. Use Euler or the model's own scheme"
            )

    def step(self, model: Diffusion, state: State, step: Step) -> State:
        system = System(model, step.market, state)
        x, t, dt = system.entries(state), step.start, step.dt
        normals = system.correlate(step.normals)
        drift, diffusion = system.drift(t, x), system.diffusion(t, x)
        slopes = system.diffusion_derivative(t, x)
        moved = []
        for i, z in enumerate(normals):
            if slopes is None:
                # Sized by the diffusion too, so that it suits a state near zero.
                h = 1e-7 * (np.abs(x[i]) + np.abs(diffusion[i])) + 1e-150
                slope = (system.diffusion(t, _nudged(x, i, h))[i] - diffusion[i]) / h
            else:
                slope = slopes[i]
            moved.append(_milstein(x[i], drift[i], diffusion[i], slope, z, dt, math.sqrt(dt)))
        return system.state(moved + [x[i] + drift[i] * dt for i in range(len(moved), len(x))])
