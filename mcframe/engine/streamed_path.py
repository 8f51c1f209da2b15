"""A block that is simulated as it is read, and forgets each price once it has been read.

An average of many fixings then works in the processor's cache, in place of main memory.
"""

from __future__ import annotations

from mcframe.arrays import Value
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.engine.trajectory import Trajectory
from mcframe.randomness.noise import Noise


class ModelFailure(BaseException):
    """Carries a model's error past the handlers that would blame the product that was reading."""


class StreamedPath(SimulatedPath):
    """For trades that read prices alone. A price that is read again is simulated again."""

    def _simulate(
        self, simulation: Simulation, noise: Noise, past: Trajectory | None
    ) -> Trajectory:
        trajectory = Trajectory.begin(simulation.risk_factors, simulation.kept_points, noise.size)
        self._steps = simulation.steps_of(trajectory, noise)
        self._forgets = True
        return trajectory

    def _price(self, asset: str, t: float) -> Value:
        key = asset, self.simulation.index(t) or 0
        try:
            while key not in self.trajectory.prices and next(self._steps, False):
                pass
            if key not in self.trajectory.prices and self._forgets:
                self.trajectory, self._forgets = self.simulation.run(self.noise), False
        except Exception as error:
            raise ModelFailure from error
        price = super()._price(asset, t)
        if self._forgets and key[1]:
            del self.trajectory.prices[key]
        return price

    def finish(self) -> None:
        """Take the remaining steps, whose end is where a NaN would be found."""
        for _ in self._steps:
            pass
