"""A product that asks for conditional values, with their fits and the cost of their errors."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.boundaries import Boundaries
from mcframe.contracts.conditional import Fits
from mcframe.contracts.dry_run import DryPath, checked_cashflows, failure, title
from mcframe.contracts.forecasts import Forecast, Watch, Watched, Weight
from mcframe.contracts.forwarding import Picked
from mcframe.contracts.ledger import Followed, rows_to_follow
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Pilot, Product
from mcframe.contracts.shifting import weights_by_shifts
from mcframe.errors import SimulationError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.numerics.sums import add_scaled, weighted_sum
from mcframe.overrides import overridden

_TRIAL_PATHS, _LEAST_PATHS, _MOST_VALUES = 256, 2**10, 2**26


@attrs.frozen
class Price:
    """As a figure that depends on a product's decisions."""

    path: Path

    def jump(self, other: Followed, since: Value) -> Value:
        return 0.0

    def worth(self, flows: Sequence[tuple[float, Value]], before: Value) -> Value:
        return weighted_sum((self.path.discount(t), x) for t, x in flows if t >= 0)


class _Weighing(Watch):
    """Adds up the weighted misses, in today's money."""

    def __init__(self, weights: Mapping[Hashable, Weight]) -> None:
        self.left, self.total = dict(weights), 0.0

    def value(self, forecast: Forecast) -> Value:
        if weight := self.left.pop(forecast.key, None):
            self.total = add_scaled(
                self.total, weight(forecast), forecast.realised - forecast.value
            )
        return forecast.value


def _first(path: Path, count: int) -> Path:
    return path if count >= path.size else Picked(path, np.arange(count))


def boundaries_for_price(followed: Followed, pilot: Path) -> Boundaries | None:
    """On as many paths as fit in 512 MB. None if the product cannot be traced."""
    if not (rows := rows_to_follow(followed, _first(pilot, _TRIAL_PATHS))):
        return None
    return Boundaries.of(followed, Price(_first(pilot, max(_MOST_VALUES // rows, _LEAST_PATHS))))


@attrs.frozen(eq=False)
class Learnt(Product):
    """Each path also pays the fits' misses, weighted by the price's slope in each fitted value.

    That makes the price and its Greeks right to first order, with the fits held fixed.
    """

    product: Product
    fits: Fits
    fit_paths: int
    end: float
    """By when every miss is known."""
    weights: Mapping[Hashable, Weight] = attrs.Factory(dict)

    @classmethod
    def of(cls, product: Product, reads: Observations, pilot: Pilot) -> Learnt:
        path = pilot(product, None)
        fits = Fits(tuple(x for x in reads.assets if x != SHORT_RATE))
        learnt = cls(product, fits, path.size, max(reads.payments))
        try:
            with np.errstate(all="ignore"):
                list(checked_cashflows(learnt, path))
                if overridden(product._own_class(), "conditional_cashflows"):
                    list(learnt.conditional_cashflows(path))
                learnt.fits.is_open = False
                return attrs.evolve(learnt, weights=learnt._weights(path))
        except Exception as error:
            raise SimulationError(failure(product, error)) from error

    def _weights(self, path: Path) -> Mapping[Hashable, Weight]:
        if self.product._is_stationary:
            return {}
        found = boundaries_for_price(Followed(self, with_rules=False), path)
        return found.weights if found else weights_by_shifts(self, path)

    @property
    def _is_stationary(self) -> bool:
        return self.product._is_stationary

    @property
    def _title(self) -> str:
        return title(self.product)

    def _holders(self) -> dict[str, Any]:
        return {}

    def bind(self, market: Market) -> Product:
        return self

    def reads_on(self, market: Market) -> Observations:
        return self.product.reads_on(market)

    def diagnostics(self) -> Mapping[str, Any]:
        return {"fit_paths": self.fit_paths, **self.product.diagnostics()}

    def cashflows(self, path: Path) -> Cashflows:
        return self.fits.run(self.product.cashflows, path)

    def _own_class(self) -> type:
        return self.product._own_class()

    def known_controls(
        self, market: Market, models: Mapping[str, Any]
    ) -> Sequence[tuple[Product, float]]:
        return self.product.known_controls(market, models)

    def conditional_cashflows(self, path: Path) -> Cashflows:
        if self.weights:  # Only these flows correct a fit's error.
            return self.hedged_cashflows(path)
        return self.fits.run(self.product.conditional_cashflows, path, "conditional")

    def hedged_cashflows(self, path: Path) -> Cashflows:
        if not self.weights or isinstance(path, DryPath):
            yield from self.fits.run(self.product.hedged_cashflows, path)
            return
        watch = _Weighing(self.weights)
        yield from self.fits.run(self.product.hedged_cashflows, Watched(path, watch))
        yield self.end, watch.total / path.discount(self.end)
