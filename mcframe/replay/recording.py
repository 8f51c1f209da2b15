"""A finished list of operations, what it says of its inputs, and copies of it with changes."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from mcframe.arrays import Array
from mcframe.compiler.formulas import FORMULAS, Formula
from mcframe.compiler.loops import arguments_of_steps
from mcframe.compiler.operations import OPERATIONS
from mcframe.numerics.indicator import keep_sharp
from mcframe.replay.graph import CONSTANT, HELD, PART, VIEW, Graph, describe
from mcframe.replay.passes import number_copies, reach, spread

Nodes: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]


def ranges(starts: Nodes, counts: Nodes) -> Nodes:
    """Several ranges, end to end."""
    ends = np.cumsum(counts)
    return np.repeat(starts - ends + counts, counts) + np.arange(ends[-1] if ends.size else 0)


@attrs.frozen(eq=False)
class Recording:
    """Arrays by node. Every node comes after its arguments."""

    kinds: Nodes
    counts: Nodes
    args: Nodes
    """``counts`` of them for each node, end to end."""
    widths: Nodes
    """The entries of a parameter; 0 for a row."""
    offsets: Nodes
    """Of a PART or a VIEW; the dimension of a DRAW."""
    stages: Nodes
    """Above 0 for the draw of a normal."""
    image: Array
    """The parameters' values, end to end."""
    guards: Nodes
    pinned: Nodes
    taken: Nodes
    remarks: Mapping[int, tuple[str, Any, int]]

    @classmethod
    def of(cls, graph: Graph) -> Recording:
        size, keys = len(graph.keys), graph.keys
        lengths = np.fromiter(map(len, keys), np.int64, size)
        flat = np.fromiter(itertools.chain.from_iterable(keys), np.int64, lengths.sum())
        heads = np.cumsum(lengths) - lengths
        kinds, (offsets, stages) = flat[heads], np.zeros((2, size), np.int64)
        offsets[list(graph.offsets)] = list(graph.offsets.values())
        if graph.draws:
            offsets[list(graph.draws)], _, stages[list(graph.draws)] = np.array(
                list(graph.draws.values())
            ).T
        widths = np.array([0 if x is None else x.size for x in graph.values], np.int64)
        owners = np.flatnonzero((widths > 0) & (kinds != VIEW) & (kinds != HELD))
        values = [graph.values[node] for node in owners.tolist()]
        image = (
            np.concatenate(values, None)
            if widths.max() > 1
            else np.array([x.item() if x.ndim else x for x in values])
        )
        marked = (
            np.array(sorted(nodes), np.int64) for nodes in (graph.guards, graph.pinned, graph.taken)
        )
        args = np.delete(flat, heads)
        return cls(kinds, lengths - 1, args, widths, offsets, stages, image, *marked, graph.remarks)  # type: ignore[call-arg,arg-type]

    @property
    def size(self) -> int:
        return self.kinds.size

    @functools.cached_property
    def starts(self) -> Nodes:
        return np.concatenate([[0], np.cumsum(self.counts)])

    def first_arg(self, nodes: Any) -> Nodes:
        return self.args[self.starts[nodes]]

    def laid_out(self, nodes: Nodes, places: Nodes) -> int:
        """Fill in places for some parameters, end to end, and give their total width.

        A view shares the place of what it views.
        """
        is_alias = (self.kinds[nodes] == VIEW) | (self.kinds[nodes] == HELD)
        widths, aliases = self.widths[nodes] * ~is_alias, nodes[is_alias]
        places[nodes] = np.cumsum(widths) - widths
        while not np.array_equal(
            found := places[self.first_arg(aliases)] + self.offsets[aliases], places[aliases]
        ):
            places[aliases] = found
        return int(widths.sum())

    @functools.cached_property
    def places(self) -> Nodes:
        """Of each parameter in the image."""
        places = np.zeros(self.size, np.int64)
        self.laid_out(np.flatnonzero(self.widths), places)
        return places

    def entries(self, nodes: Any) -> Nodes:
        """The places of every entry of some parameters."""
        return ranges(self.places[nodes], self.widths[nodes])

    def is_kind(self, formulas: Sequence[Formula]) -> Mask:
        return np.isin(self.kinds, [formula.number for formula in formulas])

    @functools.cached_property
    def all_edges(self) -> Mask:
        return np.ones(self.args.size, bool)

    @functools.cached_property
    def free_edges(self) -> Mask:
        """Those along which a move of an input is not held back."""
        return np.repeat(self.kinds != HELD, self.counts)

    @functools.cached_property
    def smooth_edges(self) -> Mask:
        """Those that pass a derivative."""
        steps = [x for x in FORMULAS if x.is_elementary and OPERATIONS[x.name].partials is None]
        return self.free_edges & np.repeat(~self.is_kind(steps), self.counts)

    def spread(self, labels: Nodes, edges: Mask, *, backward: bool) -> Nodes:
        spread(labels, self.starts, self.args, edges, backward)
        return labels

    def _reach(self, nodes: Any, edges: Mask | None, backward: bool) -> Mask:
        marks = np.zeros(self.size, bool)
        marks[nodes] = True
        reach(marks, self.starts, self.args, self.all_edges if edges is None else edges, backward)
        return marks

    def after(self, nodes: Any, edges: Mask | None = None) -> Mask:
        """Some nodes, and all that depend on them."""
        return self._reach(nodes, edges, False)

    def behind(self, nodes: Any, edges: Mask | None = None) -> Mask:
        """Some nodes, and all that they depend on."""
        return self._reach(nodes, edges, True)

    def needed_for(self, nodes: Any) -> Mask:
        """What must be computed for some nodes. A formula gives all its results or none."""
        needed, parts = self.behind(nodes), np.flatnonzero(self.kinds == PART)
        needed[parts] = needed[self.first_arg(parts)]
        return needed

    def obstacles(
        self, results: Sequence[int], inputs: Sequence[int], more: Mapping[int, str]
    ) -> dict[int, str]:
        """By input, why a derivative would miss part of its effect. ``more`` are further causes."""
        live, labels = self.behind(list(results), self.free_edges), np.zeros(self.size, np.int64)
        steps = np.array([x for x in self.remarks if live[x] and not self.widths[x]], np.int64)
        for kind in np.unique(self.kinds[steps]).tolist():
            nodes = steps[self.kinds[steps] == kind]
            for k in arguments_of_steps(FORMULAS[kind].function, int(self.counts[nodes[0]])):
                labels[self.args[self.starts[nodes] + k]] = nodes
        causes = np.array([*self.pinned, *more], np.int64)
        labels[causes] = causes
        self.spread(labels, self.free_edges, backward=True)

        def cause(node: int) -> str:
            if node in more:
                return more[node]
            what, *where = self.remarks[node]
            return describe(*where).replace("{}", what, 1)

        return {node: cause(int(labels[node])) for node in inputs if labels[node]}

    def lost(self) -> Mask:
        """The parameters that code has taken out of sight, and all that they depend on."""
        return self.behind(self.taken, self.free_edges)

    def appended(
        self, kinds: Any, counts: Any, args: Any, widths: Any, offsets: Any, values: Array
    ) -> Recording:
        new = kinds, counts, args, widths, offsets, np.zeros(len(kinds), np.int64), values
        old = attrs.astuple(self, recurse=False)
        joined: list[Any] = list(map(np.concatenate, zip(old, new, strict=False)))
        return Recording(*joined, *old[len(new) :])

    def with_constants(self, widths: Nodes, values: Array) -> Recording:
        zeros = np.zeros(widths.size, np.int64)
        return self.appended(zeros + CONSTANT, zeros, zeros[:0], widths, zeros, values)

    def with_rows(self, formula: Formula, args: Nodes) -> tuple[Recording, Nodes]:
        """With a formula of each row of ``args``, and those nodes."""
        zeros = np.zeros(len(args), np.int64)
        kinds, counts = zeros + formula.number, zeros + args.shape[1]
        grown = self.appended(kinds, counts, args.ravel(), zeros, zeros, np.empty(0))
        return grown, self.size + np.arange(len(args))

    def varied(self, images: Sequence[Array], results: Sequence[int]) -> tuple[Recording, Nodes]:
        """With a copy of all that each image changes. Gives the results' nodes in each image.

        The first image stands for this recording's own. Equal copies are shared.
        """
        needed = self.needed_for(list(results))
        used = np.unique(self.args[np.repeat(needed & (self.widths == 0), self.counts)])
        used = used[self.widths[used] > 0]
        entries, ends = self.entries(used), np.cumsum(self.widths[used])
        starts = ends - self.widths[used]
        copies = np.repeat(np.arange(self.size)[:, None], len(images), axis=1)
        values, fresh = [images[0][entries]], self.size
        widths, constants = [used[:0]], [np.empty(0)]
        for variant, image in enumerate(images[1:], 1):
            values.append(image[entries])
            left = np.ones(used.size, bool)
            for other in range(variant if used.size else 0):
                same = left & np.logical_and.reduceat(values[other] == values[-1], starts)
                copies[used[same], variant], left = copies[used[same], other], left & ~same
            copies[used[left], variant] = fresh + np.arange(left.sum())
            fresh += int(left.sum())
            widths.append(self.widths[used[left]])
            constants.append(values[-1][np.repeat(left, self.widths[used])])
        grown = self.with_constants(np.concatenate(widths), np.concatenate(constants))
        grown = grown._with_copies(copies, needed, np.zeros(self.size, bool))
        return grown, copies[list(results)].T

    def softened(
        self, nodes: Nodes, formulas: Nodes, widths: Array, results: Sequence[int]
    ) -> tuple[Recording, Nodes, Nodes]:
        """With a copy of some results, in which some rows take another formula and a width.

        Gives the results' new nodes, and the widths'.
        """
        copies, forced = (
            np.repeat(np.arange(self.size)[:, None], 2, axis=1),
            np.zeros(self.size, bool),
        )
        forced[nodes] = True
        grown = self.with_constants(np.ones(nodes.size, np.int64), widths)
        needed = self.needed_for(list(results)) & ~self.is_kind([keep_sharp.formula])  # type: ignore[attr-defined]
        grown = grown._with_copies(copies, needed, forced)
        new, slots = copies[nodes, 1], self.size + np.arange(nodes.size)
        kinds, counts = grown.kinds.copy(), grown.counts.copy()
        kinds[new], counts[new] = formulas, counts[new] + 1
        args = np.insert(grown.args, grown.starts[new + 1], slots)
        changed = attrs.evolve(grown, kinds=kinds, counts=counts, args=args)
        return changed, copies[list(results), 1], slots

    def reading(
        self, rows: Nodes, others: Nodes, results: Sequence[int], kept: Mask
    ) -> tuple[Recording, Nodes]:
        """With a copy of some results that reads ``others`` for ``rows``, all of which are kept."""
        copies, needed = (
            np.repeat(np.arange(self.size)[:, None], 2, 1),
            self.needed_for(list(results)),
        )
        copies[rows, 1], needed[np.flatnonzero(kept)] = others, False
        return self._with_copies(copies, needed, np.zeros(self.size, bool)), copies[
            list(results), 1
        ]

    def _with_copies(self, copies: Nodes, needed: Mask, forced: Mask) -> Recording:
        rows = np.flatnonzero(needed & (self.widths[: needed.size] == 0))
        number_copies(copies, rows, self.starts, self.args, forced, self.size)
        own = copies[rows].ravel()
        is_new = own > np.maximum.accumulate(np.r_[self.size - 1, own[:-1]])
        places, variants = np.divmod(np.flatnonzero(is_new), copies.shape[1])
        nodes = rows[places]
        counts = self.counts[nodes]
        args = copies[self.args[ranges(self.starts[nodes], counts)], np.repeat(variants, counts)]
        zeros = np.zeros(nodes.size, np.int64)
        return self.appended(
            self.kinds[nodes], counts, args, zeros, self.offsets[nodes], np.empty(0)
        )
