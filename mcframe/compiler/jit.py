"""Compile formulas with numba on first use, and run them on NumPy when that is not possible.

A formula is written once, with the helpers of :mod:`mcframe.compiler.elementary`. Called with
numbers and plain arrays it runs as one SIMD loop. Called with any other array type, or where
numba will not import, the same body runs as array expressions.
"""

from __future__ import annotations

import functools
import hashlib
import os
import threading
import types
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

Function = Callable[..., Any]

# No other fast-math flag: NaN must survive, and sums must keep their order.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_FLOAT = np.dtype(np.float64)

_scalar_forms: dict[Function, Function] = {}
_registered: set[Function] = set()
_lock = threading.RLock()


def _new_lock_after_fork() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock_after_fork)


@functools.cache
def _import_numba() -> Any:
    try:
        import numba

        import mcframe.compiler.intrinsics  # noqa: F401
    except Exception as error:  # A broken install raises more than ImportError.
        warnings.warn(
            f"numba will not import ({error}); mcframe runs on NumPy, several times slower",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return None if numba.config.DISABLE_JIT else numba  # type: ignore[attr-defined]


def _numba() -> Any:
    with _lock:
        return _import_numba()


def inline(formula: Function) -> Function:
    """Let compiled formulas call this one."""
    _scalar_forms[formula] = formula
    return formula


def scalar_form_of(array_form: Function) -> Callable[[Function], Function]:
    """Give the body that compiled code uses in place of ``array_form``."""

    def record(scalar_form: Function) -> Function:
        _scalar_forms[array_form] = scalar_form
        return scalar_form

    return record


def _helpers(function: Function) -> Iterator[Function]:
    for name in function.__code__.co_names:
        helper = function.__globals__.get(name)
        if isinstance(helper, types.FunctionType) and helper in _scalar_forms:
            yield helper
            yield from _helpers(_scalar_forms[helper])


def _with_hint(function: Function) -> Function:
    from mcframe.compiler.intrinsics import interleave

    # The hint must be emitted by the loop itself, not by a function that the loop calls.
    return types.FunctionType(function.__code__, {**function.__globals__, "interleave": interleave})


def _register(helper: Function) -> None:
    from numba.extending import overload

    if helper not in _registered:
        body = _with_hint(_scalar_forms[helper])
        options = {**_OPTIONS, "forceinline": True}
        overload(helper, jit_options=options, strict=False)(lambda *args: body)
        _registered.add(helper)


@functools.cache
def _digest(filename: str) -> bytes:
    return hashlib.sha256(Path(filename).read_bytes()).digest()


def _compile(function: Function, signature: tuple[Any, ...], name: str) -> Function:
    numba, function = _numba(), _with_hint(function)
    helpers = list(_helpers(function))
    for helper in helpers:
        _register(helper)
    bodies = [function, *(_scalar_forms[helper] for helper in helpers)]
    files = {body.__code__.co_filename for body in bodies}
    files |= {__file__, str(Path(__file__).with_name("intrinsics.py"))}
    try:
        # numba's cache watches one file only, so an edited helper would leave stale code.
        stamp = hashlib.sha256(b"".join(sorted(map(_digest, files)))).hexdigest()[:12]
        function.__qualname__ = f"{name}_{stamp}"
        compiled: Function = numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)
    except Exception:  # No folder is writable, or a cache file is damaged.
        compiled = numba.njit(signature, nogil=True, **_OPTIONS)(function)
    return compiled


def _elementwise_loop(formula: Function, is_row: tuple[bool, ...], outputs: int) -> Function:
    from numba import types as nb

    results = [f"out{k}" for k in range(outputs)]
    inputs = [f"in{k}" for k in range(len(is_row))]
    items = [f"{name}[i]" if row else name for name, row in zip(inputs, is_row, strict=True)]
    source = (
        f"def loop({', '.join(results + inputs)}):\n"
        f"    for i in range(out0.size):\n"
        f"        {', '.join(f'{name}[i]' for name in results)} = formula({', '.join(items)})\n"
        f"        interleave()\n"
    )
    scope: dict[str, Any] = {"formula": formula, "__name__": __name__}
    exec(compile(source, __file__, "exec"), scope)
    read, write = nb.Array(nb.float64, 1, "C", readonly=True), nb.Array(nb.float64, 1, "C")
    signature = (write,) * outputs + tuple(read if row else nb.float64 for row in is_row)
    shape = "".join("a" if row else "s" for row in is_row)
    return _compile(scope["loop"], signature, f"{formula.__name__}_{shape}")


def fused(outputs: int = 1, *, continuous: bool = False) -> Callable[[Function], Function]:
    """Run an elementwise formula of floats as one compiled loop over its array arguments.

    The formula returns a tuple when ``outputs`` is more than one. An array type may take the
    whole call over by defining ``__fused__(function, args)``. ``continuous`` promises that the
    result does not jump where a comparison in the formula flips, and that the tape can take the
    formula whole.
    """

    def decorate(formula: Function) -> Function:
        loops: dict[int, Function | None] = {}

        @functools.wraps(formula)
        def run(*args: Any) -> Any:
            key, shape = 0, None
            for arg in args:
                key += key
                if type(arg) is np.ndarray and arg.strides == (8,) and arg.dtype == _FLOAT:
                    if arg.shape != (shape := shape or arg.shape):
                        return irregular(args)
                    key += 1
                elif not isinstance(arg, (float, int)):
                    return irregular(args)
            if shape is None:
                return formula(*args)
            loop = loops[key] if key in loops else compiled(key, args)
            if loop is None:
                with np.errstate(all="ignore"):
                    return formula(*args)
            if outputs == 1:
                loop(result := np.empty(shape), *args)
                return result
            results = [np.empty(shape) for _ in range(outputs)]
            loop(*results, *args)
            return tuple(results)

        def irregular(args: tuple[Any, ...]) -> Any:
            for arg in args:
                if hasattr(arg, "__fused__"):
                    return arg.__fused__(run, args)
            arrays = [arg for arg in args if not isinstance(arg, (float, int))]
            first = arrays[0]
            alike = (
                type(x) is np.ndarray and x.dtype == _FLOAT and x.shape == first.shape
                for x in arrays
            )
            if not (all(alike) and first.ndim and first.size):
                return formula(*args)
            flatten = np.ravel if first.size > 1 else np.ndarray.flatten
            results = run(*(flatten(arg) if np.ndim(arg) else arg for arg in args))
            if outputs == 1:
                return results.reshape(first.shape)
            return tuple(result.reshape(first.shape) for result in results)

        def compiled(key: int, args: tuple[Any, ...]) -> Function | None:
            with _lock:
                if key not in loops:
                    is_row = tuple(type(arg) is np.ndarray for arg in args)
                    loops[key] = _numba() and _elementwise_loop(run, is_row, outputs)
            return loops[key]

        _scalar_forms[run] = formula
        run.continuous = continuous  # type: ignore[attr-defined]
        return run

    return decorate


def kernel(signature: str, *, fallback: Function) -> Callable[[Function], Function]:
    """Compile a hand-written loop on first use; without numba, call ``fallback`` instead.

    ``signature`` lists numba argument types. ``const`` before an array type accepts read-only
    arrays too. Such a loop checks no bounds, so its caller must.
    """

    def parse(argument: str) -> Any:
        from numba.core.sigutils import normalize_signature

        ((kind,), _) = normalize_signature(f"({argument.removeprefix('const ')},)")
        return kind.copy(readonly=True) if argument.startswith("const ") else kind

    def decorate(loop: Function) -> Function:
        chosen: list[Function] = []

        @functools.wraps(loop)
        def run(*args: Any) -> Any:
            if not chosen:
                with _lock:
                    if not chosen and _numba():
                        kinds = tuple(parse(part.strip()) for part in signature.split(";"))
                        chosen.append(_compile(loop, kinds, loop.__name__))
                    elif not chosen:
                        chosen.append(fallback)
            return chosen[0](*args)

        return run

    return decorate
