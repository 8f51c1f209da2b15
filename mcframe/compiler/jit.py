"""Compile hand-written loops with numba on first use, and fall back to NumPy without it."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import threading
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

Function = Callable[..., Any]

# No other fast-math flag: NaN must survive, and sums must keep their order.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_scalar_forms: dict[Function, Function] = {}
_registered: set[Function] = set()

compiling = threading.RLock()
"""Held during any compilation. A fork waits for it, or the child would inherit numba's locks."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=compiling.acquire,
        after_in_parent=compiling.release,
        after_in_child=compiling._at_fork_reinit,  # type: ignore[attr-defined]
    )


def warn_of_fallback(cause: str) -> None:
    warnings.warn(f"{cause}; mcframe runs on NumPy, several times slower", RuntimeWarning, 3)


@functools.cache
def _import_numba() -> Any:
    try:
        import numba

        import mcframe.compiler.intrinsics  # noqa: F401
    except Exception as error:  # A broken install raises more than ImportError.
        warn_of_fallback(f"numba will not import ({error})")
        return None
    return None if numba.config.DISABLE_JIT else numba  # type: ignore[attr-defined]


def numba_or_none() -> Any:
    with compiling:
        return _import_numba()


def inline(formula: Function) -> Function:
    """Let compiled loops call this function."""
    _scalar_forms[formula] = formula
    return formula


def scalar_form_of(array_form: Function) -> Callable[[Function], Function]:
    """Give the body that compiled loops use in place of ``array_form``."""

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


def _fingerprint(code: types.CodeType, scope: dict[str, Any]) -> str:
    """Of the code in memory and the constants that it names: its file may have changed since."""
    named = (scope.get(name) for name in code.co_names)
    constants = [x for x in named if isinstance(x, int | float | tuple | np.generic)]
    own = [_fingerprint(x, scope) if isinstance(x, types.CodeType) else x for x in code.co_consts]
    return repr((code.co_code, code.co_names, own, constants))


def _compile(function: Function, signature: tuple[Any, ...]) -> Function:
    from mcframe.compiler import intrinsics

    numba, function = numba_or_none(), _with_hint(function)
    helpers = list(_helpers(function))
    for helper in helpers:
        _register(helper)
    # numba's cache watches one file only, so an edited helper would leave stale code.
    bodies = [function, *(_scalar_forms[helper] for helper in helpers), *intrinsics.DEFINITIONS]
    prints = "".join(_fingerprint(body.__code__, body.__globals__) for body in bodies)
    function.__qualname__ += "_" + hashlib.sha256(prints.encode()).hexdigest()[:12]
    with contextlib.suppress(Exception):  # No folder may be writable.
        cached = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
        try:
            cached.compile(signature)
        except Exception:
            cached.recompile()  # This empties a damaged cache.
            cached.compile(signature)
        cached.disable_compile()
        return cached
    return numba.njit(signature, nogil=True, **_OPTIONS)(function)


def _numba_type(argument: str) -> Any:
    from numba.core.sigutils import normalize_signature

    ((kind,), _) = normalize_signature(f"({argument.removeprefix('const ')},)")
    return kind.copy(readonly=True) if argument.startswith("const ") else kind


def kernel(signature: str, *, fallback: Function | None = None) -> Callable[[Function], Function]:
    """Compile a loop on first use. If that fails, call ``fallback``, or else the loop as it is.

    ``signature`` lists numba argument types. ``const`` before an array type accepts read-only
    arrays too. Such a loop checks no bounds, so its caller must.
    """

    def decorate(loop: Function) -> Function:
        @functools.cache
        def compiled() -> Function | None:
            if not numba_or_none():
                return None
            try:
                return _compile(loop, tuple(_numba_type(x.strip()) for x in signature.split(";")))
            except Exception as error:
                warn_of_fallback(f"numba could not compile {loop.__name__} ({error})")
                return None

        chosen: list[Function] = []

        def is_compiled() -> bool:
            if not chosen:
                with compiling:
                    chosen.append(compiled() or fallback or loop)
            return compiled() is not None

        @functools.wraps(loop)
        def run(*args: Any) -> Any:
            if not chosen:
                is_compiled()
            return chosen[0](*args)

        run.is_compiled = is_compiled  # type: ignore[attr-defined]
        return run

    return decorate
