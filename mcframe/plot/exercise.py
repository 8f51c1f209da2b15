"""The picture of a fitted exercise rule."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.forecasts import as_rows
from mcframe.contracts.policy import Policy
from mcframe.contracts.product import Product
from mcframe.contracts.underlyings import UnderlyingLike
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.errors import InputError
from mcframe.market.times import describe
from mcframe.plot.shared import YEARS, axes_for, axis_name, finish, noise_blocks
from mcframe.pricer import MonteCarloPricer
from mcframe.validation import brief, instance_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DOTS_PER_DATE = 200


def _policies(product: Product) -> Iterator[Policy]:
    if isinstance(product, Policy):
        yield product
    for part in product._parts():
        yield from _policies(part)


def _edge(levels: Array, exercised: Array) -> float:
    """The level that best parts exercise, at the start of the arrays, from holding on."""
    score = np.cumsum(np.where(exercised, 1, -1))
    last = int(np.argmax(score))
    is_clear = score[last] > 0 and last + 1 < levels.size
    return float(levels[last : last + 2].mean()) if is_clear else np.nan


def _decisions(policy: Policy, path: SimulatedPath, k: int, underlying: Any) -> Any:
    """The level at one date, and whether the rule exercises there."""
    when = policy.dates[k]
    taken = policy.decide(path, k, policy.terms.exercise_value(path, when), 1.0)[0]
    try:
        if underlying is None:
            level = as_rows(path, policy.terms.variables(path, when, policy.assets)[0])
        else:
            level = path.spot(underlying, when)
    except (IndexError, ValueError) as error:
        raise InputError(
            f"underlying must be one that the product reads at {describe(when)}, "
            f"got {brief(underlying)}"
        ) from error
    return np.broadcast_arrays(level, taken)


def exercise_boundary(
    pricer: MonteCarloPricer,
    product: Product,
    *,
    underlying: UnderlyingLike | None = None,
    paths: int = 2**13,
    ax: Axes | None = None,
) -> Axes:
    """Where the fitted rule exercises and where it holds on, with the boundary between them.

    Each dot is a simulated state, judged as if the trade were still alive. The line is the level
    that parts them best. Where the rule reads more than that level, such as a variance, the dots
    overlap. Of several exercisable legs, the first is drawn.

    Parameters
    ----------
    pricer : MonteCarloPricer
        With the market, the models and the settings to use.
    product : Product
        An :class:`~mcframe.American`, a :class:`~mcframe.Bermudan` or another
        :class:`~mcframe.Exercisable`.
    underlying : str or Underlying, optional
        The vertical axis. By default the product's own, or else the first thing its rule reads.
    paths : int, default 8,192
        The number of paths.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> ax = mc.plot.exercise_boundary(pricer, mc.American("ACME", mc.Put(100), expiry=1.0))
    """
    problem = instance_of(MonteCarloPricer)("pricer", pricer)._problem(product)
    policy = next(_policies(problem.trades[0].product), None)
    if policy is None or not policy.dates:
        raise InputError(f"product must have an exercise date to come, got {brief(product)}")
    if underlying is None:
        underlying = getattr(policy.terms, "underlying", None)
    rows = []
    with np.errstate(all="ignore"):
        for noise in noise_blocks(pricer, problem, paths):
            path = SimulatedPath(problem.simulation, noise)
            rows.append([_decisions(policy, path, k, underlying) for k in range(len(policy.dates))])
    levels, taken = np.concatenate(rows, axis=2).transpose(1, 0, 2)
    exercised, times = taken > 0, np.array([pricer.market.time(when) for when in policy.dates])
    ax = axes_for(ax)
    shown = np.broadcast_to(times[:, None], levels.shape), levels, exercised
    x, y, stops = (array[:, :_DOTS_PER_DATE] for array in shown)
    ax.scatter(x[~stops], y[~stops], s=5, lw=0, color="0.7", label="hold")
    ax.scatter(x[stops], y[stops], s=5, lw=0, color="C1", label="exercise")
    label: str | None = "boundary"
    for order in (np.argsort(levels), np.argsort(-levels)):
        edges = [_edge(a[k], b[k]) for a, b, k in zip(levels, exercised, order, strict=True)]
        if np.isfinite(edges).any():
            ax.plot(times, edges, color="C0", marker=".", linewidth=2, label=label)
            label = None
    name = "first regressor" if underlying is None else axis_name(underlying)
    return finish(ax, YEARS, name, markerscale=2)
