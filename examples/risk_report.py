"""
A book's risk
=============

Every Greek of a small book, and a spot ladder, each with its error.
"""

import mcframe as mc

market = mc.Market(
    rate=mc.Curve.from_zero_rates([0.5, 1.0], [0.030, 0.035]),
    assets={"ACME": mc.Asset(100, dividends={0.4: 2.0}), "GLOBEX": mc.Asset(50, 0.01)},
    correlation=0.5,
)
models = {"ACME": mc.BlackScholes({0.5: 0.22, 1.0: 0.2}), "GLOBEX": mc.BlackScholes(0.3)}
pricer = mc.MonteCarloPricer(market, models)

quarters = [0.25, 0.5, 0.75, 1.0]
book = (
    100 * mc.Asian(mc.Basket({"ACME": 0.5, "GLOBEX": 1.0}), mc.Call(100), quarters)
    - 50 * mc.Barrier(mc.European("ACME", mc.Put(95), 1.0), lower=75, monitoring=quarters)
    + 200 * mc.European("GLOBEX", mc.CashDigital(55), 0.5)
)

greeks = pricer.greeks(book)
print("Cross-gamma:", greeks.cross_gamma["ACME", "GLOBEX"])
print("Theta per day:", round(greeks.theta.value / 365, 3))
print(greeks)

# %%
moves = {x: {"ACME.spot": x, "GLOBEX.spot": x} for x in (-0.2, -0.1, 0.1, 0.2)}
ladder = pricer.scenarios(book, moves, relative=True)
print(ladder)
mc.plot.ladder(ladder)
