"""mcframe's side of the races: spot 100, rate 5%, volatility 20%, one year."""

import attrs
import numpy as np

import mcframe as mc

MARKET = mc.Market(rate=0.05, assets={"A": mc.Asset(spot=100)})
BLACK_SCHOLES = mc.BlackScholes(0.2)
HESTON = mc.Heston(v0=0.04, kappa=1.2, theta=0.04, vol_of_vol=0.3, rho=-0.5)
# As most fits do, it breaks the Feller condition.
DESK_HESTON = mc.Heston(v0=0.04, kappa=1.5, theta=0.05, vol_of_vol=0.7, rho=-0.7)
HARD_HESTON = mc.Heston(v0=0.04, kappa=0.5, theta=0.04, vol_of_vol=1.0, rho=-0.9)
CALL = mc.European("A", mc.Call(100), expiry=1.0)
ASIAN = mc.Asian("A", mc.Call(100), fixings=np.arange(1, 74) / 73)


@attrs.frozen
class MyCev(mc.DiffusionModel):
    sigma: float
    beta: float

    def drift(self, t, x, market):
        return market.carry * x

    def diffusion(self, t, x, market):
        return self.sigma * np.maximum(x, 0.0) ** self.beta


# Not 0.5, for which NumPy has a fast square root.
CEV = MyCev(sigma=0.2 * 100**0.3, beta=0.7)


def philox_pricer(model, workers: int = 1, **options) -> mc.MonteCarloPricer:
    return mc.MonteCarloPricer(MARKET, {"A": model}, source=mc.Philox(), workers=workers, **options)


def basket_pricer(assets: int, **options) -> mc.MonteCarloPricer:
    names = [f"S{k}" for k in range(assets)]
    market = mc.Market(0.05, {name: mc.Asset(100) for name in names}, correlation=0.4)
    models = dict.fromkeys(names, BLACK_SCHOLES)
    return mc.MonteCarloPricer(market, models, source=mc.Philox(), workers=1, **options)


def basket_call(assets: int) -> mc.Product:
    return mc.European(mc.Basket({f"S{k}": 1 / assets for k in range(assets)}), mc.Call(100), 1.0)


NAMES = ("A", "B", "C")
DESK_MARKET = mc.Market(0.03, {name: mc.Asset(100, 0.02) for name in NAMES}, correlation=0.6)


def note(days: int = 756, names=NAMES, knock_in: float = 0.6) -> mc.Autocallable:
    """A three-year worst-of autocallable, with a knock-in that is watched daily."""
    return mc.Autocallable(
        mc.WorstOf(list(names)), [k / 4 for k in range(1, 13)], initial=dict.fromkeys(names, 100),
        coupon=0.025, coupon_barrier=0.7, knock_in=knock_in,
        knock_in_monitoring=[3 * k / days for k in range(1, days + 1)], notional=100,
    )  # fmt: skip


@attrs.frozen
class MyNote(mc.Product):
    """The same as a user would write it."""

    def cashflows(self, path):
        alive, owed, lowest = 1.0, 0.0, np.inf
        for day in range(1, 757):
            a, b, c = (path.spot(name, day / 252) for name in NAMES)
            worst = np.minimum(np.minimum(a, b), c) / 100
            lowest = np.minimum(lowest, worst)
            if day % 63 == 0:
                called, earns = mc.indicator(worst - 1), mc.indicator(worst - 0.7)
                yield day / 252, alive * ((owed + 2.5) * earns + 100 * called)
                alive, owed = alive * (1 - called), (owed + 2.5) * (1 - earns)
        yield 3.0, 100 * alive * (1 - mc.indicator(0.6 - lowest) * (1 - worst))


def smile(market: mc.Market, name: str) -> mc.LocalVol:
    """Dupire on the smile of a Heston model."""
    grid = np.meshgrid([0.25, 0.5, 1, 2, 3], [50.0, 60, 70, 80, 90, 100, 110, 120, 140])
    quotes = {"expiry": grid[0].ravel(), "strike": grid[1].ravel()}
    terms = {"spot": 100, "rate": 0.03, "dividend_yield": 0.02, **quotes}
    prices = mc.analytic.fourier_price(mc.Heston(0.04, 1.5, 0.05, 0.5, -0.7), **terms)
    vols = mc.analytic.implied_vol(prices, **terms)
    return mc.LocalVol(mc.VolSurface.from_quotes(market, name, vol=vols, **quotes))
