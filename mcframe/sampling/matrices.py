"""Random matrices. Samples have shape (size, dimension, dimension).

SciPy draws most of these one at a time, and only from NumPy's generators.
"""

from __future__ import annotations

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.compiler.elementary import exp
from mcframe.errors import InputError
from mcframe.randomness.base import RandomSource
from mcframe.sampling import checks
from mcframe.sampling.base import Law
from mcframe.sampling.inversion import log_gamma_from_normal
from mcframe.validation import POSITIVE, Real, checked, checked_number, whole

_SPECTRUM = checks.Numbers((1,), 0.0)


def _symmetrised(matrices: Array) -> Array:
    return 0.5 * (matrices + matrices.mT)


@attrs.frozen
class RandomOrthogonal(Law):
    """An orthogonal matrix, uniform under Haar's measure: the QR factor of a matrix of normals.

    Tested against :data:`scipy.stats.ortho_group`.

    Parameters
    ----------
    dimension : int
        The number of entries.

    Examples
    --------
    >>> (q,) = mc.sampling.RandomOrthogonal(3).sample(1, mc.Philox())
    >>> np.allclose(q @ q.T, np.eye(3))
    True
    """

    dimension: int = attrs.field(converter=checked(whole(1)))

    def draw(self, size: int, source: RandomSource) -> Array:
        count = self.dimension
        normals = source.quantiles(range(size), range(count * count)).T
        orthogonal, triangle = np.linalg.qr(normals.reshape(size, count, count))
        return orthogonal * np.copysign(1.0, np.diagonal(triangle, axis1=1, axis2=2))[:, None]


@attrs.frozen
class RandomCovariance(Law):
    """A covariance matrix with given eigenvalues and uniformly random eigenvectors.

    Parameters
    ----------
    spectrum : list of float
        The eigenvalues, none negative.

    Examples
    --------
    >>> np.linalg.eigvalsh(mc.sampling.RandomCovariance([1, 2, 5]).sample(1, mc.Philox()))
    array([[1., 2., 5.]])
    """

    spectrum: Array = attrs.field(converter=checked(_SPECTRUM), **checks.BY_VALUE)

    def draw(self, size: int, source: RandomSource) -> Array:
        vectors = RandomOrthogonal(self.spectrum.size).draw(size, source)
        return _symmetrised(vectors * self.spectrum @ vectors.mT)


@attrs.frozen
class RandomCorrelation(Law):
    """A correlation matrix with given eigenvalues, by Bendel and Mickey's plane rotations.

    Tested on its spectrum, and against :data:`scipy.stats.random_correlation`.

    Parameters
    ----------
    spectrum : list of float
        The eigenvalues. None is negative, and their sum is their number.

    Examples
    --------
    >>> np.linalg.eigvalsh(mc.sampling.RandomCorrelation([0.2, 0.8, 2]).sample(1, mc.Philox()))
    array([[0.2, 0.8, 2. ]])
    """

    spectrum: Array = attrs.field(converter=checked(_SPECTRUM), **checks.BY_VALUE)

    def __attrs_post_init__(self) -> None:
        count, total = self.spectrum.size, self.spectrum.sum()
        if abs(total - count) > checks.ROUNDING:
            raise InputError(f"RandomCorrelation.spectrum must sum to {count}, got {total:.12g}")

    def draw(self, size: int, source: RandomSource) -> Array:
        out, each = RandomCovariance(self.spectrum).draw(size, source), np.arange(size)
        count = self.spectrum.size
        for i in range(count - 1):
            # Rotate entry i against the first later one on the other side of 1, to make it 1.
            excess = np.diagonal(out, axis1=1, axis2=2) - 1.0
            j = i + 1 + np.argmax(excess[:, i, None] * excess[:, i + 1 :] < 0, axis=1)
            own, other, shared = excess[:, i], excess[each, j], out[each, i, j]
            root = np.sqrt(np.maximum(shared * shared - own * other, 0.0))
            angle = np.arctan2(own, shared + np.copysign(root, shared))
            cos, sin = np.cos(angle)[:, None], np.sin(angle)[:, None]
            for view in (out, out.mT):
                first, second = view[:, i], view[each, j]
                view[:, i], view[each, j] = cos * first - sin * second, sin * first + cos * second
        return np.where(np.eye(count), 1.0, _symmetrised(out).clip(-1.0, 1.0))


@attrs.frozen
class RandomCorrelationAround(Law):
    """A correlation matrix whose expectation is exactly a given one.

    Each correlation moves by an independent uniform amount. Where that move or its opposite would
    not leave a correlation matrix, the whole move is shrunk until both do, which keeps the mean.

    Parameters
    ----------
    mean : matrix
        A correlation matrix that is not singular.
    spread : float
        The most that any correlation moves.

    Examples
    --------
    >>> law = mc.sampling.RandomCorrelationAround([[1, 0.3], [0.3, 1]], spread=0.2)
    >>> law.sample(4096, mc.Sobol()).mean(axis=0).round(3)
    array([[1. , 0.3],
           [0.3, 1. ]])
    """

    mean: Array = attrs.field(converter=checked(checks.correlation_matrix), **checks.BY_VALUE)
    spread: float = attrs.field(converter=checked_number(Real(at_least=0, at_most=1)))

    def __attrs_post_init__(self) -> None:
        checks.require_definite("RandomCorrelationAround.mean", self.mean)

    def draw(self, size: int, source: RandomSource) -> Array:
        rows, columns = np.triu_indices(len(self.mean), 1)
        moves = np.zeros((size, *self.mean.shape))
        u = source.uniforms(range(size), range(rows.size)).T
        moves[:, rows, columns] = moves[:, columns, rows] = self.spread * (2 * u - 1)
        whiten = np.linalg.inv(np.linalg.cholesky(self.mean))
        reach = np.abs(np.linalg.eigvalsh(whiten @ moves @ whiten.T)).max(axis=1)
        return self.mean + moves / np.maximum(reach * (1 + 1e-6), 1.0)[:, None, None]


@attrs.frozen
class _Bartlett(Law):
    degrees_of_freedom: float = attrs.field(converter=checked_number(POSITIVE))
    scale: Array = attrs.field(converter=checked(checks.covariance_matrix), **checks.BY_VALUE)

    def __attrs_post_init__(self) -> None:
        kind = type(self).__name__
        Real(above=len(self.scale) - 1)(f"{kind}.degrees_of_freedom", self.degrees_of_freedom)
        checks.require_definite(f"{kind}.scale", self.scale)

    def _triangles(self, size: int, source: RandomSource) -> Array:
        """Bartlett's lower triangular roots of Wishart matrices with unit scale."""
        count = len(self.scale)
        rows, columns = np.tril_indices(count, -1)
        z = source.quantiles(range(size), range(count + rows.size))
        out = np.zeros((size, count, count))
        out[:, rows, columns] = z[count:].T
        for i in range(count):
            log_half_square = log_gamma_from_normal((self.degrees_of_freedom - i) / 2, z[i])
            out[:, i, i] = np.sqrt(2.0) * exp(0.5 * log_half_square)
        return out


@attrs.frozen
class Wishart(_Bartlett):
    """The law of a sum of squares of Gaussian vectors, by Bartlett's decomposition.

    Its mean is ``degrees_of_freedom * scale``. Tested against :data:`scipy.stats.wishart`.

    Parameters
    ----------
    degrees_of_freedom : float
        Above the dimension less one.
    scale : matrix
        Positive definite.

    Examples
    --------
    >>> mc.sampling.Wishart(5, np.eye(2)).sample(10, mc.Philox()).shape
    (10, 2, 2)
    """

    def draw(self, size: int, source: RandomSource) -> Array:
        roots = np.linalg.cholesky(self.scale) @ self._triangles(size, source)
        return roots @ roots.mT


@attrs.frozen
class InverseWishart(_Bartlett):
    """The inverse of a Wishart matrix whose scale is the inverse of ``scale``.

    Its mean is ``scale / (degrees_of_freedom - dimension - 1)``. Tested against
    :data:`scipy.stats.invwishart`.

    Parameters
    ----------
    degrees_of_freedom : float
        Above the dimension less one.
    scale : matrix
        Positive definite.

    Examples
    --------
    >>> mc.sampling.InverseWishart(5, np.eye(2)).sample(10, mc.Philox()).shape
    (10, 2, 2)
    """

    def draw(self, size: int, source: RandomSource) -> Array:
        triangles = self._triangles(size, source)
        roots = np.empty(triangles.shape)
        for i, row in enumerate(np.linalg.cholesky(self.scale).T):  # Forward substitution.
            known = np.einsum("sj,sjk->sk", triangles[:, i, :i], roots[:, :i])
            roots[:, i] = (row - known) / triangles[:, i, i, None]
        return roots.mT @ roots
