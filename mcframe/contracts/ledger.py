"""One run of a product, with its fitted values traced to its decisions and its payments."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from mcframe.arrays import Value, held
from mcframe.contracts.dry_run import checked_cashflows
from mcframe.contracts.forecasts import Forecast, Watch, Watched, flip
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.contracts.regression import Regression
from mcframe.market.times import SAME_TIME
from mcframe.numerics.traced import UNTRACEABLE, Comparison, Tape, Traced, gradient, plain

_OVERSHOOT, _JUST = 1.25, 0.01
ROWS_FOR_EACH, TRIAL_PATHS = 8, 256
_LEAST_PATHS, _MOST_VALUES = 2**10, 2**26


class Choice(NamedTuple):
    """A decision that goes by the sign of a gap."""

    gap: Traced
    slopes: Mapping[Traced, Value]
    """The gap's, in each fitted value that it depends on."""
    time: float
    scale: Value
    """It is 0 where the gap means nothing, or no shift would change its sign."""
    is_open: Value
    comparison: Comparison | None = None
    """None for a rule's."""
    distance: Value = None
    """The multiple of the slopes by which the fitted values would close the gap."""

    def turns(self, other: Choice) -> Value:
        """Whether another comparison has the same boundary, as ``b >= a`` has with ``a > b``."""
        shares = 1 - _JUST, 1 + _JUST
        gaps = (other.gap.given(_moved(self.slopes, x * self.distance)) for x in shares)
        before, after = map(other.comparison.outcome, gaps)  # type: ignore[union-attr]
        return before != after


def _moved(slopes: Mapping[Traced, Value], distance: Value) -> dict[Traced, Value]:
    return {x: x.held() + distance * slope for x, slope in slopes.items()}


@attrs.frozen(eq=False)
class Followed(Product):
    """A product whose decisions pass no derivative, and whose fitted values move in outline."""

    product: Product
    outlines: Mapping[Hashable, Regression] = attrs.Factory(dict)
    """Rough fits in place of polynomials, whose slopes are wild where no pilot path was."""
    flips: Mapping[Hashable, Sequence[Value]] = attrs.Factory(dict)
    """By forecast, the gaps at which to decide the other way. They are infinite on other paths."""
    with_rules: bool = True
    """Whether exercise rules are followed too, and not conditional values alone."""

    def cashflows(self, path: Path) -> Cashflows:
        flows = self.product.cashflows(Watched(path, Ledger(self, wants_misses=False)))
        return ((when, plain(x)) for when, x in flows)

    def exercises(self, path: Path) -> Iterator[tuple[float, Value]]:
        return self.product.exercises(Watched(path, Ledger(self, wants_misses=False)))  # type: ignore[attr-defined,no-any-return]


class Ledger(Watch):
    def __init__(self, followed: Followed, wants_misses: bool, last: float = np.inf) -> None:
        super().__init__(wants_misses and followed.with_rules)
        self.followed, self.wants_misses, self._last = followed, wants_misses, last
        self.tape = Tape(wants_misses, followed.flips)
        self.values: dict[Hashable, Traced] = {}
        self.forecasts: dict[Traced, Forecast] = {}
        self.flows: list[tuple[float, Value]] = []
        self.hedges: list[tuple[Any, Value]] = []

    @classmethod
    def of(cls, followed: Followed, path: Path) -> Ledger:
        own = cls(followed, wants_misses=True)
        own.flows += checked_cashflows(followed.product, Watched(path, own))
        return own

    def value(self, forecast: Forecast) -> Value:
        if (key := forecast.key) not in self.values:
            value = forecast.value if forecast.shape else held(forecast.value)
            if key in self.followed.outlines:
                outline = self.followed.outlines[key](forecast.variables, 0.0)  # type: ignore[arg-type]
                value = value + (outline - held(outline))
            self.values[key] = Traced(self.tape, value, key)
            if self.wants_misses:
                self.forecasts[self.values[key]] = forecast
        return self.values[key]

    def hedged(self, flows: Cashflows) -> None:
        self.hedges += flows if self.wants_misses else ()

    def flipped(self, key: Hashable, t: float, taken: Value, share: Value) -> Value:
        marks = self.followed.flips.get(key)
        return flip(taken, share, marks[0]) if marks and t < self._last + SAME_TIME else taken

    def until(self, now: float) -> Ledger:
        return Ledger(self.followed, wants_misses=False, last=min(now, self._last))

    def recalled(self, key: Hashable, value: Value) -> Value:
        return Traced(self.tape, value, key)

    def miss(self, key: Hashable) -> Value:
        forecast = self.forecasts[value := self.values[key]]
        return plain(forecast.realised) - value.value * forecast.scale

    def choices(self) -> list[Choice]:
        """The rules' own, and then each comparison that the product made with a fitted value."""
        rules = (
            self._by_rule(gap, x) for gap, x in self.forecasts.items() if x.is_open is not None
        )
        return [*rules, *map(self._by_comparison, self.tape.comparisons)]

    def _by_rule(self, gap: Traced, forecast: Forecast) -> Choice:
        """Unless it is stationary, a choice that is never reached still moves the earlier fits."""
        scale = held(forecast.scale)
        is_open = held(forecast.is_open) if self.followed.product._is_stationary else scale > 0
        return Choice(gap, {gap: 1.0}, forecast.time, scale, is_open)

    def _by_comparison(self, comparison: Comparison) -> Choice:
        slopes, size = gradient(gap := comparison.gap), gap.held()
        distance = -size / np.maximum(sum(x * x for x in slopes.values()), 1e-200)
        beyond, at = (gap.given(_moved(slopes, x * distance)) for x in (_OVERSHOOT, 1.0))
        can_flip = beyond * size < 0
        # A secant step, in case the gap is not linear in them.
        distance = distance * size / np.where(can_flip, size - at, 1.0)
        time = max(self.forecasts[x].time for x in slopes)
        return Choice(gap, slopes, time, 1.0 * can_flip, 1.0 * can_flip, comparison, distance)


def rows_to_follow(followed: Followed, path: Path) -> int:
    """How many a ledger holds. It is 0 unless tracing works and leaves the payments alone."""
    try:
        ledger = Ledger.of(followed, path)
    except UNTRACEABLE:
        return 0
    pairs = zip(ledger.flows, checked_cashflows(followed.product, path), strict=True)
    is_same = all(np.allclose(plain(x), own, rtol=1e-9, atol=1e-9) for (_, x), (_, own) in pairs)
    return is_same * (ROWS_FOR_EACH * (1 + len(ledger.values)) + ledger.tape.count)


def most_paths(rows: int) -> int:
    """For a pilot that holds so many rows, within 512 MB."""
    return max(_MOST_VALUES // rows, _LEAST_PATHS)
