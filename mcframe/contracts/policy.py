"""An exercisable trade with the rule by which it is exercised."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held as fixed, is_recorded
from mcframe.compiler.elementary import where
from mcframe.compiler.formulas import fused
from mcframe.contracts.dry_run import DryPath
from mcframe.contracts.expectation import Expectation
from mcframe.contracts.forecasts import Forecast, as_rows
from mcframe.contracts.hedge import Hedge
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Pilot, Product, WatchedPilot
from mcframe.contracts.regression import LongstaffSchwartz
from mcframe.contracts.rule_fit import LEAST_WEIGHT, with_rules
from mcframe.errors import InputError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time
from mcframe.numerics.sums import weighted_sum
from mcframe.numerics.traced import plain
from mcframe.overrides import is_ours

_SHORTEST_HEDGE, _MOST_LOOKING_BACK = 1e-6, 7


@fused(outputs=2)
def _exercise(value: Value, holding: Value, floor: float, sign: float, held: Value) -> Any:
    taken = where((sign * value > sign * holding) & (value > floor), held, 0.0)
    return taken, held - taken


@fused()
def _sold(held: Value, units: Value, gain: Value) -> Value:
    return -held * units * gain


@attrs.frozen(eq=False)
class Policy(Product):
    """An exercisable trade with its rule: a plain function of the path once it is fitted."""

    terms: Any
    dates: tuple[Time, ...]
    method: LongstaffSchwartz
    market: Market
    rules: tuple[Expectation | None, ...] | None = None
    """For each date, the value of holding on. None stands for never exercising there."""
    fit_paths: int = 0
    assets: tuple[str, ...] = ()
    floor: float = 0.0
    """Exercise must pay more than this: 0 for a plain option, else minus infinity."""
    hedges: tuple[Hedge | None, ...] = ()
    """For a trade on one asset: one for the period up to each date."""
    fitted_value: tuple[float, float] = 0.0, 0.0
    """If not exercised today, on the paths of the fit, with its standard error."""
    is_nested: bool = False
    """Whether its terms have fitted something of their own."""
    holds_rule: bool = False
    first_reads: tuple[float, ...] = ()
    """For each date, how far back its exercise value looks."""
    _has_rule = True

    @property
    def _title(self) -> str:
        return type(getattr(self.terms, "terms", self.terms)).__name__

    def _holders(self) -> dict[str, Any]:
        return {}

    def bind(self, market: Market) -> Product:
        return self

    def diagnostics(self) -> Mapping[str, Any]:
        return {"exercise_dates": len(self.dates), "fit_paths": self.fit_paths}

    def cashflows(self, path: Path) -> Cashflows:
        return self.flows(path)

    def hedged_cashflows(self, path: Path) -> Cashflows:
        return self.flows(path, hedged=True)

    def _exposure(self, path: Path, k: int, assets: Sequence[str]) -> tuple[Value, Value] | None:
        """The price at the start of the period up to date ``k``, and one live unit's gain in it."""
        start, end = path.time(self.dates[k - 1]) if k else 0.0, path.time(self.dates[k])
        if len(assets) != 1 or end - start < _SHORTEST_HEDGE:
            return None
        if (gain := path.gain(assets[0], start, end)) is None:
            return None
        weight = self.terms.weight(path, self.dates[k - 1]) if k else 1.0
        price = path.spot(assets[0], start) if start else path.live(assets[0])
        return price, gain if isinstance(weight, float) and weight == 1 else gain * weight

    def flows(
        self, path: Path, *, in_force: Callable[[float], Value] | None = None, first: int = 0,
        hedged: bool = False,
    ) -> Iterator[tuple[float, Value]]:  # fmt: skip
        """The flows under the rule, if it was not exercised before the date numbered ``first``.

        ``in_force`` gives the growing share of the trade that has knocked in by a time.
        """
        if self.rules is None or isinstance(path, DryPath):
            yield from self._all_reads(path, in_force)
            return
        if path._watcher:
            path._watcher.rule(self, lambda: self._forecasts(path, in_force is not None))
        periods = self._coupons_by_period(path)
        held: Value = 1.0  # Less what has not knocked in, it is the share that is alive.
        for k in range(first, len(self.dates) + 1):
            for t, amount in periods[k]:
                yield t, amount * (held if in_force is None else held - 1.0 + in_force(t))
            hedge = self.hedges[k] if hedged and k < len(self.hedges) else None
            if hedge and (exposure := self._exposure(path, k, self.assets)):
                yield path.time(self.dates[k]), _sold(held, hedge(exposure[0]), exposure[1])
            if k < len(self.dates) and self.rules[k] is not None:
                when = self.dates[k]
                value = self.terms.exercise_value(path, when)
                if in_force is None:
                    taken, held = self.decide(path, k, value, held)
                else:
                    taken = self.decide(path, k, value, 1.0)[0] * (
                        held - 1.0 + in_force(path.time(when))
                    )
                    held = held - taken
                yield path.time(when), taken * value

    def exercises(self, path: Path) -> Iterator[tuple[float, Value]]:
        """Each date, and the share that is exercised on it."""
        held: Value = 1.0
        for k, when in enumerate(self.dates):
            taken, held = self.decide(path, k, self.terms.exercise_value(path, when), held)
            yield path.time(when), taken

    def decide(self, path: Path, k: int, value: Value, held: Value) -> tuple[Value, Value]:
        """How much of ``held`` is exercised at a date, and how much is left.

        The decision carries no derivative: at the best rule, moving it changes nothing.
        """
        rule = self.rules[k] if self.rules else None
        if rule is None:
            return 0.0 * held, held
        value = self._if_alive(path, self.dates[k], as_rows(path, value))[0]
        holding = rule(self._regressors(path, self.dates[k], rule), value)
        taken, left = _exercise(value, holding, self.floor, self._sign, held)
        watch, t = path._watcher, path.time(self.dates[k])
        if watch and (other := watch.flipped((self, k), t, taken, held)) is not taken:
            return other, held - other
        return taken, left

    @property
    def _sign(self) -> float:
        return -1.0 if self.terms.by_issuer else 1.0

    @property
    def _is_stationary(self) -> bool:
        return not self.is_nested

    @property
    def _feels_rule(self) -> bool:
        return self.holds_rule

    def _forecasts(self, path: Path, is_always_open: bool) -> Iterator[Forecast]:
        """Under a knock-in a choice is open even after an exercise, which came to nothing."""
        periods, future = self._coupons_by_period(path), 0.0
        exercised = itertools.accumulate((x for _, x in self.exercises(path)), initial=0.0)
        for k, when, gone in reversed(list(zip(itertools.count(), self.dates, exercised))):
            future = sum((amount * path.discount(t) for t, amount in periods[k + 1]), future)
            value, discount = self.terms.exercise_value(path, when), path.discount(when)
            if self.rules and self.rules[k] and path.time(when) > 0:
                is_open = 1.0 if is_always_open else 1.0 - gone
                yield self._forecast(path, k, value, future / discount, is_open)
            future = future + self.decide(path, k, value, 1.0)[0] * (value * discount - future)
            hedge = self.hedges[k] if k < len(self.hedges) else None
            if hedge and (exposure := self._exposure(path, k, self.assets)):
                future = future - hedge(exposure[0]) * exposure[1] * discount

    def _forecast(self, path: Path, k: int, value: Value, later: Value, is_open: Value) -> Forecast:
        """Of what exercise gains for whoever decides."""
        when, zeros = self.dates[k], np.zeros(path.size)
        rule: Any = self.rules and self.rules[k]
        weight = self.terms.weight(path, when) + zeros
        is_alive = fixed(weight) > LEAST_WEIGHT
        own = fixed(value / np.where(is_alive, weight, 1.0))
        variables = [plain(x) + zeros for x in self._variables(path, when, rule)]
        holding = rule(list(map(fixed, variables)), own)
        gap = self._sign * (own - np.maximum(holding, self.floor))
        applies = 1.0 * (is_alive & (own != self.floor))
        gain, t = applies * self._sign * (value - later), path.time(when)
        return Forecast(
            (self, k), t, gap, gain, variables, None, applies * weight, applies * is_open
        )

    def _if_alive(self, path: Path, when: Time, *amounts: Array) -> Sequence[Array]:
        weight = fixed(self.terms.weight(path, when))
        if np.ndim(weight) == 0 and not is_recorded(weight) and weight == 1:
            return amounts
        return [amount / np.maximum(weight, 1e-200) for amount in amounts]

    def _variables(self, path: Path, when: Time, rule: Expectation) -> list[Value]:
        state = self.terms.variables(path, when, self.assets)
        return rule.variables(state, functools.partial(self._still_due, when), path)

    def _regressors(self, path: Path, when: Time, rule: Expectation) -> list[Array]:
        return [as_rows(path, x) for x in self._variables(path, when, rule)]

    def _looking_back(self, path: Path, t: float) -> list[Time]:
        """A few later dates whose exercise values read the past: the last for each first read."""
        pairs = zip(self.first_reads, self.dates, strict=True)
        found = list({x: u for x, u in pairs if x < t + SAME_TIME < path.time(u)}.values())
        return found[:: len(found) // _MOST_LOOKING_BACK + 1]

    def _still_due(self, when: Time, path: Path) -> Value:
        """For a live unit, the later coupons and some later exercises: they show its memory."""
        t = path.time(when)
        flows = [(u, x) for u, x in self.terms.coupons(path) if path.time(u) > t + SAME_TIME]
        flows += [(u, self.terms.exercise_value(path, u)) for u in self._looking_back(path, t)]
        total = plain(weighted_sum((path.discount(u), x) for u, x in flows)) / path.discount(t)
        return self._if_alive(path, when, total)[0]

    def _coupons_by_period(self, path: Path) -> list[list[tuple[float, Value]]]:
        """Period k ends with date k, and the last comes after every date."""
        times = [path.time(when) + SAME_TIME for when in self.dates]
        periods: list[list[tuple[float, Value]]] = [[] for _ in range(len(times) + 1)]
        for when, amount in self.terms.coupons(path):
            if (t := path.time(when)) >= 0:
                periods[int(np.searchsorted(times, t))].append((t, amount))
        return periods

    def _all_reads(self, path: Path, in_force: Any) -> Iterator[tuple[float, Value]]:
        if not isinstance(path, DryPath):
            raise InputError(
                f"{type(self.terms).__name__} has no exercise rule; a product that wraps it must "
                "hold it in an attrs field, or pass on bind() and fit()"
            )
        path.decided += () if is_ours(self.terms) else map(path.time, self.dates)
        flows = [(path.time(when), amount) for when, amount in self.terms.coupons(path)]
        for when in self.dates:
            flows.append((path.time(when), self.terms.exercise_value(path, when)))
        assets = [asset for asset in path.spots if asset != SHORT_RATE]
        for when in self.dates:
            for variable in self.terms.variables(path, when, assets):
                as_rows(path, variable)
            path.state(when, assets)
        for t, amount in flows:
            yield t, amount if in_force is None else amount * in_force(t)

    def fit(self, pilot: Pilot) -> Product:
        if self.rules is not None:
            return self
        # A trade that this one holds, such as a callable note's own put, has its rule first.
        watched = WatchedPilot(pilot)
        terms = self.terms._replace_parts(
            lambda part: part.bind(self.market).fit(watched)._as_one_trade()
        )
        nesting = {"is_nested": bool(watched.asked), "holds_rule": terms._has_rule}
        return with_rules(attrs.evolve(self, terms=terms, **nesting), pilot)
