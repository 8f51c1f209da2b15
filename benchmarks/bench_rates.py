"""Hull-White paths against QuantLib's path generator."""

from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import mcframe as mc
from benchmarks import quantlib_peer
from benchmarks.harness import Row, race, require_agreement, speed_up

PATHS, PEER_PATHS, STEPS = 2**16, 2**10, 256


def _peer_mean_rate() -> tuple[float, float]:
    """QuantLib steps the rate alone; mcframe also steps its integral."""
    process = ql.HullWhiteProcess(quantlib_peer.flat(0.05), 0.1, 0.01)
    uniforms = ql.UniformRandomSequenceGenerator(STEPS, ql.UniformRandomGenerator(1))
    normals = ql.GaussianRandomSequenceGenerator(uniforms)
    paths = ql.GaussianPathGenerator(process, 1.0, STEPS, normals, False)
    rates = np.array([paths.next().value().back() for _ in range(PEER_PATHS)])
    return rates.mean(), rates.std() / PEER_PATHS**0.5


class MeanRate(mc.Product):
    def cashflows(self, path):
        yield 1.0, path.spot("rate", 1.0) / path.discount(1.0)


def run() -> Iterator[Row]:
    pricer = mc.MonteCarloPricer(
        mc.Market(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01), source=mc.Philox(),
        discretization=mc.Exact(steps_per_year=STEPS), workers=1,
    )  # fmt: skip
    require_agreement(pricer.price(MeanRate(), paths=PATHS), *_peer_mean_rate())
    seconds = race({"ours": lambda: pricer.price(MeanRate(), paths=PATHS), "peer": _peer_mean_rate})
    peer = seconds["peer"] * PATHS / PEER_PATHS
    yield speed_up("Hull-White: one thread against QuantLib", peer, seconds["ours"], PATHS * STEPS)
