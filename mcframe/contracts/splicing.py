"""A path's own past with another future."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value, read_only
from mcframe.contracts.forwarding import Forwarding
from mcframe.contracts.observations import Monitoring
from mcframe.contracts.path import Path, Variables
from mcframe.market.times import SAME_TIME, Time


class Cut(Forwarding):
    """The inner path up to a time. A subclass says what comes after.

    Unless it ``keeps_now``, the prices and states at that very time are of the future too.
    """

    def __init__(self, inner: Path, now: float, keeps_now: bool = True) -> None:
        super().__init__(inner)
        self.now, self._last_read = now, now + (SAME_TIME if keeps_now else -SAME_TIME)
        self._watcher = inner._watcher and inner._watcher.until(now)

    def _is_past(self, t: float) -> bool:
        return t <= self.now + SAME_TIME

    def _later(self, read: str, *args: Any) -> Any:
        raise NotImplementedError

    def _read(self, t: float, read: str, *args: Any) -> Any:
        return (
            getattr(self.inner, read)(*args) if t <= self._last_read else self._later(read, *args)
        )

    def _price(self, asset: str, t: float) -> Value:
        return self._read(t, "_price", asset, t)

    def _discount(self, t: float) -> Value:
        if self._is_past(t):
            return self.inner._discount(t)
        return self.inner._discount(self.now) * self._later("_discount", t)

    def bonds(self, t: float, maturities: Sequence[float]) -> Sequence[Value]:
        return self._read(t, "bonds", t, tuple(maturities))  # type: ignore[no-any-return]

    def _state(self, t: float, assets: Sequence[str]) -> Variables:
        return self._read(t, "_state", t, tuple(assets))  # type: ignore[no-any-return]

    def _valued(self, t: float, call: int) -> Value:
        return self._read(t, "_valued", t, call)

    def extreme_on(self, asset: str, dates: tuple[Time, ...], count: int, sign: int) -> Value:
        past = bisect.bisect(dates, self.now + SAME_TIME, hi=count, key=self.time)
        parts = [self.inner.extreme_on(asset, dates, past, sign)] if past else []
        parts += (
            [self._later("extreme_on", asset, dates[past:count], count - past, sign)]
            if past < count
            else []
        )
        return further(parts, sign)

    def _parts(self, window: Monitoring, read: str, *args: Any) -> list[Value]:
        if self._is_past(window.end):
            return [getattr(self.inner, read)(window, *args)]
        if not self._is_past(window.start):
            return [self._later(read, window, *args)]
        past, rest = attrs.evolve(window, end=self.now), attrs.evolve(window, start=self.now)
        return [getattr(self.inner, read)(past, *args), self._later(read, rest, *args)]

    def _extreme(self, window: Monitoring, sign: int) -> Value:
        return further(self._parts(window, "_extreme", sign), sign)

    def _survival(self, window: Monitoring) -> Value:
        return math.prod(self._parts(window, "_survival"))

    def _grazes(self, window: Monitoring) -> Value:
        return 1.0 - self._survival(window)

    def _touches(self, window: Monitoring) -> Iterator[tuple[float, Value]]:
        """Those still to come, all at the end."""
        if not self._is_past(window.end):
            *past, later = self._parts(window, "_survival")
            yield window.end, math.prod(past) * (1.0 - later)


def further(parts: Sequence[Value], sign: int) -> Value:
    return parts[0] if len(parts) == 1 else (np.maximum if sign > 0 else np.minimum)(*parts)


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


class Spliced(Cut):
    """Every path has the same future, or with several, they take turns."""

    def __init__(self, inner: Path, now: float, future: Future, keeps_now: bool = True) -> None:
        super().__init__(inner, now, keeps_now)
        self._future, self._zeros = future, np.zeros(inner.size)

    def _later(self, read: str, *args: Any) -> Any:
        def spread(x: Value) -> Value:
            if read == "_discount" and not np.ndim(x):
                return x  # Users' code may count on one number, unless rates are random.
            return read_only(np.resize(x, self.size) if np.ndim(x) else self._zeros + x)

        return _each(self._future.answer(self.now, read, *args), spread)
