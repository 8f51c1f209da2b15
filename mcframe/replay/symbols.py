"""The stand-in for an array that records what is done to it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcframe.compiler.formulas import ELEMENTARY, Formula
from mcframe.compiler.loops import arguments_of_steps
from mcframe.compiler.operations import COMPARISONS, OPERATIONS
from mcframe.numerics.indicator import sharp_step
from mcframe.numerics.traced import Traced
from mcframe.replay.graph import ONE, PATHS, ZERO, Graph

OVER_PATHS = (PATHS,)
UFUNCS: dict[str, Callable[..., Any]] = {}
"""Ufuncs that are made of other operations, by name. functions.py fills this and the next."""
FUNCTIONS: dict[Any, Callable[..., Any]] = {}

_NUMBERS = frozenset([float, int, np.float64, np.int64])
_KEEP_TRUTH = frozenset(["multiply", "maximum", "minimum", "where", "positive", "absolute"])
_METHODS = frozenset(
    [
        "all",
        "any",
        "argmax",
        "argmin",
        "clip",
        "copy",
        "cumprod",
        "cumsum",
        "dot",
        "max",
        "mean",
        "min",
        "prod",
        "ravel",
        "reshape",
        "round",
        "squeeze",
        "std",
        "sum",
        "swapaxes",
        "take",
        "transpose",
        "var",
    ]
)
_SMOOTH = frozenset(name for name, x in OPERATIONS.items() if x.partials) - {"power"}
_PLAIN_SHAPES = OVER_PATHS, ()
_STEP = sharp_step.formula.number  # type: ignore[attr-defined]
_TIE = 1e-9


class Recorded(NDArrayOperatorsMixin):
    """What a single symbol and a stack of them share."""

    __slots__ = ()
    __hash__ = object.__hash__
    graph: Graph
    shape: tuple[Any, ...]

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self._whole_shape()))
    T = property(np.transpose)

    def _whole_shape(self) -> tuple[int, ...]:
        if any(type(size) is tuple for size in self.shape):
            raise self.graph.refuse("counts the paths that meet a condition")
        return self.shape

    def concrete(self, what: str) -> Any:
        """The plain value of a parameter. Values that differ between paths have none."""
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            return call(ufunc, args)
        if Traced in map(type, args):
            return NotImplemented
        return FUNCTIONS["ufunc"](ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if Traced in types:
            return NotImplemented
        if function in FUNCTIONS:
            return FUNCTIONS[function](*args, **options)
        return on_values(function, args, options)

    def __fused__(self, formula: Formula, args: Sequence[Any]) -> Any:
        return apply(formula, args)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.concrete("makes a plain array, or calls code that does"), dtype)

    def __float__(self) -> float:
        return float(self.concrete("uses float() or a math function"))

    def __int__(self) -> int:
        return int(self.concrete("uses int()"))

    def __round__(self, digits: int | None = None) -> Any:
        return round(float(self), digits)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of a number")
        return self._whole_shape()[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        raise NotImplementedError

    def astype(self, dtype: Any, **options: Any) -> Any:
        return FUNCTIONS["astype"](self, dtype)

    def __getattr__(self, name: str) -> Any:
        if name == "reshape":
            return lambda *shape: np.reshape(self, shape if len(shape) > 1 else shape[0])  # type: ignore[call-overload]
        if name in _METHODS:
            return functools.partial(getattr(np, name), self)
        raise AttributeError(f"a recorded value has no attribute {name!r}")


def _operator(name: str, neutral: int = -1, swapped: bool = False) -> Callable[..., Any]:
    """Arithmetic without NumPy's dispatch, which would triple the time to record."""
    formula, ufunc = ELEMENTARY[name], getattr(np, name)
    merges = name == "multiply"

    def method(self: Symbol, other: Any) -> Any:
        graph, kind, shape = self.graph, type(other), self.shape
        if kind in _NUMBERS:
            node = graph.constant(other)
            if node == neutral:
                return Symbol(graph, self.node, shape)
        elif kind is Symbol and not self.is_truth and (other.shape in (shape, ()) or not shape):
            node, shape = other.node, shape or other.shape
        else:
            return call(ufunc, (other, self) if swapped else (self, other))
        args = (node, self.node) if swapped else (self.node, node)
        if merges and graph.keys[node][0] == graph.keys[self.node][0] == _STEP:
            # One step at the nearer edge can take a far wider ramp than a product of many.
            nearer = graph.apply(
                ELEMENTARY["minimum"], graph.keys[args[0]][1], graph.keys[args[1]][1]
            )
            return Symbol(graph, graph.apply(sharp_step.formula, nearer), shape)  # type: ignore[attr-defined]
        return Symbol(graph, graph.apply(formula, *args), shape)

    return method


def _in_place(name: str) -> Callable[..., Any]:
    def method(self: Symbol, other: Any) -> Any:
        result = getattr(self, f"__{name}__")(other)
        if not self.shape or type(result) is Traced:  # These replace it, and do not change it.
            return result
        self[...] = result
        return self

    return method


class Symbol(Recorded):
    """One node: a number, an array of parameters, or a row over paths.

    The shape of ``row[mask]`` is ``((mask's node,),)``, so that only like selections combine.
    """

    __slots__ = ("graph", "is_truth", "node", "shape")

    def __init__(
        self, graph: Graph, node: int, shape: tuple[Any, ...], is_truth: bool = False
    ) -> None:
        self.graph, self.node, self.shape, self.is_truth = graph, node, shape, is_truth

    __add__, __radd__ = _operator("add", ZERO), _operator("add", ZERO, True)
    __sub__, __rsub__ = _operator("subtract", ZERO), _operator("subtract", swapped=True)
    __mul__, __rmul__ = _operator("multiply", ONE), _operator("multiply", ONE, True)
    __truediv__, __rtruediv__ = _operator("divide", ONE), _operator("divide", swapped=True)
    __iadd__, __isub__, __imul__ = _in_place("add"), _in_place("sub"), _in_place("mul")
    __itruediv__, __ipow__ = _in_place("truediv"), _in_place("pow")

    def __fused__(self, formula: Formula, args: Sequence[Any]) -> Any:
        """The commonest case, rows and numbers, is kept short."""
        graph, nodes = self.graph, []
        if formula.tables or graph.expands:
            return apply(formula, args)
        has_row, values = False, graph.values
        for arg in args:
            if type(arg) is Symbol and arg.shape in _PLAIN_SHAPES:
                nodes.append(arg.node)
                has_row = has_row or (arg.shape is OVER_PATHS and values[arg.node] is None)
            elif type(arg) in _NUMBERS:
                nodes.append(graph.constant(arg))
            else:
                return apply(formula, args)
        return _on_rows(graph, formula, nodes, OVER_PATHS) if has_row else apply(formula, args)

    @property
    def dtype(self) -> Any:
        return np.dtype(bool if self.is_truth else float)

    @property
    def known(self) -> Any:
        """A parameter's value, with no guard on it; None for a row."""
        return self.graph.values[self.node]

    @property
    def is_table(self) -> bool:
        """Whether it is an array of parameters."""
        return type(self.known) is np.ndarray

    def held(self) -> Symbol:
        return Symbol(self.graph, self.graph.held(self.node), self.shape, self.is_truth)

    def must_be_finite(self) -> None:
        """Have any block in which it is not so run on arrays."""
        FUNCTIONS["alarm"](self)

    def concrete(self, what: str) -> Any:
        if self.known is None:
            raise self.graph.refuse(what)
        value = self.graph.take(self.node, what)
        return np.full(self._whole_shape(), value, self.dtype)[()]

    def __bool__(self) -> bool:
        if self.shape:
            raise self.graph.refuse("branches on simulated values")
        return bool(self != 0.0)

    def __format__(self, spec: str) -> str:
        return repr(self) if self.shape else format(self.known, spec)

    def __repr__(self) -> str:
        return "<simulated>" if self.known is None else repr(self.known.tolist())

    def __getitem__(self, index: Any) -> Any:
        if _takes_all(index):
            return self
        if self.is_table and isinstance(index, int | np.integer):
            value = self.known[index]
            start = int(index) % len(self) * np.size(value)
            return Symbol(self.graph, self.graph.view(self.node, start, value), np.shape(value))
        if type(index) is Symbol and index.is_truth and self.shape == index.shape == OVER_PATHS:
            return Symbol(self.graph, self.node, ((index.node,),), self.is_truth)
        return FUNCTIONS["index"](self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        graph = self.graph
        if _takes_all(index):
            new = apply(ELEMENTARY["where"], (True, value, self))
        elif type(index) is Symbol and index.is_truth and self.shape == index.shape == OVER_PATHS:
            chosen = apply(ELEMENTARY["where"], (True, value, self[index]))
            new = apply(ELEMENTARY["where"], (index, Symbol(graph, chosen.node, self.shape), self))
        else:
            raise graph.refuse("assigns to some entries of an array")
        self.node = new.node


def _takes_all(index: Any) -> bool:
    if type(index) is slice:
        return index == slice(None)
    return index is ... or (type(index) is tuple and not index)


def recorded_in(value: Any) -> Recorded | None:
    """The first recorded value in some nested lists."""
    if isinstance(value, Recorded):
        return value
    for item in value if isinstance(value, (list, tuple)) else ():
        if (found := recorded_in(item)) is not None:
            return found
    return None


def on_values(function: Any, args: Any, options: Any, name: str | None = None) -> Any:
    """Call a function that has no recorded form, which only parameters allow."""
    what = f"uses numpy.{name or function.__name__}"

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple) and recorded_in(value) is not None:
            return [plain(item) for item in value]
        return value.concrete(what) if isinstance(value, Recorded) else value

    return function(*map(plain, args), **{key: plain(x) for key, x in options.items()})


def is_truth(value: Any) -> bool:
    return type(value) is bool or getattr(value, "dtype", None) == np.bool_


def call(ufunc: Any, args: Sequence[Any]) -> Any:
    """A plain call of a ufunc."""
    name, first, last = ufunc.__name__, args[0], args[-1]
    if type(first) is Traced or type(last) is Traced:
        return (first if type(first) is Traced else last).__array_ufunc__(ufunc, "__call__", *args)
    if name == "multiply" and type(first) is type(last) is Symbol and first.shape == last.shape:
        return first * last if not first.is_truth else apply(ELEMENTARY[name], args)
    if name in _SMOOTH and type(first) is Symbol and not first.is_truth and first.known is None:
        graph, formula = first.graph, ELEMENTARY[name]
        if len(args) == 1:
            return Symbol(graph, graph.apply(formula, first.node), first.shape)
        if type(last) in _NUMBERS or (type(last) is Symbol and last.shape in (first.shape, ())):
            other = last.node if type(last) is Symbol else graph.constant(last)
            return Symbol(graph, graph.apply(formula, first.node, other), first.shape)
    if name in UFUNCS:
        return UFUNCS[name](*args)
    if name not in OPERATIONS:
        return on_values(ufunc, args, {})
    if name == "add" and all(map(is_truth, args)):
        name = "maximum"
    return apply(ELEMENTARY[name], args)


def _nodes(
    graph: Graph, args: Sequence[Any], tables: int = 0
) -> tuple[list[int], tuple[Any, ...]] | None:
    """Each argument's node, and their common shape. None if they make a stack of rows."""
    nodes, shape = [], ()
    for arg in args[tables:]:
        own: Any = ()
        if type(arg) is Symbol:
            node, own = arg.node, arg.shape
        elif type(arg) in _NUMBERS:
            node = graph.constant(arg)
        elif isinstance(arg, Recorded) or recorded_in(arg) is not None:
            return None
        else:
            array = np.asarray(arg)
            own = array.shape
            if array.dtype.kind not in "fiub" or isinstance(arg, np.ma.MaskedArray):
                raise graph.refuse("uses numbers that are not real")
            if own in ((), (1,)) or (own == OVER_PATHS and (array == array[0]).all()):
                node, own = graph.constant(float(array.flat[0])), own * (own != (1,))
            elif own == OVER_PATHS:
                raise graph.refuse("uses an array over paths that did not come from the path")
            elif PATHS in own or not any(type(x) is Symbol and x.shape == own for x in args):
                return None
            else:
                node = graph.table(array)
        if own and shape and own != shape:
            return None
        nodes.append(node)
        shape = shape or own
    return nodes, shape


def apply(formula: Formula, args: Sequence[Any]) -> Any:
    """Record a formula on arguments of which at least one is recorded."""
    for arg in args:
        if type(arg) is Traced:
            return arg.__fused__(formula, args)
    graph = recorded_in(args).graph  # type: ignore[union-attr]
    found = _nodes(graph, args, formula.tables)
    if found is None:
        return FUNCTIONS["broadcast"](formula, args)
    nodes, shape = found[0], OVER_PATHS if found[1] == OVER_PATHS else found[1]
    if formula.is_elementary:
        return _elementary(graph, formula, args, nodes, shape)
    values = [graph.values[node] for node in nodes]
    on_rows = any(value is None for value in values)
    if formula.tables:
        tables = [x.node if type(x) is Symbol else graph.table(x) for x in args[: formula.tables]]
        makes_table = shape not in _PLAIN_SHAPES and not on_rows
        nodes = [*tables, nodes[0] if makes_table else graph.row(nodes[0]), *nodes[1:]]
    elif formula is sharp_step.formula:  # type: ignore[attr-defined]
        if not on_rows:
            return (args[0] > 0.0) * 1.0
    elif (graph.expands and not formula.continuous) or not (
        on_rows or (formula.continuous and formula.outputs == 1 and any(map(np.ndim, values)))
    ):
        return formula.function(*args)
    return _on_rows(graph, formula, nodes, shape)


def _on_rows(graph: Graph, formula: Formula, nodes: list[int], shape: tuple[Any, ...]) -> Any:
    node = graph.apply(formula, *nodes)
    if not formula.continuous and arguments_of_steps(formula.function, len(nodes)):
        graph.remark(node, "takes a branch that depends on the inputs")
    if formula.outputs == 1:
        return Symbol(graph, node, shape)
    return tuple([Symbol(graph, node + k, shape) for k in range(formula.outputs)])


def _elementary(
    graph: Graph, formula: Formula, args: Sequence[Any], nodes: list[int], shape: tuple[Any, ...]
) -> Any:
    name = formula.name
    truth = name in _KEEP_TRUTH and all(map(is_truth, args[name == "where" :]))
    if name == "where" and nodes[0] in (ZERO, ONE):
        return Symbol(graph, nodes[2 - nodes[0]], shape, truth)
    node = graph.apply(formula, *nodes)
    value, is_comparison = graph.values[node], name in COMPARISONS
    if OPERATIONS[name].partials is not None:
        if name == "sqrt" and value is not None and not np.ndim(value) and value == 0:
            graph.pin(node, "takes the root of a parameter at zero")
        return Symbol(graph, node, shape, truth)
    what = "compares values that depend on the inputs" if is_comparison else f"uses numpy.{name}"
    if value is None:
        graph.remark(node, what)
        return Symbol(graph, node, shape, is_comparison)
    graph.guards.add(node)
    first, last = graph.values[nodes[0]], graph.values[nodes[-1]]
    on_edge = abs(first - last) <= _TIE * max(np.max(abs(first)), 1e-3)
    if nodes[0] != nodes[-1] if is_comparison and np.any(on_edge) else not is_comparison:
        for arg in nodes:
            graph.pin(arg, what)
    if shape and not np.ndim(value):
        return Symbol(graph, graph.constant(value), shape, is_comparison)
    return value.astype(bool) if is_comparison else value
