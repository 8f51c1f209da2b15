"""What holding an asset makes beyond its forward, which steadies a fit if its mean is zero.

A model may have a drift of its own. A steady fee is allowed for; with any other, there is no hedge.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.forecasts import as_rows
from mcframe.contracts.path import Path
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME

_BATCHES, _MOST_PERIODS, _MOST_STEPS, _SIGNIFICANT = 16, 12, 3, 5.0
_HARMLESS = 1e-3
"""A yearly drift, as a share of the price. A scheme's own error is less."""


def _kept(market: Market, asset: str, start: float, end: float) -> tuple[Value, float]:
    """The share of a price that its yield leaves over a period, and the cash dividends."""
    curve = market.forward_curve(asset)
    due = [x for t, x in curve.dividends.items() if start + SAME_TIME < t <= end + SAME_TIME]
    before, after = (curve.dividend_yield.zero_rate(t) * t for t in (start, end))
    return np.exp(before - after), sum(due)


def loses_no_dividend(market: Market, asset: str, start: float, end: float) -> bool:
    kept, cash = _kept(market, asset, start, end)
    return bool(kept > 1 - 1e-12 and not cash)


def excess_gain(path: Path, asset: str, start: float, end: float, fee: float) -> Value:
    """For one unit, in today's money."""
    if (gain := path.gain(asset, start, end)) is not None:
        return gain * path.discount(end)
    kept, cash = _kept(path.market, asset, start, end)
    kept = kept * np.exp(fee * (start - end)) * path.discount(start)
    return (path._price(asset, end) + cash) * path.discount(end) - kept * path._price(asset, start)


def own_fee(pilot: Path, asset: str, times: Sequence[float]) -> float | None:
    """The yearly fee at which those gains have mean zero, from high prices and from low, if any."""
    terms, later = pilot.market.assets[asset], [t for t in times if t > 0]
    if not (terms.spot and later):
        return None
    if pilot._keeps_forward(asset) and not (terms.quanto or terms.currency):
        return 0.0
    edges = [0.0, *later[:: -(len(later) // _MOST_PERIODS + 1)][::-1]]
    size, fee = pilot.size - pilot.size % _BATCHES, 0.0
    for _ in range(_MOST_STEPS * bool(size)):
        totals = np.zeros((3, pilot.size))
        for start, end in itertools.pairwise(edges):
            price = as_rows(pilot, pilot._price(asset, start))
            totals[0] += (gain := excess_gain(pilot, asset, start, end, fee))
            totals[1] += gain * np.sign(price - np.median(price[:512]))
            totals[2] += price * pilot.discount(start) * (end - start)
        # Batches of quasi-random paths scatter far less than single ones would suggest.
        means = totals[:, :size].reshape(3, _BATCHES, -1).mean(axis=2)
        noise = _SIGNIFICANT * means[:2].std(axis=1, ddof=1) / _BATCHES**0.5
        *drifts, held = means.mean(axis=1)
        if np.all(np.abs(drifts) <= noise + _HARMLESS * abs(held)):
            return fee
        fee -= float(drifts[0] / held)
    return None
