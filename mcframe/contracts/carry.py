"""What holding an asset makes beyond its forward, which steadies a fit if its mean is zero.

It is not zero under a model with a drift of its own, such as a borrowing fee or mean reversion.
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

_BATCHES, _MOST_PERIODS, _SIGNIFICANT = 16, 12, 5.0
_HARMLESS = 1e-3
"""A yearly drift, as a share of the price. A scheme's own error is less."""


def loses_no_dividend(market: Market, asset: str, t: float, later: float) -> bool:
    """By the market's forwards, whether the asset at a later time is worth as much today."""
    now, then = (market.forward(asset, x) * market.discount(x) for x in (t, later))
    return bool(then >= now - 1e-12 * abs(now))


def excess_gain(path: Path, asset: str, start: float, end: float) -> Value:
    """For one unit, in today's money."""
    if (gain := path.gain(asset, start, end)) is not None:
        return gain * path.discount(end)
    curve = path.market.forward_curve(asset)
    due = [x for t, x in curve.dividends.items() if start + SAME_TIME < t <= end + SAME_TIME]
    before, after = (curve.dividend_yield.zero_rate(t) * t for t in (start, end))
    later = (path._price(asset, end) + sum(due)) * path.discount(end)
    return later - np.exp(before - after) * path._price(asset, start) * path.discount(start)


def is_fair(pilot: Path, asset: str, times: Sequence[float]) -> bool:
    """Whether those gains have mean zero, from high prices and from low, up to the last time."""
    terms = pilot.market.assets[asset]
    if terms.quanto or terms.currency or not terms.spot:
        return False
    if pilot._keeps_forward(asset):
        return True
    later = [t for t in times if t > 0]
    edges = [0.0, *later[:: -(len(later) // _MOST_PERIODS + 1)][::-1]]
    size = pilot.size - pilot.size % _BATCHES
    totals = np.zeros((2, pilot.size))
    for start, end in itertools.pairwise(edges):
        price = as_rows(pilot, pilot._price(asset, start))
        totals[0] += (gain := excess_gain(pilot, asset, start, end))
        totals[1] += gain * np.sign(price - np.median(price[:512]))
    # Batches of quasi-random paths scatter far less than single ones would suggest.
    means = totals[:, :size].reshape(2, _BATCHES, -1).mean(axis=2)
    noise = _SIGNIFICANT * means.std(axis=1, ddof=1) / _BATCHES**0.5
    return bool(np.all(abs(means.mean(axis=1)) <= noise + _HARMLESS * edges[-1] * abs(terms.spot)))
