"""Euler's scheme for the Heston model."""

from __future__ import annotations

from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.dynamics.base import State
from mcframe.dynamics.schemes import Euler
from mcframe.dynamics.step import AssetView, Step
from mcframe.models.equity.heston import Heston
from mcframe.validation import checked, one_of


@attrs.frozen
class HestonEuler(Euler):
    """Euler's scheme for Heston, with a choice of what to do when the variance turns negative.

    It is for comparison: on hard cases all three are far more biased than
    :class:`QuadraticExponential`. Their strong order of 1/2 needs the Feller condition. Tested
    against published biases.

    Parameters
    ----------
    steps_per_year : float
        The least number of steps in a year.
    min_steps : int, default 1
        The least number of steps to each trade's last event.
    negative_variance : {"full_truncation", "absorption", "reflection"}
        Keep the negative value but read it as zero; set it to zero; or flip its sign.

    Examples
    --------
    >>> scheme = mc.HestonEuler(100, negative_variance="reflection")
    """

    strong_order: ClassVar[float] = 0.5

    negative_variance: str = attrs.field(
        converter=checked(one_of("full_truncation", "absorption", "reflection")),
        default="full_truncation",
        kw_only=True,
    )

    def check(self, model: Any, market: AssetView, longest_step: float) -> None:
        self.require(model, Heston)

    def step(self, model: Any, state: State, step: Step) -> State:
        x, v = super().step(model, state, step)
        if self.negative_variance == "absorption":
            return x, np.maximum(v, 0.0)
        return x, np.abs(v) if self.negative_variance == "reflection" else v
