"""
An autocallable under way
=========================

A worst-of autocallable that is already under way, with its value by payment date.
"""

import mcframe as mc

market = mc.Market(
    rate=0.03,
    assets={"ACME": mc.Asset(92, dividend_yield=0.02), "GLOBEX": mc.Asset(48)},
    correlation=0.6,
    valuation_date="2025-09-15",
    # The first coupon was missed, so the note owes it with the next one that is paid.
    fixings={"ACME": {"2025-07-01": 78.0}, "GLOBEX": {"2025-07-01": 51.0}},
)
models = {
    "ACME": mc.Heston(v0=0.05, kappa=2.0, theta=0.05, vol_of_vol=0.5, rho=-0.7),
    "GLOBEX": mc.BlackScholes(0.25),
}
note = mc.Autocallable(
    mc.WorstOf(["ACME", "GLOBEX"]),
    fixings=["2025-07-01", "2026-01-02", "2026-07-01", "2027-01-04"],
    initial={"ACME": 100, "GLOBEX": 50},
    coupon=0.04,
    coupon_barrier=0.8,
    autocall=[None, 1.0, 0.95, 0.9],
    knock_in=0.6,
    knock_in_monitoring="continuous",
    breached=False,
    notional=1000,
)

result = mc.MonteCarloPricer(market, models).price(note, breakdown=True)
print(result)
for years, part in result.breakdown.items():
    print(f"  paid in {years:.2f} years: {part}")
