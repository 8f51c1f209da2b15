"""Payoffs on returns between future dates."""

from __future__ import annotations

import itertools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.contracts.terms import (
    paid_on,
    period_dates,
    require_order,
    time_or_lag,
)
from mcframe.contracts.underlyings import UnderlyingLike, underlying_like
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import TimeLike, Times, time_point
from mcframe.products.equity.european import PayoffProduct
from mcframe.validation import REAL, checked, checked_number, checked_or_none


@attrs.frozen
class ForwardStart(PayoffProduct):
    """Pays :math:`S_t\\,f(S_T / S_t)`: an option whose strike is set at time :math:`t`.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    payoff : function
        Of the ratio, so ``Call(1.1)`` is struck at 110% of the level at ``start``.
    start, expiry : time
        When the strike is set, and when the option pays.
    payment : time or BusinessDays, optional
        When it is paid, if later than its last fixing.

    Examples
    --------
    >>> option = mc.ForwardStart("ACME", mc.Call(1.0), start=1.0, expiry=2.0)
    >>> round(pricer.price(option).value, 1)
    10.5
    """

    start: TimeLike = attrs.field(converter=checked(time_point))
    expiry: TimeLike = attrs.field(converter=checked(time_point))
    payment: Any = attrs.field(converter=checked_or_none(time_or_lag), default=None, kw_only=True)

    def _check_terms(self, market: Market | None) -> None:
        require_order(self, market, start=self.start, expiry=self.expiry, payment=self.payment)

    def cashflows(self, path: Path) -> Cashflows:
        first, last = (path.spot(self.underlying, when) for when in (self.start, self.expiry))
        yield paid_on(self.payment, self.expiry), first * self.payoff(last / first)


def _collared(value: Value, floor: float | None, cap: float | None) -> Value:
    value = value if floor is None else np.maximum(value, floor)
    return value if cap is None else np.minimum(value, cap)


@attrs.frozen
class Cliquet(Product):
    """Pays the sum of the periods' returns, each collared, and the sum collared again.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    fixings : list of times
        The start of the first period, then the end of each. It is paid at the last.
    local_floor, local_cap : float, optional
        Limits on each return :math:`S_i / S_{i-1} - 1`, as decimals.
    global_floor, global_cap : float, optional
        Limits on the sum.
    notional : float, default 1
        The amount of money to which it applies.
    payment : time or BusinessDays, optional
        When it is paid, if later than its last fixing.

    Examples
    --------
    >>> cliquet = mc.Cliquet("ACME", [0, 1, 2, 3], local_floor=0.0, local_cap=0.08, notional=100)
    >>> round(pricer.price(cliquet).value)
    10
    """

    underlying: UnderlyingLike = attrs.field(converter=checked(underlying_like))
    fixings: Times = attrs.field(converter=checked(period_dates))
    local_floor: float | None = attrs.field(
        converter=checked_or_none(REAL), default=None, kw_only=True
    )
    local_cap: float | None = attrs.field(
        converter=checked_or_none(REAL), default=None, kw_only=True
    )
    global_floor: float | None = attrs.field(
        converter=checked_or_none(REAL), default=None, kw_only=True
    )
    global_cap: float | None = attrs.field(
        converter=checked_or_none(REAL), default=None, kw_only=True
    )
    notional: float = attrs.field(converter=checked_number(REAL), default=1.0, kw_only=True)
    payment: Any = attrs.field(converter=checked_or_none(time_or_lag), default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        for scope in ("local", "global"):
            floor, cap = getattr(self, f"{scope}_floor"), getattr(self, f"{scope}_cap")
            if floor is not None and cap is not None and cap < floor:
                raise InputError(
                    f"Cliquet.{scope}_cap must be at least its floor ({floor:g}), got {cap:g}"
                )

    def cashflows(self, path: Path) -> Cashflows:
        dates = sorted(self.fixings, key=path.time)
        levels = (path.spot(self.underlying, when) for when in dates)
        returns = (after / before - 1.0 for before, after in itertools.pairwise(levels))
        total = sum(_collared(gain, self.local_floor, self.local_cap) for gain in returns)
        require_order(self, path.market, fixings=dates[-1], payment=self.payment)
        yield (
            paid_on(self.payment, dates[-1]),
            self.notional * _collared(total, self.global_floor, self.global_cap),
        )
