"""The market model against QuantLib's evolver, and a Bermudan swaption's risk."""

from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import mcframe as mc
from benchmarks.harness import Row, race, require_agreement

PATHS, PEER_PATHS = 2**16, 2**11


def _times(forwards: int) -> list[float]:
    return [0.25 * k for k in range(1, forwards + 2)]


def _last_caplet(forwards: int, steps: int) -> mc.Result:
    """It pays the last forward as it stands after some steps."""
    times = _times(forwards)
    model = mc.LiborMarketModel(times, 0.2, factors=3, decay=0.2)
    pricer = mc.MonteCarloPricer(
        mc.Market(0.04), {}, short_rate=model, source=mc.Philox(), workers=1,
        discretization=mc.PredictorCorrector(4),
    )  # fmt: skip
    return pricer.price(mc.Swaption(times[-2:], 0.0, expiry=times[steps - 1]), paths=PATHS)


def _peer(forwards: int) -> tuple[float, float]:
    """In the terminal measure, where the last forward keeps its mean."""
    times, rate = _times(forwards), 4 * np.expm1(0.01)
    evolution = ql.EvolutionDescription(times)
    correlation = ql.ExponentialForwardCorrelation(times, 0.0, 0.2)
    model = ql.AbcdVol(
        0,
        0,
        1,
        0.2,
        [1.0] * forwards,
        correlation,
        evolution,
        3,
        [rate] * forwards,
        [0.0] * forwards,
    )
    evolver = ql.LogNormalFwdRateIpc(
        model, ql.MTBrownianGeneratorFactory(1), ql.terminalMeasure(evolution)
    )
    step, last = evolver.advanceStep, []
    for _ in range(PEER_PATHS):
        evolver.startNewPath()
        for _ in range(forwards):
            step()
        last.append(evolver.currentState().forwardRate(forwards - 1))
    paid = 0.25 * np.exp(-0.04 * times[-1]) * np.array(last)
    return paid.mean(), paid.std() / PEER_PATHS**0.5


def run() -> Iterator[Row]:
    require_agreement(_last_caplet(40, 40), *_peer(40))
    entries = {
        "ours": lambda: _last_caplet(40, 40),
        "peer": lambda: _peer(40),
        "short": lambda: _last_caplet(40, 10),
        "wide": lambda: _last_caplet(160, 10),
    }
    seconds = race(entries, rounds=3)
    ratio = seconds["peer"] / PEER_PATHS / (seconds["ours"] / PATHS)
    yield Row("40 forwards on 3 factors: against QuantLib", ratio, at_least=10)
    # Over ten steps, 35.5 and 155.5 forwards are alive on average.
    yield Row("Time for 4.4 times the forwards", seconds["wide"] / seconds["short"], at_most=5.3)

    years = range(1, 11)
    market = mc.Market(mc.Curve.from_zero_rates(years, np.linspace(0.03, 0.04, 10)))
    model = mc.HullWhite(0.03, dict.fromkeys(years, 0.01))
    pricer = mc.MonteCarloPricer(market, {}, short_rate=model, workers=1)
    bermudan = mc.BermudanSwaption(years, 0.04)
    seconds = race(
        {
            "price": lambda: pricer.price(bermudan),
            "risk": lambda: dict(pricer.greeks(bermudan).sensitivities),
        },
        rounds=3,
    )
    yield Row(
        "Ten-year Bermudan: every bucket, in prices", seconds["risk"] / seconds["price"], at_most=5
    )
