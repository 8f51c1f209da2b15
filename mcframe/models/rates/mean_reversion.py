"""What short rates with a linear drift share: a level that may change with time."""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Model, State
from mcframe.dynamics.short_rate import ShortRateDiffusion, add_trapezoid
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, time_point
from mcframe.models.square_root import decay_time
from mcframe.overrides import evolved, is_ours, overridden
from mcframe.validation import Check, mapping_of


def number_or_steps(check: Check) -> Check:
    """A check for one level, or a mapping from each time to the level that holds until then."""

    def check_either(name: str, value: Any) -> Any:
        many = hasattr(value, "items")
        return (mapping_of(time_point, check, at_least=1) if many else check)(name, value)

    return check_either


@fused()
def affine_bond(log_scale: Value, duration: Value, rate: Value) -> Value:
    return exp(log_scale - duration * rate)


class MeanReverting(ShortRateDiffusion):
    """A short rate with the drift ``mean_reversion * (level - r)``."""

    if TYPE_CHECKING:

        @property
        def mean_reversion(self) -> float: ...
        @property
        def level(self) -> float | Mapping[Time, float]: ...
        @property
        def vol(self) -> float: ...

    def bind(self, market: Market, asset: str) -> Model:
        super().bind(market, asset)
        if not isinstance(self.level, Mapping):
            return self
        name = f"{type(self).__name__}.level"
        levels = market.clock.in_order(name, self.level)
        if min(levels) <= 0:
            raise InputError(
                f"{name} gives the time until which each level holds, so its times must be after "
                f"today; got {min(levels):g}"
            )
        return evolved(self, level=levels)

    @functools.cached_property
    def _pieces(self) -> tuple[list[float], list[Value]]:
        """The start of each piece of constant level, and that level."""
        if not isinstance(self.level, Mapping):
            return [0.0], [self.level]
        ends: list[Any] = sorted(self.level)
        return [0.0, *ends[:-1]], [self.level[end] for end in ends]

    def _level_from(self, t: float) -> Value:
        starts, levels = self._pieces
        return levels[bisect.bisect(starts, t + SAME_TIME) - 1]

    def _level_cost(self, t: float, maturity: float, cost: Callable[[float], Value]) -> Value:
        """What the level takes off a bond's log price; ``cost(life)`` is that of a level of 1."""
        starts, levels = self._pieces
        total = 0.0
        for start, end, level in zip(starts, [*starts[1:], math.inf], levels, strict=True):
            if start < maturity and end > t:
                later = cost(maturity - end) if end < maturity else 0.0
                total = total + level * (cost(maturity - max(start, t)) - later)
        return total

    def breakpoints(self) -> Sequence[float]:
        return self._pieces[0][1:]

    def _floored(self, rate: Value) -> Value:
        """The rate that the coefficients see, when a scheme has taken it out of its range."""
        return rate

    def drift(self, t: float, x: Value, market: AssetView) -> Value:
        return self.mean_reversion * (self._level_from(t) - self._floored(x))

    def _accrue(self, state: State, moved: Value, step: Step) -> Value:
        # The trapezoid rule, bent so that it is exact along the path of the mean.
        span = decay_time(self.mean_reversion, step.dt)
        weight = span / (2.0 - self.mean_reversion * span)
        rest = self._level_from(step.start) * (step.dt - 2.0 * weight)
        if overridden(type(self), "drift"):
            weight, rest = step.dt / 2, 0.0
        if overridden(type(self), "price"):
            own = next(
                vars(x)["price"] for x in type(self).__mro__ if is_ours(x) and "price" in vars(x)
            )
            for t, at in (step.start, state), (step.end, (moved, state[1])):
                rest = (
                    rest
                    + (self.price(t, at, step.market) - own(self, t, at, step.market)) * step.dt / 2
                )
        return add_trapezoid(state[1], self._floored(state[0]), self._floored(moved), weight, rest)
