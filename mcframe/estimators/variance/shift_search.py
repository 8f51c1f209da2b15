"""Find, from pilot runs, the shifts of the normals that leave the least variance."""

from __future__ import annotations

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.runner import Runner
from mcframe.engine.sampler import Problem
from mcframe.errors import SimulationError
from mcframe.estimators.nesting import pilot_samples
from mcframe.estimators.variance.directions import Probe, features
from mcframe.running.estimate import FEW_PAID

_WIDTHS = (3.0, 6.0, 12.0)
_MOST_SHIFTS = 4
_MOST_ROUNDS = 6
_SETTLED = 0.3


def _log_sum(terms: Array) -> Array:
    """The log of the sum of exponentials down the first axis."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


@attrs.define
class _Pool:
    """Every pilot path so far. Together they are one sample from the mixture of their laws.

    Nothing is thrown away, so a second region that pays is not forgotten once the first is found.
    """

    problem: Problem
    runner: Runner
    basis: Array
    laws: list[tuple[Array, Array]] = attrs.Factory(list)
    rows: list[Array] = attrs.Factory(list)

    def draw(self, centre: Array, scale: Array, paths: int) -> bool:
        """Add paths. False if the model or payoff cannot be followed that far out."""
        probe = Probe(self.problem, self.basis, centre, scale)
        source = self.problem.source.spawn(f"shift {len(self.laws)}")
        try:
            rows = pilot_samples(probe, source, self.problem.transform, paths, self.runner)
        except SimulationError:
            if not self.laws:
                raise
            return False
        self.laws.append((centre, scale))
        self.rows.append(rows)
        return True

    @property
    def paths(self) -> int:
        return sum(rows.shape[1] for rows in self.rows)

    def paid(self) -> Array:
        return np.count_nonzero(np.hstack(self.rows)[: self.problem.outputs], axis=1) + 0.0

    def costs(self) -> tuple[Array, Array]:
        """The features of the paths that paid, and the log of what each adds to a second moment.

        Each output is taken relative to its own size.
        """
        outputs, every = self.problem.outputs, np.concatenate(self.rows, axis=1)
        every = every[:, every[:outputs].any(axis=0) & np.isfinite(every).all(axis=0)]
        values, points = every[:outputs][every[:outputs].any(axis=1)], every[outputs:]
        densities = [
            np.log(rows.shape[1] / scale.prod())
            - 0.5 * (((points.T - centre) / scale) ** 2).sum(axis=1)
            for (centre, scale), rows in zip(self.laws, self.rows, strict=True)
        ]
        weights = -0.5 * (points**2).sum(axis=0) - _log_sum(np.array(densities))
        with np.errstate(divide="ignore"):
            sizes = np.log(np.abs(values))
        relative = sizes - _log_sum((sizes + weights).T)[:, None]
        return points, weights + _log_sum(2 * relative)


def _terms(shifts: Array, points: Array, costs: Array) -> tuple[Array, Array]:
    """Each path's log cost under an even mixture of shifts, and each shift's share of the path."""
    ratios = np.einsum("kd,dp->kp", shifts, points) - 0.5 * (shifts**2).sum(axis=1)[:, None]
    mixture = _log_sum(ratios)
    return costs - mixture + np.log(len(shifts)), np.exp(ratios - mixture)


def _improved(shifts: Array, points: Array, costs: Array) -> tuple[Array, float]:
    """The nearest minimum of the second moment, and its log there. For one shift it is convex."""
    from scipy.optimize import minimize

    def objective(flat: Array) -> tuple[float, Array]:
        trial = flat.reshape(shifts.shape)
        terms, shares = _terms(trial, points, costs)
        total = _log_sum(terms)
        pull = shares * np.exp(terms - total)
        slope = pull.sum(axis=1)[:, None] * trial - np.einsum("kp,dp->kd", pull, points)
        return float(total), slope.ravel()

    found = minimize(objective, shifts.ravel(), jac=True, method="L-BFGS-B", options={"gtol": 1e-3})
    return found.x.reshape(shifts.shape), found.fun


def _best_shifts(points: Array, costs: Array) -> Array:
    """Add shifts for as long as one more, aimed at the worst path, repays its paths."""
    shifts, moment = _improved(np.zeros((1, len(points))), points, costs)
    while len(shifts) < _MOST_SHIFTS and moment > np.log(1 + 1 / len(shifts)):
        worst = points[:, np.argmax(_terms(shifts, points, costs)[0])]
        more, smaller = _improved(np.vstack([shifts, worst]), points, costs)
        if smaller + np.log(len(more) / len(shifts)) > moment - 0.2:
            break
        shifts, moment = more, smaller
    return shifts


def find_shifts(problem: Problem, runner: Runner, paths: int) -> tuple[Array | None, int]:
    """One shift to a row, or None if nothing ever paid; and the paths that the search took."""
    basis, frequencies = features(problem)
    pool, origin, unit = _Pool(problem, runner, basis), np.zeros(len(basis)), np.ones(len(basis))
    pool.draw(origin, unit, paths)
    random = [not problem.is_certain(output) for output in range(problem.outputs)]
    for width in _WIDTHS:
        reached = pool.draw(origin, 1 + (width - 1) / (1 + frequencies), paths)
        if not reached or pool.paid()[random].min() >= FEW_PAID:
            break
    if not pool.paid().any():
        return None, pool.paths
    tried = origin[None]
    for _ in range(_MOST_ROUNDS):
        shifts = _best_shifts(*pool.costs())
        new = [s for s in shifts if np.linalg.norm(tried - s, axis=1).min() > _SETTLED]
        if not new or not all(pool.draw(shift, unit, paths // len(shifts)) for shift in new):
            break
        tried = np.vstack([tried, new])
    return shifts @ basis, pool.paths
