"""Bates against QuantLib, and the cost of a step in each jump and rough model."""

from collections.abc import Iterator

import attrs
import QuantLib as ql

import mcframe as mc
from benchmarks import cases, quantlib_peer
from benchmarks.harness import Row, race, require_agreement, speed_up

PATHS = 2**17
PEER_PATHS = 2**13
STEPS = 64
BATES = mc.Bates(*attrs.astuple(cases.HESTON), intensity=1.0, jump_mean=-0.1, jump_vol=0.15)
# Each model, with its number of steps.
MODELS = {
    "Merton": (mc.Merton(0.2, 1.0, -0.1, 0.15), STEPS),
    "Kou": (mc.Kou(0.16, 1.0, 0.4, 10, 5), STEPS),
    "Variance gamma": (mc.VarianceGamma(0.2, 0.3, -0.15), STEPS),
    "SABR": (mc.Sabr(2.0, 0.5, 0.5, -0.5), STEPS),
    "Rough Bergomi": (mc.RoughBergomi(0.055225, 1.9, -0.9, 0.07), 2 * STEPS),
}


def quantlib_bates() -> tuple[float, float]:
    curves = quantlib_peer.flat(0.05), quantlib_peer.flat(0.0)
    process = ql.BatesProcess(*curves, quantlib_peer.quote(100.0), *attrs.astuple(BATES))
    engine = ql.MCEuropeanHestonEngine(
        process, "pseudorandom", timeSteps=STEPS, requiredSamples=PEER_PATHS, seed=1
    )
    return quantlib_peer.price(ql.VanillaOption(quantlib_peer.CALL, quantlib_peer.ONE_YEAR), engine)


def _pricing(model, steps):
    scheme = attrs.evolve(model.default_scheme(), steps_per_year=steps)
    pricer = cases.philox_pricer(model, 1, discretization=scheme)
    return lambda: pricer.price(cases.CALL, paths=PATHS)


def run() -> Iterator[Row]:
    bates = _pricing(BATES, STEPS)
    require_agreement(bates(), *quantlib_bates())
    seconds = race({"ours": bates, "peer": quantlib_bates})
    peer = seconds["peer"] * PATHS / PEER_PATHS
    yield speed_up("Bates: one thread against QuantLib", peer, seconds["ours"], PATHS * STEPS)
    seconds = race({name: _pricing(*case) for name, case in MODELS.items()})
    for name, (_, steps) in MODELS.items():
        yield Row(f"{name}: one path-step, one thread", seconds[name] / PATHS / steps * 1e9, "ns")
