"""Payoffs on an average."""

from __future__ import annotations

from typing import Any

import attrs

from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows
from mcframe.contracts.terms import (
    first_given,
    paid_on,
    require_order,
    time_or_lag,
    weighted_mean,
)
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import TimeLike, Times, describe, schedule, time_point
from mcframe.products.equity.european import PayoffProduct
from mcframe.validation import (
    REAL,
    checked,
    checked_or_none,
    flag,
    one_of,
    whole,
)

AVERAGE = one_of("arithmetic", "geometric")


@attrs.frozen
class Asian(PayoffProduct):
    """Pays :math:`f(A)` on the mean :math:`A` of the fixings, or :math:`f(S_T - A)`.

    Past fixings come from the market. Tested against the geometric closed form and published
    arithmetic prices.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    payoff : function
        From an array of levels to amounts, such as ``Call(100)``.
    fixings : list of times
        In any order. A time given twice counts twice.
    average : {"arithmetic", "geometric"}
        Which mean is taken; by default the arithmetic one.
    average_strike : bool, default False
        Apply the payoff to the level at expiry less the average. ``Call(0)`` and ``Put(0)`` then
        give the usual average-strike options.
    expiry : time, optional
        By default, the last fixing.
    payment : time or BusinessDays, optional
        By default, the expiry.

    Examples
    --------
    >>> asian = mc.Asian("ACME", mc.Call(104), fixings=[1, 2, 3, 4, 5])
    >>> round(pricer.price(asian).value, 1)
    15.8
    """

    fixings: Times = attrs.field(converter=checked(schedule))
    average: str = attrs.field(converter=checked(AVERAGE), default="arithmetic")
    average_strike: bool = attrs.field(converter=checked(flag), default=False, kw_only=True)
    expiry: TimeLike = attrs.field(
        converter=checked_or_none(time_point), default=None, kw_only=True
    )
    payment: Any = attrs.field(converter=checked_or_none(time_or_lag), default=None, kw_only=True)

    def _check_terms(self, market: Market | None) -> None:
        require_order(self, market, fixings=self.fixings, expiry=self.expiry, payment=self.payment)

    def cashflows(self, path: Path) -> Cashflows:
        expiry = first_given(self.expiry, max(self.fixings, key=path.time))
        levels = (path.spot(self.underlying, when) for when in self.fixings)
        level = weighted_mean(levels, None, self.average)
        if self.average_strike:
            level = path.spot(self.underlying, expiry) - level
        yield paid_on(self.payment, expiry), self.payoff(level)


@attrs.frozen
class ContinuousAsian(PayoffProduct):
    r"""Pays :math:`f(A)` on the time average :math:`A = \frac{1}{T - t_0}\int_{t_0}^T S_t\,dt`.

    The integral is a trapezoid sum, which under Black-Scholes lowers an at-the-money price by
    about ``1 / (8 * steps**2)`` of itself. Tested against Linetsky's prices.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    payoff : function
        From an array of levels to amounts, such as ``Call(100)``.
    expiry : time
        When it ends, as a year fraction or a date.
    start : time, default 0
        When the averaging begins.
    average : {"arithmetic", "geometric"}
        Which mean is taken; by default the arithmetic one.
    past_average : float, optional
        The average from ``start`` to today, of the same kind. Needed once it is under way.
    average_strike : bool, default False
        Apply the payoff to the level at expiry less the average.
    steps : int, default 128
        The trapezoids over the part still to come.
    payment : time or BusinessDays, optional
        When it is paid, if later than its last fixing.

    Examples
    --------
    >>> round(pricer.price(mc.ContinuousAsian("ACME", mc.Call(100), expiry=1.0)).value, 2)
    5.76
    """

    expiry: TimeLike = attrs.field(converter=checked(time_point))
    start: TimeLike = attrs.field(converter=checked(time_point), default=0.0, kw_only=True)
    average: str = attrs.field(converter=checked(AVERAGE), default="arithmetic", kw_only=True)
    past_average: float | None = attrs.field(
        converter=checked_or_none(REAL), default=None, kw_only=True
    )
    average_strike: bool = attrs.field(converter=checked(flag), default=False, kw_only=True)
    steps: int = attrs.field(converter=checked(whole(1)), default=128, kw_only=True)
    payment: Any = attrs.field(converter=checked_or_none(time_or_lag), default=None, kw_only=True)

    def _check_terms(self, market: Market | None) -> None:
        if market is None or market.time(self.expiry) < 0:
            return
        require_order(self, market, start=self.start, expiry=self.expiry, payment=self.payment)
        if (market.time(self.start) < 0) == (self.past_average is None):
            raise InputError(
                "ContinuousAsian.past_average must be given if averaging started before today, "
                f"and only then; got {self.past_average} with start {describe(self.start)}"
            )

    def cashflows(self, path: Path) -> Cashflows:
        start, expiry = path.time(self.start), path.time(self.expiry)
        if expiry < 0:
            return
        first = max(start, 0.0)
        past = (first - start) / (expiry - start) if start < 0 else 0.0
        times = [first + (expiry - first) * k / self.steps for k in range(self.steps + 1)]
        levels = [path.spot(self.underlying, t) for t in times]
        weights = [(1 - past) / self.steps] * len(times)
        weights[0] = weights[-1] = weights[0] / 2
        if past:
            levels, weights = [*levels, self.past_average], [*weights, past]
        level = weighted_mean(levels, weights, self.average)
        if self.average_strike:
            level = path.spot(self.underlying, expiry) - level
        yield paid_on(self.payment, self.expiry), self.payoff(level)
