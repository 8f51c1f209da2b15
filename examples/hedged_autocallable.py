"""
From a chain to a hedged autocallable
=====================================

A chain of bids and asks gives the forwards and a surface. The note's vega to each quote then says
which options hedge it.
"""

import numpy as np

import mcframe as mc

# A made-up chain: Bates prices, with bids and asks rounded outwards to the cent.
source = mc.Bates(0.035, 1.5, 0.045, 0.45, -0.65, intensity=0.2, jump_mean=-0.1, jump_vol=0.1)
expiry = np.repeat([0.5, 1.0, 2.0, 3.0], 9)
strike = np.round(100 * np.exp(0.2 * np.sqrt(expiry) * np.tile(np.linspace(-2.5, 1.5, 9), 4)))
chain = {"expiry": expiry, "strike": strike}
for side in "call", "put":
    terms = {"spot": 100, "rate": 0.03, "dividend_yield": 0.01, "call": side == "call"}
    price = mc.analytic.fourier_price(source, strike=strike, expiry=expiry, **terms)
    chain[f"{side}_bid"] = np.floor(100 * price - 2) / 100
    chain[f"{side}_ask"] = np.ceil(100 * price + 2) / 100

surface = mc.VolSurface.from_chain(chain, "INDEX", spot=100, valuation_date="2026-01-15")
print(surface.report)
mc.plot.smile(surface)

# %%
# The models agree on the quotes. The note depends on how the smile moves, on which they differ.
note = mc.Autocallable(
    "INDEX", np.arange(1, 7) / 2, initial=100, coupon=0.035, coupon_barrier=0.8, knock_in=0.65,
    notional=100,
)  # fmt: skip
heston = mc.calibrate(mc.Heston(0.04, 1.0, 0.04, 0.5, -0.5), surface).model
local = mc.MonteCarloPricer(surface.market, {"INDEX": mc.LocalVol(surface)})
print("Heston:", mc.MonteCarloPricer(surface.market, {"INDEX": heston}).price(note))
greeks = local.greeks(note, paths=2**15)
print("Local volatility:", greeks.price)
mc.plot.vega_map(greeks.quote_vegas()["INDEX"])

# %%
# Buy long puts against the vega, and then shares against the delta that is left.
put = mc.European("INDEX", mc.Put(70), 3.0)
own = local.greeks(put, paths=2**15)
puts = -greeks.vega["INDEX"].value / own.vega["INDEX"].value
shares = -greeks.delta["INDEX"].value - puts * own.delta["INDEX"].value
print(f"Hedge one note with {puts:.2f} puts and {shares:.2f} shares")
hedged = note + puts * put + shares * mc.European("INDEX", mc.Forward(0), 0.0)
moves = {x: {"INDEX.spot": x} for x in (-0.1, -0.05, 0.0, 0.05, 0.1)}
mc.plot.ladder(local.scenarios(hedged, moves, relative=True, paths=2**14))
