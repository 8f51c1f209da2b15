"""The terms on which collateral is exchanged."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from mcframe.arrays import Value, held
from mcframe.errors import InputError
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

    def balances(self, today: Value, values: Sequence[Value]) -> list[tuple[Value, Value]]:
        """From the values at the calls: each balance, and 1 where it does not follow the value.

        :meta private:
        """
        high = self.threshold
        low = -(high if self.own_threshold is None else self.own_threshold)
        found: list[tuple[Value, Value]] = []
        for value in (today, *values):
            kept = np.minimum(np.maximum(value, low), high)
            balance = value - kept
            if found and self.minimum_transfer:
                is_small = np.abs(held(balance - found[-1][0])) < self.minimum_transfer
                balance = np.where(is_small, found[-1][0], balance)
            found.append((balance, 1.0 * ((held(value) > low) & (held(value) < high))))
        return [(x + self.independent_amount, is_free) for x, is_free in found[1:]]
