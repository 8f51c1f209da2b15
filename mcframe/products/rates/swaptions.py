"""Options to enter an interest-rate swap."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.exercise import Exercisable
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows
from mcframe.contracts.regression import LongstaffSchwartz
from mcframe.contracts.terms import first_given, require_order
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, TimeLike, Times, describe, schedule, time_point
from mcframe.products.rates.bonds_and_caps import PeriodProduct
from mcframe.validation import POSITIVE, checked, flag, instance_of, option


@attrs.frozen
class _SwapOption(PeriodProduct):
    notional: float = checked(POSITIVE, default=1.0, kw_only=True)
    payer: bool = checked(flag, default=True, kw_only=True)

    def _swap_value(self, path: Path, t: float) -> Value:
        """The value at ``t`` of the periods that start then or later."""
        periods = [x for x in self._periods(path.market) if x[0] > t - SAME_TIME]
        value = path.bond(t, periods[0][0])
        for k, (_, end, accrual) in enumerate(periods, 1):
            value = value - (self.strike * accrual + (k == len(periods))) * path.bond(t, end)
        return (self.notional if self.payer else -self.notional) * value


@attrs.frozen
class Swaption(_SwapOption):
    r"""The right to enter a swap of a fixed rate against the floating rate, on one date.

    It pays the swap's value at expiry, if that is positive. For the payer of the fixed rate it is

    .. math:: N\,\Big(P(t, T_0) - P(t, T_n) - K \sum_i \tau_i\,P(t, T_i)\Big)

    Tested against Jamshidian's formula in QuantLib.

    Parameters
    ----------
    schedule : list of times
        The swap's start, and then each payment of its fixed leg.
    strike : float
        The fixed rate, as a decimal.
    notional : float, default 1
    accruals : list of float, optional
        Each fixed period's :math:`\tau`. By default, its length in the market's day count.
    payer : bool, default True
        Whether the holder would pay the fixed rate.
    expiry : time, optional
        If it is before the swap's start.

    Examples
    --------
    >>> rates = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01))
    >>> round(rates.price(mc.Swaption([1, 2, 3, 4, 5], strike=0.05, notional=100)).value, 2)
    1.34
    """

    expiry: TimeLike = option(time_point)

    def _check_terms(self, market: Market | None) -> None:
        super()._check_terms(market)
        require_order(self, market, expiry=self.expiry, schedule=self.schedule)

    def cashflows(self, path: Path) -> Cashflows:
        if (expiry := path.time(first_given(self.expiry, self.schedule[0]))) >= 0:
            yield expiry, np.maximum(self._swap_value(path, expiry), 0.0)


@attrs.frozen
class BermudanSwaption(_SwapOption, Exercisable):
    """The right to enter what is left of a swap, on one of several dates.

    Exercise pays the value of the periods that start then or later. Dates before today are taken
    as not exercised. Tested against QuantLib's finite differences under Hull-White.

    Parameters
    ----------
    schedule, strike, notional, accruals, payer
        As for :class:`Swaption`.
    exercise : list of times, optional
        By default, the start of every period.
    method : LongstaffSchwartz, optional

    Examples
    --------
    >>> rates = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01))
    >>> round(rates.price(mc.BermudanSwaption([1, 2, 3, 4, 5], 0.05, notional=100)).value, 1)
    1.8
    """

    exercise: Times = option(schedule)
    method: LongstaffSchwartz = checked(
        instance_of(LongstaffSchwartz), factory=LongstaffSchwartz, kw_only=True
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
        return self._swap_value(path, path.time(when))
