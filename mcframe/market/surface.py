"""The implied volatility surface of one asset."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import AccuracyWarning, InputError
from mcframe.market.arbitrage import Arbitrage, find_arbitrage
from mcframe.market.assets import Asset
from mcframe.market.chains import implied_market, with_expiry_times
from mcframe.market.deltas import convention
from mcframe.market.fit_report import FitReport, fit_report
from mcframe.market.fx_smiles import FxSmiles
from mcframe.market.market import Market
from mcframe.market.quote_forms import scattered_columns
from mcframe.market.quote_grids import AXES, grid_columns
from mcframe.market.quotes import DroppedQuote, Quotes, Terms, first_few
from mcframe.market.surface_fit import Fit, fit_spline
from mcframe.market.surface_spline import VarianceSpline
from mcframe.market.tables import Reader, cells, numbers
from mcframe.market.times import describe
from mcframe.numerics.implied import log_time_value
from mcframe.validation import (
    NON_NEGATIVE,
    POSITIVE,
    Real,
    checked,
    checked_or_none,
    flag,
    instance_of,
    label,
    one_of,
    quietly,
    require_known,
    warn,
)

_LARGE_MISS = 0.01


@attrs.frozen
class _Columns:
    """Quotes that are already in columns. They are kept, so that evolve can change the market."""

    values: dict[str, Any]
    is_american: bool = False
    is_chain: bool = False


def _is_american(exercise: str) -> bool:
    return bool(one_of("european", "american")("exercise", str(exercise).lower()) == "american")


def _in_money(columns: dict[str, Any], premium: str, spot: float) -> dict[str, Any]:
    if one_of("currency", "underlying")("premium", premium) == "currency":
        return columns
    if "call" not in columns:
        raise InputError("premium='underlying' is for prices, but the quotes are volatilities")
    return columns | {side: columns[side] * spot for side in ("mid", "bid", "ask")}


def _spot(market: Market, asset: str) -> float:
    require_known(
        "VolSurface.asset", [asset], instance_of(Market)("VolSurface.market", market).assets
    )
    return market.assets[asset].spot


def _columns(name: str, value: Any) -> _Columns:
    return value if isinstance(value, _Columns) else _Columns(scattered_columns(value, {}))


def _plain(values: Array) -> Any:
    return values if values.ndim else float(values)


@attrs.frozen(repr=False)
class VolSurface:
    r"""A smooth implied volatility surface, free of arbitrage, fitted to one asset's quotes.

    Build one with :meth:`from_chain`, :meth:`from_quotes`, :meth:`from_grid` or :meth:`from_fx`.
    Pass it to :class:`LocalVol` or to :func:`calibrate`. Volatilities are Black's, on the market's
    forward, for European options.

    At each expiry the total variance :math:`w` is a cubic spline in :math:`k = \ln(K/F)`. It rises
    linearly from one expiry to the next. The fit keeps the density positive, and the wings level
    off. Unusable quotes and arbitrage in the input each give an :class:`InputWarning`. Tested on
    Heston and Merton prices, and on DAX, SPX, SPY and EUR/GBP quotes.

    Parameters
    ----------
    market : Market
        Gives the forwards, the discounting and the meaning of dates.
    asset : str
        An asset's name in the market.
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

    market: Market = attrs.field(converter=checked(instance_of(Market)))
    asset: str = attrs.field(converter=checked(label))
    _input: _Columns = attrs.field(converter=checked(_columns), alias="quotes", eq=False)
    noise: float | None = attrs.field(
        converter=checked_or_none(Real(above=0, percent_from=0.25)), default=None, kw_only=True
    )
    _quotes: Quotes = attrs.field(init=False)
    # Filled on first use, as calibration needs no fit. A field, so that workers do not fit again.
    _fits: list[Fit] = attrs.field(init=False, factory=list, eq=False)

    def __attrs_post_init__(self) -> None:
        require_known("VolSurface.asset", [self.asset], self.market.assets)
        POSITIVE(
            f"for implied volatilities, the spot of {self.asset!r}", _spot(self.market, self.asset)
        )
        given = self._input
        quotes = Quotes.read(
            self.market, self.asset, given.values, given.is_american, given.is_chain
        )
        object.__setattr__(self, "_quotes", quotes)
        # No whole chain is free of it.
        if not given.is_chain and (found := self.arbitrage):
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
        axis: str = "strike",
        delta: str = "spot",
        dayfirst: bool | None = None,
        decimal: str | None = None,
    ) -> VolSurface:
        """A surface from implied volatilities with one row for each expiry.

        Parameters
        ----------
        market : Market
            It gives the forwards, the discounting and the dates.
        asset : str
            An asset's name in the market.
        vols : matrix or DataFrame
            Decimals, with NaN or 0 where there is no quote.
        expiries : list of times
            Year fractions or dates. By default, the DataFrame's index.
        strikes : list or matrix
            A matrix gives each expiry its own. By default, the DataFrame's columns.
        noise : float, optional
            The quotes' typical error, as a decimal volatility. By default it is estimated.
        axis : {"strike", "moneyness", "forward_moneyness", "delta"}
            What ``strikes`` are. Moneyness is the strike over the spot or the forward, as 0.9, 90
            or ``"90%"``. A delta is 0.25 or ``"25C"`` for a call, -0.25 or ``"25P"`` for a put, and
            ``"ATM"`` for the delta-neutral straddle.
        delta : str, default "spot"
            The convention, as for :meth:`from_fx`.
        dayfirst, decimal : optional
            As for :meth:`from_quotes`.
        """
        _spot(market, asset)
        if one_of(*AXES)("axis", axis) != "delta" and delta != "spot":
            raise InputError(f"delta={delta!r} is for axis='delta', got axis={axis!r}")
        terms = Reader(dayfirst, decimal), market, asset, convention(delta)
        return cls(
            market,
            asset,
            _Columns(grid_columns(vols, expiries, strikes, axis, *terms)),
            noise=noise,
        )

    @classmethod
    def from_fx(
        cls,
        market: Market,
        asset: str,
        quotes: Any = None,
        *,
        delta: Any = None,
        at_the_money: str = "delta_neutral",
        strangle: str = "smile",
        percent: bool = False,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        **columns: Any,
    ) -> VolSurface:
        """A currency surface from at-the-money volatilities, risk reversals and butterflies.

        Tested against QuantLib's strikes under each convention.

        Parameters
        ----------
        market : Market
            It gives the forwards, the discounting and the dates.
        asset : str
            An asset's name in the market.
        quotes : DataFrame, mapping of columns, or list of dicts, optional
            One row for each expiry.
        delta : str, list or the name of a column, optional
            ``"spot"``, ``"forward"``, ``"spot_premium_adjusted"`` or
            ``"forward_premium_adjusted"``. By default a column of conventions, or else spot.
        at_the_money : {"delta_neutral", "forward"}
            The strike of the at-the-money quote.
        strangle : {"smile", "market"}
            A smile strangle is the wings' mean volatility less the at-the-money one. A market
            strangle is priced with both legs at one volatility; the surface then reprices it.
        percent : bool, default False
            Whether plain numbers are percentages, so that 4.5 means 4.5%.
        dayfirst, decimal : optional
            As for :meth:`from_quotes`.
        **columns : array, single value, or the name of a column
            ``expiry``, ``atm``, and pairs such as ``rr25`` and ``bf25``, or ``rr10`` and ``bf10``.
            With outright rates in ``forward``, the surface's market gets the foreign curve that
            gives them.

        Examples
        --------
        >>> fx = mc.Market(0.03, {"EURUSD": mc.Asset.fx(1.10, foreign_rate=0.02)})
        >>> quotes = dict(expiry="1Y", atm=0.08, rr25=-0.01, bf25=0.003)
        >>> smile = mc.VolSurface.from_fx(fx, "EURUSD", **quotes)
        >>> smile.report.strike.round(4), smile.report.quoted_vol.round(3)
        (array([1.0526, 1.1146, 1.1732]), array([0.088, 0.08 , 0.078]))
        """
        _spot(market, asset)
        is_forward = one_of("delta_neutral", "forward")("at_the_money", at_the_money) == "forward"
        options = Reader(dayfirst, decimal), flag("percent", percent), is_forward
        smiles = FxSmiles.read(market, asset, quotes, {**columns, "delta": delta}, *options)

        def surface_of(own: dict[str, Any]) -> VolSurface:
            return cls(smiles.market, asset, _Columns(own))

        if one_of("smile", "market")("strangle", strangle) == "smile":
            return surface_of(smiles.columns(smiles.butterflies))
        with quietly():
            matching = smiles.matching_market_strangles(surface_of)
        return surface_of(matching)

    @classmethod
    def from_chain(
        cls,
        chain: Any,
        asset: str,
        *,
        spot: float,
        valuation_date: Any,
        rate: Any = None,
        exercise: str = "european",
        dividends: Any = None,
        premium: str = "currency",
        expiry_time: Any = None,
        noise: float | None = None,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        **columns: Any,
    ) -> VolSurface:
        """A surface and its ``market``, from the prices of calls and puts as a vendor gives them.

        Put-call parity gives each expiry's forward and discount factor, by a robust fit that stale
        quotes cannot pull. The out-of-the-money side is then used. ``dropped`` lists the rest.

        Parameters
        ----------
        chain : DataFrame, mapping of columns, or list of dicts
            With a row for each option, or with calls and puts on either side of the strike.
        asset : str
            The name to give it.
        spot : float
            Its price when the chain was quoted.
        valuation_date : date or datetime
            When that was. It may be None if expiries are year fractions.
        rate : float or Curve, optional
            If given, parity gives only the forwards. American prices say little of the rate, and
            without this they are given a flat one.
        exercise, premium : str
            As for :meth:`from_quotes`.
        dividends : mapping of time to float, optional
            Known cash dividends. An implied yield makes up the rest of each forward.
        expiry_time : str, or mapping of str to str, optional
            The close, such as ``"16:00"``, for expiries that are dates alone. By default it is the
            valuation's time of day. Options whose symbols show a root that settles at the open
            (SPX, NDX, RUT, DJX, VIX) end 6.5 hours sooner. A mapping gives each root its own time.
        noise, dayfirst, decimal, **columns : optional
            As for :meth:`from_quotes`.

        Examples
        --------
        >>> chain = dict(strike=[90, 100, 110], call=[15.58, 9.83, 5.78], put=[4.03, 7.89, 13.45])
        >>> surface = mc.VolSurface.from_chain(
        ...     chain, "ACME", spot=100, valuation_date="2026-01-15", expiry="2027-01-15"
        ... )
        >>> round(float(surface.market.forward("ACME", 1.0)), 1)
        102.0
        """
        assets = {label("asset", asset): Asset(spot, dividends=dividends)}
        market = Market(0.0 if rate is None else rate, assets, valuation_date=valuation_date)
        given = scattered_columns(chain, columns, Reader(dayfirst, decimal), prices_first=True)
        given = with_expiry_times(
            _in_money(given, premium, _spot(market, asset)), market.valuation_date, expiry_time
        )
        market = implied_market(market, asset, given, rate is not None, _is_american(exercise))
        return cls(
            market, asset, _Columns(given, _is_american(exercise), is_chain=True), noise=noise
        )

    @classmethod
    def from_quotes(
        cls,
        market: Market,
        asset: str,
        quotes: Any = None,
        *,
        noise: float | None = None,
        exercise: str = "european",
        premium: str = "currency",
        dayfirst: bool | None = None,
        decimal: str | None = None,
        **columns: Any,
    ) -> VolSurface:
        """A surface from scattered quotes, in any order, with NaN or 0 for missing values.

        Repeated quotes are averaged. With a bid and an ask, the quote is their middle, and a wider
        spread counts for less. Calls and puts that contradict the market's forward give an
        :class:`InputWarning`.

        Parameters
        ----------
        market : Market
            It gives the forwards, the discounting and the dates.
        asset : str
            An asset's name in the market.
        quotes : DataFrame, mapping of columns, or list of dicts, optional
            From pandas, polars or Arrow. Columns are found by the names below or their usual
            synonyms, in any case. Cells may be text, such as ``15.2%``, ``1,234.5``, ``N/A``,
            ``3M`` or ``18JUN26``.
        noise : float, optional
            The quotes' typical error, as a decimal volatility. By default it is estimated.
        exercise : {"european", "american"}
            American prices lose their early-exercise premium, found under Black-Scholes with the
            market's dividends at the volatility that gives each price.
        premium : {"currency", "underlying"}
            The unit of prices. Those in the underlying are multiplied by the spot.
        dayfirst : bool, optional
            Whether 03/04/2026 is in April. It is needed only if no date of the column shows.
        decimal : {".", ","}, optional
            The decimal mark of numbers in text. It is needed only if a comma could be one.
        **columns : array, single value, or the name of a column
            ``expiry`` and ``strike``, and one kind of value: implied volatilities in ``vol`` or
            ``bid_vol`` and ``ask_vol``; prices in ``price`` or ``bid`` and ``ask``, with an
            ``option_type`` of "call" or "put"; or a chain with any of ``call_price``,
            ``call_bid``, ``call_ask``, ``put_price``, ``put_bid`` and ``put_ask``.
        """
        given = scattered_columns(quotes, columns, Reader(dayfirst, decimal))
        given = _in_money(given, premium, _spot(market, asset))
        return cls(market, asset, _Columns(given, _is_american(exercise)), noise=noise)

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
        return fit_report(self._quotes, self.vol_at(self._quotes.terms))

    @property
    def usable_quotes(self) -> Quotes:
        """:meta private:"""
        return self._quotes

    @property
    def fit(self) -> Fit:
        """:meta private:"""
        if not self._fits:
            self._fits.append(fit_spline(self._quotes, self.noise, not self.arbitrage))
            if self.noise is None and not (self.arbitrage or self._input.is_chain):
                self._warn_of_misses()
        return self._fits[0]

    @property
    def spline(self) -> VarianceSpline:
        """:meta private:"""
        return self.fit.spline

    def _warn_of_misses(self) -> None:
        quotes = self._quotes
        firsts, fitted = quotes.firsts, self.vol_at(quotes.terms[quotes.firsts])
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

    def vol_at(self, terms: Terms) -> Array:
        """:meta private:"""
        return terms.from_pure(np.sqrt(self.spline.evaluate(terms.time, terms.pure_moneyness)[0]))

    def vol(self, *, expiry: Any, strike: Any) -> Any:
        """The implied volatility. Expiries, as year fractions or dates, broadcast with strikes.

        Parameters
        ----------
        expiry : time or list of times
            When the option ends.
        strike : float or array
            In the units of the price.
        """
        return _plain(self.vol_at(self._terms(expiry=expiry, strike=strike)))

    def price(self, *, expiry: Any, strike: Any, call: bool = True) -> Any:
        """Today's price of a European call or put at the surface's volatility.

        Parameters
        ----------
        expiry : time or list of times
            When the option ends.
        strike : float or array
            In the units of the price.
        call : bool, default True
            False for a put.
        """
        terms, sign = self._terms(expiry=expiry, strike=strike), 1 if flag("call", call) else -1
        scaled = np.exp(log_time_value(terms.moneyness, self.vol_at(terms) * np.sqrt(terms.time)))
        intrinsic = np.maximum(sign * (terms.forward - terms.strike), 0.0)
        return _plain(terms.discount * (intrinsic + scaled * np.sqrt(terms.forward * terms.strike)))

    def local_vol(self, *, time: Any, spot: Any) -> Any:
        r"""Dupire's local volatility of the price, :math:`\sqrt{\partial_t w / g}`.

        :math:`g` is the density over Black's. Where future cash dividends are worth :math:`D`,
        the formula applies to :math:`S - D`, and the result is scaled by :math:`1 - D/S`.

        Parameters
        ----------
        time : time or list of times
            From today on.
        spot : float or array
            The price at that time.
        """
        return _plain(self.local_vol_at(self._terms(time=time, spot=spot)))

    def local_vol_at(self, terms: Terms) -> Array:
        """:meta private:"""
        _, forward_variance, ratio = self.spline.evaluate(terms.time, terms.pure_moneyness)
        return np.sqrt(forward_variance / ratio) * np.maximum(1 - terms.escrow / terms.strike, 0.0)

    def __repr__(self) -> str:
        terms = self._quotes.terms
        return (
            f"VolSurface({self.asset!r}, {terms.time.size} quotes at {np.unique(terms.time).size} "
            f"expiries, {len(self.dropped)} dropped, arbitrage in {len(self.arbitrage)} places)"
        )
