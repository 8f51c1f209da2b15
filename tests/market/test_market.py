import datetime as dt
import pickle
import re

import attrs
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st

import mcframe as mc
from tests.support import CALL, ROOT, assert_agrees, one_asset, outside_data

THREE = {name: mc.Asset(100) for name in "ABC"}
DATES = st.dates(dt.date(2000, 1, 1), dt.date(2060, 1, 1))
MONTH_ENDS = st.sampled_from([dt.date(2024, 1, 31), dt.date(2024, 2, 29), dt.date(2024, 3, 30)])


def ql_date(date):
    return ql.Date(date.day, date.month, date.year)


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("Act/365F", ql.Actual365Fixed()),
        ("Actual/360", ql.Actual360()),
        ("30/360", ql.Thirty360(ql.Thirty360.BondBasis)),
    ],
)
@given(DATES | MONTH_ENDS, DATES | MONTH_ENDS)
def test_day_counts_match_quantlib(name, theirs, start, end):
    ours = mc.Market(0.0, valuation_date=start, day_count=name).time(end)
    assert ours == pytest.approx(theirs.yearFraction(ql_date(start), ql_date(end)), abs=1e-6)
    assert np.sign(ours) == np.sign((end - start).days)


@pytest.mark.parametrize(
    "form",
    [dt.date.fromisoformat, dt.datetime.fromisoformat, np.datetime64, pd.Timestamp, str,
     lambda text: np.datetime64(text, "ns")],
)  # fmt: skip
def test_every_form_of_date_gives_the_same_price(form):
    market = mc.Market(0.05, {"A": mc.Asset(100)}, valuation_date=form("2025-01-01"))
    pricer = mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.2)})
    assert pricer.price(mc.European("A", mc.Call(100), form("2026-01-01"))) == pricer.price(CALL)


def test_times_of_day_and_zones():
    assert mc.Market(0.0, valuation_date="2025-01-01T10:00").time("2025-01-01T16:00") == 0.25 / 365
    zoned = mc.Market(0.0, valuation_date="2025-01-01T10:00+01:00")
    assert zoned.time(pd.Timestamp("2025-01-01T15:00", tz="UTC")) == 0.25 / 365
    with pytest.raises(mc.InputError, match="time zone"):
        zoned.time("2025-06-01")


@pytest.mark.parametrize(
    "bad",
    ["01/02/2025", "1.0", pd.NaT, np.datetime64("NaT"), np.nan, 45000, None, True, dt.timedelta(1)],
)
def test_bad_times_are_refused(bad):
    with pytest.raises(mc.InputError, match=r"European\.expiry must be"):
        mc.European("A", mc.Call(100), bad)


def test_a_date_needs_a_valuation_date():
    with pytest.raises(mc.InputError, match="no valuation_date"):
        one_asset().price(mc.European("A", mc.Call(100), "2030-01-01"))


def test_two_dates_with_one_year_fraction_keep_their_own_fixings():
    fixings = {"A": {"2025-01-30": 90, "2025-01-31": 110}}
    market = mc.Market(0.0, {"A": mc.Asset(100)}, None, "2025-03-30", "30/360", fixings)
    assert [market.fixing("A", day) for day in fixings["A"]] == [90, 110]


def test_curves_match_quantlib():
    today, days, rates = ql.Date(1, 1, 2025), [0, 30, 365, 1000], [0.01, 0.01, 0.03, -0.005]
    dates, times, count = [today + d for d in days], np.array(days) / 365, ql.Actual365Fixed()
    factors = np.exp(-times * rates)
    pairs = [
        (
            mc.Curve.from_zero_rates(times[::-1], rates[::-1]),
            ql.ZeroCurve(dates, rates, count),
            2.7,
        ),
        (
            mc.Curve.from_discount_factors(times, factors),
            ql.DiscountCurve(dates, factors, count),
            9,
        ),
    ]
    for ours, theirs, last in pairs:
        probes = np.linspace(0, last, 50)
        np.testing.assert_allclose(
            ours.discount(probes), [theirs.discount(t, True) for t in probes]
        )


def test_any_object_with_a_discount_method_plugs_in():
    curve = ql.FlatForward(ql.Date(1, 1, 2025), 0.05, ql.Actual365Fixed())
    plugged = one_asset(rate=curve, dividend_yield=mc.Curve.flat(0.0)).price(CALL)
    assert plugged.value == pytest.approx(one_asset().price(CALL).value, rel=1e-12)


def test_the_dax_curve_and_volatilities_by_date():
    data = outside_data("dax-2002-07-05.json")
    today, zero = dt.date.fromisoformat(data["valuation_date"]), data["zero_curve"]
    curve = mc.Curve.from_zero_rates([today + dt.timedelta(d) for d in zero["days"]], zero["rates"])
    market = mc.Market(curve, {"DAX": mc.Asset(data["spot"])}, None, today, data["day_count"])
    expiries = [today + dt.timedelta(days) for days in data["expiry_days"]]
    vols = data["implied_vols"][data["strikes"].index(4500)]
    pricer = mc.MonteCarloPricer(
        market, {"DAX": mc.BlackScholes(dict(zip(expiries, vols, strict=True)))}
    )
    book = pricer.price_many({day: mc.European("DAX", mc.Call(4500), day) for day in expiries})
    for day, days, vol, rate in zip(
        expiries, data["expiry_days"], vols, zero["rates"][1:], strict=True
    ):
        terms = {"spot": data["spot"], "strike": 4500, "expiry": days / 365}
        assert_agrees(
            book[day], mc.analytic.black_scholes(vol=vol, rate=rate, **terms), max_stderr=0.5
        )


def test_every_form_of_correlation_gives_the_same_matrix():
    matrix = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    frame = pd.DataFrame(matrix, list("ABC"), list("ABC")).loc[list("CAB"), list("BCA")]
    pairs = {("A", "B"): 0.1, ("C", "A"): 0.2, ("B", "C"): 0.3}
    for form in (matrix, matrix.tolist(), frame, pd.DataFrame(matrix), pairs):
        market = pickle.loads(pickle.dumps(attrs.evolve(mc.Market(0.0, THREE, form), rate=0.01)))
        np.testing.assert_array_equal(market.correlation_matrix("ABC"), matrix)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (None, "Write 0"),
        ({("A", "B"): 0.5}, r"nothing for \('A', 'C'\)"),
        ({("A", "B"): 0.9, ("A", "C"): 0.9, ("B", "C"): -0.9}, r"eigenvalue is -0\.8.*nearest"),
        (-0.6, "eigenvalue"),
        (50, "<= 1, got 50"),
        (np.eye(2), "3 x 3"),
        (2 * np.eye(3), "<= 1"),
        (0.5 * np.eye(3), "diagonal"),
        (np.tril(np.ones((3, 3))), "symmetric"),
        ({("A", "b"): 0.5}, "Did you mean 'B'"),
    ],
)
def test_bad_correlations_are_refused(correlation, message):
    with pytest.raises(mc.InputError, match=message):
        mc.Market(0.0, THREE, correlation)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.Asset(np.nan), r"Asset\.spot must be a finite number, got nan"),
        (lambda: mc.Asset("100"), r"Asset\.spot"),
        (
            lambda: mc.BlackScholes(-0.2),
            r"BlackScholes\.vol must be a finite number >= 0, got -0\.2",
        ),
        (lambda: mc.BlackScholes({1: 0.3, 2: 0.1}), "never falls"),
        (lambda: mc.Market("5%"), r"Market\.rate must be a number, a Curve"),
        (lambda: mc.Market(0.0, {"A": 100}), r"Market\.assets\['A'\] must be an instance of Asset"),
        (lambda: mc.Market(0.0, day_count="Bus/252"), "must be one of"),
        (lambda: mc.Market(0.0, THREE, 0, fixings={"D": {-1: 1}}), "unknown asset 'D'"),
        (lambda: mc.Market(0.0, THREE, 0, fixings={"A": {0.5: 1}}), "past times only"),
        (lambda: mc.Curve.from_zero_rates([1, 2], [0.01]), "one value for each"),
        (lambda: mc.Curve.from_zero_rates([1, 1], [0.01, 0.02]), "must not repeat"),
        (lambda: mc.Curve.from_zero_rates([-1, 1], [0.01, 0.02]), "after the valuation date"),
        (lambda: mc.Curve.from_discount_factors([0, 1], [0.9, 0.8]), "time 0 must be 1"),
    ],
)
def test_bad_input_names_the_field_the_value_and_what_is_allowed(build, message):
    with pytest.raises(mc.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "guess"), [(lambda: mc.BlackScholes(20), "20%"), (lambda: mc.Market(5), "5%")]
)
def test_a_percentage_typed_as_a_number_warns_at_the_callers_line(build, guess):
    with pytest.warns(mc.InputWarning, match=f"Did you mean {guess}") as caught:
        build()
    assert caught[0].filename == __file__


def test_a_market_is_not_changed_by_its_callers_later_edits():
    assets, fixings = {"A": mc.Asset(100)}, {"A": {-1.0: 90}}
    market = mc.Market(0.0, assets, fixings=fixings)
    assets.clear()
    fixings["A"][-1.0] = 0
    assert (list(market.assets), market.fixing("A", -1)) == (["A"], 90)


def test_under_30_360_another_day_is_never_today():
    def price(today, product, **terms):
        market = mc.Market(0.0, {"A": mc.Asset(110, **terms)}, None, today, "30/360")
        return mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0)}).price(product).value

    assert price("2025-01-31", mc.European("A", mc.Call(100), "2025-01-30")) == 0
    assert price("2025-01-30", CALL, dividends={"2025-01-31": 4}) == pytest.approx(6)


def test_the_systems_date_is_never_read():
    sources = (file.read_text() for file in (ROOT / "mcframe").rglob("*.py"))
    assert not any(re.search(r"\.(today|now|utcnow)\(|time\.time\(", text) for text in sources)
