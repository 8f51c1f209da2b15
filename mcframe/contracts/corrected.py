"""A product whose price feels its fits, with the terms that take their errors out of it.

A best choice does not feel its fit. A value that is paid or sets off a trigger does, and so does a
rule that is the best only for a trade inside this one.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.contracts.boundaries import Boundaries
from mcframe.contracts.dry_run import DryPath, checked_cashflows, failure
from mcframe.contracts.forecasts import Forecast, Watch, Watched, Weight, as_rows
from mcframe.contracts.forwarding import Picked
from mcframe.contracts.ledger import TRIAL_PATHS, Followed, most_paths, rows_to_follow
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Combination, Expired, Pilot, Product
from mcframe.contracts.shifting import weights_by_shifts
from mcframe.contracts.wrapper import Wrapper
from mcframe.errors import SimulationError
from mcframe.numerics.sums import add_scaled, weighted_sum

_PATHS_TO_TELL_SCALING = 2**12


@attrs.frozen
class _Price:
    """As a figure that depends on a product's decisions."""

    path: Path

    def jump(self, other: Followed, since: Value) -> Value:
        return 0.0

    def worth(self, flows: Sequence[tuple[float, Value]], before: Value) -> Value:
        return weighted_sum((self.path.discount(t), x) for t, x in flows if t >= 0)


class _Weighing(Watch):
    """Adds up the weighted misses, in today's money."""

    def __init__(self, weights: Mapping[Hashable, Weight], with_rules: bool) -> None:
        super().__init__(with_rules)
        self.left, self.total = dict(weights), 0.0

    def value(self, forecast: Forecast) -> Value:
        if weight := self.left.pop(forecast.key, None):
            miss = forecast.realised - forecast.value * forecast.scale
            self.total = add_scaled(self.total, weight(forecast), miss)
        return forecast.value


def _first(path: Path, count: int) -> Path:
    return path if count >= path.size else Picked(path, np.arange(count))


def _only_scales(product: Product, pilot: Pilot) -> bool:
    """Whether its value on each path is multiples of its parts', plus what it pays alone.

    Then their rules are the best for it too, and following them would only add noise.
    """
    parts = list(product._parts())
    if type(product) is Combination:
        return all(_only_scales(x, pilot) for x in parts if x._feels_rule)
    if not parts or any(x._feels_rule for x in parts):
        return False
    path = pilot(product, _PATHS_TO_TELL_SCALING)

    def worth(own: Product) -> Array:
        return as_rows(path, _Price(path).worth(list(checked_cashflows(own, path)), np.inf))

    try:
        change = worth(product) - worth(product._replace_parts(lambda _: Expired()))
    except Exception:  # A user's class need not work with other parts.
        return False
    rows = np.array(list(map(worth, parts))).T
    left = change - rows @ np.linalg.lstsq(rows, change, rcond=None)[0]
    return bool(np.abs(left).max() < 1e-9 * np.abs(change).max())


def with_whole_parts(product: Product, pilot: Pilot) -> Product:
    """A trade that does more than scale an American is given one rule's flows, and not a blend."""
    if type(product) is Combination:
        return product._changed(lambda leg: with_whole_parts(leg, pilot))
    if product._is_stationary or (one := product._as_one_trade()) is product:
        return product
    with np.errstate(all="ignore"):
        return product if _only_scales(product, pilot) else one


@attrs.frozen(eq=False)
class Corrected(Wrapper):
    """Each path also pays the fits' misses, weighted by the price's slope in each fitted value.

    That makes the price and its Greeks right to first order, with the fits held fixed.
    """

    weights: Mapping[Hashable, Weight]
    end: float
    """By when every miss is known."""
    boundaries: Boundaries | None = None
    """Only if it feels a rule. Its value jumps where that rule's choice changes."""
    is_for_greeks: bool = False

    @classmethod
    def where_needed(cls, product: Product, reads: Observations, pilot: Pilot) -> Product:
        if product._is_stationary:
            return product
        try:
            with np.errstate(all="ignore"):
                with_rules = product._feels_rule and not _only_scales(product, pilot)
                if not (with_rules or reads.asks_values):
                    return product
                own = cls._of(Followed(product, with_rules=with_rules), reads, pilot(product, None))
        except Exception as error:
            raise SimulationError(failure(product, error)) from error
        return own if own.weights or own.boundaries else product

    @classmethod
    def _of(cls, followed: Followed, reads: Observations, path: Path) -> Corrected:
        product, end = followed.product, max(reads.payments)
        if not (rows := rows_to_follow(followed, _first(path, TRIAL_PATHS))):
            return cls(product, weights_by_shifts(product, path), end)
        found = Boundaries.of(followed, _Price(_first(path, most_paths(rows))))
        return cls(product, found.weights, end, found if followed.with_rules else None)

    def bias_of_dates(self) -> Product | None:
        return self.product.bias_of_dates()

    def cashflows(self, path: Path) -> Cashflows:
        return self.product.cashflows(path)

    def conditional_cashflows(self, path: Path) -> Cashflows:
        return self.hedged_cashflows(path)  # Only these flows correct a fit's error.

    def hedged_cashflows(self, path: Path) -> Cashflows:
        if isinstance(path, DryPath):
            yield from self.cashflows(path)
        elif self.boundaries and self.is_for_greeks:
            yield from self.boundaries.product.cashflows(path)
            yield self.end, self.boundaries.terms(_Price(path)) / path.discount(self.end)
        else:
            watch = _Weighing(self.weights, with_rules=bool(self.boundaries))
            yield from self.product.hedged_cashflows(Watched(path, watch))
            yield self.end, watch.total / path.discount(self.end)
