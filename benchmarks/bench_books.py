"""Books of desk notes on shared paths, and the note's full risk report."""

import time
from collections.abc import Iterator

import numpy as np

import mcframe as mc
from benchmarks import cases
from benchmarks.bench_desk import NOTE, pricer, ratio
from benchmarks.harness import Row, peak_of

NAMES = [f"S{k}" for k in range(10)]
MARKET = mc.Market(0.03, {name: mc.Asset(100, 0.02) for name in NAMES}, correlation=0.6)
SAMPLE = 3
_GREEKS_OF = """
from benchmarks.bench_books import *
mc.MonteCarloPricer(MARKET, dict.fromkeys(NAMES, mc.BlackScholes(0.25))).greeks_many(notes({}))
"""


def seconds_of(job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def notes(count: int) -> dict[int, mc.Product]:
    pick = np.random.default_rng(1)
    return {
        k: cases.note(756, pick.choice(NAMES, 3, replace=False).tolist(), pick.uniform(0.5, 0.7))
        for k in range(count)
    }


def _full_report(own: mc.MonteCarloPricer):
    greeks = own.greeks(NOTE)
    return greeks.gamma, greeks.cross_gamma, greeks.theta


def run() -> Iterator[Row]:
    own = mc.MonteCarloPricer(MARKET, {name: cases.smile(MARKET, name) for name in NAMES})
    book = notes(200)
    own.price(book[0])
    alone = seconds_of(lambda: [own.price(book[k]) for k in range(SAMPLE)]) * len(book) / SAMPLE
    shared = seconds_of(lambda: own.price_many(book))
    detail = f"{shared:.1f} s vs {alone:.0f} s, scaled from {SAMPLE} notes"
    yield Row("200 notes, local vol, over one by one", shared / alone, at_most=0.1, detail=detail)
    flat = mc.MonteCarloPricer(MARKET, dict.fromkeys(NAMES, mc.BlackScholes(0.25)))
    for kind, each in ("flat", flat), ("local vol", own):
        prices, greeks = (
            seconds_of(lambda job=job: job(book)) for job in (each.price_many, each.greeks_many)
        )
        detail = f"{greeks:.0f} s vs {prices:.1f} s"
        yield Row(
            f"Greeks of 200 notes, {kind}, in prices", greeks / prices, at_most=8, detail=detail
        )
    few, many = (peak_of(_GREEKS_OF.format(count)) for count in (50, 200))
    yield Row(
        "Memory for the Greeks of 200 flat notes, over 50", many / few, detail=f"{many:.0f} MB"
    )
    mixed = {name: mc.European(name, mc.Call(100), 3.0) for name in NAMES[3:]}
    mixed["note"] = cases.note(756, NAMES[:3])
    runs = lambda: flat.price_many(mixed), lambda: [flat.price(x) for x in mixed.values()]
    yield ratio("A note and 7 calls on other assets, over one by one", *runs, at_most=1.0)
    one = pricer("flat")
    runs = lambda: _full_report(one), lambda: one.price(NOTE)
    yield ratio("The note's full report, in prices", *runs, 1, at_most=15)
    smiles = pricer("local vol")
    greeks = smiles.greeks(NOTE, inputs=["rate"])
    vegas, price = seconds_of(greeks.quote_vegas), seconds_of(lambda: smiles.price(NOTE))
    yield Row("Its 135 quote vegas, in prices", vegas / price, at_most=8, detail=f"{vegas:.1f} s")
