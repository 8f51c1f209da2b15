"""Users' models of several assets."""

from typing import NamedTuple

import attrs
import numpy as np

import mcframe as mc


@attrs.frozen(eq=False)
class Lognormals(mc.DiffusionModel):
    """A vector state, with the market's correlation."""

    vol: np.ndarray

    @property
    def factors(self):
        return len(self.vol)

    def drift(self, t, x, market):
        return market.carry * x

    def diffusion(self, t, x, market):
        return self.vol[:, None] * x


@attrs.frozen
class Exactly(mc.Model):
    """Two lognormal prices that it correlates itself, with their normals the other way round."""

    first: float
    second: float
    rho: float
    factors = 2
    positive = True
    vega_field = "first"

    def default_scheme(self):
        return mc.Exact()

    def initial_state(self, market):
        return market.spot[0], market.spot[1]

    def price_volatility(self, t, x, market):
        return self.first * x[0], self.second * x[1]

    def exact_step(self, x, step):
        shocks = step.dw(1), self.rho * step.dw(1) + np.sqrt(1 - self.rho**2) * step.dw(0)
        terms = zip(x, step.market.carry, (self.first, self.second), shocks, strict=True)
        return tuple(s * np.exp((c - v * v / 2) * step.dt + v * w) for s, c, v, w in terms)


class Factors(NamedTuple):
    short: float
    long: float


@attrs.frozen
class SchwartzSmith(mc.DiffusionModel):
    """Futures of some maturities, each of which starts at its quoted price."""

    kappa: float
    short_vol: float
    long_vol: float
    rho: float
    maturities: tuple[int, ...] = attrs.field(metadata={"parameter": False})
    factors = 2
    vega_field = "long_vol"

    def initial_state(self, market):
        return Factors(0.0, 0.0)

    def default_scheme(self):
        return mc.WeakOrder2(32)

    def factor_correlation(self):
        return (1.0, self.rho), (self.rho, 1.0)

    def drift(self, t, x, market):
        return -self.kappa * x.short, 0.0

    def diffusion(self, t, x, market):
        return self.short_vol, self.long_vol

    def variance(self, t, maturity):
        a, k = self.short_vol * np.exp(-self.kappa * (maturity - t)), self.kappa
        own = a * a * -np.expm1(-2 * k * t) / (2 * k) + self.long_vol**2 * t
        return own + 2 * self.rho * a * self.long_vol * -np.expm1(-k * t) / k

    def price(self, t, x, market):
        return [
            spot
            * np.exp(np.exp(-self.kappa * (end - t)) * x.short + x.long - self.variance(t, end) / 2)
            for spot, end in zip(market.spot, self.maturities, strict=True)
        ]
