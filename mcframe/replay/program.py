"""A recording that is ready to run on tiles of paths."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.compiler.assembly import LANES
from mcframe.compiler.loops import Loop
from mcframe.compiler.machine import address_of
from mcframe.replay.draws import Dimensions, Draws
from mcframe.replay.interpreter import execute, execute_on_arrays
from mcframe.replay.recording import Nodes, Recording, ranges
from mcframe.replay.schedule import STORE, Backward, Listing, Scheduler

_WIDEST_TILE, _WIDEST_ON_ARRAYS = 512, 4096
_FLOATS_FOR_ROWS = 2**23
_PADDING = 8  # Rows a power of two apart would fight for the same cache lines.
_WORK_PER_CALL = 2**28  # Operations on one path: a twentieth of a second or so.


@attrs.frozen(eq=False)
class Program:
    """Memory holds the parameters, then their adjoints, then the rows of one tile."""

    loops: tuple[tuple[Loop, bool], ...]
    image: Array
    code: Nodes
    """For each tile. A negative operand is a row's place."""
    epilogue: Nodes
    """For each batch of tiles: the parameters' own backward pass."""
    rows: int = 0
    work: int = 0
    """About how many operations one path takes."""
    outputs: int = 0
    dimensions: Dimensions = Dimensions()
    adjoint_floats: int = 0
    gradient: Nodes = attrs.Factory(lambda: np.zeros(0, np.int64))
    """Where the inputs' adjoints are."""

    objectives: int = 0

    @classmethod
    def of(
        cls, recording: Recording, results: Sequence[int], *, objectives: Sequence[int] = (),
        inputs: Sequence[int] = (), by_path: bool = False,
    ) -> Program:  # fmt: skip
        """The program for some rows, and for the derivatives of others in some parameters.

        The derivatives are summed over each batch. With ``by_path`` they are further outputs,
        and the inputs must be single numbers that reach no array of parameters.
        """
        wanted, moved = np.array(results, np.int64), np.array(inputs, np.int64)
        edges = recording.smooth_edges if objectives else None
        moving = recording.after(moved, edges) if objectives else None

        def between(ends: Sequence[int]) -> Any:
            active = moving & recording.behind(list(ends), edges)  # type: ignore[operator]
            active[moved] = True
            return active

        laid = _as_rows(recording, between(objectives)) if by_path else recording
        scheduler, floats, names = Scheduler(laid), recording.image.size, recording.size
        listing, last = Listing(scheduler.loops), Listing(scheduler.loops)
        rows, stages = scheduler.order(recording.needed_for([*results, *objectives]))
        draws = scheduler.values_of(listing, rows, wanted)
        outputs, gradient = wanted.size, [moved[:0]]
        keys = scheduler.recomputed(listing, rows, stages) if objectives else rows[:0]
        last_key, in_reverse = int(keys.max(initial=0)) + 1, -np.arange(keys.size)
        for objective in objectives:
            own = Backward.of(laid, objective, between([objective]), floats, names)
            floats, names = floats + own.floats, names + own.names
            scheduler.adjoints_of(listing, own, keys, 2 * rows.size)
            if by_path:
                stored = [own.adjoints[moved], outputs + np.arange(moved.size)]
                listing.add(last_key, STORE, 0, stored, True)
                outputs += moved.size
            else:
                nodes = own.nodes
                fixed = nodes[(recording.widths[nodes] > 0) & (recording.kinds[nodes] >= 0)]
                scheduler.backward(last, fixed, in_reverse, own.active, own.adjoints)
                gradient.append(ranges(own.adjoints[moved], recording.widths[moved]))
        code, places, work = listing.allocated(names)
        dimensions = Dimensions(recording.offsets[draws], int(np.sum(recording.stages[draws] > 0)))
        return cls(
            tuple(scheduler.loops), recording.image, code, last.in_order()[0], places, work,
            outputs, dimensions, floats - recording.image.size, np.concatenate(gradient),
            len(objectives),
        )  # fmt: skip

    def with_image(self, image: Array) -> Program:
        """The same program on other values of the first parameters."""
        is_whole = image.size == self.image.size  # Then programs can share it.
        other = attrs.evolve(
            self, image=image if is_whole else np.r_[image, self.image[image.size :]]
        )
        object.__setattr__(other, "_placed_code", self._placed_code)
        return other

    @functools.cached_property
    def addresses(self) -> Nodes | None:
        """Of each loop's machine code, or None if any has none."""
        found = [address_of(loop, single=single) for loop, single in self.loops]
        return np.array([0, 0, *found]) if all(found) and execute.is_compiled() else None  # type: ignore[attr-defined]

    @functools.cached_property
    def tile(self) -> int:
        """The most paths in a tile."""
        widest = _WIDEST_ON_ARRAYS if self.addresses is None else _WIDEST_TILE
        fits = max(_FLOATS_FOR_ROWS // max(self.rows, 1), LANES)
        return min(1 << (fits.bit_length() - 1), widest)

    @property
    def _first_row(self) -> int:
        return -(-(self.image.size + self.adjoint_floats) // _PADDING) * _PADDING

    @functools.cached_property
    def _placed_code(self) -> Nodes:
        stride, code, is_row = self.tile + _PADDING, self.code.astype(np.int64), self.code < 0
        np.multiply(code, -stride, out=code, where=is_row)
        return np.add(code, self._first_row - stride, out=code, where=is_row)

    def _memory(self) -> Array:
        stride = self.tile + _PADDING
        spare = np.empty(self._first_row + (self.rows + 1) * stride + _PADDING)
        memory = spare[-spare.ctypes.data % 64 // 8 :]
        memory[: self.image.size] = self.image
        memory[self.image.size : self._first_row + stride] = 0.0
        return memory

    def run(
        self, draws: Draws, pause: Callable[[], None] = lambda: None, *, batch: int = 0,
        patch: Mapping[int, Array] | None = None,
    ) -> tuple[Array, Array]:  # fmt: skip
        """The outputs, with paths in the draws' order; and the gradient of each ``batch`` tiles.

        ``pause`` is called between stretches of work, during which the interpreter lock is free.
        ``patch`` gives other values for the parameters from some places on.
        """
        memory, tiles = self._memory(), len(draws.tiles)
        for place, values in (patch or {}).items():
            memory[place : place + values.size] = values
        outputs = np.empty((self.outputs, draws.paths))
        gradients = np.empty((tiles // batch if batch else 0, self.gradient.size))
        adjoints = memory[self.image.size : self.image.size + self.adjoint_floats]
        parts = (
            self._placed_code,
            self.epilogue,
            memory,
            adjoints,
            self.gradient,
            outputs,
            gradients,
        )
        together = max(_WORK_PER_CALL // (max(self.work, 1) * draws.width), 1)
        for first in range(0, tiles, together):
            pause()
            span = first, min(first + together, tiles), batch
            if self.addresses is None:
                execute_on_arrays([loop for loop, _ in self.loops], *parts, *span, draws)
            else:
                execute(self.addresses, *parts, *span, *draws.arguments)
        return outputs, gradients


def _as_rows(recording: Recording, nodes: Any) -> Recording:
    """With some parameters computed on every path. Their places in the image stay, unused."""
    promoted = attrs.evolve(recording, widths=np.where(nodes, 0, recording.widths))
    object.__setattr__(promoted, "places", recording.places)
    return promoted


@attrs.frozen(eq=False)
class Slots:
    """Computes a recording's parameters for other values of its inputs."""

    recording: Recording
    inputs: Sequence[int]

    @functools.cached_property
    def _program(self) -> Program:
        recording = self.recording
        scheduler = Scheduler(recording)
        listing, moved = Listing(scheduler.loops), recording.after(list(self.inputs))
        nodes = np.flatnonzero(moved & (recording.widths > 0) & (recording.kinds >= 0))
        scheduler.forward(listing, nodes, np.arange(recording.size))
        code = listing.in_order()[0]
        return Program(tuple(scheduler.loops), recording.image, code[:0], code)

    def _entries(self, values: Mapping[int, Any], entries: Nodes, image: Array) -> Array:
        recording, program = self.recording, self._program
        part = attrs.evolve(program, gradient=entries, image=image)
        object.__setattr__(part, "addresses", program.addresses)
        places = recording.places[recording.first_arg(list(values))] if values else ()
        patch = {int(at): np.ravel(x) for at, x in zip(places, values.values(), strict=True)}
        return part.run(Draws.none(), batch=1, patch=patch)[1][0]

    def computed(self, values: Mapping[int, Any]) -> Array:
        """With some inputs at other values, whether or not the guards hold."""
        return self._entries(values, np.arange(self.recording.image.size), self.recording.image)

    @functools.cached_property
    def base(self) -> Array:
        """At the recorded inputs. It differs from the recording's own image by rounding."""
        return self.computed({})

    def image(self, values: Mapping[int, Any]) -> Array | None:
        """With some inputs at other values, or None if the code would then run otherwise."""
        image, guarded = self.computed(values), self.recording.entries(self.recording.guards)
        if not np.array_equal(image[guarded], self.base[guarded]):
            return None
        return np.where(image == self.base, self.recording.image, image)

    def changes(self, values: Mapping[int, Any], nodes: Nodes, base: Array) -> Array | None:
        """How some parameters move from ``base``, or None if the code would then run otherwise."""
        guarded, own = self.recording.entries(self.recording.guards), self.recording.entries(nodes)
        before, after = base[np.r_[guarded, own]], self._entries(values, np.r_[guarded, own], base)
        holds = np.array_equal(before[: guarded.size], after[: guarded.size], equal_nan=True)
        return (after - before)[guarded.size :] if holds else None
