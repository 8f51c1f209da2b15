"""Bermudan and American options."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.exercise import Exercisable, Policy
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Expired, Pilot, Product, Rewritten
from mcframe.contracts.regression import LongstaffSchwartz
from mcframe.contracts.terms import require_order
from mcframe.contracts.underlyings import UnderlyingLike, as_underlying, underlying_like
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import Time, TimeLike, Times, schedule, time_point
from mcframe.products.payoffs import AssetDigital, CashDigital, GapDigital, Payoff
from mcframe.validation import checked, function, instance_of, option, whole

_JUST_BEFORE = 1e-7
# A Bermudan's boundary lies 0.5826 standard deviations of a step beyond the American's (Broadie,
# Glasserman and Kou). So from the American's boundary, this share of paths stop at the first date.
_SHARE_AT_BOUNDARY = 0.72


def _method_field() -> Any:
    return checked(instance_of(LongstaffSchwartz), factory=LongstaffSchwartz, kw_only=True)


@attrs.frozen
class Bermudan(Exercisable):
    """Pays :math:`f(S_t)` on one of several dates, chosen by the holder.

    Tested against Longstaff and Schwartz's puts and Andersen and Broadie's max-calls.

    Parameters
    ----------
    underlying : str or Underlying
    payoff : function
    exercise : list of times
    expiry : time, optional
        A last exercise date, which no other may follow.
    method : LongstaffSchwartz, optional

    Examples
    --------
    >>> put = mc.Bermudan("ACME", mc.Put(100), exercise=[0.25, 0.5, 0.75, 1.0])
    >>> round(pricer.price(put, paths=2**20).value, 1)
    6.0
    """

    underlying: UnderlyingLike = checked(underlying_like)
    payoff: Payoff = checked(function)
    exercise: Times = checked(schedule)
    expiry: TimeLike = option(time_point)
    method: LongstaffSchwartz = _method_field()

    def __attrs_post_init__(self) -> None:
        require_order(self, None, exercise=self.exercise, expiry=self.expiry)

    def bind(self, market: Market) -> Product:
        require_order(self, market, exercise=self.exercise, expiry=self.expiry)
        return super().bind(market)

    def exercise_times(self) -> Sequence[Time]:
        return self.exercise if self.expiry is None else (*self.exercise, self.expiry)

    def exercise_value(self, path: Path, when: Time) -> Value:
        return self.payoff(path.spot(self.underlying, when))

    def regressors(self, path: Path, when: Time) -> Sequence[Value]:
        underlying = as_underlying(self.underlying)
        prices = [path.spot(asset, when) for asset in underlying.assets]
        return [*underlying.regressors(prices), *path.state(when, underlying.assets)]


@attrs.frozen
class _AmericanLeg(Bermudan):
    """Exercised today at the spot, not at a fixing made earlier in the day."""

    def exercise_value(self, path: Path, when: Time) -> Value:
        if path.time(when) == 0:
            return self.payoff(path.live(self.underlying))
        return super().exercise_value(path, when)


@attrs.frozen
class American(Rewritten):
    """Pays :math:`f(S_t)` at any time up to expiry, today included, chosen by the holder.

    A Bermudan with :math:`n` dates falls short by about :math:`c/n`, so the price is
    :math:`2 B_n - B_{n/2}` on shared paths. The instant before each cash dividend is a date of
    both. Tested against finite-difference prices under Black-Scholes, Heston and Merton.

    Parameters
    ----------
    underlying : str or Underlying
    payoff : function
        It must be continuous.
    expiry : time
    dates : int, optional
        :math:`n`, rounded up to an even number. By default 32 times the root of the years to
        expiry, and at least 32.
    method : LongstaffSchwartz, optional

    Examples
    --------
    >>> round(pricer.price(mc.American("ACME", mc.Put(100), expiry=1.0)).value, 1)
    6.1
    """

    underlying: UnderlyingLike = checked(underlying_like)
    payoff: Payoff = checked(function)
    expiry: TimeLike = checked(time_point)
    dates: int | None = option(whole(2))
    method: LongstaffSchwartz = _method_field()

    def __attrs_post_init__(self) -> None:
        if isinstance(self.payoff, CashDigital | AssetDigital | GapDigital):
            raise InputError(
                f"American.payoff must be continuous, got {self.payoff!r}: its holder acts at the "
                "instant of a touch, which no set of dates can price. Use OneTouch"
            )

    def bind(self, market: Market) -> Product:
        expiry = market.time(self.expiry)
        if expiry < 0:
            return Expired()
        half = math.ceil((self.dates or 32 * math.sqrt(max(expiry, 1.0))) / 2)
        assets = set(as_underlying(self.underlying).assets) & set(market.assets)
        ex_dates = [t for a in assets for t in market.forward_curve(a).dividends if t <= expiry]

        def bermudan(count: int, first: int) -> Product:
            times = [expiry * k / count for k in range(first, count)]
            times += [max(t - _JUST_BEFORE, 0.0) for t in ex_dates]
            option = _AmericanLeg(
                self.underlying, self.payoff, (*times, expiry), method=self.method
            )
            return option.bind(market)

        return Extrapolated(
            (bermudan(2 * half, 0), bermudan(half, 1)), self.underlying, self.payoff
        )


@attrs.frozen
class Extrapolated(Product):
    """Twice the Bermudan with more dates, less the one with half; or one that stops today."""

    legs: tuple[Product, ...]
    underlying: UnderlyingLike
    payoff: Payoff
    _title = "American"

    def fit(self, pilot: Pilot) -> Product:
        """Also decide, once for both legs, whether it is exercised today."""
        fine, *coarse = (leg.fit(pilot) for leg in self.legs)
        if isinstance(fine, Policy) and fine.rules and fine.rules[0] is not None and coarse:
            with np.errstate(all="ignore"):
                path = pilot(fine, 4096)
                values = (fine.terms.exercise_value(path, when) for when in fine.dates[:2])
                shares = [np.mean(fine.decide(path, k, x, 1.0)[0]) for k, x in enumerate(values)]
            if min(shares) >= _SHARE_AT_BOUNDARY:
                return attrs.evolve(self, legs=(fine,))
            fine = attrs.evolve(fine, rules=(None, *fine.rules[1:]))
        return attrs.evolve(self, legs=(fine, *coarse))

    def cashflows(self, path: Path) -> Cashflows:
        quantities = (2.0, -1.0) if len(self.legs) == 2 else (1.0,)
        for quantity, leg in zip(quantities, self.legs, strict=True):
            yield from ((when, quantity * amount) for when, amount in leg.cashflows(path))

    def diagnostics(self) -> Mapping[str, Any]:
        return {**self.legs[0].diagnostics(), "extrapolated": True}
