"""Repair of a matrix that is not a correlation matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcframe.arrays import Array
from mcframe.errors import AccuracyWarning, InputError
from mcframe.sampling import checks
from mcframe.validation import Real, brief, warn

_MOST_ROUNDS = 10_000
_TOLERANCE = 1e-12


def _floored(matrix: Array, floor: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, floor) @ vectors.T


def nearest_correlation(matrix: Any, *, smallest_eigenvalue: float = 0.0) -> Any:
    """The correlation matrix nearest to a symmetric matrix, in the Frobenius norm.

    It is Higham's alternating projections with Dykstra's correction, tested on his examples and on
    the conditions for a minimum. A valid matrix comes back unchanged, and a DataFrame keeps its
    labels.

    Parameters
    ----------
    matrix : matrix or DataFrame
        Symmetric, and possibly with negative eigenvalues.
    smallest_eigenvalue : float, default 0
        Give a small positive number for a result that is not singular.

    Examples
    --------
    >>> mc.sampling.nearest_correlation([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]).round(4)
    array([[ 1. ,  0.5,  0.5],
           [ 0.5,  1. , -0.5],
           [ 0.5, -0.5,  1. ]])
    """
    labelled = hasattr(matrix, "columns") and hasattr(matrix, "index")
    if labelled and list(matrix.index) != list(matrix.columns):
        raise InputError(
            "matrix must have the same labels in the same order on both axes, got "
            f"{brief(list(matrix.index))} and {brief(list(matrix.columns))}"
        )
    given = checks.symmetric("matrix", matrix)
    floor = Real(at_least=0, below=1)("smallest_eigenvalue", smallest_eigenvalue)
    out = np.where(np.eye(len(given)), 1.0, 0.5 * (given + given.T))
    if np.linalg.eigvalsh(out)[0] < floor - _TOLERANCE:
        out = _projected(out, floor)
    return type(matrix)(out, index=matrix.index, columns=matrix.columns) if labelled else out


def _projected(matrix: Array, floor: float) -> Array:
    # With Dykstra's correction, the two projections only ever move the diagonal of the input.
    shifted, identity = matrix.copy(), np.eye(len(matrix))
    for _ in range(_MOST_ROUNDS):
        valid = _floored(shifted, floor)
        miss = 1.0 - np.diag(valid)
        if np.abs(miss).max() <= _TOLERANCE * len(matrix):
            break
        shifted += np.diag(miss)
    else:
        warn(
            f"nearest_correlation stopped {np.abs(miss).max():.2g} short of converging; the result "
            "is a correlation matrix but may not be the nearest",
            AccuracyWarning,
        )
    # Rescaling, unlike setting the diagonal, cannot lower an eigenvalue below the floor.
    excess = valid - floor * identity
    scale = np.sqrt((1 - floor) / np.maximum(np.diag(excess), 1e-300))
    excess = 0.5 * (excess + excess.T) * np.outer(scale, scale)
    return np.where(identity, 1.0, excess.clip(-1.0, 1.0))
