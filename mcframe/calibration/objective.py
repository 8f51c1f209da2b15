"""The errors that a calibration makes small, and how their minimum follows the quotes."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.analytic.fourier import checked_at, lewis_price, log_characteristic_of
from mcframe.arrays import Array
from mcframe.calibration.parameters import Parameters
from mcframe.calibration.quadrature import SharedQuadrature
from mcframe.errors import InputError
from mcframe.market.quotes import Terms
from mcframe.market.sticky import quote_moves
from mcframe.market.surface import VolSurface
from mcframe.numerics.implied import implied_deviation, log_time_value, log_vega

RESOLUTION = 1e-11
"""The least time value, as a share of the forward, that stands clear of quadrature error."""


@attrs.define
class Objective:
    """Weighted volatility errors, and their derivatives in the parameters."""

    step_share: ClassVar[float] = 1e-6

    parameters: Parameters
    surface: VolSurface
    terms: Terms
    quoted: Array
    scale: Array
    _last: tuple[Array, Array, Array] | None = None

    @functools.cached_property
    def _moneyness(self) -> tuple[Array, Array, Array]:
        return self.terms.pure_moneyness, self.terms.moneyness, self.terms.log_pure_share

    @functools.cached_property
    def _quadratures(self) -> list[SharedQuadrature]:
        time, k = self.terms.time, self._moneyness[0]
        return [
            SharedQuadrature(t, k[time == t], math.sqrt(t) * np.median(self.quoted[time == t]))
            for t in np.unique(time).tolist()
        ]

    def _function(self, values: Array) -> Any:
        model = self.parameters.build(values)
        return log_characteristic_of(model.bind(self.surface.market, self.surface.asset))

    def _time_values(self, values: Array, adapt: bool) -> Array:
        """NaN for parameters that the model refuses, from which the search then backs away."""
        try:
            function = self._function(values)
        except InputError:
            return np.full(self.quoted.size, np.nan)
        with np.errstate(all="ignore"):
            parts = [rule.correction(function, adapt=adapt) for rule in self._quadratures]
        variance = np.concatenate([np.full(rest.size, variance) for variance, rest in parts])
        black = np.exp(log_time_value(self._moneyness[0], np.sqrt(variance)))
        return black + np.concatenate([rest for _, rest in parts])

    def _deviations(self, time_values: Array) -> Array:
        pure_k, k, shift = self._moneyness
        most = (1 - RESOLUTION) * np.exp(-np.abs(pure_k) / 2)
        return implied_deviation(k, np.log(np.clip(time_values, RESOLUTION, most)) + shift)

    def errors(self, values: Array) -> Array:
        time_values = self._time_values(values, adapt=True)
        deviations = self._deviations(time_values)
        self._last = values.copy(), time_values, deviations
        return self.scale * (deviations / np.sqrt(self.terms.time) - self.quoted)

    def jacobian(self, values: Array) -> Array:
        """Differences of prices over vega, so that no volatility is implied."""
        if self._last is None or not np.array_equal(self._last[0], values):
            self.errors(values)
        _, base, deviations = self._last  # type: ignore[misc]
        _, k, shift = self._moneyness
        per_price = self.scale * np.exp(shift - log_vega(k, deviations)) / np.sqrt(self.terms.time)
        slopes = self._slopes(values, base, range(values.size))
        return (
            np.nan_to_num(np.transpose(slopes))
            * np.where(base > RESOLUTION, per_price, 0.0)[:, None]
        )

    def _slopes(self, values: Array, base: Array, wanted: Iterable[int]) -> list[Array]:
        """Of the time values, in some of the parameters."""
        columns = []
        for k in wanted:
            size, unit = self.step_share * max(abs(values[k]), 0.1), np.eye(values.size)[k]
            for step in (size, -size)[int(values[k] + size > self.parameters.limits[1][k]) :]:
                slope = (self._time_values(values + step * unit, adapt=False) - base) / step
                if np.isfinite(slope).all():
                    break
            columns.append(slope)
        return columns

    def on(self, terms: Terms) -> Objective:
        """For the same quotes after the spot has moved."""
        return attrs.evolve(self, terms=terms, last=None)

    def exact_vols(self, values: Array) -> Array:
        """By the adaptive integral, so that the report does not rest on the shared one."""
        function, time_values = self._function(values), []
        for rule in self._quadratures:
            strikes = np.exp(rule.moneyness)
            at_expiry = checked_at(function, rule.time, self.parameters.model)
            calls = lewis_price(at_expiry, 1.0, strikes, True)
            time_values.append((calls - np.maximum(1 - strikes, 0.0)) / np.sqrt(strikes))
        return self._deviations(np.concatenate(time_values)) / np.sqrt(self.terms.time)


@attrs.frozen(eq=False)
class Response:
    """The derivatives of the fitted parameters in the quotes. Those on a bound stay there."""

    objective: Objective
    values: Array
    resolved: Any

    @property
    def surface(self) -> VolSurface:
        return self.objective.surface

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(self.objective.parameters.bounds)

    @functools.cached_property
    def matrix(self) -> Array:
        """By parameter and usable quote. The curvature includes the errors that the fit leaves."""
        objective, values = self.objective, self.values
        stuck = objective.parameters.at_bounds(values)
        free, (low, high) = (
            np.flatnonzero([x not in stuck for x in self.fields]),
            objective.parameters.limits,
        )
        errors, jacobian = objective.errors(values), objective.jacobian(values)[:, free]
        bends = np.zeros((free.size, free.size))
        for row, k in enumerate(free):
            size = min(
                0.003 * max(abs(values[k]), 0.01),
                (values[k] - low[k]) / 2,
                (high[k] - values[k]) / 2,
            )
            up, down = (
                objective.jacobian(values + x * np.eye(values.size)[k])[:, free]
                for x in (size, -size)
            )
            bends[row] = errors @ (up - down) / (2 * size)
        sizes = np.linalg.norm(jacobian, axis=0) + 1e-300
        curvature = (jacobian.T @ jacobian + (bends + bends.T) / 2) / np.outer(sizes, sizes)
        matrix = np.zeros((values.size, self.resolved.size))
        moves = np.linalg.pinv(curvature, 1e-10, hermitian=True) @ (jacobian / sizes).T
        matrix[np.ix_(free, self.resolved)] = moves * objective.scale / sizes[:, None]
        return matrix

    def pushed(self, moves: Array) -> Array:
        return self.matrix @ moves

    def per_spot(self, by: str) -> Array:
        """The move of the parameters for a unit rise of the spot, with the quotes held still."""
        objective = self.objective

        def vols(terms: Terms) -> Array:
            own = attrs.evolve(
                terms[self.resolved],
                escrow=terms.escrow[self.resolved] * objective.terms.escrow.any(),
            )
            found = np.zeros(self.resolved.size)
            found[self.resolved] = objective.on(own).exact_vols(self.values)
            return found

        return self.pushed(quote_moves(self.surface, by, vols))
