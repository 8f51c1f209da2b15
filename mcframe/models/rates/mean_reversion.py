"""What short rates with a linear drift share: a level that may change with time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Model, State
from mcframe.dynamics.periods import changes, in_years, spans, value_from
from mcframe.dynamics.short_rate import ShortRateDiffusion, add_trapezoid
from mcframe.dynamics.step import AssetView, Step
from mcframe.market.market import Market
from mcframe.market.times import Time
from mcframe.models.square_root import decay_time
from mcframe.overrides import is_ours, overridden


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
        return in_years(self, market.clock, "level")

    def _level_from(self, t: float) -> Value:
        return value_from(self.level, t)

    def _level_cost(self, t: float, maturity: float, cost: Callable[[float], Value]) -> Value:
        """What the level takes off a bond's log price; ``cost(life)`` is that of a level of 1."""
        total = 0.0
        for start, end in spans(t, maturity, self.level):
            later = cost(maturity - end) if end < maturity else 0.0
            total = total + self._level_from(start) * (cost(maturity - start) - later)
        return total

    def breakpoints(self) -> Sequence[float]:
        return changes(self.level)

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
