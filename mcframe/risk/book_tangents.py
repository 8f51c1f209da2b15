"""A book's inputs as small moves of its simulation's parameters."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.replay import tangents
from mcframe.replay.program import Slots
from mcframe.replay.recording import Mask, Nodes, Recording
from mcframe.replay.tangents import Move
from mcframe.risk.inputs import Input, level, shifted
from mcframe.risk.parameters import value_at
from mcframe.risk.recorded import Recorded
from mcframe.risk.softening import Softened

_STEP, _LEAST_LEVEL = 1e-6, 0.1
_LEAST_TRADES, _LEAST_ROWS = 4, 256


@attrs.frozen(eq=False)
class BookTangents:
    """Totals whose slopes are those in the leaves, plus ``weights`` times those in ``amounts``."""

    recording: Recording
    totals: Nodes
    amounts: Nodes
    weights: Array
    """By input and amount."""

    @classmethod
    def of(
        cls, recorded: Recorded, softened: Softened, inputs: Sequence[Input], leaves: Sequence[int]
    ) -> BookTangents | None:
        """None if a backward pass for each trade is the better way."""
        recording, totals = softened.recording, softened.totals[:-1]
        if len(totals) < _LEAST_TRADES or not leaves or any(item.table_shape for item in inputs):
            return None
        counts = tangents.readers(recording, totals)
        rows = tangents.shareable(recording, leaves, softened.slots.ravel()) & (counts > 1)
        if rows.sum() < _LEAST_ROWS:
            return None
        read = tangents.parameters_of(recording, rows)[: recorded.recording.size]
        found = [_move(recorded, item, read) for item in inputs]
        if any(x is None for x in found):
            return None
        moves, weights = _fewest_rows(recording, found)  # type: ignore[arg-type]
        carried = moves and tangents.carried_forward(recording, totals, moves, rows, counts)
        return cls(*carried, weights) if carried else None


def _move(recorded: Recorded, item: Input, read: Mask) -> tuple[Move, float] | None:
    """What a small step of an input does to the parameters that are read, and that step."""
    recording, setup = recorded.recording, recorded.simulation.setup
    homes = {
        recorded.leaves[x.address]: x.address for x in item.targets if x.address in recorded.leaves
    }
    nodes = np.flatnonzero(read & recording.after(list(homes), recording.smooth_edges))
    if not nodes.size:
        return Move(nodes, np.zeros(0)), 1.0
    step = _STEP * max(level(setup, item), _LEAST_LEVEL)
    try:
        moved = shifted(setup, [(item, step)])
    except InputError:
        return None
    values = {leaf: np.asarray(value_at(moved, at), float) for leaf, at in homes.items()}
    if (
        change := Slots(recording, list(homes)).changes(values, nodes, recorded.slots.base)
    ) is None:
        return None
    widths = recording.widths[nodes]
    differs = np.logical_or.reduceat(change != 0, np.cumsum(widths) - widths)
    return Move(nodes[differs], change[np.repeat(differs, widths)]), step


def _fewest_rows(
    recording: Recording, found: Sequence[tuple[Move, float]]
) -> tuple[list[Move], Array]:
    """Moves that span those of the inputs, and each input's weight on each.

    A correlation moves many entries of the root, and so many assets. Each entry moves one.
    """
    is_narrow = [move.change.size == move.nodes.size <= len(found) for move, _ in found]
    uses = np.bincount(np.concatenate([move.nodes for move, _ in found]))
    # A yield's entries move with it and the rate alone, and would only be more moves apart.
    is_narrow = [
        narrow and (move.nodes.size < 2 or float(np.median(uses[move.nodes])) > 2)
        for (move, _), narrow in zip(found, is_narrow, strict=True)
    ]
    few = [move.nodes for (move, _), narrow in zip(found, is_narrow, strict=True) if narrow]
    singles = np.unique(np.concatenate([np.zeros(0, np.int64), *few]))
    if singles.size > 2 * len(few):
        singles, is_narrow = singles[:0], [not move.nodes.size for move, _ in found]
    steps = _STEP * np.maximum(np.abs(recording.image[recording.places[singles]]), _LEAST_LEVEL)
    moves = [Move(singles[k : k + 1], steps[k : k + 1]) for k in range(singles.size)]
    weights = np.zeros((len(found), singles.size + is_narrow.count(False)))
    for k in sorted(range(len(found)), key=lambda k: found[k][0].nodes.size):
        move, step = found[k]
        if is_narrow[k]:
            at = np.searchsorted(singles, move.nodes)
            weights[k, at] = move.change / (step * steps[at])
        elif (shares := _shares_of(move, moves)) is not None:
            weights[k, : len(moves)] = shares / step
        else:
            weights[k, len(moves)] = 1.0 / step
            moves.append(move)
    return moves, weights[:, : len(moves)]


def _shares_of(whole: Move, moves: Sequence[Move]) -> Array | None:
    """The multiples of other moves that add up to one, as the yields' do to the rate's."""
    if whole.change.size != whole.nodes.size:
        return None
    parts = np.zeros((whole.nodes.size, len(moves)))
    for k, move in enumerate(moves):
        if move.change.size == move.nodes.size and np.isin(move.nodes, whole.nodes).all():
            parts[np.searchsorted(whole.nodes, move.nodes), k] = move.change
    shares, within = np.zeros(len(moves)), parts.any(axis=0)
    shares[within] = np.linalg.lstsq(parts[:, within], whole.change)[0]
    rest = whole.change - parts @ shares
    return shares if np.abs(rest).max() <= 1e-5 * np.abs(whole.change).max() else None
