"""The Brownian motion that moves a price, which is what correlations and quantos apply to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from mcframe.arrays import Value, read_only
from mcframe.dynamics.base import Model, State
from mcframe.dynamics.step import Step
from mcframe.overrides import is_ours

if TYPE_CHECKING:
    from mcframe.engine.risk_factor import RiskFactor

_INSTANT, _OFF_AXIS, _FLIPPED = 1e-8, 0.01, 0.999
# With this mismatch between two half steps, a covariance is wrong by 0.03% of itself.
_MISMATCH, _MOST_STEPS_PER_YEAR = 0.02, 512
_CARRY_STEPS = 64.0


def is_built_in(model: Model) -> bool:
    """With no user's model inside it either."""
    inner = getattr(model, "model", None)
    return is_ours(model) and (not isinstance(inner, Model) or is_built_in(inner))


def needs_probing(model: Model) -> bool:
    """Whether its step may weight a shock by when in the step it came."""
    return not is_built_in(model) or getattr(model, "shocks_grow", False)


def _price_after(factor: RiskFactor, state: State, step: Step) -> Value:
    return factor.model.price(
        step.end, factor.model.advance(factor.scheme, state, step), step.market
    )


def loadings(factor: RiskFactor, state: State, step: Step) -> list[Value]:
    """The unit vector along which the normals move the price, or zeros if they do not."""
    zero, count = 0.0 * step.normals[0], len(step.normals)

    def price(k: int) -> Value:
        normals = read_only([zero + float(j == k) for j in range(count)])
        instant = Step((step.start, step.start + _INSTANT), 0, step.market, normals, step.uniform)
        return _price_after(factor, state, instant)

    still = price(-1)
    moves = [price(k) - still for k in range(count)]
    scale = 1.0 / np.sqrt(sum(move * move for move in moves) + 1e-200)
    return [move * scale for move in moves]


def turned(normals: Sequence[Value], along: Sequence[Value], today: Sequence[float]) -> list[Value]:
    """The normals, reflected so that their mix ``along`` is what the first of them was.

    A coefficient that changes sign takes the correlation's sign with it, as in its equation.
    """
    side = -1.0 if today[0] < -_OFF_AXIS else 1.0
    sign = np.where(sum(a * b for a, b in zip(along, today, strict=True)) < -_FLIPPED, -1.0, 1.0)
    mirror = [sign * along[0] + side, *(sign * a for a in along[1:])]
    overlap = sum(a * z for a, z in zip(mirror, normals, strict=True))
    share = 2.0 * overlap / (sum(a * a for a in mirror) + 1e-200)
    return [side * (share * a - z) for a, z in zip(mirror, normals, strict=True)]


def trial_step(factor: RiskFactor, times: tuple[float, ...], index: int, normals: Any) -> Step:
    half = np.full(np.shape(normals)[1], 0.5)
    return Step(times, 0, factor.views[index], read_only(list(normals)), lambda _: half)


def direction_if_off_axis(factor: RiskFactor) -> tuple[float, ...] | None:
    """None if the first normal alone raises the price. Otherwise the mix that first does."""
    model = factor.model
    if is_built_in(model) or not model.factors or factor.scheme.keeps_history or model.knows_future:
        return None
    if len(factor.names) > 1:
        return None
    state, seen = factor.start(4), []
    normals = np.cos(np.outer(1 + np.arange(model.factors), [0.3, 1.1, 2.0, 2.9]))
    steps = len(factor.times) - 1
    for index in sorted({0, 1, 2, steps // 2, steps - 1} & set(range(steps))):
        step = trial_step(factor, factor.times[index : index + 2], index, normals)
        seen.append(np.array([x + np.zeros(4) for x in loadings(factor, state, step)]))
        state = factor.advance(state, step)
    found = np.concatenate([np.zeros((model.factors, 0)), *seen], axis=1)
    moving = np.flatnonzero(np.square(found).sum(axis=0) > 0.5)
    if not moving.size:
        return None
    first = found[:, moving[0]]
    if moving[0]:  # With no coefficient today, the trial's draws would choose its sign.
        first = first * np.sign(first[np.abs(first) > _OFF_AXIS][-1])
    is_on_axis = first[0] > 0 and not np.any(np.abs(found[1:]) > _OFF_AXIS)
    return None if is_on_axis else tuple(first.tolist())


def _mismatch(factor: RiskFactor, index: int, start: float, length: float) -> float:
    """How much the order of two half steps' shocks matters, beside their sum."""
    count, state = factor.factors, factor.start(4 * factor.factors)
    for half, signs in enumerate(([1.0, -1.0, 1.0, -1.0], [1.0, -1.0, -1.0, 1.0])):
        times = start + half * length / 2, start + (half + 1) * length / 2
        step = trial_step(factor, times, index, np.kron(np.eye(count), signs))
        state = factor.advance(state, step)
    prices = (factor.model.price(step.end, state, step.market) + np.zeros(4 * count)).reshape(-1, 4)
    by_sum, by_order = (np.abs(prices[:, k] - prices[:, k + 1]).max() for k in (0, 2))
    return float(by_order / (by_sum + 1e-12 * np.abs(prices).max() + 1e-300))


def joint_steps_per_year(factor: RiskFactor) -> float:
    """The steps that make an exact step's normal stand for its Brownian increment.

    A mean-reverting step weights late shocks more than early ones, so on a long step it is less
    correlated with another asset than the market says.
    """
    lengths, needed = np.diff(factor.times), 0.0
    spread = np.linspace(0, lengths.size - 1, 4).astype(int).tolist()
    for index in {int(lengths.argmax()), *spread} if lengths.size else ():
        (first, last), length = factor.times[index : index + 2], lengths[index]
        while length * _MOST_STEPS_PER_YEAR > 1:
            starts = {first, (first + last - length) / 2, last - length}
            if not any(_mismatch(factor, index, t, length) > _MISMATCH for t in starts):
                break
            length /= math.sqrt(2)
            needed = max(needed, 1 / length)
    return needed


def steps_for_a_random_carry(factor: RiskFactor) -> float:
    """A step sees only the carry's average. That is enough if the price just grows by it."""
    state, normals = factor.start(1), read_only(np.ones((factor.factors, 1)))

    def discounted(carry: float) -> Value:
        view = attrs.evolve(factor.views[0], carry=carry)
        own = Step((0.0, 1.0), 0, view, normals, lambda _: np.full(1, 0.5))
        return _price_after(factor, state, own) * math.exp(-carry)

    return 0.0 if np.allclose(discounted(0.0), discounted(0.1), rtol=1e-6) else _CARRY_STEPS


def with_shock_shifted(step: Step, drift: Value) -> Step:
    """The step with a drift, per root year, in its first Brownian motion."""
    first = step.normals[0] + drift * math.sqrt(step.dt)
    return attrs.evolve(step, normals=read_only([first, *step.normals[1:]]))
