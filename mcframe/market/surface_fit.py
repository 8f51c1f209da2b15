"""Fit a :class:`VarianceSpline` to implied volatilities.

The cost has three parts: the quotes' errors in units of their noise, under Student's t so that a
stray quote cannot bend the surface; roughness; and a wall that keeps the density positive. The
noise is estimated from the errors, so clean quotes are met and noisy ones smoothed. Each part ties
an expiry to its neighbours at most, so the equations are banded and the time is linear in expiries.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.market.quotes import Quotes
from mcframe.market.surface_penalties import Mesh, Roughness
from mcframe.market.surface_spline import Knots, VarianceSpline, sparse_rows

_MOST_KNOTS, _KNOT_SPACING = 80, 0.25
_WING = 2.4
"""How far the knots reach past the quotes: a factor of 11 in log-moneyness."""
_LEAST_NOISE, _CLEAN_NOISE, _MOST_NOISE = 2e-4, 1e-3, 0.025
"""As shares of the median volatility. Quotes without arbitrage are taken to be clean."""
_WALL = 0.05
"""The density ratio below which the wall pushes back."""
_SAFE = 0.01
"""The density ratio that the finished fit must exceed, on a finer mesh than the wall's."""


@attrs.define(eq=False)
class _Problem:
    """Its unknowns are relative changes in the coefficients."""

    time: Array
    vol: Array
    uncertainty: Array
    basis: Any
    """From the coefficients to each quote's total variance."""
    roughness: Roughness
    mesh: Mesh
    noise: float = 1.0
    stiffness: float = 30.0
    freedom: float = 4.0
    """Of Student's t. Many make it normal, for quotes of which none is stray."""

    def errors(self, totals: Array) -> tuple[Array, Array]:
        """The errors in units of noise, and their derivatives in the total variance."""
        vol, unit = np.sqrt(self.basis @ totals.ravel() / self.time), self.noise * self.uncertainty
        return (vol - self.vol) / unit, 1 / (2 * vol * self.time * unit)

    def cost(self, totals: Array) -> float:
        with np.errstate(all="ignore"):
            misfit = (self.freedom + 1) * np.log1p(self.errors(totals)[0] ** 2 / self.freedom)
            breach = self.stiffness * np.maximum(_WALL - self.mesh.density(totals), 0.0)
            return float(misfit.sum() + self.roughness.cost(totals) + (breach**2).sum())

    def linearised(self, totals: Array) -> tuple[Array, Any, Any, Array]:
        """Half the gradient, a solver of the Gauss-Newton matrix, the quotes' rows, their trust."""
        from scipy import sparse
        from scipy.linalg import cho_solve_banded, cholesky_banded

        (errors, slopes), scale = self.errors(totals), sparse.diags_array(totals.ravel())
        trust = np.sqrt((self.freedom + 1) / (self.freedom + errors**2))
        quotes = sparse.diags_array(trust * slopes) @ self.basis @ scale
        gradient, matrix = self.roughness.linearised(totals)
        gradient, matrix = gradient + quotes.T @ (trust * errors), matrix + quotes.T @ quotes
        room = self.mesh.density(totals) - _WALL
        if (room < 0).any():
            wall = self.stiffness * self.mesh.gradients(totals, *np.nonzero(room < 0)) @ scale
            gradient += wall.T @ (self.stiffness * room[room < 0])
            matrix = matrix + wall.T @ wall
        entries = matrix.tocoo()
        lower = entries.row >= entries.col
        bands = np.zeros((min(totals.shape[1] + 4, totals.size), totals.size))
        bands[(entries.row - entries.col)[lower], entries.col[lower]] = entries.data[lower]
        bands[0] += 1e-3 + 1e-12 * bands[0]
        factor = cholesky_banded(bands, lower=True, check_finite=False), True
        return (
            gradient,
            functools.partial(cho_solve_banded, factor, check_finite=False),
            quotes,
            trust,
        )

    def solve(self, totals: Array, tolerance: float = 1e-3) -> tuple[Array, float]:
        """The best coefficients, and the noise that their errors suggest.

        SciPy's least squares would factorise the whole Jacobian, which is far larger.
        """
        cost = self.cost(totals)
        for _ in range(40):
            gradient, solver, quotes, _ = self.linearised(totals)
            step, gain = -solver(gradient).reshape(totals.shape), 0.0
            for length in 0.5 ** np.arange(14) / max(np.abs(step).max() / 2, 1.0):
                trial = _moved(totals, length * step)
                if (trial_cost := self.cost(trial)) < cost:
                    totals, gain, cost = trial, cost - trial_cost, trial_cost
                    break
            if gain < tolerance * (cost + 1) * length:
                break
        squares = self.errors(totals)[0] ** 2
        # The degrees of freedom that the fit leaves, from the leverage of a sample of quotes.
        sample = (
            quotes.tocsr()[np.unique(np.linspace(0, squares.size - 1, 100).astype(int))].toarray().T
        )
        left = squares.size * (1 - (sample * solver(sample)).sum(axis=0).mean())
        spread = (squares * (self.freedom + 1) / (self.freedom + squares)).sum() / max(left, 1e-6)
        return totals, self.noise * math.sqrt(spread)


def _moved(totals: Array, step: Array) -> Array:
    """A step that is linear, but for bending away from a forward variance of zero."""
    rises = np.diff(totals, axis=0, prepend=0.0)
    change = np.diff(totals * step, axis=0, prepend=0.0) / rises
    growth = np.where(change > -0.5, 1 + change, 0.25 / np.maximum(-change, 0.5))
    return np.cumsum(np.maximum(rises * growth, 1e-9 * totals), axis=0)


def _rising_variances(ends: Array, period: Any, k: Array, vol: Array) -> Array:
    """A first guess at each expiry's total variance at the money."""
    variances, firsts = [0.0], np.searchsorted(period, np.arange(ends.size + 1))
    for j, length in enumerate(np.diff(ends, prepend=0.0)):
        own = slice(firsts[j], firsts[j + 1])
        central = np.median(vol[own][np.argsort(np.abs(k[own]))[:3]]) ** 2
        variances.append(max(central * ends[j], variances[-1] + 0.1 * central * length))
    return np.array(variances[1:])


def _knots(k: Array, deviations: Array) -> Knots:
    scale = float(0.7 * deviations[0])
    reach = np.array([min(k.min(), -deviations[-1]), max(k.max(), deviations[-1])])
    low, high = np.arcsinh(reach / scale)
    width = high - low + 2 * _WING
    count = min(math.ceil(width / _KNOT_SPACING) + 1, _MOST_KNOTS)
    return Knots(scale, float(low - _WING), float(width / (count - 1)), count)


@attrs.frozen(eq=False)
class Fit:
    """A fitted spline, and how it would follow small moves of the quotes."""

    spline: VarianceSpline
    _quotes: Quotes
    _problem: _Problem

    @functools.cached_property
    def _response(self) -> tuple[Any, Any]:
        from scipy import sparse

        problem, (merged, _) = self._problem, self._quotes.merged()
        _, solver, rows, trust = problem.linearised(self.spline.coefficients)
        purity = (merged.terms.to_pure(merged.vol + 1e-6) - problem.vol) / 1e-6
        per_vol = sparse.diags_array(trust * purity / (problem.noise * problem.uncertainty))
        return solver, (rows.T @ per_vol @ self._quotes.merging).tocsr()

    def pushed(self, moves: Array) -> Array:
        """The move of the coefficients, for a move of each usable quote's volatility."""
        solver, load = self._response
        return self.spline.coefficients.ravel() * solver(load @ moves)

    def pulled(self, slopes: Array) -> Array:
        """Derivatives in the quotes, from columns of those in the coefficients."""
        solver, load = self._response
        return load.T @ solver(self.spline.coefficients.reshape(-1, 1) * slopes)


def fit_spline(given: Quotes, noise: float | None, clean: bool) -> Fit:
    """The fit to the pure volatilities. A ``noise`` of None is estimated."""
    quotes, uncertainty = given.merged()
    terms = quotes.terms
    time, k, vol = terms.time, terms.pure_moneyness, terms.to_pure(quotes.vol)
    ends = np.unique(time)
    ends = ends[np.r_[np.diff(ends) > 1e-6, True]]
    period = np.searchsorted(ends, time)
    variances = _rising_variances(ends, period, k, vol)
    knots = _knots(k, np.sqrt(variances))
    index, weights = knots.basis(k)
    basis = sparse_rows(index + knots.count * period[:, None], weights[0], ends.size * knots.count)
    roughness = Roughness.build(knots, ends, np.sqrt(variances), period, k)
    problem = _Problem(
        ends[period], vol, uncertainty, basis, roughness, Mesh.build(knots, variances, 4)
    )

    totals, typical = np.repeat(variances[:, None], knots.count, axis=1), float(np.median(vol))
    least = max(noise or 0.0, _LEAST_NOISE * typical)
    most = noise or typical * (_CLEAN_NOISE if clean else _MOST_NOISE)
    problem.freedom = 1e6 if clean else 4.0
    # The noise comes down in stages, so that a steep wing is not taken for stray quotes.
    problem.noise = max(0.1 * typical, least)
    for _ in range(12):
        totals, suggested = problem.solve(totals, 0.03)
        lower = max(min(suggested, most), problem.noise / 4, least)
        if lower > 0.85 * problem.noise and problem.noise <= max(most, least):
            break
        problem.noise = lower
    totals = problem.solve(totals, 1e-3 if vol.size > 500 else 1e-6)[0]

    finer = Mesh.build(knots, variances, 12)
    for attempt in range(200):
        if finer.density(totals).min() > _SAFE:
            break
        if attempt < 4:
            problem.stiffness *= 4
            totals = problem.solve(totals)[0]
        else:  # A flat smile has a density ratio of 1, so flattening always ends the search.
            centre = totals[:, [np.abs(knots.places).argmin()]]
            totals = centre + (totals - centre) * (1 - 0.005 * attempt)
    return Fit(VarianceSpline(ends, knots, totals), given, problem)
