"""Find the numbers inside frozen objects, and make copies with some of them changed."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from mcframe.numerics.indicator import primal
from mcframe.validation import is_number

Address: TypeAlias = tuple[Any, ...]
"""Field names, keys and indices, from a root object down to one number or array."""


def fields_of(thing: Any) -> dict[str, Any]:
    """The fields that could be parameters: set by the user, and not declared as counts."""
    kind = type(thing)
    if attrs.has(kind) or dataclasses.is_dataclass(kind):
        fields: Any = attrs.fields(kind) if attrs.has(kind) else dataclasses.fields(thing)
        names = [
            field.name
            for field in fields
            if field.init
            and field.metadata.get("parameter", True)
            and field.type not in (int, "int", "int | None")
        ]
    else:
        cached = functools.cached_property
        own = getattr(thing, "__dict__", ())
        names = [name for name in own if not isinstance(getattr(kind, name, None), cached)]
    return {name: getattr(thing, name) for name in names}


def numbers_in(thing: Any, address: Address = ()) -> Iterator[tuple[Address, Any]]:
    """Every real number and float array that an object holds, at any depth."""
    if is_number(thing) or (isinstance(thing, np.ndarray) and thing.dtype.kind == "f"):
        if np.all(np.isfinite(thing)):
            yield address, thing
        return
    parts: Any = ()
    if isinstance(thing, Mapping):
        parts = thing.items()
    elif isinstance(thing, tuple | list):
        parts = enumerate(thing)
    elif not address or attrs.has(type(thing)) or dataclasses.is_dataclass(type(thing)):
        parts = fields_of(thing).items()
    for key, part in parts:
        yield from numbers_in(part, (*address, key))


def value_at(thing: Any, address: Address) -> Any:
    for key in address:
        thing = thing[key] if isinstance(thing, Mapping | tuple | list) else getattr(thing, key)
    return thing


def replaced(thing: Any, changes: Mapping[Address, Any]) -> Any:
    """A copy with new values at some addresses. Each object on the way is rebuilt once."""
    if () in changes:
        return changes[()]
    nested: dict[Any, dict[Address, Any]] = {}
    for (key, *rest), value in changes.items():
        nested.setdefault(key, {})[tuple(rest)] = value
    new = {key: replaced(value_at(thing, (key,)), inner) for key, inner in nested.items()}
    if isinstance(thing, Mapping):
        return {**thing, **new}
    if isinstance(thing, tuple | list):
        return tuple(new.get(k, item) for k, item in enumerate(thing))
    kind = type(thing)
    is_taped = any(primal(value) is not value for value in changes.values())
    # Built-in classes derive nothing at construction, so the tape can skip their checks.
    if attrs.has(kind) and not (is_taped and kind.__module__.startswith("mcframe.")):
        aliases = {field.name: field.alias for field in attrs.fields(kind)}
        return attrs.evolve(thing, **{aliases[name]: value for name, value in new.items()})
    if dataclasses.is_dataclass(kind):
        return dataclasses.replace(thing, **new)
    twin = copy.copy(thing)
    for name in set(getattr(twin, "__dict__", ())):
        if isinstance(getattr(kind, name, None), functools.cached_property):
            del twin.__dict__[name]
    for name, value in new.items():
        object.__setattr__(twin, name, value)
    return twin
