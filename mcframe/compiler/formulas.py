"""Elementwise formulas that are written once, and run as one SIMD loop.

A formula is plain arithmetic with the helpers of :mod:`mcframe.compiler.elementary`. On arrays it
is one pass over memory, and in a recording it is one operation, whose adjoint is derived from the
same source. On anything else, or without a compiler, its body runs as it stands.
"""

from __future__ import annotations

import functools
import struct
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.compiler.jit import Function
from mcframe.compiler.loops import ROW, SCALAR, TABLE, value_loop
from mcframe.compiler.machine import address_of, call
from mcframe.compiler.operations import OPERATIONS, on_arrays
from mcframe.compiler.terms import Term

_FLOAT = np.dtype(np.float64)
_FIRST_BYTE = bytes.__basicsize__ - 1
FORMULAS: list[Formula] = []
"""By number."""


@attrs.define(eq=False, repr=False)
class Formula:
    function: Function
    name: str
    outputs: int = 1
    tables: int = 0
    """How many of the first arguments are tables, to be read with ``entries``."""
    continuous: bool = False
    """Whether the result is known not to jump where a comparison in the formula flips."""
    on_numbers: Function = attrs.Factory(lambda self: self.function, takes_self=True)
    number: int = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        FORMULAS.append(self)
        self.number = FORMULAS.index(self)

    @property
    def is_elementary(self) -> bool:
        return self.on_numbers is not self.function


def _elementary(name: str) -> Formula:
    found = functools.cache(lambda: on_arrays(name))  # Some need SciPy, which is slow to import.
    return Formula(functools.partial(Term, name), name, on_numbers=lambda *args: found()(*args))


ELEMENTARY = {name: _elementary(name) for name in OPERATIONS}
"""Each operation as a formula of its own."""


def fused(
    outputs: int = 1, *, tables: int = 0, continuous: bool = False
) -> Callable[[Function], Function]:
    """Make a function a :class:`Formula`. It returns a tuple when ``outputs`` is more than one.

    Another array type takes the call over by defining ``__fused__(formula, args)``.
    """

    def decorate(function: Function) -> Function:
        formula = Formula(function, function.__name__, outputs, tables, continuous)
        callers: dict[int, tuple[Any, ...]] = {}

        @functools.wraps(function)
        def run(*args: Any) -> Any:
            pattern, shape = 0, None
            words: list[Any] = [*map(id, args[:tables])] if tables else []
            for arg in args[tables:] if tables else args:
                pattern += pattern
                if type(arg) is np.ndarray and arg.strides == (8,) and arg.dtype == _FLOAT:
                    if arg.shape != (shape := shape or arg.shape):
                        return irregular(args)
                    pattern += 1
                    words.append(id(arg))
                elif isinstance(arg, (float, int)):
                    words.append(arg)
                else:
                    takes_over = getattr(arg, "__fused__", None)
                    return takes_over(formula, args) if takes_over else irregular(args)
            if shape is None or (tables and not all(map(_is_row, args[:tables]))):
                return as_written(args)
            if pattern not in callers:
                callers[pattern] = _caller(formula, args)
            address, pack, size, arrays = callers[pattern]
            results: Any
            if outputs == 1:
                packed = pack(*words, id(results := np.empty(shape)))
            else:
                packed = pack(*words, *map(id, results := tuple(map(np.empty, [shape] * outputs))))
            if address and call(address, id(packed) + _FIRST_BYTE, size, arrays, shape[0]):
                return results
            with np.errstate(all="ignore"):
                return function(*args)

        def as_written(args: tuple[Any, ...]) -> Any:
            for arg in args:
                if hasattr(arg, "__fused__"):
                    return arg.__fused__(formula, args)
            return function(*args)

        def irregular(args: tuple[Any, ...]) -> Any:
            first, *rest = (arg for arg in args[tables:] if not isinstance(arg, (float, int)))
            alike = (
                type(x) is np.ndarray and x.dtype == _FLOAT and x.shape == first.shape
                for x in (first, *rest)
            )
            if not (all(alike) and first.ndim and first.size):
                return as_written(args)
            flatten = np.ravel if first.size > 1 else np.ndarray.flatten
            flat = (flatten(arg) if np.ndim(arg) else float(arg) for arg in args[tables:])
            results = run(*args[:tables], *flat)
            if outputs == 1:
                return results.reshape(first.shape)
            return tuple(result.reshape(first.shape) for result in results)

        run.formula = formula  # type: ignore[attr-defined]
        return run

    return decorate


def _is_row(value: Any) -> bool:
    return type(value) is np.ndarray and value.strides == (8,) and value.dtype == _FLOAT


def _caller(formula: Formula, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """For arguments of these kinds: the loop, how to pack its operands, and which are arrays."""
    kinds = [ROW if type(arg) is np.ndarray else SCALAR for arg in args]
    kinds[: formula.tables] = [TABLE] * formula.tables
    are_arrays = [kind != SCALAR for kind in kinds] + [True] * formula.outputs
    layout = struct.Struct("".join("q" if x else "d" for x in are_arrays))
    fits = len(are_arrays) < 64  # One word says which are arrays.
    address = address_of(value_loop(formula.function, tuple(kinds))) if fits else 0
    return address, layout.pack, len(are_arrays), sum(x << k for k, x in enumerate(are_arrays))
