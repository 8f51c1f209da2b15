"""The named inputs of a set-up, to which a price has sensitivities."""

from __future__ import annotations

import datetime as dt
import difflib
import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.dynamics.base import Model
from mcframe.engine.setup import Setup
from mcframe.errors import InputError, InputWarning
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.curves import Curve, ShiftedCurve
from mcframe.market.market import Market
from mcframe.numerics.indicator import primal
from mcframe.risk.parameters import Address, fields_of, numbers_in, replaced, value_at
from mcframe.validation import brief, is_number

LARGE_TABLE = 1024
"""Arrays with more entries than this get a sensitivity for each only when asked by name."""

_VOLATILITIES = ("vol", "sigma", "alpha", "volatility")
_VARIANCES = ("v0", "xi0")


@attrs.frozen
class Target:
    """One number or array that an input moves, and by how much per unit of the input."""

    address: Address
    index: tuple[int, ...] = ()
    """An entry of the array; empty for all of it."""
    is_variance: bool = False
    """Whether the input is the root of this number."""


@attrs.frozen
class Input:
    """A direction in which to move the set-up: one number, or several in parallel."""

    name: str
    targets: tuple[Target, ...]
    owners: tuple[str, ...] = ()
    """The risk factors that must all be simulated for it to matter."""
    table_shape: tuple[int, ...] = ()
    """Set where it stands for a whole large table, whose nodes are listed only on request."""

    @property
    def spot_of(self) -> str | None:
        """The asset whose spot this is, if it is one."""
        address = self.targets[0].address
        return address[2] if address[:2] + address[3:] == ("market", "assets", "spot") else None

    def nodes(self, shape: tuple[int, ...]) -> Iterator[Input]:
        for index in np.ndindex(shape):
            name = f"{self.name}[{label(index)}]" if index else self.name
            yield Input(name, (Target(self.targets[0].address, index),), self.owners)


def label(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(label, key))
    if isinstance(key, dt.date):
        return key.isoformat()
    return f"{key:.10g}" if isinstance(key, float) else str(key)


def _movable_curve(rate: Any, market: Market) -> Any:
    if is_number(rate) or isinstance(rate, ShiftedCurve):
        return rate
    if not isinstance(rate, Curve):
        return ShiftedCurve(rate, 0.0)
    times = [when for when in rate.times if rate.rates or market.time(when) > 0]
    zeros = [rate.on_clock(market.clock).zero_rate(market.time(when)) for when in times]
    return Curve.from_zero_rates(times, zeros, interpolation=rate.interpolation)


def _tabulated(model: Model, market: Market, name: str) -> Model:
    """The model with any part that is read from a table replaced by that table."""
    if model.tabulated:
        return model.bind(market, name)
    parts = {key: x for key, x in fields_of(model).items() if isinstance(x, Model)}
    tables = {(key,): _tabulated(part, market, name) for key, part in parts.items()}
    return replaced(model, tables) if tables else model


def _curve_addresses(market: Market) -> dict[str, tuple[Address, tuple[str, ...]]]:
    found: dict[str, tuple[Address, tuple[str, ...]]] = {"rate": (("market", "rate"), ())}
    for name, asset in market.assets.items():
        home = "market", "assets", name
        found[f"{name}.dividend_yield"] = (*home, "dividend_yield"), (name,)
        if asset.quanto:
            found[f"{name}.quanto.foreign_rate"] = (*home, "quanto", "foreign_rate"), (name,)
    return found


def movable(setup: Setup) -> Setup:
    """The same set-up, in a form where every input is a number at an address."""
    market, names = setup.market, list(setup.models)
    matrix = market.correlation_matrix(names)
    pairs = itertools.combinations(range(len(names)), 2)
    changes: dict[Address, Any] = {
        ("market", "correlation"): {(names[i], names[j]): float(matrix[i, j]) for i, j in pairs}
    }
    for address, _ in _curve_addresses(market).values():
        changes[address] = _movable_curve(value_at(setup, address), market)
    for name, model in setup.models.items():
        changes["models", name] = _tabulated(model, market, name)
    return quietly_replaced(setup, changes)


def quietly_replaced(setup: Setup, changes: Mapping[Address, Any]) -> Setup:
    """A changed copy. The user has already seen any warning about the original's values."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return replaced(setup, changes)


def _curve_inputs(
    name: str, address: Address, owners: tuple[str, ...], rate: Any
) -> Iterator[Input]:
    if not isinstance(rate, Curve):
        yield Input(name, (Target(address if is_number(rate) else (*address, "spread")),), owners)
        return
    pillars = [Target((*address, "rates", k)) for k in range(len(rate.times))]
    yield Input(name, tuple(pillars), owners)
    for when, pillar in zip(rate.times, pillars, strict=True):
        yield Input(f"{name}[{label(when)}]", (pillar,), owners)


def _name(root: Any, address: Address) -> str:
    def step(depth: int, key: Any) -> str:
        is_item = isinstance(value_at(root, address[:depth]), Mapping | tuple | list)
        return f"[{label(key)}]" if is_item else f".{key}"

    return "".join(step(depth, key) for depth, key in enumerate(address))


def _model_inputs(owner: str, model: Model) -> Iterator[Input]:
    prefix = "short_rate" if owner == SHORT_RATE else owner
    numbers = [(address, x, ("models", owner, *address)) for address, x in numbers_in(model)]
    for address, value, home in numbers:
        whole = Input(prefix + _name(model, address), (Target(home),), (owner,), np.shape(value))
        yield from [whole] if np.size(value) > LARGE_TABLE else whole.nodes(np.shape(value))
    # The first such field is the diffusion's: in a wrapper, a jump law's comes later.
    for address, _, _ in numbers:
        for depth, field in enumerate(address, 1):
            if field in (*_VOLATILITIES, *_VARIANCES):
                homes = (home for other, _, home in numbers if other[:depth] == address[:depth])
                targets = tuple(Target(home, (), field in _VARIANCES) for home in homes)
                yield Input(f"{prefix}.vega", targets, (owner,))
                return


def inputs_of(setup: Setup) -> dict[str, Input]:
    """Every input of a :func:`movable` set-up, by name."""
    market, found = setup.market, []
    for name, asset in market.assets.items():
        home = "market", "assets", name
        fields = [("spot",), *(("dividends", when) for when in asset.dividends or ())]
        fields += [("quanto", "fx_vol"), ("quanto", "correlation")] if asset.quanto else []
        found += [Input(name + _name(asset, x), (Target((*home, *x)),), (name,)) for x in fields]
    for name, model in setup.models.items():
        found += _model_inputs(name, model)
    for name, (address, owners) in _curve_addresses(market).items():
        found += _curve_inputs(name, address, owners, value_at(setup, address))
    for pair in market.correlation:
        if all(setup.models[name].factors for name in pair):
            target = Target(("market", "correlation", pair))
            found.append(Input(f"correlation[{label(pair)}]", (target,), pair))
    inputs = {item.name: item for item in found}
    if len(inputs) < len(found):
        names = [item.name for item in found]
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"a model's field and the market both have an input named {twice!r}; rename it"
        )
    # A vega that is just the field vol is that input under a second name.
    first = {item.targets: item for item in reversed(found) if not item.table_shape}
    return {k: first[x.targets] if k.endswith(".vega") else x for k, x in inputs.items()}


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
    listed = (x.nodes(x.table_shape) if x.table_shape else [x] for x in chosen.values())
    return list({item.name: item for item in itertools.chain(*listed)}.values())


def named(inputs: Mapping[str, Input], name: str) -> Input:
    if name not in inputs:
        close = difflib.get_close_matches(name, inputs, n=1)
        raise InputError(
            f"there is no input named {name!r}; there are {brief(list(inputs), 300)}."
            + (f" Did you mean {close[0]!r}?" if close else "")
        )
    return inputs[name]


def level(setup: Setup, item: Input) -> float:
    """An input's typical size."""

    def size(target: Target) -> float:
        value = np.abs(np.asarray(primal(value_at(setup, target.address)))[target.index])
        return float(np.median(np.sqrt(value) if target.is_variance else value))

    return max(map(size, item.targets))


def shifted(setup: Setup, shifts: Sequence[tuple[Input, float]], relative: bool = False) -> Setup:
    """The set-up with some inputs moved. It raises InputError past a bound."""
    changes: dict[Address, Any] = {}
    for item, amount in shifts:
        for target in item.targets:
            value = np.array(changes.get(target.address, value_at(setup, target.address)), float)
            old = np.sqrt(value[target.index]) if target.is_variance else value[target.index]
            new = old * (1 + amount) if relative else old + amount
            value[target.index] = new * np.abs(new) if target.is_variance else new
            changes[target.address] = value if value.ndim else float(value)
    moved = quietly_replaced(setup, changes)
    moved.check()
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        _ = moved.bound_models
    return moved
