"""The terms on which collateral is exchanged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held
from mcframe.errors import InputError
from mcframe.numerics.indicator import smooth_step
from mcframe.validation import (
    NON_NEGATIVE,
    REAL,
    Real,
    checked,
    checked_number,
    checked_or_none,
    is_number,
)


def _threshold(name: str, value: object) -> float:
    return np.inf if is_number(value) and value == np.inf else NON_NEGATIVE(name, value)


@attrs.frozen(kw_only=True)
class Collateral:
    """A margin agreement. Amounts are in the book's currency, and the defaults are full collateral.

    The balance at each date is the one that was called a margin period earlier. Both sides keep
    paying the trades' cash flows meanwhile, so exposure jumps just after a large payment.

    Parameters
    ----------
    threshold : float, default 0
        The value above which the counterparty posts collateral. It may be ``math.inf``.
    own_threshold : float, optional
        The same for what is owed to the counterparty. By default, ``threshold``.
    minimum_transfer : float, default 0
        The balance stays as it was at the exposure date before, unless it would change by this
        much.
    independent_amount : float, default 0
        Held throughout, on top of the balance. It is negative if it is posted.
    margin_period : float, default 0
        The margin period of risk, in years: two weeks is ``14 / 365``.

    Examples
    --------
    >>> terms = mc.Collateral(threshold=5.0, margin_period=14 / 365)
    >>> forward = mc.European("ACME", mc.Forward(100), 1.0)
    >>> pricer.exposure(forward, [0.5], collateral=terms).epe[0].value < 5
    True
    """

    threshold: float = attrs.field(converter=checked(_threshold), default=0.0)
    own_threshold: float | None = attrs.field(converter=checked_or_none(_threshold), default=None)
    minimum_transfer: float = attrs.field(converter=checked_number(NON_NEGATIVE), default=0.0)
    independent_amount: float = attrs.field(converter=checked_number(REAL), default=0.0)
    margin_period: float = attrs.field(converter=checked_number(Real(at_least=0)), default=0.0)

    def __attrs_post_init__(self) -> None:
        if self.margin_period >= 1:
            raise InputError(
                "Collateral.margin_period must be in years and below 1, got "
                f"{self.margin_period:g}; "
                f"for days, write {self.margin_period:g} / 365"
            )

    def balances(self, values: Sequence[Value], blur: float = 0.0) -> list[tuple[Value, Value]]:
        """From the values at the calls: each balance, and 1 where it does not follow the value.

        With ``blur``, a transfer within that share of the minimum is made in part.

        :meta private:
        """
        found = zip(values, self._transfers(values, blur), strict=True)
        return [(x + self.independent_amount, self._is_free(value)) for value, (x, _) in found]

    def pulled(self, values: Sequence[Array], slopes: Sequence[Array], blur: float) -> list[Array]:
        """From a figure's slopes in each balance after the first, those in each value.

        :meta private:
        """
        found: list[Array] = []
        later: Value = 0.0
        terms = zip(values, self._transfers(values, blur), (0 * slopes[0], *slopes), strict=True)
        for value, (_, change), slope in reversed(list(terms)):
            follows = 1.0
            if change is not None:
                step = 1e-6 * self.minimum_transfer
                follows = (self._made(change + step, blur) - self._made(change, blur)) / step
            found.append((later + slope) * follows * (1.0 - self._is_free(value)))
            later = (later + slope) * (1.0 - follows)
        return found[::-1]

    @property
    def _band(self) -> tuple[float, float]:
        return -(
            self.threshold if self.own_threshold is None else self.own_threshold
        ), self.threshold

    def _is_free(self, value: Value) -> Value:
        low, high = self._band
        return 1.0 * ((held(value) > low) & (held(value) < high))

    def _made(self, change: Value, blur: float) -> Value:
        excess = np.abs(change) - self.minimum_transfer
        return change * (smooth_step(excess, blur * self.minimum_transfer) if blur else excess >= 0)

    def _transfers(self, values: Sequence[Value], blur: float) -> Iterator[tuple[Value, Value]]:
        """Each balance; and the change that was due, if that may have been too small."""
        (low, high), balance = self._band, None
        for value in values:
            due, change = value - np.minimum(np.maximum(value, low), high), None
            if balance is not None and self.minimum_transfer:
                change = due - balance
                due = due - (change - self._made(change, blur))
            yield (balance := due), change
