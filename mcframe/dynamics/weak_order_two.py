"""Platen's derivative-free scheme of weak order 2."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import attrs

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import State
from mcframe.dynamics.schemes import SteppedScheme
from mcframe.dynamics.step import AssetView, Step
from mcframe.dynamics.system import Diffusion, System, check_diffusion
from mcframe.market.times import SAME_TIME

Row = Sequence[Value]
"""One value for each state variable."""


@fused()
def _along(x: Value, direction: Value, distance: Value) -> Value:
    return x + direction * distance


@fused()
def _add_own(total: Value, here: Value, up: Value, down: Value, z: Value, scale: float) -> Value:
    """Add what a factor gives through its own loading."""
    return total + scale * ((up + down + 2.0 * here) * z + (up - down) * (z * z - 1.0))


@fused()
def _add_cross(
    total: Value, here: Value, up: Value, down: Value, z: Value, other: Value, turn: float,
    scale: float,
) -> Value:  # fmt: skip
    """Add what a factor gives because the ``other`` one moves its loading."""
    # Order 2 needs a stand-in for the Levy area with variance 1, uncorrelated with every cubic in
    # the normals. This one takes no extra draw.
    area = turn * 0.5 * (z * z - 1.0) * (other * other - 1.0)
    return total + scale * ((up + down - 2.0 * here) * z + (up - down) * (z * other + area))


def _moved(x: Row, direction: Row, distance: Value) -> list[Value]:
    return [_along(a, b, distance) for a, b in zip(x, direction, strict=True)]


def _loadings(system: System, t: float, x: Row, factors: int) -> list[Row]:
    """For each independent factor, every variable's loading on it."""
    diffusion = system.diffusion(t, x)
    if factors == len(x) == 1 and not isinstance(diffusion[0], tuple):
        return [diffusion]
    units = (system.correlate([float(j == k) for k in range(factors)]) for j in range(factors))
    return [[system.shock(i, entry, unit) for i, entry in enumerate(diffusion)] for unit in units]


def _at_end(system: System, step: Step) -> tuple[System, float]:
    """The system and the time just before the end of the step, where a coefficient may jump."""
    market = step.market
    if not getattr(market.carry, "ndim", 0):
        market = attrs.evolve(market, forward=market.forward * exp(market.carry * step.dt))
    return attrs.evolve(system, market=market), step.end - min(4 * SAME_TIME, step.dt / 2)


@attrs.frozen
class WeakOrder2(SteppedScheme):
    r"""Platen's explicit scheme: halving the step quarters the bias. It needs no derivatives.

    With one factor, :math:`\bar x = x + a\,\Delta t + b\,\Delta W` and
    :math:`x^\pm = x + a\,\Delta t \pm b\sqrt{\Delta t}`,

    .. math::

        x' = x + \frac{a + a(\bar x)}{2}\,\Delta t + \frac{b(x^+) + b(x^-) + 2b}{4}\,\Delta W
        + \frac{b(x^+) - b(x^-)}{4\sqrt{\Delta t}}\,(\Delta W^2 - \Delta t)

    It takes any :class:`DiffusionModel`, with any number of factors and with coefficients that
    depend on time, and keeps its order on correlated assets. The order needs smooth coefficients,
    so a square root that reaches zero lowers it. A carry that differs between paths, from
    stochastic rates or a quanto, is held over each step and leaves a term of order 1.

    The order is measured in the tests, by quadrature against exact moments.

    Parameters
    ----------
    steps_per_year : float
        The least number of steps in a year.
    min_steps : int, default 1
        The least number of steps to each trade's last event.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, discretization=mc.WeakOrder2(8))
    >>> round(pricer.price(call).value, 1)
    10.5
    """

    weak_order: ClassVar[float] = 2.0
    strong_order: ClassVar[float] = 0.5

    def check(self, model: Any, market: AssetView, longest_step: float) -> None:
        check_diffusion(self, model, market)

    def step(self, model: Diffusion, state: State, step: Step) -> State:
        system = System(model, step.market, state)
        later, end = _at_end(system, step)
        x, t, dt, z = system.entries(state), step.start, step.dt, step.normals
        factors, root = len(z), math.sqrt(dt)
        drift, loadings = system.drift(t, x), _loadings(system, t, x, factors)
        centre = euler = _moved(x, drift, dt)
        for k, loading in enumerate(loadings):
            euler = _moved(euler, loading, root * z[k])
        total = _moved(_moved(x, drift, dt / 2), later.drift(end, euler), dt / 2)
        for k, loading in enumerate(loadings):
            up, down = (
                _loadings(later, end, _moved(centre, loading, h), factors) for h in (root, -root)
            )
            terms = zip(total, loading, up[k], down[k], strict=True)
            total = [_add_own(*term, z[k], root / 4) for term in terms]
            if factors == 1:
                break
            up, down = (_loadings(system, t, _moved(x, loading, h), factors) for h in (root, -root))
            for j in (j for j in range(factors) if j != k):
                terms = zip(total, loadings[j], up[j], down[j], strict=True)
                turn = 1.0 if j < k else -1.0
                total = [_add_cross(*term, z[j], z[k], turn, root / 4) for term in terms]
        return system.state(total)
