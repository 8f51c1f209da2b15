"""Gaussian and Student vectors."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.compiler.elementary import exp
from mcframe.errors import InputError
from mcframe.numerics.matrices import combine_rows, correlation_root
from mcframe.randomness.base import RandomSource
from mcframe.sampling import checks
from mcframe.sampling.base import Law
from mcframe.sampling.inversion import log_gamma_from_normal
from mcframe.validation import (
    REAL,
    Real,
    checked,
    checked_number,
    mapping_of,
    one_of,
    whole,
)

FREEDOM = Real(at_least=0.2, at_most=1e12)


def _standardised(covariance: Array) -> tuple[Array, Array]:
    """The deviations, with 1 in place of 0, and the covariance in those units."""
    scale = np.sqrt(np.diag(covariance).clip(0.0))
    scale[scale == 0] = 1.0
    return scale, covariance / np.outer(scale, scale)


def covariance_root(covariance: Array) -> Array:
    """A matrix ``L`` with ``L @ L.T == covariance``, which may be singular or badly scaled."""
    scale, correlation = _standardised(covariance)
    return scale[:, None] * correlation_root(correlation)


def student_scale(freedom: float, z: Array) -> Array:
    """``sqrt(freedom / chi-square)`` from normals: what turns a normal into Student's t."""
    return exp(0.5 * (np.log(freedom / 2) - log_gamma_from_normal(freedom / 2, z)))


@attrs.frozen
class MultivariateNormal(Law):
    """A Gaussian vector, ``mean + L z``. Samples have shape (size, dimension).

    Tested on its moments, and against the regression formulas when conditioned.

    Parameters
    ----------
    mean : list of float
        The centre, with one number for each entry.
    covariance : matrix
        It may be singular.
    root : {"cholesky", "eigen"}, default "cholesky"
        Cholesky's root draws each entry given those before it; a singular matrix falls back on an
        eigen root. The eigen root puts the most variance on the first normals, which suits
        low-discrepancy sources.

    Examples
    --------
    >>> law = mc.sampling.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> given = law.conditional({0: 2.0})
    >>> given.mean, given.covariance
    (array([1.]), array([[0.75]]))
    """

    mean: Array = attrs.field(converter=checked(checks.VECTOR), **checks.BY_VALUE)
    covariance: Array = attrs.field(converter=checked(checks.covariance_matrix), **checks.BY_VALUE)
    root: str = attrs.field(
        converter=checked(one_of("cholesky", "eigen")), default="cholesky", kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        checks.require_shape("MultivariateNormal.mean", self.mean, self.covariance.shape[:1])

    @functools.cached_property
    def _loadings(self) -> Array:
        root = covariance_root(self.covariance)
        if self.root == "cholesky":
            return root
        return root @ np.linalg.svd(root)[2].T

    def conditional(self, given: Mapping[int, float]) -> MultivariateNormal:
        """The law of the other entries, in order, given ``{index: value}``.

        Parameters
        ----------
        given : mapping of int to float
            The known entries, by their number.
        """
        count = self.mean.size
        values = mapping_of(whole(0, count - 1), REAL, at_least=1)("given", given)
        known, rest = list(values), [i for i in range(count) if i not in values]
        if not rest:
            raise InputError(f"given must leave an entry free, got all {count}")
        scale, correlation = _standardised(self.covariance)
        root = correlation_root(correlation)
        gap = (np.array(list(values.values())) - self.mean[known]) / scale[known]
        inverse = np.linalg.pinv(root[known], rcond=1e-7)
        if np.abs(root[known] @ inverse @ gap - gap).max() > 1e-6:
            raise InputError(f"given must be possible under the singular covariance, got {values}")
        loadings = scale[rest, None] * root[rest]
        # Built as a square, so that rounding cannot make it indefinite.
        free = loadings - loadings @ inverse @ root[known]
        mean = self.mean[rest] + loadings @ inverse @ gap
        return MultivariateNormal(mean, free @ free.T, root=self.root)

    def draw(self, size: int, source: RandomSource) -> Array:
        rows = combine_rows(self._loadings, source.quantiles(range(size), range(self.mean.size)))
        rows += self.mean[:, None]
        return rows.T


@attrs.frozen
class MultivariateStudent(Law):
    r"""A Student vector, :math:`\mu + Lz\sqrt{\nu/\chi^2_\nu}`, with shape (size, dimension).

    Tested against the F law of its Mahalanobis distance.

    Parameters
    ----------
    location : list of float
        The centre, with one number for each entry.
    scale : matrix
        :math:`LL^T`. The covariance is :math:`\nu / (\nu - 2)` times this.
    degrees_of_freedom : float
        :math:`\nu`. Fewer give heavier tails.

    Examples
    --------
    >>> mc.sampling.MultivariateStudent([0, 0], np.eye(2), 4).sample(10, mc.Philox()).shape
    (10, 2)
    """

    location: Array = attrs.field(converter=checked(checks.VECTOR), **checks.BY_VALUE)
    scale: Array = attrs.field(converter=checked(checks.covariance_matrix), **checks.BY_VALUE)
    degrees_of_freedom: float = attrs.field(converter=checked_number(FREEDOM))

    def __attrs_post_init__(self) -> None:
        checks.require_shape("MultivariateStudent.location", self.location, self.scale.shape[:1])

    def draw(self, size: int, source: RandomSource) -> Array:
        z = source.quantiles(range(size), range(self.location.size + 1))
        rows = combine_rows(covariance_root(self.scale), z[1:])
        rows *= student_scale(self.degrees_of_freedom, z[0])
        rows += self.location[:, None]
        return rows.T
