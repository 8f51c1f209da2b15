"""The named inputs of a set-up, to which a price has sensitivities."""

from __future__ import annotations

import datetime as dt
import difflib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.setup import Setup
from mcframe.errors import InputError
from mcframe.risk.curve_quotes import Quote, QuotedCurves
from mcframe.risk.parameters import (
    Address,
    is_indexed,
    like,
    replaced,
    value_at,
)
from mcframe.validation import brief, quietly

LARGE_TABLE = 1024
"""Arrays with more entries than this get a sensitivity for each only when asked by name."""


@attrs.frozen
class Target:
    """One number or array that an input moves, and by how much per unit of the input."""

    address: Address
    index: tuple[int, ...] = ()
    """An entry of the array; empty for all of it."""
    is_variance: bool = False
    """Whether the input is the root of this number."""
    direction: Array | None = attrs.field(default=None, eq=False)
    """How far each entry moves, if not all alike."""
    response: Any = attrs.field(default=None, eq=False)
    """For an input that stands for the quotes behind this table: how it follows them."""


@attrs.frozen
class Input:
    """A direction in which to move the set-up: one number, or several in parallel."""

    name: str
    targets: tuple[Target, ...]
    owners: tuple[str, ...] = ()
    """The risk factors that must all be simulated for it to matter."""
    table_shape: tuple[int, ...] = ()
    """Set where it stands for a large table, and has a sensitivity for each node."""
    parts: tuple[tuple[Input, float], ...] = ()
    """Set where its sensitivity is a weighted sum of other inputs'."""
    quote: tuple[QuotedCurves, Quote] | None = attrs.field(default=None, eq=False)
    """Set where it is a quote from which curves were bootstrapped."""

    @property
    def spot_of(self) -> str | None:
        """The asset whose spot this is, if it is one."""
        address = self.targets[0].address if len(self.targets) == 1 else ()
        return address[2] if address[:2] + address[3:] == ("market", "assets", "spot") else None

    @property
    def of_model(self) -> bool:
        return self.targets[0].address[0] == "models"

    @property
    def size(self) -> int:
        return math.prod(self.table_shape)

    def terms(self) -> tuple[tuple[Input, float], ...]:
        return self.parts or ((self, 1.0),)


def label(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(label, key))
    if isinstance(key, dt.date):
        return key.isoformat()
    return f"{key:.10g}" if isinstance(key, float) else str(key)


def name_of(root: Any, address: Address) -> str:
    def step(depth: int, key: Any) -> str:
        return f"[{label(key)}]" if is_indexed(value_at(root, address[:depth])) else f".{key}"

    return "".join(step(depth, key) for depth, key in enumerate(address))


@attrs.frozen
class Inputs(Mapping[str, Input]):
    """Every input of a movable set-up by name, and what is known to be missing."""

    _by_name: dict[str, Input]
    notes: Mapping[str, tuple[str, ...]]
    """By risk factor."""
    guessed_vegas: Mapping[str, str]

    def __getitem__(self, name: str) -> Input:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def with_more(self, more: Iterable[Input]) -> Inputs:
        return attrs.evolve(self, by_name=self._by_name | {item.name: item for item in more})


def select(inputs: Mapping[str, Input], names: Iterable[str] | None) -> list[Input]:
    """The inputs with these names, or under them, as ``"A.vol"`` covers ``"A.vol[1]"``."""
    if names is None:
        return [item for name, item in inputs.items() if name == item.name and not item.table_shape]
    chosen: dict[str, Input] = {}
    for name in names:
        under = {
            key: x
            for key, x in inputs.items()
            if key == name or key.startswith((f"{name}.", f"{name}["))
        }
        chosen |= under or {name: named(inputs, name)}
    return list({item.name: item for item in chosen.values()}.values())


def named(inputs: Mapping[str, Input], name: str) -> Input:
    if name not in inputs:
        if name.endswith(".vega") and f"{name[:-5]}.spot" in inputs:
            raise InputError(
                f"there is no input named {name!r}, as no field is known to be that model's "
                "volatility; declare it on the class, as in vega_field = 'sigma'"
            )
        close = difflib.get_close_matches(name, inputs, n=1)
        raise InputError(
            f"there is no input named {name!r}; there are {brief(list(inputs), 300)}."
            + (f" Did you mean {close[0]!r}?" if close else "")
        )
    return inputs[name]


def values_of(setup: Setup, target: Target) -> Array:
    """What an input moves, in the input's own units."""
    value = np.asarray(value_at(setup, target.address), float)[target.index]
    return np.sqrt(np.abs(value)) if target.is_variance else value


def level(setup: Setup, item: Input) -> float:
    """An input's typical size."""
    return max(float(np.median(np.abs(values_of(setup, target)))) for target in item.targets)


def shifted(setup: Setup, shifts: Sequence[tuple[Input, float]], relative: bool = False) -> Setup:
    """The set-up with some inputs moved. It raises InputError past a bound."""
    changes: dict[Address, Any] = {}
    if quotes := [(*item.quote, amount) for item, amount in shifts if item.quote]:
        moves = {at: x * (curves.rate(at) if relative else 1.0) for curves, at, x in quotes}
        changes |= quotes[0][0].zero_rates(moves)
    for item, amount in (x for x in shifts if not x[0].quote):
        for target in item.targets:
            original = value_at(setup, target.address)
            value = np.array(changes.get(target.address, original), float)
            old = np.sqrt(value[target.index]) if target.is_variance else value[target.index]
            move = amount if target.direction is None else amount * target.direction
            new = old * (1 + move) if relative else old + move
            value[target.index] = new * np.abs(new) if target.is_variance else new
            changes[target.address] = like(original, value)
    try:
        with quietly():  # The user has already seen any warning about the original's values.
            moved = replaced(setup, changes)
            moved.check()
            _ = moved.bound_models
    except InputError:
        raise
    except (ValueError, AssertionError, ArithmeticError) as error:  # A user's own check.
        raise InputError(str(error)) from error
    return moved
