"""The exact value of many swaps at each of some times, at a cost that hardly grows with them."""

from __future__ import annotations

import bisect
import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.floating import Bonds, add_interest, growth_of, require_fixed, value_of
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.market.indices import RatePeriod
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME
from mcframe.numerics.sums import add_scaled
from mcframe.products.rates.swaps import Flow

# A bond over its forward is smooth in its maturity. On these it is interpolated to about 1e-9.
_WIDEST_CELL = 0.5
_NODES = (1 - np.cos(np.pi * (np.arange(5) + 0.5) / 5)) / 2
_LAGRANGE = np.linalg.inv(np.vander(_NODES))


@attrs.frozen(eq=False)
class SwapBook:
    """Flows are netted by date. Where many bonds mature close together, a few stand for all."""

    times: tuple[float, ...]
    breakpoints: tuple[float, ...]
    amounts: dict[float, float]
    units: dict[tuple[RatePeriod, float], float]
    """Of each period's interest, by its payment time too."""

    @classmethod
    def of(
        cls,
        flows: Iterable[tuple[float, Flow]],
        times: Sequence[float],
        breakpoints: Sequence[float],
    ) -> SwapBook:
        amounts, units = (
            collections.defaultdict[float, float](float),
            collections.defaultdict[tuple[RatePeriod, float], float](float),
        )
        for quantity, (_, paid, amount, own, period) in flows:
            if paid <= SAME_TIME:
                continue
            if period is not None:
                require_fixed(period)
                if period.is_known:
                    amount += own * (period.growth - 1.0)
                else:
                    units[period, paid] += quantity * own
            if amount:
                amounts[paid] += quantity * amount
        return cls(tuple(times), tuple(breakpoints), dict(amounts), dict(units))

    def _count_before(self, t: float) -> int:
        return bisect.bisect_left(self.times, t - SAME_TIME)

    def _count_ahead(self, period: RatePeriod) -> int:
        return bisect.bisect(
            self.times, (period.start if period.fixes is None else period.fixes) + SAME_TIME
        )

    @functools.cached_property
    def _running(self) -> list[list[tuple[RatePeriod, float]]]:
        """By time, the periods that have begun to be set and are not yet paid."""
        running: list[list[tuple[RatePeriod, float]]] = [[] for _ in self.times]
        for period, paid in self.units:
            for k in range(self._count_ahead(period), self._count_before(paid)):
                running[k].append((period, paid))
        return running

    @functools.cached_property
    def _maturities(self) -> list[float]:
        ends = (t for period, _ in self.units for t in (period.start, period.end))
        return sorted({*self.amounts, *ends, *(paid for _, paid in self.units)})

    def reads(self) -> Observations:
        pairs = [
            (t, period)
            for t, own in zip(self.times, self._running, strict=True)
            for period, _ in own
        ]
        fixings = {x.fixes for _, x in pairs if x.fixes is not None}
        compounded = {u for t, x in pairs if x.fixes is None for u in (x.start, min(x.end, t))}
        reads = Observations(bonds=(*self.times, *fixings), payments=(*self.times, *compounded))
        return reads.reaching(max(self._maturities, default=0.0))

    @functools.cached_property
    def _stand_ins(self) -> dict[float, list[tuple[float, float]]]:
        """By maturity, the nodes that stand for it, each with its weight."""
        ends, last = self._maturities, max(self._maturities, default=0.0) + 1e-6
        cuts = sorted({*(t for t in (*self.times, *self.breakpoints) if t < last), last})
        found: dict[float, list[tuple[float, float]]] = {}
        for start, end in itertools.pairwise(cuts):
            for a, b in itertools.pairwise(
                np.linspace(start, end, math.ceil((end - start) / _WIDEST_CELL) + 1)
            ):
                own = ends[
                    bisect.bisect_left(ends, a - SAME_TIME) : bisect.bisect_left(
                        ends, b - SAME_TIME
                    )
                ]
                if len(own) > _NODES.size:
                    nodes = (a + (b - a) * _NODES).tolist()
                    weights = (
                        np.vander((np.array(own) - a) / (b - a), _NODES.size) @ _LAGRANGE
                    ).tolist()
                    found |= {
                        t: list(zip(nodes, row, strict=True))
                        for t, row in zip(own, weights, strict=True)
                    }
        return found

    def _moved_to_nodes(
        self, bonds: Bonds, onto: Bonds, discount: Callable[[float], Value]
    ) -> None:
        """``onto`` holds today's values."""
        for end, amount in bonds.items():
            worth = amount * discount(end)
            for node, weight in self._stand_ins.get(end, ((end, 1.0),)):
                onto[node] = onto.get(node, 0.0) + worth * weight

    def values(self, path: Path) -> list[Value]:
        return list(self._backward(path))[::-1]

    def _backward(self, path: Path) -> Iterator[Value]:
        market, expiring = _Remembering(path.market), [Bonds() for _ in range(len(self.times) + 1)]
        for paid, amount in self.amounts.items():
            expiring[self._count_before(paid)][paid] = amount
        for (period, paid), units in self.units.items():
            add_interest(expiring[self._count_ahead(period)], market, period, paid, units)  # type: ignore[arg-type]
        worths, held, growths = Bonds(), Bonds(), dict[RatePeriod, Value]()
        for k, t in reversed(list(enumerate(self.times))):
            before = dict(worths)
            self._moved_to_nodes(expiring[k + 1], worths, market.discount)
            held |= {
                x: worth / market.discount(x)
                for x, worth in worths.items()
                if worth is not before.get(x)
            }
            set_once = (x for x, _ in self._running[k] if x.fixes is not None)
            growths = {x: growths[x] if x in growths else growth_of(path, x, t) for x in set_once}
            bonds = dict(held)
            for period, paid in self._running[k]:
                growth, units = (
                    growths[period] if period in growths else growth_of(path, period, t),
                    self.units[period, paid],
                )
                bonds[paid] = add_scaled(bonds.get(paid, 0.0) - units, units, growth)
            yield value_of(path, t, bonds)


class _Remembering:
    """A market's curves, each point worked out once."""

    def __init__(self, market: Market) -> None:
        self.discount, self.basis = functools.cache(market.discount), market.basis
