"""Payoffs on an average."""

from __future__ import annotations

import attrs

from mcframe.market.market import Market
from mcframe.market.times import Time, schedule, time_point
from mcframe.products.base import Cashflows
from mcframe.products.european import PayoffProduct
from mcframe.products.path import Path
from mcframe.products.terms import first_given, require_order, weighted_mean
from mcframe.validation import checked, flag, one_of

AVERAGE = one_of("arithmetic", "geometric")


@attrs.frozen
class Asian(PayoffProduct):
    """Pays :math:`f(A)` on the mean :math:`A` of the fixings, or :math:`f(S_T - A)`.

    Past fixings come from the market. Tested against the geometric closed form and published
    arithmetic prices.

    Parameters
    ----------
    underlying : str or Underlying
    payoff : function
    fixings : list of times
        In any order. A time given twice counts twice.
    average : {"arithmetic", "geometric"}
    average_strike : bool, default False
        Apply the payoff to the level at expiry less the average. ``Call(0)`` and ``Put(0)`` then
        give the usual average-strike options.
    expiry : time, optional
        By default, the last fixing.
    payment : time, optional
        By default, the expiry.

    Examples
    --------
    >>> asian = mc.Asian("ACME", mc.Call(104), fixings=[1, 2, 3, 4, 5])
    >>> round(pricer.price(asian).value, 1)
    15.8
    """

    fixings: tuple[Time, ...] = checked(schedule)
    average: str = checked(AVERAGE, default="arithmetic")
    average_strike: bool = checked(flag, default=False, kw_only=True)
    expiry: Time | None = checked(time_point, optional=True, default=None, kw_only=True)
    payment: Time | None = checked(time_point, optional=True, default=None, kw_only=True)

    def _check_terms(self, market: Market | None) -> None:
        require_order(self, market, fixings=self.fixings, expiry=self.expiry, payment=self.payment)

    def cashflows(self, path: Path) -> Cashflows:
        expiry = first_given(self.expiry, max(self.fixings, key=path.time))
        levels = (path.spot(self.underlying, when) for when in self.fixings)
        level = weighted_mean(levels, None, self.average)
        if self.average_strike:
            level = path.spot(self.underlying, expiry) - level
        yield first_given(self.payment, expiry), self.payoff(level)
