"""How closely a surface or a model meets its quotes."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.display import pandas
from mcframe.market.quotes import Quotes, uncertainty_of
from mcframe.market.times import Time
from mcframe.validation import by_value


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
    def weighted_error(self) -> float:
        """The root mean square of :attr:`error`, weighted by the inverse square of each spread."""
        known = ~np.isnan(self.error)
        weights = uncertainty_of(self.ask_vol - self.bid_vol)[known] ** -2.0
        return float(np.sqrt(np.average(self.error[known] ** 2, weights=weights)))

    def _share_inside(self, rows: Any) -> float:
        rows = rows & (self.ask_vol > self.bid_vol)
        is_inside = (self.bid_vol <= self.fitted_vol) & (self.fitted_vol <= self.ask_vol)
        return float(is_inside[rows].mean()) if rows.any() else np.nan

    @property
    def inside(self) -> float:
        """The share of quotes with a bid and an ask that are fitted between them, or NaN."""
        return self._share_inside(True)

    @property
    def inside_by_expiry(self) -> dict[Time, float]:
        """:attr:`inside` for each expiry."""
        times = dict(zip(self.expiry, self.time.tolist(), strict=True))
        return {when: self._share_inside(self.time == t) for when, t in times.items()}

    @property
    def max_error(self) -> float:
        """The largest size of :attr:`error`."""
        return float(np.nanmax(np.abs(self.error)))

    def to_frame(self) -> Any:
        """A pandas DataFrame with one line for each quote, indexed by ``row``."""
        columns = {**attrs.asdict(self, recurse=False), "error": self.error}
        return pandas().DataFrame(columns).set_index("row")

    def __repr__(self) -> str:
        has_spreads = not np.isnan(self.inside)
        return (
            f"FitReport({self.row.size} quotes, error {100 * self.weighted_error:.3f} vol points "
            f"{'weighted ' * has_spreads}RMS, {100 * self.max_error:.3f} at most"
            + (f", {self.inside:.1%} inside bid and ask)" if has_spreads else ")")
        )


def fit_report(quotes: Quotes, fitted: Array) -> FitReport:
    terms = quotes.terms
    time, strike, vol, bid, ask = np.array(
        [terms.time, terms.strike, quotes.vol, quotes.bid, quotes.ask]
    )
    return FitReport(quotes.row.copy(), quotes.expiry, time, strike, vol, bid, ask, fitted)
