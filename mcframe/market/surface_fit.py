"""Fit a :class:`VarianceSpline` to implied volatilities.

The cost has three parts: the quotes' errors in units of their noise, under Student's t so that a
stray quote cannot bend the surface; the spline's roughness; and a wall that keeps the density
positive. The noise is estimated from the errors, so clean quotes are met and noisy ones smoothed.
"""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.market.arbitrage import find_arbitrage
from mcframe.market.quotes import Quotes
from mcframe.market.surface_spline import (
    Knots,
    VarianceSpline,
    density_ratio,
    forward_variances,
    spans,
)

_MOST_PERIODS = 32
_MOST_KNOTS = 48
_KNOT_SPACING = 0.3
_WING = 2.4
"""How far the knots reach past the quotes: a factor of 11 in log-moneyness."""
_LEAST_NOISE, _CLEAN_NOISE, _MOST_NOISE = 2e-4, 1e-3, 0.025
"""As shares of the median volatility. Quotes without arbitrage are taken to be clean."""
_WALL = 0.05
"""The density ratio below which the wall pushes back."""
_SAFE = 0.01
"""The density ratio that the finished fit must exceed, on a finer mesh than the wall's."""


def _roughness(knots: Knots, ends: Array, deviations: Array, time: Array, k: Array) -> Any:
    """A sparse matrix that turns the coefficients into penalised slopes and bends."""
    from scipy import sparse

    places, within, slopes = knots.moneyness(np.arange(knots.count)), [], []
    for end, deviation in zip(ends, deviations, strict=True):
        # Distance is counted in each period's own deviations, and in octaves far out.
        y = np.arcsinh(places / deviation)
        quoted = np.arcsinh(k[time <= end] / deviation)
        rows, orders = np.eye(knots.count), []
        for _ in range(3):
            gaps, y = np.diff(y)[:, None], (y[1:] + y[:-1]) / 2
            rows = np.diff(rows, axis=0) / gaps
            orders.append((rows * np.sqrt(gaps), y))
        (slope, y), (bend, _), (twist, _) = orders
        outside = np.maximum(np.maximum(min(quoted.min(), -1) - y, y - max(quoted.max(), 1)), 0.0)
        within.append(np.vstack([slope * (0.05 + 2 * outside[:, None]), 0.7 * bend, 0.7 * twist]))
        slopes.append(slope)
    # Neighbouring periods have like shapes, and loosely like levels.
    closeness = 1 / np.sqrt(np.clip(np.diff(np.log(ends)), 0.02, None))
    change = np.diff(np.eye(ends.size), axis=0) * closeness[:, None]
    level = 0.5 * np.eye(knots.count)[knots.centre]
    across = [
        sparse.kron(row[None], np.vstack([slope, level]))
        for row, slope in zip(change, slopes[1:], strict=True)
    ]
    matrix = sparse.vstack(
        [sparse.block_diag([sparse.csr_array(x) for x in within]), *across]
    ).tocsc()
    matrix.eliminate_zeros()
    return matrix[:, np.arange(matrix.shape[1]).reshape(ends.size, -1).ravel("F")]


@attrs.frozen
class _Mesh:
    """The points at which the density is watched: all through each period, and after the last."""

    k: Array
    basis: tuple[Any, Array]
    spans: Array
    later_variance: Array

    @classmethod
    def build(cls, knots: Knots, ends: Array, last_variance: float, fineness: int) -> _Mesh:
        k = knots.moneyness(np.arange(-fineness, fineness * knots.count + 1) / fineness)
        starts = np.r_[1e-3 * ends[0], ends[:-1]]
        times = np.r_[1e-9, np.geomspace(starts, ends, fineness + 1)[1:].ravel()]
        times = np.r_[times, np.arange(1, fineness) / fineness * ends[0]]
        later = last_variance * np.geomspace(0.1, 1e4, 2 * fineness)
        passed = spans(ends, np.r_[times, np.full(later.size, ends[-1])]).T
        return cls(k, knots.basis(k), passed, np.r_[np.zeros(times.size), later][:, None])

    def smiles(self, coefficients: Array) -> tuple[Array, Array]:
        rates = forward_variances(coefficients, *self.basis)
        totals = self.spans @ rates
        totals[0] += self.later_variance
        return rates, totals

    def density(self, coefficients: Array) -> Array:
        return density_ratio(self.k, *self.smiles(coefficients)[1])

    def gradients(self, coefficients: Array, times: Any, points: Any) -> Any:
        """The density ratio's derivatives in the coefficients, at some points of the mesh."""
        rates, totals = self.smiles(coefficients)
        k, (w, slope, _) = self.k[points], totals[:, times, points]
        lean = 1 - k * slope / (2 * w)
        by_w = (lean * k * slope + slope**2 / 4) / w**2
        by_slope = -lean * k / w - slope * (0.5 / w + 0.125)
        f, f1, f2 = rates[:, :, points] * self.spans[times].T
        by_spline = np.array([by_w * f + by_slope * f1 + f2 / 2, by_slope * f + f1, f / 2])
        index, weights = self.basis
        entries = np.einsum("djp,dpc->pjc", by_spline, weights[:, points])
        return _sparse_rows(entries, index[points], coefficients.shape[1])


def _sparse_rows(entries: Array, index: Any, count: int) -> Any:
    """A matrix from entries by row, period and each of the row's four coefficients.

    Columns run over the periods within each knot, so that the normal equations are banded.
    """
    from scipy import sparse

    rows, periods, _ = entries.shape
    columns = periods * index[:, None, :] + np.arange(periods)[:, None]
    layout = entries.ravel(), columns.ravel(), 4 * periods * np.arange(rows + 1)
    matrix = sparse.csr_array(layout, shape=(rows, periods * count))
    matrix.eliminate_zeros()
    return matrix


@attrs.define
class _Problem:
    time: Array
    vol: Array
    uncertainty: Array
    basis: tuple[Any, Array]
    spans: Array
    prior: Any
    mesh: _Mesh
    noise: float = 1.0
    stiffness: float = 1.0
    freedom: float = 4.0
    """Of Student's t. Many make it normal, for quotes of which none is stray."""

    def errors(self, coefficients: Array) -> tuple[Array, Array]:
        """The errors in units of noise, and their derivatives in each period's spline."""
        index, weights = self.basis
        parts = self.spans * np.exp(np.einsum("jpc,pc->jp", coefficients[:, index], weights[0]))
        vol, unit = np.sqrt(parts.sum(axis=0) / self.time), self.noise * self.uncertainty
        return (vol - self.vol) / unit, parts / (2 * vol * self.time * unit)

    def cost(self, coefficients: Array) -> float:
        flat = coefficients.ravel("F")
        with np.errstate(all="ignore"):
            misfit = (self.freedom + 1) * np.log1p(self.errors(coefficients)[0] ** 2 / self.freedom)
            breach = self.stiffness * np.maximum(_WALL - self.mesh.density(coefficients), 0.0)
            return float(misfit.sum() + flat @ (self.prior @ flat) + (breach**2).sum())

    def linearised(self, coefficients: Array) -> tuple[Array, Array, Any]:
        """Half the cost's gradient, the bands of its Gauss-Newton matrix, and the quotes' rows."""
        errors, by_period = self.errors(coefficients)
        trust = np.sqrt((self.freedom + 1) / (self.freedom + errors**2))
        index, weights = self.basis
        entries = (by_period * trust).T[:, :, None] * weights[0][:, None, :]
        quotes = _sparse_rows(entries, index, coefficients.shape[1])
        gradient = quotes.T @ (trust * errors) + self.prior @ coefficients.ravel("F")
        matrix = quotes.T @ quotes + self.prior
        room = self.mesh.density(coefficients) - _WALL
        if (room < 0).any():
            wall = self.stiffness * self.mesh.gradients(coefficients, *np.nonzero(room < 0))
            gradient += wall.T @ (self.stiffness * room[room < 0])
            matrix = matrix + wall.T @ wall
        entries = matrix.tocoo()
        lower = entries.row >= entries.col
        bands = np.zeros((4 * len(coefficients), coefficients.size))
        bands[(entries.row - entries.col)[lower], entries.col[lower]] = entries.data[lower]
        return gradient, bands, quotes

    def solve(self, coefficients: Array) -> tuple[Array, float]:
        """The best coefficients, and the noise that their errors suggest.

        SciPy's least squares would factorise the whole Jacobian, which is far larger.
        """
        from scipy.linalg import cho_solve_banded, cholesky_banded

        cost = self.cost(coefficients)
        for _ in range(40):
            gradient, bands, quotes = self.linearised(coefficients)
            bands[0] += 1e-3 + 1e-11 * bands[0].max()
            factor = cholesky_banded(bands, lower=True), True
            step = -cho_solve_banded(factor, gradient).reshape(coefficients.shape, order="F")
            step /= max(np.abs(step).max(), 1.0)
            gain = 0.0
            for length in 0.5 ** np.arange(14):
                if (trial := self.cost(coefficients + length * step)) < cost:
                    coefficients, gain, cost = coefficients + length * step, cost - trial, trial
                    break
            if gain < 1e-3 * (cost + 1) * length:
                break
        squares = self.errors(coefficients)[0] ** 2
        # The degrees of freedom that the fit leaves, from the leverage of a sample of quotes.
        sample = quotes[np.unique(np.linspace(0, squares.size - 1, 200).astype(int))].toarray().T
        leverage = (sample * cho_solve_banded(factor, sample)).sum(axis=0)
        left = squares.size * (1 - leverage.mean())
        spread = (squares * (self.freedom + 1) / (self.freedom + squares)).sum() / max(left, 1e-6)
        return coefficients, self.noise * math.sqrt(spread)


def _periods(time: Array) -> Array:
    ends = np.unique(time)
    ends = ends[np.r_[np.diff(ends) > 1e-6, True]]
    if ends.size > _MOST_PERIODS:
        ends = ends[np.linspace(0, ends.size - 1, _MOST_PERIODS).round().astype(int)]
    return ends


def _rising_variances(ends: Array, time: Array, k: Array, vol: Array) -> Array:
    """A first guess at each period's total variance at the money."""
    period, variances = np.searchsorted(ends, time), [0.0]
    for j, length in enumerate(np.diff(ends, prepend=0.0)):
        central = np.median(vol[period == j][np.argsort(np.abs(k[period == j]))[:3]]) ** 2
        variances.append(max(central * ends[j], variances[-1] + 0.1 * central * length))
    return np.array(variances[1:])


def fit_spline(quotes: Quotes, noise: float | None) -> VarianceSpline:
    """The fit to the pure volatilities. A ``noise`` of None is estimated."""
    quotes, uncertainty = quotes.merged()
    terms, clean = quotes.terms, not find_arbitrage(quotes)
    time, k, vol = terms.time, terms.pure_moneyness, terms.to_pure(quotes.vol)
    ends = _periods(time)
    variances = _rising_variances(ends, time, k, vol)
    deviations = np.sqrt(variances)
    scale = float(0.7 * deviations[0])
    reach = np.array([min(k.min(), -deviations[-1]), max(k.max(), deviations[-1])])
    low, high = np.arcsinh(reach / scale)
    width = high - low + 2 * _WING
    count = min(math.ceil(width / _KNOT_SPACING) + 1, _MOST_KNOTS)
    knots = Knots(scale, float(low - _WING), float(width / (count - 1)), count)
    roughness = _roughness(knots, ends, deviations, time, k)
    prior, mesh = (roughness.T @ roughness).tocsr(), _Mesh.build(knots, ends, variances[-1], 4)
    problem = _Problem(time, vol, uncertainty, knots.basis(k), spans(ends, time), prior, mesh)

    levels = np.log(np.diff(variances, prepend=0.0) / np.diff(ends, prepend=0.0))
    coefficients = np.repeat(levels[:, None], count, axis=1)
    typical = float(np.median(vol))
    least = max(noise or 0.0, _LEAST_NOISE * typical)
    most = noise or typical * (_CLEAN_NOISE if clean else _MOST_NOISE)
    problem.freedom = 1e6 if clean else 4.0
    # The noise comes down in stages, so that a steep wing is not taken for stray quotes.
    problem.noise, problem.stiffness = max(0.1 * typical, least), 30.0
    for _ in range(12):
        coefficients, suggested = problem.solve(coefficients)
        lower = max(min(suggested, most), problem.noise / 4, least)
        if lower > 0.85 * problem.noise and problem.noise <= max(most, least):
            break
        problem.noise = lower

    finer = _Mesh.build(knots, ends, variances[-1], 12)
    for attempt in range(200):
        if finer.density(coefficients).min() > _SAFE:
            break
        if attempt < 4:
            problem.stiffness *= 4
            coefficients = problem.solve(coefficients)[0]
        else:  # A flat smile has a density ratio of 1, so flattening always ends the search.
            centre = coefficients[:, [knots.centre]]
            coefficients = centre + (coefficients - centre) * (1 - 0.005 * attempt)
    return VarianceSpline(ends, knots, coefficients)
