"""Discount curves."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.display import pandas
from mcframe.errors import InputError
from mcframe.market import tables
from mcframe.market.calendars import as_date
from mcframe.market.par_yields import par_factors
from mcframe.market.times import Clock, Times, calendar_time, describe, schedule
from mcframe.overrides import overridden
from mcframe.validation import (
    POSITIVE,
    RATE,
    REAL,
    brief,
    checked,
    checked_or_none,
    flag,
    is_number,
    label,
    mapping_of,
    one_of,
    sequence_of,
    warn,
    whole,
)

_LONGEST_LIKELY, _WILD_FORWARD = 150.0, 0.75


def _pillars(name: str, times: Any, values: Any, reader: tables.Reader) -> tuple[Any, Any]:
    """Times and values from any of their forms, with labels honoured and text read."""
    if values is None:
        found = tables.by_time(name, times, reader)
        if not isinstance(found, Mapping):
            raise InputError(f"{name} must be given, unless the times are a table; got None")
        return list(found), list(found.values())
    if any(isinstance(x, str | Mapping) or not np.iterable(x) for x in (times, values)):
        return times, values  # For the fields' own checks to refuse.
    if tables.is_pandas(values):
        values = (
            values.squeeze(axis=int(values.shape[1] == 1)) if tables.is_frame(values) else values
        )
        if tables.is_pandas(times):
            values = tables.in_order_of(times.index, values, name)
        elif type(values.index).__name__ != "RangeIndex":  # Its labels may be the times.
            values = tables.in_order_of(pandas().Index(times := list(times)), values, name)
    times, values = (tables.cells(x if hasattr(x, "__len__") else list(x)) for x in (times, values))
    values = values.ravel() if 1 in values.shape else values
    if (
        not any(isinstance(x, str) for x in (*times.ravel(), *values.ravel()))
        or times.shape != values.shape
    ):
        return times, values
    numbers = reader.numbers(name, values)
    return reader.times("Curve.times", times)[~np.isnan(numbers)], numbers[~np.isnan(numbers)]


class Discounting(Protocol):
    """Any object that gives the discount factor for a year fraction, such as a QuantLib curve."""

    def discount(self, t: float, /) -> Any: ...


RateLike: TypeAlias = float | Discounting


@attrs.frozen
class Curve:
    """A term structure of interest rates or dividend yields, through pillars.

    Build one with :meth:`from_zero_rates`, :meth:`from_discount_factors` or :meth:`flat`. Before
    the first pillar the zero rate is flat. Tested against QuantLib's curves.

    Parameters
    ----------
    times : list of times
        The pillars, in any order. Dates are counted from the market's valuation date.
    rates : list of float, optional
        Continuously compounded zero rates, as decimals.
    discount_factors : list of float, optional
        Given in place of ``rates``.
    interpolation : {"linear_zero", "log_linear"}
        Linear in the zero rate, which stays flat after the last pillar; or linear in the log of
        the discount factor, where the last forward rate carries on.

    Examples
    --------
    >>> curve = mc.Curve.from_zero_rates([1, 2], [0.02, 0.04])
    >>> round(curve.zero_rate(1.5), 6), round(curve.discount(2), 6)
    (0.03, 0.923116)
    """

    times: Times = attrs.field(converter=checked(schedule))
    rates: tuple[float, ...] | None = attrs.field(
        converter=checked_or_none(sequence_of(RATE)), default=None, kw_only=True
    )
    discount_factors: tuple[float, ...] | None = attrs.field(
        converter=checked_or_none(sequence_of(POSITIVE)), default=None, kw_only=True
    )
    interpolation: str = attrs.field(
        converter=checked(one_of("linear_zero", "log_linear")), kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        if (self.rates is None) == (self.discount_factors is None):
            raise InputError("Curve needs either rates or discount_factors, and not both")
        if len(self._quotes) != len(self.times):
            raise InputError(
                f"Curve needs one value for each of its {len(self.times)} times, "
                f"got {len(self._quotes)}"
            )
        if len(set(self.times)) < len(self.times):
            raise InputError(f"Curve.times must not repeat, got {brief(self.times)}")
        if all(isinstance(when, float) for when in self.times):
            self.question_units(Clock())

    def question_units(self, clock: Clock) -> None:
        """Warn of values that were probably meant otherwise.

        :meta private:
        """
        curve: Any = self.on_clock(clock)
        if not all(isinstance(x, float) for x in curve.rates) or not curve.times[-1]:
            return
        times, zeros, values = np.array(curve.times), np.array(curve.rates), np.array(self._quotes)
        forwards = (
            np.diff(times * zeros, prepend=0.0)[times > 0] / np.diff(times, prepend=0.0)[times > 0]
        )
        worst = int(np.abs(forwards).argmax())
        if times[-1] > _LONGEST_LIKELY:
            warn(
                f"Curve has a pillar at {times[-1]:g} years. Times are in years; did you mean days?"
            )
        elif self.discount_factors and values.max() > 2:
            warn(
                f"Curve has a discount factor of {values.max():g}. Did you mean "
                f"{values.max() / 100:g}?"
            )
        elif self.discount_factors and values.max() < 0.25 and times[0] < 3:
            warn(f"Curve's discount factors are all {values.max():g} or less. Are they rates?")
        elif self.rates and (len(values) < 2 or np.abs(values).max() >= 1):
            return  # Each rate is questioned by itself.
        elif self.rates and values.min() > 0.6:
            warn(
                f"Curve's rates are all above {values.min():.0%}. Are they discount "
                "factors, or percentages?"
            )
        elif (
            abs(forwards[worst]) > _WILD_FORWARD
            and np.diff(times, prepend=0.0)[times > 0][worst] > 0.02
        ):
            warn(
                f"Curve has a forward rate of {forwards[worst]:.0%} up to time "
                f"{times[times > 0][worst]:g}. Is a value mistyped, or a percentage?"
            )

    @classmethod
    def flat(cls, rate: float) -> Curve:
        """One continuously compounded rate for all times.

        Parameters
        ----------
        rate : float
            A decimal a year.
        """
        return cls.from_zero_rates([1.0], [rate])

    @classmethod
    def from_zero_rates(
        cls, times: Any, rates: Any = None, *, interpolation: str = "linear_zero",
        dayfirst: bool | None = None, decimal: str | None = None,
    ) -> Curve:  # fmt: skip
        """A curve through continuously compounded zero rates.

        Parameters
        ----------
        times : list of times, or a table
            Alone, it is a Series, a mapping, two columns, or one row labelled with times.
        rates : list, optional
            Decimals, or text such as ``"4.2%"``.
        interpolation : {"linear_zero", "log_linear"}
            What is linear in time: the zero rate, or the log of the discount factor.
        dayfirst, decimal : optional
            Settle ambiguous text, as for :meth:`VolSurface.from_quotes`.
        """
        times, rates = _pillars("Curve.rates", times, rates, tables.Reader(dayfirst, decimal))
        return cls(times, rates=rates, interpolation=interpolation)

    @classmethod
    def from_discount_factors(
        cls, times: Any, factors: Any = None, *, interpolation: str = "log_linear",
        dayfirst: bool | None = None, decimal: str | None = None,
    ) -> Curve:  # fmt: skip
        """A curve through discount factors, given as for :meth:`from_zero_rates`.

        Parameters
        ----------
        times : list of times, or a table
            As for :meth:`from_zero_rates`.
        factors : list, optional
            Today's value of one unit at each time.
        interpolation, dayfirst, decimal : optional
            As for :meth:`from_zero_rates`, but log-linear by default.
        """
        reader = tables.Reader(dayfirst, decimal)
        times, factors = _pillars("Curve.discount_factors", times, factors, reader)
        return cls(times, discount_factors=factors, interpolation=interpolation)

    @classmethod
    def from_par_yields(
        cls, maturities: Any, yields: Any = None, *, frequency: int = 2, percent: bool = False
    ) -> Curve:
        """The curve, log-linear in the discount factor, on which each bond is worth par.

        Coupons fall at even steps back from each maturity, and a short first period pays its share.
        So a maturity within one period has simple interest. Tested against QuantLib.

        Parameters
        ----------
        maturities : list of year fractions or tenors, or a table
            As ``times`` for :meth:`from_zero_rates`.
        yields : list, optional
            Coupon rates a year.
        frequency : int, default 2
            Coupons a year.
        percent : bool, default False
            Whether plain numbers are percentages, so that 4.2 means 4.2%.

        Examples
        --------
        >>> curve = mc.Curve.from_par_yields(["6M", "1Y", "2Y"], [0.0424, 0.0416, 0.0425])
        >>> round(curve.discount(2.0), 6)
        0.919303
        """
        reader = tables.Reader(in_percent=flag("percent", percent))
        times, values = _pillars("yields", maturities, yields, reader)
        years = sequence_of(POSITIVE)(
            "maturities, in years or as tenors,", schedule("maturities", times)
        )
        scale = 100 if percent else 1
        rates = [x / scale for x in sequence_of(REAL)("yields", values)]
        if len(rates) != len(years) or len(set(years)) < len(years):
            raise InputError(
                f"yields must have one entry for each of {len(years)} different "
                f"maturities, got {len(rates)}"
            )
        if max(map(abs, rates)) >= 1:
            raise InputError(
                f"yields must be decimals, got {max(rates, key=abs):g}; give percent=True"
            )
        ends, factors = par_factors(
            sorted(zip(years, rates, strict=True)), whole(1, 365)("frequency", frequency)
        )
        return cls.from_discount_factors(ends, factors)

    @staticmethod
    def from_quotes(
        valuation_date: Any, index: Any, *, deposits: Any = None, swaps: Any = None,
        discount: RateLike | None = None,
    ) -> Curve:  # fmt: skip
        """The curve, log-linear in the discount factor, on which deposits and swaps are worth par.

        It has a node at each one's last payment. Greeks on a market with this curve also have the
        risk to each quote, such as ``"rate.quotes[5Y]"``. Tested against QuantLib.

        Parameters
        ----------
        valuation_date : date
            Today. The market's must be the same.
        index : str or RateIndex
            Whose conventions the quotes follow, such as ``"SOFR"`` or ``"EURIBOR6M"``.
        deposits : mapping of tenor to float, optional
            Simple rates from the spot date, as decimals. ``"ON"`` starts today.
        swaps : mapping of tenor to float, optional
            The fixed rates of the index's usual swap from the spot date, as decimals.
        discount : float or Curve, optional
            What discounts the swaps, if the curve being fitted is only to forecast.

        Examples
        --------
        >>> sofr = mc.Curve.from_quotes("2025-04-14", "SOFR", swaps={"1Y": 0.04, "5Y": 0.037})
        >>> round(sofr.discount("2030-04-14"), 3)
        0.832
        """
        from mcframe.market.bootstrap import Bootstrapped, CurveQuotes
        from mcframe.market.indices import index_terms

        short, long = (
            mapping_of(label, RATE)(name, {} if x is None else x)
            for name, x in (("deposits", deposits), ("swaps", swaps))
        )
        if not (short or long):
            raise InputError("Curve.from_quotes needs deposits or swaps, got neither")
        tenors = {f"deposit {x}" if x in long else x: x for x in short}
        rates = {name: short[x] for name, x in tenors.items()} | long
        today = as_date(calendar_time("valuation_date", valuation_date))
        discount = None if discount is None else rate_like("discount", discount)
        return Bootstrapped.of(CurveQuotes(today, index_terms(index), rates, tenors, discount))

    @property
    def _quotes(self) -> tuple[float, ...]:
        return self.rates or self.discount_factors or ()

    def on_clock(self, clock: Clock) -> ZeroCurve:
        """This curve with its dates turned into year fractions.

        :meta private:
        """
        pillars = clock.in_order("Curve.times", dict(zip(self.times, self._quotes, strict=True)))
        if min(pillars) < 0 or (self.discount_factors and max(pillars) == 0):
            raise InputError(
                "Curve.times must lie after the valuation date, "
                f"got {describe(min(self.times, key=clock.time))}"
            )
        if self.discount_factors:
            if abs(pillars.get(0.0, 1.0) - 1.0) > 1e-12:
                raise InputError(f"Curve's discount factor at time 0 must be 1, got {pillars[0.0]}")
            pillars = {t: -np.log(factor) / t for t, factor in pillars.items() if t > 0}
        log_linear = self.interpolation == "log_linear"
        return _Interpolated(tuple(pillars), tuple(pillars.values()), log_linear)

    def zero_rate(self, t: Any) -> Any:
        """The continuously compounded zero rate for a year fraction, or an array of them.

        Parameters
        ----------
        t : float or array
            In years from today.
        """
        rates = np.vectorize(self.on_clock(Clock()).zero_rate, otypes=[float])(t)
        return rates if rates.ndim else float(rates)

    def discount(self, t: Any) -> Any:
        """The discount factor for a year fraction, or an array of them.

        Parameters
        ----------
        t : float or array
            In years from today.
        """
        factors = np.exp(-self.zero_rate(t) * np.asarray(t))
        return factors if factors.ndim else float(factors)


class ZeroCurve(Protocol):
    """A rate, a Curve or a user's curve, in the one form that the library reads."""

    @property
    def is_flat(self) -> bool: ...

    def zero_rate(self, t: float) -> Value: ...


@attrs.frozen
class _Interpolated:
    times: tuple[float, ...]
    rates: tuple[Value, ...]
    log_linear: bool = False

    @property
    def is_flat(self) -> bool:
        return len(self.rates) == 1

    def zero_rate(self, t: float) -> Value:
        times, rates = self.times, self.rates
        if t <= times[0] or len(times) == 1:
            return rates[0]
        if t >= times[-1] and not self.log_linear:
            return rates[-1]
        i = min(bisect.bisect_left(times, t), len(times) - 1)
        weight = (t - times[i - 1]) / (times[i] - times[i - 1])
        if self.log_linear:
            return ((1 - weight) * times[i - 1] * rates[i - 1] + weight * times[i] * rates[i]) / t
        return (1 - weight) * rates[i - 1] + weight * rates[i]


@attrs.frozen
class _PluggedIn:
    name: str
    curve: Discounting
    is_flat = False

    def __attrs_post_init__(self) -> None:
        if abs(self._factor(0.0) - 1.0) > 1e-9:
            raise InputError(f"{self.name}.discount(0) must be 1, got {self._factor(0.0)}")

    def _factor(self, t: float) -> float:
        try:
            factor = self.curve.discount(t)
        except Exception as error:
            raise InputError(f"{self.name}.discount({t:g}) failed: {error}") from error
        return POSITIVE(f"{self.name}.discount({t:g})", factor)

    def zero_rate(self, t: float) -> float:
        t = t or 1e-6
        return -math.log(self._factor(t)) / t


@attrs.frozen
class FromFactors:
    """The zero rates of a function that gives discount factors, on numbers or on symbols."""

    discount: Callable[[float], Value]
    is_flat = False

    def zero_rate(self, t: float) -> Value:
        t = t or 1e-6
        return -np.log(self.discount(t)) / t


@attrs.frozen
class ShiftedCurve:
    """A user's curve with a spread on its zero rates, so that it has a rho."""

    curve: Any
    spread: Value
    is_flat = False

    def zero_rate(self, t: float) -> Value:
        return _PluggedIn("the curve", self.curve).zero_rate(t) + self.spread

    def discount(self, t: float) -> Value:
        return np.exp(-self.zero_rate(t) * t)


def rate_like(name: str, value: Any) -> Any:
    """A check for a number, a Curve, or any object with a ``discount(t)`` method."""
    if callable(getattr(value, "discount", None)) and not isinstance(value, type):
        return value
    if not is_number(value):
        raise InputError(
            f"{name} must be a number, a Curve or an object with a discount(t) method, "
            f"got {brief(value)}"
        )
    return RATE(name, value)


def zero_curve(name: str, rate: Any, clock: Clock) -> ZeroCurve:
    """Anything that :func:`rate_like` accepts, as a ZeroCurve."""
    if isinstance(rate, Curve) and not overridden(type(rate), "discount", "zero_rate"):
        if not all(isinstance(when, float) for when in rate.times):
            rate.question_units(clock)
        return rate.on_clock(clock)
    if isinstance(rate, ShiftedCurve):
        return rate
    if hasattr(rate, "discount"):
        return _PluggedIn(name, rate)
    return _Interpolated((1.0,), (rate,))
