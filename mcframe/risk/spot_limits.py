"""How far a spot can move before a trade's value kinks or jumps on every path at once.

That happens at a live barrier, at a lookback's running extreme, and wherever a trade compares
today's fixing with a level. A difference taken across such an edge is wrong, with a small error.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.formulas import FORMULAS
from mcframe.compiler.operations import COMPARISONS, CORNERS
from mcframe.contracts.dry_run import NEAR, DryPath
from mcframe.contracts.observations import Monitoring
from mcframe.engine.trade import Trade
from mcframe.market.market import Market
from mcframe.replay.graph import PATHS, ZERO
from mcframe.replay.program import Slots
from mcframe.replay.recorder import SymbolicNoise, record
from mcframe.replay.recording import Recording


class _TodayAsInput(DryPath):
    """A dry run on symbols, in which only one asset's price today is a parameter."""

    def __init__(self, market: Market, asset: str, noise: SymbolicNoise) -> None:
        super().__init__(market, NEAR)
        self.size, self._multiples = PATHS, noise.uniforms(range(1))[0]
        self.asset, self.today = asset, noise.input(market.assets[asset].spot)

    def _price(self, asset: str, t: float) -> Value:
        if t or asset not in self.market.assets:
            return +self._multiples
        return (self.today if asset == self.asset else self.market.assets[asset].spot) * np.ones(
            PATHS
        )

    def _extreme(self, window: Monitoring, sign: int) -> Value:
        return self._watch(window)[0]

    def _survival(self, window: Monitoring) -> Value:
        level = self._watch(window)[0]
        for barrier in (window.lower, window.upper):
            if barrier is not None:
                np.abs(level - barrier)
        return super()._survival(window)


def _gaps(recording: Recording, moving: Any) -> Iterator[tuple[int, int]]:
    """Pairs of parameters, such that something changes when the first rises above the second."""
    for node in np.flatnonzero(moving & (recording.widths == 1) & (recording.kinds >= 0)).tolist():
        name = FORMULAS[recording.kinds[node]].name
        args = recording.args[recording.starts[node] : recording.starts[node + 1]].tolist()
        if name == "absolute":
            yield args[0], ZERO
        elif name in CORNERS:
            # At a tie the fixed level holds, as a lookback's running extreme does.
            own = args if moving[args[0]] == (name == "maximum") else args[::-1]
            yield own[0], own[1]
        elif name in COMPARISONS:
            own = args if name in ("greater", "less_equal") else args[::-1]
            yield own[0], own[1]


def room_to_move(trades: tuple[Trade, ...], market: Market, asset: str) -> tuple[float, float]:
    """The lowest and the highest shift of a spot that crosses no edge."""
    live = [trade for trade in trades if 0.0 in trade.reads.spots.get(asset, ())]
    if not live:
        return -math.inf, math.inf

    def run(noise: SymbolicNoise) -> int:
        path = _TodayAsInput(market, asset, noise)
        for trade in live:
            # Code that cannot be recorded still shows the edges that came before it.
            with contextlib.suppress(Exception):
                list(trade.product.cashflows(path))
        noise.graph.refusal = None
        return path.today.node

    graph, today = record(run, patience=2**16)
    recording, spot = Recording.of(graph), market.assets[asset].spot
    slots, nudge = Slots(recording, [today]), 1e-7 * (abs(spot) or 1.0)
    images = recording.image, slots.base, slots.computed({today: spot + nudge})
    low, high = -math.inf, math.inf
    for pair in _gaps(recording, recording.after([today])):
        ends = (image[recording.places[list(pair)]].tolist() for image in images)
        gap, before, after = (first - second for first, second in ends)
        if math.isfinite(gap) and (slope := (after - before) / nudge):
            shift = float(-gap / slope)
            is_above = shift > 0 or (shift == 0 and slope > 0)
            low, high = (low, min(high, shift)) if is_above else (max(low, shift), high)
    return low, high
