"""Read option quotes in the forms that people have them, into columns of one length."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.validation import brief, one_of

VOL_FIELDS = ("vol", "bid_vol", "ask_vol")
PRICE_FIELDS = ("price", "bid", "ask")
CHAIN_FIELDS = tuple(f"{side}_{field}" for side in ("call", "put") for field in PRICE_FIELDS)
_FORMS = (VOL_FIELDS, PRICE_FIELDS, CHAIN_FIELDS)
_VALUE_FIELDS = (*VOL_FIELDS, *PRICE_FIELDS, *CHAIN_FIELDS)
_TERM_FIELDS = ("expiry", "strike", "option_type")

# Column names, in lower case and without punctuation.
_COLUMNS = {
    **{field.replace("_", ""): field for field in (*_TERM_FIELDS, *_VALUE_FIELDS)},
    **dict.fromkeys(["expiries", "expiration", "expirydate", "expirationdate"], "expiry"),
    **dict.fromkeys(["maturity", "t"], "expiry"),
    **dict.fromkeys(["strikes", "strikeprice", "k"], "strike"),
    **dict.fromkeys(["type", "right", "callput", "putcall", "cp", "cpflag"], "option_type"),
    **dict.fromkeys(["vols", "iv", "impliedvol", "impliedvolatility", "volatility"], "vol"),
    **dict.fromkeys(["prices", "mid", "premium"], "price"),
    "call": "call_price",
    "put": "put_price",
}
_IS_CALL = {"call": True, "c": True, "put": False, "p": False}


def is_missing(value: Any) -> bool:
    """Whether a cell is None, NaN, NaT or pandas' NA."""
    try:
        return value is None or bool(value != value)
    except TypeError:
        return True


def numbers(name: str, values: Any) -> Array:
    """Floats, with NaN for each missing or masked cell."""
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        cells = np.asarray(values)
        if cells.dtype == object:
            cells = np.where(np.vectorize(is_missing, otypes=[bool])(cells), np.nan, cells)
        if cells.dtype.kind not in "bcmM":
            return cells.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number or an array of them, got {brief(values)}")


def cells(values: Any) -> Any:
    """An array of objects. NumPy alone would turn nanosecond dates into integers."""
    if isinstance(values, np.ndarray | np.generic) and values.dtype.kind in "mM":
        values = values.astype("datetime64[us]" if values.dtype.kind == "M" else "timedelta64[us]")
    return np.asarray(values, dtype=object)


def _from_table(table: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table):
        keys = dict.fromkeys(key for row in table for key in row)
        table = {key: [row.get(key) for row in table] for key in keys}
    if not hasattr(table, "keys") and not hasattr(table, "columns"):
        raise InputError(
            f"VolSurface's quotes must be a DataFrame, a mapping of columns or a list of rows, "
            f"got {brief(table)}"
        )
    if any(getattr(getattr(table, "index", None), "names", ())):
        table = table.reset_index(drop=set(table.index.names) <= set(table.columns))
    names = list(table.columns if hasattr(table, "columns") else table)
    named = {field: x for field, x in given.items() if isinstance(x, str) and x in names}
    found = {**given, **{field: table[name] for field, name in named.items()}}
    # Once the caller names a column of values, no other is picked up.
    wanted = set(_TERM_FIELDS if given.keys() & _VALUE_FIELDS else _COLUMNS.values()) - set(given)
    for name in names:
        field = _COLUMNS.get(re.sub("[^a-z]", "", str(name).lower()))
        if field in wanted and field in found:
            raise InputError(
                f"VolSurface's quotes have two columns for {field}; choose with {field}={name!r}"
            )
        if field in wanted:
            found[field] = table[name]
    return found


def _form(columns: Mapping[str, Any]) -> tuple[str, ...]:
    for field in ("expiry", "strike"):
        if field not in columns:
            raise InputError(
                f"VolSurface's quotes have no {field}; give {field}= as values or as the name of "
                "a column"
            )
    forms = [form for form in _FORMS if columns.keys() & form]
    if len(forms) != 1:
        raise InputError(
            f"VolSurface's quotes must have one kind of value, out of {VOL_FIELDS}, "
            f"{PRICE_FIELDS} and {CHAIN_FIELDS}; got {[f for f in _VALUE_FIELDS if f in columns]}. "
            "Name the columns to use, as in vol='iv'"
        )
    for field in columns:
        other = field.replace("bid", "ask") if "bid" in field else field.replace("ask", "bid")
        if other not in columns:
            raise InputError(f"VolSurface's quotes have {field} but no {other}; give both")
    if forms[0] is PRICE_FIELDS and "option_type" not in columns:
        raise InputError("VolSurface's quotes are prices, so option_type must say 'call' or 'put'")
    return forms[0]


def _is_call(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in _IS_CALL:
        one_of("call", "put", "C", "P")("VolSurface.option_type", value)
    return _IS_CALL[word]


def scattered_columns(table: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """``row``, ``expiry``, ``strike``, ``mid``, ``bid`` and ``ask``; and ``call`` for prices."""
    for field in given:
        one_of(*_TERM_FIELDS, *_VALUE_FIELDS)("a keyword of VolSurface.from_quotes", field)
    given = {field: values for field, values in given.items() if values is not None}
    raw = given if table is None else _from_table(table, given)
    form = _form(raw)
    arrays = {
        field: cells(x) if field in ("expiry", "option_type") else numbers(f"VolSurface.{field}", x)
        for field, x in raw.items()
    }
    shapes = {field: array.shape for field, array in arrays.items() if array.ndim}
    try:
        columns = dict(
            zip(arrays, map(np.ravel, np.broadcast_arrays(*arrays.values())), strict=True)
        )
    except ValueError:
        raise InputError(f"VolSurface's quotes must have one length, got {shapes}") from None
    size = columns["strike"].size
    if len({len(shape) for shape in shapes.values()}) > 1:
        raise InputError(
            f"VolSurface's quotes must have one shape, got {shapes}; for a matrix by expiry and "
            "strike, use VolSurface.from_grid"
        )

    def side(fields: tuple[str, ...], **more: Any) -> dict[str, Any]:
        values = (columns.get(field, np.full(size, np.nan)) for field in fields)
        terms = {"row": np.arange(size), "expiry": columns["expiry"], "strike": columns["strike"]}
        return {**terms, **dict(zip(("mid", "bid", "ask"), values, strict=True)), **more}

    if form is VOL_FIELDS:
        return side(form)
    if form is PRICE_FIELDS:
        types = columns["option_type"]
        blank = np.array([is_missing(x) for x in types], dtype=bool)
        columns["strike"] = np.where(blank, np.nan, columns["strike"])  # Dropped as missing.
        return side(form, call=np.array([is_missing(x) or _is_call(x) for x in types], dtype=bool))
    halves = ((form[:3], True), (form[3:], False))
    sides = [side(f, call=np.full(size, call)) for f, call in halves if columns.keys() & f]
    return {name: np.concatenate([one[name] for one in sides]) for name in sides[0]}


def grid_columns(vols: Any, expiries: Any, strikes: Any) -> dict[str, Any]:
    """The same columns, from volatilities with one row for each expiry."""
    if hasattr(vols, "columns"):
        expiries = vols.index if expiries is None else expiries
        strikes = vols.columns if strikes is None else strikes
    if expiries is None or strikes is None:
        raise InputError(
            "VolSurface.from_grid needs expiries and strikes, or a DataFrame labelled with them"
        )
    rows, grid = np.ravel(cells(expiries)), np.atleast_2d(numbers("VolSurface.vols", vols))
    across = np.atleast_2d(numbers("VolSurface.strikes", strikes))
    shape = (rows.size, across.shape[-1])
    if grid.shape != shape:
        hint = "; transpose it" if grid.shape == shape[::-1] else ""
        raise InputError(
            f"VolSurface.vols must have one row for each expiry and one column for each strike, "
            f"{shape}, got {grid.shape}{hint}"
        )
    return scattered_columns(None, {"expiry": rows[:, None], "strike": across, "vol": grid})
