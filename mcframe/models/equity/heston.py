"""The Heston model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log
from mcframe.dynamics.base import Discretization, State
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.periods import ByPeriod, by_period, changes, in_years, spans, value_from
from mcframe.dynamics.schemes import Euler
from mcframe.dynamics.step import AssetView, Step
from mcframe.market.market import Market
from mcframe.models.equity.heston_mixing import VarianceOnly
from mcframe.models.equity.heston_step import Period, check_step, take_step
from mcframe.models.quadratic_exponential import QuadraticExponential
from mcframe.overrides import is_ours
from mcframe.validation import (
    CORRELATION,
    NON_NEGATIVE,
    Real,
    checked,
    checked_number,
)

VARIANCE = Real(at_least=0, percent_from=4)


def _log_ratio(z: Any) -> Any:
    """``log(1 + z) / z``, from real functions, which are several times faster than complex ones."""
    x, y = np.real(z), np.imag(z)
    log = np.log(np.hypot(1.0 + x, y)) + 1j * np.arctan2(y, 1.0 + x)
    if not np.count_nonzero(small := np.abs(x) + np.abs(y) < 1e-4):
        return log / z
    return np.where(small, 1 - z * (1 / 2 - z * (1 / 3 - z / 4)), log / np.where(small, 1.0, z))


@attrs.frozen
class Heston(DiffusionModel):
    r"""Stochastic variance that reverts to a mean.

    .. math::

        dS = (r - q)\,S\,dt + \sqrt{v}\,S\,dW_1, \quad
        dv = \kappa\,(\theta - v)\,dt + \xi\sqrt{v}\,dW_2, \quad dW_1\,dW_2 = \rho\,dt

    The state is the log price and the variance. The default scheme is
    :class:`QuadraticExponential`, with more steps the faster the variance moves. Plain
    :class:`Euler` is full truncation. Tested against Fourier prices, on Andersen's hard cases too.

    Each parameter but ``v0`` may be a mapping from a time to the value that holds until then. The
    last carries on.

    Parameters
    ----------
    v0 : float
        Today's variance: 0.04 is a volatility of 20%.
    kappa : float, or mapping of time to float
        The speed of mean reversion, per year.
    theta : float, or mapping of time to float
        The long-run variance.
    vol_of_vol : float, or mapping of time to float
        :math:`\xi`. The Feller condition need not hold.
    rho : float, or mapping of time to float
        The correlation of price and variance.

    Examples
    --------
    >>> heston = mc.Heston(v0=0.04, kappa=1.2, theta=0.04, vol_of_vol=0.3, rho=-0.5)
    >>> round(mc.MonteCarloPricer(market, {"ACME": heston}).price(call).value, 1)
    10.3
    """

    factors = 2
    positive = True
    state_names = "log_price", "variance"

    v0: float = attrs.field(converter=checked_number(VARIANCE))
    kappa: ByPeriod = attrs.field(converter=checked(by_period(NON_NEGATIVE)))
    theta: ByPeriod = attrs.field(converter=checked(by_period(VARIANCE)))
    vol_of_vol: ByPeriod = attrs.field(
        converter=checked(by_period(Real(at_least=0, percent_from=15)))
    )
    rho: ByPeriod = attrs.field(converter=checked(by_period(CORRELATION)))

    @property
    def _by_period(self) -> tuple[Any, ...]:
        return self.kappa, self.theta, self.vol_of_vol, self.rho

    def during(self, t: float) -> Period:
        """The parameters just after a time.

        :meta private:
        """
        return Period(*(value_from(x, t) for x in self._by_period))

    def periods(self) -> list[Period]:
        """:meta private:"""
        return [self.during(t) for t in (0.0, *changes(*self._by_period))]

    def bind(self, market: Market, asset: str) -> Heston:
        return in_years(self, market.clock, *Period._fields)

    def breakpoints(self) -> Sequence[float]:
        return changes(*self._by_period)

    def default_scheme(self) -> Discretization:
        speeds = (max(4.0, 1.5 * x.kappa, 4.0 * x.vol_of_vol) for x in self.periods())
        return QuadraticExponential(8 * math.ceil(max(speeds)), min_steps=32)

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

    def log_variance(self, t: float, state: State, market: AssetView) -> Any:
        now = self.during(t)
        return np.maximum(state[1], 0.0), now.rho * now.vol_of_vol

    def factor_correlation(self) -> Sequence[Sequence[Value]] | None:
        return None if isinstance(self.rho, Mapping) else ((1.0, self.rho), (self.rho, 1.0))

    def drift(self, t: float, x: State, market: AssetView) -> State:
        v, now = np.maximum(x[1], 0.0), self.during(t)
        return market.carry - 0.5 * v, now.kappa * (now.theta - v)

    def diffusion(self, t: float, x: State, market: AssetView) -> State:
        vol, now = np.sqrt(np.maximum(x[1], 0.0)), self.during(t)
        own = now.vol_of_vol * vol
        if isinstance(self.rho, Mapping):
            return vol, (now.rho * own, np.sqrt(1.0 - now.rho * now.rho) * own)
        return vol, own

    def check_joint_step(self, scheme: QuadraticExponential, longest: float) -> None:
        """:meta private:"""
        for period in self.periods():
            check_step(self, period, scheme, longest)

    def joint_step(self, scheme: QuadraticExponential, state: State, step: Step) -> State:
        """:meta private:"""
        return take_step(self.during(step.start), scheme, state, step)

    def log_characteristic(self, u: Any, t: float) -> Any:
        """``log E exp(i u log(S_t / forward))``, on the branch that does not wrap.

        It is arranged to divide by neither ``vol_of_vol`` nor ``kappa``.

        Parameters
        ----------
        u : complex array
            The argument of the characteristic function.
        t : float
            The time, in years from today.
        """
        source, total, slope = u * (u + 1j), 0.0, 0.0
        for start, end in reversed(list(spans(0.0, t, *self._by_period))):
            (kappa, theta, xi, rho), length = self.during(start), end - start
            speed = kappa - 1j * rho * xi * u
            root = np.sqrt(speed * speed + xi * xi * source) + 1e-150
            span, limit = -np.expm1(-root * length) / root, -source / (speed + root)
            covered = (limit - slope) * span
            bend = 0.5 * xi * xi * covered
            if kappa * theta:
                total = total + kappa * theta * (limit * length - covered * _log_ratio(bend))
            change = slope * (0.5 * xi * xi * slope - speed) - 0.5 * source
            slope = slope + change * span / (1 + bend)
        return total + self.v0 * slope
