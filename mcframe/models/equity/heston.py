"""The Heston model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log
from mcframe.dynamics.base import Discretization, State
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.schemes import Euler
from mcframe.dynamics.step import AssetView, Step
from mcframe.models.equity.heston_mixing import VarianceOnly
from mcframe.models.equity.heston_step import check_step, take_step
from mcframe.models.quadratic_exponential import QuadraticExponential
from mcframe.overrides import is_ours
from mcframe.validation import CORRELATION, NON_NEGATIVE, Real, checked

VARIANCE = Real(at_least=0, percent_from=4)


@attrs.frozen
class Heston(DiffusionModel):
    r"""Stochastic variance that reverts to a mean.

    .. math::

        dS = (r - q)\,S\,dt + \sqrt{v}\,S\,dW_1, \quad
        dv = \kappa\,(\theta - v)\,dt + \xi\sqrt{v}\,dW_2, \quad dW_1\,dW_2 = \rho\,dt

    The state is the log price and the variance. The default scheme is
    :class:`QuadraticExponential`, with more steps the faster the variance moves. Plain
    :class:`Euler` is full truncation. Tested against Fourier prices, on Andersen's hard cases too.

    Parameters
    ----------
    v0 : float
        Today's variance: 0.04 is a volatility of 20%.
    kappa : float
        The speed of mean reversion, per year.
    theta : float
        The long-run variance.
    vol_of_vol : float
        :math:`\xi`. The Feller condition need not hold.
    rho : float
        The correlation of price and variance.

    Examples
    --------
    >>> heston = mc.Heston(v0=0.04, kappa=1.2, theta=0.04, vol_of_vol=0.3, rho=-0.5)
    >>> round(mc.MonteCarloPricer(market, {"ACME": heston}).price(call).value, 1)
    10.3
    """

    factors = 2
    positive = True

    v0: float = checked(VARIANCE)
    kappa: float = checked(NON_NEGATIVE)
    theta: float = checked(VARIANCE)
    vol_of_vol: float = checked(Real(at_least=0, percent_from=15))
    rho: float = checked(CORRELATION)

    def default_scheme(self) -> Discretization:
        steps = 8 * math.ceil(max(4.0, 1.5 * self.kappa, 4.0 * self.vol_of_vol))
        return QuadraticExponential(steps, min_steps=32)

    def keeps_forward(self, scheme: Discretization) -> bool:
        own = scheme.inner if type(scheme) is VarianceOnly else scheme
        if type(own) is QuadraticExponential:
            return own.martingale
        return isinstance(own, Euler) and is_ours(own)

    def mixing_scheme(self, scheme: Discretization) -> Discretization | None:
        is_known = is_ours(scheme) and isinstance(scheme, QuadraticExponential | Euler)
        return VarianceOnly(scheme) if is_known else None

    def initial_state(self, market: AssetView) -> State:
        return np.log(market.spot), self.v0

    def price(self, t: float, state: State, market: AssetView) -> Value:
        return exp(state[0])

    def with_price(self, t: float, state: State, price: Value, market: AssetView) -> State:
        return log(np.maximum(price, 1e-150)), state[1]

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        return exp(state[0]) * np.sqrt(np.maximum(state[1], 0.0))

    def factor_correlation(self) -> Sequence[Sequence[Value]]:
        return (1.0, self.rho), (self.rho, 1.0)

    def drift(self, t: float, x: State, market: AssetView) -> State:
        v = np.maximum(x[1], 0.0)
        return market.carry - 0.5 * v, self.kappa * (self.theta - v)

    def diffusion(self, t: float, x: State, market: AssetView) -> State:
        vol = np.sqrt(np.maximum(x[1], 0.0))
        return vol, self.vol_of_vol * vol

    def check_joint_step(self, scheme: QuadraticExponential, longest: float) -> None:
        """:meta private:"""
        check_step(self, scheme, longest)

    def joint_step(self, scheme: QuadraticExponential, state: State, step: Step) -> State:
        """:meta private:"""
        return take_step(self, scheme, state, step)

    def log_characteristic(self, u: Any, t: float) -> Any:
        """``log E exp(i u log(S_t / forward))``, on the branch that does not wrap.

        It is arranged to divide by neither ``vol_of_vol`` nor ``kappa``.
        """
        xi = self.vol_of_vol
        source = u * (u + 1j)
        speed = self.kappa - 1j * self.rho * xi * u
        root = np.sqrt(speed * speed + xi * xi * source) + 1e-150
        span = -np.expm1(-root * t) / root
        limit = -source / (speed + root)
        bend = 0.5 * xi * xi * limit * span
        small = np.abs(bend) < 1e-4
        series = 1 - bend * (1 / 2 - bend * (1 / 3 - bend / 4))
        log_ratio = np.where(small, series, np.log(1 + bend) / np.where(small, 1.0, bend))
        from_mean = self.kappa * self.theta * limit * (t - span * log_ratio)
        return from_mean - self.v0 * 0.5 * source * span / (1 + bend)
