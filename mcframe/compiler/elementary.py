"""Elementwise helpers for formulas, on numbers, arrays and recorded values alike."""

from __future__ import annotations

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler import series
from mcframe.compiler.formulas import fused
from mcframe.compiler.jit import scalar_form_of
from mcframe.compiler.terms import Term


def where(condition: Value, if_true: Value, if_false: Value) -> Value:
    chosen: Value = np.where(condition, if_true, if_false)
    return chosen[()]


@scalar_form_of(where)
def _where(condition: bool, if_true: float, if_false: float) -> float:
    return if_true if condition else if_false


def maximum(x: Value, floor: Value) -> Value:
    """The larger value. A NaN in ``x`` is kept."""
    return np.maximum(x, floor)


@scalar_form_of(maximum)
def _maximum(x: float, floor: float) -> float:
    return floor if x < floor else x


def minimum(x: Value, cap: Value) -> Value:
    """The smaller value. A NaN in ``x`` is kept."""
    return np.minimum(x, cap)


@scalar_form_of(minimum)
def _minimum(x: float, cap: float) -> float:
    return cap if x > cap else x


@fused()
def exp(x: Value) -> Value:
    return np.exp(x)


@fused()
def log(x: Value) -> Value:
    return np.log(x)


def log_of_normal_float(x: Value) -> Value:
    """``log`` for callers that know ``x`` to be finite and at least 2.3e-308."""
    return Term("log_of_normal_float", x) if isinstance(x, Term) else np.log(x)


scalar_form_of(log_of_normal_float)(series.log_of_normal_float)


@fused()
def positive_power(x: Value, exponent: Value) -> Value:
    """``x ** exponent`` for an exponent that is not a whole number, so negative x gives NaN."""
    return Term("positive_power", x, exponent) if isinstance(x, Term) else np.power(x, exponent)
