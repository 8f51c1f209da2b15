"""The variance gamma model."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model
from mcframe.dynamics.schemes import Exact
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.models.jumps.laws import warn_of_infinite_variance
from mcframe.numerics.quantiles import unit_gamma
from mcframe.validation import (
    NON_NEGATIVE,
    VOLATILITY,
    Real,
    checked_number,
)


@fused()
def _step(
    x: Value, drift: Value, sigma: Value, theta: Value, pace: Value, z: Value, dt: float
) -> Value:
    return x * exp((drift + theta * pace) * dt + sigma * np.sqrt(pace * dt) * z)


@attrs.frozen
class VarianceGamma(Model):
    r"""A Brownian motion with drift, run on a gamma clock: all of its moves are jumps.

    .. math::

        S_t = F_t \exp\big(\omega t + \theta G_t + \sigma W(G_t)\big), \quad
        \omega = \log(1 - \theta\nu - \sigma^2\nu / 2) / \nu

    :math:`F_t` is the forward, and :math:`G_t` has mean :math:`t` and variance :math:`\nu t`. The
    scheme is :class:`Exact`. With no diffusion, it refuses continuous monitoring, a quanto drift
    and any correlation but 0. Tested against a published price and QuantLib.

    Parameters
    ----------
    sigma : float
        The volatility on the gamma clock.
    nu : float
        The variance of the clock, per year: it fattens both tails. 0 gives Black-Scholes.
    theta : float
        The drift on the gamma clock: below 0 it skews returns to the left.

    Examples
    --------
    >>> model = mc.VarianceGamma(sigma=0.2, nu=0.3, theta=-0.15)
    >>> round(mc.MonteCarloPricer(market, {"ACME": model}).price(call).value, 1)
    10.8
    """

    positive = True
    independent_returns = True

    sigma: float = attrs.field(converter=checked_number(VOLATILITY))
    nu: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    theta: float = attrs.field(converter=checked_number(Real(percent_from=5)))

    def __attrs_post_init__(self) -> None:
        if (reach := self.nu * (self.theta + 0.5 * self.sigma**2)) >= 1:
            raise InputError(
                f"VarianceGamma needs nu * (theta + sigma^2 / 2) < 1, or its forward is infinite; "
                f"got {reach:g} from {self!r}"
            )

    def keeps_forward(self, scheme: Discretization) -> bool:
        return type(scheme) is Exact

    def default_scheme(self) -> Discretization:
        return Exact()

    def check_scheme(self, scheme: Discretization, market: AssetView, longest_step: float) -> None:
        scheme.check(self, market, longest_step)
        if 2.0 * self.nu * (self.theta + self.sigma**2) >= 1:
            warn_of_infinite_variance(f"{self!r} has 2 nu (theta + sigma^2) >= 1")

    def bind(self, market: Market, asset: str) -> VarianceGamma:
        for other in {*market.assets, SHORT_RATE} - {asset}:
            try:
                rho = market.correlation_matrix([asset, other])[0, 1]
            except InputError:  # None is given; the pricer refuses that where one is needed.
                continue
            if rho != 0:
                raise InputError(
                    f"the correlation of {asset!r} and {other!r} must be 0, got {rho:g}: "
                    "VarianceGamma moves only by jumps, and has no Brownian motion to correlate"
                )
        return self

    def _exponent(self, s: Any) -> Any:
        """``log E exp(s (theta G + sigma W(G)))`` over one year, also where nu is 0."""
        rate = s * (self.theta + 0.5 * self.sigma * self.sigma * s)
        x = self.nu * rate
        small = np.abs(x) < 1e-4
        series = 1 + x * (1 / 2 + x * (1 / 3 + x / 4))
        return rate * np.where(small, series, -np.log(1 - x) / np.where(small, 1.0, x))[()]

    def log_characteristic(self, u: Any, t: float) -> Any:
        """``log E exp(i u log(S_t / forward))``.

        Parameters
        ----------
        u : complex array
            The argument of the characteristic function.
        t : float
            The time, in years from today.
        """
        return t * (self._exponent(1j * u) - 1j * u * self._exponent(1.0))

    def exact_step(self, x: Value, step: Step) -> Value:
        """The price at the end of a step of any length.

        Parameters
        ----------
        x : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        step : Step
            Its times, its draws and the market over it.
        """
        pace = unit_gamma(float(self.nu) / step.dt, step.uniform(0))
        drift = step.market.carry - self._exponent(1.0)
        return _step(x, drift, self.sigma, self.theta, pace, step.normals[0], step.dt)
