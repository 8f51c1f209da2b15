"""The discount factors at which deposits and swaps are worth par."""

from __future__ import annotations

import datetime as dt
import functools
import itertools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.market.calendars import as_date, days_later
from mcframe.market.curves import Curve, zero_curve
from mcframe.market.indices import OVERNIGHT, RateIndex, year_fraction
from mcframe.market.times import Clock, describe
from mcframe.validation import quietly

_WILDEST_FORWARD = 2.0


@attrs.frozen(eq=False)
class _Instrument:
    """In years. A deposit is a swap of one period."""

    label: str
    node: dt.date
    floating: Array
    floating_paid: Array
    fixed_paid: Array
    accruals: Array


@attrs.frozen(eq=False)
class CurveQuotes:
    today: dt.date
    index: RateIndex
    rates: Mapping[str, float]
    """By tenor. A deposit's has the word in front if a swap has the same."""
    deposits: Mapping[str, str]
    """The tenor of each of those that are deposits."""
    discount: Any

    def require_date(self, valuation_date: Any) -> None:
        if valuation_date is None or as_date(valuation_date) != self.today:
            raise InputError(
                f"the curve of {self.index.name!r} was fitted on {describe(self.today)}, which "
                "must be "
                f"the market's valuation_date; got {valuation_date}"
            )

    @functools.cached_property
    def _instruments(self) -> list[_Instrument]:
        index, clock, found = self.index, Clock(self.today), []
        (spot,) = days_later([self.today], index.spot_lag, index.calendar)
        for label in self.rates:
            if tenor := self.deposits.get(label):
                start = self.today if tenor.lower() in (OVERNIGHT, "on", "1d") else spot
                fixed = floating = start, index.later(start, tenor)
                lag, day_count = 0, index.day_count
            else:
                fixed, floating = (index.swap_dates(spot, label, fixed=x) for x in (True, False))  # type: ignore[assignment]
                lag, day_count = index.payment_lag, index.fixed_day_count or index.day_count
            paid = [days_later(x[1:], lag, index.calendar) for x in (floating, fixed)]
            times = (np.array([clock.time(when) for when in x]) for x in (floating, *paid))
            accruals = [year_fraction(*x, day_count, clock) for x in itertools.pairwise(fixed)]
            found.append(_Instrument(label, paid[1][-1], *times, np.array(accruals)))  # type: ignore[call-arg]
        found.sort(key=lambda x: x.node)
        for first, second in itertools.pairwise(found):
            if first.node == second.node:
                raise InputError(
                    f"the quotes {first.label!r} and {second.label!r} both end on "
                    f"{describe(first.node)}; give one of them"
                )
        return found

    @property
    def nodes(self) -> list[dt.date]:
        return [x.node for x in self._instruments]

    def factors(self, shifts: Mapping[str, float], discount: Any) -> Array:
        """At the nodes, with some quotes moved."""
        from scipy.optimize import brentq

        clock = Clock(self.today)
        outside = None if discount is None else zero_curve("discount", discount, clock)
        times = np.array([0.0, *map(clock.time, self.nodes)])
        logs = np.zeros(times.size)
        for k, own in enumerate(self._instruments, 1):
            rate, paid = (
                self.rates[own.label] + shifts.get(own.label, 0.0),
                np.r_[own.floating_paid, own.fixed_paid],
            )
            given = outside and np.exp([-outside.zero_rate(t) * t for t in paid.tolist()])

            def value(
                forward: float,
                k: int = k,
                own: Any = own,
                rate: float = rate,
                paid: Array = paid,
                given: Any = given,
            ) -> float:
                logs[k] = logs[k - 1] + forward * (times[k] - times[k - 1])
                curve = functools.partial(np.interp, xp=times[: k + 1], fp=logs[: k + 1])
                amounts = np.r_[np.expm1(np.diff(curve(own.floating))), -rate * own.accruals]
                return float(amounts @ (np.exp(-curve(paid)) if given is None else given))

            if value(-0.25) * value(_WILDEST_FORWARD) > 0:
                raise InputError(
                    f"no curve fits the quote {own.label!r} of {rate:g}: after the shorter ones "
                    "it would "
                    f"need a forward rate outside -25% to {_WILDEST_FORWARD:.0%}. Is it a decimal, "
                    "and the right tenor's?"
                )
            value(brentq(value, -0.25, _WILDEST_FORWARD, xtol=1e-16, rtol=1e-15))
        return np.exp(-logs[1:])

    def moved(self, shifts: Mapping[str, float], discount: Any) -> Curve:
        with quietly():
            return Curve.from_discount_factors(self.nodes, self.factors(shifts, discount))


@attrs.frozen
class Bootstrapped(Curve):
    """It remembers its quotes, for the risk to them."""

    quotes: CurveQuotes = attrs.field(kw_only=True, eq=False, repr=False)

    @classmethod
    def of(cls, quotes: CurveQuotes) -> Bootstrapped:
        factors: Any = quotes.factors({}, quotes.discount)
        return cls(
            quotes.nodes, discount_factors=factors, interpolation="log_linear", quotes=quotes
        )

    def zero_rate(self, t: Any) -> Any:
        """It knows its own date, so it takes dates as well as Act/365F year fractions."""
        clock = Clock(self.quotes.today)
        curve = self.on_clock(clock)
        rates = np.vectorize(lambda when: curve.zero_rate(clock.time(when)), otypes=[float])(t)
        return rates if rates.ndim else float(rates)

    def discount(self, t: Any) -> Any:
        years = np.vectorize(Clock(self.quotes.today).time, otypes=[float])(t)
        factors = np.exp(-self.zero_rate(years) * years)
        return factors if factors.ndim else float(factors)
