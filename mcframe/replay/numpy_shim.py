"""Record ``np.array([a, b])``, ``np.min([a, b], axis=0)`` and ``np.zeros(path.size)``.

NumPy gives an array type no say in these: it converts a list before it looks inside, and makes new
arrays itself. So when a recording fails in a module of the user's, it is tried again with that
module's name for NumPy bound to a shim. On every other thread the shim is NumPy, and the name is
bound back as soon as the recording ends.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import importlib
import threading
import types
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mcframe.replay.graph import PATHS, Graph
from mcframe.replay.stacks import as_stack, simplest
from mcframe.replay.symbols import Recorded, recorded_in

_local = threading.local()
_lock = threading.Lock()
_users: collections.Counter[int] = collections.Counter()


def _stacked(value: Any) -> Any:
    found = recorded_in(value) if isinstance(value, list | tuple) else None
    return value if found is None else simplest(as_stack(found.graph, value))


def _converting(function: Any, first: Any, *args: Any, **options: Any) -> Any:
    if not isinstance(value := _stacked(first), Recorded):
        return function(first, *args, **options)
    dtype = options.get("dtype", args[0] if args else None)
    if dtype is not None and dtype != value.dtype:  # type: ignore[attr-defined]
        return value.astype(dtype)
    return np.copy(value) if function is np.array else value


def _making(function: Any, shape: Any, *args: Any, **options: Any) -> Any:
    if PATHS not in np.ravel(shape):
        return function(shape, *args, **options)
    if function is np.full and recorded_in(args) is not None:
        return _making(np.ones, shape) * args[0]
    made = (np.zeros if function is np.empty else function)(shape, *args, **options)
    return simplest(as_stack(_local.graph, made))


def _calling(function: Any, *args: Any, **options: Any) -> Any:
    return function(*map(_stacked, args), **options)


class _Ufunc:
    def __init__(self, ufunc: Any) -> None:
        self._ufunc = ufunc

    def __call__(self, *args: Any, **options: Any) -> Any:
        return _calling(self._ufunc, *args, **options)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._ufunc, name)
        return functools.partial(_calling, found) if callable(found) else found


class _Shim(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        found = getattr(np, name)
        if not getattr(_local, "graph", None) or isinstance(found, type) or not callable(found):
            return found
        if isinstance(found, np.ufunc):
            return _Ufunc(found)
        if name in ("array", "asarray", "asanyarray", "ascontiguousarray"):
            return functools.partial(_converting, found)
        makes = name in ("zeros", "ones", "empty", "full")
        return functools.partial(_making if makes else _calling, found)

    def __reduce__(self) -> Any:
        return importlib.import_module, ("numpy",)


_SHIM = _Shim("numpy")


def names_numpy(scope: dict[str, Any]) -> bool:
    """Whether a module is the user's, and has imported NumPy."""
    is_ours = str(scope.get("__name__")).startswith("mcframe.")
    return not is_ours and any(x is np or x is _SHIM for x in list(scope.values()))


def _rebind(scopes: Sequence[dict[str, Any]], change: int) -> None:
    with _lock:
        for scope in scopes:
            _users[id(scope)] += change
            names = [name for name, x in list(scope.items()) if x is np or x is _SHIM]
            scope.update(dict.fromkeys(names, _SHIM if _users[id(scope)] else np))


@contextlib.contextmanager
def shimmed(scopes: Sequence[dict[str, Any]], graph: Graph) -> Iterator[None]:
    outer, _local.graph = getattr(_local, "graph", None), graph
    _rebind(scopes, 1)
    try:
        yield
    finally:
        _rebind(scopes, -1)
        _local.graph = outer
