"""The named jump-diffusions: Merton's, Kou's and Bates's."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import attrs

from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.step import Step
from mcframe.market.market import Market
from mcframe.market.times import TimeLike
from mcframe.models.equity.black_scholes import BlackScholes, vol_or_term_structure
from mcframe.models.equity.heston import VARIANCE, Heston
from mcframe.models.jumps.jump_diffusion import Jumping
from mcframe.models.jumps.laws import (
    LOG_JUMP_MEAN,
    LOG_JUMP_VOL,
    UP_RATE,
    DoubleExponentialJumps,
    JumpLaw,
    LognormalJumps,
)
from mcframe.models.jumps.stepping import inner_step
from mcframe.overrides import evolved
from mcframe.validation import (
    CORRELATION,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Real,
    checked,
    checked_number,
)

Part = TypeVar("Part")


def _part(kind: type[Part], *values: Any) -> Part:
    """A component made of fields that are checked already, so that no warning comes twice."""
    part = object.__new__(kind)
    for field, value in zip(attrs.fields(kind), values, strict=True):  # type: ignore[arg-type]
        object.__setattr__(part, field.name, value)
    return part


@attrs.frozen
class _OnBlackScholes(Jumping):
    vol: float | Mapping[TimeLike, float] = attrs.field(converter=checked(vol_or_term_structure))
    intensity: float = attrs.field(converter=checked_number(NON_NEGATIVE))

    def __attrs_post_init__(self) -> None:
        self.model.__attrs_post_init__()

    @functools.cached_property
    def model(self) -> BlackScholes:
        return _part(BlackScholes, self.vol)

    def bind(self, market: Market, asset: str) -> Self:
        model = self.model.bind(market, asset)
        return self if model is self.model else evolved(self, vol=model.vol)


@attrs.frozen
class Merton(_OnBlackScholes):
    r"""Black-Scholes with lognormal jumps.

    .. math::

        dS / S = (r - q - \lambda\,\mathbb{E}[J])\,dt + \sigma\,dW + J\,dN, \quad
        \log(1 + J) \sim N(\mu, \delta^2)

    The default scheme is :class:`Exact`. Tested against Merton's series and published prices.

    Parameters
    ----------
    vol : float, or mapping of time to float
        The volatility between jumps, as in :class:`BlackScholes`.
    intensity : float
        :math:`\lambda`, in jumps a year.
    jump_mean, jump_vol : float
        :math:`\mu` and :math:`\delta`, the mean and the standard deviation of the log jump.

    Examples
    --------
    >>> merton = mc.Merton(vol=0.2, intensity=0.5, jump_mean=-0.1, jump_vol=0.15)
    >>> round(mc.MonteCarloPricer(market, {"ACME": merton}).price(call).value, 1)
    11.7
    """

    jump_mean: float = attrs.field(converter=checked_number(LOG_JUMP_MEAN))
    jump_vol: float = attrs.field(converter=checked_number(LOG_JUMP_VOL))

    @functools.cached_property
    def law(self) -> JumpLaw:
        return _part(LognormalJumps, self.jump_mean, self.jump_vol)


@attrs.frozen
class Kou(_OnBlackScholes):
    r"""Black-Scholes with double-exponential jumps.

    The equation is :class:`Merton`'s, and :math:`y = \log(1 + J)` has the density
    :math:`p\,\eta_+ e^{-\eta_+ y}` above zero and :math:`(1 - p)\,\eta_- e^{\eta_- y}` below. The
    default scheme is :class:`Exact`. Tested against Kou's (2002) price and Fourier prices.

    Parameters
    ----------
    vol : float, or mapping of time to float
        The volatility between jumps, as in :class:`BlackScholes`.
    intensity : float
        Jumps a year.
    p_up : float
        The chance that a jump is upward.
    eta_up, eta_down : float
        The rate of each exponential: 10 is a mean log jump of 10%. ``eta_up`` is above 1, or the
        forward would be infinite. At 2 or less a call has no variance, and so no sound error bar.

    Examples
    --------
    >>> kou = mc.Kou(vol=0.16, intensity=1, p_up=0.4, eta_up=10, eta_down=5)
    >>> round(mc.MonteCarloPricer(market, {"ACME": kou}).price(call).value, 1)
    12.4
    """

    p_up: float = attrs.field(converter=checked_number(PROBABILITY))
    eta_up: float = attrs.field(converter=checked_number(UP_RATE))
    eta_down: float = attrs.field(converter=checked_number(POSITIVE))

    @functools.cached_property
    def law(self) -> JumpLaw:
        return _part(DoubleExponentialJumps, self.p_up, self.eta_up, self.eta_down)


@attrs.frozen
class Bates(Jumping):
    """:class:`Heston`'s stochastic variance with :class:`Merton`'s jumps in the price.

    The default scheme is Heston's; the jumps add no bias to it. Tested against Fourier prices,
    QuantLib, and Broadie and Kaya's (2006) price.

    Parameters
    ----------
    v0, kappa, theta, vol_of_vol, rho : float
        As in :class:`Heston`.
    intensity, jump_mean, jump_vol : float
        As in :class:`Merton`.

    Examples
    --------
    >>> bates = mc.Bates(0.04, 1.2, 0.04, 0.3, -0.5, intensity=0.5, jump_mean=-0.1, jump_vol=0.15)
    >>> round(mc.MonteCarloPricer(market, {"ACME": bates}).price(call).value)
    12
    """

    v0: float = attrs.field(converter=checked_number(VARIANCE))
    kappa: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    theta: float = attrs.field(converter=checked_number(VARIANCE))
    vol_of_vol: float = attrs.field(converter=checked_number(Real(at_least=0, percent_from=15)))
    rho: float = attrs.field(converter=checked_number(CORRELATION))
    intensity: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    jump_mean: float = attrs.field(converter=checked_number(LOG_JUMP_MEAN))
    jump_vol: float = attrs.field(converter=checked_number(LOG_JUMP_VOL))

    @functools.cached_property
    def model(self) -> Model:
        return _part(Heston, self.v0, self.kappa, self.theta, self.vol_of_vol, self.rho)

    @functools.cached_property
    def law(self) -> JumpLaw:
        return _part(LognormalJumps, self.jump_mean, self.jump_vol)

    def advance(self, scheme: Discretization, state: State, step: Step) -> State:
        # The state is the log price, so the compensation needs no exponential and logarithm.
        x, v = self.model.advance(scheme, state, inner_step(step))
        return x - self.intensity * self.law.mean_size(step.start, 1.0) * step.dt, v
