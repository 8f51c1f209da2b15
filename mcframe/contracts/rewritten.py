"""Products that turn into simpler ones on a market, and users' subclasses of them."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs

from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Pilot, Product
from mcframe.market.market import Market
from mcframe.overrides import overridden


class Rewritten(Product):
    """A product that :meth:`bind` turns into simpler ones, once its dates are known."""

    @abstractmethod
    def rewritten(self, market: Market) -> Product:
        """The simpler product, bound to the market.

        :meta private:
        """

    def bind(self, market: Market) -> Product:
        simpler = self.rewritten(market)
        return _Subclassed(self, simpler, market) if self._overrides(market) else simpler

    def _overrides(self, market: Market) -> list[str]:
        """The methods of a user's subclass that the simpler product would pass over."""
        hooks = "known_controls", "conditional_cashflows"
        return overridden(type(self), "cashflows", "observations", "fit", "diagnostics", *hooks)

    def _standing_for(self, simpler: Product) -> Self:
        """A copy whose ``super().cashflows`` are those of ``simpler``."""
        twin = copy.copy(self)
        vars(twin).update(vars(self), __simpler__=simpler)
        return twin

    def cashflows(self, path: Path) -> Cashflows:
        return (vars(self).get("__simpler__") or self.rewritten(path.market)).cashflows(path)

    def reads_on(self, market: Market) -> Observations:
        return self.bind(market).reads_on(market)


@attrs.frozen(eq=False)
class _Subclassed(Product):
    """A user's subclass of a rewritten product, with its own methods around the simpler one's."""

    terms: Rewritten
    simpler: Product
    market: Market

    @property
    def _title(self) -> str:
        return type(self.terms).__name__

    def _holders(self) -> dict[str, Any]:
        return {"simpler": self.simpler}

    def bind(self, market: Market) -> Product:
        return self

    def fit(self, pilot: Pilot) -> Product:
        terms: Any = self.terms.fit(pilot) if overridden(type(self.terms), "fit") else self.terms
        if not isinstance(terms, Rewritten):
            return terms
        simpler = self.simpler if terms is self.terms else terms.rewritten(self.market)
        return attrs.evolve(self, terms=terms, simpler=simpler.fit(pilot))

    def cashflows(self, path: Path) -> Cashflows:
        is_own = "cashflows" in self.terms._overrides(self.market)
        return (self.terms._standing_for(self.simpler) if is_own else self.simpler).cashflows(path)

    def conditional_cashflows(self, path: Path) -> Cashflows:
        return self.terms._standing_for(self.simpler).conditional_cashflows(path)

    def known_controls(
        self, market: Market, models: Mapping[str, Any]
    ) -> Sequence[tuple[Product, float]]:
        return self.terms.known_controls(market, models)

    @property
    def _is_stationary(self) -> bool:
        return self.simpler._is_stationary and not {"cashflows", "fit"} & {
            *self.terms._overrides(self.market)
        }

    def _own_class(self) -> type:
        return type(self.terms)

    def reads_on(self, market: Market) -> Observations:
        declared = [self.terms.observations() for _ in overridden(type(self.terms), "observations")]
        return Observations.union([super().reads_on(market), *declared], market)

    def diagnostics(self) -> Mapping[str, Any]:
        return {**self.simpler.diagnostics(), **self.terms.diagnostics()}
