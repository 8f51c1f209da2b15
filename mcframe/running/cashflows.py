"""A trade's expected payments, by date."""

from __future__ import annotations

import bisect
import datetime as dt
from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from mcframe.display import html_table, pandas
from mcframe.market.market import Market
from mcframe.market.times import Time, time_point
from mcframe.running.result import Result, cells, rounded

_COLUMNS = ["amount", "stderr", "present_value", "present_value_stderr"]


def date_of(market: Market, t: float) -> Time:
    """The date of a year fraction, if it falls on one."""
    if (today := market.valuation_date) is None:
        return t
    days = bisect.bisect_left(
        range(int(370 * t) + 5), t - 1e-8, key=lambda n: market.time(today + dt.timedelta(n))
    )
    return day if abs(market.time(day := today + dt.timedelta(days)) - t) < 1e-8 else t


@attrs.frozen(eq=False, repr=False)
class ExpectedCashflows(Mapping[Any, Result]):
    """What :meth:`MonteCarloPricer.cashflows` returns: the expected amount on each payment date.

    Each is its present value over today's discount factor, which is the expectation in that date's
    forward measure. Keys are dates where the market has a valuation date, and else year fractions.

    Attributes
    ----------
    present_values : mapping of time to Result
        By the same dates.
    total : Result
        The price.

    Examples
    --------
    >>> flows = pricer.cashflows(mc.Swap([0, 1, 2], strike=0.04, notional=100))
    >>> {t: round(x.value, 3) for t, x in flows.items()}
    {1.0: 1.127, 2.0: 1.127}
    """

    _amounts: Mapping[Any, Result]
    present_values: Mapping[Any, Result]
    total: Result

    @classmethod
    def of(cls, price: Result, market: Market) -> ExpectedCashflows:
        """:meta private:"""
        values = {date_of(market, t): x for t, x in (price.breakdown or {}).items()}
        factors = {when: float(market.discount(when)) for when in values}
        amounts = {
            when: attrs.evolve(x, value=x.value / factors[when], stderr=x.stderr / factors[when])
            for when, x in values.items()
        }
        return cls(amounts, values, price)

    def __getitem__(self, when: Any) -> Result:
        return self._amounts[time_point("a payment's time", when)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._amounts)

    def __len__(self) -> int:
        return len(self._amounts)

    def _pairs(self) -> Iterator[tuple[Any, Result, Result]]:
        return ((when, x, self.present_values[when]) for when, x in self._amounts.items())

    def to_frame(self) -> Any:
        """A pandas table of each date's amount and present value, with their errors."""
        rows = [(x.value, x.stderr, pv.value, pv.stderr) for _, x, pv in self._pairs()]
        return pandas().DataFrame(rows, pandas().Index(list(self), name="date"), _COLUMNS)

    def _repr_html_(self) -> str:
        rows = [[str(when), *cells(x), *cells(pv)] for when, x, pv in self._pairs()]
        return html_table(f"Expected cash flows, worth {self.total!r}", ["date", *_COLUMNS], rows)

    def __repr__(self) -> str:
        lines = (f"{when}: {rounded(x.value, x.stderr)}" for when, x, _ in self._pairs())
        return "\n  ".join([f"Expected cash flows, worth {self.total!r}", *lines])
