"""American options, as the limit of Bermudans whose dates suit the market."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.contracts.path import Path
from mcframe.contracts.policy import Policy
from mcframe.contracts.product import Cashflows, Combination, DateProbe, Expired, Pilot, Product
from mcframe.contracts.regression import LongstaffSchwartz
from mcframe.contracts.rewritten import Rewritten
from mcframe.contracts.terms import require_order
from mcframe.contracts.underlyings import UnderlyingLike, as_underlying, underlying_like
from mcframe.errors import AccuracyWarning, InputError
from mcframe.market.market import Market
from mcframe.market.schedules import BusinessDays
from mcframe.market.times import SAME_TIME, Time, TimeLike, time_point
from mcframe.products.equity.bermudan import Bermudan, method_field
from mcframe.products.payoffs import AssetDigital, CashDigital, GapDigital, Payoff
from mcframe.validation import (
    checked,
    checked_or_none,
    function,
    instance_of,
    warn,
    whole,
)

JUST_BEFORE = 1e-7
# A Bermudan's boundary lies 0.5826 standard deviations of a step beyond the American's (Broadie,
# Glasserman and Kou). So from the American's boundary, this share of paths stop at the first date.
_SHARE_AT_BOUNDARY = 0.72
# A gap between dates is at most this share of the time over which waiting costs the whole value,
# or this share of the time that has passed, since paths that are still alive then matter less.
_OF_URGENCY, _OF_ELAPSED = 0.06, 0.05
_MOST_URGENCY = 1e4
# What extrapolation leaves is about a tenth of what it adds, once that is this small a share.
_SAFE_CORRECTION = 0.03
_DOUBLINGS, _MOST_DATES = 2, 100_000
_ORDER_LEFT = 1.5


@attrs.frozen
class _AmericanLeg(Bermudan):
    """Exercised today at the spot, not at a fixing made earlier in the day."""

    def exercise_value(self, path: Path, when: Time) -> Value:
        if path.time(when) == 0:
            return self._settled(path, when, self.payoff(path.live(self.underlying)))
        return super().exercise_value(path, when)


@attrs.frozen
class American(Rewritten):
    """Pays :math:`f(S_t)` at any time up to expiry, today included, chosen by the holder.

    A Bermudan with :math:`n` dates falls short by about :math:`c/n`, so the price is
    :math:`2 B_n - B_{n/2}` on shared paths. The instant before each cash dividend is a date of
    both. If the extrapolation adds more than 3%, the dates are doubled, or if they were given there
    is an :class:`AccuracyWarning`. :meth:`MonteCarloPricer.bias` measures what it leaves. Tested
    against QuantLib over wide markets, and finite differences under Heston and Merton.

    Parameters
    ----------
    underlying : str or Underlying
        What the payoff is applied to.
    payoff : function
        It must be continuous.
    expiry : time
        The last moment of exercise.
    dates : int, optional
        :math:`n` even dates, rounded up to an even number. By default there are 32 times the root
        of the years to expiry and at least 32, with more at first where the carry is large beside
        the volatility.
    method : LongstaffSchwartz, optional
        How the exercise rule is fitted.
    start : time, optional
        The first moment of exercise. By default, today.
    payment : BusinessDays, optional
        How long after exercise it is paid.

    Examples
    --------
    >>> round(pricer.price(mc.American("ACME", mc.Put(100), expiry=1.0)).value, 1)
    6.1
    """

    underlying: UnderlyingLike = attrs.field(converter=checked(underlying_like))
    payoff: Payoff = attrs.field(converter=checked(function))
    expiry: TimeLike = attrs.field(converter=checked(time_point))
    dates: int | None = attrs.field(
        converter=checked_or_none(whole(2, _MOST_DATES)), default=None, kw_only=True
    )
    method: LongstaffSchwartz = method_field()
    start: TimeLike = attrs.field(converter=checked_or_none(time_point), default=None, kw_only=True)
    payment: Any = attrs.field(
        converter=checked_or_none(instance_of(BusinessDays)), default=None, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        if isinstance(self.payoff, CashDigital | AssetDigital | GapDigital):
            raise InputError(
                f"American.payoff must be continuous, got {self.payoff!r}: its holder acts at the "
                "instant of a touch, which no set of dates can price. Use OneTouch"
            )
        require_order(self, None, start=self.start, expiry=self.expiry)

    def rewritten(self, market: Market) -> Product:
        require_order(self, market, start=self.start, expiry=self.expiry)
        if (expiry := market.time(self.expiry)) < 0:
            return Expired()
        start = 0.0 if self.start is None else max(market.time(self.start), 0.0)
        half = math.ceil((self.dates or 32 * math.sqrt(max(expiry - start, 1.0))) / 2)
        assets = set(as_underlying(self.underlying).assets) & set(market.assets)
        ex_dates = [t for a in assets for t in market.forward_curve(a).dividends]
        coarse = (*(start + (expiry - start) * k / half for k in range(half)), expiry)
        return Extrapolated(self, market, coarse).also_before(ex_dates)


def _halved(times: Sequence[float]) -> tuple[float, ...]:
    return (
        *(t for a, b in itertools.pairwise(times) for t in (a, (a + b) / 2)),
        times[-1],
    )


@attrs.frozen
class Extrapolated(Product):
    """Twice the Bermudan with more dates, less the one with half; or one that stops today."""

    terms: American
    market: Market
    coarse: tuple[float, ...]
    """The dates of the second leg. The first has their midpoints too."""
    shared: tuple[float, ...] = ()
    wrappers: tuple[Callable[[Product], Product], ...] = ()
    """The barriers around each leg, the innermost first."""
    legs: tuple[Product, ...] = ()
    is_settled: bool = False
    """Whether the dates are final."""
    _title = "American"

    def _holders(self) -> dict[str, Any]:
        return {"legs": self.legs}

    def bind(self, market: Market) -> Product:
        return self

    def _rebuilt(self, **changes: Any) -> Extrapolated:
        new, terms = attrs.evolve(self, **changes), self.terms

        def leg(times: Sequence[float]) -> Product:
            dates = *times, *new.shared
            option = _AmericanLeg(
                terms.underlying, terms.payoff, dates, method=terms.method, payment=terms.payment
            )
            bound = option.bind(self.market)
            for wrap in new.wrappers:
                bound = wrap(bound)
            return bound

        later = new.coarse[new.coarse[0] == 0 :] or new.coarse
        return attrs.evolve(new, legs=(leg(_halved(new.coarse)), leg(later)))

    def also_before(self, times: Sequence[float]) -> Extrapolated:
        """With exercise on the instant before each of some times."""
        own = (t for t in times if self.coarse[0] < t <= self.coarse[-1])
        return self._rebuilt(shared=(*self.shared, *(max(t - JUST_BEFORE, 0.0) for t in own)))

    def wrapped(self, wrap: Callable[[Product], Product]) -> Extrapolated:
        return self._rebuilt(wrappers=(*self.wrappers, wrap))

    def _urgency(self, pilot: Pilot) -> float:
        """The share of the value that waiting at the boundary costs in a year."""
        underlying, market = as_underlying(self.terms.underlying), self.market
        t = min(self.coarse[-1], 0.25)
        path = pilot(DateProbe(self.terms.underlying, t), 512)
        if not set(underlying.assets) <= set(market.assets):
            return 0.0
        curves = [market.forward_curve(name) for name in underlying.assets]
        spots = [curve.asset.spot for curve in curves]
        rates = [(c.funding.zero_rate(t), c.dividend_yield.zero_rate(t)) for c in curves]
        grown = [spot * math.exp((r - q) * t) for spot, (r, q) in zip(spots, rates, strict=True)]
        drift = float(underlying.level(grown) - underlying.level(spots)) / t
        # Quantiles, so that jumps do not pass for a volatility.
        spread = np.ptp(np.quantile(path.spot(self.terms.underlying, t), [0.16, 0.84])) / 2
        ratio = drift * drift * t / max(float(spread) ** 2, 1e-300)
        return min(2 * ratio + float(np.abs(rates).max()), _MOST_URGENCY)

    def _graded(self, urgency: float) -> Extrapolated:
        (start, *_, expiry), widest = self.coarse, self.coarse[1] - self.coarse[0]
        if urgency * widest <= 2 * _OF_URGENCY:
            return self
        times = [0.0]
        while times[-1] < expiry - start:
            wanted = 2 * max(_OF_URGENCY / urgency, _OF_ELAPSED * times[-1])
            times.append(times[-1] + min(wanted, widest))
        scale = (expiry - start) / times[-1]
        return self._rebuilt(coarse=(*(start + scale * t for t in times[:-1]), expiry))

    def fit(self, pilot: Pilot) -> Product:
        if self.is_settled and self.legs[0].diagnostics().get("fit_paths"):
            return self
        is_free = self.terms.dates is None and not self.is_settled
        is_free = is_free and self.coarse[-1] - self.coarse[0] > SAME_TIME
        own = self._graded(self._urgency(pilot)) if is_free else self
        for doublings_left in reversed(range(1 + _DOUBLINGS * is_free)):
            fitted = own._with_rules(pilot)
            if (correction := fitted._correction()) <= _SAFE_CORRECTION:
                break
            if doublings_left:
                own = own._rebuilt(coarse=_halved(own.coarse))
            elif not self.is_settled:
                warn(
                    "American has too few dates for this market: "
                    f"{2 * len(own.coarse) - 2} of them "
                    f"are worth {correction:.0%} more than half as many, so the price may be low. "
                    + ("Give more dates" if is_free else "Leave dates out, or give more"),
                    AccuracyWarning,
                )
        return attrs.evolve(fitted, is_settled=True)

    def _with_rules(self, pilot: Pilot) -> Extrapolated:
        """Also decide, once for both legs, whether it is exercised today."""
        fine, *coarse = (leg.fit(pilot) for leg in self.legs)
        is_today = self.coarse[0] == 0 and bool(coarse)
        if is_today and isinstance(fine, Policy) and fine.rules and fine.rules[0] is not None:
            with np.errstate(all="ignore"):
                path = pilot(fine, 4096)
                values = (fine.terms.exercise_value(path, when) for when in fine.dates[:2])
                shares = [np.mean(fine.decide(path, k, x, 1.0)[0]) for k, x in enumerate(values)]
            if min(shares) >= _SHARE_AT_BOUNDARY:
                return attrs.evolve(self, legs=(fine,))
            fine = attrs.evolve(fine, rules=(None, *fine.rules[1:]))
        return attrs.evolve(self, legs=(fine, *coarse))

    @property
    def _is_stationary(self) -> bool:
        return all(leg._is_stationary for leg in self.legs)

    def _as_one_trade(self) -> Product:
        return self.legs[0]

    def _correction(self) -> float:
        """What extrapolation surely adds, as a share of the value, on the paths of the fits."""
        if len(self.legs) < 2 or not all(isinstance(leg, Policy) for leg in self.legs):
            return 0.0
        (fine, noise), (coarse, more) = (leg.fitted_value for leg in self.legs)  # type: ignore[attr-defined]
        return float((fine - coarse - 3 * math.hypot(noise, more)) / max(abs(fine), 1e-300))

    def bias_of_dates(self) -> Product | None:
        if len(self.legs) < 2:
            return None
        finer = self._rebuilt(coarse=_halved(self.coarse), is_settled=True)
        return (self - finer) / (1 - 2.0**-_ORDER_LEFT)

    @property
    def _sum(self) -> Product:
        return Combination((2.0, -1.0), self.legs) if len(self.legs) == 2 else self.legs[0]

    def cashflows(self, path: Path) -> Cashflows:
        return self._sum.cashflows(path)

    def hedged_cashflows(self, path: Path) -> Cashflows:
        return self._sum.hedged_cashflows(path)

    def diagnostics(self) -> Mapping[str, Any]:
        return {**self.legs[0].diagnostics(), "extrapolated": True}
