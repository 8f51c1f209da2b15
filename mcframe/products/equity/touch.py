"""Fixed amounts that depend on whether a level is touched."""

from __future__ import annotations

from typing import Any

import attrs

from mcframe.contracts.product import Payment, Product
from mcframe.contracts.rewritten import Rewritten
from mcframe.contracts.terms import paid_on, require_order, time_or_lag
from mcframe.contracts.underlyings import UnderlyingLike, underlying_like
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.schedules import BusinessDays
from mcframe.market.times import TimeLike, Times, time_point
from mcframe.products.equity.barrier import Barrier
from mcframe.products.equity.barrier_watch import CONTINUOUS, monitoring_terms, require_levels
from mcframe.validation import REAL, checked, checked_number, checked_or_none, flag, one_of


@attrs.frozen
class _Touch(Rewritten):
    underlying: UnderlyingLike = attrs.field(converter=checked(underlying_like))
    expiry: TimeLike = attrs.field(converter=checked(time_point))
    lower: float | None = attrs.field(converter=checked_or_none(REAL), default=None, kw_only=True)
    upper: float | None = attrs.field(converter=checked_or_none(REAL), default=None, kw_only=True)
    cash: float = attrs.field(converter=checked_number(REAL), default=1.0, kw_only=True)
    monitoring: Times = attrs.field(
        converter=checked(monitoring_terms), default=CONTINUOUS, kw_only=True
    )
    start: TimeLike = attrs.field(converter=checked_or_none(time_point), default=None, kw_only=True)
    breached: bool | None = attrs.field(converter=checked_or_none(flag), default=None, kw_only=True)
    payment: Any = attrs.field(converter=checked_or_none(time_or_lag), default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        require_levels(self)
        dates = None if self.monitoring == CONTINUOUS else self.monitoring
        require_order(
            self, None, start=self.start, monitoring=dates, expiry=self.expiry, payment=self.payment
        )
        if self._lag_after_hit is not None and not isinstance(self.payment, BusinessDays):
            raise InputError(
                f"OneTouch.payment must be BusinessDays with paid_at='hit', got {self.payment}; a "
                "set time is for paid_at='expiry'"
            )
        self._knock_out(0.0, 0.0, "hit")

    @property
    def _lag_after_hit(self) -> Any:
        return self.payment if getattr(self, "paid_at", "") == "hit" else None

    def _knock_out(self, at_expiry: float, rebate: float, rebate_at: str) -> Barrier:
        return Barrier(
            Payment(paid_on(self.payment, self.expiry), at_expiry),
            lower=self.lower,
            upper=self.upper,
            monitoring=self.monitoring,
            rebate=rebate,
            rebate_at=rebate_at,
            underlying=self.underlying,
            start=self.start,
            end=self.expiry if self.payment is not None and self.monitoring == CONTINUOUS else None,
            breached=self.breached,
            rebate_lag=self._lag_after_hit,
        )


@attrs.frozen
class OneTouch(_Touch):
    """Pays cash if a level is touched by expiry. Tested against Haug's tables.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    expiry : time
        When it ends, as a year fraction or a date.
    lower, upper : float, optional
        One level, or both.
    cash : float, default 1
        The amount that is paid.
    paid_at : {"hit", "expiry"}
        When the cash is paid; by default at the touch.
    monitoring, start, breached
        As for :class:`Barrier`.
    payment : time or BusinessDays, optional
        When it is paid, if later: business days after the hit or the expiry, or a set time.

    Examples
    --------
    >>> round(pricer.price(mc.OneTouch("ACME", 1.0, upper=120)).value, 2)
    0.4
    """

    paid_at: str = attrs.field(
        converter=checked(one_of("hit", "expiry")), default="hit", kw_only=True
    )

    def rewritten(self, market: Market) -> Product:
        return self._knock_out(0.0, self.cash, self.paid_at).bind(market)


@attrs.frozen
class NoTouch(_Touch):
    """Pays cash at expiry if no level is touched. With both levels it is a double no-touch.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    expiry : time
        When it ends, as a year fraction or a date.
    lower, upper : float, optional
        The barriers, in the units of the price. Give one or both.
    cash : float, default 1
        The amount that is paid.
    monitoring, start, breached
        As for :class:`Barrier`.
    payment : time or BusinessDays, optional
        When what is due at expiry is paid, if later.

    Examples
    --------
    >>> round(pricer.price(mc.NoTouch("ACME", 1.0, lower=80, upper=120)).value, 2)
    0.35
    """

    def rewritten(self, market: Market) -> Product:
        return self._knock_out(self.cash, 0.0, "hit").bind(market)
