"""Paths on which products learn, drawn apart from those that price them."""

from __future__ import annotations

import attrs
import numpy as np

from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import DateProbe, Product
from mcframe.engine.planning import plan
from mcframe.engine.setup import Setup
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.errors import InputError
from mcframe.randomness.base import RandomSource, Transform
from mcframe.randomness.noise import SourceNoise

_PATHS, REPEAT_SAVING = 2**15, 4
_VALUES = 2**27


@attrs.frozen
class Pilots:
    """Each ``repeat`` is on other paths, and fewer."""

    setup: Setup
    source: RandomSource
    transform: Transform
    repeat: int = 0

    def __call__(self, product: Product, paths: int | None) -> Path:
        own = attrs.evolve(self, repeat=0) if isinstance(product, DateProbe) else self
        return own.reading(product.reads_on(self.setup.market), paths)

    def reading(
        self,
        reads: Observations,
        paths: int | None = None,
        usual: int | None = None,
        purpose: str = "fit",
    ) -> Path:
        """Exactly ``paths``, or else the ``usual`` number if that many fit in memory."""
        own = plan(self.setup, [reads])
        independent = self.source.spawn(f"{purpose} {self.repeat}" if self.repeat else purpose)
        fits = 1 << (_VALUES // max(own.rows_held, 1)).bit_length() - 1
        if paths is not None and paths > 8 * fits:
            raise InputError(
                f"the paths to fit on must be at most {8 * fits:,} for this trade, to stay "
                f"within 8 GB; got {paths:,}"
            )
        paths = paths or min(usual or (_PATHS if own.factors < 2 else 4 * _PATHS), fits)
        paths = max(paths // REPEAT_SAVING, 2) if self.repeat else paths
        with np.errstate(all="ignore"):
            return SimulatedPath(
                own, SourceNoise(independent, self.transform, range(independent.balanced(paths)))
            )
