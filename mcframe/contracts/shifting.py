"""A price's slopes in its conditional values by shifting them, for code that cannot be traced."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from mcframe.arrays import Array, Value
from mcframe.contracts.dry_run import checked_cashflows
from mcframe.contracts.forecasts import Forecast, Watch, Watched, Weight
from mcframe.contracts.path import Path
from mcframe.contracts.product import Product

_STEP, _SHRINK, _MOST_RUNS = 0.1, 32, 16


class _Run(Watch):
    """Of a product that is given each value plus a shift."""

    def __init__(self, product: Product, path: Path, shifts: Mapping[Hashable, Value]) -> None:
        super().__init__()
        self.shifts, self.seen = shifts, dict[Hashable, Forecast]()
        flows = checked_cashflows(product, Watched(path, self))
        self.total = sum((path.discount(t) * x for t, x in flows if t >= 0), np.zeros(path.size))

    def value(self, forecast: Forecast) -> Value:
        self.seen.setdefault(forecast.key, forecast)
        return forecast.value + self.shifts.get(forecast.key, 0.0)

    def miss(self, key: Hashable) -> Value:
        return self.seen[key].realised - self.seen[key].value


class _Difference:
    """Between a share of some shifts up and down, over that share."""

    def __init__(
        self, product: Product, path: Path, shifts: Mapping[Hashable, Value], share: float,
        weights: Mapping[Hashable, Array],
    ) -> None:  # fmt: skip
        self._share = share
        self._up, self._down = (
            _Run(product, path, {k: z * x for k, x in shifts.items()}) for z in (share, -share)
        )
        self.change = (self._up.total - self._down.total) / share
        for key, row in weights.items():
            self.count_misses(key, row)

    def count_misses(self, key: Hashable, weight: Array) -> None:
        self.change += weight * (self._up.miss(key) - self._down.miss(key)) / self._share


def _step(forecast: Forecast) -> float:
    """Small beside the value's spread and its misses, yet enough to change many decisions."""
    spread, miss = np.std(forecast.value), np.std(forecast.realised - forecast.value)
    least = 1e-4 * (np.abs(forecast.value).mean() + miss) or 1e-9
    return float(max(_STEP * min(spread, max(miss, 0.2 * spread)), least))


def weights_by_shifts(product: Product, path: Path) -> dict[Hashable, Weight]:
    """The last to be asked for comes first, since its misses depend on the others.

    With many values, several share a run, and each path shifts one of those.
    """
    forecasts = list(_Run(product, path, {}).seen.values())[::-1]
    weights, rows = dict[Hashable, Weight](), dict[Hashable, Array]()
    size = len(forecasts) // _MOST_RUNS + 1
    order = np.random.default_rng(0).permutation(path.size)  # Sobol's own order has patterns.
    for start in range(0, len(forecasts), size):
        own = forecasts[start : start + size]
        shifts = {x.key: _step(x) * (order % len(own) == k) for k, x in enumerate(own)}
        wide, fine = (_Difference(product, path, shifts, x, rows) for x in (1.0, 1 / _SHRINK))
        # Jumps need the wide step, but it would blur a kink.
        has_jumps = np.abs(fine.change).max() > _SHRINK**0.5 * np.abs(wide.change).max()
        best = wide if has_jumps else fine
        for x in own:
            if np.any(shift := shifts[x.key]):
                weights[x.key] = Weight.of(path, x, best.change / (2 * shift), shift)
                rows[x.key] = weights[x.key](x)
                best.count_misses(x.key, rows[x.key])
    return weights
