"""Read option quotes in the forms that people have them, into columns of one length."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcframe.errors import InputError
from mcframe.market import vendor_text
from mcframe.market.tables import Reader, cells, columns_of, in_order_of, is_missing, is_pandas, key
from mcframe.validation import brief, one_of, warn

VOL_FIELDS = ("vol", "bid_vol", "ask_vol")
PRICE_FIELDS = ("price", "bid", "ask")
CHAIN_FIELDS = tuple(f"{side}_{field}" for side in ("call", "put") for field in PRICE_FIELDS)
_FORMS = (VOL_FIELDS, PRICE_FIELDS, CHAIN_FIELDS)
_VALUE_FIELDS = (*VOL_FIELDS, *PRICE_FIELDS, *CHAIN_FIELDS)
_TERM_FIELDS = ("expiry", "strike", "option_type")

_SYNONYMS = {
    "expiry": "expiries expiration expirydate expirationdate maturity t",
    "strike": "strikes strikeprice k",
    "option_type": "type right callput putcall cp cpflag",
    "vol": "vols iv impliedvol impliedvolatility volatility",
    "price": "prices mid premium",
    "call_price": "call",
    "put_price": "put",
}
# These count only where no column has one of the names above.
_FURTHER = {
    "expiry": "exdate expdate expiredate expires exp maturitydate tenor",
    "strike": "exerciseprice strk",
    "bid": "bestbid bidprice bidpx pxbid bid1545",
    "ask": "bestask bestoffer offer askprice askpx pxask ask1545",
    "price": "mark markprice midprice settle settlement settlementprice last lastprice lastsale",
}
_COLUMNS = {key(field): field for field in (*_TERM_FIELDS, *_VALUE_FIELDS)} | {
    name: field for field, names in _SYNONYMS.items() for name in names.split()
}
_FURTHER_COLUMNS = {name: field for field, names in _FURTHER.items() for name in names.split()}
_IS_CALL = {"call": True, "calls": True, "c": True, "ce": True} | dict.fromkeys(
    ("put", "puts", "p", "pe"), False
)
_REPEAT = re.compile(r"(\.1|_duplicated_0)$")
_SIDE = re.compile(r"^(calls?|puts?)[ _.-]*|^([cp])[ _.-]+|[ _.-]*(calls?|puts?)$")


def _sided(label: Any) -> tuple[str | None, str]:
    """The side that a column's name gives, and the rest of it."""
    text = _REPEAT.sub("", str(label).strip().strip("[]").lower())
    found = _SIDE.search(text)
    side = found and ("call" if found.group().strip(" _.-")[0] == "c" else "put")
    return side or None, key(_SIDE.sub("", text, count=1))


def _either_side(columns: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """With sides named, where the calls' and the puts' columns repeat each other's names."""
    names = [_sided(label) for label, _ in columns]
    fields = [_COLUMNS.get(rest) or _FURTHER_COLUMNS.get(rest) for _, rest in names]
    bare = [k for k, (side, rest) in enumerate(names) if side is None and fields[k] in PRICE_FIELDS]
    pairs = [(a, b) for a in bare for b in bare if a < b and names[a][1] == names[b][1]]
    markers = [side for side, rest in names if side and not rest]
    order = ("put", "call") if markers[:1] == ["put"] else ("call", "put")
    sides = {k: side for pair in pairs for k, side in zip(pair, order, strict=True)}
    sides |= {k: side for k, (side, _) in enumerate(names) if side and fields[k] in PRICE_FIELDS}
    return [
        (f"{sides[k]} {names[k][1]}", x) if k in sides else (label, x)
        for k, (label, x) in enumerate(columns)
    ]


def _symbols(values: Any) -> Any:
    """Each cell's root, expiry and side, if the column is one of option symbols."""
    given = cells(values).ravel()
    first = next((x for x in given[:20] if not is_missing(x)), None)
    if not (isinstance(first, str) and vendor_text.option_symbol(first)):
        return None
    return [vendor_text.option_symbol(x) if isinstance(x, str) else None for x in given]


def _is_types(values: Any) -> bool:
    words = {str(x).strip().lower() for x in cells(values).ravel() if not is_missing(x)}
    return bool(words) and words <= set(_IS_CALL)


def _candidates(
    columns: list[tuple[Any, Any]],
) -> tuple[dict[str, list[Any]], dict[str, list[Any]]]:
    """By field, the columns that have its usual names, and those that have a further one."""
    usual, further = dict[str, list[Any]](), dict[str, list[Any]]()
    for (label, values), (renamed, _) in zip(columns, _either_side(columns), strict=True):
        side, rest = _sided(renamed)
        prefix = f"{side}_" if side and rest else ""
        rest = rest if prefix else key(renamed)
        for found, known in (usual, _COLUMNS), (further, _FURTHER_COLUMNS):
            if rest in known and (not prefix or known[rest] in PRICE_FIELDS):
                found.setdefault(prefix + known[rest], []).append((label, values))
    return usual, further


def _from_table(table: Any, given: Mapping[str, Any], prices_first: bool) -> dict[str, Any]:
    columns = columns_of(table, "VolSurface's quotes")
    by_label, index = (
        dict(columns),
        getattr(table, "index", None) if is_pandas(table) else None,
    )
    found = {
        field: by_label[x] if isinstance(x, str) and x in by_label else in_order_of(index, x, field)
        for field, x in given.items()
    }
    symbols = [x for _, values in columns if (x := _symbols(values))]
    usual, further = _candidates([x for x in columns if not _symbols(x[1])])
    has_values = bool(usual.keys() & _VALUE_FIELDS)
    offered = {
        k: x[:1]
        for k, x in further.items()
        if k in _TERM_FIELDS or not has_values or (prices_first and "price" not in k)
    } | usual
    if any("bid" in field for field in offered):  # A last trade is no quote.
        offered = {k: x for k, x in offered.items() if k in usual or "price" not in k}
    has_sides = bool(offered.keys() & CHAIN_FIELDS)
    is_repeated = any(
        len(offered.get(field, ())) > 1 or _REPEAT.search(str(label))
        for field in ["vol"]
        for label, _ in columns
    )
    if (prices_first and offered.keys() & {*PRICE_FIELDS, *CHAIN_FIELDS}) or (
        has_sides and is_repeated
    ):
        offered = {k: x for k, x in offered.items() if k not in VOL_FIELDS}
    # Once the caller names a column of values, no other is picked up.
    wanted = set(_TERM_FIELDS if given.keys() & _VALUE_FIELDS else offered) - set(given)
    for field in wanted & set(offered):
        if len(offered[field]) > 1:
            choices = " or ".join(f"{field}={label!r}" for label, _ in offered[field])
            raise InputError(
                f"VolSurface's quotes have two columns for {field}; choose with {choices}"
            )
        found[field] = offered[field][0][1]
    if found.keys() & PRICE_FIELDS and "option_type" not in found:
        types = [values for _, values in columns if _is_types(values)]
        types += [[x and "PC"[x[2]] for x in own] for own in symbols[:1]]
        found |= {"option_type": types[0]} if types else {}
    return found | ({"symbol": symbols[0]} if symbols else {})


def _form(columns: Mapping[str, Any]) -> tuple[str, ...]:
    for field in ("expiry", "strike"):
        if field not in columns:
            raise InputError(
                f"VolSurface's quotes have no {field}; give {field}= as values or as the name of "
                "a column. If lines come before the file's header, read it with skiprows="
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


def _is_call(row: int, value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in _IS_CALL:
        one_of("call", "put", "C", "P")(f"VolSurface.option_type[{row}]", value)
    return _IS_CALL[word]


def _with_symbols(raw: dict[str, Any], reader: Reader) -> Any:
    """Each row's root. Expiries that are blank are taken from the symbols."""
    if (symbols := raw.pop("symbol", None)) is None:
        return ""
    expiries = reader.times("VolSurface.expiry", raw.get("expiry"))
    expiries = np.broadcast_to(expiries, len(symbols)).copy()
    blank = [k for k, x in enumerate(symbols) if x and expiries[k] is None]
    expiries[blank] = [symbols[k][1] for k in blank]
    if blank and "expiry" in raw:
        warn(
            f"{len(blank)} row(s) have no expiry, from row {blank[0]}; it was read "
            "from their symbols"
        )
    raw["expiry"] = expiries
    return np.array([x[0] if x else "" for x in symbols])


def scattered_columns(
    table: Any, given: Mapping[str, Any], reader: Reader | None = None, prices_first: bool = False
) -> dict[str, Any]:
    """``row``, ``root``, ``expiry``, ``strike``, ``mid``, ``bid``, ``ask``; ``call`` for prices."""
    for field in given:
        one_of(*_TERM_FIELDS, *_VALUE_FIELDS)("a keyword of VolSurface.from_quotes", field)
    given = {field: values for field, values in given.items() if values is not None}
    index = next((x.index for x in given.values() if is_pandas(x)), None)
    aligned = {field: in_order_of(index, x, field) for field, x in given.items()}
    raw, reader = (
        aligned if table is None else _from_table(table, given, prices_first),
        reader or Reader(),
    )
    roots = _with_symbols(raw, reader)
    form = _form(raw)
    reader = reader.seeing(raw[field] for field in form if field in raw)
    readers = {"expiry": reader.times, "option_type": lambda _, x: cells(x)}
    arrays = {k: readers.get(k, reader.numbers)(f"VolSurface.{k}", x) for k, x in raw.items()}  # type: ignore[operator]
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
        terms = {
            "row": np.arange(size),
            "root": np.broadcast_to(roots, size),
            "expiry": columns["expiry"],
            "strike": columns["strike"],
        }
        return {**terms, **dict(zip(("mid", "bid", "ask"), values, strict=True)), **more}

    if form is VOL_FIELDS:
        return side(form)
    if form is PRICE_FIELDS:
        types = columns["option_type"]
        blank = np.array([is_missing(x) for x in types], dtype=bool)
        columns["strike"] = np.where(blank, np.nan, columns["strike"])  # Dropped as incomplete.
        return side(
            form,
            call=np.array(
                [is_missing(x) or _is_call(k, x) for k, x in enumerate(types)], dtype=bool
            ),
        )
    halves = ((form[:3], True), (form[3:], False))
    sides = [side(f, call=np.full(size, call)) for f, call in halves if columns.keys() & f]
    joined = {name: np.concatenate([one[name] for one in sides]) for name in sides[0]}
    if len(sides) == 2:
        _require_sides(joined, size)
    return joined


def _require_sides(columns: Mapping[str, Any], size: int) -> None:
    """Calls fall with the strike, so a chain that has its puts first shows."""
    price = np.nan_to_num(np.fmax(columns["mid"], columns["ask"]))
    gap, strike = price[:size] - price[size:], columns["strike"][:size]
    same = (columns["expiry"][1:size] == columns["expiry"][: size - 1]) & (
        price[:size] * price[size:] > 0
    )[1:]
    signs = np.nan_to_num(np.sign(np.diff(gap) * np.diff(strike)))[same]
    if signs.size > 1 and signs.mean() > 0.5:
        raise InputError(
            "VolSurface's calls gain on its puts as the strike rises, from "
            f"{brief(strike[0])}: are "
            "the sides swapped? Name the columns, as in call_bid='Bid.1' and put_bid='Bid'"
        )
