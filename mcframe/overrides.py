"""Keep what a user's subclass overrides, where a built-in class would take a shortcut past it."""

from __future__ import annotations

import copy
import dataclasses
import functools
import types
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import attrs

T = TypeVar("T")


def is_ours(thing: Any) -> bool:
    """Whether a class or function, or an object's class, is the library's own."""
    own = thing if isinstance(thing, type | types.FunctionType) else type(thing)
    return str(own.__module__).startswith("mcframe.")


def owner(kind: type, name: str) -> type | None:
    """The class whose definition of a name is in force."""
    return next((base for base in kind.__mro__ if name in vars(base)), None)


def overridden(kind: type, *names: str) -> list[str]:
    """Those of some names that a user's class defines."""
    return [name for name in names if (base := owner(kind, name)) and not is_ours(base)]


def is_made_from_fields(kind: type) -> bool:
    """Whether attrs or dataclasses wrote its ``__init__``, so that its fields make it again."""
    members = vars(owner(kind, "__init__") or object)
    code = getattr(members["__init__"], "__code__", None)
    if "__attrs_attrs__" in members:
        return "__attrs_init__" not in members
    return "__dataclass_fields__" in members and "__create_fn__" in getattr(code, "co_qualname", "")


@functools.cache
def _optional_fields(kind: type) -> dict[str, str]:
    """By argument, the fields of a user's class that it may fill in from its others."""
    if is_ours(kind) or not is_made_from_fields(kind):
        return {}
    fields: Any = attrs.fields(kind) if attrs.has(kind) else dataclasses.fields(kind)
    bases = (base for base in kind.__mro__ if is_ours(base) and attrs.has(base))
    built_in = {x.name for base in bases for x in attrs.fields(base)}
    return {
        getattr(x, "alias", x.name): x.name
        for x in fields
        if x.init
        and x.name not in built_in
        and (x.default is None or getattr(x.default, "takes_self", False))
    }


def _is_unset(argument: Any) -> bool:
    return argument is None or argument is attrs.NOTHING


def left_to_derive(kind: type, args: Sequence[Any], options: Mapping[str, Any]) -> tuple[str, ...]:
    """Those of them that a call leaves out."""
    if not (optional := _optional_fields(kind)):
        return ()
    positional = kind.__init__.__code__.co_varnames[1:]  # type: ignore[misc]
    given = {**dict(zip(positional, args, strict=False)), **options}
    return tuple(name for argument, name in optional.items() if _is_unset(given.get(argument)))


def with_attributes(thing: T, changes: Mapping[str, Any]) -> T:
    """A copy with some attributes set, past any checks, and with nothing cached."""
    twin = copy.copy(thing)
    for name, value in getattr(thing, "__dict__", {}).items():
        vars(twin)[name] = value
        if isinstance(getattr(type(thing), name, None), functools.cached_property):
            del vars(twin)[name]
    for name, value in changes.items():
        object.__setattr__(twin, name, value)
    return twin


def evolved(thing: T, **changes: Any) -> T:
    """:func:`attrs.evolve`, for a subclass with an ``__init__`` of its own too."""
    if is_made_from_fields(type(thing)):
        return attrs.evolve(thing, **changes)  # type: ignore[misc]
    base = next(x for x in type(thing).__mro__ if attrs.has(x) and is_made_from_fields(x))
    twin = with_attributes(thing, {})
    base.__init__(twin, **{**_fields(thing, base), **changes})  # type: ignore[misc]
    return twin


def _fields(thing: Any, kind: Any) -> dict[str, Any]:
    return {x.alias: getattr(thing, x.name) for x in attrs.fields(kind) if x.init}


def as_built_in(thing: T) -> T:
    """The library's own object of which a user's is a subclass."""
    base = next(x for x in type(thing).__mro__ if is_ours(x))
    return base(**_fields(thing, base))


class _Absent:
    """Hides an inherited attribute."""

    def __get__(self, instance: Any, kind: Any = None) -> Any:
        raise AttributeError("the built-in formula does not hold for this subclass")


def drop_shortcuts(kind: type, sources: Mapping[str, Sequence[str]], general: Any) -> None:
    """Undo each built-in shortcut that was worked out from something that ``kind`` overrides.

    Its place goes to the definition in the first base that is ``general``, if there is one.
    """
    if is_ours(kind):
        return
    stale = [
        name
        for name, own in sources.items()
        if (base := owner(kind, name)) and is_ours(base) and not general(base)
        if overridden(kind, *own)
    ]
    for name in stale:
        bases = (vars(base) for base in kind.__mro__ if general(base))
        setattr(kind, name, next((x[name] for x in bases if name in x), _Absent()))


def _assembled(users: type, bound: type, values: Mapping[str, Any]) -> Any:
    return restored(_joined(users, bound), values)


def held_by(thing: Any) -> dict[str, Any]:
    """All that an attrs object holds, less what it has cached."""
    kind, own = type(thing), getattr(thing, "__dict__", {}).items()
    kept = {
        k: x for k, x in own if not isinstance(getattr(kind, k, None), functools.cached_property)
    }
    return kept | {field.name: getattr(thing, field.name) for field in attrs.fields(kind)}


def restored(kind: type, values: Mapping[str, Any]) -> Any:
    thing: Any = object.__new__(kind)
    for name, value in values.items():
        object.__setattr__(thing, name, value)
    return thing


@functools.cache
def _joined(users: type, bound: type) -> type:
    members = {
        "__module__": users.__module__,
        "__reduce__": lambda self: (_assembled, (users, bound, held_by(self))),
    }
    kind = type(users)(users.__name__, (users, bound), members)
    return attrs.frozen(kind, slots=False, repr=False)  # type: ignore[call-overload]


def keeping_overrides(model: Any, bound: T) -> T:
    """The built-in object that ``model`` turns into, with all that the model's own class adds.

    The class of ``bound`` derives from the model's built-in base, and has no slots of its own.
    """
    if is_ours(model):
        return bound
    users = type(model).__bases__[0] if isinstance(model, type(bound)) else type(model)
    return _assembled(users, type(bound), held_by(model) | held_by(bound))
