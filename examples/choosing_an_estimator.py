"""
Choosing an estimator
=====================

One Asian option under several set-ups. What counts is the time to reach a given error.
"""

import attrs
import numpy as np

import mcframe as mc

market = mc.Market(0.05, {"ACME": mc.Asset(100)})
plain = mc.MonteCarloPricer(market, {"ACME": mc.BlackScholes(0.2)}, source=mc.Philox())
asian = mc.Asian("ACME", mc.Call(100), np.arange(1, 53) / 52)
pricers = {
    "plain": plain,
    "antithetic": attrs.evolve(plain, estimator=mc.Antithetic()),
    "controls": attrs.evolve(plain, estimator=mc.ControlVariates()),
    "Sobol": attrs.evolve(plain, source=mc.Sobol()),
    "Sobol and controls": attrs.evolve(plain, source=mc.Sobol(), estimator=mc.ControlVariates()),
}
print(mc.compare(pricers, asian))

# %%
# With Sobol points the error falls faster than the root of the paths.
mc.plot.convergence(mc.convergence(pricers["Sobol"], asian))
