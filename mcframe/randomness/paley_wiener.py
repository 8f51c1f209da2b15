"""Brownian paths from their Fourier series."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.numerics.matrices import combine_rows
from mcframe.randomness.base import NormalRows, PathConstruction


@functools.lru_cache(maxsize=4)
def _loadings(times: tuple[float, ...]) -> Array:
    t = (np.array(times) - times[0]) / (times[-1] - times[0])
    terms = np.sin(np.pi * np.outer(t, np.arange(len(t) - 1)))
    terms[:, 0] = t
    # A series cut short would lose variance; made orthonormal on the grid, it loses none.
    orthogonal, triangle = np.linalg.qr(np.diff(terms, axis=0) / np.sqrt(np.diff(t))[:, None])
    return np.ascontiguousarray(orthogonal * np.copysign(1.0, np.diag(triangle)))


@attrs.frozen
class PaleyWiener(PathConstruction):
    r"""The Paley-Wiener series: the end of the path, and then sine waves from long to short.

    .. math:: W_t = Z_0 \frac{t}{\sqrt T} + \sqrt{2T} \sum_{k \ge 1} Z_k \frac{\sin(k\pi t/T)}{k\pi}

    There is one term for each step. The terms are made orthonormal on the grid, so the paths have
    exactly the Brownian law, as is tested on uneven grids. The cost per path grows with the square
    of the number of steps, of which it takes at most 4,096.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, construction=mc.PaleyWiener())
    """

    max_steps: ClassVar[int] = 4096

    def steps(self, times: tuple[float, ...], factors: int, normals: NormalRows) -> Iterator[Array]:
        if count := len(times) - 1:
            coefficients = normals(range(count * factors)).reshape(count, -1)
            yield from combine_rows(_loadings(times), coefficients).reshape(count, factors, -1)
