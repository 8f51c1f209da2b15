"""Barrier levels and when they are watched: the part that barrier products share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.observations import Monitoring, Observations
from mcframe.contracts.path import Path
from mcframe.contracts.underlyings import BestOf, Single, UnderlyingLike, WorstOf, as_underlying
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, describe, schedule
from mcframe.numerics.indicator import indicator
from mcframe.validation import brief

CONTINUOUS = "continuous"


def monitoring_terms(name: str, value: Any) -> Any:
    """A check for ``"continuous"`` or a list of times."""
    if isinstance(value, str) and value != CONTINUOUS:
        raise InputError(f"{name} must be 'continuous' or a list of times, got {brief(value)}")
    return value if isinstance(value, str) else schedule(name, value)


def require_levels(owner: Any) -> None:
    """Refuse barrier levels that are missing or crossed."""
    kind = type(owner).__name__
    if owner.lower is None and owner.upper is None:
        raise InputError(f"{kind} needs lower, upper or both, got neither")
    if owner.lower is not None and owner.upper is not None and owner.lower >= owner.upper:
        raise InputError(
            f"{kind}.upper must be above {kind}.lower ({owner.lower:g}), got {owner.upper:g}"
        )


@attrs.frozen
class Gate:
    """What is still to be watched, from today on. Touching a level counts as a hit."""

    underlying: UnderlyingLike
    lower: float | None
    upper: float | None
    dates: tuple[Time, ...] = ()
    """In order. Used when there is no window."""
    window: tuple[float, float] | None = None
    hit_at: float | None = None
    """0 if today's level is a hit, and below 0 if there was an earlier one."""
    hit_on: Time | None = None
    """The same as it was written, if it is known."""

    @classmethod
    def settle(
        cls, market: Market, underlying: UnderlyingLike, lower: float | None, upper: float | None,
        monitoring: Any, start: Time | None, end: Time, breached: bool | None,
    ) -> Gate:  # fmt: skip
        """Work out from the terms and the fixings whether it is already hit."""
        gate, assets = cls(underlying, lower, upper), as_underlying(underlying).assets
        if monitoring == CONTINUOUS:
            first, last = 0.0 if start is None else market.time(start), market.time(end)
            recorded = (market.fixings or {}).get(assets[0], {})
            known = [when for when in (*recorded, 0.0) if first <= market.time(when) <= last]
            gate = attrs.evolve(gate, window=(max(first, 0.0), last) if last > 0 else None)
        else:
            dates = sorted(monitoring, key=market.time)
            known = [when for when in dates if market.time(when) <= 0]
            gate = attrs.evolve(gate, dates=tuple(dates[len(known) :]))
        if breached:
            return attrs.evolve(gate, hit_at=-1.0)
        for when in sorted(known, key=market.time):
            prices = [_known_price(market, asset, when) for asset in assets]
            if None in prices:
                if monitoring != CONTINUOUS and breached is None:
                    raise InputError(
                        f"the barrier needs the past fixing of {assets[prices.index(None)]!r} at "
                        f"{describe(when)}; add it to Market.fixings, or state breached="
                    )
            elif not gate.inside(as_underlying(underlying).level(prices)):
                if breached is False and market.time(when) < 0:
                    raise InputError(
                        f"breached is False, but the fixings at {describe(when)} hit the barrier"
                    )
                return attrs.evolve(gate, hit_at=market.time(when), hit_on=when)
        return gate

    def inside(self, level: Value) -> Value:
        """1 strictly between the levels, else 0."""
        above = 1.0 if self.lower is None else indicator(level - self.lower)
        return above if self.upper is None else above * indicator(self.upper - level)

    @property
    def side_of_extremes(self) -> int:
        """-1 or 1 if each asset's lowest or highest price alone decides a hit, and otherwise 0."""
        kind = type(as_underlying(self.underlying))
        if self.upper is None and kind in (Single, WorstOf):
            return -1
        return int(self.lower is None and kind in (Single, BestOf))

    def reads(self) -> Observations:
        if self.window:
            window = Monitoring(self.underlying, *self.window, lower=self.lower, upper=self.upper)
            return Observations(monitored=(window,))
        assets = as_underlying(self.underlying).assets
        return Observations(spots=dict.fromkeys(assets, self.dates))

    def watch(self, path: Path) -> Watch:
        return Watch(self, path)


def _known_price(market: Market, asset: str, when: Time) -> float | None:
    fixing = market.fixing(asset, when)
    is_today = market.time(when) == 0 and asset in market.assets
    return market.assets[asset].spot if fixing is None and is_today else fixing


class Watch:
    """A gate on one block of paths."""

    def __init__(self, gate: Gate, path: Path) -> None:
        self._gate, self._path = gate, path
        self._times = [path.time(when) for when in gate.dates]
        self._alive: list[Value] = [1.0]

    def survival(self, until: float) -> Value:
        """The chance of no hit up to and including a time."""
        gate, path = self._gate, self._path
        if gate.hit_at is not None:
            return 0.0
        if gate.window:
            start, end = gate.window
            if until < start - SAME_TIME:
                return 1.0
            stop = min(max(until, start), end)
            return path.survival(gate.underlying, start, stop, lower=gate.lower, upper=gate.upper)
        count = int(np.searchsorted(self._times, until + SAME_TIME))
        if count and (sign := gate.side_of_extremes):
            underlying = as_underlying(gate.underlying)
            extremes = [path.extreme_on(x, gate.dates, count, sign) for x in underlying.assets]
            return gate.inside(underlying.level(extremes))
        for when in gate.dates[len(self._alive) - 1 : count]:
            self._alive.append(self._alive[-1] * gate.inside(path.spot(gate.underlying, when)))
        return self._alive[count]

    def touches(self) -> Iterator[tuple[float, Value]]:
        """Flows that are worth one unit paid at the first hit."""
        gate, alive = self._gate, 1.0
        if gate.window:
            (start, end), lower, upper = gate.window, gate.lower, gate.upper
            yield from self._path.touches(gate.underlying, start, end, lower=lower, upper=upper)
        for t in self._times:
            yield t, alive - (alive := self.survival(t))
