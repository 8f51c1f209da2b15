"""A netting set's exposure on each path."""

from __future__ import annotations

import bisect
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held
from mcframe.contracts.choices import Choice, Choosing, Flips
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Combination, Product
from mcframe.engine.grid import build_grid
from mcframe.engine.pilots import Pilots
from mcframe.engine.trade import Trade
from mcframe.errors import InputError
from mcframe.exposure.collateral import Collateral
from mcframe.exposure.swap_book import SwapBook
from mcframe.exposure.valuers import Delivered, Valued, Valuer
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME
from mcframe.overrides import overridden
from mcframe.products.equity.american import Extrapolated
from mcframe.products.rates.swaps import Flow, Swap
from mcframe.validation import quietly

COLLATERAL = "collateral"

Totals = list[Valued]
"""By time. A trade's end with its last payment."""


def _added(first: Totals, second: Totals) -> Totals:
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
        pilots: Pilots, like: Leg | None = None,
    ) -> Leg:  # fmt: skip
        """It takes the fitted values of ``like`` if it can."""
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
        totals = functools.reduce(_added, (own.values(path) for own in self.valuers))
        return (
            totals
            if self.quantity == 1
            else [Valued(*(self.quantity * x for x in own)) for own in totals]
        )

    @property
    def shows_choices(self) -> bool:
        return isinstance(self.valuer.product, Choosing) and self.valuer.product.shows_choices

    def choices(self, path: Path) -> list[Choice]:
        return self.valuer.product.choices(path)  # type: ignore[attr-defined,no-any-return]

    def flipped(self, flips: Flips) -> Leg:
        other = self.valuer.product.flipped(flips)  # type: ignore[attr-defined]
        swap = self.delivered and attrs.evolve(self.delivered, option=other)
        return attrs.evolve(self, valuer=attrs.evolve(self.valuer, product=other), delivered=swap)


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
        return [(x.quantity, own) for x in self.legs for own in x.valuers]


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
    miss: Value
    """What the path goes on to pay beyond the fitted values."""
    balance: Value
    is_free: Value
    """1 where the collateral does not follow the value."""

    @property
    def sample(self) -> Value:
        """The value on average, given all that is known then, and free of any fit's error."""
        return self.value + self.is_free * self.miss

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

    @property
    def pays_fits(self) -> bool:
        """Whether fitted values set amounts, and not only signs."""
        return bool(self.collateral) and any(
            x.valuer.fits for p in self.positions.values() for x in p.legs
        )

    @property
    def is_fitted(self) -> bool:
        """Whether the noise of any fit is in its figures."""
        return bool(self.with_rules) or self.pays_fits

    def refitted(self, pilots: Pilots) -> NettingSet:
        """With each fit that sets an amount made again, on other paths or in another market."""
        with quietly(Warning):
            return self.with_legs(
                lambda leg: leg.refitted(self.times, pilots, self.pays_fits), pilots.setup.market
            )

    def with_legs(self, change: Callable[[Leg], Leg], market: Market) -> NettingSet:
        positions = {
            name: Position.holding(x.flows, list(map(change, x.legs)), market)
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
        self, path: Path, positions: Iterable[Position], book: SwapBook | None,
        known: Mapping[Leg, Totals],
    ) -> Totals:  # fmt: skip
        totals = list(map(Valued, book.values(path) if book else [0.0] * len(self.times)))
        legs = (known.get(leg) or leg.totals(path) for x in positions for leg in x.legs)
        return functools.reduce(_added, legs, totals)

    def totals(self, path: Path, known: Mapping[Leg, Totals]) -> Totals:
        return self._values(path, self.positions.values(), self._book, known)

    def exposed(self, path: Path) -> list[Exposed]:
        return self.after_collateral(self.totals(path, {}))

    def _called(self, totals: Totals) -> list[Value]:
        """The values that set the collateral: today's, and one for each date."""
        return [totals[k].value for k in self._calls]

    @functools.cached_property
    def _calls(self) -> list[int]:
        lag = self.collateral.margin_period if self.collateral else 0.0
        return [0, *(self._index(t - lag) for t in self.dates)]

    def slopes_in_fits(self, totals: Totals, slopes: Sequence[Array], blur: float) -> list[Value]:
        """From a figure's slopes in each date's exposure, those in each time's fitted value."""
        found: list[Value] = [0.0] * len(self.times)
        if self.collateral:
            for t, own, slope in zip(
                self.dates, self.after_collateral(totals), slopes, strict=True
            ):
                found[self._index(t)] += slope * (1.0 - own.is_free)
            for k, slope in zip(
                self._calls, self.collateral.pulled(self._called(totals), slopes, blur), strict=True
            ):
                found[k] = found[k] - slope
        return found

    def after_collateral(self, totals: Totals, blur: float = 0.0) -> list[Exposed]:
        terms: list[tuple[Value, Value]] = [(0.0, 1.0)] * len(self.dates)
        if self.collateral:
            terms = self.collateral.balances(self._called(totals), blur)[1:]
        own = (totals[self._index(t)] for t in self.dates)
        return [
            Exposed(value - balance, miss, balance, is_free)
            for (value, miss, _), (balance, is_free) in zip(own, terms, strict=True)
        ]

    def shares(self, path: Path) -> Iterator[Value]:
        """For each trade and then any collateral: by date, its discounted part of either side."""
        exposed = self.exposed(path)

        def parts(samples: Iterator[Value]) -> Iterator[Value]:
            for t, whole, sample in zip(self.dates, exposed, samples, strict=True):
                yield from whole.split(sample * path.discount(t))

        for position in self.positions.values():
            totals = self._values(path, [position], self._swaps([position]), {})
            own = (totals[self._index(t)] for t in self.dates)
            yield from parts(
                value + x.is_free * miss for (value, miss, _), x in zip(own, exposed, strict=True)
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
