"""From a chain as a vendor gives it to a market and a surface."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mcframe as mc
from tests.support import assert_agrees, outside_file

TODAY, SPOT = dt.date(2026, 1, 15), 4000.0
MODEL = mc.Heston(0.03, 2.0, 0.04, 0.4, -0.6)
# By expiry, the rate and the yield.
CARRY = {dt.date(2026, 6, 18): (0.045, 0.02), dt.date(2026, 12, 4): (0.04, 0.012)}


def wide_chain():
    rows, strikes = [], np.arange(3200.0, 4801, 100)
    for expiry, (rate, income) in CARRY.items():
        terms = {
            "spot": SPOT,
            "strike": strikes,
            "expiry": (expiry - TODAY).days / 365,
            "rate": rate,
            "dividend_yield": income,
        }
        calls, puts = (
            mc.analytic.fourier_price(MODEL, **terms, call=x).round(4) for x in (True, False)
        )
        sides = {
            "call_bid": calls - 0.25,
            "call_ask": calls + 0.25,
            "put_bid": puts - 0.25,
            "put_ask": puts + 0.25,
        }
        rows.append(pd.DataFrame({"expiry": expiry, "strike": strikes, **sides}))
    return pd.concat(rows, ignore_index=True).round(4)


WIDE = wide_chain()
LONG = pd.concat(
    [
        WIDE[["expiry", "strike"]].assign(type=x, bid=WIDE[f"{x}_bid"], ask=WIDE[f"{x}_ask"])
        for x in ("call", "put")
    ],
    ignore_index=True,
)


def read(chain, **options):
    return mc.VolSurface.from_chain(chain, "A", **{"spot": SPOT, "valuation_date": TODAY} | options)


def assert_carry(surface, tolerance=1e-6):
    for expiry, (rate, income) in CARRY.items():
        t = (expiry - TODAY).days / 365
        assert surface.market.discount(expiry) == pytest.approx(np.exp(-rate * t), tolerance)
        assert surface.market.forward("A", expiry) == pytest.approx(
            SPOT * np.exp((rate - income) * t), tolerance
        )


def saved(frame, **options):
    return pd.read_csv(
        io.StringIO(frame.to_csv(index=False, **options)), sep=options.get("sep", ",")
    )


def dated(form):
    return LONG.assign(expiry=[f"{x:{form}}" for x in LONG.expiry])


def either_side(first, second):
    columns = [f"{first}_bid", f"{first}_ask", "strike", f"{second}_bid", f"{second}_ask"]
    table = WIDE[["expiry", *columns]].set_axis(
        ["Expiration Date", "Bid", "Ask", "Strike", "Bid", "Ask"], axis=1
    )
    return table


SYMBOLS = [
    f"XYZ{x.expiry:%y%m%d}{x.type[0].upper()}{int(1000 * x.strike):08}" for x in LONG.itertuples()
]
FORMS = {
    "wide": lambda: WIDE,
    "long, shuffled": lambda: LONG.sample(frac=1, random_state=1),
    "indexed": lambda: LONG.set_index(["expiry", "strike", "type"]),
    "polars": lambda: pl.from_pandas(LONG),
    "polars, nanoseconds": lambda: pl.from_pandas(LONG).with_columns(
        pl.col("expiry").cast(pl.Datetime("ns"))
    ),
    "Arrow": lambda: pa.Table.from_pandas(WIDE),
    "either side": lambda: either_side("call", "put"),
    "either side, saved": lambda: saved(either_side("call", "put")),
    "two headers": lambda: WIDE.set_index(["expiry", "strike"]).set_axis(
        pd.MultiIndex.from_product([["Calls", "Puts"], ["Bid", "Ask"]]), axis=1
    ),
    "prefixed": lambda: WIDE.set_axis(
        ["EXPIRE_DATE", "STRIKE", "C_BID", "C_ASK", "P_BID", "P_ASK"], axis=1
    ),
    "symbols alone": lambda: LONG[["strike", "bid", "ask"]].assign(
        contractSymbol=SYMBOLS, lastPrice=1.0
    ),
    "plural types, with volatilities": lambda: LONG.assign(type=LONG.type + "s", iv=0.5).rename(
        columns={"type": "tipo"}
    ),
    "thousands": lambda: saved(
        LONG.assign(strike=LONG.strike.map("{:,.0f}".format), ask=LONG.ask.map("${:,.4f}".format))
    ),
    "blank rows": lambda: saved(pd.concat([LONG, LONG[:2].assign(bid="N/A", ask="-")])),
    **{
        form: lambda form=form: saved(dated(form))
        for form in (
            "%a %b %d %Y",
            "%d%b%y",
            "%Y%m%d",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%d.%m.%Y",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(form):
    surface, clean = read(FORMS[form]()), read(WIDE).report
    assert_carry(surface)
    np.testing.assert_allclose(surface.report.fitted_vol, clean.fitted_vol, 1e-7)
    assert surface.report.inside == 1 == min(surface.report.inside_by_expiry.values())


def test_what_is_ambiguous_names_the_cell_and_the_option():
    december = dated("%d/%m/%Y")[LONG.expiry == max(CARRY)]
    with pytest.raises(mc.InputError, match=r"expiry\[0\] is '04/12/2026'.*dayfirst="):
        read(december)
    assert read(december, dayfirst=True).report.expiry[0] == max(CARRY)
    commas = saved(LONG, sep=";", decimal=",")
    with pytest.raises(mc.InputError, match=r"\[0\] is '\d+,\d+'.*decimal="):
        read(commas)
    assert_carry(read(commas, decimal=","))
    with pytest.raises(mc.InputError, match="swapped"):
        read(either_side("put", "call"))
    with pytest.raises(mc.InputError, match=r"bid\[7\] must be a number, got 'tbd'"):
        read(LONG.assign(bid=LONG.bid.astype(object).where(LONG.index != 7, "tbd")))


def test_stale_quotes_move_neither_the_forward_nor_the_smile():
    stale = WIDE.copy()
    stale.loc[[1, 6], ["put_bid", "put_ask"]] += 40
    stale.loc[[0, 17, 18], ["call_bid", "call_ask"]] -= 150
    with pytest.warns(mc.InputWarning, match="stale"):
        surface = read(stale)
    assert_carry(surface, 1e-5)
    terms = {"expiry": min(CARRY), "strike": [3300, 3800]}
    np.testing.assert_allclose(surface.vol(**terms), read(WIDE).vol(**terms), atol=5e-4)


def test_a_given_rate_cash_dividends_and_premiums_in_the_underlying():
    curve = mc.Curve.from_zero_rates(list(CARRY), [rate for rate, _ in CARRY.values()])
    assert read(WIDE, rate=curve).market.rate is curve
    assert_carry(read(WIDE, rate=curve, dividends={"2026-03-01": 20.0, "2026-09-01": 20.0}))
    coins = LONG.assign(bid=LONG.bid / SPOT, ask=LONG.ask / SPOT)
    assert_carry(read(coins, premium="underlying"))
    with pytest.warns(mc.InputWarning) as caught:
        read(coins)
    assert "premium=" in str(caught[0].message)


def test_times_of_day():
    with pytest.warns(mc.InputWarning, match="expiry_time="):
        assert read(WIDE, valuation_date="2026-01-15T16:00").report.time[0] == pytest.approx(
            154 / 365
        )
    chain = LONG.assign(symbol=[x.replace("XYZ", "SPX") for x in SYMBOLS])
    for expiry_time in "16:00", {"SPX": "9:30"}:
        surface = read(chain, valuation_date="2026-01-15T12:00", expiry_time=expiry_time)
        assert surface.report.expiry[0] == dt.datetime(2026, 6, 18, 9, 30)
    market = mc.Market(0.0, {"A": mc.Asset(100)}, valuation_date="2026-01-15T16:00")
    with pytest.warns(mc.InputWarning, match="midnight"):
        mc.VolSurface.from_quotes(market, "A", expiry="2026-01-16", strike=100, vol=0.2)


def test_a_guessed_forward_is_questioned():
    market = mc.Market(0.045, {"A": mc.Asset(SPOT, 0.01)}, valuation_date=TODAY)
    with pytest.warns(mc.InputWarning) as caught:
        mc.VolSurface.from_quotes(market, "A", WIDE[WIDE.expiry == min(CARRY)])
    assert any("parity" in str(x.message) and "-0.42%" in str(x.message) for x in caught)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"expiry": [0.5, None], "strike": 100, "vol": 0.2}, "no expiry"),
        ({"expiry": 1, "strike": [0.25, 0.5, 0.75], "vol": 0.2}, "moneyness"),
        ({"expiry": 1, "strike": [90, 100, 110], "vol": 0.2}, "percentages of the spot"),
        (
            {
                "expiry": 1,
                "strike": [140, 150, 160],
                "vol": [0, 0, 0.2],
                "bid_vol": [0.19, 0.19, 0],
                "ask_vol": [0.21, 0.21, 0],
            },
            "stale",
        ),
    ],
)
def test_slips_warn(columns, message):
    with pytest.warns(mc.InputWarning, match=message):
        mc.VolSurface.from_quotes(mc.Market(0.0, {"A": mc.Asset(150)}), "A", **columns)


def test_american_quotes():
    # QuantLib 1.44's QdFpAmericanEngine, and its finite differences for the dividends.
    market = mc.Market(0.05, {"A": mc.Asset(100, 0.01)})
    puts = {"strike": [80, 100, 115], "price": [3.276441262699, 8.262863260232, 16.61917316492]}
    report = mc.VolSurface.from_quotes(
        market, "A", puts, expiry=1, option_type="put", exercise="american"
    ).report
    np.testing.assert_allclose(report.quoted_vol, [0.32, 0.25, 0.22], atol=1e-5)
    market = mc.Market(0.04, {"A": mc.Asset(100, dividends={0.25: 2, 0.75: 2})})
    rows = [
        (90, True, 15.2134, 14.84885),
        (100, True, 9.92405, 9.75274),
        (100, False, 10.05796, 9.75265),
        (110, False, 16.23628, 15.74045),
    ]
    for strike, call, price, european in rows:
        quote = {"expiry": 1, "strike": strike, "price": price, "option_type": "PC"[call]}
        surface = mc.VolSurface.from_quotes(market, "A", exercise="american", **quote)
        assert surface.price(expiry=1, strike=strike, call=call) == pytest.approx(
            european, abs=4e-4
        )


def test_an_american_chain_gives_its_rate_forward_and_volatility():
    import QuantLib as ql

    from tests.quantlib import american, process

    rows = [
        {
            "expiry": days / 365,
            "strike": k,
            "type": name,
            "price": american(process(100, 0.05, 0.02, 0.25), side, k, days),
        }
        for days in (182, 365)
        for k in range(80, 121, 5)
        for name, side in (("call", ql.Option.Call), ("put", ql.Option.Put))
    ]
    for rate in 0.05, None:
        surface = read(rows, spot=100, valuation_date=None, exercise="american", rate=rate)
        assert surface.market.discount(1.0) == pytest.approx(np.exp(-0.05), 1e-3)
        assert surface.market.forward("A", 1.0) == pytest.approx(100 * np.exp(0.03), 2e-4)
        np.testing.assert_allclose(surface.report.quoted_vol, 0.25, atol=3e-4)


# QuantLib 1.44's BlackDeltaCalculator: the 10 and 25-delta puts, the straddle, and the calls.
FX_STRIKES = {
    "spot": [1.031784775605, 1.203395739948, 1.362010283877, 1.541044837544, 1.794762971397],
    "forward": [1.027148611973, 1.196972715175, 1.362010283877, 1.549059071664, 1.802378607179],
    "spot_premium_adjusted": [
        1.017203036007,
        1.182048068991,
        1.317393954525,
        1.513953365819,
        1.772475428023,
    ],
    "forward_premium_adjusted": [
        1.012859638142,
        1.176272921469,
        1.317393954525,
        1.522621615035,
        1.780374065238,
    ],
}
FX_VOLS = [0.227355, 0.195, 0.1825, 0.189, 0.213765]
EURUSD = mc.Market(0.0294, {"A": mc.Asset.fx(1.3465, 0.0346)})
EURUSD_QUOTES = {
    "expiry": 1.0,
    "atm": 0.1825,
    "rr25": -0.006,
    "bf25": 0.0095,
    "rr10": -0.01359,
    "bf10": 0.03806,
}


@pytest.mark.parametrize("delta", FX_STRIKES)
def test_fx_strikes(delta):
    grid = pd.DataFrame([["1Y", *FX_VOLS]], columns=["Tenor", "10P", "25P", "ATM", "25C", "10C"])
    for surface in (
        mc.VolSurface.from_fx(EURUSD, "A", delta=delta, **EURUSD_QUOTES),
        mc.VolSurface.from_grid(EURUSD, "A", grid, axis="delta", delta=delta),
    ):
        np.testing.assert_allclose(surface.report.strike, FX_STRIKES[delta], 0, 2e-9)
        np.testing.assert_allclose(surface.report.fitted_vol, FX_VOLS, 0, 1e-6)


@pytest.mark.parametrize(
    ("market", "quotes", "strikes", "price"),
    [
        (EURUSD, EURUSD_QUOTES, (1.544921789726, 1.205034237024), 0.07863392916097),
        (
            mc.Market(0.0042875, {"A": mc.Asset.fx(90.68, 0.003525)}),
            {
                "expiry": 31 / 365,
                "atm": 0.21,
                "rr25": -0.053,
                "bf25": 0.00184,
                "delta": "spot_premium_adjusted",
            },
            (94.55006422518, 86.99976806279),
            1.670720929349,
        ),
    ],
)
def test_a_market_strangle_is_repriced(market, quotes, strikes, price):
    surface = mc.VolSurface.from_fx(market, "A", strangle="market", **quotes)
    legs = (
        surface.price(expiry=quotes["expiry"], strike=k, call=x)
        for k, x in zip(strikes, (True, False), strict=True)
    )
    assert sum(legs) == pytest.approx(price, rel=2e-6)


def test_grids_by_moneyness():
    market, vols = mc.Market(0.03, {"A": mc.Asset(150)}), [[0.22, 0.2, 0.185]]
    for labels in [0.9, 1, 1.1], [90, 100, 110], ["90%", "ATM", "110%"]:
        for axis, centre in ("moneyness", 150), ("forward_moneyness", 150 * np.exp(0.03)):
            surface = mc.VolSurface.from_grid(
                market, "A", pd.DataFrame(vols, ["12M"], labels), axis=axis
            )
            np.testing.assert_allclose(surface.report.strike, centre * np.array([0.9, 1, 1.1]))
    with pytest.raises(mc.InputError, match="axis="):
        mc.VolSurface.from_grid(market, "A", pd.DataFrame(vols, [1.0], ["90%", "100%", "110%"]))


def test_sixty_daily_expiries_with_quiet_weekends_are_met():
    days = np.arange(1, 85)
    is_open = ~np.isin(days % 7, (1, 2))
    variance = np.cumsum(np.where(is_open, 1.0, 0.1) * 0.15**2 / 271)[is_open, None]
    t, z = days[is_open, None] / 365, np.linspace(-1.5, 1.5, 5)
    vols, strikes = np.sqrt(variance / t) + 0 * z, 100 * np.exp(z * np.sqrt(variance))
    surface = mc.VolSurface.from_grid(
        mc.Market(0.0, {"A": mc.Asset(100)}), "A", vols, expiries=t, strikes=strikes
    )
    assert surface.report.max_error < 1e-5


def test_long_tenors_leave_the_short_local_volatility_alone():
    t = np.array([1 / 240, 1 / 48, 1 / 12, 0.25, 1, 2, 5, 10, 20, 30])
    market, atm, spots = (
        mc.Market(0.037, {"A": mc.Asset.fx(1.0, 0.022)}),
        0.04 + 0.0095 * t**0.5,
        np.linspace(0.96, 1.05, 200),
    )
    short, whole = (
        mc.VolSurface.from_fx(
            market,
            "A",
            expiry=t[:n],
            atm=atm[:n],
            rr25=0.13 * atm[:n],
            bf25=0.035 * atm[:n],
            delta="forward",
        ).local_vol(time=0.2, spot=spots)
        for n in (5, 10)
    )
    np.testing.assert_allclose(whole, short, rtol=0.02)
    assert np.count_nonzero(np.diff(np.sign(np.diff(whole)))) == 1


def spx():
    chain = pd.read_csv(outside_file("market/cboe_spx_full_2024_01_05.csv"), skiprows=3)
    return read(chain, spot=4697.24, valuation_date="2024-01-05T16:00", expiry_time="16:00")


def spy():
    chain = pd.read_csv(outside_file("market/yahoo_spy_2019_09.csv"))
    with pytest.warns(mc.InputWarning, match="symbols|stale"):
        return read(chain, spot=298.05, valuation_date="2019-09-06", exercise="american")


def eurgbp():
    market = mc.Market(0.037, {"A": mc.Asset.fx(0.86643258, 0.0)})
    return mc.VolSurface.from_fx(
        market, "A", pd.read_csv(outside_file("market/eurgbp_2026_01_30.csv")), percent=True
    )


@pytest.mark.parametrize(("make", "share"), [(spx, 0.98), (spy, 0.95)])
def test_liquid_quotes_are_fitted_inside_their_bid_and_ask(make, share):
    surface = make()
    report, forward = surface.report, surface.usable_quotes.terms.forward
    deviation = surface.vol(expiry=report.time, strike=forward) * np.sqrt(report.time)
    liquid = (np.abs(np.log(report.strike / forward)) < 1.65 * deviation) & (
        report.ask_vol - report.bid_vol < 0.02
    )
    assert (
        np.mean(
            ((report.bid_vol <= report.fitted_vol) & (report.fitted_vol <= report.ask_vol))[liquid]
        )
        >= share
    )


@pytest.mark.slow
@pytest.mark.parametrize("make", [spx, spy, eurgbp])
def test_local_volatility_reprices_real_smiles_at_default_steps(make):
    surface = make()
    pricer = mc.MonteCarloPricer(surface.market, {"A": mc.LocalVol(surface)})
    for t in 0.1, 0.35, 1.0:
        forward = float(surface.market.forward("A", t))
        strikes = forward * np.exp(
            np.linspace(-1.65, 1.65, 5) * surface.vol(expiry=t, strike=forward) * t**0.5
        )
        book = {k: mc.European("A", mc.Put(k) if k <= forward else mc.Call(k), t) for k in strikes}
        for k, result in pricer.price_many(book, paths=2**20).items():
            right = surface.price(expiry=t, strike=k, call=bool(k > forward))
            vol = surface.vol(expiry=t, strike=k)
            point = (
                surface.market.discount(t)
                * np.diff(
                    mc.analytic.black(
                        forward=forward, strike=k, variance=np.array([vol, vol + 0.001]) ** 2 * t
                    )
                )[0]
            )
            allowed = 0.001 * right if k == forward else point
            assert_agrees(result, right, max_stderr=0.4 * allowed, slack=allowed)
