"""Linear Gaussian time series."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.numerics.matrices import combine_rows
from mcframe.randomness.base import RandomSource
from mcframe.sampling import checks
from mcframe.sampling.vectors import MultivariateNormal, covariance_root
from mcframe.validation import (
    checked,
    checked_or_none,
    instance_of,
    sequence_of,
    whole,
)


def _require_stable(name: str, transition: Array, advice: str = "") -> None:
    if (radius := np.abs(np.linalg.eigvals(transition)).max()) >= 1 - checks.ROUNDING:
        raise InputError(
            f"{name} has no stationary law to start from: every eigenvalue must be smaller than 1 "
            f"in size, got {radius:.6g}{advice}"
        )


@attrs.frozen
class StateSpace:
    r"""A linear state-space model: :math:`x_t = c + A x_{t-1} + w_t`, :math:`y_t = H x_t + v_t`.

    The noises are Gaussian and independent. Tested on its stationary moments and autocovariance.

    Parameters
    ----------
    transition : matrix
        :math:`A`. A number stands for a 1 x 1 matrix, here and below.
    covariance : matrix
        Of :math:`w`. It may be singular.
    intercept : list of float, default 0
        :math:`c`.
    observation : matrix, default the identity
        :math:`H`.
    observation_covariance : matrix, default 0
        Of :math:`v`.
    start : MultivariateNormal, optional
        The law of the first state. By default it is the stationary law, which must then exist.

    Examples
    --------
    >>> model = mc.sampling.StateSpace(0.6, 0.64, observation_covariance=0.25)
    >>> model.stationary().covariance
    array([[1.]])
    >>> states, observations = model.sample(50, 1000, mc.Philox())
    """

    transition: Array = attrs.field(converter=checked(checks.MATRIX), **checks.BY_VALUE)
    covariance: Array = attrs.field(converter=checked(checks.covariance_matrix), **checks.BY_VALUE)
    intercept: Array = attrs.field(
        converter=checked(checks.VECTOR),
        default=attrs.Factory(lambda self: np.zeros(len(self.transition)), takes_self=True),
        kw_only=True,
        **checks.BY_VALUE,
    )
    observation: Array = attrs.field(
        converter=checked(checks.MATRIX),
        default=attrs.Factory(lambda self: np.eye(len(self.transition)), takes_self=True),
        kw_only=True,
        **checks.BY_VALUE,
    )
    observation_covariance: Array = attrs.field(
        converter=checked(checks.covariance_matrix),
        default=attrs.Factory(lambda self: np.zeros((len(self.observation),) * 2), takes_self=True),
        kw_only=True,
        **checks.BY_VALUE,
    )
    start: MultivariateNormal | None = attrs.field(
        converter=checked_or_none(instance_of(MultivariateNormal)), default=None, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        hidden, seen = len(self.transition), len(self.observation)
        shapes = {
            "transition": (hidden, hidden),
            "covariance": (hidden, hidden),
            "intercept": (hidden,),
            "observation": (seen, hidden),
            "observation_covariance": (seen, seen),
        }
        for name, shape in shapes.items():
            checks.require_shape(f"StateSpace.{name}", getattr(self, name), shape)
        checks.require_shape("StateSpace.start.mean", self._first.mean, (hidden,))

    @functools.cached_property
    def _first(self) -> MultivariateNormal:
        return self.start or self.stationary()

    def stationary(self) -> MultivariateNormal:
        """The law of the state that a step leaves unchanged."""
        _require_stable("StateSpace.transition", self.transition, "; give start= instead")
        mean: Any = np.linalg.solve(np.eye(len(self.transition)) - self.transition, self.intercept)
        # Doubling sums A^k Q A^k' as a square, which rounding cannot make indefinite.
        root, power = covariance_root(self.covariance), self.transition
        while np.abs(power).max() > 1e-30:
            triangle: Any = np.linalg.qr(np.hstack([root, power @ root]).T, mode="r")
            root, power = triangle.T, power @ power
        return MultivariateNormal(mean, root @ root.T)

    def sample(self, steps: int, size: int, source: RandomSource) -> tuple[Array, Array]:
        """States and observations, each with shape (size, steps, its dimension).

        Parameters
        ----------
        steps : int
            The number of steps in time.
        size : int
            The number of independent draws.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        """
        paths, steps = range(checks.request(size, source)), whole(1)("steps", steps)
        shocks, errors = map(_loadings, (self.covariance, self.observation_covariance))
        advance, observe = (
            np.hstack([self.transition, shocks]),
            np.hstack([self.observation, errors]),
        )
        hidden, width = len(self.transition), shocks.shape[1] + errors.shape[1]
        states = np.empty((steps, hidden, len(paths)))
        seen = np.empty((steps, len(self.observation), len(paths)))
        states[0] = self._first.draw(len(paths), source).T
        for t in range(steps):
            z = source.quantiles(paths, range(hidden + t * width, hidden + (t + 1) * width))
            if t:
                inputs = np.concatenate([states[t - 1], z[: shocks.shape[1]]])
                states[t] = combine_rows(advance, inputs) + self.intercept[:, None]
            seen[t] = combine_rows(observe, np.concatenate([states[t], z[shocks.shape[1] :]]))
        return states.transpose(2, 0, 1), seen.transpose(2, 0, 1)


def _loadings(covariance: Array) -> Array:
    """A root without the columns that would waste a draw."""
    root = covariance_root(covariance)
    return root[:, root.any(axis=0)]


def _lags(name: str, value: Any) -> Any:
    matrices = sequence_of(checks.MATRIX, at_least=0)(name, value)
    for k, matrix in enumerate(matrices):
        checks.require_shape(f"{name}[{k}]", matrix, matrices[0].shape)
    return np.array(matrices)


@attrs.frozen(kw_only=True)
class Varma:
    r"""A vector ARMA series, started from its stationary law so that it needs no burn-in.

    .. math:: y_t - \mu = \sum_i A_i (y_{t-i} - \mu) + e_t + \sum_j M_j e_{t-j}

    Tested against the ARMA(1, 1) autocovariance and the moving-average expansion.

    Parameters
    ----------
    covariance : matrix
        Of the Gaussian shocks :math:`e`. For one series, numbers stand for all matrices.
    ar : list of matrices, optional
        :math:`A_1, A_2, \ldots`. They must give a stationary series.
    ma : list of matrices, optional
        The :math:`M_j`, from the first lag.
    mean : list of float, default 0
        The centre, with one number for each entry.

    Examples
    --------
    >>> mc.sampling.Varma(ar=[0.5], ma=[0.4], covariance=1.0).sample(20, 1000, mc.Philox()).shape
    (1000, 20, 1)
    """

    covariance: Array = attrs.field(converter=checked(checks.covariance_matrix), **checks.BY_VALUE)
    ar: Array = attrs.field(converter=checked(_lags), default=(), **checks.BY_VALUE)
    ma: Array = attrs.field(converter=checked(_lags), default=(), **checks.BY_VALUE)
    mean: Array = attrs.field(
        converter=checked(checks.VECTOR),
        default=attrs.Factory(lambda self: np.zeros(len(self.covariance)), takes_self=True),
        kw_only=True,
        **checks.BY_VALUE,
    )

    def __attrs_post_init__(self) -> None:
        checks.require_shape("Varma.mean", self.mean, self.covariance.shape[:1])
        for name, lags in (("ar", self.ar), ("ma", self.ma)):
            if len(lags):
                checks.require_shape(f"Varma.{name}[0]", lags[0], self.covariance.shape)
        _require_stable("Varma.ar", self._companion()[0])

    def _companion(self) -> tuple[Array, Array]:
        """The transition and the shocks' loadings in Harvey's form, whose state starts with y."""
        count = len(self.covariance)
        size = count * max(len(self.ar), len(self.ma) + 1)
        transition, loadings = np.eye(size, k=count), np.eye(size, count)
        transition[: count * len(self.ar), :count] = self.ar.reshape(-1, count)
        loadings[count : count * (len(self.ma) + 1)] = self.ma.reshape(-1, count)
        return transition, loadings @ covariance_root(self.covariance)

    def sample(self, steps: int, size: int, source: RandomSource) -> Array:
        """The series, with shape (size, steps, dimension).

        Parameters
        ----------
        steps : int
            The number of steps in time.
        size : int
            The number of independent draws.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        """
        transition, loadings = self._companion()
        first = np.eye(self.mean.size, len(transition))
        model = StateSpace(transition, loadings @ loadings.T, observation=first)
        return model.sample(steps, size, source)[1] + self.mean
