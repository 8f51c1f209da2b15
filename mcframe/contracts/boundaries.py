"""What a product's fitted decisions and values add to a figure's derivatives.

Paths cross a boundary, where the figure jumps. So on each path one close decision is made the other
way, and the jump that this gives is multiplied by the derivative of the decision's gap.

The fits themselves move, so their misses are added with weights. A pilot finds those by one sweep
through the product's ledger, in which each fitted value's slope is regressed on the state.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.contracts.flips import Figure, Flips
from mcframe.contracts.forecasts import Forecast, Weight, as_rows, inverse_width, near
from mcframe.contracts.ledger import Followed, Ledger
from mcframe.contracts.path import Path
from mcframe.contracts.regression import Regression
from mcframe.market.times import SAME_TIME
from mcframe.numerics.traced import Sweep, Traced


def _outline(path: Path, forecast: Forecast, closeness: Array) -> Regression:
    paths = np.flatnonzero(closeness > 0)
    value, *variables = (as_rows(path, x)[paths] for x in (forecast.value, *forecast.variables))
    return Regression.tame(variables, value, closeness[paths])


@attrs.frozen(eq=False)
class Boundaries:
    product: Followed
    inverse_widths: Mapping[int, float]
    """By the numbers of the choices that have a boundary."""
    weights: Mapping[Hashable, Weight]
    luck: dict[Hashable, Array]

    @classmethod
    def of(cls, followed: Followed, pilot: Figure, until: float = np.inf) -> Boundaries:
        path, product = pilot.path, followed.product
        ledger, inverses, closeness = Ledger.of(followed, path), {}, dict[Hashable, Array]()
        for k, choice in enumerate(choices := ledger.choices()):
            gap, scale = as_rows(path, choice.gap), as_rows(path, choice.scale)
            is_felt = choice.time < until + SAME_TIME or not product._is_stationary
            if is_felt and (w := inverse_width(gap[scale > 0])):
                inverses[k], own = w, near(gap, w) * np.sqrt(scale)
                closeness |= {x.source: closeness.get(x.source, 0.0) + own for x in choice.slopes}
        luck = dict[Hashable, Array]()
        flips = Flips(ledger, choices, inverses, pilot, luck)
        sweep, weights = Sweep(), {}

        def density(gap: Traced) -> Value:
            """With the jumps in the misses that have weights by now."""
            return flips.rates[gap] * flips.jump if gap in flips.rates else 0.0

        for value in flips.rates:
            sweep.add(value, 0.0)
        if any(type(x) is Traced for _, x in ledger.flows):
            sweep.add(pilot.worth(ledger.flows, np.inf), 1.0)
        for value, slope in sweep(density):
            forecast = ledger.forecasts[value]
            if np.any(slope) and np.any(forecast.scale):
                weight = weights[forecast.key] = Weight.of(path, forecast, slope)
                sweep.add(forecast.realised, row := weight(forecast))
                flips.count_misses(forecast.key, row)
        outlines = {
            x.key: _outline(path, x, closeness[x.key])
            for x in ledger.forecasts.values()
            if x.key in closeness and not x.shape
        }
        return cls(attrs.evolve(followed, outlines=outlines), inverses, weights, luck)

    def terms(self, figure: Figure) -> Value:
        """In today's money. Only its derivatives mean anything."""
        ledger = Ledger.of(self.product, figure.path)
        flips, total = Flips(ledger, ledger.choices(), self.inverse_widths, figure, self.luck), 0.0
        for value in sorted({*flips.rates, *ledger.forecasts}, key=lambda x: -x.number):
            if value in flips.rates:
                total = total + flips.rates[value] * flips.jump * (value.value - value.held())
            if (forecast := ledger.forecasts.get(value)) and forecast.key in self.weights:
                weight = self.weights[forecast.key](forecast)
                total = total + weight * ledger.miss(forecast.key)
                flips.count_misses(forecast.key, weight)
        return total
