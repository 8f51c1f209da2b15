"""Let the library's threads drop their blocks when a run is abandoned, as on Ctrl-C."""

from __future__ import annotations

import threading
from concurrent.futures import CancelledError

_local = threading.local()


def obey(stop: threading.Event) -> None:
    """Make this thread's simulations end once ``stop`` is set."""
    _local.stop = stop


def raise_if_stopped() -> None:
    stop = getattr(_local, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError
