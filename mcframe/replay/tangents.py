"""Carry derivatives forward through the rows that many totals share.

A backward pass for each trade of a book would cross the simulation once for each. Here the
simulation is copied once for each small move of its parameters, and a trade's pass ends at the
values that it reads from there.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.formulas import fused
from mcframe.numerics.indicator import sharp_step
from mcframe.replay.graph import HELD, PART
from mcframe.replay.recording import Mask, Nodes, Recording, ranges

# A row's adjoint, with the row computed again for it, costs about this many copies of the row.
_ADJOINT_COST = 4


@attrs.frozen(eq=False)
class Move:
    """Some parameters, and a small change of each of their entries."""

    nodes: Nodes
    change: Array


@fused()
def _along(total: Value, moved: Value, value: Value, amount: Value) -> Value:
    return total + (moved - value) * amount


def _consumers(recording: Recording) -> Nodes:
    """By edge."""
    return np.repeat(np.arange(recording.size), recording.counts)


def shareable(recording: Recording, inputs: Sequence[int], widths: Nodes) -> Mask:
    """The rows that move smoothly with the inputs, so that a difference is their derivative."""
    moving, is_row = recording.after(list(inputs), recording.smooth_edges), recording.widths == 0
    breaks = np.zeros(recording.size, bool)
    breaks[_consumers(recording)[~recording.smooth_edges & moving[recording.args]]] = True
    breaks |= moving & recording.is_kind([sharp_step.formula])  # type: ignore[attr-defined]
    return moving & is_row & ~recording.after(np.r_[np.flatnonzero(breaks & is_row), widths])


def parameters_of(recording: Recording, rows: Mask) -> Mask:
    """Those that some rows read."""
    read = np.zeros(recording.size, bool)
    read[recording.args[np.repeat(rows, recording.counts)]] = True
    return read & (recording.widths > 0)


def readers(recording: Recording, totals: Sequence[int]) -> Nodes:
    """By node, how many totals have a derivative in it."""
    counts = np.zeros(recording.size, np.int64)
    for total in totals:
        counts += recording.behind([total], recording.smooth_edges)
    return counts


def carried_forward(
    recording: Recording, totals: Sequence[int], moves: Sequence[Move], rows: Mask, counts: Nodes
) -> tuple[Recording, Nodes, Nodes] | None:
    """Copies of the totals, and for each move a parameter at 0 that stands for it in shared rows.

    ``counts`` are the :func:`readers`. It gives None where backward passes would cost less.
    """
    into_rows = np.repeat(recording.widths == 0, recording.counts)
    reached = [np.flatnonzero(recording.after(move.nodes, into_rows) & rows) for move in moves]
    copies = np.bincount(np.concatenate(reached), minlength=recording.size)
    # Toward the draws readers only grow and copies only shrink, so all behind a shared row is too.
    shared = rows & (_ADJOINT_COST * counts >= copies)
    parts = np.flatnonzero(recording.kinds == PART)
    shared[parts] = shared[recording.first_arg(parts)]
    consumers = _consumers(recording)
    leaves = shared[recording.args] & ~shared[consumers] & (counts[consumers] > 0)
    is_edge = np.zeros(recording.size, bool)
    is_edge[recording.args[leaves & recording.smooth_edges]] = True
    is_edge[list(totals)] = shared[list(totals)]
    cost = copies[shared].sum() + (copies * counts)[is_edge].sum()
    if cost >= _ADJOINT_COST * counts[shared].sum():
        return None
    grown = recording.with_constants(np.ones(len(moves), np.int64), np.zeros(len(moves)))
    amounts, edge = recording.size + np.arange(len(moves)), np.flatnonzero(is_edge)
    masks = (recording.after(move.nodes, into_rows) & shared for move in moves)
    grown, moved = _copied(grown, moves, masks, edge)
    grown, held = _held(grown, np.r_[edge, *(x[x != edge] for x in moved)])
    values, held = held[: edge.size], held[edge.size :]
    latest, terms, fresh = values.copy(), [], grown.size
    for amount, own in zip(amounts, moved, strict=True):
        at = np.flatnonzero(own != edge)
        terms.append(np.c_[latest[at], held[: at.size], values[at], np.full(at.size, amount)])
        latest[at], held, fresh = fresh + np.arange(at.size), held[at.size :], fresh + at.size
    grown, _ = grown.with_rows(_along.formula, np.concatenate(terms))  # type: ignore[attr-defined]
    return *grown.reading(edge, latest, totals, shared), amounts


def _held(recording: Recording, nodes: Nodes) -> tuple[Recording, Nodes]:
    zeros = np.zeros(nodes.size, np.int64)
    grown = recording.appended(zeros + HELD, zeros + 1, nodes, zeros, zeros, np.empty(0))
    return grown, recording.size + np.arange(nodes.size)


def _copied(
    recording: Recording, moves: Sequence[Move], reached: Iterable[Mask], wanted: Nodes
) -> tuple[Recording, list[Nodes]]:
    """With the rows that each move reaches made again. Gives some nodes' copy under each."""
    values = [recording.image[recording.entries(move.nodes)] + move.change for move in moves]
    widths = np.concatenate([recording.widths[move.nodes] for move in moves])
    grown = recording.with_constants(widths, np.concatenate(values))
    constant, fresh, originals, args, found = recording.size, grown.size, [], [], []
    for move, mask in zip(moves, reached, strict=True):
        nodes, copies = np.flatnonzero(mask), np.arange(recording.size)
        copies[move.nodes] = constant + np.arange(move.nodes.size)
        copies[nodes] = fresh + np.arange(nodes.size)
        constant, fresh = constant + move.nodes.size, fresh + nodes.size
        args.append(
            copies[recording.args[ranges(recording.starts[nodes], recording.counts[nodes])]]
        )
        originals.append(nodes)
        found.append(copies[wanted])
    nodes = np.concatenate(originals)
    kinds, counts, offsets = (
        x[nodes] for x in (recording.kinds, recording.counts, recording.offsets)
    )
    return grown.appended(
        kinds, counts, np.concatenate(args), 0 * nodes, offsets, np.empty(0)
    ), found
