"""The rough Heston model, and a scheme that draws each step's integrated variance."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import exp, log, maximum, where
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.schemes import SteppedScheme
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.models.equity.heston import VARIANCE
from mcframe.models.rough import fractional_riccati
from mcframe.models.rough.hybrid_weights import exponential_sum
from mcframe.validation import (
    CORRELATION,
    NON_NEGATIVE,
    Real,
    checked_number,
)

_TOGETHER, _SLOW_MEMORY = 4, 4


@attrs.frozen
class RoughHeston(Model):
    r"""Heston's model with a rough variance, which gives steep short skews and a Fourier price.

    .. math::

        dS = (r - q)\,S\,dt + \sqrt{v}\,S\,dW_1, \quad dW_1\,dW_2 = \rho\,dt, \\
        v_t = v_0 + \int_0^t \frac{(t - s)^{H - 1/2}}{\Gamma(H + 1/2)}
        \big(\kappa\,(\theta - v_s)\,ds + \nu\sqrt{v_s}\,dW_2\big)

    The default scheme is :class:`IntegratedVariance`. Tested against independent solutions of the
    fractional Riccati equation, and against Heston at ``hurst=0.5``.

    Parameters
    ----------
    v0 : float
        Today's variance: 0.04 is a volatility of 20%.
    kappa : float
        The speed of mean reversion, with time in years.
    theta : float
        The long-run variance.
    vol_of_vol : float
        :math:`\nu`. Some papers write :math:`\kappa\,\nu` in its place.
    rho : float
        The correlation of price and variance.
    hurst : float
        :math:`H`, above 0 and at most 0.5.

    Examples
    --------
    >>> model = mc.RoughHeston(v0=0.04, kappa=0.3, theta=0.04, vol_of_vol=0.4, rho=-0.7, hurst=0.1)
    >>> round(mc.analytic.fourier_price(model, spot=100, strike=100, expiry=2, rate=0.03), 4)
    12.7227
    """

    factors = 2
    positive = True
    state_names = "log_price", "variance"

    v0: float = attrs.field(converter=checked_number(VARIANCE))
    kappa: float = attrs.field(converter=checked_number(NON_NEGATIVE))
    theta: float = attrs.field(converter=checked_number(VARIANCE))
    vol_of_vol: float = attrs.field(converter=checked_number(Real(at_least=0, percent_from=15)))
    rho: float = attrs.field(converter=checked_number(CORRELATION))
    hurst: float = attrs.field(converter=checked_number(Real(above=0, at_most=0.5)))

    def default_scheme(self) -> Discretization:
        return IntegratedVariance(64, min_steps=128)

    def keeps_forward(self, scheme: Discretization) -> bool:
        return type(scheme) is IntegratedVariance

    def initial_state(self, market: AssetView) -> State:
        """The log price, the variance expected over the next step, and the memories.

        Parameters
        ----------
        market : AssetView
            This asset's spot, forward and carry for the step.
        """
        return np.log(market.spot), self.v0, 0.0

    def price(self, t: float, state: State, market: AssetView) -> Value:
        return exp(state[0])

    def with_price(self, t: float, state: State, price: Value, market: AssetView) -> State:
        return log(np.maximum(price, 1e-150)), *state[1:]

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        return exp(state[0]) * np.sqrt(state[1])

    def regressors(self, t: float, state: State, market: AssetView) -> Sequence[Value]:
        _, variance, memories = state
        return variance, memories[_SLOW_MEMORY] if isinstance(memories, tuple) else memories

    def log_characteristic(self, u: Any, t: float) -> Any:
        """``log E exp(i u log(S_t / forward))``, which gives prices to about 1e-7 of the spot.

        Parameters
        ----------
        u : complex array
            The argument of the characteristic function.
        t : float
            The time, in years from today.
        """
        return fractional_riccati.log_characteristic(self, u, t)


@attrs.frozen
class _Plan:
    """A row a step. Memory ``k`` is the variance's past shocks, forgotten at rate ``k``."""

    decay: Array
    recall: Array
    """Each memory's share in the mean variance of the next step."""
    own: Array
    """How much a step's own shock adds to its integrated variance."""


@functools.lru_cache(maxsize=32)
def _plan(hurst: float, times: tuple[float, ...]) -> _Plan:
    dt, order = np.diff(times), hurst + 0.5
    rates, sizes = exponential_sum(1.0 - order, dt.min(), times[-1] - times[0])
    following = np.r_[dt[1:], dt[-1]][:, None] * rates + 1e-300
    recall = sizes / math.gamma(order) * -np.expm1(-following) / following
    return _Plan(np.exp(-dt[:, None] * rates), recall, dt**order / math.gamma(order + 1))


@fused(outputs=2)
def _draw(
    x: Value, mean: Value, z0: Value, z1: Value, u: Value, growth: Value, lever: Value,
    rho: Value, rho_bar: Value, kappa: Value, nu: Value,
) -> Any:  # fmt: skip
    """The next log price, and the shock to the variance.

    The integrated variance is inverse Gaussian. Its two roots for one normal differ by the sign.
    """
    z = rho * z0 + rho_bar * z1
    reach = np.sqrt(lever * lever * z * z + 4.0 * mean)
    y = where(u * reach < lever * z, -z, z)
    root = 0.5 * (lever * y + reach)
    shock, variance = y * root, root * root
    move = rho * shock + rho_bar * root * (rho_bar * z0 - rho * z1) - 0.5 * variance
    return x + growth + move, nu * shock - kappa * variance


@fused(outputs=1 + _TOGETHER)
def _remember(total: Value, shock: Value, *terms: Value) -> Any:
    """``terms`` are several memories, each with its decay and recall."""
    updated = [terms[k + 1] * (terms[k] + shock) for k in range(0, len(terms), 3)]
    for k, memory in enumerate(updated):
        total = total + terms[3 * k + 2] * memory
    return total, *updated


@attrs.frozen
class IntegratedVariance(SteppedScheme):
    """An implicit scheme in the integrated variance, for :class:`RoughHeston`.

    Each step's integrated variance is drawn from an inverse Gaussian law, so it is never negative
    and the forward is exact. Earlier steps act through about a dozen exponentials, so the cost is
    linear in the steps.

    Parameters
    ----------
    steps_per_year : float
        The least number of steps a year.
    min_steps : int, default 1
        The least number of steps to each trade's last event.

    Examples
    --------
    >>> model = mc.RoughHeston(0.04, 0.3, 0.04, 0.4, -0.7, hurst=0.1)
    >>> scheme = mc.IntegratedVariance(steps_per_year=512)
    >>> pricer = mc.MonteCarloPricer(market, {"ACME": model}, discretization=scheme)
    """

    weak_order: ClassVar[float] = 1.0

    def check(self, model: Any, market: AssetView, longest_step: float) -> None:
        self.require(model, RoughHeston)
        own = longest_step ** (model.hurst + 0.5) / math.gamma(model.hurst + 1.5)
        if model.rho * model.vol_of_vol * own >= 1 + model.kappa * own:
            raise InputError(
                f"discretization {self!r} takes steps of {longest_step:g} years, too long for "
                f"{model!r}: the scheme's forward would be lost. Raise steps_per_year"
            )

    def step(self, model: RoughHeston, state: State, step: Step) -> State:
        (x, variance, memories), i, dt = state, step.index, step.dt
        plan, kappa, nu, rho = (
            _plan(float(model.hurst), step.times),
            model.kappa,
            model.vol_of_vol,
            model.rho,
        )
        own, pull = float(plan.own[i]), kappa * model.theta * dt
        damping = 1.0 / (1.0 + kappa * own)
        mean = (variance * dt + pull * own) * damping + 1e-200
        terms = step.market.carry * dt, nu * own * damping, rho, np.sqrt(1.0 - rho * rho), kappa, nu
        x, shock = _draw(x, mean, *step.normals, step.uniform(0), *terms)
        count, variance, updated, shock = plan.decay.shape[1], model.v0, [], shock + pull
        memories = memories if isinstance(memories, tuple) else (memories,) * count
        weights = zip(memories, plan.decay[i].tolist(), plan.recall[i].tolist(), strict=True)
        flat = [term for three in weights for term in three]
        for k in range(0, len(flat), 3 * _TOGETHER):
            some = flat[k : k + 3 * _TOGETHER]
            variance, *more = _remember(
                variance, shock, *some, *[0.0] * (3 * _TOGETHER - len(some))
            )
            updated += more
        return x, maximum(variance, 0.0), tuple(updated[:count])
