"""
Your own model, from code to calibration
========================================

Two methods make a model. It is then checked, fitted to a smile by Monte Carlo, and has Greeks in
its own parameters.
"""

import attrs
import numpy as np

import mcframe as mc


@attrs.frozen
class Skewed(mc.DiffusionModel):
    vol: float
    skew: float

    def drift(self, t, x, market):
        return market.carry * x

    def diffusion(self, t, x, market):
        return self.vol * x * np.exp(self.skew * np.tanh(x / 100 - 1))


print(mc.testing.check_model(Skewed(0.2, -0.5)))

# %%
# Fit it to a grid of made-up implied volatilities.
market = mc.Market(0.03, {"ACME": mc.Asset(100)})
vols = [[0.234, 0.216, 0.200, 0.185, 0.171], [0.235, 0.217, 0.201, 0.186, 0.173]]
grid = {"expiries": [0.5, 1.0], "strikes": [80, 90, 100, 110, 120]}
surface = mc.VolSurface.from_grid(market, "ACME", vols, **grid)
fit = mc.calibrate(Skewed(0.25, -0.5), surface, paths=2**14)
print(fit.model, fit.report)
mc.plot.smile(fit)

# %%
knock_out = mc.Barrier(mc.European("ACME", mc.Call(100), 1.0), lower=85)
print(mc.MonteCarloPricer(market, {"ACME": fit.model}).greeks(knock_out, paths=2**14))
