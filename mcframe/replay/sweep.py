"""Run the tape backward."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import Any

import numpy as np

import mcframe.replay.tape_functions  # noqa: F401
from mcframe.arrays import Array, Value
from mcframe.numerics.indicator import primal
from mcframe.replay.compiled_adjoint import CompiledAdjoint
from mcframe.replay.derivative_rules import RULES, TapeError, scaled
from mcframe.replay.tape import Taped


def _summed_to(array: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting."""
    if array.shape == shape:
        return array
    array = array.sum(axis=tuple(range(array.ndim - len(shape))))
    stretched = tuple(k for k, size in enumerate(shape) if size == 1)
    return np.broadcast_to(array.sum(axis=stretched, keepdims=True), shape)


class Sweep:
    """One backward pass over a block, keeping apart the paths of each group.

    Path ``p`` is in group ``p % groups``. A value over paths has an adjoint of its own shape. A
    parameter's adjoint has one more axis, with the sum over each group: the groups' spread is what
    gives a Greek its error bar.
    """

    def __init__(self, paths: int, groups: int) -> None:
        self.paths, self.groups = paths, groups
        self._adjoints: dict[int, Any] = {}
        self._owned: set[int] = set()
        self._waiting: list[tuple[int, Taped]] = []

    def gradients(self, result: Value, inputs: Sequence[Taped]) -> list[Array]:
        """For each input, the derivative of the sum of ``result`` over each group."""
        if any(map(self.over_paths, inputs)):
            raise TapeError(f"a parameter has {self.paths} entries, as many as a block has paths")
        if isinstance(result, Taped):
            self.add(result, np.ones(self.paths))
        while self._waiting:
            node = heapq.heappop(self._waiting)[1]
            if node.rule is not None:
                self._step(node, self._adjoints.pop(node.order))
        return [self.buffer(node) for node in inputs]

    def over_paths(self, node: Taped) -> bool:
        return type(node.primal) is np.ndarray and node.primal.shape[-1:] == (self.paths,)

    def require_same_kind(self, node: Taped, source: Taped) -> None:
        if self.over_paths(source) and not self.over_paths(node):
            raise TapeError("the code moves the axis of paths from last place, or reduces over it")

    def add(self, node: Any, adjoint: Any) -> None:
        if type(node) is not Taped:
            return
        earlier = self._adjoints.get(node.order)
        if earlier is None:
            self._adjoints[node.order] = adjoint
            heapq.heappush(self._waiting, (-node.order, node))
        elif node.order in self._owned:
            earlier += adjoint
        else:
            self._adjoints[node.order] = earlier + adjoint
            self._owned.add(node.order)

    def buffer(self, node: Taped) -> Array:
        """A node's adjoint so far, as an array that may be written into."""
        if node.order not in self._adjoints:
            self.add(
                node, np.zeros(node.shape if self.over_paths(node) else (*node.shape, self.groups))
            )
        elif node.order not in self._owned:
            self._adjoints[node.order] = np.array(self._adjoints[node.order])
        self._owned.add(node.order)
        return self._adjoints[node.order]

    def _from_paths(self, arg: Taped, part: Array) -> None:
        """Pass back a contribution that has one entry for each path."""
        if self.over_paths(arg):
            self.add(arg, _summed_to(part, arg.primal.shape))
            return
        grouped = np.einsum("...mg->...g", part.reshape(*part.shape[:-1], -1, self.groups))
        shape = np.shape(arg.primal)
        self.add(arg, _summed_to(grouped, (*shape[:-1], self.groups)).reshape(*shape, self.groups))

    def _step(self, node: Taped, adjoint: Any) -> None:
        rule = node.rule
        if type(rule) is str:
            self._elementwise(node, adjoint)
        elif type(rule) is int:  # One output of a fused call.
            (call,) = node.args
            if call.order not in self._adjoints:
                self.add(call, [0.0] * len(call.primal))
            self._adjoints[call.order][rule] = adjoint
        elif type(rule) is CompiledAdjoint:
            self._fused(node, adjoint)
        else:
            rule(self, node, adjoint)

    def _elementwise(self, node: Taped, adjoint: Array) -> None:
        values, over_paths = [primal(arg) for arg in node.args], self.over_paths(node)
        for arg, rule in zip(node.args, RULES[node.rule], strict=True):
            if type(arg) is not Taped:
                continue
            factor = rule(node.primal, *values)
            if over_paths:
                self._from_paths(arg, scaled(adjoint, factor))
            elif adjoint.ndim == 1:
                self.add(arg, scaled(adjoint, factor))
            else:
                self._from_parameters(node, arg, adjoint * np.expand_dims(factor, -1))

    def _from_parameters(self, node: Taped, arg: Taped, part: Array) -> None:
        self.require_same_kind(node, arg)
        self.add(arg, _summed_to(part, (*arg.shape, self.groups)))

    def _fused(self, call: Taped, adjoints: list[Value]) -> None:
        output = Taped(call.primal[0])
        values = [primal(arg) for arg in call.args]
        if not self.over_paths(output):
            values = [np.expand_dims(value, -1) for value in values]
        for arg, part in zip(call.args, call.rule(adjoints, values), strict=True):
            if part is None or not np.ndim(part):
                continue
            if self.over_paths(output):
                self._from_paths(arg, part)
            else:
                self._from_parameters(output, arg, part)


def rows_kept(result: Value, paths: int) -> int:
    """How many arrays over paths the tape behind ``result`` holds."""
    seen, waiting, values = set(), [result], 0
    while waiting:
        item = waiting.pop()
        if id(item) not in seen:
            seen.add(id(item))
            waiting += item.args if type(item) is Taped else ()
            value = primal(item)
            if type(value) is np.ndarray and value.shape[-1:] == (paths,):
                values += value.size
    return values // paths
