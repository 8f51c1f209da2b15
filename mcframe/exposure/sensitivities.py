"""The sensitivities of a valuation adjustment to the market and the models.

They come from one adjoint run, which follows every fit that it can trace. Any other is made again
under a bump of each input that it feels.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.observations import Observations
from mcframe.engine.pilots import Pilots
from mcframe.engine.planning import plan
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.setup import Setup
from mcframe.engine.trade import Trade
from mcframe.estimators.base import Plain
from mcframe.exposure.adjustment_product import Adjustment
from mcframe.exposure.credit import SURVIVAL
from mcframe.exposure.groups import Groups
from mcframe.exposure.netting import NettingSet
from mcframe.exposure.run import Run
from mcframe.market.correlation import SHORT_RATE
from mcframe.risk.base import Request, Sensitivities as ByInput
from mcframe.risk.bump import Bump, Bumper
from mcframe.risk.discovery import movable
from mcframe.risk.greeks import Run as GreekRun
from mcframe.risk.inputs import Input, shifted
from mcframe.running.budget import Budget
from mcframe.running.result import Result
from mcframe.validation import quietly

_BUMP_SHARE = 0.1


@attrs.frozen(eq=False, repr=False)
class Sensitivities(Mapping[str, Result]):
    """A function stands for a result that costs runs of its own."""

    _entries: Mapping[str, Any]

    @classmethod
    def of(
        cls, run: Run, weights: Array, by_default: Array | None, more: Mapping[str, Result]
    ) -> Sensitivities:
        """From one recording of the whole netting set."""
        market = run.setup.market
        reads = Observations.union([run.reads, *(x.reads(market) for x in run.refits)], market)

        def trades(netting: NettingSet, repeat: int) -> tuple[Trade]:
            own = Adjustment(netting, reads, weights, by_default)
            pilots = Pilots(run.setup, run.source, run.transform, repeat)
            return (Trade(own.following(pilots, run.paths), reads),)

        with quietly():
            simulation = plan(movable(run.setup), [reads])
            problem = PricingProblem(simulation, trades(run.netting, 0), run.source, run.transform)
        adjustment: Any = problem.trades[0].product
        request = Request.of(problem, Plain(), run.runner, Budget(paths=run.paths), run.progress)
        request = attrs.evolve(
            request, refits=lambda _: [trades(x, k + 1) for k, x in enumerate(run.refits)]
        )
        first = GreekRun(request, None, None).first_order(lambda x: x)
        found, notes = ByInput(first.entries, 0), first.notes
        unseen = [x.trade.reads for x in adjustment.unfollowed]
        refitter = _Refitter(run, Bump().bumper(request), weights, by_default, unseen)

        def entry(name: str) -> Any:
            if (item := request.inputs.get(name)) and refitter.moves_a_rule(item):
                return functools.partial(refitter.slope, item)
            if (own := found[name]).value == 0 and math.isinf(own.stderr):
                own = attrs.evolve(own, stderr=0.0, notes=())  # No exposure, as the profile says.
            return attrs.evolve(own, notes=(*own.notes, *notes))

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
    reads: list[Observations]
    """Of the legs whose fits the adjoint does not follow."""
    _slopes: dict[Input, Groups] = attrs.field(factory=dict, init=False)

    def moves_a_rule(self, item: Input) -> bool:
        felt = {*self.run.setup.factors_of(self.reads), SHORT_RATE}
        return bool(self.reads and set(item.owners) <= felt and self._stencil(item))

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
        notes = ("bumped, with exercise rules fitted again",)
        return attrs.evolve(found, notes=notes, diagnostics={**found.diagnostics, "method": "bump"})
