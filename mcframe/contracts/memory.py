"""What a trade remembers at a time, found without being told.

Under a future that is the same on every path, its later payments depend on nothing but its memory,
such as an average so far, a knock-in or an exercise. So those payments serve as variables of a fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.contracts.forecasts import as_rows
from mcframe.contracts.forwarding import Picked
from mcframe.contracts.path import Path
from mcframe.contracts.splicing import Future, Spliced
from mcframe.errors import AccuracyWarning
from mcframe.numerics.traced import plain
from mcframe.validation import warn

_PASTS, _FUTURES, _FEW_FUTURES, _MOST = 192, 48, 12, 4

Worth = Callable[[Path], Value]
"""What a trade goes on to pay on some paths."""


def _some(target: Array, count: int) -> Array:
    """Paths that span the target's range, and as many that are taken as they come."""
    ranked = np.argsort(target[:8192], kind="stable")
    spread = ranked[np.linspace(0, ranked.size - 1, count // 2).astype(int)]
    return np.r_[spread, np.arange(count // 2) % target.size]


def _crossed(
    worth: Worth, path: Path, t: float, target: Array, count: int, keeps_now: bool = True
) -> tuple[Array, Future]:
    """A table of the worth by past and by future, less each future's mean and rounding."""
    future = Future(source=Picked(path, _some(target, count)))
    pasts = Picked(path, np.repeat(_some(target, _PASTS), count))
    crossed = Spliced(pasts, t, future, keeps_now)
    table = as_rows(crossed, plain(worth(crossed))).reshape(_PASTS, count)
    # Some products cannot take a past with another's future.
    table = np.where(np.isfinite(table).all(axis=0), table, 0.0)
    gaps = table - table.mean(axis=0)
    matters = np.linalg.norm(gaps, axis=0) > 1e-9 * np.abs(table).max() * math.sqrt(_PASTS)
    return gaps * matters, future


@attrs.frozen(eq=False)
class Memory:
    """A few futures that tell apart all the pasts that any of many futures does."""

    time: float = 0.0
    futures: tuple[Future, ...] = ()

    @classmethod
    def of(cls, worth: Worth, path: Path, t: float, target: Array, least: float = 0.02) -> Memory:
        """``target`` ranks the paths. A memory must matter ``least`` times as much as the first."""
        from scipy.linalg import qr

        if not t:
            return cls()
        gaps, future = _crossed(worth, path, t, target, _FUTURES)
        _, sizes, order = qr(gaps, mode="economic", pivoting=True)
        sizes = np.abs(np.diag(sizes))[:_MOST]
        return cls(t, tuple(map(future.of_one, order[: np.sum(sizes > least * sizes[0])])))

    @classmethod
    def beyond_state(cls, worth: Worth, path: Path, t: float, target: Array) -> Memory:
        """It is empty if the prices and states at that time are all that matters."""
        try:
            if t and _crossed(worth, path, t, target, _FEW_FUTURES, keeps_now=False)[0].any():
                return cls.of(worth, path, t, target, least=0.1)
        except Exception as error:
            warn(
                f"a trade raised {type(error).__name__} on a path with another's future, so its "
                "fit sees no memory. List what it remembers, in regressors or given",
                AccuracyWarning,
            )
        return cls()

    def __len__(self) -> int:
        return len(self.futures)

    def __call__(self, worth: Worth, path: Path) -> list[Value]:
        return [plain(worth(Spliced(path, self.time, x))) for x in self.futures]
