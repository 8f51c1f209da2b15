"""Checked attrs fields, so that every class refuses bad input in the same words."""

from __future__ import annotations

import contextlib
import difflib
import math
import numbers
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any, SupportsFloat

import attrs
import numpy as np

from mcframe.arrays import is_recorded
from mcframe.errors import InputError, InputWarning

Check = Callable[[str, Any], Any]
"""Takes a field's full name and a raw value; returns the clean value or raises InputError."""


def _converter(check: Check, optional: bool) -> Any:
    def convert(value: Any, instance: Any, field: Any) -> Any:
        if value is None and optional:
            return None
        return check(f"{type(instance).__name__}.{field.alias}", value)

    return attrs.Converter(convert, takes_self=True, takes_field=True)


# Type checkers take a constructor's types from its converters, so these say what is accepted.
def checked(check: Check) -> Callable[[Any], Any]:
    """An attrs converter that passes a value through ``check``, named ``Class.field``."""
    return _converter(check, optional=False)


def checked_number(check: Check) -> Callable[[SupportsFloat], float]:
    return _converter(check, optional=False)


def checked_or_none(check: Check) -> Callable[[Any], Any]:
    return _converter(check, optional=True)


def by_value(value: Any) -> Any:
    """A key by which attrs compares and hashes a field that may hold an array."""
    return (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value


def brief(value: object, width: int = 120) -> str:
    """A repr short enough for an error message."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= width else f"{text[: width - 3]}..."


_local = threading.local()


@contextlib.contextmanager
def quietly(category: type[Warning] = InputWarning) -> Iterator[None]:
    """Give no such warning on this thread. The warnings module's own filters are shared by all."""
    outer = getattr(_local, "quiet", ())
    _local.quiet = *outer, category
    try:
        yield
    finally:
        _local.quiet = outer


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn from the caller's own line, however deep in the library the cause was found."""
    if issubclass(category, getattr(_local, "quiet", ())):
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("mcframe.", "attr.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def is_number(value: object) -> bool:
    """Whether ``value`` is one real number. Booleans and time spans are not."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    return isinstance(value, numbers.Real | Decimal) and not isinstance(
        value, bool | np.timedelta64
    )


@attrs.frozen(kw_only=True)
class Real:
    """A check for a finite number within bounds.

    ``percent_from`` is the size from which a value was probably typed as a percentage.
    """

    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    below: float | None = None
    percent_from: float | None = None

    def allows(self, value: float) -> bool:
        return (
            math.isfinite(value)
            and (self.at_least is None or value >= self.at_least)
            and (self.above is None or value > self.above)
            and (self.at_most is None or value <= self.at_most)
            and (self.below is None or value < self.below)
        )

    def __call__(self, name: str, value: Any) -> float:
        if is_recorded(value):  # A checked number that now records its derivatives.
            return value
        if not (is_number(value) and self.allows(float(value))):
            bounds = {">=": self.at_least, ">": self.above, "<=": self.at_most, "<": self.below}
            limits = " and".join(f" {sign} {at:g}" for sign, at in bounds.items() if at is not None)
            raise InputError(f"{name} must be a finite number{limits}, got {brief(value)}")
        number = float(value)
        if self.percent_from is not None and abs(number) >= self.percent_from:
            warn(
                f"{name} is {number:g}, which means {100 * number:g}%. "
                f"Did you mean {number:g}%, written {number / 100:g}?"
            )
        return number


REAL = Real()
POSITIVE = Real(above=0)
NON_NEGATIVE = Real(at_least=0)
PROBABILITY = Real(at_least=0, at_most=1)
CORRELATION = Real(at_least=-1, at_most=1)
VOLATILITY = Real(at_least=0, percent_from=5)
RATE = Real(percent_from=1)


def whole(at_least: int = 0, at_most: int | None = None) -> Check:
    """A check for an integer within bounds. A whole float such as ``1e6`` passes."""

    def check(name: str, value: Any) -> int:
        is_whole = is_number(value) and math.isfinite(value) and value == int(value)
        if is_whole and at_least <= value and (at_most is None or value <= at_most):
            return int(value)
        upper = "" if at_most is None else f" and <= {at_most:,}"
        raise InputError(f"{name} must be a whole number >= {at_least}{upper}, got {brief(value)}")

    return check


def one_of(*allowed: object) -> Check:
    """A check for one of a few fixed values."""

    def check(name: str, value: Any) -> Any:
        if not any(isinstance(value, type(choice)) and value == choice for choice in allowed):
            choices = ", ".join(map(repr, allowed))
            raise InputError(f"{name} must be one of {choices}, got {brief(value)}")
        return value

    return check


def flag(name: str, value: Any) -> bool:
    """A check for True or False."""
    return bool(one_of(True, False)(name, bool(value) if isinstance(value, np.bool_) else value))


# By what was wanted and what was given.
_NEXT_STEPS = {
    ("Product", "list"): "; use price_many({name: product}), or add the products up",
    ("Product", "dict"): "; use price_many",
    ("Model", "Calibration"): "; use its .model",
    ("VolSurface", "DataFrame"): "; make one with VolSurface.from_quotes",
}


def instance_of(kind: type) -> Check:
    """A check for an instance of ``kind``."""

    def check(name: str, value: Any) -> Any:
        if not isinstance(value, kind):
            is_class = isinstance(value, type) and issubclass(value, kind)
            hint = f"; that is the class, so write {value.__name__}(...)" if is_class else ""
            hint = hint or _NEXT_STEPS.get((kind.__name__, type(value).__name__), "")
            raise InputError(
                f"{name} must be an instance of {kind.__name__}, got {brief(value)}{hint}"
            )
        return value

    return check


def function(name: str, value: Any) -> Any:
    """A check for something callable."""
    if isinstance(value, type) or not callable(value):
        raise InputError(f"{name} must be a vectorised function, got {brief(value)}")
    return value


def label(name: str, value: Any) -> str:
    """A check for a non-empty name."""
    if not isinstance(value, str) or not value:
        raise InputError(f"{name} must be a non-empty string, got {brief(value)}")
    return str(value)


def sequence_of(check: Check, *, at_least: int = 1) -> Check:
    """A check for a list, array or other iterable, which becomes a tuple of checked items."""

    def check_all(name: str, values: Any) -> tuple[Any, ...]:
        if hasattr(values, "columns") and hasattr(values, "shape"):  # It would give its labels.
            if 1 not in values.shape:
                raise InputError(f"{name} must be a list, got a table of shape {values.shape}")
            values = np.asarray(values, dtype=object).ravel()
        values = values.to_pylist() if hasattr(values, "to_pylist") else values
        is_scalar = isinstance(values, np.ndarray) and values.ndim == 0
        if is_scalar or isinstance(values, str | bytes | Mapping) or not np.iterable(values):
            raise InputError(f"{name} must be a list, got {brief(values)}")
        items = tuple(check(f"{name}[{i}]", value) for i, value in enumerate(values))
        if len(items) < at_least:
            raise InputError(f"{name} must have at least {at_least} item(s), got {brief(items)}")
        return items

    return check_all


def mapping_of(check_key: Check, check_value: Check, *, at_least: int = 0) -> Check:
    """A check for a dict or a pandas Series, which is copied with checked keys and values."""

    def check_all(name: str, values: Any) -> dict[Any, Any]:
        if not hasattr(values, "items"):
            raise InputError(f"{name} must be a mapping, got {brief(values)}")
        clean = {}
        for raw_key, value in values.items():
            key = check_key(f"a key of {name}", raw_key)
            if key in clean:
                raise InputError(f"{name} has the key {brief(raw_key)} twice; give it once")
            clean[key] = check_value(f"{name}[{brief(raw_key)}]", value)
        if len(clean) < at_least:
            raise InputError(f"{name} must have at least {at_least} item(s), got {brief(clean)}")
        return clean

    return check_all


def require_known(where: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse any asset name that is not in ``known``, suggesting the nearest."""
    for name in names:
        if name not in known:
            by_case = {other.casefold(): other for other in known}
            close = difflib.get_close_matches(str(name).casefold(), by_case, n=1)
            hint = f" Did you mean {by_case[close[0]]!r}?" if close else ""
            raise InputError(
                f"{where} names the unknown asset {name!r}; "
                f"the market has {brief(list(known))}.{hint}"
            )
