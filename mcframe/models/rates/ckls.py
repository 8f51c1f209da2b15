"""Short rates whose volatility is a power of the rate."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import maximum, positive_power, where
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.periods import by_period
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import TimeLike
from mcframe.models.quadratic_exponential import QuadraticExponential
from mcframe.models.rates.mean_reversion import MeanReverting
from mcframe.models.square_root import (
    SWITCH,
    TINY,
    decay_time,
    exponential_draw,
    exponential_terms,
    next_moments,
    quadratic_terms,
)
from mcframe.validation import NON_NEGATIVE, Real, checked, checked_number

LEVEL = by_period(Real(at_least=0, percent_from=1))


@fused()
def _matched_step(r: Value, z: Value, vol: Value, decay: Value, pull: Value, span: Value) -> Value:
    """A draw that is never negative, with the mean and variance of the square-root process."""
    mean, spread = next_moments(r, decay, pull, span)
    linear, square = quadratic_terms(mean, spread, vol)
    smooth = maximum(mean + vol * (z * (linear + square * z) - square), 0.0)
    variance = vol * vol * spread
    chance, size = exponential_terms(mean, variance)
    return where(variance > SWITCH * mean * mean, exponential_draw(chance, size, z), smooth)


@fused()
def _root_vol(r: Value, vol: Value, gamma: Value, decay: Value, pull: Value) -> Value:
    """The volatility of the square-root process that matches at the step's average rate."""
    return vol * positive_power(0.5 * (r + r * decay + pull) + TINY, gamma - 0.5)


class PowerRate(MeanReverting):
    """A mean-reverting short rate with the diffusion coefficient ``vol * r ** gamma``."""

    if TYPE_CHECKING:

        @property
        def gamma(self) -> float: ...

    def default_scheme(self) -> Discretization:
        return QuadraticExponential(16 * math.ceil(max(2.0, self.mean_reversion)), min_steps=32)

    def bind(self, market: Market, asset: str) -> Model:
        bound, today = super().bind(market, asset), market.discount_curve.zero_rate(0.0)
        if today < 0 and self.gamma > 0:
            raise InputError(
                f"Market.rate is today's short rate, and must be >= 0 for {type(self).__name__}, "
                f"got {today:g}; Vasicek and HullWhite allow negative rates"
            )
        return bound

    def check_scheme(self, scheme: Discretization, market: AssetView, longest_step: float) -> None:
        if isinstance(scheme, QuadraticExponential) and not scheme.martingale:
            raise InputError(
                f"QuadraticExponential.martingale=False is for Heston's price; {self!r} has none"
            )
        super().check_scheme(scheme, market, longest_step)

    def _floored(self, rate: Value) -> Value:
        return np.maximum(rate, 0.0) if self.gamma > 0 else rate

    def price(self, t: float, state: State, market: AssetView) -> Value:
        return self._floored(state[0])

    def diffusion(self, t: float, x: Value, market: AssetView) -> Value:
        return self.vol * np.maximum(x, 0.0) ** self.gamma

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        return self.diffusion(t, state[0], market)

    def quadratic_exponential_step(self, rate: Value, step: Step) -> Value:
        """The next rate, with its exact mean.

        Parameters
        ----------
        rate : array
            The short rate on each path, at the start of the step.
        step : Step
            Its times, its draws and the market over it.
        """
        speed, z = self.mean_reversion, step.normals[0]
        span, decay = decay_time(speed, step.dt), np.exp(-speed * step.dt)
        pull = speed * self._level_from(step.start) * span
        if self.gamma > 0:
            return _matched_step(rate, z, self._step_vol(rate, decay, pull), decay, pull, span)
        return rate * decay + pull + self.vol * np.sqrt(decay_time(2.0 * speed, step.dt)) * z

    def _step_vol(self, rate: Value, decay: Value, pull: Value) -> Value:
        return _root_vol(rate, self.vol, self.gamma, decay, pull)


@attrs.frozen
class Ckls(PowerRate):
    r"""The short rate of Chan, Karolyi, Longstaff and Sanders (1992).

    .. math:: dr = \kappa\,(\theta(t) - r)\,dt + \sigma\,r^\gamma\,dW

    Today's short rate is the market's ``rate``, which must be flat. The default scheme is
    :class:`QuadraticExponential`, which keeps the mean exact and cannot explode as Euler's does
    for :math:`\gamma > 1`. The rate is never negative unless :math:`\gamma = 0`.

    There is no bond formula, so bond options, caps and swaptions are refused. Tested against
    finite differences, and against :class:`Vasicek` and :class:`Cir`.

    Parameters
    ----------
    mean_reversion : float
        :math:`\kappa`, per year.
    level : float, or mapping of time to float
        :math:`\theta`, at least 0. In a mapping each level holds until its time, and the last
        carries on.
    vol : float
        :math:`\sigma`.
    gamma : float
        At least 0. Vasicek is 0, CIR is 0.5, and Brennan-Schwartz is 1.

    Examples
    --------
    >>> ckls = mc.Ckls(mean_reversion=0.6, level=0.07, vol=1.3, gamma=1.5)
    >>> pricer = mc.MonteCarloPricer(mc.Market(rate=0.05), {}, short_rate=ckls)
    >>> round(pricer.price(mc.ZeroCouponBond(2.0)).value, 3)
    0.89
    """

    mean_reversion: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    level: float | Mapping[TimeLike, float] = attrs.field(converter=checked(LEVEL))
    vol: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    gamma: float = attrs.field(converter=checked_number(NON_NEGATIVE))
