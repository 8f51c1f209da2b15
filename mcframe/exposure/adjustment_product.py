"""A valuation adjustment as a product, so that it has Greeks as any trade does."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held
from mcframe.contracts.boundaries import Boundaries
from mcframe.contracts.ledger import (
    ROWS_FOR_EACH,
    TRIAL_PATHS,
    Followed,
    most_paths,
    rows_to_follow,
)
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.engine.pilots import Pilots
from mcframe.exposure.netting import NettingSet
from mcframe.exposure.positions import Leg, Totals
from mcframe.exposure.run import defaults_on
from mcframe.exposure.valuers import Valued, paid_after
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME
from mcframe.numerics.indicator import unramped
from mcframe.numerics.sums import add_scaled, weighted_sum
from mcframe.overrides import overridden

_LEAST_PILOT, _MOST_PILOT = 2**10, 2**16
_LEAST_SHARE = 1e-100
_BLUR = 0.2
"""The ramp that stands for a minimum transfer, as a share of it."""


@attrs.frozen(eq=False)
class Adjustment(Product):
    """Pays each date's discounted exposure times its weight."""

    netting: NettingSet
    reads: Observations
    weights: Array
    by_default: Array | None
    """Further weights on the positive exposure times that period's chance of default."""
    boundaries: Mapping[Leg, Boundaries] = attrs.Factory(dict)

    def reads_on(self, market: Market) -> Observations:
        return self.reads

    def diagnostics(self) -> Mapping[str, Any]:
        return {"fit_paths": _MOST_PILOT} if self.netting.is_fitted else {}

    @property
    def unfollowed(self) -> list[Leg]:
        return [x for x in self.netting.with_rules if x not in self.boundaries]

    def _pilot(self, pilots: Pilots, rows: int, paths: int) -> Path:
        """As long as the run, if the rows of each time and of one leg's ledger fit in 512 MB."""
        rows += ROWS_FOR_EACH * len(self.netting.times)
        most = max(min(paths, _MOST_PILOT, most_paths(rows)), _LEAST_PILOT)
        return pilots.reading(self.reads, usual=1 << most.bit_length() - 1, purpose="weights")

    def following(self, pilots: Pilots, paths: int) -> Adjustment:
        """With the terms by which its derivatives follow the fits, as if they were made again."""
        market, found = pilots.setup.market, dict[Leg, Boundaries]()
        netting = self.netting.with_legs(lambda x: x.with_valuer(least_share=_LEAST_SHARE), market)
        with np.errstate(all="ignore"):
            rows = [_rows_to_follow(x, pilots) for x in netting.with_rules]
            if any(rows) or netting.pays_fits:
                path = self._pilot(pilots, max(rows, default=0), paths)
                own = _OnPath(attrs.evolve(self, netting=netting), path, {})
            if netting.pays_fits:
                slopes = own.slopes_in_fits()
                netting = netting.with_legs(
                    lambda x: attrs.evolve(x, valuer=x.valuer.weighted(path, slopes)), market
                )
            for leg in itertools.compress(netting.with_rules, rows):
                figure = _OnLeg(own, leg, leg.totals(path))
                found[leg] = Boundaries.of(Followed(leg.valuer.product), figure, netting.dates[-1])
        legs = {leg: leg.paying(x.product) for leg, x in found.items()}
        netting = netting.with_legs(lambda x: legs.get(x, x), market)
        return attrs.evolve(self, netting=netting, boundaries={legs[x]: found[x] for x in found})

    def cashflows(self, path: Path) -> Cashflows:
        own = _OnPath(self, path, {leg: leg.totals(path) for leg in self.boundaries})
        yield 0.0, sum((x.correction for x in own.totals), own.amount)
        for leg, boundaries in self.boundaries.items():
            yield 0.0, boundaries.terms(_OnLeg(own, leg, own.known[leg]))


def _fits_for_itself(thing: Any) -> bool:
    """Whether a user's class in it may learn something that no ledger hears of."""
    if isinstance(thing, tuple | list):
        return any(map(_fits_for_itself, thing))
    if not issubclass(type(thing), Product):
        return False
    fields = attrs.astuple(thing, recurse=False) if attrs.has(type(thing)) else ()
    return bool(overridden(type(thing), "fit")) or _fits_for_itself(fields)


def _rows_to_follow(leg: Leg, pilots: Pilots) -> int:
    if _fits_for_itself(leg.unfitted):
        return 0
    return rows_to_follow(
        Followed(leg.valuer.product), pilots.reading(leg.valuer.reads, TRIAL_PATHS)
    )


@attrs.frozen(eq=False)
class _OnPath:
    adjustment: Adjustment
    path: Path
    known: Mapping[Leg, Totals]
    """Legs that need not be valued again. A pilot's would take too much memory."""

    @functools.cached_property
    def totals(self) -> Totals:
        return self.adjustment.netting.totals(self.path, self.known)

    @functools.cached_property
    def _weights(self) -> list[tuple[Value, Value]]:
        own, dates = self.adjustment, self.adjustment.netting.dates
        positive, negative = own.weights.tolist()
        if own.by_default is not None:
            chances = zip(own.by_default.tolist(), defaults_on(self.path, dates), strict=True)
            positive = [
                x + size * chance for x, (size, chance) in zip(positive, chances, strict=True)
            ]
        return list(zip(positive, negative, strict=True))

    def amount_of(self, totals: Totals) -> Value:
        netting, found = self.adjustment.netting, 0.0
        exposed = netting.after_collateral(totals, _BLUR)
        for t, own, (a, b) in zip(netting.dates, exposed, self._weights, strict=True):
            # Along a ramp the fitted value takes the jump. The miss must keep one weight there.
            miss = unramped(own.is_free) * own.miss
            positive = np.maximum(own.value, 0.0) + (unramped(own.value) >= 0) * miss
            amount = (a + b) * positive - b * (own.value + miss)
            found = add_scaled(found, self.path.discount(t), amount)
        return found

    @functools.cached_property
    def amount(self) -> Value:
        return self.amount_of(self.totals)

    @functools.cached_property
    def by_date(self) -> list[tuple[Value, Value]]:
        """The slope in each date's exposure, and whether that follows what the path pays."""
        netting = self.adjustment.netting
        terms = zip(
            netting.dates, netting.after_collateral(self.totals, _BLUR), self._weights, strict=True
        )
        return [
            (np.where(held(x.value) >= 0, a, -b) * self.path.discount(t), x.is_free)
            for t, x, (a, b) in terms
        ]

    def slopes_in_fits(self) -> list[Value]:
        slopes = [x for x, _ in self.by_date]
        return self.adjustment.netting.slopes_in_fits(self.totals, slopes, _BLUR)


@attrs.frozen(eq=False)
class _OnLeg:
    """The adjustment as it depends on one leg."""

    whole: _OnPath
    leg: Leg
    totals: Totals

    @property
    def path(self) -> Path:
        return self.whole.path

    def jump(self, other: Followed, since: Value) -> Value:
        whole, totals = self.whole, list(self.whole.totals)
        terms = (
            whole.adjustment.netting.times,
            self.totals,
            self.leg.paying(other).totals(self.path),
        )
        for k, (t, before, after) in enumerate(zip(*terms, strict=False)):
            has_turned = 1.0 * (since < t + SAME_TIME)
            parts = zip(totals[k][:2], before, after, strict=False)
            totals[k] = Valued(*(add_scaled(x, has_turned, b - a) for x, a, b in parts))
        return whole.amount_of(totals) - whole.amount

    def worth(self, flows: Sequence[tuple[float, Value]], before: Value) -> Value:
        netting, times = self.whole.adjustment.netting, self.leg.valuer.times
        slopes = [x.weight for x in self.totals]
        for t, (slope, is_free) in zip(netting.dates, self.whole.by_date, strict=True):
            if (k := netting.index(t)) < len(times):
                slopes[k] = slopes[k] + self.leg.quantity * slope * is_free
        counted = (x * (before >= t + SAME_TIME) for t, x in zip(times, slopes, strict=False))
        return weighted_sum(zip(counted, paid_after(flows, self.path, times), strict=True))
