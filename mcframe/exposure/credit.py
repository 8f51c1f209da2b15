"""Hazard rates and funding spreads, and a default intensity that moves with the market."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import exp
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.periods import by_period, on_clock, spans, value_from
from mcframe.dynamics.schemes import Exact
from mcframe.dynamics.step import AssetView, Step
from mcframe.engine.setup import Setup
from mcframe.errors import InputError
from mcframe.market.assets import Asset
from mcframe.market.curves import zero_curve
from mcframe.market.market import Market
from mcframe.models.square_root import decay_time
from mcframe.validation import (
    CORRELATION,
    NON_NEGATIVE,
    RATE,
    VOLATILITY,
    Real,
    checked,
    checked_number,
    label,
    mapping_of,
    quietly,
    require_known,
)

SURVIVAL = "survival"
"""The name of the risk factor that is the chance of no default so far."""


def rates_like(name: str, value: Any, market: Market, signed: bool = False) -> Any:
    """A check for a number, a mapping by period, or a curve."""
    if callable(getattr(value, "discount", None)):
        return value
    check = RATE if signed else Real(at_least=0, percent_from=2)
    return on_clock(name, by_period(check)(name, value), market.clock)


def accrued(rates: Any, market: Market, times: Sequence[float]) -> Array:
    """The integral of some rates from today to each time."""
    if hasattr(rates, "discount"):
        curve = zero_curve("the curve", rates, market.clock)
        return np.array([curve.zero_rate(t) * t for t in times])
    return np.array(
        [sum(value_from(rates, a) * (b - a) for a, b in spans(0.0, t, rates)) for t in times]
    )


def default_chances(hazard: Any, market: Market, times: Sequence[float]) -> Array:
    """In the period that ends at each time. The first is today."""
    chances = -np.diff(np.exp(-accrued(hazard, market, times)), prepend=1.0)
    if chances.min() < -1e-12:
        raise InputError(
            f"hazard must never be negative, but is before time {times[int(chances.argmin())]:g}"
        )
    return chances


@attrs.frozen
class WrongWay:
    r"""A default intensity that moves with the market, for :meth:`Exposure.cva`.

    It is the hazard curve times :math:`e^x`, where :math:`dx = -\kappa\,x\,dt + \sigma\,dW`. Each
    period's chance of default is scaled back to the curve's, so only its timing against the
    exposure changes.

    Parameters
    ----------
    vol : float
        :math:`\sigma`, as a decimal: credit spreads often have 0.4 to 0.8.
    correlation : mapping of str to float
        Of :math:`W` with assets, or with ``"rate"``. Those left out are 0.
    mean_reversion : float, default 0.1
        :math:`\kappa`, per year.

    Examples
    --------
    >>> exposure = pricer.exposure(call, [0.5, 0.99])
    >>> wrong = exposure.cva(0.02, 0.4, wrong_way=mc.WrongWay(0.6, {"ACME": 0.5}))
    >>> wrong.value > exposure.cva(0.02, 0.4).value
    True
    """

    vol: float = attrs.field(converter=checked_number(VOLATILITY))
    correlation: Mapping[str, float] = attrs.field(
        converter=checked(mapping_of(label, CORRELATION))
    )
    mean_reversion: float = attrs.field(
        converter=checked_number(NON_NEGATIVE), default=0.1, kw_only=True
    )

    def added_to(self, setup: Setup, hazard: Any, times: Sequence[float]) -> Setup:
        """:meta private:"""
        market, names = setup.market, list(setup.models)
        require_known("WrongWay.correlation", self.correlation, names)
        if SURVIVAL in names:
            raise InputError(
                f"wrong_way needs the name {SURVIVAL!r}, which an asset of the market has"
            )
        matrix = market.correlation_matrix(names)
        pairs = {
            (names[i], names[j]): matrix[i, j]
            for i, j in itertools.combinations(range(len(names)), 2)
        }
        pairs |= {(name, SURVIVAL): self.correlation.get(name, 0.0) for name in names}
        rates = np.maximum(np.diff(accrued(hazard, market, times)) / np.diff(times), 1e-6)
        model = _Survival(
            self.vol, self.mean_reversion, dict(zip(times[1:], rates.tolist(), strict=True))
        )
        with quietly():
            market = attrs.evolve(
                market, assets={**market.assets, SURVIVAL: Asset(1.0)}, correlation=pairs
            )
        added = attrs.evolve(setup, market=market, models={**setup.models, SURVIVAL: model})
        added.check()
        return added


@attrs.frozen
class _Survival(Model):
    vol: float = attrs.field(metadata={"parameter": False})
    speed: float = attrs.field(metadata={"parameter": False})
    hazards: Mapping[float, float] = attrs.field(metadata={"parameter": False})

    def default_scheme(self) -> Discretization:
        return Exact(steps_per_year=max(8.0, 4 * self.speed))

    def initial_state(self, market: AssetView) -> State:
        return 1.0, 0.0

    def regressors(self, t: float, state: State, market: AssetView) -> Sequence[Value]:
        return ()

    def exact_step(self, state: State, step: Step) -> State:
        (alive, x), twice = state, 2 * self.speed
        later = (
            x * math.exp(-self.speed * step.dt)
            + self.vol * math.sqrt(decay_time(twice, step.dt)) * step.normals[0]
        )
        mean = 0.5 * self.vol**2 * decay_time(twice, step.start + step.dt / 2)
        return alive * exp(
            -value_from(self.hazards, step.start) * step.dt * exp(0.5 * (x + later) - mean)
        ), later
