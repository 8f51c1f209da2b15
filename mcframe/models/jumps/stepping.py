"""Steps that only some paths take, or that have a different length on each path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.dynamics.base import Model, State
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.schemes import Exact, SteppedScheme
from mcframe.dynamics.states import packed_like
from mcframe.dynamics.step import AssetView, Step


def take(state: State, paths: Any) -> State:
    """The part of a state, or of any value, that belongs to some paths."""
    if isinstance(state, tuple):
        return packed_like(state, [take(entry, paths) for entry in state])
    return state[..., paths] if np.ndim(state) else state


def put(state: State, paths: Any, part: State, taken: State = None) -> State:
    """A state with ``part`` on some paths. Entries still as they were ``taken`` are not copied."""
    if isinstance(state, tuple):
        entries = zip(state, part, taken or [None] * len(state), strict=True)
        return packed_like(state, [put(entry, paths, new, old) for entry, new, old in entries])
    if part is taken:
        return state
    merged = np.array(state)
    merged[..., paths] = part
    return merged


def view_of(market: AssetView, paths: Any) -> AssetView:
    """The market as some paths see it."""
    return AssetView(market.spot, market.forward, take(market.carry, paths))


def inner_step(step: Step) -> Step:
    """A step as the wrapped model sees it: with only the odd uniforms, so that wrappers nest."""
    return Step(
        step.times, step.index, step.market, step.normals, lambda k: step.uniform(2 * k + 1)
    )


def _scaled(coefficient: Any, by: Value) -> Any:
    if isinstance(coefficient, tuple | list):
        return tuple(_scaled(entry, by) for entry in coefficient)
    return None if coefficient is None else coefficient * by


@attrs.frozen
class Slowed(DiffusionModel):
    """A diffusion on a slower clock, so that a whole step covers each path's ``share`` of it."""

    model: DiffusionModel
    share: Value = attrs.field(default=1.0, repr=False)

    @property
    def factors(self) -> int:
        return self.model.factors

    def initial_state(self, market: AssetView) -> State:
        return self.model.initial_state(market)

    def factor_correlation(self) -> Sequence[Sequence[Value]] | None:
        return self.model.factor_correlation()

    def drift(self, t: float, x: State, market: AssetView) -> State:
        return _scaled(self.model.drift(t, x, market), self.share)

    def diffusion(self, t: float, x: State, market: AssetView) -> State:
        return _scaled(self.model.diffusion(t, x, market), np.sqrt(self.share))

    def diffusion_derivative(self, t: float, x: State, market: AssetView) -> State | None:
        return _scaled(self.model.diffusion_derivative(t, x, market), np.sqrt(self.share))


@attrs.frozen
class ExactBetweenJumps(SteppedScheme):
    """A model's exact step, in short steps because its jumps still leave a first-order bias."""

    def check(self, model: Model, market: AssetView, longest_step: float) -> None:
        Exact().check(model, market, longest_step)

    def step(self, model: Any, state: State, step: Step) -> State:
        return model.exact_step(state, step)
