"""Laws that take a varying number of draws: rejection and mixtures."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import exp, log, where
from mcframe.compiler.formulas import fused
from mcframe.errors import InputError, SimulationError
from mcframe.randomness.base import RandomSource
from mcframe.sampling import checks
from mcframe.sampling.base import Law
from mcframe.sampling.laws import Inversion, any_law, category, scipy_distribution
from mcframe.validation import (
    POSITIVE,
    Real,
    checked,
    checked_number,
    function,
    sequence_of,
)

_LARGEST_BATCH = 2**16


def _accepted(
    law: Law,
    trial: Callable[[Array], tuple[Array, Any]],
    size: int,
    source: RandomSource,
    lowest_rate: float,
) -> tuple[Array, float]:
    """The first ``size`` candidates that ``trial`` accepts from pairs of uniforms, and the rate."""
    kind = type(law).__name__
    checks.require_pseudo_random(kind, source)
    parts, found, tried = [], 0, 0
    while found < size:
        if tried * lowest_rate > found + 10 * np.sqrt(found) + 30:
            raise SimulationError(
                f"{kind} accepted {found:,} of {tried:,} proposals, a rate below {lowest_rate:g}; "
                "lower the bound, or use a proposal that covers the density"
            )
        batch = min(int(1.5 * (size - found) * (tried + 1) / (found + 1)) + 512, _LARGEST_BATCH)
        candidates, keep = trial(source.uniforms(range(tried, tried + batch), range(2)))
        places = np.flatnonzero(keep)[: size - found]
        parts.append(candidates.take(places))
        found += places.size
        tried += batch if found < size else int(places[-1]) + 1
    return np.concatenate(parts), size / tried


@attrs.frozen
class Rejection(Law):
    """Rejection sampling: keep a proposal ``x`` with probability ``density(x) / (bound * g(x))``.

    A bound that is too low would give the wrong law, so it is checked on 4,000 quantiles of the
    proposal at construction, and on every proposal drawn. Low-discrepancy sources are refused.
    Tested on the normal from the Cauchy.

    Parameters
    ----------
    density : function
        Vectorised. It need not integrate to 1.
    proposal : SciPy distribution
        Continuous, with density ``g``, and positive wherever ``density`` is.
    bound : float
        At least ``density / g`` everywhere.
    lowest_rate : float, default 1e-4
        A run whose acceptance rate is clearly lower stops with an error.

    Examples
    --------
    >>> from scipy import stats
    >>> normal = mc.sampling.Rejection(stats.norm.pdf, stats.cauchy(), bound=1.5204)
    >>> draws, rate = normal.sample_with_rate(100_000, mc.Philox())
    >>> round(rate, 2)
    0.66
    """

    density: Any = attrs.field(converter=checked(function))
    proposal: Any = attrs.field(converter=checked(scipy_distribution), **checks.BY_VALUE)
    bound: float = attrs.field(converter=checked_number(POSITIVE))
    lowest_rate: float = attrs.field(
        converter=checked_number(Real(above=0, below=1)), default=1e-4, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        if not hasattr(self.proposal, "pdf"):
            raise InputError("Rejection.proposal must be continuous, got one with no pdf method")
        tail = np.geomspace(1e-10, 1e-3, 500)
        self._trial(np.tile(np.r_[tail, np.linspace(1e-3, 0.999, 3000), 1 - tail], (2, 1)))

    def _trial(self, u: Array) -> tuple[Array, Any]:
        x = Inversion(self.proposal).invert(u[0])
        with np.errstate(all="ignore"):
            height = checks.answer("Rejection.density", self.density(x), x.shape)
            ratio = np.where(height == 0, 0.0, height / self.proposal.pdf(x))
        if height.min() < 0:
            raise InputError(f"Rejection.density must be >= 0, got {height.min():g}")
        if ratio.max() > self.bound * (1 + 1e-12):
            raise InputError(
                f"Rejection.bound must be at least density / proposal.pdf, which is "
                f"{ratio.max():.8g} at {x[ratio.argmax()]:.6g}; got {self.bound:g}"
            )
        return x, u[1] * self.bound < ratio

    def sample_with_rate(self, size: int, source: RandomSource) -> tuple[Array, float]:
        """:meth:`sample`, and the share of proposals that were accepted.

        Parameters
        ----------
        size : int
            The number of independent draws.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        """
        return _accepted(self, self._trial, checks.request(size, source), source, self.lowest_rate)

    def draw(self, size: int, source: RandomSource) -> Array:
        return self.sample_with_rate(size, source)[0]


@fused(outputs=2)
def _bailey(first: Value, second: Value, freedom: float) -> tuple[Value, Value]:
    x, y = 2.0 * first - 1.0, 2.0 * second - 1.0
    square = x * x + y * y
    power = -2.0 / freedom * log(square)
    growth = where(power < 1e-5, power * (1.0 + 0.5 * power), exp(power) - 1.0)
    return x * np.sqrt(freedom * abs(growth) / square), square


@attrs.frozen
class PolarStudentT(Law):
    r"""Student's t by Bailey's polar method: :math:`v_1\sqrt{\nu(s^{-2/\nu} - 1)/s}`.

    Here :math:`v` is uniform in the unit disc and :math:`s = |v|^2`. Low-discrepancy sources are
    refused. Tested against :data:`scipy.stats.t`.

    Parameters
    ----------
    degrees_of_freedom : float
        At least 0.2, below which draws overflow.

    Examples
    --------
    >>> round(float(mc.sampling.PolarStudentT(10).sample(100_000, mc.Philox()).std()), 1)
    1.1
    """

    degrees_of_freedom: float = attrs.field(converter=checked_number(Real(at_least=0.2)))

    def _trial(self, u: Array) -> tuple[Array, Any]:
        t, square = _bailey(u[0], u[1], self.degrees_of_freedom)
        return t, (square < 1.0) & (square > 0.0)

    def draw(self, size: int, source: RandomSource) -> Array:
        return _accepted(self, self._trial, size, source, 0.1)[0]


@attrs.frozen
class Mixture(Law):
    """One of several laws, chosen at random for each draw. Tested against the mixed CDF.

    Parameters
    ----------
    laws : list of Law or SciPy distribution
        All of numbers, or all of arrays of one shape.
    weights : list of float
        The probability of each. They sum to 1.

    Examples
    --------
    >>> from scipy import stats
    >>> law = mc.sampling.Mixture([stats.norm(0, 1), stats.norm(-5, 2)], [0.9, 0.1])
    >>> round(float(law.sample(65_536, mc.Sobol()).mean()), 2)
    -0.5
    """

    laws: tuple[Law, ...] = attrs.field(converter=checked(sequence_of(any_law)))
    weights: Array = attrs.field(converter=checked(checks.probabilities), **checks.BY_VALUE)

    def __attrs_post_init__(self) -> None:
        checks.require_shape("Mixture.weights", self.weights, (len(self.laws),))

    def draw(self, size: int, source: RandomSource) -> Array:
        chosen = category(self.weights, source.uniforms(range(size), range(1))[0])
        places = [np.flatnonzero(chosen == k) for k in range(len(self.laws))]
        parts = [
            law.draw(max(own.size, 1), checks.pool(source, f"component {k}"))
            for k, (law, own) in enumerate(zip(self.laws, places, strict=True))
        ]
        if len(shapes := {part.shape[1:] for part in parts}) > 1:
            raise InputError(f"Mixture.laws must have draws of one shape, got {sorted(shapes)}")
        out = np.empty((size, *shapes.pop()))
        for own, part in zip(places, parts, strict=True):
            out[own] = part[: own.size]
        return out
