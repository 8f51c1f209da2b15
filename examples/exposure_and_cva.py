"""
Exposure and CVA
================

From curve quotes and a small mixed book to a profile, its adjustments and their risk.
"""

import mcframe as mc

today, start = "2025-04-14", "2025-04-16"
swaps = {"1Y": 0.0400, "2Y": 0.0375, "5Y": 0.0370, "10Y": 0.0390}
curve = mc.Curve.from_quotes(today, "SOFR", deposits={"ON": 0.0433}, swaps=swaps)
market = mc.Market(
    curve,
    {"EURUSD": mc.Asset.fx(1.13, foreign_rate=0.02)},
    correlation={("EURUSD", "rate"): -0.2},
    valuation_date=today,
    indices=[mc.RateIndex.named("SOFR")],
)
models = {"EURUSD": mc.BlackScholes(0.08)}
pricer = mc.MonteCarloPricer(market, models, short_rate=mc.HullWhite(0.03, 0.009))

book = {
    "payer": mc.Swap.standard("SOFR", start, "10Y", 0.039, notional=100),
    "receiver": mc.Swap.standard("SOFR", start, "5Y", 0.037, notional=60, payer=False),
    "put": 30 * mc.European("EURUSD", mc.Put(1.15), "2027-04-14"),
}
exposure = pricer.exposure(book, mc.schedule(today, "10Y", "3M")[1:], paths=2**13)
mc.plot.exposure(exposure)

# %%
# Each trade's share of the CVA, and the risk to the ten-year quote.
print("CVA:", exposure.cva(hazard=0.02, recovery=0.4))
for name, share in exposure.shares.items():
    print(f"  {name}:", share.cva(hazard=0.02, recovery=0.4))
print("10Y delta:", exposure.sensitivities(cva=(0.02, 0.4))["rate.quotes[10Y]"])
