"""Functions from an underlying's level to an amount. Any vectorised function will do as well."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import maximum
from mcframe.compiler.formulas import fused
from mcframe.numerics.indicator import indicator
from mcframe.validation import REAL, checked, checked_number, flag

Payoff: TypeAlias = Callable[[Value], Value]
Pieces: TypeAlias = list[tuple[float, float, float]]
"""Terms (side, a, b), each paying ``a + b S`` above the strike for side 1, or below for -1."""


@fused()
def _hinge(level: Value, strike: float, sign: float) -> Value:
    return maximum(sign * (level - strike), 0.0)


@attrs.frozen
class _Struck:
    strike: float = attrs.field(converter=checked_number(REAL))


@attrs.frozen
class Call(_Struck):
    """:math:`\\max(S - K, 0)`.

    Parameters
    ----------
    strike : float
        In the units of the price.

    Examples
    --------
    >>> mc.Call(100)(np.array([90.0, 110.0]))
    array([ 0., 10.])
    """

    def __call__(self, level: Value) -> Value:
        return _hinge(level, self.strike, 1.0)

    def linear_pieces(self) -> Pieces:
        """:meta private:"""
        return [(1.0, -self.strike, 1.0)]


@attrs.frozen
class Put(_Struck):
    """:math:`\\max(K - S, 0)`.

    Parameters
    ----------
    strike : float
        In the units of the price.

    Examples
    --------
    >>> mc.Put(100)(np.array([90.0, 110.0]))
    array([10.,  0.])
    """

    def __call__(self, level: Value) -> Value:
        return _hinge(level, self.strike, -1.0)

    def linear_pieces(self) -> Pieces:
        """:meta private:"""
        return [(-1.0, self.strike, -1.0)]


@attrs.frozen
class Forward(_Struck):
    """:math:`S - K`.

    Parameters
    ----------
    strike : float
        In the units of the price.

    Examples
    --------
    >>> mc.Forward(100)(np.array([90.0, 110.0]))
    array([-10.,  10.])
    """

    def __call__(self, level: Value) -> Value:
        return level - self.strike

    def linear_pieces(self) -> Pieces:
        """:meta private:"""
        return [(side, -self.strike, 1.0) for side in (1.0, -1.0)]


@attrs.frozen
class Straddle(_Struck):
    """:math:`|S - K|`.

    Parameters
    ----------
    strike : float
        In the units of the price.

    Examples
    --------
    >>> mc.Straddle(100)(np.array([90.0, 110.0]))
    array([10., 10.])
    """

    def __call__(self, level: Value) -> Value:
        return np.abs(level - self.strike)

    def linear_pieces(self) -> Pieces:
        """:meta private:"""
        return [(side, -side * self.strike, side) for side in (1.0, -1.0)]


def _beyond(level: Value, strike: float, above: bool) -> Value:
    return indicator(level - strike if above else strike - level)


@attrs.frozen
class CashDigital(_Struck):
    """A fixed amount if the level ends strictly beyond the strike.

    Parameters
    ----------
    strike : float
        In the units of the price.
    cash : float, default 1
        The amount that is paid.
    above : bool, default True
        Whether it pays above the strike or below it.

    Examples
    --------
    >>> mc.CashDigital(100, cash=5)(np.array([90.0, 110.0]))
    array([0., 5.])
    """

    cash: float = attrs.field(converter=checked_number(REAL), default=1.0)
    above: bool = attrs.field(converter=checked(flag), default=True)

    def __call__(self, level: Value) -> Value:
        return self.cash * _beyond(level, self.strike, self.above)

    def linear_pieces(self) -> Pieces:
        """:meta private:"""
        return [(1.0 if self.above else -1.0, self.cash, 0.0)]


@attrs.frozen
class AssetDigital(_Struck):
    """The level itself if it ends strictly beyond the strike.

    Parameters
    ----------
    strike : float
        In the units of the price.
    above : bool, default True
        Whether it pays above the strike or below it.

    Examples
    --------
    >>> mc.AssetDigital(100)(np.array([90.0, 110.0]))
    array([  0., 110.])
    """

    above: bool = attrs.field(converter=checked(flag), default=True, kw_only=True)

    def __call__(self, level: Value) -> Value:
        return level * _beyond(level, self.strike, self.above)

    def linear_pieces(self) -> Pieces:
        """:meta private:"""
        return [(1.0 if self.above else -1.0, 0.0, 1.0)]


@attrs.frozen
class GapDigital(_Struck):
    """:math:`S - K_2` if :math:`S > K`, or :math:`K_2 - S` if :math:`S < K`. It can be negative.

    Parameters
    ----------
    strike : float
        :math:`K`, which decides whether it pays.
    payoff_strike : float
        :math:`K_2`, which decides how much.
    above : bool, default True
        Whether it is the call or the put.

    Examples
    --------
    >>> mc.GapDigital(100, payoff_strike=105)(np.array([101.0, 110.0]))
    array([-4.,  5.])
    """

    payoff_strike: float = attrs.field(converter=checked_number(REAL))
    above: bool = attrs.field(converter=checked(flag), default=True, kw_only=True)

    def __call__(self, level: Value) -> Value:
        gain = level - self.payoff_strike if self.above else self.payoff_strike - level
        return gain * _beyond(level, self.strike, self.above)

    def linear_pieces(self) -> Pieces:
        """:meta private:"""
        side = 1.0 if self.above else -1.0
        return [(side, -side * self.payoff_strike, side)]
