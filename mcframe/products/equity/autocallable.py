"""A note that redeems early when its underlying is high enough."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Expired, Product
from mcframe.contracts.rewritten import Rewritten
from mcframe.contracts.terms import (
    first_given,
    payment_times,
    require_order,
    times_or_lag,
)
from mcframe.contracts.underlyings import BestOf, UnderlyingLike, WorstOf, underlying_like
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import Time, TimeLike, Times, describe, schedule, time_point
from mcframe.numerics.indicator import indicator
from mcframe.products.equity.barrier_watch import CONTINUOUS, Gate, monitoring_terms
from mcframe.validation import (
    POSITIVE,
    RATE,
    REAL,
    Real,
    brief,
    checked,
    checked_number,
    checked_or_none,
    flag,
    is_number,
    label,
    mapping_of,
    sequence_of,
    warn,
)

_LEVEL = Real(at_least=0, percent_from=5)


def _initial_levels(name: str, value: Any) -> Any:
    return (mapping_of(label, POSITIVE) if hasattr(value, "items") else POSITIVE)(name, value)


def _autocall_levels(name: str, value: Any) -> Any:
    def level_or_none(name: str, level: Any) -> float | None:
        return None if level is None else _LEVEL(name, level)

    return _LEVEL(name, value) if is_number(value) else sequence_of(level_or_none)(name, value)


def _knock_in_monitoring(name: str, value: Any) -> Any:
    return value if isinstance(value, str) and value == "expiry" else monitoring_terms(name, value)


@attrs.frozen
class Autocallable(Rewritten):
    r"""A note with conditional coupons, early redemption and a knock-in put.

    Levels are performances :math:`P = S / S_0`, so 0.7 is 70% of the initial level. At each
    fixing it pays the coupon if :math:`P` is at or above the coupon barrier, and repays the
    notional and ends if :math:`P` is at or above the autocall level. Otherwise at the last fixing
    it repays the notional, less :math:`\max(1 - P/K, 0)` of it if the knock-in was touched. What
    has already happened is worked out from the market's fixings.

    Parameters
    ----------
    underlying : str or Underlying
        Usually ``WorstOf([...])``.
    fixings : list of times
        When the level is read. Past ones come from the market's fixings.
    initial : float, or mapping of str to float
        :math:`S_0`. For a ``WorstOf`` or ``BestOf``, give one for each asset.
    coupon : float
        Per fixing, as a share of the notional.
    autocall : float or list, default 1
        One level, or one for each fixing as listed, with None where it cannot be called.
    coupon_barrier : float, default 0
        The performance at or above which the coupon is paid.
    memory : bool, default True
        Whether missed coupons are made up with the next one that is paid.
    knock_in : float, optional
        Without it the notional is safe.
    knock_in_monitoring : "expiry", "continuous" or list of times
        When the knock-in is watched; by default only at the last fixing.
    strike : float, default 1
        :math:`K`.
    breached : bool, optional
        Whether the knock-in was touched before today, as for :class:`Barrier`.
    notional : float, default 1
        The amount of money to which it applies.
    start : time, optional
        When continuous monitoring of the knock-in begins. By default, today for a new note. For
        one under way it is one period before the first fixing, with an :class:`InputWarning` if a
        recorded breach makes that guess matter.
    payment : list of times or BusinessDays, optional
        When each fixing's amount is paid, if later.

    Examples
    --------
    >>> note = mc.Autocallable(
    ...     "ACME", [1, 2, 3], initial=100, coupon=0.07, coupon_barrier=0.8, knock_in=0.6
    ... )
    >>> round(pricer.price(note).value, 1)
    1.0
    """

    underlying: UnderlyingLike = attrs.field(converter=checked(underlying_like))
    fixings: Times = attrs.field(converter=checked(schedule))
    initial: float | Mapping[str, float] = attrs.field(
        converter=checked(_initial_levels), kw_only=True
    )
    coupon: float = attrs.field(converter=checked_number(RATE), kw_only=True)
    autocall: Any = attrs.field(converter=checked(_autocall_levels), default=1.0, kw_only=True)
    coupon_barrier: float = attrs.field(converter=checked_number(_LEVEL), default=0.0, kw_only=True)
    memory: bool = attrs.field(converter=checked(flag), default=True, kw_only=True)
    knock_in: float | None = attrs.field(
        converter=checked_or_none(_LEVEL), default=None, kw_only=True
    )
    knock_in_monitoring: Times = attrs.field(
        converter=checked(_knock_in_monitoring), default="expiry", kw_only=True
    )
    strike: float = attrs.field(
        converter=checked_number(Real(above=0, percent_from=5)), default=1.0, kw_only=True
    )
    breached: bool | None = attrs.field(converter=checked_or_none(flag), default=None, kw_only=True)
    notional: float = attrs.field(converter=checked_number(REAL), default=1.0, kw_only=True)
    start: TimeLike = attrs.field(converter=checked_or_none(time_point), default=None, kw_only=True)
    payment: Any = attrs.field(converter=checked_or_none(times_or_lag), default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if isinstance(self.autocall, tuple) and len(self.autocall) != len(self.fixings):
            raise InputError(
                f"Autocallable.autocall must have one level for each of the {len(self.fixings)} "
                f"fixings, got {len(self.autocall)}"
            )
        put_terms = self.knock_in_monitoring, self.strike, self.breached
        if self.knock_in is None and put_terms != ("expiry", 1.0, None):
            raise InputError(
                "Autocallable.knock_in must be given with knock_in_monitoring, strike or breached"
            )
        if self.start is not None and self.knock_in_monitoring != CONTINUOUS:
            raise InputError(
                "Autocallable.start is for knock_in_monitoring='continuous', and must otherwise be "
                f"left out; got {describe(self.start)}"
            )
        self._performance()

    def _performance(self) -> tuple[UnderlyingLike, float]:
        """The underlying to read, and the level of it that is a performance of 1."""
        underlying, initial = self.underlying, self.initial
        if not isinstance(initial, Mapping):
            return underlying, initial
        if isinstance(underlying, str) and set(initial) == {underlying}:
            return underlying, initial[underlying]
        if isinstance(underlying, BestOf | WorstOf) and underlying.relative_to is None:
            return attrs.evolve(underlying, relative_to=initial), 1.0
        raise InputError(
            f"Autocallable.initial must be one number for {underlying!r}, got {brief(initial)}"
        )

    def rewritten(self, market: Market) -> Product:
        underlying, initial = self._performance()
        levels = (
            self.autocall
            if isinstance(self.autocall, tuple)
            else [self.autocall] * len(self.fixings)
        )
        dates = sorted(
            zip(self.fixings, levels, payment_times(self, market), strict=True),
            key=lambda x: market.time(x[0]),
        )
        expiry, watched, gate = dates[-1][0], self.knock_in_monitoring, None
        if all(market.time(paid) < 0 for *_, paid in dates):
            return Expired()
        if isinstance(watched, tuple):
            require_order(self, market, knock_in_monitoring=watched, fixings=expiry)
        if self.knock_in is not None:
            watched = (expiry,) if watched == "expiry" else watched
            require_order(self, market, start=self.start, fixings=expiry)
            terms = market, underlying, self.knock_in * initial, None, watched

            def since(start: Time) -> Gate:
                return Gate.settle(*terms, start, expiry, self.breached)

            gate = self._gate(since, [market.time(when) for when, *_ in dates[:2]])
        return _Note(self, underlying, initial, tuple(dates), gate)

    def _gate(self, since: Callable[[Time], Gate], first_fixings: Sequence[float]) -> Gate:
        """With no start, the fixings before the first call date may or may not count."""
        first, second = first_fixings[0], first_fixings[-1]
        if self.start is not None or self.breached is not None:
            return since(first_given(self.start, min(first, 0.0)))
        certain, likely = since(min(first, 0.0)), min(2 * first - second, 0.0)
        if certain.hit_at is not None or (earliest := since(-1000.0).hit_at) is None:
            return certain
        gate = since(likely)
        warn(
            f"Autocallable has no start, and a recorded fixing {-earliest:.3g} "
            "years ago is past its "
            f"knock-in. It was taken to start {-likely + 0:.3g} years ago, and so as "
            f"{'not ' * (gate.hit_at is None)}knocked in; give start= or breached="
        )
        return gate


@attrs.frozen
class _Note(Product):
    terms: Autocallable
    underlying: UnderlyingLike
    initial: float
    dates: tuple[tuple[Time, float | None, Time], ...]
    gate: Gate | None
    _title = "Autocallable"

    def _holders(self) -> dict[str, Any]:
        return {}

    def cashflows(self, path: Path) -> Cashflows:
        terms = self.terms
        alive: Value = terms.notional
        owed: Value = 0.0
        for when, autocall, paid in self.dates:
            performance = path.spot(self.underlying, when) / self.initial
            owed = owed + terms.coupon
            earns = _reaches(performance, terms.coupon_barrier) if terms.coupon_barrier else 1.0
            called = 0.0 if autocall is None else _reaches(performance, autocall)
            yield paid, alive * (earns * owed + called)
            owed = owed * (1.0 - earns) if terms.memory else 0.0
            alive = alive * (1.0 - called)
            if path.time(when) <= 0 and not np.any(alive):
                return
        loss: Value = 0.0
        if self.gate is not None:
            knocked_in = 1.0 - self.gate.watch(path).survival(path.time(when))
            loss = knocked_in * np.maximum(1.0 - performance / terms.strike, 0.0)
        yield paid, alive * (1.0 - loss)


def _reaches(performance: Value, level: float) -> Value:
    # A fixing of exactly 70% must count, though 0.7 is not a binary fraction.
    return indicator(performance - level * (1 - 1e-14))
