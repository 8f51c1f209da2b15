"""Short rates driven by an Ornstein-Uhlenbeck process: Vasicek and Hull-White."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.periods import by_period
from mcframe.dynamics.schemes import Exact
from mcframe.dynamics.step import AssetView, Step
from mcframe.market.curves import ZeroCurve
from mcframe.market.market import Market
from mcframe.market.times import TimeLike
from mcframe.models.rates.mean_reversion import MeanReverting, affine_bond
from mcframe.models.square_root import decay_time
from mcframe.overrides import keeping_overrides
from mcframe.validation import NON_NEGATIVE, RATE, Real, checked

NORMAL_VOL = Real(at_least=0, percent_from=0.25)

# Highest power first. Below _SMALL they are exact to rounding, where the closed forms cancel.
_SMALL = 0.05
_FIRST_SERIES = [(-1) ** k / math.factorial(k + 2) for k in reversed(range(8))]
_SECOND_SERIES = [
    (-1) ** k * (2 ** (k + 2) - 2) / math.factorial(k + 3) for k in reversed(range(8))
]


def _integrals(speed: Value, t: float) -> tuple[Value, Value, Value]:
    """B(t) = (1 - exp(-speed t)) / speed, and the integrals of B and of its square up to ``t``."""
    span, u = decay_time(speed, t), speed * t
    if u > _SMALL:
        first = (t - span) / speed
        return span, first, (first - 0.5 * span * span) / speed
    first = second = 0.0
    for a, b in zip(_FIRST_SERIES, _SECOND_SERIES, strict=True):
        first, second = first * u + a, second * u + b
    return span, first * t**2, second * t**3


@fused(outputs=2)
def _joint_step(
    x: Value, total: Value, z0: Value, z1: Value, speed: Value, level: Value, span: Value,
    shock: Value, shared: Value, own: Value, dt: float,
) -> Any:  # fmt: skip
    """The integral is Gaussian, and the equation itself then gives the rate."""
    excess = (x - level) * span + shared * z0 + own * z1
    return x - speed * excess + shock * z0, total + level * dt + excess


class _Gaussian(MeanReverting):
    """The first normal is the Brownian increment; the second is what the integral adds to it."""

    factors = 2

    def default_scheme(self) -> Discretization:
        return Exact()

    def diffusion(self, t: float, x: Value, market: AssetView) -> Value:
        return self.vol

    def diffusion_derivative(self, t: float, x: Value, market: AssetView) -> Value:
        return 0.0

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        return self.vol

    def advance(self, scheme: Discretization, state: State, step: Step) -> State:
        if isinstance(scheme, Exact):
            return scheme.step(self, state, step)
        return super().advance(scheme, state, step)

    def exact_step(self, state: State, step: Step) -> State:
        """The rate and its integral at the end of a step, from their joint law."""
        speed, vol, dt, root = self.mean_reversion, self.vol, step.dt, math.sqrt(step.dt)
        span, first, second = _integrals(speed, dt)
        loadings = vol * root, vol * first / root, vol * np.sqrt(second - first * first / dt)
        level = self._level_from(step.start)
        return _joint_step(*state, *step.normals, speed, level, span, *loadings, dt)

    def terminal_shift(self, start: float, end: float, horizon: float) -> tuple[float, float]:
        """The means of a step's normals when the bond to ``horizon`` is the numeraire.

        :meta private:
        """
        speed, vol, dt = self.mean_reversion, self.vol, end - start
        _, first, second = _integrals(speed, dt)
        later = decay_time(speed, horizon - end)
        kept, own = 1.0 - speed * later, math.sqrt(max(second - first * first / dt, 0.0))
        return -vol * (kept * first + later * dt) / math.sqrt(dt), -vol * kept * own

    def _convexity(self, life: float) -> Value:
        """Half the variance of the integral over ``life`` years."""
        return 0.5 * self.vol * self.vol * _integrals(self.mean_reversion, life)[2]


@attrs.frozen
class Vasicek(_Gaussian):
    r"""The Ornstein-Uhlenbeck short rate, :math:`dr = \kappa\,(\theta(t) - r)\,dt + \sigma\,dW`.

    Today's short rate is the market's ``rate``, which must be flat. The default scheme is
    :class:`Exact`, in the rate and its integral together. Tested against QuantLib's bonds and
    bond options.

    Parameters
    ----------
    mean_reversion : float
        :math:`\kappa`, per year. It may be 0.
    level : float, or mapping of time to float
        :math:`\theta`. In a mapping each level holds until its time, and the last carries on.
    vol : float
        :math:`\sigma`, in rate units per root year: 0.01 is 100 basis points.

    Examples
    --------
    >>> vasicek = mc.Vasicek(mean_reversion=0.1, level=0.05, vol=0.01)
    >>> pricer = mc.MonteCarloPricer(mc.Market(rate=0.03), {}, short_rate=vasicek)
    >>> round(pricer.price(mc.ZeroCouponBond(10.0)).value, 4)
    0.6941
    """

    mean_reversion: float = checked(NON_NEGATIVE)
    level: float | Mapping[TimeLike, float] = checked(by_period(RATE))
    vol: float = checked(NORMAL_VOL)

    def bond(self, t: float, maturity: float, state: State) -> Value:
        speed, life = self.mean_reversion, maturity - t
        cost = self._level_cost(t, maturity, lambda left: left - decay_time(speed, left))
        return affine_bond(self._convexity(life) - cost, decay_time(speed, life), state[0])


@attrs.frozen
class HullWhite(_Gaussian):
    r"""The short rate :math:`dr = (\vartheta(t) - a\,r)\,dt + \sigma\,dW`, fitted to the curve.

    :math:`\vartheta` is such that every bond reprices the market's ``rate``, which may be any
    curve. The default scheme is :class:`Exact`, in the rate and its integral together, so steps
    run from event to event. Tested against QuantLib's bond options, caps and swaptions, and
    against the Black-Scholes-Hull-White formula.

    Parameters
    ----------
    mean_reversion : float
        :math:`a`, per year. At 0 it is the Ho-Lee model.
    vol : float
        :math:`\sigma`, in rate units per root year: 0.01 is 100 basis points.

    Examples
    --------
    >>> market = mc.Market(0.05, {"ACME": mc.Asset(100)}, correlation={("ACME", "rate"): 0.3})
    >>> hybrid = mc.MonteCarloPricer(market, models, short_rate=mc.HullWhite(0.1, vol=0.01))
    >>> round(hybrid.price(call).value, 1)
    10.5
    """

    level: ClassVar[float] = 0.0

    mean_reversion: float = checked(NON_NEGATIVE)
    vol: float = checked(NORMAL_VOL)

    def bind(self, market: Market, asset: str) -> Model:
        fitted = FittedHullWhite(self.mean_reversion, self.vol, curve=market.discount_curve)
        return keeping_overrides(self, fitted)


@attrs.frozen(slots=False, getstate_setstate=True)
class FittedHullWhite(HullWhite):
    """The state is the rate less its mean, and the integral of that. The curve gives the rest."""

    curve: ZeroCurve = attrs.field(repr=False, kw_only=True)

    def _log_discount(self, t: float) -> Value:
        """The log of the discount factor on the path whose state stays at zero."""
        return -self.curve.zero_rate(t) * t - self._convexity(t)

    def initial_state(self, market: AssetView) -> State:
        return 0.0, 0.0

    def price(self, t: float, state: State, market: AssetView) -> Value:
        h = 1e-6  # From the right, because the forward rate jumps at a pillar.
        now, later = self.curve.zero_rate(t), self.curve.zero_rate(t + h)
        forward = later + t * (later - now) / h
        return state[0] + (forward + 0.5 * (self.vol * decay_time(self.mean_reversion, t)) ** 2)

    def accrued(self, t: float, state: State) -> Value:
        return state[1] - self._log_discount(t)

    def bond(self, t: float, maturity: float, state: State) -> Value:
        life = maturity - t
        log_scale = self._log_discount(maturity) - self._log_discount(t) + self._convexity(life)
        return affine_bond(log_scale, decay_time(self.mean_reversion, life), state[0])
