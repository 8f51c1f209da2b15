"""The base of the products that the engine puts around a fitted one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from mcframe.contracts.dry_run import title
from mcframe.contracts.observations import Observations
from mcframe.contracts.product import Pilot, Product
from mcframe.market.market import Market


@attrs.frozen(eq=False)
class Wrapper(Product):
    product: Product

    @property
    def _title(self) -> str:
        return title(self.product)

    @property
    def _is_stationary(self) -> bool:
        return self.product._is_stationary

    @property
    def _feels_rule(self) -> bool:
        return self.product._feels_rule

    def _own_class(self) -> type:
        return self.product._own_class()

    def bind(self, market: Market) -> Product:
        return self

    def fit(self, pilot: Pilot) -> Product:
        return self

    def reads_on(self, market: Market) -> Observations:
        return self.product.reads_on(market)

    def known_controls(
        self, market: Market, models: Mapping[str, Any]
    ) -> Sequence[tuple[Product, float]]:
        return self.product.known_controls(market, models)
