"""The dates of a term sheet."""

from __future__ import annotations

import datetime as dt
import itertools
from calendar import monthrange
from typing import Any, cast

import attrs
import numpy as np

from mcframe.errors import InputError
from mcframe.market import vendor_text
from mcframe.market.calendars import RULES, adjusted, as_date, business_days, days_later
from mcframe.market.times import Time, calendar_time, describe, time_point
from mcframe.validation import brief, checked, flag, one_of, whole

_STUBS = "short_front", "long_front", "short_back", "long_back"
_WORDS = {
    "daily": "1D",
    "weekly": "1W",
    "monthly": "1M",
    "quarterly": "3M",
    "semiannual": "6M",
    "annual": "1Y",
}


def tenor_of(name: str, value: Any) -> tuple[int, str]:
    """A whole number of days, weeks or months."""
    found = vendor_text.tenor(_WORDS.get(value.lower(), value)) if isinstance(value, str) else None
    count, unit = (12 * found[0], "m") if found and found[1] == "y" else found or (0, "")
    if count < 1 or count % 1:
        raise InputError(
            f"{name} must be a tenor such as '1D', '2W', '3M' or '1Y', got {brief(value)}"
        )
    return int(count), unit


def _month_end(date: dt.date) -> dt.date:
    return date.replace(day=monthrange(date.year, date.month)[1])


def after_tenor(date: dt.date, count: int, unit: str) -> dt.date:
    if unit != "m":
        return date + dt.timedelta(count * (7 if unit == "w" else 1))
    year, month = divmod(12 * date.year + date.month - 1 + count, 12)
    last = _month_end(dt.date(year, month + 1, 1))
    return last.replace(day=min(date.day, last.day))


def schedule(
    start: Any,
    end: Any,
    every: str,
    *,
    calendar: Any = None,
    rule: str | None = None,
    stub: str = "short_front",
    end_of_month: bool = False,
) -> tuple[dt.date, ...]:
    """Dates from ``start`` to ``end``, both included. Tested against QuantLib's.

    A trade's fixings usually leave out the first: ``schedule(...)[1:]``.

    Parameters
    ----------
    start : date
        Before adjustment. If it has a time of day, every date gets it.
    end : date or tenor
        Before adjustment. A tenor counts from ``start``.
    every : str
        A tenor such as ``"3M"``. ``"1D"`` gives every business day, and ``"5D"`` every fifth.
    calendar : str, holidays object, or list of either or of dates, optional
        A name such as ``"NYSE"``, ``"TARGET"``, ``"SOFR"`` or ``"GB-ENG"`` needs
        ``mcframe[calendars]``. Several are joined. A list of dates must reach each year. By
        default, weekends alone.
    rule : {"modified_following", "following", "preceding", "modified_preceding", "unadjusted"}
        Where a date goes when its day is closed. By default the first, or for days the second.
    stub : {"short_front", "long_front", "short_back", "long_back"}
        Where an odd period goes, and whether it joins its neighbour. With a front stub, dates
        count back from ``end``.
    end_of_month : bool, default False
        If the date that they count from is its month's last business day, so are the others.

    Examples
    --------
    >>> [str(date) for date in mc.schedule("2026-01-31", "6M", "3M")]
    ['2026-01-30', '2026-04-30', '2026-07-31']
    """
    opening, (count, unit) = calendar_time("start", start), tenor_of("every", every)
    first, is_tenor = as_date(opening), isinstance(end, str) and vendor_text.tenor(end)
    last = (
        after_tenor(first, *tenor_of("end", end))
        if is_tenor
        else as_date(calendar_time("end", end))
    )
    if last <= first:
        raise InputError(f"end must be after start ({describe(first)}), got {describe(last)}")
    rule = one_of(*RULES)("rule", rule or ("following" if unit == "d" else "modified_following"))
    sign, days = (
        -1 if "front" in one_of(*_STUBS)("stub", stub) else 1,
        business_days(calendar, first, last),
    )
    seed, far = (first, last)[::sign]
    if flag("end_of_month", end_of_month) and unit != "m":
        raise InputError(f"end_of_month needs a tenor of months or years, got every={every!r}")
    if unit == "d":
        span = (first + dt.timedelta(k) for k in range((last - first).days + 1))
        every_day = sorted(
            {
                adjusted(x, rule, days)
                for x in span
                if x in (first, last) or rule == "unadjusted" or np.is_busday(x, busdaycal=days)
            }
        )
        inner, is_even = every_day[::sign][count:-1:count], (len(every_day) - 1) % count == 0
    else:
        sticks = end_of_month and seed >= adjusted(_month_end(seed), "preceding", days)
        steps = (after_tenor(seed, sign * k * count, unit) for k in itertools.count(1))
        steps = (_month_end(x) if sticks and seed == _month_end(seed) else x for x in steps)
        inner = list(itertools.takewhile(lambda x: sign * (far - x).days >= 0, steps))
        inner = [adjusted(_month_end(x) if sticks and x != far else x, rule, days) for x in inner]
        is_even = bool(inner) and inner[-1] == adjusted(far, rule, days)
    inner = inner[:-1] if "long" in stub and not is_even else inner
    ends = [adjusted(x, rule, days) for x in (first, last)]
    dates = sorted({*ends, *(x for x in inner if ends[0] < x < ends[1])})
    if isinstance(opening, dt.datetime):
        return tuple(dt.datetime.combine(x, opening.timetz()) for x in dates)
    return tuple(dates)


@attrs.frozen
class BusinessDays:
    """A payment lag, for a product's ``payment``.

    Parameters
    ----------
    count : int
        Business days after each fixing. On year fractions, each is 1/252 of a year.
    calendar : optional
        As for :func:`schedule`.

    Examples
    --------
    >>> str(mc.BusinessDays(2).after("2026-01-15"))
    '2026-01-19'
    >>> late = mc.European("ACME", mc.Call(100), 1.0, payment=mc.BusinessDays(2))
    """

    count: int = attrs.field(converter=checked(whole(0, 1000)))
    calendar: Any = attrs.field(default=None, kw_only=True, hash=False)
    _known: dict[dt.date, dt.date] = attrs.field(factory=dict, init=False, eq=False, repr=False)

    def after(self, when: Any) -> Time:
        """The time of payment for a fixing.

        Parameters
        ----------
        when : date
            The day from which to count.
        """
        if isinstance(when := time_point("a fixing", when), float):
            return when + self.count / 252
        if when not in self._known:
            self._known[when] = self._date_after(when)
        return self._known[when]

    def _date_after(self, when: dt.date) -> dt.date:
        day = as_date(when)
        if not self.count:
            return when + (adjusted(day, "following", business_days(self.calendar, day, day)) - day)
        return cast(dt.date, days_later([when], self.count, self.calendar)[0])
