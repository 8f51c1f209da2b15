"""Greeks of the trades that desks run, at default settings, against backward induction."""

import math

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import mcframe as mc
from tests import desk
from tests.quantlib import american, process
from tests.support import CALL, assert_agrees, coverage, one_asset

DX = 0.001
# The spot is at a node, and each level below lies midway between two.
X = math.log(100) + DX * np.arange(-1600, 1601)
S = np.exp(X)


def level(near):
    return 100 * math.exp(DX * (round(math.log(near / 100) / DX) + 0.5))


def back(values, dt):
    """The discounted mean over a step, for 20% volatility and a rate of 5%."""
    from scipy.signal import fftconvolve

    reach = int(8 * 0.2 * math.sqrt(dt) / DX)
    weights = norm.pdf(DX * np.arange(-reach, reach + 1), 0.03 * dt, 0.2 * math.sqrt(dt))
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], "edge")
    kernel = (weights / weights.sum())[::-1].reshape(*[1] * (values.ndim - 1), -1)
    return math.exp(-0.05 * dt) * fftconvolve(padded, kernel, "valid", axes=-1)


def greeks_of(today):
    """Delta, gamma and theta at the spot. Theta is from the pricing equation."""
    down, value, up = today[1599:1602]
    slope, bend = (up - down) / (2 * DX), (up - 2 * value + down) / DX**2
    return slope / 100, (bend - slope) / 1e4, 0.05 * value - 0.03 * slope - 0.02 * bend


def assert_within(greeks, expected, shares):
    """Each is within its share of the truth, and its error bar covers that."""
    found = greeks.delta["A"], greeks.gamma["A"], greeks.theta
    for result, right, share in zip(found, expected, shares, strict=True):
        assert_agrees(
            result, right, max_stderr=share * abs(right), slack=result.bias + 0.001 * abs(right)
        )
        assert result.value == pytest.approx(right, rel=share)


def test_a_daily_knock_in_put():
    barrier, put = level(80), np.maximum(100 - S, 0)
    plain, knocked = put, 0 * put
    for _ in range(252):
        plain, knocked = back(plain, 1 / 252), back(np.where(barrier >= S, plain, knocked), 1 / 252)
    trade = mc.Barrier(
        mc.European("A", mc.Put(100), 1.0),
        lower=barrier,
        knock="in",
        monitoring=np.arange(1, 253) / 252,
    )
    assert_within(one_asset().greeks(trade), greeks_of(knocked), (0.01, 0.1, 0.1))


def test_a_digital_two_days_from_expiry():
    trade = mc.European("A", mc.CashDigital(level(101)), 2 / 365)
    assert_within(
        one_asset().greeks(trade),
        greeks_of(back(1.0 * (level(101) < S), 2 / 365)),
        (0.01, 0.05, 0.05),
    )


def test_a_bermudan():
    value = put = np.maximum(100 - S, 0)
    for _ in range(11):
        value = np.maximum(back(value, 1 / 12), put)
    trade = mc.Bermudan("A", mc.Put(100), np.arange(1, 13) / 12)
    assert_within(one_asset().greeks(trade), greeks_of(back(value, 1 / 12)), (0.01, 0.05, 0.03))


def test_a_target_redemption():
    gains, flows = np.linspace(0, 30, 301), S - 100
    value = np.zeros((gains.size, S.size))
    for _ in range(6):
        after = gains[:, None] + np.maximum(flows, 0)
        later = np.transpose([np.interp(after[:, k], gains, value[:, k]) for k in range(S.size)])
        # The share of each node's cell that is still short of the target.
        alive = np.clip((30 - after) / (S * DX) + 0.5, 0, 1) ** (flows > 0)
        value = back(np.minimum(flows, 30 - gains[:, None]) + alive * later, 1 / 12)
    trade = mc.TargetRedemption("A", mc.Forward(100), np.arange(1, 7) / 12, target=30)
    assert_within(one_asset().greeks(trade), greeks_of(value[0]), (0.01, 0.1, 0.1))


def test_an_american_put_against_quantlib():
    def price(spot=100.0, rate=0.05, vol=0.2, days=365):
        return american(process(spot, rate, 0.0, vol), ql.Option.Put, 100, days)

    greeks = one_asset().greeks(mc.American("A", mc.Put(100), 1.0))
    expected = (
        (price(100.5) - price(99.5)),
        (price(100.5) - 2 * price() + price(99.5)) * 4,
        (price(days=364) - price(days=366)) * 182.5,
    )
    assert_within(greeks, expected, (0.01, 0.1, 0.03))
    assert greeks.vega["A"].value == pytest.approx(
        (price(vol=0.201) - price(vol=0.199)) / 0.002, 0.01
    )
    assert greeks.rho.value == pytest.approx((price(rate=0.051) - price(rate=0.049)) / 0.002, 0.01)


def test_an_american_calls_dividend_greek():
    # By quadrature of Roll's compound option.
    market = mc.Market(0.05, {"A": mc.Asset(100, dividends={0.4: 4.0})})
    greeks = mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.2)}).greeks(
        mc.American("A", mc.Call(100), 1.0)
    )
    for name, right in {"rate": 41.879, "A.dividends[0.4]": -0.43156}.items():
        assert_agrees(greeks.sensitivities[name], right, max_stderr=0.005 * abs(right))
        assert greeks.sensitivities[name].value == pytest.approx(right, 0.01)


@pytest.mark.slow
def test_the_flat_note():
    greeks = desk.pricer().greeks(desk.note())
    found = greeks.delta["A"], greeks.gamma["A"], greeks.theta
    for result, (right, error), share in zip(
        found, (desk.DELTA, desk.GAMMA, desk.THETA), (0.03, 0.1, 0.1), strict=True
    ):
        assert_agrees(result, right, max_stderr=share * abs(right), slack=2 * error)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["local vol", "Heston"])
def test_the_note_under_a_smile(kind):
    greeks = desk.pricer(kind).greeks(desk.note(), inputs=["A.spot", "B.spot"])
    print(greeks.delta, greeks.gamma, greeks.theta)
    for by_asset, share in (greeks.delta, 0.05), (greeks.gamma, 0.2):
        first, second = by_asset["A"], by_asset["B"]
        assert_agrees(
            first, second.value, max_stderr=share * abs(first.value), slack=4 * second.stderr
        )
    assert greeks.theta.stderr < 0.2 * abs(greeks.theta.value)


@pytest.mark.slow
@pytest.mark.parametrize("greek", [0, 1, 2], ids=["delta", "gamma", "theta"])
def test_intervals_cover_the_truth_with_the_bias_included(greek):
    barrier, value = level(90), np.maximum(S - 100, 0)
    for _ in range(12):
        value = back(value * (barrier < S), 1 / 12)
    trade = mc.Barrier(CALL, lower=barrier, monitoring=np.arange(1, 13) / 12)

    def run(seed):
        greeks = one_asset(source=mc.Sobol(seed), workers=1).greeks(
            trade, paths=2**13, inputs=["A.spot"]
        )
        return greeks.theta if greek == 2 else (greeks.gamma if greek else greeks.delta)["A"]

    assert 0.92 <= coverage(run, greeks_of(value)[greek], seeds=400) <= 0.98


def test_a_books_greeks_are_each_trades_and_their_sum():
    pricer, book = (
        one_asset(),
        {"call": CALL, "short digital": -3 * mc.European("A", mc.CashDigital(120), 0.5)},
    )
    found = pricer.greeks_many(book)
    for name, trade in book.items():
        alone = pricer.greeks(trade)
        for many, own in (
            (found[name].delta["A"], alone.delta["A"]),
            (found[name].gamma["A"], alone.gamma["A"]),
            (found[name].theta, alone.theta),
        ):
            assert_agrees(
                many,
                own.value,
                max_stderr=0.1 * abs(own.value),
                slack=4 * own.stderr + 2 * (many.bias + own.bias),
            )
    table = found.to_frame()
    assert list(table.index) == [*book, "total"]
    np.testing.assert_allclose(table.loc["total"], table.iloc[:2].sum(), 1e-9)
    assert {"price", "A.spot", "gamma[A]", "theta"} <= set(table.columns)
    assert "&lt;b&gt;" in pricer.greeks_many({"<b>": CALL}, paths=64)._repr_html_()


def test_greeks_and_scenarios_run_to_a_tolerance_or_a_time():
    pricer, seen = one_asset(source=mc.Philox()), []
    greeks = pricer.greeks(CALL, inputs=["A.vol"], tolerance=0.1, progress=seen.append)
    assert_agrees(greeks.vega["A"], 37.524035, max_stderr=0.1)
    assert seen[-1].paths == greeks.price.paths > 2**18
    ladder = pricer.scenarios(CALL, {"up": {"A.spot": 1}}, tolerance=0.02)
    assert ladder["up"].stderr <= 0.02
    assert pricer.greeks(CALL, max_seconds=0.2).price.paths < 2**28


@pytest.mark.parametrize(
    "model", [mc.BlackScholes(0.25), mc.LocalVol(lambda t, s: 0.25 * (s / 100) ** -0.3)]
)
def test_a_books_derivatives_carried_forward_equal_those_passed_back(model, monkeypatch):
    from mcframe.risk.book_tangents import BookTangents

    pricer = mc.MonteCarloPricer(
        desk.MARKET, dict.fromkeys(desk.NAMES, model), discretization=mc.Euler(24)
    )
    pairs = [["A", "B"], ["B", "C"], desk.NAMES] * 4
    book = {k: desk.note(72, names, initial=95 + k) for k, names in enumerate(pairs)}
    made, original = [], BookTangents.of
    monkeypatch.setattr(BookTangents, "of", lambda *args: made.append(original(*args)) or made[-1])
    forward = pricer.greeks_many(book, paths=2**11).to_frame()
    assert made[-1] is not None
    monkeypatch.setattr(BookTangents, "of", lambda *args: None)
    backward = pricer.greeks_many(book, paths=2**11).to_frame()
    np.testing.assert_allclose(forward, backward, rtol=1e-3, atol=2e-3)
    assert forward.loc[0, "correlation[B, C]"] == 0
    assert abs(forward.loc[0, "correlation[A, B]"]) > 1
