"""Arrays of symbols, as ``np.stack`` makes them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mcframe.compiler.formulas import Formula
from mcframe.replay.graph import PATHS, Graph
from mcframe.replay.symbols import OVER_PATHS, Recorded, Symbol, apply, is_truth, recorded_in

_MOST_ITEMS = 2**16


class Stack(Recorded):
    """``items`` has the array's shape, except that the axis of paths, if any, has length 1."""

    __slots__ = ("axis", "graph", "items")

    def __init__(self, graph: Graph, items: Any, axis: int | None) -> None:
        self.graph, self.items, self.axis = graph, items, axis

    @classmethod
    def of_rows(cls, graph: Graph, rows: Sequence[Symbol]) -> Stack:
        return cls(graph, _objects(rows, (len(rows), 1)), 1)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(PATHS if k == self.axis else n for k, n in enumerate(self.items.shape))

    @property
    def dtype(self) -> Any:
        return np.dtype(bool if all(map(is_truth, self.items.flat)) else float)

    @property
    def known(self) -> Any:
        return np.array([x.known for x in self.items.flat]).reshape(self.items.shape)

    def held(self) -> Stack:
        return self.mapped(Symbol.held)

    def mapped(self, function: Callable[[Symbol], Any]) -> Stack:
        items = _objects([function(x) for x in self.items.flat], self.items.shape)
        return Stack(self.graph, items, self.axis)

    def concrete(self, what: str) -> Any:
        numbers = [np.ravel(x.concrete(what))[0] for x in self.items.flat]
        return np.broadcast_to(np.reshape(numbers, self.items.shape), self.shape).copy()

    def __iter__(self) -> Iterator[Any]:
        is_rows = self.axis == 1 and self.items.ndim == 2
        return iter(self.items[:, 0].tolist()) if is_rows else super().__iter__()

    def __len__(self) -> int:
        return PATHS if self.axis == 0 else len(self.items)

    def __fused__(self, formula: Formula, args: Sequence[Any]) -> Any:
        """Stacks of rows with numbers, as in a bridge, are kept short."""
        shape = self.items.shape
        if formula.tables or shape[1:] != (1,) or not all(
            type(x) is float or (type(x) is Stack and x.axis == 1 and x.items.shape == shape)
            for x in args
        ):  # fmt: skip
            return broadcast(formula, args)
        columns = ([x] * shape[0] if type(x) is float else x for x in args)
        rows: Any = zip(*columns, strict=True)
        results = [Symbol.__fused__(recorded_in(x), formula, x) for x in rows]  # type: ignore[arg-type]
        if formula.outputs == 1:
            return Stack.of_rows(self.graph, results)
        return tuple(Stack.of_rows(self.graph, rows) for rows in zip(*results, strict=True))

    def __bool__(self) -> bool:
        return bool(self.concrete("branches on simulated values"))

    def __getitem__(self, index: Any) -> Any:
        if type(index) in (int, slice) and self.axis != 0 and self.items.ndim > 1:
            axis = self.axis and self.axis - (type(index) is int)
            return simplest(Stack(self.graph, self.items[index], axis))
        if recorded_in(index) is not None:
            raise self.graph.refuse("indexes an array by simulated values")
        return rearranged(lambda codes: codes[index], self)

    def __setitem__(self, index: Any, value: Any) -> None:
        def assigned(mine: Any, other: Any) -> Any:
            mine[index] = other
            return mine

        if recorded_in(index) is not None:
            merged: Any = np.where(index, value, self)
        else:
            merged = rearranged(assigned, self, value)
        for old, new in zip(self.items.flat, as_stack(self.graph, merged).items.flat, strict=True):
            old.node = new.node  # So that a row taken earlier sees it, as a view would.


def _objects(items: Sequence[Any], shape: tuple[int, ...]) -> Any:
    return np.fromiter(items, object, len(items)).reshape(shape)


def simplest(stack: Stack) -> Any:
    """A single row or number is a symbol."""
    return stack.items.flat[0] if stack.items.ndim == (stack.axis is not None) else stack


def _lifted(graph: Graph, value: Any, over_paths: bool) -> Symbol:
    """A new symbol for an item."""
    node = value.node if type(value) is Symbol else graph.constant(float(value))
    return Symbol(graph, node, OVER_PATHS * over_paths, is_truth(value))


def as_stack(graph: Graph, value: Any) -> Stack:
    """Any array, recorded or plain, or nested lists of them."""
    if type(value) is Stack:
        return value
    if isinstance(value, list | tuple) and recorded_in(value) is not None:
        return as_stack(graph, rearranged(lambda *parts: np.stack(parts), *value))
    if type(value) is Symbol and not value.is_table:
        shape = (1,) * len(value._whole_shape())
        return Stack(graph, _objects([value], shape), 0 if shape else None)
    if type(value) is Symbol:
        if value.size > _MOST_ITEMS:
            raise graph.refuse(f"takes apart a table of {value.size:,} parameters")
        views = [graph.view(value.node, k, x) for k, x in enumerate(value.known.flat)]
        return Stack(graph, _objects([Symbol(graph, x, ()) for x in views], value.shape), None)
    array = np.asarray(value)
    axis = array.shape.index(PATHS) if PATHS in array.shape else None
    first = array if axis is None else np.take(array, [0], axis)
    if array.dtype.kind not in "fiub" or first.size > _MOST_ITEMS or np.any(array != first):
        raise graph.refuse("uses an array over paths that did not come from the path")
    items = [_lifted(graph, x, axis is not None) for x in first.flat]
    return Stack(graph, _objects(items, first.shape), axis)


def rearranged(function: Callable[..., Any], *arrays: Any) -> Any:
    """The result of a function that only moves entries about, such as a transpose.

    It is run on the items' numbers, with two paths, which shows where the axis of paths went.
    """
    graph = recorded_in(arrays).graph  # type: ignore[union-attr]
    stacks, items, coded = [as_stack(graph, array) for array in arrays], list[Any](), []
    for stack in stacks:
        codes = 2 * (len(items) + np.arange(stack.items.size)).reshape(stack.items.shape)
        coded.append(
            codes if stack.axis is None else np.concatenate([codes, codes + 1], stack.axis)
        )
        items += list(stack.items.flat)
    codes, axis = np.asarray(function(*coded)), None
    if any(stack.axis is not None for stack in stacks):
        is_row = np.array([bool(item.shape) for item in items])[codes // 2]
        pairs = (k for k, size in enumerate(codes.shape) if size == 2)
        moved = (
            k for k in pairs if np.array_equal(np.diff(codes, axis=k), np.take(is_row, [0], k))
        )
        axis = next(moved, None)
        if axis is None or np.any(np.take(codes, 0, axis) % 2):
            raise graph.refuse("picks out or reorders paths")
        codes = np.take(codes, [0], axis)
    picked = [_lifted(graph, items[code // 2], axis is not None) for code in codes.flat]
    return simplest(Stack(graph, _objects(picked, codes.shape), axis))


def broadcast(formula: Formula, args: Sequence[Any]) -> Any:
    """A formula on each item, by NumPy's rules for shapes."""
    graph, count = recorded_in(args).graph, formula.tables  # type: ignore[union-attr]
    stacks = [as_stack(graph, arg) for arg in args[count:]]
    shape = np.broadcast_shapes(*{stack.items.shape for stack in stacks})
    axes = {len(shape) - x.items.ndim + x.axis for x in stacks if x.axis is not None}
    if len(axes) > 1 or any(shape[axis] > 1 for axis in axes):
        raise graph.refuse("combines arrays whose paths lie on different axes")
    axis = next(iter(axes), None)
    columns = (
        x.items.flat if x.items.shape == shape else np.broadcast_to(x.items, shape).flat
        for x in stacks
    )
    results = [apply(formula, (*args[:count], *items)) for items in zip(*columns, strict=True)]

    def stacked(items: Sequence[Any]) -> Any:
        lifted = [_lifted(graph, item, axis is not None) for item in items]
        return simplest(Stack(graph, _objects(lifted, shape), axis))

    if formula.outputs == 1:
        return stacked(results)
    return tuple(map(stacked, zip(*results, strict=True)))


def slices(array: Any, axis: Any, name: str) -> tuple[list[Any], int]:
    """An array's slices along an axis other than that of paths, and that axis from the left."""
    graph = recorded_in(array).graph  # type: ignore[union-attr]
    stack = as_stack(graph, array)
    if axis is None and stack.axis is None:
        return list(stack.items.flat), 0
    if axis is None or axis % stack.ndim == stack.axis:
        raise graph.refuse(f"uses numpy.{name} across paths")
    axis %= stack.ndim
    rest = stack.axis and stack.axis - (axis < stack.axis)
    parts = (np.take(stack.items, [k], axis).squeeze(axis) for k in range(stack.shape[axis]))
    return [simplest(Stack(graph, part, rest)) for part in parts], axis
