"""Checks of the arrays that samplers take."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.randomness.base import RandomSource, derived_seed
from mcframe.randomness.philox import Philox
from mcframe.validation import (
    brief,
    by_value,
    instance_of,
    is_number,
    whole,
)

ROUNDING = 1e-9


def _shown(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 25 else f"<array of shape {value.shape}>"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # A frozen SciPy distribution.
        terms = [*map(repr, value.args), *(f"{key}={x!r}" for key, x in value.kwds.items())]
        return f"{value.dist.name}({', '.join(terms)})"
    return repr(value)


BY_VALUE: Any = {"eq": by_value, "repr": _shown}
"""For a field that may hold an array or a SciPy distribution, yet compares and prints."""


@attrs.frozen
class Numbers:
    """A check for a read-only copy of finite numbers, with one of some numbers of axes."""

    axes: tuple[int, ...]
    at_least: float = -np.inf

    def __call__(self, name: str, value: Any) -> Array:
        try:
            if np.asarray(value).dtype.kind in "cUS":
                raise TypeError
            array = np.array(value, dtype=float, order="C")
        except (TypeError, ValueError):
            array = np.empty(0)
        if array.ndim == 0:
            array = array.reshape((1,) * min(self.axes))
        if array.ndim not in self.axes or not array.size:
            axes = " or ".join(map(str, self.axes))
            raise InputError(
                f"{name} must be a non-empty {axes}-dimensional array of numbers, "
                f"got {brief(value)}"
            )
        if (bad := array[~(np.isfinite(array) & (array >= self.at_least))]).size:
            limit = f" >= {self.at_least:g}" if self.at_least > -np.inf else ""
            raise InputError(f"{name} must hold finite numbers{limit}, got {bad[0]}")
        array.flags.writeable = False
        return array


VECTOR = Numbers((1,))
MATRIX = Numbers((2,))


def increasing(name: str, value: Any) -> Array:
    """A check for times from 0 on, in order."""
    times = Numbers((1,), 0.0)(name, value)
    if np.any(np.diff(times) <= 0):
        raise InputError(f"{name} must be strictly increasing, got {brief(times.tolist())}")
    return times


def end_point(name: str, value: Any) -> float:
    """A check for a number that may be infinite."""
    if not is_number(value) or value != value:
        raise InputError(f"{name} must be a number, which may be infinite, got {brief(value)}")
    return float(value)


def require_shape(name: str, array: Array, shape: tuple[int, ...]) -> None:
    """Refuse an array that does not fit the other inputs."""
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, got {array.shape}")


def require_unit_sums(name: str, rows: Array) -> None:
    """Refuse probabilities that do not sum to 1 along the last axis."""
    sums = np.ravel(rows.sum(axis=-1))
    if (bad := np.flatnonzero(np.abs(sums - 1) > ROUNDING)).size:
        where = f"row {bad[0] % rows.shape[-2]} of " if rows.ndim > 1 else ""
        raise InputError(f"{where}{name} must sum to 1, got {sums[bad[0]]:.12g}")


def probabilities(name: str, value: Any) -> Array:
    """A check for probabilities that sum to 1."""
    vector = Numbers((1,), 0.0)(name, value)
    require_unit_sums(name, vector)
    return vector


def symmetric(name: str, value: Any) -> Array:
    """A check for a symmetric matrix."""
    matrix = MATRIX(name, value)
    require_shape(name, matrix, (len(matrix), len(matrix)))
    if (gap := np.abs(matrix - matrix.T).max()) > ROUNDING * np.abs(matrix).max():
        raise InputError(f"{name} must be symmetric, but differs from its transpose by {gap:.4g}")
    return matrix


def _smallest_eigenvalue(matrix: Array) -> float:
    """That of the matrix scaled to a unit diagonal, so that units do not matter."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    return float(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0])


def covariance_matrix(name: str, value: Any) -> Array:
    """A check for a positive semi-definite matrix."""
    matrix = symmetric(name, value)
    if _smallest_eigenvalue(matrix) < -ROUNDING:
        raise InputError(
            f"{name} must be positive semi-definite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.4g}; see mcframe.sampling.nearest_correlation"
        )
    return matrix


def correlation_matrix(name: str, value: Any) -> Array:
    """A check for a positive semi-definite matrix with a unit diagonal."""
    matrix = covariance_matrix(name, value)
    if np.abs(np.diag(matrix) - 1).max() > ROUNDING:
        raise InputError(f"{name} must have 1 on its diagonal, got {brief(np.diag(matrix))}")
    return matrix


def require_definite(name: str, matrix: Array) -> None:
    """Refuse a singular matrix."""
    if _smallest_eigenvalue(matrix) < 1e-12:
        raise InputError(f"{name} must be positive definite, got a singular matrix")


def request(size: Any, source: Any) -> int:
    """Check the arguments that every sampler takes, and give the size."""
    instance_of(RandomSource)("source", source)
    count: int = whole(1)("size", size)
    return count


def require_pseudo_random(user: str, source: Any) -> None:
    """Refuse a low-discrepancy source for a method that needs independent draws."""
    if instance_of(RandomSource)("source", source).low_discrepancy:
        raise InputError(
            f"{user} needs independent draws, and {source!r} is a low-discrepancy source; "
            "use a pseudo-random one such as Philox()"
        )


def pool(source: RandomSource, label: str) -> RandomSource:
    """Independent draws, for a sample that needs an unknown number of them."""
    if source.low_discrepancy:
        return Philox(derived_seed(source.seed, label))
    return source.spawn(label)


def answer(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """What a user's function returned, as floats of the right shape with no NaN."""
    array = np.asarray(value, dtype=float)
    if array.shape not in ((), shape):
        raise InputError(f"{name} must return an array of shape {shape}, got {array.shape}")
    if np.isnan(array).any():
        raise InputError(f"{name} must return numbers, got NaN")
    return array if array.shape == shape else np.full(shape, array)
