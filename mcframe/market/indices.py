"""Interest-rate indices, and the conventions of the swaps on them."""

from __future__ import annotations

import datetime as dt
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.errors import InputError
from mcframe.market.calendars import adjusted, as_date, business_days, days_later
from mcframe.market.curves import RateLike, rate_like
from mcframe.market.schedules import after_tenor, schedule, tenor_of
from mcframe.market.tables import by_time
from mcframe.market.times import (
    SAME_TIME,
    Clock,
    Time,
    TimeLike,
    day_count_name,
    describe,
    time_point,
)
from mcframe.validation import (
    RATE,
    brief,
    checked,
    checked_or_none,
    instance_of,
    label,
    mapping_of,
    whole,
)

OVERNIGHT = "overnight"
_YEARS = {"d": 1 / 252, "w": 7 / 365, "m": 1 / 12}
_EURIBOR = {"calendar": "TARGET", "fixing_lag": 2, "fixed_day_count": "30/360"}
_NAMED: dict[str, dict[str, Any]] = {
    "SOFR": {"tenor": OVERNIGHT, "calendar": "SOFR", "payment_lag": 2},
    "ESTR": {"tenor": OVERNIGHT, "calendar": "TARGET", "payment_lag": 1},
    "SONIA": {"tenor": OVERNIGHT, "calendar": "GB-ENG", "day_count": "Act/365F", "spot_lag": 0},
    **{f"EURIBOR{x}": {"tenor": x, **_EURIBOR} for x in ("1M", "3M", "6M", "12M")},
}


def _tenor(name: str, value: Any) -> str:
    if isinstance(value, str) and value.lower() in (OVERNIGHT, "on", "1d"):
        return OVERNIGHT
    tenor_of(name, value)
    return str(value)


def _fixings(name: str, value: Any) -> Any:
    return mapping_of(time_point, RATE)(name, by_time(name, value))


def year_fraction(start: Time, end: Time, day_count: str | None, clock: Clock) -> float:
    """A day count applies to dates. Year fractions are taken as they are."""
    if day_count and isinstance(start, dt.date) and isinstance(end, dt.date):
        if type(start) is type(end) is dt.date and day_count in ("Act/360", "Act/365F"):
            return (end - start).days / int(day_count[4:7])
        return Clock(start, day_count).time(end)
    return clock.between(start, end)


@attrs.frozen
class RatePeriod:
    """One period of a floating rate, in years from today."""

    index: str | None
    start: float
    """Of the part that is not yet known."""
    end: float
    length: float
    """By the index's day count."""
    fixes: float | None
    """None for a rate that compounds through the period."""
    growth: float = 1.0
    """What the known fixings have earned."""
    is_known: bool = False
    missing: str = ""
    """What to say if it is read."""


@attrs.frozen
class RateIndex:
    """A floating rate, such as Euribor or SOFR, with its curve, its fixings and its usual swap.

    Give it to :class:`Market` in ``indices``; trades name it. Its spread over the discount curve is
    certain, so one short-rate model moves both. :meth:`named` has the common ones.

    Parameters
    ----------
    name : str
        By which trades and Greeks know it.
    tenor : str
        Such as ``"6M"`` for a term rate, or ``"overnight"`` for one that is compounded in arrears.
    forecast : float or Curve, optional
        The curve of its forwards. By default, the market's own.
    fixings : mapping of time to float, or Series, optional
        Past rates as decimals, by the day on which they were fixed. Today's may be left out.
    day_count : str, default "Act/360"
        Of the rate, and of a floating leg.
    fixing_lag : int, default 0
        Business days from a term rate's fixing to the start of its period.
    calendar : optional
        Its business days, as for :func:`schedule`.
    spot_lag : int, default 2
        Business days from today to the start of a quoted swap or deposit.
    payment_lag : int, default 0
        Business days from a period's end to its payment, in the usual swap.
    fixed_tenor : str, default "1Y"
        The length of the usual swap's fixed periods, and of an overnight leg's.
    fixed_day_count : str, optional
        Of that fixed leg. By default, ``day_count``.

    Examples
    --------
    >>> euribor = mc.RateIndex.named("EURIBOR6M", 0.025, fixings={"2025-03-12": 0.0239})
    >>> market = mc.Market(0.022, valuation_date="2025-03-12", indices=[euribor])
    >>> stibor = mc.RateIndex("STIBOR3M", "3M", 0.023, fixing_lag=2, calendar="SE")
    """

    name: str = attrs.field(converter=checked(label))
    tenor: str = attrs.field(converter=checked(_tenor))
    forecast: RateLike | None = attrs.field(converter=checked_or_none(rate_like), default=None)
    fixings: Mapping[TimeLike, float] | None = attrs.field(
        converter=checked_or_none(_fixings), default=None, kw_only=True
    )
    day_count: str = attrs.field(converter=checked(day_count_name), default="Act/360", kw_only=True)
    fixing_lag: int = attrs.field(converter=checked(whole(0, 30)), default=0, kw_only=True)
    calendar: Any = attrs.field(default=None, kw_only=True)
    spot_lag: int = attrs.field(converter=checked(whole(0, 30)), default=2, kw_only=True)
    payment_lag: int = attrs.field(converter=checked(whole(0, 30)), default=0, kw_only=True)
    fixed_tenor: str = attrs.field(converter=checked(_tenor), default="1Y", kw_only=True)
    fixed_day_count: str | None = attrs.field(
        converter=checked_or_none(day_count_name), default=None, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        if self.tenor == OVERNIGHT and self.fixing_lag:
            raise InputError(
                f"RateIndex.fixing_lag must be 0 for an overnight rate, got {self.fixing_lag}"
            )

    @classmethod
    def named(cls, name: str, forecast: RateLike | None = None, **terms: Any) -> RateIndex:
        """``"SOFR"``, ``"ESTR"``, ``"SONIA"``, or ``"EURIBOR6M"`` and its other tenors.

        Their calendars need ``mcframe[calendars]``.

        Parameters
        ----------
        name : str
            One of those.
        forecast : float or Curve, optional
            The curve of its forwards.
        **terms
            Any other parameter, such as ``fixings``.
        """
        usual = _NAMED.get(
            "".join(filter(str.isalnum, label("name", name).upper().replace("€", "E")))
        )
        if usual is None:
            raise InputError(
                f"there is no convention named {name!r}; there are {list(_NAMED)}. For another, "
                "make a RateIndex"
            )
        return cls(name, forecast=forecast, **usual | terms)

    def swap_dates(self, start: Any, end: Any, *, fixed: bool, **rules: Any) -> tuple[dt.date, ...]:
        """:meta private:"""
        tenor = self.fixed_tenor if fixed or self.tenor == OVERNIGHT else self.tenor
        return schedule(start, end, tenor, calendar=self.calendar, **rules)

    def later(self, start: Time, tenor: str | None = None) -> Time:
        """The end of a deposit.

        :meta private:
        """
        if _tenor("a tenor", tenor := tenor or self.tenor) == OVERNIGHT:
            return days_later([start], 1, self.calendar)[0]  # type: ignore[no-any-return]
        count, unit = tenor_of("a tenor", tenor)
        if not isinstance(start, dt.date):
            return start + count * _YEARS[unit]
        end = after_tenor(as_date(start), count, unit)
        return adjusted(end, "modified_following", business_days(self.calendar, end, end))

    def periods(
        self, dates: Sequence[Time], clock: Clock, set_on: Time | None = None
    ) -> list[RatePeriod]:
        """Between consecutive dates. ``set_on`` is the first one's fixing, if that is known.

        :meta private:
        """
        known = {_day(when, clock): rate for when, rate in (self.fixings or {}).items()}
        fixed_on = (
            [set_on]
            if set_on is not None
            else days_later(dates[:-1], -self.fixing_lag, self.calendar)
        )
        times, found = [clock.time(when) for when in dates], []
        for k, (start, end) in enumerate(itertools.pairwise(dates)):
            length = year_fraction(start, end, self.day_count, clock)
            if self.tenor == OVERNIGHT:
                period = RatePeriod(self.name, times[k], times[k + 1], length, None)
                found.append(
                    period if times[k] > 0 else self._compounded(period, start, end, known, clock)
                )
                continue
            fixes = clock.time(fixed_on[k])
            rate = known.get(_day(fixed_on[k], clock)) if fixes <= 0 else None
            is_today = _day(fixed_on[k], clock) == _day(0.0, clock)
            missing = (
                self._missing(fixed_on[k]) if rate is None and fixes < 0 and not is_today else ""
            )
            span, growth = (max(times[k], 0.0), times[k + 1]), 1.0 + length * (rate or 0.0)
            found.append(
                RatePeriod(
                    self.name, *span, length, max(fixes, 0.0), growth, rate is not None, missing
                )
            )
        return found

    def _missing(self, when: Time) -> str:
        return (
            f"the fixing of {self.name!r} on {describe(when)} is missing; add it to that "
            "RateIndex's fixings"
        )

    def _compounded(
        self, period: RatePeriod, start: Time, end: Time, known: Mapping[Any, float], clock: Clock
    ) -> RatePeriod:
        """Each business day's rate earns simple interest until the next."""
        if period.end < -0.25:  # It has long been paid.
            return attrs.evolve(period, missing=self._missing(start))
        if isinstance(start, dt.date) and isinstance(end, dt.date):
            first, last = as_date(start), as_date(end)
            span = np.arange(np.datetime64(first), np.datetime64(last))
            is_open = np.is_busday(span, busdaycal=business_days(self.calendar, first, last))
            days: list[Any] = [*sorted({first, *span[is_open].tolist()}), last]
        else:  # With no calendar, each given rate holds until the next.
            given = (t for t in known if isinstance(t, float) and period.start < t < period.end)
            days = [
                period.start,
                *sorted({*given, *[0.0] * (period.start < 0 < period.end)}),
                period.end,
            ]
        growth, today = 1.0, _day(0.0, clock)
        following: Any
        for day, following in itertools.pairwise(days):
            rate, is_past = (
                known.get(_day(day, clock)),
                _day(day, clock) != today and clock.time(day) < 0,
            )
            if rate is None and is_past:
                return attrs.evolve(period, missing=self._missing(day))
            if rate is None or clock.time(day) > 0:
                return attrs.evolve(period, start=max(clock.time(day), 0.0), growth=growth)
            if not (is_past or isinstance(day, dt.date)):
                following = min(following, self.later(day))
                return attrs.evolve(
                    period, start=following, growth=growth * (1.0 + rate * following)
                )
            growth *= 1.0 + rate * year_fraction(day, following, self.day_count, clock)
        return attrs.evolve(period, growth=growth, is_known=True)


def _day(when: Time, clock: Clock) -> Any:
    """A key by which a fixing is found, whatever its time of day."""
    if isinstance(when, dt.date):
        return as_date(when)
    is_today = abs(when) < SAME_TIME and clock.valuation_date is not None
    return as_date(clock.valuation_date) if is_today else round(when, 7)  # type: ignore[arg-type]


def read_indices(name: str, value: Any) -> dict[str, RateIndex]:
    """A check for a list of indices, or a mapping from name to an index or its curve."""
    if isinstance(value, Mapping):
        found = [
            x if isinstance(x, RateIndex) else RateIndex.named(key, x) for key, x in value.items()
        ]
        if odd := [key for key, x in zip(value, found, strict=True) if key != x.name]:
            raise InputError(f"{name}[{odd[0]!r}] must have that name, got {value[odd[0]].name!r}")
    else:
        found = [
            instance_of(RateIndex)(f"each of {name}", x)
            for x in (value if np.iterable(value) else [value])
        ]
    if len({x.name for x in found}) < len(found):
        raise InputError(f"{name} must not repeat a name, got {brief([x.name for x in found])}")
    return {x.name: x for x in found}


def index_name(name: str, value: Any) -> str:
    """A check for an index, or its name."""
    return value.name if isinstance(value, RateIndex) else label(name, value)


def index_terms(index: Any) -> RateIndex:
    return index if isinstance(index, RateIndex) else RateIndex.named(index)
