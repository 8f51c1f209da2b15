"""Walk a program's instructions over tiles, with the interpreter lock released."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcframe.compiler.bits import call_loop
from mcframe.compiler.jit import inline, kernel
from mcframe.compiler.loops import Loop
from mcframe.randomness.philox import fill_scattered, fill_tile as fill_philox
from mcframe.randomness.sobol import fill_tile as fill_sobol
from mcframe.replay.draws import GIVEN, PHILOX, Draws
from mcframe.replay.passes import HEADER
from mcframe.replay.schedule import FETCH, STORE

_u = np.uint64


@inline
def _copy(source: Any, row: int, first: int, target: Any, at: int, count: int) -> None:
    for j in range(_u(count)):
        target[_u(at) + j] = source[row, _u(first) + j]


@kernel(
    "const i8[::1]; const i8[::1]; const i8[::1]; f8[::1]; f8[::1]; const i8[::1]; f8[:, ::1]; "
    "f8[:, ::1]; i8; i8; i8; i8; const i8[:, ::1]; i8; i8; const i8[::1]; i8; const f8[:, ::1]; "
    "const f8[:, ::1]; const u4[:, ::1]; const u8[::1]; i8; const f8[::1]"
)
def execute(
    addresses: Any, code: Any, epilogue: Any, memory: Any, adjoints: Any, wanted: Any,
    outputs: Any, gradients: Any, first_tile: int, last_tile: int, batch: int,
    source: int, tiles: Any, width: int, replicates: int, dimensions: Any, normal_count: int,
    normals: Any, uniforms: Any, directions: Any, keys: Any, inverse: int, quantiles: Any,
) -> None:  # fmt: skip
    """The arguments from ``source`` on are :attr:`Draws.arguments`."""
    base, scratch = np.int64(memory.ctypes.data), np.empty(2 * width + 48, np.uint32)
    operands = np.zeros(3, np.int64)
    operands[0] = (np.int64(quantiles.ctypes.data) - base) >> 3
    for tile in range(first_tile, last_tile):
        first, replicate = tiles[tile, 0], tiles[tile, 1]
        count = min(width, outputs.shape[1] - tile * width)
        at = 0
        while at < code.size:
            loop = code[at]
            if loop > STORE:
                call_loop(
                    addresses[loop], base, np.int64(code.ctypes.data) + 8 * (at + HEADER), count
                )
            elif loop == STORE:
                row, k = _u(code[at + HEADER]), code[at + HEADER + 1]
                for j in range(_u(count)):
                    outputs[k, _u(tile * width) + j] = memory[row + j]
            else:
                place, k = code[at + HEADER], code[at + HEADER + 1]
                if source == GIVEN and k < normal_count:
                    _copy(normals, k, first, memory, place, count)
                elif source == GIVEN:
                    _copy(uniforms, k - normal_count, first, memory, place, count)
                elif source == PHILOX:
                    fill_philox(keys[0], first, dimensions[k], memory, place, count)
                elif directions[k, 0]:
                    fill_sobol(
                        directions, k, keys[0], replicate, dimensions[k], first, scratch, memory,
                        place, count,
                    )  # fmt: skip
                else:
                    path = first * replicates + replicate
                    fill_scattered(keys[1], path, replicates, dimensions[k], memory, place, count)
                if source != GIVEN and k < normal_count:
                    operands[1] = operands[2] = place
                    call_loop(inverse, base, np.int64(operands.ctypes.data), count)
            at += code[at + 2]
        if batch and (tile + 1) % batch == 0:
            at = 0
            while at < epilogue.size:
                offsets = np.int64(epilogue.ctypes.data) + 8 * (at + HEADER)
                call_loop(addresses[epilogue[at]], base, offsets, epilogue[at + 1])
                at += epilogue[at + 2]
            for k in range(wanted.size):
                gradients[tile // batch, k] = memory[wanted[k]]
            for k in range(adjoints.size):
                adjoints[k] = 0.0


def execute_on_arrays(
    loops: Sequence[Loop], code: Any, epilogue: Any, memory: Any, adjoints: Any, wanted: Any,
    outputs: Any, gradients: Any, first_tile: int, last_tile: int, batch: int, draws: Draws,
) -> None:  # fmt: skip
    """The same on NumPy, for given draws."""
    given = [*draws.normals, *draws.uniforms]

    def walk(listed: list[int], paths: slice) -> None:
        at, count = 0, len(range(outputs.shape[1])[paths])
        while at < len(listed):
            loop, own_count, length = listed[at : at + HEADER]
            operands = listed[at + HEADER : at + length]
            if loop == FETCH:
                memory[operands[0] : operands[0] + count] = given[operands[1]][paths]
            elif loop == STORE:
                outputs[operands[1], paths] = memory[operands[0] : operands[0] + count]
            else:
                loops[loop - 2].on_arrays(memory, operands, own_count or count)
            at += length

    with np.errstate(all="ignore"):
        for tile in range(first_tile, last_tile):
            walk(code.tolist(), slice(tile * draws.width, (tile + 1) * draws.width))
            if batch and (tile + 1) % batch == 0:
                walk(epilogue.tolist(), slice(0))
                gradients[tile // batch], adjoints[:] = memory[wanted], 0.0
