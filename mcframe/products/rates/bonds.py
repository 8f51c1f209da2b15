"""Bonds and bond options."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.contracts.terms import Dated, paid_on, require_order, time_or_lag
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, TimeLike, time_point
from mcframe.products.payoffs import Payoff
from mcframe.validation import (
    POSITIVE,
    REAL,
    checked,
    checked_number,
    checked_or_none,
    function,
    mapping_of,
)


@attrs.frozen
class ZeroCouponBond(Product):
    """Pays its notional at maturity. Sums of these are coupon bonds.

    Tested against the market's curve, and the Vasicek and CIR formulas.

    Parameters
    ----------
    maturity : time
        When it pays.
    notional : float, default 1
        What it pays.

    Examples
    --------
    >>> round(pricer.price(mc.ZeroCouponBond(2.0, notional=100)).value, 4)
    90.4837
    """

    maturity: TimeLike = attrs.field(converter=checked(time_point))
    notional: float = attrs.field(converter=checked_number(REAL), default=1.0, kw_only=True)

    def cashflows(self, path: Path) -> Cashflows:
        yield self.maturity, self.notional


@attrs.frozen
class BondOption(Dated):
    """Pays a function of a bond's price at expiry.

    The price is that of the face value and of every coupon after the expiry, so it includes
    accrued interest. Tested against QuantLib under Vasicek, Hull-White and CIR.

    Parameters
    ----------
    payoff : function
        Such as ``Call(0.9)``, in the units of ``face``.
    expiry : time
        When it ends, as a year fraction or a date.
    maturity : time
        The bond's.
    face : float, default 1
        What the bond repays.
    coupons : mapping of time to float, optional
        Cash amounts, up to the maturity. Those up to the expiry go to the seller.
    payment : time or BusinessDays, optional
        When it is paid, if later than the expiry.

    Examples
    --------
    >>> rates = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01))
    >>> option = mc.BondOption(mc.Call(82), expiry=1.0, maturity=5.0, face=100)
    >>> round(rates.price(option).value, 2)
    0.92
    """

    payoff: Payoff = attrs.field(converter=checked(function))
    expiry: TimeLike = attrs.field(converter=checked(time_point))
    maturity: TimeLike = attrs.field(converter=checked(time_point))
    face: float = attrs.field(converter=checked_number(POSITIVE), default=1.0, kw_only=True)
    coupons: Mapping[TimeLike, float] | None = attrs.field(
        converter=checked_or_none(mapping_of(time_point, REAL)), default=None, kw_only=True
    )
    payment: Any = attrs.field(converter=checked_or_none(time_or_lag), default=None, kw_only=True)

    def _check_terms(self, market: Market | None) -> None:
        require_order(self, market, expiry=self.expiry, maturity=self.maturity)
        require_order(self, market, expiry=self.expiry, payment=self.payment)
        require_order(
            self, market, coupons=tuple(self.coupons or ()) or None, maturity=self.maturity
        )

    def cashflows(self, path: Path) -> Cashflows:
        if path.time(paid := paid_on(self.payment, self.expiry)) < 0:
            return
        expiry = path.time(self.expiry)
        price = self.face * path.bond(expiry, self.maturity)
        for when, cash in (self.coupons or {}).items():
            if path.time(when) > expiry + SAME_TIME:
                price = price + cash * path.bond(expiry, when)
        yield paid, self.payoff(price)
