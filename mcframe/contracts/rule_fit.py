"""How an exercise rule is fitted: one conditional value for each date, from the last backward."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.carry import own_fee
from mcframe.contracts.conditional import Fits, ValuingTerms
from mcframe.contracts.dry_run import NEAR, DryPath, failure
from mcframe.contracts.expectation import Expectation
from mcframe.contracts.forecasts import as_rows
from mcframe.contracts.hedge import Hedge
from mcframe.contracts.memory import Memory
from mcframe.contracts.path import Path
from mcframe.contracts.product import Pilot
from mcframe.contracts.regression import Regression
from mcframe.errors import InputError, SimulationError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.times import SAME_TIME, Time

if TYPE_CHECKING:
    from mcframe.contracts.policy import Policy

LEAST_WEIGHT = 1e-9
"""A path this unlikely to be alive says nothing of how a live one should act."""


def with_rules(policy: Policy, pilot: Pilot) -> Policy:
    dry = DryPath(policy.market, NEAR).run(policy)
    policy = attrs.evolve(policy, first_reads=tuple(_first_read(policy, x) for x in policy.dates))
    path = pilot(policy, policy.method.paths)
    fits = Fits(tuple(asset for asset in dry.spots if asset != SHORT_RATE))
    own = attrs.evolve(policy, assets=fits.assets)
    if dry.valued:
        own = attrs.evolve(own, terms=ValuingTerms(policy.terms, fits), is_nested=True)
    try:
        with np.errstate(all="ignore"):
            return _fitted(own, path, _remembering(policy))
    except Exception as error:
        raise SimulationError(failure(policy.terms, error)) from error
    finally:
        fits.is_open = False


def _read_times(dry: DryPath) -> list[float]:
    return list(itertools.chain(dry.states, dry.bond_times, *dry.spots.values()))


def _earliest(dry: DryPath) -> float:
    return min([*(t for t in _read_times(dry) if t > 0), *(x.start for x in dry.windows), np.inf])


def _first_read(policy: Policy, when: Time) -> float:
    """Of a date's decision, which is refused if it reads the future."""
    dry = DryPath(policy.market, NEAR)
    with np.errstate(all="ignore"):
        policy.terms.exercise_value(dry, when)
        policy.terms.regressors(dry, when)
    latest = max(_read_times(dry), default=0.0)
    if latest > dry.time(when) + SAME_TIME and not dry.valued:
        raise InputError(
            f"{type(policy.terms).__name__} decides at time {dry.time(when):g} from a value "
            f"at time {latest:g}; exercise_value and regressors must not read the future"
        )
    return _earliest(dry)


def _remembering(policy: Policy) -> list[bool]:
    """For each date, whether it may remember something that its regressors do not list."""
    dry, dates = DryPath(policy.market, NEAR), policy.dates
    if not dates or not (policy.is_nested or policy.terms.regressors(dry, dates[-1]) is None):
        return [False] * len(dates)
    list(policy.terms.coupons(dry))
    firsts = itertools.accumulate(policy.first_reads[:0:-1], min, initial=_earliest(dry))
    return [x < dry.time(t) - SAME_TIME for x, t in zip(list(firsts)[::-1], dates, strict=True)]


def _fitted(policy: Policy, path: Path, remembers: Sequence[bool]) -> Policy:
    """``future`` is today's value of what is still to come."""
    periods, dates, assets = policy._coupons_by_period(path), policy.dates, policy.assets
    is_negative = (np.any(amount < 0) for flows in periods for _, amount in flows)
    floor = -np.inf if policy.terms.by_issuer or any(is_negative) else 0.0
    own, count = attrs.evolve(policy, floor=floor), len(dates)
    is_hedged = any(own._exposure(path, k, assets) for k in range(count))
    fees = {} if is_hedged or not count else _fees(own, path)
    stopped = _martingales(path, dates[-1], fees)
    future = held_today = np.zeros(path.size)
    rules, hedges = list[Expectation | None]([None] * count), list[Hedge | None]([None] * count)
    for k, when in reversed(list(enumerate(dates))):
        future = sum((amount * path.discount(t) for t, amount in periods[k + 1]), future)
        held_today = future.copy() if path.time(when) == 0 else future
        if not _waits(own, path, k):
            due, t = functools.partial(own._still_due, when), path.time(when)
            blank = Expectation(
                Memory.beyond_state(due, path, t, future) if remembers[k] else Memory()
            )
            rules[k] = _step_back(own, path, when, blank, future, stopped, fees)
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


def _waits(policy: Policy, path: Path, k: int) -> bool:
    if policy.is_nested or k + 1 == len(policy.dates):
        return False
    return bool(policy.terms._can_wait(path, *map(path.time, policy.dates[k : k + 2])))


def _step_back(
    policy: Policy, path: Path, when: Time, blank: Expectation, future: Array,
    stopped: Mapping[str, Array], fees: Mapping[str, float],
) -> Expectation | None:  # fmt: skip
    """One date's rule. Where it exercises, ``future`` and ``stopped`` are written over."""
    value, discount = as_rows(path, policy.terms.exercise_value(path, when)), path.discount(when)
    if np.isnan(value.sum()):
        raise ValueError(f"its exercise value at time {path.time(when):g} is NaN")
    alive = policy.terms.weight(path, when) > LEAST_WEIGHT
    chosen, sign = np.flatnonzero((value > policy.floor) & alive), policy._sign
    if not chosen.size:
        return None
    now = _martingales(path, when, fees)
    exercise, target = (x[chosen] for x in policy._if_alive(path, when, value, future / discount))
    variables = [x[chosen] for x in policy._regressors(path, when, blank)]
    noises = [(stopped[a] - x)[chosen] for a, x in now.items()]
    rule = blank.for_choice(variables, target, exercise, policy.method.basis, noises)
    if path.time(when) == 0:
        # One state, so one decision. A bumped spot must not be held to a constant.
        holding = -sign * np.inf if sign * exercise[0] > sign * target.mean() else sign * np.inf
        rule = Expectation(close=Regression(policy.method.basis, {}, holding, np.empty(0)))
    taken = chosen[sign * exercise > sign * rule(variables, exercise)]
    future[taken] = (value * discount)[taken]
    for a, x in now.items():
        stopped[a][taken] = x[taken]
    return rule


def _fees(policy: Policy, path: Path) -> dict[str, float]:
    times, terms = list(map(path.time, policy.dates)), policy.market.assets
    plain = (
        a for a in policy.assets if not (terms[a].dividends or terms[a].quanto or terms[a].currency)
    )
    return {a: fee for a in plain if (fee := own_fee(path, a, times)) is not None}


def _martingales(path: Path, when: Time, fees: Mapping[str, float]) -> dict[str, Array]:
    """Discounted prices over their expectations."""
    market, t = path.market, path.time(when)
    return {
        a: path.spot(a, when)
        * (path.discount(t) * np.exp(fee * t) / (market.discount(t) * market.forward(a, when)))
        for a, fee in fees.items()
    }
