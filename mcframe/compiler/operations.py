"""The one table of elementary operations: each one's value, derivatives and machine form."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler import series
from mcframe.compiler.terms import Term

Rule = Callable[..., Any]
where = np.where


@attrs.frozen
class Operation:
    """One without ``lowered`` is an instruction of the processor, or a call of the C library."""

    partials: tuple[Rule, ...] | None
    """For each argument, a function of the result and the arguments. None is a step function."""
    lowered: Rule | None = None
    """The same in simpler operations."""


def _share_of_maximum(a: Value, b: Value) -> Value:
    """Half at a tie, which is what a central difference gives."""
    return where(a > b, 1.0, where(a < b, 0.0, 0.5))


def _over(top: Value, bottom: Value) -> Value:
    """A quotient that is 0 where ``bottom`` is: a root or power of a value floored at zero."""
    return where(bottom == 0.0, 0.0, top / bottom)


def _bell(x: Value) -> Value:
    return np.exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))


def _is_fixed(x: Value) -> bool:
    return not isinstance(x, Term) or x.name == "scalar"


def _extreme(beats: Rule) -> Rule:
    """NaN in either argument is kept, unless that argument is the same on every path."""

    def lowered(a: Value, b: Value) -> Value:
        a, b = (b, a) if _is_fixed(a) else (a, b)
        chosen = where(beats(b, a), b, a)
        return chosen if _is_fixed(b) else where(b != b, b, chosen)

    return lowered


def _remainder(a: Value, b: Value) -> Value:
    rest = np.fmod(a, b)
    return where((rest != 0.0) & ((rest < 0.0) != (b < 0.0)), rest + b, rest)


def _one(slope: Rule, lowered: Rule | None = None) -> Operation:
    return Operation((slope,), lowered)


def _step(lowered: Rule | None = None) -> Operation:
    return Operation(None, lowered)


_OF_MAXIMUM = lambda y, a, b: _share_of_maximum(a, b), lambda y, a, b: _share_of_maximum(b, a)
_OF_POWER = lambda y, a, b: _over(b * y, a), lambda y, a, b: y * np.log(np.maximum(a, 1e-300))
COMPARISONS = "less", "less_equal", "greater", "greater_equal", "equal", "not_equal"
CORNERS = "maximum", "minimum", "absolute"

OPERATIONS: dict[str, Operation] = {
    "add": Operation((lambda y, a, b: 1.0, lambda y, a, b: 1.0)),
    "subtract": Operation((lambda y, a, b: 1.0, lambda y, a, b: -1.0)),
    "multiply": Operation((lambda y, a, b: b, lambda y, a, b: a)),
    "divide": Operation((lambda y, a, b: 1.0 / b, lambda y, a, b: y * (-1.0 / b))),
    "power": Operation(_OF_POWER, series.power),
    "positive_power": Operation(_OF_POWER, lambda a, b: np.exp(b * np.log(a))),
    "maximum": Operation(_OF_MAXIMUM, _extreme(np.greater)),
    "minimum": Operation(_OF_MAXIMUM[::-1], _extreme(np.less)),
    "hypot": Operation((lambda y, a, b: _over(a, y), lambda y, a, b: _over(b, y))),
    "logaddexp": Operation(
        (lambda y, a, b: np.exp(a - y), lambda y, a, b: np.exp(b - y)),
        lambda a, b: np.maximum(a, b) + np.log1p(np.exp(where(a == b, 0.0, -abs(a - b)))),
    ),
    "where": Operation(
        (
            lambda y, c, a, b: 0.0,
            lambda y, c, a, b: where(c, 1.0, 0.0),
            lambda y, c, a, b: where(c, 0.0, 1.0),
        )
    ),
    "negative": _one(lambda y, x: -1.0),
    "positive": _one(lambda y, x: 1.0, lambda x: x),
    "absolute": _one(lambda y, x: 2.0 * _share_of_maximum(x, 0.0) - 1.0),
    "square": _one(lambda y, x: 2.0 * x, lambda x: x * x),
    "reciprocal": _one(lambda y, x: -y * y, lambda x: 1.0 / x),
    "sqrt": _one(lambda y, x: _over(0.5, y)),
    "cbrt": _one(lambda y, x: _over(y, 3.0 * x)),
    "exp": _one(lambda y, x: y, series.exp),
    "exp2": _one(lambda y, x: y * math.log(2), lambda x: np.exp(x * math.log(2))),
    "expm1": _one(lambda y, x: y + 1.0),
    "log": _one(lambda y, x: 1.0 / x, series.log),
    "log_of_normal_float": _one(lambda y, x: 1.0 / x, series.log_of_normal_float),
    "log1p": _one(lambda y, x: 1.0 / (1.0 + x)),
    "log2": _one(lambda y, x: 1.0 / (x * math.log(2))),
    "log10": _one(lambda y, x: 1.0 / (x * math.log(10))),
    "sin": _one(lambda y, x: np.cos(x)),
    "cos": _one(lambda y, x: -np.sin(x)),
    "tan": _one(lambda y, x: 1.0 + y * y),
    "sinh": _one(lambda y, x: np.cosh(x)),
    "cosh": _one(lambda y, x: np.sinh(x)),
    "tanh": _one(lambda y, x: 1.0 - y * y),
    "arctan": _one(lambda y, x: 1.0 / (1.0 + x * x)),
    "arcsinh": _one(lambda y, x: 1.0 / np.sqrt(1.0 + x * x)),
    "erf": _one(lambda y, x: math.sqrt(8) * _bell(math.sqrt(2) * x)),
    "erfc": _one(lambda y, x: -math.sqrt(8) * _bell(math.sqrt(2) * x)),
    "ndtr": _one(lambda y, x: _bell(x), lambda x: 0.5 * Term("erfc", x * -math.sqrt(0.5))),
    "expit": _one(lambda y, x: y * (1.0 - y), lambda x: 1.0 / (1.0 + np.exp(-x))),
    **dict.fromkeys((*COMPARISONS, "floor", "ceil", "rint", "trunc", "fmod"), _step()),
    "remainder": _step(_remainder),
    "floor_divide": _step(lambda a, b: np.rint((a - _remainder(a, b)) / b)),
    "sign": _step(lambda x: where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))),
    "heaviside": _step(lambda x, at: where(x > 0.0, 1.0, where(x == 0.0, at, 0.0 * abs(x)))),
}
"""By the name of its ufunc."""

_ON_ARRAYS = {"where": np.where, "positive_power": np.power, "log_of_normal_float": np.log}


def on_arrays(name: str) -> Rule:
    """The NumPy or SciPy function of an operation."""
    if function := _ON_ARRAYS.get(name) or getattr(np, name, None):
        return function  # type: ignore[return-value]
    from scipy import special

    return getattr(special, name)
