"""A market joined to its models and schemes."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import attrs

from mcframe.contracts.observations import Observations
from mcframe.dynamics.base import Discretization, Model
from mcframe.errors import InputError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.randomness.base import PathConstruction
from mcframe.validation import require_known


@attrs.frozen
class Setup:
    """What a simulation needs to know, whatever the trades.

    The short rate's model and scheme, if any, are under the name ``"rate"``.
    """

    market: Market
    models: Mapping[str, Model]
    chosen_schemes: Mapping[str, Discretization]
    construction: PathConstruction

    def check(self) -> None:
        """Refuse models and schemes that do not match the market."""
        assets = self.market.assets
        require_known("MonteCarloPricer.models", set(self.models) - {SHORT_RATE}, assets)
        require_known("MonteCarloPricer.discretization", self.chosen_schemes, self.models)
        for name in assets:
            if name not in self.models:
                raise InputError(
                    f"MonteCarloPricer.models must have a model for every asset of the market, "
                    f"but has none for {name!r}"
                )
            if self.has_short_rate and assets[name].escrowed and assets[name].dividends:
                raise InputError(
                    f"the dividends of {name!r} are escrowed, which needs deterministic rates; "
                    "use escrowed=False with a short_rate"
                )
        self.market.correlation_matrix(list(self.models))

    @property
    def has_short_rate(self) -> bool:
        return SHORT_RATE in self.models

    @functools.cached_property
    def bound_models(self) -> dict[str, Model]:
        return {name: model.bind(self.market, name) for name, model in self.models.items()}

    def events(self, reads: Observations) -> list[float]:
        """The times at which something random is read. With a short rate, discounting is."""
        return [*reads.read_times, *(reads.payments if self.has_short_rate else ())]

    def breakpoints(self, names: Sequence[str]) -> list[float]:
        """When these risk factors' coefficients change, or they pay cash dividends."""
        times = [t for name in names for t in self.bound_models[name].breakpoints()]
        for name in set(names) - {SHORT_RATE}:
            times += self.market.forward_curve(name).dividends
        return times

    def scheme(self, name: str) -> Discretization:
        return self.chosen_schemes.get(name) or self.bound_models[name].default_scheme()
