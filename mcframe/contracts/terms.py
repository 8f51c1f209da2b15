"""Checks and arithmetic that several products share."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log
from mcframe.contracts.product import Product
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.schedules import BusinessDays
from mcframe.market.times import SAME_TIME, Time, describe, time_point
from mcframe.numerics.sums import add_up, weighted_sum
from mcframe.validation import brief, sequence_of


def require_order(product: Any, market: Market | None, **terms: Any) -> None:
    """Refuse terms that are not in time order. Each is a time, a list of times, or None.

    Without a market it checks what it can, so that most mistakes are refused at construction.
    """
    given = {
        name: x if isinstance(x, tuple) else (x,)
        for name, x in terms.items()
        if x is not None and not isinstance(x, BusinessDays)
    }
    kinds = {type(when) for times in given.values() for when in times}
    if market is None and (
        len(kinds) > 1 or any(getattr(t, "tzinfo", 0) for x in given.values() for t in x)
    ):
        return
    key: Any = market.time if market else lambda when: when
    for (first_name, first), (second_name, second) in itertools.pairwise(given.items()):
        latest, earliest = max(first, key=key), min(second, key=key)
        before, after = key(latest), key(earliest)
        if after < (before - SAME_TIME if isinstance(before, float) else before):
            kind = type(product).__name__
            raise InputError(
                f"{kind}.{second_name} must not be before {kind}.{first_name} "
                f"({describe(latest)}), got {describe(earliest)}"
            )


def period_dates(name: str, value: Any) -> tuple[Time, ...]:
    """A check for the edges of one or more periods."""
    dates = sequence_of(time_point, at_least=2)(name, value)
    if len({round(x, 9) if isinstance(x, float) else x for x in dates}) < len(dates):
        raise InputError(f"{name} must not repeat a time, got {brief(dates)}")
    return dates


def time_or_lag(name: str, value: Any) -> Any:
    """A check for a payment's time, or its lag."""
    return value if isinstance(value, BusinessDays) else time_point(name, value)


def times_or_lag(name: str, value: Any) -> Any:
    """A check for one payment time for each fixing, or their lag."""
    return value if isinstance(value, BusinessDays) else sequence_of(time_point)(name, value)


def paid_on(payment: Any, fixing: Time) -> Time:
    return (
        payment.after(fixing) if isinstance(payment, BusinessDays) else first_given(payment, fixing)
    )


def payment_times(product: Any, market: Market) -> list[Time]:
    """For each of a product's ``fixings`` as they are listed, from its ``payment``."""
    fixings, payment = product.fixings, product.payment
    if not isinstance(payment, tuple):
        return [paid_on(payment, when) for when in fixings]
    if len(payment) != len(fixings):
        raise InputError(
            f"{type(product).__name__}.payment must have one time for each of the {len(fixings)} "
            f"fixings, got {len(payment)}"
        )
    for fixing, paid in zip(fixings, payment, strict=True):
        require_order(product, market, fixings=fixing, payment=paid)
    return list(payment)


def first_given(*times: Time | None) -> Time:
    """The first time that is not None."""
    return next(when for when in times if when is not None)


def weighted_mean(levels: Iterable[Value], weights: Sequence[float] | None, kind: str) -> Value:
    """The arithmetic or geometric mean. ``weights`` sum to 1; None means equal."""
    terms = map(log, levels) if kind == "geometric" else iter(levels)
    if weights is None:
        total, count = add_up(terms)
        mean = total / count
    else:
        mean = weighted_sum(zip(weights, terms, strict=True))
    return exp(mean) if kind == "geometric" else mean


class Dated(Product):
    """A product whose terms are checked when it is made, and again on a market."""

    def __attrs_post_init__(self) -> None:
        self._check_terms(None)

    def bind(self, market: Market) -> Product:
        self._check_terms(market)
        return super().bind(market)

    def _check_terms(self, market: Market | None) -> None:
        """Refuse contradictory terms."""
