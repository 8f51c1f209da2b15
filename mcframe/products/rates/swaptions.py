"""Options to enter an interest-rate swap."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.exercise import Exercisable
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.contracts.regression import LongstaffSchwartz
from mcframe.contracts.terms import first_given, require_order
from mcframe.errors import InputError
from mcframe.market.calendars import days_later
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, TimeLike, Times, describe, schedule, time_point
from mcframe.numerics.indicator import indicator
from mcframe.overrides import evolved
from mcframe.products.rates.legs import number_or_list
from mcframe.products.rates.swaps import RateOption, SwapTerms
from mcframe.validation import (
    POSITIVE,
    checked,
    checked_or_none,
    flag,
    instance_of,
)


@attrs.frozen
class _SwapOption(SwapTerms):
    notional: float | Sequence[float] = attrs.field(
        converter=checked(number_or_list(POSITIVE)), default=1.0, kw_only=True
    )
    physical: bool = attrs.field(converter=checked(flag), default=True, kw_only=True)

    def _notice_dates(self, market: Market | None) -> Sequence[Time]:
        """For each period's start, the day on which its first rate is set."""
        if market is None or self.index is None:
            return self.schedule[:-1]  # type: ignore[no-any-return]
        index = market.index(self.index)
        return days_later(self.schedule[:-1], -index.fixing_lag, index.calendar)


@attrs.frozen
class Swaption(_SwapOption):
    r"""The right to enter a swap of a fixed rate against the floating rate, on one date.

    It pays the swap's value at expiry, if that is positive. For the payer of the fixed rate it is

    .. math:: N\,\Big(P(t, T_0) - P(t, T_n) - K \sum_i \tau_i\,P(t, T_i)\Big)

    Tested against Jamshidian's formula in QuantLib.

    Parameters
    ----------
    schedule, strike, notional, accruals, index, day_count, spread, payment, payer
        The swap's, as for :class:`Swap`.
    floating_schedule : sequence of times, optional
        The swap's floating dates, where they differ from ``schedule``.
    physical : bool, default True
        Whether exercise starts the swap, or pays its value. Only exposure differs.
    expiry : time, optional
        By default, the fixing of the first floating rate.

    Examples
    --------
    >>> rates = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01))
    >>> round(rates.price(mc.Swaption([1, 2, 3, 4, 5], strike=0.05, notional=100)).value, 2)
    1.34
    """

    expiry: TimeLike = attrs.field(
        converter=checked_or_none(time_point), default=None, kw_only=True
    )

    def _check_terms(self, market: Market | None) -> None:
        super()._check_terms(market)
        require_order(self, market, expiry=self.expiry, schedule=self.schedule)

    def _expiry(self, market: Market) -> float:
        return market.time(first_given(self.expiry, self._notice_dates(market)[0]))

    def cashflows(self, path: Path) -> Cashflows:
        if (expiry := self._expiry(path.market)) >= 0:
            yield expiry, np.maximum(self.swap_value(path, expiry, expiry), 0.0)

    def exercises(self, path: Path) -> Iterator[tuple[float, Value]]:
        """When it may be exercised, and on which paths it is.

        :meta private:
        """
        if (expiry := self._expiry(path.market)) >= 0:
            yield expiry, indicator(self.swap_value(path, expiry, expiry))

    def rate_options(self, market: Market) -> Iterator[RateOption]:
        """:meta private:"""
        if (expiry := self._expiry(market)) > 0:
            yield self._as_option(market, expiry)


@attrs.frozen
class BermudanSwaption(_SwapOption, Exercisable):
    """The right to enter what is left of a swap, on one of several dates.

    Exercise pays the value of the periods that start then or later. Dates before today are taken
    as not exercised. Tested against QuantLib's finite differences under Hull-White.

    Parameters
    ----------
    schedule, strike, notional, accruals, index, day_count, spread, payment, payer
        The swap's, as for :class:`Swap`.
    floating_schedule : sequence of times, optional
        The swap's floating dates, where they differ from ``schedule``.
    physical : bool, default True
        Whether exercise starts the swap, or pays its value. Only exposure differs.
    exercise : list of times, optional
        By default, the fixing at the start of every fixed period.
    method : LongstaffSchwartz, optional
        How the exercise rule is fitted.

    Examples
    --------
    >>> rates = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01))
    >>> round(rates.price(mc.BermudanSwaption([1, 2, 3, 4, 5], 0.05, notional=100)).value, 1)
    1.8
    """

    exercise: Times = attrs.field(converter=checked_or_none(schedule), default=None, kw_only=True)
    method: LongstaffSchwartz = attrs.field(
        converter=checked(instance_of(LongstaffSchwartz)), factory=LongstaffSchwartz, kw_only=True
    )

    def _check_terms(self, market: Market | None) -> None:
        super()._check_terms(market)
        for when in self.exercise_times():
            if market and market.time(when) > market.time(self.schedule[-2]) + SAME_TIME:
                raise InputError(
                    "BermudanSwaption.exercise must not be after the start of the last period "
                    f"({describe(self.schedule[-2])}), got {describe(when)}"
                )

    def exercise_times(self) -> Sequence[Time]:
        return self.exercise or self.schedule[:-1]

    def exercise_value(self, path: Path, when: Time) -> Value:
        return self.swap_value(path, path.time(when), path.time(when))

    def rewritten(self, market: Market) -> Product:
        if self.exercise is None and self.index is not None:
            return evolved(self, exercise=self._notice_dates(market)).rewritten(market)
        return super().rewritten(market)

    def regressors(self, path: Path, when: Time) -> Sequence[Value] | None:
        # With several factors, the swap's own value says most about holding on.
        state = path.state(when, [])
        return [self.exercise_value(path, when), *state] if len(state) > 1 else None
