"""How evenly points are spread, and whether a source looks independent and uniform."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
from scipy import stats

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.randomness.base import RandomSource
from mcframe.validation import brief, instance_of, one_of, whole

_CELLS_AT_ONCE = 2**20


def _points(value: Any) -> Array:
    try:
        points = np.array(value, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim not in (1, 2) or not points.size or not np.all((points >= 0) & (points <= 1)):
        raise InputError(
            f"points must be numbers in [0, 1] with shape (points, dimensions), got {brief(value)}"
        )
    return points.reshape(len(points), -1)


def star_discrepancy(points: Any) -> float:
    """The largest gap between a box's volume and its share of the points, over boxes at the origin.

    It is exact. In two dimensions its cost grows with the square of the number of points. Tested
    against a search of all boxes.

    Parameters
    ----------
    points : array, shape (points,), (points, 1) or (points, 2)
        Such as ``source.uniforms(paths, dimensions).T``.

    Examples
    --------
    >>> mc.randomness.star_discrepancy([0.125, 0.375, 0.625, 0.875])
    0.125
    """
    points = _points(points)
    count, dimensions = points.shape
    if dimensions > 2:
        raise InputError(
            f"points must have shape (points, 1) or (points, 2), got {points.shape}; transpose a "
            "source's uniforms, and use l2_discrepancy in more dimensions"
        )
    points = points[np.argsort(points[:, 0])]
    if dimensions == 1:
        return float(0.5 / count + np.abs(points[:, 0] - (np.arange(count) + 0.5) / count).max())
    widths, heights = np.append(points[:, 0], 1.0), np.append(np.sort(points[:, 1]), 1.0)
    # Entry (i, j) of `shares` is for the first i points by width and the first j by height.
    ranks = np.argsort(np.argsort(points[:, 1]))
    narrower, lower = np.append(0.0, widths[:-1]), np.append(0.0, heights[:-1])
    ranks, above = np.append(count, ranks), np.zeros(count + 1)
    worst, rows = 0.0, max(_CELLS_AT_ONCE // count, 1)
    for start in range(0, count + 1, rows):
        part = slice(start, start + rows)
        counts = above + np.cumsum(ranks[part, None] < np.arange(count + 1), axis=0)
        shares, above = counts / count, counts[-1]
        too_few = np.outer(widths[part], heights) - shares
        too_many = shares - np.outer(narrower[part], lower)
        worst = max(worst, too_few.max(), too_many.max())
    return float(worst)


def l2_discrepancy(points: Any, *, kind: str = "star") -> float:
    """A root-mean-square discrepancy in any dimension, from :func:`scipy.stats.qmc.discrepancy`.

    SciPy gives the square for every kind but ``"star"``; this gives the root for all.

    Parameters
    ----------
    points : array, shape (points, dimensions)
        In the unit cube.
    kind : {"star", "centred", "wrap-around", "mixture"}
        Which family of boxes it is measured on.

    Examples
    --------
    >>> mc.randomness.l2_discrepancy(mc.Sobol(replicates=1).uniforms(range(256), range(3)).T) < 0.01
    True
    """
    methods = {"star": "L2-star", "centred": "CD", "wrap-around": "WD", "mixture": "MD"}
    method = methods[one_of(*methods)("kind", kind)]
    value = float(stats.qmc.discrepancy(np.ascontiguousarray(_points(points)), method=method))
    return value if kind == "star" else max(value, 0.0) ** 0.5


@attrs.frozen
class SourceCheck:
    """The outcome of a statistical check of a source.

    Attributes
    ----------
    statistic : float
    p_value : float
        Uniform on (0, 1) for a sound pseudo-random source. Near 0 the draws are too uneven; near 1
        they are too even, as low-discrepancy points are by design.

    Examples
    --------
    >>> 0.001 < mc.randomness.chi_square_check(mc.Philox()).p_value < 0.999
    True
    """

    statistic: float
    p_value: float


def _draws(source: RandomSource, paths: int, first: int, count: int) -> Array:
    instance_of(RandomSource)("source", source)
    first = whole(0)("dimension", first)
    return source.uniforms(range(whole(2)("paths", paths)), range(first, first + count))


def _cell_check(draws: Array, bins: int) -> SourceCheck:
    bins = whole(2)("bins", bins)
    cells = bins ** len(draws)
    whole(5 * cells)(f"to expect five draws in each of {cells:,} cells, paths", draws.shape[1])
    cell = np.ravel_multi_index(tuple((draws * bins).astype(np.intp)), (bins,) * len(draws))
    return SourceCheck(*map(float, stats.chisquare(np.bincount(cell, minlength=cells))))


def chi_square_check(
    source: RandomSource, *, paths: int = 2**16, dimension: int = 0, bins: int = 64
) -> SourceCheck:
    """Pearson's test that one dimension falls equally into equal bins.

    Parameters
    ----------
    source : RandomSource
        Where the uniforms come from.
    paths : int, default 65536
        The number of paths.
    dimension : int, default 0
        Which one is tested, numbered from 0.
    bins : int, default 64
        The number of equal bins.

    Examples
    --------
    >>> mc.randomness.chi_square_check(mc.Sobol()).statistic
    0.0
    """
    return _cell_check(_draws(source, paths, dimension, 1), bins)


def kolmogorov_smirnov_check(
    source: RandomSource, *, paths: int = 2**16, dimension: int = 0
) -> SourceCheck:
    """The Kolmogorov-Smirnov test that one dimension is uniform.

    Parameters
    ----------
    source : RandomSource
        Where the uniforms come from.
    paths : int, default 65536
        The number of paths.
    dimension : int, default 0
        Which one is tested, numbered from 0.

    Examples
    --------
    >>> mc.randomness.kolmogorov_smirnov_check(mc.Philox()).statistic < 0.01
    True
    """
    outcome = stats.kstest(_draws(source, paths, dimension, 1)[0], "uniform")
    return SourceCheck(float(outcome.statistic), float(outcome.pvalue))


def serial_check(
    source: RandomSource, *, paths: int = 2**16, dimension: int = 0, length: int = 2, bins: int = 16
) -> SourceCheck:
    """The serial test that a path's successive draws are independent: Pearson's test on a grid.

    Parameters
    ----------
    source : RandomSource
        Where the uniforms come from.
    paths : int, default 65536
        The number of paths.
    dimension : int, default 0
        The first of the successive draws.
    length : int, default 2
        How many are taken together.
    bins : int, default 16
        Along each axis.

    Examples
    --------
    >>> randu = mc.randomness.Congruential(seed=1, multiplier=65539, modulus=2**31)
    >>> mc.randomness.serial_check(randu, length=3).p_value < 1e-9
    True
    """
    return _cell_check(_draws(source, paths, dimension, whole(2, 20)("length", length)), bins)
