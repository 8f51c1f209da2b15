"""Least-squares calibration of a model to implied volatilities."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.analytic.fourier import checked_at, lewis_price, log_characteristic_of
from mcframe.arrays import Array
from mcframe.calibration.parameters import Parameters
from mcframe.calibration.quadrature import SharedQuadrature
from mcframe.dynamics.base import Model
from mcframe.errors import AccuracyWarning, InputError
from mcframe.market.quote_forms import numbers
from mcframe.market.quotes import FitReport, Quotes, Terms, fit_report
from mcframe.market.surface import VolSurface
from mcframe.numerics.implied import implied_deviation, log_time_value, log_vega
from mcframe.validation import NON_NEGATIVE, instance_of, warn, whole

_RESOLUTION = 1e-11
"""The least time value, as a share of the forward, that stands clear of quadrature error."""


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

    def __iter__(self) -> Iterator[Any]:
        return iter((self.model, self.report))

    def to_frame(self) -> Any:
        """The report as a pandas DataFrame."""
        return self.report.to_frame()


@attrs.define
class _Objective:
    """Weighted volatility errors, and their derivatives in the parameters."""

    parameters: Parameters
    surface: VolSurface
    terms: Terms
    quoted: Array
    scale: Array
    _last: tuple[Array, Array, Array] | None = None

    @functools.cached_property
    def _moneyness(self) -> tuple[Array, Array, Array]:
        return self.terms.pure_moneyness, self.terms.moneyness, self.terms.log_pure_share

    @functools.cached_property
    def _quadratures(self) -> list[SharedQuadrature]:
        time, k = self.terms.time, self._moneyness[0]
        return [
            SharedQuadrature(t, k[time == t], math.sqrt(t) * np.median(self.quoted[time == t]))
            for t in np.unique(time).tolist()
        ]

    def _function(self, values: Array) -> Any:
        model = self.parameters.build(values)
        return log_characteristic_of(model.bind(self.surface.market, self.surface.asset))

    def _time_values(self, values: Array, adapt: bool) -> Array:
        """NaN for parameters that the model refuses, from which the search then backs away."""
        try:
            function = self._function(values)
        except InputError:
            return np.full(self.quoted.size, np.nan)
        with np.errstate(all="ignore"):
            parts = [rule.correction(function, adapt=adapt) for rule in self._quadratures]
        variance = np.concatenate([np.full(rest.size, variance) for variance, rest in parts])
        black = np.exp(log_time_value(self._moneyness[0], np.sqrt(variance)))
        return black + np.concatenate([rest for _, rest in parts])

    def _deviations(self, time_values: Array) -> Array:
        pure_k, k, shift = self._moneyness
        most = (1 - _RESOLUTION) * np.exp(-np.abs(pure_k) / 2)
        return implied_deviation(k, np.log(np.clip(time_values, _RESOLUTION, most)) + shift)

    def errors(self, values: Array) -> Array:
        time_values = self._time_values(values, adapt=True)
        deviations = self._deviations(time_values)
        self._last = values.copy(), time_values, deviations
        return self.scale * (deviations / np.sqrt(self.terms.time) - self.quoted)

    def jacobian(self, values: Array) -> Array:
        """Differences of prices over vega, so that no volatility is implied."""
        if self._last is None or not np.array_equal(self._last[0], values):
            self.errors(values)
        _, base, deviations = self._last  # type: ignore[misc]
        _, k, shift = self._moneyness
        per_price = self.scale * np.exp(shift - log_vega(k, deviations)) / np.sqrt(self.terms.time)
        columns = []
        for unit, value, high in zip(
            np.eye(values.size), values, self.parameters.limits[1], strict=True
        ):
            size = 1e-6 * max(abs(value), 0.1)
            for step in (size, -size)[int(value + size > high) :]:
                slope = (self._time_values(values + step * unit, adapt=False) - base) / step
                if np.isfinite(slope).all():
                    break
            columns.append(np.nan_to_num(slope) * np.where(base > _RESOLUTION, per_price, 0.0))
        return np.transpose(columns)

    def exact_vols(self, values: Array) -> Array:
        """By the adaptive integral, so that the report does not rest on the shared one."""
        function, time_values = self._function(values), []
        for rule in self._quadratures:
            strikes = np.exp(rule.moneyness)
            at_expiry = checked_at(function, rule.time, self.parameters.model)
            calls = lewis_price(at_expiry, 1.0, strikes, True)
            time_values.append((calls - np.maximum(1 - strikes, 0.0)) / np.sqrt(strikes))
        return self._deviations(np.concatenate(time_values)) / np.sqrt(self.terms.time)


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
    objective = _Objective(parameters, surface, terms[resolved], quotes.vol[resolved], scale)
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
    return Calibration(found, report, bool(outcome.success), parameters.at_bounds(outcome.x))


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
    resolved = values > math.log(10 * _RESOLUTION)
    if not resolved.all():
        warn(
            f"calibrate leaves out {np.sum(~resolved)} quote(s) worth under 1e-10 of the forward, "
            "too little to give a volatility; their fitted_vol is nan"
        )
    return resolved
