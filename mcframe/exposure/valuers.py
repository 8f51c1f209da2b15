"""Any trade's value at future times: exact where it is linear, and by regression elsewhere."""

from __future__ import annotations

import bisect
import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.contracts.dry_run import NEAR, DryPath, checked_cashflows, failure
from mcframe.contracts.forecasts import as_rows
from mcframe.contracts.forwarding import Picked
from mcframe.contracts.memory import Memory
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Product
from mcframe.contracts.splines import Splines, fit_splines
from mcframe.engine.pilots import Pilots
from mcframe.engine.setup import Setup
from mcframe.errors import InputError, SimulationError
from mcframe.exposure.forwards import OnForwards, Shaken
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME
from mcframe.numerics.indicator import unramped
from mcframe.numerics.sums import add_scaled
from mcframe.validation import quietly

_PATHS, _FEW_DATES = 2**15, 16
_LEAST_MEMORY = 0.995
"""Of the least that is seen, so that no whole trade is on a corner."""


@contextlib.contextmanager
def _named_failures(product: Product) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), quietly():
            yield
    except InputError:
        raise
    except Exception as error:
        raise SimulationError(failure(product, error)) from error


def value_after(product: Product, path: Path, t: float) -> Value:
    """What a path pays after a time, in that day's money."""
    total: Value = 0.0
    for when, amount in checked_cashflows(product, path):
        if when > t + SAME_TIME:
            total = add_scaled(total, path.discount(when), amount)
    return total / path.discount(t)


def paid_after(
    flows: Iterable[tuple[float, Value]], path: Path, times: Sequence[float]
) -> list[Value]:
    """:func:`value_after` for each time, in one pass."""
    paid: list[Value] = [0.0] * (len(times) + 1)
    for when, amount in flows:
        if k := bisect.bisect_left(times, when - SAME_TIME):
            paid[k] = add_scaled(paid[k], path.discount(when), amount)
    totals = list(itertools.accumulate(paid[:0:-1]))[::-1]
    return [total / path.discount(t) for total, t in zip(totals, times, strict=True)]


@attrs.frozen(eq=False)
class Fit:
    """At one time."""

    memory: Memory
    splines: Splines
    least_memory: float
    """If above 0, it is over where its memory is zero, and that is otherwise at least this."""
    low: float
    high: float
    weight: Splines | None = None
    """An adjustment's slope in this value, where it does not take the amount from the path."""


class Valued(NamedTuple):
    """At one time, in that day's money."""

    value: Value
    miss: Value = 0.0
    """What the path goes on to pay beyond that, which has mean zero but for a fit's error."""
    correction: Value = 0.0
    """The miss times its weight."""
    weight: Value = 0.0
    """For one leg: the slope of that in what one unit pays."""


@attrs.frozen(eq=False)
class Valuer:
    product: Product
    times: tuple[float, ...]
    """Those before its last payment."""
    reads: Observations
    watched: tuple[Any, ...] = ()
    has_bonds: bool = True
    is_paid: bool = False
    """Whether its values set collateral, so that a bend between two knots would count."""
    fits: tuple[Fit, ...] | None = None
    """None where it is linear."""
    least_share: float = 0.0
    """Above 0, a trade that is over keeps its sign, for the ramp that leads there."""

    @classmethod
    def of(
        cls, product: Product, reads: Observations, times: Sequence[float], pilots: Pilots,
        is_paid: bool,
    ) -> Valuer:  # fmt: skip
        setup = pilots.setup
        last = max([*reads.payments, *reads.read_times], default=0.0)
        own, has_bonds = tuple(t for t in times if t < last - SAME_TIME), _has_bonds(setup)
        # A touch must have happened or not: exposure is not linear in the chance of one.
        drawn = tuple(attrs.evolve(window, joint=True) for window in reads.monitored)
        reads = attrs.evolve(reads, monitored=drawn)
        more = Observations(
            spots=dict.fromkeys(reads.assets, own), states=own, payments=own, bonds=own * has_bonds
        )
        valuer = cls(
            product,
            own,
            Observations.union([reads, more], setup.market),
            _watched(product, reads),
            has_bonds,
            is_paid,
        )
        with _named_failures(product):
            is_exact = not own or (has_bonds and _is_linear(product, reads, valuer.reads, pilots))
        return valuer if is_exact else valuer.fitted(pilots)

    def fitted(self, pilots: Pilots) -> Valuer:
        with _named_failures(self.product):
            path = pilots.reading(
                self.reads, usual=_PATHS * (1 + 3 * (len(self.times) <= _FEW_DATES))
            )
            targets = zip(self.times, self._realised(path), strict=True)
            return attrs.evolve(
                self, fits=tuple(self._fit(path, t, as_rows(path, x)) for t, x in targets)
            )

    def _realised(self, path: Path) -> list[Value]:
        return paid_after(checked_cashflows(self.product, path), path, self.times)

    def _variables(
        self, path: Path, t: float, memory: Memory, least_memory: float = 0.0
    ) -> tuple[list[Array], Value]:
        """With the share of the trade that is alive, and for the whole of it.

        An adjoint's ramp leaves a part of a trade alive, whose value must be that part of it.
        """
        assets = [name for name in self.reads.assets if name != SHORT_RATE]
        levels = [x.level([path._price(a, t) for a in x.assets]) for x in self.watched]
        now = [*levels, *path.state(t, assets), *(path._price(name, t) for name in assets)]
        values = memory(worth := functools.partial(value_after, self.product, t=t), path)
        values += [worth(OnForwards(path, t))] if self.has_bonds else []
        count, share = len(memory), 1.0
        if least_memory:
            share = np.minimum(_size(values[:count]) / least_memory, 1.0)
            values = [x / np.maximum(share, 0.1) for x in values]
        ordered = *values[:count], *now[:1], *values[count:], *now[1:]
        return [x + np.zeros(path.size) for x in ordered], share

    def _fit(self, path: Path, t: float, target: Array) -> Fit:
        memory = Memory.of(functools.partial(value_after, self.product, t=t), path, t, target)
        variables = self._variables(path, t, memory)[0]
        size = _size(variables[: len(memory)]) + np.zeros(path.size)
        is_alive = size > 0
        needs_memory = bool(is_alive.any() and not is_alive.all() and not target[~is_alive].any())
        own = is_alive if needs_memory else slice(None)
        terms = [x[own] for x in variables], target[own], len(memory)
        splines = fit_splines(*terms).staggered(*terms) if self.is_paid else fit_splines(*terms)
        is_owed, is_due = target.min() >= 0, target.max() <= 0 and target.any()
        return Fit(
            memory,
            splines,
            _LEAST_MEMORY * float(np.quantile(size[own][:8192], 0.001)) if needs_memory else 0.0,
            0.0 if is_owed else -np.inf,
            -1e-200 if is_due else np.inf,
        )

    def weighted(self, path: Path, slopes: Sequence[Value]) -> Valuer:
        """With each fit's weight, from an adjustment's slope in its value on each pilot path."""

        def weighted(fit: Fit, t: float, slope: Value) -> Fit:
            if not np.any(slope):
                return fit
            variables, share = self._variables(path, t, fit.memory, fit.least_memory)
            if not (own := np.flatnonzero(as_rows(path, share))).size:
                return fit
            target, count = as_rows(path, slope)[own], len(fit.memory)
            weight = fit.splines.alike([x[own] for x in variables], target, count)
            return attrs.evolve(fit, weight=weight)

        return attrs.evolve(
            self, fits=self.fits and tuple(map(weighted, self.fits, self.times, slopes))
        )

    def values(self, path: Path) -> list[Valued]:
        if self.fits is None:
            return [Valued(value_after(self.product, OnForwards(path, t), t)) for t in self.times]
        found = []
        for t, fit, paid in zip(self.times, self.fits, self._realised(path), strict=True):
            variables, share = self._variables(path, t, fit.memory, fit.least_memory)
            value = np.minimum(np.maximum(fit.splines(variables), fit.low), fit.high)
            value = value * (share + self.least_share) if fit.least_memory else value
            miss, weight = (
                paid - value,
                unramped(fit.weight(variables) * share) if fit.weight else None,
            )
            found.append(Valued(value, miss, *(() if weight is None else (weight * miss, weight))))
        return found


def _size(memories: Sequence[Value]) -> Value:
    return sum(map(np.abs, memories))


def _has_bonds(setup: Setup) -> bool:
    from mcframe.engine.risk_factor import RiskFactor

    if not setup.numeraire.is_random:
        return True
    rate: Any = RiskFactor.build(setup, SHORT_RATE, (0.0, 1e-3), setup.scheme(SHORT_RATE))
    return rate.model.bond(0.0, 1e-3, rate.start(1)) is not None


def _watched(product: Product, reads: Observations) -> tuple[Any, ...]:
    """The baskets and the like that it is written on."""
    parts, found = [product], list[Any](window.underlying for window in reads.monitored)
    for part in parts:
        found += [getattr(x, "underlying", None) for x in (part, getattr(part, "terms", None))]
        parts += part._parts()
    several = [
        x for x in found if len(getattr(x, "assets", ())) > 1 and set(x.assets) <= set(reads.assets)
    ]
    return tuple(several[:1])


def _is_linear(
    product: Product, reads: Observations, all_reads: Observations, pilots: Pilots
) -> bool:
    """Whether each payment is linear in prices and simple rates, and comes when they are due."""
    setup, market = pilots.setup, pilots.setup.market
    if reads.monitored or reads.states or SHORT_RATE in reads.assets:
        return False
    for name in reads.assets:
        is_foreign = market.assets[name].quanto or market.assets[name].currency
        if is_foreign or not setup.bound_models[name].keeps_forward(setup.scheme(name)):
            return False
    path = Picked(pilots.reading(all_reads, 64), np.arange(64))

    def amounts(size: Any) -> tuple[Array, Array]:
        flows = [
            (t, x + np.zeros(path.size))
            for t, x in checked_cashflows(product, Shaken(path, size))
            if t > 0
        ]
        return np.array([t for t, _ in flows])[:, None], np.array([x for _, x in flows])

    (_, down), (times, base), (_, up), (_, timed) = map(
        amounts, (lambda _: -1.0, lambda _: 0.0, lambda _: 1.0, np.cos)
    )
    gaps = [up + down - 2 * base] + [
        timed - base - np.cos(times) * (up - base)
    ] * setup.numeraire.is_random
    return bool(np.all(np.abs(gaps) <= 1e-9 * (np.abs(up) + np.abs(base))))


@attrs.frozen(eq=False)
class Delivered:
    """The swap that a swaption has become, on the paths where it was exercised."""

    option: Any
    terms: Any
    times: tuple[float, ...]

    def reads(self, market: Market) -> Observations:
        dry = DryPath(market, NEAR)
        for t in self.times:
            dry.discount(t)
            self.terms.swap_value(dry, t, 0.0)
        return dry.observations()

    def values(self, path: Path) -> list[Valued]:
        exercises, flows, found = (
            list(self.option.exercises(path)),
            list(self.terms.flows(path.market)),
            [],
        )
        for t in self.times:
            # Exercises before the oldest unpaid period all leave the same swap.
            oldest = min((x.start for x in flows if x.paid > t + SAME_TIME), default=0.0)
            shares: dict[float, Value] = {}
            for when, share in (x for x in exercises if x[0] <= t + SAME_TIME):
                shares[max(when, oldest)] = shares.get(max(when, oldest), 0.0) + share
            value = sum(x * self.terms.swap_value(path, t, since) for since, x in shares.items())
            found.append(Valued(value))
        return found
