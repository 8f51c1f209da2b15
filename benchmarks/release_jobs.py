"""Jobs that version 0.1 can run too. As a script, it times each one that is named on its input."""

import functools
import sys
import time

import attrs
import numpy as np

import mcframe as mc

MARKET, FLAT = mc.Market(0.05, {"A": mc.Asset(100)}), mc.BlackScholes(0.2)
HESTON = mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5)
CALL = mc.European("A", mc.Call(100), 1.0)
ASIAN = mc.Asian("A", mc.Call(100), np.arange(1, 74) / 73)
PUT = mc.Bermudan("A", mc.Put(100), np.arange(1, 51) / 50, method=mc.LongstaffSchwartz(paths=2**15))


class Cev(mc.DiffusionModel):
    def drift(self, t, x, market):
        return market.carry * x

    def diffusion(self, t, x, market):
        return 2.0 * np.sqrt(np.maximum(x, 0.0))


def pricer(model=FLAT, steps=None, workers=1, **options):
    if steps:
        options["discretization"] = attrs.evolve(model.default_scheme(), steps_per_year=steps)
    return mc.MonteCarloPricer(MARKET, {"A": model}, source=mc.Philox(), workers=workers, **options)


def price(own, product=CALL, paths=2**18):
    return functools.partial(own.price, product, paths=paths)


def basket(count, steps=1):
    names = [f"S{k}" for k in range(count)]
    market = mc.Market(0.05, {name: mc.Asset(100) for name in names}, correlation=0.3)
    options = {
        "source": mc.Philox(),
        "workers": 1,
        "discretization": mc.Exact(steps_per_year=steps),
    }
    call = mc.European(mc.Basket(dict.fromkeys(names, 1 / count)), mc.Call(100), 1.0)
    return mc.MonteCarloPricer(market, dict.fromkeys(names, FLAT), **options), call


def book(size):
    fixings = [np.arange(1, 2 + 7 * (k // 2) % 60) / 12 for k in range(size)]
    payoffs = [mc.Call(80 + 40 * k / size) for k in range(size)]
    return {
        k: mc.Asian("A", payoff, dates) if k % 2 else mc.European("A", payoff, dates[-1])
        for k, (payoff, dates) in enumerate(zip(payoffs, fixings, strict=True))
    }


def greeks(own, product, paths):
    return functools.partial(own.greeks, product, method=mc.Adjoint(), paths=paths)


def jobs():
    default = mc.MonteCarloPricer(MARKET, {"A": FLAT})
    controlled = attrs.evolve(default, estimator=mc.ControlVariates())
    strikes, expiries = np.geomspace(30, 300, 25), np.array([0.25, 0.5, 1.0, 1.5])
    vols = np.tile(0.2 - 0.06 * np.tanh(np.log(strikes / 100)), (expiries.size, 1))
    surface = mc.VolSurface.from_grid(MARKET, "A", vols, expiries=expiries, strikes=strikes)
    near = mc.VolSurface.from_grid(
        MARKET, "A", vols[:, 9:17], expiries=expiries, strikes=strikes[9:17]
    )
    rates = mc.MonteCarloPricer(
        mc.Market(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01), source=mc.Philox(),
        discretization=mc.Exact(steps_per_year=256), workers=1,
    )  # fmt: skip
    jumps = {
        "Merton": mc.Merton(0.2, 1.0, -0.1, 0.15),
        "Kou": mc.Kou(0.16, 1.0, 0.4, 10, 5),
        "Bates": mc.Bates(0.04, 1.2, 0.04, 0.3, -0.5, 1.0, -0.1, 0.15),
        "Variance gamma": mc.VarianceGamma(0.2, 0.3, -0.15),
        "SABR": mc.Sabr(2.0, 0.5, 0.5, -0.5),
        "Rough Bergomi": mc.RoughBergomi(0.055225, 1.9, -0.9, 0.07),
    }
    estimators = {
        "Antithetic": mc.Antithetic(),
        "ControlVariates": mc.ControlVariates(),
        "Stratified": mc.Stratified(64, direction="fitted", allocation="optimal"),
        "ImportanceSampling": mc.ImportanceSampling(),
        "LatinHypercube": mc.LatinHypercube(),
        "MomentMatching": mc.MomentMatching(),
    }
    return {
        "Fifty further Europeans": lambda: [default.price(CALL, paths=2**14) for _ in range(50)],
        "Asian": price(pricer(), ASIAN, 2**20),
        "Asian, two threads": price(pricer(workers=2), ASIAN, 2**20),
        "Asian to 2e-4": lambda: default.price(ASIAN, tolerance=2e-4),
        "Asian to 1e-4, ControlVariates": lambda: controlled.price(ASIAN, tolerance=1e-4),
        **{f"Asian, {k}": price(pricer(estimator=x), ASIAN, 2**17) for k, x in estimators.items()},
        "Heston": price(pricer(HESTON, 64)),
        "Heston near zero variance": price(pricer(mc.Heston(0.04, 0.5, 0.04, 1.0, -0.9), 64)),
        "Heston, Conditional": price(pricer(HESTON, estimator=mc.Conditional()), paths=2**17),
        "User's CEV": price(pricer(Cev(), discretization=mc.Euler(64))),
        "Dupire": lambda: price(pricer(mc.LocalVol(surface), discretization=mc.Euler(64)))(),
        "Heston calibration": lambda: mc.calibrate(HESTON, near),
        **{name: price(pricer(model, 64), paths=2**17) for name, model in jumps.items()},
        "Hull-White": price(rates, mc.European("rate", mc.Call(0.05), 1.0), 2**16),
        "Continuous barrier": price(pricer(steps=64), mc.Barrier(CALL, lower=90)),
        "Put with 50 dates": price(pricer(), PUT),
        "Ten-asset basket": price(*basket(10), 2**20),
        "Ten-asset basket, 16 steps": price(*basket(10, 16), 2**16),
        "1,000 trades": functools.partial(pricer().price_many, book(1000), paths=2**16),
        "Greeks of the Asian": greeks(pricer(), ASIAN, 2**19),
        "Greeks of a basket": greeks(*basket(10), 2**21),
        "Greeks under Heston": greeks(pricer(HESTON, 64), CALL, 2**17),
    }


if __name__ == "__main__":
    listed = jobs()
    print("\t".join(listed), flush=True)
    for line in sys.stdin:
        start = time.perf_counter()
        listed[line.strip()]()
        print(time.perf_counter() - start, flush=True)
