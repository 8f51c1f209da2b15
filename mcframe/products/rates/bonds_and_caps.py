"""Bonds, bond options, caps and floors."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import ClassVar

import attrs

from mcframe.arrays import Value
from mcframe.compiler.elementary import maximum
from mcframe.compiler.formulas import fused
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.contracts.terms import require_order
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Clock, TimeLike, Times, describe, time_point
from mcframe.products.payoffs import Payoff
from mcframe.validation import POSITIVE, RATE, REAL, checked, function, mapping_of, sequence_of


class _Dated(Product):
    def __attrs_post_init__(self) -> None:
        self._check_terms(None)

    def bind(self, market: Market) -> Product:
        self._check_terms(market)
        return super().bind(market)

    def _check_terms(self, market: Market | None) -> None:
        """Refuse contradictory terms. Called at construction, then again with the market."""


@attrs.frozen
class ZeroCouponBond(Product):
    """Pays its notional at maturity. Sums of these are coupon bonds.

    Tested against the market's curve, and the Vasicek and CIR formulas.

    Parameters
    ----------
    maturity : time
    notional : float, default 1

    Examples
    --------
    >>> round(pricer.price(mc.ZeroCouponBond(2.0, notional=100)).value, 4)
    90.4837
    """

    maturity: TimeLike = checked(time_point)
    notional: float = checked(REAL, default=1.0, kw_only=True)

    def cashflows(self, path: Path) -> Cashflows:
        yield self.maturity, self.notional


@attrs.frozen
class BondOption(_Dated):
    """Pays a function of a bond's price at expiry.

    The price is that of the face value and of every coupon after the expiry, so it includes
    accrued interest. Tested against QuantLib under Vasicek, Hull-White and CIR.

    Parameters
    ----------
    payoff : function
        Such as ``Call(0.9)``, in the units of ``face``.
    expiry : time
    maturity : time
        The bond's.
    face : float, default 1
        What the bond repays.
    coupons : mapping of time to float, optional
        Cash amounts, up to the maturity. Those up to the expiry go to the seller.

    Examples
    --------
    >>> rates = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01))
    >>> option = mc.BondOption(mc.Call(82), expiry=1.0, maturity=5.0, face=100)
    >>> round(rates.price(option).value, 2)
    0.92
    """

    payoff: Payoff = checked(function)
    expiry: TimeLike = checked(time_point)
    maturity: TimeLike = checked(time_point)
    face: float = checked(POSITIVE, default=1.0, kw_only=True)
    coupons: Mapping[TimeLike, float] | None = checked(
        mapping_of(time_point, REAL), optional=True, default=None, kw_only=True
    )

    def _check_terms(self, market: Market | None) -> None:
        require_order(self, market, expiry=self.expiry, maturity=self.maturity)
        require_order(
            self, market, coupons=tuple(self.coupons or ()) or None, maturity=self.maturity
        )

    def cashflows(self, path: Path) -> Cashflows:
        if (expiry := path.time(self.expiry)) < 0:
            return
        price = self.face * path.bond(expiry, self.maturity)
        for when, cash in (self.coupons or {}).items():
            if path.time(when) > expiry + SAME_TIME:
                price = price + cash * path.bond(expiry, when)
        yield expiry, self.payoff(price)


@attrs.frozen
class PeriodProduct(_Dated):
    """The terms of a trade on consecutive interest periods, and the check of their dates."""

    schedule: Times = checked(sequence_of(time_point, at_least=2))
    strike: float = checked(RATE)
    notional: float = checked(REAL, default=1.0, kw_only=True)
    accruals: tuple[float, ...] | None = checked(
        sequence_of(POSITIVE), optional=True, default=None, kw_only=True
    )

    def _check_terms(self, market: Market | None) -> None:
        if self.accruals and len(self.accruals) != len(self.schedule) - 1:
            raise InputError(
                f"{type(self).__name__}.accruals must have one entry for each of the "
                f"{len(self.schedule) - 1} periods, got {len(self.accruals)}"
            )
        if market is None and not all(isinstance(when, float) for when in self.schedule):
            return
        clock = market.clock if market else Clock()
        for start, end in itertools.pairwise(self.schedule):
            if clock.time(end) - clock.time(start) < SAME_TIME:
                raise InputError(
                    f"{type(self).__name__}.schedule must be increasing, but {describe(start)} "
                    f"is followed by {describe(end)}"
                )

    def _periods(self, market: Market) -> Iterator[tuple[float, float, float]]:
        """Each period's start, end and accrual, in years."""
        for k, (start, end) in enumerate(itertools.pairwise(self.schedule)):
            accrual = self.accruals[k] if self.accruals else market.clock.between(start, end)
            yield market.time(start), market.time(end), accrual


@fused()
def _caplet(bond: Value, hurdle: Value, sign: float, notional: Value) -> Value:
    return notional * maximum(sign * (1.0 / bond - hurdle), 0.0)


@attrs.frozen
class _Strip(PeriodProduct):
    _sign: ClassVar[float]

    fixings: Mapping[TimeLike, float] | None = checked(
        mapping_of(time_point, RATE), optional=True, default=None, kw_only=True
    )

    def bind(self, market: Market) -> Product:
        super().bind(market)
        starts = [market.time(when) for when in self.schedule[:-1]]
        for when in self.fixings or ():
            t = market.time(when)
            if t > 0 or all(abs(t - start) > SAME_TIME for start in starts):
                raise InputError(
                    f"{type(self).__name__}.fixings must be at the starts of periods, up to today; "
                    f"got {describe(when)}"
                )
        return self

    def _fixing(self, path: Path, start: float) -> float | None:
        given = (self.fixings or {}).items()
        return next((x for when, x in given if abs(path.time(when) - start) <= SAME_TIME), None)

    def cashflows(self, path: Path) -> Cashflows:
        for when, (start, end, accrual) in zip(
            self.schedule, self._periods(path.market), strict=False
        ):
            if end < 0:
                continue
            if start <= 0 and (rate := self._fixing(path, start)) is not None:
                bond = 1.0 / (1.0 + accrual * rate)
            elif start < 0:
                raise InputError(
                    f"the rate that was set at {describe(when)} is missing; give it in "
                    f"{type(self).__name__}.fixings"
                )
            else:
                bond = path.bond(start, end)
            yield end, _caplet(bond, 1.0 + accrual * self.strike, self._sign, self.notional)


@attrs.frozen
class Cap(_Strip):
    r"""Pays :math:`N\,\tau\,(L - K)^+` at the end of each period.

    :math:`L = (1 / P - 1) / \tau` is the simple rate set at the period's start, when a bond to
    its end costs :math:`P`. Tested against QuantLib's caps under Hull-White.

    Parameters
    ----------
    schedule : list of times
        The start of the first period, and then the end of each. Every period counts, so start at
        the second for the usual cap that leaves out the first.
    strike : float
        A simple rate, as a decimal.
    notional : float, default 1
    accruals : list of float, optional
        Each period's :math:`\tau`. By default, its length in the market's day count.
    fixings : mapping of time to float, optional
        Simple rates already set, by the start of their period. A period under way needs its own.

    Examples
    --------
    >>> rates = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01))
    >>> round(rates.price(mc.Cap([1, 2, 3, 4, 5], strike=0.05, notional=100)).value, 2)
    2.01
    """

    _sign: ClassVar[float] = 1.0


@attrs.frozen
class Floor(_Strip):
    r"""Pays :math:`N\,\tau\,(K - L)^+` at the end of each period.

    It has the parameters of :class:`Cap`, and is tested in the same way. A cap less a floor is a
    payer swap.

    Examples
    --------
    >>> under_way = mc.Floor([-0.25, 0.25], strike=0.05, notional=100, fixings={-0.25: 0.04})
    >>> round(pricer.price(under_way).value, 4)
    0.4938
    """

    _sign: ClassVar[float] = -1.0
