"""A strip of coupons that ends when they reach a target."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows
from mcframe.contracts.terms import payment_times, times_or_lag
from mcframe.market.times import Times, schedule
from mcframe.numerics.indicator import indicator
from mcframe.products.equity.european import PayoffProduct
from mcframe.validation import POSITIVE, checked, checked_number, checked_or_none, one_of


@attrs.frozen
class TargetRedemption(PayoffProduct):
    """Pays :math:`f(S_t)` at each fixing, until the positive coupons add up to the target.

    Negative coupons are paid but do not count towards the target. Coupons already paid are worked
    out from the market's fixings.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    payoff : function
        From an array of levels to amounts, such as ``Call(100)``.
    fixings : list of times
        When the level is read. Past ones come from the market's fixings.
    target : float
        In the units of the payoff.
    last_coupon : {"capped", "full", "none"}
        The coupon that reaches the target is cut to meet it exactly, paid whole, or not paid.
    payment : list of times or BusinessDays, optional
        When each fixing's amount is paid, if later.

    Examples
    --------
    >>> note = mc.TargetRedemption("ACME", mc.Call(100), [0.25, 0.5, 0.75, 1.0], target=10)
    >>> round(pricer.price(note).value, 1)
    6.5
    """

    fixings: Times = attrs.field(converter=checked(schedule))
    target: float = attrs.field(converter=checked_number(POSITIVE))
    last_coupon: str = attrs.field(
        converter=checked(one_of("capped", "full", "none")), default="capped", kw_only=True
    )
    payment: Any = attrs.field(converter=checked_or_none(times_or_lag), default=None, kw_only=True)

    def cashflows(self, path: Path) -> Cashflows:
        gains: Value = 0.0
        alive: Value = 1.0
        # Decimal fixings that meet the target exactly can fall short of it by a rounding error.
        target = self.target * (1 - 1e-12)
        dates = zip(self.fixings, payment_times(self, path.market), strict=True)
        for when, paid in sorted(dates, key=lambda x: path.time(x[0])):
            coupon = self.payoff(path.spot(self.underlying, when))
            room = self.target - gains
            gains = gains + np.maximum(coupon, 0.0)
            survives = 1.0 - indicator(gains - target)
            if self.last_coupon == "capped":
                coupon = np.minimum(coupon, room)
            yield paid, coupon * (survives if self.last_coupon == "none" else alive)
            alive = survives
            if path.time(when) <= 0 and not np.any(alive):
                return
