"""Least-squares estimates of the value of not exercising."""

from __future__ import annotations

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import attrs
import numpy as np

from mcframe.arrays import Array, Value, read_only
from mcframe.compiler.elementary import log, maximum, minimum
from mcframe.compiler.formulas import fused
from mcframe.errors import SimulationError
from mcframe.numerics.sums import weighted_sum
from mcframe.validation import checked, checked_or_none, instance_of, whole

_PATHS_PER_TERM = 10
_FIRST_GUESS_PATHS = 2048
_WIDE = 3.0
_RIDGE, _NOISY_RIDGE, _TAME_RIDGE = 1e-11, 1e-8, 1e-4
"""For each term."""


class Basis(ABC):
    """The functions on which the value of holding on is regressed.

    Examples
    --------
    >>> @attrs.frozen
    ... class Hinges(mc.Basis):
    ...     def terms(self, variables):
    ...         return [np.maximum(x - k, 0) for x in variables for k in (-9, -1, 0, 1)]
    >>> method = mc.LongstaffSchwartz(basis=Hinges())
    """

    @abstractmethod
    def terms(self, variables: Sequence[Array]) -> Sequence[Array]:
        """One array per function, simplest first. A constant and the exercise value are added.

        Each variable has been scaled to mean 0 and variance 1. The most important comes first.

        Parameters
        ----------
        variables : list of arrays
            What is known at the date, with one entry for each path.
        """


@functools.cache
def _monomials(count: int, degree: int | None) -> list[tuple[int, ...]]:
    """Each monomial as the sorted indices of its factors, lowest degree first."""
    if degree is None:
        groups = [(count, 1), (min(count, 6), 2), (min(count, 3), 3), (min(count, 2), 4), (1, 6)]
    else:
        groups = [(count, degree)]
    found = {
        factors
        for leading, most in groups
        for size in range(1, most + 1)
        for factors in itertools.combinations_with_replacement(range(min(leading, count)), size)
    }
    return sorted(found, key=lambda factors: (len(factors), factors))


@attrs.frozen
class Polynomials(Basis):
    """Products of powers of the variables: the default basis.

    Parameters
    ----------
    degree : int, optional
        The highest total degree. By default it is 6 in the first variable, 4 in the first two,
        3 in the first three, 2 in the first six, and 1 in all.

    Examples
    --------
    >>> len(mc.Polynomials(degree=2).terms([np.zeros(5), np.zeros(5)]))
    5
    """

    degree: int | None = attrs.field(converter=checked_or_none(whole(1, 12)), default=None)

    def terms(self, variables: Sequence[Array]) -> Sequence[Array]:
        rows: dict[tuple[int, ...], Array] = {}
        for factors in _monomials(len(variables), self.degree):
            last = variables[factors[-1]]
            rows[factors] = rows[factors[:-1]] * last if len(factors) > 1 else last
        return list(rows.values())


@attrs.frozen(kw_only=True)
class LongstaffSchwartz:
    """How an exercise rule is fitted: backward in time, by least squares, on its own paths.

    The rule is then priced on fresh paths, so for the holder the price is low by whatever the
    rule loses against the best one, and is never high.

    Parameters
    ----------
    basis : Basis, default Polynomials()
        The functions on which the value of waiting is regressed.
    paths : int, optional
        The paths to fit on, all held in memory. By default 32,768 for one Brownian factor and
        131,072 for more, or fewer if those would need more than 1 GB.

    Examples
    --------
    >>> method = mc.LongstaffSchwartz(basis=mc.Polynomials(degree=3), paths=2**17)
    >>> put = mc.Bermudan("ACME", mc.Put(100), exercise=[0.5, 1.0], method=method)
    """

    basis: Basis = attrs.field(converter=checked(instance_of(Basis)), factory=Polynomials)
    paths: int | None = attrs.field(converter=checked_or_none(whole(2)), default=None, kw_only=True)


@fused()
def _scaled(x: Value, low: float, high: float, mean: float, inverse_deviation: float) -> Value:
    # Clipped, because a polynomial says nothing sensible outside the range it was fitted on.
    return (minimum(maximum(x, low), high) - mean) * inverse_deviation


@fused()
def _sextic(
    x: Value, low: float, high: float, mean: float, inverse_deviation: float, exercise: Value,
    c0: float, slope: float, c1: float, c2: float, c3: float, c4: float, c5: float, c6: float,
) -> Value:  # fmt: skip
    u = _scaled(x, low, high, mean, inverse_deviation)
    return c0 + slope * exercise + u * (c1 + u * (c2 + u * (c3 + u * (c4 + u * (c5 + u * c6)))))


@fused(continuous=True)
def safe_log(x: Value) -> Value:
    return log(maximum(x, 1e-100))


def is_wide(x: Array) -> bool:
    """Whether a positive variable has so long a tail that only its log can be fitted."""
    few = np.sort(x[:512])
    return bool(few[0] > 0 and few[int(0.99 * few.size)] > _WIDE * few[few.size // 2])


def solved(gram: Array, sums: Array, sizes: Array, ridge: float = _RIDGE) -> Array:
    """Normal equations with a little ridge, so that repeated or constant terms do no harm."""
    scaled = gram / (sizes[:, None] * sizes)
    scaled.flat[:: sizes.size + 1] += ridge * sizes.size
    return np.linalg.solve(scaled, sums / sizes) / sizes


def _least_squares(
    rows: Sequence[Array], weights: Array, ridge: float = _RIDGE
) -> tuple[float, Array]:
    """The constant and slopes that explain the last row by the others, residuals times weights."""
    # Measured from its first entry, a constant row is exactly zero and no row has a large mean.
    design, origins = np.empty((len(rows) + 1, weights.size)), np.array([row[0] for row in rows])
    design[0] = weights
    for k, row in enumerate(rows):
        design[k + 1] = _shifted(row, origins[k], weights)
    sums = design @ design.T
    if not np.isfinite(sums.sum()):
        raise SimulationError("an exercise value, regressor or basis term is NaN or infinite")
    means = sums[0, 1:] / sums[0, 0]
    gram = sums[1:, 1:] - means[:, None] * sums[0, 1:]
    sizes, means = np.sqrt(np.abs(gram.diagonal()[:-1])), means + origins
    sizes = np.where(sizes > 1e-10 * np.sqrt(weights.size) * abs(means[:-1]), sizes, np.inf)
    slopes = solved(gram[:-1, :-1], gram[:-1, -1], sizes, ridge)
    return means[-1] - slopes @ means[:-1], slopes


def _logged(variables: Sequence[Array], logs: frozenset[int]) -> list[Array]:
    return [safe_log(x) if k in logs else x for k, x in enumerate(variables)]


def _distinct(variables: dict[int, Array]) -> list[int]:
    """Those that are no multiple of an earlier one plus a constant."""
    if len(variables) < 2:
        return list(variables)
    repeats = np.tril(np.abs(np.corrcoef(list(variables.values()))) > 1 - 1e-12, -1).any(axis=1)
    return [k for k, repeat in zip(variables, repeats, strict=True) if not repeat]


@fused()
def _shifted(row: Value, origin: float, weights: Value) -> Value:
    return (row - origin) * weights


@attrs.frozen(eq=False)
class Regression:
    """One date's fitted value of holding on, as a function of the state and the exercise value."""

    basis: Basis
    scales: dict[int, tuple[float, float, float, float]]
    """For each variable that varied: its range, mean and inverse deviation."""
    constant: float
    coefficients: Array
    logs: frozenset[int] = frozenset()
    """The variables that are taken in logs."""

    @classmethod
    def fit(
        cls, basis: Basis, variables: Sequence[Array], exercise: Array, target: Array,
        hedges: Sequence[Array],
    ) -> Regression:  # fmt: skip
        """``hedges`` have zero mean in every state. They soak up noise and are then dropped."""
        blank, terms = cls._unfitted(basis, variables, exercise)
        scales, logs = blank.scales, blank.logs
        enough = target.size > _PATHS_PER_TERM * (len(terms) + 3 * len(hedges))
        noise = (
            [x for h in hedges for x in (h, *(h * term for term in terms[:2]))] if enough else []
        )
        rows, weights = [*terms, *noise, target], np.ones(target.size)
        if logs and (usual := np.median(np.abs(exercise[:512]))):
            weights = usual / (usual + np.abs(exercise))  # Errors grow with the amounts.
        if enough and terms:
            # Weighted for accuracy where the decision is close, at the cost of where it is not.
            few = slice(max(_FIRST_GUESS_PATHS, 20 * _PATHS_PER_TERM * len(rows)))
            constant, slopes = _least_squares([row[few] for row in rows], weights[few])
            gaps = np.abs(
                cls(basis, scales, constant, slopes[: len(terms)], logs)(variables, exercise)
                - exercise
            )
            close = np.sort(gaps[:512])[min(gaps.size, 512) // 2]
            weights = np.minimum(close / (close + gaps), 4 * weights) if close > 0 else weights
        constant, slopes = _least_squares(rows, weights)
        return cls(basis, scales, constant, slopes[: len(terms)], logs)

    @classmethod
    def weighted(
        cls, variables: Sequence[Array], exercise: Array, target: Array, weights: Array
    ) -> Regression:
        """Of a very noisy target on the default basis, with the residuals times some weights."""
        blank, terms = cls._unfitted(Polynomials(), variables, exercise)
        constant, slopes = _least_squares([*terms, target], weights, _NOISY_RIDGE)
        return attrs.evolve(blank, constant=constant, coefficients=slopes)

    @classmethod
    def tame(cls, variables: Sequence[Array], target: Array, weights: Array) -> Regression:
        """A rough fit, with no exercise value, whose slopes are moderate in every direction."""
        basis = Polynomials(2 if len(variables) <= 6 else 1)
        blank, terms = cls._unfitted(basis, variables, 0 * target, takes_logs=False)
        constant, slopes = _least_squares([*terms, target], weights, _TAME_RIDGE)
        return attrs.evolve(blank, constant=constant, coefficients=slopes)

    @classmethod
    def _unfitted(
        cls, basis: Basis, variables: Sequence[Array], exercise: Array, takes_logs: bool = True
    ) -> tuple[Regression, list[Array]]:
        """With the variables' scales; and as many terms as the paths can bear."""
        # Paths are in no order, so the first few thousand serve for scales and a first guess.
        few = slice(_FIRST_GUESS_PATHS)
        logs = frozenset(k for k, x in enumerate(variables) if takes_logs and is_wide(x))
        variables = _logged(variables, logs)
        scales = {
            k: (x.min(), x.max(), x[few].mean(), 1.0 / deviation)
            for k, x in enumerate(variables)
            if (deviation := x[few].std()) > 1e-10 * abs(x[0])
        }
        scales = {k: scales[k] for k in _distinct({k: variables[k][:256] for k in scales})}
        blank = cls(basis, scales, 0.0, np.empty(0), logs)
        return blank, blank._terms(variables, exercise)[: (exercise.size - 1) // _PATHS_PER_TERM]

    def _terms(self, variables: Sequence[Array], exercise: Array) -> list[Array]:
        scaled = [_scaled(variables[k], *scale) for k, scale in self.scales.items()]
        return [exercise, *(self.basis.terms(list(read_only(scaled))) if scaled else ())]

    def __call__(self, variables: Sequence[Array], exercise: Array) -> Value:
        variables = _logged(variables, self.logs)
        if len(self.scales) == 1 and self.basis == Polynomials() and self.coefficients.size == 7:
            ((k, scale),) = self.scales.items()  # The commonest case, in one pass.
            return _sextic(variables[k], *scale, exercise, self.constant, *self.coefficients)
        terms = self._terms(variables, exercise)
        return weighted_sum(zip(self.coefficients, terms, strict=False), self.constant)
