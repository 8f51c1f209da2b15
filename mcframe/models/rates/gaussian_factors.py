"""A short rate that is a sum of Ornstein-Uhlenbeck factors and a curve: its moments and bonds."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import exp
from mcframe.dynamics.periods import changes, spans as spans_of, value_from
from mcframe.market.curves import ZeroCurve
from mcframe.models.rates.mean_reversion import affine_bond
from mcframe.models.square_root import decay_time
from mcframe.numerics.sums import weighted_sum

# Highest power first. Below _SMALL they are exact to rounding, where the closed forms cancel.
# It is not round, as a speed times a time that is exactly on it would lose its adjoint.
_SMALL = 0.0493
_FIRST_SERIES = [(-1) ** k / math.factorial(k + 2) for k in reversed(range(8))]
_SECOND_SERIES = [
    (-1) ** k * (2 ** (k + 2) - 2) / math.factorial(k + 3) for k in reversed(range(8))
]


def integrals(speed: Value, t: float) -> tuple[Value, Value, Value]:
    """B(t) = (1 - exp(-speed t)) / speed, and the integrals of B and of its square up to ``t``."""
    span, u = decay_time(speed, t), speed * t
    if abs(u) > _SMALL:
        first = (t - span) / speed
        return span, first, (first - 0.5 * span * span) / speed
    first = second = 0.0
    for a, b in zip(_FIRST_SERIES, _SECOND_SERIES, strict=True):
        first, second = first * u + a, second * u + b
    return span, first * t**2, second * t**3


_NODES, _WEIGHTS = (x.tolist() for x in np.polynomial.legendre.leggauss(4))


def cross_integrals(a: Value, b: Value, t: float) -> tuple[Value, Value]:
    """Up to ``t``, the integrals of exp(-a u) B_b(u) and of B_a(u) B_b(u)."""
    if a is b:
        span, _, second = integrals(a, t)
        return 0.5 * span * span, second
    if abs(b * t) > _SMALL:
        mixed = (decay_time(a, t) - decay_time(a + b, t)) / b
        span, first, _ = integrals(a, t)
        return mixed, (first - (span * decay_time(b, t) - mixed)) / b
    if abs(a * t) > _SMALL:
        mixed, both = cross_integrals(b, a, t)
        return decay_time(a, t) * decay_time(b, t) - mixed, both
    mixed = both = 0.0
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        u = 0.5 * t * (1 + node)
        own, other = decay_time(a, u), decay_time(b, u) * (0.5 * t * weight)
        mixed, both = mixed + (1.0 - a * own) * other, both + own * other
    return mixed, both


class Moments(NamedTuple):
    """Of the factors, and of their sum's integral from today."""

    covariance: list[list[Value]]
    with_integral: list[Value]
    of_integral: Value


@attrs.frozen(eq=False)
class GaussianFactors:
    """Each factor starts at 0. What it has worked out is kept, since trades ask again and again."""

    speeds: Sequence[Value]
    vols: Sequence[Any]
    """Each a number, or by period."""
    correlation: Value
    curve: ZeroCurve
    _kept: dict[Any, Any] = attrs.field(factory=dict, init=False)

    def _once(self, make: Any, *args: float) -> Any:
        if (key := (make.__name__, *args)) not in self._kept:
            self._kept[key] = make(*args)
        return self._kept[key]

    def _spans(self, life: float) -> list[Value]:
        return [decay_time(speed, life) for speed in self.speeds]

    def spans(self, life: float) -> list[Value]:
        """How much each factor lowers the log of a bond with so long to live."""
        return self._once(self._spans, round(life, 12))  # type: ignore[no-any-return]

    def _log_discount(self, t: float) -> Value:
        return -self.curve.zero_rate(t) * t

    def _pair(self, i: int, j: int, length: float) -> tuple[Value, Value, Value]:
        a, b = self.speeds[i], self.speeds[j]
        return decay_time(a + b, length), *cross_integrals(a, b, length)

    def _advanced(self, old: Moments, start: float, length: float) -> Moments:
        own, spans = range(len(self.speeds)), self.spans(length)
        kept = [1.0 - speed * span for speed, span in zip(self.speeds, spans, strict=True)]
        vols = [value_from(vol, start) for vol in self.vols]
        new, crossed = (
            [[0.0] * len(own) for _ in own],
            [x * k for x, k in zip(old.with_integral, kept, strict=True)],
        )
        total = old.of_integral + 2.0 * sum(
            x * b for x, b in zip(old.with_integral, spans, strict=True)
        )
        for i, j in itertools.product(own, own):
            size, before = (
                vols[i] * vols[j] * (1.0 if i == j else self.correlation),
                old.covariance[i][j],
            )
            decayed, mixed, both = self._once(self._pair, i, j, round(length, 12))
            new[i][j] = before * kept[i] * kept[j] + size * decayed
            crossed[i] = crossed[i] + before * kept[i] * spans[j] + size * mixed
            total = total + before * spans[i] * spans[j] + size * both
        return Moments(new, crossed, total)

    def _moments(self, t: float) -> Moments:
        count, starts = len(self.speeds), [0.0, *self._once(self._changes)]
        if t <= 0:
            return Moments([[0.0] * count] * count, [0.0] * count, 0.0)
        k = bisect.bisect_left(starts, t) - 1
        for start in starts[
            : k * (("_moments", starts[k]) not in self._kept)
        ]:  # In order, so not deep.
            self.moments(start)
        return self._advanced(self.moments(starts[k]), starts[k], t - starts[k])

    def _changes(self) -> list[float]:
        return changes(*self.vols)

    def moments(self, t: float) -> Moments:
        return self._once(self._moments, t)  # type: ignore[no-any-return]

    def mean_rate(self, t: float) -> Value:
        h = 1e-6  # From the right, because the forward rate jumps at a pillar.
        now, later = self.curve.zero_rate(t), self.curve.zero_rate(t + h)
        return later + t * (later - now) / h + sum(self.moments(t).with_integral)

    def _mean_accrued(self, t: float) -> Value:
        return 0.5 * self.moments(t).of_integral - self._once(self._log_discount, t)

    def mean_accrued(self, t: float) -> Value:
        return self._once(self._mean_accrued, t)

    def bond(self, t: float, maturity: float, factors: Sequence[Value]) -> Value:
        (covariance, crossed, _), spans = self.moments(t), self.spans(maturity - t)
        log_scale = self._once(self._log_discount, maturity) - self._once(self._log_discount, t)
        for span, row, own in zip(spans, covariance, crossed, strict=True):
            log_scale = log_scale - span * (
                own + 0.5 * sum(x * b for x, b in zip(row, spans, strict=True))
            )
        if len(spans) == 1:
            return affine_bond(log_scale, spans[0], factors[0])
        return exp(weighted_sum(((-b, x) for b, x in zip(spans, factors, strict=False)), log_scale))

    def log_bond_loadings(self, t: float, until: float, maturities: Sequence[float]) -> Array:
        """By maturity, on independent normals, at a time.

        A bond that matures before ``until`` is reinvested until then, at the short rate.
        """
        values, vectors = np.linalg.eigh(np.array(self.moments(t).covariance, float))
        loadings = -np.array([self.spans(end - t) for end in maturities]) @ (
            vectors * np.sqrt(values.clip(0))
        )
        if until <= t:
            return loadings  # type: ignore[no-any-return]
        later = self.moments(0.0)
        for start, end in spans_of(t, until, *self.vols):
            later = self._advanced(later, start, end - start)
        is_reinvested = np.array(maturities) < until - 1e-9
        return np.c_[loadings, is_reinvested * math.sqrt(later.of_integral)]  # type: ignore[no-any-return]
