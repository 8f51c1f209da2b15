import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, one_asset

TERMS = {"spot": 100, "strike": 100, "expiry": 1, "vol": 0.2, "rate": 0.05}


def test_a_ladder_shares_its_random_numbers():
    shifts = {x: {"A.spot": x, "A.vega": -x} for x in (-0.1, 0.001, 0.1)}
    ladder = one_asset(source=mc.Philox()).scenarios({"a": CALL, "b": CALL}, shifts, relative=True)
    for x in shifts:
        value = mc.analytic.black_scholes(**{**TERMS, "spot": 100 * (1 + x), "vol": 0.2 * (1 - x)})
        assert_agrees(ladder[x], 2 * value, max_stderr=0.15)
        assert_agrees(ladder.changes[x], 2 * (value - BASE_CALL_VALUE), max_stderr=0.6 * abs(x))
    assert list(ladder.to_frame()["change"]) == [change.value for change in ladder.changes.values()]
    assert "0.001: " in repr(ladder)


def test_each_scenario_settles_its_own_barrier_and_exercise_rule():
    dead = one_asset(spot=85).scenarios(
        mc.Barrier(CALL, lower=90), {"up": {"A.spot": 15}, "down": {"A.spot": -5}}
    )
    assert_agrees(dead["up"], mc.analytic.barrier(lower=90, **TERMS), max_stderr=0.003)
    assert (dead.base.value, dead["down"].value, dead["down"].stderr) == (0, 0, 0)
    put = mc.Bermudan("A", mc.Put(100), [0.25, 0.5, 1.0])
    shocked = one_asset().scenarios(put, {"rates": {"rate": 0.15}})["rates"]
    assert shocked.value == pytest.approx(one_asset(rate=0.2).price(put).value, rel=1e-6)


def test_a_whole_market_with_another_date_and_a_new_dividend():
    market = mc.Market(0.05, {"A": mc.Asset(100)}, valuation_date="2025-01-01")
    pricer = mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.2)})
    markets = {
        "later": attrs.evolve(market, valuation_date="2025-03-15"),
        "dividend": attrs.evolve(market, assets={"A": mc.Asset(100, dividends={0.33: 5})}),
    }
    call = mc.European("A", mc.Call(100), "2026-01-01")
    ladder = pricer.scenarios(call, markets)
    for name, other in markets.items():
        alone = attrs.evolve(pricer, market=other).price(call, paths=2**19)
        assert_agrees(ladder[name], alone.value, max_stderr=0.005)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"A.vol": -1}, r"scenarios\['x'\]: BlackScholes\.vol must be"),
        ({"spot": 1}, "no input named"),
        (5, "must be a Market"),
    ],
)
def test_bad_scenarios(scenario, message):
    with pytest.raises(mc.InputError, match=message):
        one_asset().scenarios(CALL, {"x": scenario})


def test_a_list_of_parameters_moves_together():
    class Averaged(mc.Model):
        def __init__(self, levels):
            self.levels = levels

        def default_scheme(self):
            return mc.Exact()

        def exact_step(self, x, step):
            vol = sum(self.levels) / 2
            return x * np.exp((step.market.carry - vol * vol / 2) * step.dt + vol * step.dw(0))

    pricer = one_asset(Averaged([0.1, 0.3]))
    moved = pricer.scenarios(CALL, {"up": {"A.levels": 0.1}})["up"]
    assert_agrees(moved, mc.analytic.black_scholes(**{**TERMS, "vol": 0.3}), max_stderr=0.005)
    with pytest.raises(mc.InputError, match="vega_field"):
        pricer.scenarios(CALL, {"up": {"A.vega": 0.1}})
