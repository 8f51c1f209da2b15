"""Derive the adjoint of a fused formula as another fused formula.

On the tape a formula is then one node and two SIMD loops, in place of a node and several passes
over memory for each of its operations.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcframe.arrays import Value
from mcframe.compiler import elementary
from mcframe.compiler.jit import fused
from mcframe.replay.derivative_rules import COMPARISONS, RULES, TapeError, scaled

_SOURCE = {
    "add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}",
    "negative": "-{}", "absolute": "abs({})", "power": "{} ** {}", "exp": "exp({})",
    "log": "log({})", "maximum": "maximum({}, {})", "minimum": "minimum({}, {})",
    "where": "where({}, {}, {})", "less": "{} < {}", "less_equal": "{} <= {}",
    "greater": "{} > {}", "greater_equal": "{} >= {}", "equal": "{} == {}",
    "not_equal": "{} != {}", "bitwise_and": "{} & {}", "bitwise_or": "{} | {}",
}  # fmt: skip


class _Symbol(NDArrayOperatorsMixin):
    """A variable in the source being written. Each operation on it appends a line."""

    def __init__(self, lines: list[_Symbol], name: str, active: bool) -> None:
        self.lines, self.name, self.active = lines, name, active
        self.operation = ""
        self.args: Sequence[Any] = ()

    def _apply(self, operation: str, args: Any) -> _Symbol:
        active = any(getattr(arg, "active", False) for arg in args)
        result = _Symbol(self.lines, f"v{len(self.lines)}", active)
        result.operation, result.args = operation, args
        self.lines.append(result)
        return result

    def __array_ufunc__(self, ufunc: Any, method: Any, *args: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.power and isinstance(args[1], _Symbol):
            return self._apply("power", args)
        is_square = ufunc is np.power and args[1] == 2
        return self * self if is_square else self._apply(ufunc.__name__, args)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return self._apply("where", args) if function is np.where else NotImplemented

    def __getitem__(self, index: Any) -> _Symbol:
        return self

    def __bool__(self) -> bool:
        raise TapeError("a fused formula branches on a value; use where()")

    @property
    def source(self) -> str:
        texts = [_text(arg) for arg in self.args]
        if self.operation in _SOURCE:
            return _SOURCE[self.operation].format(*texts)
        return f"np.{self.operation}({', '.join(texts)})"


def _text(value: Any) -> str:
    if isinstance(value, _Symbol):
        return value.name
    return f"({float(value)!r})" if np.isfinite(value) else f"float('{float(value)}')"


@attrs.frozen
class CompiledAdjoint:
    """Maps the adjoints of a formula's outputs, and its arguments, to its arguments' adjoints."""

    kernel: Callable[..., Any] | None
    picks: tuple[int | None, ...]
    """For each argument, where its adjoint is among the outputs' adjoints and then the kernel's."""
    branches: bool
    """Whether it compares differentiated values."""

    def __call__(self, adjoints: Sequence[Value], args: Sequence[Value]) -> list[Value]:
        computed = self.kernel(*adjoints, *args) if self.kernel else ()
        pool = [*adjoints, *(computed if isinstance(computed, tuple) else [computed])]
        return [None if pick is None else pool[pick] for pick in self.picks]


@functools.cache
def compiled_adjoint(function: Any, active: tuple[bool, ...]) -> CompiledAdjoint:
    """The adjoint of a fused function with respect to its active arguments."""
    lines: list[_Symbol] = []
    args = [_Symbol(lines, f"x{k}", is_active) for k, is_active in enumerate(active)]
    results = function.__wrapped__(*args)
    results = results if isinstance(results, tuple) else (results,)
    seeds = [_Symbol(lines, f"g{k}", False) for k in range(len(results))]
    forward = list(lines)
    adjoints: dict[str, _Symbol] = {}

    def send(target: Any, adjoint: _Symbol) -> None:
        earlier = adjoints.get(target.name)
        adjoints[target.name] = adjoint if earlier is None else earlier + adjoint

    for result, seed in zip(results, seeds, strict=True):
        if getattr(result, "active", False):
            send(result, seed)
    for line in reversed(forward):
        if line.name not in adjoints:
            continue
        if line.operation not in RULES:
            raise TapeError(f"the tape has no derivative for numpy.{line.operation}")
        for k, (arg, rule) in enumerate(zip(line.args, RULES[line.operation], strict=True)):
            if getattr(arg, "active", False) and not (line.operation == "where" and k == 0):
                send(arg, _chain(adjoints[line.name], line, k, rule))
    wanted = [adjoints[arg.name].name if arg.name in adjoints else None for arg in args]
    names = [seed.name for seed in seeds]
    computed = [name for name in dict.fromkeys(wanted) if name and name not in names]
    picks = tuple(None if name is None else [*names, *computed].index(name) for name in wanted)
    branches = any(line.active and line.operation in COMPARISONS for line in forward)
    inputs = names + [arg.name for arg in args]
    kernel = _kernel(function.__name__, inputs, lines, computed) if computed else None
    return CompiledAdjoint(kernel, picks, branches)


def _chain(adjoint: _Symbol, line: _Symbol, k: int, rule: Any) -> _Symbol:
    if line.operation == "where":
        return elementary.where(line.args[0], *((adjoint, 0.0) if k == 1 else (0.0, adjoint)))
    return scaled(adjoint, rule(line, *line.args))


def _kernel(name: str, inputs: list[str], lines: list[_Symbol], outputs: list[str]) -> Any:
    needed, body = set(outputs), []
    for line in reversed(lines):
        if line.name in needed:
            needed.update(arg.name for arg in line.args if isinstance(arg, _Symbol))
            body.append(f"    {line.name} = {line.source}\n")
    text = f"({', '.join(inputs)}):\n{''.join(reversed(body))}    return {', '.join(outputs)}\n"
    name = f"{name}_adjoint_{hashlib.sha256(text.encode()).hexdigest()[:12]}"
    scope = {**vars(elementary), "__name__": __name__}
    exec(compile(f"def {name}{text}", __file__, "exec"), scope)
    return fused(outputs=len(outputs))(scope[name])
