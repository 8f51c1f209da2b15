"""The laws of jump sizes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import exp, log, where
from mcframe.compiler.formulas import fused
from mcframe.errors import AccuracyWarning, InputError
from mcframe.numerics.normal import inverse_normal
from mcframe.overrides import drop_shortcuts
from mcframe.validation import (
    POSITIVE,
    PROBABILITY,
    VOLATILITY,
    Real,
    checked_number,
    warn,
)

# The bounds keep the mean jump, exp(mean + vol^2 / 2), a finite float.
LOG_JUMP_MEAN = Real(at_most=100, percent_from=5)
LOG_JUMP_VOL = attrs.evolve(VOLATILITY, at_most=30)
UP_RATE = Real(above=1)


class JumpLaw(ABC):
    """How far the price jumps, for :class:`JumpDiffusion`. A law is two methods.

    A jump of size :math:`J \\ge -1` takes the price from :math:`S` to :math:`S\\,(1 + J)`. The size
    may depend on the time and the price. The mean sets the drift that keeps the forward, and is
    checked against the sizes before a run.

    Attributes
    ----------
    proportional : bool
        Set it to True if the size depends on neither time nor price. Such jumps need no extra
        steps. False by default.

    Examples
    --------
    >>> @attrs.frozen
    ... class CashLoss(mc.JumpLaw):  # Loses up to `most`, but never more than the price.
    ...     most: float
    ...     def size(self, t, price, u):
    ...         return -u * np.minimum(self.most / price, 1.0)
    ...     def mean_size(self, t, price):
    ...         return -0.5 * np.minimum(self.most / price, 1.0)
    >>> model = mc.JumpDiffusion(mc.BlackScholes(0.2), intensity=0.5, law=CashLoss(30.0))
    """

    proportional: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        from_size = dict.fromkeys(("total_size", "characteristic", "proportional"), ("size",))
        drop_shortcuts(cls, from_size, lambda base: base is JumpLaw)

    @abstractmethod
    def size(self, t: float, price: Value, u: Array) -> Value:
        """The relative size of a jump from ``price``, made from the uniform ``u``.

        Parameters
        ----------
        t : float
            The time, in years from today.
        price : array
            The price on each path.
        u : array
            Uniforms between 0 and 1.
        """

    @abstractmethod
    def mean_size(self, t: float, price: Value) -> Value:
        """The mean of :meth:`size` over ``u``.

        Parameters
        ----------
        t : float
            The time, in years from today.
        price : array
            The price on each path.
        """

    def total_size(self, count: Any, u: Array) -> Value:
        """The size of ``count`` proportional jumps together, from one uniform.

        Unless a law overrides this, they are drawn one by one.

        Parameters
        ----------
        count : array
            The number of jumps on each path.
        u : array
            Uniforms between 0 and 1.
        """
        return None

    def characteristic(self, u: Any) -> Any:
        """``E exp(i u log(1 + size))`` of a proportional law, for Fourier prices, or None.

        Parameters
        ----------
        u : complex array
            The argument of the characteristic function.
        """
        return None


@attrs.frozen
class LognormalJumps(JumpLaw):
    r"""Merton's jumps: :math:`\log(1 + J)` is normal.

    Tested against Merton's series.

    Parameters
    ----------
    mean, vol : float
        The mean and the standard deviation of the log jump. With ``vol=0`` every jump is the same.

    Examples
    --------
    >>> round(float(mc.LognormalJumps(mean=-0.1, vol=0.15).mean_size(0.0, 100.0)), 4)
    -0.0849
    """

    proportional: ClassVar[bool] = True

    mean: float = attrs.field(converter=checked_number(LOG_JUMP_MEAN))
    vol: float = attrs.field(converter=checked_number(LOG_JUMP_VOL))

    def size(self, t: float, price: Value, u: Array) -> Value:
        return LognormalJumps.total_size(self, 1, u)

    def mean_size(self, t: float, price: Value) -> Value:
        return np.expm1(self.mean + 0.5 * self.vol * self.vol)

    def total_size(self, count: Any, u: Array) -> Value:
        return exp(count * self.mean + np.sqrt(count) * self.vol * inverse_normal(u)) - 1.0

    def characteristic(self, u: Any) -> Any:
        return np.exp(u * (1j * self.mean - 0.5 * self.vol * self.vol * u))


@fused()
def _double_exponential(u: Value, p_down: Value, eta_up: Value, eta_down: Value) -> Value:
    down = u < p_down
    tail = where(down, u, 1.0 - u) / where(down, p_down, 1.0 - p_down)
    return exp(log(tail) / where(down, eta_down, -eta_up)) - 1.0


@attrs.frozen
class DoubleExponentialJumps(JumpLaw):
    r"""Kou's jumps: :math:`\log(1 + J)` is exponential, upward or downward.

    Tested against Kou's (2002) price and Fourier prices.

    Parameters
    ----------
    p_up : float
        The chance that a jump is upward.
    eta_up, eta_down : float
        The rate of each exponential: 10 is a mean log jump of 10%. ``eta_up`` is above 1, or the
        forward would be infinite.

    Examples
    --------
    >>> law = mc.DoubleExponentialJumps(p_up=0.4, eta_up=10, eta_down=5)
    >>> round(law.mean_size(0.0, 100.0), 4)
    -0.0556
    """

    proportional: ClassVar[bool] = True

    p_up: float = attrs.field(converter=checked_number(PROBABILITY))
    eta_up: float = attrs.field(converter=checked_number(UP_RATE))
    eta_down: float = attrs.field(converter=checked_number(POSITIVE))

    def size(self, t: float, price: Value, u: Array) -> Value:
        return _double_exponential(u, 1.0 - self.p_up, self.eta_up, self.eta_down)

    def mean_size(self, t: float, price: Value) -> Value:
        return self.p_up / (self.eta_up - 1.0) - (1.0 - self.p_up) / (self.eta_down + 1.0)

    def characteristic(self, u: Any) -> Any:
        up, down = self.eta_up / (self.eta_up - 1j * u), self.eta_down / (self.eta_down + 1j * u)
        return self.p_up * up + (1.0 - self.p_up) * down


def warn_of_infinite_variance(cause: str) -> None:
    warn(
        f"{cause}, so the price has no finite variance: a payoff that grows with the price will "
        "come out low, with too small an error bar. Price puts, and use put-call parity",
        AccuracyWarning,
    )


def check_law(law: JumpLaw, spot: float) -> None:
    """Refuse a user's law whose sizes contradict its mean, or its claim to be proportional."""
    if isinstance(law, DoubleExponentialJumps) and law.eta_up <= 2 and law.p_up > 0:
        warn_of_infinite_variance(f"eta_up is {law.eta_up:g}, not above 2")
    if type(law) in (LognormalJumps, DoubleExponentialJumps):
        return
    # Midpoints, crowded at both ends so that long tails are integrated too.
    s = (np.arange(8192) + 0.5) / 8192
    u, weights = s * s * (3.0 - 2.0 * s), 6.0 * s * (1.0 - s) / s.size
    name, first = type(law).__name__, None
    for t, price in ((0.0, spot), (0.0, 0.7 * spot), (0.0, 1.4 * spot), (1.0, spot)):
        if t and not law.proportional:  # It may be defined only up to the trade's end.
            continue
        prices = np.full(u.size, price)
        sizes = np.broadcast_to(law.size(t, prices, u), u.shape)
        if not np.all((sizes >= -1.0) & (sizes < np.inf)):
            raise InputError(
                f"{name}.size must be a finite relative change >= -1, got values from "
                f"{sizes.min():g} to {sizes.max():g} at a price of {price:g}"
            )
        first = sizes if first is None else first
        if law.proportional and not np.allclose(sizes, first):
            raise InputError(f"{name}.proportional is True, but its size depends on time or price")
        stated, found = np.ravel(law.mean_size(t, prices))[0], (weights * sizes).sum()
        # The rule errs by at most each cell's change, and by more in the two end cells.
        cells = (weights[1:] * np.abs(np.diff(sizes))).sum()
        ends = 100 * weights[0] * (abs(sizes[0]) + abs(sizes[-1]))
        if not abs(stated - found) <= cells + ends + 1e-9:
            raise InputError(
                f"{name}.mean_size must be the mean of its sizes, about {found:.4g} at a price of "
                f"{price:g}, got {stated:g}; the forward would be wrong"
            )
