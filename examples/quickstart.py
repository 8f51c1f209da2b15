"""
A first price
=============

Describe a market, pick models, and price built-in and self-written trades.
"""

import importlib.util

import attrs
import numpy as np

import mcframe as mc

curve = mc.Curve.from_zero_rates([0.5, 2.0], [0.04, 0.05])
market = mc.Market(
    rate=curve,
    assets={"ACME": mc.Asset(spot=100, dividend_yield=0.02), "GLOBEX": mc.Asset(spot=50)},
    correlation=0.4,
)
models = {
    "ACME": mc.BlackScholes(vol=0.2),
    "GLOBEX": mc.Heston(v0=0.09, kappa=1.5, theta=0.09, vol_of_vol=0.4, rho=-0.6),
}
pricer = mc.MonteCarloPricer(market, models)


@attrs.frozen
class RangeAccrual(mc.Product):
    """Pays the share of days on which an asset is between two levels."""

    asset: str
    days: tuple[float, ...]
    low: float
    high: float

    def cashflows(self, path):
        spots = [path.spot(self.asset, t) for t in self.days]
        inside = sum(np.where((s > self.low) & (s < self.high), 1.0, 0.0) for s in spots)
        yield self.days[-1], inside / len(self.days)


call = mc.European("ACME", mc.Call(100), expiry=1.0)
exact = mc.analytic.black_scholes(
    spot=100, strike=100, expiry=1.0, vol=0.2, rate=curve.zero_rate(1.0), dividend_yield=0.02
)
print(f"Call: {pricer.price(call)}; the formula gives {exact:.5f}")

months = tuple(np.arange(1, 13) / 12)
book = {
    "basket Asian": mc.Asian(mc.Basket({"ACME": 0.5, "GLOBEX": 1.0}), mc.Put(100), months),
    "knock-out call": mc.Barrier(call, lower=90),
    "range accrual": 10 * RangeAccrual("GLOBEX", months, low=40, high=60),
}
print(pricer.price_many(book))

if importlib.util.find_spec("matplotlib"):
    mc.plot.payoff_distribution(pricer, book["basket Asian"])
