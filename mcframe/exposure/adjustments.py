"""Valuation adjustments as weighted sums of a profile, and their sensitivities."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.engine.planning import plan
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.trade import Trade
from mcframe.estimators.base import Plain
from mcframe.exposure.credit import SURVIVAL, accrued, default_chances, rates_like
from mcframe.exposure.run import NEGATIVE, POSITIVE, Run, defaults_on
from mcframe.market.curves import zero_curve
from mcframe.market.market import Market
from mcframe.risk.base import Request
from mcframe.risk.inputs import label, movable
from mcframe.risk.portfolio_greeks import greeks_of
from mcframe.running.budget import Budget
from mcframe.running.result import Result
from mcframe.validation import PROBABILITY, is_number, quietly


@attrs.frozen
class Terms:
    """One adjustment's inputs, by name."""

    kind: str
    inputs: Mapping[str, Any]

    @classmethod
    def of_default(cls, kind: str, market: Market, hazard: Any, recovery: Any = 0.4) -> Terms:
        return cls(
            kind,
            {
                "hazard": rates_like("hazard", hazard, market),
                "recovery": PROBABILITY("recovery", recovery),
            },
        )

    @classmethod
    def of_funding(cls, kind: str, market: Market, borrowing: Any, lending: Any = None) -> Terms:
        given = {"borrowing": borrowing} | ({} if lending is None else {"lending": lending})
        return cls(
            kind, {name: rates_like(name, x, market, signed=True) for name, x in given.items()}
        )

    def weights(self, market: Market, dates: Sequence[float]) -> Array:
        """On the positive and the negative exposure at each date."""
        weights, inputs = np.zeros((2, len(dates))), self.inputs
        if self.kind == "fva":
            spreads = inputs["borrowing"], inputs.get("lending", inputs["borrowing"])
            weights[:] = [
                sign * np.diff(accrued(x, market, dates), prepend=0.0)
                for sign, x in zip((1, -1), spreads, strict=True)
            ]
        else:
            losses = (1 - inputs["recovery"]) * default_chances(inputs["hazard"], market, dates)
            weights[POSITIVE if self.kind == "cva" else NEGATIVE] = losses
        return weights

    def slopes(self, market: Market, dates: Sequence[float]) -> Iterator[tuple[str, Array]]:
        """Of the weights, in each input as a whole and in each of its entries."""
        for name, value in self.inputs.items():
            for suffix, moved in _moves(value, market):
                up, down = (
                    Terms(self.kind, {**self.inputs, name: moved(x)}).weights(market, dates)
                    for x in (2e-7, 0.0)
                )
                yield f"{self.kind}.{name}{suffix}", (up - down) / 2e-7


def _moves(value: Any, market: Market) -> Iterator[tuple[str, Any]]:
    if is_number(value):
        yield "", lambda x: value + x
    elif isinstance(value, Mapping):
        for own in (None, *value):
            yield (
                "" if own is None else f"[{label(own)}]",
                lambda x, own=own: {t: v + x * (own in (None, t)) for t, v in value.items()},
            )
    else:
        yield "", lambda x: _Spread(zero_curve("the curve", value, market.clock), x)


@attrs.frozen
class _Spread:
    curve: Any
    spread: float

    def discount(self, t: float) -> float:
        return float(np.exp(-(self.curve.zero_rate(t) + self.spread) * t))


@attrs.frozen(eq=False)
class _Adjustment(Product):
    """Pays each date's exposure times its weight, so that it has Greeks as any trade does."""

    netting: Any
    reads: Observations
    weights: Array
    by_default: Array | None
    """Further weights on the positive exposure times that period's chance of default."""

    def reads_on(self, market: Market) -> Observations:
        return self.reads

    def cashflows(self, path: Path) -> Cashflows:
        dates = self.netting.dates
        defaults = None if self.by_default is None else defaults_on(path, dates)
        for k, own in enumerate(self.netting.exposed(path)):
            (positive, negative), (a, b) = own.split(own.sample), self.weights[:, k].tolist()
            a = a if defaults is None else a + float(self.by_default[k]) * defaults[k]  # type: ignore[index]
            yield dates[k], a * positive + b * negative


def market_sensitivities(run: Run, weights: Array, by_default: Array | None) -> dict[str, Result]:
    """From one recording of the whole netting set."""
    with quietly():
        setup = movable(run.setup)
        product = _Adjustment(run.netting, run.reads, weights, by_default)
        problem = PricingProblem(
            plan(setup, [run.reads]), (Trade(product, run.reads),), run.source, run.transform
        )
    request = Request.of(problem, Plain(), run.runner, Budget(paths=run.paths), run.progress)
    greeks, notes = greeks_of(request, None, None, None), _held(run)
    return {
        name: attrs.evolve(x, notes=(*x.notes, *notes))
        for name, x in greeks.sensitivities.items()
        if not (run.has_intensity and name.startswith(f"{SURVIVAL}."))
    }


def _held(run: Run) -> tuple[str, ...]:
    """What the derivatives leave out."""
    valuers = [x for position in run.netting.positions.values() for _, x in position.valuers]
    collateral, notes = run.netting.collateral, []
    if any("fit_paths" in x.product.diagnostics() for x in valuers if hasattr(x, "product")):
        notes.append("exercise decisions were held fixed")
    if collateral and any(getattr(x, "fits", None) for x in valuers):
        notes.append(
            "the fitted values that set the collateral were held fixed as functions of the state"
        )
    if collateral and collateral.minimum_transfer:
        notes.append("whether each transfer is made was held fixed")
    return tuple(notes)
