"""What discounts a path and prices its bonds: the market's curve, or a simulated rate."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp
from mcframe.contracts.observations import Observations
from mcframe.dynamics.base import ShortRateModel, State
from mcframe.dynamics.states import spread_over_paths
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market

StateAt = Callable[[float], State]
"""The numeraire's own state at a time of the grid."""


class Numeraire(ABC):
    """A random one is a risk factor named ``"rate"``, which steps before the assets."""

    is_random: ClassVar[bool]

    @abstractmethod
    def discount(self, t: float, state_at: StateAt) -> Value:
        """Today's value of one unit paid at ``t``, on each path."""

    @abstractmethod
    def bonds(self, t: float, maturities: Sequence[float], state_at: StateAt) -> Sequence[Value]:
        """The price at ``t`` of one unit paid at each maturity."""

    def events(self, reads: Observations) -> list[float]:
        """The times at which a trade needs its state, beyond the trade's own reads."""
        return list(reads.payments) if self.is_random else []

    def excess_rate(self, step: Step, before: State, after: State) -> Value | None:
        """How much faster than the market's curve it grew over a step, per year."""
        return None

    def short_rate(self, t: float, simulated: Value) -> Value:
        """The rate at which it grows, from what its model gives."""
        return simulated

    def check(self, reads: Observations, today: Callable[[], State]) -> None:  # noqa: B027
        """Refuse reads that it cannot answer."""


@attrs.frozen
class CertainRates(Numeraire):
    market: Market
    _known: dict[float, Value] = attrs.field(factory=dict, init=False)
    is_random = False

    def _discount(self, t: float) -> Value:
        if t not in self._known:
            self._known[t] = self.market.discount(t)
        return self._known[t]

    def discount(self, t: float, state_at: StateAt) -> Value:
        return self._discount(t)

    def bonds(self, t: float, maturities: Sequence[float], state_at: StateAt) -> Sequence[Value]:
        return [self._discount(end) / self._discount(t) for end in maturities]


@attrs.frozen
class BankAccount(Numeraire):
    """Money that earns a simulated short rate."""

    model: ShortRateModel
    is_random = True

    def discount(self, t: float, state_at: StateAt) -> Value:
        return exp(-self.model.accrued(t, state_at(t)))

    def bonds(self, t: float, maturities: Sequence[float], state_at: StateAt) -> Sequence[Value]:
        return self.model.bonds(t, maturities, state_at(t))

    def excess_rate(self, step: Step, before: State, after: State) -> Value:
        accrued = self.model.accrued(step.end, after) - self.model.accrued(step.start, before)
        return accrued / step.dt - step.market.forward

    def check(self, reads: Observations, today: Callable[[], State]) -> None:
        self.model.require_reach(max(reads.last_maturity, *reads.payments, *reads.read_times, 0.0))
        if reads.bonds and self.model.bond(0.0, min(1.0, self.model.horizon), today()) is None:
            raise InputError(
                f"a product reads bond prices, for which {self.model!r} has no formula; give the "
                "model a bond method, or use one that has it"
            )

    def rolled(self, market: Market, elapsed: float) -> Numeraire:
        """After time has passed with the state as it is. A model fits the curve again."""
        if not elapsed:
            return self
        today = market.discount_curve.zero_rate(0.0)
        state = spread_over_paths(self.model.initial_state(AssetView(today, today, 0.0)), 1)
        bonds = [
            (self.model.bond(0.0, t, state), market.discount(t))
            for t in np.minimum([0.7, 3.3, 9.1], self.model.horizon).tolist()
        ]
        fits = all(own is not None and np.allclose(own, curve, 1e-7, 0) for own, curve in bonds)
        return _Refitted(self.model, market, elapsed, state) if fits else self


@attrs.frozen(eq=False)
class _Refitted(BankAccount):
    """A certain spread on the short rate, which makes the bonds at ``origin`` the curve's."""

    market: Market
    origin: float
    state: State

    def _scale(self, t: float) -> float:
        t = max(t, self.origin)
        curve = self.market.discount(t) / self.market.discount(self.origin)
        return float(curve / np.ravel(self.model.bond(self.origin, t, self.state))[0])  # type: ignore[arg-type]

    def _spread(self, start: float, end: float) -> float:
        return math.log(self._scale(start) / self._scale(end)) / (end - start)

    def discount(self, t: float, state_at: StateAt) -> Value:
        return super().discount(t, state_at) * self._scale(t)

    def bonds(self, t: float, maturities: Sequence[float], state_at: StateAt) -> Sequence[Value]:
        prices = zip(maturities, super().bonds(t, maturities, state_at), strict=True)
        return [x * (self._scale(end) / self._scale(t)) for end, x in prices]

    def excess_rate(self, step: Step, before: State, after: State) -> Value:
        return super().excess_rate(step, before, after) + self._spread(step.start, step.end)

    def short_rate(self, t: float, simulated: Value) -> Value:
        return simulated + self._spread(t, t + 1e-4) if t > self.origin else simulated
