"""Business days, on NumPy's functions for them."""

from __future__ import annotations

import datetime as dt
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mcframe.errors import InputError
from mcframe.market.tables import Reader
from mcframe.validation import brief

RULES = "following", "modified_following", "preceding", "modified_preceding", "unadjusted"


def as_date(when: dt.date) -> dt.date:
    return when.date() if isinstance(when, dt.datetime) else when


class _BondMarket:
    """The days with no SOFR: the stock exchange's holidays, with Columbus and Veterans Days."""

    def __init__(self, exchange: Any) -> None:
        self._exchange, self.years = exchange, exchange.years

    def __contains__(self, day: dt.date) -> bool:
        return day in self._exchange

    def __iter__(self) -> Iterator[dt.date]:
        yield from (day for day in self._exchange if day != dt.date(2025, 1, 9))  # Bonds traded.
        for year in self._exchange.years:
            october, veterans = dt.date(year, 10, 8), dt.date(year, 11, 11)
            yield october + dt.timedelta(-october.weekday() % 7)
            yield veterans + dt.timedelta(veterans.weekday() == 6)


def _named(name: str) -> Any:
    try:
        import holidays
    except ImportError as error:
        raise ImportError(
            "a calendar by name needs holidays; install it with: pip install 'mcframe[calendars]'"
        ) from error
    code = {"TARGET": "ECB"}.get(name.upper(), name.upper())
    if code == "SOFR":
        return _BondMarket(holidays.financial_holidays("NYSE"))
    if code in holidays.list_supported_financial():
        return holidays.financial_holidays(code)
    country, _, part = code.partition("-")
    try:
        return holidays.country_holidays(country, subdiv=part or None)
    except NotImplementedError:
        raise InputError(
            "calendar must name a market or a country that the holidays package has, such as "
            f"'NYSE', 'TARGET' or 'GB-ENG'; got {name!r}"
        ) from None


def _is_calendar(value: Any) -> bool:
    return hasattr(value, "years") or (
        isinstance(value, str) and not any(x.isdigit() for x in value)
    )


def _closed(calendar: Any, years: range) -> tuple[list[dt.date], set[int]]:
    """The holidays, and the days of the weekend. NumPy takes an unlisted year to have none."""
    calendar, weekend = _named(calendar) if isinstance(calendar, str) else calendar, {5, 6}
    if hasattr(calendar, "years"):
        for year in range(years.start - 1, years.stop + 1):
            _ = dt.date(year, 1, 1) in calendar  # Asking fills the year in.
        dates, weekend = list(calendar), set(getattr(calendar, "weekend", weekend))
    elif isinstance(calendar, np.busdaycalendar):
        dates, weekend = (
            calendar.holidays.tolist(),
            set(np.flatnonzero(~calendar.weekmask).tolist()),
        )
    elif not np.iterable(calendar):
        raise InputError(
            f"calendar must be a name, a holidays object or a list of dates, got {brief(calendar)}"
        )
    elif len(items := list(calendar)) and all(map(_is_calendar, items)):
        parts = [_closed(item, years) for item in items]
        return [date for dates, _ in parts for date in dates], set().union(*(x for _, x in parts))
    else:
        times = Reader().times("calendar", calendar if hasattr(calendar, "shape") else items)
        if odd := [x for x in times if not isinstance(x, dt.date)]:
            raise InputError(f"calendar must list dates, got {brief(odd[0])}")
        dates = list(map(as_date, times))
    listed = [date.year for date in dates]
    if listed and not min(listed) <= years.start <= years[-1] <= max(listed):
        raise InputError(
            f"calendar has holidays from {min(listed)} to {max(listed)}, but dates from "
            f"{years.start} to {years[-1]} need them; list every year's"
        )
    return dates, weekend


def _days(calendar: Any, years: range) -> np.busdaycalendar:
    dates, weekend = _closed(() if calendar is None else calendar, years)
    return np.busdaycalendar([day not in weekend for day in range(7)], dates)


_days_by_name = functools.lru_cache(maxsize=256)(_days)


def business_days(calendar: Any, first: dt.date, last: dt.date) -> np.busdaycalendar:
    """For dates between these two. With no calendar, only weekends are closed."""
    is_name = calendar is None or isinstance(calendar, str)
    return (_days_by_name if is_name else _days)(calendar, range(first.year, last.year + 1))


def days_later(dates: Sequence[Any], count: int, calendar: Any) -> list[Any]:
    """Each date so many business days on, or back. On year fractions, a day is 1/252."""
    days = [as_date(when) for when in dates if isinstance(when, dt.date)]
    moved, roll = days, "preceding" if count > 0 else "following"
    for _ in range(2 * bool(days and count)):  # The second time, the calendar reaches the results.
        open_days = business_days(calendar, min(days + moved), max(days + moved))
        moved = np.busday_offset(np.array(days, "M8[D]"), count, roll, busdaycal=open_days).tolist()  # type: ignore[call-overload]
    gaps = (new - old for new, old in zip(moved, days, strict=True))
    return [when + (next(gaps) if isinstance(when, dt.date) else count / 252) for when in dates]


def adjusted(date: dt.date, rule: str, days: np.busdaycalendar) -> dt.date:
    if rule == "unadjusted":
        return date
    return np.busday_offset(date, 0, rule.replace("_", ""), busdaycal=days).item()  # type: ignore[call-overload]
