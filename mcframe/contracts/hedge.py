"""A fitted delta hedge. Its gains are worth nothing, and cancel most of a trade's noise."""

from __future__ import annotations

import itertools

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import maximum, minimum
from mcframe.compiler.formulas import fused
from mcframe.contracts.regression import is_wide, safe_log, solved

_DEGREE, _MOST_PATHS, _PATHS_PER_TERM = 5, 2**13, 20
_GROWS = 0.1
"""A correlation with the price, above which the value is taken to grow with it."""


@fused()
def _squeezed(x: Value, centre: float, inverse_scale: float) -> Value:
    """The real line in [-1, 1], where a polynomial flattens out as a delta does."""
    u = minimum(maximum((x - centre) * inverse_scale, -1.0), 1.0)
    return u * (1.875 - u * u * (1.25 - 0.375 * u * u))


@fused()
def _quintic(u: Value, c0: float, c1: float, c2: float, c3: float, c4: float, c5: float) -> Value:
    return c0 + u * (c1 + u * (c2 + u * (c3 + u * (c4 + u * c5))))


@fused()
def _per_price(cash: Value, price: Value) -> Value:
    return cash / maximum(price, 1e-100)


@attrs.frozen(eq=False)
class Hedge:
    """The units of an asset to hold over one period, as a smooth function of its opening price."""

    centre: float
    inverse_scale: float
    in_logs: bool
    in_cash: bool
    """Whether the polynomial is the holding's value, which for a put is what stays bounded."""
    coefficients: tuple[float, ...] = ()

    @classmethod
    def fit(cls, price: Array, gain: Array, value: Array) -> Hedge:
        """The one whose gains explain most of ``value``, beyond what the price itself does."""
        in_logs = is_wide(price)
        price, gain, value = (x if in_logs else x[:_MOST_PATHS] for x in (price, gain, value))
        in_cash = in_logs and bool(np.corrcoef(price, np.abs(value))[0, 1] < _GROWS)
        # With a long tail, what matters is where the paths that pay are.
        seen = safe_log(price[np.abs(value) >= 0.1 * np.abs(value).mean()]) if in_logs else price
        few = np.sort(seen[:512])
        low, centre, high = (float(few[int(share * few.size)]) for share in (0.1, 0.5, 0.9))
        scale = 0.65 / (high - low) if high - low > 1e-9 * abs(centre) else 0.0
        return cls(centre, scale, in_logs, in_cash)._fitted(price, gain, value)

    def _fitted(self, price: Array, gain: Array, value: Array) -> Hedge:
        u, terms = self._variable(price), min(_DEGREE + 1, price.size // _PATHS_PER_TERM)
        terms = terms if self.inverse_scale else min(terms, 1)
        terms *= bool(
            gain.std() > 1e-9 * np.median(np.abs(price[:512]))
        )  # Else the gains are rounding.
        if not terms:
            return attrs.evolve(self, coefficients=(0.0,) * (_DEGREE + 1))
        rows = np.empty((2 * terms + 2, price.size))
        rows[0], rows[1] = (_per_price(gain, price) if self.in_cash else gain), 1.0
        for k in range(2, 2 * terms):
            np.multiply(rows[k - 2], u, out=rows[k])
        rows[-2], rows[-1] = price, value
        if self.in_logs and not self.in_cash:  # The value and its errors grow with the price.
            size = price + np.abs(value).mean()
            rows[:-2:2] /= size
            rows[-2:] /= size
        sums = rows @ rows.T
        sizes = np.sqrt(sums.diagonal()[:-1]) + 1e-150
        slopes = solved(sums[:-1, :-1], sums[:-1, -1], sizes)
        padded = *slopes[: 2 * terms : 2].tolist(), *[0.0] * (_DEGREE + 1 - terms)
        return attrs.evolve(self, coefficients=padded)

    def _variable(self, price: Value) -> Value:
        return _squeezed(
            safe_log(price) if self.in_logs else price, self.centre, self.inverse_scale
        )

    def __call__(self, price: Value) -> Value:
        holding = _quintic(self._variable(price), *self.coefficients)
        return _per_price(holding, price) if self.in_cash else holding


def without_gains(values: Array, price: Array, gain: Array) -> Array:
    """Rows of values, each less the gains of a rough hedge of its own."""
    low, centre, high = np.quantile(price[:512], (0.1, 0.5, 0.9))
    u = _squeezed(price, centre, 0.65 / (high - low) if high > low else 0.0)
    rows = np.array(list(itertools.accumulate([u] * _DEGREE, np.multiply, initial=gain)))
    gram = rows @ rows.T
    sums = rows @ values.T - np.outer(rows.sum(axis=1), values.mean(axis=1))
    return values - np.linalg.lstsq(gram, sums, rcond=1e-10)[0].T @ rows  # type: ignore[no-any-return]
