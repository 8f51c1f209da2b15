"""A simulated block, as products see it."""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mcframe.arrays import Value, read_only
from mcframe.compiler.elementary import exp
from mcframe.contracts.observations import Monitoring
from mcframe.contracts.path import Path, Variables
from mcframe.dynamics.states import entries_of
from mcframe.engine.monitor import Monitor
from mcframe.engine.simulation import Simulation
from mcframe.engine.trajectory import Trajectory
from mcframe.market.correlation import SHORT_RATE
from mcframe.numerics.sums import add_scaled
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
        self.trajectory = simulation.run(noise, past)
        self.declared: Sequence[Monitoring] = simulation.reads.monitored
        """The windows of the product that is reading."""
        self._monitors: dict[int, Monitor] = {}
        self._discounts: dict[float, Value] = {}

    def _kept(self, rows: dict[Any, Value], name: str, t: float, what: str) -> Value:
        row = rows.get((name, self.simulation.index(t, name)))
        if row is None:
            raise _undeclared(what.format(name), t)
        return row

    def _price(self, asset: str, t: float) -> Value:
        price = self._kept(self.trajectory.prices, asset, t, "{!r}")
        return (
            self.simulation.setup.numeraire.short_rate(t, price) if asset == SHORT_RATE else price
        )

    def _numeraire_state(self, t: float, what: str) -> Callable[[float], Value]:
        return lambda _: self._kept(self.trajectory.states, SHORT_RATE, t, what)

    def _discount(self, t: float) -> Value:
        if t not in self._discounts:
            numeraire, roll = self.simulation.setup.numeraire, self.simulation.setup.roll

            def from_origin(t: float) -> Value:
                state = self._numeraire_state(t, "a discount factor")
                return numeraire.discount(roll.model_time(t) if roll else t, state)

            discount = from_origin(t) / from_origin(0.0) if roll else from_origin(t)
            self._discounts[t] = read_only(discount)
        return self._discounts[t]

    def deflator(self, t: float) -> Value:
        """What a payment is multiplied by: its discount factor, and any likelihood ratio."""
        if not (logs := self.trajectory.log_weights):
            return self.discount(t)
        # A control may pay a later value today.
        return self.discount(t) * exp(logs[self.simulation.index(t) or self.simulation.steps])

    def _keeps_forward(self, asset: str) -> bool:
        factor = self.simulation.risk_factor(asset)
        return bool(factor.model.keeps_forward(factor.scheme))

    def gain(self, asset: str, start: float, end: float) -> Value | None:
        simulation = self.simulation
        factor = simulation.risk_factor(asset)
        first, last = (simulation.index(t, asset) or 0 for t in (start, end))
        is_fair = factor.quanto is None and not simulation.setup.numeraire.is_random
        drops = () if factor.escrow else [k for k in factor.drops if first < k <= last]
        # A period that opens an instant before a dividend starts from the price without it.
        opens = drops == [first + 1] and simulation.grid(asset)[first + 1] - start < 1e-6
        if (drops and not opens) or not (is_fair and self._keeps_forward(asset)):
            return None
        times, views = factor.times, factor.views
        growth = sum(views[k].carry * (times[k + 1] - times[k]) for k in range(first, last))
        before, after = self._price(asset, start), self._price(asset, end)
        if opens:
            before = np.maximum(before - factor.drops[first + 1], 0.0)
        if factor.escrow:
            before, after = before - factor.escrow[first], after - factor.escrow[last]
        return add_scaled(after, -np.exp(growth), before)

    def _bond(self, t: float, maturity: float) -> Value:
        return self.bonds(t, (maturity,))[0]

    def bonds(self, t: float, maturities: Sequence[float]) -> Sequence[Value]:
        state = self._numeraire_state(t, "a bond price")
        prices = self.simulation.setup.numeraire.bonds(t, maturities, state)
        return [read_only(x if getattr(x, "ndim", 0) else np.ones(self.size) * x) for x in prices]

    def _state(self, t: float, assets: Sequence[str]) -> Variables:
        variables, named, seen = list[Value](), dict[str, Value](), set[str]()
        for x in self.simulation.risk_factors:
            if x.name in assets or x.name == SHORT_RATE:
                state = self._kept(self.trajectory.states, x.name, t, "the state of {!r}")
                view = x.views[self.simulation.index(t, x.name) or 0]
                own = read_only(list(x.model.regressors(t, state, view)))
                variables += () if x.name in seen else own
                seen.update(x.names)
                if names := getattr(state, "_fields", x.model.state_names):
                    entries = zip(names, entries_of(state), strict=False)
                    named |= {f"{x.name}.{name}": entry for name, entry in entries}
        if not named:
            return Variables(variables, named)
        short = [
            (key.rpartition(".")[2], self.simulation.setup.leader(key.rpartition(".")[0]))
            for key in named
        ]
        owners = collections.Counter(name for name, _ in set(short))
        named |= {k: x for (k, _), x in zip(short, named.values(), strict=True) if owners[k] == 1}
        return Variables(variables, named)

    def _monitor(self, window: Monitoring) -> tuple[Monitor, int, int, bool]:
        """The underlying's monitor, the window's grid points, and whether to use drawn extremes."""
        own = [w for w in self.declared if w.underlying == window.underlying]
        grid = self.simulation.grid(window.underlying.assets[0])
        first, last = grid.index_of(window.start), grid.index_of(window.end)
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

    def _grazes(self, window: Monitoring) -> Value:
        monitor, first, last, drawn = self._monitor(window)
        return monitor.grazes(first, last, window.lower, window.upper, drawn)
