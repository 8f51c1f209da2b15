"""The paths on which a product can ask for conditional values. A pilot run fits them."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from mcframe.arrays import Value, read_only
from mcframe.contracts.dry_run import DryPath, checked_flows
from mcframe.contracts.expectation import Expectation
from mcframe.contracts.forecasts import Forecast, Watched, as_rows
from mcframe.contracts.memory import Memory
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows
from mcframe.errors import InputError
from mcframe.market.times import SAME_TIME, Time
from mcframe.numerics.sums import weighted_sum
from mcframe.numerics.traced import plain

T = TypeVar("T")
_OTHER_CALLS = "it asks for other conditional values than it did when they were fitted"


@attrs.define(eq=False)
class Fits:
    """A product's conditional values, by where they were asked for. Only a pilot run adds to it."""

    assets: tuple[str, ...]
    is_open: bool = True
    found: dict[tuple[Any, int], Expectation] = attrs.Factory(dict)

    def run(self, method: Callable[[Path], T], path: Path, scope: Any = None) -> T:
        """A product's method, on a path that gives conditional values."""
        return method(path if isinstance(path, DryPath) else _Valuing(path, self, scope, method))


def _later(path: Path, t: float, flows: Cashflows) -> list[tuple[float, Value]]:
    return [(u, x) for u, x in checked_flows(flows, path, "flows") if u > t - SAME_TIME]


def _realised(path: Path, t: float, later: Cashflows) -> Value:
    return weighted_sum((path.discount(u), x) for u, x in later) / path.discount(t)


class _Valuing(Watched):
    def __init__(self, inner: Path, fits: Fits, scope: Any, method: Callable[[Path], Any]) -> None:
        super().__init__(inner, inner._watcher)
        self._fits, self._scope, self._method = fits, scope, method
        self._values: list[tuple[Hashable, Value]] = []

    def _valued(self, t: float, call: int) -> Value:
        return self._values[call][1]

    def _worth(self, other: Path) -> Value:
        """On other paths, that of the flows which are being valued."""
        try:
            found = self._method(_Recalling(other, [key for key, _ in self._values]))
            collections.deque(found if isinstance(found, Iterator) else (), maxlen=0)
        except _Reached as reached:
            return reached.args[0]
        raise InputError(_OTHER_CALLS)

    def conditional_value(
        self, when: Time, flows: Cashflows, *, given: Sequence[Value] | None = (),
        against: Value | None = None,
    ) -> Value:  # fmt: skip
        fits, t, watch = self._fits, self.time(when), self._watcher
        later, given = _later(self, t, flows), () if given is None else given
        key = self._scope, len(self._values)

        def row(x: Value) -> Value:
            return as_rows(self, x) if watch is None else plain(x) + np.zeros(self.size)

        if is_new := key not in fits.found:
            if not fits.is_open:
                raise InputError(_OTHER_CALLS)
            target = as_rows(self, _realised(self, t, later))
            memory = Memory() if len(given) else Memory.beyond_state(self._worth, self, t, target)
        fit = Expectation(memory) if is_new else fits.found[key]
        state = [*(self._price(name, t) for name in fits.assets), *self.state(t, fits.assets)]
        variables = list(map(row, (*given, *fit.variables(state, self._worth, self))))
        other = None if against is None else row(against)
        if is_new:
            fit = fits.found[key] = fit.everywhere(variables, target, other)
        value = row(fit(variables, other))
        if watch is not None:
            paid = _realised(self, t, later) if watch.wants_misses else 0.0
            terms = ([*variables, other], None) if fit.close else (variables, fit.splines)
            value = watch.value(Forecast((fits, key), t, value, paid, *terms))
        self._values.append(((fits, key), plain(value)))
        return read_only(value)


class _Reached(BaseException):
    """Ends a run through a user's code, which must not catch it."""


class _Recalling(Watched):
    """Gives the conditional values that another run has had, and stops at the next."""

    def __init__(self, inner: Path, keys: Sequence[Hashable]) -> None:
        super().__init__(inner, inner._watcher)
        self._calls = enumerate(keys)

    def conditional_value(
        self, when: Time, flows: Cashflows, *, given: Sequence[Value] | None = (),
        against: Value | None = None,
    ) -> Value:  # fmt: skip
        later = _later(self, t := self.time(when), flows)
        for call, key in self._calls:
            value = self._valued(t, call)
            return read_only(self._watcher.recalled(key, value) if self._watcher else value)
        raise _Reached(_realised(self, t, later))


@attrs.frozen(eq=False)
class ValuingTerms:
    """An exercisable trade's terms, whose methods may each ask for conditional values."""

    terms: Any
    fits: Fits

    @property
    def by_issuer(self) -> bool:
        return bool(self.terms.by_issuer)

    def _at(self, name: str, path: Path, when: Time, *more: Any) -> Any:
        method = getattr(self.terms, name)
        return self.fits.run(lambda own: method(own, when, *more), path, (name, when))

    exercise_value = functools.partialmethod(_at, "exercise_value")
    weight = functools.partialmethod(_at, "weight")
    variables = functools.partialmethod(_at, "variables")

    def coupons(self, path: Path) -> Cashflows:
        return self.fits.run(self.terms.coupons, path, "coupons")  # type: ignore[no-any-return]
