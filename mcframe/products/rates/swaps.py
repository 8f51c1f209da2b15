"""Interest-rate swaps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import attrs

from mcframe.arrays import Value
from mcframe.contracts.floating import (
    Bonds,
    add_interest,
    growth_of,
    increasing,
    is_ahead,
    require_fixed,
    value_of,
)
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.errors import InputError
from mcframe.market.indices import OVERNIGHT, RatePeriod
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Times, describe, time_point
from mcframe.products.rates.legs import Coupon, Fixings, PeriodProduct, fixings_field
from mcframe.validation import checked, checked_or_none, flag, sequence_of


class RateOption(NamedTuple):
    """Pays the positive part of ``sign * (floating - strike * annuity)``, for a calibration."""

    expiry: float
    until: float
    """Later than the expiry for a rate that then compounds."""
    floating: Bonds
    annuity: Bonds
    strike: float
    sign: float


class Flow(NamedTuple):
    """Pays ``amount`` and ``units`` times a period's interest."""

    start: float
    paid: float
    amount: float
    units: float = 0.0
    period: RatePeriod | None = None


@attrs.frozen
class SwapTerms(PeriodProduct):
    payer: bool = attrs.field(converter=checked(flag), default=True, kw_only=True)
    floating_schedule: Times = attrs.field(
        converter=checked_or_none(sequence_of(time_point, at_least=2)), default=None, kw_only=True
    )

    def _check_terms(self, market: Market | None) -> None:
        super()._check_terms(market)
        if market is None or self.floating_schedule is None:
            return
        kind = type(self).__name__
        dates = increasing(market, f"{kind}.floating_schedule", self.floating_schedule)
        for k, side in (0, "start"), (-1, "end"):
            if abs(market.time(dates[k]) - market.time(self.schedule[k])) > SAME_TIME:
                raise InputError(
                    f"{kind}.floating_schedule must {side} with the schedule, at "
                    f"{describe(self.schedule[k])}; got {describe(dates[k])}"
                )

    def bind(self, market: Market) -> Product:
        bound = super().bind(market)
        self._legs_on(market)
        return bound

    def _floating_dates(self, market: Market) -> Times:
        """A term rate's leg has periods of its tenor, unless it was given others."""
        if (
            self.floating_schedule
            or self.index is None
            or (index := market.index(self.index)).tenor == OVERNIGHT
        ):
            return self.floating_schedule or self.schedule
        tenor, dates = index.later(0.0), [self.schedule[0]]
        for end in self.schedule[1:]:
            start, length = dates[-1], market.time(end) - market.time(dates[-1])
            count = max(round(length / tenor), 1)  # type: ignore[operator]
            if isinstance(start, float) or isinstance(end, float):
                dates += [market.time(start) + length * k / count for k in range(1, count)]
            else:
                dates += [index.later(start, f"{round(12 * tenor) * k}M") for k in range(1, count)]  # type: ignore[arg-type,operator]
            dates.append(end)
        return tuple(dates)

    def _legs_on(self, market: Market) -> tuple[list[Coupon], list[Coupon]]:
        def make(market: Market) -> tuple[list[Coupon], list[Coupon]]:
            day_count = market.index(self.index).day_count if self.index else self.day_count
            fixed = self._coupons(market, self.schedule, self.day_count)
            dates = self._floating_dates(market)
            return fixed, self._floating(
                market, dates if self.index is None else list(dates), day_count
            )

        return self._once(market, "__legs__", make)  # type: ignore[no-any-return]

    def flows(self, market: Market, since: float = -math.inf) -> Iterator[Flow]:
        """Of the periods that start at a time or later, and are not yet paid.

        :meta private:
        """
        sign = 1.0 if self.payer else -1.0
        for leg in self._legs_on(market):
            for start, paid, notional, accrual, period in leg:
                if start > since - SAME_TIME and paid >= 0:
                    size = sign * notional * accrual
                    if period is None:
                        yield Flow(start, paid, -size * self.strike)
                    else:
                        yield Flow(start, paid, size * self.spread, size / period.length, period)

    def swap_value(self, path: Path, t: float, since: float) -> Value:
        """Just after any payment at ``t``, of the periods that start at ``since`` or later.

        :meta private:
        """
        bonds, running = Bonds(), 0.0
        for _, paid, amount, units, period in self.flows(path.market, since):
            if paid > t + SAME_TIME:
                bonds[paid] = bonds.get(paid, 0.0) + amount
                if period and is_ahead(period, t):
                    add_interest(bonds, path.market, period, paid, units)
                elif period:
                    running = running + units * (growth_of(path, period, t) - 1.0) * path.bond(
                        t, paid
                    )
        return value_of(path, t, bonds) + running

    def _as_option(self, market: Market, expiry: float) -> RateOption:
        (fixed, floating), annuity, interest = self._legs_on(market), Bonds(), Bonds()
        for x in fixed:
            annuity[x.paid] = annuity.get(x.paid, 0.0) + x.notional * x.accrual
        for _, paid, notional, accrual, period in floating:
            assert period is not None
            add_interest(interest, market, period, paid, notional * accrual / period.length)
            interest[paid] = interest.get(paid, 0.0) + notional * accrual * self.spread
        return RateOption(
            expiry, expiry, interest, annuity, self.strike, 1.0 if self.payer else -1.0
        )


@attrs.frozen
class Swap(SwapTerms):
    """A fixed rate against a floating one. :meth:`standard` makes the usual one in a line.

    Each floating coupon has the forward rate of its own period, so a stub needs no other index.
    Tested against QuantLib's swaps on Euribor and SOFR.

    Parameters
    ----------
    schedule : list of times
        The start, and then the end of each fixed period.
    strike : float
        The fixed rate, as a decimal.
    notional : float or list, default 1
        One amount, or one for each fixed period. A floating period has the one in force at its
        start.
    accruals : list of float, optional
        Each fixed period's length, in place of a day count.
    index : str or RateIndex, optional
        An index of the market, which also gives the floating leg's day count. By default, the
        discount curve's rate, set at each period's start.
    day_count : str, optional
        Of the fixed leg. By default, the market's.
    spread : float, default 0
        Added to the floating rate, as a decimal.
    payment : BusinessDays or list of times, optional
        When the periods are paid, if after their ends. A list has a time for each fixed period.
    payer : bool, default True
        Whether the holder pays the fixed rate.
    floating_schedule : list of times, optional
        By default, each fixed period is cut into periods of the index's tenor.
    fixings : mapping of time to float, optional
        With no index, the rates already set, by the start of their period.

    Examples
    --------
    >>> round(pricer.price(mc.Swap([0, 1, 2, 3], strike=0.04, notional=100)).value, 4)
    3.0621
    >>> usual = mc.Swap.standard("SOFR", "2025-04-16", "10Y", 0.039, notional=1e6)
    """

    fixings: Fixings = fixings_field()

    def cashflows(self, path: Path) -> Cashflows:
        for _, paid, amount, units, period in self.flows(path.market):
            yield (
                paid,
                amount + units * (growth_of(path, period, period.end) - 1.0) if period else amount,
            )

    def par_rate(self, market: Market) -> float:
        """The fixed rate at which the swap is worth nothing today.

        Parameters
        ----------
        market : Market
            With its curves and fixings.
        """
        self._check_terms(market)
        (fixed, floating), total = self._legs_on(market), 0.0
        for _, paid, notional, accrual, period in floating:
            if period and paid >= 0:
                require_fixed(period)
                growth = period.growth
                if not period.is_known:
                    ratio = market.discount(period.start) / market.discount(period.end)
                    growth *= ratio * market.basis(period.index, period.start, period.end)
                total += (
                    notional
                    * accrual
                    * ((growth - 1) / period.length + self.spread)
                    * market.discount(paid)
                )
        if not (
            annuity := sum(
                x.notional * x.accrual * market.discount(x.paid) for x in fixed if x.paid >= 0
            )
        ):
            raise InputError(
                "Swap.par_rate needs a fixed coupon that is still to be paid, and there is none"
            )
        return float(total / annuity)
