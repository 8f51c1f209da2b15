"""A simulated block, as products see it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp
from mcframe.contracts.observations import Monitoring
from mcframe.contracts.path import Path, read_only
from mcframe.engine.monitor import Monitor
from mcframe.engine.simulation import Simulation
from mcframe.engine.trajectory import Trajectory
from mcframe.market.correlation import SHORT_RATE
from mcframe.randomness.noise import Noise


def _undeclared(what: str, t: float) -> ValueError:
    return ValueError(
        f"it reads {what} at time {t:g}, which it did not declare. If its reads depend on the "
        "simulated values, override observations() to list them all"
    )


class SimulatedPath(Path):
    """Answers a product's reads from a trajectory."""

    def __init__(
        self, simulation: Simulation, noise: Noise, past: Trajectory | None = None
    ) -> None:
        self.market, self.size = simulation.setup.market, noise.size
        self.simulation, self.noise = simulation, noise
        self.trajectory = self._simulate(simulation, noise, past)
        self.declared: Sequence[Monitoring] = simulation.reads.monitored
        """The windows of the product that is reading."""
        self._rate_model: Any = simulation.setup.bound_models.get(SHORT_RATE)
        self._monitors: dict[int, Monitor] = {}
        self._discounts: dict[float, Value] = {}

    def _simulate(
        self, simulation: Simulation, noise: Noise, past: Trajectory | None
    ) -> Trajectory:
        return simulation.run(noise, past)

    def _kept(self, rows: dict[Any, Value], name: str, t: float, what: str) -> Value:
        row = rows.get((name, self.simulation.index(t)))
        if row is None:
            raise _undeclared(what.format(name), t)
        return row

    def _price(self, asset: str, t: float) -> Value:
        return self._kept(self.trajectory.prices, asset, t, "{!r}")

    def _discount(self, t: float) -> Value:
        if self._rate_model is None:
            return self.simulation.discount(t)
        if t not in self._discounts:
            state = self._kept(self.trajectory.states, SHORT_RATE, t, "a discount factor")
            model, when = self._rate_model, self.simulation.model_time
            accrued = model.accrued(when(t), state)
            if self.simulation.elapsed:
                accrued = accrued - model.accrued(when(0.0), self.trajectory.states[SHORT_RATE, 0])
            self._discounts[t] = read_only(exp(-accrued))
        return self._discounts[t]

    def _bond(self, t: float, maturity: float) -> Value:
        if self._rate_model is None:
            return read_only(
                np.ones(self.size) * (self.market.discount(maturity) / self.market.discount(t))
            )
        state = self._kept(self.trajectory.states, SHORT_RATE, t, "a bond price")
        return read_only(self._rate_model.bond(t, maturity, state))

    def _state(self, t: float, assets: Sequence[str]) -> Sequence[Value]:
        variables: list[Value] = []
        for risk_factor in self.simulation.risk_factors:
            if risk_factor.name in assets or risk_factor.name == SHORT_RATE:
                state = self._kept(self.trajectory.states, risk_factor.name, t, "the state of {!r}")
                view = risk_factor.views[self.simulation.index(t) or 0]
                variables += risk_factor.model.regressors(t, state, view)
        return variables

    def _monitor(self, window: Monitoring) -> tuple[Monitor, int, int, bool]:
        """The underlying's monitor, the window's grid points, and whether to use drawn extremes."""
        own = [w for w in self.declared if w.underlying == window.underlying]
        first, last = self.simulation.index(window.start), self.simulation.index(window.end)
        if not own or first is None or last is None:
            raise _undeclared(f"a continuous window on {window.underlying.assets}", window.start)
        slot = [w.underlying for w in self.simulation.reads.monitored].index(window.underlying)
        if slot not in self._monitors:
            self._monitors[slot] = Monitor(self.simulation, self.trajectory, self.noise, slot)
        monitor = self._monitors[slot]
        if not monitor.covers(first, last):
            raise _undeclared(f"a continuous window on {window.underlying.assets}", window.start)
        return monitor, first, last, any(w.joint for w in own)

    def _extreme(self, window: Monitoring, sign: int) -> Value:
        monitor, first, last, _ = self._monitor(window)
        return read_only(monitor.extreme(first, last, sign))

    def _survival(self, window: Monitoring) -> Value:
        monitor, first, last, drawn = self._monitor(window)
        return read_only(monitor.survival(first, last, window.lower, window.upper, drawn))

    def _touches(self, window: Monitoring) -> Iterator[tuple[float, Value]]:
        monitor, first, last, drawn = self._monitor(window)
        return monitor.touches(first, last, window.lower, window.upper, drawn, self._discount)
