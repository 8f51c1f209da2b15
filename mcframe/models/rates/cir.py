"""The Cox-Ingersoll-Ross short rate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.schemes import Exact
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, TimeLike
from mcframe.models.rates.cir_transition import exact_transition
from mcframe.models.rates.ckls import LEVEL, PowerRate
from mcframe.models.rates.mean_reversion import affine_bond
from mcframe.models.square_root import TINY, decay_time
from mcframe.numerics.normal import inverse_normal
from mcframe.overrides import keeping_overrides
from mcframe.validation import NON_NEGATIVE, Real, checked, checked_number

_STEPS_WITH_ASSETS = 12


@attrs.frozen
class Cir(PowerRate):
    r"""The Cox-Ingersoll-Ross short rate.

    .. math:: dr = \kappa\,(\theta(t) - r)\,dt + \sigma\sqrt{r}\,dW

    Today's short rate is the market's ``rate``, which must be flat and not negative. The default
    scheme is :class:`QuadraticExponential`. :class:`Exact` is slower per step, but has no bias in
    the rate or in discounting, however long the step. Plain :class:`Euler` is full truncation.
    Tested against QuantLib's bonds and bond options, and SciPy's non-central chi-square.

    Parameters
    ----------
    mean_reversion : float
        :math:`\kappa`, per year.
    level : float, or mapping of time to float
        :math:`\theta`, at least 0. In a mapping each level holds until its time, and the last
        carries on.
    vol : float
        :math:`\sigma`. The Feller condition need not hold.

    Examples
    --------
    >>> cir = mc.Cir(mean_reversion=0.1, level=0.05, vol=0.05)
    >>> pricer = mc.MonteCarloPricer(mc.Market(rate=0.03), {}, short_rate=cir)
    >>> round(pricer.price(mc.ZeroCouponBond(10.0)).value, 3)
    0.693
    """

    gamma: ClassVar[float] = 0.5

    mean_reversion: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    level: float | Mapping[TimeLike, float] = attrs.field(converter=checked(LEVEL))
    vol: float = attrs.field(converter=checked_number(Real(at_least=0, percent_from=2)))

    def bind(self, market: Market, asset: str) -> Model:
        bound: Any = super().bind(market, asset)
        if not market.assets:
            return bound
        return keeping_overrides(self, CirWithAssets(bound.mean_reversion, bound.level, bound.vol))

    def _step_vol(self, rate: Value, decay: Value, pull: Value) -> Value:
        return self.vol

    def diffusion_derivative(self, t: float, x: Value, market: AssetView) -> Value:
        return np.where(x > 0, 0.5 * self.vol / np.sqrt(np.maximum(x, TINY)), 0.0)

    def advance(self, scheme: Discretization, state: State, step: Step) -> State:
        if isinstance(scheme, Exact):
            return scheme.step(self, state, step)
        return super().advance(scheme, state, step)

    def exact_step(self, state: State, step: Step) -> State:
        """The next rate, and an integral whose discount factor has the exact conditional mean.

        Parameters
        ----------
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        step : Step
            Its times, its draws and the market over it.
        """
        normals = step.normals[0], inverse_normal(step.uniform(0))
        terms = self.mean_reversion, self._level_from(step.start), self.vol, step.dt
        moved, accrued = exact_transition(state[0], *normals, *terms)
        return moved, state[1] + accrued

    def bond(self, t: float, maturity: float, state: State) -> Value:
        # Arranged to divide by neither vol nor mean_reversion.
        speed, variance = self.mean_reversion, self.vol * self.vol
        root = np.sqrt(speed * speed + 2.0 * variance + TINY)
        gap = variance / (root + speed)

        def cost(life: float) -> Value:
            span = decay_time(root, life)
            bend = gap * span
            stretch = -np.log1p(-bend) / bend if bend > 1e-8 else 1.0 + 0.5 * bend
            return 2.0 * speed / (root + speed) * (life - span * stretch)

        span = decay_time(root, maturity - t)
        log_scale = -self._level_cost(t, maturity, cost)
        return affine_bond(log_scale, span / (1.0 - gap * span), self._floored(state[0]))


class CirWithAssets(Cir):
    """Assets need the rate's Brownian motion and true integral, which only short steps give."""

    def check_scheme(self, scheme: Discretization, market: AssetView, longest_step: float) -> None:
        if isinstance(scheme, Exact) and longest_step > 1 / _STEPS_WITH_ASSETS + SAME_TIME:
            raise InputError(
                f"discretization {scheme!r} takes steps of {longest_step:g} years for Cir. It is "
                "exact for the rate alone, but not jointly with the market's assets; use "
                f"Exact(steps_per_year={_STEPS_WITH_ASSETS}) or more, or the default scheme"
            )
        super().check_scheme(scheme, market, longest_step)
