"""Year fractions, dates and day counts."""

from __future__ import annotations

import calendar
import datetime as dt
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import attrs
import numpy as np

from mcframe.errors import InputError
from mcframe.market import vendor_text
from mcframe.validation import brief, is_number, sequence_of

Time: TypeAlias = float | dt.date
"""Years from the valuation date, or a date or datetime when the market has a valuation date."""

# Fields take any accepted form and keep the plain one, which no single static type can say.
TimeLike: TypeAlias = Any
"""A year fraction, date, datetime, numpy.datetime64, pandas timestamp, date as text, or tenor."""

Times: TypeAlias = Any
"""Any iterable of such times. It is kept as a tuple."""

T = TypeVar("T")

SAME_TIME = 1e-9
"""Times closer than this many years (0.03 seconds) are one time."""

_FURTHEST = 1000
_DAY = dt.timedelta(days=1)


def is_packed_date(value: Any) -> bool:
    """Whether it is a number such as 20260618."""
    return is_number(value) and 19000101 <= value <= 22001231 and value == int(value)


def calendar_time(name: str, value: Any) -> dt.date:
    """A check for a date in any common form. Midnight without a time zone becomes a date."""
    moment = value
    try:
        if isinstance(moment, np.datetime64):
            moment = moment.astype("datetime64[us]").item()
        elif isinstance(moment, str):
            moment = vendor_text.moment(moment)
        elif is_packed_date(moment):
            moment = vendor_text.moment(str(int(moment)))
        if isinstance(moment, dt.datetime):
            # Rebuilt, so that a pandas timestamp becomes a plain one and NaT is caught.
            moment = dt.datetime.combine(moment.date(), moment.timetz())
            return moment.date() if not moment.tzinfo and moment.time() == dt.time() else moment
        if isinstance(moment, dt.date):
            return moment
    except vendor_text.Ambiguous:
        raise InputError(
            f"{name} must be a date that can be read only one way, such as '2025-06-30', got "
            f"{brief(value)}: the day or the month may come first"
        ) from None
    except ValueError:
        pass
    raise InputError(
        f"{name} must be a date, datetime, numpy.datetime64, pandas timestamp or ISO string "
        f"such as '2025-06-30', got {brief(value)}"
    )


def time_point(name: str, value: Any) -> Time:
    """A check for a year fraction or a date."""
    if type(value) is float and -_FURTHEST <= value <= _FURTHEST:
        return value
    if isinstance(value, str) and (years := vendor_text.years(value)) is not None:
        value = years
    if not is_number(value) or is_packed_date(value):
        try:
            return calendar_time(name, value)
        except InputError as error:
            raise InputError(str(error).replace("must be a", "must be a year fraction,")) from None
    if not abs(float(value)) <= _FURTHEST:
        raise InputError(
            f"{name} must be a date, or a year fraction between -{_FURTHEST} and {_FURTHEST}, "
            f"got {brief(value)}"
        )
    return float(value)


def time_points(name: str, values: Any) -> tuple[Time, ...]:
    """A check for any number of times. The library's own year fractions are checked all at once."""
    is_plain = type(values) is tuple and set(map(type, values)) <= {float}
    if is_plain and not math.isnan(sum(values)) and max(map(abs, values), default=0) <= _FURTHEST:
        return values  # type: ignore[no-any-return]
    return sequence_of(time_point, at_least=0)(name, values)  # type: ignore[no-any-return]


schedule = sequence_of(time_point)


def describe(when: Time) -> str:
    """A time as it is shown in messages."""
    when = time_point("a time", when)
    return when.isoformat() if isinstance(when, dt.date) else f"time {when:g}"


def _as_datetime(date: dt.date) -> dt.datetime:
    return date if isinstance(date, dt.datetime) else dt.datetime.combine(date, dt.time())


def _thirty_360(start: dt.datetime, end: dt.datetime, european: bool = False) -> float:
    first = min(start.day, 30)
    last = min(end.day, 30) if first == 30 or european else end.day
    days = 360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first
    part_day = dt.datetime.combine(start.date(), end.time()) - start
    return (days + part_day / _DAY) / 360


def _actual_actual(start: dt.datetime, end: dt.datetime) -> float:
    """ISDA's: each calendar year's days over that year's length."""

    def part(when: dt.datetime) -> float:
        return (when - dt.datetime(when.year, 1, 1)) / _DAY / (365 + calendar.isleap(when.year))

    return end.year - start.year + (part(end) - part(start))


DAY_COUNTS: dict[str, Callable[[dt.datetime, dt.datetime], float]] = {
    "Act/365F": lambda start, end: (end - start) / _DAY / 365,
    "Act/360": lambda start, end: (end - start) / _DAY / 360,
    "Act/Act": _actual_actual,
    "30/360": _thirty_360,
    "30E/360": lambda start, end: _thirty_360(start, end, european=True),
}
_DAY_COUNT_SPELLINGS = {
    **{name.lower(): name for name in DAY_COUNTS},
    "act/365fixed": "Act/365F",
    "act/365": "Act/365F",
    "act/actisda": "Act/Act",
}


def day_count_name(name: str, value: Any) -> str:
    """A check for the name of a day count, in any of its usual spellings."""
    spelling = "".join(str(value).lower().replace("actual", "act").split())
    spelling = spelling.replace("(", "").replace(")", "")
    if spelling not in _DAY_COUNT_SPELLINGS:
        raise InputError(f"{name} must be one of {list(DAY_COUNTS)}, got {brief(value)}")
    return _DAY_COUNT_SPELLINGS[spelling]


@attrs.frozen
class Clock:
    """Turns dates into years from a valuation date. It never reads the system's clock."""

    valuation_date: dt.date | None = None
    day_count: str = "Act/365F"

    def time(self, when: Any, name: str = "a time") -> float:
        """Years from the valuation date to ``when``; negative for the past."""
        when = time_point(name, when)
        if not isinstance(when, dt.date):
            return 0.0 if abs(when) < SAME_TIME else when
        if self.valuation_date is None:
            raise InputError(
                f"{name} is the date {describe(when)}, but the market has no valuation_date; "
                "give it one, or use year fractions"
            )
        start, end = _as_datetime(self.valuation_date), _as_datetime(when)
        if (start.tzinfo is None) != (end.tzinfo is None):
            raise InputError(
                f"{name} is {describe(when)} and the valuation date is {describe(start)}; "
                "either both or neither must have a time zone"
            )
        if start.tzinfo:
            start, end = (x.astimezone(dt.UTC).replace(tzinfo=None) for x in (start, end))
        years = DAY_COUNTS[self.day_count](start, end)
        # 30/360 counts no time across a month's last day, yet another day is not today.
        days = (end.date() - start.date()).days
        return math.copysign(1e-6, days) if days and years * days <= 0 else years

    def between(self, start: Time, end: Time) -> float:
        """A period's length from its own two dates, since 30/360 does not add."""
        if isinstance(start, dt.date) and isinstance(end, dt.date):
            return Clock(start, self.day_count).time(end)
        return self.time(end) - self.time(start)

    def in_order(self, name: str, by_time: Mapping[Time, T]) -> dict[float, T]:
        """A mapping with its keys as increasing year fractions. Equal times are refused."""
        timed = sorted(((self.time(when, name), when) for when in by_time), key=lambda x: x[0])
        for (earlier, first), (later, second) in itertools.pairwise(timed):
            if later - earlier < SAME_TIME:
                raise InputError(
                    f"{name} has {describe(first)} and {describe(second)}, which are the same "
                    "time; give each time once"
                )
        return {time: by_time[when] for time, when in timed}
