"""Machine code for loops, kept for the life of the process."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from mcframe.compiler.assembly import LANES, assembly
from mcframe.compiler.bits import call_loop, word_at
from mcframe.compiler.jit import compiling, kernel, numba_or_none, warn_of_fallback
from mcframe.compiler.loops import Loop

_names = itertools.count()
# NumPy's binary interface puts the data pointer first. ndarray.ctypes is ten times slower.
_DATA = object.__basicsize__


@functools.cache
def _engine() -> tuple[Any, Any]:
    from llvmlite import binding as llvm

    # numba has set LLVM up, and knows which features of this processor can be used.
    from numba.core.registry import cpu_target

    triple, name, features = cpu_target.target_context.codegen().magic_tuple()
    machine = llvm.Target.from_triple(triple).create_target_machine(name, features, jit=True)
    return llvm, llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


@functools.cache
def _compiled(loop: Loop, widths: tuple[int, ...]) -> int:
    try:
        llvm, engine = _engine()
        name = f"mcframe_loop_{next(_names)}"
        text, calls = assembly(loop, name, widths)
        # LLVM would end the process at a name that it cannot find.
        if missing := [call for call in calls if not llvm.address_of_symbol(call)]:
            raise LookupError(f"the C library has no {missing[0]}")
        module = llvm.parse_assembly(text)
        module.verify()
        engine.add_module(module)
        engine.finalize_object()
        return int(engine.get_function_address(name))
    except Exception as error:
        warn_of_fallback(f"a formula could not be compiled ({error})")
        return 0


def can_compile() -> bool:
    with compiling:
        return bool(numba_or_none() and call.is_compiled())  # type: ignore[attr-defined]


def address_of(loop: Loop, *, single: bool = False) -> int:
    """Where a loop's machine code is, or 0 if there is none. ``single`` is for a count of 1."""
    with compiling:
        return _compiled(loop, (1,) if single else (LANES, 1)) if can_compile() else 0


@kernel("i8; i8; i8; i8; i8")
def call(address: int, words: int, size: int, arrays: int, count: int) -> bool:
    """Run a loop on the ``size`` operands that are packed at ``words``, unless one is not aligned.

    Each is a float or, where its bit of ``arrays`` is set, the ``id`` of an array.
    """
    offsets = np.empty(size, np.int64)
    for k in range(size):
        place = words + 8 * k
        distance = (word_at(word_at(place) + _DATA) if arrays >> k & 1 else place) - words
        if distance & 7:
            return False
        offsets[k] = distance >> 3
    call_loop(address, words, np.int64(offsets.ctypes.data), count)
    return bool(offsets[0] == offsets[0])  # The read keeps the offsets alive through the call.
