"""Find static arbitrage in option quotes."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.market.quotes import Quotes
from mcframe.market.times import Time, describe
from mcframe.numerics.implied import log_time_value

_ROUNDING = 1e-10


@attrs.frozen
class Arbitrage:
    """A quote that is at odds with others, by more than their bids and asks allow.

    Attributes
    ----------
    kind : {"calendar", "butterfly", "spread"}
        Its total variance is below an earlier expiry's at the same moneyness; it costs more than
        a mix of the strikes on either side; or it is a call dearer than the next lower strike's,
        or a put dearer than the next higher strike's.
    expiry : float or date
    strike : float
    size : float
        The excess price, in today's money.

    Examples
    --------
    >>> import warnings
    >>> quotes = dict(expiry=1.0, strike=[90, 100, 110], vol=[0.2, 0.26, 0.2])
    >>> with warnings.catch_warnings(action="ignore", category=mc.InputWarning):
    ...     mc.VolSurface.from_quotes(market, "ACME", **quotes).arbitrage
    (Arbitrage(kind='butterfly', expiry=1.0, strike=100.0, size=1.34...),)
    """

    kind: str
    expiry: Time
    strike: float
    size: float

    def __str__(self) -> str:
        return f"{self.kind} at strike {self.strike:g} and {describe(self.expiry)}"


def _call(k: Array, variance: Array) -> Array:
    """A call on a forward of 1."""
    return np.exp(log_time_value(k, np.sqrt(variance)) + k / 2) + np.maximum(-np.expm1(k), 0.0)


def _across_strikes(k: Array, bid: Array, ask: Array) -> Iterator[tuple[str, Array]]:
    """Each quote's excess price against its neighbours of the same expiry."""
    # A call struck at zero is the forward.
    strike, sold, bought = np.r_[0.0, np.exp(k)], np.r_[1.0, _call(k, bid)], np.r_[1, _call(k, ask)]
    gaps = np.diff(strike)
    lower_share = gaps[1:] / (gaps[:-1] + gaps[1:])
    mix = lower_share * bought[:-2] + (1 - lower_share) * bought[2:]
    yield "butterfly", np.r_[sold[1:-1] - mix, 0.0]
    puts = np.r_[sold[1:-1] - bought[2:] - gaps[1:], 0.0]
    yield "spread", np.maximum(sold[1:] - bought[:-1], puts)


def _calendar_floor(k: Array, earlier_k: Array, earlier_bid: Array) -> Array:
    """The least that calls may cost, given an earlier expiry's quotes."""
    nearest = np.clip(k, earlier_k[0], earlier_k[-1])
    # Outside the earlier strikes: calls rise to the left and puts rise to the right.
    beyond = np.maximum(np.exp(k) - np.exp(nearest), 0.0)
    return _call(nearest, np.interp(nearest, earlier_k, earlier_bid)) - beyond


def find_arbitrage(quotes: Quotes) -> tuple[Arbitrage, ...]:
    """By expiry and strike. Repeated quotes count once, with their widest bid and ask."""
    terms, first = quotes.terms, quotes.firsts
    bid = np.minimum.reduceat(terms.to_pure(quotes.bid) ** 2 * terms.time, first)
    ask = np.maximum.reduceat(terms.to_pure(quotes.ask) ** 2 * terms.time, first)
    terms = terms[first]
    k = terms.pure_moneyness
    excess = {kind: np.zeros(k.size) for kind in ("calendar", "butterfly", "spread")}
    asked = _call(k, ask)
    starts = np.unique(terms.time, return_index=True)[1]
    for start, end in zip(starts, [*starts[1:], k.size], strict=True):
        own = slice(start, end)
        for kind, amounts in _across_strikes(k[own], bid[own], ask[own]):
            excess[kind][own] = amounts
        shortfall = _calendar_floor(k[end:], k[own], bid[own]) - asked[end:]
        excess["calendar"][end:] = np.maximum(excess["calendar"][end:], shortfall)
    money = (terms.forward - terms.escrow) * terms.discount
    return tuple(
        Arbitrage(kind, quotes.expiry[first[i]], float(terms.strike[i]), float(size[i] * money[i]))
        for i in range(k.size)
        for kind, size in excess.items()
        if size[i] > _ROUNDING
    )
