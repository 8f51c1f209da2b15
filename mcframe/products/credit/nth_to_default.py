"""Credit products on a pool of names."""

from __future__ import annotations

import itertools

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log
from mcframe.contracts.dry_run import DryPath
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import TimeLike, Times, describe, schedule, time_point
from mcframe.validation import (
    PROBABILITY,
    RATE,
    checked,
    checked_number,
    checked_or_none,
    label,
    require_known,
    whole,
)


@attrs.frozen
class NthToDefault(Product):
    """An nth-to-default swap on a notional of 1, valued for the buyer of protection.

    The buyer pays ``spread`` a year until the n-th default or the last payment. At that default
    the buyer receives ``1 - recovery``, and pays the premium accrued since the last payment. The
    value is linear in the spread, so two prices give the fair one.

    What is due at a default is carried to the end of its period at that period's interest rate,
    which is exact where the forward rate is constant over a period. Tested against the
    first-to-default formula under independence.

    Parameters
    ----------
    pool : str
        An asset under :class:`~mcframe.DefaultTimes`, whose spot is its number of names.
    nth : int
        Which default triggers it, counting from today among the names still alive.
    payments : list of times
        The ends of the premium periods.
    spread : float
        The premium per year: 0.01 is 100 basis points. It accrues by the market's day count.
    recovery : float, default 0.4
        The share of the notional that is recovered at a default.
    start : time, optional
        When the premium and the protection begin; by default today. If the n-th default comes
        before it, nothing is paid. For a swap that is under way, give a past start or list the
        past payments.

    Examples
    --------
    >>> market = mc.Market(0.03, {"POOL": mc.Asset(5)})
    >>> pricer = mc.MonteCarloPricer(market, {"POOL": mc.DefaultTimes([0.02] * 5)})
    >>> round(pricer.price(mc.NthToDefault("POOL", 1, [1, 2, 3, 4, 5], spread=0.03)).value, 2)
    0.11
    """

    pool: str = attrs.field(converter=checked(label))
    nth: int = attrs.field(converter=checked(whole(1)))
    payments: Times = attrs.field(converter=checked(schedule))
    spread: float = attrs.field(converter=checked_number(RATE))
    recovery: float = attrs.field(converter=checked_number(PROBABILITY), default=0.4, kw_only=True)
    start: TimeLike = attrs.field(converter=checked_or_none(time_point), default=None, kw_only=True)

    def bind(self, market: Market) -> Product:
        require_known("NthToDefault.pool", [self.pool], market.assets)
        names = round(market.assets[self.pool].spot)
        whole(1, names)(f"with a spot of {names} names, NthToDefault.nth", self.nth)
        first = min(self.payments, key=market.time)
        start = 0.0 if self.start is None else market.time(self.start)
        # Without a start, a past payment still tells when the current period began.
        if self.start is not None and market.time(first) <= start:
            raise InputError(
                f"NthToDefault.payments must be after the start ({describe(self.start)}), "
                f"got {describe(first)}"
            )
        if self.start is None and market.time(first) == 0:
            raise InputError(
                "NthToDefault.start must be given when the first payment is today, got None"
            )
        return self

    def cashflows(self, path: Path) -> Cashflows:
        ends = sorted(map(path.time, self.payments))
        start = min(0.0, ends[0]) if self.start is None else path.time(self.start)
        tau = self._trigger(path, ends[-1]) if ends[-1] > 0 else np.inf
        for begin, end in itertools.pairwise([start, *ends]):
            if end <= 0:
                yield end, -self.spread * (end - begin)
            elif end > begin:
                opening = max(begin, 0.0)
                lasted = np.minimum(np.maximum(tau, opening), end)
                growth = exp(log(path.bond(opening, end)) * ((lasted - end) / (end - opening)))
                protection = np.where(tau <= end, 1 - self.recovery, 0.0)
                due = (protection - self.spread * (lasted - begin)) * growth
                yield end, np.where(tau > opening, due, 0.0)

    def _trigger(self, path: Path, end: float) -> Value:
        """The time of the n-th default, or infinity if it comes after the end."""
        defaults = path.spot(self.pool, 0.0) - path.spot(self.pool, end)
        times, happened = path.state(end, [self.pool]), defaults > self.nth - 0.5
        if isinstance(path, DryPath):  # It has no model, and so no default times.
            return np.full(path.size, np.inf)
        is_a_count = len(times) >= self.nth and not np.any(defaults != np.rint(defaults))
        if not is_a_count or np.any((times[-self.nth] < end) & ~happened):
            raise InputError(
                f"its pool {self.pool!r} must be under a DefaultTimes model with at least "
                f"{self.nth} name(s)"
            )
        return np.where(happened, times[-self.nth], np.inf)
