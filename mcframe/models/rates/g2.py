"""The two-factor Gaussian short rate."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, ShortRateModel, State
from mcframe.dynamics.periods import by_period, changes, on_clock, value_from
from mcframe.dynamics.schemes import Exact
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.models.rates.gaussian import NORMAL_VOL
from mcframe.models.rates.gaussian_factors import GaussianFactors, cross_integrals, integrals
from mcframe.numerics.sums import weighted_sum
from mcframe.overrides import with_attributes
from mcframe.validation import (
    CORRELATION,
    REAL,
    Check,
    brief,
    checked,
    checked_number,
    sequence_of,
)


def _pair_of(check: Check) -> Check:
    def check_both(name: str, value: Any) -> Any:
        if len(pair := sequence_of(check)(name, value)) != 2:
            raise InputError(
                f"{name} must have one entry for each of the 2 factors, got {brief(value)}"
            )
        return pair

    return check_both


@fused(outputs=2)
def _factor_step(
    x: Value, total: Value, shock: Value, own: Value, speed: Value, span: Value, share: Value
) -> Any:
    """``shock`` is the Brownian part, and ``own`` what the integral adds to its share of that."""
    integral = x * span + share * shock + own
    return x - speed * integral + shock, total + integral


@attrs.frozen
class G2(ShortRateModel):
    r"""The two-factor Gaussian short rate :math:`r = x + y + \varphi(t)`, fitted to the curve.

    .. math::

        dx = -a\,x\,dt + \sigma\,dW_1, \quad dy = -b\,y\,dt + \eta\,dW_2, \quad
        dW_1\,dW_2 = \rho\,dt

    Unlike :class:`HullWhite`, it lets short and long rates move apart. The default scheme is
    :class:`Exact`, in both factors and the rate's integral. The market's correlation with
    ``"rate"`` is that with the short rate's own shock. Tested against QuantLib's bond options and
    swaptions.

    Parameters
    ----------
    mean_reversion : pair of float
        :math:`(a, b)`, per year, of either sign.
    vol : pair
        :math:`(\sigma, \eta)`, in rate units per root year. Each may be by period, as for
        :class:`HullWhite`.
    rho : float
        The correlation of the two factors' shocks.

    Examples
    --------
    >>> g2 = mc.G2(mean_reversion=(0.1, 0.3), vol=(0.01, 0.008), rho=-0.6)
    >>> rates = mc.MonteCarloPricer(mc.Market(0.04), {}, short_rate=g2)
    >>> round(rates.price(mc.Swaption([2, 3, 4, 5, 6, 7], 0.04, notional=100)).value, 2)
    1.59
    """

    factors = 4
    state_names = "x", "y"
    vega_field: ClassVar[str | None] = "vol"

    mean_reversion: Sequence[float] = attrs.field(converter=checked(_pair_of(REAL)))
    vol: Sequence[Any] = attrs.field(converter=checked(_pair_of(by_period(NORMAL_VOL))))
    rho: float = attrs.field(converter=checked_number(CORRELATION))
    _curve: Any = attrs.field(default=None, init=False, eq=False, repr=False)

    def bind(self, market: Market, asset: str) -> Model:
        vol = tuple(on_clock("G2.vol", x, market.clock) for x in self.vol)
        return with_attributes(self, {"vol": vol, "_curve": market.discount_curve})

    @functools.cached_property
    def gaussian(self) -> GaussianFactors:
        """:meta private:"""
        return GaussianFactors(self.mean_reversion, self.vol, self.rho, self._curve)

    def breakpoints(self) -> Sequence[float]:
        return changes(*self.vol)

    def default_scheme(self) -> Discretization:
        return Exact()

    def initial_state(self, market: AssetView) -> State:
        return 0.0, 0.0, 0.0

    def price(self, t: float, state: State, market: AssetView) -> Value:
        return state[0] + state[1] + self.gaussian.mean_rate(t)

    def accrued(self, t: float, state: State) -> Value:
        return state[2] + self.gaussian.mean_accrued(t)

    def bond(self, t: float, maturity: float, state: State) -> Value:
        return self.gaussian.bond(t, maturity, state)

    def regressors(self, t: float, state: State, market: AssetView) -> Sequence[Value]:
        return self.price(t, state, market), state[0] - state[1]

    def _rate_vol(self, t: float) -> Value:
        first, second = (value_from(x, t) for x in self.vol)
        return np.sqrt(first * first + second * second + 2.0 * self.rho * first * second + 1e-30)

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        return self._rate_vol(t)

    def _loadings(self, start: float, dt: float) -> list[tuple[Any, ...]]:
        """For each factor: its shock on two normals, its own part on two more, and its terms."""
        (a, b), rho, root = self.mean_reversion, self.rho, math.sqrt(dt)
        sigma, eta = (value_from(x, start) for x in self.vol)
        # The first normal is the short rate's shock, so that assets can be correlated with it.
        scale = 1.0 / np.sqrt(
            (sigma + 1e-20 + rho * eta) ** 2 + (1.0 - rho * rho) * eta * eta + 1e-60
        )
        rho_bar = np.sqrt(1.0 - rho * rho)
        cos, sin = (sigma + 1e-20 + rho * eta) * scale, rho_bar * eta * scale
        shocks = (cos, -sin), (rho * cos + rho_bar * sin, rho_bar * cos - rho * sin)
        (span, first, square), (other_span, other, other_square) = (
            integrals(a, dt),
            integrals(b, dt),
        )
        own = np.sqrt(square - first * first / dt)
        shared = rho * (cross_integrals(a, b, dt)[1] - first * other / dt) / own
        rest = np.sqrt(np.maximum(other_square - other * other / dt - shared * shared, 1e-200))
        return [
            ([sigma * root * x for x in shocks[0]], [sigma * own], a, span, first / dt),
            (
                [eta * root * x for x in shocks[1]],
                [eta * shared, eta * rest],
                b,
                other_span,
                other / dt,
            ),
        ]

    def exact_step(self, state: State, step: Step) -> State:
        """The factors and their integral at the end of a step, from their joint law.

        Parameters
        ----------
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        step : Step
            Its times, its draws and the market over it.
        """
        *factors, total = state
        for k, (shock, own, *terms) in enumerate(self._loadings(step.start, step.dt)):
            parts = (
                weighted_sum(zip(x, step.normals[first:], strict=False))
                for x, first in ((shock, 0), (own, 2))
            )
            factors[k], total = _factor_step(factors[k], total, *parts, *terms)
        return *factors, total

    def terminal_shift(self, start: float, end: float, horizon: float) -> list[Value]:
        """The means of a step's normals when the bond to ``horizon`` is the numeraire.

        :meta private:
        """
        means, spans = [0.0] * 4, self.gaussian.spans(horizon - end)
        for (shock, own, speed, _, share), later in zip(
            self._loadings(start, end - start), spans, strict=True
        ):
            kept = 1.0 - speed * later
            for k, x in enumerate(
                [*(x * (kept * share + later) for x in shock), *(x * kept for x in own)]
            ):
                means[k] -= float(x)
        return means
