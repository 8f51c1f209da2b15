"""Short-rate models given by a drift and a diffusion coefficient."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, ShortRateModel, State
from mcframe.dynamics.diffusion import DiffusionModel, price_move
from mcframe.dynamics.step import AssetView, Step
from mcframe.dynamics.system import System
from mcframe.dynamics.weak_order_two import WeakOrder2
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.validation import brief


@fused()
def add_trapezoid(total: Value, start: Value, end: Value, weight: Value, rest: Value) -> Value:
    return total + weight * (start + end) + rest


class ShortRateDiffusion(ShortRateModel, DiffusionModel):
    r"""A short rate :math:`dr = a(t, r)\,dt + b(t, r)\,dW`, written as two methods.

    Write :meth:`~DiffusionModel.drift` and :meth:`~DiffusionModel.diffusion` for the rate alone.
    This class adds its integral, by the trapezoid rule, so the state is ``(rate, integral)``. The
    default scheme is :class:`WeakOrder2` with 32 steps a year, and at least 16.

    Today's short rate is the market's ``rate``, and the model makes the rest of the curve. So a
    curve that is not flat is refused; a model that fits one overrides :meth:`~Model.bind`. Add
    :meth:`~ShortRateModel.bond` to price bond options, caps and swaptions.

    Tested against the Vasicek and CIR bond prices.

    Examples
    --------
    >>> @attrs.frozen
    ... class MyVasicek(mc.ShortRateDiffusion):
    ...     speed: float
    ...     level: float
    ...     vol: float
    ...     def drift(self, t, r, market):
    ...         return self.speed * (self.level - r)
    ...     def diffusion(self, t, r, market):
    ...         return self.vol
    >>> pricer = mc.MonteCarloPricer(mc.Market(0.03), {}, short_rate=MyVasicek(0.1, 0.05, 0.01))
    >>> round(pricer.price(mc.ZeroCouponBond(2.0)).value, 4)
    0.9384
    """

    def default_scheme(self) -> Discretization:
        return WeakOrder2(32, min_steps=16)

    def bind(self, market: Market, asset: str) -> Model:
        if not market.discount_curve.is_flat:
            raise InputError(
                f"Market.rate must be one number for {type(self).__name__}, which reads it as "
                f"today's short rate and makes its own curve; got {brief(market.rate)}. "
                "HullWhite fits a curve"
            )
        return self

    def initial_state(self, market: AssetView) -> State:
        return market.spot, 0.0

    def accrued(self, t: float, state: State) -> Value:
        return state[1]

    def regressors(self, t: float, state: State, market: AssetView) -> Sequence[Value]:
        return (self.price(t, state, market),)

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        system = System(self, market, 0.0)
        (coefficient,) = system.diffusion(t, state[:1])
        slope = price_move(attrs.evolve(system, form=()), t, state, [coefficient, 0.0])
        return np.abs(slope)

    def check_scheme(self, scheme: Discretization, market: AssetView, longest_step: float) -> None:
        scheme.check(_RateAlone(self), market, longest_step)
        if scheme.steps_per_year is None and type(self).advance is ShortRateDiffusion.advance:
            raise InputError(
                f"discretization {scheme!r} needs a steps_per_year for {self!r}, whose integral "
                "comes from the trapezoid rule"
            )

    def advance(self, scheme: Discretization, state: State, step: Step) -> State:
        moved = scheme.step(
            _RateAlone(self), state[0], attrs.evolve(step, normals=step.normals[:1])
        )
        return moved, self._accrue(state, moved, step)

    def _accrue(self, state: State, moved: Value, step: Step) -> Value:
        """The integral at the end of a step that takes the first entry to ``moved``."""
        start = self.price(step.start, state, step.market)
        end = self.price(step.end, (moved, state[1]), step.market)
        return add_trapezoid(state[1], start, end, step.dt / 2, 0.0)


class _RateAlone(DiffusionModel):
    """A short-rate model as a scheme sees it: one variable and one factor, with no integral."""

    def __init__(self, model: ShortRateDiffusion) -> None:
        self._model = model

    def __repr__(self) -> str:
        return repr(self._model)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)  # A scheme may ask for more, such as exact_step.

    def default_scheme(self) -> Discretization:
        return self._model.default_scheme()

    def initial_state(self, market: AssetView) -> State:
        return self._model.initial_state(market)[0]

    def drift(self, t: float, x: State, market: AssetView) -> State:
        return self._model.drift(t, x, market)

    def diffusion(self, t: float, x: State, market: AssetView) -> State:
        return self._model.diffusion(t, x, market)

    def diffusion_derivative(self, t: float, x: State, market: AssetView) -> State | None:
        return self._model.diffusion_derivative(t, x, market)
