"""Payoffs on the highest or lowest level."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows
from mcframe.contracts.terms import first_given, paid_on, require_order, time_or_lag
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import TimeLike, Times, describe, time_point
from mcframe.products.equity.barrier_watch import CONTINUOUS, monitoring_terms
from mcframe.products.equity.european import PayoffProduct
from mcframe.products.payoffs import Call, Put
from mcframe.validation import REAL, checked, checked_or_none, flag, one_of


@attrs.frozen
class Lookback(PayoffProduct):
    """Pays :math:`f(M)` on the extreme level :math:`M`, or :math:`f(S_T - M)` if floating.

    Tested against the closed forms.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    payoff : function
        ``Call(0)`` and ``Put(0)`` give the usual floating-strike options.
    expiry : time
        When it ends, as a year fraction or a date.
    floating : bool, default False
        Whether the extreme is the strike, and not the level to which a strike applies.
    extreme : {"maximum", "minimum"}, optional
        For a ``Call`` or a ``Put`` it is by default the one that favours the holder.
    monitoring : "continuous" or list of times
        When the level is watched; by default at every instant.
    start : time, optional
        When continuous monitoring starts. By default, today.
    running : float, optional
        The extreme before today. It stands in for past fixings.
    payment : time or BusinessDays, optional
        By default, the expiry.

    Examples
    --------
    >>> lookback = mc.Lookback("ACME", mc.Call(0), expiry=0.25, floating=True)
    >>> round(pricer.price(lookback).value, 1)
    8.3
    """

    expiry: TimeLike = attrs.field(converter=checked(time_point))
    floating: bool = attrs.field(converter=checked(flag), default=False, kw_only=True)
    extreme: str | None = attrs.field(
        converter=checked_or_none(one_of("maximum", "minimum")), default=None, kw_only=True
    )
    monitoring: Times = attrs.field(
        converter=checked(monitoring_terms), default=CONTINUOUS, kw_only=True
    )
    start: TimeLike = attrs.field(converter=checked_or_none(time_point), default=None, kw_only=True)
    running: float | None = attrs.field(converter=checked_or_none(REAL), default=None, kw_only=True)
    payment: Any = attrs.field(converter=checked_or_none(time_or_lag), default=None, kw_only=True)

    def _check_terms(self, market: Market | None) -> None:
        if self.extreme is None and not isinstance(self.payoff, Call | Put):
            raise InputError(
                f"Lookback.extreme must be 'maximum' or 'minimum' for the payoff {self.payoff!r}"
            )
        dates = None if self.monitoring == CONTINUOUS else self.monitoring
        if dates and self.start is not None:
            raise InputError(
                "Lookback.start is for continuous monitoring; with a list of times it must be "
                f"left out, got {describe(self.start)}"
            )
        terms = {"start": self.start, "monitoring": dates, "expiry": self.expiry}
        require_order(self, market, **terms, payment=self.payment)
        if market is None or market.time(paid_on(self.payment, self.expiry)) < 0:
            return
        begins = 0.0 if self.start is None else market.time(self.start)
        if not dates and min(begins, market.time(self.expiry)) < 0 and self.running is None:
            raise InputError("Lookback.running must give the extreme so far, as it is under way")
        if begins > 0 and self.running is not None:
            raise InputError(
                f"Lookback.running must be left out until monitoring starts, got {self.running:g}"
            )

    def cashflows(self, path: Path) -> Cashflows:
        favours_high = isinstance(self.payoff, Call) != self.floating
        highest = self.extreme == "maximum" if self.extreme else favours_high
        levels: list[Value] = [] if self.running is None else [np.full(path.size, self.running)]
        if not isinstance(self.monitoring, str):
            dates = (t for t in self.monitoring if self.running is None or path.time(t) >= 0)
            levels += [path.spot(self.underlying, when) for when in dates]
        elif path.time(self.expiry) >= 0:
            start = max(path.time(first_given(self.start, 0.0)), 0.0)
            levels += [
                (path.maximum if highest else path.minimum)(self.underlying, start, self.expiry)
            ]
        if levels:
            level = functools.reduce(np.maximum if highest else np.minimum, levels)
            if self.floating:
                level = path.spot(self.underlying, self.expiry) - level
            yield paid_on(self.payment, self.expiry), self.payoff(level)
