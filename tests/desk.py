"""The desk note: a three-year worst-of autocallable with a daily knock-in."""

import numpy as np

import mcframe as mc

NAMES = ["A", "B", "C"]
MARKET = mc.Market(0.03, {name: mc.Asset(100, 0.02) for name in NAMES}, correlation=0.6)
# Flat 25% volatility, from a hand-written loop on 2^24 paths: each value and its standard error.
PRICE, DELTA, GAMMA, THETA = (93.561, 0.006), (0.2107, 0.0003), (-0.0153, 0.0002), (13.25, 0.12)


def note(days=756, names=NAMES, initial=100):
    return mc.Autocallable(
        mc.WorstOf(names), [k / 4 for k in range(1, 13)], initial=dict.fromkeys(names, initial),
        coupon=0.025, coupon_barrier=0.7, knock_in=0.6,
        knock_in_monitoring=[3 * k / days for k in range(1, days + 1)], notional=100,
    )  # fmt: skip


def smile(name):
    grid = np.meshgrid([0.25, 0.5, 1, 2, 3], [50.0, 60, 70, 80, 90, 100, 110, 120, 140])
    quotes = {"expiry": grid[0].ravel(), "strike": grid[1].ravel()}
    terms = {"spot": 100, "rate": 0.03, "dividend_yield": 0.02, **quotes}
    prices = mc.analytic.fourier_price(mc.Heston(0.04, 1.5, 0.05, 0.5, -0.7), **terms)
    return mc.VolSurface.from_quotes(
        MARKET, name, vol=mc.analytic.implied_vol(prices, **terms), **quotes
    )


MODELS = {
    "flat": lambda name: mc.BlackScholes(0.25),
    "local vol": lambda name: mc.LocalVol(smile(name)),
    "Heston": lambda name: mc.Heston(0.04, 1.5, 0.05, 0.7, -0.7),
}


def pricer(kind="flat", **options):
    return mc.MonteCarloPricer(MARKET, {name: MODELS[kind](name) for name in NAMES}, **options)
