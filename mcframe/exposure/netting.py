"""A netting set's exposure on each path."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Product
from mcframe.engine.grid import build_grid
from mcframe.engine.pilots import Pilots
from mcframe.exposure.collateral import Collateral
from mcframe.exposure.positions import Leg, Position, Totals, added
from mcframe.exposure.swap_book import SwapBook
from mcframe.exposure.valuers import Valued
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME
from mcframe.validation import quietly

COLLATERAL = "collateral"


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
        terms = times, pilots, bool(collateral)
        positions = {name: Position.of(name, x, *terms) for name, x in products.items()}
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

    def index(self, t: float) -> int:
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
        return functools.reduce(added, legs, totals)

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
        return [0, *(self.index(t - lag) for t in self.dates)]

    def slopes_in_fits(self, totals: Totals, slopes: Sequence[Array], blur: float) -> list[Value]:
        """From a figure's slopes in each date's exposure, those in each time's fitted value."""
        found: list[Value] = [0.0] * len(self.times)
        if self.collateral:
            for t, own, slope in zip(
                self.dates, self.after_collateral(totals), slopes, strict=True
            ):
                found[self.index(t)] += slope * (1.0 - own.is_free)
            for k, slope in zip(
                self._calls, self.collateral.pulled(self._called(totals), slopes, blur), strict=True
            ):
                found[k] = found[k] - slope
        return found

    def after_collateral(self, totals: Totals, blur: float = 0.0) -> list[Exposed]:
        terms: list[tuple[Value, Value]] = [(0.0, 1.0)] * len(self.dates)
        if self.collateral:
            terms = self.collateral.balances(self._called(totals), blur)[1:]
        own = (totals[self.index(t)] for t in self.dates)
        return [
            Exposed(value - balance, miss, balance, is_free)
            for (value, miss, *_), (balance, is_free) in zip(own, terms, strict=True)
        ]

    def shares(self, path: Path) -> Iterator[Value]:
        """For each trade and then any collateral: by date, its discounted part of either side."""
        exposed = self.exposed(path)

        def parts(samples: Iterator[Value]) -> Iterator[Value]:
            for t, whole, sample in zip(self.dates, exposed, samples, strict=True):
                yield from whole.split(sample * path.discount(t))

        for position in self.positions.values():
            totals = self._values(path, [position], self._swaps([position]), {})
            own = (totals[self.index(t)] for t in self.dates)
            yield from parts(
                value + x.is_free * miss for (value, miss, *_), x in zip(own, exposed, strict=True)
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
        return [float(np.sqrt(squares[self.index(t)])) for t in self.dates]
