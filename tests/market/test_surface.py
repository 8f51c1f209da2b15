import datetime as dt
import pickle
import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import mcframe as mc
from tests.smiles import (
    EXPIRIES,
    HESTON,
    MARKET,
    STRIKES,
    dax_surface,
    model_vols,
    quietly,
    rms,
    surface_of,
)

VOLS = model_vols(HESTON)
DATED = attrs.evolve(MARKET, valuation_date="2025-01-01")
K, SMILE = np.array([80.0, 100.0, 120.0]), np.array([0.3, 0.2, 0.15])
CALLS, PUTS = (
    mc.analytic.black_scholes(spot=100, strike=K, expiry=1, vol=SMILE, rate=0.05, call=call)
    for call in (True, False)
)


def quotes(table=None, **columns):
    return mc.VolSurface.from_quotes(DATED, "A", table, **columns)


def assert_free_of_arbitrage(surface):
    """From prices alone, at equal forward moneyness, well beyond the quotes."""
    market, times = surface.market, np.geomspace(1e-3, 30, 70)
    forwards = np.array([[market.forward("A", t)] for t in times])
    moneyness = np.exp(0.05 * np.sinh(np.linspace(-5, 5, 601)))
    calls = surface.price(expiry=times[:, None], strike=forwards * moneyness)
    calls /= forwards * np.array([[market.discount(t)] for t in times])
    slopes = np.diff(calls) / np.diff(moneyness)
    assert np.diff(calls, axis=0).min() > -1e-14
    assert np.diff(slopes).min() > -1e-10
    assert -1 - 1e-10 < slopes.min() < slopes.max() <= 0


@pytest.mark.parametrize("model", [HESTON, mc.Merton(0.15, 1, -0.1, 0.1), mc.BlackScholes(0.2)])
def test_clean_quotes_are_met(model):
    surface = surface_of(model_vols(model))
    assert not surface.arbitrage
    assert surface.report.max_error < 1e-4
    between = np.sqrt(STRIKES[:, 1:] * STRIKES[:, :-1])
    fitted = surface.vol(expiry=EXPIRIES[:, None], strike=between)
    np.testing.assert_allclose(fitted, model_vols(model, strikes=between), atol=1e-3)
    assert_free_of_arbitrage(surface)


def test_one_quote_gives_a_flat_surface():
    surface, anywhere = quotes(expiry=1, strike=100, vol=0.2), [[0], [0.3], [40]]
    np.testing.assert_allclose(surface.vol(expiry=anywhere, strike=[1, 100, 1e4]), 0.2, 1e-9)
    np.testing.assert_allclose(surface.local_vol(time=anywhere, spot=[1, 100, 1e4]), 0.2, 1e-9)
    assert surface.price(expiry="2026-01-01", strike=100) == pytest.approx(10.450583572)
    assert surface.price(expiry=0, strike=110, call=False) == 10


def test_three_strikes_give_smooth_bounded_wings():
    surface = quotes(expiry=1, strike=K, vol=SMILE)
    np.testing.assert_allclose(surface.report.fitted_vol, SMILE, atol=1e-5)
    strikes = 100 * np.exp(np.arange(-6, 6, 0.002))
    vols, local = surface.vol(expiry=1, strike=strikes), surface.local_vol(time=0.5, spot=strikes)
    assert 0.1 < vols.min() < vols.max() < 0.5
    assert 0.1 < local.min() < local.max() < 0.8
    assert np.abs(np.diff(vols, 2)).max() < 3e-5
    assert np.abs(np.diff(local)).max() < 0.01
    assert_free_of_arbitrage(surface)


def test_local_vol_is_dupires_formula_in_prices():
    surface, t, strikes, h = surface_of(VOLS), 0.7, np.array([70.0, 95, 120]), 0.02
    down, level, up = (surface.price(expiry=t, strike=strikes + d) for d in (-h, 0, h))
    later, sooner = (surface.price(expiry=t + d, strike=strikes) for d in (1e-4, -1e-4))
    top = (later - sooner) / 2e-4 + 0.05 * strikes * (up - down) / (2 * h)
    dupire = np.sqrt(2 * top / (strikes**2 * (up - 2 * level + down) / h**2))
    np.testing.assert_allclose(surface.local_vol(time=t, spot=strikes), dupire, 1e-4)


def test_noise_is_smoothed_out():
    noisy = VOLS + 0.004 * np.random.default_rng(0).standard_normal(VOLS.shape)
    surface = quietly(surface_of, noisy, noise=0.004)
    assert rms(surface.report.fitted_vol - VOLS.ravel()) < 0.8 * rms(noisy - VOLS)


def test_a_stray_quote_is_reported_and_does_not_bend_the_surface():
    vols = VOLS.copy()
    vols[2, 4] += 0.08
    with pytest.warns(mc.InputWarning, match=f"butterfly at strike {STRIKES[2, 4]:g} and time 0.5"):
        surface = surface_of(vols)
    assert ("butterfly", 0.5, STRIKES[2, 4]) in [attrs.astuple(x)[:3] for x in surface.arbitrage]
    np.testing.assert_allclose(surface.report.fitted_vol, VOLS.ravel(), atol=5e-4)


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([0.02, 0.1, 0.7]))
def test_any_quotes_give_a_surface_without_arbitrage(seed, scatter):
    vols = VOLS * np.exp(scatter * np.random.default_rng(seed).standard_normal(VOLS.shape))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert_free_of_arbitrage(surface_of(vols))


def test_quotes_that_share_no_expiry():
    draws = np.random.default_rng(0)
    t = draws.uniform(0.1, 2, 60)
    strikes = 100 * np.exp(0.2 * np.sqrt(t) * draws.uniform(-2, 1.5, 60))
    surface = quotes(expiry=t, strike=strikes, vol=model_vols(HESTON, t, strikes))
    assert surface.report.rms_error < 2e-4
    assert_free_of_arbitrage(surface)


def test_dax_is_within_half_a_point_from_41_days():
    surface = dax_surface()
    report = surface.report
    assert rms(report.error[report.time >= 41 / 365 - 1e-9]) < 0.005
    assert (dt.date(2002, 12, 17), 4500) in [(x.expiry, x.strike) for x in surface.arbitrage]
    assert_free_of_arbitrage(surface)


class TestArbitrage:
    def found(self, **columns):
        return [attrs.astuple(x) for x in quietly(quotes, **columns).arbitrage]

    def test_calendar_with_dates_and_one_strike(self):
        found = self.found(expiry=["2025-07-01", "2026-01-01"], strike=100, vol=[0.4, 0.2])
        assert [x[:3] for x in found] == [("calendar", dt.date(2026, 1, 1), 100)]

    def test_butterfly_and_spread_sizes_are_prices(self):
        terms = {"expiry": 1, "strike": K, "option_type": "call"}
        assert self.found(price=[25, 16, 3], **terms) == [("butterfly", 1, 100, pytest.approx(2))]
        assert self.found(price=[25, 10, 11], **terms) == [("spread", 1, 120, pytest.approx(1))]

    def test_none_inside_the_spread(self):
        terms = {"expiry": 1, "strike": K, "option_type": "call"}
        assert self.found(bid=[24.5, 14, 2.5], ask=[25.5, 15, 3.5], **terms) == []

    def test_a_large_miss_of_sound_quotes_is_not_silent(self):
        # Sound, but with almost no chance of ending between 60 and 140.
        prices = {"strike": [60, 80, 100, 120, 140], "price": [50, 40, 30.01, 20.03, 10.06]}
        surface = quotes(prices, expiry=0.1, option_type="call")
        assert not surface.arbitrage
        with pytest.warns(mc.AccuracyWarning, match="misses the quote"):
            surface.vol(expiry=1, strike=100)


FRAME = pd.DataFrame({"Expiration": pd.Timestamp("2026-01-01"), "Strike": K})
FORMS = {
    "unsorted": lambda: quotes(expiry=1, strike=K[::-1], vol=SMILE[::-1]),
    "frame": lambda: mc.VolSurface(DATED, "A", FRAME.assign(impliedVolatility=SMILE)),
    "index": lambda: quotes(FRAME.assign(iv=SMILE).set_index(["Expiration", "Strike"])),
    "named": lambda: quotes(FRAME.assign(mine=SMILE, bid=1.0, ask=2.0), vol="mine"),
    "dict": lambda: quotes({"K": K, "vol": SMILE}, expiry="2026-01-01"),
    "nanoseconds": lambda: quotes(
        expiry=np.array(["2026-01-01"] * 3, "datetime64[ns]"), strike=K, vol=SMILE
    ),
    "vol spread": lambda: quotes(FRAME, bid_vol=SMILE - 0.01, ask_vol=SMILE + 0.01),
    "prices": lambda: quotes(FRAME.assign(price=[*PUTS[:2], CALLS[2]], type=["P", "put", "Call"])),
    "bid and ask": lambda: quotes(FRAME, bid=PUTS - 0.1, ask=PUTS + 0.1, option_type="put"),
    "chain": lambda: quotes(
        FRAME.assign(
            call_bid=CALLS - 0.1,
            call_ask=CALLS + 0.1,
            put_bid=[PUTS[0] - 0.1, np.nan, 0],
            put_ask=[PUTS[0] + 0.1, np.nan, 0],
        )
    ),
    "grid frame": lambda: mc.VolSurface.from_grid(
        DATED, "A", pd.DataFrame([SMILE], index=pd.to_datetime(["2026-01-01"]), columns=K)
    ),
    "rows": lambda: quotes(
        [*FRAME.assign(price=CALLS, type="C").to_dict("records"), {"Strike": 90}]
    ),
    "repeated": lambda: quotes(expiry=1, strike=[*K, 100], vol=[*SMILE, 0.2]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_smile(form):
    np.testing.assert_allclose(FORMS[form]().vol(expiry=1, strike=K), SMILE, atol=1e-5)


def test_repeated_quotes_that_differ_are_averaged():
    surface = quotes(expiry=1, strike=[*K, 100], vol=[0.3, 0.196, 0.15, 0.204])
    assert surface.vol(expiry=1, strike=100) == pytest.approx(0.2, abs=5e-4)


def test_a_tight_spread_counts_for_more():
    surface = quotes(expiry=1, strike=100, bid_vol=[0.199, 0.19], ask_vol=[0.201, 0.25])
    assert surface.vol(expiry=1, strike=100) == pytest.approx(0.2, abs=5e-4)


def test_each_dropped_quote_has_its_reason():
    rows = {
        "": (1, 100, 10, 11),
        "missing": (1, 110, 0, np.nan),
        "expired": (-0.1, 100, 10, 11),
        "negative or infinite": (1, 100, -1, 11),
        "bid or ask only": (1, 200, 0, 0.05),
        "bid above ask": (1, 100, 11, 10),
        "price above what any volatility gives": (1, 100, 100, 102),
        "price not above intrinsic value": (1, 50, 49, 50),
    }
    frame = pd.DataFrame(rows.values(), columns=["expiry", "strike", "bid", "ask"])
    with pytest.warns(mc.InputWarning, match=r"drops 6 quote.*row 2 \(strike 100, time -0.1\)"):
        surface = quotes(frame, option_type="call")
    assert [(x.row, x.reason) for x in surface.dropped] == list(enumerate(rows))[1:]
    assert "1 quotes at 1 expiries, 7 dropped" in repr(surface)


def test_missing_cells_are_listed_without_a_warning():
    frame = pd.DataFrame(
        {"expiry": pd.to_datetime(["2026-01-01"] * 3 + [None]), "strike": [*K, 90]}
    )
    surface = quotes(frame.assign(vol=pd.array([0, 0.2, None, None], dtype="Float64")))
    assert [x.row for x in surface.dropped] == [0, 2, 3]
    assert surface.report.to_frame().loc[1, "fitted_vol"] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: quotes(expiry=1, strike=K), "one kind of value"),
        (lambda: quotes(FRAME.assign(iv=SMILE, price=CALLS)), "one kind of value"),
        (lambda: quotes(FRAME.assign(iv=SMILE, vol=SMILE)), "two columns"),
        (lambda: quotes(strike=K, vol=SMILE), "no expiry"),
        (lambda: quotes(FRAME, price=CALLS), "option_type"),
        (lambda: quotes(FRAME, price=CALLS, option_type="cal"), "option_type"),
        (lambda: quotes(FRAME, bid=CALLS, option_type="call"), "no ask"),
        (lambda: quotes(FRAME, vol=[0.2, 0.2]), "one length"),
        (lambda: quotes(expiry=[1, 2], strike=[90, 100], vol=np.eye(2)), "from_grid"),
        (lambda: quotes(FRAME, vols=SMILE), "keyword"),
        (lambda: quotes(FRAME, vol="typo"), "VolSurface.vol"),
        (lambda: quotes(FRAME, vol=np.nan), "at least 1 usable"),
        (lambda: quotes(expiry=[], strike=[], vol=[]), "at least 1 usable"),
        (lambda: mc.VolSurface(MARKET, "A", FRAME.assign(vol=SMILE)), "valuation_date"),
        (lambda: mc.VolSurface(DATED, "a", FRAME.assign(vol=SMILE)), "Did you mean 'A'"),
        (lambda: surface_of(VOLS.T), "transpose"),
        (lambda: quotes(FRAME, vol=SMILE).vol(expiry=-1, strike=100), "expiry"),
        (lambda: quotes(FRAME, vol=SMILE).vol(expiry=1, strike=[100, np.nan]), "strike"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(mc.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("slip", "message"),
    [({"vol": 20}, "mean 20%"), ({"expiry": 90}, "mean days"), ({"strike": 1}, "not moneyness")],
)
def test_units_are_questioned(slip, message):
    with pytest.warns(mc.InputWarning, match=message):
        quotes(**{"expiry": 1, "strike": 100, "vol": 0.2} | slip)


def test_pickle_keeps_the_fit_and_evolve_reads_the_quotes_again():
    surface = quotes(FRAME, price=CALLS, option_type="call")
    fitted, copy = surface.report, pickle.loads(pickle.dumps(surface))
    assert copy == surface
    assert copy.report == fitted
    moved = attrs.evolve(surface, market=attrs.evolve(DATED, rate=0.04))
    assert moved.price(expiry=1, strike=K) == pytest.approx(CALLS, abs=1e-3)
    assert moved.vol(expiry=1, strike=100) > 0.21
