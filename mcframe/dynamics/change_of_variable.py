"""Step a diffusion in another variable, through Ito's formula."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log
from mcframe.dynamics.base import Discretization, State
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.schemes import Euler
from mcframe.dynamics.step import AssetView, Step
from mcframe.dynamics.system import System, probe_states
from mcframe.errors import InputError
from mcframe.validation import checked, instance_of, one_of, whole

_TINY = 1e-100
_ROOM = 0.1


def _replaced(entries: Sequence[Value], variable: int, value: Value) -> tuple[Value, ...]:
    return (*entries[:variable], value, *entries[variable + 1 :])


@attrs.frozen
class _Change(ABC):
    """The map from a new variable y to the model's x, for a step from ``entries`` at time ``t``."""

    system: System
    t: float
    entries: tuple[Value, ...]
    variable: int

    @abstractmethod
    def start(self) -> tuple[Value, Value]:
        """The y at the start of the step, and the paths on which it is defined."""

    @abstractmethod
    def level(self, y: Value) -> Value:
        """x(y)."""

    @abstractmethod
    def slope(self, y: Value, x: Value) -> Value:
        """x'(y)."""

    @abstractmethod
    def bend(self, y: Value, x: Value) -> Value:
        """x''(y) / x'(y)."""

    def has_room(self, push: Value, move: Value, is_euler: bool) -> Value:
        """Whether a step's drift times the bend is small, before and after Ito's term."""
        return np.maximum(np.abs(push), np.abs(move)) < _ROOM

    def limited(self, move: Value, bend: Value) -> Value:
        """A move of y, cut short where it would outrun the map's curvature."""
        reach = 1.0 / (np.abs(bend) + _TINY)
        return np.minimum(np.maximum(move, -reach), reach)


class _Log(_Change):
    def start(self) -> tuple[Value, Value]:
        x = self.entries[self.variable]
        return log(np.maximum(x, _TINY)), x > _TINY

    def level(self, y: Value) -> Value:
        x = exp(y)
        return np.where(x < _TINY, 0.0, x)

    def slope(self, y: Value, x: Value) -> Value:
        return np.maximum(x, _TINY)

    def bend(self, y: Value, x: Value) -> Value:
        return 1.0

    def has_room(self, push: Value, move: Value, is_euler: bool) -> Value:
        # Euler's step in the log is lognormal, so it keeps the mean however large the variance.
        return push < 1.0 if is_euler else super().has_room(push, move, is_euler)

    def limited(self, move: Value, bend: Value) -> Value:
        return np.minimum(move, 1.0)  # No move down can overshoot zero.


class _SquareRoot(_Change):
    def start(self) -> tuple[Value, Value]:
        x = self.entries[self.variable]
        return np.sqrt(np.maximum(x, _TINY)), x > _TINY

    def level(self, y: Value) -> Value:
        return y * y

    def slope(self, y: Value, x: Value) -> Value:
        return 2.0 * y + _TINY

    def bend(self, y: Value, x: Value) -> Value:
        return 1.0 / (y + _TINY)


class _Lamperti(_Change):
    """x'(y) is the diffusion coefficient, at the step's first time and other variables."""

    def _coefficient(self, x: Value) -> Value:
        entries = _replaced(self.entries, self.variable, x)
        return self.system.diffusion(self.t, entries)[self.variable]

    def start(self) -> tuple[Value, Value]:
        x = self.entries[self.variable]
        return 0.0 * x, np.abs(self._coefficient(x)) > _TINY

    def level(self, y: Value) -> Value:
        x, h = self.entries[self.variable], 0.5 * y
        for _ in range(2):  # Runge-Kutta steps, whose error is far below any scheme's.
            first = self._coefficient(x)
            second = self._coefficient(x + 0.5 * h * first)
            third = self._coefficient(x + 0.5 * h * second)
            x = x + h / 6.0 * (first + 2.0 * (second + third) + self._coefficient(x + h * third))
        return x

    def slope(self, y: Value, x: Value) -> Value:
        return self._coefficient(x) + _TINY * _TINY

    def bend(self, y: Value, x: Value) -> Value:
        h = 1e-5 * (np.abs(x) + 1e-3 * np.abs(self._coefficient(x))) + _TINY
        return (self._coefficient(x + h) - self._coefficient(x - h)) / (2.0 * h)


_CHANGES: dict[str, Any] = {"log": _Log, "square_root": _SquareRoot, "lamperti": _Lamperti}


@attrs.define(repr=False)
class _Changed(DiffusionModel):
    """A model in the new variable, for one step. Its state is always a tuple."""

    change: _Change
    dt: float
    is_euler: bool = False
    start: tuple[Value, ...] = attrs.field(init=False)
    regular: Value = attrs.field(init=False)
    """The paths on which the new variable can be trusted, once the first drift has been asked."""

    def __attrs_post_init__(self) -> None:
        y, self.regular = self.change.start()
        self.start = _replaced(self.change.entries, self.change.variable, y)

    def __repr__(self) -> str:
        return f"{self.change.system.model!r} in a changed variable"

    @property
    def factors(self) -> int:
        return self.change.system.model.factors

    def factor_correlation(self) -> Sequence[Sequence[Value]] | None:
        return self.change.system.model.factor_correlation()

    def initial_state(self, market: AssetView) -> State:
        return tuple(entry[0] for entry in self.start)

    def _is_start(self, y: Value) -> bool:
        own = self.start[self.change.variable]
        return y is own or (type(y) is np.ndarray and bool(np.array_equal(y, own)))

    def _terms(self, t: float, state: State, market: AssetView) -> Any:
        """The model's own system and state, and its diffusion in the new variable."""
        change, i = self.change, self.change.variable
        x = change.entries[i] if self._is_start(state[i]) else change.level(state[i])
        system, entries = attrs.evolve(change.system, market=market), _replaced(state, i, x)
        diffusion, slope = system.diffusion(t, entries), change.slope(state[i], x)
        own = diffusion[i]
        own = tuple(b / slope for b in own) if isinstance(own, tuple) else own / slope
        return system, entries, _replaced(diffusion, i, own), slope

    def diffusion(self, t: float, x: State, market: AssetView) -> State:
        return self._terms(t, x, market)[2]

    def drift(self, t: float, x: State, market: AssetView) -> State:
        system, entries, diffusion, slope = self._terms(t, x, market)
        change, i, y = self.change, self.change.variable, x[self.change.variable]
        drift, bend = system.drift(t, entries), change.bend(y, entries[i])
        push = drift[i] / slope * self.dt
        move = push - 0.5 * self.dt * bend * _variance(system, diffusion[i])
        if t == change.t and self._is_start(y):
            self.regular = self.regular & change.has_room(push * bend, move * bend, self.is_euler)
        return _replaced(drift, i, change.limited(move, bend) / self.dt)


def _variance(system: System, entry: Value) -> Value:
    if not isinstance(entry, tuple):
        return entry * entry
    count = len(entry)
    units = (system.correlate([float(j == k) for k in range(count)]) for j in range(count))
    return sum(system.shock(0, entry, unit) ** 2 for unit in units)


@attrs.frozen
class ChangeOfVariable(Discretization):
    r"""Runs a scheme on :math:`y = f(x)` in place of the model's own variable.

    The model is written as usual, and Ito's formula gives the dynamics of :math:`y`. The less
    its diffusion coefficient varies, the smaller the bias: the log makes Euler's scheme exact for
    Black-Scholes, and the square root gives it strong order 1 for :class:`Cir`.

    The log and the square root are refused for a variable that can turn negative.
    Where the change is singular, because the variable is at zero or so near that one step's drift
    would overshoot, a path takes the plain step of ``inner``. Tested against exact paths, and
    against CEV and CIR prices.

    Parameters
    ----------
    kind : {"log", "square_root", "lamperti"}
        Lamperti's variable is :math:`\int dx / b(x)`, whose diffusion coefficient is 1. It is
        found numerically, at 16 calls of the model's ``diffusion`` for each Euler step.
    inner : Discretization
        A scheme that reads drift and diffusion: :class:`Euler`, :class:`Milstein`,
        :class:`WeakOrder2` or your own. It sets the steps.
    variable : int, default 0
        Which entry to change, in a state with several.

    Examples
    --------
    >>> log_euler = mc.ChangeOfVariable("log", mc.Euler(steps_per_year=1))
    >>> round(mc.MonteCarloPricer(market, models, discretization=log_euler).price(call).value, 2)
    10.45
    """

    kind: str = attrs.field(converter=checked(one_of(*_CHANGES)))
    inner: Discretization = attrs.field(converter=checked(instance_of(Discretization)))
    variable: int = attrs.field(converter=checked(whole(0)), default=0, kw_only=True)

    @property
    def steps_per_year(self) -> float | None:
        return self.inner.steps_per_year

    @property
    def min_steps(self) -> int:
        return self.inner.min_steps

    @property
    def weak_order(self) -> float:  # type: ignore[override]
        return self.inner.weak_order

    @property
    def strong_order(self) -> float:  # type: ignore[override]
        return self.inner.strong_order

    def check(self, model: Any, market: AssetView, longest_step: float) -> None:
        self.require(model, DiffusionModel)
        self.inner.check(model, market, longest_step)
        system, x = probe_states(model, market)
        if self.variable >= len(x):
            raise InputError(
                f"ChangeOfVariable.variable must be below {len(x)}, the number of state variables "
                f"of {model!r}, got {self.variable}"
            )
        where = f"variable {self.variable} of {model!r}"
        if self.kind != "lamperti":
            at_zero = _replaced(x, self.variable, 0.0 * x[self.variable])
            noise = _variance(system, system.diffusion(0.0, at_zero)[self.variable])
            if x[self.variable][0] < 0 or np.any(noise > _TINY):
                raise InputError(
                    f"ChangeOfVariable.kind {self.kind!r} needs a variable that is never negative, "
                    f"but {where} starts below zero or has a diffusion that is not 0 at zero"
                )
        if self.kind == "lamperti" and isinstance(system.diffusion(0.0, x)[self.variable], tuple):
            raise InputError(
                "ChangeOfVariable.kind 'lamperti' needs a variable that one factor drives, but "
                f"{where} has loadings on several"
            )
        change = _CHANGES[self.kind](system, 0.0, x, self.variable)
        try:
            self.inner.check(_Changed(change, longest_step or 1.0), market, longest_step)
        except InputError:
            raise InputError(
                "ChangeOfVariable.inner must be a scheme that reads only drift and diffusion, "
                f"such as Euler, Milstein or WeakOrder2, got {self.inner!r}"
            ) from None

    def step(self, model: DiffusionModel, state: State, step: Step) -> State:
        system = System(model, step.market, state)
        i = self.variable
        change = _CHANGES[self.kind](system, step.start, system.entries(state), i)
        changed = _Changed(change, step.dt, isinstance(self.inner, Euler))
        moved = self.inner.step(changed, changed.start, step)
        moved = _replaced(moved, i, change.level(moved[i]))
        if not np.all(changed.regular):
            plain = system.entries(self.inner.step(model, state, step))
            pairs = zip(moved, plain, strict=True)
            moved = tuple(np.where(changed.regular, new, old) for new, old in pairs)
        return system.state(moved)
