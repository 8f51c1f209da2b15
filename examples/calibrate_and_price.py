"""From an option chain to Heston and local volatility, and one autocallable under both."""

import numpy as np

import mcframe as mc

RATE, DIVIDEND_YIELD = 0.03, 0.01
market = mc.Market(RATE, {"INDEX": mc.Asset(spot=100, dividend_yield=DIVIDEND_YIELD)})

# A made-up chain: Bates prices, with bids and asks rounded outwards to the cent.
source = mc.Bates(0.035, 1.5, 0.045, 0.45, -0.65, intensity=0.2, jump_mean=-0.1, jump_vol=0.1)
expiry = np.repeat([0.25, 0.5, 1.0, 2.0, 3.0], 9)
strike = np.round(100 * np.exp(0.2 * np.sqrt(expiry) * np.tile(np.linspace(-2.5, 1.5, 9), 5)))
terms = {"spot": 100, "rate": RATE, "dividend_yield": DIVIDEND_YIELD}
call, put = (
    mc.analytic.fourier_price(source, strike=strike, expiry=expiry, call=call, **terms)
    for call in (True, False)
)
price = np.where(strike >= 100, call, put)
chain = {
    "expiry": expiry,
    "strike": strike,
    "type": np.where(strike >= 100, "call", "put"),
    "bid": np.floor(99 * price) / 100,
    "ask": np.ceil(101 * price) / 100,
}
chain["bid"][3] = chain["ask"][3] = np.nan

surface = mc.VolSurface.from_quotes(market, "INDEX", chain)
print(surface, *surface.dropped, surface.report, sep="\n")

start = mc.Heston(v0=0.04, kappa=1.0, theta=0.04, vol_of_vol=0.5, rho=-0.5)
heston, report = mc.calibrate(start, surface)
print(heston, report, sep="\n")

note = mc.Autocallable(
    "INDEX",
    fixings=np.arange(1, 7) / 2,
    initial=100,
    coupon=0.035,
    coupon_barrier=0.8,
    knock_in=0.65,
    notional=100,
)
vanilla = mc.European("INDEX", mc.Put(80), expiry=3.0)
print(f"The surface prices the put at {surface.price(expiry=3.0, strike=80, call=False):.3f}")

# The models agree on the put. The note depends on how the smile moves, on which they differ.
for name, model in {"Heston": heston, "Local volatility": mc.LocalVol(surface)}.items():
    book = mc.MonteCarloPricer(market, {"INDEX": model}).price_many({"put": vanilla, "note": note})
    print(f"{name:<17} put {book['put']}, note {book['note']}")
