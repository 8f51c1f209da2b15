"""Quotes of caps and swaptions, and the fit of a rate model to them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.analytic.lognormal import black
from mcframe.arrays import Array
from mcframe.calibration.outcome import Calibration, concluded, minimised
from mcframe.calibration.parameters import Parameters
from mcframe.calibration.rate_formulas import bachelier, has_formula, model_price, worth
from mcframe.contracts.floating import value_of
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.display import pandas
from mcframe.errors import InputError, SimulationError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import describe
from mcframe.overrides import is_ours
from mcframe.pricer import MonteCarloPricer
from mcframe.products.rates.swaps import RateOption
from mcframe.validation import (
    NON_NEGATIVE,
    POSITIVE,
    brief,
    checked,
    checked_number,
    instance_of,
    one_of,
    quietly,
    sequence_of,
    warn,
)

_PATHS = 2**15


def _instrument(name: str, value: Any) -> Any:
    if not hasattr(value, "rate_options"):
        raise InputError(f"{name} must be a Cap, a Floor or a Swaption, got {brief(value)}")
    return value


def _label(trade: Any) -> str:
    start, end = (describe(trade.schedule[k]) for k in (0, -1))
    return f"the {type(trade).__name__} from {start} to {end} at {trade.strike:g}"


@attrs.frozen(repr=False)
class RateQuotes:
    """Implied volatilities of caps, floors and swaptions, for :func:`calibrate`.

    A cap's is the one volatility that prices all its caplets; those already set are left out. A
    caplet on an overnight rate counts its time to a third of the way through its period.

    Parameters
    ----------
    market : Market
        With the curves and indices.
    instruments : list of Cap, Floor or Swaption
        The quoted trades.
    vols : list of float
        One for each, as a decimal: a normal volatility of 85 basis points is 0.0085.
    kind : {"normal", "lognormal"}
        Whether they are Bachelier's or Black's.
    shift : float, default 0
        Added to the rate and the strike in Black's formula, as a decimal.

    Examples
    --------
    >>> swaptions = [mc.Swaption(range(start, 6), 0.04) for start in (1, 2, 3)]
    >>> quotes = mc.RateQuotes(mc.Market(0.04), swaptions, [0.0100, 0.0095, 0.0090])
    >>> start = mc.HullWhite(0.03, {1: 0.01, 2: 0.01, 3: 0.01})
    >>> model, report = mc.calibrate(start, quotes, fixed=["mean_reversion"])
    >>> report.rms_error < 1e-8
    True
    """

    market: Market = attrs.field(converter=checked(instance_of(Market)))
    instruments: Sequence[Any] = attrs.field(converter=checked(sequence_of(_instrument)))
    vols: Sequence[float] = attrs.field(converter=checked(sequence_of(POSITIVE)))
    kind: str = attrs.field(
        converter=checked(one_of("normal", "lognormal")), default="normal", kw_only=True
    )
    shift: float = attrs.field(converter=checked_number(NON_NEGATIVE), default=0.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if len(self.vols) != len(self.instruments):
            raise InputError(
                f"RateQuotes.vols must have one entry for each of the {len(self.instruments)} "
                f"instruments, got {len(self.vols)}"
            )
        if self.shift and self.kind == "normal":
            raise InputError(f"RateQuotes.shift is for kind='lognormal', got {self.shift:g}")
        if self.kind == "normal" and max(self.vols) > 0.05:
            warn(
                f"RateQuotes has a normal volatility of {max(self.vols):g}, or "
                f"{1e4 * max(self.vols):g} "
                "basis points. Is it a decimal, and kind= right?"
            )
        if self.kind == "lognormal" and not 0.02 < max(self.vols) < 5:
            warn(
                f"RateQuotes has lognormal volatilities up to {max(self.vols):g}. Are they "
                "decimals, and kind= right?"
            )
        for trade, (_, rates, strikes, *_) in zip(self.instruments, self._terms, strict=True):
            if self.kind == "lognormal" and (lowest := min(*rates, *strikes)) + self.shift <= 0:
                raise InputError(
                    f"{_label(trade)} has a rate or strike of {lowest:.4g}, which a lognormal "
                    "volatility cannot price; give a larger shift, or kind='normal'"
                )

    def __repr__(self) -> str:
        return f"RateQuotes({len(self.vols)} {self.kind} volatilities)"

    @functools.cached_property
    def options(self) -> list[list[RateOption]]:
        """:meta private:"""
        found = [list(x.bind(self.market).rate_options(self.market)) for x in self.instruments]
        if [] in found:
            raise InputError(
                f"{_label(self.instruments[found.index([])])} has no option left to quote"
            )
        return found

    @functools.cached_property
    def _terms(self) -> list[Array]:
        def terms(x: RateOption) -> tuple[float, ...]:
            annuity, time = worth(self.market, x.annuity), x.expiry + (x.until - x.expiry) / 3
            return annuity, worth(self.market, x.floating) / annuity, x.strike, time, x.sign

        return [np.array(list(map(terms, own))).T for own in self.options]

    def _price(self, k: int, vol: float) -> float:
        annuity, rate, strike, time, sign = self._terms[k]
        if self.kind == "normal":
            return float(annuity @ bachelier(sign * (rate - strike), vol * np.sqrt(time)))
        shifted: Any = {"forward": rate + self.shift, "strike": strike + self.shift}
        return float(annuity @ black(**shifted, variance=vol * vol * time, call=bool(sign[0] > 0)))

    @property
    def prices(self) -> Array:
        """Today's value of each instrument at its quote."""
        return np.array([self._price(k, vol) for k, vol in enumerate(self.vols)])

    def implied(self, prices: Sequence[float] | Array) -> Array:
        """The volatility that gives each instrument a price, or NaN if none does.

        Parameters
        ----------
        prices : list of float
            One for each instrument.
        """
        from scipy.optimize import brentq

        def vol(k: int, price: float) -> float:
            high = 50 * self.vols[k]
            if not self._price(k, 0.0) <= price * (1 + 1e-12) <= self._price(k, high):
                return np.nan
            return float(
                brentq(lambda x: self._price(k, x) - price * (1 + 1e-12), 0.0, high, xtol=1e-14)
            )

        return np.array(
            [vol(k, price) for k, price in zip(range(len(self.vols)), prices, strict=True)]
        )


@attrs.frozen(eq=False, repr=False)
class RateFitReport:
    """A rate model's implied volatility against each quote.

    Attributes
    ----------
    instruments : tuple
        The quoted trades.
    vol, fitted_vol : array
        The quotes, and the model's, in the quotes' own kind.

    Examples
    --------
    >>> quotes = mc.RateQuotes(mc.Market(0.04), [mc.Cap([1, 2, 3], 0.04)], [0.009])
    >>> fit = mc.calibrate(mc.HullWhite(0.1, 0.01), quotes, fixed="mean_reversion")
    >>> fit.report.fitted_vol.round(6)
    array([0.009])
    """

    instruments: Sequence[Any]
    vol: Array
    fitted_vol: Array

    @property
    def rms_error(self) -> float:
        """The root mean square of the errors, in volatility."""
        return float(np.sqrt(np.mean((self.fitted_vol - self.vol) ** 2)))

    @property
    def max_error(self) -> float:
        """The largest error, in volatility."""
        return float(np.abs(self.fitted_vol - self.vol).max())

    def to_frame(self) -> Any:
        """A pandas table with a row for each quote."""
        rows = [
            (type(x).__name__, x.schedule[0], x.schedule[-1], x.strike) for x in self.instruments
        ]
        frame = pandas().DataFrame(rows, columns=["instrument", "start", "end", "strike"])
        return frame.assign(
            vol=self.vol, fitted_vol=self.fitted_vol, error=self.fitted_vol - self.vol
        )

    def __repr__(self) -> str:
        return (
            f"RateFitReport({self.vol.size} quotes, rms error {self.rms_error:.2g}, worst "
            f"{self.max_error:.2g})"
        )


@attrs.define
class _Objective:
    """Price errors over vegas: by formula, or else by simulation on common draws."""

    parameters: Parameters
    quotes: RateQuotes
    scale: Array
    paths: int | None
    offsets: Any = 0.0
    """What a simulation adds to a formula that is only approximate."""

    def simulated(self, model: Any, paths: int) -> Array:
        market = attrs.evolve(self.quotes.market, assets={}, correlation=None, fixings=None)
        book = {k: _Options(tuple(own)) for k, own in enumerate(self.quotes.options)}
        found = MonteCarloPricer(market, {}, short_rate=model).price_many(book, paths=paths)
        return np.array([x.value for x in found.values()])

    def prices(self, values: Array) -> Array:
        model, market = self.parameters.build(values), self.quotes.market
        if self.paths:
            return self.simulated(model, self.paths)
        bound = model.bind(market, SHORT_RATE)
        return (
            np.array(
                [sum(model_price(bound, market, x) for x in own) for own in self.quotes.options]
            )
            + self.offsets
        )  # type: ignore[no-any-return]

    def errors(self, values: Array) -> Array:
        try:
            with quietly(Warning), np.errstate(all="ignore"):
                return (self.prices(values) - self.quotes.prices) * self.scale
        except (ValueError, SimulationError):
            return np.full(self.scale.size, np.nan)

    def jacobian(self, values: Array) -> Array:
        base, columns = self.errors(values), []
        for unit, value, high in zip(
            np.eye(values.size), values, self.parameters.limits[1], strict=True
        ):
            size = (1e-3 if self.paths else 1e-5) * max(abs(value), 0.01)
            step = -size if value + size > high else size
            columns.append(np.nan_to_num((self.errors(values + step * unit) - base) / step))
        return np.transpose(columns)


@attrs.frozen
class _Options(Product):
    options: tuple[RateOption, ...]

    def cashflows(self, path: Path) -> Cashflows:
        for expiry, until, floating, annuity, strike, sign in self.options:
            bonds = {
                t: floating.get(t, 0.0) - strike * annuity.get(t, 0.0)
                for t in {*floating, *annuity}
            }
            if until > expiry:
                value = bonds[expiry] * path.discount(expiry) / path.discount(until) + bonds[until]
            else:
                value = value_of(path, expiry, bonds)
            yield until, np.maximum(sign * value, 0.0)


def fit_rate_model(
    parameters: Parameters, quotes: RateQuotes, weights: Any, max_steps: int, paths: int | None
) -> Calibration:
    vols, model = np.array(quotes.vols), parameters.model
    weights = np.array(
        sequence_of(NON_NEGATIVE)("weights", np.ones(vols.size) if weights is None else weights)
    )
    if weights.size != vols.size or not weights.any():
        raise InputError(
            f"weights must have one entry for each of the {vols.size} quotes, not all 0; got "
            f"{brief(weights)}"
        )
    bound = model.bind(quotes.market, SHORT_RATE)
    paths = paths or (None if is_ours(model) and has_formula(bound) else _PATHS)
    nudged = np.array([quotes._price(k, 1.001 * vol) for k, vol in enumerate(vols)])
    vegas = np.maximum((nudged - quotes.prices) / (0.001 * vols), 1e-12)
    objective = _Objective(
        parameters, quotes, 100 * np.sqrt(weights / weights.mean()) / (vegas * vols.mean()), paths
    )
    objective.prices(parameters.start)  # So that a model that cannot price them says why.
    outcome = minimised(objective, parameters, max_steps, 1e-4 if paths else 1e-7)
    if not (paths or hasattr(bound, "gaussian")):
        simulated = objective.simulated(parameters.build(outcome.x), 4 * _PATHS)
        objective.offsets = simulated - objective.prices(outcome.x)
        outcome = minimised(
            objective, attrs.evolve(parameters, model=parameters.build(outcome.x)), max_steps, 1e-6
        )
    report = RateFitReport(quotes.instruments, vols, quotes.implied(objective.prices(outcome.x)))
    return concluded(outcome, parameters, report, list(map(_label, quotes.instruments)))
