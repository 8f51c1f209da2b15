"""The Black-Scholes model."""

from __future__ import annotations

import bisect
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.schemes import Exact
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Clock, TimeLike, time_point
from mcframe.overrides import evolved, is_ours, overridden
from mcframe.validation import VOLATILITY, checked, mapping_of

_INSTANT = 1e-6


def vol_or_term_structure(name: str, value: Any) -> Any:
    """A check for one volatility, or a mapping from expiry to implied volatility."""
    if hasattr(value, "items"):
        return mapping_of(time_point, VOLATILITY, at_least=1)(name, value)
    return VOLATILITY(name, value)


@fused()
def _lognormal_step(x: Value, carry: Value, vol: Value, z: Value, dt: float) -> Value:
    return x * exp((carry - 0.5 * vol * vol) * dt + vol * np.sqrt(dt) * z)


@attrs.frozen
class BlackScholes(DiffusionModel):
    r"""Geometric Brownian motion, :math:`dS = (r - q)\,S\,dt + \sigma(t)\,S\,dW`.

    The default scheme is :class:`Exact`. Tested against the Black-Scholes formula.

    Parameters
    ----------
    vol : float, or mapping of time to float
        The volatility as a decimal, or implied volatilities by expiry. Total variance is linear
        between expiries, and the last forward volatility carries on.

    Examples
    --------
    >>> flat = mc.BlackScholes(vol=0.2)
    >>> round(mc.BlackScholes(vol={1.0: 0.2, 2.0: 0.25}).total_variance(1.5), 6)
    0.0825
    """

    positive = True
    lognormal = True

    vol: float | Mapping[TimeLike, float] = attrs.field(converter=checked(vol_or_term_structure))

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if overridden(cls, "total_variance") and not overridden(cls, "lognormal"):
            cls.lognormal = False  # Its volatility may change between breakpoints.

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.vol, Mapping) or all(isinstance(t, float) for t in self.vol):
            _ = self._pieces

    @functools.cached_property
    def _pieces(self) -> tuple[list[float], list[Value]]:
        """The start of each piece of constant forward volatility, and that volatility."""
        if not isinstance(self.vol, Mapping):
            return [0.0], [self.vol]
        quotes = Clock().in_order("BlackScholes.vol", self.vol)
        if min(quotes) <= 0:
            raise InputError(f"BlackScholes.vol must have expiries above 0, got {min(quotes):g}")
        starts, vols = [0.0], [quotes[min(quotes)]]
        for (start, before), (end, after) in itertools.pairwise(quotes.items()):
            variance = (after * after * end - before * before * start) / (end - start)
            if variance < -1e-12:
                raise InputError(
                    f"BlackScholes.vol must give a total variance that never falls, but {before:g} "
                    f"at time {start:g} is followed by {after:g} at time {end:g}"
                )
            starts.append(start)
            vols.append(np.sqrt(variance) if variance > 0 else 0.0)
        return starts, vols

    def _vol_from(self, t: float, end: float | None = None) -> Value:
        if not is_ours(self) and overridden(type(self), "total_variance"):
            end = t + _INSTANT if end is None else end
            variance = (self.total_variance(end) - self.total_variance(t)) / (end - t)
            if variance < -1e-7:
                raise InputError(
                    f"{type(self).__name__}.total_variance must never fall, but does at time {t:g}"
                )
            return np.sqrt(np.maximum(variance, 1e-200))
        starts, vols = self._pieces
        return vols[bisect.bisect(starts, t + SAME_TIME) - 1]

    def total_variance(self, t: float) -> Value:
        """The variance of the log price at year fraction ``t``. A subclass may shape it.

        Parameters
        ----------
        t : float
            The time, in years from today.
        """
        starts, vols = self._pieces
        spans = zip(starts, [*starts[1:], np.inf], vols, strict=True)
        total = sum(vol * vol * (min(end, t) - start) for start, end, vol in spans if start < t)
        return total.item() if isinstance(total, np.generic) else total

    def bind(self, market: Market, asset: str) -> BlackScholes:
        if not isinstance(self.vol, Mapping):
            return self
        vol: Any = market.clock.in_order("BlackScholes.vol", self.vol)
        return evolved(self, vol=vol)

    def breakpoints(self) -> Sequence[float]:
        return self._pieces[0][1:]

    def default_scheme(self) -> Discretization:
        return Exact()

    def keeps_forward(self, scheme: Discretization) -> bool:
        return type(scheme) is Exact

    def drift(self, t: float, x: Value, market: AssetView) -> Value:
        return market.carry * x

    def diffusion(self, t: float, x: Value, market: AssetView) -> Value:
        return self._vol_from(t) * x

    def diffusion_derivative(self, t: float, x: Value, market: AssetView) -> Value:
        return self._vol_from(t)

    def price_volatility(self, t: float, state: Value, market: AssetView) -> Value:
        return self._vol_from(t) * state

    def exact_step(self, x: Value, step: Step) -> Value:
        """The price at the end of a step that crosses no breakpoint.

        Parameters
        ----------
        x : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        step : Step
            Its times, its draws and the market over it.
        """
        vol = self._vol_from(step.start, step.end)
        return _lognormal_step(x, step.market.carry, vol, step.normals[0], step.dt)
