"""Fourier prices of one expiry's strikes, for many models in a row."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.analytic.fourier import gauss_panels, matching_variance
from mcframe.arrays import Array

_TAIL = 1e-12
_MOST_PANELS = 256
_PER_PANEL = 16


@attrs.define
class SharedQuadrature:
    """Lewis's integral on panels that depend on the quotes alone.

    So the strikes' waves are computed once, a model costs one call of its characteristic function
    and one matrix product, and nearby models differ by no quadrature noise.
    """

    time: float
    moneyness: Array
    deviation: float
    panels: int = 8
    _u: Any = attrs.field(init=False, factory=lambda: np.empty(0))
    _square: Array = attrs.field(init=False)
    _waves: Array = attrs.field(init=False)

    def _extend(self, panels: int) -> None:
        # Sixteen points follow about 16 radians; the model's own phase needs room too.
        widest = 16.0 / (np.abs(self.moneyness).max() + 2 * self.deviation + 0.1)
        edges = [0.0]
        for _ in range(panels):
            edges.append(edges[-1] + min(max(2 * edges[-1], 1.0), widest))
        u, weights = gauss_panels(edges)
        self._u, self._square = np.r_[0.0, u] - 0.5j, u * u + 0.25
        waves = np.exp(1j * np.outer(self.moneyness, u)) * (weights / (math.pi * self._square))
        self._waves = waves.view(float)  # A real product with this is the real part's sum.

    def correction(
        self, log_characteristic: Callable[[Any, float], Any], *, adapt: bool
    ) -> tuple[float, Array]:
        """A Black variance, and what the model adds to its scaled time values.

        With ``adapt``, first take as many panels as this model's tail needs.
        """
        while True:
            size = _PER_PANEL * self.panels
            if size >= self._u.size:
                self._extend(min(2 * self.panels, _MOST_PANELS))
            logs = log_characteristic(self._u[: size + 1], self.time)
            variance, square = matching_variance(logs[0]), self._square[:size]
            difference = np.exp(-0.5 * variance * square) - np.exp(logs[1:])
            if adapt:
                matters = np.flatnonzero(np.abs(difference) > _TAIL * np.sqrt(square))
                needed = matters[-1] // _PER_PANEL + 2 if matters.size else 1
                if needed > self.panels < _MOST_PANELS:
                    self.panels = min(self.panels + self.panels // 2 + 1, _MOST_PANELS)
                    continue
                self.panels = min(int(needed), _MOST_PANELS)
                size = _PER_PANEL * self.panels
            return variance, self._waves[:, : 2 * size] @ difference[:size].view(float)
