"""Strikes from deltas, under the conventions of the currency markets."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.market.quotes import Terms
from mcframe.market.tables import key
from mcframe.validation import one_of

CONVENTIONS = "spot", "forward", "spot_premium_adjusted", "forward_premium_adjusted"
_SPELLINGS = {key(name): name for name in CONVENTIONS} | {
    "fwd": "forward",
    "spotpa": CONVENTIONS[2],
    "forwardpa": CONVENTIONS[3],
    "fwdpa": CONVENTIONS[3],
}


def convention(value: Any) -> str:
    return one_of(*CONVENTIONS)("delta", _SPELLINGS.get(key(value), value))


def _bisect(is_below: Any, low: Array, high: Array) -> Array:
    for _ in range(64):
        middle = (low + high) / 2
        below = is_below(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


@attrs.frozen(eq=False)
class Deltas:
    """For expiries along the first axis. There is one convention, or one for each."""

    conventions: Any
    spot: float
    terms: Terms

    def _has(self, word: str) -> Any:
        return np.reshape([word in convention(x) for x in np.ravel(self.conventions)], (-1, 1))

    def strikes(self, deltas: Array, vols: Array) -> Array:
        """A call's delta is above 0, and a put's below. A delta of 0 is the neutral straddle's."""
        from scipy.special import log_ndtr, ndtri

        terms, adjusted = self.terms, self._has("premium")
        s, side = vols * np.sqrt(terms.time), np.where(deltas < 0, -1.0, 1.0)
        foreign = np.where(self._has("spot"), terms.forward * terms.discount / self.spot, 1.0)
        size = np.where(deltas == 0, 0.1, np.abs(deltas)) / foreign + 0 * s

        def log_adjusted(k: Array) -> Array:
            return k + log_ndtr(-side * (k / s + s / 2))

        # An adjusted call's delta rises and then falls with the strike; the market means the fall.
        wide = 10 * s + s * s + 1
        peak = _bisect(lambda k: log_adjusted(k + 1e-6 * s) > log_adjusted(k), -wide, wide)
        found = _bisect(
            lambda k: side * (log_adjusted(k) - np.log(size)) > 0,
            np.where(side > 0, peak, -wide),
            wide,
        )
        unreachable = np.where(
            adjusted, (side > 0) & (log_adjusted(peak) < np.log(size)), size >= 1
        )
        if (unreachable & (deltas != 0)).any():
            row, column = np.argwhere(unreachable & (deltas != 0))[0]
            raise InputError(
                f"no strike has a delta of {np.broadcast_to(deltas, s.shape)[row, column]:g} at "
                f"{terms.time[row, 0]:g} years; long expiries are quoted by delta='forward'"
            )
        k = np.where(adjusted, found, s * s / 2 - side * s * ndtri(np.minimum(size, 0.999999)))
        return terms.forward * np.exp(
            np.where(deltas == 0, np.where(adjusted, -0.5, 0.5) * s * s, k)
        )
