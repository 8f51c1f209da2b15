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
        masks = [_between(recording, moved, objective) for objective in objectives]
        laid = _as_rows(recording, np.any(masks, axis=0)) if by_path else recording
        scheduler, passes = Scheduler(laid), list[Backward]()
        floats, names = recording.image.size, recording.size
        for objective, active in zip(objectives, masks, strict=True):
            passes.append(Backward.of(laid, objective, active, floats, names))
            floats, names = floats + passes[-1].floats, names + passes[-1].names
        listing, last = Listing(scheduler.loops), Listing(scheduler.loops)
        rows, stages = scheduler.order(recording.needed_for([*results, *objectives]))
        draws = scheduler.values_of(listing, rows, wanted)
        outputs, gradient = wanted.size, [moved[:0]]
        key = scheduler.adjoints_of(listing, rows, stages, passes) if passes else 0
        for own in passes:
            if by_path:
                listing.add(
                    key, STORE, 0, [own.adjoints[moved], outputs + np.arange(moved.size)], True
                )
                outputs += moved.size
            else:
                fixed = np.flatnonzero(own.active & (recording.widths > 0) & (recording.kinds >= 0))
                scheduler.backward(
                    last, fixed, -np.arange(recording.size), own.active, own.adjoints
                )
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
        self, draws: Draws, pause: Callable[[], None] = lambda: None, *, batch: int = 0
    ) -> tuple[Array, Array]:
        """The outputs, with paths in the draws' order; and the gradient of each ``batch`` tiles.

        ``pause`` is called between stretches of work, during which the interpreter lock is free.
        """
        memory, tiles = self._memory(), len(draws.tiles)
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


def _between(recording: Recording, inputs: Nodes, objective: int) -> Any:
    edges = recording.smooth_edges
    active = recording.after(inputs, edges) & recording.behind([objective], edges)
    active[inputs] = True
    return active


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

    def computed(self, values: Mapping[int, Any]) -> Array:
        """With some inputs at other values, whether or not the guards hold."""
        recording, program = self.recording, self._program
        image = recording.image.copy()
        for node, value in values.items():
            image[recording.entries(recording.first_arg([node]))] = np.ravel(value)
        whole = attrs.evolve(program, gradient=np.arange(image.size), image=image)
        object.__setattr__(whole, "addresses", program.addresses)
        return whole.run(Draws.none(), batch=1)[1][0]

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
