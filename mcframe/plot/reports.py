"""Pictures of finished studies and fits."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from mcframe.calibration.outcome import Calibration
from mcframe.errors import InputError
from mcframe.market.fit_report import FitReport
from mcframe.market.surface import VolSurface
from mcframe.market.times import describe, schedule
from mcframe.plot.shared import axes_for, finish
from mcframe.running.result import Result
from mcframe.studies import Table
from mcframe.validation import REAL, brief, instance_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax = axes_for(ax)
    colour = ax.plot(sizes, values, marker="o", label=name)[0].get_color()
    ax.fill_between(sizes, low, high, color=colour, alpha=0.2, lw=0)
    if reference is not None:
        is_new = "reference" not in ax.get_legend_handles_labels()[1]
        ax.axhline(reference, color="0.2", ls="--", lw=1, label="reference" if is_new else None)
    ax.set_xscale("log", base=2)
    if not by_paths:
        ax.xaxis.set_major_formatter("{x:g}")
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, "paths" if by_paths else "steps a year", "value")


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
        Where to draw. By default, a new figure.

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
    ax = axes_for(ax)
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
    return finish(ax, "strike", "implied volatility in %", title="expiry", ncols=columns)


def multilevel(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each level's paths, variance per path and size of mean, on a logarithmic scale.

    From level 1 on, the slope of the means is the scheme's weak order, and that of the variances
    about twice its strong order. The bars are two standard errors.

    Parameters
    ----------
    result : Result
        From a pricer with the estimator :class:`~mcframe.Multilevel`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> pricer = attrs.evolve(pricer, discretization=mc.Milstein(64), estimator=mc.Multilevel())
    >>> ax = mc.plot.multilevel(pricer.price(call, tolerance=0.01))
    """
    levels = instance_of(Result)("result", result).diagnostics.get("levels")
    if not levels:
        raise InputError(f"result must come from the estimator Multilevel(), got {result!r}")
    column = {key: np.array([level[key] for level in levels]) for key in levels[0]}
    x, ax = column["level"], axes_for(ax)
    ax.plot(x, column["paths"], marker="s", label="paths")
    ax.plot(x, column["variance"], marker="^", label="variance per path")
    ax.errorbar(x, np.abs(column["mean"]), 2 * column["stderr"], marker="o", label="size of mean")
    ax.set_yscale("log")
    ax.set_xticks(x)
    ax.grid(axis="y", alpha=0.3)
    return finish(ax, f"level, from {column['steps'][0]:,} to {column['steps'][-1]:,} steps", "")
