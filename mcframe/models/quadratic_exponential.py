"""The scheme that Heston's variance and square-root short rates share."""

from __future__ import annotations

from typing import Any

import attrs

from mcframe.dynamics.base import State
from mcframe.dynamics.schemes import SteppedScheme
from mcframe.dynamics.step import AssetView, Step
from mcframe.validation import checked, flag


@attrs.frozen
class QuadraticExponential(SteppedScheme):
    """Andersen's quadratic-exponential scheme, for Heston's variance and other square roots.

    The variance is drawn from a law with the right mean and variance, and is never negative.
    Tested against Fourier prices and the biases published by Andersen (2008).

    Parameters
    ----------
    steps_per_year : float
        The least number of steps in a year.
    min_steps : int, default 1
        The least number of steps to each trade's last event.
    martingale : bool, default True
        Correct the drift so that the forward is exact at any step. False gives the paper's
        uncorrected scheme.

    Examples
    --------
    >>> heston = mc.Heston(v0=0.04, kappa=0.5, theta=0.04, vol_of_vol=1.0, rho=-0.9)
    >>> scheme = mc.QuadraticExponential(steps_per_year=8)
    >>> pricer = mc.MonteCarloPricer(market, {"ACME": heston}, discretization=scheme)
    """

    martingale: bool = attrs.field(converter=checked(flag), default=True, kw_only=True)

    def check(self, model: Any, market: AssetView, longest_step: float) -> None:
        if hasattr(model, "joint_step"):
            model.check_joint_step(self, longest_step)
        elif not hasattr(model, "quadratic_exponential_step"):
            raise self.refusal(model, "Heston")

    def step(self, model: Any, state: State, step: Step) -> State:
        if hasattr(model, "joint_step"):
            return model.joint_step(self, state, step)
        return model.quadratic_exponential_step(state, step)
