"""Paths through pinned points."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcframe.arrays import Array
from mcframe.compiler.elementary import log
from mcframe.errors import AccuracyWarning, SimulationError
from mcframe.randomness.base import RandomSource
from mcframe.randomness.constructions import BrownianBridge
from mcframe.sampling import checks
from mcframe.validation import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    function,
    mapping_of,
    warn,
    whole,
)

_SAME_TIME = 1e-12


def _merged(times: Any, pins: Any) -> tuple[Array, Any, Any, Array]:
    """The grid of times and pins, the places of both in it, and the pins' values."""
    wanted = checks.increasing("times", times)
    fixed = {0.0: 0.0} | mapping_of(NON_NEGATIVE, REAL)("pins", pins)
    at, values = np.array(sorted(fixed.items())).T
    grid = np.union1d(wanted, at)
    grid = grid[np.diff(grid, prepend=-1.0) > _SAME_TIME]
    places, pinned = (np.searchsorted(grid, t, side="right") - 1 for t in (wanted, at))
    checks.increasing("the times of pins", grid[pinned])
    return grid, places, pinned, values


def brownian_bridge(
    times: Any, pins: Mapping[float, float], size: int, source: RandomSource, *, vol: float = 1.0
) -> Array:
    """Brownian paths through pinned points, exactly, with shape (size, times).

    Between pins at ``a`` and ``b`` the mean is their straight line and the variance is
    ``vol**2 (t - a)(b - t) / (b - a)``, as is tested. After the last pin the path is free.

    Parameters
    ----------
    times : list of float
        Increasing, from 0 on.
    pins : mapping of time to value
        Without a pin at time 0, paths start from 0.
    size : int
        The number of independent draws.
    source : RandomSource
        Where the uniforms come from. Its seed picks the draws.
    vol : float, default 1
        Per root year.

    Examples
    --------
    >>> paths = mc.sampling.brownian_bridge([0.5, 1.0], {1.0: 2.0}, 4096, mc.Sobol())
    >>> paths.mean(axis=0).round(2), paths.var(axis=0).round(2)
    (array([1., 2.]), array([0.25, 0.  ]))
    """
    grid, places, pinned, values = _merged(times, pins)
    paths, vol = range(checks.request(size, source)), NON_NEGATIVE("vol", vol)
    out = np.zeros((grid.size, len(paths)))
    draws = BrownianBridge().steps(tuple(grid.tolist()), 1, lambda d: source.quantiles(paths, d))
    for k, (z,) in enumerate(draws):
        out[k + 1] = out[k] + vol * np.sqrt(grid[k + 1] - grid[k]) * z
    misses = values[:, None] - out[pinned]
    position = np.interp(grid, grid[pinned], np.arange(pinned.size))
    for row, left, share in zip(out, position.astype(int), position % 1, strict=True):
        row += (1 - share) * misses[left] + share * misses[min(left + 1, pinned.size - 1)]
    out[pinned] = values[:, None]
    return out[places].T


def diffusion_bridge(
    drift: Callable[[float, Array], Any],
    diffusion: Callable[[float, Array], Any],
    times: Any,
    pins: Mapping[float, float],
    size: int,
    source: RandomSource,
    *,
    steps_per_year: float = 100.0,
    iterations: int = 20,
) -> Array:
    r"""Paths of :math:`dX = a\,dt + b\,dW` through pinned points, with shape (size, times).

    Each stretch between pins is proposed by Durham and Gallant's modified bridge, which ignores
    the drift, and corrected by Metropolis-Hastings towards the Euler scheme's own bridge. Each
    path has a chain of its own, so paths are independent. It warns if the chains barely move.
    Tested against the Ornstein-Uhlenbeck and lognormal bridges.

    Parameters
    ----------
    drift, diffusion : function of (t, x)
        Vectorised in ``x``. A proposal is rejected if the diffusion is 0 or NaN on it.
    times, pins, size
        As for :func:`brownian_bridge`.
    source : RandomSource
        Pseudo-random.
    steps_per_year : float, default 100
        The least number of steps in a year.
    iterations : int, default 20
        Proposals for each stretch. A strong drift between distant pins needs more.

    Examples
    --------
    >>> paths = mc.sampling.diffusion_bridge(
    ...     lambda t, x: -x, lambda t, x: 0.3, [0.5], {0: 1.0, 1: 1.0}, 2000, mc.Philox()
    ... )
    >>> round(float(paths.mean()), 1)
    0.9
    """
    grid, places, pinned, values = _merged(times, pins)
    size, density = checks.request(size, source), POSITIVE("steps_per_year", steps_per_year)
    checks.require_pseudo_random("diffusion_bridge", source)
    coefficients = function("drift", drift), function("diffusion", diffusion)
    iterations = whole(2)("iterations", iterations)
    out = np.empty((grid.size, size))
    out[pinned] = values[:, None]
    for k, (first, last) in enumerate(itertools.pairwise([*pinned, grid.size - 1])):
        stretch, own = grid[first : last + 1], source.spawn(f"stretch {k}")
        propose = functools.partial(_propose, *coefficients, stretch, density, out[first])
        if k + 1 == pinned.size:
            out[first + 1 :] = propose(None, own)[0]
        elif last > first + 1:
            steered = functools.partial(propose, values[k + 1])
            out[first + 1 : last] = _corrected(steered, iterations, size, own)[:-1]
    if not np.isfinite(out).all():
        raise SimulationError(
            "diffusion_bridge found no valid path for some draws; check that the drift is finite "
            "and the diffusion positive from each pin on, or raise iterations"
        )
    return out[places].T


def _corrected(propose: Any, iterations: int, size: int, source: RandomSource) -> Array:
    """The last state of an independence sampler on each path."""
    paths: Any = np.nan
    weight, moves = np.full(size, -np.inf), np.zeros(size)
    for k in range(iterations):
        fresh, fresh_weight = propose(source.spawn(f"proposal {k}"))
        accept = log(source.uniforms(range(size), range(k, k + 1))[0]) + weight < fresh_weight
        paths, weight = np.where(accept, fresh, paths), np.where(accept, fresh_weight, weight)
        moves += accept * (k >= iterations // 2)
    if np.isinf(weight).any():
        return np.full(paths.shape, np.nan)
    if (stuck := np.mean(moves == 0)) > 0.1:
        warn(
            f"diffusion_bridge: {stuck:.0%} of paths rejected every proposal in the second half "
            f"of {iterations} iterations, so their law may be off; raise iterations",
            AccuracyWarning,
        )
    return paths


def _propose(
    drift: Any, diffusion: Any, times: Array, density: float, x: Array, end: float | None,
    source: RandomSource,
) -> tuple[Array, Array]:  # fmt: skip
    """Paths at ``times[1:]``, steered to ``end`` if there is one, and their log weights."""
    rows, weight, dimensions = (
        np.empty((times.size - 1, x.size)),
        np.zeros(x.size),
        itertools.count(),
    )
    with np.errstate(all="ignore"):
        for row, (start, stop) in zip(rows, itertools.pairwise(times), strict=True):
            steps = max(int(np.ceil((stop - start) * density - 1e-9)), 1)
            for t, after in itertools.pairwise(np.linspace(start, stop, steps + 1).tolist()):
                dt, d = after - t, next(dimensions)
                z = source.quantiles(range(x.size), range(d, d + 1))[0]
                mean, spread = drift(t, x) * dt, np.abs(diffusion(t, x)) * np.sqrt(dt)
                if end is None:
                    x = x + mean + spread * z
                    continue
                share = dt / (times[-1] - t)
                move = (end - x) * share + spread * np.sqrt(1 - share) * z
                # Euler's density over the proposal's. The last step is not a choice.
                weight += 0.5 * z * z if share < 1 else -np.log(spread)
                weight -= 0.5 * ((move - mean) / spread) ** 2
                x = x + move
            row[:] = x
    return rows, np.where(np.isfinite(weight), weight, -np.inf)
