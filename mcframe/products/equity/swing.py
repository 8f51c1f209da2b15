"""An option that may be exercised several times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held
from mcframe.compiler.elementary import where
from mcframe.compiler.formulas import fused
from mcframe.contracts.carry import excess_gain, own_fee
from mcframe.contracts.dry_run import DryPath
from mcframe.contracts.forecasts import Forecast, as_rows
from mcframe.contracts.hedge import without_gains
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Expired, Pilot, Product
from mcframe.contracts.rewritten import Rewritten
from mcframe.contracts.splines import Splines, fit_alike
from mcframe.contracts.terms import paid_on
from mcframe.contracts.underlyings import UnderlyingLike, as_underlying, underlying_like
from mcframe.errors import InputError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.schedules import BusinessDays
from mcframe.market.times import Time, Times, schedule
from mcframe.products.payoffs import Payoff
from mcframe.validation import (
    checked,
    checked_or_none,
    function,
    instance_of,
    whole,
)

# Each date's target is this much what the path went on to earn, and the rest its fitted value.
# Over many dates that takes out most of the noise, and a fit's bias still fades.
_REALISED = 0.8


@attrs.frozen
class Swing(Rewritten):
    """Pays :math:`f(S_t)` on each of the dates that the holder chooses, up to a number of them.

    One right may be used on each date. The rule is fitted on independent paths, so the price is a
    little low, and never high. Tested against backward induction.

    Parameters
    ----------
    underlying : str or Underlying
        What the payoff is applied to.
    payoff : function
        What one right pays. It may be negative, as ``Forward(30)`` can be.
    exercise : list of times
        When a right may be used.
    rights : int
        The most that may be used.
    at_least : int, default 0
        The least that must be.
    used : int, optional
        How many were used before today. It must be given once a date has passed.
    payment : BusinessDays, optional
        How long after each exercise it is paid.

    Examples
    --------
    >>> swing = mc.Swing("ACME", mc.Put(100), [0.25, 0.5, 0.75, 1.0], rights=2)
    >>> round(pricer.price(swing).value)
    11
    """

    underlying: UnderlyingLike = attrs.field(converter=checked(underlying_like))
    payoff: Payoff = attrs.field(converter=checked(function))
    exercise: Times = attrs.field(converter=checked(schedule))
    rights: int = attrs.field(converter=checked(whole(1)))
    at_least: int = attrs.field(converter=checked(whole(0)), default=0, kw_only=True)
    used: int | None = attrs.field(converter=checked_or_none(whole(0)), default=None, kw_only=True)
    payment: Any = attrs.field(
        converter=checked_or_none(instance_of(BusinessDays)), default=None, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        whole(0, min(self.rights, len(self.exercise)))("Swing.at_least", self.at_least)
        whole(0, self.rights)("Swing.used", self.used or 0)

    def rewritten(self, market: Market) -> Product:
        by_time = market.clock.in_order("Swing.exercise", {when: when for when in self.exercise})
        dates, used = tuple(when for t, when in by_time.items() if t >= 0), self.used or 0
        if len(by_time) < len(self.exercise):
            raise InputError(
                "Swing.exercise must not repeat a date, as one right may be used on each"
            )
        if dates and self.used is None and len(dates) < len(by_time):
            raise InputError(
                f"Swing.used must be given, as {len(by_time) - len(dates)} date(s) have passed"
            )
        if dates:
            whole(max(self.at_least - len(dates), 0), len(by_time) - len(dates))("Swing.used", used)
        rights = min(self.rights - used, len(dates))
        return _Swinging(self, dates, rights, max(self.at_least - used, 0)) if rights else Expired()


@fused()
def _taken(value: Value, keeping: Value, using: Value, share: Value) -> Value:
    return where(value + using > keeping, share, 0.0)


@attrs.frozen(eq=False)
class _Swinging(Product):
    terms: Swing
    dates: tuple[Time, ...]
    rights: int
    owed: int
    rules: tuple[list[Splines], ...] = ()
    """For each date, the value of going on with 1, 2, ... rights."""
    fit_paths: int = 0
    _title, chooses, _is_stationary, _has_rule = "Swing", True, True, True

    def _holders(self) -> dict[str, Any]:
        return {}

    def diagnostics(self) -> Mapping[str, Any]:
        return {"exercise_dates": len(self.dates), "fit_paths": self.fit_paths}

    def _reading(self, path: Path, when: Time) -> tuple[Value, list[Array]]:
        """What a right pays, and all that the decision depends on."""
        terms, underlying = self.terms, as_underlying(self.terms.underlying)
        value = terms.payoff(level := path.spot(terms.underlying, when))
        value = value * path.bond(when, paid_on(terms.payment, when)) if terms.payment else value
        prices = [path.spot(name, when) for name in underlying.assets]
        others = underlying.regressors(prices)[1:]
        return value, [level, *others, *path.state(when, underlying.assets)]

    def _is_forced(self, k: int, left: Any) -> Any:
        return left - (self.rights - self.owed) >= len(self.dates) - k

    def fit(self, pilot: Pilot) -> Product:
        if self.rules:
            return self
        path, rules, left = pilot(self, None), [], np.arange(1, self.rights + 1)[:, None]
        future, zero = np.zeros((self.rights, path.size)), np.zeros((1, path.size))
        times, assets = (
            list(map(path.time, self.dates)),
            as_underlying(self.terms.underlying).assets,
        )
        fees = {x: own_fee(path, x, times) for x in assets if x != SHORT_RATE}
        fair = [(x, fee) for x, fee in fees.items() if fee is not None]
        for k, when in reversed(list(enumerate(self.dates))):
            (value, variables), discount = self._reading(path, when), path.discount(when)
            for asset, fee in fair if k + 1 < len(times) else ():
                gain = as_rows(path, excess_gain(path, asset, times[k], times[k + 1], fee))
                future = without_gains(future, as_rows(path, variables[0]), gain)
            realised = future / discount
            rule, keeping = fit_alike([as_rows(path, x) for x in variables], realised)
            uses = (value + np.r_[zero, keeping[:-1]] > keeping) | self._is_forced(k, left)
            mixed = _REALISED * realised + (1 - _REALISED) * keeping
            future = np.where(uses, value + np.r_[zero, mixed[:-1]], mixed) * discount
            rules.append(rule)
        return attrs.evolve(self, rules=tuple(rules[::-1]), fit_paths=path.size)

    def _decisions(self, path: Path) -> Iterator[tuple[Value, dict[int, Value], dict[int, Value]]]:
        """By date: what a right pays; and by rights left, who has so many, and who uses one."""
        shares: dict[int, Value] = {self.rights: 1.0}
        for k, when in enumerate(self.dates):
            value, variables = self._reading(path, when)
            worth = self._worth(k, min(shares) - 1, [as_rows(path, x) for x in variables])
            fixed = as_rows(path, value)
            taken = {n: self._uses(path, k, n, fixed, worth, shares[n]) for n in sorted(shares)}
            yield value, shares, taken
            shares = {
                n: shares.get(n, 0.0) - taken.get(n, 0.0) + taken.get(n + 1, 0.0)
                for n in worth
                if n
            }

    def _worth(self, k: int, least: int, variables: Sequence[Value]) -> dict[int, Value]:
        lefts = range(least, self.rights + 1)
        return {n: self.rules[k][n - 1](variables) if n else 0.0 for n in lefts}

    def _uses(
        self, path: Path, k: int, n: int, value: Value, worth: Mapping[int, Value], share: Value
    ) -> Value:
        if self._is_forced(k, n):
            return share
        taken = _taken(value, worth[n], worth[n - 1], share)
        watch, t = path._watcher, path.time(self.dates[k])
        return watch.flipped((self, k, n), t, taken, share) if watch else taken

    def cashflows(self, path: Path) -> Cashflows:
        if not self.rules or isinstance(path, DryPath):
            yield from ((when, self._reading(path, when)[0]) for when in self.dates)
            return
        if path._watcher:
            path._watcher.rule(self, lambda: self._forecasts(path))
        for when, (value, _, taken) in zip(self.dates, self._decisions(path), strict=True):
            yield when, value * sum(taken.values())

    def _forecasts(self, path: Path) -> Iterator[Forecast]:
        """Of what using a right gains, for each date and number left."""
        future = dict[int, Value].fromkeys(range(self.rights + 1), 0.0)
        for k, (value, shares, _) in reversed(list(enumerate(self._decisions(path)))):
            t, fixed = path.time(self.dates[k]), as_rows(path, value)
            variables = [x + np.zeros(path.size) for x in self._reading(path, self.dates[k])[1]]
            worth = self._worth(k, min(shares) - 1, list(map(held, variables)))
            discount, applies = path.discount(t), 1.0 * (fixed != 0)
            for n in sorted(shares, reverse=True):
                gain = value * discount + future[n - 1] - future[n]
                if t > 0 and not self._is_forced(k, n):
                    gap, own = fixed + worth[n - 1] - worth[n], applies * gain / discount
                    is_open = applies * shares[n]
                    yield Forecast((self, k, n), t, gap, own, variables, None, applies, is_open)
                future[n] = future[n] + gain * self._uses(path, k, n, fixed, worth, 1.0)
