"""One asset's part in a model of several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from mcframe.arrays import Value
from mcframe.dynamics.base import Discretization, Model
from mcframe.dynamics.diffusion import DiffusionModel, volatility_of
from mcframe.dynamics.states import State, entries_of, is_several, with_entry
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.validation import brief

DIAGONAL, INDEPENDENT, CORRELATED = "diagonal", "independent", "correlated"
"""How a model's prices follow its normals: each its own, each a mix of its own, or sharing some."""


@attrs.frozen
class MemberView(AssetView):
    """An asset's own market, with the one that its model sees."""

    joint: AssetView


@attrs.frozen(repr=False)
class Member(Model):
    """Every member has the whole state. Only the first holds the model, until they are bound."""

    model: Any
    names: tuple[str, ...]
    index: int
    coupling: str = DIAGONAL

    def __repr__(self) -> str:
        return repr(self.model)

    @property
    def _title(self) -> str:
        return type(self.model).__name__

    @property
    def factors(self) -> int:
        """Each has one while they last, and the first has all that are left over."""
        count = self.model.factors
        return int(self.index < count) + (max(count - len(self.names), 0) if not self.index else 0)

    @property
    def positive(self) -> bool:
        return self.model.positive

    @property
    def knows_future(self) -> bool:
        return self.model.knows_future

    @property
    def state_names(self) -> Sequence[str]:
        return self.model.state_names

    @property
    def _state_is_prices(self) -> bool:
        return type(self.model).price is Model.price

    def bind(self, market: Market, asset: str) -> Model:
        return attrs.evolve(self, model=self.model.bind(market, self.names))

    def default_scheme(self) -> Discretization:
        return self.model.default_scheme()

    def breakpoints(self) -> Sequence[float]:
        return self.model.breakpoints()

    def diagnostics(self) -> Mapping[str, Any]:
        return self.model.diagnostics()

    def initial_state(self, market: Any) -> State:
        return self.model.initial_state(market.joint)

    def _one_each(self, method: str, values: Any) -> Any:
        values = tuple(values) if isinstance(values, list) else values
        if not is_several(values) or len(values) != len(self.names):
            raise InputError(
                f"{self._title}.{method} must give one value for each of {brief(self.names)}, got "
                f"{brief(values)}"
            )
        return values

    def prices(self, t: float, state: State, market: Any) -> Sequence[Value]:
        if self._state_is_prices:
            return self._one_each("initial_state", entries_of(state)[: len(self.names)])
        return self._one_each("price", self.model.price(t, state, market.joint))

    def price(self, t: float, state: State, market: Any) -> Value:
        return self.prices(t, state, market)[self.index]

    def with_price(self, t: float, state: State, price: Value, market: Any) -> State | None:
        if type(self.model).with_price is Model.with_price:
            return with_entry(state, self.index, price) if self._state_is_prices else None
        prices = with_entry(self.prices(t, state, market), self.index, price)
        return self.model.with_price(t, state, prices, market.joint)

    def price_volatility(self, t: float, state: State, market: Any) -> Value | None:
        if type(self.model).price_volatility is DiffusionModel.price_volatility:
            return volatility_of(self.model, t, state, market.joint, self.index)
        found = self.model.price_volatility(t, state, market.joint)
        return None if found is None else self._one_each("price_volatility", found)[self.index]

    def regressors(self, t: float, state: State, market: Any) -> Sequence[Value]:
        if type(self.model).regressors is Model.regressors:
            return entries_of(state)  # The other assets' prices may matter too.
        return self.model.regressors(t, state, market.joint)

    def check_scheme(self, scheme: Discretization, market: Any, longest_step: float) -> None:
        self.model.check_scheme(scheme, market.joint, longest_step)

    def advance(self, scheme: Discretization, state: State, step: Step) -> State:
        return self.model.advance(scheme, state, _as_joint(step))

    def apply_jumps(self, state: State, step: Step) -> State:
        return self.model.apply_jumps(state, _as_joint(step))


def _as_joint(step: Any) -> Step:
    return Step(step.times, step.index, step.market.joint, step.normals, step.uniform)
