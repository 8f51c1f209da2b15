"""How far a spot can move before a trade's value kinks or jumps on every path at once.

That happens at a live barrier, at a lookback's running extreme, and wherever a trade compares
today's fixing with a level. A difference taken across such an edge is wrong, with a small error.
"""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.dry_run import NEAR, DryPath
from mcframe.contracts.observations import Monitoring
from mcframe.engine.trade import Trade
from mcframe.market.market import Market
from mcframe.replay.sweep import Sweep
from mcframe.replay.tape import Taped, note_edge, watching


class _TodayOnTape(DryPath):
    """A dry run in which one asset's price today records what is done to it."""

    def __init__(self, market: Market, asset: str) -> None:
        super().__init__(market, NEAR)
        self.asset, self.today = asset, Taped(np.float64(market.assets[asset].spot))

    def _price(self, asset: str, t: float) -> Value:
        price = super()._price(asset, t)
        return self.today * np.ones(self.size) if (asset, t) == (self.asset, 0) else price

    def _extreme(self, window: Monitoring, sign: int) -> Value:
        return self._watch(window)[0]

    def _survival(self, window: Monitoring) -> Value:
        level = self._watch(window)[0]
        for barrier in (window.lower, window.upper):
            if barrier is not None:
                note_edge(level - barrier)
        return super()._survival(window)


def room_to_move(trades: tuple[Trade, ...], market: Market, asset: str) -> tuple[float, float]:
    """The lowest and the highest shift of a spot that crosses no edge."""
    low, high = -math.inf, math.inf
    for trade in trades:
        path = _TodayOnTape(market, asset)
        # Code that the tape cannot follow still shows the edges that came before it.
        with watching() as findings, contextlib.suppress(Exception):
            findings.edges = []
            path.run(trade.product)
        for gap in findings.edges or ():
            slope: Any = Sweep(path.size, 1).gradients(gap, [path.today])[0].item() / path.size
            if slope:
                shift = -gap.primal[0] / slope
                is_above = shift > 0 or (shift == 0 and slope > 0)
                low, high = (low, min(high, shift)) if is_above else (max(low, shift), high)
    return low, high
