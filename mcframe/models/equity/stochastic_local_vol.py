"""Heston's variance times a leverage function that makes it reprice a surface."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log, maximum, minimum, where
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.surface import VolSurface
from mcframe.market.times import SAME_TIME
from mcframe.models.equity.heston import Heston
from mcframe.models.equity.local_vol import PARTICLES, LocalVol, log_milstein
from mcframe.models.quadratic_exponential import QuadraticExponential
from mcframe.models.square_root import (
    SWITCH,
    decay_time,
    exponential_draw,
    exponential_terms,
    next_moments,
    quadratic_terms,
)
from mcframe.numerics.tables import height_at
from mcframe.overrides import evolved, is_ours
from mcframe.validation import (
    Real,
    brief,
    checked,
    checked_number,
    instance_of,
    whole,
)

_MOST_RATIO = 400.0
"""Of a path's variance to the local one."""


def _target(name: str, value: Any) -> Any:
    if not isinstance(value, VolSurface | LocalVol):
        raise InputError(f"{name} must be a VolSurface or a LocalVol, got {brief(value)}")
    return value


def _quadratic(v: Value, z: Value, xi: Value, decay: Value, pull: Value, span: Value) -> Any:
    mean, spread = next_moments(v, decay, pull, span)
    linear, square = quadratic_terms(mean, spread, xi)
    return maximum(mean + xi * (z * (linear + square * z) - square), 0.0), mean, xi * xi * spread


@fused()
def _gentle_variance(
    v: Value, z0: Value, z1: Value, rho: Value, rho_bar: Value, *terms: Value
) -> Value:
    return _quadratic(v, rho * z0 + rho_bar * z1, *terms)[0]


@fused()
def _any_variance(
    v: Value, z0: Value, z1: Value, rho: Value, rho_bar: Value, *terms: Value
) -> Value:
    z = rho * z0 + rho_bar * z1
    usual, mean, variance = _quadratic(v, z, *terms)
    near_zero = exponential_draw(*exponential_terms(mean, variance), z)
    return where(variance > SWITCH * mean * mean, near_zero, usual)


@fused()
def _price_step(
    x: Value, growth: Value, a: Value, b: Value, v: Value, gain: Value, z: Value
) -> Value:
    """The skew term keeps Dupire's size, so the paths at one price have his third moment too."""
    scale = np.sqrt(minimum(v * gain, _MOST_RATIO))
    return log_milstein.__wrapped__(x, growth, a * scale, b, z)  # type: ignore[attr-defined]


@attrs.frozen(repr=False)
class StochasticLocalVol(Model):
    r"""Heston's variance times a leverage function, fitted so that it reprices a surface.

    .. math::

        dS = (r - q)\,S\,dt + L(t, S)\sqrt{v}\,S\,dW_1, \quad
        dv = \kappa\,(\theta - v)\,dt + m\,\xi\sqrt{v}\,dW_2, \quad
        L^2 = \sigma_{\text{Dupire}}^2 / E[v \mid S]

    The expectation is fitted on particles, on each run's own time grid, with cash dividends and
    any ``short_rate`` model. Where it cannot be, an :class:`AccuracyWarning` says where and why.
    Greeks hold Dupire's volatility fixed, as for :class:`LocalVol`, and fit the leverage again for
    each bump. Tested against finite differences, and on real smiles.

    Parameters
    ----------
    surface : VolSurface or LocalVol
        The prices to match.
    heston : Heston
        The variance's own parameters, by period if wanted.
    mixing : float, default 1
        :math:`m`, the share of ``vol_of_vol`` that is kept. At 0 it is local volatility.
    particles : int, default 32,768
        The paths on which the leverage is fitted.

    Examples
    --------
    >>> surface = mc.VolSurface.from_quotes(market, "ACME", expiry=1.0, strike=100, vol=0.2)
    >>> model = mc.StochasticLocalVol(surface, mc.Heston(0.04, 1.5, 0.04, 0.5, -0.7), mixing=0.7)
    >>> round(mc.MonteCarloPricer(market, {"ACME": model}).price(call).value)
    10
    """

    factors = 2
    positive = True
    tabulated = True
    state_names = "log_price", "variance"
    vega_field: ClassVar[str | None] = "surface.vol"

    surface: Any = attrs.field(converter=checked(_target))
    heston: Heston = attrs.field(converter=checked(instance_of(Heston)))
    mixing: float = attrs.field(
        converter=checked_number(Real(at_least=0, percent_from=5)), default=1.0, kw_only=True
    )
    particles: int = attrs.field(
        converter=checked(whole(1024, 2**22)), default=PARTICLES, kw_only=True
    )
    leverage: Any = attrs.field(default=None, init=False, eq=False)

    def __attrs_post_init__(self) -> None:
        if not is_ours(self.heston):
            raise InputError(
                "StochasticLocalVol.heston gives only its parameters, so it must be a Heston and "
                f"not a subclass; got {brief(self.heston)}"
            )
        if not (self.heston.v0 > 0 or all(x.kappa * x.theta > 0 for x in self.heston.periods())):
            raise InputError(
                f"StochasticLocalVol.heston must have a variance above 0, got {self.heston!r}"
            )

    def __repr__(self) -> str:
        return f"StochasticLocalVol({self.surface!r}, {self.heston!r}, mixing={self.mixing!r})"

    def bind(self, market: Market, asset: str) -> Model:
        local = self.surface if isinstance(self.surface, LocalVol) else LocalVol(self.surface)
        local, heston = local.bind(market, asset), self.heston.bind(market, asset)
        if local.table.nodes is None or local.table.nodes.points.size < 64:
            raise InputError(
                "StochasticLocalVol fits its leverage on the spots of its LocalVol, which must be "
                f"at least 64; got {len(local.spots or ())}. Give a function or a VolSurface"
            )
        is_same = local is self.surface and heston is self.heston
        return self if is_same else evolved(self, surface=local, heston=heston)

    def fitted_on(self) -> tuple[Any, ...]:
        """:meta private:"""
        return type(self), self.surface.fitted_on(), self.heston, self.mixing

    def breakpoints(self) -> Sequence[float]:
        return [*self.surface.breakpoints(), *self.heston.breakpoints()]

    def diagnostics(self) -> Mapping[str, Any]:
        return {**self.surface.diagnostics(), **(self.leverage.facts if self.leverage else {})}

    def default_scheme(self) -> Discretization:
        local: Any = self.surface.default_scheme() if isinstance(self.surface, LocalVol) else None
        # A step's tails, and so the bias, grow with the variance's own variance.
        spread = max(
            (self.mixing * x.vol_of_vol) ** 2
            / ((x.kappa + 0.5) * (x.theta + self.heston.v0) + 1e-9)
            for x in self.heston.periods()
        )
        steps = 256 * min(math.ceil(spread / 4), 4) if spread > 0.1 else 128
        yearly, least = (local.steps_per_year, local.min_steps) if local else (0, 0)
        return QuadraticExponential(max(steps, yearly), min_steps=max(min(steps, 384), least))

    def keeps_forward(self, scheme: Discretization) -> bool:
        return type(scheme) is QuadraticExponential

    def initial_state(self, market: AssetView) -> State:
        return np.log(market.spot), self.heston.v0

    def price(self, t: float, state: State, market: AssetView) -> Value:
        return exp(state[0])

    def with_price(self, t: float, state: State, price: Value, market: AssetView) -> State:
        return log(np.maximum(price, 1e-150)), state[1]

    def _squared_leverage(self, t: float, x: Value) -> Value:
        table, now = self.surface.table, t + 10 * SAME_TIME
        (vol,) = table.look_up(now, now, x)
        if self.leverage is None:
            return vol * vol / max(self.heston.v0, 1e-8)
        return (
            vol
            * vol
            * height_at(self.leverage.row_at(t), table.nodes.position(x), table.nodes.last_cell)
        )

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        return exp(state[0]) * np.sqrt(self._squared_leverage(t, state[0]) * state[1])

    def log_variance(self, t: float, state: State, market: AssetView) -> Any:
        (x, v), now, reach = state, self.heston.during(t), 0.01
        square = self._squared_leverage(t, x)
        slope = (self._squared_leverage(t, x + reach) - square) / reach
        return square * v, slope * v + now.rho * now.vol_of_vol * self.mixing * np.sqrt(square)

    def check_joint_step(self, scheme: QuadraticExponential, longest: float) -> None:
        """:meta private:"""
        if not scheme.martingale:
            raise InputError("QuadraticExponential.martingale must be True for StochasticLocalVol")

    def joint_step(self, scheme: QuadraticExponential, state: State, step: Step) -> State:
        """:meta private:"""
        (x, v), (z0, z1), dt, table = state, step.normals, step.dt, self.surface.table
        kappa, theta, xi, rho = self.heston.during(step.start)
        xi, span = xi * self.mixing, decay_time(kappa, dt)
        decay, pull, half = (
            np.exp(-kappa * dt),
            kappa * theta * span,
            step.market.carry * (0.5 * dt),
        )
        middle, own = x + half, v + 0.5 * pull  # Never zero, so that every path can move.
        position = table.nodes.position(middle)
        a, b = table.second_order(step, middle, position)
        gain = 1.0 / max(self.heston.v0, 1e-8)
        if self.leverage is not None:
            vols = table.row(step.start, step.end)
            row = self.leverage.row(step.index, table.nodes, position, own, vols)
            gain = height_at(row, position, table.nodes.last_cell)
        draw = _gentle_variance if xi * xi <= 2 * SWITCH * kappa * theta else _any_variance
        later = draw(v, z0, z1, rho, np.sqrt(1.0 - rho * rho), xi, decay, pull, span)
        return _price_step(middle, half, a, b, own, gain, z0), later
