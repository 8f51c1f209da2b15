"""Bermudan options."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs

from mcframe.arrays import Value
from mcframe.contracts.carry import loses_no_dividend
from mcframe.contracts.exercise import Exercisable
from mcframe.contracts.path import Path
from mcframe.contracts.product import Product
from mcframe.contracts.regression import LongstaffSchwartz
from mcframe.contracts.terms import require_order
from mcframe.contracts.underlyings import UnderlyingLike, as_underlying, underlying_like
from mcframe.market.market import Market
from mcframe.market.schedules import BusinessDays
from mcframe.market.times import Time, TimeLike, Times, schedule, time_point
from mcframe.overrides import is_ours
from mcframe.products.payoffs import Call, Payoff
from mcframe.validation import (
    checked,
    checked_or_none,
    function,
    instance_of,
)


def method_field() -> Any:
    return attrs.field(
        converter=checked(instance_of(LongstaffSchwartz)), factory=LongstaffSchwartz, kw_only=True
    )


@attrs.frozen
class Bermudan(Exercisable):
    """Pays :math:`f(S_t)` on one of several dates, chosen by the holder.

    Tested against Longstaff and Schwartz's puts and Andersen and Broadie's max-calls.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    payoff : function
        From an array of levels to amounts, such as ``Call(100)``.
    exercise : list of times
        When the holder may exercise.
    expiry : time, optional
        A last exercise date, which no other may follow.
    method : LongstaffSchwartz, optional
        How the exercise rule is fitted.
    payment : BusinessDays, optional
        How long after exercise it is paid.

    Examples
    --------
    >>> put = mc.Bermudan("ACME", mc.Put(100), exercise=[0.25, 0.5, 0.75, 1.0])
    >>> round(pricer.price(put, paths=2**20).value, 1)
    6.0
    """

    underlying: UnderlyingLike = attrs.field(converter=checked(underlying_like))
    payoff: Payoff = attrs.field(converter=checked(function))
    exercise: Times = attrs.field(converter=checked(schedule))
    expiry: TimeLike = attrs.field(
        converter=checked_or_none(time_point), default=None, kw_only=True
    )
    method: LongstaffSchwartz = method_field()
    payment: Any = attrs.field(
        converter=checked_or_none(instance_of(BusinessDays)), default=None, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        require_order(self, None, exercise=self.exercise, expiry=self.expiry)

    def rewritten(self, market: Market) -> Product:
        require_order(self, market, exercise=self.exercise, expiry=self.expiry)
        return super().rewritten(market)

    def exercise_times(self) -> Sequence[Time]:
        return self.exercise if self.expiry is None else (*self.exercise, self.expiry)

    def exercise_value(self, path: Path, when: Time) -> Value:
        return self._settled(path, when, self.payoff(path.spot(self.underlying, when)))

    def _can_wait(self, path: Path, t: float, later: float) -> bool:
        """A plain call can, if that loses no dividend and the strike earns no negative interest."""
        name, market, payoff = self.underlying, path.market, self.payoff
        if not (is_ours(self) and type(payoff) is Call and isinstance(name, str)) or self.payment:
            return False
        if name not in market.assets or path.gain(name, t, later) is None:
            return False
        interest = payoff.strike * (market.discount(t) - market.discount(later))
        return bool(interest >= 0) and loses_no_dividend(market, name, t, later)

    def _settled(self, path: Path, when: Time, amount: Value) -> Value:
        return amount * path.bond(when, self.payment.after(when)) if self.payment else amount

    def regressors(self, path: Path, when: Time) -> Sequence[Value]:
        underlying = as_underlying(self.underlying)
        prices = [path.spot(asset, when) for asset in underlying.assets]
        return [*underlying.regressors(prices), *path.state(when, underlying.assets)]
