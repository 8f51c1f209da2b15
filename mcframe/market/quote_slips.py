"""Notice quotes that were probably meant otherwise, or that have gone stale."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcframe.arrays import Array
from mcframe.market.market import Market
from mcframe.market.parity import Pairs
from mcframe.market.times import describe
from mcframe.validation import VOLATILITY, warn

_NEIGHBOURS, _STALE_SPREADS, _STALE_SHARE = 4, 3.0, 0.03
_CENTRES = {100.0: "percentages of the spot", 1.0: "moneyness", 0.5: "deltas", 50.0: "deltas"}


def out_of_line(time: Array, strike: Array, bid: Array, ask: Array, usable: Any) -> Any:
    """Where a whole spread lies far from a robust line through the strikes on either side."""
    found, reach = np.zeros(time.size, bool), np.r_[-_NEIGHBOURS:0, 1 : _NEIGHBOURS + 1]
    first, second = np.triu_indices(reach.size, 1)
    for t in np.unique(time[usable]):
        own = np.flatnonzero(usable & (time == t))
        own = own[np.argsort(strike[own])]
        inner = np.arange(_NEIGHBOURS, own.size - _NEIGHBOURS)
        near, own = own[inner[:, None] + reach], own[inner]
        x, y = np.log(strike[near] / strike[own, None]), (bid + ask)[near] / 2
        slope = np.median(
            (y[:, second] - y[:, first]) / (x[:, second] - x[:, first] + 1e-12), axis=1
        )
        levels = y - slope[:, None] * x
        level = np.median(levels, axis=1)
        scatter = np.median(np.abs(levels - level[:, None]), axis=1)
        allowed = (
            _STALE_SPREADS * np.median((ask - bid)[near], axis=1)
            + 10 * scatter
            + _STALE_SHARE * level
        )
        found[own] = np.maximum(bid[own] - level, level - ask[own]) > allowed
    return found


def _question_strikes(time: Array, strike: Array, forward: Array) -> None:
    low, high = strike.min(), strike.max()
    meant = [
        name
        for centre, name in _CENTRES.items()
        if low < centre < high and 0.8 < np.median(strike) / centre < 1.2
    ]
    if time.max() > 60:
        warn(f"VolSurface has an expiry of {time.max():g} years. Did you mean days?")
    elif np.abs(np.log(strike / forward)).min() > 1.5:
        warn(
            f"VolSurface's strikes, {low:g} to {high:g}, are all far from the forward "
            f"{forward[0]:g}. Strikes are prices, not moneyness; from_grid has axis= for that"
        )
    elif meant and (forward.min() > 1.02 * high or forward.max() < low / 1.02):
        warn(
            f"VolSurface's strikes, {low:g} to {high:g}, are all on one side of the forward "
            f"{forward[0]:g}. Are they {meant[0]}? Strikes are prices; from_grid has axis= for that"
        )


def _question_forwards(market: Market, asset: str, time: Array, columns: Mapping[str, Any]) -> None:
    gaps = []
    for pairs in Pairs.by_expiry(time, columns):
        discount = float(
            np.exp(-market.forward_curve(asset).funding.zero_rate(pairs.time) * pairs.time)
        )
        (implied, miss), own = pairs.forward(discount), float(market.forward(asset, pairs.time))
        has_spreads = np.all(columns["bid"][pairs.calls] > 0)
        allowed = 2e-4 * own + pairs.doubt.min() * (1.0 if has_spreads else min(miss, 1.0))
        if abs(implied - own) > allowed:
            gaps.append((abs(implied / own - 1), implied, own, columns["expiry"][pairs.calls[0]]))
    if gaps:
        _, implied, own, when = max(gaps, key=lambda x: x[0])
        warn(
            f"by put-call parity the quotes of {asset!r} disagree with the market's forward at "
            f"{len(gaps)} expiries, most at {describe(when)}: {implied:.6g} against {own:.6g}, or "
            f"{implied / own - 1:+.2%}. VolSurface.from_chain implies the forwards"
            + (
                ""
                if columns.get("is_converted")
                else "; for American options give exercise='american'"
            )
        )


def question(
    market: Market, asset: str, time: Array, columns: Mapping[str, Any], forward: Array, vol: Array,
    is_chain: bool,
) -> None:  # fmt: skip
    """Warn of each likely slip. ``vol`` is NaN for the quotes that are dropped."""
    kept = ~np.isnan(vol)
    VOLATILITY("VolSurface's median volatility", np.median(vol[kept]))
    _question_strikes(time[kept], columns["strike"][kept], forward[kept])
    has_spread = (columns["bid"] > 0) & (columns["ask"] > 0)
    if has_spread[kept].mean() >= 0.5 and (alone := columns["row"][kept & ~has_spread]).size:
        warn(
            f"{alone.size} quote(s), from row {alone[0]}, lack a bid or an ask, so their prices "
            "may be stale and count for little"
        )
    if is_chain:
        return
    today = market.valuation_date
    if (
        isinstance(today, dt.datetime)
        and today.time() != dt.time()
        and any(type(x) is dt.date for x in columns["expiry"][kept])
    ):
        warn(
            f"the valuation time is {today:%H:%M}, but expiries are dates alone, which mean the "
            "midnight that starts them; give them their time of day"
        )
    if "call" in columns:
        _question_forwards(market, asset, time, columns)
