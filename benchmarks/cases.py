"""mcframe's side of the races: spot 100, rate 5%, volatility 20%, one year."""

import attrs
import numpy as np

import mcframe as mc

MARKET = mc.Market(rate=0.05, assets={"A": mc.Asset(spot=100)})
BLACK_SCHOLES = mc.BlackScholes(0.2)
HESTON = mc.Heston(v0=0.04, kappa=1.2, theta=0.04, vol_of_vol=0.3, rho=-0.5)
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
