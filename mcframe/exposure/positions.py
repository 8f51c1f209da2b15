"""The trades of a netting set, each as its swaps' flows and its other legs."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import attrs

from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Combination, Product
from mcframe.engine.pilots import Pilots
from mcframe.engine.trade import Trade
from mcframe.errors import InputError
from mcframe.exposure.valuers import Delivered, Valued, Valuer
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME
from mcframe.overrides import overridden
from mcframe.products.rates.swaps import Flow, Swap

Totals = list[Valued]
"""By time. A trade's end with its last payment."""


def added(first: Totals, second: Totals) -> Totals:
    pairs = itertools.zip_longest(first, second, fillvalue=Valued(0.0))
    return [Valued(*map(operator.add, *pair)) for pair in pairs]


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
        pilots: Pilots, like: Leg | None = None, is_paid: bool = False,
    ) -> Leg:  # fmt: skip
        """It takes the fitted values of ``like`` if it can."""
        market = pilots.setup.market
        trade = Trade.prepare(product, pilots.setup, label).fitted(pilots, market)
        own = (one := trade.product._as_one_trade())._valued_at(times)
        reads = trade.reads
        if own is not one:
            reads = Observations.union([reads, own.reads_on(market)], market)
        if like and like.trade.reads == trade.reads:
            valuer = attrs.evolve(like.valuer, product=own)
        else:
            valuer = Valuer.of(own, reads, times, pilots, like.valuer.is_paid if like else is_paid)
        terms: Any = getattr(own, "terms", own)
        swap = None
        if hasattr(own, "exercises") and getattr(terms, "physical", False):
            last = max((x.paid for x in terms.flows(market)), default=0.0)
            swap = Delivered(own, terms, tuple(t for t in times if t < last - SAME_TIME))
        return cls(quantity, trade, valuer, swap, product if trade.unfitted else None)

    def refitted(self, times: Sequence[float], pilots: Pilots, with_values: bool) -> Leg:
        leg = self
        if self.unfitted is not None:
            leg = Leg.of(self.quantity, self.unfitted, self.trade.label, times, pilots, self)
        if with_values and leg.valuer.fits and leg.valuer.fits is self.valuer.fits:
            return attrs.evolve(leg, valuer=leg.valuer.fitted(pilots))
        return leg

    @property
    def valuers(self) -> list[Valuer | Delivered]:
        return [x for x in (self.valuer, self.delivered) if x]

    def totals(self, path: Path) -> Totals:
        totals = functools.reduce(added, (own.values(path) for own in self.valuers))
        return (
            totals
            if self.quantity == 1
            else [Valued(*(self.quantity * x for x in own)) for own in totals]
        )

    def with_valuer(self, **changes: Any) -> Leg:
        return attrs.evolve(self, valuer=attrs.evolve(self.valuer, **changes))

    def paying(self, other: Product) -> Leg:
        """With another product in its place, and the same fitted values."""
        swap = self.delivered and attrs.evolve(self.delivered, option=other)
        return attrs.evolve(self.with_valuer(product=other), delivered=swap)


@attrs.frozen(eq=False)
class Position:
    """One of the user's trades: its swaps' flows, and its other legs."""

    flows: list[tuple[float, Flow]]
    legs: list[Leg]
    reads: list[Observations]

    @classmethod
    def of(
        cls, name: Any, product: Product, times: Sequence[float], pilots: Pilots, is_paid: bool
    ) -> Position:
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
                legs.append(Leg.of(quantity, part, label, times, pilots, is_paid=is_paid))
        return cls.holding(flows, legs, market)

    @classmethod
    def holding(cls, flows: list[tuple[float, Flow]], legs: list[Leg], market: Market) -> Position:
        delivered = [x.delivered.reads(market) for x in legs if x.delivered]
        return cls(flows, legs, [*(x.valuer.reads for x in legs), *delivered])

    @property
    def valuers(self) -> list[tuple[float, Valuer | Delivered]]:
        return [(x.quantity, own) for x in self.legs for own in x.valuers]


def _flows_of(swap: Swap, market: Market, label: str | None) -> list[Flow]:
    try:
        flows = list(swap.bind(market).flows(market))  # type: ignore[attr-defined]
        if missing := [x.period.missing for x in flows if x.period and x.period.missing]:
            raise InputError(missing[0])
    except InputError as error:
        raise InputError(f"trade {label}: " * bool(label) + str(error)) from error
    return flows
