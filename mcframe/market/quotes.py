"""Option quotes as implied volatilities, and reports on them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.display import pandas
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.quote_forms import is_missing
from mcframe.market.times import Time, describe, time_point
from mcframe.numerics.implied import deviation_of_price, implied_deviation, log_time_value
from mcframe.validation import VOLATILITY, by_value, warn

MISSING = "missing"


@attrs.frozen
class Terms:
    """Options' expiries and strikes, with what the market says of each.

    A price cannot fall below the value of its future cash dividends, ``escrow``. The rest of it,
    over its own forward, is a martingale, and the arbitrage conditions hold for that *pure* price.
    Without cash dividends, pure and quoted volatilities are the same.
    """

    time: Array = attrs.field(eq=by_value)
    strike: Array = attrs.field(eq=by_value)
    forward: Array = attrs.field(eq=by_value)
    escrow: Array = attrs.field(eq=by_value)
    discount: Array = attrs.field(eq=by_value)

    @classmethod
    def on(cls, market: Market, asset: str, time: Array, strike: Array) -> Terms:
        curve = market.forward_curve(asset)
        times, place = np.unique(time, return_inverse=True)
        rows = [
            (curve.forward(t), curve.escrow(t), np.exp(-curve.funding.zero_rate(t) * t))
            for t in times.tolist()
        ]
        columns = np.reshape(rows, (-1, 3)).T[:, place.reshape(time.shape)]
        return cls(*np.broadcast_arrays(time, strike, *columns))

    def __getitem__(self, rows: Any) -> Terms:
        return Terms(*(column[rows] for column in attrs.astuple(self, recurse=False)))

    @property
    def moneyness(self) -> Array:
        return np.log(self.strike / self.forward)

    @property
    def pure_moneyness(self) -> Array:
        return np.log(
            np.maximum((self.strike - self.escrow) / (self.forward - self.escrow), 1e-300)
        )

    @property
    def log_pure_share(self) -> Array:
        """What to add to a pure scaled time value's log to get the quoted one's."""
        share = (1 - self.escrow / self.forward) * np.maximum(1 - self.escrow / self.strike, 0.0)
        with np.errstate(divide="ignore"):
            return 0.5 * np.log(share)

    def to_pure(self, vol: Array) -> Array:
        return self._convert(vol, self.moneyness, self.pure_moneyness, -self.log_pure_share)

    def from_pure(self, vol: Array) -> Array:
        return self._convert(vol, self.pure_moneyness, self.moneyness, self.log_pure_share)

    def _convert(self, vol: Array, old: Array, new: Array, shift: Array) -> Array:
        if not self.escrow.any():
            return vol
        root = np.sqrt(np.maximum(self.time, 1e-8))
        with np.errstate(invalid="ignore"):
            return implied_deviation(new, log_time_value(old, vol * root) + shift) / root


@attrs.frozen
class DroppedQuote:
    """A quote that was left out.

    Attributes
    ----------
    row : int
        Its position in the input, from 0. A grid is counted row by row.
    expiry : float, date or None
    strike : float
    reason : str

    Examples
    --------
    >>> quotes = dict(expiry=1.0, strike=[90, 100], vol=[np.nan, 0.2])
    >>> mc.VolSurface.from_quotes(market, "ACME", **quotes).dropped
    (DroppedQuote(row=0, expiry=1.0, strike=90.0, reason='missing'),)
    """

    row: int
    expiry: Time | None
    strike: float
    reason: str

    def __str__(self) -> str:
        when = "no expiry" if self.expiry is None else describe(self.expiry)
        return f"row {self.row} (strike {self.strike:g}, {when}): {self.reason}"


def first_few(items: Any) -> str:
    """The start of a list of findings, for a message."""
    more = f"; and {len(items) - 5} more" if len(items) > 5 else ""
    return "; ".join(map(str, items[:5])) + more


@attrs.frozen
class Quotes:
    """The usable quotes, by expiry and then strike. A side that was not given equals the mid."""

    row: Any = attrs.field(eq=by_value)
    expiry: tuple[Time, ...]
    terms: Terms
    vol: Array = attrs.field(eq=by_value)
    bid: Array = attrs.field(eq=by_value)
    ask: Array = attrs.field(eq=by_value)
    dropped: tuple[DroppedQuote, ...]

    @classmethod
    def read(cls, market: Market, asset: str, columns: Mapping[str, Any]) -> Quotes:
        """From the columns of :mod:`mcframe.market.quote_forms`."""
        curve = market.forward_curve(asset)
        if curve.escrow(0.0) >= curve.asset.spot:
            raise InputError(
                f"VolSurface needs the cash dividends of {asset!r} to be worth less than its spot "
                f"{curve.asset.spot:g}, but they are worth {curve.escrow(0.0):g}"
            )
        name = "VolSurface.expiry"
        expiry = [None if is_missing(x) else time_point(name, x) for x in columns["expiry"]]
        years = {x: np.nan if x is None else market.clock.time(x, name) for x in set(expiry)}
        time, strike = np.array([years[x] for x in expiry]).round(12), columns["strike"]
        terms = Terms.on(market, asset, np.where(time > 0, time, 1.0), strike)
        with np.errstate(all="ignore"):
            (vol, bid, ask), faults = _vols_and_faults(terms, time, columns)
        reasons = np.select(list(faults.values()), list(faults), "")
        dropped = tuple(
            DroppedQuote(int(columns["row"][i]), expiry[i], float(strike[i]), str(reasons[i]))
            for i in np.flatnonzero(reasons)
        )
        kept = np.flatnonzero(reasons == "")
        if not kept.size:
            raise InputError(f"VolSurface needs at least 1 usable quote. {first_few(dropped)}")
        _question_units(terms[kept], vol[kept])
        if faulty := [quote for quote in dropped if quote.reason != MISSING]:
            warn(
                f"VolSurface drops {len(faulty)} quote(s), listed in .dropped: {first_few(faulty)}"
            )
        kept = kept[np.lexsort((vol[kept], strike[kept], time[kept]))]
        labels = tuple(expiry[i] for i in kept)
        values = vol[kept], bid[kept], ask[kept]
        return cls(columns["row"][kept], labels, terms[kept], *values, dropped)  # type: ignore[arg-type]

    @property
    def firsts(self) -> Any:
        """Where each run of quotes with one expiry and strike begins."""
        changes = (np.diff(self.terms.time) != 0) | (np.diff(self.terms.strike) != 0)
        return np.flatnonzero(np.r_[True, changes])

    def merged(self) -> tuple[Quotes, Array]:
        """One mid for each expiry and strike, the weighted mean of repeats, and its uncertainty."""
        firsts, weights = self.firsts, self.uncertainty**-2.0
        total = np.add.reduceat(weights, firsts)
        vol = np.add.reduceat(weights * self.vol, firsts) / total
        labels = tuple(self.expiry[i] for i in firsts)
        return Quotes(self.row[firsts], labels, self.terms[firsts], vol, vol, vol, ()), total**-0.5

    @property
    def uncertainty(self) -> Array:
        """Each quote's spread as a multiple of the median spread; 1 where it has none."""
        spread = self.ask - self.bid
        if not spread.any():
            return np.ones(spread.size)
        return np.where(spread > 0, np.clip(spread / np.median(spread[spread > 0]), 0.25, 50), 1.0)


def _question_units(terms: Terms, vol: Array) -> None:
    VOLATILITY("VolSurface's median volatility", np.median(vol))
    if terms.time.max() > 60:
        warn(f"VolSurface has an expiry of {terms.time.max():g} years. Did you mean days?")
    elif np.abs(terms.moneyness).min() > 1.5:
        warn(
            f"VolSurface's strikes, {terms.strike.min():g} to {terms.strike.max():g}, are all far "
            f"from the forward {terms.forward[0]:g}. Strikes are prices, not moneyness"
        )


def _vols_and_faults(
    terms: Terms, time: Array, columns: Mapping[str, Any]
) -> tuple[tuple[Array, Array, Array], dict[str, Any]]:
    """Mid, bid and ask volatilities, and the rows that each reason to drop a quote applies to."""
    mid, bid, ask = given = np.nan_to_num([columns[x] for x in ("mid", "bid", "ask")], posinf=-1)
    two_sided = (bid > 0) & (ask > 0)
    mid = np.where(two_sided, (bid + ask) / 2, mid)
    sides = np.array([mid, np.where(two_sided, bid, mid), np.where(two_sided, ask, mid)])
    faults = {
        MISSING: np.isnan(time) | ~np.nan_to_num(terms.strike).astype(bool) | ~given.any(axis=0),
        "expired": time <= 0,
        "negative or infinite": (given < 0).any(axis=0)
        | (terms.strike < 0)
        | np.isinf(terms.strike),
        "bid or ask only": mid == 0,
        "bid above ask": two_sided & (bid > ask),
        "strike below the value of future dividends": terms.strike <= terms.escrow,
    }
    if "call" in columns:
        call, prices = columns["call"], sides / terms.discount
        dear = prices >= np.where(call, terms.forward, terms.strike)
        deviations = deviation_of_price(prices, terms.forward, terms.strike, call)
        sides = np.nan_to_num(deviations) / np.sqrt(terms.time)
        faults["price above what any volatility gives"] = dear.any(axis=0)
        faults["price not above intrinsic value"] = sides[0] == 0
    faults["price above what the dividends allow"] = np.isnan(terms.to_pure(sides[2]))
    return (sides[0], sides[1], sides[2]), faults


@attrs.frozen(repr=False)
class FitReport:
    """How closely a surface or a model meets each quote, by expiry and then strike.

    Attributes
    ----------
    row : array of int
        Each quote's position in the input.
    expiry : tuple of times
        As they were given.
    time, strike : array
        ``time`` is the expiry in years.
    quoted_vol, bid_vol, ask_vol, fitted_vol : array
        Implied volatilities, as decimals. Without a bid and an ask, both equal the quote.

    Examples
    --------
    >>> quotes = dict(expiry=1.0, strike=[80, 100, 120], vol=[0.3, 0.2, 0.15])
    >>> report = mc.VolSurface.from_quotes(market, "ACME", **quotes).report
    >>> report.fitted_vol.round(3), report.rms_error < 1e-4
    (array([0.3 , 0.2 , 0.15]), True)
    """

    row: Any = attrs.field(eq=by_value)
    expiry: tuple[Time, ...]
    time: Array = attrs.field(eq=by_value)
    strike: Array = attrs.field(eq=by_value)
    quoted_vol: Array = attrs.field(eq=by_value)
    bid_vol: Array = attrs.field(eq=by_value)
    ask_vol: Array = attrs.field(eq=by_value)
    fitted_vol: Array = attrs.field(eq=by_value)

    @property
    def error(self) -> Array:
        """The fitted less the quoted volatility: 0.01 is one volatility point."""
        return self.fitted_vol - self.quoted_vol

    @property
    def rms_error(self) -> float:
        """The root mean square of :attr:`error`, without weights."""
        return float(np.sqrt(np.nanmean(self.error**2)))

    @property
    def max_error(self) -> float:
        """The largest size of :attr:`error`."""
        return float(np.nanmax(np.abs(self.error)))

    def to_frame(self) -> Any:
        """A pandas DataFrame with one line for each quote, indexed by ``row``."""
        columns = {**attrs.asdict(self, recurse=False), "error": self.error}
        return pandas().DataFrame(columns).set_index("row")

    def __repr__(self) -> str:
        return (
            f"FitReport({self.row.size} quotes, error {100 * self.rms_error:.3f} vol points RMS, "
            f"{100 * self.max_error:.3f} at most)"
        )


def fit_report(quotes: Quotes, fitted: Array) -> FitReport:
    terms = quotes.terms
    time, strike, vol, bid, ask = np.array(
        [terms.time, terms.strike, quotes.vol, quotes.bid, quotes.ask]
    )
    return FitReport(quotes.row.copy(), quotes.expiry, time, strike, vol, bid, ask, fitted)
