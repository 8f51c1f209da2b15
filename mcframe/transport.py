"""Turn work into bytes for another process."""

from __future__ import annotations

import importlib.util
import pickle
from typing import Any


def has_cloudpickle() -> bool:
    """It carries lambdas, and classes from a script or notebook, by value."""
    try:
        import cloudpickle  # noqa: F401
    except ImportError:
        return False
    return True


def pack(thing: Any) -> bytes:
    packer: Any = importlib.import_module("cloudpickle") if has_cloudpickle() else pickle
    return packer.dumps(thing)
