"""Netting, collateral, adjustments and their sensitivities."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import attrs
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.stats import norm

import mcframe as mc
from tests.support import CALL, assert_agrees, one_asset

FORWARD, DATES = mc.European("A", mc.Forward(100), 2.0), [0.5, 1.0, 1.5]
BOOK = {"forward": FORWARD, "swap": mc.Swap([0, 1, 2], 0.04, notional=500), "calls": -2 * CALL}
NORMAL = one_asset(mc.Bachelier(10.0), rate=0.0)


def hybrid(vol=0.01, spot=100.0, rate=0.04, **options):
    market = mc.Market(rate, {"A": mc.Asset(spot)}, {("A", "rate"): 0.3})
    models = {"A": mc.BlackScholes(0.2)}
    return mc.MonteCarloPricer(market, models, short_rate=mc.HullWhite(0.05, vol), **options)


def values(results):
    return np.array([x.value for x in results])


@pytest.fixture(scope="module")
def netted():
    return hybrid().exposure(BOOK, DATES, paths=2**14)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.floats(-5, 5), st.floats(0, 0.08), st.integers(2, 6)), min_size=2, max_size=4
    )
)
def test_netting_never_raises_exposure(terms):
    book = {k: size * mc.Swap(range(n), strike) for k, (size, strike, n) in enumerate(terms)}
    whole = hybrid().exposure(book, [0.5, 1.5], paths=2**11)
    alone = [hybrid().exposure(x, [0.5, 1.5], paths=2**11).epe for x in book.values()]
    for result, *parts in zip(whole.epe, *alone, strict=True):
        noise = 4 * (result.stderr + sum(x.stderr for x in parts))
        assert result.value <= sum(values(parts)) + noise + 1e-12


def test_full_collateral_removes_it():
    found = hybrid().exposure(BOOK, DATES, paths=2**12, collateral=mc.Collateral())
    assert not np.any([values(x) for x in (found.epe, found.ene, found.pfe(0.99))])


def normal_call(strike, t):
    spread = 10 * math.sqrt(t)
    return spread * norm.pdf(strike / spread) - strike * norm.cdf(-strike / spread)


@pytest.mark.parametrize(
    ("terms", "right"),
    [
        ({"margin_period": 0.04}, normal_call(0, 0.04)),
        ({"threshold": 5}, normal_call(0, 1) - normal_call(5, 1)),
        ({"threshold": math.inf, "independent_amount": 3}, normal_call(3, 1)),
        ({"minimum_transfer": 4}, 10 * (norm.pdf(0) - norm.pdf(0.4))),
    ],
)
def test_each_term_of_collateral_on_a_brownian_value(terms, right):
    found = NORMAL.exposure(FORWARD, [1.0], collateral=mc.Collateral(**terms))
    assert_agrees(found.epe[0], right, max_stderr=0.01 * right)


def test_adjustments_follow_their_formulas(netted):
    times, epe, ene = np.r_[0, DATES], values(netted.epe), values(netted.ene)
    alive = np.exp(-np.r_[0, 0.01 * 0.5, 0.01, 0.01 + 0.03 * 0.5])
    assert netted.cva({1: 0.01, 2: 0.03}, 0.3).value == pytest.approx(-0.7 * np.diff(alive) @ epe)
    assert netted.dva(0.02).value == pytest.approx(-0.6 * np.diff(np.exp(-0.02 * times)) @ ene)
    assert netted.fva(0.01, 0.002).value == pytest.approx(
        0.5 * np.sum(0.01 * epe - 0.002 * ene), rel=0.01
    )


def test_shares_add_up(netted):
    assert sum(values(x.epe) for x in netted.shares.values()) == pytest.approx(values(netted.epe))
    assert sum(x.dva(0.01).value for x in netted.shares.values()) == pytest.approx(
        netted.dva(0.01).value
    )


def test_the_change_from_a_trade(netted):
    change = netted.change_from(-1 * FORWARD).cva(0.02)
    after = hybrid().exposure({k: BOOK[k] for k in ("swap", "calls")}, DATES).cva(0.02)
    before = netted.cva(0.02)
    noise = 4 * math.hypot(after.stderr, before.stderr)
    assert_agrees(change, after.value - before.value, max_stderr=0.001, slack=noise)


@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.6])
def test_wrong_way_risk_against_plain_numpy(correlation):
    rng, dt, paths = np.random.default_rng(0), 1 / 50, 2**17
    w, x, integral = np.zeros((3, paths))
    for k in range(50):
        z, own = rng.standard_normal((2, paths)) * dt**0.5
        later = x + 0.8 * (correlation * z + math.sqrt(1 - correlation**2) * own)
        integral += 0.02 * dt * np.exp((x + later) / 2 - 0.32 * (k + 0.5) * dt)
        w, x = w + z, later
    given_default = np.average(np.maximum(10 * w, 0), weights=-np.expm1(-integral))
    wrong = mc.WrongWay(0.8, {"A": correlation}, mean_reversion=0)
    found = NORMAL.exposure(FORWARD, [1.0]).cva(0.02, 0.4, wrong_way=wrong)
    assert found.value == pytest.approx(-0.6 * math.expm1(-0.02) * given_default, rel=0.02)


def test_sensitivities_agree_with_bumps():
    def cva(**moved):
        return hybrid(**moved).exposure(BOOK, DATES, paths=2**15).cva(0.02, 0.4).value

    found = hybrid().exposure(BOOK, DATES, paths=2**15).sensitivities(cva=(0.02, 0.4))
    for name, field, x, h in (
        ("short_rate.vol", "vol", 0.01, 0.002),
        ("A.spot", "spot", 100, 2),
        ("rate", "rate", 0.04, 0.002),
    ):
        slope = (cva(**{field: x + h}) - cva(**{field: x - h})) / (2 * h)
        assert_agrees(found[name], slope, max_stderr=0.03 * abs(slope), slack=0.02 * abs(slope))
    assert found["cva.recovery"].value == pytest.approx(-cva() / 0.6, rel=0.02)


def test_workers_give_the_same_bits():
    def figures(**options):
        found = hybrid(**options).exposure(BOOK, DATES, paths=2**16)
        return found.to_dict()

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert figures(workers=1) == figures(workers=2) == figures(executor=pool)


def test_a_dated_swap_is_exact_between_its_fixings():
    index = mc.RateIndex.named("EURIBOR6M", 0.03)
    market = mc.Market(0.025, valuation_date="2025-03-12", indices=[index])
    pricer = mc.MonteCarloPricer(market, {}, short_rate=mc.G2((0.1, 0.5), (0.01, 0.008), -0.5))
    swap = mc.Swap.standard("EURIBOR6M", "2025-03-14", "5Y", 0.02, notional=100)
    found = pricer.exposure(swap, ["2025-07-01", "2027-01-10"], paths=2**14)
    flows = pricer.cashflows(swap).to_frame()
    for t, positive, negative in zip(found.times, found.epe, found.ene, strict=True):
        later = flows["present_value"][np.array([market.time(x) for x in flows.index]) > t].sum()
        assert positive.value - negative.value == pytest.approx(later, abs=0.01)


def test_tables_progress_and_text():
    seen = []
    found = one_asset().exposure({"<b>": FORWARD}, DATES, paths=2**12, progress=seen.append)
    assert seen[-1].paths == 2**12
    assert list(found.to_frame()["epe"]) == list(values(found.epe))
    assert "pfe_99" in found._repr_html_()
    assert mc.plot.exposure(
        found, ax=pytest.importorskip("matplotlib.figure").Figure().subplots()
    ).lines


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: one_asset().exposure(CALL, [0.5, 0.25]), "increasing"),
        (lambda: one_asset().exposure(CALL, []), "times"),
        (lambda: one_asset().exposure({}, [0.5]), "products"),
        (lambda: NORMAL.exposure(FORWARD, [1], paths=64).pfe(95), "level"),
        (lambda: NORMAL.exposure(FORWARD, [1], paths=64).cva(0.02, 40), "recovery"),
        (lambda: NORMAL.exposure(FORWARD, [1], paths=64).cva(-0.02), "hazard"),
        (lambda: attrs.evolve(mc.Collateral(), margin_period=10), "10 / 365"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mc.InputError, match=message):
        call()
