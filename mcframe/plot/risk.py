"""Pictures of risk."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mcframe.exposure.profile import Exposure
from mcframe.market.times import describe
from mcframe.plot.shared import YEARS, axes_for, finish
from mcframe.risk.quoted import QuoteVegas
from mcframe.risk.scenarios import Scenarios
from mcframe.validation import flag, instance_of, is_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STRIKES, _MOST_LABELS = 25, 13


def vega_map(vegas: QuoteVegas, *, ax: Axes | None = None) -> Axes:
    """A heat map of vega by expiry and strike, per volatility point.

    More than 25 strikes are added up in buckets, each named by its lowest.

    Parameters
    ----------
    vegas : QuoteVegas
        One asset's, from :meth:`~mcframe.Greeks.quote_vegas`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> quotes = dict(expiry=1.0, strike=[80, 100, 120], vol=[0.24, 0.2, 0.18])
    >>> smile = mc.LocalVol(mc.VolSurface.from_quotes(market, "ACME", **quotes))
    >>> greeks = mc.MonteCarloPricer(market, {"ACME": smile}).greeks(call, paths=4096)
    >>> ax = mc.plot.vega_map(greeks.quote_vegas()["ACME"])
    """
    strikes = np.unique(instance_of(QuoteVegas)("vegas", vegas).strike)
    strikes = strikes[:: -(-strikes.size // _MOST_STRIKES)]
    times, firsts, rows = np.unique(vegas.time, return_index=True, return_inverse=True)
    cells = rows, np.searchsorted(strikes, vegas.strike, side="right") - 1
    grid = np.full((times.size, strikes.size), np.nan)
    grid[cells] = 0.0
    np.add.at(grid, cells, vegas.values / 100)
    ax, most = axes_for(ax), np.nanmax(np.abs(grid)) or 1.0
    image = ax.imshow(grid, "RdBu", vmin=-most, vmax=most, origin="lower", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="vega per volatility point")
    expiries = (vegas.expiry[k] for k in firsts)
    labels = (
        [f"{x:.4g}" for x in strikes],
        [f"{x:.3g}y" if isinstance(x, float) else describe(x)[:10] for x in expiries],
    )
    for axis, own in zip((ax.xaxis, ax.yaxis), labels, strict=True):
        every = -(-len(own) // _MOST_LABELS)
        axis.set_ticks(range(0, len(own), every), own[::every])
    return finish(ax, "strike", "expiry")


def ladder(scenarios: Scenarios, *, changes: bool = True, ax: Axes | None = None) -> Axes:
    """Each scenario's result, with bars of two standard errors.

    Scenarios that are named by numbers make a line. Those named by pairs make a line for each
    second entry, and any others make a bar chart.

    Parameters
    ----------
    scenarios : Scenarios
        What :meth:`MonteCarloPricer.scenarios` returned.
    changes : bool, default True
        Whether to draw each one's change from the base, or else its value.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> moves = {move: {"ACME.spot": move} for move in (-20, -10, 10, 20)}
    >>> ax = mc.plot.ladder(pricer.scenarios(call, moves))
    """
    instance_of(Scenarios)("scenarios", scenarios)
    results, ax = scenarios.changes if flag("changes", changes) else scenarios, axes_for(ax)
    pairs = {name: name if isinstance(name, tuple) else (name, None) for name in results}
    if all(len(pair) == 2 and is_number(pair[0]) for pair in pairs.values()):
        for line in dict.fromkeys(second for _, second in pairs.values()):
            points = sorted(
                (x, results[k].value, 2 * results[k].stderr)
                for k, (x, own) in pairs.items()
                if own == line
            )
            label = None if line is None else str(line).replace("$", r"\$")
            ax.errorbar(*np.transpose(points), marker="o", markersize=4, label=label)
    else:
        values, errors = np.transpose([(x.value, 2 * x.stderr) for x in results.values()])
        ax.bar(range(len(results)), values, yerr=errors)
        ax.set_xticks(range(len(results)), list(map(str, results)), parse_math=False, usetex=False)
    ax.grid(axis="y", alpha=0.3)
    return finish(ax, "scenario", "change in value" if changes else "value")


def exposure(profile: Exposure, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Expected positive and negative exposure through time, and the potential exposure.

    Each line has a band of two standard errors. The negative exposure is drawn below zero.

    Parameters
    ----------
    profile : Exposure
        From :meth:`~mcframe.MonteCarloPricer.exposure`.
    level : float, default 0.95
        Of the potential exposure.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Examples
    --------
    >>> ax = mc.plot.exposure(pricer.exposure(call, [0.25, 0.5, 0.75], paths=4096))
    """
    times, potential = instance_of(Exposure)("profile", profile).times, profile.pfe(level)
    ax = axes_for(ax)
    lines = {
        f"PFE {100 * level:g}%": (potential, 1),
        "EPE": (profile.epe, 1),
        "ENE": (profile.ene, -1),
    }
    for name, (results, sign) in lines.items():
        values, errors = np.array([(sign * x.value, np.hypot(x.stderr, x.bias)) for x in results]).T
        (line,) = ax.plot(times, values, label=name)
        ax.fill_between(
            times,
            values - 2 * errors,
            values + 2 * errors,
            color=line.get_color(),
            alpha=0.25,
            linewidth=0,
        )
    ax.axhline(0.0, color="0.6", linewidth=0.8)
    return finish(ax, YEARS, "exposure")
