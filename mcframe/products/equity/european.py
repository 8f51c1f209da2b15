"""A payoff on one date."""

from __future__ import annotations

from typing import Any

import attrs

from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows
from mcframe.contracts.terms import Dated, paid_on, require_order, time_or_lag
from mcframe.contracts.underlyings import UnderlyingLike, underlying_like
from mcframe.market.market import Market
from mcframe.market.times import TimeLike, time_point
from mcframe.products.payoffs import Payoff
from mcframe.validation import checked, checked_or_none, function


@attrs.frozen
class PayoffProduct(Dated):
    """The terms that most products start with, and the check of their dates."""

    underlying: UnderlyingLike = attrs.field(converter=checked(underlying_like))
    payoff: Payoff = attrs.field(converter=checked(function))


@attrs.frozen
class European(PayoffProduct):
    """Pays :math:`f(S_T)`. Tested against Black-Scholes, Margrabe and Heston prices.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    payoff : function
        Such as ``Call(100)``, or any vectorised function of the level.
    expiry : time
        When it ends, as a year fraction or a date.
    payment : time or BusinessDays, optional
        When it is paid, if later than the expiry.

    Examples
    --------
    >>> round(pricer.price(mc.European("ACME", mc.Call(100), expiry=1.0)).value, 2)
    10.45
    """

    expiry: TimeLike = attrs.field(converter=checked(time_point))
    payment: Any = attrs.field(converter=checked_or_none(time_or_lag), default=None, kw_only=True)

    def _check_terms(self, market: Market | None) -> None:
        require_order(self, market, expiry=self.expiry, payment=self.payment)

    def cashflows(self, path: Path) -> Cashflows:
        level = path.spot(self.underlying, self.expiry)
        yield paid_on(self.payment, self.expiry), self.payoff(level)
