"""The list of operations that grows while code runs on symbols.

A node is a row, with one value for each path, or a parameter, which is alike on all paths. A
parameter's value is known as it is recorded, so code may branch on it: the outcome becomes a guard,
which any other values of the inputs must meet to reuse the list.
"""

from __future__ import annotations

import sys
from types import FrameType
from typing import Any

import numpy as np

from mcframe.compiler.formulas import ELEMENTARY, Formula

CONSTANT, DRAW, PART, VIEW, HELD = range(-1, -6, -1)
"""Kinds of node other than formulas: PART is a formula's further result, VIEW a slice of a
parameter, and HELD a value that passes no derivative."""
ZERO, ONE = 0, 1
"""The first two nodes."""
COPY = ELEMENTARY["positive"].number

PATHS = 1031
"""How many paths code seems to have while it is recorded. No list of terms is likely that long."""
_MOST_NODES = 2**23
_LIBRARIES = ("mcframe.replay", "mcframe.compiler", "mcframe.numerics", "numpy", "scipy", "attr")


class NotRecordable(TypeError):
    """Code did something with simulated values that is not an elementwise operation."""


def is_library(frame: FrameType) -> bool:
    return bool(f"{frame.f_globals.get('__name__')}.".startswith(_DOTTED))


_DOTTED = tuple(f"{name}." for name in _LIBRARIES)


def describe(code: Any, line: int) -> str:
    name = ".".join(x for x in code.co_qualname.split(".") if "<" not in x) or "a lambda"
    return f"{name} {{}} ({code.co_filename}, line {line})"


def _caller() -> tuple[Any, int]:
    frame = sys._getframe(2)
    while frame.f_back and is_library(frame):
        frame = frame.f_back
    return frame.f_code, frame.f_lineno


class Graph:
    """Equal operations on equal nodes are one node."""

    def __init__(self, *, expands: bool = False, patience: int = 64) -> None:
        self.expands = expands
        """Whether formulas are recorded operation by operation, which shows their corners."""
        self.patience = patience
        """How many more times code may ask whether any path meets a condition."""
        self.keys: list[tuple[int, ...]] = []
        """Each node's formula or kind, and then its arguments."""
        self.values: list[Any] = []
        """None for a row."""
        self.offsets: dict[int, int] = {}
        """Of each PART and VIEW."""
        self.draws: dict[int, tuple[int, bool, int]] = {}
        """Dimension, whether it is a normal, and which call for normals made it."""
        self.guards: set[int] = set()
        self.remarks: dict[int, tuple[str, Any, int]] = {}
        """For a node whose derivative may be lost: what was done, in which code and line."""
        self.pinned: set[int] = set()
        """Parameters at which a derivative may be wrong."""
        self.taken: set[int] = set()
        """Those of them whose plain value the code has taken."""
        self.alarm = ZERO
        """A row that is zero, or NaN where the list does not hold."""
        self.refusal: str | None = None
        self._calls = 0
        self._nodes: dict[Any, int] = {}
        self._constants: dict[Any, int] = {}
        self.constant(0.0), self.constant(1.0)

    def _append(self, key: tuple[int, ...], value: Any) -> int:
        self.keys.append(key)
        self.values.append(value)
        return len(self.keys) - 1

    def constant(self, number: float) -> int:
        node = self._constants.get(number)
        if node is None:
            node = self._constants[number] = self._append((CONSTANT,), np.float64(number))
        return node

    def table(self, array: Any) -> int:
        """A constant array. One that cannot change is kept once, however often it is met."""
        key = "table", id(array)
        if key in self._nodes:
            return self._nodes[key]
        if array.flags.writeable or array.dtype != float:
            return self._append((CONSTANT,), np.array(array, float))
        self._nodes[key] = self._append((CONSTANT,), array)
        return self._nodes[key]

    def input(self, value: Any) -> int:
        """A parameter that can be moved. Its one argument is the slot that holds its value."""
        value = np.array(value, float)[()]
        return self._append((COPY, self._append((CONSTANT,), value)), value)

    def apply(self, formula: Formula, *args: int) -> int:
        """The node of a formula's first result. Further results follow it."""
        key = (formula.number, *args)
        node = self._nodes.get(key)
        if node is not None:
            return node
        values, value = self.values, None
        for arg in args:
            if values[arg] is None:
                break
        else:
            value = formula.on_numbers(*[values[arg] for arg in args]) + _AS_FLOAT
        node = self._nodes[key] = len(values)
        self.keys.append(key)
        values.append(value)
        if formula.outputs > 1:
            for k in range(1, formula.outputs):
                self.offsets[self._append((PART, node), None)] = k
        return node

    def _once(self, key: Any, entry: tuple[int, ...], value: Any) -> int:
        if key not in self._nodes:
            self._nodes[key] = self._append(entry, value)
        return self._nodes[key]

    def row(self, node: int) -> int:
        """A node as a row, even if it is alike on all paths."""
        is_row = self.values[node] is None
        return node if is_row else self._once(("row", node), (COPY, node), None)

    def held(self, node: int) -> int:
        is_held = self.keys[node][0] == HELD
        return node if is_held else self._once((HELD, node), (HELD, node), self.values[node])

    def view(self, node: int, start: int, value: Any) -> int:
        """Consecutive entries of a parameter array."""
        found = self._once((VIEW, node, start, np.size(value)), (VIEW, node), value)
        self.offsets[found] = start
        return found

    def drawn(self, dimensions: range, normal: bool) -> list[int]:
        if len(self.keys) > _MOST_NODES:
            raise self.refuse(f"makes more than {_MOST_NODES:,} operations")
        self._calls += 1
        nodes = [self._once((DRAW, d, normal), (DRAW,), None) for d in dimensions]
        for dimension, node in zip(dimensions, nodes, strict=True):
            self.draws.setdefault(node, (dimension, normal, self._calls * normal))
        return nodes

    def remark(self, node: int, what: str) -> None:
        if node not in self.remarks:
            self.remarks[node] = what, *_caller()

    def pin(self, node: int, what: str) -> None:
        self.pinned.add(node)
        self.remark(node, what)

    def take(self, node: int, what: str) -> Any:
        """A parameter's value, for code that takes it out of sight."""
        self.guards.add(node)
        self.taken.add(node)
        self.pin(node, what)
        return self.values[node]

    def refuse(self, what: str) -> NotRecordable:
        """The error to raise. It is also kept, in case the code catches it."""
        self.refusal = self.refusal or describe(*_caller()).replace("{}", what, 1)
        return NotRecordable(self.refusal)


_AS_FLOAT = np.float64(-0.0)
