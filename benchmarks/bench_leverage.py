"""Stochastic local volatility against QuantLib's calibration, and the rough models' scaling."""

from collections.abc import Iterator

import attrs
import numpy as np
import QuantLib as ql

import mcframe as mc
from benchmarks import quantlib_peer
from benchmarks.harness import Row, race

HESTON, STEPS, PARTICLES = mc.Heston(0.04, 1.5, 0.04, 0.5, -0.7), 128, 2**15
MARKET, CALL = mc.Market(0.05, {"A": mc.Asset(100)}), mc.European("A", mc.Call(100), 1.0)
ROUGH = mc.RoughHeston(0.04, 0.3, 0.04, 0.3, -0.7, 0.1), mc.RoughBergomi(0.04, 1.9, -0.9, 0.07)


def _flat(t, spot):
    return np.full_like(spot, 0.2)


def _price(model: mc.Model, paths: int, steps: int = STEPS) -> mc.Result:
    scheme = attrs.evolve(
        model.bind(MARKET, "A").default_scheme(), steps_per_year=steps, min_steps=1
    )
    pricer = mc.MonteCarloPricer(
        MARKET, {"A": model}, source=mc.Philox(), workers=1, discretization=scheme
    )
    return pricer.price(CALL, paths=paths)


def _peer():
    curves = quantlib_peer.flat(0.05), quantlib_peer.flat(0.0)
    process = ql.HestonProcess(*curves, quantlib_peer.quote(100), *attrs.astuple(HESTON))
    local = ql.LocalConstantVol(quantlib_peer.TODAY, 0.2, ql.Actual365Fixed())
    return ql.HestonSLVMCModel(
        local, ql.HestonModel(process), ql.MTBrownianGeneratorFactory(1),
        quantlib_peer.TODAY + 365, STEPS, 201, PARTICLES,
    ).leverageFunction()  # fmt: skip


def _peer_price() -> float:
    curves = quantlib_peer.flat(0.05), quantlib_peer.flat(0.0)
    process = ql.HestonProcess(*curves, quantlib_peer.quote(100), *attrs.astuple(HESTON))
    option = ql.VanillaOption(quantlib_peer.CALL, quantlib_peer.ONE_YEAR)
    terms = ql.HestonModel(process), 100, 200, 100, 0, ql.FdmSchemeDesc.Hundsdorfer(), _peer()
    option.setPricingEngine(ql.FdHestonVanillaEngine(*terms))
    return option.NPV()


def run() -> Iterator[Row]:
    def model() -> mc.Model:
        return mc.StochasticLocalVol(mc.LocalVol(_flat), HESTON, particles=PARTICLES)

    entries = {
        "fit": lambda: _price(model(), 64),
        "peer": _peer,
        "price": lambda: _price(model(), 2**19),
        "Heston": lambda: _price(HESTON, 2**19),
    }
    seconds = race(entries, rounds=2)
    fine = mc.MonteCarloPricer(MARKET, {"A": model()})
    prices = [_peer_price(), fine.price(CALL, paths=2**19).value]
    misses = 100 * (
        mc.analytic.implied_vol(prices, spot=100, strike=100, expiry=1, rate=0.05) - 0.2
    )
    detail = f"the call is off by {misses[0]:+.3f} vs {misses[1]:+.3f} points"
    yield Row(
        "Leverage fit: against QuantLib",
        seconds["peer"] / seconds["fit"],
        at_least=10,
        detail=detail,
    )
    yield Row(
        "A step, over Heston's", (seconds["price"] - seconds["fit"]) / seconds["Heston"], at_most=2
    )
    for rough in ROUGH:
        seconds = race({n: lambda n=n, x=rough: _price(x, 2**13, n) for n in (128, 1280)}, rounds=2)
        yield Row(
            f"{type(rough).__name__}: ten times the steps", seconds[1280] / seconds[128], at_most=13
        )
