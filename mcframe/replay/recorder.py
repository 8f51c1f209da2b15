"""Run code on symbols, and say where it stopped if it cannot be recorded."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import attrs
import numpy as np

import mcframe.replay.functions  # noqa: F401
from mcframe.arrays import Value
from mcframe.randomness.noise import Noise
from mcframe.replay.graph import PATHS, ZERO, Graph, NotRecordable, describe, is_library
from mcframe.replay.numpy_shim import names_numpy, shimmed
from mcframe.replay.stacks import Stack
from mcframe.replay.symbols import OVER_PATHS, Symbol

T = TypeVar("T")


@attrs.frozen
class SymbolicNoise(Noise):
    graph: Graph

    @property
    def size(self) -> int:
        return PATHS

    def _rows(self, dimensions: range, normal: bool) -> Any:
        nodes = self.graph.drawn(dimensions, normal)
        return Stack.of_rows(self.graph, [Symbol(self.graph, node, OVER_PATHS) for node in nodes])

    def normals(self, dimensions: range) -> Any:
        return self._rows(dimensions, True)

    def uniforms(self, dimensions: range) -> Any:
        return self._rows(dimensions, False)

    def input(self, value: Any) -> Symbol:
        """A number or array that can be moved, and differentiated in."""
        return Symbol(self.graph, self.graph.input(value), np.shape(value))

    def result(self, value: Value, *, with_alarm: bool = False) -> int:
        """A value's node, as a row. ``with_alarm`` makes it NaN where the recording fails."""
        graph = self.graph
        row = Symbol(graph, ZERO, OVER_PATHS) + value
        if with_alarm and graph.alarm != ZERO:
            row = row + Symbol(graph, graph.alarm, OVER_PATHS)
        return graph.row(value.node if type(value) is Symbol and not with_alarm else row.node)


def record(run: Callable[[SymbolicNoise], T], **options: Any) -> tuple[Graph, T]:
    """What ``run`` does to symbolic noise. Raises NotRecordable, naming the line at fault."""
    scopes: dict[int, dict[str, Any]] = {}
    while True:
        graph = Graph(**options)
        try:
            with np.errstate(all="ignore"), shimmed(list(scopes.values()), graph):
                result = run(SymbolicNoise(graph))
            if graph.refusal:
                raise NotRecordable(graph.refusal)
            return graph, result
        except Exception as error:
            while error.__cause__ is not None:
                error = error.__cause__  # type: ignore[assignment]
            frames = [x for x in traceback.walk_tb(error.__traceback__) if not is_library(x[0])]
            more = {id(x.f_globals): x.f_globals for x, _ in frames if names_numpy(x.f_globals)}
            if set(more) <= set(scopes):
                where = describe(frames[-1][0].f_code, frames[-1][1]) if frames else "{}"
                what = f"raises {type(error).__name__} on recorded values: {error}"
                raise NotRecordable(graph.refusal or where.replace("{}", what, 1)) from None
            scopes |= more
