"""Type names shared by the package."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

Value: TypeAlias = Any
"""A number, an array over paths, or a stand-in for either that records derivatives."""
