"""The interface for copulas, the elliptical ones, and joint laws."""

from __future__ import annotations

import functools
from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from scipy import special

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.numerics.matrices import combine_rows, correlation_root
from mcframe.numerics.normal import inverse_normal
from mcframe.randomness.base import RandomSource
from mcframe.sampling import checks
from mcframe.sampling.base import InvertibleLaw, Law, inside_unit_interval
from mcframe.sampling.laws import invertible
from mcframe.sampling.vectors import FREEDOM, student_scale
from mcframe.validation import (
    CORRELATION,
    Real,
    checked,
    checked_number,
    instance_of,
    is_number,
    one_of,
    sequence_of,
    whole,
)

METHOD = one_of("frailty", "conditional")


class Copula(Law):
    """The law of dependent uniforms. Samples have shape (size, dimension).

    A subclass is a frozen attrs class with a ``dimension`` and a :meth:`couple` method.

    Attributes
    ----------
    dimension : int
    inputs : int
        How many independent uniforms one draw takes. By default, the dimension.

    Examples
    --------
    >>> @attrs.frozen
    ... class Comonotone(mc.sampling.Copula):
    ...     dimension: int
    ...     def couple(self, u):
    ...         return np.tile(u[0], (self.dimension, 1))
    >>> Comonotone(3).sample(10, mc.Philox()).shape
    (10, 3)
    """

    if TYPE_CHECKING:

        @property
        def dimension(self) -> int: ...

    @property
    def inputs(self) -> int:
        return self.dimension

    @abstractmethod
    def couple(self, u: Array) -> Array:
        """Dependent uniforms, shape (dimension, size), from independent ones, (inputs, size).

        Parameters
        ----------
        u : array
            Uniforms between 0 and 1.
        """

    def draw(self, size: int, source: RandomSource) -> Array:
        return self.couple(source.uniforms(range(size), range(self.inputs))).T


def _number_or_matrix(name: str, value: Any) -> Any:
    return (CORRELATION if is_number(value) else checks.correlation_matrix)(name, value)


@attrs.frozen
class _Elliptical(Copula):
    correlation: Any = attrs.field(converter=checked(_number_or_matrix), **checks.BY_VALUE)
    dimension: int = attrs.field(
        converter=checked(whole(1)),
        default=attrs.Factory(lambda self: (*np.shape(self.correlation), 2)[0], True),
        kw_only=True,
    )

    def __attrs_post_init__(self) -> None:
        name, count = f"{type(self).__name__}.correlation", self.dimension
        if np.ndim(self.correlation):
            checks.require_shape(name, self.correlation, (count, count))
        elif count > 2:
            Real(at_least=-1 / (count - 1))(f"in {count} dimensions, {name}", self.correlation)

    @property
    def kendall_tau(self) -> Any:
        r"""Kendall's tau, :math:`(2/\pi)\arcsin\rho`: a number or a matrix, as the correlation."""
        tau = 2 / np.pi * np.arcsin(np.clip(self.correlation, -1.0, 1.0))
        return tau if np.ndim(tau) else float(tau)

    @functools.cached_property
    def _root(self) -> Array:
        return correlation_root(np.where(np.eye(self.dimension), 1.0, self.correlation))


@attrs.frozen
class GaussianCopula(_Elliptical):
    """The copula of a Gaussian vector. It has no tail dependence.

    It is drawn through Cholesky's root, which for this copula is conditional inversion. Tested on
    Kendall's tau and against SciPy's bivariate normal CDF.

    Parameters
    ----------
    correlation : float or matrix
        One number stands for every pair.
    dimension : int, optional
        By default the size of the matrix, or 2.

    Examples
    --------
    >>> round(mc.sampling.GaussianCopula(0.5, dimension=5).kendall_tau, 4)
    0.3333
    """

    def couple(self, u: Array) -> Array:
        return inside_unit_interval(special.ndtr(combine_rows(self._root, inverse_normal(u))))


@attrs.frozen
class StudentCopula(_Elliptical):
    """The copula of a Student vector, whose extremes come together in both tails.

    Tested on Kendall's tau and against SciPy's bivariate t CDF.

    Parameters
    ----------
    correlation : float or matrix
        One number for every pair, or the whole matrix.
    degrees_of_freedom : float
        :math:`\\nu`. Fewer give heavier tails.
    dimension : int, optional
        By default the size of the matrix, or 2.
    method : {"frailty", "conditional"}, default "frailty"
        Scale a Gaussian vector by one shared chi-square, or invert each entry's law given those
        before it. The second is slower, and takes one uniform fewer.

    Examples
    --------
    >>> mc.sampling.StudentCopula(0.5, 4).sample(10, mc.Philox()).shape
    (10, 2)
    """

    degrees_of_freedom: float = attrs.field(converter=checked_number(FREEDOM))
    method: str = attrs.field(converter=checked(METHOD), default="frailty", kw_only=True)

    @property
    def inputs(self) -> int:
        return self.dimension + (self.method == "frailty")

    def couple(self, u: Array) -> Array:
        freedom = self.degrees_of_freedom
        if self.method == "frailty":
            z = inverse_normal(u)
            spherical = z[1:] * student_scale(freedom, z[0])
        else:
            spherical, spread = np.empty(u.shape), freedom
            for k, row in enumerate(u):
                spherical[k] = special.stdtrit(freedom + k, row) * np.sqrt(spread / (freedom + k))
                spread = spread + spherical[k] ** 2
        return inside_unit_interval(special.stdtr(freedom, combine_rows(self._root, spherical)))


@attrs.frozen
class JointLaw(Law):
    """A vector with given margins, tied by a copula. Samples have shape (size, dimension).

    Parameters
    ----------
    copula : Copula
        How the entries depend on each other.
    margins : list of InvertibleLaw or SciPy distribution
        One for each dimension of the copula.

    Examples
    --------
    >>> from scipy import stats
    >>> law = mc.sampling.JointLaw(mc.sampling.GumbelCopula(2.0), [stats.expon(), stats.t(4)])
    >>> law.sample(10, mc.Philox()).shape
    (10, 2)
    """

    copula: Copula = attrs.field(converter=checked(instance_of(Copula)))
    margins: tuple[InvertibleLaw, ...] = attrs.field(converter=checked(sequence_of(invertible)))

    def __attrs_post_init__(self) -> None:
        require_dimension("JointLaw.margins", len(self.margins), self.copula)

    def draw(self, size: int, source: RandomSource) -> Array:
        rows = self.copula.draw(size, source).T
        return np.array([law.invert(u) for law, u in zip(self.margins, rows, strict=True)]).T


def require_dimension(name: str, count: int, copula: Copula) -> None:
    """Refuse a list that does not have one item for each dimension of a copula."""
    if count != copula.dimension:
        raise InputError(
            f"{name} must have one item for each of the copula's {copula.dimension} dimensions, "
            f"got {count}; give the copula dimension={count}"
        )
