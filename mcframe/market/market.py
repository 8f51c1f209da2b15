"""The market on one valuation date."""

from __future__ import annotations

import bisect
import datetime as dt
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.errors import InputError
from mcframe.market.assets import Asset, ForwardCurve
from mcframe.market.correlation import SHORT_RATE, correlation_matrix, read_correlation
from mcframe.market.curves import Curve, FromFactors, RateLike, ZeroCurve, rate_like, zero_curve
from mcframe.market.indices import RateIndex, read_indices
from mcframe.market.tables import by_asset_and_time
from mcframe.market.times import (
    SAME_TIME,
    Clock,
    Time,
    calendar_time,
    day_count_name,
    describe,
    time_point,
)
from mcframe.overrides import is_ours, overridden
from mcframe.validation import (
    REAL,
    checked,
    checked_or_none,
    instance_of,
    label,
    mapping_of,
    require_known,
    warn,
)


def _read_correlation(value: Any, market: Any) -> Any:
    return read_correlation(value, list(market.assets))


def _fixings(name: str, value: Any) -> Any:
    return mapping_of(label, mapping_of(time_point, REAL))(name, by_asset_and_time(name, value))


@attrs.frozen
class _UsersClock(Clock):
    """Asks a subclass of Market that counts time in its own way."""

    years: Any = None

    def time(self, when: Any, name: str = "a time") -> float:
        return float(self.years(time_point(name, when)))


@attrs.frozen
class Market:
    """Rates, assets, correlations and past fixings, as of one valuation date.

    Parameters
    ----------
    rate : float or Curve
        The continuously compounded discount rate, as a decimal. Any object with a
        ``discount(t)`` method of the year fraction will do.
    assets : mapping of str to Asset, optional
        By name. Trades and models use the same names.
    correlation : float, mapping, matrix or DataFrame, optional
        Between the assets' price shocks: one number for every pair, ``{("A", "B"): 0.5}``, a
        matrix in the order of ``assets``, or a labelled DataFrame. Every pair must be given;
        write 0 for independence. The name ``"rate"`` stands for a stochastic short rate.
    valuation_date : date, optional
        Needed to give any time as a date. A time of day counts as a fraction of a day.
    day_count : {"Act/365F", "Act/360", "Act/Act", "30/360", "30E/360"}
        Turns every date into a year fraction. Act/Act is ISDA's, and 30/360 the bond basis.
    fixings : mapping or DataFrame, optional
        ``{asset: {time: price}}`` for the past, at negative year fractions or earlier dates.
        Today's fixing is the spot unless it is given here.
    indices : list of RateIndex, or mapping of str to curve, optional
        The floating rates that trades name. ``{"SOFR": curve}`` stands for
        ``[RateIndex.named("SOFR", curve)]``.

    Examples
    --------
    >>> market = mc.Market(0.05, {"ACME": mc.Asset(100)}, valuation_date="2025-01-01")
    >>> market.time("2026-01-01"), round(float(market.forward("ACME", "2026-01-01")), 4)
    (1.0, 105.1271)
    """

    rate: RateLike = attrs.field(converter=checked(rate_like))
    assets: Mapping[str, Asset] = attrs.field(
        converter=checked(mapping_of(label, instance_of(Asset))), factory=dict
    )
    correlation: Any = attrs.field(
        default=None,
        converter=attrs.Converter(_read_correlation, takes_self=True),  # type: ignore[misc]
    )
    valuation_date: Any = attrs.field(converter=checked_or_none(calendar_time), default=None)
    day_count: str = attrs.field(converter=checked(day_count_name), default="Act/365F")
    fixings: Mapping[str, Mapping[Any, float]] | None = attrs.field(
        converter=checked_or_none(_fixings), default=None
    )
    indices: Any = attrs.field(converter=checked_or_none(read_indices), default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if SHORT_RATE in self.assets:
            raise InputError(
                f"Market.assets must not use the name {SHORT_RATE!r}, which is kept for the "
                "short rate"
            )
        fixed = (name for name in self.fixings or () if name != SHORT_RATE)
        require_known("Market.fixings", fixed, self.assets)
        self.correlation_matrix(list(self.assets))
        # Built now, so that a bad date or curve is refused here.
        _ = self.discount_curve, self._forward_curves, self._past, self._forecasts
        for index in (self.indices or {}).values():
            if ahead := [when for when in index.fixings or () if self.time(when) > 0]:
                raise InputError(
                    f"the fixings of {index.name!r} must be up to today, got {describe(ahead[0])}"
                )

    @functools.cached_property
    def clock(self) -> Clock:
        """:meta private:"""
        if overridden(type(self), "time"):
            return _UsersClock(self.valuation_date, self.day_count, self.time)
        return self._clock

    @functools.cached_property
    def _clock(self) -> Clock:
        return Clock(self.valuation_date, self.day_count)

    @functools.cached_property
    def discount_curve(self) -> ZeroCurve:
        """:meta private:"""
        if overridden(type(self), "discount"):
            return FromFactors(self.discount)
        return self._rates

    @functools.cached_property
    def has_live_curves(self) -> bool:
        """Whether it holds a user's own curve, whose quotes may change.

        :meta private:
        """
        curves = [self.rate, *(x.forecast for x in (self.indices or {}).values())]
        for asset in self.assets.values():
            curves += [asset.dividend_yield, asset.quanto and asset.quanto.foreign_rate]
        return any(hasattr(x, "discount") and not is_ours(x) for x in (self, *curves))

    @functools.cached_property
    def _rates(self) -> ZeroCurve:
        return zero_curve("Market.rate", self.rate, self.clock)

    @functools.cached_property
    def _forward_curves(self) -> dict[str, ForwardCurve]:
        curves = {}
        for name, asset in self.assets.items():
            where = f"Market.assets[{name!r}]"
            funding = self._rates
            if asset.quanto:
                funding = zero_curve(f"{where}.quanto", asset.quanto.foreign_rate, self.clock)
            elif rates := self.currencies(name):
                funding = zero_curve(
                    f"{where}.currency", self.assets[rates[0]].dividend_yield, self.clock
                )
            income = zero_curve(f"{where}.dividend_yield", asset.dividend_yield, self.clock)
            dividends = self.clock.in_order(f"{where}.dividends", asset.dividends or {})
            to_come = {t: cash for t, cash in dividends.items() if t > 0}
            curves[name] = ForwardCurve(name, asset, funding, income, to_come)
        return curves

    @functools.cached_property
    def _past(self) -> dict[str, list[tuple[float, float]]]:
        past = {}
        for name, fixings in (self.fixings or {}).items():
            where = f"Market.fixings[{name!r}]"
            if (
                name in self.assets
                and self.assets[name].spot > 0
                and (odd := [t for t, x in fixings.items() if x <= 0])
            ):
                warn(
                    f"{where} is {fixings[odd[0]]:g} at {describe(odd[0])}, and will be used as a "
                    "price. If it stands for a missing value, leave it out"
                )
            for when in fixings:
                if self.clock.time(when, f"a key of {where}") > 0:
                    raise InputError(
                        f"{where} must hold past times only, at or below year fraction 0 or up "
                        f"to the valuation date; got {describe(when)}"
                    )
            self.clock.in_order(where, {t: x for t, x in fixings.items() if isinstance(t, float)})
            past[name] = sorted((self.time(when), value) for when, value in fixings.items())
        return past

    @functools.cached_property
    def _forecasts(self) -> dict[str, ZeroCurve]:
        """Of the indices that have a curve of their own."""
        own = [x for x in (self.indices or {}).values() if x.forecast is not None]
        for curve in self.rate, *(x.forecast for x in own):
            if (quoted := getattr(curve, "quotes", None)) and isinstance(curve, Curve):
                quoted.require_date(self.valuation_date)
        return {
            x.name: zero_curve(f"the forecast of {x.name!r}", x.forecast, self.clock) for x in own
        }

    def index(self, name: str) -> RateIndex:
        """:meta private:"""
        if name not in (self.indices or {}):
            raise InputError(
                f"the market has no index {name!r}, only {list(self.indices or ())}; add it, as in "
                f"Market(..., indices={{{name!r}: curve}})"
            )
        return self.indices[name]  # type: ignore[no-any-return]

    def basis(self, index: str | None, start: float, end: float) -> Value:
        """How much more an index earns over a period than the discount curve does, as a factor.

        :meta private:
        """
        if index not in self._forecasts:
            return 1.0
        return np.exp(self._spread(index, end) - self._spread(index, start))

    @functools.cached_property
    def _spreads(self) -> dict[tuple[str, float], Value]:
        return {}

    def _spread(self, index: Any, t: float) -> Value:
        if (index, t) not in self._spreads:
            rates = self._forecasts[index].zero_rate(t), self.discount_curve.zero_rate(t)
            self._spreads[index, t] = (rates[0] - rates[1]) * t
        return self._spreads[index, t]

    def time(self, when: Any) -> float:
        """Years from the valuation date to a date. A year fraction is returned as it is.

        Parameters
        ----------
        when : time
            A year fraction, or a date.
        """
        return self._clock.time(when)

    def discount(self, when: Any) -> Value:
        """The discount factor from today to ``when``.

        Parameters
        ----------
        when : time
            A year fraction, or a date.
        """
        t = self.time(when)
        return np.exp(-self._rates.zero_rate(t) * t)

    def forward(self, asset: str, when: Any) -> Value:
        """An asset's forward price, after dividends and before any quanto term.

        Parameters
        ----------
        asset : str
            An asset's name in the market.
        when : time
            A year fraction, or a date.
        """
        require_known("a forward", [asset], self.assets)
        return self._forward_curves[asset].forward(self.time(when))

    def forward_curve(self, asset: str) -> ForwardCurve:
        """:meta private:"""
        require_known("a forward", [asset], self.assets)
        curve = self._forward_curves[asset]
        if not overridden(type(self), "forward"):
            return curve
        return curve.reaching(functools.partial(self.forward, asset))

    def currencies(self, asset: str) -> tuple[str, ...]:
        """The exchange rates that lead from an asset's currency to the market's.

        :meta private:
        """
        chain = [asset]
        while rate := self.assets[chain[-1]].currency:
            require_known(f"the currency of {chain[-1]!r}", [rate], self.assets)
            if rate in chain or self.assets[rate].quanto:
                raise InputError(
                    f"the currency of {asset!r} must lead to the market's own, but goes by "
                    f"{[*chain[1:], rate]}, which ends in a circle or a Quanto"
                )
            chain.append(rate)
        return tuple(chain[1:])

    def likely_currencies(self, asset: str) -> list[str]:
        """The assets that may be the exchange rate of which its Quanto speaks.

        :meta private:
        """
        if (quanto := self.assets[asset].quanto) is None:
            return []
        rates = {name: x for name, x in self.assets.items() if not (x.quanto or x.dividends)}
        return [
            name
            for name, x in rates.items()
            if (x.is_fx or x.dividend_yield != 0) and x.dividend_yield == quanto.foreign_rate
        ]

    def correlation_matrix(self, names: Sequence[str]) -> Value:
        """The correlation matrix of some assets, in the order given.

        Parameters
        ----------
        names : list of str
            Assets, or ``"rate"`` for the short rate.
        """
        return correlation_matrix(self.correlation, names)

    def fixing(self, asset: str, when: Time) -> float | None:
        """The recorded fixing of an asset, or None.

        Parameters
        ----------
        asset : str
            An asset's name in the market.
        when : time
            A year fraction, or a date.
        """
        given = (self.fixings or {}).get(asset, {})
        when = time_point("a fixing's time", when)
        if when in given:
            return given[when]
        if isinstance(when, dt.date):
            # Under 30/360 two dates can share a year fraction, so a date never stands for another.
            t = self.time(when)
            undated = (
                x for at, x in given.items() if isinstance(at, float) and abs(at - t) < SAME_TIME
            )
            return next(undated, None)
        past = self._past.get(asset, [])
        i = bisect.bisect_left(past, (when - SAME_TIME,))
        return past[i][1] if i < len(past) and past[i][0] < when + SAME_TIME else None
