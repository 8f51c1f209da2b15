"""A portfolio on shared paths, and time at ten times the usual size."""

from collections.abc import Iterator

import numpy as np

import mcframe as mc
from benchmarks import cases
from benchmarks.harness import Row, race

PATHS = 2**16


def _book(size: int) -> dict[int, mc.Product]:
    """Half vanillas and half monthly Asians, on one asset, out to five years."""
    book = {}
    for k in range(size):
        months, payoff = 1 + 7 * (k // 2) % 60, (mc.Call, mc.Put)[k % 3 == 0](80 + 40 * k / size)
        fixings = np.arange(1, months + 1) / 12
        book[k] = mc.Asian("A", payoff, fixings) if k % 2 else mc.European("A", payoff, fixings[-1])
    return book


def _growth(name: str, usual, tenfold) -> Row:
    seconds = race({"usual": usual, "tenfold": tenfold}, rounds=3)
    return Row(f"Time for ten times the {name}", seconds["tenfold"] / seconds["usual"], at_most=12)


def run() -> Iterator[Row]:
    pricer, book = cases.philox_pricer(cases.BLACK_SCHOLES), _book(1000)

    def many(trades):
        return lambda: pricer.price_many(trades, paths=PATHS)

    def one_by_one():
        return [pricer.price(trade, paths=PATHS) for trade in book.values()]

    seconds = race({"shared": many(book), "apart": one_by_one}, rounds=1)
    detail = f"{seconds['shared']:.2f} s vs {seconds['apart']:.2f} s"
    share = seconds["shared"] / seconds["apart"]
    yield Row("1,000 trades on shared paths, over one by one", share, at_most=0.2, detail=detail)

    def asian(paths, fixings):
        trade = mc.Asian("A", mc.Call(100), np.arange(1, fixings + 1) / fixings)
        return lambda: pricer.price(trade, paths=paths)

    yield _growth("paths", asian(2**17, 73), asian(10 * 2**17, 73))
    yield _growth("steps", asian(2**17, 73), asian(2**17, 730))
    yield _growth("trades", many(book), many(_book(10_000)))
