"""Defaults in a pool of names, tied by a copula."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.schemes import Exact
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.sampling.base import InvertibleLaw
from mcframe.sampling.copulas import Copula, require_dimension
from mcframe.sampling.laws import PiecewiseExponential, invertible
from mcframe.validation import (
    Real,
    checked,
    checked_or_none,
    instance_of,
    is_number,
    sequence_of,
)

_HAZARD = Real(at_least=0, percent_from=2)


def _hazard(name: str, value: Any) -> Any:
    if is_number(value):
        return _HAZARD(name, value)
    law = invertible(name, value)
    if (earliest := law.quantile(1e-15)) < 0:
        raise InputError(
            f"{name} must be the law of a time >= 0, got one that reaches {earliest:g}"
        )
    return law


def _exponential(hazard: float, u: Array) -> Array:
    return PiecewiseExponential(np.array([hazard])).invert(u)


@attrs.frozen
class DefaultTimes(Model):
    r"""A pool of names that default at :math:`\tau_i = F_i^{-1}(U_i)`, with U from a copula.

    The pool is one asset of the market. Give it the number of names as its spot: its price then
    falls by one at each default, so ``path.spot(pool, t)`` is the number still alive, and any
    product can be written on it. ``path.state(t, [pool])[-k]`` is the time of the k-th default,
    or ``t`` if that is still to come.

    Low uniforms default early, so a copula with lower tail dependence, such as Clayton's, makes
    early defaults cluster. The pool is independent of every other asset and of the short rate.
    Each path draws all its defaults at the start, so dual bounds are refused.

    Tested against the first-to-default formula and the one-factor Gaussian integral.

    Parameters
    ----------
    hazards : list
        For each name, a default rate per year or the law of its default time, such as a
        :class:`~mcframe.sampling.PiecewiseExponential`.
    copula : Copula, optional
        With one dimension for each name. By default the names are independent.

    Examples
    --------
    >>> pool = mc.DefaultTimes([0.02] * 5, mc.sampling.GaussianCopula(0.3, dimension=5))
    >>> pricer = mc.MonteCarloPricer(mc.Market(0.0, {"POOL": mc.Asset(5)}), {"POOL": pool})
    >>> round(pricer.price(mc.European("POOL", mc.Put(5), expiry=5.0)).value, 2)  # Defaults.
    0.48
    """

    hazards: tuple[Any, ...] = attrs.field(converter=checked(sequence_of(_hazard)))
    copula: Copula | None = attrs.field(
        converter=checked_or_none(instance_of(Copula)), default=None
    )

    factors = 0
    knows_future = True

    def __attrs_post_init__(self) -> None:
        if self.copula:
            require_dimension("DefaultTimes.hazards", len(self.hazards), self.copula)

    def default_scheme(self) -> Discretization:
        return Exact()

    def bind(self, market: Market, asset: str) -> Model:
        terms, correlation = market.assets[asset], market.correlation
        if terms.dividends or terms.quanto or terms.currency or terms.dividend_yield != 0:
            raise InputError(
                f"{asset!r} is a pool under DefaultTimes, so it must have no dividends and no "
                f"quanto, got {terms!r}"
            )
        pairs = correlation if isinstance(correlation, dict) else {(asset, asset): correlation}
        if linked := [value for pair, value in pairs.items() if asset in pair and value]:
            raise InputError(
                f"Market.correlation must be 0 for {asset!r}, got {linked[0]}: a pool is "
                "independent of other assets, and its names are tied by DefaultTimes.copula"
            )
        return self

    def initial_state(self, market: AssetView) -> State:
        return (market.spot, *[np.inf] * len(self.hazards))

    def exact_step(self, state: State, step: Step) -> State:
        """The price, and then the default times in order. They are all drawn in the first step.

        Parameters
        ----------
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        step : Step
            Its times, its draws and the market over it.
        """
        times = state[1:] if step.index else tuple(self._draw(step))
        defaults = np.zeros(len(times[0]))
        for tau in times:
            if not (defaulted := tau <= step.end).any():
                break
            defaults += defaulted
        return (step.market.spot - defaults, *times)

    def _draw(self, step: Step) -> Array:
        inputs = self.copula.inputs if self.copula else len(self.hazards)
        u = np.array([step.uniform(k) for k in range(inputs)])
        # A default is a jump, so plain arrays and float() rightly stop a pathwise derivative here.
        rows = np.asarray(self.copula.couple(u) if self.copula else u, dtype=float)
        times = [
            law.invert(row) if isinstance(law, InvertibleLaw) else _exponential(float(law), row)
            for law, row in zip(self.hazards, rows, strict=True)
        ]
        return np.sort(times, axis=0)

    def regressors(self, t: float, state: State, market: AssetView) -> Sequence[Value]:
        # Capped at t, or an exercise rule would see the future.
        return [np.minimum(tau, t) for tau in state[:0:-1]]
