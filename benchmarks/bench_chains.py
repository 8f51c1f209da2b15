"""Fitting a whole option chain, against one Heston calibration to it."""

from collections.abc import Iterator

import attrs
import numpy as np

import mcframe as mc
from benchmarks.harness import Row, race

MARKET = mc.Market(0.04, {"A": mc.Asset(4700, 0.013)})
TRUTH = mc.Bates(0.015, 2.5, 0.04, 0.8, -0.75, 0.1, -0.2, 0.2)
START = mc.Heston(0.02, 2.0, 0.04, 0.8, -0.7)


def surface(expiries: int) -> mc.VolSurface:
    """Noisy quotes with a bid and an ask, 153 to each expiry."""
    t = np.geomspace(3 / 365, 5, expiries)[:, None]
    strikes = 4700 * np.exp(0.16 * np.sqrt(t) * np.linspace(-4, 2, 153))
    terms = {
        "spot": 4700,
        "strike": strikes,
        "expiry": t + 0 * strikes,
        "rate": 0.04,
        "dividend_yield": 0.013,
    }
    vols = mc.analytic.implied_vol(mc.analytic.fourier_price(TRUTH, **terms), **terms)
    vols += np.random.default_rng(1).uniform(-3e-4, 3e-4, vols.shape)
    quotes = {
        "expiry": terms["expiry"],
        "strike": strikes,
        "bid_vol": vols - 1e-3,
        "ask_vol": vols + 1e-3,
    }
    return mc.VolSurface.from_quotes(MARKET, "A", **quotes)


def run() -> Iterator[Row]:
    whole, twice = surface(59), surface(118)
    entries = {
        "fit": lambda: attrs.evolve(whole).report,
        "twice": lambda: attrs.evolve(twice).report,
        "Heston": lambda: mc.calibrate(START, whole),
    }
    seconds = race(entries, 2)
    detail = (
        f"{seconds['fit']:.1f} s vs {seconds['Heston']:.1f} s; {whole.report.inside:.1%} inside"
    )
    name = "9,027 quotes at 59 expiries, over a Heston calibration"
    yield Row(name, seconds["fit"] / seconds["Heston"], at_most=1, detail=detail)
    yield Row("Time for twice the expiries", seconds["twice"] / seconds["fit"], at_most=2.4)
