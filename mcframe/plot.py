"""Pictures of paths, prices and fits. They need matplotlib: install ``mcframe[plot]``.

Each function draws on ``ax``, or else on a new pyplot figure, and returns the Axes.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from mcframe.calibration.fit import Calibration
from mcframe.engine.paths import Paths
from mcframe.engine.runner import split
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.errors import InputError
from mcframe.estimators.result import Result
from mcframe.market.quotes import FitReport
from mcframe.market.surface import VolSurface
from mcframe.market.times import describe, schedule
from mcframe.numerics.types import Array
from mcframe.pricer import MonteCarloPricer
from mcframe.products.base import Product
from mcframe.products.exercise import Policy
from mcframe.products.underlyings import UnderlyingLike
from mcframe.randomness.base import RandomSource
from mcframe.randomness.noise import SourceNoise
from mcframe.studies import Table
from mcframe.validation import REAL, brief, instance_of, sequence_of, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "convergence",
    "exercise_boundary",
    "multilevel",
    "path_fan",
    "payoff_distribution",
    "points",
    "smile",
]

_MOST_PATHS = 2**22
_DOTS_PER_DATE = 200
_YEARS = "time in years"


def _axes(ax: Axes | None) -> Axes:
    try:
        import matplotlib.axes
    except ImportError as error:
        raise ImportError(
            "mcframe.plot needs matplotlib; install it with: pip install 'mcframe[plot]'"
        ) from error
    if ax is not None:
        return instance_of(matplotlib.axes.Axes)("ax", ax)
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _finish(ax: Axes, x: str, y: str, **legend: Any) -> Axes:
    # Names are the user's: "$" and "_" in one are not mathematics.
    ax.set_xlabel(x, parse_math=False, usetex=False)
    ax.set_ylabel(y, parse_math=False, usetex=False)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize="small", **legend).get_texts():
            text.set_usetex(False)
    return ax


def _name(underlying: Any) -> str:
    return underlying if isinstance(underlying, str) else brief(underlying, 50)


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
    ax = _axes(ax)
    colour = ax.plot(times, median, linewidth=2, zorder=3, label="median")[0].get_color()
    ax.fill_between(times, low, high, color=colour, alpha=0.3, lw=0, label="50% of paths")
    ax.fill_between(times, lowest, highest, color=colour, alpha=0.15, lw=0, label="90% of paths")
    if lines:
        ax.plot(times, levels[:, :lines], color="0.3", linewidth=0.6, alpha=0.6)
    return _finish(ax, _YEARS, _name(underlying), loc="upper left")


def convergence(
    table: Table,
    *,
    level: float = 0.95,
    reference: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The value against paths or steps, in the band of its confidence interval.

    Parameters
    ----------
    table : Table
        From :func:`mcframe.convergence`.
    level : float, default 0.95
    reference : float, optional
        The true value, drawn as a line. By default, the one that the table was given.
    label : str, optional
        For the legend, to tell several tables apart on one Axes.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> ax = mc.plot.convergence(mc.convergence(pricer, call), reference=10.450584)
    """
    if instance_of(Table)("table", table).index == "setup":
        raise InputError("table must come from convergence(), got one from compare()")
    by_paths = table.index == "paths"
    sizes, values = table.columns["paths"] if by_paths else list(table), table.columns["value"]
    low, high = np.transpose([result.confidence_interval(level) for result in table.values()])
    if reference is not None:
        reference = REAL("reference", reference)
    elif "error" in table.columns:
        reference = values[0] - table.columns["error"][0]
    # A legend drops a label that starts with an underscore, and reads a pair of "$" as a formula.
    name = "value" if label is None else str(label).replace("$", r"\$")
    name = f" {name}" if name.startswith("_") else name
    name += f", {100 * level:g}% band" if np.isfinite(low).any() else ""
    ax = _axes(ax)
    colour = ax.plot(sizes, values, marker="o", label=name)[0].get_color()
    ax.fill_between(sizes, low, high, color=colour, alpha=0.2, lw=0)
    if reference is not None:
        is_new = "reference" not in ax.get_legend_handles_labels()[1]
        ax.axhline(reference, color="0.2", ls="--", lw=1, label="reference" if is_new else None)
    ax.set_xscale("log", base=2)
    if not by_paths:
        ax.xaxis.set_major_formatter("{x:g}")
    ax.ticklabel_format(axis="y", useOffset=False)
    return _finish(ax, "paths" if by_paths else "steps a year", "value")


def _blocks(pricer: MonteCarloPricer, problem: Any, paths: int) -> Iterator[SourceNoise]:
    count = range(whole(2, _MOST_PATHS)("paths", paths))
    pricer.source.check_request(count, range(0))
    return (
        SourceNoise(pricer.source, pricer.transform, x) for x in split(count, problem.block_size)
    )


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
    product : Product
    paths : int, default 32,768
    bins : int, default 60
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> ax = mc.plot.payoff_distribution(pricer, call)
    """
    bins = whole(1, 10_000)("bins", bins)
    problem = instance_of(MonteCarloPricer)("pricer", pricer)._problem(product)
    with np.errstate(all="ignore"):
        values = np.concatenate([problem.sample(x)[0] for x in _blocks(pricer, problem, paths)])
    mean = values.mean()
    margin = 0.0 if np.ptp(values) > 1e-9 * abs(mean) else 0.5 * max(abs(mean), 1.0)
    counts, edges = np.histogram(values, bins, (values.min() - margin, values.max() + margin))
    ax = _axes(ax)
    ax.stairs(counts / values.size, edges, fill=True, alpha=0.7)
    ax.axvline(mean, color="0.2", ls="--", lw=1, label=f"mean {mean:.4g}")
    if counts.max() > values.size / 4 and np.count_nonzero(counts) > 10:
        ax.set_yscale("log")
    return _finish(ax, "discounted payoff", "share of paths")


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
    product : Product
        An :class:`~mcframe.American`, a :class:`~mcframe.Bermudan` or another
        :class:`~mcframe.Exercisable`.
    underlying : str or Underlying, optional
        The vertical axis. By default the product's own, or else the first thing its rule reads.
    paths : int, default 8,192
    ax : matplotlib.axes.Axes, optional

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
        for noise in _blocks(pricer, problem, paths):
            path = SimulatedPath(problem.simulation, noise)
            rows.append([_decisions(policy, path, k, underlying) for k in range(len(policy.dates))])
    levels, taken = np.concatenate(rows, axis=2).transpose(1, 0, 2)
    exercised, times = taken > 0, np.array([pricer.market.time(when) for when in policy.dates])
    ax = _axes(ax)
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
    name = "first regressor" if underlying is None else _name(underlying)
    return _finish(ax, _YEARS, name, markerscale=2)


def _decisions(policy: Policy, path: SimulatedPath, k: int, underlying: Any) -> Any:
    """The level at one date, and whether the rule exercises there."""
    when = policy.dates[k]
    taken = policy.decide(path, k, policy.terms.exercise_value(path, when), 1.0)[0]
    try:
        if underlying is None:
            level = policy._regressors(path, when, policy.assets)[0]
        else:
            level = path.spot(underlying, when)
    except (IndexError, ValueError) as error:
        raise InputError(
            f"underlying must be one that the product reads at {describe(when)}, "
            f"got {brief(underlying)}"
        ) from error
    return np.broadcast_arrays(level, taken)


def smile(
    fit: VolSurface | Calibration | FitReport,
    *,
    expiries: Iterable[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Quoted implied volatilities as dots, with any bid and ask, and the fitted ones as lines.

    Parameters
    ----------
    fit : VolSurface, Calibration or FitReport
        A surface is drawn between its quotes too.
    expiries : list of times, optional
        Some of the quoted expiries, as they were given. By default, all.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> quotes = dict(expiry=1.0, strike=[80, 100, 120], vol=[0.26, 0.21, 0.19])
    >>> ax = mc.plot.smile(mc.VolSurface.from_quotes(market, "ACME", **quotes))
    """
    report = fit.report if isinstance(fit, VolSurface | Calibration) else fit
    if not isinstance(report, FitReport):
        raise InputError(f"fit must be a VolSurface, Calibration or FitReport, got {brief(fit)}")
    quoted = dict(zip(report.expiry, report.time.tolist(), strict=True))
    chosen = list(quoted) if expiries is None else schedule("expiries", expiries)
    if unknown := [when for when in chosen if when not in quoted]:
        raise InputError(f"expiries must be among {brief(list(quoted))}, got {brief(unknown)}")
    ax = _axes(ax)
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0.0, 0.85, len(chosen)))
    for when, colour in zip(chosen, colours, strict=True):
        rows = report.time == quoted[when]
        strikes, vols, fitted = (
            report.strike[rows],
            report.quoted_vol[rows],
            report.fitted_vol[rows],
        )
        ax.plot(strikes, 100 * vols, "o", color=colour, markersize=4)
        ax.vlines(strikes, 100 * report.bid_vol[rows], 100 * report.ask_vol[rows], color=colour)
        if isinstance(fit, VolSurface):
            strikes = np.linspace(strikes.min(), strikes.max(), 101)
            fitted = fit.vol(expiry=when, strike=strikes)
        label = f"{when:.3g}y" if isinstance(when, float) else describe(when)
        ax.plot(strikes, 100 * fitted, color=colour, label=label)
    columns = 1 + (len(chosen) - 1) // 8
    return _finish(ax, "strike", "implied volatility in %", title="expiry", ncols=columns)


def multilevel(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each level's paths, variance per path and size of mean, on a logarithmic scale.

    From level 1 on, the slope of the means is the scheme's weak order, and that of the variances
    about twice its strong order. The bars are two standard errors.

    Parameters
    ----------
    result : Result
        From a pricer with the estimator :class:`~mcframe.Multilevel`.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> pricer = attrs.evolve(pricer, discretization=mc.Milstein(64), estimator=mc.Multilevel())
    >>> ax = mc.plot.multilevel(pricer.price(call, tolerance=0.01))
    """
    levels = instance_of(Result)("result", result).diagnostics.get("levels")
    if not levels:
        raise InputError(f"result must come from the estimator Multilevel(), got {result!r}")
    column = {key: np.array([level[key] for level in levels]) for key in levels[0]}
    x, ax = column["level"], _axes(ax)
    ax.plot(x, column["paths"], marker="s", label="paths")
    ax.plot(x, column["variance"], marker="^", label="variance per path")
    ax.errorbar(x, np.abs(column["mean"]), 2 * column["stderr"], marker="o", label="size of mean")
    ax.set_yscale("log")
    ax.set_xticks(x)
    ax.grid(axis="y", alpha=0.3)
    return _finish(ax, f"level, from {column['steps'][0]:,} to {column['steps'][-1]:,} steps", "")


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
    count : int, default 256
    dimensions : (int, int), default (0, 1)
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> ax = mc.plot.points(mc.Sobol(), dimensions=(2, 3))
    """
    stride = instance_of(RandomSource)("source", source).replicates
    count = whole(1, min(_MOST_PATHS, source.capacity) // stride)("count", count)
    pair = sequence_of(whole(0))("dimensions", dimensions)
    if len(pair) != 2:
        raise InputError(f"dimensions must be a pair, got {brief(dimensions)}")
    x, y = (source.uniforms(range(count * stride), range(d, d + 1))[0, ::stride] for d in pair)
    ax = _axes(ax)
    ax.scatter(x, y, s=min(max(2500 / count, 1), 20), lw=0)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    ax.set_title(type(source).__name__, parse_math=False, usetex=False)
    return _finish(ax, f"dimension {pair[0]}", f"dimension {pair[1]}")
