"""Products with many terms, against a loop that follows the term sheet on one path at a time."""

import attrs
import numpy as np
import pytest
from hypothesis import given, strategies as st

import mcframe as mc
from tests.support import assert_agrees, one_asset, several_assets

DATES = [0.5, 1.0, 1.5, 2.0]
DISCOUNTS = np.exp(-0.05 * np.array(DATES))
PATHS = 4096


def assert_follows(pricer, product, levels, term_sheet):
    expected = np.mean([np.dot(term_sheet(row), DISCOUNTS) for row in levels])
    assert pricer.price(product, paths=PATHS).value == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("last_coupon", ["capped", "full", "none"])
def test_target_redemption(last_coupon):
    def term_sheet(levels):
        flows, gains = [0, 0, 0, 0], 0
        for k, level in enumerate(levels):
            flows[k] = level - 100
            if gains + max(flows[k], 0) >= 25:
                flows[k] = {"capped": 25 - gains, "full": flows[k], "none": 0}[last_coupon]
                break
            gains += max(flows[k], 0)
        return flows

    note = mc.TargetRedemption("A", mc.Forward(100), DATES[::-1], 25, last_coupon=last_coupon)
    assert_follows(one_asset(), note, one_asset().simulate(DATES, paths=PATHS)["A"], term_sheet)


def test_an_unreachable_target_leaves_a_strip_of_calls():
    strip = mc.analytic.black_scholes(spot=100, strike=100, expiry=DATES, vol=0.2, rate=0.05).sum()
    assert_agrees(
        one_asset().price(mc.TargetRedemption("A", mc.Call(100), DATES, 1e9)),
        strip,
        max_stderr=0.01,
    )


def test_a_redeemed_note_has_expired_but_a_missing_fixing_is_refused():
    note = mc.TargetRedemption("A", mc.Straddle(90), [-1, -0.5, 1], 0.3)
    assert one_asset(fixings={-1: 90.1, -0.5: 90.2}).price(note).diagnostics["expired"]
    with pytest.raises(mc.InputError, match=r"fixing of 'A' at time -0\.5"):
        one_asset(fixings={-1: 90.1}).price(note)


@pytest.mark.parametrize("memory", [True, False])
@pytest.mark.parametrize("watched", ["expiry", DATES])
def test_worst_of_autocallable(memory, watched):
    calls = [None, 1.05, 1.0, 0.95]

    def term_sheet(worst):
        flows, missed = [0, 0, 0, 0], 0
        for k, level in enumerate(worst):
            if level >= 0.85:
                flows[k], missed = 4 * (1 + missed * memory), 0
            else:
                missed += 1
            if calls[k] and level >= calls[k]:
                flows[k] += 100
                return flows
        knocked_in = (worst[-1] if watched == "expiry" else min(worst)) <= 0.7
        flows[-1] += 100 * (min(worst[-1] / 0.9, 1) if knocked_in else 1)
        return flows

    pricer = several_assets([100, 48], [0.2, 0.3], 0.5)
    paths = pricer.simulate(DATES, paths=PATHS)
    note = mc.Autocallable(
        mc.WorstOf(["A", "B"]),
        DATES,
        initial={"A": 100, "B": 50},
        coupon=0.04,
        autocall=calls,
        coupon_barrier=0.85,
        memory=memory,
        knock_in=0.7,
        knock_in_monitoring=watched,
        strike=0.9,
        notional=100,
    )
    assert_follows(pricer, note, np.minimum(paths["A"] / 100, paths["B"] / 50), term_sheet)


def test_an_uncallable_note_is_a_bond_less_a_knock_in_put():
    terms = {"initial": 100, "coupon": 0, "autocall": [None], "knock_in_monitoring": "continuous"}
    put = mc.analytic.barrier(
        spot=100, strike=100, expiry=1, vol=0.2, rate=0.05, call=False, lower=80, knock="in"
    )
    result = one_asset().price(mc.Autocallable("A", [1.0], knock_in=0.8, **terms))
    assert_agrees(result, np.exp(-0.05) - put / 100, max_stderr=2e-5)


def test_cliquet():
    def term_sheet(levels):
        returns = np.clip(levels / [100, *levels[:-1]] - 1, -0.03, 0.08)
        return [0, 0, 0, 50 * np.clip(returns.sum(), 0.0, 0.2)]

    collars = {"local_floor": -0.03, "local_cap": 0.08, "global_floor": 0, "global_cap": 0.2}
    cliquet = mc.Cliquet("A", [0, *DATES], notional=50, **collars)
    assert_follows(one_asset(), cliquet, one_asset().simulate(DATES, paths=PATHS)["A"], term_sheet)


@pytest.mark.parametrize(("payoff", "expected"), [(mc.Call(1.1), 4.4064), (mc.Put(1.1), 8.2971)])
def test_forward_start(payoff, expected):
    # Haug (1998), p. 37.
    pricer = one_asset(mc.BlackScholes(0.3), spot=60, rate=0.08, dividend_yield=0.04)
    result = pricer.price(mc.ForwardStart("A", payoff, 0.25, 1.0), paths=2**18)
    assert_agrees(result, expected, max_stderr=1e-3, slack=1e-4)


def test_variance_swap():
    weekly = np.linspace(0, 1, 53)
    swap = mc.VarianceSwap("A", weekly, 0.1, notional=100, periods_per_year=50)
    realised = 50 * (0.04 / 52 + (0.03 / 52) ** 2)
    assert_agrees(
        one_asset().price(swap), 100 * np.exp(-0.05) * (realised - 0.01), max_stderr=0.003
    )
    capped = one_asset().price(attrs.evolve(swap, cap_vol=0.05))
    assert capped.value == pytest.approx(100 * np.exp(-0.05) * (0.05**2 - 0.01))
    heston = one_asset(mc.Heston(0.09, 2, 0.04, 0.5, 0), rate=0).price(
        mc.VarianceSwap("A", weekly, 0)
    )
    assert_agrees(heston, 0.04 + 0.05 * -np.expm1(-2) / 2, max_stderr=1e-4, slack=3e-5)


def trades(times):
    call = mc.European("A", mc.Call(95), times[-1])
    return [
        mc.Asian("A", mc.Call(100), times),
        mc.Asian("A", mc.Put(0), times, "geometric", average_strike=True),
        mc.TargetRedemption("A", mc.Forward(98), times, 12),
        mc.Barrier(call, lower=90, upper=112, monitoring=times, rebate=1),
        mc.Barrier(call, lower=97, knock="in", monitoring=times, rebate=1),
        mc.OneTouch("A", times[-1], upper=108, monitoring=times, paid_at="expiry"),
        mc.Lookback("A", mc.Put(0), times[-1], floating=True, monitoring=times),
        mc.ForwardStart("A", mc.Call(1), times[0], times[-1]),
        mc.Cliquet("A", times, local_cap=0.05),
        mc.VarianceSwap("A", times, 0.1),
        mc.Autocallable(
            "A",
            times,
            initial=100,
            coupon=0.02,
            autocall=1.1,
            coupon_barrier=0.98,
            knock_in=0.92,
            knock_in_monitoring=times,
        ),
    ]


@given(st.floats(-0.2, 0.2), st.integers(1, 4))
def test_a_trade_aged_along_a_known_path_equals_one_entered_with_past_fixings(growth, passed):
    # With no volatility the path is known, so the fresh trade's later flows are the aged trade.
    times, now = np.arange(1, 6) / 4, passed / 4 + 0.1
    known = {"model": mc.BlackScholes(0), "dividend_yield": 0.05 - growth}
    fixings = {t - now: 100 * np.exp(growth * t) for t in times[:passed]}
    aged = one_asset(spot=100 * np.exp(growth * now), fixings=fixings, **known)
    for fresh, seasoned in zip(trades(times), trades(times - now), strict=True):
        flows = one_asset(**known).price(fresh, paths=16, breakdown=True).breakdown
        expected = sum(flow.value for t, flow in flows.items() if t > now) * np.exp(0.05 * now)
        assert aged.price(seasoned, paths=16).value == pytest.approx(expected, abs=1e-9), seasoned


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.Cliquet("A", [1.0]), "at least 2"),
        (lambda: mc.Cliquet("A", DATES, local_floor=0.1, local_cap=0), "at least its floor"),
        (lambda: mc.VarianceSwap("A", [1, 1], 0.2), "must not repeat"),
        (lambda: mc.ForwardStart("A", mc.Call(1), 2, 1), "must not be before"),
        (lambda: mc.TargetRedemption("A", mc.Call(1), DATES, 0), "> 0"),
        (lambda: mc.Autocallable("A", DATES, initial=1, coupon=0, autocall=[1]), "each of the 4"),
        (lambda: mc.Autocallable("A", DATES, initial=1, coupon=0, strike=0.9), "knock_in must be"),
        (
            lambda: mc.Autocallable(mc.WorstOf(["A", "B"]), DATES, initial={"A": 1}, coupon=0),
            "each of",
        ),
    ],
)
def test_contradictory_terms(build, message):
    with pytest.raises(mc.InputError, match=message):
        build()


def test_an_autocallable_sees_a_knock_in_from_before_its_first_call_date():
    closes = {
        "2024-06-03": 70,
        "2025-01-15": 100,
        "2025-02-20": 72,
        "2025-04-15": 90,
        "2025-07-15": 91,
    }

    def value(fixings, **terms):
        market = mc.Market(
            0.025, {"A": mc.Asset(92)}, valuation_date="2025-10-01", fixings={"A": fixings}
        )
        note = mc.Autocallable(
            "A", ["2025-04-15", "2025-07-15", "2025-10-15", "2026-01-15"], initial=100, coupon=0.05,
            knock_in=0.8, knock_in_monitoring="continuous", **terms,
        )  # fmt: skip
        return (
            mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.22)}).price(note, paths=1024).value
        )

    hit, clear = value(closes, breached=True), value(closes, start="2025-03-01")
    assert hit == value(closes, start="2025-01-15") < clear - 0.02
    with pytest.warns(mc.InputWarning, match="so as knocked in; give start="):
        assert value(closes) == hit
    with pytest.warns(mc.InputWarning, match="not knocked in"):
        assert value({**closes, "2025-02-20": 99}) == clear


LAGGED = {
    "European": lambda **x: mc.European("A", mc.Call(100), 1.0, **x),
    "Asian": lambda **x: mc.Asian("A", mc.Call(100), [0.5, 1.0], **x),
    "ContinuousAsian": lambda **x: mc.ContinuousAsian("A", mc.Call(100), 1.0, steps=4, **x),
    "Lookback": lambda **x: mc.Lookback("A", mc.Call(100), 1.0, **x),
    "ForwardStart": lambda **x: mc.ForwardStart("A", mc.Call(1), 0.5, 1.0, **x),
    "Cliquet": lambda **x: mc.Cliquet("A", [0, 0.5, 1.0], local_floor=0, **x),
    "VarianceSwap": lambda **x: mc.VarianceSwap("A", [0, 0.5, 1.0], 0.1, **x),
    "TargetRedemption": lambda **x: mc.TargetRedemption("A", mc.Call(100), [0.5, 1.0], 20, **x),
    "Autocallable": lambda **x: mc.Autocallable("A", [0.5, 1.0], initial=100, coupon=0.05, **x),
    "NoTouch": lambda **x: mc.NoTouch("A", 1.0, lower=80, **x),
    "Bermudan": lambda **x: mc.Bermudan("A", mc.Put(100), [0.5, 1.0], **x),
    "American": lambda **x: mc.American("A", mc.Put(100), 1.0, **x),
}


@pytest.mark.parametrize("name", LAGGED)
def test_a_payment_lag_only_discounts(name):
    prompt, late = (
        one_asset().price(LAGGED[name](**x), paths=1024).value
        for x in ({}, {"payment": mc.BusinessDays(63)})
    )
    assert late == pytest.approx(prompt * np.exp(-0.0125), rel=1e-6)


def test_an_amount_that_is_fixed_but_not_yet_paid_still_counts():
    market = mc.Market(
        0.05, {"A": mc.Asset(50)}, valuation_date="2026-01-19", fixings={"A": {"2026-01-16": 105}}
    )
    pricer = mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.2)})
    for payment in mc.BusinessDays(2, calendar="NYSE"), ["2026-01-21"]:
        note = mc.Autocallable(
            "A", ["2026-01-16"], initial=100, coupon=0.05, knock_in=0.6, payment=payment
        )
        assert pricer.price(note).value == pytest.approx(1.05 * market.discount("2026-01-21"))
    with pytest.raises(mc.InputError, match="payment must not be before"):
        pricer.price(
            mc.Autocallable("A", ["2026-03-16"], initial=100, coupon=0.05, payment=["2026-03-01"])
        )
