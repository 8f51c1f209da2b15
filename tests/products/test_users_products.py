import attrs
import numpy as np
import pytest
from scipy.stats import norm

import mcframe as mc
from tests.support import BASE_CALL_VALUE, CALL, RangeAccrual, assert_agrees, one_asset

DAYS = tuple(np.arange(1, 13) / 12)


def product(cashflows, **methods):
    return type(
        "Mine", (mc.Product,), {"cashflows": lambda self, path: cashflows(path), **methods}
    )()


def test_the_range_accrual():
    t = np.array(DAYS)
    inside = np.diff(
        [norm.cdf((np.log(k / 100) - 0.03 * t) / (0.2 * t**0.5)) for k in (90, 110)], axis=0
    )
    result = one_asset().price(RangeAccrual("A", DAYS, 90, 110))
    assert_agrees(result, np.exp(-0.05) * inside.mean(), max_stderr=1e-3)


def test_observations_are_learnt_by_a_dry_run():
    reads = RangeAccrual("A", DAYS, 90, 110).observations()
    assert reads == mc.Observations(spots={"A": DAYS}, payments=[1.0])
    with pytest.raises(mc.InputError, match="without a market"):
        mc.Barrier(CALL, lower=90).observations()


def subtract_in_place(level):
    level -= 100
    return level


@pytest.mark.parametrize(
    ("payoff", "error", "message"),
    [
        (subtract_in_place, mc.InputError, "European writes into .* read-only"),
        (lambda s: s[:, None], mc.InputError, "European: .* has shape"),
        (lambda s: s[:1], mc.InputError, "European: .* has shape"),
        (lambda s: np.max(s - 100, 0), mc.InputError, "European mixes paths"),
        (lambda s: s - s.mean(), mc.InputError, "European mixes paths"),
        (lambda s: max(s - 100, 0), mc.InputError, "European uses if, max or min.*np.maximum"),
        (lambda s: None, mc.InputError, "must be real, got None"),
        (lambda s: s + 0j, mc.InputError, "must be real"),
        (lambda s: np.sqrt(s - 70), mc.SimulationError, "European pays nan at time 1"),
        (lambda s: 1 / (s > 70), mc.SimulationError, "European pays inf"),
    ],
)
def test_a_faulty_payoff_is_named_with_its_cause(payoff, error, message):
    with pytest.raises(error, match=message):
        one_asset().price(mc.European("A", payoff, 1.0))


def test_in_a_book_the_faulty_trade_is_named():
    with pytest.raises(mc.SimulationError, match="trade 'bad': European pays nan"):
        one_asset().price_many({"good": CALL, "bad": mc.European("A", lambda s: np.log(s - 70), 1)})


@pytest.mark.parametrize("cashflows", [lambda path: None, lambda path: (1.0, path.spot("A", 1.0))])
def test_cashflows_must_be_pairs(cashflows):
    with pytest.raises(mc.InputError, match="must yield"):
        one_asset().price(product(cashflows))


def test_constant_and_boolean_amounts():
    flows = product(lambda path: [(-1.0, 99), (0, 1), (2.0, 5), (1.0, path.spot("A", 1.0) > 0)])
    assert one_asset().price(flows).value == pytest.approx(1 + 5 * np.exp(-0.1) + np.exp(-0.05))


def test_reads_that_depend_on_the_data_must_be_declared():
    def cashflows(path):
        if path.size > 100:
            yield 1.0, np.maximum(path.spot("A", 1.0) - 100, 0)
        yield 0.5, 0 * path.spot("A", 0.5)

    with pytest.raises(mc.SimulationError, match=r"Mine: it reads 'A' at time 1.*observations"):
        one_asset().price(product(cashflows))
    declared = product(cashflows, observations=lambda self: mc.Observations(spots={"A": [0.5, 1]}))
    for trade in (declared, 1 * declared, mc.Barrier(declared, lower=1)):
        assert_agrees(one_asset().price(trade), BASE_CALL_VALUE, max_stderr=0.003)


def test_a_users_underlying():
    @attrs.frozen
    class Squared(mc.Underlying):
        assets: tuple[str]

        def level(self, prices):
            return prices[0] ** 2

    result = one_asset().price(mc.European(Squared(("A",)), mc.Forward(0), 1.0))
    assert_agrees(result, 1e4 * np.exp(0.09), max_stderr=1)


def test_sums_and_multiples():
    put, old = mc.European("A", mc.Put(90), 0.5), mc.European("A", mc.Put(90), -1)
    book = one_asset().price_many(
        {"call": CALL, "put": put, "mix": sum([CALL, np.float64(2) * put, old]) - CALL / 4}
    )
    assert book["mix"].value == pytest.approx(0.75 * book["call"].value + 2 * book["put"].value)
    with pytest.raises(TypeError):
        CALL * CALL


def test_breakdown_by_payment_date():
    result = one_asset().price(CALL + 2 * mc.European("A", mc.Call(100), 0.5), breakdown=True)
    assert list(result.breakdown) == [0.5, 1.0]
    early = 2 * mc.analytic.black_scholes(spot=100, strike=100, expiry=0.5, vol=0.2, rate=0.05)
    assert_agrees(result.breakdown[0.5], early, max_stderr=0.005)
    assert sum(part.value for part in result.breakdown.values()) == pytest.approx(result.value)
    assert not one_asset().price(CALL).breakdown


def test_a_payoff_on_the_variance():
    def cashflows(path):
        (variance,) = path.state(1.0, "A")
        yield 1.0, variance + path.state(1.0, ["A"])[0]

    result = one_asset(mc.Heston(0.09, 2, 0.04, 0.3, -0.5), rate=0).price(product(cashflows))
    assert_agrees(result, 2 * (0.04 + 0.05 * np.exp(-2)), max_stderr=1e-4)


@pytest.mark.parametrize(
    ("trade", "message"),
    [
        (product(lambda path: [(0.5, path.spot("A", 1.0))]), "not known by then"),
        (mc.European("A", mc.Put(100), 365), "did you mean days"),
    ],
)
def test_likely_slips_in_time_are_queried(trade, message):
    with pytest.warns(mc.InputWarning, match=message):
        one_asset().price(trade)


def test_a_window_in_the_past_is_refused_by_its_date():
    market = mc.Market(0.0, {"A": mc.Asset(100)}, valuation_date="2025-06-01")
    trade = product(lambda path: [(1.0, path.minimum("A", "2025-01-01", 1.0))])
    with pytest.raises(mc.InputError, match="from today on, not at 2025-01-01"):
        mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.2)}).price(trade)
