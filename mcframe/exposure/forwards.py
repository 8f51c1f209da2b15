"""A path's past with the future that its forwards foretell, on which a linear trade is exact."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcframe.arrays import Value, read_only
from mcframe.contracts.forwarding import forward_price
from mcframe.contracts.observations import Monitoring
from mcframe.contracts.path import Path, Variables
from mcframe.contracts.splicing import Cut, further
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.times import Time


class OnForwards(Cut):
    def _later(self, read: str, *args: Any) -> Any:
        return getattr(self, f"_forward_{read.lstrip('_')}")(*args)

    def _forward_price(self, asset: str, t: float) -> Value:
        is_rate = asset == SHORT_RATE
        return (
            self.inner._price(asset, self.now)
            if is_rate
            else read_only(forward_price(self.inner, asset, self.now, t))
        )

    def _forward_discount(self, t: float) -> Value:
        return self.inner._bond(self.now, t)

    def _forward_bonds(self, t: float, maturities: Sequence[float]) -> Sequence[Value]:
        first, *rest = self.inner.bonds(self.now, (t, *maturities))
        return [read_only(x / first) for x in rest]

    def _forward_state(self, t: float, assets: Sequence[str]) -> Variables:
        return self.inner._state(self.now, assets)

    def _forward_extreme_on(
        self, asset: str, dates: tuple[Time, ...], count: int, sign: int
    ) -> Value:
        return further([self.spot(asset, dates[k]) for k in (0, -1)], sign)

    def _forward_extreme(self, window: Monitoring, sign: int) -> Value:
        return further([self.spot(window.underlying, t) for t in (window.start, window.end)], sign)

    def _forward_survival(self, window: Monitoring) -> Value:
        above = (
            1.0
            if window.lower is None
            else 1.0 * (self._forward_extreme(window, -1) > window.lower)
        )
        return (
            above
            if window.upper is None
            else above * (self._forward_extreme(window, 1) < window.upper)
        )


class Shaken(OnForwards):
    """With each later price, simple rate and discount factor moved, to see how payments follow.

    ``size`` takes the time at which a trade that is linear in the read would pay it.
    """

    def __init__(self, inner: Path, size: Callable[[float], float]) -> None:
        super().__init__(inner, 0.0)
        self._size, self._reach = size, np.geomspace(0.01, 20.0, inner.size)

    def _move(self, paid: float, *key: float) -> Value:
        return self._size(paid) * self._reach * (1.5 + math.sin(1e3 * sum(key)))

    def _forward_price(self, asset: str, t: float) -> Value:
        price = super()._forward_price(asset, t)
        return price + (np.abs(price) + 1e-3) * self._move(t, t, sum(asset.encode()))

    def _forward_discount(self, t: float) -> Value:
        return super()._forward_discount(t) * np.exp(0.01 * self._move(t, t))

    def _forward_bonds(self, t: float, maturities: Sequence[float]) -> Sequence[Value]:
        prices = zip(maturities, super()._forward_bonds(t, maturities), strict=True)
        return [1.0 / (1.0 / x + 0.013 * (end - t) * self._move(end, t, end)) for end, x in prices]
