"""What a product can read."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mcframe.arrays import Value, read_only
from mcframe.contracts.observations import Monitoring
from mcframe.contracts.underlyings import UnderlyingLike, as_underlying
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, describe


class Variables(list[Value]):
    """A list that can also be read by name."""

    def __init__(self, values: Iterable[Value], named: Mapping[str, Value]) -> None:
        super().__init__(values)
        self._named = named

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

    def time(self, when: Time) -> float:
        """Years from today to ``when``; negative for the past."""
        return when if type(when) is float and abs(when) > SAME_TIME else self.market.time(when)

    def spot(self, underlying: UnderlyingLike, when: Time) -> Value:
        """The price of an asset, or the level of an Underlying. The past comes from fixings.

        With a ``short_rate`` model, the name ``"rate"`` gives the short rate.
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
        """The discount factor from today to ``when``. It is one number unless rates are random."""
        return self._discount(self._from_today("a discount factor", when))

    def bond(self, when: Time, maturity: Time) -> Value:
        """The price at ``when`` of one unit paid at ``maturity``."""
        t, end = self._from_today("a bond price", when), self.time(maturity)
        if end < t - SAME_TIME:
            raise InputError(
                f"a bond's maturity must not be before {describe(when)}, got {describe(maturity)}"
            )
        return self._bond(t, end)

    def state(self, when: Time, assets: str | Sequence[str]) -> Variables:
        """A list of the models' variables other than prices, to be read by index or by name.

        The short rate comes first if it is random; then those of the named assets, in the market's
        order. Under Heston, ``path.state(t, "ACME")[0]`` is the variance, and so is
        ``path.state(t, "ACME")["variance"]``. Where two assets share a name, write
        ``"ACME.variance"``.
        """
        names = [assets] if isinstance(assets, str) else assets
        return self._state(self._from_today("a model's state", when), names)

    def live(self, underlying: UnderlyingLike) -> Value:
        """The level at today's spots, whatever today's fixing was.

        :meta private:
        """
        underlying = as_underlying(underlying)
        return underlying.level([self._price(name, 0.0) for name in underlying.assets])

    def maximum(self, underlying: UnderlyingLike, start: Time, end: Time) -> Value:
        """The highest level in a window, watched continuously. It is drawn from the bridge."""
        return self._extreme(self._window(underlying, start, end, None, np.inf), 1)

    def minimum(self, underlying: UnderlyingLike, start: Time, end: Time) -> Value:
        """The lowest level in a window, watched continuously. It is drawn from the bridge."""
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
        """Cash flows that together are worth one unit paid at the first touch of a barrier."""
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
