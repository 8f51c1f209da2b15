"""Least-squares calibration of a model to implied volatilities."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.analytic.fourier import checked_at, log_characteristic_of
from mcframe.arrays import Array
from mcframe.calibration.objective import RESOLUTION, Objective, Response
from mcframe.calibration.parameters import Parameters
from mcframe.dynamics.base import Model
from mcframe.errors import AccuracyWarning, InputError
from mcframe.market.fit_report import FitReport, fit_report
from mcframe.market.quotes import Quotes, Terms
from mcframe.market.surface import VolSurface
from mcframe.market.tables import numbers
from mcframe.numerics.implied import log_time_value
from mcframe.validation import NON_NEGATIVE, instance_of, warn, whole


@attrs.frozen
class Calibration:
    """What :func:`calibrate` found. It unpacks as ``model, report``.

    Attributes
    ----------
    model : Model
    report : FitReport
        The model's implied volatility against each quote.
    converged : bool
    at_bounds : tuple of str
        The parameters that ended on a bound, which the quotes probably do not pin down.

    Examples
    --------
    >>> surface = mc.VolSurface.from_quotes(market, "ACME", expiry=1.0, strike=100, vol=0.25)
    >>> model, report = mc.calibrate(mc.BlackScholes(0.2), surface)
    >>> round(model.vol, 6)
    0.25
    """

    model: Any
    report: FitReport
    converged: bool
    at_bounds: tuple[str, ...]
    response: Any = attrs.field(default=None, kw_only=True, eq=False, repr=False)
    """:meta private:"""

    def __iter__(self) -> Iterator[Any]:
        return iter((self.model, self.report))

    def to_frame(self) -> Any:
        """The report as a pandas DataFrame."""
        return self.report.to_frame()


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
    surface: VolSurface,
    *,
    fixed: Iterable[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: Any = None,
    max_steps: int = 200,
) -> Calibration:
    """Fit a model to a surface's quotes, by least squares in implied volatility.

    It fits the quotes themselves, not the smoothed surface, with Fourier prices and SciPy's
    trust-region method. That finds the minimum nearest the start. Tested by recovering known
    parameters, and against QuantLib on DAX quotes.

    Parameters
    ----------
    model : Model
        The starting point: :class:`Heston`, :class:`Bates`, :class:`Merton`, or any model that
        :func:`~mcframe.analytic.fourier_price` takes. Each field that is a number is fitted.
    surface : VolSurface
        Its market gives the forwards. Cash dividends before its last expiry must be escrowed.
    fixed : list of str, optional
        Fields to leave as they are.
    bounds : mapping of str to (low, high), optional
        Built-in models have wide bounds by default.
    weights : array, optional
        Of the squared errors, one for each quote in the order or grid that the surface was given.
        By default they are equal, or the inverse square of each spread in volatility.
    max_steps : int, default 200
        Stopping here gives an :class:`AccuracyWarning`.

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
    from scipy.optimize import least_squares

    log_characteristic_of(instance_of(Model)("model", model))
    quotes = instance_of(VolSurface)("surface", surface).usable_quotes
    parameters, max_steps = Parameters.of(model, fixed, bounds), whole(1)("max_steps", max_steps)
    terms = _modelled_terms(surface)
    weight, resolved = _weights(weights, quotes), _resolved(quotes)
    if not weight[resolved].any():
        raise InputError("calibrate needs at least 1 quote with a time value and a weight above 0")
    function = log_characteristic_of(model.bind(surface.market, surface.asset))
    checked_at(function, float(terms.time[-1]), model)
    scale = 100 * np.sqrt(weight[resolved] / weight[resolved].mean())
    objective = Objective(parameters, surface, terms[resolved], quotes.vol[resolved], scale)
    if not np.isfinite(objective.errors(parameters.start)).all():
        raise InputError(f"calibrate cannot start from {model!r}: it gives no finite prices")
    outcome = least_squares(
        objective.errors,
        parameters.start,
        objective.jacobian,
        bounds=parameters.limits,
        x_scale="jac",
        ftol=1e-7,
        gtol=1e-9,
        max_nfev=max_steps,
    )
    fitted = np.full(resolved.size, np.nan)
    fitted[resolved] = objective.exact_vols(outcome.x)
    report = fit_report(quotes, fitted)
    if not outcome.success:
        warn(
            f"calibrate stopped after max_steps={max_steps} without converging, at {report!r}; "
            "raise it, or fix a parameter",
            AccuracyWarning,
        )
    found = parameters.build(outcome.x)
    at_bounds, response = parameters.at_bounds(outcome.x), Response(objective, outcome.x, resolved)
    return Calibration(found, report, bool(outcome.success), at_bounds, response=response)


def _modelled_terms(surface: VolSurface) -> Terms:
    """The quotes' terms, with an escrow only if the model will be simulated with one."""
    terms, curve = surface.usable_quotes.terms, surface.market.forward_curve(surface.asset)
    if curve.asset.escrowed:
        return terms
    if any(t <= terms.time[-1] + 1e-9 and cash for t, cash in curve.dividends.items()):
        raise InputError(
            f"{surface.asset!r} pays cash dividends that drop its price, which Fourier prices "
            "cannot honour; give the Asset escrowed=True or a dividend_yield, or use LocalVol"
        )
    return attrs.evolve(terms, escrow=np.zeros(terms.time.size))


def _resolved(quotes: Quotes) -> Any:
    """Which quotes are worth enough for a Fourier price to give their volatility."""
    terms = quotes.terms
    values = log_time_value(terms.moneyness, quotes.vol * np.sqrt(terms.time))
    resolved = values > math.log(10 * RESOLUTION)
    if not resolved.all():
        warn(
            f"calibrate leaves out {np.sum(~resolved)} quote(s) worth under 1e-10 of the forward, "
            "too little to give a volatility; their fitted_vol is nan"
        )
    return resolved
