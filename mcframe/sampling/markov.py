"""Markov chains on finitely many states."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.randomness.base import RandomSource
from mcframe.sampling import checks
from mcframe.sampling.copulas import Copula, require_dimension
from mcframe.validation import (
    checked,
    checked_or_none,
    instance_of,
    sequence_of,
    whole,
)


@attrs.frozen
class MarkovChains:
    """Several Markov chains whose moves in each step are tied by a copula, as ratings are.

    A chain moves to the state at which its row's running total reaches its uniform. So list the
    states in order, such as from the best rating to default: high uniforms then mean downgrades,
    and a copula with upper tail dependence makes them cluster. Each chain alone keeps its own law.
    Tested against powers of the matrix, and against the copula's CDF.

    Parameters
    ----------
    transition : matrix, or one matrix for each chain
        Entry (i, j) is the probability of a step from state i to state j. Rows sum to 1.
    copula : Copula, optional
        With one dimension for each chain. By default the chains are independent.

    Examples
    --------
    >>> chains = mc.sampling.MarkovChains([[0.9, 0.1], [0, 1]], mc.sampling.GaussianCopula(0.5))
    >>> chains.sample([0, 0], 5, 1000, mc.Philox()).shape
    (1000, 6, 2)
    """

    transition: Array = attrs.field(
        converter=checked(checks.Numbers((2, 3), 0.0)), **checks.BY_VALUE
    )
    copula: Copula | None = attrs.field(
        converter=checked_or_none(instance_of(Copula)), default=None
    )

    def __attrs_post_init__(self) -> None:
        name, shape = "MarkovChains.transition", self.transition.shape
        checks.require_shape(name, self.transition, (*shape[:-1], shape[-2]))
        checks.require_unit_sums(name, self.transition)
        if self.copula and len(shape) == 3:
            require_dimension(name, shape[0], self.copula)

    def sample(self, start: Any, steps: int, size: int, source: RandomSource) -> Any:
        """States, with shape (size, steps + 1, chains), from one first state for each chain.

        Parameters
        ----------
        start : list of int
            The first state of each chain.
        steps : int
            The number of steps in time.
        size : int
            The number of independent draws.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        """
        states = self.transition.shape[-1]
        first = np.array(sequence_of(whole(0, states - 1))("start", start))
        paths, steps = range(checks.request(size, source)), whole(0)("steps", steps)
        if self.copula:
            require_dimension("start", first.size, self.copula)
        if self.transition.ndim == 3:
            checks.require_shape("start", first, self.transition.shape[:1])
        totals = np.cumsum(self.transition, axis=-1).reshape(-1, states)
        # Dividing by the last total leaves no sliver of probability for an impossible state.
        thresholds = np.ascontiguousarray((totals / totals[:, -1:]).T[:-1])
        offsets = np.arange(first.size)[:, None] * states * (self.transition.ndim == 3)
        inputs = self.copula.inputs if self.copula else first.size
        out = np.zeros((steps + 1, first.size, len(paths)), np.intp)
        out[0] = first[:, None]
        for step in range(steps):
            u = source.uniforms(paths, range(step * inputs, (step + 1) * inputs))
            u, rows = self.copula.couple(u) if self.copula else u, out[step] + offsets
            for threshold in thresholds:
                out[step + 1] += u > threshold.take(rows)
        return out.transpose(2, 0, 1)
