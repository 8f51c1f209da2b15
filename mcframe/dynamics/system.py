"""A diffusion as a scheme sees it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from mcframe.arrays import Value, read_only
from mcframe.dynamics.base import Discretization, State
from mcframe.dynamics.states import is_several, packed_like, spread_over_paths
from mcframe.dynamics.step import AssetView
from mcframe.errors import InputError
from mcframe.numerics.matrices import triangular_root
from mcframe.validation import brief

Diffusion: TypeAlias = Any
"""A DiffusionModel. That class names its default scheme, so schemes know it by its methods."""


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, tuple | list) else value


def _rows(result: Value, x: Sequence[Value], is_tuple: bool) -> Any:
    """An array's rows. With three axes, each row is a variable's loadings on the factors."""
    axes = getattr(result, "ndim", 0)
    if axes == 3:
        return tuple(tuple(row) for row in result)
    if axes == 2:
        return tuple(result) if result.shape[1] in (1, *np.shape(x[0])) else result
    return result if is_tuple else tuple(result) if axes else (result,) * len(x)


@attrs.frozen
class System:
    """A DiffusionModel with every state as a tuple, so that a scheme is written once."""

    model: Diffusion
    market: AssetView
    form: State
    """Any state of the model."""

    def entries(self, state: State) -> tuple[Value, ...]:
        return tuple(state) if is_several(self.form) else (state,)

    def state(self, entries: Sequence[Value]) -> State:
        return packed_like(self.form, entries)

    def _call(self, method: Any, t: float, x: Sequence[Value]) -> Any:
        result = _tuples(method(t, read_only(self.state(x)), self.market))
        if result is None or not is_several(self.form):
            return result if result is None else (result,)
        if not isinstance(result, tuple):
            result = _rows(result, x, isinstance(self.form, tuple))
        if not isinstance(result, tuple) or len(result) != len(x):
            raise InputError(
                f"{type(self.model).__name__}.{method.__name__} must return a tuple with one "
                f"entry for each of the {len(x)} state variables, or an array with a row for "
                f"each; got {brief(result)}"
            )
        return result

    def drift(self, t: float, x: Sequence[Value]) -> Any:
        return self._call(self.model.drift, t, x)

    def diffusion(self, t: float, x: Sequence[Value]) -> Any:
        return self._call(self.model.diffusion, t, x)

    def diffusion_derivative(self, t: float, x: Sequence[Value]) -> Any:
        return self._call(self.model.diffusion_derivative, t, x)

    def correlate(self, normals: Sequence[Value]) -> Sequence[Value]:
        """Give independent normals the model's own correlation. The first is left as it is."""
        correlation = self.model.factor_correlation()
        if correlation is None:
            return normals
        root = triangular_root(correlation)
        mixed = (
            sum((root[i][j] * normals[j] for j in range(1, i + 1)), root[i][0] * normals[0])
            for i in range(1, len(normals))
        )
        return [normals[0], *mixed]

    @staticmethod
    def shock(variable: int, entry: Value, normals: Sequence[Value]) -> Value:
        """One variable's diffusion entry applied to correlated normals."""
        if isinstance(entry, tuple):
            return sum(loading * z for loading, z in zip(entry, normals, strict=True))
        return entry * normals[variable] if variable < len(normals) else 0.0


def check_diffusion(scheme: Discretization, model: Diffusion, market: AssetView) -> None:
    """Refuse a model that is no diffusion, or whose factors and coefficients do not fit."""
    if not hasattr(model, "factor_correlation"):
        raise scheme.refusal(model, "DiffusionModel")
    name, factors = type(model).__name__, model.factors
    correlation = model.factor_correlation()
    if correlation is not None:
        matrix = np.array(correlation, dtype=float)
        if not (
            matrix.shape == (factors, factors)
            and np.allclose(matrix, matrix.T)
            and np.allclose(np.diag(matrix), 1.0)
            and np.linalg.eigvalsh(matrix)[0] > -1e-10
        ):
            raise InputError(
                f"{name}.factor_correlation must be a symmetric, positive semi-definite "
                f"{factors} x {factors} matrix with a unit diagonal, since {name}.factors is "
                f"{factors}; got {brief(correlation)}"
            )
    system, x = probe_states(model, market)
    diffusion = system.diffusion(0.0, x)
    if len(x) < factors and not any(isinstance(entry, tuple) for entry in diffusion):
        raise InputError(
            f"{name}.factors is {factors}, but its diffusion uses only {len(x)}; return a tuple "
            "of loadings, one per factor"
        )
    for variable, entry in enumerate(diffusion):
        if isinstance(entry, tuple) and len(entry) != factors:
            raise InputError(
                f"{name}.diffusion gives {len(entry)} loadings for variable {variable}, "
                f"but {name}.factors is {factors}"
            )
        if not isinstance(entry, tuple) and variable >= factors and np.any(np.abs(entry) > 0):
            raise InputError(
                f"{name}.diffusion moves variable {variable}, but {name}.factors is {factors}; "
                f"set factors = {variable + 1}, or give that entry as a tuple of loadings"
            )


def probe_states(model: Diffusion, market: AssetView) -> tuple[System, tuple[Value, ...]]:
    """A few states around the initial one, on which to try a model's coefficients."""
    start, offsets = (
        spread_over_paths(model.initial_state(market), 4),
        np.array([0, -0.1, 0.1, 0.3]),
    )
    system = System(model, market, start)
    return system, tuple(x + np.maximum(abs(x), 0.01) * offsets for x in system.entries(start))
