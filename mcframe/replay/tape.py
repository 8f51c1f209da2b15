"""An array type that records how it was computed, so that derivatives can run backward.

Values form a graph that is never changed, so blocks on different threads can share the part that
depends on parameters alone. Paths are always the last axis.
"""

from __future__ import annotations

import contextlib
import itertools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log
from mcframe.numerics.indicator import primal, ramp_width, smooth_step
from mcframe.numerics.simd_array import as_plain, fast_power
from mcframe.replay.compiled_adjoint import compiled_adjoint
from mcframe.replay.derivative_rules import COMPARISONS, RULES, TapeError

_STEPS = frozenset(["sign", "floor", "ceil", "rint", "trunc", "heaviside", "signbit"])
_CORNERS = COMPARISONS | {"maximum", "minimum", "absolute"}
_TESTS = frozenset(["isnan", "isinf", "isfinite"])
_FAST: dict[str, Any] = {"exp": exp, "log": log, "power": fast_power}

FUNCTIONS: dict[Any, Callable[..., Any]] = {}
"""NumPy functions that the tape follows; tape_functions.py fills it."""

_order = itertools.count()
_local = threading.local()


@attrs.define
class Findings:
    """What the tape noticed about the code that it followed."""

    jump: str | None = None
    """The first place where the result may jump with the inputs, so that derivatives miss it."""
    smoothed: bool = False
    corner_share: float = 0.0
    """If above 0, the slope at a corner turns over this share of the paths' spread."""
    edges: list[Taped] | None = None
    """If wanted: values shared by all paths, at whose zeros the result kinks or jumps."""


@contextlib.contextmanager
def watching() -> Iterator[Findings]:
    """Collect the findings of this thread."""
    _local.findings = findings = Findings()
    try:
        yield findings
    finally:
        _local.findings = None


def _caller() -> str:
    frame: Any = sys._getframe(1)
    inner = ("mcframe.replay", "mcframe.compiler", "mcframe.numerics", "numpy")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inner):
        frame = frame.f_back
    return ".".join(x for x in frame.f_code.co_qualname.split(".") if "<" not in x) or "a lambda"


def note_jump(what: str) -> None:
    findings = getattr(_local, "findings", None)
    if findings and findings.jump is None:
        findings.jump = f"{_caller()} {what}"


def _edges() -> list[Taped] | None:
    return getattr(getattr(_local, "findings", None), "edges", None)


def note_edge(gap: Any) -> None:
    """Something changes when ``gap`` rises above zero."""
    edges = _edges()
    if edges is not None and type(gap) is Taped and gap.ndim == 1 and np.ptp(gap.primal) == 0:
        edges.append(gap)


def _gap(name: str, args: Sequence[Any]) -> Any:
    """For a function with a corner: how far past it the arguments are. A tie is not past it."""
    if name == "absolute":
        return args[0]
    first, second = args
    if name in ("maximum", "minimum"):
        # At a tie the fixed level holds, as a lookback's running extreme does.
        moving, fixed = args if type(first) is Taped else (second, first)
        return moving - fixed if name == "maximum" else fixed - moving
    return first - second if name in ("greater", "less_equal") else second - first


def _corner_share() -> float:
    return getattr(getattr(_local, "findings", None), "corner_share", 0.0)


def _with_rounded_slope(name: str, args: Sequence[Any]) -> Taped | None:
    """A maximum, minimum or absolute value that is exact, but whose derivative does not jump."""
    gap = args[0] if name == "absolute" else args[0] - args[1]
    width = ramp_width(gap.primal, _corner_share()) if gap.ndim == 1 else 0.0
    if not width:
        return None
    values = [as_plain(primal(arg)) for arg in args]
    share = smooth_step(gap.primal, width)
    if name == "absolute":
        return Taped(np.abs(*values), "multiply", (gap, 2.0 * share - 1.0))
    rest = args[1] if name == "maximum" else args[0]
    part = gap * (share if name == "maximum" else -share)
    return Taped(getattr(np, name)(*values), "add", (part, _kept(rest)))


def refusal(what: str) -> TapeError:
    return TapeError(
        f"{_caller()} uses {what} on a differentiated value, which the tape cannot follow"
    )


def _kept(arg: Any) -> Any:
    """An argument as it will still be when the sweep comes back to it."""
    arg = as_plain(arg)
    if type(arg) is np.ndarray and arg.flags.writeable:
        return arg.copy()
    if isinstance(arg, tuple):
        if any(isinstance(item, Taped) for item in arg):
            raise refusal("a list in place of np.stack")
        return np.array(arg)
    return arg


class Taped(NDArrayOperatorsMixin):
    """A number or array, with the operation and the arguments that gave it."""

    __slots__ = ("after_ramp", "args", "order", "primal", "rule")
    __hash__ = object.__hash__

    def __init__(self, value: Any, rule: Any = None, args: Sequence[Any] = ()) -> None:
        """``rule`` is a ufunc's name, a CompiledAdjoint, or ``rule(sweep, node, adjoint)``."""
        self.primal, self.rule, self.args, self.order = value, rule, args, next(_order)
        self.after_ramp: bool = any(type(arg) is Taped and arg.after_ramp for arg in args)

    shape = property(lambda self: np.shape(self.primal))
    ndim = property(lambda self: np.ndim(self.primal))
    size = property(lambda self: np.size(self.primal))
    dtype = np.dtype(np.float64)

    def __array_ufunc__(self, ufunc: Any, method: Any, *args: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method == "reduce" and name in ("add", "multiply", "maximum", "minimum"):
            return FUNCTIONS["reduce"](ufunc, *args, **options)
        if "out" in options:
            raise refusal(f"numpy.{name} in place, as in total += x with a plain array total,")
        if method != "__call__" or options:
            raise refusal(f"numpy.{name}.{method} with {sorted(options)}")
        if name in _CORNERS and _edges() is not None:
            note_edge(_gap(name, args))
        rounds = name in _CORNERS - COMPARISONS and _corner_share()
        if rounds and (rounded := _with_rounded_slope(name, args)) is not None:
            return rounded
        if name in RULES:
            return elementwise(name, _FAST.get(name, ufunc), args)
        if name == "matmul":
            return FUNCTIONS[np.dot](*args)
        values = [primal(arg) for arg in args]
        if name in COMPARISONS:
            gap = np.subtract(*values)
            if args[0] is not args[1] and (np.ptp(gap) > 0 or not np.all(gap)):
                note_jump("compares values that depend on the inputs")
        elif name in _STEPS:
            note_jump(f"uses numpy.{name}")
        elif name not in _TESTS:
            raise refusal(f"numpy.{name}")
        return ufunc(*values)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function not in FUNCTIONS:
            raise refusal(f"numpy.{function.__name__}")
        return FUNCTIONS[function](*args, **options)

    def __fused__(self, function: Any, args: Sequence[Any]) -> Any:
        args = [_kept(arg) for arg in args]
        values = [primal(arg) for arg in args]
        arrays = [x for x in values if np.ndim(x)]
        shows_corners = _edges() is not None or (_corner_share() and not function.continuous)
        if (
            shows_corners
            or not arrays
            or any(x.shape != arrays[0].shape or x.dtype != self.dtype for x in arrays)
        ):
            return function.__wrapped__(*args)
        adjoint = compiled_adjoint(function, tuple(type(arg) is Taped for arg in args))
        if adjoint.branches and not function.continuous:
            note_jump("takes a branch that depends on the inputs")
        result = function(*values)
        outputs = result if isinstance(result, tuple) else (result,)
        call = Taped(outputs, adjoint, args)
        picked = tuple(Taped(output, k, (call,)) for k, output in enumerate(outputs))
        return picked if isinstance(result, tuple) else picked[0]

    def smoothed_indicator(self) -> Value:
        """A ramp in place of the step at zero, if the paths are spread out around it."""
        note_edge(self)
        width = ramp_width(self.primal)
        if self.after_ramp:
            note_jump("takes an indicator of a sum of indicators")
        elif width == 0 and np.any(np.abs(self.primal) < 1e-9):
            note_jump("takes an indicator exactly on its edge")
        if width == 0:
            return np.greater(self.primal, 0.0) * 1.0
        ramp = smooth_step(self, width)
        ramp.after_ramp = True
        if findings := getattr(_local, "findings", None):
            findings.smoothed = True
        return ramp

    # Without the in-place forms, x += y makes a new value, as it does for a number.
    def __iadd__(self, other: Any) -> Any:
        return NotImplemented

    __isub__ = __imul__ = __itruediv__ = __ipow__ = __iadd__

    def __getitem__(self, index: Any) -> Any:
        return self if isinstance(index, tuple) and not index else FUNCTIONS["index"](self, index)

    def __len__(self) -> int:
        return len(self.primal)

    def __iter__(self) -> Iterator[Taped]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self != 0.0)

    def __format__(self, spec: str) -> str:
        return format(self.primal, spec)

    def __repr__(self) -> str:
        return f"Taped({self.primal!r})"

    def __float__(self) -> float:
        raise refusal("float() or a math function")

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise refusal("numpy.asarray, or a list in place of np.stack,")

    def __setitem__(self, index: Any, value: Any) -> None:
        raise refusal("assignment to an element")

    def __getattr__(self, name: str) -> Any:
        if name in ("sum", "mean", "max", "min", "prod", "cumsum", "clip", "copy", "any", "all"):
            return lambda *args, **options: getattr(np, name)(self, *args, **options)
        raise AttributeError(f"the tape cannot follow ndarray.{name} on a differentiated value")


def elementwise(name: str, function: Callable[..., Any], args: Sequence[Any]) -> Taped:
    """Apply a function that has an entry in RULES."""
    args = [arg if type(arg) is Taped or type(arg) is float else _kept(arg) for arg in args]
    values = [arg.primal if type(arg) is Taped else arg for arg in args]
    result = function(*values)
    if name == "sqrt" and np.ndim(result) == 0 and result == 0:
        note_jump("takes the root of a parameter at zero")
    return Taped(result, name, args)
