"""Pictures of what is drawn: points, paths and payoffs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mcframe.contracts.product import Product
from mcframe.contracts.underlyings import UnderlyingLike
from mcframe.engine.paths import Paths
from mcframe.errors import InputError
from mcframe.plot.shared import MOST_PATHS, YEARS, axes_for, axis_name, finish, noise_blocks
from mcframe.pricer import MonteCarloPricer
from mcframe.randomness.base import RandomSource
from mcframe.validation import brief, instance_of, sequence_of, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def path_fan(
    paths: Paths,
    underlying: UnderlyingLike | None = None,
    *,
    lines: int = 12,
    ax: Axes | None = None,
) -> Axes:
    """Some paths, over the median and the bands that hold 50% and 90% of all of them.

    Parameters
    ----------
    paths : Paths
        From :meth:`~mcframe.MonteCarloPricer.simulate`, at two times or more.
    underlying : str or Underlying, optional
        Needed when there are several assets.
    lines : int, default 12
        How many paths to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> ax = mc.plot.path_fan(pricer.simulate(np.linspace(0, 1, 53)))
    """
    times, lines = np.unique(instance_of(Paths)("paths", paths).times), whole(0)("lines", lines)
    if underlying is None and len(paths) != 1:
        raise InputError(f"underlying must be given, as the paths hold {brief(list(paths))}")
    if times.size < 2:
        raise InputError(f"paths must have at least 2 different times, got {times.tolist()}")
    underlying = next(iter(paths)) if underlying is None else underlying
    levels = np.array([paths.spot(underlying, t) for t in times.tolist()])
    lowest, low, median, high, highest = np.quantile(levels, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    ax = axes_for(ax)
    colour = ax.plot(times, median, linewidth=2, zorder=3, label="median")[0].get_color()
    ax.fill_between(times, low, high, color=colour, alpha=0.3, lw=0, label="50% of paths")
    ax.fill_between(times, lowest, highest, color=colour, alpha=0.15, lw=0, label="90% of paths")
    if lines:
        ax.plot(times, levels[:, :lines], color="0.3", linewidth=0.6, alpha=0.6)
    return finish(ax, YEARS, axis_name(underlying), loc="upper left")


def payoff_distribution(
    pricer: MonteCarloPricer,
    product: Product,
    *,
    paths: int = 2**15,
    bins: int = 60,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of what a product pays on each path, discounted, with its mean.

    The scale turns logarithmic if one bar dwarfs many others, as an option's zeros do. Paths are
    plain, whatever the estimator. A continuous barrier weights each path by its survival, and an
    American is extrapolated, so their amounts have the right mean but are not those paid.

    Parameters
    ----------
    pricer : MonteCarloPricer
        With the market, the models and the settings to use.
    product : Product
        The trade.
    paths : int, default 32,768
        The number of paths.
    bins : int, default 60
        The number of equal bins.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> ax = mc.plot.payoff_distribution(pricer, call)
    """
    bins = whole(1, 10_000)("bins", bins)
    problem = instance_of(MonteCarloPricer)("pricer", pricer)._problem(product).as_paid()
    with np.errstate(all="ignore"):
        values = np.concatenate(
            [problem.sample(x)[0] for x in noise_blocks(pricer, problem, paths)]
        )
    mean = values.mean()
    margin = 0.0 if np.ptp(values) > 1e-9 * abs(mean) else 0.5 * max(abs(mean), 1.0)
    counts, edges = np.histogram(values, bins, (values.min() - margin, values.max() + margin))
    ax = axes_for(ax)
    ax.stairs(counts / values.size, edges, fill=True, alpha=0.7)
    ax.axvline(mean, color="0.2", ls="--", lw=1, label=f"mean {mean:.4g}")
    if counts.max() > values.size / 4 and np.count_nonzero(counts) > 10:
        ax.set_yscale("log")
    return finish(ax, "discounted payoff", "share of paths")


def points(
    source: RandomSource,
    *,
    count: int = 256,
    dimensions: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """A source's first points in two dimensions. Of several replicates, the first is drawn.

    Parameters
    ----------
    source : RandomSource
        Where the uniforms come from.
    count : int, default 256
        The number of points.
    dimensions : (int, int), default (0, 1)
        The two that are drawn, numbered from 0.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> ax = mc.plot.points(mc.Sobol(), dimensions=(2, 3))
    """
    stride = instance_of(RandomSource)("source", source).replicates
    count = whole(1, min(MOST_PATHS, source.capacity) // stride)("count", count)
    pair = sequence_of(whole(0))("dimensions", dimensions)
    if len(pair) != 2:
        raise InputError(f"dimensions must be a pair, got {brief(dimensions)}")
    x, y = (source.uniforms(range(count * stride), range(d, d + 1))[0, ::stride] for d in pair)
    ax = axes_for(ax)
    ax.scatter(x, y, s=min(max(2500 / count, 1), 20), lw=0)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    ax.set_title(type(source).__name__, parse_math=False, usetex=False)
    return finish(ax, f"dimension {pair[0]}", f"dimension {pair[1]}")
