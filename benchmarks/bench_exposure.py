"""Swaps that end in their twentieth year, each with its own dates: 80 dates and 8,192 paths."""

import datetime as dt
import importlib.util
from collections.abc import Iterator

import numpy as np

import mcframe as mc
from benchmarks import ore_peer
from benchmarks.harness import Row, peak_of, race

PATHS, SWAPS = 8192, 500
DATES = [dt.date(2025 + k // 4, 1 + 3 * (k % 4), 2) for k in range(1, 81)]


def terms(count: int) -> list[tuple[dt.date, float, bool]]:
    rng = np.random.default_rng(0)
    days, strikes = rng.integers(2, 360, count).tolist(), rng.uniform(0.03, 0.05, count).tolist()
    return [(ore_peer.TODAY + dt.timedelta(days[k]), strikes[k], k % 3 > 0) for k in range(count)]


def exposure(count: int, paths: int = PATHS) -> mc.Exposure:
    book = {
        k: mc.Swap([x.replace(x.year + n) for n in range(20)], strike, notional=1e6, payer=payer)
        for k, (x, strike, payer) in enumerate(terms(count))
    }
    market = mc.Market(0.04, valuation_date=ore_peer.TODAY)
    pricer = mc.MonteCarloPricer(market, {}, short_rate=mc.HullWhite(0.03, 0.01), workers=1)
    return pricer.exposure(book, DATES, paths=paths)


def with_options() -> mc.Exposure:
    """A collateralised book of swaps and Bermudan swaptions."""
    book = {f"swap {n}": mc.Swap(range(n), 0.04, payer=False) for n in (6, 11)}
    book |= {f"option {n}": mc.BermudanSwaption(range(1, n), 0.04) for n in (6, 11)}
    pricer = mc.MonteCarloPricer(
        mc.Market(0.04), {}, short_rate=mc.HullWhite(0.03, 0.01), workers=1
    )
    terms = mc.Collateral(threshold=0.01, margin_period=14 / 365)
    return pricer.exposure(book, np.arange(1, 11) - 0.25, collateral=terms)


def convertible() -> mc.Exposure:
    market = mc.Market(0.04, {"A": mc.Asset(100, dividend_yield=0.02)})
    pricer = mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.3)}, workers=1)
    terms = {"coupons": {1: 2, 2: 2, 3: 2}, "calls": {1: 115, 2: 110}, "credit_spread": 0.02}
    return pricer.exposure(mc.ConvertibleBond("A", 3, 0.9, **terms), np.arange(1, 7) / 2 - 0.2)


def run() -> Iterator[Row]:
    found = exposure(SWAPS)
    entries = {
        "some": lambda: exposure(SWAPS),
        "many": lambda: exposure(4 * SWAPS),
        "risk": lambda: found.sensitivities(cva=(0.02, 0.4)),
    }
    seconds = race(entries, rounds=1)
    yield Row("500 swaps, one thread", seconds["some"], "s")
    yield Row("Time for four times the swaps", seconds["many"] / seconds["some"], at_most=4)
    yield Row(
        "All CVA sensitivities, in exposure runs", seconds["risk"] / seconds["some"], at_most=5
    )
    for name, book in ("Bermudans and collateral", with_options), ("a convertible", convertible):
        both = race(
            {"one": book, "all": lambda book=book: dict(book().sensitivities(cva=0.02))}, rounds=1
        )
        yield Row(f"The same with {name}", both["all"] / both["one"] - 1, at_most=5)
    code = "from benchmarks.bench_exposure import exposure; exposure"
    yield Row("Peak memory, 2,000 swaps", peak_of(f"{code}(2000)"), "MB", at_most=1000)
    few, many = (peak_of(f"{code}(20, {paths})") for paths in (2**16, 2**19))
    yield Row("Memory for eight times the paths", many / few, at_most=1.2)
    if importlib.util.find_spec("ORE"):
        # Its cost for each further swap, which leaves out its set-up but not ours.
        (small, _), (large, epe) = (ore_peer.exposure(terms(n), PATHS) for n in (10, 60))
        np.testing.assert_allclose([x.value for x in exposure(60).epe[:72]], epe[:72], rtol=0.05)
        peer, cells = (large - small) / 50 * SWAPS, SWAPS * len(DATES) * PATHS / 1e9
        detail = f"{peer / cells:.0f} vs {seconds['some'] / cells:.0f} ns per trade, date and path"
        yield Row(
            "Against ORE's computation graph", peer / seconds["some"], at_least=10, detail=detail
        )
