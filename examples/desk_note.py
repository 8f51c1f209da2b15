"""
A worst-of note and its Greeks
==============================

A worst-of autocallable with a daily knock-in, and its Greeks, from fitted surfaces.
"""

import mcframe as mc

names = ["ACME", "GLOBEX", "INITECH"]
assets = {name: mc.Asset(100, dividend_yield=0.02) for name in names}
market = mc.Market(0.03, assets, correlation=0.6, valuation_date="2026-01-15")
vols = [
    [0.290, 0.245, 0.195, 0.165],
    [0.270, 0.235, 0.198, 0.172],
    [0.245, 0.222, 0.203, 0.186],
]
grid = {"expiries": ["6M", "1Y", "3Y"], "strikes": [70, 85, 100, 115]}
models = {name: mc.LocalVol(mc.VolSurface.from_grid(market, name, vols, **grid)) for name in names}

quarters = mc.schedule("2026-01-15", "3Y", "3M")[1:]
note = mc.Autocallable(
    mc.WorstOf(names),
    quarters,
    initial=dict.fromkeys(names, 100),
    coupon=0.025,
    coupon_barrier=0.7,
    knock_in=0.6,
    knock_in_monitoring=mc.schedule("2026-01-15", quarters[-1], "1D")[1:],
    notional=100,
    payment=mc.BusinessDays(2),
)

greeks = mc.MonteCarloPricer(market, models).greeks(note, paths=2**15)
print(greeks)
vegas = greeks.quote_vegas()["ACME"]
for years, strike, vega in zip(vegas.time, vegas.strike, vegas, strict=True):
    print(f"ACME, {years:g} years, strike {strike:g}: vega {vega}")
mc.plot.vega_map(greeks.quote_vegas()["ACME"])
