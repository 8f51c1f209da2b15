"""Least-squares calibration of a model to implied volatilities."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.analytic.fourier import checked_at, log_characteristic_of
from mcframe.arrays import Array
from mcframe.calibration.objective import RESOLUTION, Objective, Response
from mcframe.calibration.outcome import Calibration, concluded, minimised
from mcframe.calibration.parameters import Parameters
from mcframe.calibration.rates import RateQuotes, fit_rate_model
from mcframe.calibration.simulated import Simulated, alone
from mcframe.dynamics.base import Model, ShortRateModel
from mcframe.errors import InputError
from mcframe.market.fit_report import fit_report
from mcframe.market.quotes import Quotes, Terms
from mcframe.market.surface import VolSurface
from mcframe.market.tables import numbers
from mcframe.numerics.implied import log_time_value
from mcframe.numerics.normal import inverse_normal
from mcframe.pricer import MonteCarloPricer
from mcframe.validation import NON_NEGATIVE, brief, instance_of, warn, whole

_PATHS, _LEAST_PAYING = 2**16, 64


def _weights(weights: Any, quotes: Quotes) -> Array:
    if weights is None:
        return quotes.uncertainty**-2.0
    given = numbers("weights", weights).ravel()
    rows = 1 + max([quotes.row.max(), *(quote.row for quote in quotes.dropped)])
    if given.size != rows:
        raise InputError(
            f"weights must have one entry for each of the {rows} quotes that the surface was "
            f"given, got {given.size}"
        )
    for end in given[quotes.row].min(), given[quotes.row].max():
        NON_NEGATIVE("each of weights", end)
    return given[quotes.row]


def calibrate(
    model: Model,
    surface: VolSurface | RateQuotes,
    *,
    fixed: Iterable[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: Any = None,
    max_steps: int = 200,
    paths: int | None = None,
) -> Calibration:
    """Fit a model to a surface's quotes, by least squares in implied volatility.

    It fits the quotes themselves, not the smoothed surface, by SciPy's trust-region method. That
    finds the minimum nearest the start. Prices come from the model's characteristic function, or
    else from Monte Carlo on the same draws for every trial, with adjoint gradients. Tested by
    recovering known parameters, and against QuantLib on DAX quotes.

    Parameters
    ----------
    model : Model
        The starting point: any model of one asset or of the short rate. Each field that is a number
        is fitted, and in a built-in model each number of a field by period.
    surface : VolSurface or RateQuotes
        The quotes, with the market that gives their forwards. Caps and swaptions have formulas
        under :class:`HullWhite` and :class:`G2`. Under :class:`LiborMarketModel` an approximate one
        is corrected by a simulation.
    fixed : list of str, optional
        Fields, or single entries such as ``"theta[1]"``, to leave as they are.
    bounds : mapping of str to (low, high), optional
        Built-in models have wide bounds by default. Naming a field that holds several numbers, or
        one of them such as ``"model.vol"``, has them fitted too.
    weights : array, optional
        Of the squared errors, one for each quote in the order or grid that the surface was given.
        By default they are equal, or the inverse square of each spread in volatility.
    max_steps : int, default 200
        Stopping here gives an :class:`AccuracyWarning`.
    paths : int, optional
        Fit by Monte Carlo on this many paths. By default 65,536, where there is no formula.

    Returns
    -------
    Calibration
        It unpacks as ``model, report``.

    Examples
    --------
    >>> vols = [[0.26, 0.21, 0.18], [0.245, 0.21, 0.185]]
    >>> surface = mc.VolSurface.from_grid(
    ...     market, "ACME", vols, expiries=[0.5, 1.0], strikes=[80, 100, 120]
    ... )
    >>> start = mc.Heston(v0=0.04, kappa=2.0, theta=0.04, vol_of_vol=0.5, rho=-0.5)
    >>> heston, report = mc.calibrate(start, surface, fixed=["kappa"])
    >>> heston.kappa, report.rms_error < 0.002
    (2.0, True)
    """
    instance_of(Model)("model", model)
    parameters, max_steps = Parameters.of(model, fixed, bounds), whole(1)("max_steps", max_steps)
    paths = paths if paths is None else whole(1024)("paths", paths)
    if isinstance(model, ShortRateModel) != isinstance(surface, RateQuotes):
        raise InputError(
            "calibrate fits a short-rate model to RateQuotes, and an asset's to a VolSurface; got "
            f"{brief(model)} and {brief(surface, 60)}"
        )
    if isinstance(surface, RateQuotes):
        return fit_rate_model(parameters, surface, weights, max_steps, paths)
    quotes = instance_of(VolSurface)("surface", surface).usable_quotes
    if paths is None and not _has_formula(model, surface):
        paths = _PATHS
    weight, resolved = _weights(weights, quotes), _resolved(quotes, paths)
    if not weight[resolved].any():
        raise InputError("calibrate needs at least 1 quote with a time value and a weight above 0")
    scale = 100 * np.sqrt(weight[resolved] / weight[resolved].mean())
    terms = _modelled_terms(surface, paths is None)[resolved]
    common = parameters, surface, terms, quotes.vol[resolved], scale
    objective = Objective(*common)
    if paths:
        market = alone(surface.market, surface.asset)
        scheme = model.bind(market, surface.asset).default_scheme()
        pricer = MonteCarloPricer(market, {surface.asset: model}, discretization=scheme)
        objective = simulated = Simulated(*common, pricer=pricer, paths=paths)
        simulated.checked_time_values(parameters.start)
    else:
        function = log_characteristic_of(model.bind(surface.market, surface.asset))
        checked_at(function, float(terms.time[-1]), model)
    outcome = minimised(objective, parameters, max_steps, 1e-4 if paths else 1e-7)
    fitted = np.full(resolved.size, np.nan)
    fitted[resolved] = objective.exact_vols(outcome.x)
    labels = [
        f"strike {k:g} at time {t:.3g}" for k, t in zip(terms.strike, terms.time, strict=True)
    ]
    response = Response(objective, outcome.x, resolved)
    return concluded(outcome, parameters, fit_report(quotes, fitted), labels, response)


def _has_formula(model: Model, surface: VolSurface) -> bool:
    """One that holds on this market. Cash dividends that drop the price break it."""
    curve, last = surface.market.forward_curve(surface.asset), surface.usable_quotes.terms.time[-1]
    if not curve.asset.escrowed and any(x and t <= last + 1e-9 for t, x in curve.dividends.items()):
        return False
    try:
        with np.errstate(all="ignore"):
            log_characteristic_of(model.bind(surface.market, surface.asset))(np.array([-0.5j]), 1.0)
    except InputError:
        return False
    return True


def _modelled_terms(surface: VolSurface, by_formula: bool) -> Terms:
    """The quotes' terms, with an escrow only where a formula prices the rest."""
    terms, curve = surface.usable_quotes.terms, surface.market.forward_curve(surface.asset)
    if by_formula and curve.asset.escrowed:
        return terms
    return attrs.evolve(terms, escrow=np.zeros(terms.time.size))


def _resolved(quotes: Quotes, paths: int | None) -> Any:
    """Which quotes are worth enough for a price to give their volatility."""
    terms = quotes.terms
    deviations = quotes.vol * np.sqrt(terms.time)
    if paths:
        resolved = np.abs(terms.moneyness) < -inverse_normal(_LEAST_PAYING / paths) * deviations
        cause = f"on which fewer than {_LEAST_PAYING} of {paths:,} paths would pay"
    else:
        resolved = log_time_value(terms.moneyness, deviations) > math.log(10 * RESOLUTION)
        cause = "worth under 1e-10 of the forward, too little to give a volatility"
    if not resolved.all():
        warn(f"calibrate leaves out {np.sum(~resolved)} quote(s) {cause}; their fitted_vol is nan")
    return resolved
