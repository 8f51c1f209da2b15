"""The values kept from one block's simulation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value, is_recorded, read_only
from mcframe.contracts.observations import Observations
from mcframe.contracts.underlyings import Single
from mcframe.dynamics.base import State
from mcframe.dynamics.states import packed_like, spread_over_paths
from mcframe.engine.grid import Grid
from mcframe.engine.risk_factor import RiskFactor
from mcframe.errors import SimulationError
from mcframe.market.correlation import SHORT_RATE


@attrs.frozen
class KeptPoints:
    """The grid points at which one risk factor is kept. Everything else is dropped as it goes."""

    prices: frozenset[int]
    states: frozenset[int]
    watched: frozenset[int]
    """Steps that lie in a continuous window."""
    is_watched_alone: bool = False
    """Whether those windows are on its own price, and on no basket."""
    last_price: int = attrs.Factory(lambda self: max(self.prices), takes_self=True)

    @classmethod
    def plan(cls, name: str, reads: Observations, times: Grid) -> KeptPoints:
        def points(of: Iterable[float]) -> set[int]:
            return {index for t in of if (index := times.index_of(t)) is not None}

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
        own = (w.underlying for w in reads.monitored if name in w.underlying.assets)
        is_alone = all(isinstance(x, Single) for x in own)
        return cls(frozenset(prices | {0}), frozenset(states | {0}), frozenset(watched), is_alone)

    def rows(self, state_size: int) -> int:
        return len(self.prices) + state_size * len(self.states) + 3 * len(self.watched)


@attrs.define
class Trajectory:
    """Rows over paths, by risk factor and grid point."""

    kept_points: Mapping[str, KeptPoints]
    latest: dict[str, State]
    """The states from which the simulation starts."""
    last_index: int = 0
    prices: dict[tuple[str, int], Value] = attrs.Factory(dict)
    states: dict[tuple[str, int], State] = attrs.Factory(dict)
    volatilities: dict[tuple[str, int], Value] = attrs.Factory(dict)
    arrivals: dict[tuple[str, int], Value] = attrs.Factory(dict)
    """Prices just before a jump or dividend, at the end of watched steps that have one."""
    log_variances: dict[tuple[str, int], Any] = attrs.Factory(dict)
    """In place of volatilities, at both ends of a step, where the model has them."""
    log_weights: dict[int, Value] = attrs.Factory(dict)
    """By grid point, of the likelihood ratio of a tilted simulation."""

    @classmethod
    def begin(
        cls, risk_factors: Sequence[RiskFactor], kept_points: Mapping[str, KeptPoints], paths: int
    ) -> Trajectory:
        trajectory = cls(kept_points, {x.name: x.start(paths) for x in risk_factors})
        for x in risk_factors:
            trajectory.record(x, 0, trajectory.latest[x.name], trajectory.latest[x.name])
            if x.name != SHORT_RATE and not x.state_is_price:
                # Exactly the spot: exp(log(spot)) could fall on the wrong side of a strike.
                trajectory.prices[x.name, 0] = read_only(spread_over_paths(x.spot, paths))
        return trajectory

    def record(self, risk_factor: RiskFactor, index: int, state: State, arrived: State) -> None:
        points, key = self.kept_points[risk_factor.name], (risk_factor.name, index)
        if index in points.prices:
            price = self.prices[key] = read_only(risk_factor.price(index, state))
            # NaN in a state stays there, so one look at the end finds it.
            is_last = index == points.last_price
            if index and (is_last or not (risk_factor.state_is_price or is_recorded(price))):
                _require_finite(risk_factor, index, price)
        if index in points.states:
            self.states[key] = state
        is_near = index in points.watched or index - 1 in points.watched
        if is_near and points.is_watched_alone and (pair := risk_factor.log_variance(index, state)):
            self.log_variances[key] = pair
        elif index in points.watched and not risk_factor.is_lognormal:
            self.volatilities[key] = risk_factor.volatility(index, state)
        if index - 1 in points.watched and (arrived is not state or index in risk_factor.drops):
            self.arrivals[key] = risk_factor.price_on_arrival(index, arrived)

    def tilted(self, index: int, normals: Sequence[Value], means: Sequence[float]) -> list[Value]:
        pairs = list(zip(normals, means, strict=True))
        change = sum(mean * (z + 0.5 * mean) for z, mean in pairs)
        self.log_weights[index + 1] = self.log_weights.get(index, 0.0) - change
        return [z + mean for z, mean in pairs]

    def cut(self, index: int, paths: Any) -> Trajectory:
        """Some paths' history up to a grid point where states were kept. Paths may repeat."""

        def take(value: Any) -> Any:
            if isinstance(value, tuple):
                return packed_like(value, list(map(take, value)))
            is_whole = isinstance(paths, slice) or not np.ndim(value)
            return value if is_whole else read_only(value[..., paths])

        def history(rows: dict[tuple[str, int], Any]) -> dict[tuple[str, int], Any]:
            return {key: take(value) for key, value in rows.items() if key[1] <= index}

        rows = self.prices, self.states, self.volatilities, self.arrivals, self.log_variances
        kept = list(map(history, rows))
        latest = {name: kept[1][name, index] for name in self.latest}
        return Trajectory(self.kept_points, latest, index, *kept)  # type: ignore[arg-type]


def _require_finite(risk_factor: RiskFactor, index: int, price: Value) -> None:
    # A payoff with a comparison in it would turn NaN into a plausible number.
    if is_recorded(price):
        price.must_be_finite()
    elif type(price) is np.ndarray and not math.isfinite(price.sum()):
        bad, x = price[~np.isfinite(price)], risk_factor
        raise SimulationError(
            f"{x.model!r} gave {x.name!r} a price of {bad[0] if bad.size else np.inf} by time "
            f"{x.times[index]:g}, on {bad.size} of {price.size} paths, under {x.scheme!r}. Check "
            "its coefficients where the state is negative or very large, or take shorter steps"
        )
