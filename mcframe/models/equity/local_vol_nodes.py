"""Tabulate a user's function, or a surface's Dupire volatility, on nodes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.surface import VolSurface
from mcframe.validation import VOLATILITY

CAP = 10.0
"""A path at 1000% falls to zero within weeks. Any higher, and log steps give wild outliers."""

LEAST_STEPS = 128
_SPOT_NODES = 401
_REACH = 10.0
"""In log price, either side of the spot."""
_INSTANT = 3e-9
_FURTHEST = 100.0


def spot_nodes(spot: float, scale: float) -> Array:
    """Prices that are closest together within ``scale`` of the spot's log."""
    edge = math.asinh(_REACH / scale)
    return spot * np.exp(scale * np.sinh(np.linspace(-edge, edge, _SPOT_NODES)))


def _both_sides(times: Any) -> Array:
    """Just before and after each time, so that a jump there stays a jump."""
    return np.add.outer(np.asarray(times, dtype=float), [-_INSTANT, _INSTANT]).ravel()


def function_times() -> Array:
    """Round times, where a function is most likely to jump, and closer ones at the start."""
    stretches = (0, 1, 120), (1, 5, 24), (5, 30, 4), (30, _FURTHEST, 0.2)
    edges = [np.linspace(a, b, round((b - a) * per_year) + 1)[1:] for a, b, per_year in stretches]
    return np.r_[1e-6, np.geomspace(1e-4, 6e-3, 10), _both_sides(np.concatenate(edges))]


def surface_jumps(surface: VolSurface) -> list[float]:
    """The times at which Dupire's volatility jumps."""
    ex_dates = surface.market.forward_curve(surface.asset).dividends
    times = np.unique([*surface.spline.ends, *ex_dates])
    return times[np.r_[True, np.diff(times) > 10 * _INSTANT]].tolist()


def surface_times(surface: VolSurface) -> Array:
    jumps = surface_jumps(surface)
    times = [np.linspace(0.0, jumps[0], 13)[:-1], _both_sides(jumps)]
    for start, end in itertools.pairwise([*jumps, max(_FURTHEST, 2 * jumps[-1])]):
        ratio = 1.15 if start == jumps[-1] else 1.06
        times.append(np.geomspace(start, end, math.ceil(math.log(end / start, ratio)) + 1)[1:-1])
    return np.unique(np.concatenate(times))


def _row(function: Callable[..., Any], t: float, spots: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            row = np.broadcast_to(np.asarray(function(t, spots.copy()), dtype=float), spots.shape)
    except Exception as error:
        raise InputError(
            f"LocalVol.vol must take a time and an array of prices and give their volatilities, "
            f"but failed at time {t:g} on prices from {spots[0]:g} to {spots[-1]:g}: {error!r}. "
            "Use np.where in place of if, and give times= and spots= to narrow the range"
        ) from error
    if np.isnan(row).any():
        bad = spots[np.isnan(row)]
        raise InputError(
            f"LocalVol.vol gives nan at time {t:g} for {bad.size} prices from {bad[0]:g} to "
            f"{bad[-1]:g}; give times= and spots= to narrow the range, outside which it is flat"
        )
    return row


def function_vols(function: Callable[..., Any], times: Array, spots: Array, spot: float) -> Array:
    vols = np.array([_row(function, t, spots) for t in times.tolist()])
    VOLATILITY("LocalVol.vol at today's spot", np.interp(spot, spots, vols[0]))
    return vols


def without_repeats(times: Array, vols: Array) -> tuple[Array, Array]:
    """Leave out the rows that add nothing. One is left when time plays no part."""
    changes = (vols[1:] != vols[:-1]).any(axis=1)
    needed = np.r_[changes, False] | np.r_[not changes.any(), changes]
    times, vols = times[needed], vols[needed]
    smooth = np.isclose(vols[1:], vols[:-1], rtol=1e-6, atol=0).all(axis=1)
    needed = np.r_[True, (np.diff(times) > 3 * _INSTANT) | ~smooth]
    return times[needed], vols[needed]


def steps(vols: Array, times: Array, spots: Array, spot: float) -> tuple[int, int]:
    """A year's and a trade's least, for a bias that grows with the volatility's own volatility.

    That is its slope in the log price, averaged over where paths go in the first year.
    """
    x, z = np.log(spots / spot), np.linspace(-2.0, 2.0, 33)
    squares = []
    for t in np.linspace(0.1, 0.9, 5):
        row = vols[min(int(np.searchsorted(times, t)), len(times) - 1)]
        reached = z * math.sqrt(t) * max(np.interp(0.0, x, row), 1e-8)
        slopes = np.diff(np.interp(reached, x, row)) / np.diff(reached)
        squares.append(np.average(slopes**2, weights=np.exp(-((z[1:] + z[:-1]) ** 2) / 8)))
    yearly, least = (min(max(math.ceil(x * np.mean(squares)), 1), 8) for x in (1.0, 1.5))
    return LEAST_STEPS * yearly, LEAST_STEPS * least


def elapsed(surface: VolSurface, market: Market, asset: str) -> float:
    """Years from the surface's date to the market's. Refuses a market that it cannot serve."""
    own, here = surface.market.assets[surface.asset], market.assets[asset]
    if asset != surface.asset and own.spot != here.spot:
        raise InputError(
            f"LocalVol's surface is that of {surface.asset!r} at {own.spot:g}, and cannot model "
            f"{asset!r} at {here.spot:g}; build a VolSurface from that asset's quotes"
        )
    if bool(own.escrowed and own.dividends) != bool(here.escrowed and here.dividends):
        raise InputError(
            f"the dividends of {asset!r} are escrowed in only one of the pricer's market and that "
            "of LocalVol's surface; build the VolSurface on the pricer's market"
        )
    if surface.market.valuation_date is None or market.valuation_date is None:
        return 0.0
    if surface.market.day_count != market.day_count:
        raise InputError(
            f"LocalVol's surface counts days by {surface.market.day_count} and the pricer's market "
            f"by {market.day_count}; build the VolSurface on the pricer's market"
        )
    return surface.market.time(market.valuation_date)


def same_forwards(surface: VolSurface, market: Market, asset: str, times: Sequence[float]) -> bool:
    """Whether the market is the surface's own, as far as this asset's paths can tell."""
    own, here = surface.market.forward_curve(surface.asset), market.forward_curve(asset)
    return all(math.isclose(own.forward(t), here.forward(t), rel_tol=1e-9) for t in (0.0, *times))
