"""The desk note at default settings, set-up included: against NumPy's normals and JAX."""

import sys
from collections.abc import Iterator

import attrs
import numpy as np

import mcframe as mc
from benchmarks import cases
from benchmarks.harness import ROUNDS, Row, peak_of, race, require_agreement

NOTE, FEW = cases.note(), min(ROUNDS, 3)
LONG_RUN = """
from benchmarks import bench_desk, cases
bench_desk.pricer("flat").greeks(cases.note(7560), paths=2**15)
"""
MODELS = {
    "flat": lambda name: mc.BlackScholes(0.25),
    "local vol": lambda name: cases.smile(cases.DESK_MARKET, name),
    "Heston": lambda name: cases.DESK_HESTON,
}


def pricer(kind: str, workers: int = 1) -> mc.MonteCarloPricer:
    models = {name: MODELS[kind](name) for name in cases.NAMES}
    return mc.MonteCarloPricer(cases.DESK_MARKET, models, workers=workers)


def ratio(name: str, over, under, rounds: int = FEW, **target) -> Row:
    seconds = race({"over": over, "under": under}, rounds)
    detail = f"{seconds['over']:.2f} s vs {seconds['under']:.2f} s"
    return Row(name, seconds["over"] / seconds["under"], detail=detail, **target)


def _against_normals(kind: str, at_most: float | None) -> Row:
    own, generator, row = pricer(kind), np.random.default_rng(1), np.empty(2**16)
    rows = own.price(NOTE, paths=64).diagnostics["steps"] * 3 * own.models["A"].factors

    def normals():
        for _ in range(rows):
            generator.standard_normal(out=row)

    name = f"Note, {kind}, over NumPy's time for its normals"
    return ratio(name, lambda: own.price(NOTE, paths=2**16), normals, at_most=at_most)


def _greeks(kind: str, at_most: float, paths: int, nodes: bool = False) -> Row:
    own = pricer(kind)
    inputs = [*cases.NAMES, "rate", "correlation"] if nodes else None
    return ratio(
        f"Greeks, {kind}{', every node' * nodes}, {paths:,} paths, in prices",
        lambda: own.greeks(NOTE, paths=paths, inputs=inputs),
        lambda: own.price(NOTE, paths=paths),
        1 if kind == "Heston" else FEW,
        at_most=at_most,
    )


def _two_cores() -> Iterator[Row]:
    from benchmarks import array_peers

    one, two = pricer("flat"), pricer("flat", 2)
    for job in "price", "greeks":
        runs = (lambda x=x, job=job: getattr(x, job)(NOTE, paths=2**18) for x in (two, one))
        yield ratio(f"Two threads over one, {job}", *runs, at_most=0.6)
    require_agreement(two.price(NOTE), float(array_peers.jax_note(2**17)), 0.06)
    for job in "price", "greeks":
        yield ratio(
            f"JAX over mcframe on two cores, {job}",
            lambda job=job: array_peers.jax_note(2**17, job == "greeks"),
            lambda job=job: getattr(two, job)(NOTE, paths=2**17),
            1,
            at_least=5,
        )


def _users_pair() -> Row:
    users = cases.MyCev(0.25 * 100**0.3, 0.7)
    built_in, own = (
        attrs.evolve(pricer("flat"), models=dict.fromkeys(cases.NAMES, model))
        for model in (mc.Cev(users.sigma, users.beta), users)
    )
    found = built_in.price(NOTE)
    require_agreement(own.price(cases.MyNote()), found.value, found.stderr)
    runs = lambda: own.price(cases.MyNote()), lambda: built_in.price(NOTE)
    return ratio("A user's note and CEV, over the built-in pair", *runs, at_most=1.3)


def _more_dates() -> Iterator[Row]:
    own, long = pricer("flat"), cases.note(7560)
    for job in "price", "greeks":
        runs = (lambda x=x, job=job: getattr(own, job)(x, paths=2**15) for x in (long, NOTE))
        yield ratio(f"Ten times the dates, {job}", *runs, at_most=12)
    if sys.platform == "linux":
        yield Row("Peak memory of those Greeks", peak_of(LONG_RUN), "MB", at_most=600)


def run() -> Iterator[Row]:
    yield _against_normals("flat", 0.7)
    yield _against_normals("local vol", 1.1)
    yield _against_normals("Heston", None)
    yield _greeks("flat", 4, 2**15)
    yield _greeks("local vol", 5, 2**15)
    yield _greeks("local vol", 6, 2**15, nodes=True)
    yield _greeks("Heston", 12, 2**15)
    yield _users_pair()
    yield from _more_dates()
    yield from _two_cores()
