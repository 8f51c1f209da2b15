"""Control variates against QuantLib's, and each estimator's efficiency on four trades."""

import statistics
from collections.abc import Iterator

import attrs

import mcframe as mc
from benchmarks import cases, quantlib_peer
from benchmarks.bench_core import PEER_PATHS, time_to_error
from benchmarks.harness import ROUNDS, Row, require_agreement

PATHS = 2**17

TRADES = {
    "Asian": (cases.BLACK_SCHOLES, cases.ASIAN),
    "Heston": (cases.HESTON, cases.CALL),
    "CEV far call": (cases.CEV, mc.European("A", mc.Call(170), 1.0)),
    "CEV digital": (cases.CEV, mc.European("A", mc.CashDigital(100), 1.0)),
}
ESTIMATORS = {
    "Plain": mc.Plain(),
    "Antithetic": mc.Antithetic(),
    "ControlVariates": mc.ControlVariates(),
    "Stratified, fitted": mc.Stratified(64, direction="fitted", allocation="optimal"),
    "ImportanceSampling": mc.ImportanceSampling(),
    "Conditional": mc.Conditional(),
    "LatinHypercube": mc.LatinHypercube(),
    "MomentMatching": mc.MomentMatching(),
}


def efficiencies(trade: str, model: mc.Model, product: mc.Product) -> Iterator[Row]:
    """How many times smaller each error is than plain Philox's, in the same time."""
    plain = cases.philox_pricer(model)
    pricers = {
        (name, type(source).__name__): attrs.evolve(plain, estimator=estimator, source=source)
        for name, estimator in ESTIMATORS.items()
        for source in (mc.Philox(), mc.Sobol())
        if not (source.low_discrepancy and name in ("LatinHypercube", "MomentMatching"))
    }
    tables = [mc.compare(pricers, product, paths=PATHS) for _ in range(min(ROUNDS, 3))]
    reference = tables[0]["Plain", "Sobol"]
    for row, ((name, source), result) in enumerate(tables[0].items()):
        require_agreement(result, reference.value, 2 * reference.stderr)
        share = (result.stderr / tables[0]["Plain", "Philox"].stderr) ** 2
        efficiency = statistics.median(table.columns["efficiency"][row] for table in tables)
        yield Row(f"{trade}: {name}, {source}", efficiency, detail=f"variance {100 * share:.3g}%")


def run() -> Iterator[Row]:
    controlled = mc.MonteCarloPricer(
        cases.MARKET, {"A": cases.BLACK_SCHOLES}, estimator=mc.ControlVariates()
    )
    require_agreement(controlled.price(cases.ASIAN), *quantlib_peer.asian(PEER_PATHS, control=True))
    yield time_to_error(
        "Asian to 1e-4, ControlVariates(), against QuantLib", controlled, 1e-4, 1000
    )
    for trade, (model, product) in TRADES.items():
        yield from efficiencies(trade, model, product)
