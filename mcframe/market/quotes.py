"""Option quotes as implied volatilities."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.market.early_exercise import premiums
from mcframe.market.market import Market
from mcframe.market.parity import mids
from mcframe.market.quote_slips import out_of_line, question
from mcframe.market.times import Time, describe
from mcframe.numerics.implied import deviation_of_price, implied_deviation, log_time_value
from mcframe.validation import by_value, warn

MISSING, IN_THE_MONEY = "missing", "in the money"
# In a whole chain these are usual, and are listed without a warning.
_ROUTINE = {IN_THE_MONEY, "expired", "bid or ask only", "price not above intrinsic value"}
_ONE_SIDED = 10.0
"""The uncertainty of a price that has no spread, among others that have one."""


def years_to(market: Market, expiries: Any) -> Array:
    years = {
        x: np.nan if x is None else market.clock.time(x, "VolSurface.expiry") for x in set(expiries)
    }
    return np.array([years[x] for x in expiries], float).round(12)


def uncertainty_of(spread: Array) -> Array:
    """Each spread as a multiple of the median one."""
    if not spread.any():
        return np.ones(spread.size)
    typical = np.median(spread[spread > 0])
    alone = _ONE_SIDED if np.mean(spread > 0) >= 0.5 else 1.0
    return np.where(spread > 0, np.clip(spread / typical, 0.1, 50), alone)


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
    def read(
        cls,
        market: Market,
        asset: str,
        columns: Mapping[str, Any],
        is_american: bool = False,
        is_chain: bool = False,
    ) -> Quotes:
        """From the columns of :mod:`mcframe.market.quote_forms`. A chain gives its cheaper side."""
        curve = market.forward_curve(asset)
        if curve.escrow(0.0) >= curve.asset.spot:
            raise InputError(
                f"VolSurface needs the cash dividends of {asset!r} to be worth less than its spot "
                f"{curve.asset.spot:g}, but they are worth {curve.escrow(0.0):g}"
            )
        expiry, strike = columns["expiry"].tolist(), columns["strike"]
        time = years_to(market, expiry)
        terms = Terms.on(market, asset, np.where(time > 0, time, 1.0), strike)
        with np.errstate(all="ignore"):
            unused = (
                (columns["call"] == (strike < terms.forward))
                if is_chain
                else np.zeros(time.size, bool)
            )
            columns = (
                _as_european(market, asset, time, columns, ~unused) if is_american else columns
            )
            (vol, bid, ask), faults = _vols_and_faults(terms, time, columns, unused)
        if is_chain:
            usable = ~np.any(list(faults.values()), axis=0)
            faults["out of line with its neighbours, as if stale"] = out_of_line(
                time, strike, bid, ask, usable
            )
        reasons = np.select(list(faults.values()), list(faults), "")
        dropped = tuple(
            DroppedQuote(int(columns["row"][i]), expiry[i], float(strike[i]), str(reasons[i]))
            for i in np.flatnonzero(reasons)
        )
        kept = np.flatnonzero(reasons == "")
        if not kept.size:
            raise InputError(f"VolSurface needs at least 1 usable quote. {first_few(dropped)}")
        question(
            market,
            asset,
            time,
            columns,
            terms.forward,
            np.where(reasons == "", vol, np.nan),
            is_chain,
        )
        if faulty := [
            quote
            for quote in dropped
            if quote.reason not in {MISSING, *(_ROUTINE if is_chain else ())}
        ]:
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

    @property
    def merging(self) -> Any:
        """The sparse matrix that takes the quotes' volatilities to those of :meth:`merged`."""
        from scipy import sparse

        weights, starts = self.uncertainty**-2.0, np.r_[self.firsts, self.vol.size]
        shares = weights / np.repeat(np.add.reduceat(weights, starts[:-1]), np.diff(starts))
        return sparse.csr_array((shares, np.arange(shares.size), starts))

    def merged(self) -> tuple[Quotes, Array]:
        """One mid for each expiry and strike, the weighted mean of repeats, and its uncertainty."""
        firsts, weights = self.firsts, self.uncertainty**-2.0
        total = np.add.reduceat(weights, firsts)
        vol = np.add.reduceat(weights * self.vol, firsts) / total
        labels = tuple(self.expiry[i] for i in firsts)
        return Quotes(self.row[firsts], labels, self.terms[firsts], vol, vol, vol, ()), total**-0.5

    @property
    def uncertainty(self) -> Array:
        return uncertainty_of(self.ask - self.bid)


def _as_european(
    market: Market, asset: str, time: Array, columns: Mapping[str, Any], wanted: Any
) -> Mapping[str, Any]:
    """The prices less their early-exercise premiums. One that has no volatility becomes tiny."""
    if "call" not in columns:
        raise InputError(
            "exercise='american' is for prices; volatilities that were implied from American "
            "prices are used as they are"
        )
    middle = mids(columns)[0]
    price = np.where(np.isnan(middle), columns["mid"], middle)
    own, extra = wanted & (price > 0) & (time > 0) & (columns["strike"] > 0), np.zeros(time.size)
    terms = (x[own] for x in (time, columns["strike"], columns["call"], price))
    extra[own] = np.nan_to_num(premiums(market.forward_curve(asset), *terms), nan=np.inf)  # type: ignore[arg-type]
    sides = {
        x: np.where(columns[x] > 0, np.maximum(columns[x] - extra, 1e-300), columns[x])
        for x in ("mid", "bid", "ask")
    }
    return {**columns, **sides, "is_converted": True}


def _vols_and_faults(
    terms: Terms, time: Array, columns: Mapping[str, Any], unused: Any
) -> tuple[tuple[Array, Array, Array], dict[str, Any]]:
    """Mid, bid and ask volatilities, and the rows that each reason to drop a quote applies to."""
    mid, bid, ask = given = np.nan_to_num([columns[x] for x in ("mid", "bid", "ask")], posinf=-1)
    two_sided = (bid > 0) & (ask > 0)
    mid = np.where(two_sided, (bid + ask) / 2, mid)
    sides = np.array([mid, np.where(two_sided, bid, mid), np.where(two_sided, ask, mid)])
    faults = {
        MISSING: ~given.any(axis=0),
        "no expiry, strike or type": np.isnan(time) | ~np.nan_to_num(terms.strike).astype(bool),
        "expired": time <= 0,
        IN_THE_MONEY: unused,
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
