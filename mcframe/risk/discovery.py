"""Finds the inputs of a set-up: its curves, spots, correlations and models' parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.contracts.dry_run import title
from mcframe.dynamics.base import Model
from mcframe.dynamics.member import CORRELATED, Member
from mcframe.engine.setup import Setup
from mcframe.errors import InputError
from mcframe.market.bootstrap import Bootstrapped
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.curves import Curve, ShiftedCurve
from mcframe.market.market import Market
from mcframe.overrides import is_ours
from mcframe.risk.curve_quotes import QuotedCurves
from mcframe.risk.inputs import LARGE_TABLE, Input, Inputs, Target, label, name_of
from mcframe.risk.parameters import (
    Address,
    fields_of,
    hidden_numbers,
    is_indexed,
    like,
    numbers_in,
    replaced,
    value_at,
)
from mcframe.validation import brief, is_number, quietly

_VOLATILITIES = ("vol", "sigma", "volatility", "v0", "xi0", "alpha")
_VARIANCES = ("v0", "xi0")


def _movable_curve(rate: Any, market: Market) -> Any:
    if is_number(rate) or isinstance(rate, ShiftedCurve):
        return rate
    if not (isinstance(rate, Curve) and is_ours(rate)):
        return ShiftedCurve(rate, 0.0)
    times = [when for when in rate.times if rate.rates or market.time(when) > 0]
    zeros = [rate.on_clock(market.clock).zero_rate(market.time(when)) for when in times]
    return Curve.from_zero_rates(times, zeros, interpolation=rate.interpolation)


def _tabulated(model: Model, market: Market, name: str) -> Model:
    """The model with any part that is read from a table replaced by that table."""
    if isinstance(model, Member):
        return model
    if model.tabulated:
        return model.bind(market, name)
    parts = {key: x for key, x in (fields_of(model) or {}).items() if isinstance(x, Model)}
    tables = {(key,): _tabulated(part, market, name) for key, part in parts.items()}
    changed = {key: table for key, table in tables.items() if table is not parts[key[0]]}
    return replaced(model, changed) if changed else model


def _curve_addresses(market: Market) -> dict[str, tuple[Address, tuple[str, ...]]]:
    found: dict[str, tuple[Address, tuple[str, ...]]] = {"rate": (("market", "rate"), ())}
    for name, asset in market.assets.items():
        home = "market", "assets", name
        found[f"{name}.dividend_yield"] = (*home, "dividend_yield"), (name,)
        if asset.quanto:
            found[f"{name}.quanto.foreign_rate"] = (*home, "quanto", "foreign_rate"), (name,)
    for name, index in (market.indices or {}).items():
        if index.forecast is not None:
            found[f"{name}.forecast"] = ("market", "indices", name, "forecast"), ()
    return found


def _with_one_curve(market: Market) -> Market:
    """An index that was given the discount curve itself moves with it."""
    same = {
        ("indices", name, "forecast"): None
        for name, index in (market.indices or {}).items()
        if not is_number(index.forecast)
        and (index.forecast is market.rate or index.forecast == market.rate)
    }
    return replaced(market, same) if same else market  # type: ignore[no-any-return]


def _quote_inputs(market: Market, pillars: Sequence[Input]) -> Iterator[Input]:
    """Each is a sum of zero rates' sensitivities, so it costs no more."""
    homes = {at: name for name, (at, _) in _curve_addresses(market).items()}
    curves = {at: x for at in homes if isinstance(x := value_at(market, at[1:]), Bootstrapped)}
    quoted, by_address = (
        QuotedCurves(market, curves),
        {x.targets[0].address: x for x in pillars if len(x.targets) == 1},
    )
    for quote in quoted.quotes():
        parts = tuple((by_address[at], slope) for at, slope in quoted.slopes(quote).items())
        targets = tuple(target for part, _ in parts for target in part.targets)
        yield Input(
            f"{homes[quote[0]]}.quotes[{quote[1]}]", targets, parts=parts, quote=(quoted, quote)
        )


def movable(setup: Setup) -> Setup:
    """The same set-up, in a form where every input is a number at an address."""
    with quietly():
        market, names = _with_one_curve(setup.market), list(setup.models)
    setup = attrs.evolve(setup, market=market, quoted=market)
    matrix = market.correlation_matrix(names)
    pairs = itertools.combinations(range(len(names)), 2)
    changes: dict[Address, Any] = {
        ("market", "correlation"): {(names[i], names[j]): float(matrix[i, j]) for i, j in pairs}
    }
    with quietly():
        for address, _ in _curve_addresses(market).values():
            changes[address] = _movable_curve(value_at(setup, address), market)
    for name, model in setup.models.items():
        changes["models", name] = _tabulated(model, market, name)
    with quietly():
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


def _home(setup: Setup, owner: str) -> Address:
    """Of the model that the user gave."""
    return ("models", owner, "model")[: 2 + (len(setup.sharing(owner)) > 1)]


def prefix_of(setup: Setup, owner: str) -> str:
    names = setup.sharing(owner)
    return "short_rate" if owner == SHORT_RATE else f"({label(names)})" if names[1:] else owner


def _can_move(setup: Setup, owner: str, address: Address, value: Any) -> bool:
    """Whether a user's model can be made again with another number there, and take a step."""
    from mcframe.engine.joint_factor import risk_factor

    for nudge in 1e-9, -1e-9:
        moved = np.asarray(value, float) * (1 + nudge) + nudge * 1e-3
        try:
            other = replaced(setup, {(*_home(setup, owner), *address): like(value, moved)})
            risk_factor(other, owner, (0.0, 1e-3, 2e-3), setup.scheme(owner)).check(False)
        except Exception:
            continue
        return True
    return False


def how_to_declare_vega(model: Any) -> str:
    return f"declare it on the class, as in {title(model)}.vega_field = 'sigma'"


def _vega_address(model: Any, addresses: Sequence[Address]) -> tuple[Address, bool, list[str]]:
    """Where vega moves, whether that is a variance, and the other candidates."""
    if declared := getattr(model, "vega_field", None):
        field = declared.removeprefix("sqrt(").removesuffix(")")
        home = tuple(field.split("."))
        if not any(address[: len(home)] == home for address in addresses):
            raise InputError(
                f"{type(model).__name__}.vega_field must name a field that holds numbers, one of "
                f"{brief(sorted({str(x[0]) for x in addresses if x}))}; got {declared!r}"
            )
        if not isinstance(inner := value_at(model, home), Model):
            return home, field != declared, []
        own = [address[len(home) :] for address in addresses if address[: len(home)] == home]
        address, is_variance, others = _vega_address(inner, own)
        return address and (*home, *address), is_variance, others
    found = {x[: k + 1] for x in addresses for k, field in enumerate(x) if field in _VOLATILITIES}
    order = list(dict.fromkeys(x[:k] for x in addresses for k in range(1, len(x) + 1)))
    ranked = sorted(found, key=lambda x: (len(x), x[-1] == "alpha", order.index(x)))
    if not ranked:
        return (), False, []
    return ranked[0], ranked[0][-1] in _VARIANCES, [name_of(model, x)[1:] for x in ranked[1:]]


def _model_inputs(setup: Setup, owner: str) -> tuple[list[Input], list[str], str | None]:
    root, prefix = _home(setup, owner), prefix_of(setup, owner)
    model = value_at(setup, root)
    inputs, numbers, stuck = [], {}, []
    for address, value in numbers_in(model):
        is_users = not all(
            is_ours(value_at(model, address[:k])) or is_indexed(value_at(model, address[:k]))
            for k in range(len(address))
        )
        if value is None or (is_users and not _can_move(setup, owner, address, value)):
            stuck.append(prefix + name_of(model, address))
        else:
            numbers[address] = value
    for address, value in numbers.items():
        name, home = prefix + name_of(model, address), (*root, *address)
        if np.size(value) > LARGE_TABLE:
            inputs.append(Input(name, (Target(home),), (owner,), np.shape(value)))
            continue
        for index in np.ndindex(np.shape(value)):
            own = f"{name}[{label(index)}]" if index else name
            inputs.append(Input(own, (Target(home, index),), (owner,)))
    for address in (x for x in numbers if x[-1:] == ("vol",)):
        if response := getattr(value_at(model, address[:-1]), "response_to_quotes", lambda: None)():
            target = Target((*root, *address), response=response)
            inputs.append(
                Input(
                    f"{prefix}.quotes",
                    (target,),
                    (owner,),
                    response.surface.usable_quotes.vol.shape,
                )
            )
    stuck += [f"{name} (outside {type(model).__name__})" for name in hidden_numbers(model)]
    notes = [
        f"no sensitivity to {', '.join(stuck)}, which cannot be moved; hold each number in a field "
        "of an attrs class, or pass it to __init__ and cache only by functools.cached_property"
    ] * bool(stuck)
    field, is_variance, others = _vega_address(model, list(numbers))
    guess = None
    if field:
        homes = ((*root, *x) for x in numbers if x[: len(field)] == field)
        targets = tuple(Target(home, (), is_variance) for home in homes)
        vega, alone = Input(f"{prefix}.vega", targets, (owner,)), numbers.get(field, 0.0)
        if is_variance and is_number(alone) and alone > 0:
            whole = next(x for x in inputs if x.targets[0].address == targets[0].address)
            vega = attrs.evolve(vega, parts=((whole, 2 * math.sqrt(alone)),))
        inputs.append(vega)
        names, shapes = (
            setup.sharing(owner),
            [np.shape(value_at(setup, x.address)) for x in targets],
        )
        if sum(map(math.prod, shapes)) == len(names) > 1:
            each = (
                Target(x.address, k, is_variance)
                for x, shape in zip(targets, shapes, strict=True)
                for k in np.ndindex(shape)
            )
            inputs += [Input(f"{a}.vega", (x,), (owner,)) for a, x in zip(names, each, strict=True)]
    if others:
        guess = (
            f"the vega of {prefix} moves {name_of(model, field)[1:]}, though it might be "
            f"{' or '.join(others)}; {how_to_declare_vega(model)}"
        )
    elif not (field or is_ours(model) or owner == SHORT_RATE):
        notes.append(
            f"{prefix} has no vega, as no field is known to be its volatility; "
            + how_to_declare_vega(model)
        )
    return inputs, [*notes, *[guess] * bool(guess)], guess  # type: ignore[list-item]


def inputs_of(setup: Setup) -> Inputs:
    """Every input of a :func:`movable` set-up."""
    market, found, notes, guesses = setup.market, [], {}, dict[str, Any]()
    for name, asset in market.assets.items():
        home = "market", "assets", name
        fields = [("spot",), *(("dividends", when) for when in asset.dividends or ())]
        fields += [("quanto", "fx_vol"), ("quanto", "correlation")] if asset.quanto else []
        found += [Input(name + name_of(asset, x), (Target((*home, *x)),), (name,)) for x in fields]
    for name in setup.models:
        if setup.leader(name) != name:
            notes[name] = tuple[str, ...]()
            continue
        with quietly(), np.errstate(all="ignore"):
            own, remarks, guess = _model_inputs(setup, name)
        found, notes[name] = found + own, tuple(remarks)
        guesses |= {name: guess} if guess else {}
    for name, (address, owners) in _curve_addresses(market).items():
        found += _curve_inputs(name, address, owners, value_at(setup, address))
    found += _quote_inputs(setup.quoted or market, found)
    for name in market.assets:
        if rates := market.likely_currencies(name):
            notes[name] += (
                f"the Quanto of {name!r} stays as it is when {rates[0]!r} moves; if that is its "
                f"exchange rate, give Asset(..., currency={rates[0]!r})",
            )
    for pair in market.correlation:
        first, second = (setup.models[setup.leader(name)] for name in pair)
        is_overruled = first is second and getattr(first, "coupling", None) == CORRELATED
        if (
            first.factors
            and second.factors
            and not (is_overruled and pair[0] in setup.sharing(pair[1]))
        ):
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
    earliest = {
        item.targets: item for item in reversed(found) if not (item.table_shape or item.quote)
    }
    by_name = {k: earliest[x.targets] if k.endswith(".vega") else x for k, x in inputs.items()}
    return Inputs(by_name, notes, guesses)
