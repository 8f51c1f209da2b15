"""Markov chain Monte Carlo, on many chains at once. States have shape (chains, dimension)."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.numerics.normal import inverse_normal
from mcframe.randomness.base import RandomSource
from mcframe.sampling import checks
from mcframe.sampling.chain_output import Chains
from mcframe.sampling.laws import method_of, scipy_distribution
from mcframe.sampling.vectors import covariance_root
from mcframe.validation import (
    checked,
    function,
    instance_of,
    sequence_of,
    whole,
)

_DRAWS_AT_ONCE = 2**14


def _uniforms(source: RandomSource, chains: int, width: int, steps: int) -> Iterator[Array]:
    """Each step's uniforms, with shape (chains, width)."""
    together = max(_DRAWS_AT_ONCE // chains, 1)
    for first in range(0, steps, together):
        paths = range(first * chains, min(first + together, steps) * chains)
        yield from source.uniforms(paths, range(width)).T.reshape(-1, chains, width)


def _read_only(x: Array) -> Array:
    view = x.view()
    view.flags.writeable = False
    return view


class _Sampler(ABC):
    def run(
        self,
        start: Any,
        steps: int,
        source: RandomSource,
        *,
        burn_in: int | None = None,
        thin: int = 1,
    ) -> Chains:
        """Run one chain from each row of ``start``, which has shape (chains, dimension).

        After ``burn_in`` moves, by default half of ``steps * thin``, every ``thin``-th state is
        kept until there are ``steps``. Spread the starts widely, so that R-hat can see a chain that
        is stuck. The source must be pseudo-random.

        Parameters
        ----------
        start : array
            The first state of each chain.
        steps : int
            The states that each chain keeps.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        burn_in : int, optional
            The moves that are made before any is kept.
        thin : int, default 1
            The moves from one kept state to the next.
        """
        first = checks.MATRIX("start, with shape (chains, dimension),", start)
        steps, thin = whole(4)("steps", steps), whole(1)("thin", thin)
        burn_in = steps * thin // 2 if burn_in is None else whole(0)("burn_in", burn_in)
        checks.require_pseudo_random(type(self).__name__, source)
        chains, dimension = first.shape
        noise = _uniforms(source, chains, dimension + 1, burn_in + steps * thin)
        draws, accepted = np.empty((chains, steps, dimension)), 0
        for k, (state, moved) in enumerate(self._moves(first, noise), -burn_in):
            if k >= 0:
                draws[:, k // thin] = state
                accepted += moved
        return Chains(draws, accepted / (chains * steps * thin))

    @abstractmethod
    def _moves(self, state: Array, noise: Iterator[Array]) -> Iterator[tuple[Array, int]]:
        """Each new state, and how many chains accepted a move."""


class Proposal(ABC):
    """How Metropolis-Hastings suggests a move. Subclass it for a general proposal.

    Examples
    --------
    >>> class Scaling(mc.sampling.Proposal):  # For positive states.
    ...     def propose(self, x, u):
    ...         return x * np.exp(2 * u - 1)
    ...     def log_density(self, y, x):
    ...         return -np.log(y).sum(axis=1)
    """

    @abstractmethod
    def propose(self, x: Array, u: Array) -> Array:
        """New states, from the states ``x`` and independent uniforms of the same shape.

        Parameters
        ----------
        x : array
            The present states, with shape (chains, dimension).
        u : array
            Uniforms between 0 and 1.
        """

    @abstractmethod
    def log_density(self, y: Array, x: Array) -> Any:
        """The log density of proposing ``y`` from ``x``, for each chain.

        Terms that are symmetric in ``x`` and ``y`` may be left out.

        Parameters
        ----------
        y : array
            The proposed states, with the same shape.
        x : array
            The present states, with shape (chains, dimension).
        """

    def check(self, dimension: int) -> None:  # noqa: B027
        """Raise :class:`~mcframe.InputError` if the proposal does not fit the states.

        Parameters
        ----------
        dimension : int
            The number of entries.
        """


def _step_size(name: str, value: Any) -> Array:
    scale = checks.Numbers((0, 1, 2))(name, value)
    if scale.ndim == 2:
        checks.require_definite(name, checks.covariance_matrix(name, scale))
    elif scale.min() <= 0:
        raise InputError(f"{name} must be > 0, got {scale.min():g}")
    return scale


@attrs.frozen
class RandomWalk(Proposal):
    """A Gaussian step from the current state.

    Parameters
    ----------
    scale : float, list of float or matrix
        The step's deviation, one for each coordinate, or its covariance matrix. A good deviation is
        2.4 times the target's, over the root of the dimension.

    Examples
    --------
    >>> proposal = mc.sampling.RandomWalk([0.5, 2.0])
    """

    scale: Array = attrs.field(converter=checked(_step_size), **checks.BY_VALUE)

    @functools.cached_property
    def _root(self) -> Array:
        return covariance_root(self.scale)

    def check(self, dimension: int) -> None:
        checks.require_shape("RandomWalk.scale", self.scale, (dimension,) * self.scale.ndim)

    def propose(self, x: Array, u: Array) -> Array:
        z = inverse_normal(u)
        return x + (z @ self._root.T if self.scale.ndim == 2 else z * self.scale)

    def log_density(self, y: Array, x: Array) -> Any:
        return 0.0


@attrs.frozen
class Independence(Proposal):
    """A draw from a fixed law, whatever the current state.

    Parameters
    ----------
    margins : list of SciPy distributions
        One for each coordinate. Their tails should be heavier than the target's.

    Examples
    --------
    >>> from scipy import stats
    >>> proposal = mc.sampling.Independence([stats.t(3), stats.expon()])
    """

    margins: tuple[Any, ...] = attrs.field(
        converter=checked(sequence_of(scipy_distribution)), **checks.BY_VALUE
    )

    def check(self, dimension: int) -> None:
        whole(dimension, dimension)("the length of Independence.margins", len(self.margins))

    def propose(self, x: Array, u: Array) -> Array:
        pairs = zip(self.margins, u.T, strict=True)
        return np.column_stack([method_of(law, "ppf", "icdf")(own) for law, own in pairs])

    def log_density(self, y: Array, x: Array) -> Any:
        pairs = zip(self.margins, y.T, strict=True)
        return sum(method_of(law, "logpdf", "logpmf")(own) for law, own in pairs)


@attrs.frozen
class MetropolisHastings(_Sampler):
    r"""Accepts a move from x to y with probability :math:`\pi(y)q(x|y) / (\pi(x)q(y|x))`.

    Tested against known moments with each kind of proposal, and on the coverage of its errors.

    Parameters
    ----------
    log_density : function
        Of states with shape (chains, dimension), giving one number for each chain. A constant may
        be left out. It is ``-inf`` outside the support; NaN is refused.
    proposal : Proposal
        How each move is proposed.

    Examples
    --------
    >>> def log_gamma(x):
    ...     return np.where(x > 0, 2 * np.log(np.abs(x)) - x, -np.inf)[:, 0]
    >>> sampler = mc.sampling.MetropolisHastings(log_gamma, mc.sampling.RandomWalk(3.0))
    >>> round(sampler.run(np.ones((100, 1)), 1000, mc.Philox()).estimate().value, 1)
    3.0
    """

    log_density: Any = attrs.field(converter=checked(function))
    proposal: Proposal = attrs.field(converter=checked(instance_of(Proposal)))

    def _height(self, x: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            heights = self.log_density(_read_only(x))
        if np.ndim(heights) == 0:  # A sum over all the chains, by mistake.
            heights = np.empty(0)
        return checks.answer("MetropolisHastings.log_density", heights, x.shape[:1]).copy()

    def _moves(self, state: Array, noise: Iterator[Array]) -> Iterator[tuple[Array, int]]:
        proposal, kind = self.proposal, type(self.proposal).__name__
        proposal.check(state.shape[1])
        height = self._height(state)
        if (bad := np.flatnonzero(np.isinf(height))).size:
            raise InputError(
                f"start must be where the log density is finite, got {height[bad[0]]} "
                f"at {state[bad[0]].tolist()}"
            )
        for u in noise:
            moved = proposal.propose(_read_only(state), u[:, 1:])
            moved = checks.answer(f"{kind}.propose", moved, state.shape)
            new = self._height(moved)
            if new.max() == np.inf:  # A chain could never leave such a state.
                raise InputError("MetropolisHastings.log_density must be below +inf, got inf")
            with np.errstate(divide="ignore", invalid="ignore"):
                back = proposal.log_density(state, moved) - proposal.log_density(moved, state)
                back = np.where(new == -np.inf, 0.0, back)
            back = checks.answer(f"{kind}.log_density", back, new.shape)
            accept = np.log(u[:, 0]) < new - height + back
            state, height = np.where(accept[:, None], moved, state), np.where(accept, new, height)
            yield state, int(np.count_nonzero(accept))


@attrs.frozen
class Gibbs(_Sampler):
    """Draws each coordinate in turn from its law given the others.

    Tested on the beta-binomial pair and on a correlated Gaussian.

    Parameters
    ----------
    conditionals : list of functions of (x, u)
        One for each coordinate. It gives that coordinate's conditional quantile at the uniforms
        ``u``, shape (chains,), given the states ``x``, shape (chains, dimension).

    Examples
    --------
    >>> from scipy.special import ndtri
    >>> def given(other):
    ...     return lambda x, u: 0.6 * x[:, other] + 0.8 * ndtri(u)
    >>> sampler = mc.sampling.Gibbs([given(1), given(0)])
    >>> chains = sampler.run(np.zeros((100, 2)), 500, mc.Philox())
    >>> round(chains.estimate(lambda x: x[:, 0] * x[:, 1]).value, 1)
    0.6
    """

    conditionals: tuple[Any, ...] = attrs.field(converter=checked(sequence_of(function)))

    def _moves(self, state: Array, noise: Iterator[Array]) -> Iterator[tuple[Array, int]]:
        checks.require_shape("start", state, (len(state), len(self.conditionals)))
        state = state.copy()
        for u in noise:
            for k, conditional in enumerate(self.conditionals):
                drawn = conditional(_read_only(state), u[:, k])
                state[:, k] = checks.answer(f"Gibbs.conditionals[{k}]", drawn, (len(state),))
            yield state, len(state)
