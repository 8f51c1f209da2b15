"""Run a scheme on chosen normals, so that its order can be measured without sampling error."""

import itertools

import numpy as np
from scipy.interpolate import CubicSpline

import mcframe as mc


def make_step(index, steps, normals, *, spot=1.0, carry=0.0):
    """One of ``steps`` equal steps over a year."""
    times = tuple(np.linspace(0.0, 1.0, steps + 1).tolist())
    view = mc.AssetView(spot, spot * np.exp(carry * times[index]), carry)
    return mc.Step(times, index, view, [np.ascontiguousarray(z) for z in normals], None)


def run(scheme, model, normals, *, spot=1.0, carry=0.0):
    """The state after a year, for normals of shape (steps, factors, paths)."""
    steps, _, paths = normals.shape
    state = model.initial_state(mc.AssetView(spot, spot, carry))
    many = isinstance(state, tuple)
    state = tuple(np.full(paths, x) for x in state) if many else np.full(paths, state)
    for index, z in enumerate(normals):
        state = scheme.step(model, state, make_step(index, steps, z, spot=spot, carry=carry))
    return state


def quadrature(nodes, dimensions):
    """Gauss-Hermite points with shape (dimensions, points), and their weights."""
    x, w = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=dimensions))).T
    return x[index], np.prod(w[index] / w.sum(), axis=0)


def expectation(scheme, model, function, start, grid, steps):
    """The mean of ``function`` after a year of a scalar scheme, by backward induction on a grid."""
    (z,), weights = quadrature(8, 1)
    x, values = np.repeat(grid, len(z)), function(grid)
    for index in reversed(range(steps)):
        moved = scheme.step(model, x, make_step(index, steps, [np.tile(z, len(grid))]))
        inside = np.clip(moved, grid[0], grid[-1]).reshape(len(grid), -1)
        values = CubicSpline(grid, values)(inside) @ weights
    return CubicSpline(grid, values)(start)


def coarsened(normals, steps):
    """The same Brownian path in fewer steps."""
    parts = len(normals) // steps
    return normals.reshape(steps, parts, *normals.shape[1:]).sum(axis=1) / np.sqrt(parts)


def order(steps, errors):
    """The slope at which errors fall with the number of steps."""
    return -np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]
