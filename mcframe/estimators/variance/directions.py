"""Directions among a path's normals, stated by time step whatever the path construction."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.sampler import Problem, Sampler, block_size_for
from mcframe.engine.simulation import Simulation
from mcframe.errors import InputError
from mcframe.market.correlation import SHORT_RATE
from mcframe.numerics.matrices import combine_rows
from mcframe.randomness.constructions import Incremental
from mcframe.randomness.noise import HeldNoise, Noise
from mcframe.validation import REAL, brief, is_number, label, mapping_of, sequence_of

_COLUMNS = 1024
_MOST_FEATURES, _MOST_WAVES, _MOST_COORDINATES = 16, 6, 64


def weights_like(name: str, value: Any) -> Any:
    """A check for a mapping from asset to number, a list of numbers, or a list of such lists."""
    if isinstance(value, Mapping):
        return mapping_of(label, REAL, at_least=1)(name, value)
    rows = sequence_of(lambda at, x: (REAL if is_number(x) else sequence_of(REAL))(at, x))(
        name, value
    )
    if len({np.shape(row) for row in rows}) > 1:
        raise InputError(f"{name} must have rows of one length, got {brief(value)}")
    return rows


def _unit_rows(first: int, count: int, dimensions: range) -> Array:
    return np.eye(len(dimensions), count, dimensions.start - first)


def _in_noise(simulation: Simulation, by_step: Array) -> Array:
    """Vectors of shape (steps, factors) in the noise's own dimensions, less any trailing zeros.

    A construction is orthogonal, so its transpose takes a vector there. That is found by handing
    it unit vectors in place of paths.
    """
    construction, times = simulation.setup.construction, simulation.draw_times
    ranked = by_step
    if type(construction) is not Incremental:
        ranked = np.zeros(by_step.shape)
        for first in range(0, simulation.steps, _COLUMNS):
            count = min(_COLUMNS, simulation.steps - first)
            rows = construction.steps(times, 1, functools.partial(_unit_rows, first, count))
            matrix = np.concatenate(list(rows))
            ranked[:, first : first + count] = np.einsum("vsf,sr->vrf", by_step, matrix)
    flat = ranked.reshape(len(ranked), -1)
    used = np.flatnonzero(np.abs(flat).max(axis=0) > 1e-13 * np.abs(flat).max())
    return flat[:, : used.max(initial=0) + 1]


def _terminal(name: str, simulation: Simulation, weights: Mapping[str, float] | None) -> Array:
    driven = simulation.driven
    if weights is None:
        weights = {next((asset for asset in driven if asset != SHORT_RATE), driven[0]): 1.0}
    root = simulation.price_correlation_root
    loadings = np.zeros(simulation.factors)
    for asset, weight in weights.items():
        if asset not in driven:
            raise InputError(
                f"{name} names {asset!r}, but the Brownian motions of this run are those of "
                f"{brief(driven)}"
            )
        rows = np.eye(len(driven)) if root is None else root
        loadings[: len(driven)] += weight * rows[driven.index(asset)]
    times = simulation.times
    return np.outer(np.sqrt(np.diff(times) / times[-1]), loadings)


def vector(name: str, problem: Problem, weights: Any) -> Array:
    """What :func:`weights_like` accepts, in the noise's dimensions.

    None stands for the first asset's terminal Brownian value, or for a function's first argument.
    """
    simulation: Simulation | None = getattr(problem, "simulation", None)
    if simulation is None:
        if weights is None:
            return np.ones(1)
        if np.shape(weights) != (problem.dimensions,):
            raise InputError(
                f"{name} must be a list with one number for each of the {problem.dimensions} "
                f"dimensions, got {brief(weights)}"
            )
        return np.array(weights)
    if weights is None or isinstance(weights, Mapping):
        return _in_noise(simulation, _terminal(name, simulation, weights)[None])[0]
    given, steps, factors = np.array(weights), simulation.steps, simulation.factors
    if given.ndim == 1 and given.size % factors == 0:
        given = given.reshape(-1, factors)
    if given.shape[1:] != (factors,) or steps % len(given):
        raise InputError(
            f"{name} must have one number for each step and Brownian factor, with shape "
            f"{(steps, factors)}; got shape {np.shape(weights)}"
        )
    parts = steps // len(given)
    return _in_noise(simulation, np.repeat(given, parts, axis=0)[None] / np.sqrt(parts))[0]


def features(problem: Problem) -> tuple[Array, Array]:
    """A few orthonormal directions that hold a path's broad shape, and each one's frequency.

    Fitting in these, and not in every dimension, keeps a pilot run's noise out of the fit.
    """
    simulation: Simulation | None = getattr(problem, "simulation", None)
    if simulation is None:
        count = min(problem.dimensions, _MOST_COORDINATES)
        return np.eye(count), np.zeros(count)
    times, factors = np.array(simulation.times), simulation.factors
    waves = min(max(_MOST_FEATURES // factors, 1), _MOST_WAVES, simulation.steps)
    phases = np.pi * (times[1:] + times[:-1]) / (2 * times[-1])
    shapes, _ = np.linalg.qr(
        np.cos(np.outer(phases, range(waves))) * np.diff(times)[:, None] ** 0.5
    )
    by_step = np.einsum("sw,fg->wfsg", shapes, np.eye(factors))
    basis = _in_noise(simulation, by_step.reshape(waves * factors, -1, factors))
    return basis, np.repeat(np.arange(waves), factors)


@attrs.frozen(eq=False)
class _Moved(HeldNoise):
    """Its rows are moved as they are read, while they are in the cache."""

    directions: Array
    amounts: Array

    def normals(self, dimensions: range) -> Array:
        own = self.directions[:, dimensions.start : dimensions.stop]
        if own.shape[1] < len(dimensions):
            own = np.pad(own, ((0, 0), (0, len(dimensions) - own.shape[1])))
        rows = combine_rows(own.T, self.amounts)
        rows += super().normals(dimensions)
        return rows


def moved(noise: Noise, normals: Array, directions: Array, amounts: Array) -> Noise:
    """Noise whose first normals are moved, on each path, by some amount along each direction."""
    return _Moved(noise, normals, directions, amounts)


def block_size_moving(block_size: int, directions: Array) -> int:
    """A block size that leaves room for what :func:`moved` holds."""
    return min(block_size, block_size_for(4 * directions.shape[-1]))


@attrs.frozen(eq=False)
class Probe(Sampler):
    """A problem's outputs and then its features, when those are drawn from another normal law."""

    problem: Problem
    basis: Array
    centre: Array
    scale: Array

    @property
    def block_size(self) -> int:
        return block_size_moving(self.problem.block_size, self.basis)

    def sample(self, noise: Noise) -> Array:
        normals = noise.normals(range(self.basis.shape[1]))
        plain = combine_rows(self.basis, normals)
        drawn = self.centre[:, None] + self.scale[:, None] * plain
        samples = self.problem.sample(moved(noise, normals, self.basis, drawn - plain))
        return np.concatenate([samples[: self.problem.outputs], drawn])
