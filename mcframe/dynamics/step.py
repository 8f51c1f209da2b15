"""What a model sees of the market and of one time step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import attrs

from mcframe.arrays import Array, Value, read_only


@attrs.frozen
class AssetView:
    """One asset's market for the current step: the ``market`` argument of a model's methods.

    Attributes
    ----------
    spot : float
        Today's price. For a short-rate model, today's short rate.
    forward : float
        Today's forward price for the start of the step. For a short-rate model, the curve's rate
        over the step.
    carry : float or array
        The rate less the dividend yield, averaged over the step. It is an array over paths when
        rates are stochastic. A quanto's further drift is added for the model.

    Examples
    --------
    >>> view = mc.AssetView(spot=100.0, forward=100.0, carry=0.05)
    >>> mc.BlackScholes(0.2).drift(0.0, 100.0, view)
    5.0
    """

    spot: Value
    forward: Value
    carry: Value


@attrs.frozen
class Step:
    """One step of one model, with its draws: the ``step`` argument of a scheme.

    Attributes
    ----------
    times : tuple of float
        The whole grid, from 0, in years.
    index : int
        The step runs from ``times[index]`` to ``times[index + 1]``.
    market : AssetView
    normals : sequence of arrays
        One independent standard normal per factor: the Brownian increment over ``sqrt(dt)``. The
        mix of them that moves the price carries the market's correlation with other assets.
    uniform : function
        ``uniform(k)`` is this step's ``k``-th extra uniform, for jumps and the like. Any ``k``
        from 0 is allowed; keep them small and give each purpose its own.

    Examples
    --------
    >>> def step(self, model, x, step):
    ...     drift = model.drift(step.start, x, step.market)
    ...     return x + drift * step.dt + model.diffusion(step.start, x, step.market) * step.dw(0)
    """

    times: tuple[float, ...] = attrs.field(repr=False)
    index: int
    market: AssetView
    normals: Sequence[Value] = attrs.field(repr=False)
    uniform: Callable[[int], Array] = attrs.field(repr=False)

    @property
    def start(self) -> float:
        """The time at the start of the step."""
        return self.times[self.index]

    @property
    def end(self) -> float:
        """The time at the end of the step."""
        return self.times[self.index + 1]

    @property
    def dt(self) -> float:
        """The length of the step, in years."""
        return self.times[self.index + 1] - self.times[self.index]

    def dw(self, factor: int) -> Value:
        """The increment of one independent Brownian factor.

        Parameters
        ----------
        factor : int
            The number of the Brownian motion, from 0.
        """
        return math.sqrt(self.dt) * self.normals[factor]

    def with_carry(self, carry: Value) -> Step:
        """This step with another carry, such as one that compensates for jumps.

        Parameters
        ----------
        carry : float or array
            The price's rate of growth, as a decimal a year.
        """
        market = AssetView(self.market.spot, self.market.forward, read_only(carry))
        return Step(self.times, self.index, market, self.normals, self.uniform)
