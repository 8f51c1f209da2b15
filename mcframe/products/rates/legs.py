"""The terms that swaps, caps and swaptions share, and the coupons that they make."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import attrs

from mcframe.contracts.floating import increasing, periods_of
from mcframe.contracts.terms import Dated, times_or_lag
from mcframe.errors import InputError
from mcframe.market.calendars import days_later
from mcframe.market.indices import OVERNIGHT, RatePeriod, index_name, index_terms, year_fraction
from mcframe.market.market import Market
from mcframe.market.schedules import BusinessDays, schedule
from mcframe.market.times import (
    SAME_TIME,
    Time,
    TimeLike,
    Times,
    day_count_name,
    describe,
    time_point,
)
from mcframe.validation import (
    POSITIVE,
    RATE,
    REAL,
    checked,
    checked_number,
    checked_or_none,
    is_number,
    mapping_of,
    sequence_of,
)

_LONGEST_LAG = 7 / 360


def number_or_list(check: Any) -> Any:
    def check_either(name: str, value: Any) -> Any:
        is_one = is_number(value) or isinstance(value, str) or not hasattr(value, "__iter__")
        return (check if is_one else sequence_of(check))(name, value)

    return check_either


class Coupon(NamedTuple):
    """Pays ``notional * accrual`` times a rate. Times are in years."""

    start: float
    paid: float
    notional: float
    accrual: float
    period: RatePeriod | None = None
    """Of the rate, if it floats."""


@attrs.frozen
class PeriodProduct(Dated):
    """The terms of a trade on consecutive interest periods."""

    _has_fixed_leg: ClassVar[bool] = True

    schedule: Times = attrs.field(converter=checked(sequence_of(time_point, at_least=2)))
    strike: float = attrs.field(converter=checked_number(RATE))
    notional: float | Sequence[float] = attrs.field(
        converter=checked(number_or_list(REAL)), default=1.0, kw_only=True
    )
    accruals: Sequence[float] | None = attrs.field(
        converter=checked_or_none(sequence_of(POSITIVE)), default=None, kw_only=True
    )
    index: Any = attrs.field(converter=checked_or_none(index_name), default=None, kw_only=True)
    day_count: str | None = attrs.field(
        converter=checked_or_none(day_count_name), default=None, kw_only=True
    )
    spread: float = attrs.field(converter=checked_number(RATE), default=0.0, kw_only=True)
    payment: Any = attrs.field(converter=checked_or_none(times_or_lag), default=None, kw_only=True)

    @classmethod
    def standard(
        cls,
        index: Any,
        start: TimeLike,
        end: TimeLike,
        strike: float,
        *,
        stub: str = "short_front",
        end_of_month: bool = False,
        **terms: Any,
    ) -> Self:
        """The usual trade on an index, with its schedules, day counts and payment lag.

        A cap on an overnight rate has quarterly periods.

        Parameters
        ----------
        index : str or RateIndex
            Such as ``"SOFR"``, ``"ESTR"`` or ``"EURIBOR6M"``.
        start : date
            Of the first period.
        end : date or tenor
            Of the last, such as ``"10Y"``.
        strike : float
            As a decimal.
        stub, end_of_month : optional
            As for :func:`schedule`.
        **terms
            Any other parameter, such as ``notional`` or ``payer``.
        """
        own, rules = index_terms(index), dict[str, Any](stub=stub, end_of_month=end_of_month)
        usual: dict[str, Any] = {"schedule": own.swap_dates(start, end, fixed=False, **rules)}
        if cls._has_fixed_leg:
            usual["floating_schedule"] = usual["schedule"]
            usual["schedule"] = own.swap_dates(start, end, fixed=True, **rules)
            usual["day_count"] = (
                None if "accruals" in terms else own.fixed_day_count or own.day_count
            )
        elif own.tenor == OVERNIGHT:
            usual["schedule"] = schedule(start, end, "3M", calendar=own.calendar, **rules)
        if own.payment_lag:
            usual["payment"] = BusinessDays(own.payment_lag, calendar=own.calendar)
        return cls(strike=strike, index=own.name, **usual | terms)

    def _check_terms(self, market: Market | None) -> None:
        kind, count = type(self).__name__, len(self.schedule) - 1
        for name in "accruals", "notional", "payment":
            if isinstance(given := getattr(self, name), tuple) and len(given) != count:
                raise InputError(
                    f"{kind}.{name} must have one entry for each of the {count} periods, got "
                    f"{len(given)}"
                )
        if self.accruals and self.day_count:
            raise InputError(f"{kind} takes accruals or a day_count, got both")
        if self.day_count and any(isinstance(when, float) for when in self.schedule):
            raise InputError(
                f"{kind}.day_count needs a schedule of dates, got year fractions; give accruals"
            )
        if self.index and getattr(self, "fixings", None):
            raise InputError(f"{kind}.fixings must be left out with an index, which has its own")
        if (market := market or _market_for(self.schedule)) is not None:
            increasing(market, f"{kind}.schedule", self.schedule)
            for end, paid in (
                zip(self.schedule[1:], self.payment, strict=True)
                if isinstance(self.payment, tuple)
                else ()
            ):
                if type(end) is type(paid) and paid < end:
                    raise InputError(
                        f"{kind}.payment must not be before its period's end "
                        f"({describe(end)}), got "
                        f"{describe(paid)}"
                    )

    def _once(self, market: Market, name: str, make: Any) -> Any:
        """Coupons depend on dates and fixings, and on no curve."""
        index = self.index and market.index(self.index)
        terms = index and (index.tenor, index.day_count, index.fixing_lag)
        held = index and (index.fixings, index.calendar)
        key, kept = (market.clock, terms, held and tuple(map(id, held))), vars(self).get(name)
        if kept is None or kept[0] != key:
            kept = vars(self)[name] = key, held, make(market)
        return kept[2]

    def _coupons(
        self, market: Market, dates: Sequence[Time], day_count: str | None
    ) -> list[Coupon]:
        """On the schedule, or on other dates within it."""
        is_own, times = dates is self.schedule, [market.time(when) for when in dates]
        edges = times if is_own else [market.time(when) for when in self.schedule]
        if isinstance(self.payment, tuple):
            given = dict(zip(self.schedule[1:], self.payment, strict=True))
            paid = [given.get(when, when) for when in dates[1:]]
        else:
            lag = self.payment or BusinessDays(0)
            paid = days_later(dates[1:], lag.count, lag.calendar) if self.payment else times[1:]
        notionals: Any = (
            self.notional if isinstance(self.notional, tuple) else [self.notional] * len(edges)
        )
        accruals = self.accruals if is_own and self.accruals else [
            year_fraction(a, b, day_count, market.clock) for a, b in itertools.pairwise(dates)
        ]  # fmt: skip
        return [
            Coupon(
                start,
                market.time(when),
                notionals[bisect.bisect(edges, start + SAME_TIME) - 1],
                accrual,
            )
            for start, when, accrual in zip(times, paid, accruals, strict=False)
        ]

    def _floating(
        self, market: Market, dates: Sequence[Time], day_count: str | None
    ) -> list[Coupon]:
        coupons, periods = (
            self._coupons(market, dates, day_count),
            periods_of(market, self.index, dates),
        )
        if self.index is None:
            fixings = self._own_fixings(market, [x.start for x in coupons])
            periods = [
                self._with_fixing(period, x.accrual, fixings.get(k))
                for k, (period, x) in enumerate(zip(periods, coupons, strict=True))
            ]
        return [x._replace(period=period) for x, period in zip(coupons, periods, strict=True)]

    def _own_fixings(self, market: Market, starts: Sequence[float]) -> dict[int, float]:
        """By period. A rate may have been set a few days before its period starts."""
        found, given = {}, getattr(self, "fixings", None) or {}
        for when, rate in given.items():
            t = market.time(when)
            k = bisect.bisect(starts, t + SAME_TIME) - 1
            if t > _LONGEST_LAG or abs(t - starts[k]) > SAME_TIME:
                raise InputError(
                    f"{type(self).__name__}.fixings must be at the starts of periods, up to a week "
                    f"from today; got {describe(when)}"
                )
            found[k] = rate
        return found

    def _with_fixing(self, period: RatePeriod, accrual: float, rate: float | None) -> RatePeriod:
        if rate is not None:
            return attrs.evolve(
                period, length=accrual, growth=1.0 + accrual * rate, is_known=True, missing=""
            )
        advice = f"; give it in {type(self).__name__}.fixings" * bool(period.missing)
        return attrs.evolve(period, length=accrual, missing=period.missing + advice)


def fixings_field() -> Any:
    return attrs.field(
        converter=checked_or_none(mapping_of(time_point, RATE)), default=None, kw_only=True
    )


Fixings = Mapping[TimeLike, float] | None


def _market_for(dates: Sequence[Time]) -> Market | None:
    """One on which to put year fractions in order, before there is a real one."""
    return _UNDATED if all(isinstance(when, float) for when in dates) else None


_UNDATED = Market(0.0)
