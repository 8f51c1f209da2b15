"""Which of a model's fields a calibration moves, and how far."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.overrides import is_ours
from mcframe.risk.inputs import name_of
from mcframe.risk.parameters import Address, fields_of, numbers_in, replaced, value_at
from mcframe.validation import brief, is_number, label, mapping_of, one_of, sequence_of

_JUMPS = {"intensity": (0.0, 100.0), "jump_mean": (-2.0, 2.0), "jump_vol": (0.0, 2.0)}
_HESTON = {
    "v0": (1e-8, 3.9),
    "kappa": (0.0, 100.0),
    "theta": (1e-8, 3.9),
    "vol_of_vol": (0.0, 14.9),
    "rho": (-0.999, 0.999),
}
_VOL, _HURST = (1e-3, 4.9), (0.01, 0.5)
_GAUSSIAN = {"mean_reversion": (-0.5, 5.0), "vol": (1e-6, 0.24)}
_SABR = {"alpha": (0.0, math.inf), "vol_of_vol": _HESTON["vol_of_vol"], "rho": _HESTON["rho"]}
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
    "RoughHeston": {**_HESTON, "hurst": _HURST},
    "RoughBergomi": {
        "xi0": _HESTON["v0"],
        "eta": (0.0, 14.9),
        "rho": _HESTON["rho"],
        "hurst": _HURST,
    },
    "HullWhite": _GAUSSIAN,
    "G2": {**_GAUSSIAN, "rho": _HESTON["rho"]},
    "LiborMarketModel": {"vol": _VOL, "decay": (1e-4, 5.0), "scale": (0.01, 10.0)},
    "Cev": {"sigma": (0.0, math.inf), "beta": (-5.0, 1.0)},
    "Bachelier": {"vol": (0.0, math.inf)},
    "Sabr": {**_SABR, "beta": (0.0, 1.0), "shift": (0.0, math.inf)},
    "NormalSabr": _SABR,
    "VarianceGamma": {"sigma": _VOL, "nu": (1e-4, 10.0), "theta": (-4.9, 4.9)},
}


def _interval(name: str, value: Any) -> tuple[float, float]:
    ends = tuple(value) if np.iterable(value) else ()
    if not (len(ends) == 2 and all(map(is_number, ends)) and ends[0] < ends[1]):
        raise InputError(f"{name} must be a pair (low, high) with low < high, got {brief(value)}")
    return float(ends[0]), float(ends[1])


def _field_of(model: Any, address: Address) -> str:
    """As the constructor names it."""
    fields = attrs.fields_dict(type(model)) if attrs.has(type(model)) else {}
    return str(fields[address[0]].alias if address[0] in fields else address[0])


@attrs.frozen
class Parameters:
    """A model's free numbers as a vector, named as its Greeks are."""

    model: Any
    bounds: Mapping[str, tuple[float, float]]
    addresses: tuple[Address, ...]

    @classmethod
    def of(cls, model: Any, fixed: Any, bounds: Any) -> Parameters:
        """A number inside a field moves if the model is built in, or if ``bounds`` names it."""
        found = {name_of(model, at)[1:]: at for at, x in numbers_in(model) if at and is_number(x)}
        fields = {name: _field_of(model, at) for name, at in found.items()}
        names = one_of(*{**dict.fromkeys(fields.values()), **(fields_of(model) or {}), **found})
        fixed = sequence_of(names, at_least=0)(
            "fixed", [fixed] if isinstance(fixed, str) else fixed
        )
        given = mapping_of(label, _interval)("bounds", bounds or {})
        known = (kind for kind in type(model).__mro__ if is_ours(kind))
        defaults = next((_BOUNDS[x.__name__] for x in known if x.__name__ in _BOUNDS), {})
        if getattr(model, "_is_matrix", False):  # Loadings have either sign.
            defaults = {**defaults, "vol": (-_VOL[1], _VOL[1])}
        free = {}
        for name, at in found.items():
            field = fields[name]
            is_chosen = field == "displacement" and bool(
                defaults
            )  # Quotes at the money cannot tell it.
            limits = given.get(name) or given.get(field) or defaults.get(field)
            if not {name, field} & set(fixed) and (limits or (len(at) == 1 and not is_chosen)):
                free[name] = low, high = limits or (-math.inf, math.inf)
                if {name, field} & set(given) and not low <= (value := value_at(model, at)) <= high:
                    raise InputError(
                        f"calibrate starts {name} at {value:g}, outside its bounds ({low:g}, "
                        f"{high:g})"
                    )
        if not free:
            raise InputError(f"calibrate has no parameter left to move in {model!r}")
        for name in given:
            one_of(*dict.fromkeys([*map(fields.get, free), *free]))("a key of bounds", name)
        return cls(model, free, tuple(found[name] for name in free))

    @property
    def limits(self) -> Array:
        return np.array(list(self.bounds.values())).T

    @property
    def start(self) -> Array:
        """The model's own values, moved off any bound: there, others may have no effect."""
        low, high = self.limits
        margin = np.minimum(1e-3 * (high - low), 1e-3)
        values = np.array([float(value_at(self.model, at)) for at in self.addresses])
        return np.where(
            values <= low, low + margin, np.where(values >= high, high - margin, values)
        )

    def build(self, values: Array) -> Any:
        return replaced(self.model, dict(zip(self.addresses, values.tolist(), strict=True)))

    def at_bounds(self, values: Array) -> tuple[str, ...]:
        close: Any = np.isclose(values, self.limits, rtol=1e-4, atol=1e-6).any(axis=0)
        return tuple(name for name, is_close in zip(self.bounds, close, strict=True) if is_close)

    def bound_notes(self, values: Array, pulls: Array, quotes: Sequence[str]) -> tuple[str, ...]:
        """``pulls`` is by quote and parameter: half the slope of that quote's squared error."""
        notes = []
        for name in self.at_bounds(values):
            k, (low, high) = list(self.bounds).index(name), self.bounds[name]
            side, bound, sign = (
                ("upper", high, -1) if high - values[k] < values[k] - low else ("lower", low, 1)
            )
            why = (
                "the errors would still fall beyond it, most of all for "
                f"{quotes[int(np.argmax(sign * pulls[:, k]))]}"
                if sign * pulls[:, k].sum() > 1e-6
                else "the quotes say little about it there"
            )
            notes.append(f"{name} ended on its {side} bound of {bound:g}: {why}")
        return tuple(notes)
