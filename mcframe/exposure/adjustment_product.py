"""A valuation adjustment as a product, so that it has Greeks as any trade does."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.engine.pilots import Pilots
from mcframe.exposure.boundaries import Boundaries
from mcframe.exposure.netting import NettingSet
from mcframe.exposure.positions import Leg, Totals
from mcframe.exposure.run import defaults_on
from mcframe.exposure.valuers import Valued
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME
from mcframe.numerics.indicator import unramped
from mcframe.numerics.sums import add_scaled

_LEAST_PILOT, _MOST_PILOT, _PILOT_VALUES, _ROWS_FOR_EACH = 2**10, 2**16, 2**26, 8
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
    boundaries: tuple[Boundaries, ...] = ()

    def reads_on(self, market: Market) -> Observations:
        return self.reads

    def diagnostics(self) -> Mapping[str, Any]:
        return {"fit_paths": _MOST_PILOT} if self.netting.is_fitted else {}

    def _pilot(self, pilots: Pilots, legs: Sequence[Leg], paths: int) -> Path:
        """As long as the run, if the rows of each time and of one leg's choices fit in 512 MB."""
        few = pilots.reading(self.reads, 64)
        count = len(self.netting.times) + max((len(x.choices(few)) for x in legs), default=0)
        most = max(min(paths, _MOST_PILOT, _PILOT_VALUES // (_ROWS_FOR_EACH * count)), _LEAST_PILOT)
        return pilots.reading(self.reads, usual=1 << most.bit_length() - 1, purpose="weights")

    def following(self, pilots: Pilots, paths: int) -> Adjustment:
        """With the terms by which its derivatives follow the fits, as if they were made again."""
        netting, slopes, found = self.netting, list[Value](), dict[Leg, Boundaries]()
        legs = [x for x in netting.with_rules if x.shows_choices]

        def followed(leg: Leg) -> Leg:
            valuer = leg.valuer.weighted(path, slopes) if slopes else leg.valuer
            other = attrs.evolve(leg, valuer=attrs.evolve(valuer, least_share=_LEAST_SHARE))
            if leg in found:
                found[leg] = attrs.evolve(found[leg], leg=other)
            return other

        with np.errstate(all="ignore"):
            if legs or netting.pays_fits:
                path = self._pilot(pilots, legs, paths)
                own = _OnPath(self, path, {})
                found = {x: Boundaries.of(x, path, netting.dates[-1], own.jump) for x in legs}
                slopes = own.slopes_in_fits() if netting.pays_fits else []
            netting = netting.with_legs(followed, pilots.setup.market)
        return attrs.evolve(self, netting=netting, boundaries=tuple(found.values()))

    def cashflows(self, path: Path) -> Cashflows:
        own = _OnPath(self, path, {x.leg: x.leg.totals(path) for x in self.boundaries})
        yield 0.0, sum((x.correction for x in own.totals), own.amount)
        yield from ((0.0, x.terms(path, own.jump)) for x in self.boundaries)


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

    def _amount(self, totals: Totals) -> Value:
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
        return self._amount(self.totals)

    def slopes_in_fits(self) -> list[Value]:
        netting = self.adjustment.netting
        terms = zip(
            netting.dates, netting.after_collateral(self.totals, _BLUR), self._weights, strict=True
        )
        slopes = [np.where(x.value >= 0, a, -b) * self.path.discount(t) for t, x, (a, b) in terms]
        return netting.slopes_in_fits(self.totals, slopes, _BLUR)

    def jump(self, leg: Leg, other: Leg, since: Value) -> Value:
        """What changes when a leg turns into another from some time on."""
        old, new = self.known.get(leg) or leg.totals(self.path), other.totals(self.path)
        totals = list(self.totals)
        for k, (t, before, after) in enumerate(
            zip(self.adjustment.netting.times, old, new, strict=False)
        ):
            has_turned = 1.0 * (since < t + SAME_TIME)
            parts = zip(totals[k][:2], before, after, strict=False)
            totals[k] = Valued(*(add_scaled(x, has_turned, b - a) for x, a, b in parts))
        return self._amount(totals) - self.amount
