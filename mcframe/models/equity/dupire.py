"""A surface's Dupire volatility on nodes, and how it follows the surface's quotes."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.market.quotes import Terms
from mcframe.market.sticky import quote_moves, spot_slope
from mcframe.market.surface import VolSurface
from mcframe.models.equity.local_vol_nodes import CAP


@attrs.frozen(eq=False)
class Dupire:
    """Of what the model moves: with escrowed dividends, the price less them."""

    surface: VolSurface
    times: Array
    spots: Array
    fields = ("vol",)

    def _on(self, market: Any) -> tuple[Array, Terms]:
        curve, times = market.forward_curve(self.surface.asset), self.times
        escrow = np.array([[curve.escrow(t) * curve.asset.escrowed] for t in times.tolist()])
        terms = Terms.on(market, self.surface.asset, times[:, None], self.spots + escrow)
        return self.surface.local_vol_at(terms) * (terms.strike / self.spots), terms

    @property
    def vols(self) -> Array:
        return self._on(self.surface.market)[0]

    @functools.cached_property
    def _jacobian(self) -> tuple[Any, Array]:
        vols, terms = self._on(self.surface.market)
        logs = self.surface.spline.log_local_vol_jacobian(terms.time, terms.pure_moneyness)
        return logs, np.where(vols < CAP, vols, 0.0).ravel()

    def pushed(self, moves: Array) -> Array:
        """The move of the nodes, for a move of each usable quote's volatility."""
        logs, vols = self._jacobian
        return vols * (logs @ self.surface.fit.pushed(moves))

    def pulled(self, slopes: Array) -> Array:
        """Derivatives in the quotes, from columns of those in the nodes."""
        logs, vols = self._jacobian
        return self.surface.fit.pulled(logs.T @ (vols[:, None] * slopes))

    def per_spot(self, by: str) -> Array:
        """The move of the nodes for a unit rise of the spot, with the quotes held still."""
        surface = self.surface
        carried = spot_slope(surface, lambda x, _: np.minimum(self._on(x)[0], CAP).ravel())
        return carried + self.pushed(quote_moves(surface, by, surface.vol_at))
