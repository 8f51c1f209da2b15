"""The implied volatility surface of one asset."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import AccuracyWarning, InputError
from mcframe.market.arbitrage import Arbitrage, find_arbitrage
from mcframe.market.market import Market
from mcframe.market.quote_forms import cells, grid_columns, numbers, scattered_columns
from mcframe.market.quotes import DroppedQuote, FitReport, Quotes, Terms, first_few, fit_report
from mcframe.market.surface_fit import fit_spline
from mcframe.market.surface_spline import VarianceSpline
from mcframe.market.times import describe
from mcframe.numerics.implied import log_time_value
from mcframe.validation import (
    NON_NEGATIVE,
    POSITIVE,
    Real,
    checked,
    flag,
    instance_of,
    label,
    require_known,
    warn,
)

_LARGE_MISS = 0.01


@attrs.frozen
class _Columns:
    """Quotes that are already in columns. They are kept, so that evolve can change the market."""

    values: dict[str, Any]


def _columns(name: str, value: Any) -> _Columns:
    return value if isinstance(value, _Columns) else _Columns(scattered_columns(value, {}))


def _plain(values: Array) -> Any:
    return values if values.ndim else float(values)


@attrs.frozen(repr=False)
class VolSurface:
    r"""A smooth implied volatility surface, free of arbitrage, fitted to one asset's quotes.

    Build one with :meth:`from_grid` or :meth:`from_quotes`. Pass it to :class:`LocalVol` or to
    :func:`calibrate`. Volatilities are Black's, on the market's forward, for European options.

    Between expiries the forward variance :math:`\partial_t w` is the exponential of a cubic spline
    in :math:`k = \ln(K/F)`, so total variance :math:`w` always rises. The fit keeps the density
    positive, and the wings level off. Unusable quotes and arbitrage in the input each give an
    :class:`InputWarning`. Tested on Heston, Merton and DAX quotes.

    Parameters
    ----------
    market : Market
        Gives the forwards, the discounting and the meaning of dates.
    asset : str
    quotes : DataFrame, mapping of columns, or list of dicts
        As for :meth:`from_quotes`.
    noise : float, optional
        The typical error of a quote, as a decimal volatility. More gives a smoother surface. By
        default it is estimated from the quotes.

    Examples
    --------
    >>> vols = [[0.27, 0.21, 0.18], [0.25, 0.21, 0.19]]
    >>> surface = mc.VolSurface.from_grid(
    ...     market, "ACME", vols, expiries=[0.5, 1.0], strikes=[80, 100, 120]
    ... )
    >>> surface.vol(expiry=1.0, strike=[80, 100]).round(3)
    array([0.25, 0.21])
    """

    market: Market = checked(instance_of(Market))
    asset: str = checked(label)
    _input: _Columns = checked(_columns, alias="quotes", eq=False)
    noise: float | None = checked(
        Real(above=0, percent_from=0.25), optional=True, default=None, kw_only=True
    )
    _quotes: Quotes = attrs.field(init=False)
    # Filled on first use, as calibration needs no fit. A field, so that workers do not fit again.
    _fits: list[VarianceSpline] = attrs.field(init=False, factory=list, eq=False)

    def __attrs_post_init__(self) -> None:
        require_known("VolSurface.asset", [self.asset], self.market.assets)
        object.__setattr__(
            self, "_quotes", Quotes.read(self.market, self.asset, self._input.values)
        )
        if found := self.arbitrage:
            warn(
                f"the quotes of {self.asset!r} have arbitrage in {len(found)} place(s), listed in "
                f".arbitrage, which the fitted surface leaves out: {first_few(found)}"
            )

    @classmethod
    def from_grid(
        cls,
        market: Market,
        asset: str,
        vols: Any,
        *,
        expiries: Any = None,
        strikes: Any = None,
        noise: float | None = None,
    ) -> VolSurface:
        """A surface from implied volatilities with one row for each expiry.

        Parameters
        ----------
        market : Market
        asset : str
        vols : matrix or DataFrame
            Decimals, with NaN or 0 where there is no quote.
        expiries : list of times
            Year fractions or dates. By default, the DataFrame's index.
        strikes : list or matrix
            A matrix gives each expiry its own. By default, the DataFrame's columns.
        noise : float, optional
        """
        return cls(market, asset, _Columns(grid_columns(vols, expiries, strikes)), noise=noise)

    @classmethod
    def from_quotes(
        cls,
        market: Market,
        asset: str,
        quotes: Any = None,
        *,
        noise: float | None = None,
        **columns: Any,
    ) -> VolSurface:
        """A surface from scattered quotes, in any order, with NaN or 0 for missing values.

        Repeated quotes are averaged. With a bid and an ask, the quote is their middle, and a wider
        spread counts for less.

        Parameters
        ----------
        market : Market
        asset : str
        quotes : DataFrame, mapping of columns, or list of dicts, optional
            Columns are found by the names below or their usual synonyms, in any case.
        noise : float, optional
        **columns : array, single value, or the name of a column
            ``expiry`` and ``strike``, and one kind of value: implied volatilities in ``vol`` or
            ``bid_vol`` and ``ask_vol``; prices in ``price`` or ``bid`` and ``ask``, with an
            ``option_type`` of "call" or "put"; or a chain with any of ``call_price``,
            ``call_bid``, ``call_ask``, ``put_price``, ``put_bid`` and ``put_ask``.
        """
        return cls(market, asset, _Columns(scattered_columns(quotes, columns)), noise=noise)

    @property
    def dropped(self) -> tuple[DroppedQuote, ...]:
        """The quotes that were left out, each with its reason."""
        return self._quotes.dropped

    @functools.cached_property
    def arbitrage(self) -> tuple[Arbitrage, ...]:
        """The arbitrage in the quotes, by expiry and strike. The fitted surface has none."""
        return find_arbitrage(self._quotes)

    @property
    def report(self) -> FitReport:
        """The fitted against the quoted volatility, for each quote that was used."""
        return fit_report(self._quotes, self._vol(self._quotes.terms))

    @property
    def usable_quotes(self) -> Quotes:
        """:meta private:"""
        return self._quotes

    @property
    def spline(self) -> VarianceSpline:
        """:meta private:"""
        if not self._fits:
            self._fits.append(fit_spline(self._quotes, self.noise))
            if self.noise is None and not self.arbitrage:
                self._warn_of_misses()
        return self._fits[0]

    def _warn_of_misses(self) -> None:
        quotes = self._quotes
        firsts, fitted = quotes.firsts, self._vol(quotes.terms[quotes.firsts])
        bid, ask = np.minimum.reduceat(quotes.bid, firsts), np.maximum.reduceat(quotes.ask, firsts)
        miss = np.maximum(fitted - ask, bid - fitted)
        if miss.max() > _LARGE_MISS:
            worst = firsts[np.argmax(miss)]
            warn(
                f"the surface of {self.asset!r} misses the quote at strike "
                f"{quotes.terms.strike[worst]:g} and {describe(quotes.expiry[worst])} by "
                f"{100 * miss.max():.2f} vol points, to stay smooth; see its report",
                AccuracyWarning,
            )

    def _terms(self, **arguments: Any) -> Terms:
        (when, times), (level, levels) = arguments.items()
        years = functools.cache(lambda x: NON_NEGATIVE(when, self.market.clock.time(x, when)))
        t, strikes = np.vectorize(years, otypes=[float])(cells(times)), numbers(level, levels)
        for end in (strikes.min(), strikes.max()) if strikes.size else ():
            POSITIVE(level, end)
        try:
            np.broadcast_shapes(t.shape, strikes.shape)
        except ValueError:
            raise InputError(
                f"{when} and {level} must have shapes that broadcast, got {t.shape} and "
                f"{strikes.shape}"
            ) from None
        return Terms.on(self.market, self.asset, t, strikes)

    def _vol(self, terms: Terms) -> Array:
        return terms.from_pure(np.sqrt(self.spline.evaluate(terms.time, terms.pure_moneyness)[0]))

    def vol(self, *, expiry: Any, strike: Any) -> Any:
        """The implied volatility. Expiries, as year fractions or dates, broadcast with strikes."""
        return _plain(self._vol(self._terms(expiry=expiry, strike=strike)))

    def price(self, *, expiry: Any, strike: Any, call: bool = True) -> Any:
        """Today's price of a European call or put at the surface's volatility."""
        terms, sign = self._terms(expiry=expiry, strike=strike), 1 if flag("call", call) else -1
        scaled = np.exp(log_time_value(terms.moneyness, self._vol(terms) * np.sqrt(terms.time)))
        intrinsic = np.maximum(sign * (terms.forward - terms.strike), 0.0)
        return _plain(terms.discount * (intrinsic + scaled * np.sqrt(terms.forward * terms.strike)))

    def local_vol(self, *, time: Any, spot: Any) -> Any:
        r"""Dupire's local volatility of the price, :math:`\sqrt{\partial_t w / g}`.

        :math:`g` is the density over Black's. Where future cash dividends are worth :math:`D`,
        the formula applies to :math:`S - D`, and the result is scaled by :math:`1 - D/S`.
        """
        terms = self._terms(time=time, spot=spot)
        _, forward_variance, ratio = self.spline.evaluate(terms.time, terms.pure_moneyness)
        share = np.maximum(1 - terms.escrow / terms.strike, 0.0)
        return _plain(np.sqrt(forward_variance / ratio) * share)

    def __repr__(self) -> str:
        terms = self._quotes.terms
        return (
            f"VolSurface({self.asset!r}, {terms.time.size} quotes at {np.unique(terms.time).size} "
            f"expiries, {len(self.dropped)} dropped, arbitrage in {len(self.arbitrage)} places)"
        )
