"""The values kept from one block's simulation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.dynamics.base import State, spread_over_paths
from mcframe.engine.grid import find
from mcframe.engine.motion import Motion
from mcframe.errors import SimulationError
from mcframe.market.correlation import SHORT_RATE
from mcframe.numerics.types import Value
from mcframe.products.observations import Observations
from mcframe.products.path import read_only


@attrs.frozen
class Recording:
    """The grid points at which one risk factor is kept. Everything else is dropped as it goes."""

    prices: frozenset[int]
    states: frozenset[int]
    watched: frozenset[int]
    """Steps that lie in a continuous window."""
    last_price: int = attrs.Factory(lambda self: max(self.prices), takes_self=True)

    @classmethod
    def plan(cls, name: str, reads: Observations, times: Sequence[float]) -> Recording:
        def points(of: Iterable[float]) -> set[int]:
            return {index for t in of if (index := find(times, t)) is not None}

        prices, states = points(reads.spots.get(name, ())), points(reads.states)
        watched: set[int] = set()
        for window in reads.monitored:
            if name in window.underlying.assets:
                ends = points([window.start, window.end])
                watched.update(range(min(ends), max(ends)))
                prices.update(range(min(ends), max(ends) + 1))
        if name == SHORT_RATE:
            states |= points(reads.payments) | points(reads.bonds)
            for window in reads.monitored:
                ends = points([window.start, window.end])
                states.update(range(min(ends), max(ends) + 1))
        return cls(frozenset(prices | {0}), frozenset(states | {0}), frozenset(watched))

    def rows(self, state_size: int) -> int:
        return len(self.prices) + state_size * len(self.states) + 3 * len(self.watched)


@attrs.define
class Trajectory:
    """Rows over paths, by risk factor and grid point."""

    recordings: Mapping[str, Recording]
    latest: dict[str, State]
    """The states from which the simulation starts."""
    last_index: int = 0
    prices: dict[tuple[str, int], Value] = attrs.Factory(dict)
    states: dict[tuple[str, int], State] = attrs.Factory(dict)
    volatilities: dict[tuple[str, int], Value] = attrs.Factory(dict)
    arrivals: dict[tuple[str, int], Value] = attrs.Factory(dict)
    """Prices just before a jump or dividend, at the end of watched steps that have one."""

    @classmethod
    def begin(
        cls, motions: Sequence[Motion], recordings: Mapping[str, Recording], paths: int
    ) -> Trajectory:
        trajectory = cls(recordings, {motion.name: motion.start(paths) for motion in motions})
        for motion in motions:
            state = trajectory.latest[motion.name]
            trajectory.record(motion, 0, state, state)
            if motion.name != SHORT_RATE and not motion.state_is_price:
                # Exactly the spot: exp(log(spot)) could fall on the wrong side of a strike.
                spot = motion.views[0].spot + (motion.escrow[0] if motion.escrow else 0.0)
                trajectory.prices[motion.name, 0] = read_only(spread_over_paths(spot, paths))
        return trajectory

    def record(self, motion: Motion, index: int, state: State, arrived: State) -> None:
        recording, key = self.recordings[motion.name], (motion.name, index)
        if index in recording.prices:
            price = self.prices[key] = read_only(motion.price(index, state))
            # NaN in a state stays there, so one look at the end finds it.
            if index and (index == recording.last_price or not motion.state_is_price):
                _require_finite(motion, index, price)
        if index in recording.states:
            self.states[key] = state
        if index in recording.watched and not motion.is_lognormal:
            self.volatilities[key] = motion.volatility(index, state)
        if index - 1 in recording.watched and (arrived is not state or index in motion.drops):
            self.arrivals[key] = motion.price_on_arrival(index, arrived)

    def cut(self, index: int, paths: Any) -> Trajectory:
        """Some paths' history up to a grid point where states were kept. Paths may repeat."""

        def take(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(take, value))
            return read_only(value[..., paths]) if np.ndim(value) else value

        def history(rows: dict[tuple[str, int], Any]) -> dict[tuple[str, int], Any]:
            return {key: take(value) for key, value in rows.items() if key[1] <= index}

        kept = [history(x) for x in (self.prices, self.states, self.volatilities, self.arrivals)]
        latest = {name: kept[1][name, index] for name in self.latest}
        return Trajectory(self.recordings, latest, index, *kept)


def _require_finite(motion: Motion, index: int, price: Value) -> None:
    # A payoff with a comparison in it would turn NaN into a plausible number.
    if type(price) is np.ndarray and not math.isfinite(price.sum()):
        bad = price[~np.isfinite(price)]
        raise SimulationError(
            f"{motion.model!r} gave {motion.name!r} a price of {bad[0] if bad.size else np.inf} by "
            f"time {motion.times[index]:g}, on {bad.size} of {price.size} paths, under "
            f"{motion.scheme!r}. Check its coefficients where the state is negative or very "
            "large, or take shorter steps"
        )
