"""Risk to what is quoted, by the chain rule through a surface's fit or a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.display import html_table, pandas
from mcframe.errors import InputError
from mcframe.market.times import Time, describe
from mcframe.risk.base import Request
from mcframe.risk.inputs import Input, Target
from mcframe.risk.parameters import value_at
from mcframe.running.result import Result
from mcframe.validation import brief, require_known

_MOST_BUMPED = 200


@attrs.frozen(eq=False, repr=False)
class QuoteVegas(Sequence[Result]):
    """One asset's vega to each usable quote, in the order of its surface's ``report``.

    Each is a :class:`Result`: the derivative in that quote's implied volatility, per unit, with
    the model fitted again.

    Attributes
    ----------
    row : array of int
        Each quote's position in the input.
    expiry : tuple of times
        As they were given.
    time, strike : array
        ``time`` is the expiry in years.
    total : Result
        For a parallel shift of all the quotes.

    Examples
    --------
    >>> quotes = dict(expiry=1.0, strike=[80, 100, 120], vol=[0.24, 0.2, 0.18])
    >>> smile = mc.LocalVol(mc.VolSurface.from_quotes(market, "ACME", **quotes))
    >>> vegas = mc.MonteCarloPricer(market, {"ACME": smile}).greeks(call).quote_vegas()["ACME"]
    >>> abs(vegas.values.round(-1))
    array([ 0., 40.,  0.])
    """

    row: Any
    expiry: tuple[Time, ...]
    time: Array
    strike: Array
    total: Result
    _results: Sequence[Result]

    def __getitem__(self, index: Any) -> Any:
        return self._results[index]

    def __len__(self) -> int:
        return len(self._results)

    @property
    def values(self) -> Array:
        """The vegas."""
        return np.array([x.value for x in self])

    @property
    def stderrs(self) -> Array:
        """Their standard errors."""
        return np.array([x.stderr for x in self])

    def to_frame(self) -> Any:
        """A pandas table with one line for each quote, indexed by ``row``."""
        columns = {x: getattr(self, x) for x in ("row", "expiry", "time", "strike")}
        numbers = {"value": self.values, "stderr": self.stderrs, "bias": [x.bias for x in self]}
        return pandas().DataFrame(columns | numbers).set_index("row")

    def _repr_html_(self) -> str:
        rows = [
            [describe(t), f"{k:g}", f"{x.value:.4g}", f"{x.stderr:.2g}"]
            for t, k, x in zip(self.expiry, self.strike, self, strict=True)
        ]
        return html_table(repr(self), ["expiry", "strike", "value", "stderr"], rows)

    def __repr__(self) -> str:
        return f"QuoteVegas({len(self):,} quotes, total {self.total!r})"


@attrs.frozen(eq=False)
class Quoted:
    """An asset whose model was fitted to quotes."""

    asset: str
    response: Any
    table: Input | None
    """If the fit is a table, the input that stands for all the quotes at once."""
    parameters: tuple[Input, ...] = ()

    def along(self, name: str, moves: Array, request: Request) -> Input:
        """The input that moves the table's nodes, or the parameters, by so much."""
        if self.table is None:
            parts = tuple(
                (x, move) for x, move in zip(self.parameters, moves.tolist(), strict=True)
            )
            return Input(name, self.parameters[0].targets, (self.asset,), parts=parts)
        address = self.table.targets[0].address
        direction = moves.reshape(np.shape(value_at(request.setup, address)))
        return Input(name, (Target(address, direction=direction),), (self.asset,))

    def vega_inputs(self, request: Request, obstacle: str | None) -> list[Input]:
        """The total first. A table's quotes come in one input, unless they must be bumped."""
        count = self.response.surface.usable_quotes.vol.size
        total = self.along(
            f"{self.asset}.quotes.total", self.response.pushed(np.ones(count)), request
        )
        if self.table is not None and not obstacle:
            return [total, self.table]
        if self.table is not None and count > _MOST_BUMPED:
            raise InputError(
                f"the {count:,} quotes of {self.asset!r} are too many to bump, and adjoints cannot "
                f"be used because {obstacle}"
            )
        moves = (
            self.response.matrix.T
            if self.table is None
            else map(self.response.pushed, np.eye(count))
        )
        return [
            total,
            *(self.along(f"{self.asset}.quotes[{k}]", x, request) for k, x in enumerate(moves)),
        ]

    def delta_input(self, request: Request, by: str) -> Input:
        spot = request.inputs[f"{self.asset}.spot"]
        refit = self.along(f"{self.asset}.refit[{by}]", self.response.per_spot(by), request)
        return attrs.evolve(spot, name=f"{spot.name}[{by}]", parts=((spot, 1.0), *refit.terms()))

    def vegas(self, results: Mapping[str, Result]) -> QuoteVegas:
        quotes = self.response.surface.usable_quotes
        each = [results[f"{self.asset}.quotes[{k}]"] for k in range(quotes.vol.size)]
        terms = (
            quotes.row.copy(),
            quotes.expiry,
            quotes.terms.time.copy(),
            quotes.terms.strike.copy(),
        )
        return QuoteVegas(*terms, results[f"{self.asset}.quotes.total"], each)


def _calibrated(request: Request, asset: str, calibration: Any) -> Quoted:
    if (response := getattr(calibration, "response", None)) is None:
        raise InputError(
            f"calibrations[{asset!r}] must be what calibrate returned, got {brief(calibration)}"
        )
    if calibration.model != request.setup.models[asset]:
        raise InputError(
            f"calibrations[{asset!r}] found {calibration.model!r}, but the pricer's model is "
            f"{request.setup.models[asset]!r}"
        )
    return Quoted(
        asset, response, None, tuple(request.inputs[f"{asset}.{x}"] for x in response.fields)
    )


def quoted_assets(request: Request, calibrations: Any) -> list[Quoted]:
    assets = request.setup.market.assets
    if hasattr(calibrations, "response") and len(assets) == 1:
        calibrations = dict.fromkeys(assets, calibrations)
    if not isinstance(calibrations, Mapping | None):
        raise InputError(
            "calibrations must be a mapping from asset to what calibrate returned, got "
            f"{brief(calibrations)}"
        )
    require_known("calibrations", calibrations or (), assets)
    found = []
    for asset in assets:
        if asset in (calibrations or ()):
            found.append(_calibrated(request, asset, calibrations[asset]))  # type: ignore[index]
        elif table := request.inputs.get(f"{asset}.quotes"):
            found.append(Quoted(asset, table.targets[0].response, table))
    if not found:
        raise InputError(
            "no model is known to come from quotes: use LocalVol on a VolSurface, or give "
            "calibrations={asset: what calibrate returned}"
        )
    return found
