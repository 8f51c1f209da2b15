"""One product, checked against the market, and its discounted value on each path."""

from __future__ import annotations

import math
from collections.abc import Iterator

import attrs
import numpy as np

from mcframe.arrays import Value, is_recorded
from mcframe.contracts.corrected import Corrected, with_whole_parts
from mcframe.contracts.dry_run import NEAR, DryPath, checked_cashflows, failure, foresight, title
from mcframe.contracts.learnt import Learnt
from mcframe.contracts.observations import Observations
from mcframe.contracts.product import DateProbe, Expired, Pilot, Product, WatchedPilot, rehearse
from mcframe.engine.setup import Setup
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.errors import InputError, SimulationError
from mcframe.market.market import Market
from mcframe.numerics.sums import add_scaled
from mcframe.validation import quietly


@attrs.frozen
class Trade:
    """A product that is bound to the market and checked, with what it reads."""

    product: Product
    reads: Observations
    label: str | None = None
    unfitted: Trade | None = attrs.field(default=None, eq=False)
    """Set if it has learnt from pilot paths: what it was before."""
    is_hedged: bool = True

    @classmethod
    def prepare(cls, product: Product, setup: Setup, label: str | None = None) -> Trade:
        try:
            bound = product.bind(setup.market)
            reads = rehearse(bound, setup.market)
        except InputError as error:
            if label is None:
                raise
            raise InputError(f"trade {label}: {error}") from error
        return cls(Expired(), Observations(), label) if reads is None else cls(bound, reads, label)

    def fitted(self, pilot: Pilot, market: Market) -> Trade:
        """A product that looks at pilot paths may choose its dates by them."""
        watched = WatchedPilot(pilot)
        product, reads = with_whole_parts(self.product.fit(watched), watched), self.reads
        if any(isinstance(x, DateProbe) for x in watched.asked):
            with quietly():
                reads = rehearse(product, market) or reads
        reads = self.reads if reads == self.reads else reads
        if reads.asks_values:
            product = Learnt.of(product, reads, watched)
        return Trade(product, reads, self.label, self if watched.asked else None)

    def corrected(self, pilot: Pilot) -> Trade:
        """Once it is fitted, for its price."""
        if self.unfitted is None:
            return self
        return attrs.evolve(self, product=Corrected.where_needed(self.product, self.reads, pilot))

    def for_greeks(self) -> Trade:
        if not isinstance(self.product, Corrected):
            return self
        return attrs.evolve(self, product=attrs.evolve(self.product, is_for_greeks=True))

    def sees_ahead(self, market: Market) -> bool:
        """Whether it pays an amount before that is known."""
        return foresight(self.product, DryPath(market, NEAR).run(self.product)) is not None

    @property
    def expired(self) -> bool:
        return isinstance(self.product, Expired)

    @property
    def _prefix(self) -> str:
        return "" if self.label is None else f"trade {self.label}: "

    def flows(self, path: SimulatedPath) -> Iterator[tuple[float, Value, Value]]:
        """Each payment from today on: its time, its discount factor and its amount."""
        path.declared = self.reads.monitored
        try:
            for t, amount in checked_cashflows(self.product, path, self.is_hedged):
                if t >= 0:
                    yield t, path.deflator(t), amount
        except SimulationError:
            raise
        except Exception as error:
            kind = InputError if isinstance(error, InputError) else SimulationError
            raise kind(self._prefix + failure(self.product, error)) from error

    def value(self, path: SimulatedPath) -> Value:
        """The sum of its discounted payments: one number, or one for each path."""
        total: Value = 0.0
        for _, discount, amount in self.flows(path):
            total = add_scaled(total, discount, amount)
        if not (is_recorded(total) or math.isfinite(np.sum(total))):
            self._report_first_bad_flow(path)
        return total

    def _report_first_bad_flow(self, path: SimulatedPath) -> None:
        for t, discount, amount in self.flows(path):
            value = np.asarray(discount * amount)
            if (bad := value[~np.isfinite(value)]).size:
                raise SimulationError(
                    f"{self._prefix}{title(self.product)} pays {bad[0]} at time {t:g} on "
                    f"{bad.size} of {value.size} paths; an amount must be finite, never NaN"
                )
