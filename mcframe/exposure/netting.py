"""A netting set's exposure on each path."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from mcframe.arrays import Value, held
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Combination, Product
from mcframe.engine.grid import build_grid
from mcframe.engine.pilots import Pilots
from mcframe.engine.trade import Trade
from mcframe.errors import InputError
from mcframe.exposure.collateral import Collateral
from mcframe.exposure.swap_book import SwapBook
from mcframe.exposure.valuers import Delivered, Valuer
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME
from mcframe.numerics.sums import add_scaled
from mcframe.overrides import overridden
from mcframe.products.equity.american import Extrapolated
from mcframe.products.rates.swaps import Flow, Swap
from mcframe.validation import quietly

COLLATERAL = "collateral"


@attrs.frozen(eq=False)
class Leg:
    """A part of a trade that is not a swap."""

    quantity: float
    trade: Trade
    valuer: Valuer
    delivered: Delivered | None
    unfitted: Product | None
    """As the user gave it, if it has learnt a rule from pilot paths."""

    @classmethod
    def of(
        cls, quantity: float, product: Product, label: str | None, times: Sequence[float],
        pilots: Pilots, like: Leg | None = None,
    ) -> Leg:  # fmt: skip
        """It takes the fitted values of ``like`` if it can, since they decide only signs."""
        market = pilots.setup.market
        trade = Trade.prepare(product, pilots.setup, label).fitted(pilots, market)
        # An American's two legs would exercise apart, and only one of them is a trade.
        own = trade.product.legs[0] if isinstance(trade.product, Extrapolated) else trade.product
        if like and like.trade.reads == trade.reads:
            valuer = attrs.evolve(like.valuer, product=own)
        else:
            valuer = Valuer.of(own, trade.reads, times, pilots)
        terms: Any = getattr(own, "terms", own)
        swap = None
        if hasattr(own, "exercises") and getattr(terms, "physical", False):
            last = max((x.paid for x in terms.flows(market)), default=0.0)
            swap = Delivered(own, terms, tuple(t for t in times if t < last - SAME_TIME))
        return cls(quantity, trade, valuer, swap, product if trade.unfitted else None)

    def refitted(self, times: Sequence[float], pilots: Pilots) -> Leg:
        if self.unfitted is None:
            return self
        return Leg.of(self.quantity, self.unfitted, self.trade.label, times, pilots, self)


@attrs.frozen(eq=False)
class Position:
    """One of the user's trades: its swaps' flows, and its other legs."""

    flows: list[tuple[float, Flow]]
    legs: list[Leg]
    reads: list[Observations]

    @classmethod
    def of(cls, name: Any, product: Product, times: Sequence[float], pilots: Pilots) -> Position:
        market, label = pilots.setup.market, None if name is None else repr(name)
        parts = (
            zip(product.quantities, product.legs, strict=True)
            if type(product) is Combination
            else [(1.0, product)]
        )
        flows, legs = list[tuple[float, Flow]](), []
        for quantity, part in parts:
            if isinstance(part, Swap) and not overridden(type(part), "cashflows", "bind"):
                flows += [(quantity, flow) for flow in _flows_of(part, market, label)]
            else:
                legs.append(Leg.of(quantity, part, label, times, pilots))
        return cls.holding(flows, legs, market)

    @classmethod
    def holding(cls, flows: list[tuple[float, Flow]], legs: list[Leg], market: Market) -> Position:
        delivered = [x.delivered.reads(market) for x in legs if x.delivered]
        return cls(flows, legs, [*(x.valuer.reads for x in legs), *delivered])

    @property
    def valuers(self) -> list[tuple[float, Valuer | Delivered]]:
        return [(x.quantity, own) for x in self.legs for own in (x.valuer, x.delivered) if own]


def _flows_of(swap: Swap, market: Market, label: str | None) -> list[Flow]:
    try:
        flows = list(swap.bind(market).flows(market))  # type: ignore[attr-defined]
        if missing := [x.period.missing for x in flows if x.period and x.period.missing]:
            raise InputError(missing[0])
    except InputError as error:
        raise InputError(f"trade {label}: " * bool(label) + str(error)) from error
    return flows


class Exposed(NamedTuple):
    """At one date, in that day's money."""

    value: Value
    """Less the collateral."""
    sample: Value
    """The same on average, given all that is known then, and free of any fit's error."""
    balance: Value
    is_free: Value
    """1 where the collateral does not follow the value."""

    def split(self, sample: Value) -> tuple[Value, Value]:
        """Its positive and negative parts. The fitted value decides only which it is."""
        positive = sample * (held(self.value) >= 0)
        return positive, positive - sample


@attrs.frozen(eq=False)
class NettingSet:
    positions: Mapping[Any, Position]
    dates: tuple[float, ...]
    """From today."""
    collateral: Collateral | None
    breakpoints: tuple[float, ...]

    @staticmethod
    def valuation_times(dates: Sequence[float], collateral: Collateral | None) -> tuple[float, ...]:
        lag = collateral.margin_period if collateral else 0.0
        return build_grid([*dates, *(t - lag for t in dates)], [])

    @classmethod
    def of(
        cls,
        products: Mapping[Any, Product],
        dates: Sequence[float],
        collateral: Collateral | None,
        pilots: Pilots,
    ) -> NettingSet:
        times, rate = (
            cls.valuation_times(dates, collateral),
            pilots.setup.bound_models.get(SHORT_RATE),
        )
        positions = {name: Position.of(name, x, times, pilots) for name, x in products.items()}
        return cls(positions, tuple(dates), collateral, tuple(rate.breakpoints() if rate else ()))

    @property
    def with_rules(self) -> list[Leg]:
        """The legs whose payments depend on something fitted."""
        return [leg for x in self.positions.values() for leg in x.legs if leg.unfitted is not None]

    def refitted(self, pilots: Pilots) -> NettingSet:
        """With each rule fitted again, on other paths or in another market."""
        with quietly(Warning):
            positions = {
                name: Position.holding(
                    x.flows,
                    [leg.refitted(self.times, pilots) for leg in x.legs],
                    pilots.setup.market,
                )
                for name, x in self.positions.items()
            }
        other = attrs.evolve(self, positions=positions)
        object.__setattr__(other, "_book", self._book)
        return other

    @functools.cached_property
    def times(self) -> tuple[float, ...]:
        return self.valuation_times(self.dates, self.collateral)

    @property
    def last_payment(self) -> float:
        reads = (x for position in self.positions.values() for x in position.reads)
        flows = (x.paid for position in self.positions.values() for _, x in position.flows)
        return max([*flows, *(max(x.last_maturity, *x.payments, 0.0) for x in reads)], default=0.0)

    def _index(self, t: float) -> int:
        return bisect.bisect_left(self.times, t - SAME_TIME)

    def _swaps(self, positions: Sequence[Position]) -> SwapBook | None:
        flows = [flow for x in positions for flow in x.flows]
        return SwapBook.of(flows, self.times, self.breakpoints) if flows else None

    @functools.cached_property
    def _book(self) -> SwapBook | None:
        return self._swaps(list(self.positions.values()))

    def reads(self, market: Market) -> Observations:
        parts = [reads for x in self.positions.values() for reads in x.reads]
        parts += [Observations(payments=self.times), *([self._book.reads()] if self._book else [])]
        return Observations.union(parts, market)

    def _values(
        self, path: Path, positions: Sequence[Position], book: SwapBook | None
    ) -> list[list[Value]]:
        """By time, the value and what a sample of it adds."""
        totals = [[x, 0.0] for x in (book.values(path) if book else [0.0] * len(self.times))]
        for position in positions:
            for quantity, valuer in position.valuers:
                for total, (value, sample) in zip(totals, valuer.values(path), strict=False):
                    total[0] = add_scaled(total[0], quantity, value)
                    total[1] = (
                        total[1]
                        if sample is value
                        else add_scaled(total[1], quantity, sample - value)
                    )
        return totals

    def exposed(self, path: Path) -> list[Exposed]:
        totals = self._values(path, list(self.positions.values()), self._book)
        terms: list[tuple[Value, Value]] = [(0.0, 1.0)] * len(self.dates)
        if self.collateral:
            called = (totals[self._index(t - self.collateral.margin_period)][0] for t in self.dates)
            terms = self.collateral.balances(totals[0][0], list(called))
        own = (totals[self._index(t)] for t in self.dates)
        return [
            Exposed(value - balance, value - balance + is_free * miss, balance, is_free)
            for (value, miss), (balance, is_free) in zip(own, terms, strict=True)
        ]

    def shares(self, path: Path) -> Iterator[Value]:
        """For each trade and then any collateral: by date, its discounted part of either side."""
        exposed = self.exposed(path)

        def parts(samples: Iterator[Value]) -> Iterator[Value]:
            for t, whole, sample in zip(self.dates, exposed, samples, strict=True):
                yield from whole.split(sample * path.discount(t))

        for position in self.positions.values():
            totals = self._values(path, [position], self._swaps([position]))
            own = (totals[self._index(t)] for t in self.dates)
            yield from parts(
                value + x.is_free * miss for (value, miss), x in zip(own, exposed, strict=True)
            )
        if self.collateral:
            yield from parts(-x.balance for x in exposed)

    def fit_errors(self) -> list[float]:
        """By date, the likely distance of the fitted value from the true one."""
        squares = np.zeros(len(self.times))
        for position in self.positions.values():
            for quantity, valuer in position.valuers:
                errors = [quantity * x.splines.error for x in getattr(valuer, "fits", None) or ()]
                squares[: len(errors)] += np.square(errors)
        return [float(np.sqrt(squares[self._index(t)])) for t in self.dates]
