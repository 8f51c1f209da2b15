"""Read a matrix of volatilities by expiry and by strike, moneyness or delta."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.market.deltas import Deltas
from mcframe.market.market import Market
from mcframe.market.quote_forms import scattered_columns
from mcframe.market.quotes import Terms
from mcframe.market.tables import Reader, cells, holds_times, is_frame, is_pandas, labelled
from mcframe.validation import brief

AXES = "strike", "moneyness", "forward_moneyness", "delta"
_WING = re.compile(r"(\d+(?:\.\d+)?) ?(?:d|delta|\u0394)? ?(c|p|call|put)", re.IGNORECASE)


def _delta(label: Any, reader: Reader) -> float:
    """A call's is above 0 and a put's below. At the money it is 0."""
    if isinstance(label, str) and label.strip().lower() in ("atm", "dns"):
        return 0.0
    if isinstance(label, str) and (wing := _WING.fullmatch(label.strip())):
        return float(wing[1]) / (100 if wing[2][0] in "cC" else -100)
    value = float(reader.numbers("VolSurface's delta", label))
    return value / 100 if abs(value) > 1 else value


def _strikes(labels: Any, axis: str, vols: Array, terms: Any, reader: Reader) -> Array:
    market, asset, expiries, convention = terms
    if axis == "strike":
        if percent := [
            x
            for x in cells(labels).ravel()
            if isinstance(x, str) and re.search("%|atm|\\d ?[cp]", x.lower())
        ]:
            raise InputError(
                f"VolSurface.strikes must be prices, got {brief(percent[0])}; give "
                "axis='moneyness', "
                "'forward_moneyness' or 'delta'"
            )
        return reader.numbers("VolSurface.strikes", labels)
    time = np.array([[np.nan if x is None else market.time(x)] for x in expiries])
    known = Terms.on(market, asset, np.where(time > 0, time, 1.0), np.ones(time.shape))
    spot = market.assets[asset].spot
    if axis == "delta":
        deltas = np.vectorize(lambda x: _delta(x, reader), otypes=[float])(cells(labels))
        return Deltas(convention, spot, known).strikes(deltas, np.where(vols > 0, vols, 0.2))
    given = np.vectorize(
        lambda x: "100%" if str(x).strip().lower() == "atm" else x, otypes=[object]
    )(cells(labels))
    shares = reader.numbers("VolSurface's moneyness", given)
    shares = np.where(shares > 5, shares / 100, shares) if np.nanmax(shares) > 10 else shares
    return shares * (spot if axis == "moneyness" else known.forward)


def grid_columns(
    vols: Any, expiries: Any, strikes: Any, axis: str, reader: Reader, market: Market, asset: str,
    convention: str,
) -> dict[str, Any]:  # fmt: skip
    """Columns of quotes, from volatilities with one row for each expiry."""
    if is_frame(vols):
        down, across, values = labelled(vols, holds_times)
        expiries = (
            (vols.index if down is None and is_pandas(vols) else down)
            if expiries is None
            else expiries
        )
        vols, strikes = values, across if strikes is None else strikes
    if expiries is None or strikes is None:
        raise InputError(
            "VolSurface.from_grid needs expiries and strikes, or a DataFrame labelled with them"
        )
    rows = np.ravel(reader.times("VolSurface.expiry", expiries))
    grid = np.atleast_2d(reader.numbers("VolSurface.vols", vols))
    shape = (rows.size, np.atleast_2d(cells(strikes)).shape[-1])
    if grid.shape != shape:
        hint = "; transpose it" if grid.shape == shape[::-1] else ""
        raise InputError(
            f"VolSurface.vols must have one row for each expiry and one column for each strike, "
            f"{shape}, got {grid.shape}{hint}"
        )
    levels = _strikes(strikes, axis, grid, (market, asset, rows, convention), reader.seeing([vols]))
    return scattered_columns(
        None, {"expiry": rows[:, None], "strike": np.atleast_2d(levels), "vol": grid}
    )
