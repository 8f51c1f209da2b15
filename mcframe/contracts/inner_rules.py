"""A trade that holds another's exercise rule, for its Greeks.

The rule is the best for the inner trade alone. The outer one's value jumps at its boundary, so
derivatives must follow that.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.boundaries import Boundaries
from mcframe.contracts.dry_run import DryPath, checked_cashflows, title
from mcframe.contracts.forecasts import as_rows
from mcframe.contracts.learnt import Learnt, Price, boundaries_for_price
from mcframe.contracts.ledger import Followed
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Combination, Expired, Pilot, Product
from mcframe.market.market import Market


def _holds_a_rule(product: Any) -> bool:
    if isinstance(product, Learnt):
        return _holds_a_rule(product.product)
    if isinstance(product, Combination):
        return any(map(_holds_a_rule, product.legs))
    if product._is_stationary:
        return False
    terms = getattr(getattr(product, "terms", None), "terms", getattr(product, "terms", None))
    parts = [*product._parts(), *(terms._parts() if isinstance(terms, Product) else ())]
    return any("exercise_dates" in part.diagnostics() for part in parts)


def _only_scales(product: Product, path: Path) -> bool:
    """Whether its value on each path is multiples of its parts', plus what it pays alone.

    Then their rules are the best for it too, and following them would only add noise.
    """
    parts = list(product._parts())
    if not parts or any(map(_holds_a_rule, parts)):
        return False

    def worth(own: Product) -> Array:
        return as_rows(path, Price(path).worth(list(checked_cashflows(own, path)), np.inf))

    try:
        change = worth(product) - worth(product._replace_parts(lambda _: Expired()))
    except Exception:  # A user's class need not work with other parts.
        return False
    rows = np.array(list(map(worth, parts))).T
    left = change - rows @ np.linalg.lstsq(rows, change, rcond=None)[0]
    return bool(np.abs(left).max() < 1e-9 * np.abs(change).max())


@attrs.frozen(eq=False)
class _WithBoundaries(Product):
    product: Product
    boundaries: Boundaries
    end: float

    @property
    def _title(self) -> str:
        return title(self.product)

    def bind(self, market: Market) -> Product:
        return self

    def reads_on(self, market: Market) -> Observations:
        return self.product.reads_on(market)

    def diagnostics(self) -> Mapping[str, Any]:
        return self.product.diagnostics()

    def cashflows(self, path: Path) -> Cashflows:
        return self.product.cashflows(path)

    def hedged_cashflows(self, path: Path) -> Cashflows:
        if isinstance(path, DryPath):
            yield from self.cashflows(path)
            return
        yield from self.boundaries.product.cashflows(path)
        yield self.end, self.boundaries.terms(Price(path)) / path.discount(self.end)


def following_inner_rules(product: Product, reads: Observations, pilot: Pilot) -> Product:
    if not _holds_a_rule(product):
        return product
    with np.errstate(all="ignore"):
        if _only_scales(product, path := pilot(product, None)):
            return product
        found = boundaries_for_price(Followed(product), path)
    return _WithBoundaries(product, found, max(reads.payments)) if found else product
