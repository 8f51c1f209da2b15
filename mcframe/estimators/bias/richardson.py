"""Richardson extrapolation in the time step."""

from __future__ import annotations

import math
from typing import ClassVar

import attrs

from mcframe.engine.runner import Runner
from mcframe.engine.sampler import Problem, Sampler
from mcframe.engine.simulation import Simulation
from mcframe.estimators.base import Estimator
from mcframe.estimators.bias.grids import Blend, promised_order, simulation_of, weak_order
from mcframe.estimators.nesting import Layer, Rank, Wrapped, inner_field
from mcframe.validation import Real, checked_or_none


@attrs.frozen
class Richardson(Layer):
    r"""Cancels the leading term of a scheme's bias, with a second run at half the step.

    A sample is :math:`(2^p f_{h/2} - f_h) / (2^p - 1)` for weak order :math:`p`. Both runs follow
    the same Brownian path, so the variance hardly grows; a path costs three times the steps and
    counts once. Jumps and other extra draws are shared only in part. Where the simulation is
    exact it changes nothing, and says so in a note. Tested to raise Euler's order to 2.

    Parameters
    ----------
    order : float, optional
        The order of the bias to cancel. By default, the scheme's ``weak_order``.
    inner : Estimator, default Plain()
        The estimator that it wraps, so that the two are combined.

    Examples
    --------
    >>> coarse = attrs.evolve(pricer, discretization=mc.Milstein(4))
    >>> extrapolated = attrs.evolve(coarse, estimator=mc.Richardson())
    >>> round(coarse.price(call).value, 1), round(extrapolated.price(call).value, 2)
    (10.3, 10.45)
    """

    rank: ClassVar[Rank] = Rank.GRIDS

    order: float | None = attrs.field(
        converter=checked_or_none(Real(at_least=0.1, at_most=8)), default=None, kw_only=True
    )
    inner: Estimator = inner_field()

    def order_for(self, simulation: Simulation) -> float:
        """:meta private:"""
        if self.order is None or math.isinf(weak_order(simulation)):
            return promised_order(simulation, "give Richardson(order=...)")
        return self.order

    def apply(self, problem: Problem, runner: Runner) -> Sampler:
        order = self.order_for(simulation_of(problem, "Richardson"))
        if math.isinf(order):
            note = "the simulation is exact, so Richardson had no bias to cancel"
            return Wrapped(self.inner_sampler(problem, runner), note=note)
        blend = Blend.of(problem, extrapolation(order))
        return Wrapped(self.inner_sampler(blend, runner), facts={"richardson_order": order})


def extrapolation(order: float) -> dict[int, float]:
    """The weights of whole and half steps that cancel a bias of this order."""
    return {1: -1 / (2**order - 1), 2: 2**order / (2**order - 1)}
