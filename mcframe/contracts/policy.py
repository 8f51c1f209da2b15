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
from mcframe.contracts.carry import is_fair
from mcframe.contracts.conditional import Fits, ValuingTerms
from mcframe.contracts.dry_run import NEAR, DryPath, failure
from mcframe.contracts.forecasts import Forecast, as_rows
from mcframe.contracts.hedge import Hedge
from mcframe.contracts.memory import Memory
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Pilot, Product, WatchedPilot
from mcframe.contracts.regression import LongstaffSchwartz, Regression
from mcframe.errors import InputError, SimulationError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time
from mcframe.numerics.sums import weighted_sum
from mcframe.numerics.traced import plain
from mcframe.overrides import is_ours

# A path this unlikely to be alive says nothing of how a live one should act.
_LEAST_WEIGHT = 1e-9
_SHORTEST_HEDGE = 1e-6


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
    rules: tuple[Regression | None, ...] | None = None
    """One for each date. None stands for never exercising there."""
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
    memories: dict[Time, Memory] = attrs.Factory(dict)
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
        holding = rule(self._regressors(path, self.dates[k], self.assets), value)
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
        weight = self.terms.weight(path, when) + zeros
        is_alive = fixed(weight) > _LEAST_WEIGHT
        own = fixed(value / np.where(is_alive, weight, 1.0))
        variables = [plain(x) + zeros for x in self._variables(path, when, self.assets)]
        holding = self.rules[k](list(map(fixed, variables)), own)  # type: ignore[index,misc]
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

    def _regressors(self, path: Path, when: Time, assets: Sequence[str]) -> list[Array]:
        return [as_rows(path, x) for x in self._variables(path, when, assets)]

    def _variables(self, path: Path, when: Time, assets: Sequence[str]) -> list[Value]:
        own = self.terms.variables(path, when, assets)
        if not (memory := self.memories.get(when)):
            return own  # type: ignore[no-any-return]
        return [*own[:1], *memory(functools.partial(self._still_due, when), path), *own[1:]]

    def _still_due(self, when: Time, path: Path) -> Value:
        """For a live unit, the later coupons and the last exercise: they show its memory."""
        t, last = path.time(when), self.dates[-1]
        flows = [(u, x) for u, x in self.terms.coupons(path) if path.time(u) > t + SAME_TIME]
        flows += [(last, self.terms.exercise_value(path, last))] if when != last else []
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
            self._regressors(path, when, assets)
            path.state(when, assets)
        for t, amount in flows:
            yield t, amount if in_force is None else amount * in_force(t)

    def fit(self, pilot: Pilot) -> Product:
        if self.rules is not None:
            return self
        # A trade that this one holds, such as a callable note's own put, has its rule first.
        watched = WatchedPilot(pilot)
        terms = self.terms._replace_parts(lambda part: part.bind(self.market).fit(watched))
        nesting = {"is_nested": bool(watched.asked), "holds_rule": terms._has_rule}
        return attrs.evolve(self, terms=terms, **nesting)._fit_own(pilot)

    def _fit_own(self, pilot: Pilot) -> Product:
        dry = DryPath(self.market, NEAR).run(self)
        self._require_no_foresight()
        path = pilot(self, self.method.paths)
        assets = tuple(asset for asset in dry.spots if asset != SHORT_RATE)
        fits = Fits(assets)
        own = self
        if dry.valued:
            own = attrs.evolve(self, terms=ValuingTerms(self.terms, fits), is_nested=True)
        try:
            with np.errstate(all="ignore"):
                return own._fitted(path, assets, self._remembers_from())
        except Exception as error:
            raise SimulationError(failure(self.terms, error)) from error
        finally:
            fits.is_open = False

    def _remembers_from(self) -> float:
        """The time after which it may remember something that its regressors do not list."""
        dry = DryPath(self.market, NEAR)
        if not self.dates or (
            self.terms.regressors(dry, self.dates[-1]) is not None and not self.is_nested
        ):
            return np.inf
        self._still_due(self.dates[0], dry)
        reads = itertools.chain(dry.states, dry.bond_times, *dry.spots.values())
        return min([*(t for t in reads if t > 0), *(x.start for x in dry.windows), np.inf])

    def _require_no_foresight(self) -> None:
        for when in self.dates:
            dry = DryPath(self.market, NEAR)
            with np.errstate(all="ignore"):
                self.terms.exercise_value(dry, when)
                self.terms.regressors(dry, when)
            latest = max(
                itertools.chain(dry.states, dry.bond_times, *dry.spots.values()), default=0.0
            )
            if latest > dry.time(when) + SAME_TIME and not dry.valued:
                raise InputError(
                    f"{type(self.terms).__name__} decides at time {dry.time(when):g} from a value "
                    f"at time {latest:g}; exercise_value and regressors must not read the future"
                )

    def _fitted(self, path: Path, assets: tuple[str, ...], remembers_from: float) -> Policy:
        """Backward through the dates. ``future`` is today's value of what is still to come."""
        periods = self._coupons_by_period(path)
        is_negative = (np.any(amount < 0) for flows in periods for _, amount in flows)
        floor = -np.inf if self.terms.by_issuer or any(is_negative) else 0.0
        own, count = attrs.evolve(self, assets=assets, floor=floor, memories={}), len(self.dates)
        is_hedged = any(own._exposure(path, k, assets) for k in range(count))
        fair = [] if is_hedged or not count else self._fair_assets(path, assets)
        stopped = {a: self._martingale(path, self.dates[-1], a) for a in fair}
        future = held_today = np.zeros(path.size)
        rules, hedges = list[Regression | None]([None] * count), list[Hedge | None]([None] * count)
        for k, when in reversed(list(enumerate(self.dates))):
            future = sum((amount * path.discount(t) for t, amount in periods[k + 1]), future)
            held_today = future.copy() if path.time(when) == 0 else future
            if (t := path.time(when)) > remembers_from + SAME_TIME:
                due = functools.partial(own._still_due, when)
                own.memories[when] = Memory.beyond_state(due, path, t, as_rows(path, due(path)))
            rules[k] = None if own._waits(path, k) else own._step_back(path, when, future, stopped)
            if exposure := own._exposure(path, k, assets):
                price, gain = as_rows(path, exposure[0]), exposure[1] * path.discount(when)
                coupons = sum(amount * path.discount(t) for t, amount in periods[k])
                hedge = hedges[k] = Hedge.fit(price, gain, future + coupons)
                future -= hedge(price) * gain
        held_today = sum((amount * path.discount(t) for t, amount in periods[0]), held_today)
        worth = float(held_today.mean()), float(held_today.std()) / path.size**0.5
        return attrs.evolve(
            own, rules=tuple(rules), hedges=tuple(hedges), fit_paths=path.size, fitted_value=worth
        )

    def _waits(self, path: Path, k: int) -> bool:
        if self.is_nested or k + 1 == len(self.dates):
            return False
        return bool(self.terms._can_wait(path, *map(path.time, self.dates[k : k + 2])))

    def _step_back(
        self, path: Path, when: Time, future: Array, stopped: Mapping[str, Array]
    ) -> Regression | None:
        """One date's rule. Where it exercises, ``future`` and ``stopped`` are written over."""
        value, discount = as_rows(path, self.terms.exercise_value(path, when)), path.discount(when)
        if np.isnan(value.sum()):
            raise ValueError(f"its exercise value at time {path.time(when):g} is NaN")
        alive = self.terms.weight(path, when) > _LEAST_WEIGHT
        chosen, sign = np.flatnonzero((value > self.floor) & alive), self._sign
        if not chosen.size:
            return None
        now = {a: self._martingale(path, when, a) for a in stopped}
        exercise, target = (x[chosen] for x in self._if_alive(path, when, value, future / discount))
        variables = [x[chosen] for x in self._regressors(path, when, self.assets)]
        noises = [(stopped[a] - x)[chosen] for a, x in now.items()]
        rule = Regression.fit(self.method.basis, variables, exercise, target, noises)
        if path.time(when) == 0:
            # One state, so one decision. A bumped spot must not be held to a constant.
            exercised = sign * exercise[0] > sign * target.mean()
            rule = Regression(
                rule.basis, {}, -sign * np.inf if exercised else sign * np.inf, np.empty(0)
            )
        taken = chosen[sign * exercise > sign * rule(variables, exercise)]
        future[taken] = (value * discount)[taken]
        for a, x in now.items():
            stopped[a][taken] = x[taken]
        return rule

    def _fair_assets(self, path: Path, assets: Sequence[str]) -> list[str]:
        times, terms = list(map(path.time, self.dates)), self.market.assets
        return [a for a in assets if not terms[a].dividends and is_fair(path, a, times)]

    def _martingale(self, path: Path, when: Time, asset: str) -> Array:
        """A discounted price over its expectation."""
        scale = path.discount(when) / self.market.discount(when)
        return path.spot(asset, when) * (scale / self.market.forward(asset, when))  # type: ignore[no-any-return]
