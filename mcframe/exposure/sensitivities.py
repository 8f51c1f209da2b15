"""The sensitivities of a valuation adjustment to the market and the models.

A price is stationary in an exercise boundary, but exposure jumps there. So the adjoint, which holds
decisions fixed, serves only the inputs that no fitted rule feels.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.engine.pilots import Pilots
from mcframe.engine.planning import plan
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.setup import Setup
from mcframe.engine.trade import Trade
from mcframe.estimators.base import Plain
from mcframe.exposure.credit import SURVIVAL
from mcframe.exposure.groups import Groups
from mcframe.exposure.run import Run, defaults_on
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.risk.base import Request
from mcframe.risk.bump import Bump, Bumper
from mcframe.risk.inputs import Input, movable, shifted
from mcframe.risk.portfolio_greeks import greeks_of
from mcframe.running.budget import Budget
from mcframe.running.result import Result
from mcframe.validation import quietly

_BUMP_SHARE = 0.1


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


@attrs.frozen(eq=False, repr=False)
class Sensitivities(Mapping[str, Result]):
    """A function stands for a result that costs runs of its own."""

    _entries: Mapping[str, Any]

    @classmethod
    def of(
        cls, run: Run, weights: Array, by_default: Array | None, more: Mapping[str, Result]
    ) -> Sensitivities:
        """From one recording of the whole netting set."""
        with quietly():
            setup = movable(run.setup)
            trade = Trade(_Adjustment(run.netting, run.reads, weights, by_default), run.reads)
            problem = PricingProblem(plan(setup, [run.reads]), (trade,), run.source, run.transform)
        request = Request.of(problem, Plain(), run.runner, Budget(paths=run.paths), run.progress)
        found, notes = greeks_of(request, None, None, None).sensitivities, _held(run)
        refitter = _Refitter(run, Bump().bumper(request), weights, by_default)

        def entry(name: str) -> Any:
            if (item := request.inputs.get(name)) and refitter.moves_a_rule(item):
                return functools.partial(refitter.slope, item)
            return attrs.evolve(found[name], notes=(*found[name].notes, *notes))

        names = (x for x in found if not (run.has_intensity and x.startswith(f"{SURVIVAL}.")))
        return cls({**{name: entry(name) for name in names}, **more})

    def __getitem__(self, name: str) -> Result:
        entry = self._entries[name]
        return entry() if callable(entry) else entry

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return repr(dict(self))


@attrs.frozen(eq=False)
class _Refitter:
    """Bumps an input, and fits the rules again on the same pilot draws."""

    run: Run
    bumper: Bumper
    weights: Array
    by_default: Array | None
    _slopes: dict[Input, Groups] = attrs.field(factory=dict, init=False)

    def moves_a_rule(self, item: Input) -> bool:
        reads = [leg.trade.reads for leg in self.run.netting.with_rules]
        felt = {*self.run.setup.factors_of(reads), SHORT_RATE}
        return bool(reads and set(item.owners) <= felt and self._stencil(item))

    def _stencil(self, item: Input) -> Any:
        family = self.bumper.slope(item, (_BUMP_SHARE,))
        return family and family.at(family.sizes[0])

    def _in(self, setup: Setup) -> Run:
        run = self.run
        netting = run.netting.refitted(Pilots(setup, run.source, run.transform))
        return attrs.evolve(run, setup=setup, netting=netting)

    def _adjustment(self, run: Run) -> Groups:
        """With an intensity a run's figures are weighted by it, so the others need their own."""
        parts = [(False, self.weights)] * bool(self.weights.any() or self.by_default is None)
        parts += [] if self.by_default is None else [(True, np.outer([1, 0], self.by_default))]
        terms = []
        for has_intensity, weights in parts:
            groups = attrs.evolve(run, has_intensity=has_intensity).profile(lambda x, _: x)
            terms.append((1.0, groups.summed(weights)))
        return Groups.mixed(terms)

    def _difference(self, item: Input) -> Groups:
        if item not in self._slopes:
            stencil, setup = self._stencil(item), self.bumper.request.setup
            runs = [self._in(shifted(setup, [(item, x) for _, x in point])) for point in stencil]
            reads = tuple(x.reads for x in runs)
            found = (self._adjustment(attrs.evolve(x, more_reads=reads)) for x in runs)
            self._slopes[item] = Groups.mixed(list(zip(stencil.values(), found, strict=True)))
        return self._slopes[item]

    def slope(self, item: Input) -> Result:
        with quietly():
            groups = Groups.mixed([(share, self._difference(x)) for x, share in item.terms()])
        (found,) = groups.results(lambda mean: mean)
        notes = ("bumped, with exercise rules fitted again", *_held(self.run))
        return attrs.evolve(found, notes=notes, diagnostics={**found.diagnostics, "method": "bump"})


def _held(run: Run) -> tuple[str, ...]:
    """What the derivatives leave out."""
    valuers = [x for position in run.netting.positions.values() for _, x in position.valuers]
    collateral, notes = run.netting.collateral, []
    if collateral and any(getattr(x, "fits", None) for x in valuers):
        notes.append(
            "the fitted values that set the collateral were held fixed as functions of the state"
        )
    if collateral and collateral.minimum_transfer:
        notes.append("whether each transfer is made was held fixed")
    return tuple(notes)
