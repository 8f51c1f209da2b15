"""Fitted values, laid open to whoever must allow for their errors and their moves.

A fit's misses have mean zero in every state. So any figure may add them with a weight that is a
function of the state. If that is the figure's slope in the fitted value, it no longer feels the fit
to first order, and its derivatives are those of a fit that is made again under each bump.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held
from mcframe.compiler.elementary import where
from mcframe.compiler.formulas import fused
from mcframe.contracts.forwarding import Forwarding
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows
from mcframe.contracts.regression import Regression
from mcframe.contracts.splines import Splines, fit_splines

_CLOSE = 0.3
"""The share of the paths that are close to a boundary, unless few are on one side of it."""
_LEAST_PATHS = 8


def as_rows(path: Path, value: Value) -> Array:
    """One for each path, and with no derivative."""
    value = held(value)
    is_row = np.shape(value) == (path.size,) and getattr(value, "dtype", None) == np.float64
    return value if is_row else np.zeros(path.size) + value


class Forecast(NamedTuple):
    """One conditional value, in the money of its time."""

    key: Hashable
    time: float
    value: Value
    realised: Value
    """What the path goes on to pay, times ``scale``."""
    variables: Sequence[Value]
    """What the value is a function of. These and ``realised`` pass derivatives."""
    shape: Splines | None = None
    """The fit, if it is by broken lines."""
    scale: Value = 1.0
    """How much of the trade the value is for. It is 0 in states where it means nothing."""
    is_open: Value = None
    """Only for a rule, whose value is what exercise gains: 1 where the trade comes to it."""


class Watch:
    """Sees the fitted values of one run of a product. This one changes nothing."""

    wants_misses = True

    def __init__(self, with_rules: bool = False) -> None:
        self._with_rules, self._rules = with_rules, set[Hashable]()

    def value(self, forecast: Forecast) -> Value:
        """What the product is given."""
        return forecast.value

    def rule(self, rule: Hashable, forecasts: Callable[[], Iterable[Forecast]]) -> None:
        """An exercise rule is about to be used. Its forecasts come from the last date backward."""
        if self._with_rules and rule not in self._rules:
            self._rules.add(rule)
            for forecast in forecasts():
                self.value(forecast)

    def hedged(self, flows: Cashflows) -> None:
        """Flows with mean zero that its misses include, though the product does not pay them."""

    def flipped(self, key: Hashable, t: float, taken: Value, share: Value) -> Value:
        """How much of a share is exercised, where a rule's forecast would take so much."""
        return taken

    def until(self, now: float) -> Watch | None:
        """For a run with another future, which must decide as this one does up to a time."""
        return None

    def recalled(self, key: Hashable, value: Value) -> Value:
        """What such a run is given, for a value that this one has had."""
        return value


class Watched(Forwarding):
    def __init__(self, inner: Path, watch: Watch | None) -> None:
        super().__init__(inner)
        self._watcher = watch

    def gain(self, asset: str, start: float, end: float) -> Value | None:
        return self.inner.gain(asset, start, end)


@fused()
def flip(taken: Value, share: Value, mark: Value) -> Value:
    return where(mark < np.inf, share - taken, taken)


@fused(continuous=True)
def near(gap: Value, inverse_width: float) -> Value:
    u = gap * inverse_width
    return 1.0 / (1.0 + u * u)


def inverse_width(gap: Array) -> float:
    """Of the gaps that are close to zero. It is 0 if nearly all have one sign."""
    rarer = min(int(np.sum(gap > 0)), int(np.sum(gap < 0)))
    if rarer < _LEAST_PATHS:
        return 0.0
    count = int(_CLOSE * min(4 * rarer, gap.size))
    width = float(np.partition(np.abs(gap), count)[count])
    return width and 1 / width


@attrs.frozen(eq=False)
class Weight:
    """A figure's slope in a fitted value, as a function of the state."""

    fit: Splines | Regression
    inverse_width: float = 0.0

    @classmethod
    def of(cls, path: Path, forecast: Forecast, slope: Value, sampled: Value = 1.0) -> Weight:
        """From the slope on each pilot path where ``sampled`` is above 0."""
        paths = np.flatnonzero(as_rows(path, forecast.scale * sampled) > 0)
        rows = forecast.value, forecast.realised, forecast.scale, slope, *forecast.variables
        gap, realised, scale, slope, *variables = (as_rows(path, x)[paths] for x in rows)
        if forecast.is_open is None:
            shape = forecast.shape or fit_splines(variables, realised)
            return cls(shape.alike(variables, slope, 0))
        closeness = near(gap, inverse := inverse_width(gap)) * scale
        fit = Regression.weighted(variables, gap, slope / closeness, np.sqrt(closeness))
        return cls(fit, inverse)

    def __call__(self, forecast: Forecast) -> Value:
        """A derivative through it would only add noise, as the misses have mean zero."""
        gap, variables = held(forecast.value), list(map(held, forecast.variables))
        if isinstance(self.fit, Splines):
            return self.fit(variables)
        return self.fit(variables, gap) * near(gap, self.inverse_width)
