"""Short rates driven by an Ornstein-Uhlenbeck process: Vasicek and Hull-White."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.periods import ByPeriod, by_period, changes, in_years, value_from
from mcframe.dynamics.schemes import Exact
from mcframe.dynamics.step import AssetView, Step
from mcframe.market.curves import ZeroCurve
from mcframe.market.market import Market
from mcframe.market.times import TimeLike
from mcframe.models.rates.gaussian_factors import GaussianFactors, integrals
from mcframe.models.rates.mean_reversion import MeanReverting, affine_bond
from mcframe.models.square_root import decay_time
from mcframe.overrides import keeping_overrides
from mcframe.validation import (
    NON_NEGATIVE,
    RATE,
    REAL,
    Real,
    checked,
    checked_number,
    quietly,
)

NORMAL_VOL = Real(at_least=0, percent_from=0.25)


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
        return value_from(self.vol, t)

    def diffusion_derivative(self, t: float, x: Value, market: AssetView) -> Value:
        return 0.0

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        return value_from(self.vol, t)

    def advance(self, scheme: Discretization, state: State, step: Step) -> State:
        if isinstance(scheme, Exact):
            return scheme.step(self, state, step)
        return super().advance(scheme, state, step)

    def exact_step(self, state: State, step: Step) -> State:
        """The rate and its integral at the end of a step, from their joint law.

        Parameters
        ----------
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        step : Step
            Its times, its draws and the market over it.
        """
        speed, vol, dt = self.mean_reversion, value_from(self.vol, step.start), step.dt
        span, *units = self._unit_step(dt)
        loadings = (vol * x for x in units)
        level = self._level_from(step.start)
        return _joint_step(*state, *step.normals, speed, level, span, *loadings, dt)

    @functools.cached_property
    def _unit_steps(self) -> dict[float, tuple[Value, ...]]:
        return {}

    def _unit_step(self, dt: float) -> tuple[Value, ...]:
        """Kept, since most grids have few lengths of step."""
        if (key := float(f"{dt:.11e}")) not in self._unit_steps:
            (span, first, second), root = integrals(self.mean_reversion, key), math.sqrt(key)
            self._unit_steps[key] = span, root, first / root, np.sqrt(second - first * first / key)
        return self._unit_steps[key]

    def terminal_shift(self, start: float, end: float, horizon: float) -> tuple[float, float]:
        """The means of a step's normals when the bond to ``horizon`` is the numeraire.

        :meta private:
        """
        speed, vol, dt = self.mean_reversion, value_from(self.vol, start), end - start
        _, first, second = integrals(speed, dt)
        later = decay_time(speed, horizon - end)
        kept, own = 1.0 - speed * later, math.sqrt(max(second - first * first / dt, 0.0))
        return -vol * (kept * first + later * dt) / math.sqrt(dt), -vol * kept * own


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

    mean_reversion: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    level: float | Mapping[TimeLike, float] = attrs.field(converter=checked(by_period(RATE)))
    vol: float = attrs.field(converter=checked_number(NORMAL_VOL))

    def bond(self, t: float, maturity: float, state: State) -> Value:
        speed, life = self.mean_reversion, maturity - t
        cost = self._level_cost(t, maturity, lambda left: left - decay_time(speed, left))
        convexity = 0.5 * self.vol * self.vol * integrals(speed, life)[2]
        return affine_bond(convexity - cost, decay_time(speed, life), state[0])


@attrs.frozen
class HullWhite(_Gaussian):
    r"""The short rate :math:`dr = (\vartheta(t) - a\,r)\,dt + \sigma(t)\,dW`, fitted to a curve.

    :math:`\vartheta` is such that every bond reprices the market's ``rate``, which may be any
    curve. The default scheme is :class:`Exact`, in the rate and its integral together, so steps
    run from event to event. Tested against QuantLib's bond options, caps and swaptions, and
    against the Black-Scholes-Hull-White formula.

    Parameters
    ----------
    mean_reversion : float
        :math:`a`, per year, of either sign. At 0 it is the Ho-Lee model.
    vol : float, or mapping of time to float
        :math:`\sigma`, in rate units per root year: 0.01 is 100 basis points. In a mapping each
        value holds until its time, and the last carries on.

    Examples
    --------
    >>> market = mc.Market(0.05, {"ACME": mc.Asset(100)}, correlation={("ACME", "rate"): 0.3})
    >>> hybrid = mc.MonteCarloPricer(market, models, short_rate=mc.HullWhite(0.1, vol=0.01))
    >>> round(hybrid.price(call).value, 1)
    10.5
    """

    level: ClassVar[float] = 0.0

    mean_reversion: float = attrs.field(converter=checked_number(REAL))
    vol: ByPeriod = attrs.field(converter=checked(by_period(NORMAL_VOL)))  # type: ignore[assignment]

    def bind(self, market: Market, asset: str) -> Model:
        vol = in_years(self, market.clock, "vol").vol
        with quietly():
            fitted = FittedHullWhite(self.mean_reversion, vol, curve=market.discount_curve)
        return keeping_overrides(self, fitted)

    def breakpoints(self) -> Sequence[float]:
        return changes(self.vol)


@attrs.frozen(slots=False, getstate_setstate=True)
class FittedHullWhite(HullWhite):
    """The state is the rate less its mean, and the integral of that. The curve gives the rest."""

    curve: ZeroCurve = attrs.field(repr=False, kw_only=True)

    @functools.cached_property
    def gaussian(self) -> GaussianFactors:
        return GaussianFactors([self.mean_reversion], [self.vol], 1.0, self.curve)

    def initial_state(self, market: AssetView) -> State:
        return 0.0, 0.0

    def price(self, t: float, state: State, market: AssetView) -> Value:
        return state[0] + self.gaussian.mean_rate(t)

    def accrued(self, t: float, state: State) -> Value:
        return state[1] + self.gaussian.mean_accrued(t)

    def bond(self, t: float, maturity: float, state: State) -> Value:
        return self.gaussian.bond(t, maturity, state)
