"""One fitted conditional value: a payoff's own, or that of holding on to an exercisable trade."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.contracts.memory import Memory, Worth
from mcframe.contracts.path import Path
from mcframe.contracts.regression import Basis, Polynomials, Regression
from mcframe.contracts.splines import Splines, fit_splines


@attrs.frozen(eq=False)
class Expectation:
    """A function of the state, the memory and any amount with which it is compared."""

    memory: Memory = attrs.Factory(Memory)
    close: Regression | None = None
    """A fit that is best near that amount. With splines, it is their first variable."""
    splines: Splines | None = None
    close_range: tuple[float, float] = -np.inf, np.inf
    """Far from that amount it is wild."""
    range: tuple[float, float] = -np.inf, np.inf
    """The value keeps its sign if the target did."""

    def variables(self, state: Sequence[Value], worth: Worth, path: Path) -> list[Value]:
        return [*state[:1], *self.memory(worth, path), *state[1:]]

    def for_choice(
        self, variables: Sequence[Array], target: Array, against: Array, basis: Basis,
        hedges: Sequence[Array] = (),
    ) -> Expectation:  # fmt: skip
        """Good enough to tell which is the greater, and no more."""
        return attrs.evolve(self, close=Regression.fit(basis, variables, against, target, hedges))

    def everywhere(
        self, variables: Sequence[Array], target: Array, against: Array | None
    ) -> Expectation:
        own, splines = self, fit_splines(variables, target)
        if against is not None and len({x.variable for x in splines.blocks}) > 1:
            rough = splines(variables)
            own = self.for_choice(variables, target, against, Polynomials())
            own = attrs.evolve(own, close_range=(rough.min(), rough.max()))
            splines = fit_splines(variables := own._with_close(variables, against), target)
        signs = -np.inf if target.min() < 0 else 0.0, np.inf if target.max() > 0 else 0.0
        return attrs.evolve(own, splines=splines.smoothed(variables, target), range=signs)

    def _with_close(self, variables: Sequence[Array], against: Any) -> Sequence[Array]:
        if self.close is None:
            return variables
        return [np.clip(self.close(variables, against), *self.close_range), *variables]

    def __call__(self, variables: Sequence[Array], against: Any) -> Value:
        if self.splines is None:
            return self.close(variables, against)  # type: ignore[misc]
        low, high = self.range
        return np.minimum(np.maximum(self.splines(self._with_close(variables, against)), low), high)
