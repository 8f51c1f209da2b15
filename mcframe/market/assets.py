"""What the market knows of one asset."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value, is_recorded
from mcframe.errors import InputError
from mcframe.market.curves import FromFactors, RateLike, ZeroCurve, rate_like
from mcframe.market.tables import by_time
from mcframe.market.times import SAME_TIME, TimeLike, time_point
from mcframe.validation import (
    CORRELATION,
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    VOLATILITY,
    checked,
    checked_number,
    checked_or_none,
    flag,
    instance_of,
    label,
    mapping_of,
)


def _dividends(name: str, value: Any) -> Any:
    return mapping_of(time_point, NON_NEGATIVE)(name, by_time(name, value))


@attrs.frozen
class Quanto:
    r"""Marks an asset as quoted in a foreign currency but paid, one for one, in the domestic.

    Its carry is :math:`r_f - q - \rho\,\sigma_{fx}\,\sigma_S`, where :math:`\sigma_S` is the
    model's own volatility on each path and step. For another fixed exchange rate, multiply the
    product by it.

    Parameters
    ----------
    foreign_rate : float or Curve
        The interest rate of the asset's own currency.
    fx_vol : float
        The exchange rate's volatility, as a decimal.
    correlation : float
        Between the asset and the exchange rate, taken as domestic units per foreign unit.

    Examples
    --------
    >>> nikkei = mc.Asset(spot=38_000, quanto=mc.Quanto(0.005, fx_vol=0.1, correlation=-0.3))
    """

    foreign_rate: RateLike = attrs.field(converter=checked(rate_like))
    fx_vol: float = attrs.field(converter=checked_number(VOLATILITY))
    correlation: float = attrs.field(converter=checked_number(CORRELATION))


@attrs.frozen
class Asset:
    """Today's price of an asset, and what it pays its holder.

    Parameters
    ----------
    spot : float
        Today's price. It may be 0 or below only under a model that allows that, such as
        :class:`Bachelier`.
    dividend_yield : float or Curve, default 0
        Continuously compounded, as a decimal. For an exchange rate it is the foreign interest
        rate; see :meth:`fx`.
    dividends : mapping of time to float, Series or DataFrame, optional
        Cash dividends by ex-date. The price drops by the amount, but not below zero, and a
        fixing on that date sees the lower price. Those up to today are already in ``spot``.
    escrowed : bool, default False
        Let the model move the price less the present value of all listed future dividends, so
        that the volatility applies to that part alone.
    quanto : Quanto, optional
        For an asset quoted in a foreign currency whose exchange rate is not in the market.
    currency : str, optional
        The exchange rate, among the market's assets, that turns its price into the market's
        currency. It then grows at that currency's rate, less a drift that follows the exchange
        rate's own model and their correlation.
    is_fx : bool, default False
        Whether it is an exchange rate, as :meth:`fx` makes it. A :class:`Quanto` that contradicts
        one gives a warning.

    Examples
    --------
    >>> asset = mc.Asset(spot=100, dividend_yield=0.01, dividends={0.5: 2.0})
    """

    spot: float = attrs.field(converter=checked_number(REAL))
    dividend_yield: RateLike = attrs.field(converter=checked(rate_like), default=0.0)
    dividends: Mapping[TimeLike, float] | None = attrs.field(
        converter=checked_or_none(_dividends), default=None
    )
    escrowed: bool = attrs.field(converter=checked(flag), default=False, kw_only=True)
    quanto: Quanto | None = attrs.field(
        converter=checked_or_none(instance_of(Quanto)), default=None, kw_only=True
    )
    currency: str | None = attrs.field(converter=checked_or_none(label), default=None, kw_only=True)
    is_fx: bool = attrs.field(
        converter=checked(flag), default=False, kw_only=True, eq=False, repr=False
    )

    def __attrs_post_init__(self) -> None:
        if self.quanto and self.currency:
            raise InputError(
                f"Asset takes a quanto or a currency, got both; the model of {self.currency!r} and "
                "the market's correlation say all that the Quanto does"
            )
        if self.is_fx:
            POSITIVE("the spot of an exchange rate", self.spot)

    @classmethod
    def fx(cls, spot: float, foreign_rate: RateLike) -> Asset:
        """An exchange rate, in domestic units per foreign unit, with the foreign curve.

        Parameters
        ----------
        spot : float
            Today's rate, in domestic units per foreign unit.
        foreign_rate : float or Curve
            The foreign currency's interest rate, continuously compounded.
        """
        return cls(spot, dividend_yield=foreign_rate, is_fx=True)


@attrs.frozen
class ForwardCurve:
    """An asset's terms with every date turned into a year fraction."""

    name: str
    asset: Asset
    funding: ZeroCurve
    dividend_yield: ZeroCurve
    dividends: Mapping[float, Value]
    """Those still to come, in order."""

    def __attrs_post_init__(self) -> None:
        if self.asset.escrowed and self.dividends and self.escrow(0.0) >= self.asset.spot:
            raise InputError(
                f"the escrowed dividends of {self.name!r} must be worth less than its spot "
                f"{self.asset.spot:g}, but are worth {self.escrow(0.0):g}"
            )

    def log_growth(self, t: float) -> Value:
        """The integral of the funding rate less the dividend yield, from today to ``t``."""
        return (self.funding.zero_rate(t) - self.dividend_yield.zero_rate(t)) * t

    @functools.cached_property
    def _present_values(self) -> dict[float, Value]:
        return {t: cash * np.exp(-self.log_growth(t)) for t, cash in self.dividends.items()}

    def forward(self, t: float) -> Value:
        """The forward price, leaving out any quanto term."""
        paid = [value for ex, value in self._present_values.items() if ex <= t + SAME_TIME]
        return (self.asset.spot - sum(paid) if paid else self.asset.spot) * np.exp(
            self.log_growth(t)
        )

    def growth_rates(self, times: Sequence[float]) -> list[Value]:
        """The funding rate less the dividend yield, from today to each time."""
        if self.funding.is_flat and self.dividend_yield.is_flat:
            return [self.funding.zero_rate(1.0) - self.dividend_yield.zero_rate(1.0)] * len(times)
        return [self.funding.zero_rate(t) - self.dividend_yield.zero_rate(t) for t in times]

    def forwards(self, times: Sequence[float], rates: Sequence[Value]) -> list[Value]:
        """:meth:`forward` for each time, from its :meth:`growth_rates`."""
        if self.dividends:
            return list(map(self.forward, times))
        if any(map(is_recorded, (self.asset.spot, *rates))):
            return [self.asset.spot * np.exp(x * t) for x, t in zip(rates, times, strict=True)]
        return list(self.asset.spot * np.exp(np.multiply(rates, times)))

    def reaching(self, forward: Callable[[float], Value]) -> ForwardCurve:
        """With the dividend yield that gives these forwards."""
        if self.dividends:
            raise InputError(
                f"a subclass of Market that overrides forward cannot have cash dividends on "
                f"{self.name!r}; put them in its forward, or leave forward as it is"
            )

        def income(t: float) -> Value:
            return forward(t) / self.asset.spot * np.exp(-self.funding.zero_rate(t) * t)

        return attrs.evolve(self, dividend_yield=FromFactors(income))

    def escrow(self, t: float) -> Value:
        """The value at ``t`` of the dividends after it."""
        due = sum(value for ex, value in self._present_values.items() if ex > t + SAME_TIME)
        return due * np.exp(self.log_growth(t))
