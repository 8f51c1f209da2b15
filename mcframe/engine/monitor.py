"""Continuous monitoring of one underlying, through the Brownian bridge in each step."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log_of_normal_float, maximum, minimum
from mcframe.compiler.formulas import fused
from mcframe.contracts.underlyings import Single
from mcframe.engine.bridge import draw_extreme, stays_between, stays_clear
from mcframe.engine.simulation import Simulation
from mcframe.engine.trajectory import Trajectory
from mcframe.numerics.indicator import indicator
from mcframe.numerics.normal import inverse_normal
from mcframe.randomness.noise import Noise

# Dividends and absorption can take a price to zero, whose log is kept finite.
_FLOOR = 1e-150
_FOR_MINIMUM, _FOR_MAXIMUM, _FOR_TOUCH_TIME, _FOR_TOUCH_LEVEL = range(4)


@fused()
def _log_level(level: Value) -> Value:
    return log_of_normal_float(maximum(level, _FLOOR))


@fused()
def _log_variance(volatility: Value, level: Value, dt: float) -> Value:
    relative = volatility / maximum(level, _FLOOR)
    return relative * relative * dt


@fused()
def _variance_toward(
    level: Value, start: Value, end: Value, first: Value, last: Value, slope: Value, dt: float
) -> Value:
    """Over a step that goes out to a level and comes back, and so is half way there on average."""
    mean = 0.5 * (first + last)
    moved = mean + 0.25 * slope * (2.0 * level - start - end)
    return dt * minimum(maximum(moved, 0.25 * mean), 2.0 * mean)


@fused(continuous=True)
def _nearer(start: Value, end: Value, lower: Value, upper: Value) -> Value:
    """The barrier that a step is likely to touch, and the middle where that could be either."""
    share = minimum(maximum(2.0 * (start + end - lower - upper) / (upper - lower), -1.0), 1.0)
    return 0.5 * (lower + upper + share * (upper - lower))


class Monitor:
    """In each step the level, or its log, is a Brownian motion.

    Its variance is that on the way to the barrier where the model tells it, and else the first.
    Jumps and dividends come at the end of a step, after the bridge has arrived.
    """

    def __init__(
        self, simulation: Simulation, trajectory: Trajectory, noise: Noise, slot: int
    ) -> None:
        self._simulation, self._trajectory, self._noise = simulation, trajectory, noise
        self._consumer = len(simulation.risk_factors) + slot
        self._underlying = simulation.reads.monitored[slot].underlying
        self._assets = self._underlying.assets
        models = simulation.setup.bound_models
        self._in_logs = self._underlying.positive and all(models[a].positive for a in self._assets)
        self._risk_factors = [simulation.risk_factor(asset) for asset in self._assets]
        self._points: dict[int, Value] = {}
        self._variances: dict[int, Value] = {}
        self._survivals: dict[tuple[Any, ...], dict[int, Value]] = {}

    def covers(self, first: int, last: int) -> bool:
        kept_points = self._simulation.kept_points
        return all(
            first in kept_points[a].prices and kept_points[a].watched.issuperset(range(first, last))
            for a in self._assets
        )

    def _prices(self, index: int) -> list[Value]:
        return [self._trajectory.prices[asset, index] for asset in self._assets]

    def _coordinate(self, level: Value) -> Value:
        return _log_level(level) if self._in_logs else level

    def _barrier(self, level: float | None) -> Value:
        if level is None or not self._in_logs:
            return level
        # Through the same kernel as the prices, so that a price on the barrier is on it in logs.
        return _log_level(np.full(1, level))[0] if level >= 0 else 2 * np.log(_FLOOR)

    def _point(self, index: int) -> Value:
        if index not in self._points:
            self._points[index] = self._coordinate(self._underlying.level(self._prices(index)))
        return self._points[index]

    def _arrival(self, index: int) -> Value:
        arrivals = self._trajectory.arrivals
        if not any((asset, index) in arrivals for asset in self._assets):
            return self._point(index)
        prices = zip(self._assets, self._prices(index), strict=True)
        return self._coordinate(
            self._underlying.level([arrivals.get((a, index), x) for a, x in prices])
        )

    def _volatility(self, index: int, prices: list[Value]) -> Value:
        volatilities = [
            x * risk_factor.log_volatilities[index]
            if risk_factor.is_lognormal
            else self._trajectory.volatilities[risk_factor.name, index]
            for x, risk_factor in zip(prices, self._risk_factors, strict=True)
        ]
        if isinstance(self._underlying, Single):
            return volatilities[0]
        # Spread a little, so that a tie in a best-of or worst-of picks one asset, not none.
        prices = [x * (1.0 + 1e-5 * i) for i, x in enumerate(prices)]
        level, moves = self._underlying.level(prices), []
        for i, volatility in enumerate(volatilities):
            nudged = [x + 1e-6 * volatility if j == i else x for j, x in enumerate(prices)]
            moves.append((self._underlying.level(nudged) - level) * 1e6)
        rho, names = self._simulation.shocks.of_prices, self._assets
        variance = sum(
            move * (move + sum(2.0 * rho(names[i], names[j]) * moves[j] for j in range(i)))
            for i, move in enumerate(moves)
        )
        return np.sqrt(np.maximum(variance, 0.0))

    def _variance(self, index: int, lower: Value = None, upper: Value = None) -> Value:
        times = self._risk_factors[0].times
        dt, risk_factor = times[index + 1] - times[index], self._risk_factors[0]
        if (known := self._trajectory.log_variances.get((risk_factor.name, index))) is not None:
            ends = self._point(index), self._arrival(index + 1)
            levels = [x for x in (lower, upper) if x is not None] or [0.5 * (ends[0] + ends[1])]
            level = _nearer(*ends, *levels) if len(levels) == 2 else levels[0]
            last = self._trajectory.log_variances[risk_factor.name, index + 1][0]
            return _variance_toward(level, *ends, known[0], last, known[1], dt)
        if isinstance(self._underlying, Single) and self._in_logs and risk_factor.is_lognormal:
            return risk_factor.log_volatilities[index] ** 2 * dt
        if index not in self._variances:
            prices = self._prices(index)
            vol, level = self._volatility(index, prices), self._underlying.level(prices)
            self._variances[index] = (
                _log_variance(vol, level, dt) if self._in_logs else vol * vol * dt
            )
        return self._variances[index]

    def _uniform(self, index: int, purpose: int) -> Value:
        return self._simulation.extra_uniform(self._noise, self._consumer, index, purpose)

    def _drawn_extreme(self, index: int, sign: int) -> Value:
        uniform = self._uniform(index, _FOR_MAXIMUM if sign > 0 else _FOR_MINIMUM)
        ends = self._point(index), self._arrival(index + 1)
        extreme = draw_extreme(*ends, self._variance(index), uniform, sign)
        if (self._assets[0], index) in self._trajectory.log_variances:
            return draw_extreme(*ends, self._variance(index, extreme), uniform, sign)
        return extreme

    def extreme(self, first: int, last: int, sign: int) -> Value:
        """The maximum (sign 1) or minimum (sign -1) between two grid points."""
        further = np.maximum if sign > 0 else np.minimum
        if first == last:
            return self._underlying.level(self._prices(last))
        extreme = self._point(last)
        for index in range(first, last):
            extreme = further(extreme, self._drawn_extreme(index, sign))
        return exp(extreme) if self._in_logs else extreme

    @staticmethod
    def _inside(low: Value, high: Value, lower: Value, upper: Value) -> Value:
        above = 1.0 if lower is None else indicator(low - lower)
        return above if upper is None else above * indicator(upper - high)

    @staticmethod
    def _chance(
        start: Value, end: Value, variance: Value, lower: Value, upper: Value, alive: Value = 1.0
    ) -> Value:
        if lower is None or upper is None:
            level, sign = (upper, -1.0) if lower is None else (lower, 1.0)
            return stays_clear(start, end, variance, level, sign, alive)
        return alive * stays_between(start, end, variance, lower, upper)

    def _through_bridge(
        self, index: int, lower: Value, upper: Value, drawn: bool, alive: Value
    ) -> Value:
        """``alive`` times the chance of surviving one step, before any jump at its end."""
        if drawn:
            low = None if lower is None else self._drawn_extreme(index, -1)
            high = None if upper is None else self._drawn_extreme(index, 1)
            return alive * self._inside(low, high, lower, upper)
        ends = self._point(index), self._arrival(index + 1)
        return self._chance(*ends, self._variance(index, lower, upper), lower, upper, alive)

    def survival(self, first: int, last: int, lower: Value, upper: Value, drawn: bool) -> Value:
        """The chance of touching neither barrier between two grid points."""
        known = self._survivals.setdefault((first, lower, upper, drawn), {})
        if last not in known:
            bounds = self._barrier(lower), self._barrier(upper)
            begin = max((index for index in known if index < last), default=first)
            alive = known.get(begin, 1.0)
            for index in range(begin, last):
                alive = self._through_bridge(index, *bounds, drawn, alive)
            # A bridge checks its own two ends, so only a jump at the very end is left to check.
            if first == last or self._arrival(last) is not self._point(last):
                alive = alive * self._inside(self._point(last), self._point(last), *bounds)
            known[last] = alive
        return known[last]

    def grazes(self, first: int, last: int, lower: Value, upper: Value, drawn: bool) -> Value:
        """The chance that the first touch comes on a bridge, and not at a jump."""
        bounds, total = (self._barrier(lower), self._barrier(upper)), 0.0
        for index in range(first, last):
            alive = self.survival(first, index, lower, upper, drawn)
            total = total + alive - self._through_bridge(index, *bounds, drawn, alive)
        return total

    def touches(
        self, first: int, last: int, lower: Value, upper: Value, drawn: bool,
        discount: Callable[[float], Value],
    ) -> Iterator[tuple[float, Value]]:  # fmt: skip
        """Flows at grid points that are worth one unit paid at the first touch.

        A touch inside a step is paid at its end, with interest. By parts, that interest is the
        integral of the rate times the chance of having touched, which one random time and the
        bridge's level there estimate without bias.
        """
        times = self._simulation.grid(self._assets[0])
        bounds = (self._barrier(lower), self._barrier(upper))
        alive = self.survival(first, first, lower, upper, drawn)
        yield times[first], 1.0 - alive
        for index in range(first, last):
            start, end, variance = (
                self._point(index),
                self._arrival(index + 1),
                self._variance(index, *bounds),
            )
            share = self._uniform(index, _FOR_TOUCH_TIME)
            wobble = inverse_normal(self._uniform(index, _FOR_TOUCH_LEVEL))
            level = (
                start + share * (end - start) + np.sqrt(variance * share * (1.0 - share)) * wobble
            )
            touched_by_then = 1.0 - self._chance(start, level, variance * share, *bounds)
            growth = np.log(discount(times[index]) / discount(times[index + 1]))
            interest = alive * touched_by_then * growth * exp(growth * (1.0 - share))
            still_alive = self.survival(first, index + 1, lower, upper, drawn)
            yield times[index + 1], alive - still_alive + interest
            alive = still_alive
