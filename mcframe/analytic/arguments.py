"""Checks for the array arguments of closed forms."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.validation import Real, brief


def reals(name: str, value: Any, check: Real) -> Array:
    """A number or an array of them, each passing ``check``."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number or an array of them, got {brief(value)}"
        ) from None
    # The bounds form an interval, so its ends speak for the whole array. NaN spreads to both.
    for end in {float(array.min()), float(array.max())} if array.size else ():
        check(name, end)
    return array


def number_or_array(value: Any) -> Any:
    """A plain float for a result with no dimensions."""
    return value if np.ndim(value) else float(value)
