"""The rough Bergomi model and its hybrid scheme."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.periods import by_period, changes, in_years, value_from
from mcframe.dynamics.schemes import SteppedScheme
from mcframe.dynamics.step import AssetView, Step
from mcframe.market.market import Market
from mcframe.market.times import TimeLike
from mcframe.models.equity.heston import VARIANCE
from mcframe.models.rough.hybrid_weights import weights
from mcframe.validation import CORRELATION, Real, checked, checked_number


@attrs.frozen
class RoughBergomi(Model):
    r"""Lognormal variance driven by a rough Gaussian process, which gives steep short skews.

    .. math::

        dS = (r - q)\,S\,dt + \sqrt{v}\,S\,dW_1, \quad dW_1\,dW_2 = \rho\,dt, \\
        v_t = \xi_0(t) \exp\Big(\eta\sqrt{2H} \int_0^t (t - s)^{H - 1/2}\,dW_2(s)
        - \tfrac12 \eta^2 t^{2H}\Big)

    The default scheme is :class:`HybridScheme`. Tested against the prices of Bayer, Ben Hammouda
    and Tempone (2020), and against the exact covariance.

    Parameters
    ----------
    xi0 : float, or mapping of time to float
        The forward variance: 0.04 is a volatility of 20%. In a mapping each value holds up to its
        time, and the last carries on.
    eta : float
        The volatility of variance.
    rho : float
        The correlation of price and variance. Above 0 the model's price is only a local
        martingale, and calls converge slowly.
    hurst : float
        :math:`H`, above 0 and at most 0.5. At 0.5 the volatility is a geometric Brownian motion.

    Examples
    --------
    >>> model = mc.RoughBergomi(xi0=0.04, eta=1.5, rho=-0.7, hurst=0.1)
    >>> round(mc.MonteCarloPricer(market, {"ACME": model}).price(call, paths=16384).value)
    10
    """

    factors = 3
    positive = True

    xi0: float | Mapping[TimeLike, float] = attrs.field(converter=checked(by_period(VARIANCE)))
    eta: float = attrs.field(converter=checked_number(Real(at_least=0, percent_from=15)))
    rho: float = attrs.field(converter=checked_number(CORRELATION))
    hurst: float = attrs.field(converter=checked_number(Real(above=0, at_most=0.5)))

    def forward_variance(self, t: float) -> Value:
        """The expected variance just after year fraction ``t``.

        Parameters
        ----------
        t : float
            The time, in years from today.
        """
        return value_from(self.xi0, t)

    def bind(self, market: Market, asset: str) -> RoughBergomi:
        return in_years(self, market.clock, "xi0")

    def breakpoints(self) -> Sequence[float]:
        return changes(self.xi0)

    def default_scheme(self) -> Discretization:
        return HybridScheme(128, min_steps=128)

    def initial_state(self, market: AssetView) -> State:
        """The price, the volatility over the root of the forward variance, and the memories.

        Parameters
        ----------
        market : AssetView
            This asset's spot, forward and carry for the step.
        """
        return market.spot, 1.0, 0.0

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        return np.sqrt(self.forward_variance(t)) * state[1] * state[0]

    def regressors(self, t: float, state: State, market: AssetView) -> Sequence[Value]:
        # Today's volatility is mostly noise; a slow memory says more of the months ahead.
        _, level, memories = state
        return level, memories[_SLOW_MEMORY] if isinstance(memories, tuple) else memories


_SLOW_MEMORY = 4  # It forgets over half of the grid's length.


_TOGETHER = 4


@fused(outputs=1 + _TOGETHER)
def _remember(past: Value, w: Value, *terms: Value) -> Any:
    """``terms`` are several memories, each with its decay, gain and recall."""
    updated = []
    for k in range(0, len(terms), 4):
        memory, decay, gain, recall = terms[k : k + 4]
        past = past + recall * memory
        updated.append(decay * memory + gain * w)
    return past, *updated


@fused(outputs=2)
def _price_step(
    x: Value, level: Value, z0: Value, z1: Value, scale: Value, growth: Value, rho: Value,
    rho_bar: Value,
) -> Any:  # fmt: skip
    """The next price, and the variance's normal."""
    deviation = scale * level
    return x * exp(growth + deviation * (z0 - 0.5 * deviation)), rho * z0 + rho_bar * z1


@fused()
def _level(
    past: Value, w: Value, z: Value, near: float, own: float, variance: float, eta: Value
) -> Value:
    return exp(0.5 * eta * (past + near * w + own * z - 0.5 * eta * variance))


@attrs.frozen
class HybridScheme(SteppedScheme):
    """The hybrid scheme of Bennedsen, Lunde and Pakkanen (2017), for :class:`RoughBergomi`.

    The kernel's singular last step is drawn exactly. Earlier steps act through about a dozen
    exponentials, so a step's cost barely grows with the grid, which may be uneven. The forward
    and the forward variance are exact at any step. Options far out on the thin side of a steep
    skew converge slowly, and need more steps than the default.

    Parameters
    ----------
    steps_per_year : float
        The least number of steps in a year.
    min_steps : int, default 1
        The least number of steps to each trade's last event.

    Examples
    --------
    >>> model = mc.RoughBergomi(xi0=0.04, eta=1.5, rho=-0.7, hurst=0.1)
    >>> scheme = mc.HybridScheme(steps_per_year=512)
    >>> pricer = mc.MonteCarloPricer(market, {"ACME": model}, discretization=scheme)
    """

    # A floor: the order rises with hurst, to 1 at 0.5.
    weak_order: ClassVar[float] = 0.5

    def check(self, model: Model, market: AssetView, longest_step: float) -> None:
        self.require(model, RoughBergomi)

    def step(self, model: RoughBergomi, state: State, step: Step) -> State:
        (x, level, memories), (z0, z1, z2), i = state, step.normals, step.index
        plan, rho = weights(float(model.hurst), step.times), model.rho
        scale = np.sqrt(model.forward_variance(step.start) * step.dt)
        growth = step.market.carry * step.dt
        x, w = _price_step(x, level, z0, z1, scale, growth, rho, np.sqrt(1.0 - rho * rho))
        count, past, updated = plan.decay.shape[1], 0.0, []
        memories = memories if isinstance(memories, tuple) else (memories,) * count
        own = (weight[i].tolist() for weight in (plan.decay, plan.gain, plan.recall))
        terms = [x for four in zip(memories, *own, strict=True) for x in four]
        for k in range(0, len(terms), 4 * _TOGETHER):
            some = terms[k : k + 4 * _TOGETHER]
            past, *more = _remember(past, w, *some, *[0.0] * (4 * _TOGETHER - len(some)))
            updated += more
        level = _level(past, w, z2, plan.near[i], plan.own[i], plan.variance[i], model.eta)
        return x, level, tuple(updated[:count])
