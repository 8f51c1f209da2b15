"""A bond that its holder may turn into shares."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from mcframe.arrays import Value, held
from mcframe.contracts.carry import excess_gain, loses_no_dividend, own_fee
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, DateProbe, Expired, Pilot, Product
from mcframe.contracts.rewritten import Rewritten
from mcframe.contracts.terms import require_order
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.tables import by_time
from mcframe.market.times import SAME_TIME, TimeLike, Times, schedule, time_point
from mcframe.numerics.indicator import indicator
from mcframe.numerics.sums import add_scaled
from mcframe.products.equity.american import JUST_BEFORE
from mcframe.validation import (
    NON_NEGATIVE,
    POSITIVE,
    Real,
    brief,
    checked,
    checked_number,
    checked_or_none,
    label,
    mapping_of,
    require_known,
)

_DATES_A_YEAR, _LEAST_DATES = 12, 24
_MARGIN, _PROBED_DATES, _PROBE_PATHS = 1e-3, 8, 2**14
_NO_MEMORY = (0.0,)
"""A constant, which spares the search for one."""
_Step = Callable[[Value], Value]


def _amounts(name: str, value: Any) -> Any:
    return mapping_of(time_point, NON_NEGATIVE)(name, by_time(name, value))


def _conversion(name: str, value: Any) -> Any:
    if isinstance(value, str) and value != "any":
        raise InputError(f"{name} must be 'any' or a list of times, got {brief(value)}")
    return value if isinstance(value, str) else schedule(name, value)


@attrs.frozen
class ConvertibleBond(Rewritten):
    """A bond that the holder may convert or put, and that the issuer may call.

    On each date the issuer decides first, and a called holder takes the better of the call price
    and the shares. Then the holder may put. Either way that date's coupon is paid too, but
    converting freely gives it up. Tested against backward induction, and QuantLib's binomial tree.

    Parameters
    ----------
    underlying : str
        The issuer's share.
    maturity : time
        When the face value is repaid.
    conversion_ratio : float
        The shares for one bond.
    face : float, default 100
        What one bond repays.
    coupons : mapping of time to float, optional
        Cash amounts for one bond.
    conversion : "any" or list of times
        When the holder may convert freely. Any time is priced as monthly dates, and the instant
        before each cash dividend.
    calls, puts : mapping of time to float, optional
        The price on each date on which the issuer may call, or the holder put. It includes any
        accrued interest.
    credit_spread : float, default 0
        Continuously compounded, as a decimal. It discounts what is paid in cash, and not what is
        paid in shares, as Tsiveriotis and Fernandes do.

    Examples
    --------
    >>> bond = mc.ConvertibleBond("ACME", 2.0, 1.0, coupons={1: 3, 2: 3}, calls={1: 120})
    >>> round(pricer.price(bond).value)
    110
    """

    underlying: str = attrs.field(converter=checked(label))
    maturity: TimeLike = attrs.field(converter=checked(time_point))
    conversion_ratio: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    face: float = attrs.field(converter=checked_number(POSITIVE), default=100.0, kw_only=True)
    coupons: Mapping[TimeLike, float] | None = attrs.field(
        converter=checked_or_none(_amounts), default=None, kw_only=True
    )
    conversion: Times = attrs.field(converter=checked(_conversion), default="any", kw_only=True)
    calls: Mapping[TimeLike, float] | None = attrs.field(
        converter=checked_or_none(_amounts), default=None, kw_only=True
    )
    puts: Mapping[TimeLike, float] | None = attrs.field(
        converter=checked_or_none(_amounts), default=None, kw_only=True
    )
    credit_spread: float = attrs.field(
        converter=checked_number(Real(at_least=0, percent_from=1)), default=0.0, kw_only=True
    )

    def rewritten(self, market: Market) -> Product:
        require_known("ConvertibleBond.underlying", [self.underlying], market.assets)
        listed = {name: getattr(self, name) for name in ("coupons", "calls", "puts", "conversion")}
        for name, times in listed.items():
            if times and times != "any":
                require_order(self, market, **{name: tuple(times)}, maturity=self.maturity)
        if (end := market.time(self.maturity)) < 0:
            return Expired()
        coupons, calls, puts = (
            {
                round(t, 9): x
                for t, x in market.clock.in_order(
                    f"ConvertibleBond.{name}", listed[name] or {}
                ).items()
            }
            for name in ("coupons", "calls", "puts")
        )
        if self.conversion == "any":
            count = max(math.ceil(_DATES_A_YEAR * end), _LEAST_DATES)
            ex_dates = market.forward_curve(self.underlying).dividends
            events = [*coupons, *calls, *puts, end]
            even = (end * k / count for k in range(count))
            free = [t for t in even if min(abs(t - x) for x in events) > 1e-3 or not t] + events
            free += [t - JUST_BEFORE for t in ex_dates if t <= end]
        else:
            free = list(map(market.time, self.conversion))
        converts = {round(t, 9) for t in free}
        times = sorted(
            t for t in {*converts, *coupons, *calls, *puts, round(end, 9)} if t > -SAME_TIME
        )
        dates = (
            _Date(abs(t), coupons.get(t, 0.0), calls.get(t), puts.get(t), t in converts)
            for t in times
        )
        return _Convertible(self, tuple(dates), market)


class _Date(NamedTuple):
    time: float
    coupon: float
    call: float | None
    put: float | None
    converts: bool
    margin: float = 0.0
    """By how much the shares must beat holding on. Where waiting is free the two tie, deep in the
    money, and a fit's noise would end the bond. That leaves the price alone, but not the exposure.
    """

    def outcome(
        self, holding: Value, shares: Value, by_holding: _Step, by_shares: _Step
    ) -> tuple[Value, Value, Value]:
        """Whether it goes on, whether shares are delivered, and the cash that is paid."""
        lasts, delivers, cash = 1.0, 0.0, 0.0
        enough = shares - self.margin
        if self.call is not None:
            called = by_holding(holding - self.call)
            called = called * by_holding(holding - enough) if self.margin < math.inf else called
            lasts, delivers = 1.0 - called, called * by_shares(shares - self.call)
            cash = (called - delivers) * self.call
            holding = np.minimum(holding, np.maximum(self.call, shares))
        if self.put is not None:
            stays = 1.0 - by_holding(self.put - holding)
            lasts, delivers = lasts * stays, delivers * stays
            cash, holding = cash * stays + (1.0 - stays) * self.put, np.maximum(holding, self.put)
        keeps = 1.0 - by_holding(enough - (holding + self.coupon)) if self.converts else 1.0
        return lasts * keeps, 1.0 - keeps * (1.0 - delivers), keeps * (cash + self.coupon)


def _sharp(gap: Value) -> Value:
    return 1.0 * (gap > 0.0)


def _unseen(gap: Value) -> Value:
    """For a choice between equal values, which derivatives can do without."""
    return _sharp(held(gap))


@attrs.frozen
class _Drift(DateProbe):
    @property
    def times(self) -> list[float]:
        return np.linspace(0.0, self.when, _PROBED_DATES + 1)[1:].tolist()  # type: ignore[no-any-return]

    def cashflows(self, path: Path) -> Cashflows:
        return ((t, path.spot(self.underlying, t)) for t in self.times)


@attrs.frozen(eq=False)
class _Convertible(Product):
    terms: ConvertibleBond
    dates: tuple[_Date, ...]
    market: Market
    is_probed: bool = False
    fee: float | None = None
    """What the model takes off the market's drift, if a pilot finds that steady."""
    valued_at: tuple[float, ...] = ()
    _title, chooses = "ConvertibleBond", True

    def _holders(self) -> dict[str, Any]:
        return {}

    @property
    def _is_stationary(self) -> bool:
        """With a spread, cash and shares that are equal at a choice are not so today."""
        return not self.terms.credit_spread

    def fit(self, pilot: Pilot) -> Product:
        if self.is_probed:
            return self
        probe = _Drift(self.terms.underlying, self.dates[-1].time)
        fee = own_fee(pilot(probe, _PROBE_PATHS), probe.underlying, probe.times)
        dates = self.dates if fee is None or fee > 0 else tuple(self._with_free_waits())[::-1]
        return attrs.evolve(self, is_probed=True, fee=fee, dates=dates)

    def _with_free_waits(self) -> Iterator[_Date]:
        """Backward. Waiting is free if the holder can still have the shares, and all dividends."""
        terms, is_free = self.terms, False
        # With a spread it can pay to convert early, as cash is then worth less than it seems.
        margin = _MARGIN * terms.face if terms.credit_spread else math.inf
        yield self.dates[-1]
        for after, date in itertools.pairwise(self.dates[::-1]):
            keeps = loses_no_dividend(self.market, terms.underlying, date.time, after.time)
            if is_free := keeps and (is_free or after.converts):
                converts = date.converts and margin < math.inf
                date = date._replace(converts=converts, margin=margin)
            if date.converts or date.coupon or (date.call, date.put) != (None, None):
                yield date

    def _valued_at(self, times: Sequence[float]) -> Product:
        if not self.terms.credit_spread:
            return self
        end = self.dates[-1].time - SAME_TIME
        return attrs.evolve(self, valued_at=tuple(t for t in times if 0 < t < end))

    def _outcomes(self, path: Path) -> Iterator[tuple[float, Value, Value, Value, Value]]:
        """From the last date backward: its time, whether it goes on, shares, cash and its hedge."""
        terms, end = self.terms, self.dates[-1].time
        spread, ratio = terms.credit_spread, terms.conversion_ratio
        by_shares = indicator if spread else _unseen
        by_fit = _sharp if spread or path._watcher else _unseen
        in_shares: Value = 0.0
        in_cash: Value = terms.face * math.exp(-spread * end) * path.discount(end)
        for date, after in zip(self.dates[::-1], (None, *self.dates[:0:-1]), strict=True):
            t, credit, discount = date.time, math.exp(-spread * date.time), path.discount(date.time)
            shares = ratio * (path.spot(terms.underlying, t) if t else path.live(terms.underlying))
            holding, hedge = terms.face, 0.0
            if after is not None:
                if self.fee is not None:
                    hedge = -ratio * excess_gain(path, terms.underlying, t, after.time, self.fee)
                in_shares = in_shares + hedge
                premium = (in_shares + in_cash / credit) / discount - shares
                has_choice = date.converts or (date.call, date.put) != (None, None)
                holding = 0.0
                if has_choice:
                    holding = shares + path.conditional_value(t, [(t, premium)], given=_NO_MEMORY)
            steps = by_fit if after else by_shares, by_shares
            lasts, delivers, cash = date.outcome(holding, shares, *steps)
            in_shares = lasts * in_shares + delivers * shares * discount
            in_cash = lasts * in_cash + cash * credit * discount
            yield t, lasts, delivers * shares, cash, hedge

    def cashflows(self, path: Path) -> Cashflows:
        alive, hedges, payments, end = 1.0, [], [], self.dates[-1].time
        for t, lasts, shares, cash, hedge in reversed(list(self._outcomes(path))):
            yield t, alive * (shares + cash * self._credit(t))
            payments += [(t, alive * cash)] if self.valued_at else []
            alive = alive * lasts
            hedges.append((alive, hedge))
        yield end, alive * self.terms.face * self._credit(end)
        yield from self._spread_earned(path, [*payments, (end, alive * self.terms.face)])
        if path._watcher:
            path._watcher.hedged((end, x * y / path.discount(end)) for x, y in hedges)

    def _credit(self, t: float) -> float:
        """The spread's discount, from the last time before on which the bond is valued."""
        since = max((x for x in self.valued_at if x < t - SAME_TIME), default=0.0)
        return math.exp(-self.terms.credit_spread * (t - since))

    def _spread_earned(self, path: Path, payments: list[tuple[float, Value]]) -> Cashflows:
        """Charges by which the flows after each such time are discounted from it alone.

        Each comes early in its period, in case another trade passes it on with a delay.
        """
        spread, due = self.terms.credit_spread, 0.0
        for since, t in reversed(list(itertools.pairwise((0.0, *self.valued_at)))):
            while payments and payments[-1][0] > t + SAME_TIME:
                u, cash = payments.pop()
                due = add_scaled(due, math.exp(-spread * u) * path.discount(u), cash)
            when, share = (
                min(since + JUST_BEFORE, t),
                math.exp(spread * since) - math.exp(spread * t),
            )
            yield when, share / path.discount(when) * due
