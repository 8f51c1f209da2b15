"""The passes over a recording that are too long for Python. Without numba they run as written."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcframe.compiler.jit import kernel

HEADER = 3
"""An instruction is its loop, its count (0 for a tile's), its length, and then its operands."""


@kernel("i8[::1]; const i8[::1]; const i8[::1]; const b1[::1]; b1")
def spread(labels: Any, starts: Any, args: Any, is_open: Any, backward: bool) -> None:
    """Carry the largest label along open edges: to the results, or back to the arguments."""
    for k in range(labels.size):
        node = labels.size - 1 - k if backward else k
        for edge in range(starts[node], starts[node + 1]):
            if is_open[edge] and backward:
                labels[args[edge]] = max(labels[args[edge]], labels[node])
            elif is_open[edge]:
                labels[node] = max(labels[node], labels[args[edge]])


@kernel("b1[::1]; const i8[::1]; const i8[::1]; const b1[::1]; b1")
def reach(marks: Any, starts: Any, args: Any, is_open: Any, backward: bool) -> None:
    """:func:`spread` for marks, which can skip most nodes."""
    if backward:
        for node in range(marks.size - 1, -1, -1):
            if marks[node]:
                for edge in range(starts[node], starts[node + 1]):
                    marks[args[edge]] |= is_open[edge]
        return
    for node in range(np.argmax(marks), marks.size):
        for edge in range(starts[node], starts[node + 1]):
            if marks[args[edge]] and is_open[edge]:
                marks[node] = True
                break


@kernel("i8[:, ::1]; const i8[::1]; const i8[::1]; const i8[::1]; const b1[::1]; i8")
def number_copies(copies: Any, rows: Any, starts: Any, args: Any, forced: Any, fresh: int) -> None:
    """Give a row a new number in each variant whose arguments no earlier variant has.

    ``copies[node, variant]`` comes with the parameters filled in. Variant 0 is the original.
    """
    for node in rows:
        for variant in range(1, copies.shape[1]):
            twin = -1
            for other in range(1 if forced[node] else 0, variant):
                edge = starts[node]
                while edge < starts[node + 1] and (
                    copies[args[edge], variant] == copies[args[edge], other]
                ):
                    edge += 1
                if edge == starts[node + 1]:
                    twin = other
                    break
            copies[node, variant] = fresh if twin < 0 else copies[node, twin]
            fresh += twin < 0


@kernel("i8[::1]; const i8[::1]; b1[::1]; i8")
def allocate(code: Any, starts: Any, needed: Any, names: int) -> int:
    """Give each named row a place while it is alive, and return how many places that takes.

    Operand ``-1 - 2 n`` reads the row named n, and ``-2 - 2 n`` writes it; each becomes
    ``-1 - place``. Place 0 holds zeros, for rows that are read before they are written.
    ``needed`` marks instructions with other effects, and comes back marking all that must run.
    """
    places, free = np.zeros(names, np.int64), np.zeros(names, np.int64)
    for start in starts:
        for at in range(start + HEADER, start + code[start + 2]):
            if code[at] < 0 and code[at] % 2 == 0:
                places[(-1 - code[at]) >> 1] = 1
            elif code[at] < 0 and not places[(-1 - code[at]) >> 1]:
                code[at] = -1 - 2 * (names - 1)
    places[:] = 0
    is_born = np.zeros(names, np.bool_)
    used, spare = 1, 0
    for k in range(starts.size - 1, -1, -1):
        first, stop = starts[k] + HEADER, starts[k] + code[starts[k] + 2]
        for at in range(first, stop):
            needed[k] |= code[at] < 0 and code[at] % 2 == 0 and places[(-1 - code[at]) >> 1] > 0
        if not needed[k]:
            continue
        for at in range(stop - 1, first - 1, -1):
            name = (-1 - code[at]) >> 1
            if 0 <= name < names - 1:
                is_born[name] = code[at] % 2 == 0
                if not places[name]:
                    places[name] = free[spare - 1] if spare else used
                    used, spare = used + (spare == 0), max(spare - 1, 0)
        # Two rounds, because a row may be named twice.
        own = code[first:stop].copy()
        for at in range(first, stop):
            code[at] = -1 - places[(-1 - code[at]) >> 1] if code[at] < 0 else code[at]
        for operand in own:
            name = (-1 - operand) >> 1
            if name >= 0 and is_born[name]:
                free[spare], spare = places[name], spare + 1
                places[name], is_born[name] = 0, False
    return used
