"""Turn a recording into instructions: forward, and backward for its derivatives."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.compiler.formulas import FORMULAS
from mcframe.compiler.loops import ROW, SCALAR, TABLE, Loop, adjoint_loop, value_loop
from mcframe.replay.graph import COPY, DRAW, HELD, ONE, PART
from mcframe.replay.passes import HEADER, allocate
from mcframe.replay.recording import Mask, Nodes, Recording

FETCH, STORE = 0, 1
"""Instructions that are not loops: fill a row with draws, and copy a row out."""

# The rows that so many instructions keep for their adjoints fit the second-level cache.
_SEGMENT = 320
_LEAST_STAGES = 2


@attrs.define
class Listing:
    """Instructions in groups, each with a key that gives its place."""

    loops: dict[tuple[Loop, bool], int]
    """By loop, and whether its count is 1."""
    groups: list[tuple[Nodes, Nodes, bool]] = attrs.Factory(list)

    def add(self, keys: Any, loop: Any, counts: Any, operands: Sequence[Any], kept: bool) -> None:
        """``kept`` is for instructions that do more than write rows."""
        if not isinstance(loop, int):
            loop = self.loops.setdefault((loop, bool(np.all(counts == 1))), len(self.loops) + 2)
        columns = np.broadcast_arrays(keys, loop, counts, HEADER + len(operands), *operands)
        self.groups.append((columns[0], np.stack(columns[1:], axis=1, dtype=np.int32), kept))

    def in_order(self) -> tuple[Nodes, Nodes, Mask]:
        """The code, where each instruction starts, and which are kept."""
        groups = self.groups or [(np.zeros(0, np.int64), np.zeros((0, HEADER), np.int64), False)]
        order = np.argsort(np.concatenate([keys for keys, _, _ in groups]), kind="stable")
        lengths = np.concatenate([rows[:, 2] for _, rows, _ in groups], dtype=np.int64)[order]
        starts, places = np.cumsum(lengths) - lengths, np.empty_like(order)
        places[order] = starts
        code, first = np.empty(lengths.sum(), np.int64), 0
        for keys, rows, _ in groups:
            code[places[first : first + keys.size, None] + np.arange(rows.shape[1])] = rows
            first += keys.size
        kept = np.concatenate([np.full(keys.size, kept) for keys, _, kept in groups])
        return code, starts, kept[order]

    def allocated(self, names: int) -> tuple[Any, int, int]:
        """The code that is needed, with places for its rows; their number; and its operations."""
        code, starts, needed = self.in_order()
        self.groups.clear()
        rows = allocate(code, starts, needed, names + 1)
        sizes = np.array([24, 2, *(loop.size for loop, _ in self.loops)])
        work = int(sizes[code[starts[needed]]].sum())
        kept = np.repeat(needed, code[starts + 2])
        return code.astype(np.int32)[kept], rows, work


def _read(names: Any) -> Any:
    return -1 - 2 * names


def _written(operands: Nodes) -> Nodes:
    return operands - (operands < 0)


@attrs.frozen(eq=False)
class Scheduler:
    """Row n's value is named n. Adjoints have later names."""

    recording: Recording
    loops: dict[tuple[Loop, bool], int] = attrs.Factory(dict)

    @functools.cached_property
    def values(self) -> Nodes:
        """The operand that reads each node."""
        recording = self.recording
        operands = np.where(
            recording.widths > 0, recording.places, _read(np.arange(recording.size))
        )
        held = np.flatnonzero(recording.kinds == HELD)
        held = held[recording.widths[held] == 0]
        operands[held] = operands[recording.first_arg(held)]
        return operands

    @functools.cached_property
    def _parts(self) -> tuple[Nodes, Nodes]:
        parts = np.flatnonzero(self.recording.kinds == PART)
        codes = 64 * self.recording.first_arg(parts) + self.recording.offsets[parts]
        return np.sort(codes), parts[np.argsort(codes)]

    def _result(self, nodes: Nodes, k: int) -> Nodes:
        return self._parts[1][np.searchsorted(self._parts[0], 64 * nodes + k)] if k else nodes

    def _alike(self, nodes: Nodes, active: Mask | None) -> Iterator[tuple[Loop, Nodes, Nodes]]:
        """The nodes that share a loop, with their arguments. With ``active``, it is the adjoint."""
        recording = self.recording
        formulas = recording.kinds[nodes]
        for number in np.unique(formulas).tolist():
            formula, own = FORMULAS[number], nodes[formulas == number]
            args = recording.args[recording.starts[own, None] + np.arange(recording.counts[own[0]])]
            widths = recording.widths[own, None]
            is_row = recording.widths[args] == widths
            moves = np.zeros(args.shape, bool) if active is None else active[args]
            patterns = (is_row + 2 * moves) @ 4 ** np.arange(args.shape[1]) * 2 + (
                widths[:, 0] == 1
            )
            for first in np.unique(patterns, return_index=True)[1].tolist():
                kinds = [ROW if x else SCALAR for x in is_row[first]]
                kinds[: formula.tables] = [TABLE] * formula.tables
                if active is None:
                    loop = value_loop(formula.function, tuple(kinds))
                elif moves[first].any():
                    moving = tuple(moves[first].tolist())
                    loop = adjoint_loop(
                        formula.function, tuple(kinds), moving, formula.is_elementary
                    )
                else:
                    continue
                same = patterns == patterns[first]
                yield loop, own[same], args[same]

    def forward(self, listing: Listing, nodes: Nodes, keys: Nodes) -> None:
        """Instructions that compute some formulas. ``keys`` is by node."""
        for loop, own, args in self._alike(nodes, None):
            operands = [
                self.values[args[:, k]]
                if role == "argument"
                else _written(self.values[self._result(own, k)])
                for role, k in loop.operands
            ]
            listing.add(keys[own], loop, self.recording.widths[own], operands, False)

    def backward(
        self, listing: Listing, nodes: Nodes, keys: Nodes, active: Mask, adjoints: Nodes
    ) -> None:
        """Instructions that pass some formulas' adjoints back. ``adjoints`` are their operands."""
        for loop, own, args in self._alike(nodes, active):
            operands, kept = [], False
            for role, k in loop.operands:
                which = self._result(own, k) if role.startswith("result") else args[:, k]
                operand = (adjoints if role.endswith("adjoint") else self.values)[which]
                kept |= role == "adjoint" and operand[0] >= 0
                operands.append(_written(operand) if role == "adjoint" else operand)
            listing.add(keys[own], loop, self.recording.widths[own], operands, kept)

    def order(self, needed: Mask) -> tuple[Nodes, Nodes]:
        """The rows to compute, in order, and the stage of each.

        A row comes as soon as the last normal behind it is drawn, which lets earlier rows go. One
        with no normal behind it comes as late as it can.
        """
        recording, last = self.recording, np.iinfo(np.int32).max
        stages = recording.spread(recording.stages.copy(), recording.all_edges, backward=False)
        late = -np.where((stages > 0) & needed, stages, last)
        stages = -recording.spread(late, recording.all_edges, backward=True)
        is_instruction = (recording.kinds >= 0) | (recording.kinds == DRAW)
        rows = np.flatnonzero(needed & is_instruction & (recording.widths == 0))
        rows = rows[np.argsort(stages[rows], kind="stable")]
        return rows, stages[rows]

    def positions(self, rows: Nodes) -> Nodes:
        """By node, where in the order its value is made."""
        recording = self.recording
        positions = np.zeros(recording.size, np.int64)
        positions[rows] = np.arange(rows.size)
        for kind in PART, HELD:
            nodes = np.flatnonzero(recording.kinds == kind)
            positions[nodes] = positions[recording.first_arg(nodes)]
        return positions

    def values_of(self, listing: Listing, rows: Nodes, results: Nodes) -> Nodes:
        """The forward pass, which stores the results. Gives the draws, normals first."""
        recording, keys = self.recording, 2 * self.positions(rows)
        draws = rows[recording.kinds[rows] == DRAW]
        draws = draws[np.lexsort((recording.offsets[draws], recording.stages[draws] == 0))]
        listing.add(
            keys[draws], FETCH, 0, [_written(self.values[draws]), np.arange(draws.size)], False
        )
        self.forward(listing, rows[recording.kinds[rows] >= 0], keys)
        listing.add(
            keys[results] + 1, STORE, 0, [self.values[results], np.arange(results.size)], True
        )
        return draws

    def recomputed(self, listing: Listing, rows: Nodes, stages: Nodes) -> Nodes:
        """Prepare backward passes over the rows, after the forward one. Gives their keys by node.

        They go by segments, and compute each one's rows again from its draws and from the rows
        that enter it, so that the adjoints find them in the cache.
        """
        recording, count = self.recording, rows.size
        new_stage = np.r_[True, stages[1:] != stages[:-1]]
        opening = np.maximum.accumulate(np.arange(count) * new_stage)
        per_segment = max(_SEGMENT, _LEAST_STAGES * count // int(new_stage.sum()))
        segments = np.zeros(recording.size, np.int64)
        segments[rows] = opening[-1] // per_segment - opening // per_segment
        positions, keys = self.positions(rows), 2 * count * (1 + segments) + 1
        formulas = rows[recording.kinds[rows] >= 0]
        self.forward(listing, formulas[segments[formulas] > 0], keys + positions)
        return keys + 2 * count - 1 - positions

    def adjoints_of(self, listing: Listing, own: Backward, keys: Nodes, first_key: int) -> None:
        """One backward pass over the rows."""
        recording, copy = self.recording, value_loop(FORMULAS[COPY].function, (SCALAR,))
        seed = [self.values[[ONE]], _written(own.adjoints[[own.objective]])]
        listing.add(first_key, copy, 0, seed, False)
        nodes = own.nodes[(recording.widths[own.nodes] == 0) & (recording.kinds[own.nodes] >= 0)]
        self.backward(listing, nodes, keys, own.active, own.adjoints)


@attrs.frozen(eq=False)
class Backward:
    """The nodes between some inputs and one row, and where their adjoints are."""

    objective: int
    active: Mask
    nodes: Nodes
    """The active ones."""
    adjoints: Nodes
    """An operand for each of them."""
    floats: int
    """Taken by the parameters' adjoints."""
    names: int
    """Taken by the rows' adjoints."""

    @classmethod
    def of(
        cls, recording: Recording, objective: int, active: Mask, first_place: int, first_name: int
    ) -> Backward:
        nodes = np.flatnonzero(active)
        is_row = recording.widths[nodes] == 0
        parameters, named = nodes[~is_row], np.union1d(nodes[is_row], [objective])
        # A result that leads nowhere has a name that is never written.
        operands = np.full(recording.size, _read(first_name))
        floats = recording.laid_out(parameters, operands)
        operands[parameters] += first_place
        operands[named] = _read(first_name + 1 + np.arange(named.size))
        return cls(objective, active, nodes, operands, floats, named.size + 1)
