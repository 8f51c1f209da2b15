"""Exact transforms from uniforms to normals."""

from __future__ import annotations

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.compiler.elementary import log
from mcframe.randomness.base import RandomSource, Transform


@attrs.frozen
class InverseNormal(Transform):
    r"""The normal quantile of each uniform, :math:`z = \Phi^{-1}(u)`: the default transform.

    It is Wichura's algorithm AS 241, tested to 1e-14 relative of :func:`scipy.special.ndtri`.

    Examples
    --------
    >>> mc.InverseNormal().normals(mc.Sobol(scramble=False), range(3), range(1)).round(4)
    array([[ 0.    ,  0.6745, -0.6745]])
    """

    def normals(self, source: RandomSource, paths: range, dimensions: range) -> Array:
        return source.quantiles(paths, dimensions)


@attrs.frozen
class BoxMuller(Transform):
    r"""Two normals from two uniforms: :math:`\sqrt{-2\ln u_1}` times the cosine and sine of
    :math:`2\pi u_2`.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, source=mc.Philox(), transform=mc.BoxMuller())
    """

    def normals(self, source: RandomSource, paths: range, dimensions: range) -> Array:
        first = dimensions.start & ~1
        uniforms = source.uniforms(paths, range(first, (dimensions.stop + 1) & ~1))
        radii = np.sqrt(-2.0 * log(uniforms[0::2]))
        out = np.empty((len(dimensions), len(paths)))
        for row, dimension in zip(out, dimensions, strict=True):
            pair, is_second = divmod(dimension - first, 2)
            wave = np.sin if is_second else np.cos
            row[:] = radii[pair] * wave(2.0 * np.pi * uniforms[2 * pair + 1])
        return out
