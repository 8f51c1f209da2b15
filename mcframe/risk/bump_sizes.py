"""The scale of each input: about the distance over which a value bends."""

from __future__ import annotations

import functools
import math

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.observations import Observations
from mcframe.engine.planning import plan
from mcframe.engine.replaying import CHECK_NOISE
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.market.correlation import SHORT_RATE
from mcframe.risk.inputs import Input, level
from mcframe.validation import quietly

_CORRELATIONS = {"rho", "correlation"}
_RATES = {"rate", "dividend_yield", "foreign_rate", "forecast"}
# Rare events enter almost linearly, and need a wide bump for any path to notice.
_RARE, _RARE_WIDENING = {"intensity", "hazards", "hazard"}, 4.0
_LEAST_SCALE, _LEAST_RARE_SCALE, _WIDEST_SPOT_SCALE = 0.01, 0.2, 0.5


def _deviation(row: Array) -> float:
    return float(np.ptp(np.quantile(row, [0.16, 0.84])) / 2)


@attrs.frozen(eq=False)
class Scales:
    simulation: Simulation
    _units: dict[str, float] = attrs.field(factory=dict, init=False)
    """For a price that may cross zero, what stands for its size."""

    def of(self, item: Input) -> float:
        setup = self.simulation.setup
        if asset := item.spot_of:
            last = self._deviations.get(asset, (_LEAST_SCALE,) * 2)[1]
            unit = self._units.get(asset) or abs(setup.market.assets[asset].spot) or 1.0
            return unit * min(last, _WIDEST_SPOT_SCALE)
        if (direction := item.targets[0].direction) is not None:
            return max(level(setup, item), _LEAST_SCALE) / max(float(np.abs(direction).max()), 1e-9)
        root, *address = item.targets[0].address
        # Assets' and models' own names are left out, in case one is called rho.
        fields = set(address[1:] if root == "models" else address[2 * (address[0] == "assets") :])
        if root == "market" and address[0] != "correlation" and fields & _RATES:
            return self._rate_scale
        size = level(setup, item)
        if fields & _CORRELATIONS and size <= 1:
            return min(max(1 - size, 0.1), 0.5)
        if fields & _RARE:
            return max(_RARE_WIDENING * size, _LEAST_RARE_SCALE)
        return max(size, _LEAST_SCALE)

    def finest(self, item: Input) -> float:
        """The share of its scale over which the value may still bend, before the first reading."""
        first, last = self._deviations.get(item.spot_of or "", (1.0, 1.0))
        return min(first / min(last, _WIDEST_SPOT_SCALE), 1.0)

    @functools.cached_property
    def _deviations(self) -> dict[str, tuple[float, float]]:
        """How far each risk factor wanders by its first reading and by its last.

        For a price it is a share of its mean.
        """
        reads, ends = self.simulation.reads, {}
        for name in self.simulation.schemes:
            watched = (w.end for w in reads.monitored if name in w.underlying.assets)
            rates = (*reads.bonds, *reads.payments) if name == SHORT_RATE else ()
            if times := [t for t in (*reads.spots.get(name, ()), *watched, *rates) if t > 0]:
                ends[name] = min(times), max(times)
        with quietly(), np.errstate(all="ignore"):
            simulation = plan(self.simulation.setup, [Observations(spots=ends)])
            path = SimulatedPath(simulation, attrs.evolve(CHECK_NOISE, paths=range(512)))
        found = {}
        for name, pair in ends.items():
            rows = [path.spot(name, t) for t in pair]
            units = [1.0 if name == SHORT_RATE else abs(x.mean()) for x in rows]
            if name != SHORT_RATE and (rows[1].min() < 0 or not all(units)):
                self._units[name] = max(units[1], 2 * _deviation(rows[1])) or 1.0
                units = [self._units[name]] * 2
            sizes = [_deviation(x) / unit for x, unit in zip(rows, units, strict=True)]
            if sizes[1] > 1e-5:
                found[name] = min(sizes[0] or sizes[1], 1.0), min(sizes[1], 1.0)
        return found

    @functools.cached_property
    def _rate_scale(self) -> float:
        """A rate moves the log of a forward by its size times the time."""
        horizon, reads = max(self.simulation.times[-1], 0.01), self.simulation.reads
        only_discounts = bool(reads.assets) and not (reads.bonds or SHORT_RATE in reads.assets)
        scales = [
            math.sqrt(first * last) if name == SHORT_RATE else last / horizon
            for name, (first, last) in self._deviations.items()
            if name != SHORT_RATE or not only_discounts
        ]
        return min(*scales, 1.0) if scales else _LEAST_SCALE
