"""A forward on realised variance."""

from __future__ import annotations

import itertools
from typing import Any

import attrs
import numpy as np

from mcframe.compiler.elementary import log
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.contracts.terms import (
    paid_on,
    period_dates,
    require_order,
    time_or_lag,
)
from mcframe.contracts.underlyings import UnderlyingLike, underlying_like
from mcframe.market.times import Times
from mcframe.numerics.sums import add_up
from mcframe.validation import (
    POSITIVE,
    REAL,
    VOLATILITY,
    checked,
    checked_number,
    checked_or_none,
)


@attrs.frozen
class VarianceSwap(Product):
    r"""Pays :math:`N\,(\sigma_R^2 - K^2)`, with
    :math:`\sigma_R^2 = \frac{A}{n}\sum_{i=1}^n \ln^2(S_i / S_{i-1})`.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    fixings : list of times
        The :math:`n + 1` closes. It is paid at the last.
    strike_vol : float
        :math:`K`, as a decimal volatility.
    notional : float, default 1
        :math:`N`, per unit of variance.
    periods_per_year : float, optional
        :math:`A`, often 252. By default, :math:`n` over the years from first to last fixing.
    cap_vol : float, optional
        The most that :math:`\sigma_R` can be.
    payment : time or BusinessDays, optional
        When it is paid, if later than its last fixing.

    Examples
    --------
    >>> swap = mc.VarianceSwap("ACME", np.linspace(0, 1, 53), strike_vol=0.1)
    >>> round(pricer.price(swap).value, 3)
    0.029
    """

    underlying: UnderlyingLike = attrs.field(converter=checked(underlying_like))
    fixings: Times = attrs.field(converter=checked(period_dates))
    strike_vol: float = attrs.field(converter=checked_number(VOLATILITY))
    notional: float = attrs.field(converter=checked_number(REAL), default=1.0, kw_only=True)
    periods_per_year: float | None = attrs.field(
        converter=checked_or_none(POSITIVE), default=None, kw_only=True
    )
    cap_vol: float | None = attrs.field(
        converter=checked_or_none(VOLATILITY), default=None, kw_only=True
    )
    payment: Any = attrs.field(converter=checked_or_none(time_or_lag), default=None, kw_only=True)

    def cashflows(self, path: Path) -> Cashflows:
        dates = sorted(self.fixings, key=path.time)
        logs = (log(path.spot(self.underlying, when)) for when in dates)
        total, periods = add_up((after - before) ** 2 for before, after in itertools.pairwise(logs))
        years = path.time(dates[-1]) - path.time(dates[0])
        variance = total / (periods / self.periods_per_year if self.periods_per_year else years)
        if self.cap_vol is not None:
            variance = np.minimum(variance, self.cap_vol**2)
        require_order(self, path.market, fixings=dates[-1], payment=self.payment)
        yield paid_on(self.payment, dates[-1]), self.notional * (variance - self.strike_vol**2)
