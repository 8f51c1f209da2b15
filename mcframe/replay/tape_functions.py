"""The NumPy functions, beyond ufuncs, that the tape follows."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcframe.arrays import Value
from mcframe.numerics.indicator import primal
from mcframe.numerics.matrices import combine_rows
from mcframe.replay.tape import FUNCTIONS, Taped, elementwise, note_jump, refusal


def _follows(*keys: Any) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        FUNCTIONS.update(dict.fromkeys(keys, function))
        return function

    return register


def _on_values(function: Any, jumps: bool) -> Callable[..., Any]:
    def run(*args: Any, **options: Any) -> Any:
        if jumps:
            note_jump(f"uses numpy.{function.__name__}")
        return function(*map(primal, args), **options)

    return run


_SHAPES: list[Any] = [np.shape, np.ndim, np.size, np.zeros_like, np.ones_like, np.empty_like]
_CHOICES: list[Any] = [np.any, np.all, np.searchsorted, np.digitize, np.argmax, np.argmin, np.round]
FUNCTIONS.update({f: _on_values(f, jumps=f in _CHOICES) for f in (*_SHAPES, *_CHOICES)})


@_follows(np.where)
def _where(condition: Value, if_true: Value, if_false: Value) -> Value:
    condition = condition != 0 if isinstance(condition, Taped) else condition
    return elementwise("where", np.where, (condition, if_true, if_false))


@_follows(np.clip)
def _clip(x: Value, low: Value = None, high: Value = None) -> Value:
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


@_follows(np.copy)
def _copy(x: Value) -> Value:
    return x


@_follows(np.full_like)
def _full_like(x: Value, fill: Value) -> Value:
    return np.ones(np.shape(x)) * fill


@_follows(np.stack, np.vstack)
def _stack(rows: Sequence[Value], axis: int = 0) -> Value:
    if axis != 0:
        raise refusal("numpy.stack on an axis other than 0")

    def backward(sweep: Any, node: Taped, adjoint: Any) -> None:
        for row, part in zip(node.args, adjoint, strict=True):
            sweep.add(row, part)

    rows = list(rows)
    return Taped(np.stack([primal(row) for row in rows]), backward, rows)


@_follows("index")
def _index(array: Taped, index: Any) -> Value:
    if isinstance(index, slice) and array.ndim > 1:
        return _stack([array[k] for k in range(len(array))[index]])
    if isinstance(index, np.ndarray) and index.dtype.kind == "i" and array.ndim == 1:
        return _take(array, index)
    parts = index if isinstance(index, tuple) else (index,)
    if not all(isinstance(k, int | np.integer) for k in parts):
        raise refusal("indexing by anything but whole numbers")

    def backward(sweep: Any, node: Taped, adjoint: Any) -> None:
        sweep.require_same_kind(node, array)
        sweep.buffer(array)[index] += adjoint

    return Taped(array.primal[index], backward, (array,))


@_follows(np.take)
def _take(table: Taped, index: Any) -> Value:
    def backward(sweep: Any, node: Taped, adjoint: Any) -> None:
        if sweep.over_paths(table):
            raise refusal("indexing across paths")
        if not sweep.over_paths(node):
            np.add.at(sweep.buffer(table), index, adjoint)
            return
        cells = (index % len(table)).reshape(-1, sweep.groups) * sweep.groups + np.arange(
            sweep.groups
        )
        sums = np.bincount(cells.ravel(), adjoint.ravel(), len(table) * sweep.groups)
        sweep.add(table, sums.reshape(len(table), sweep.groups))

    if table.ndim != 1:
        raise refusal("numpy.take from a table of several axes")
    index = np.array(index)
    return Taped(table.primal[index], backward, (table,))


def _as_array(values: Any) -> Value:
    if isinstance(values, Taped):
        return values
    return (
        _stack(values) if any(isinstance(x, Taped) for x in values) else np.asarray(values, float)
    )


@_follows(np.interp)
def _interp(x: Value, nodes: Any, heights: Any) -> Value:
    nodes, heights = _as_array(nodes), _as_array(heights)
    if len(nodes) == 1:
        return 0.0 * x + heights[0]
    x = _clip(x, nodes[0], nodes[-1])
    left = np.clip(np.searchsorted(primal(nodes), primal(x)) - 1, 0, len(nodes) - 2)
    start, end, below, above = (np.take(v, k) for v in (nodes, heights) for k in (left, left + 1))
    return below + (above - below) * ((x - start) / (end - start))


@_follows("reduce")
def _reduce(ufunc: Any, array: Taped, axis: Any = 0, dtype: Any = None) -> Value:
    if not (axis in (0, -array.ndim) or (axis is None and array.ndim == 1)):
        raise refusal(f"numpy.{ufunc.__name__}.reduce over axis {axis}")
    if array.ndim == 1 and len(array) > 4096:
        raise refusal("a reduction over paths")
    return functools.reduce(ufunc, array)


def _reduction(ufunc: Any) -> Callable[..., Value]:
    return lambda array, axis=None: _reduce(ufunc, array, axis)


FUNCTIONS.update({np.sum: _reduction(np.add), np.prod: _reduction(np.multiply)})
FUNCTIONS.update({np.max: _reduction(np.maximum), np.min: _reduction(np.minimum)})


@_follows(np.mean)
def _mean(array: Taped, axis: Any = None) -> Value:
    return _reduce(np.add, array, axis) / len(array)


@_follows(np.cumsum)
def _cumsum(array: Taped, axis: Any = None) -> Value:
    _reduce(np.add, array, axis)
    return _stack(list(itertools.accumulate(array)))


@_follows(np.diff)
def _diff(array: Taped, axis: int = -1) -> Value:
    if axis % array.ndim:
        raise refusal("numpy.diff along paths")
    return _stack([after - before for before, after in itertools.pairwise(array)])


@_follows(np.dot)
def _dot(matrix: Value, rows: Value) -> Value:
    if np.ndim(matrix) == 1:
        return sum(weight * row for weight, row in zip(matrix, rows, strict=True))
    left, right = np.asarray(primal(matrix), float), np.asarray(primal(rows), float)

    def backward(sweep: Any, node: Taped, adjoint: Any) -> None:
        if not sweep.over_paths(node):
            raise refusal("a product of two parameter matrices")
        if isinstance(rows, Taped):
            sweep.add(rows, combine_rows(left.T, adjoint))
        if isinstance(matrix, Taped):
            by_group = (x.reshape(len(x), -1, sweep.groups) for x in (adjoint, right))
            sweep.add(matrix, np.einsum("img,jmg->ijg", *by_group))

    return Taped(combine_rows(left, right), backward, (matrix, rows))


@_follows(np.linalg.cholesky)
def _cholesky(matrix: Taped) -> Value:
    if np.linalg.eigvalsh(matrix.primal)[0] < 1e-8:
        raise refusal("the root of a singular correlation matrix")
    root = np.linalg.cholesky(matrix.primal)
    inverse, halves = np.linalg.inv(root), np.tril(np.ones(root.shape)) - np.eye(len(root)) / 2

    def backward(sweep: Any, node: Taped, adjoint: Any) -> None:
        # From dL = L Phi(L^-1 dC L^-T), where Phi keeps the lower triangle and half the diagonal.
        middle = halves * (root.T @ np.tril(np.moveaxis(adjoint, -1, 0)))
        sweep.add(matrix, np.moveaxis(inverse.T @ middle @ inverse, 0, -1))

    return Taped(root, backward, (matrix,))
