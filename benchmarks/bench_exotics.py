"""A continuous barrier, a 50-date put and a ten-asset basket against QuantLib, on one thread."""

from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import mcframe as mc
from benchmarks import cases, quantlib_peer as peer
from benchmarks.harness import Row, race, require_agreement, speed_up


def _race(name, ours, theirs, path_steps, scale, target, bias=0.0) -> Row:
    require_agreement(ours(), *theirs(), bias)
    seconds = race({"ours": ours, "theirs": theirs}, rounds=5)
    return speed_up(name, scale * seconds["theirs"], seconds["ours"], path_steps, target)


def _barrier() -> Row:
    pricer = cases.philox_pricer(cases.BLACK_SCHOLES, discretization=mc.Exact(steps_per_year=64))

    def theirs():
        option = ql.BarrierOption(ql.Barrier.DownOut, 90.0, 0.0, peer.CALL, peer.ONE_YEAR)
        settings = {"timeSteps": 64, "requiredSamples": 2**14, "seed": 1}
        return peer.price(option, ql.MCBarrierEngine(peer.black_scholes(), "pr", **settings))

    def ours():
        return pricer.price(mc.Barrier(cases.CALL, lower=90), paths=2**18)

    return _race("Continuous barrier, 64 steps", ours, theirs, 2**18 * 64, 16, 25)


def _put() -> Row:
    """Both sides fit on 2^15 paths and price on 2^18; the time covers both."""
    pricer, method = cases.philox_pricer(cases.BLACK_SCHOLES), mc.LongstaffSchwartz(paths=2**15)
    put = mc.Bermudan("A", mc.Put(100), np.arange(1, 51) / 50, method=method)

    def theirs():
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, 100.0)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(peer.TODAY, peer.TODAY + 365))
        settings = {"timeSteps": 50, "requiredSamples": 2**18, "nCalibrationSamples": 2**15}
        return peer.price(
            option, ql.MCAmericanEngine(peer.black_scholes(), "pr", seed=1, **settings)
        )

    steps = (2**18 + 2**15) * 50
    return _race("Put with 50 dates", lambda: pricer.price(put, paths=2**18), theirs, steps, 1, 15)


def _basket(steps: int) -> Row:
    pricer = cases.basket_pricer(10, discretization=mc.Exact(steps_per_year=steps))
    paths = 2**20 // steps

    def theirs():
        correlation = ql.Matrix(pricer.market.correlation_matrix(list(pricer.models)).tolist())
        processes = ql.StochasticProcessArray([peer.black_scholes()] * 10, correlation)
        option = ql.BasketOption(ql.AverageBasketPayoff(peer.CALL, 10), peer.ONE_YEAR)
        settings = {"timeSteps": steps, "requiredSamples": paths // 16, "seed": 1}
        return peer.price(option, ql.MCEuropeanBasketEngine(processes, "pr", **settings))

    def ours():
        return pricer.price(cases.basket_call(10), paths=paths)

    return _race(f"Ten-asset basket, {steps} step(s)", ours, theirs, paths * steps, 16, 25)


def run() -> Iterator[Row]:
    yield _barrier()
    yield _put()
    yield _basket(1)
    yield _basket(16)
