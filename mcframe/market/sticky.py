"""What it takes to hold implied volatilities still, by strike or by moneyness, as a spot moves."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from mcframe.arrays import Array
from mcframe.market.market import Market
from mcframe.market.quotes import Terms
from mcframe.market.surface import VolSurface
from mcframe.validation import quietly

_NUDGE = 1e-4


def spot_slope(surface: VolSurface, values: Callable[[Market, float], Array]) -> Array:
    """The derivative in the spot. ``values`` takes the moved market, and the share of the move."""
    market, own = surface.market, surface.market.assets[surface.asset]

    def at(share: float) -> Array:
        with quietly():
            asset = attrs.evolve(own, spot=own.spot * (1 + share))
            moved = attrs.evolve(market, assets={**market.assets, surface.asset: asset})
        return values(moved, share)

    return (at(_NUDGE) - at(-_NUDGE)) / (2 * _NUDGE * own.spot)


def quote_moves(surface: VolSurface, by: str, vols: Callable[[Terms], Array]) -> Array:
    """For a unit rise of the spot, the move of each quote that undoes what ``vols`` would do."""
    quoted = surface.usable_quotes.terms

    def at(market: Market, share: float) -> Array:
        strikes = quoted.strike * (1 + share * (by == "moneyness"))
        return vols(Terms.on(market, surface.asset, quoted.time, strikes))

    return -spot_slope(surface, at)
