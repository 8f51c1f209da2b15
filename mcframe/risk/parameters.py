"""Find the numbers that an object holds, and make copies with some of them changed."""

from __future__ import annotations

import copy
import dataclasses
import functools
import inspect
import types
from collections.abc import Collection, Iterator, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from mcframe.arrays import is_recorded, read_only
from mcframe.dynamics.base import Model
from mcframe.overrides import evolved, is_made_from_fields, is_ours, with_attributes
from mcframe.validation import is_number

Address: TypeAlias = tuple[Any, ...]
"""Field names, keys and indices, from a root object down to one number or array."""

_DEEPEST = 8
_INERT = str, bytes, bool, type, types.ModuleType, type(None), range, np.ufunc, np.bool_


def _is_pandas(thing: Any) -> bool:
    return type(thing).__module__.startswith("pandas") and hasattr(thing, "items")


def is_indexed(thing: Any) -> bool:
    """Whether its parts are items, and not attributes."""
    is_sequence = isinstance(thing, tuple | list) and not hasattr(thing, "_fields")
    return is_sequence or isinstance(thing, Mapping) or _is_pandas(thing)


def attributes_of(thing: Any) -> dict[str, Any]:
    kind = type(thing)
    slots = [
        name for base in kind.__mro__ for name in np.atleast_1d(vars(base).get("__slots__", ()))
    ]
    if attrs.has(kind):  # Its other slots are caches, which reading would fill.
        slots = [x for x in slots if x in attrs.fields_dict(kind)]
    names = [*getattr(thing, "__dict__", ()), *(str(x) for x in slots if hasattr(thing, x))]
    cached = functools.cached_property
    return {
        name: getattr(thing, name)
        for name in names
        if not (name.startswith("__") or isinstance(getattr(kind, name, None), cached))
    }


def _class_numbers(thing: Any) -> dict[str, Any]:
    """Floats that a user's model keeps on its class."""
    bases = (base for base in type(thing).__mro__ if not is_ours(base))
    names = (name for base in bases for name, x in vars(base).items() if isinstance(x, float))
    return {name: getattr(thing, name) for name in names} if isinstance(thing, Model) else {}


def _cells(function: Any) -> dict[str, Any]:
    """What a function has closed over, or has as defaults."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    named = function.__code__.co_varnames[: function.__code__.co_argcount]
    defaults = zip(named[::-1], (function.__defaults__ or ())[::-1], strict=False)
    closed = {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
    return {**closed, **dict(defaults), **(function.__kwdefaults__ or {})}


def _alike(first: Any, second: Any, depth: int = 0) -> bool:
    if first is second or depth > _DEEPEST:
        return True
    if is_number(first) or isinstance(first, np.ndarray):
        is_real = np.asarray(first).dtype.kind == np.asarray(second).dtype.kind == "f"
        return bool(np.array_equal(first, second, equal_nan=is_real))
    if isinstance(first, _INERT) or type(first) is not type(second):
        return isinstance(first, _INERT) and bool(first == second)
    mine, others = (_contents(x) for x in (first, second))
    return mine.keys() == others.keys() and all(_alike(mine[k], others[k], depth + 1) for k in mine)


def _contents(thing: Any) -> dict[Any, Any]:
    if isinstance(thing, tuple | list):
        return dict(enumerate(thing))
    if isinstance(thing, types.FunctionType):
        return _cells(thing)
    return dict(thing.items()) if is_indexed(thing) else attributes_of(thing)


def _construct(thing: Any, arguments: Mapping[str, Any]) -> Any:
    call = inspect.signature(type(thing).__init__).bind_partial()
    call.arguments.update({next(iter(call.signature.parameters)): None, **arguments})
    return type(thing)(*call.args[1:], **call.kwargs)


def _arguments(thing: Any) -> dict[str, Any] | None:
    """What a plain object was made from, if it derives anything and that makes it again."""
    kind, own = type(thing), attributes_of(thing)
    if not isinstance(kind.__init__, types.FunctionType):
        return {}
    try:
        signature = inspect.signature(kind.__init__)
        names = list(signature.parameters)[1:]
        if made := getattr(thing, "__made_from__", None):
            call = signature.bind(thing, *made.args, **made.options)
            call.apply_defaults()
            given = {name: call.arguments[name] for name in names}
        else:
            given = {name: own[name if name in own else f"_{name}"] for name in names}
        sources = {id(x) for x in given.values()}
        derived = [x for x in own.values() if not (id(x) in sources or isinstance(x, _INERT))]
        if not derived and len({id(x) for x in own.values()}) == len(own):
            return {}
        # An attribute may have been set since.
        for arguments in given, {name: own.get(name, x) for name, x in given.items()}:
            again = attributes_of(_construct(thing, arguments))
            if all(_alike(x, own.get(name)) for name, x in again.items()):
                return arguments
    except Exception:
        return None
    return None


def _is_its_fields(thing: Any) -> bool:
    """Whether its declared fields are all that it holds, whatever its ``__init__`` takes."""
    kind = type(thing)
    if is_made_from_fields(kind):
        return True
    inherits = any(attrs.has(x) and is_made_from_fields(x) for x in kind.__mro__)
    return inherits and set(attributes_of(thing)) <= set(attrs.fields_dict(kind))


def fields_of(thing: Any) -> dict[Any, Any] | None:
    """The parts that could hold parameters, or None if it cannot be made again with others."""
    kind = type(thing)
    if is_indexed(thing) or isinstance(thing, types.FunctionType):
        return _contents(thing)
    if isinstance(thing, tuple) and hasattr(thing, "_fields"):
        return dict(zip(thing._fields, thing, strict=True))
    if isinstance(thing, functools.partial):
        return {**thing.keywords, "args": thing.args, "func": thing.func}
    if _is_its_fields(thing):
        fields: Any = attrs.fields(kind) if attrs.has(kind) else dataclasses.fields(thing)
        derived = _derived(thing)
        names = [
            field.name
            for field in fields
            if field.init
            and field.name not in derived
            and field.metadata.get("parameter", True)
            and field.type not in (int, "int", "int | None")
        ]
        declared = {field.name for field in fields}
        shared = {name: x for name, x in _class_numbers(thing).items() if name not in declared}
        return {**{name: getattr(thing, name) for name in names}, **shared}
    if (arguments := _arguments(thing)) is None:
        return None
    own = attributes_of(thing)
    later = set(own) - set(attributes_of(_construct(thing, arguments))) if arguments else own
    return {
        **_class_numbers(thing),
        **arguments,
        **{name: own[name] for name in own if name in later},
    }


def _holds_numbers(thing: Any, depth: int = 0) -> bool:
    if is_number(thing) or isinstance(thing, np.ndarray | complex):
        return True
    parts = () if isinstance(thing, _INERT) or depth > 3 else _contents(thing).values()
    is_opaque = not (
        parts or isinstance(thing, _INERT) or is_indexed(thing) or inspect.isroutine(thing)
    )
    return is_opaque or any(_holds_numbers(part, depth + 1) for part in parts)


def numbers_in(thing: Any, address: Address = (), seen: Any = ()) -> Iterator[tuple[Address, Any]]:
    """Every real number and array that an object holds, at any depth.

    A part whose numbers cannot be moved comes with None.
    """
    if is_number(thing) or (isinstance(thing, np.ndarray) and thing.dtype.kind in "fiu"):
        if np.size(thing) and np.all(np.isfinite(np.asarray(thing, float))):
            yield address, thing
        return
    if isinstance(thing, _INERT) or id(thing) in seen or len(address) > _DEEPEST:
        return
    is_library_function = isinstance(thing, types.FunctionType) and (
        is_ours(thing) or str(thing.__module__).startswith(("numpy", "scipy"))
    )
    is_foreign = type(thing).__module__.startswith(("numpy", "scipy", "QuantLib"))
    fields = {} if is_library_function else None if is_foreign else fields_of(thing)
    if not fields and not (is_ours(thing) or is_library_function) and (address or fields is None):
        yield from [(address, None)] * _holds_numbers(thing)
    for key, part in (fields or {}).items():
        yield from numbers_in(part, (*address, key), (*seen, id(thing)))


def hidden_numbers(model: Any) -> list[str]:
    """Numbers that a model's functions take from a module or an enclosing scope."""
    methods = [x for base in type(model).__mro__ if not is_ours(base) for x in vars(base).values()]
    held = [x for x in (fields_of(model) or {}).values() if isinstance(x, types.FunctionType)]
    found: dict[str, Any] = {}
    for function in (*methods, *held):
        if isinstance(function, types.FunctionType) and not function.__name__.startswith("__"):
            if function not in held:
                found |= _cells(function)
            found |= {name: function.__globals__.get(name) for name in function.__code__.co_names}
    return [
        name
        for name, x in found.items()
        if isinstance(x, float | np.ndarray | dict | types.SimpleNamespace)
        and name not in dir(model)
        and _holds_numbers(x)
    ]


def part_of(thing: Any, key: Any) -> Any:
    if is_indexed(thing):
        return thing[key]
    own = {} if _is_its_fields(thing) else fields_of(thing) or {}
    return own[key] if key in own else getattr(thing, key)


def value_at(thing: Any, address: Address) -> Any:
    return functools.reduce(part_of, address, thing)


def replaced(thing: Any, changes: Mapping[Address, Any]) -> Any:
    """A copy with new values at some addresses. Each object on the way is made again once."""
    if () in changes:
        return changes[()]
    nested: dict[Any, dict[Address, Any]] = {}
    for (key, *rest), value in changes.items():
        nested.setdefault(key, {})[tuple(rest)] = value
    new = {
        key: inner[()] if () in inner else replaced(part_of(thing, key), inner)
        for key, inner in nested.items()
    }
    if is_indexed(thing) or isinstance(thing, tuple | types.FunctionType | functools.partial):
        return _with_items(thing, new)
    kind = type(thing)
    if _is_its_fields(thing):
        fields: Any = attrs.fields(kind) if attrs.has(kind) else dataclasses.fields(thing)
        made = {getattr(x, "alias", x.name): new.pop(x.name) for x in fields if x.name in new}
        # Built-in classes derive nothing at construction, so symbols can skip their checks.
        if is_ours(thing) and any(map(is_recorded, changes.values())):
            return with_attributes(
                thing, {x.name: made[x.alias] for x in fields if x.alias in made}
            )
        made |= _unset(thing, _derived(thing))
        twin = (evolved if attrs.has(kind) else dataclasses.replace)(thing, **made)  # type: ignore[operator]
        return with_attributes(twin, new) if new else twin
    if arguments := _arguments(thing):
        twin = _construct(thing, {name: new.pop(name, x) for name, x in arguments.items()})
        later = {k: x for k, x in attributes_of(thing).items() if k not in attributes_of(twin)}
        return with_attributes(twin, later | new)
    return with_attributes(thing, new)


def _unset(thing: Any, names: Collection[str]) -> dict[str, Any]:
    """The arguments that make a class work some fields out again."""
    fields: Any = attrs.fields(type(thing)) if attrs.has(type(thing)) else dataclasses.fields(thing)
    return {
        getattr(x, "alias", x.name): None if x.default is None else attrs.NOTHING
        for x in fields
        if x.name in names
    }


def _derived(thing: Any) -> list[str]:
    """The fields that its class filled in, but for any that have been set since."""
    names = [x for x in getattr(thing, "__derived__", ()) if getattr(thing, x) is not None]
    if not names:
        return []
    make: Any = evolved if attrs.has(type(thing)) else dataclasses.replace
    try:
        again = make(thing, **_unset(thing, names))
        return [x for x in names if _alike(getattr(again, x), getattr(thing, x))]
    except Exception:
        return []


def _with_items(thing: Any, new: Mapping[Any, Any]) -> Any:
    if isinstance(thing, types.FunctionType):
        code, values = thing.__code__, {**_cells(thing), **new}
        cells = zip(code.co_freevars, thing.__closure__ or (), strict=True)
        closure = tuple(types.CellType(new[name]) if name in new else cell for name, cell in cells)
        named = code.co_varnames[
            code.co_argcount - len(thing.__defaults__ or ()) : code.co_argcount
        ]
        defaults = tuple(values[name] for name in named)
        twin: Any = types.FunctionType(code, thing.__globals__, thing.__name__, defaults, closure)
        twin.__kwdefaults__ = {name: values[name] for name in thing.__kwdefaults__ or ()}
        return twin
    if isinstance(thing, functools.partial):
        parts = {**(fields_of(thing) or {}), **new}
        return functools.partial(parts.pop("func"), *parts.pop("args"), **parts)
    if isinstance(thing, tuple) and hasattr(thing, "_replace"):
        return thing._replace(**new)
    if isinstance(thing, tuple | list):
        items = (new.get(k, item) for k, item in enumerate(thing))
        return list(items) if isinstance(thing, list) else tuple(items)
    if _is_pandas(thing):
        if any(map(is_recorded, new.values())):
            raise TypeError("pandas cannot hold recorded values")
        twin = thing.astype(dict.fromkeys(new, float) if hasattr(thing, "columns") else object)
    else:
        twin = copy.copy(thing) if isinstance(thing, dict) else dict(thing)
    for key, value in new.items():
        twin[key] = value
    return twin.infer_objects() if _is_pandas(twin) else twin


def like(original: Any, value: Any) -> Any:
    """A moved number or array in the type that the original's code expects."""
    if np.ndim(value):
        return read_only(value)
    is_exact = type(original).__module__ in ("decimal", "fractions")
    return type(original)(float(value)) if is_exact else float(value)
