"""Paths that answer from another path."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.observations import Monitoring
from mcframe.contracts.path import Path, Variables
from mcframe.market.times import SAME_TIME, Time


class Forwarding(Path):
    def __init__(self, inner: Path) -> None:
        self.inner, self.market, self.size = inner, inner.market, inner.size
        self._watcher = inner._watcher

    def _got(self, value: Value) -> Value:
        return value

    def _price(self, asset: str, t: float) -> Value:
        return self._got(self.inner._price(asset, t))

    def _discount(self, t: float) -> Value:
        return self._got(self.inner._discount(t))

    def _bond(self, t: float, maturity: float) -> Value:
        return self.bonds(t, (maturity,))[0]

    def bonds(self, t: float, maturities: Sequence[float]) -> Sequence[Value]:
        return list(map(self._got, self.inner.bonds(t, maturities)))

    def _state(self, t: float, assets: Sequence[str]) -> Variables:
        return self.inner._state(t, assets).mapped(self._got)

    def _valued(self, t: float, call: int) -> Value:
        """What a call of ``conditional_value`` gave."""
        return self._got(self.inner._valued(t, call))  # type: ignore[attr-defined]

    def extreme_on(self, asset: str, dates: tuple[Time, ...], count: int, sign: int) -> Value:
        return self._got(self.inner.extreme_on(asset, dates, count, sign))

    def _extreme(self, window: Monitoring, sign: int) -> Value:
        return self._got(self.inner._extreme(window, sign))

    def _survival(self, window: Monitoring) -> Value:
        return self._got(self.inner._survival(window))

    def _grazes(self, window: Monitoring) -> Value:
        return self._got(self.inner._grazes(window))

    def _touches(self, window: Monitoring) -> Iterator[tuple[float, Value]]:
        return ((t, self._got(x)) for t, x in self.inner._touches(window))


class Picked(Forwarding):
    """Some of the paths, which may repeat."""

    def __init__(self, inner: Path, paths: Any) -> None:
        super().__init__(inner)
        self._paths, self.size = paths, len(paths)

    def _got(self, value: Value) -> Value:
        return value[self._paths] if np.ndim(value) else value

    def gain(self, asset: str, start: float, end: float) -> Value | None:
        return self._got(self.inner.gain(asset, start, end))


def forward_price(path: Path, asset: str, t: float, later: float) -> Value:
    """A traded asset's forward price, as it stands at a time."""
    market, curve = path.market, path.market.forward_curve(asset)
    price, start = path._price(asset, t), curve.log_growth(t)
    for ex_date, cash in curve.dividends.items():
        if t + SAME_TIME < ex_date <= later + SAME_TIME:
            price = price - cash * np.exp(start - curve.log_growth(ex_date))
    price = price * np.exp(curve.log_growth(later) - start)
    if curve.asset.quanto or curve.asset.currency:
        return price
    return price * (market.discount(later) / market.discount(t)) / path.bond(t, later)
