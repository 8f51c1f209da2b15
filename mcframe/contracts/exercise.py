"""Trades that someone may end early, and the rule by which they do."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held as fixed, is_recorded
from mcframe.compiler.elementary import where
from mcframe.compiler.formulas import fused
from mcframe.contracts.dry_run import NEAR, DryPath, failure
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Expired, Pilot, Product, Rewritten
from mcframe.contracts.regression import LongstaffSchwartz, Regression
from mcframe.errors import InputError, SimulationError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, schedule
from mcframe.overrides import overridden

# A path this unlikely to be alive says nothing of how a live one should act.
_LEAST_WEIGHT = 1e-9


class Exercisable(Rewritten):
    """The base class for trades that the holder, or the issuer, may end early.

    A subclass gives the dates and what exercise pays. The rule is fitted by
    :class:`LongstaffSchwartz` inside the usual ``price`` call. Dates before today are taken as
    not exercised; today counts.

    Attributes
    ----------
    by_issuer : bool, default False
        Whether the issuer decides, and so makes the value as low as possible.
    method : LongstaffSchwartz

    Examples
    --------
    >>> @attrs.frozen
    ... class CallableNote(mc.Exercisable):
    ...     by_issuer = True
    ...     def exercise_times(self):
    ...         return [1.0, 2.0]
    ...     def exercise_value(self, path, when):
    ...         return 100.0
    ...     def coupons(self, path):
    ...         yield from [(1.0, 9.0), (2.0, 9.0)]
    ...         yield 3.0, 9.0 + np.minimum(path.spot("ACME", 3.0), 100.0)
    >>> 95 < pricer.price(CallableNote()).value < 104
    True
    """

    if TYPE_CHECKING:

        @property
        def by_issuer(self) -> bool: ...
        @property
        def method(self) -> LongstaffSchwartz: ...
    else:
        by_issuer = False
        method = LongstaffSchwartz()

    @abstractmethod
    def exercise_times(self) -> Sequence[Time]:
        """When it may be exercised."""

    @abstractmethod
    def exercise_value(self, path: Path, when: Time) -> Value:
        """What the holder gets at ``when`` on exercise. It reads nothing later than ``when``."""

    def coupons(self, path: Path) -> Cashflows:
        """The cash flows if it is never exercised.

        Exercise cancels those after its date. One that falls on that date is paid as well as the
        exercise value. A subclass may define ``cashflows`` in place of this.
        """
        return self.cashflows(path) if self._cashflows_are_coupons(path.market) else ()

    def _cashflows_are_coupons(self, market: Market) -> bool:
        """They are unless they call ``super().cashflows``, which is the trade with its exercise."""
        if not overridden(type(self), "cashflows"):
            return False
        if "__are_coupons__" not in vars(self):
            witness = _Witness()
            DryPath(market, NEAR).run(self._standing_for(witness))
            vars(self)["__are_coupons__"] = not witness.was_asked
        return bool(vars(self)["__are_coupons__"])

    def _overrides(self, market: Market) -> list[str]:
        names = super()._overrides(market)
        if not self._cashflows_are_coupons(market):
            return names
        if overridden(type(self), "coupons"):
            raise InputError(
                f"{type(self).__name__} defines both cashflows and coupons; put what it pays when "
                "it is never exercised in coupons alone"
            )
        return [name for name in names if name != "cashflows"]

    def regressors(self, path: Path, when: Time) -> Sequence[Value] | None:
        """What the decision at ``when`` should know beyond prices, the most important first.

        The price and the state of every asset that the trade reads are added to these. A
        path-dependent trade lists its running average or extreme here.
        """
        return None

    def variables(self, path: Path, when: Time, assets: Sequence[str]) -> list[Value]:
        """All that the rule is a function of.

        :meta private:
        """
        listed = self.regressors(path, when)
        own = [] if listed is None else list(listed)
        if own and not overridden(type(self), "regressors"):
            return own
        prices, states = [path.spot(a, when) for a in assets], path.state(when, assets)
        # The basis is richest in the first two variables. The fit drops any that repeat.
        at = 1 if len(prices) == 1 else len(own)
        return [*own[:at], *prices, *own[at:], *states]

    def weight(self, path: Path, when: Time) -> Value:
        """The survival probability that the amounts at ``when`` were multiplied by, if any.

        :meta private:
        """
        return 1.0

    def rewritten(self, market: Market) -> Product:
        times = schedule(f"{type(self).__name__}.exercise_times", self.exercise_times())
        by_time = {round(market.time(when), 10): when for when in times}
        dates = tuple(by_time[t] for t in sorted(by_time) if t >= 0)
        return Policy(self, dates, self.method, market)


class _Witness(Expired):
    was_asked = False

    def cashflows(self, path: Path) -> Cashflows:
        object.__setattr__(self, "was_asked", True)
        return ()


@fused(outputs=2)
def _exercise(value: Value, holding: Value, floor: float, sign: float, held: Value) -> Any:
    taken = where((sign * value > sign * holding) & (value > floor), held, 0.0)
    return taken, held - taken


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
    fitted_value: tuple[float, float] = 0.0, 0.0
    """If not exercised today, on the paths of the fit, with its standard error."""

    @property
    def _title(self) -> str:
        return type(self.terms).__name__

    def _holders(self) -> dict[str, Any]:
        return {}

    def bind(self, market: Market) -> Product:
        return self

    def diagnostics(self) -> Mapping[str, Any]:
        return {"exercise_dates": len(self.dates), "fit_paths": self.fit_paths}

    def cashflows(self, path: Path) -> Cashflows:
        return self.flows(path)

    def flows(
        self, path: Path, *, in_force: Callable[[float], Value] | None = None, first: int = 0
    ) -> Iterator[tuple[float, Value]]:
        """The flows under the rule, if it was not exercised before the date numbered ``first``.

        ``in_force`` gives the growing share of the trade that has knocked in by a time.
        """
        if self.rules is None or isinstance(path, DryPath):
            yield from self._all_reads(path, in_force)
            return
        periods = self._coupons_by_period(path)
        held: Value = 1.0  # Less what has not knocked in, it is the share that is alive.
        for k in range(first, len(self.dates) + 1):
            for t, amount in periods[k]:
                yield t, amount * (held if in_force is None else held - 1.0 + in_force(t))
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

    def decide(self, path: Path, k: int, value: Value, held: Value) -> tuple[Value, Value]:
        """How much of ``held`` is exercised at a date, and how much is left.

        The decision carries no derivative: at the best rule, moving it changes nothing.
        """
        rule = self.rules[k] if self.rules else None
        if rule is None:
            return 0.0 * held, held
        value = self._if_alive(path, self.dates[k], _rows(path, value))[0]
        holding = rule(self._regressors(path, self.dates[k], self.assets), value)
        return _exercise(value, holding, self.floor, -1.0 if self.terms.by_issuer else 1.0, held)

    def _if_alive(self, path: Path, when: Time, *amounts: Array) -> Sequence[Array]:
        weight = fixed(self.terms.weight(path, when))
        if np.ndim(weight) == 0 and not is_recorded(weight) and weight == 1:
            return amounts
        return [amount / np.maximum(weight, 1e-200) for amount in amounts]

    def _regressors(self, path: Path, when: Time, assets: Sequence[str]) -> list[Array]:
        return [_rows(path, x) for x in self.terms.variables(path, when, assets)]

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
        terms = self.terms._replace_parts(lambda part: part.bind(self.market).fit(pilot))
        return attrs.evolve(self, terms=terms)._fit_own(pilot)

    def _fit_own(self, pilot: Pilot) -> Product:
        dry = DryPath(self.market, NEAR).run(self)
        self._require_no_foresight()
        path = pilot(self, self.method.paths)
        assets = tuple(asset for asset in dry.spots if asset != SHORT_RATE)
        try:
            with np.errstate(all="ignore"):
                return self._fitted(path, assets)
        except Exception as error:
            raise SimulationError(failure(self.terms, error)) from error

    def _require_no_foresight(self) -> None:
        for when in self.dates:
            dry = DryPath(self.market, NEAR)
            with np.errstate(all="ignore"):
                self.terms.exercise_value(dry, when)
                self.terms.regressors(dry, when)
            latest = max(itertools.chain(dry.states, dry.bonds, *dry.spots.values()), default=0.0)
            if latest > dry.time(when) + SAME_TIME:
                raise InputError(
                    f"{type(self.terms).__name__} decides at time {dry.time(when):g} from a value "
                    f"at time {latest:g}; exercise_value and regressors must not read the future"
                )

    def _fitted(self, path: Path, assets: tuple[str, ...]) -> Policy:
        periods = self._coupons_by_period(path)
        issuer = self.terms.by_issuer
        may_lose = issuer or any(np.any(amount < 0) for flows in periods for _, amount in flows)
        floor, sign = -np.inf if may_lose else 0.0, -1.0 if issuer else 1.0
        future = held_today = np.zeros(path.size)
        stopped = self._martingales(path, assets, self.dates[-1]) if self.dates else []
        rules: list[Regression | None] = []
        for when, coupons in zip(self.dates[::-1], periods[:0:-1], strict=True):
            future = sum((amount * path.discount(t) for t, amount in coupons), future)
            held_today = future.copy() if path.time(when) == 0 else future
            value, discount = (
                _rows(path, self.terms.exercise_value(path, when)),
                path.discount(when),
            )
            if np.isnan(value.sum()):
                raise ValueError(f"its exercise value at time {path.time(when):g} is NaN")
            alive = self.terms.weight(path, when) > _LEAST_WEIGHT
            chosen = np.flatnonzero((value > floor) & alive)
            if not chosen.size:
                rules.append(None)
                continue
            now = self._martingales(path, assets, when)
            exercise, target = (
                x[chosen] for x in self._if_alive(path, when, value, future / discount)
            )
            variables = [x[chosen] for x in self._regressors(path, when, assets)]
            hedges = [(later - x)[chosen] for later, x in zip(stopped, now, strict=True)]
            rule = Regression.fit(self.method.basis, variables, exercise, target, hedges)
            if path.time(when) == 0:
                # One state, so one decision. A bumped spot must not be held to a constant.
                exercised = sign * exercise[0] > sign * target.mean()
                rule = Regression(
                    rule.basis, {}, -sign * np.inf if exercised else sign * np.inf, np.empty(0)
                )
            rules.append(rule)
            taken = chosen[sign * exercise > sign * rule(variables, exercise)]
            future[taken] = (value * discount)[taken]
            for later, x in zip(stopped, now, strict=True):
                later[taken] = x[taken]
        fitted = tuple(rules[::-1])
        held_today = sum((amount * path.discount(t) for t, amount in periods[0]), held_today)
        worth = float(held_today.mean()), float(held_today.std()) / path.size**0.5
        return attrs.evolve(
            self, rules=fitted, fit_paths=path.size, assets=assets, floor=floor, fitted_value=worth
        )

    def _martingales(self, path: Path, assets: Sequence[str], when: Time) -> list[Array]:
        """Discounted prices over their expectations, for the assets where that is a martingale."""
        market = self.market
        plain = (a for a in assets if not (market.assets[a].quanto or market.assets[a].dividends))
        scale = path.discount(when) / market.discount(when)
        return [path.spot(a, when) * (scale / market.forward(a, when)) for a in plain]


def _rows(path: Path, value: Value) -> Array:
    value = fixed(value)
    is_row = np.shape(value) == (path.size,) and getattr(value, "dtype", None) == np.float64
    return value if is_row else np.zeros(path.size) + value
