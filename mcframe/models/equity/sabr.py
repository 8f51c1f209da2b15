"""The SABR model, and a scheme that absorbs it at zero."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log_of_normal_float, maximum, minimum, where
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.schemes import SteppedScheme
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.validation import (
    CORRELATION,
    NON_NEGATIVE,
    PROBABILITY,
    Real,
    checked_number,
    checked_or_none,
)

_TINY = 1e-100


@attrs.frozen
class Sabr(DiffusionModel):
    r"""A power of the price times a lognormal volatility. A price that reaches zero stays there.

    .. math::

        dS = (r - q)\,S\,dt + a\,S^\beta\,dW_1, \quad da = \nu\,a\,dW_2, \quad
        dW_1\,dW_2 = \rho\,dt

    This is the model itself, not Hagan's expansion of it. For a forward, set the dividend yield
    to the rate. The default scheme is :class:`SabrScheme`. Tested against published
    finite-difference prices, and against Schroder's formula at zero ``vol_of_vol``.

    Parameters
    ----------
    alpha : float
        Today's :math:`a`. Today's lognormal volatility is ``alpha * spot ** (beta - 1)``.
    beta : float
        From 0, normal, to 1, lognormal.
    vol_of_vol : float
        :math:`\nu`.
    rho : float
        The correlation of price and volatility. Above 0 with ``beta=1``, the model's price is
        only a local martingale, and calls converge slowly.
    shift : float, optional
        For shifted SABR: :math:`S + \text{shift}` takes the place of :math:`S` in the diffusion, so
        the price may fall to minus this, and stays there. For no floor, use :class:`NormalSabr`.

    Examples
    --------
    >>> sabr = mc.Sabr(alpha=2.0, beta=0.5, vol_of_vol=0.4, rho=-0.3)
    >>> round(mc.MonteCarloPricer(market, {"ACME": sabr}).price(call).value, 1)
    10.6
    """

    factors = 2
    state_names = "price", "vol"

    alpha: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    beta: float = attrs.field(converter=checked_number(PROBABILITY))
    vol_of_vol: float = attrs.field(converter=checked_number(Real(at_least=0, percent_from=15)))
    rho: float = attrs.field(converter=checked_number(CORRELATION))
    shift: float | None = attrs.field(
        converter=checked_or_none(NON_NEGATIVE), default=None, kw_only=True
    )

    @property
    def positive(self) -> bool:
        return self.shift is None and bool(self.beta >= 1)

    @property
    def needs_positive_spot(self) -> bool:
        return self.shift is None

    @property
    def _shift(self) -> Value:
        return 0.0 if self.shift is None else self.shift

    def bind(self, market: Market, asset: str) -> Model:
        if (spot := market.assets[asset].spot) + self._shift <= 0:
            raise InputError(
                f"Sabr.shift must be above {-spot:g}, minus the spot, got {self._shift:g}"
            )
        return self

    def default_scheme(self) -> Discretization:
        # The bias grows with the volatility's variance over one step.
        doublings = sum(bool(self.vol_of_vol**2 > level) for level in (1.5, 3.0, 6.0))
        return SabrScheme(128 * 2**doublings, min_steps=64)

    def initial_state(self, market: AssetView) -> State:
        return market.spot, self.alpha

    def price(self, t: float, state: State, market: AssetView) -> Value:
        return np.maximum(state[0], 0.0 - self._shift)  # Euler's step can overshoot.

    def with_price(self, t: float, state: State, price: Value, market: AssetView) -> State:
        return price, state[1]

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        return np.abs(self.diffusion(t, state, market)[0])

    def log_variance(self, t: float, state: State, market: AssetView) -> Any:
        return (
            (state[1] * state[1], 2.0 * self.rho * self.vol_of_vol * state[1])
            if self.positive
            else None
        )

    def factor_correlation(self) -> Sequence[Sequence[Value]]:
        return (1.0, self.rho), (self.rho, 1.0)

    def drift(self, t: float, x: State, market: AssetView) -> State:
        return market.carry * x[0], 0.0

    def diffusion(self, t: float, x: State, market: AssetView) -> State:
        return _price_diffusion(x[0] + self._shift, x[1], self.beta), self.vol_of_vol * x[1]


@fused()
def _price_diffusion(x: Value, a: Value, beta: Value) -> Value:
    return where(x > 0.0, a * exp(beta * log_of_normal_float(maximum(x, _TINY))), 0.0)


@fused(outputs=2)
def _volatilities(
    x: Value, a: Value, z0: Value, z1: Value, beta: Value, spread: Value, rho: Value,
    rho_bar: Value, half_growth: Value, root_dt: float,
) -> Any:  # fmt: skip
    """The deviation of the step's relative move, and the next volatility."""
    power = exp((beta - 1.0) * (log_of_normal_float(maximum(x, _TINY)) + half_growth))
    return a * power * root_dt, a * exp(spread * (rho * z0 + rho_bar * z1 - 0.5 * spread))


@fused()
def _lognormal_step(x: Value, deviation: Value, z: Value, growth: Value) -> Value:
    return x * exp(growth + deviation * (z - 0.5 * deviation))


@fused()
def _absorbed_step(
    x: Value, deviation: Value, z: Value, u: Value, beta: float, depth: float, growth: Value
) -> Value:
    """A displaced lognormal step, stopped if its bridge touches zero on the way."""
    slope = beta * deviation
    move = z - 0.5 * slope
    bend = slope * move
    series = 1.0 + bend * (0.5 + bend / 6.0)
    flat = abs(bend) < 1e-4
    change = deviation * move * where(flat, series, (exp(bend) - 1.0) / where(flat, 1.0, bend))
    distance = depth / (deviation + _TINY)
    touched = u < exp(minimum(-2.0 * distance * (distance + move), 0.0))
    return where(touched, 0.0, x * growth * maximum(1.0 + change, 0.0))


@attrs.frozen
class SabrScheme(SteppedScheme):
    """A scheme for :class:`Sabr` that keeps the forward exact and the price at or above zero.

    The volatility's step is exact. For the price, the volatility is held and the power is replaced
    by its tangent. That is a displaced lognormal, which is drawn exactly, with its chance of
    touching zero inside the step. At zero ``vol_of_vol`` it is exact for ``beta`` 0 and 1.

    Parameters
    ----------
    steps_per_year : float
        The least number of steps in a year.
    min_steps : int, default 1
        The least number of steps to each trade's last event.

    Examples
    --------
    >>> sabr = mc.Sabr(alpha=2.0, beta=0.5, vol_of_vol=0.4, rho=-0.3)
    >>> pricer = mc.MonteCarloPricer(market, {"ACME": sabr}, discretization=mc.SabrScheme(32))
    """

    def check(self, model: Model, market: AssetView, longest_step: float) -> None:
        self.require(model, Sabr)

    def step(self, model: Sabr, state: State, step: Step) -> State:
        if model.shift is None:
            return self._unshifted(model, state, step)
        # Half of the carry on either side of a step without it.
        half, shift = exp(0.5 * step.market.carry * step.dt), model.shift
        raised = np.maximum(state[0] * half + shift, 0.0)
        x, a = self._unshifted(model, (raised, state[1]), step.with_carry(0.0))
        return (x - shift) * half, a

    def _unshifted(self, model: Sabr, state: State, step: Step) -> State:
        (x, a), (z0, z1), root_dt = state, step.normals, math.sqrt(step.dt)
        rho, spread, growth = model.rho, model.vol_of_vol * root_dt, step.market.carry * step.dt
        deviation, a = _volatilities(
            x, a, z0, z1, model.beta, spread, rho, np.sqrt(1.0 - rho * rho), 0.5 * growth, root_dt
        )
        if model.beta >= 1:
            return _lognormal_step(x, deviation, z0, growth), a
        beta = float(model.beta)
        depth = -math.log1p(-beta) / beta if beta else 1.0
        return _absorbed_step(x, deviation, z0, step.uniform(0), beta, depth, exp(growth)), a
