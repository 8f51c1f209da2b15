"""The Greeks of a book."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs

from mcframe.display import ROWS_SHOWN, html_table, pandas
from mcframe.estimators.bias.notice import notes_on_steps
from mcframe.risk.base import FirstOrder, GreekMethod, Request
from mcframe.risk.greeks import Greeks, Run
from mcframe.running.result import plain_data, shown
from mcframe.validation import one_of


@attrs.frozen(eq=False, repr=False)
class PortfolioGreeks(Mapping[Any, Greeks]):
    """What :meth:`MonteCarloPricer.greeks_many` returns: a mapping from name to :class:`Greeks`.

    A second-order Greek or theta is computed for the whole book when it is first read.

    Attributes
    ----------
    total : Greeks
        Those of the sum of the trades. Their errors allow for the shared paths.

    Examples
    --------
    >>> book = pricer.greeks_many({"long": call, "short": -0.5 * call})
    >>> round(book["long"].delta["ACME"].value, 2), round(book.total.delta["ACME"].value, 2)
    (0.64, 0.32)
    """

    _greeks: Mapping[Any, Greeks]
    total: Greeks

    def __getitem__(self, name: Any) -> Greeks:
        return self._greeks[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._greeks)

    def __len__(self) -> int:
        return len(self._greeks)

    def _table(self, field: str, count: int | None = None) -> tuple[list[str], list[list[Any]]]:
        books = [*self.values(), self.total]
        read = [x for x in _LATER if any(x in vars(greeks) for greeks in books)]
        for greeks in books:
            _ = [getattr(greeks, name) for name in read]
        rows = [x._rows() for x in (books if count is None else [self.total, *books[:count]])]
        return list(rows[0]), [[getattr(x, field, x) for x in row.values()] for row in rows]

    def to_frame(self, field: str = "value") -> Any:
        """A pandas table: a row for each trade and for ``"total"``, a column for each Greek.

        Second-order Greeks and theta are included once any trade's have been read.

        Parameters
        ----------
        field : {"value", "stderr", "bias"}
            Which figure of each Greek is shown; by default its value.
        """
        columns, rows = self._table(one_of("value", "stderr", "bias")("field", field))
        return pandas().DataFrame(
            rows, pandas().Index([*self, "total"], tupleize_cols=False), columns
        )

    def to_dict(self) -> dict[str, Any]:
        """``{"trades": {name: ...}, "total": ...}`` as plain data, ready for JSON."""
        return {"trades": plain_data(self._greeks), "total": self.total.to_dict()}

    def _repr_html_(self) -> str:
        columns, rows = self._table("", len(self))
        lines = [
            [name, *map(shown, row[:ROWS_SHOWN])]
            for name, row in zip(["total", *self], rows, strict=True)
        ]
        caption = f"Greeks of {len(self):,} trades on {self.total.price.paths:,} paths"
        return html_table(caption, ["", *columns[:ROWS_SHOWN]], lines, self.total.notes)

    def __repr__(self) -> str:
        return f"PortfolioGreeks of {len(self):,} trades, whose total has {self.total!r}"


_LATER = "gamma", "cross_gamma", "vanna", "theta"


def greeks_of(
    request: Request, method: GreekMethod | None, inputs: Sequence[str] | None,
    names: Sequence[Any] | None,
) -> Any:  # fmt: skip
    """The Greeks of a trade, or with ``names`` of a book."""
    run = Run(request, method, inputs)

    def finish(found: FirstOrder) -> Any:
        *trades, total = (Greeks(run, found, column) for column in range(request.problem.count))
        if request.may_run_again:
            notes = notes_on_steps(request.problem, found.prices.estimate, request.estimator)
            for column, note in notes.items():
                (*trades, total)[column].notes += (note,)
        return (
            total
            if names is None
            else PortfolioGreeks(dict(zip(names, trades, strict=True)), total)
        )

    return run.first_order(finish)
