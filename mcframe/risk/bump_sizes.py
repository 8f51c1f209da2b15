"""How far to move each input: far enough to beat the noise, and no further."""

from __future__ import annotations

import functools
import math

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.simulation import Simulation
from mcframe.engine.trajectory import Trajectory
from mcframe.errors import InputError, SimulationError
from mcframe.market.correlation import SHORT_RATE
from mcframe.randomness.noise import SourceNoise
from mcframe.risk.base import Request
from mcframe.risk.inputs import Input, level, shifted

_CORRELATIONS = {"rho", "correlation"}
_RATES = {"rate", "dividend_yield", "foreign_rate"}
# Rare events enter almost linearly, and need a wide bump for any path to notice.
_RARE, _RARE_WIDENING = {"intensity", "hazards"}, 4.0
_MOST_WIDENING = 8.0
# The slope may change by this share of itself over one bump, which biases it by under 1%.
_MOST_BEND = 0.12
_LEAST_SCALE, _LEAST_RARE_SCALE = 0.01, 0.2


def _norm(row: Array) -> float:
    return float(np.sqrt(np.mean(row * row)))


def _deviation(row: Array) -> float:
    return float(np.ptp(np.quantile(row, [0.16, 0.84])) / 2)


@attrs.frozen(eq=False)
class BumpSizes:
    """A bump is a share of the input's scale: the distance over which the value bends."""

    request: Request

    @property
    def _simulation(self) -> Simulation:
        return self.request.problem.simulation

    def size(self, item: Input, share: float) -> float:
        # The bias falls with the size, and must stay below an error that falls with the paths.
        share *= min(max((2**16 / self.request.paths) ** 0.2, 0.4), 1.3)
        if asset := item.spot_of:
            return self._spot_size(asset, share)
        root, *address = item.targets[0].address
        # Assets' and models' own names are left out, in case one is called rho.
        fields = set(address[1:] if root == "models" else address[2 * (address[0] == "assets") :])
        if root == "market" and address[0] != "correlation" and fields & _RATES:
            return share * self._rate_scale
        size = level(self._simulation.setup, item)
        if fields & _CORRELATIONS:
            return share * min(max(1 - size, 0.1), 0.5)
        if fields & _RARE:
            return share * max(_RARE_WIDENING * size, _LEAST_RARE_SCALE)
        return share * max(size, _LEAST_SCALE)

    def widening(self, item: Input, size: float, share: float) -> float:
        """How much wider a bump must be to move the prices by half that share of their spread.

        An input with a weak effect would otherwise move too few paths across a jump for the error
        bar to notice it.
        """
        simulation = self._simulation
        if item.spot_of or simulation.reads.bonds or not self._deviations:
            return 1.0
        try:
            setups = [shifted(simulation.setup, [(item, h)]) for h in (size, -size)]
            up, down = (self._run(attrs.evolve(simulation, setup=x)).prices for x in setups)
        except (InputError, SimulationError):
            return 1.0
        effect, bend = max(
            (
                _norm(up[key] - down[key]) / (2 * spread),
                _norm(up[key] + down[key] - 2 * row) / spread,
            )
            for key, row in self._trial.prices.items()
            if (spread := row.std()) > 1e-9 * abs(row[0])
        )
        if not effect:
            return 1.0
        return max(
            min(share / 2 / effect, _MOST_WIDENING, _MOST_BEND * effect / (bend or 1e-300)), 1.0
        )

    def _run(self, simulation: Simulation) -> Trajectory:
        problem = self.request.problem
        with np.errstate(all="ignore"):
            noise = SourceNoise(problem.source.spawn("trial"), problem.transform, range(512))
            return simulation.run(noise)

    @functools.cached_property
    def _trial(self) -> Trajectory:
        return self._run(self._simulation)

    @functools.cached_property
    def _deviations(self) -> dict[str, tuple[float, float]]:
        """How far each risk factor wanders by its first reading and by its last.

        For a price it is a share of its mean.
        """
        simulation, kept, found = self._simulation, self._trial, {}
        for risk_factor in simulation.risk_factors:
            name, reads = risk_factor.name, simulation.reads
            times = sorted(
                {*reads.spots.get(name, ()), *(reads.bonds if name == SHORT_RATE else ())}
            )
            ends = [simulation.index(t) or 0 for t in times if t > 0]
            rows = [
                kept.prices[name, k]
                if (name, k) in kept.prices
                else risk_factor.price(k, kept.states[name, k])
                for k in (*ends[:1], *ends[-1:])
            ]
            sizes = [_deviation(x) / (1.0 if name == SHORT_RATE else abs(x.mean())) for x in rows]
            if sizes and sizes[1] > 1e-5:
                found[name] = min(sizes[0] or sizes[1], 1.0), min(sizes[1], 1.0)
        return found

    @functools.cached_property
    def _rate_scale(self) -> float:
        """A rate moves the log of a forward by its size times the time."""
        horizon = max(self._simulation.times[-1], 0.01)
        scales = [
            math.sqrt(first * last) if name == SHORT_RATE else last / horizon
            for name, (first, last) in self._deviations.items()
        ]
        return min(*scales, 1.0) if scales else _LEAST_SCALE

    def _spot_size(self, asset: str, share: float) -> float:
        first, last = self._deviations.get(asset, (_LEAST_SCALE, _LEAST_SCALE))
        spot = self._simulation.setup.market.assets[asset].spot
        return spot * min(share * math.sqrt(first * last), first / 2)
