"""Read tables and columns as people hold them: pandas, polars, Arrow, dicts and lists of rows."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.market import vendor_text
from mcframe.market.times import Time, time_point
from mcframe.validation import brief, checked_or_none, flag, one_of

_TIME_WORDS = "date", "time", "day", "tenor", "maturity", "expiry", "term", "index"


def is_missing(value: Any) -> bool:
    """Whether a cell is None, NaN, NaT, pandas' NA, or text such as ``N/A``."""
    if isinstance(value, str):
        return value.strip().lower() in vendor_text.MISSING
    try:
        return value is None or bool(value != value)
    except TypeError:
        return True


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "shape")


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def _is_foreign(value: Any) -> bool:
    return type(value).__module__.split(".")[0] in ("polars", "pyarrow", "narwhals")


def key(name: Any) -> str:
    """A column's name in lower case, without punctuation."""
    return re.sub("[^a-z0-9]", "", str(name).lower())


def cells(values: Any) -> Any:
    """An array of objects. NumPy alone would lose time zones, and make some dates integers."""
    if _is_foreign(values) and is_frame(values):
        return np.stack([cells(column) for _, column in columns_of(values)], axis=1)
    if _is_foreign(values):
        values = (getattr(values, "to_pylist", None) or values.to_list)()
    if isinstance(values, np.ndarray | np.generic) and values.dtype.kind in "mM":
        values = values.astype("datetime64[us]" if values.dtype.kind == "M" else "timedelta64[us]")
    return np.asarray(values, dtype=object)


def columns_of(table: Any, name: str = "a table") -> list[tuple[Any, Any]]:
    """Each column with its label, in order. Labels may repeat. A named index comes first."""
    if isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table):
        labels = dict.fromkeys(label for row in table for label in row)
        return [(label, [row.get(label) for row in table]) for label in labels]
    if _is_foreign(table) and (is_frame(table) or hasattr(table, "collect")):
        import narwhals

        frame = narwhals.from_native(table)
        frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
        return [(label, frame[label].to_list()) for label in frame.columns]
    if is_pandas(table) and is_frame(table):
        levels = (x for x in table.index.names if x is not None and x not in table.columns)
        own = [(label, table.index.get_level_values(label)) for label in levels]
        labels = (" ".join(map(str, x)) if isinstance(x, tuple) else x for x in table.columns)  # type: ignore[assignment]
        return own + [(label, table.iloc[:, k]) for k, label in enumerate(labels)]
    if hasattr(table, "keys"):
        return [(label, table[label]) for label in table.keys()]  # noqa: SIM118
    raise InputError(
        f"{name} must be a DataFrame, a mapping of columns or a list of rows, got {brief(table)}"
    )


def labelled(table: Any, is_label: Any) -> tuple[list[Any] | None, list[Any], Any]:
    """A frame's row labels if it has any, its column labels, and its cells.

    Without an index, a first column for which ``is_label(name, cells)`` holds gives the labels.
    """
    if is_pandas(table):
        columns = [(label, table.iloc[:, k]) for k, label in enumerate(table.columns)]
        is_plain = type(table.index).__name__ == "RangeIndex" and table.index.name is None
        rows = None if is_plain else list(table.index)
    else:
        columns, rows = columns_of(table), None
    if columns and is_label(columns[0][0], list(cells(columns[0][1]))):
        rows, columns = list(cells(columns[0][1])), columns[1:]
    values = np.stack([cells(x) for _, x in columns], axis=1) if columns else np.empty((0, 0))
    return rows, [label for label, _ in columns], values


def holds_times(name: Any, values: Iterable[Any]) -> bool:
    """Whether a column is one of dates or tenors, by its name or its cells."""
    if (
        key(name) == "t"
        or key(name).startswith("unnamed")
        or any(x in key(name) for x in _TIME_WORDS)
    ):
        return True
    first = next((x for x in values if not is_missing(x)), None)
    if not isinstance(first, str):
        return isinstance(first, dt.date | np.datetime64)
    try:
        vendor_text.number(first, ".")
    except ValueError:
        return True
    return False


def in_order_of(index: Any, values: Any, name: str) -> Any:
    """A pandas Series in the order of an index that has the same labels. Anything else as it is."""
    if index is None or not is_pandas(values) or is_frame(values) or values.index.equals(index):
        return values
    if len(values) != len(index) or set(values.index) != set(index):
        return values
    if not index.is_unique:
        raise InputError(
            f"{name} is a Series in another order than the rest, and labels repeat; give its "
            ".to_numpy() in the right order"
        )
    return values.reindex(index)


@attrs.frozen
class Reader:
    """Turns cells into numbers and times. An error names the cell."""

    dayfirst: bool | None = attrs.field(converter=checked_or_none(flag), default=None)
    decimal: str | None = attrs.field(converter=checked_or_none(one_of(".", ",")), default=None)
    has_points: bool = False
    """Whether other columns show that the decimal mark is a point."""
    in_percent: bool = False
    """Whether numbers come back as percentages, so that "4.2%" and 4.2 are both 4.2."""

    @staticmethod
    def _refusal(name: str, at: Any, cell: Any, error: Exception, wanted: str) -> InputError:
        where = f"{name}[{', '.join(map(str, at))}]" if at else name
        if isinstance(error, vendor_text.Ambiguous):
            return InputError(f"{where} is {brief(cell)}, {error}")
        return InputError(f"{where} must be {wanted}, got {brief(cell)}")

    def seeing(self, columns: Iterable[Any]) -> Reader:
        """With what some columns show of the decimal mark."""
        seen = (x for column in columns for x in cells(column).ravel()[:2000])
        fractions = (
            bool(re.fullmatch(r"[-+$]?[\d,]+\.(\d{1,2}|\d{4,})%?", x.strip()))
            if isinstance(x, str)
            else isinstance(x, float) and x % 1 > 0
            for x in seen
        )
        return attrs.evolve(self, has_points=any(fractions))

    def numbers(self, name: str, values: Any) -> Array:
        """Floats, with NaN for each missing or masked cell."""
        try:
            if np.ma.isMaskedArray(values):
                return np.ma.filled(values.astype(float), np.nan)
            given = cells(values) if _is_foreign(values) else np.asarray(values)
        except (TypeError, ValueError):
            given = np.array(True)
        if given.dtype.kind in "fiu":
            return given.astype(float)
        if given.dtype.kind in "bcmM":
            raise InputError(f"{name} must be a number or an array of them, got {brief(values)}")
        found, has_points = (
            np.full(given.shape, np.nan),
            self.has_points or self.seeing([given]).has_points,
        )
        for at, cell in np.ndenumerate(given.astype(object)):
            try:
                if not is_missing(cell):
                    found[at] = (
                        vendor_text.number(cell, self.decimal, has_points, self.in_percent)
                        if isinstance(cell, str)
                        else float(cell)
                    )
            except (TypeError, ValueError) as error:
                raise self._refusal(name, at, cell, error, "a number") from None
        return found

    def times(self, name: str, values: Any) -> Any:
        """An array of year fractions and dates, with None for each missing cell."""
        given, known = cells(values), dict[Any, Time | None]()
        orders = {
            vendor_text.day_comes_first(x)
            for x in set(given.ravel().tolist())
            if isinstance(x, str)
        } - {None}
        if len(orders) > 1 and self.dayfirst is None:
            raise InputError(f"{name} has dates with the day first and others with the month first")
        dayfirst, found = (
            next(iter(orders), None) if self.dayfirst is None else self.dayfirst,
            np.empty(given.shape, object),
        )
        for at, cell in np.ndenumerate(given):
            if cell not in known:
                known[cell] = None if is_missing(cell) else self._time(name, at, cell, dayfirst)
            found[at] = known[cell]
        return found

    def _time(self, name: str, at: Any, cell: Any, dayfirst: bool | None) -> Time:
        if isinstance(cell, str) and vendor_text.years(cell) is None:
            try:
                is_numeric = re.fullmatch(r"\s*-?\d+([.,]\d+)?\s*", cell)
                cell = (
                    vendor_text.number(cell, self.decimal)
                    if is_numeric
                    else vendor_text.moment(cell, dayfirst)
                )
            except ValueError as error:
                raise self._refusal(
                    name, at, cell, error, "a year fraction, a tenor or a date"
                ) from None
        return time_point(f"{name}[{', '.join(map(str, at))}]" if at else name, cell)


numbers = Reader().numbers


def by_time(name: str, table: Any, reader: Reader | None = None) -> Any:
    """A mapping from a Series, a frame of times and values, or one row labelled with times.

    Missing values are left out. A dict of numbers, or anything else, comes back as it is.
    """
    reader = reader or Reader()
    if is_frame(table):
        rows, labels, values = labelled(table, holds_times)
        is_row = len(values) == 1 and (len(labels) > 1 or rows is None)
        if not (is_row or (len(labels) == 1 and rows is not None)):
            raise InputError(
                f"{name} must have one column of times and one of values, or one row labelled with "
                f"times; got {len(values)} rows of {brief(labels)}"
            )
        times = labels if is_row else rows
    elif is_pandas(table) or (
        isinstance(table, Mapping) and any(isinstance(x, str) for x in table.values())
    ):
        times, values = [*table.keys()], [x for _, x in table.items()]
    else:
        return table
    pairs = zip(
        reader.times(f"the times of {name}", times),
        reader.numbers(name, values).ravel().tolist(),
        strict=True,
    )
    found: dict[Any, float] = {}
    for when, value in pairs:
        if when in found and not is_missing(value):
            raise InputError(f"{name} has the key {brief(when)} twice; give it once")
        found |= {} if is_missing(value) else {when: value}
    return found


def by_asset_and_time(name: str, table: Any) -> Any:
    """A mapping of mappings, from a frame with a column for each asset or a row for each value."""
    if not is_frame(table):
        if not isinstance(table, Mapping):
            return table
        return {asset: by_time(f"{name}[{asset!r}]", own) for asset, own in table.items()}
    rows, labels, values = labelled(table, holds_times)
    times = Reader().times(f"the times of {name}", range(len(values)) if rows is None else rows)
    is_name = [
        all(isinstance(x, str) and not is_missing(x) and holds_times("", [x]) for x in column)
        for column in values.T
    ]
    if len(labels) == 2 and is_name[0] and len(values):
        columns = {x: (values[:, 0] == x, 1) for x in dict.fromkeys(values[:, 0])}
    else:
        columns = {label: (slice(None), k) for k, label in enumerate(labels)}
    found: dict[Any, dict[Any, float]] = {}
    for asset, (own, k) in columns.items():
        pairs = [
            x
            for x in zip(
                times[own], numbers(f"{name}[{asset!r}]", values[own, k]).tolist(), strict=True
            )
            if not is_missing(x[1])
        ]
        found[asset] = dict(pairs)
        if len(found[asset]) < len(pairs):
            raise InputError(f"{name}[{asset!r}] has a time twice; give each once")
    return found


def is_text(values: Iterable[Any]) -> bool:
    return all(isinstance(x, str) and holds_times("", [x]) for x in values)
