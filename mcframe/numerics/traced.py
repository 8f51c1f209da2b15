"""Arithmetic that is followed from some values to wherever they are compared or paid.

It wraps arrays and recorded rows alike. Code that would take a value out of sight, or make it jump
other than by a comparison, raises :class:`Untraceable`.
"""

from __future__ import annotations

import copy
import functools
import heapq
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcframe.arrays import Value, held
from mcframe.compiler.formulas import Formula
from mcframe.compiler.operations import OPERATIONS
from mcframe.numerics.indicator import sharp_step

_SIGNS = {np.greater: 1, np.greater_equal: 1, np.less: -1, np.less_equal: -1}
_SMOOTH = {name for name, x in OPERATIONS.items() if x.partials} | {"fabs", "fmax", "fmin", "clip"}
_SMOOTH_FUNCTIONS = np.where, np.clip, np.interp, np.copy
_BLIND = np.shape, np.ndim, np.size, np.zeros_like, np.ones_like, np.isnan, np.isfinite
_STEP, _LEAST_STEP = 1e-5, 1e-9


class Untraceable(Exception):
    pass


UNTRACEABLE = Untraceable, AttributeError, TypeError
"""A traced value is not quite an array, so code that works on those may raise any of these."""


class Comparison(NamedTuple):
    gap: Traced
    """The one side less the other."""
    is_strict: bool

    def outcome(self, gap: Value) -> Value:
        return gap > 0.0 if self.is_strict else gap >= 0.0


class Tape:
    """Numbers the traced values of one run, and hears of each comparison.

    ``flips`` lists, by source, the gaps at which a comparison is to come out the other way.
    """

    def __init__(self, keeps: bool, flips: Mapping[Hashable, Sequence[Value]]) -> None:
        self.keeps, self.flips, self.count = keeps, flips, 0
        self.comparisons: list[Comparison] = []

    def decided(self, comparison: Comparison) -> Value:
        self.comparisons += [comparison] * self.keeps
        outcome = comparison.outcome(gap := comparison.gap.held())
        if marks := self.flips.get(comparison.gap.source):
            return outcome != functools.reduce(np.logical_or, (gap == x for x in marks))
        return outcome


class Traced(NDArrayOperatorsMixin):
    """``source`` names the first of the values that it was computed from."""

    __slots__ = ("args", "function", "number", "source", "tape", "value")
    __hash__ = object.__hash__

    def __init__(
        self, tape: Tape, value: Value, source: Hashable, function: Any = None,
        args: Sequence[Any] = (),
    ) -> None:  # fmt: skip
        self.tape, self.value, self.source, self.function = tape, value, source, function
        # The others are copied, as users' code may go on to change them in place.
        self.args = [x if type(x) is Traced else copy.copy(x) for x in args if tape.keeps]
        self.number = tape.count = tape.count + 1

    shape = property(lambda self: self.value.shape)
    dtype = property(lambda self: self.value.dtype)
    ndim = property(lambda self: self.value.ndim)
    size = property(lambda self: self.value.size)

    def held(self) -> Value:
        return held(self.value)

    def _after(self, function: Any, args: Sequence[Any]) -> Traced:
        if np.shape(value := function(*map(plain, args))) != self.shape:
            raise Untraceable
        return Traced(self.tape, value, self.source, function, args)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        is_in_place = list(options) == ["out"] and options["out"][0] is args[0]
        if method != "__call__" or (options and not is_in_place):
            raise Untraceable
        if ufunc in _BLIND:
            return ufunc(self.held())
        if ufunc in _SIGNS:
            gap = self._after(np.subtract, args[:: _SIGNS[ufunc]])
            return self.tape.decided(Comparison(gap, ufunc in (np.greater, np.less)))
        if ufunc.__name__ not in _SMOOTH:
            raise Untraceable
        return self._after(ufunc, args)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _BLIND:
            return function(*map(plain, args), **options)
        is_condition = function is np.where and type(args[0]) is Traced
        if function not in _SMOOTH_FUNCTIONS or is_condition:
            raise Untraceable
        return self._after(functools.partial(function, **options), args)

    def __fused__(self, formula: Formula, args: Sequence[Any]) -> Any:
        if formula.tables or formula.is_elementary:
            raise Untraceable
        is_step = formula is sharp_step.formula  # type: ignore[attr-defined]
        return 1.0 * (self > 0.0) if is_step else formula.function(*args)

    def __getitem__(self, index: Any) -> Traced:
        if type(index) is not tuple or index:
            raise Untraceable
        return self

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        raise Untraceable

    def __getattr__(self, name: str) -> Any:
        if name not in ("clip", "copy"):
            raise AttributeError(name)
        return functools.partial(getattr(np, name), self)

    def given(self, values: Mapping[Traced, Value]) -> Value:
        """What it would be if those that it was computed from had other values."""
        steps, seen = [self], {self}
        for step in steps:
            steps += (more := {x for x in step.args if type(x) is Traced} - seen)
            seen |= more
        known = {x: x.held() for x in seen if x.function is None} | dict(values)
        for step in sorted(seen - set(known), key=lambda x: x.number):
            args = (known[x] if type(x) is Traced else held(x) for x in step.args)
            known[step] = step.function(*args)
        return known[self]

    def partials(self) -> Iterator[tuple[Traced, Value]]:
        """Its slope in each traced argument, by a difference."""
        args = [held(x) for x in self.args]
        for k, arg in enumerate(self.args):
            if type(arg) is Traced:
                step = _STEP * np.abs(args[k]) + _LEAST_STEP
                moved = self.function(*args[:k], args[k] + step, *args[k + 1 :])
                yield arg, (moved - self.held()) / step


def plain(value: Value) -> Value:
    return value.value if type(value) is Traced else value


class Sweep:
    """A figure's slopes in traced values, from the last that was made to the first.

    A slope is whole when it is given. More may be added meanwhile, to values made before it.
    """

    def __init__(self) -> None:
        self._slopes: dict[int, tuple[Traced, Value]] = {}
        self._waiting: list[int] = []

    def add(self, value: Value, slope: Value) -> None:
        if type(value) is not Traced:
            return
        if value.number not in self._slopes:
            heapq.heappush(self._waiting, -value.number)
        self._slopes[value.number] = value, self._slopes.get(value.number, (value, 0.0))[1] + slope

    def __call__(self, more: Callable[[Traced], Value]) -> Iterator[tuple[Traced, Value]]:
        """Those of the values that were not computed from others. ``more`` adds to each in turn."""
        while self._waiting:
            value, slope = self._slopes.pop(-heapq.heappop(self._waiting))
            slope = slope + more(value)
            for arg, partial in value.partials():
                self.add(arg, slope * partial)
            if value.function is None:
                yield value, slope


def gradient(value: Traced) -> dict[Traced, Value]:
    sweep = Sweep()
    sweep.add(value, 1.0)
    return dict(sweep(lambda _: 0.0))
