"""Elementwise formulas that are written once, and run as one SIMD loop.

A formula is plain arithmetic with the helpers of :mod:`mcframe.compiler.elementary`. On arrays it
is one pass over memory, and in a recording it is one operation, whose adjoint is derived from the
same source. On anything else, or without a compiler, its body runs as it stands.
"""

from __future__ import annotations

import ctypes
import functools
from array import array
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
# NumPy's binary interface puts the data pointer first. ndarray.ctypes is ten times slower.
_DATA, _pointer_at = object.__basicsize__, ctypes.c_void_p.from_address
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
        addresses: dict[int, int] = {}

        @functools.wraps(function)
        def run(*args: Any) -> Any:
            pattern, shape = 0, None
            for arg in args[tables:] if tables else args:
                pattern += pattern
                if type(arg) is np.ndarray and arg.strides == (8,) and arg.dtype == _FLOAT:
                    if arg.shape != (shape := shape or arg.shape):
                        return irregular(args)
                    pattern += 1
                elif not isinstance(arg, (float, int)):
                    takes_over = getattr(arg, "__fused__", None)
                    return takes_over(formula, args) if takes_over else irregular(args)
            if shape is None or (tables and not all(map(_is_row, args[:tables]))):
                return as_written(args)
            if pattern not in addresses:
                kinds = (ROW if type(arg) is np.ndarray else SCALAR for arg in args[tables:])
                addresses[pattern] = address_of(value_loop(function, (*[TABLE] * tables, *kinds)))
            results = [np.empty(shape) for _ in range(outputs)]
            if not (addresses[pattern] and _ran(addresses[pattern], (*args, *results), shape[0])):
                with np.errstate(all="ignore"):
                    return function(*args)
            return results[0] if outputs == 1 else tuple(results)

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


def _ran(address: int, operands: tuple[Any, ...], count: int) -> bool:
    """Run a loop on arrays and numbers. False if an array is not aligned."""
    numbers, offsets = array("d", bytes(8 * len(operands))), array("q")
    base = numbers.buffer_info()[0]
    for k, operand in enumerate(operands):
        if type(operand) is np.ndarray:
            distance = _pointer_at(id(operand) + _DATA).value - base  # type: ignore[operator]
            if distance & 7:
                return False
            offsets.append(distance >> 3)
        else:
            numbers[k] = operand
            offsets.append(k)
    call(address, base, offsets.buffer_info()[0], count)
    return True
