"""The partial derivatives of elementwise functions, for the tape and for compiled adjoints."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log, maximum, where
from mcframe.compiler.jit import fused


class TapeError(TypeError):
    """Code did something to a differentiated value that the tape cannot follow."""


@fused()
def _share_of_maximum(a: Value, b: Value) -> Value:
    """Half at a tie, which is what a central difference gives."""
    return where(a > b, 1.0, where(a < b, 0.0, 0.5))


@fused()
def _over(top: Value, bottom: Value) -> Value:
    """A quotient that is 0 where ``bottom`` is: a root or power of a value floored at zero."""
    return where(bottom == 0.0, 0.0, top / where(bottom == 0.0, 1.0, bottom))


def _power_by_base(out: Value, base: Value, exponent: Value) -> Value:
    if isinstance(exponent, int | float) and exponent in (1, 2):
        return 1.0 if exponent == 1 else 2.0 * base
    return _over(exponent * out, base)


def _bell(x: Value) -> Value:
    return exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


Rule = Callable[..., Any]

RULES: dict[str, tuple[Rule, ...]] = {
    "add": (lambda out, a, b: 1.0, lambda out, a, b: 1.0),
    "subtract": (lambda out, a, b: 1.0, lambda out, a, b: -1.0),
    "multiply": (lambda out, a, b: b, lambda out, a, b: a),
    "divide": (lambda out, a, b: 1.0 / b, lambda out, a, b: -out / b),
    "power": (_power_by_base, lambda out, a, b: out * log(maximum(a, 1e-300))),
    "maximum": (
        lambda out, a, b: _share_of_maximum(a, b),
        lambda out, a, b: _share_of_maximum(b, a),
    ),
    "minimum": (
        lambda out, a, b: _share_of_maximum(b, a),
        lambda out, a, b: _share_of_maximum(a, b),
    ),
    "hypot": (lambda out, a, b: _over(a, out), lambda out, a, b: _over(b, out)),
    "logaddexp": (lambda out, a, b: exp(a - out), lambda out, a, b: exp(b - out)),
    "where": (
        lambda out, c, a, b: 0.0,
        lambda out, c, a, b: where(c, 1.0, 0.0),
        lambda out, c, a, b: where(c, 0.0, 1.0),
    ),
    "negative": (lambda out, x: -1.0,),
    "positive": (lambda out, x: 1.0,),
    "absolute": (lambda out, x: 2.0 * _share_of_maximum(x, 0.0) - 1.0,),
    "square": (lambda out, x: 2.0 * x,),
    "reciprocal": (lambda out, x: -out * out,),
    "sqrt": (lambda out, x: _over(0.5, out),),
    "cbrt": (lambda out, x: _over(out, 3.0 * x),),
    "exp": (lambda out, x: out,),
    "expm1": (lambda out, x: out + 1.0,),
    "log": (lambda out, x: 1.0 / x,),
    "log1p": (lambda out, x: 1.0 / (1.0 + x),),
    "log10": (lambda out, x: 1.0 / (x * math.log(10)),),
    "sin": (lambda out, x: np.cos(x),),
    "cos": (lambda out, x: -np.sin(x),),
    "sinh": (lambda out, x: np.cosh(x),),
    "cosh": (lambda out, x: np.sinh(x),),
    "tanh": (lambda out, x: 1.0 - out * out,),
    "arctan": (lambda out, x: 1.0 / (1.0 + x * x),),
    "arcsinh": (lambda out, x: 1.0 / np.sqrt(1.0 + x * x),),
    "ndtr": (lambda out, x: _bell(x),),
    "ndtri": (lambda out, x: 1.0 / _bell(out),),
    "erf": (lambda out, x: math.sqrt(8) * _bell(math.sqrt(2) * x),),
    "erfc": (lambda out, x: -math.sqrt(8) * _bell(math.sqrt(2) * x),),
    "expit": (lambda out, x: out * (1.0 - out),),
}
"""By a ufunc's name: for each argument, the derivative as a function of result and arguments."""

RULES["fabs"] = RULES["absolute"]

COMPARISONS = frozenset(["less", "less_equal", "greater", "greater_equal", "equal", "not_equal"])


def scaled(adjoint: Value, factor: Value) -> Value:
    """A product that costs nothing when the factor is 1."""
    return adjoint if type(factor) is float and factor == 1.0 else adjoint * factor
