"""The loop that evaluates a formula, and the loop that passes its derivatives back."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.compiler import bits
from mcframe.compiler.operations import OPERATIONS, on_arrays
from mcframe.compiler.terms import Term, in_order

ROW, SCALAR, TABLE = "row", "scalar", "table"


@attrs.frozen(eq=False)
class Store:
    """Sets a row, adds a row's sum to a scalar, or adds each value to its entry of a table."""

    kind: str
    operand: int
    value: Any
    entry: Term | None = None


@attrs.frozen(eq=False)
class Loop:
    """Stores, made in order, whose terms name the operands by number."""

    stores: tuple[Store, ...]
    operands: tuple[tuple[str, int], ...]
    """What each operand is, and for which argument or result of the formula."""

    @functools.cached_property
    def size(self) -> int:
        """The number of operations, as a measure of cost."""
        return len(in_order(store.value for store in self.stores))

    def on_arrays(self, memory: Array, offsets: Sequence[int], count: int) -> None:
        """Run on NumPy, where there is no machine code."""
        values: dict[int, Any] = {}

        def value_of(term: Any) -> Any:
            if isinstance(term, Term) and id(term) not in values:
                values[id(term)] = _evaluated(term, value_of, memory, offsets, count)
            return values[id(term)] if isinstance(term, Term) else term

        for store in self.stores:
            at, value = offsets[store.operand], np.broadcast_to(value_of(store.value), count)
            if store.entry is not None:
                index, k = value_of(store.entry.args[1]), store.entry.args[2]
                np.add.at(memory, at + k + np.broadcast_to(index, count).astype(np.intp), value)
            elif store.kind == SCALAR:
                memory[at] += value.sum()
            else:
                memory[at : at + count] = value
        values.clear()  # value_of refers to itself, so its arrays would wait for the collector.


def _evaluated(term: Term, value_of: Any, memory: Array, offsets: Sequence[int], count: int) -> Any:
    if term.name in (ROW, SCALAR, TABLE):
        rest = memory[offsets[term.args[0]] :]
        return rest if term.name == TABLE else rest[:count] if term.name == ROW else rest[0]
    args = [value_of(arg) for arg in term.args]
    if term.name == "entry":
        return bits.entries(args[0], args[1], args[3])[args[2]]
    return (getattr(bits, term.name, None) or on_arrays(term.name))(*args)


def _traced(function: Callable[..., Any], kinds: Sequence[str]) -> tuple[list[Term], list[Any]]:
    args = [Term(kind, k) for k, kind in enumerate(kinds)]
    results = function(*args)
    return args, list(results) if isinstance(results, tuple) else [results]


@functools.cache
def value_loop(function: Callable[..., Any], kinds: tuple[str, ...]) -> Loop:
    """Its operands are the arguments, and then the results."""
    args, results = _traced(function, kinds)
    stores = (Store(ROW, len(args) + k, result) for k, result in enumerate(results))
    operands = [("argument", k) for k in range(len(args))]
    return Loop(tuple(stores), (*operands, *(("result", k) for k in range(len(results)))))


@functools.cache
def arguments_of_steps(function: Callable[..., Any], count: int) -> frozenset[int]:
    """The arguments that reach a comparison or another step function."""
    terms = in_order(_traced(function, [ROW] * count)[1])
    steps = (t for t in terms if t.name in OPERATIONS and OPERATIONS[t.name].partials is None)
    return frozenset(term.args[0] for term in in_order(steps) if term.name == ROW)


@functools.cache
def adjoint_loop(
    function: Callable[..., Any], kinds: tuple[str, ...], active: tuple[bool, ...], guarded: bool
) -> Loop:
    """Adds the results' adjoints, times the derivatives, to those of the active arguments.

    ``guarded`` makes 0 times infinity 0, for the side of a ``where`` that was not taken.
    """
    args, results = _traced(function, kinds)
    terms = in_order(results)
    moving = {id(arg) for arg, is_active in zip(args, active, strict=True) if is_active}
    for term in terms:
        is_smooth = term.name in OPERATIONS and OPERATIONS[term.name].partials is not None
        if any(id(x) in moving for x in (term.args if is_smooth else term.args[:1])):
            moving |= {id(term)} if is_smooth or term.name == "entry" else set()

    operands = [("argument", k) for k in range(len(args))]

    def operand(role: str, k: int) -> int:
        operands.append((role, k))
        return len(operands) - 1

    adjoints: dict[int, Any] = {}

    def send(target: Any, part: Any) -> None:
        if id(target) in moving:
            adjoints[id(target)] = adjoints[id(target)] + part if id(target) in adjoints else part

    for k, result in enumerate(results):
        send(result, Term(ROW, operand("result adjoint", k)))
    stores = []
    for term in reversed(terms):
        if id(term) in adjoints and term.name == "entry":
            place = operand("adjoint", term.args[0].args[0])
            stores.append(Store(TABLE, place, adjoints[id(term)], term))
        elif id(term) in adjoints and term.name in OPERATIONS:
            _pass_back(term, adjoints[id(term)], moving, send, guarded)
    for k, arg in enumerate(args):
        if id(arg) in adjoints:
            total = adjoints[id(arg)]
            total = Term(ROW, operand("earlier adjoint", k)) + total if arg.name == ROW else total
            stores.append(Store(arg.name, operand("adjoint", k), total))
    # A result is read back, not computed again.
    for k, result in enumerate(results):
        if isinstance(result, Term) and result.name in OPERATIONS:
            result.name, result.args = ROW, (operand("result value", k),)
    return _without_unread(stores, operands)


def _pass_back(term: Term, adjoint: Any, moving: set[int], send: Any, guarded: bool) -> None:
    if term.name == "where":
        send(term.args[1], np.where(term.args[0], adjoint, 0.0))
        send(term.args[2], np.where(term.args[0], 0.0, adjoint))
        return
    for arg, rule in zip(term.args, OPERATIONS[term.name].partials or (), strict=True):
        if id(arg) not in moving:
            continue
        factor = rule(term, *term.args)
        if not isinstance(factor, Term):
            send(arg, adjoint if factor == 1.0 else adjoint * factor)
        else:
            part = adjoint * factor
            send(arg, np.where(adjoint == 0.0, 0.0, part) if guarded else part)


def _without_unread(stores: list[Store], operands: list[tuple[str, int]]) -> Loop:
    """An operand that nothing reads must not keep its row alive."""
    indices = (store.entry.args[1] for store in stores if store.entry is not None)
    read = in_order([*(store.value for store in stores), *indices])
    leaves = [term for term in read if term.name in (ROW, SCALAR, TABLE)]
    order = sorted({leaf.args[0] for leaf in leaves} | {store.operand for store in stores})
    for leaf in leaves:
        leaf.args = (order.index(leaf.args[0]),)
    renumbered = (attrs.evolve(store, operand=order.index(store.operand)) for store in stores)
    return Loop(tuple(renumbered), tuple(operands[k] for k in order))
