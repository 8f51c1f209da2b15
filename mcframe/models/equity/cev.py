"""The constant elasticity of variance model."""

from __future__ import annotations

import math

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log_of_normal_float, maximum, minimum
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.schemes import Euler, Milstein
from mcframe.dynamics.step import AssetView, Step
from mcframe.market.market import Market
from mcframe.numerics.normal import scaled_normal_tail
from mcframe.validation import (
    NON_NEGATIVE,
    VOLATILITY,
    Real,
    checked_number,
)

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _power(x: Value, exponent: Value) -> Value:
    """``x ** exponent``, kept finite at and below zero."""
    return exp(minimum(exponent * log_of_normal_float(maximum(x, 1e-100)), 100.0))


@fused()
def _relative_vol(x: Value, sigma: Value, beta: Value) -> Value:
    return sigma * _power(x, beta - 1.0)


@fused()
def _absorbed_step(x: Value, growth: Value, a: Value, skew: Value, z: Value) -> Value:
    """``a`` is the step's deviation over the price, and ``skew`` is Milstein's coefficient."""
    # That term fades out before zero comes within reach, where the mean below would be wrong.
    bend = skew * a * a * minimum(maximum(3.0 - 20.0 * a, 0.0), 1.0)
    distance = 1.0 / maximum(a, 0.1)
    # The mean of max(1 + a z, 0). Flooring alone would raise the forward.
    excess = 1.0 / (distance * _ROOT_TWO_PI) - scaled_normal_tail(distance)
    mean = 1.0 + exp(-0.5 * distance * distance) * excess
    return x * growth * maximum(1.0 + a * z + bend * (z * z - 1.0), 0.0) / mean


@attrs.frozen
class Cev(DiffusionModel):
    r"""Constant elasticity of variance, :math:`dS = (r - q)\,S\,dt + \sigma S^\beta\,dW`.

    A path that reaches zero stays there. :class:`Euler` and :class:`Milstein` floor each step at
    zero and rescale it, so that the forward holds exactly. The default is Milstein with 128 steps
    a year and at least 64 to each trade's end. Tested against Schroder's (1989) formula.

    Parameters
    ----------
    sigma : float
        The volatility at a price ``S`` is ``sigma * S ** (beta - 1)``, so 20% at 100 with a
        ``beta`` of 0.5 is a ``sigma`` of 2.
    beta : float
        At most 1, which is Black-Scholes. Above 1 the discounted price is not a martingale.

    Examples
    --------
    >>> cev = mc.Cev(sigma=2.0, beta=0.5)
    >>> round(mc.MonteCarloPricer(market, {"ACME": cev}).price(call).value, 1)
    10.5
    """

    needs_positive_spot = True

    sigma: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    beta: float = attrs.field(converter=checked_number(Real(at_most=1)))

    def bind(self, market: Market, asset: str) -> Model:
        vol = _relative_vol(market.assets[asset].spot, self.sigma, self.beta)
        if isinstance(vol, float):
            VOLATILITY("Cev's volatility today, sigma * spot ** (beta - 1),", vol)
        return self

    def default_scheme(self) -> Discretization:
        return Milstein(128, min_steps=64)

    def keeps_forward(self, scheme: Discretization) -> bool:
        return type(scheme) in (Euler, Milstein)

    def drift(self, t: float, x: Value, market: AssetView) -> Value:
        return market.carry * x

    def diffusion(self, t: float, x: Value, market: AssetView) -> Value:
        return np.maximum(x, 0.0) * _relative_vol(x, self.sigma, self.beta)

    def diffusion_derivative(self, t: float, x: Value, market: AssetView) -> Value:
        return np.where(x > 0, self.beta * _relative_vol(x, self.sigma, self.beta), 0.0)

    def advance(self, scheme: Discretization, state: Value, step: Step) -> Value:
        if type(scheme) not in (Euler, Milstein):
            return np.where(state > 0, np.maximum(scheme.step(self, state, step), 0.0), 0.0)
        drift = step.market.carry * step.dt
        # The volatility is taken at the forward for the middle of the step.
        scale = self.sigma * math.sqrt(step.dt) * exp(0.5 * (self.beta - 1.0) * drift)
        deviation = _relative_vol(state, scale, self.beta)
        skew = 0.5 * self.beta if type(scheme) is Milstein else 0.0
        return _absorbed_step(state, exp(drift), deviation, skew, step.normals[0])
