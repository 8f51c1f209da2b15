"""A user's script. It is type-checked against the installed wheel, and run."""

import datetime as dt
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import mcframe as mc

Array = NDArray[np.float64]


@attrs.frozen
class Displaced(mc.DiffusionModel):
    vol: float
    shift: float

    def drift(self, t: float, x: Array, market: mc.AssetView) -> Array:
        growth: Array = market.carry * x
        return growth

    def diffusion(self, t: float, x: Array, market: mc.AssetView) -> Array:
        return self.vol * (x + self.shift)


@attrs.frozen
class Best(mc.Product):
    dates: tuple[float, ...]

    def cashflows(self, path: mc.Path) -> Iterator[tuple[float, Array]]:
        spots = np.stack([path.spot("A", t) for t in self.dates])
        yield self.dates[-1], np.max(spots, axis=0)


@attrs.frozen
class Put(mc.Exercisable):
    strike: float

    def exercise_times(self) -> list[float]:
        return [0.5, 1.0]

    def exercise_value(self, path: mc.Path, when: Any) -> Any:
        return np.maximum(self.strike - path.spot("A", when), 0.0)


curve = mc.Curve.from_zero_rates(["2025-07-01", dt.date(2027, 1, 1)], np.array([0.03, 0.04]))
assets = {"A": mc.Asset(100, dividends={"2025-06-16": 2}), "B": mc.Asset(np.float64(50), curve)}
market = mc.Market(curve, assets, correlation=0.5, valuation_date="2025-01-01")
heston = mc.Heston(0.04, {1: 1.0, 2: 1.5}, 0.04, vol_of_vol=0.3, rho=-0.5)
pricer = mc.MonteCarloPricer(
    market, {"A": Displaced(0.1, 100), "B": heston}, source=mc.Philox(seed=1)
)
call = mc.European("A", mc.Call(100), expiry="2026-01-01")
book = {
    "own": Best((0.5, 1.0)) - 2 * Put(100),
    "asian": mc.Asian(mc.Basket({"A": 0.5, "B": 1}), mc.Put(100), np.linspace(0.25, 1, 4)),
    "barrier": mc.Barrier(call, lower=90, monitoring=mc.schedule("2025-01-01", "1Y", "1M")[1:]),
    "swap": mc.Swap(range(4), 0.04, notional=[3, 2, 1]),
}
value: float = pricer.price(call, paths=1024).value
error: float = pricer.price_many(book, paths=1024)["own"].stderr
delta: float = attrs.evolve(pricer, workers=1).greeks(call, paths=1024).delta["A"].value
cva: float = pricer.exposure(book["swap"], [0.5, 1], paths=1024).cva(0.02).value
print(value, error, delta, cva)
