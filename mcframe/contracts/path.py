"""What a product can read."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mcframe.arrays import Value, read_only
from mcframe.contracts import floating
from mcframe.contracts.observations import Monitoring
from mcframe.contracts.underlyings import UnderlyingLike, as_underlying
from mcframe.errors import InputError
from mcframe.market.calendars import days_later
from mcframe.market.indices import RatePeriod
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, Times, day_count_name, describe, time_point


class Variables(list[Value]):
    """A list that can also be read by name."""

    def __init__(self, values: Iterable[Value], named: Mapping[str, Value]) -> None:
        super().__init__(values)
        self._named = named

    def mapped(self, change: Callable[[Value], Value]) -> Variables:
        return Variables(map(change, self), {name: change(x) for name, x in self._named.items()})

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return super().__getitem__(index)
        if index not in self._named:
            raise InputError(
                f"no state variable is named {index!r}; there are {list(self._named)}. A model "
                "names them in state_names, or with a named tuple"
            )
        return self._named[index]


class Path(ABC):
    """A block of simulated paths: the argument of :meth:`Product.cashflows`.

    Each method gives a read-only array with one entry per path. Times are year fractions or
    dates. Continuous windows start today or later: what happened before is a term of the trade.

    Attributes
    ----------
    size : int
        The number of paths.
    market : Market

    Examples
    --------
    >>> @attrs.frozen
    ... class Drawdown(mc.Product):
    ...     def cashflows(self, path):
    ...         yield 1.0, path.maximum("ACME", 0.0, 1.0) - path.spot("ACME", 1.0)
    >>> round(pricer.price(Drawdown()).value, 1)
    14.3
    """

    size: int
    market: Market
    _watcher: Any = None

    def time(self, when: Time) -> float:
        """Years from today to ``when``; negative for the past.

        Parameters
        ----------
        when : time
            A year fraction, or a date.
        """
        return when if type(when) is float and abs(when) > SAME_TIME else self.market.time(when)

    def spot(self, underlying: UnderlyingLike, when: Time) -> Value:
        """The price of an asset, or the level of an Underlying. The past comes from fixings.

        With a ``short_rate`` model, the name ``"rate"`` gives the short rate.

        Parameters
        ----------
        underlying : str or Underlying
            An asset's name, or a level made of several, such as a :class:`Basket`.
        when : time
            A year fraction, or a date.
        """
        if not isinstance(underlying, str):
            underlying = underlying if hasattr(underlying, "level") else as_underlying(underlying)
            return read_only(
                underlying.level([self.spot(name, when) for name in underlying.assets])
            )
        t = self.time(when)
        if t <= 0 and (fixing := self.market.fixing(underlying, when)) is not None:
            return read_only(np.full(self.size, fixing))
        return self._price(underlying, t) if t >= 0 else self._missing_fixing(underlying, when)

    def discount(self, when: Time) -> Value:
        """The discount factor from today to ``when``. It is one number unless rates are random.

        Parameters
        ----------
        when : time
            A year fraction, or a date.
        """
        return self._discount(self._from_today("a discount factor", when))

    def bond(self, when: Time, maturity: Time) -> Value:
        """The price at ``when`` of one unit paid at ``maturity``.

        Parameters
        ----------
        when : time
            A year fraction, or a date.
        maturity : time
            When the bond pays.
        """
        t, end = self._from_today("a bond price", when), self.time(maturity)
        if end < t - SAME_TIME:
            raise InputError(
                f"a bond's maturity must not be before {describe(when)}, got {describe(maturity)}"
            )
        return self._bond(t, end)

    def bonds(self, t: float, maturities: Sequence[float]) -> Sequence[Value]:
        """:meta private:"""
        return [self._bond(t, end) for end in maturities]

    def fixing(self, index: str, when: Time) -> Value:
        """The rate at which an index of the market fixes on a day. The past comes from its fixings.

        Parameters
        ----------
        index : str
            The name of a :class:`RateIndex`.
        when : time
            The day of the fixing. Its period starts the fixing lag later.
        """
        terms, when = self.market.index(index), time_point("a fixing's time", when)
        (start,) = days_later([when], terms.fixing_lag, terms.calendar)
        (period,) = terms.periods([start, terms.later(start)], self.market.clock, when)
        return self._rate_of(period, max(self.time(when), 0.0))

    def period_rate(
        self, start: Time, end: Time, *, index: str | None = None, seen: Time | None = None
    ) -> Value:
        """The simple rate of a floating coupon: set in advance, or if overnight, compounded.

        Parameters
        ----------
        start, end : time
            The coupon's period.
        index : str, optional
            By default, the rate of the discount curve, set at ``start``.
        seen : time, optional
            For the forward rate as it stands at this earlier time.
        """
        dates = floating.increasing(self.market, "a rate's start and end", (start, end))
        (period,) = floating.periods_of(self.market, index, dates)
        return self._rate_of(
            period, period.end if seen is None else self._from_today("a forward rate", seen)
        )

    def _rate_of(self, period: RatePeriod, t: float) -> Value:
        rate = (floating.growth_of(self, period, t) - 1.0) / period.length
        return read_only(rate if np.ndim(rate) else rate + np.zeros(self.size))

    def annuity(self, when: Time, schedule: Times, *, day_count: str | None = None) -> Value:
        """The value at a time of a fixed rate of 1 on a notional of 1.

        Parameters
        ----------
        when : time
            No later than the start.
        schedule : list of times
            The start, and then the end of each period.
        day_count : str, optional
            By default, the market's.
        """
        t, dates = (
            self._from_today("an annuity", when),
            floating.increasing(self.market, "schedule", schedule),
        )
        if self.time(dates[0]) < t - SAME_TIME:
            raise InputError(
                f"schedule must not start before {describe(when)}, got {describe(dates[0])}"
            )
        day_count = day_count and day_count_name("day_count", day_count)
        return read_only(floating.annuity_of(self, t, dates, day_count))

    def swap_rate(
        self, when: Time, schedule: Times, *, index: str | None = None, day_count: str | None = None
    ) -> Value:
        """The fixed rate at which a swap is worth nothing at a time, as a CMS coupon pays.

        Parameters
        ----------
        when : time
            No later than the start.
        schedule : list of times
            The start, and then each payment of the fixed leg.
        index : str, optional
            The floating leg's. By default, the rate of the discount curve.
        day_count : str, optional
            Of the fixed leg. By default that of the index's usual swap, or else the market's.
        """
        dates = floating.increasing(self.market, "schedule", schedule)
        if index is not None and day_count is None:
            terms = self.market.index(index)
            day_count = terms.fixed_day_count or terms.day_count
        annuity = self.annuity(when, dates, day_count=day_count)
        return read_only(floating.floating_value(self, self.time(when), dates, index) / annuity)

    def state(self, when: Time, assets: str | Sequence[str]) -> Variables:
        """A list of the models' variables other than prices, to be read by index or by name.

        The short rate comes first if it is random; then those of the named assets, in the market's
        order. Under Heston, ``path.state(t, "ACME")[0]`` is the variance, and so is
        ``path.state(t, "ACME")["variance"]``. Where two assets share a name, write
        ``"ACME.variance"``.

        Parameters
        ----------
        when : time
            A year fraction, or a date.
        assets : list of str
            The assets whose models are read.
        """
        names = [assets] if isinstance(assets, str) else assets
        return self._state(self._from_today("a model's state", when), names)

    def conditional_value(
        self, when: Time, flows: Iterable[tuple[Time, Value]], *,
        given: Sequence[Value] | None = (), against: Value | None = None,
    ) -> Value:  # fmt: skip
        """The value at a time of some cash flows from then on, given what is known then.

        It is fitted once, on independent paths, as a function of the prices and states of the
        assets that the product reads, and of what the flows remember. Calls are told apart by their
        order, which must not depend on the path. The flows may depend on later conditional values.

        Parameters
        ----------
        when : time
            When it is valued. The result is in that day's money.
        flows : list of (time, array)
            As :meth:`Product.cashflows` gives them. Those before ``when`` are left out.
        given : list of arrays, optional
            All else that is known then and matters, such as an average so far. By default it is
            found for you, which is slower.
        against : array, optional
            The amount with which it is to be compared. With several assets or states, the fit is
            then better where the two are close.
        """
        raise InputError(
            "a conditional value is fitted by the pricer, and cannot be asked for on this path"
        )

    def live(self, underlying: UnderlyingLike) -> Value:
        """The level at today's spots, whatever today's fixing was.

        :meta private:
        """
        underlying = as_underlying(underlying)
        return underlying.level([self._price(name, 0.0) for name in underlying.assets])

    def maximum(self, underlying: UnderlyingLike, start: Time, end: Time) -> Value:
        """The highest level in a window, watched continuously. It is drawn from the bridge.

        Parameters
        ----------
        underlying : str or Underlying
            An asset's name, or a level made of several, such as a :class:`Basket`.
        start, end : time
            The ends of the window, from today on.
        """
        return self._extreme(self._window(underlying, start, end, None, np.inf), 1)

    def minimum(self, underlying: UnderlyingLike, start: Time, end: Time) -> Value:
        """The lowest level in a window, watched continuously. It is drawn from the bridge.

        Parameters
        ----------
        underlying : str or Underlying
            An asset's name, or a level made of several, such as a :class:`Basket`.
        start, end : time
            The ends of the window, from today on.
        """
        return self._extreme(self._window(underlying, start, end, -np.inf, None), -1)

    def survival(
        self,
        underlying: UnderlyingLike,
        start: Time,
        end: Time,
        *,
        lower: float | None = None,
        upper: float | None = None,
    ) -> Value:
        """The probability that the level touches neither barrier, given the simulated points.

        Multiply an amount by it, in place of an indicator: it has less variance and can be
        differentiated. It is a weight, so do not pass it through a non-linear function.

        Parameters
        ----------
        underlying : str or Underlying
            An asset's name, or a level made of several, such as a :class:`Basket`.
        start, end : time
            The ends of the window, from today on.
        lower, upper : float, optional
            The barriers, in the units of the price. Give one or both.
        """
        return self._survival(self._window(underlying, start, end, lower, upper))

    def touches(
        self,
        underlying: UnderlyingLike,
        start: Time,
        end: Time,
        *,
        lower: float | None = None,
        upper: float | None = None,
    ) -> Iterator[tuple[float, Value]]:
        """Cash flows that together are worth one unit paid at the first touch of a barrier.

        Parameters
        ----------
        underlying : str or Underlying
            An asset's name, or a level made of several, such as a :class:`Basket`.
        start, end : time
            The ends of the window, from today on.
        lower, upper : float, optional
            The barriers, in the units of the price. Give one or both.
        """
        return self._touches(self._window(underlying, start, end, lower, upper))

    def grazes(
        self, underlying: UnderlyingLike, start: Time, end: Time, *, lower: Any, upper: Any
    ) -> Value:
        """The chance that the first touch in a window comes by diffusion, and not by a jump.

        :meta private:
        """
        return self._grazes(self._window(underlying, start, end, lower, upper))

    def extreme_on(self, asset: str, dates: tuple[Time, ...], count: int, sign: int) -> Value:
        """An asset's highest (sign 1) or lowest price on the first few of some dates.

        It is kept, so that a book's trades share it.

        :meta private:
        """
        kept = vars(self).setdefault("_extremes", {})
        known = kept.setdefault((asset, dates, sign), {})
        if count not in known:
            done = max((n for n in known if n < count), default=0)
            prices = (self.spot(asset, when) for when in dates[done:count])
            first = known[done] if done else next(prices)
            known[count] = functools.reduce(np.maximum if sign > 0 else np.minimum, prices, first)
        return known[count]

    def gain(self, asset: str, start: float, end: float) -> Value | None:
        """What holding one unit on borrowed money pays at ``end``, if that is known to be fair.

        :meta private:
        """
        return None

    def _keeps_forward(self, asset: str) -> bool:
        return False

    def _grazes(self, window: Monitoring) -> Value:
        return 1.0 - self._survival(window)

    def _window(
        self, underlying: Any, start: Time, end: Time, lower: Any, upper: Any
    ) -> Monitoring:
        first = self._from_today("continuous monitoring", start)
        return Monitoring(underlying, first, self.time(end), lower=lower, upper=upper)

    def _from_today(self, what: str, when: Time) -> float:
        if (t := self.time(when)) < 0:
            raise InputError(f"{what} can be read from today on, not at {describe(when)}")
        return t

    def _missing_fixing(self, asset: str, when: Time) -> Value:
        raise InputError(
            f"the past fixing of {asset!r} at {describe(when)} is missing; add it to Market.fixings"
        )

    @abstractmethod
    def _price(self, asset: str, t: float) -> Value: ...

    @abstractmethod
    def _discount(self, t: float) -> Value: ...

    @abstractmethod
    def _bond(self, t: float, maturity: float) -> Value: ...

    @abstractmethod
    def _state(self, t: float, assets: Sequence[str]) -> Variables: ...

    @abstractmethod
    def _extreme(self, window: Monitoring, sign: int) -> Value: ...

    @abstractmethod
    def _survival(self, window: Monitoring) -> Value: ...

    @abstractmethod
    def _touches(self, window: Monitoring) -> Iterator[tuple[float, Value]]: ...
