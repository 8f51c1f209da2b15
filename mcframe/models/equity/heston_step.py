"""Andersen's quadratic-exponential step of the log price and the variance."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.bits import polynomial
from mcframe.compiler.elementary import log_of_normal_float, maximum, where
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import State
from mcframe.dynamics.step import Step
from mcframe.errors import InputError
from mcframe.models.quadratic_exponential import QuadraticExponential
from mcframe.models.square_root import (
    SWITCH,
    TINY,
    decay_time,
    exponential_draw,
    exponential_terms,
    next_moments,
    quadratic_terms,
)

# In a gentle step |b| <= 0.01, where these series are within 3e-14 of their sums:
_GENTLE = 0.03
_RECIPROCAL_SERIES = tuple(2.0**k / 2 for k in range(8))  # 1 / (2 - 4 b)
_LOG_SERIES = tuple(2.0 ** (k + 1) / (k + 2) for k in range(6))  # (-log(1 - 2 b) / 2 - b) / b^2


class Period(NamedTuple):
    kappa: Value
    theta: Value
    vol_of_vol: Value
    rho: Value


def _own_move(
    v: Value, v_next: Value, z0: Value, z1: Value, rho: Value, rho_bar: Value, dt: float
) -> Value:
    """The part of the log return that is independent of the variance's shock."""
    variance = 0.5 * rho_bar * rho_bar * dt * (v + v_next)
    return np.sqrt(variance) * (rho_bar * z0 - rho * z1) - 0.5 * variance


@fused(outputs=2)
def _gentle_step(
    x: Value, v: Value, z0: Value, z1: Value, rho: Value, rho_bar: Value, xi: Value,
    decay: Value, pull: Value, span: Value, lever: Value, carry: Value, dt: float,
) -> Any:  # fmt: skip
    """A whole step where the quadratic branch always applies and its logarithm is near 0."""
    z = rho * z0 + rho_bar * z1
    mean, spread = next_moments(v, decay, pull, span)
    linear, square = quadratic_terms(mean, spread, xi)
    surprise = z * (linear + square * z) - square
    v_next = maximum(mean + xi * surprise, 0.0)
    a, b = lever * linear, lever * square
    log_growth = a * a * polynomial(b, _RECIPROCAL_SERIES) + b * b * polynomial(b, _LOG_SERIES)
    own = _own_move(v, v_next, z0, z1, rho, rho_bar, dt)
    return x + carry * dt + (lever * surprise - log_growth) + own, v_next


@fused(outputs=3)
def _variance_step(
    v: Value, z0: Value, z1: Value, rho: Value, rho_bar: Value, xi: Value,
    decay: Value, pull: Value, span: Value, lever: Value,
) -> Any:  # fmt: skip
    """The next variance, and (c, d) such that c + log(d) / 2 is its martingale log return."""
    z = rho * z0 + rho_bar * z1
    mean, spread = next_moments(v, decay, pull, span)
    linear, square = quadratic_terms(mean, spread, xi)
    surprise = z * (linear + square * z) - square
    chance, size = exponential_terms(mean, xi * xi * spread)
    drawn = exponential_draw(chance, size, z)
    slope, a, room = lever / (xi + TINY), lever * linear, 1.0 - 2.0 * lever * square
    near_zero = xi * xi * spread > SWITCH * mean * mean
    # Each branch needs one quotient, so they share the division.
    top = where(near_zero, 1.0 - slope * size, 0.5 * a * a)
    quotient = top / where(near_zero, 1.0 - slope * size * (1.0 - chance), room)
    return (
        where(near_zero, drawn, maximum(mean + xi * surprise, 0.0)),
        where(near_zero, slope * drawn, lever * (surprise + square) - quotient),
        where(near_zero, quotient * quotient, room),
    )


@fused()
def _log_price(
    x: Value, v: Value, v_next: Value, lead: Value, room: Value, z0: Value, z1: Value,
    rho: Value, rho_bar: Value, carry: Value, dt: float,
) -> Value:  # fmt: skip
    own = _own_move(v, v_next, z0, z1, rho, rho_bar, dt)
    return x + carry * dt + lead + 0.5 * log_of_normal_float(room) + own


def _lever(model: Period, dt: float) -> Value:
    """How much the log of the expected price rises per unit of the variance's surprise over xi."""
    return model.rho * (1.0 + 0.5 * model.kappa * dt - 0.25 * model.rho * model.vol_of_vol * dt)


def check_step(
    model: Any, period: Period, scheme: QuadraticExponential, longest_step: float
) -> None:
    """Refuse steps too long for the scheme's forward to exist."""
    xi, span = period.vol_of_vol, decay_time(period.kappa, longest_step)
    # The bound holds for every variance, in both branches.
    if _lever(period, longest_step) * xi * span * (1 + 1 / SWITCH) / 2 >= 1:
        raise InputError(
            f"discretization {scheme!r} takes steps of {longest_step:g} years, too long for "
            f"{model!r}: the scheme's forward would be infinite. Raise steps_per_year"
        )
    if not scheme.martingale and xi < 1e-3:
        raise InputError(
            "QuadraticExponential.martingale=False divides by vol_of_vol, which must then be "
            f"at least 0.001, got {xi:g}"
        )


def take_step(model: Period, scheme: QuadraticExponential, state: State, step: Step) -> State:
    """The log price and the variance at the end of a step."""
    (x, v), (z0, z1), dt = state, step.normals, step.dt
    kappa, theta, xi, rho = model
    rho_bar, span, lever = np.sqrt(1.0 - rho * rho), decay_time(kappa, dt), _lever(model, dt)
    decay, pull, carry = np.exp(-kappa * dt), kappa * theta * span, step.market.carry
    terms = z0, z1, rho, rho_bar, xi, decay, pull, span, lever
    # Variance over squared mean is largest at v = 0, where it is xi^2 / (2 kappa theta).
    stays_quadratic = xi * xi <= 2 * SWITCH * kappa * theta
    if scheme.martingale and stays_quadratic and abs(lever) * xi * span <= _GENTLE:
        return _gentle_step(x, v, *terms, carry, dt)
    v_next, lead, room = _variance_step(v, *terms)
    if not scheme.martingale:
        integral = 0.5 * (v + v_next) * dt
        lead = rho / xi * (v_next - v - kappa * (theta * dt - integral)) - rho**2 * integral / 2
        room = 1.0
    return _log_price(x, v, v_next, lead, room, z0, z1, rho, rho_bar, carry, dt), v_next
