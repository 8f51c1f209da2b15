"""A barrier around any product."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.dry_run import NEAR, DryPath, title
from mcframe.contracts.exercise import WeightedTerms
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.policy import Policy
from mcframe.contracts.product import Cashflows, Expired, Payment, Product, rehearse
from mcframe.contracts.rewritten import Rewritten
from mcframe.contracts.terms import first_given, require_order
from mcframe.contracts.underlyings import UnderlyingLike, as_underlying, underlying_like
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.schedules import BusinessDays
from mcframe.market.times import SAME_TIME, Time, TimeLike, Times, describe, time_point
from mcframe.numerics.indicator import indicator
from mcframe.products.equity.american import Extrapolated
from mcframe.products.equity.barrier_watch import (
    CONTINUOUS,
    Gate,
    Watch,
    monitoring_terms,
    require_levels,
)
from mcframe.validation import (
    REAL,
    checked,
    checked_number,
    checked_or_none,
    flag,
    instance_of,
    one_of,
)


@attrs.frozen
class Barrier(Rewritten):
    """Knocks any product out, or in, when a level is touched.

    Each cash flow is paid only if the barrier has not (or has) been hit by its payment time. A
    holder who can exercise early allows for the barrier in deciding, and an American's may exercise
    an instant before a touch. Tested against the closed forms, and published prices for monitoring
    on dates.

    Parameters
    ----------
    product : Product
        The trade that is knocked out or in.
    lower, upper : float, optional
        One for a down or up barrier; both for a double barrier.
    knock : {"out", "in"}
        Whether a touch ends the trade, as by default, or starts it.
    monitoring : "continuous" or list of times
        When the level is watched; by default at every instant.
    rebate : float, default 0
        Paid by a knock-out that is hit, or by a knock-in that never is.
    rebate_at : {"hit", "expiry"}
        When a knock-out pays it. A knock-in always pays it with the product's last payment.
    underlying : str or Underlying, optional
        What is watched. By default, the product's own underlying.
    start, end : time, optional
        The window of continuous monitoring. By default it ends with the product's last fixing,
        and starts today or with its first past fixing.
    breached : bool, optional
        Whether it was hit before today. If not stated, it is worked out from the market's
        fixings, of which monitoring on dates needs every past one.
    rebate_lag : BusinessDays, optional
        How long after a hit its rebate is paid.

    Examples
    --------
    >>> round(pricer.price(mc.Barrier(call, lower=95)).value, 2)
    5.64
    """

    product: Product = attrs.field(converter=checked(instance_of(Product)))
    lower: float | None = attrs.field(converter=checked_or_none(REAL), default=None, kw_only=True)
    upper: float | None = attrs.field(converter=checked_or_none(REAL), default=None, kw_only=True)
    knock: str = attrs.field(converter=checked(one_of("out", "in")), default="out", kw_only=True)
    monitoring: Times = attrs.field(
        converter=checked(monitoring_terms), default=CONTINUOUS, kw_only=True
    )
    rebate: float = attrs.field(converter=checked_number(REAL), default=0.0, kw_only=True)
    rebate_at: str = attrs.field(
        converter=checked(one_of("hit", "expiry")), default="hit", kw_only=True
    )
    underlying: UnderlyingLike | None = attrs.field(
        converter=checked_or_none(underlying_like), default=None, kw_only=True
    )
    start: TimeLike = attrs.field(converter=checked_or_none(time_point), default=None, kw_only=True)
    end: TimeLike = attrs.field(converter=checked_or_none(time_point), default=None, kw_only=True)
    breached: bool | None = attrs.field(converter=checked_or_none(flag), default=None, kw_only=True)
    rebate_lag: BusinessDays | None = attrs.field(
        converter=checked_or_none(instance_of(BusinessDays)), default=None, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        require_levels(self)
        if self.monitoring != CONTINUOUS and (self.start, self.end) != (None, None):
            raise InputError(
                "Barrier.start and Barrier.end are for continuous monitoring; with a list of "
                f"times they must be left out, got {self.start} and {self.end}"
            )
        require_order(self, None, start=self.start, end=self.end)
        if self.rebate_lag and (self.knock, self.rebate_at) != ("out", "hit"):
            raise InputError(
                "Barrier.rebate_lag is for a knock-out's rebate at the hit; one at expiry "
                "comes with "
                f"the product's own payment. Got {self.rebate_lag!r}"
            )

    def rewritten(self, market: Market) -> Product:
        inner, core = self.product.bind(market), self.product
        # The dates and the default underlying are those of the trade inside any other barriers.
        while isinstance(core, Barrier):
            core = core.product
        reads = rehearse(inner if core is self.product else core.bind(market), market)
        if reads is None or not reads.read_times:
            reads = self._until_its_expiry(core, reads, market)
        if reads is None:
            return Expired()
        last_payment = max([*reads.payments, *reads.read_times])
        start = first_given(self.start, min([0.0, *reads.read_times]))
        end = first_given(self.end, max(reads.read_times, default=last_payment))
        watched: Any = (self.start, end) if self.monitoring == CONTINUOUS else self.monitoring
        for when in watched:
            if when is not None and market.time(when) > last_payment + SAME_TIME:
                raise InputError(
                    "Barrier must not be watched after its product's last payment at "
                    f"{describe(last_payment)}, got {describe(when)}"
                )
        require_order(self, market, start=self.start, end=end)
        terms = self.lower, self.upper, self.monitoring, start, end, self.breached
        gate = Gate.settle(market, self._watched(core, reads), *terms)
        if gate.hit_at is None:
            _require_nestable(inner, gate, market)
        paid_at_hit = self.knock == "out" and self.rebate_at == "hit"
        if gate.hit_at is not None and self.knock == "in":
            return inner
        if gate.hit_at is not None:
            due = gate.hit_at if gate.hit_on is None else _due(self.rebate_lag, gate.hit_on, market)
            return Payment(due if paid_at_hit else last_payment, self.rebate)
        knock = _Knock(gate, self.knock, self.rebate, paid_at_hit, last_payment, self.rebate_lag)
        return self._around(inner, knock)

    @staticmethod
    def _until_its_expiry(core: Product, reads: Observations | None, market: Market) -> Any:
        """A touch that has been hit reads nothing more, but a barrier around it runs on."""
        if isinstance(core, Rewritten) and market.time(getattr(core, "expiry", -1.0)) > 0:
            return Observations(payments=(market.time(core.expiry),))  # type: ignore[attr-defined]
        return reads

    def _watched(self, core: Product, reads: Observations) -> UnderlyingLike:
        if own := self.underlying or getattr(core, "underlying", None):
            return own
        if len(reads.assets) != 1:
            raise InputError(
                f"Barrier.underlying must be given, because {type(self.product).__name__} reads "
                f"{reads.assets or 'no asset'}"
            )
        return reads.assets[0]

    def _around(self, inner: Product, knock: _Knock) -> Product:
        if isinstance(inner, Extrapolated):
            if self.knock == "out":
                knock = attrs.evolve(knock, exercisable_from=inner.coarse[0])
                inner = inner.also_before([inner.market.time(when) for when in knock.gate.dates])
            return inner.wrapped(functools.partial(self._around, knock=knock))
        if isinstance(inner, Policy) and self.knock == "out":
            return attrs.evolve(inner, terms=_KnockOutTerms(inner.terms, knock))
        if not isinstance(inner, Policy) and getattr(inner, "chooses", False):
            raise InputError(
                f"Barrier.product is a {title(inner)}, whose holder must allow for the "
                "barrier; write "
                "the two as one product, with Path.conditional_value"
            )
        if not isinstance(inner, Policy) and _has_exercise(inner):
            raise InputError(
                "Barrier.product holds an early-exercise trade, whose holder must allow for the "
                "barrier; put the Barrier directly around that trade"
            )
        return _Gated(inner, knock)


def _require_nestable(inner: Product, gate: Gate, market: Market) -> None:
    """Refuse an inner trade whose touches cannot be put in order with this barrier's."""
    dry = DryPath(market, NEAR).run(inner)
    if dry.pays_at_touch:
        raise InputError(
            "Barrier.product pays at a continuously watched touch, which may come before or after "
            "this barrier's within one step. Pay it at expiry, watch it on dates, or use one "
            "Barrier with lower and upper"
        )
    if gate.window and dry.windows and _has_exercise(inner):
        raise InputError(
            "Barrier.product is an early-exercise trade that is already watched continuously; "
            "use one Barrier with lower and upper"
        )


def _has_exercise(product: Product) -> bool:
    return isinstance(product, Policy) or any(map(_has_exercise, product._parts()))


@attrs.frozen
class _Knock:
    gate: Gate
    kind: str
    rebate: float
    paid_at_hit: bool
    last_payment: float
    lag: BusinessDays | None
    exercisable_from: float | None = None
    """For an American, whose holder may exercise an instant before a touch."""

    def rebate_then(self, path: Path, t: float) -> Value:
        """What the rebate is worth at a hit."""
        if self.paid_at_hit and self.lag is None:
            return self.rebate
        when = next((x for x in self.gate.dates if path.time(x) == t), t)
        due = _due(self.lag, when, path.market) if self.paid_at_hit else self.last_payment
        return self.rebate * path.bond(t, due)

    def rebates_at_hits(self, path: Path, watch: Watch) -> Cashflows:
        return ((t, self.rebate_then(path, t) * share) for t, share in watch.touches())


def _due(lag: BusinessDays | None, hit: Time, market: Market) -> Time:
    """A hit today has a date too, from which to count business days."""
    if lag is None:
        return hit
    return lag.after(market.valuation_date if hit == 0 and market.valuation_date else hit)


@attrs.frozen
class _Gated(Product):
    product: Product
    knock: _Knock

    @property
    def _title(self) -> str:
        return f"Barrier({title(self.product)})"

    def bind(self, market: Market) -> Product:
        return self

    @property
    def _is_stationary(self) -> bool:
        return self.product._is_stationary

    def cashflows(self, path: Path) -> Cashflows:
        knock, watch = self.knock, self.knock.gate.watch(path)

        def in_force(t: float) -> Value:
            return watch.survival(t) if knock.kind == "out" else 1.0 - watch.survival(t)

        if isinstance(self.product, Policy):
            yield from self.product.flows(path, in_force=in_force)
        else:
            for when, amount in self.product.cashflows(path):
                yield when, amount * in_force(path.time(when))
        if knock.rebate and knock.paid_at_hit:
            yield from knock.rebates_at_hits(path, watch)
        elif knock.rebate:
            yield knock.last_payment, knock.rebate * (1.0 - in_force(knock.last_payment))

    def reads_on(self, market: Market) -> Observations:
        reads = Observations.union([super().reads_on(market), self.knock.gate.reads()], market)
        if not (self.knock.gate.window and self.product.reads_on(market).monitored):
            return reads
        # Even the same barrier twice: a probability squared is not the probability.
        joint = tuple(attrs.evolve(window, joint=True) for window in reads.monitored)
        return attrs.evolve(reads, monitored=joint)


@attrs.frozen
class _KnockOutTerms(WeightedTerms):
    """An exercisable trade with every amount weighted by the chance that it is still alive."""

    knock: _Knock

    def weight(self, path: Path, when: Time) -> Value:
        return self.inner.weight(path, when) * self.knock.gate.watch(path).survival(path.time(when))

    def exercise_value(self, path: Path, when: Time) -> Value:
        alive = self.knock.gate.watch(path).survival(path.time(when))
        return self.inner.exercise_value(path, when) * alive

    def coupons(self, path: Path) -> Cashflows:
        knock, watch = self.knock, self.knock.gate.watch(path)
        for when, amount in self.inner.coupons(path):
            yield when, amount * watch.survival(path.time(when))
        if knock.rebate and knock.paid_at_hit:
            yield from knock.rebates_at_hits(path, watch)
        elif knock.rebate:
            # Booked when earned, so that a later exercise does not cancel it.
            alive: Value = 1.0
            times = {path.time(when) for when in self.exercise_times()} | {knock.last_payment}
            for t in sorted(t for t in times if t >= 0):
                hit = alive - (alive := watch.survival(t))
                yield t, knock.rebate * hit * path.bond(t, knock.last_payment)
        if knock.gate.window and knock.exercisable_from is not None:
            yield from self._gains_before_touches(path, knock.gate.window, knock.exercisable_from)

    def _gains_before_touches(
        self, path: Path, window: tuple[float, float], earliest: float
    ) -> Cashflows:
        """What exercise on the brink pays beyond the rebate. A jump leaves no time for it."""
        knock, gate, option = self.knock, self.knock.gate, self._option
        first, last = max(window[0], earliest), window[1]
        inside = (t for when in option.exercise_times() if first < (t := path.time(when)) < last)
        levels = [x for x in (gate.lower, gate.upper) if x is not None]
        is_own = as_underlying(gate.underlying) == as_underlying(option.underlying)
        at_levels = np.ravel(option.payoff(np.array(levels))) if is_own else None
        if first >= last or (
            at_levels is not None
            and knock.paid_at_hit
            and not knock.lag
            and at_levels.max() <= knock.rebate
        ):
            return
        bounds = {"lower": gate.lower, "upper": gate.upper}
        for start, end in itertools.pairwise(sorted({first, *inside, last})):
            share = gate.watch(path).survival(start) * path.grazes(
                gate.underlying, start, end, **bounds
            )
            if at_levels is None:
                value = self.inner.exercise_value(path, end)
            else:
                is_low = indicator(sum(levels) / len(levels) - path.spot(gate.underlying, end))
                value = (
                    at_levels[0]
                    if len(levels) == 1
                    else at_levels[1] + is_low * (at_levels[0] - at_levels[1])
                )
            rebate = knock.rebate_then(path, end)
            inner_alive = self.inner.weight(path, end) if is_own else 1.0
            yield end, share * inner_alive * np.maximum(value - rebate, 0.0)

    @property
    def _option(self) -> Any:
        return getattr(self.inner, "_option", self.inner)

    def variables(self, path: Path, when: Time, assets: Sequence[str]) -> list[Value]:
        own, watched = self.inner.variables(path, when, assets), self.knock.gate.underlying
        is_own = watched == getattr(self.inner, "underlying", None)
        return own if is_own else [*own, path.spot(watched, when)]
