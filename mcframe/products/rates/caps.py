"""Caps and floors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import attrs

from mcframe.arrays import Value
from mcframe.compiler.elementary import maximum
from mcframe.compiler.formulas import fused
from mcframe.contracts.floating import Bonds, add_interest, growth_of
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.market.market import Market
from mcframe.products.rates.legs import Coupon, Fixings, PeriodProduct, fixings_field
from mcframe.products.rates.swaps import RateOption


@fused()
def _caplet(growth: Value, hurdle: Value, sign: float, units: Value) -> Value:
    return units * maximum(sign * (growth - hurdle), 0.0)


@attrs.frozen
class _Strip(PeriodProduct):
    _sign: ClassVar[float]
    _has_fixed_leg: ClassVar[bool] = False

    fixings: Fixings = fixings_field()

    def _caplets(self, market: Market) -> list[Coupon]:
        day_count = self.day_count or (self.index and market.index(self.index).day_count)
        return self._once(
            market, "__caplets__", lambda x: self._floating(x, self.schedule, day_count)
        )  # type: ignore[no-any-return]

    def bind(self, market: Market) -> Product:
        bound = super().bind(market)
        self._caplets(market)
        return bound

    def cashflows(self, path: Path) -> Cashflows:
        for _, paid, notional, accrual, period in self._caplets(path.market):
            if paid >= 0 and period:
                hurdle, units = (
                    1.0 + period.length * (self.strike - self.spread),
                    notional * accrual / period.length,
                )
                yield paid, _caplet(growth_of(path, period, period.end), hurdle, self._sign, units)

    def rate_options(self, market: Market) -> Iterator[RateOption]:
        """The caplets that are not yet set.

        :meta private:
        """
        for _, paid, notional, accrual, period in self._caplets(market):
            if period and not period.is_known and paid > 0 and period.fixes != 0:
                floating, units = Bonds(), notional * accrual
                add_interest(floating, market, period, paid, units / period.length)
                annuity = {period.end: units * market.discount(paid) / market.discount(period.end)}
                expiry, until = (
                    (period.start, period.end) if period.fixes is None else (period.fixes,) * 2
                )
                yield RateOption(
                    expiry, until, floating, annuity, self.strike - self.spread, self._sign
                )


@attrs.frozen
class Cap(_Strip):
    r"""Pays :math:`N\,\tau\,(L + s - K)^+` for each period.

    :math:`L` is the simple rate of the period: set in advance, or for an overnight index compounded
    through it. Tested against QuantLib's caps under Hull-White.

    Parameters
    ----------
    schedule : list of times
        The start of the first period, and then the end of each. Every period counts, so start at
        the second for the usual cap that leaves out the first.
    strike : float
        :math:`K`, a simple rate, as a decimal.
    notional : float or list, default 1
        :math:`N`: one amount, or one for each period.
    accruals : list of float, optional
        Each period's :math:`\tau`, in place of a day count.
    index : str or RateIndex, optional
        An index of the market. By default, the discount curve's rate, set at each period's start.
    day_count : str, optional
        For :math:`\tau`. By default the index's, or else the market's.
    spread : float, default 0
        :math:`s`, as a decimal.
    payment : BusinessDays or list of times, optional
        When each period is paid, if after its end.
    fixings : mapping of time to float, optional
        With no index, the rates already set, by the start of their period.

    Examples
    --------
    >>> rates = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01))
    >>> round(rates.price(mc.Cap([1, 2, 3, 4, 5], strike=0.05, notional=100)).value, 2)
    2.01
    """

    _sign: ClassVar[float] = 1.0


@attrs.frozen
class Floor(_Strip):
    r"""Pays :math:`N\,\tau\,(K - L - s)^+` for each period. A cap less a floor is a payer swap.

    Parameters
    ----------
    schedule, strike, notional, accruals, index, day_count, spread, payment, fixings
        As for :class:`Cap`.

    Examples
    --------
    >>> under_way = mc.Floor([-0.25, 0.25], strike=0.05, notional=100, fixings={-0.25: 0.04})
    >>> round(pricer.price(under_way).value, 4)
    0.4938
    """

    _sign: ClassVar[float] = -1.0
