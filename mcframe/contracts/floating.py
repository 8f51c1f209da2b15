"""Floating rates and swap rates, from the bonds and discount factors of a path."""

from __future__ import annotations

import datetime as dt
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mcframe.arrays import Value
from mcframe.errors import InputError
from mcframe.market.indices import OVERNIGHT, RatePeriod, year_fraction
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, describe, time_point
from mcframe.numerics.sums import weighted_sum
from mcframe.validation import sequence_of

if TYPE_CHECKING:
    from mcframe.contracts.path import Path

Bonds = dict[float, Value]
"""How many to hold of the bond to each maturity."""


def require_fixed(period: RatePeriod) -> None:
    if period.missing:
        raise InputError(period.missing)


def is_ahead(period: RatePeriod, t: float) -> bool:
    """Whether at a time it still depends on that time's bonds alone."""
    first = period.start if period.fixes is None else period.fixes
    return not period.is_known and t <= first + SAME_TIME


def growth_of(path: Path, period: RatePeriod, t: float) -> Value:
    """One plus the period's interest, as it is known or forecast at a time."""
    require_fixed(period)
    if period.is_known:
        return period.growth
    start, end = period.start, period.end
    known = period.growth * path.market.basis(period.index, start, end)
    if period.fixes is None and t > start:
        now = min(t, end)
        earned = known * path.discount(start) / path.discount(now)
        return earned if now == end else earned / path.bond(now, end)
    now = t if period.fixes is None else min(t, period.fixes)
    if start - now < SAME_TIME:
        return known / path.bond(now, end)
    first, last = path.bonds(now, (start, end))
    return known * first / last


def add_interest(
    bonds: Bonds, market: Market, period: RatePeriod, paid: float, units: Value
) -> None:
    """Add the bonds worth a coming period's interest. A lag in payment is at today's rates."""
    require_fixed(period)
    if paid != period.end:
        units = units * market.discount(paid) / market.discount(period.end)
    known = period.growth * market.basis(period.index, period.start, period.end)
    for t, amount in (period.start, units * known), (period.end, -units):
        bonds[t] = bonds.get(t, 0.0) + amount


def value_of(path: Path, t: float, bonds: Bonds) -> Value:
    held = sorted(end for end, x in bonds.items() if not (type(x) is float and x == 0))
    return weighted_sum(zip(map(bonds.get, held), path.bonds(t, held), strict=True))


def periods_of(market: Market, index: str | None, dates: Sequence[Time]) -> list[RatePeriod]:
    """With no index, the discount curve's own rate, set at each period's start."""
    if index is not None:
        return market.index(index).periods(dates, market.clock)
    return [
        RatePeriod(
            None,
            max(start := market.time(a), 0.0),
            market.time(b),
            market.clock.between(a, b),
            max(start, 0.0),
            missing=f"the rate that was set at {describe(a)} is missing" * (start < 0),
        )
        for a, b in itertools.pairwise(dates)
    ]


def increasing(market: Market, name: str, dates: Any) -> tuple[Time, ...]:
    dates = sequence_of(time_point, at_least=2)(name, dates)
    for start, end in itertools.pairwise(dates):
        if market.time(end) - market.time(start) < SAME_TIME:
            raise InputError(
                f"{name} must be increasing, but {describe(start)} is followed by {describe(end)}"
            )
    return dates  # type: ignore[no-any-return]


def annuity_of(path: Path, t: float, dates: Sequence[Time], day_count: str | None) -> Value:
    periods, clock = itertools.pairwise(dates), path.market.clock
    return value_of(
        path, t, {path.time(b): year_fraction(a, b, day_count, clock) for a, b in periods}
    )


def floating_value(path: Path, t: float, dates: Sequence[Time], index: str | None) -> Value:
    """Of the index's own leg over the span of some dates."""
    market, (first, *_, last) = path.market, dates
    if index is not None and (terms := market.index(index)).tenor != OVERNIGHT:
        if isinstance(first, dt.date) and isinstance(last, dt.date):
            one_later: Any = terms.later(first)
            count = round((last - first) / (one_later - first))
            dates = (
                first,
                *terms.swap_dates(
                    first, last, fixed=False, stub="long_front" if count > 1 else "short_front"
                )[1:-1],
                last,
            )
        else:
            start, length = path.time(first), path.time(last) - path.time(first)
            count = max(round(length / terms.later(0.0)), 1)  # type: ignore[operator]
            dates = [start + length * k / count for k in range(count + 1)]
    bonds: Bonds = {}
    for start, end in itertools.pairwise(map(path.time, dates)):
        add_interest(bonds, market, RatePeriod(index, start, end, end - start, start), end, 1.0)
    return value_of(path, t, bonds)
