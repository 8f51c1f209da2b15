"""Laws of one number, by inversion."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.compiler.elementary import exp, log
from mcframe.errors import InputError
from mcframe.numerics.normal import inverse_normal
from mcframe.randomness.base import RandomSource
from mcframe.sampling import checks
from mcframe.sampling.base import InvertibleLaw, Law, inside_unit_interval
from mcframe.sampling.inversion import in_pieces, log_gamma_from_normal, solve_increasing
from mcframe.validation import (
    brief,
    checked,
    checked_or_none,
    flag,
    function,
    sequence_of,
    whole,
)


def method_of(distribution: Any, *names: str) -> Any:
    """The first of these methods that it has. SciPy's two kinds of distribution differ in names."""
    return next((getattr(distribution, x) for x in names if hasattr(distribution, x)), None)


def scipy_distribution(name: str, value: Any) -> Any:
    """A check for a distribution of one number, with valid parameters."""
    try:
        with np.errstate(all="ignore"):
            median = method_of(value, "ppf", "icdf")(0.5)
    except TypeError:
        median = np.nan
    if np.ndim(median) or np.isnan(median):
        raise InputError(
            f"{name} must be a SciPy distribution of one number with valid parameters, such as "
            f"scipy.stats.gamma(2.0), got {brief(getattr(value, 'args', None) or value)}"
        )
    return value


def invertible(name: str, value: Any) -> Any:
    """A check for an InvertibleLaw. A SciPy distribution becomes one."""
    return value if isinstance(value, InvertibleLaw) else Inversion(scipy_distribution(name, value))


def any_law(name: str, value: Any) -> Any:
    """A check for a Law. A SciPy distribution becomes one."""
    return value if isinstance(value, Law) else invertible(name, value)


def _require_interval(law: Any) -> None:
    if law.lower >= law.upper:
        kind = type(law).__name__
        raise InputError(f"{kind}.upper must be above lower ({law.lower}), got {law.upper}")


@attrs.frozen
class Inversion(InvertibleLaw):
    """Any SciPy distribution, drawn from a source as :math:`F^{-1}(u)`.

    Some of SciPy's quantile functions are slow. For those, pass a
    :class:`scipy.stats.sampling.NumericalInversePolynomial` of the distribution.

    Parameters
    ----------
    distribution : object with a ``ppf`` or ``icdf`` method
        A frozen one, such as ``scipy.stats.gamma(2)``.

    Examples
    --------
    >>> from scipy import stats
    >>> round(float(mc.sampling.Inversion(stats.gamma(2.0)).sample(4096, mc.Sobol()).mean()), 2)
    2.0
    """

    distribution: Any = attrs.field(converter=checked(scipy_distribution), **checks.BY_VALUE)

    def invert(self, u: Array) -> Array:
        law = self.distribution
        if type(getattr(law, "dist", None)).__name__ == "norm_gen":  # Ten times faster than ppf.
            return law.mean() + law.std() * inverse_normal(u)
        return in_pieces(method_of(law, "ppf", "icdf"), u)


@attrs.frozen
class CdfInversion(InvertibleLaw):
    """The law with a given CDF, inverted by Newton's method with bisection as a safeguard.

    It converges for any CDF, with jumps and flat stretches too. Tested against SciPy's quantiles.

    Parameters
    ----------
    cdf : function
        Vectorised; it rises from 0 to 1 between the bounds.
    pdf : function, optional
        Without it, the secant stands in for the slope.
    lower, upper : float, default unbounded
        The ends of the range of values.

    Examples
    --------
    >>> law = mc.sampling.CdfInversion(lambda x: x**3, lower=0, upper=1)
    >>> round(float(law.quantile(0.125)), 12)
    0.5
    """

    cdf: Any = attrs.field(converter=checked(function))
    pdf: Any = attrs.field(converter=checked_or_none(function), default=None)
    lower: float = attrs.field(converter=checked(checks.end_point), default=-np.inf, kw_only=True)
    upper: float = attrs.field(converter=checked(checks.end_point), default=np.inf, kw_only=True)

    def __attrs_post_init__(self) -> None:
        _require_interval(self)
        first, last = self._cdf(self._grid[[0, -1]])
        if first < -checks.ROUNDING or abs(last - 1) > checks.ROUNDING:
            raise InputError(
                f"CdfInversion.cdf must rise from 0 to 1 between lower and upper, got {first:g} "
                f"at {self._grid[0]:g} and {last:g} at {self._grid[-1]:g}"
            )
        self.invert(np.array([0.5]))

    def _cdf(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return checks.answer("CdfInversion.cdf", self.cdf(x), x.shape)

    def _end(self, bound: float, level: float) -> float:
        """The bound, or if it is infinite a point at which the CDF has reached the level."""
        if np.isfinite(bound):
            return bound
        x, stride = float(np.clip(0.0, self.lower, self.upper)), float(np.sign(bound))
        while abs(stride) < 1e150:
            if abs(value := self._cdf(np.array([x + stride]))[0] - level) <= 2.0**-53:
                return x + stride
            stride *= 2
        if abs(value) > checks.ROUNDING:
            raise InputError(
                f"CdfInversion.cdf must tend to {level:g} at {bound}, got {value + level:g}; "
                "give lower and upper if it holds only between them"
            )
        return x + stride

    @functools.cached_property
    def _grid(self) -> Array:
        low, high = self._end(self.lower, 0.0), self._end(self.upper, 1.0)
        # Even near zero and geometric far from it, and then refined to even steps of probability.
        coarse = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 257)).clip(low, high)
        coarse[[0, -1]] = low, high
        steps = np.linspace(0, 1, 1025)[1:-1]
        return np.union1d(
            coarse, solve_increasing("CdfInversion.cdf", self._cdf, None, steps, coarse)
        )

    def invert(self, u: Array) -> Array:
        return solve_increasing("CdfInversion.cdf", self._cdf, self.pdf, u, self._grid)


def category(probabilities: Array, u: Array) -> Any:
    """The index at which the running total of the probabilities reaches each ``u``."""
    possible = np.flatnonzero(probabilities)
    return possible.take(np.searchsorted(np.cumsum(probabilities[possible])[:-1], u))


@attrs.frozen
class Discrete(InvertibleLaw):
    """A law on finitely many values.

    Parameters
    ----------
    values : list of float
        What may be drawn.
    probabilities : list of float
        One for each value. They sum to 1.

    Examples
    --------
    >>> mc.sampling.Discrete([0, 10, 50], [0.7, 0.2, 0.1]).quantile([0.5, 0.8, 0.95])
    array([ 0., 10., 50.])
    """

    values: Array = attrs.field(converter=checked(checks.VECTOR), **checks.BY_VALUE)
    probabilities: Array = attrs.field(converter=checked(checks.probabilities), **checks.BY_VALUE)

    def __attrs_post_init__(self) -> None:
        checks.require_shape("Discrete.probabilities", self.probabilities, self.values.shape)

    def invert(self, u: Array) -> Array:
        order = np.argsort(self.values)
        return self.values[order].take(category(self.probabilities[order], u))


@attrs.frozen
class Empirical(InvertibleLaw):
    """The law of some data: the bootstrap. Tested against :func:`numpy.quantile`.

    Parameters
    ----------
    data : list of float
        The observations.
    interpolate : bool, default False
        Whether to join the sorted data by straight lines, which gives a continuous law.

    Examples
    --------
    >>> mc.sampling.Empirical([3, 1, 2, 8], interpolate=True).quantile([0.5, 1.0])
    array([2.5, 8. ])
    """

    data: Array = attrs.field(converter=checked(checks.VECTOR), **checks.BY_VALUE)
    interpolate: bool = attrs.field(converter=checked(flag), default=False, kw_only=True)

    @functools.cached_property
    def _sorted(self) -> Array:
        return np.sort(self.data)

    def invert(self, u: Array) -> Array:
        data = self._sorted
        if not self.interpolate:
            return data.take(np.ceil(u * data.size).astype(np.intp) - 1, mode="clip")
        place = u * (data.size - 1)
        cell = place.astype(np.intp)
        left = data.take(cell)
        return left + (place - cell) * (data.take(cell + 1, mode="clip") - left)


@attrs.frozen
class Truncated(InvertibleLaw):
    """A SciPy distribution given that ``lower < X <= upper``, with no draws rejected.

    The upper tail is inverted through the survival function, so it stays accurate far out. Tested
    against :data:`scipy.stats.truncnorm`, out to 30 deviations.

    Parameters
    ----------
    distribution : SciPy distribution
        A frozen one, such as ``scipy.stats.gamma(2)``.
    lower, upper : float, default unbounded
        The ends of the range of values.

    Examples
    --------
    >>> from scipy import stats
    >>> round(float(mc.sampling.Truncated(stats.norm(), lower=10).quantile(0.5)), 4)
    10.0684
    """

    distribution: Any = attrs.field(converter=checked(scipy_distribution), **checks.BY_VALUE)
    lower: float = attrs.field(converter=checked(checks.end_point), default=-np.inf, kw_only=True)
    upper: float = attrs.field(converter=checked(checks.end_point), default=np.inf, kw_only=True)

    def __attrs_post_init__(self) -> None:
        _require_interval(self)
        _, first, last = self._side()
        if not abs(last - first) > 0:
            raise InputError(
                f"Truncated needs a positive probability between lower ({self.lower}) and upper "
                f"({self.upper}), got 0"
            )

    def _side(self) -> tuple[Any, float, float]:
        law = self.distribution
        forward, inverse = law.cdf, method_of(law, "ppf", "icdf")
        if law.cdf(self.lower) > 0.5 and method_of(law, "isf", "iccdf"):
            forward, inverse = method_of(law, "sf", "ccdf"), method_of(law, "isf", "iccdf")
        return inverse, forward(self.lower), forward(self.upper)

    def invert(self, u: Array) -> Array:
        inverse, first, last = self._side()
        return np.clip(in_pieces(inverse, first + u * (last - first)), self.lower, self.upper)


@attrs.frozen
class PiecewiseExponential(InvertibleLaw):
    r"""A default time with a stepped hazard rate: :math:`P(\tau > t) = e^{-\int_0^t h}`.

    If the last hazard is 0, some draws are infinite.

    Parameters
    ----------
    hazards : list of float
        Rates per year. The last holds for ever.
    changes : list of float, optional
        The times at which the rate changes, in years: one fewer than the hazards.

    Examples
    --------
    >>> law = mc.sampling.PiecewiseExponential([0.05, 0.08, 0.12], changes=[1, 5])
    >>> law.quantile([1 - 0.3035, 1 - 0.9140]).round(4)
    array([11.8531,  1.4991])
    """

    hazards: Array = attrs.field(converter=checked(checks.Numbers((1,), 0.0)), **checks.BY_VALUE)
    changes: Array | None = attrs.field(
        converter=checked_or_none(checks.increasing), default=None, **checks.BY_VALUE
    )

    def __attrs_post_init__(self) -> None:
        shape = (self.hazards.size - 1,)
        checks.require_shape("PiecewiseExponential.changes", self._starts[1:], shape)

    @property
    def _starts(self) -> Array:
        return np.append(0.0, [] if self.changes is None else self.changes)

    @property
    def _totals(self) -> Array:
        return np.append(0.0, np.cumsum(self.hazards[:-1] * np.diff(self._starts)))

    def survival(self, t: Any) -> Array:
        """The probability of no default by each time.

        Parameters
        ----------
        t : float or array
            In years from today.
        """
        t = np.clip(t, 0.0, 1e300)
        piece = np.searchsorted(self._starts, t, side="right") - 1
        return np.exp(-self._totals[piece] - self.hazards[piece] * (t - self._starts[piece]))

    def invert(self, u: Array) -> Array:
        total = -log(1.0 - u)
        piece = np.searchsorted(self._totals[1:], total) if self.hazards.size > 1 else 0
        rest = total - self._totals.take(piece)
        with np.errstate(divide="ignore", invalid="ignore"):
            wait = np.where(rest > 0, rest / self.hazards.take(piece), 0.0)
        return self._starts.take(piece) + wait


@attrs.frozen
class OrderStatistics(Law):
    """Chosen ranks among ``count`` independent draws, without drawing or sorting the rest.

    The gaps between uniform order statistics are gamma variables over their sum. Samples have
    shape (size, ranks). Tested against the beta law of each rank, and their covariance.

    Parameters
    ----------
    law : InvertibleLaw or SciPy distribution
        The law of each draw.
    count : int
        The number of draws that are ranked.
    ranks : list of int, optional
        Increasing, from 1 for the smallest to ``count`` for the largest. By default, all.

    Examples
    --------
    >>> from scipy import stats
    >>> extremes = mc.sampling.OrderStatistics(stats.norm(), 1000, ranks=[1, 1000])
    >>> extremes.sample(4096, mc.Sobol()).mean(axis=0).round(2)
    array([-3.24,  3.24])
    """

    law: InvertibleLaw = attrs.field(converter=checked(invertible))
    count: int = attrs.field(converter=checked(whole(1, 10**12)))
    ranks: tuple[int, ...] | None = attrs.field(
        converter=checked_or_none(sequence_of(whole(1))), default=None, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        if self.ranks:
            checks.increasing("OrderStatistics.ranks", self.ranks)
            whole(1, self.count)("OrderStatistics.ranks[-1]", self.ranks[-1])

    def draw(self, size: int, source: RandomSource) -> Array:
        gaps = np.diff([0, *(self.ranks or range(1, self.count + 1)), self.count + 1])
        totals, running = np.empty((len(gaps), size)), 0.0
        for k, gap in enumerate(gaps.tolist()):
            address = range(size), range(k, k + 1)
            if gap == 1:
                length = -log(source.uniforms(*address)[0])
            else:
                length = exp(log_gamma_from_normal(gap, source.quantiles(*address)[0]))
            running = totals[k] = running + length
        u = inside_unit_interval(totals[:-1] / running)
        return self.law.invert(u.ravel()).reshape(u.shape).T
