"""Which of a model's fields a calibration moves, and how far."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.validation import brief, is_number, label, mapping_of, one_of, sequence_of

_JUMPS = {"intensity": (0.0, 100.0), "jump_mean": (-2.0, 2.0), "jump_vol": (0.0, 2.0)}
_HESTON = {
    "v0": (1e-8, 3.9),
    "kappa": (0.0, 100.0),
    "theta": (1e-8, 3.9),
    "vol_of_vol": (0.0, 14.9),
    "rho": (-0.999, 0.999),
}
_VOL = (1e-3, 4.9)
# Wide enough for any market, and inside what each model accepts without a warning.
_BOUNDS = {
    "BlackScholes": {"vol": _VOL},
    "Heston": _HESTON,
    "Merton": {"vol": _VOL, **_JUMPS},
    "Bates": {**_HESTON, **_JUMPS},
    "Kou": {
        "vol": _VOL,
        "intensity": _JUMPS["intensity"],
        "p_up": (0.0, 1.0),
        "eta_up": (2.01, 500.0),
        "eta_down": (0.1, 500.0),
    },
    "VarianceGamma": {"sigma": _VOL, "nu": (1e-4, 10.0), "theta": (-4.9, 4.9)},
}


def _interval(name: str, value: Any) -> tuple[float, float]:
    ends = tuple(value) if np.iterable(value) else ()
    if not (len(ends) == 2 and all(map(is_number, ends)) and ends[0] < ends[1]):
        raise InputError(f"{name} must be a pair (low, high) with low < high, got {brief(value)}")
    return float(ends[0]), float(ends[1])


@attrs.frozen
class Parameters:
    """A model's free fields as a vector."""

    model: Any
    bounds: Mapping[str, tuple[float, float]]

    @classmethod
    def of(cls, model: Any, fixed: Any, bounds: Any) -> Parameters:
        if not attrs.has(type(model)):
            raise InputError(f"calibrate needs a model that is an attrs class, got {brief(model)}")
        values = {f.alias: getattr(model, f.name) for f in attrs.fields(type(model)) if f.init}
        fixed = [fixed] if isinstance(fixed, str) else fixed
        fixed = sequence_of(one_of(*values), at_least=0)("fixed", fixed)
        known = (kind for kind in type(model).__mro__ if kind.__module__.startswith("mcframe."))
        defaults = next((_BOUNDS[x.__name__] for x in known if x.__name__ in _BOUNDS), {})
        free = {}
        for name, value in values.items():
            if name in defaults and name not in fixed and not is_number(value):
                raise InputError(
                    f"calibrate moves single numbers, but {name} is {brief(value)}; start from one "
                    f"number, or give fixed=[{name!r}]"
                )
            if name not in fixed and is_number(value):
                free[name] = defaults.get(name, (-math.inf, math.inf))
        if not free:
            raise InputError(f"calibrate has no parameter left to move in {model!r}")
        for name, (low, high) in mapping_of(label, _interval)("bounds", bounds or {}).items():
            one_of(*free)("a key of bounds", name)
            if not low <= values[name] <= high:
                raise InputError(
                    f"calibrate starts {name} at {values[name]:g}, outside its bounds "
                    f"({low:g}, {high:g})"
                )
            free[name] = low, high
        return cls(model, free)

    @property
    def limits(self) -> Array:
        return np.array(list(self.bounds.values())).T

    @property
    def start(self) -> Array:
        """The model's own values, moved off any bound: there, others may have no effect."""
        names = {field.alias: field.name for field in attrs.fields(type(self.model))}
        low, high = self.limits
        margin = np.minimum(1e-3 * (high - low), 1e-3)
        values = np.array([float(getattr(self.model, names[x])) for x in self.bounds])
        return np.where(
            values <= low, low + margin, np.where(values >= high, high - margin, values)
        )

    def build(self, values: Array) -> Any:
        return attrs.evolve(self.model, **dict(zip(self.bounds, values.tolist(), strict=True)))

    def at_bounds(self, values: Array) -> tuple[str, ...]:
        close: Any = np.isclose(values, self.limits, rtol=1e-4, atol=1e-6).any(axis=0)
        return tuple(name for name, is_close in zip(self.bounds, close, strict=True) if is_close)
