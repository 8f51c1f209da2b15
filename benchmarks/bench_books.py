"""Books of desk notes on shared paths, and the note's full risk report."""

import os
import time
from collections.abc import Iterator

import numpy as np

import mcframe as mc
from benchmarks import cases
from benchmarks.bench_desk import NOTE, pricer, ratio
from benchmarks.harness import Row

NAMES = [f"S{k}" for k in range(10)]
MARKET = mc.Market(0.03, {name: mc.Asset(100, 0.02) for name in NAMES}, correlation=0.6)
SAMPLE, FOR_GREEKS = 3, int(os.environ.get("BENCHMARK_NOTES", "20"))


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
    few, flat = (
        notes(FOR_GREEKS),
        mc.MonteCarloPricer(MARKET, dict.fromkeys(NAMES, mc.BlackScholes(0.25))),
    )
    prices, greeks = (
        seconds_of(lambda job=job: job(few)) for job in (flat.price_many, flat.greeks_many)
    )
    detail = f"{greeks:.0f} s vs {prices:.1f} s"
    yield Row(
        f"Greeks of {FOR_GREEKS} flat notes, over their prices",
        greeks / prices,
        at_most=8,
        detail=detail,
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
