"""Any trade's value at future times: exact where it is linear, and by regression elsewhere."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held
from mcframe.contracts.conditional import Learnt, as_rows
from mcframe.contracts.dry_run import NEAR, DryPath, checked_cashflows, failure
from mcframe.contracts.forwarding import Picked
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Product
from mcframe.contracts.splines import Splines, fit_splines
from mcframe.engine.pilots import Pilots
from mcframe.engine.setup import Setup
from mcframe.errors import InputError, SimulationError
from mcframe.exposure.futures import Future, OnForwards, Shaken, Spliced
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME
from mcframe.numerics.sums import add_scaled
from mcframe.validation import quietly

_PASTS, _FUTURES, _MOST_MEMORIES = 192, 48, 4
_PATHS, _FEW_DATES = 2**15, 16


def value_after(product: Product, path: Path, t: float) -> Value:
    """What a path pays after a time, in that day's money."""
    total: Value = 0.0
    for when, amount in checked_cashflows(product, path):
        if when > t + SAME_TIME:
            total = add_scaled(total, path.discount(when), amount)
    return total / path.discount(t)


def realised(product: Product, path: Path, times: Sequence[float]) -> list[Value]:
    """:func:`value_after` for each time, in one pass."""
    paid: list[Value] = [0.0] * (len(times) + 1)
    for when, amount in checked_cashflows(product, path):
        if k := bisect.bisect_left(times, when - SAME_TIME):
            paid[k] = add_scaled(paid[k], path.discount(when), amount)
    totals = list(itertools.accumulate(paid[:0:-1]))[::-1]
    return [total / path.discount(t) for total, t in zip(totals, times, strict=True)]


@attrs.frozen(eq=False)
class Fit:
    """At one time."""

    memories: tuple[Future, ...]
    """Under each, the trade's later payments are one thing that it remembers."""
    splines: Splines
    needs_memory: bool
    """Whether it is over wherever all of those are zero."""
    low: float
    high: float


@attrs.frozen(eq=False)
class Valuer:
    product: Product
    times: tuple[float, ...]
    """Those before its last payment."""
    reads: Observations
    watched: tuple[Any, ...] = ()
    has_bonds: bool = True
    fits: tuple[Fit, ...] | None = None
    """None where it is linear."""

    @classmethod
    def of(
        cls, product: Product, reads: Observations, times: Sequence[float], pilots: Pilots
    ) -> Valuer:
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
        )
        try:
            with np.errstate(all="ignore"), quietly():
                if not own or (has_bonds and _is_linear(product, reads, valuer.reads, pilots)):
                    return valuer
                path = pilots.reading(
                    valuer.reads, usual=_PATHS * (1 + 3 * (len(own) <= _FEW_DATES))
                )
                targets = zip(own, realised(product, path, own), strict=True)
                return attrs.evolve(
                    valuer, fits=tuple(valuer._fit(path, t, as_rows(path, x)) for t, x in targets)
                )
        except InputError:
            raise
        except Exception as error:
            raise SimulationError(failure(product, error)) from error

    def _variables(self, path: Path, t: float, memories: Sequence[Future]) -> list[Array]:
        paths: list[Path] = [Spliced(path, t, x) for x in memories]
        paths += [OnForwards(path, t)] * self.has_bonds
        assets = [name for name in self.reads.assets if name != SHORT_RATE]
        levels = [x.level([path._price(a, t) for a in x.assets]) for x in self.watched]
        now = [*levels, *path.state(t, assets), *(path._price(name, t) for name in assets)]
        values = [value_after(self.product, x, t) for x in paths]
        count = len(memories)
        return [
            x + np.zeros(path.size) for x in (*values[:count], *now[:1], *values[count:], *now[1:])
        ]

    def _memories(self, path: Path, t: float, target: Array) -> list[Future]:
        """A few futures that tell apart all the pasts that any of many futures does."""
        from scipy.linalg import qr

        ranked = np.argsort(target[:8192], kind="stable")
        pasts, futures = (
            ranked[np.linspace(0, ranked.size - 1, n).astype(int)]
            for n in (_PASTS // 2, _FUTURES // 2)
        )
        pasts, futures = (np.r_[x, np.arange(x.size) % path.size] for x in (pasts, futures))
        future = Future(source=Picked(path, futures))
        crossed = Spliced(Picked(path, np.repeat(pasts, futures.size)), t, future)
        table = as_rows(crossed, value_after(self.product, crossed, t)).reshape(pasts.size, -1)
        if not np.isfinite(table.sum()):  # Some products cannot take a past with another's future.
            table = np.where(np.isfinite(table).all(axis=0), table, 0.0)
        _, sizes, order = qr(table - table.mean(axis=0), mode="economic", pivoting=True)
        sizes = np.abs(np.diag(sizes))[:_MOST_MEMORIES]
        matters = sizes > max(0.02 * sizes[0], 1e-9 * np.abs(table).max() * math.sqrt(pasts.size))
        return [future.of_one(k) for k in order[: matters.sum()]]

    def _fit(self, path: Path, t: float, target: Array) -> Fit:
        memories = self._memories(path, t, target) if t else []
        variables = self._variables(path, t, memories)
        is_alive = _is_alive(variables[: len(memories)]) + np.zeros(path.size) > 0
        needs_memory = bool(is_alive.any() and not is_alive.all() and not target[~is_alive].any())
        own = is_alive if needs_memory else slice(None)
        splines = fit_splines([x[own] for x in variables], target[own], len(memories))
        is_owed, is_due = target.min() >= 0, target.max() <= 0 and target.any()
        return Fit(
            tuple(memories),
            splines,
            needs_memory,
            0.0 if is_owed else -np.inf,
            -1e-200 if is_due else np.inf,
        )

    def values(self, path: Path) -> list[tuple[Value, Value]]:
        """For each time its value, and what this path goes on to pay, which has the same mean."""
        if self.fits is None:
            exact = (value_after(self.product, OnForwards(path, t), t) for t in self.times)
            return [(x, x) for x in exact]
        found = []
        for t, fit, paid in zip(
            self.times, self.fits, realised(self.product, path, self.times), strict=True
        ):
            variables = self._variables(path, t, fit.memories)
            value = np.minimum(np.maximum(fit.splines(variables), fit.low), fit.high)
            found.append(
                (
                    value * _is_alive(variables[: len(fit.memories)])
                    if fit.needs_memory
                    else value,
                    paid,
                )
            )
        return found


def _is_alive(memories: Sequence[Value]) -> Value:
    return 1.0 * (sum(np.abs(held(x)) for x in memories) > 0)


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
        parts += [part.product] if isinstance(part, Learnt) else part._parts()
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

    def values(self, path: Path) -> list[tuple[Value, Value]]:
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
            found.append((value, value))
        return found
