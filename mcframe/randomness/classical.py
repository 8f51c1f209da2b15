"""The textbook transforms to normals, and the matching approximations of the normal CDF."""

from __future__ import annotations

from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.bits import polynomial
from mcframe.compiler.elementary import exp, log, minimum, where
from mcframe.compiler.formulas import fused
from mcframe.errors import SimulationError
from mcframe.randomness.base import RandomSource, Transform

# fmt: off
# Coefficients, lowest power first.
_MORO_TOP = (2.50662823884, -18.61500062529, 41.39119773534, -25.44106049637)
_MORO_BOTTOM = (1.0, -8.47351093090, 23.08336743743, -21.06224101826, 3.13082909833)
_MORO_TAIL = (
    0.3374754822726147, 0.9761690190917186, 0.1607979714918209, 0.0276438810333863,
    0.0038405729373609, 0.0003951896511919, 0.0000321767881768, 0.0000002888167364,
    0.0000003960315187,
)
_MORO_CDF_TOP = (0.398942270991, 0.020133760596, 0.002946756074)
_MORO_CDF_BOTTOM = (1.0, 0.217134277847, 0.018576112465, 0.000643163695)
_MORO_CDF_TAIL_TOP = (1.398247031184, -0.360040248231, 0.022719786588)
_MORO_CDF_TAIL_BOTTOM = (1.460954518699, -0.305459640162, 0.038611796258, -0.003787400686)
_HASTINGS_TOP = (2.515517, 0.802853, 0.010328)
_HASTINGS_BOTTOM = (1.0, 1.432788, 0.189269, 0.001308)
_HASTINGS_CDF = (0.0, 0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429)
# fmt: on
_MOST_ATTEMPTS = 64  # All fail with probability 1e-43.


@fused()
def _moro(u: Value) -> Value:
    q = u - 0.5
    centre = q * polynomial(q * q, _MORO_TOP) / polynomial(q * q, _MORO_BOTTOM)
    tail = polynomial(log(-log(minimum(u, 1.0 - u))), _MORO_TAIL)
    return where(abs(q) < 0.42, centre, np.copysign(tail, q))


@fused()
def _hastings(u: Value) -> Value:
    t = np.sqrt(-2.0 * log(minimum(u, 1.0 - u)))
    size = t - polynomial(t, _HASTINGS_TOP) / polynomial(t, _HASTINGS_BOTTOM)
    return np.copysign(size, u - 0.5)


@attrs.frozen
class Moro(Transform):
    """Moro's inverse normal: Beasley and Springer's ratio in the centre, a series in the tails.

    Tested to 3.1e-9 of :func:`scipy.special.ndtri` out to seven deviations.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, transform=mc.randomness.Moro())
    >>> round(float(mc.randomness.Moro.cdf(1.96)), 6)
    0.975002
    """

    def normals(self, source: RandomSource, paths: range, dimensions: range) -> Array:
        return _moro(source.uniforms(paths, dimensions))

    @staticmethod
    def cdf(x: Any) -> Array:
        """Moro's rational approximation of the normal CDF, tested to 2.5e-9.

        Parameters
        ----------
        x : array
            In standard deviations.
        """
        x = np.asarray(x, dtype=float)
        z = np.minimum(np.abs(x), 6.0)
        centre = z * polynomial(z * z, _MORO_CDF_TOP) / polynomial(z * z, _MORO_CDF_BOTTOM)
        root = polynomial(z, _MORO_CDF_TAIL_TOP) / polynomial(z, _MORO_CDF_TAIL_BOTTOM)
        tail = where(z <= 1.87, 0.5 - centre, where(z == 6.0, 0.0, root**16))
        return where(x > 0, 1.0 - tail, tail)


@attrs.frozen
class AbramowitzStegun(Transform):
    """The inverse normal of Abramowitz and Stegun's formula 26.2.23.

    Tested to its published error, 4.5e-4. That biases an at-the-money option by about one part
    in 10,000, which a low-discrepancy run can resolve.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, transform=mc.randomness.AbramowitzStegun())
    >>> round(float(mc.randomness.AbramowitzStegun.cdf(1.96)), 6)
    0.975002
    """

    def normals(self, source: RandomSource, paths: range, dimensions: range) -> Array:
        return _hastings(source.uniforms(paths, dimensions))

    @staticmethod
    def cdf(x: Any) -> Array:
        """The normal CDF of their formula 26.2.17, tested to its published error, 7.5e-8.

        Parameters
        ----------
        x : array
            In standard deviations.
        """
        x = np.asarray(x, dtype=float)
        density = exp(-0.5 * x * x) / np.sqrt(2 * np.pi)
        tail = density * polynomial(1.0 / (1.0 + 0.2316419 * np.abs(x)), _HASTINGS_CDF)
        return where(x > 0, 1.0 - tail, tail)


@attrs.frozen
class MarsagliaPolar(Transform):
    r"""Marsaglia's polar method: :math:`v\sqrt{-2\ln s / s}` for :math:`v` uniform in the unit
    disc and :math:`s = |v|^2`.

    It is exact. It rejects 21% of pairs, so it is refused with a low-discrepancy source. Tested
    by Kolmogorov-Smirnov.

    Examples
    --------
    >>> polar = mc.randomness.MarsagliaPolar()
    >>> pricer = mc.MonteCarloPricer(market, models, source=mc.Philox(), transform=polar)
    """

    keeps_low_discrepancy: ClassVar[bool] = False

    def normals(self, source: RandomSource, paths: range, dimensions: range) -> Array:
        self.check(source)
        first = dimensions.start & ~1
        points = 2.0 * source.uniforms(paths, range(first, (dimensions.stop + 1) & ~1)) - 1.0
        for row in range(0, len(points), 2):
            pair = points[row : row + 2]
            self._redraw_outside_disc(pair, source, paths, range(first + row, first + row + 2))
            square = pair[0] ** 2 + pair[1] ** 2
            pair *= np.sqrt(-2.0 * log(square) / square)
        return points[dimensions.start - first : dimensions.stop - first]

    @staticmethod
    def _redraw_outside_disc(pair: Array, source: RandomSource, paths: range, rows: range) -> None:
        waiting, (x, y) = np.arange(len(paths)), pair
        for attempt in range(_MOST_ATTEMPTS):
            square = x * x + y * y
            waiting = waiting[(square >= 1.0) | (square == 0.0)]
            if not waiting.size:
                return
            # A path's retry has an address of its own, whichever other paths need one.
            fresh = source.spawn(f"polar {attempt}").uniforms(
                paths[waiting[0] : waiting[-1] + 1], rows
            )
            x, y = pair[:, waiting] = 2.0 * fresh[:, waiting - waiting[0]] - 1.0
        raise SimulationError(f"{source!r} gave {_MOST_ATTEMPTS} points in a row outside the disc")


@attrs.frozen
class SumOfTwelve(Transform):
    """Twelve uniforms less six: a historical approximation to the normal.

    Its mean and variance are right, but its kurtosis is 2.9, so tails are too thin and prices are
    biased. It is refused with a low-discrepancy source. Tested against the Irwin-Hall law.

    Examples
    --------
    >>> mc.randomness.SumOfTwelve().normals(mc.Philox(), range(1000), range(3)).shape
    (3, 1000)
    """

    keeps_low_discrepancy: ClassVar[bool] = False

    def normals(self, source: RandomSource, paths: range, dimensions: range) -> Array:
        self.check(source)
        out, others = source.uniforms(paths, dimensions) - 6.0, source.spawn("twelve")
        for row, dimension in zip(out, dimensions, strict=True):
            for term in others.uniforms(paths, range(11 * dimension, 11 * dimension + 11)):
                row += term
        return out
