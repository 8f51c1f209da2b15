"""Curves, dividends, fixings and correlations from tables, and the slips in them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mcframe as mc
from tests.support import outside_file

FRAMES = [pd.DataFrame, pl.DataFrame, pa.table]
# QuantLib 1.44's PiecewiseLogLinearDiscount on FixedRateBondHelpers.
PAR = {
    0.5: 0.0424,
    1: 0.0416,
    2: 0.0425,
    3: 0.0427,
    5: 0.0438,
    7: 0.0448,
    10: 0.0458,
    20: 0.0486,
    30: 0.0478,
}
FACTORS = {
    0.5: 0.9792401096749,
    1.5: 0.9392702222157,
    4: 0.8420330622069,
    15: 0.4875106580281,
    25: 0.3010737726752,
    30: 0.2417535062025,
}


def test_par_yields():
    curve = mc.Curve.from_par_yields(list(PAR), list(PAR.values()))
    np.testing.assert_allclose(curve.discount(list(FACTORS)), list(FACTORS.values()), 0, 1e-10)
    with pytest.raises(mc.InputError, match="percent=True"):
        mc.Curve.from_par_yields([1, 2], [4.2, 4.3])
    with pytest.raises(mc.InputError, match="no curve fits"):
        mc.Curve.from_par_yields([29, 30], [0.01, 0.9])


def test_a_percent_sign_and_percent_true_divide_only_once():
    for terms in (["6M", "1Y"], ["4.2%", 4.2]), ({"6M": "4.2%", "1Y": "4.2"},):
        curve = mc.Curve.from_par_yields(*terms, percent=True)
        np.testing.assert_allclose(curve.discount([0.5, 1.0]), [1 / 1.021, 1 / 1.021**2], 1e-12)
    fx = mc.Market(0.03, {"A": mc.Asset.fx(1.1, 0.02)})
    smile = mc.VolSurface.from_fx(fx, "A", expiry=[0.5, 1.0], atm=["8%", 9], percent=True)
    np.testing.assert_allclose(smile.report.quoted_vol, [0.08, 0.09], 1e-12)


def test_the_treasurys_own_file():
    table = pd.read_csv(outside_file("market/ust_par_yields_2025.csv"), index_col="Date")
    for row in table.iloc[0], table.iloc[-1], table.iloc[[0]], table.iloc[[0]].reset_index():
        curve, times = mc.Curve.from_par_yields(row, percent=True), np.arange(1, 21) / 2
        coupon = np.ravel(row["10 Yr"])[0] / 200
        assert coupon * curve.discount(times).sum() + curve.discount(10) == pytest.approx(1, 1e-12)


@pytest.mark.parametrize("frame", FRAMES)
def test_every_kind_of_frame(frame):
    curve = mc.Curve.from_zero_rates(
        frame({"Tenor": ["6M", "1 Yr", "2Y"], "Rate": ["3%", "N/A", "4.0%"]})
    )
    assert curve == mc.Curve.from_zero_rates([0.5, 2.0], [0.03, 0.04])
    market = mc.Market(
        curve,
        {
            "A": mc.Asset(100, dividends=frame({"Ex date": ["18JUN26"], "Cash": ["$1.50"]})),
            "B": mc.Asset(1),
            "C": mc.Asset(1),
        },
        frame(
            {
                "name": ["C", "A", "B"],
                "B": [0.7, 0.2, 1.0],
                "C": [1.0, 0.5, 0.7],
                "A": [0.5, 1.0, 0.2],
            }
        ),
        valuation_date=20260115,
        fixings=frame(
            {"Date": ["13/01/2026", "02/01/2026"], "A": ["1,099.5", "-"], "B": [1.1, 1.2]}
        ),
    )
    assert {str(k): x for k, x in market.assets["A"].dividends.items()} == {"2026-06-18": 1.5}
    np.testing.assert_array_equal(market.correlation_matrix(["A", "B", "C"])[0], [1, 0.2, 0.5])
    assert [market.fixing(a, t) for a in "AB" for t in ("2026-01-13", "2026-01-02")] == [
        1099.5,
        None,
        1.1,
        1.2,
    ]


def test_labels_are_honoured():
    assets = dict.fromkeys("ABC", mc.Asset(1))
    rows = pd.DataFrame([[1, 0.5, 0.7], [0.5, 1, 0.2], [0.7, 0.2, 1]], index=list("CAB"))
    for table in rows, rows.T, pd.read_csv(io.StringIO(rows.set_axis(rows.index, axis=1).to_csv())):
        assert mc.Market(0.0, assets, table).correlation_matrix(["A", "B"])[0, 1] == 0.2
    pillars = pd.DataFrame({"t": [0.25, 0.5], "r": [0.042, 0.04]})
    for rates in pillars.r.sort_values(), pd.DataFrame([[0.042, 0.04]], columns=[0.25, 0.5]):
        assert mc.Curve.from_zero_rates(pillars.t, rates).zero_rate(0.5) == 0.04
    assert (
        mc.Curve.from_zero_rates([0.25, 0.5], pd.Series({0.5: 0.04, 0.25: 0.042})).zero_rate(0.5)
        == 0.04
    )
    long = pd.DataFrame(
        {"date": [-0.2, -0.2, -0.1], "asset": ["A", "B", "A"], "close": [1.0, 2.0, 3.0]}
    )
    assert mc.Market(0.0, assets, 0.0, fixings=long).fixings == {
        "A": {-0.2: 1, -0.1: 3},
        "B": {-0.2: 2},
    }


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.Curve.from_zero_rates([30, 91, 365, 730], [0.043] * 4), "days"),
        (lambda: mc.Curve.from_zero_rates([0.25, 1, 2], [0.3, 0.5, 0.7]), "percentage"),
        (lambda: mc.Curve.from_zero_rates([0.25, 1, 2], [0.989, 0.964, 0.931]), "discount factors"),
        (lambda: mc.Curve.from_discount_factors([0.25, 1], [98.9, 96.4]), "0.989"),
        (lambda: mc.Curve.from_discount_factors([0.25, 1], [0.042, 0.037]), "rates"),
        (lambda: mc.Curve.from_discount_factors([0.5, 1, 2], [0.98, 0.27, 0.93]), "mistyped"),
        (
            lambda: mc.Market(
                mc.Curve.from_discount_factors(["2027-01-01"], [96.4]), valuation_date="2026-01-01"
            ),
            "0.964",
        ),
        (lambda: mc.Market(0.0, {"A": mc.Asset(1)}, fixings={"A": {-0.1: 0}}), "missing value"),
        (lambda: mc.Market(0.0, {"A": mc.Asset(1)}, fixings={"A": {-0.1: -999}}), "missing value"),
    ],
)
def test_slips_warn(make, message):
    with pytest.warns(mc.InputWarning, match=message):
        make()
