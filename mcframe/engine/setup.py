"""A market joined to its models and schemes."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from mcframe.arrays import Value
from mcframe.contracts.observations import Observations
from mcframe.dynamics.base import Discretization, Model
from mcframe.dynamics.member import Member
from mcframe.engine.numeraire import BankAccount, CertainRates, Numeraire
from mcframe.errors import InputError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.randomness.base import PathConstruction
from mcframe.validation import require_known


@attrs.frozen
class Roll:
    """For theta: the steps before the first event shrink, and their shocks change size."""

    first_event: float
    elapsed: float = 0.0
    shock_scale: Value = 1.0

    def model_time(self, t: float) -> float:
        """When a time of the grid comes for the models: later than it says."""
        return t + self.elapsed * (1.0 - t / self.first_event) if t < self.first_event else t


@attrs.frozen
class Setup:
    """What a simulation needs to know, whatever the trades.

    The short rate's model and scheme, if any, are under the name ``"rate"``.
    """

    market: Market
    models: Mapping[str, Model]
    chosen_schemes: Mapping[str, Discretization]
    construction: PathConstruction
    roll: Roll | None = None
    plain: Setup | None = attrs.field(default=None, eq=False)
    """Where some numbers are symbols, the set-up that they stand for."""
    quoted: Market | None = attrs.field(default=None, eq=False)
    """Where curves were turned into zero rates to be moved, the market that knew their quotes."""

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
            model = self.models[self.leader(name)]
            if assets[name].spot <= 0 and model.needs_positive_spot:
                raise InputError(
                    f"the spot of {name!r} must be above 0 under {model!r}, got "
                    f"{assets[name].spot:g}; Bachelier, NormalSabr and Sabr with a shift allow it"
                )
            if SHORT_RATE in self.models and assets[name].escrowed and assets[name].dividends:
                raise InputError(
                    f"the dividends of {name!r} are escrowed, which needs deterministic rates; "
                    "use escrowed=False with a short_rate"
                )
        self.market.correlation_matrix(list(self.models))

    @functools.cached_property
    def numeraire(self) -> Numeraire:
        if SHORT_RATE not in self.models:
            return CertainRates(self.market)
        model: Any = self.bound_models[SHORT_RATE]
        account = BankAccount(model)
        return account.rolled(self.market, self.roll.elapsed) if self.roll else account

    @functools.cached_property
    def bound_models(self) -> dict[str, Model]:
        bound: dict[str, Any] = {}
        for name, model in self.models.items():
            if (leader := self.leader(name)) == name:
                bound[name] = model.bind(self.market, name)
            else:
                bound[name] = attrs.evolve(model, model=bound[leader].model)  # type: ignore[misc]
        return bound

    def sharing(self, name: str) -> tuple[str, ...]:
        """The assets that have one model with it."""
        model = self.models.get(name)
        return model.names if isinstance(model, Member) else (name,)

    def leader(self, name: str) -> str:
        """The asset that holds its model."""
        return self.sharing(name)[0]

    def factors_of(self, trades: Sequence[Observations]) -> list[str]:
        """The risk factors to simulate, in the order of stepping."""
        read = {name for trade in trades for name in trade.assets}
        read &= set(self.market.assets)
        while (
            more := {x for a in read for x in (*self.sharing(a), *self.market.currencies(a))} - read
        ):
            read |= more
        assets = [name for name in self.market.assets if name in read]
        return [SHORT_RATE] * self.numeraire.is_random + assets

    def events(self, reads: Observations) -> list[float]:
        """The times at which something random is read. With a short rate, discounting is."""
        return [*reads.read_times, *self.numeraire.events(reads)]

    def breakpoints(self, names: Sequence[str]) -> list[float]:
        """When these risk factors' coefficients change, or they pay cash dividends."""
        times = [t for name in names for t in self.bound_models[name].breakpoints()]
        for name in set(names) - {SHORT_RATE}:
            times += self.market.forward_curve(name).dividends
        return times

    def scheme(self, name: str) -> Discretization:
        return self.chosen_schemes.get(name) or self.bound_models[name].default_scheme()
