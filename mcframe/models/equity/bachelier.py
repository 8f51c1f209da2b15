"""Models whose price moves by amounts, and so may be zero or below."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, maximum
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, State
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.schemes import Euler, Exact
from mcframe.dynamics.step import AssetView, Step
from mcframe.validation import (
    CORRELATION,
    NON_NEGATIVE,
    Real,
    checked_number,
)


@fused(continuous=True)
def _normal_step(x: Value, growth: Value, deviation: Value, z: Value) -> Value:
    """A shock grows by the carry for the rest of the step: sinh(g) / g, to rounding for |g| < 1."""
    square, spread = growth * growth, 1.0
    for k in range(8, 0, -1):
        spread = 1.0 + spread * square / (2 * k * (2 * k + 1))
    return exp(0.5 * growth) * (x * exp(0.5 * growth) + deviation * np.sqrt(spread) * z)


@attrs.frozen
class Bachelier(DiffusionModel):
    r"""A normal price, :math:`dS = (r - q)\,S\,dt + \sigma\,dW`, which may start at or below zero.

    For a forward or a spread, set the dividend yield to the rate. The default scheme is
    :class:`Exact`. Tested against Bachelier's formula.

    Parameters
    ----------
    vol : float
        :math:`\sigma`, in price units per root year.

    Examples
    --------
    >>> oil = mc.Market(0.0, {"OIL": mc.Asset(-5.0)})
    >>> pricer = mc.MonteCarloPricer(oil, {"OIL": mc.Bachelier(vol=20.0)})
    >>> round(pricer.price(mc.European("OIL", mc.Call(0), 1.0)).value, 2)
    5.73
    """

    vol: float = attrs.field(converter=checked_number(NON_NEGATIVE))

    shocks_grow = True  # By the carry, so an early one in a step counts for more.

    def default_scheme(self) -> Discretization:
        return Exact()

    def keeps_forward(self, scheme: Discretization) -> bool:
        return type(scheme) is Exact

    def drift(self, t: float, x: Value, market: AssetView) -> Value:
        return market.carry * x

    def diffusion(self, t: float, x: Value, market: AssetView) -> Value:
        return self.vol + 0.0 * x

    def exact_step(self, x: Value, step: Step) -> Value:
        """The price at the end of a step, with the carry at its average over the step.

        Parameters
        ----------
        x : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        step : Step
            Its times, its draws and the market over it.
        """
        deviation = self.vol * math.sqrt(step.dt)
        return _normal_step(x, step.market.carry * step.dt, deviation, step.normals[0])


@fused(outputs=2)
def _sabr_step(
    x: Value, a: Value, z0: Value, z1: Value, growth: Value, spread: Value, rho: Value,
    rho_bar: Value, root_dt: float,
) -> tuple[Value, Value]:  # fmt: skip
    """The part of the shock that moves the volatility is exact, as that volatility's own change."""
    z = rho * z0 + rho_bar * z1
    u = spread * (z - 0.5 * spread)
    ratio = 1.0 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u / 720))))
    later = a * exp(u)
    own = np.sqrt(maximum(a * later, 1e-300)) * (1.0 + spread * spread * (z * z + 2.0) / 12.0)
    shock = rho * a * ratio * (z - 0.5 * spread) + rho_bar * own * (rho_bar * z0 - rho * z1)
    return exp(0.5 * growth) * (x * exp(0.5 * growth) + shock * root_dt), later


@attrs.frozen
class NormalSabr(DiffusionModel):
    r"""SABR with :math:`\beta = 0` and no boundary, so the price may start at or below zero.

    .. math::

        dS = (r - q)\,S\,dt + a\,dW_1, \quad da = \nu\,a\,dW_2, \quad dW_1\,dW_2 = \rho\,dt

    Under :class:`Euler`, the default, the volatility's step and its share of the price's are exact.
    Tested against Bachelier's formula, and against plain simulation of the volatility.

    Parameters
    ----------
    alpha : float
        Today's :math:`a`, in price units per root year.
    vol_of_vol : float
        :math:`\nu`, per root year.
    rho : float
        The correlation of price and volatility.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(
    ...     mc.Market(0.0, {"F": mc.Asset(-0.002)}), {"F": mc.NormalSabr(0.01, 0.0, 0.0)}
    ... )
    >>> round(pricer.price(mc.European("F", mc.Call(-0.002), 5.0)).value, 4)
    0.0089
    """

    factors = 2
    state_names = "price", "vol"

    alpha: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    vol_of_vol: float = attrs.field(converter=checked_number(Real(at_least=0, percent_from=15)))
    rho: float = attrs.field(converter=checked_number(CORRELATION))

    def default_scheme(self) -> Discretization:
        doublings = sum(bool(self.vol_of_vol**2 > level) for level in (0.5, 2.0, 8.0))
        return Euler(16 * 2**doublings, min_steps=16)

    def initial_state(self, market: AssetView) -> State:
        return market.spot, self.alpha

    def factor_correlation(self) -> Sequence[Sequence[Value]]:
        return (1.0, self.rho), (self.rho, 1.0)

    def drift(self, t: float, x: State, market: AssetView) -> State:
        return market.carry * x[0], 0.0

    def diffusion(self, t: float, x: State, market: AssetView) -> State:
        return x[1], self.vol_of_vol * x[1]

    def advance(self, scheme: Discretization, state: State, step: Step) -> State:
        if type(scheme) is not Euler:
            return scheme.step(self, state, step)
        root, rho = math.sqrt(step.dt), self.rho
        terms = step.market.carry * step.dt, self.vol_of_vol * root, rho, np.sqrt(1.0 - rho * rho)
        return _sabr_step(*state, *step.normals, *terms, root)
