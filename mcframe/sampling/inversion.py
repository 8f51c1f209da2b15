"""Vectorised inverses that several samplers share."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mcframe.arrays import Array, Value
from mcframe.compiler.bits import polynomial
from mcframe.compiler.formulas import fused
from mcframe.compiler.jit import kernel
from mcframe.errors import InputError

Function = Callable[[Array], Array]

_PIECE = 2**14
_REACH, _CELLS = 8.5, 2048
_WIDTH = 2 * _REACH / _CELLS
_LONGEST_SEARCH = 600.0  # Beyond it, exp(-mean) is close to underflow.


def in_pieces(function: Function, x: Array) -> Array:
    """An elementwise function, on pieces small enough for its temporaries to stay in the cache."""
    out = np.empty(x.size)
    for start in range(0, x.size, _PIECE):
        out[start : start + _PIECE] = function(x[start : start + _PIECE])
    return out


def solve_increasing(
    name: str, function: Function, slope: Function | None, targets: Array, grid: Array
) -> Array:
    """Where an increasing function meets each target, by Newton's method inside a bracket.

    ``grid`` spans the roots and gives the first brackets. Without ``slope`` the secant stands in.
    A step that leaves the bracket, or fails to halve, is replaced by bisection.
    """
    values = function(grid)
    if np.any(np.diff(values) < -1e-12 * np.abs(values).max()):
        at = grid[np.argmin(np.diff(values))]
        raise InputError(f"{name} must never decrease, but it does after {at:g}")
    cell = np.searchsorted(np.maximum.accumulate(values), targets).clip(1, len(grid) - 1)
    low, high = grid[cell - 1], grid[cell]
    out, waiting = np.empty(targets.size), np.arange(targets.size)
    with np.errstate(all="ignore"):
        before, miss_before, stride = low, values[cell - 1] - targets, high - low
        share = np.nan_to_num(-miss_before / (values[cell] - values[cell - 1]))
        x = low + stride * share.clip(0.0, 1.0)
        while waiting.size:
            miss = function(x) - targets
            low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
            step = miss / (slope(x) if slope else (miss - miss_before) / (x - before))
            middle = 0.5 * (low + high)
            hit = np.abs(miss) <= 4e-16 * np.abs(targets)
            done = hit | (high - low <= 4e-16 * np.abs(x)) | (middle == low) | (middle == high)
            out[waiting] = np.where(hit, x, high)
            safe = (x - step > low) & (x - step < high) & (np.abs(step) <= 0.5 * stride)
            # A tiny step has converged, unless the slope is wrong and the miss is still large.
            settled = (np.abs(step) <= 1e-13 * np.abs(x)) & (np.abs(miss) <= 1e-11 * targets)
            out[waiting[settled]] = (x - step)[settled]
            after = np.where(safe, x - step, middle)
            keep = np.flatnonzero(~(done | settled))
            stride, before, miss_before = np.abs(after - x)[keep], x[keep], miss[keep]
            x, low, high = after[keep], low[keep], high[keep]
            targets, waiting = targets[keep], waiting[keep]
    return out


@functools.lru_cache(maxsize=256)
def _log_gamma_table(shape: float) -> tuple[Array, Array]:
    z = np.linspace(-_REACH, _REACH, _CELLS + 1)
    if shape > 1e4:  # SciPy's lower tail fails for huge shapes, where Cornish-Fisher is exact.
        terms: Any = [1.0, z, (z**2 - 1) / 3, (z**3 - 7 * z) / 36, (16 - 7 * z**2 - 3 * z**4) / 810]
        logs = np.log(shape) + np.log(polynomial(shape**-0.5, terms))
        return logs, np.gradient(logs, edge_order=2)
    x = np.where(
        z < 0,
        special.gammaincinv(shape, special.ndtr(z)),
        special.gammainccinv(shape, special.ndtr(-z)),
    )
    # A small shape puts most quantiles below the smallest float, where the CDF is a power.
    power_law = (special.log_ndtr(z) + special.gammaln(shape + 1)) / shape
    logs = np.where(x > 1e-20, np.log(np.maximum(x, 1e-20)), power_law)
    log_density = shape * logs - x - special.gammaln(shape)
    return logs, _WIDTH * np.exp(-0.5 * z * z - log_density) / np.sqrt(2 * np.pi)


@fused()
def _hermite(t: Value, left: Value, right: Value, leaving: Value, arriving: Value) -> Value:
    rise = right - left
    return left + t * (rise + (1.0 - t) * ((leaving - rise) * (1.0 - t) - (arriving - rise) * t))


def log_gamma_from_normal(shape: float, z: Array) -> Array:
    """The log of the gamma quantile at ``ndtr(z)``, from a cubic table.

    It is many times faster than SciPy's inverse, and unlike rejection it keeps low discrepancy.
    """
    logs, slopes = _log_gamma_table(shape)
    place = np.clip((z + _REACH) / _WIDTH, 0.0, _CELLS - 1e-9)
    cell = place.astype(np.intp)
    ends = logs.take(cell), logs[1:].take(cell), slopes.take(cell), slopes[1:].take(cell)
    return _hermite(place - cell, *ends)


def _poisson_quantile_from_scipy(u: Array, means: Array) -> Array:
    from scipy.stats import poisson

    return poisson.ppf(u, means)


def _search_arrays(u: Array, means: Array, out: Any) -> None:
    out[:] = _poisson_quantile_from_scipy(u, means)


@kernel("const f8[::1]; const f8[::1]; i8[::1]", fallback=_search_arrays)
def _search(u: Array, means: Array, out: Any) -> None:
    for i in range(u.size):
        mass = np.exp(-means[i])
        count, rest = 0, u[i] - mass
        while rest > 0.0 and mass > 0.0 and (count < means[i] or mass > 1e-18):
            count += 1
            mass *= means[i] / count
            rest -= mass
        out[i] = count


def poisson_quantile(u: Array, mean: Any) -> Any:
    """Poisson counts by inversion, for one mean or one for each uniform."""
    if np.ndim(mean) == 0:
        reach = 9 * np.sqrt(mean) + 20
        first = int(max(mean - reach, 0))
        counts = np.arange(first, mean + reach)
        totals = np.cumsum(np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1)))
        return first + np.searchsorted(totals / totals[-1], u)
    out, large = np.empty(u.size, np.int64), mean > _LONGEST_SEARCH
    _search(np.ascontiguousarray(u), np.where(large, 0.0, mean), out)
    if large.any():
        out[large] = _poisson_quantile_from_scipy(u[large], mean[large])
    return out
