"""The NumPy functions, beyond elementary ufuncs, that can be recorded."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import maximum, minimum
from mcframe.compiler.formulas import ELEMENTARY, fused
from mcframe.numerics.matrices import triangular_root
from mcframe.numerics.normal import inverse_normal
from mcframe.numerics.sums import weighted_sum
from mcframe.numerics.tables import Nodes, entry
from mcframe.replay.graph import PATHS
from mcframe.replay.stacks import Stack, as_stack, broadcast, rearranged, slices
from mcframe.replay.symbols import (
    FUNCTIONS,
    OVER_PATHS,
    UFUNCS,
    Symbol,
    apply,
    is_truth,
    on_values,
    recorded_in,
)

_FEW_NODES = 8


def _follows(*keys: Any) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        for key in keys:
            (UFUNCS if isinstance(key, str) else FUNCTIONS)[key] = function
        return function

    return register


def _graph(*args: Any) -> Any:
    return recorded_in(args).graph  # type: ignore[union-attr]


def _truth(x: Value) -> Value:
    return x if is_truth(x) else x != 0


def _logical(name: str, function: Callable[..., Any]) -> None:
    def bitwise(*args: Any) -> Any:
        if not all(map(is_truth, args)):
            raise _graph(args).refuse("uses a bitwise operator on whole numbers")
        return function(*args)

    UFUNCS[f"logical_{name}"] = lambda *args: function(*map(_truth, args))
    UFUNCS["invert" if name == "not" else f"bitwise_{name}"] = bitwise


_logical("and", np.multiply)
_logical("or", np.maximum)
_logical("xor", lambda a, b: np.where(a, np.logical_not(b), b))
_logical("not", lambda a: np.where(a, False, True))
UFUNCS.update(
    fabs=np.abs,
    ndtri=inverse_normal,
    isnan=lambda x: x.held() != x.held(),
    isinf=lambda x: np.abs(x.held()) == np.inf,
    isfinite=lambda x: np.abs(x.held()) < np.inf,
    fmax=lambda a, b: np.where(np.isnan(a), b, np.where(np.isnan(b), a, np.maximum(a, b))),
    fmin=lambda a, b: -np.fmax(-a, -b),
)
FUNCTIONS.update(broadcast=broadcast)  # type: ignore[call-overload]


@_follows("power", "float_power")
def _power(base: Value, exponent: Value) -> Value:
    if recorded_in(exponent) is not None or np.ndim(exponent) or not abs(exponent) <= 64:
        return apply(ELEMENTARY["power"], (base, exponent))
    if exponent == 0.5:
        return np.sqrt(base)
    if exponent != int(exponent):
        return apply(ELEMENTARY["positive_power"], (base, exponent))
    if exponent in (0, 1):
        return base * 1.0 if exponent else np.ones_like(base, float)
    if exponent < 0:
        return 1.0 / _power(base, -exponent)
    squared = np.square(_power(base, exponent // 2))
    return squared * base if exponent % 2 else squared


@_follows(np.where)
def _where(condition: Value, *choices: Value) -> Value:
    if not choices:
        return on_values(np.where, [condition], {})
    return apply(ELEMENTARY["where"], (_truth(condition), *choices))


@_follows(np.select)
def _select(conditions: Sequence[Value], choices: Sequence[Value], default: Value = 0.0) -> Value:
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = np.where(condition, choice, default)
    return default


@_follows(np.clip, "clip")
def _clip(x: Value, a_min: Value = None, a_max: Value = None, **bounds: Value) -> Value:
    low, high = bounds.get("min", a_min), bounds.get("max", a_max)
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


@_follows(np.round, np.around)
def _round(x: Value, decimals: int = 0) -> Value:
    return np.rint(x * 10.0**decimals) / 10.0**decimals


def _astype(x: Value, dtype: Any) -> Value:
    kind = np.dtype(dtype)
    if kind.kind == "b":
        return np.copy(_truth(x))
    if kind.kind not in "fi" or (kind.itemsize < 8 and not is_truth(x)):
        return x.concrete(f"converts to {kind}").astype(kind)
    return np.trunc(x) if kind.kind == "i" and not is_truth(x) else x * 1.0


def _like(x: Value, fill: Value, dtype: Any = None) -> Value:
    if recorded_in(x) is None:
        return np.ones_like(x, float) * fill
    truth = np.dtype(dtype or x.dtype).kind == "b"
    filled: Any = np.where(True, bool(fill) if truth else fill * 1.0, x)
    for item in filled.items.flat if type(filled) is Stack else [filled]:
        item.is_truth = truth
    return filled


@fused()
def _alarm(alarm: Value, x: Value) -> Value:
    return alarm + 0.0 * x


def _must_be_finite(x: Symbol) -> None:
    graph = x.graph
    graph.alarm = graph.apply(_alarm.formula, graph.alarm, graph.row(graph.held(x.node)))  # type: ignore[attr-defined]


def _with_options(ufunc: Any, method: str, args: Any, options: dict[str, Any]) -> Any:
    if method in ("reduce", "accumulate") and set(options) <= {"axis", "dtype", "keepdims"}:
        return (_reduce if method == "reduce" else _accumulate)(
            ufunc, *args, **{"axis": 0, **options}
        )
    (out,), mask = options.get("out", [None]), options.get("where", True)
    if method != "__call__" or not set(options) <= {"out", "where"} or out is None:
        return on_values(getattr(ufunc, method), args, options, f"{ufunc.__name__}.{method}")
    result = np.where(mask, ufunc(*args), out)
    if not (out.shape and recorded_in(out) is not None):
        if out.shape:
            raise _graph(args, mask).refuse("writes simulated values into a plain array")
        return result
    out[...] = result
    return out


FUNCTIONS.update({"astype": _astype, "alarm": _must_be_finite, "ufunc": _with_options})
FUNCTIONS.update(
    {
        np.shape: operator.attrgetter("shape"),
        np.ndim: operator.attrgetter("ndim"),
        np.size: lambda x, axis=None: x.size if axis is None else x.shape[axis],
        np.copy: lambda x: np.where(True, x, x),
        np.full_like: _like,
        np.zeros_like: lambda x, dtype=None: _like(x, 0.0, dtype),
        np.empty_like: lambda x, dtype=None: _like(x, 0.0, dtype),
        np.ones_like: lambda x, dtype=None: _like(x, 1.0, dtype),
    }
)


def _on_two_paths(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_on_two_paths, value))
    return 2 if isinstance(value, int) and value == PATHS else value


def _moving_one(function: Any) -> Any:
    def move(array: Any, *args: Any, **options: Any) -> Any:
        return rearranged(lambda x: function(x, *_on_two_paths(args), **options), array)

    return move


def _moving_several(function: Any) -> Any:
    def move(arrays: Any, *args: Any, **options: Any) -> Any:
        return rearranged(lambda *xs: function(xs, *args, **options), *arrays)

    return move


_ONE: list[Any] = [
    np.transpose,
    np.moveaxis,
    np.swapaxes,
    np.reshape,
    np.ravel,
    np.squeeze,
    np.flip,
]
_ONE += [np.expand_dims, np.broadcast_to, np.atleast_1d, np.atleast_2d, np.roll, np.tile, np.repeat]
_SEVERAL: list[Any] = [np.stack, np.vstack, np.hstack, np.column_stack, np.concatenate]
FUNCTIONS.update({f: _moving_one(f) for f in _ONE} | {f: _moving_several(f) for f in _SEVERAL})


def _index(array: Symbol, index: Any) -> Value:
    if type(index) is Symbol and array.is_table and not index.is_truth:
        return _take(array, index)
    return rearranged(lambda codes: codes[index], array)


FUNCTIONS["index"] = _index


@_follows(np.take)
def _take(table: Any, index: Any, axis: int | None = None) -> Value:
    if recorded_in(index) is None:
        return rearranged(lambda codes: np.take(codes, index, axis), table)
    size = len(table)
    if np.ndim(table) != 1 or type(table) is Stack or size == PATHS:
        raise _graph(index).refuse("indexes an array by simulated values")
    index = index.held()
    inside = (index >= 0) & (index < size)
    np.where(inside, 0.0, np.nan).must_be_finite()  # type: ignore[attr-defined]
    table = table if type(table) is Symbol else np.asarray(table, float)
    return entry(table, np.where(inside, index, 0.0))


def _reduce(
    ufunc: Any, array: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False
) -> Value:
    parts, axis = slices(array, axis, f"{ufunc.__name__}.reduce")
    parts = [x * 1.0 for x in parts] if ufunc in (np.add, np.multiply) else parts
    result = functools.reduce(ufunc, parts[1:], np.copy(parts[0]))
    return np.expand_dims(result, axis) if keepdims else result


def _accumulate(ufunc: Any, array: Any, axis: Any = None, dtype: Any = None) -> Value:
    parts, axis = slices(array, axis, f"{ufunc.__name__}.accumulate")
    parts = [x * 1.0 for x in parts] if ufunc in (np.add, np.multiply) else parts
    return np.stack(list(itertools.accumulate(parts, ufunc)), axis)


def _any_or_all(ufunc: Any, presumed: bool) -> Any:
    def ask(array: Any, axis: Any = None, keepdims: bool = False) -> Value:
        graph = _graph(array)
        if axis is not None and array.ndim > 1:
            return _reduce(ufunc, _truth(array), axis, keepdims=keepdims)
        items = [array] if type(array) is Symbol else list(array.items.flat)
        if all(item.known is not None for item in items):
            truths = [_truth(item) for item in items]
            return ufunc.reduce([np.ravel(getattr(x, "known", x)) != 0 for x in truths], None)
        # No path may depend on the others, so the answer that a large block would give is safe.
        graph.patience -= 1
        if graph.patience < 0:
            raise graph.refuse("loops until every path meets a condition")
        return np.bool_(presumed)

    return ask


_REDUCTIONS: dict[Any, Any] = {np.sum: np.add, np.prod: np.multiply}
_REDUCTIONS |= {np.max: np.maximum, np.amax: np.maximum, np.min: np.minimum, np.amin: np.minimum}
FUNCTIONS.update({f: functools.partial(_reduce, ufunc) for f, ufunc in _REDUCTIONS.items()})
FUNCTIONS[np.cumsum] = functools.partial(_accumulate, np.add)
FUNCTIONS[np.cumprod] = functools.partial(_accumulate, np.multiply)
FUNCTIONS[np.any] = _any_or_all(np.logical_or, True)
FUNCTIONS[np.all] = _any_or_all(np.logical_and, False)
FUNCTIONS[np.count_nonzero] = lambda array, axis=None: np.sum(_truth(array), axis)


@_follows(np.mean)
def _mean(array: Any, axis: Any = None, keepdims: bool = False) -> Value:
    return _reduce(np.add, array, axis, keepdims=keepdims) / np.size(array, axis)


@_follows(np.average)
def _average(array: Any, axis: Any = None, weights: Any = None) -> Value:
    if weights is None:
        return _mean(array, axis)
    return weighted_sum(zip(weights, slices(array, axis, "average")[0], strict=True)) / sum(weights)


@_follows(np.var)
def _var(array: Any, axis: Any = None, ddof: int = 0) -> Value:
    parts, mean = slices(array, axis, "var")[0], _mean(array, axis)
    return sum((x - mean) ** 2 for x in parts) / (len(parts) - ddof)


FUNCTIONS[np.std] = lambda *args, **options: np.sqrt(_var(*args, **options))


@_follows(np.diff)
def _diff(array: Any, n: int = 1, axis: int = -1) -> Value:
    parts, axis = slices(array, axis, "diff")
    for _ in range(n):
        parts = [after - before for before, after in itertools.pairwise(parts)]
    return np.stack(parts, axis)


@_follows(np.sort)
def _sort(array: Any, axis: int = -1) -> Value:
    rows, axis = slices(array, axis, "sort")
    for i in (i for last in range(1, len(rows)) for i in range(last, 0, -1)):
        rows[i - 1 : i + 1] = np.minimum(*rows[i - 1 : i + 1]), np.maximum(*rows[i - 1 : i + 1])
    return np.stack(rows, axis)


@_follows(np.median)
def _median(array: Any, axis: Any = None) -> Value:
    rows = slices(_sort(array, axis), axis, "median")[0]
    return 0.5 * (rows[len(rows) // 2] + rows[(len(rows) - 1) // 2])


@_follows(np.argmax)
def _argmax(array: Any, axis: Any = None) -> Value:
    best, *rest = slices(array, axis, "argmax")[0]
    place = np.zeros_like(best, float)
    for k, row in enumerate(rest, 1):
        place, best = np.where(row > best, k, place), np.maximum(best, row)
    return place


FUNCTIONS[np.argmin] = lambda array, axis=None: _argmax(-1.0 * array, axis)


@_follows(np.dot, "matmul")
def _dot(left: Any, right: Any) -> Value:
    graph = _graph(left, right)
    left, right = as_stack(graph, left), as_stack(graph, right)
    if not (0 < left.ndim < 3 and 0 < right.ndim < 3):
        raise graph.refuse("multiplies arrays that are not vectors or matrices")
    if left.axis is not None and left.ndim == 2:
        return np.transpose(_dot(np.transpose(right), np.transpose(left)))
    rows = slices(right, 0, "dot")[0]
    if left.ndim == 1:
        return weighted_sum(zip(slices(left, 0, "dot")[0], rows, strict=True))
    return np.stack([weighted_sum(zip(weights, rows, strict=True)) for weights in left.items])


@_follows(np.linalg.cholesky)
def _cholesky(matrix: Any) -> Value:
    if np.linalg.eigvalsh(matrix.known)[0] < 1e-8:
        return np.linalg.cholesky(matrix.concrete("takes the root of a singular matrix"))
    root = triangular_root(as_stack(matrix.graph, matrix).items)
    return as_stack(matrix.graph, [[*row, *[0.0] * (len(root) - len(row))] for row in root])


@_follows(np.searchsorted)
def _searchsorted(nodes: Any, x: Value, side: str = "left") -> Value:
    return sum(((x > node) if side == "left" else (x >= node) for node in nodes), 0.0)


FUNCTIONS[np.digitize] = lambda x, bins, right=False: (
    _searchsorted(bins, x, "left" if right else "right")
    if bins[-1] >= bins[0]
    else on_values(np.digitize, (x, bins, right), {})
)
FUNCTIONS[np.polyval] = lambda p, x: functools.reduce(lambda total, c: total * x + c, p, 0.0 * x)


@fused(continuous=True)
def _add_segment(total: Value, x: Value, start: Value, end: Value, slope: Value) -> Value:
    return total + slope * (minimum(maximum(x, start), end) - start)


@_follows(np.interp)
def _interp(x: Value, xp: Any, fp: Any, left: Value = None, right: Value = None) -> Value:
    is_table = recorded_in(fp) is None or type(fp) is Symbol
    if len(xp) > _FEW_NODES and is_table and recorded_in(xp) is None and np.shape(x) == OVER_PATHS:
        heights = fp if type(fp) is Symbol else np.asarray(fp, float)
        total = Nodes.at(tuple(np.asarray(xp, float).tolist())).interpolate(heights, x)
    else:
        total = fp[0] + 0.0 * x
        for (start, end), (low, high) in zip(*map(itertools.pairwise, (xp, fp)), strict=True):
            total = _add_segment(total, x, start, end, (high - low) / (end - start))
    total = total if left is None else np.where(x < xp[0], left, total)
    return total if right is None else np.where(x > xp[-1], right, total)
