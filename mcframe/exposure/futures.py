"""A path's own past with another future, which shows what a trade remembers.

With the future that today's forwards foretell, a linear trade has its exact value. With a future
that is the same on every path, a trade's later payments depend on nothing but its memory.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value, read_only
from mcframe.contracts.forwarding import Forwarding, forward_price
from mcframe.contracts.observations import Monitoring
from mcframe.contracts.path import Path, Variables
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.times import SAME_TIME, Time


class _Cut(Forwarding):
    """The inner path up to a time. A subclass says what comes after."""

    def __init__(self, inner: Path, now: float) -> None:
        super().__init__(inner)
        self.now = now

    def _is_past(self, t: float) -> bool:
        return t <= self.now + SAME_TIME

    def _later(self, read: str, *args: Any) -> Any:
        raise NotImplementedError

    def _price(self, asset: str, t: float) -> Value:
        return self.inner._price(asset, t) if self._is_past(t) else self._later("_price", asset, t)

    def _discount(self, t: float) -> Value:
        if self._is_past(t):
            return self.inner._discount(t)
        return self.inner._discount(self.now) * self._later("_discount", t)

    def bonds(self, t: float, maturities: Sequence[float]) -> Sequence[Value]:
        return (
            self.inner.bonds(t, maturities)
            if self._is_past(t)
            else self._later("bonds", t, tuple(maturities))
        )  # type: ignore[no-any-return]

    def _state(self, t: float, assets: Sequence[str]) -> Variables:
        return (
            self.inner._state(t, assets)
            if self._is_past(t)
            else self._later("_state", t, tuple(assets))
        )  # type: ignore[no-any-return]

    def extreme_on(self, asset: str, dates: tuple[Time, ...], count: int, sign: int) -> Value:
        past = bisect.bisect(dates, self.now + SAME_TIME, hi=count, key=self.time)
        parts = [self.inner.extreme_on(asset, dates, past, sign)] if past else []
        parts += (
            [self._later("extreme_on", asset, dates[past:count], count - past, sign)]
            if past < count
            else []
        )
        return _further(parts, sign)

    def _parts(self, window: Monitoring, read: str, *args: Any) -> list[Value]:
        if self._is_past(window.end):
            return [getattr(self.inner, read)(window, *args)]
        if not self._is_past(window.start):
            return [self._later(read, window, *args)]
        past, rest = attrs.evolve(window, end=self.now), attrs.evolve(window, start=self.now)
        return [getattr(self.inner, read)(past, *args), self._later(read, rest, *args)]

    def _extreme(self, window: Monitoring, sign: int) -> Value:
        return _further(self._parts(window, "_extreme", sign), sign)

    def _survival(self, window: Monitoring) -> Value:
        return math.prod(self._parts(window, "_survival"))

    def _grazes(self, window: Monitoring) -> Value:
        return 1.0 - self._survival(window)

    def _touches(self, window: Monitoring) -> Iterator[tuple[float, Value]]:
        """Those still to come, all at the end."""
        if not self._is_past(window.end):
            *past, later = self._parts(window, "_survival")
            yield window.end, math.prod(past) * (1.0 - later)


def _further(parts: Sequence[Value], sign: int) -> Value:
    return parts[0] if len(parts) == 1 else (np.maximum if sign > 0 else np.minimum)(*parts)


class OnForwards(_Cut):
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
        return _further([self.spot(asset, dates[k]) for k in (0, -1)], sign)

    def _forward_extreme(self, window: Monitoring, sign: int) -> Value:
        return _further([self.spot(window.underlying, t) for t in (window.start, window.end)], sign)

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


def _each(answer: Any, change: Callable[[Value], Value]) -> Any:
    if isinstance(answer, Variables):
        return answer.mapped(change)
    return list(map(change, answer)) if isinstance(answer, list) else change(answer)


@attrs.define
class Future:
    """What some paths did after a time, kept by what was asked of them."""

    answers: dict[Any, Any] = attrs.Factory(dict)
    source: Path | None = None

    def answer(self, now: float, read: str, *args: Any) -> Any:
        if (key := (read, *map(_hashable, args))) not in self.answers:
            found = getattr(self.source, read)(*args)
            self.answers[key] = found / self.source._discount(now) if read == "_discount" else found  # type: ignore[union-attr]
        return self.answers[key]

    def of_one(self, path: int) -> Future:
        def pick(x: Value) -> float:
            return float(x[path] if np.ndim(x) else x)

        return Future({key: _each(x, pick) for key, x in self.answers.items()})


def _hashable(arg: Any) -> Any:
    """A user's underlying may have no hash, and its repr may not survive a pickle."""
    if isinstance(arg, Monitoring):
        return (
            type(arg.underlying).__name__,
            tuple(arg.underlying.assets),
            arg.start,
            arg.end,
            arg.lower,
            arg.upper,
        )
    return arg


class Spliced(_Cut):
    """Every path has the same future, or with several, they take turns."""

    def __init__(self, inner: Path, now: float, future: Future) -> None:
        super().__init__(inner, now)
        self._future, self._zeros = future, np.zeros(inner.size)

    def _later(self, read: str, *args: Any) -> Any:
        def spread(x: Value) -> Value:
            return read_only(np.resize(x, self.size) if np.ndim(x) else self._zeros + x)

        return _each(self._future.answer(self.now, read, *args), spread)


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
