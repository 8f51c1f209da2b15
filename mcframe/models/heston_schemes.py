"""Schemes made for the Heston model."""

from __future__ import annotations

from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.dynamics.base import State
from mcframe.dynamics.schemes import Euler, SteppedScheme
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.models.heston import Heston
from mcframe.models.square_root import (
    SWITCH,
    TINY,
    decay_time,
    exponential_draw,
    exponential_terms,
    next_moments,
    quadratic_terms,
)
from mcframe.numerics.elementary import log_of_normal_float, maximum, where
from mcframe.numerics.jit import fused, inline
from mcframe.numerics.types import Value
from mcframe.validation import checked, flag, one_of


@inline
def _quadratic(mean: Value, spread: Value, z: Value, xi: Value, lever: Value) -> Any:
    """The variance's surprise over xi, and (c, d) with log E exp(lever surprise) = c - log(d) / 2."""
    linear, square = quadratic_terms(mean, spread, xi)
    room = 1.0 - 2.0 * lever * square
    shift = 0.5 * (lever * linear) * (lever * linear) / room - lever * square
    return linear * z + square * (z * z - 1.0), shift, room


@fused(outputs=3)
def _variance_far_from_zero(
    v: Value, z0: Value, z1: Value, rho: Value, rho_bar: Value,
    xi: Value, decay: Value, pull: Value, span: Value, lever: Value,
) -> Any:  # fmt: skip
    mean, spread = next_moments(v, decay, pull, span)
    surprise, shift, room = _quadratic(mean, spread, rho * z0 + rho_bar * z1, xi, lever)
    return maximum(mean + xi * surprise, 0.0), lever * surprise - shift, room


@fused(outputs=3)
def _variance_anywhere(
    v: Value, z0: Value, z1: Value, rho: Value, rho_bar: Value,
    xi: Value, decay: Value, pull: Value, span: Value, lever: Value,
) -> Any:  # fmt: skip
    z = rho * z0 + rho_bar * z1
    mean, spread = next_moments(v, decay, pull, span)
    surprise, shift, room = _quadratic(mean, spread, z, xi, lever)
    chance, size = exponential_terms(mean, xi * xi * spread)
    drawn = exponential_draw(chance, size, z)
    slope = lever / xi
    inverse_growth = (1.0 - slope * size) / (1.0 - slope * size * (1.0 - chance))
    near_zero = xi * xi * spread > SWITCH * mean * mean
    return (
        where(near_zero, drawn, maximum(mean + xi * surprise, 0.0)),
        where(near_zero, slope * drawn, lever * surprise - shift),
        where(near_zero, inverse_growth * inverse_growth, room),
    )


@fused()
def _log_price(
    x: Value, v: Value, v_next: Value, lead: Value, room: Value, z0: Value, z1: Value,
    rho: Value, rho_bar: Value, carry: Value, dt: float,
) -> Value:  # fmt: skip
    own_variance = 0.5 * rho_bar * rho_bar * dt * (v + v_next)
    own_shock = np.sqrt(own_variance) * (rho_bar * z0 - rho * z1) - 0.5 * own_variance
    return x + carry * dt + lead + 0.5 * log_of_normal_float(room) + own_shock


@attrs.frozen
class QuadraticExponential(SteppedScheme):
    """Andersen's quadratic-exponential scheme, for Heston's variance and other square roots.

    The variance is drawn from a law with the right mean and variance, and is never negative.
    Tested against Fourier prices and the biases published by Andersen (2008).

    Parameters
    ----------
    steps_per_year : float
    min_steps : int, default 1
        The least number of steps to each trade's last event.
    martingale : bool, default True
        Correct the drift so that the forward is exact at any step. False gives the paper's
        uncorrected scheme.

    Examples
    --------
    >>> heston = mc.Heston(v0=0.04, kappa=0.5, theta=0.04, vol_of_vol=1.0, rho=-0.9)
    >>> scheme = mc.QuadraticExponential(steps_per_year=8)
    >>> pricer = mc.MonteCarloPricer(market, {"ACME": heston}, discretization=scheme)
    """

    martingale: bool = checked(flag, default=True, kw_only=True)

    def check(self, model: Any, market: AssetView, longest_step: float) -> None:
        if hasattr(model, "quadratic_exponential_step"):
            return
        self.require(model, Heston)
        xi, span = model.vol_of_vol, decay_time(model.kappa, longest_step)
        # The bound holds for every variance, in both branches.
        if _lever(model, longest_step) * xi * span * (1 + 1 / SWITCH) / 2 >= 1:
            raise InputError(
                f"discretization {self!r} takes steps of {longest_step:g} years, too long for "
                f"{model!r}: the scheme's forward would be infinite. Raise steps_per_year"
            )
        if not self.martingale and xi < 1e-3:
            raise InputError(
                "QuadraticExponential.martingale=False divides by vol_of_vol, which must then be "
                f"at least 0.001, got {xi:g}"
            )

    def step(self, model: Any, state: State, step: Step) -> State:
        if not isinstance(model, Heston):
            return model.quadratic_exponential_step(state, step)
        (x, v), (z0, z1), dt = state, step.normals, step.dt
        kappa, theta, xi, rho = model.kappa, model.theta, model.vol_of_vol, model.rho
        rho_bar, span, lever = np.sqrt(1.0 - rho * rho), decay_time(kappa, dt), _lever(model, dt)
        # The ratio of variance to squared mean is largest at v = 0, where it is xi^2 / (2 kappa theta).
        stays_quadratic = xi * xi <= 2 * SWITCH * kappa * theta + TINY
        variance_step = _variance_far_from_zero if stays_quadratic else _variance_anywhere
        v_next, lead, room = variance_step(
            v, z0, z1, rho, rho_bar, xi, np.exp(-kappa * dt), kappa * theta * span, span, lever
        )
        if not self.martingale:
            integral = 0.5 * (v + v_next) * dt
            lead = rho / xi * (v_next - v - kappa * (theta * dt - integral)) - rho**2 * integral / 2
            room = 1.0
        carry = step.market.carry
        return _log_price(x, v, v_next, lead, room, z0, z1, rho, rho_bar, carry, dt), v_next


def _lever(model: Heston, dt: float) -> Value:
    """How much the log of the expected price rises per unit of the variance's surprise over xi."""
    return model.rho * (1.0 + 0.5 * model.kappa * dt - 0.25 * model.rho * model.vol_of_vol * dt)


@attrs.frozen
class HestonEuler(Euler):
    """Euler's scheme for Heston, with a choice of what to do when the variance turns negative.

    It is for comparison: on hard cases all three are far more biased than
    :class:`QuadraticExponential`. Tested against published biases.

    Parameters
    ----------
    steps_per_year : float
    min_steps : int, default 1
        The least number of steps to each trade's last event.
    negative_variance : {"full_truncation", "absorption", "reflection"}
        Keep the negative value but read it as zero; set it to zero; or flip its sign.

    Examples
    --------
    >>> scheme = mc.HestonEuler(100, negative_variance="reflection")
    """

    strong_order: ClassVar[float] = 0.5

    negative_variance: str = checked(
        one_of("full_truncation", "absorption", "reflection"),
        default="full_truncation",
        kw_only=True,
    )

    def check(self, model: Any, market: AssetView, longest_step: float) -> None:
        self.require(model, Heston)

    def step(self, model: Any, state: State, step: Step) -> State:
        x, v = super().step(model, state, step)
        if self.negative_variance == "absorption":
            return x, np.maximum(v, 0.0)
        return x, np.abs(v) if self.negative_variance == "reflection" else v
