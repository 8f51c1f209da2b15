"""Parameters by period: one number, or a mapping from each time to what holds until then."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias, TypeVar

from mcframe.arrays import Value
from mcframe.errors import InputError
from mcframe.market.times import SAME_TIME, Clock, TimeLike, time_point
from mcframe.overrides import evolved
from mcframe.validation import Check, mapping_of

ByPeriod: TypeAlias = float | Mapping[TimeLike, float]
T = TypeVar("T")


def by_period(check: Check) -> Check:
    def check_either(name: str, value: Any) -> Any:
        if not hasattr(value, "items"):
            return check(name, value)
        values = mapping_of(time_point, check, at_least=1)(name, value)
        return _in_order(name, values, Clock()) if all(type(t) is float for t in values) else values

    return check_either


def _in_order(name: str, values: Mapping[Any, Value], clock: Clock) -> dict[float, Value]:
    ordered = clock.in_order(name, values)
    if min(ordered) <= 0:
        raise InputError(
            f"{name} gives the time until which each value holds, so it must have times above 0, "
            f"after today; got {min(ordered):g}"
        )
    return ordered


def on_clock(name: str, values: Any, clock: Clock) -> Any:
    """With any dates as year fractions."""
    is_dated = isinstance(values, Mapping) and not all(type(t) is float for t in values)
    return _in_order(name, values, clock) if is_dated else values


def in_years(model: T, clock: Clock, *fields: str) -> T:
    """The model with the dates of some fields as year fractions."""
    given = {name: getattr(model, name) for name in fields}
    found = {
        name: on_clock(f"{type(model).__name__}.{name}", x, clock) for name, x in given.items()
    }
    dated = {name: x for name, x in found.items() if x is not given[name]}
    return evolved(model, **dated) if dated else model


def value_from(values: Any, t: float) -> Value:
    """What holds just after a time. The last value carries on."""
    if not isinstance(values, Mapping):
        return values
    if not isinstance(next(iter(values)), float):
        raise InputError(
            "a parameter has dates, which need a market: call bind(market, asset) first"
        )
    return values[next((end for end in values if end > t + SAME_TIME), next(reversed(values)))]  # type: ignore[call-overload]


def changes(*fields: Any) -> list[float]:
    """The times at which any of some fields changes."""
    return sorted({t for x in fields if isinstance(x, Mapping) for t in list(x)[:-1]})


def spans(start: float, end: float, *fields: Any) -> Iterator[tuple[float, float]]:
    """The parts of a period in which none of some fields changes."""
    inside = (t for t in changes(*fields) if start + SAME_TIME < t < end - SAME_TIME)
    return itertools.pairwise((start, *inside, end))
