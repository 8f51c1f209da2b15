"""Dated swaps, indices and bootstrapped curves, against QuantLib 1.44."""

import datetime as dt

import attrs
import numpy as np
import pytest
import QuantLib as ql

import mcframe as mc
from tests.support import assert_agrees, outside_data

EURO = ["2025-09-12", "2026-03-12", "2027-03-12", "2030-03-12", "2037-03-12"]
DISCOUNT = mc.Curve.from_discount_factors(
    EURO, [0.98797426, 0.97775124, 0.95791139, 0.89220222, 0.74066601]
)
FORECAST = mc.Curve.from_discount_factors(
    EURO, [0.98697867, 0.97530991, 0.95275261, 0.88023192, 0.72135524]
)
EURIBOR = mc.RateIndex.named("EURIBOR6M", FORECAST, fixings={"2025-03-12": 0.0239})
MARKET = mc.Market(
    DISCOUNT, valuation_date="2025-03-12", indices=[EURIBOR, mc.RateIndex.named("ESTR")]
)
SWAP = mc.Swap.standard("EURIBOR6M", "2025-03-14", "5Y", 0.025, notional=1e6)
DEPOSITS = {"1M": 0.0255, "3M": 0.025, "6M": 0.0239}
SWAPS = {"1Y": 0.0232, "2Y": 0.0228, "3Y": 0.0234, "5Y": 0.0247, "7Y": 0.0256, "10Y": 0.0267}
MODELS = [
    mc.HullWhite(-0.02, {1.0: 0.01, 3.0: 0.008}),
    mc.G2((0.1, 0.3), (0.01, 0.008), -0.6),
    mc.LiborMarketModel(np.arange(1, 12) / 2, 0.2, decay=0.1, displacement=0.02),
]


def value(product, market=MARKET):
    return mc.MonteCarloPricer(market, {}).price(product, paths=64).value


def test_a_swap_on_two_curves():
    assert value(SWAP) == pytest.approx(2785.476405402, abs=1e-6)
    assert SWAP.par_rate(MARKET) == pytest.approx(0.02559566107323, abs=1e-12)
    flows = mc.MonteCarloPricer(MARKET, {}).cashflows(SWAP, paths=64)
    assert list(flows) == list(SWAP.floating_schedule[1:])
    assert flows["2025-09-15"].value == pytest.approx(1e6 * 0.0239 * 185 / 360)
    assert flows.to_frame().present_value.sum() == pytest.approx(2785.476405402)


def curve_of(row):
    return mc.Curve.from_discount_factors(row["dates"], row["discount_factors"])


def rows(*topics):
    return [x for x in outside_data("reference-desk.json") if x["topic"] in topics]


def test_every_swap_of_the_reference_set():
    for row in rows("dated swap", "overnight swap"):
        terms, right = row["inputs"], row["value"]
        fixings = terms.get("past_fixings") or terms.get("past_fixings_invented")
        months = terms.get("float_months")
        name = f"EURIBOR{months}M" if months else "SOFR"
        tenor = f"{terms.get('fixed_months') or terms['months_both_legs']}M"
        index = mc.RateIndex.named(
            name, curve_of(terms["forecast_curve"]), fixings=fixings, fixed_tenor=tenor
        )
        if "fixed_day_count" in terms:
            index = attrs.evolve(
                index, fixed_day_count=terms["fixed_day_count"].split()[0].strip(",")
            )
        market = mc.Market(
            curve_of(terms["discount_curve"]),
            valuation_date=terms["valuation_date"],
            indices=[index],
        )
        swap = mc.Swap.standard(
            index,
            terms["start"],
            terms["end"],
            terms["fixed_rate"],
            notional=terms["notional"],
            payer=terms["side"] == "pay fixed",
            spread=terms.get("float_spread", 0),
            end_of_month=terms.get("end_of_month", False),
        )
        assert list(map(str, swap.schedule)) == right.get("fixed_schedule", right.get("schedule"))
        assert list(map(str, swap.floating_schedule)) == right.get(
            "float_schedule", right.get("schedule")
        )
        assert value(swap, market) == pytest.approx(right["npv"], abs=row["tolerance"]), row["id"]
        assert swap.par_rate(market) == pytest.approx(right["fair_rate"], abs=1e-11)


def test_every_curve_of_the_reference_set():
    for row in rows("bootstrap deposits and swaps"):
        terms = row["inputs"]
        quotes = {
            "deposits": {f"{k}M": x for k, x in terms["deposits_by_months"].items()},
            "swaps": {f"{k}Y": x for k, x in terms["par_swaps_by_years"].items()},
            "discount": None
            if isinstance(terms["discount_curve"], str)
            else curve_of(terms["discount_curve"]),
        }
        curve = mc.Curve.from_quotes(terms["valuation_date"], "EURIBOR6M", **quotes)
        assert list(map(str, curve.times)) == list(row["value"]["node_discount_factors"])
        for when, factor in (
            row["value"]["node_discount_factors"] | row["value"]["other_discount_factors"]
        ).items():
            assert curve.discount(when) == pytest.approx(factor, abs=row["tolerance"])


@pytest.mark.parametrize(
    ("name", "theirs"), [("SOFR", ql.UnitedStates(ql.UnitedStates.SOFR)), ("TARGET", ql.TARGET())]
)
def test_the_conventions_calendars(name, theirs):
    days = theirs.businessDayList(ql.Date(2, 1, 2019), ql.Date(30, 12, 2070))
    assert mc.schedule("2019-01-02", "2070-12-30", "1D", calendar=name) == tuple(
        x.to_date() for x in days
    )


@pytest.mark.parametrize("model", MODELS, ids=lambda x: type(x).__name__)
def test_every_model_reprices_swaps_and_keeps_parity(model):
    pricer = mc.MonteCarloPricer(MARKET, {}, short_rate=model)
    terms = "2026-05-20", "4Y", 0.026
    amortising = {"notional": [100, 80, 60, 40], "spread": 0.001}
    book = {"swap": SWAP / 1e4, "overnight": mc.Swap.standard("ESTR", *terms, **amortising)}
    book["forward"] = mc.Swap.standard("EURIBOR6M", *terms, **amortising)
    options = (
        mc.Swaption.standard("EURIBOR6M", *terms, payer=x, **amortising) for x in (True, False)
    )
    book["swaptions"] = next(options) - next(options)
    for index in "ESTR", "EURIBOR6M":
        cap = mc.Cap.standard(index, *terms, notional=100)
        book[index] = cap - mc.Floor.standard(index, *terms, notional=100)
        book[f"{index} swap"] = mc.Swap(
            cap.schedule, 0.026, index=index, notional=100, day_count="Act/360", payment=cap.payment
        )
    same = {"swaptions": "forward", "ESTR": "ESTR swap", "EURIBOR6M": "EURIBOR6M swap"}
    for name, result in pricer.price_many(book, paths=2**14).items():
        assert_agrees(result, value(book[same.get(name, name)]), max_stderr=0.004, slack=1e-4)


def test_a_cap_that_fixed_this_morning():
    """1e6 x 0.25 x 0.005, discounted over 92 days."""
    index = mc.RateIndex("L", "3M", fixing_lag=2, fixings={"2025-01-15": 0.045})
    market, dates = (
        mc.Market(0.04, valuation_date="2025-01-15", indices=[index]),
        ["2025-01-17", "2025-04-17"],
    )
    for terms in {"index": "L"}, {"accruals": [0.25], "fixings": {"2025-01-17": 0.045}}:
        assert value(mc.Cap(dates, 0.04, notional=1e6, **terms), market) == pytest.approx(
            1237.46, abs=0.005
        )


def test_a_payoff_reads_fixings_swap_rates_and_annuities():
    dates = mc.schedule("2027-03-16", "3Y", "1Y", calendar="TARGET")
    swap = mc.Swap.standard("EURIBOR6M", dates[0], "3Y", 0.025)

    class ByHand(mc.Product):
        def cashflows(self, path):
            rate = path.swap_rate("2027-03-12", dates, index="EURIBOR6M")
            yield (
                "2027-03-12",
                path.annuity("2027-03-12", dates, day_count="30/360") * (rate - 0.025),
            )

    class Fixing(mc.Product):
        def cashflows(self, path):
            yield 1.0, path.fixing("EURIBOR6M", "2025-03-12")
            yield (
                3.0,
                path.fixing("EURIBOR6M", "2027-03-12")
                - path.period_rate("2027-03-16", "2027-09-16", index="EURIBOR6M"),
            )

    pricer = mc.MonteCarloPricer(MARKET, {}, short_rate=MODELS[0])
    assert_agrees(pricer.price(ByHand()), value(swap), max_stderr=1e-5)
    assert_agrees(pricer.price(Fixing()), 0.0239 * MARKET.discount(1.0), max_stderr=1e-7)


def test_the_risk_to_quotes_is_that_of_fitting_again():
    def market(estr=0.0, euribor=0.0):
        discount = mc.Curve.from_quotes(
            "2025-03-12",
            "ESTR",
            swaps={k: x - 0.002 + estr * (k == "3Y") for k, x in SWAPS.items()},
        )
        swaps = SWAPS | {"5Y": SWAPS["5Y"] + euribor}
        forecast = mc.Curve.from_quotes(
            "2025-03-12", "EURIBOR6M", deposits=DEPOSITS, swaps=swaps, discount=discount
        )
        return mc.Market(
            discount, valuation_date="2025-03-12", indices={"ESTR": discount, "EURIBOR6M": forecast}
        )

    pricer, swap = mc.MonteCarloPricer(market(), {}), attrs.evolve(SWAP, strike=0.04)
    assert value(attrs.evolve(SWAP, strike=0.0247), pricer.market) == pytest.approx(0, abs=1e-6)
    assert mc.Swap.standard("ESTR", "2025-03-14", "7Y", 0.0).par_rate(
        pricer.market
    ) == pytest.approx(0.0236, abs=1e-12)
    found = pricer.greeks(swap, paths=64).sensitivities
    for name, key in ("rate.quotes[3Y]", "estr"), ("EURIBOR6M.forecast.quotes[5Y]", "euribor"):
        up, down = (value(swap, market(**{key: x})) for x in (1e-5, -1e-5))
        assert found[name].value == pytest.approx((up - down) / 2e-5, 1e-6)
        moved = pricer.scenarios(swap, {0: {name: 0.01}}, paths=64)[0]
        assert moved.value == pytest.approx(value(swap, market(**{key: 0.01})), 1e-10)
    assert found["EURIBOR6M.forecast.quotes[2Y]"].value == pytest.approx(0, abs=1e-2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: value(mc.Swap.standard("EURIBOR6M", "2024-11-14", "2Y", 0.02)),
            "fixing of 'EURIBOR6M' on 2024-11-12",
        ),
        (
            lambda: value(mc.Swap.standard("ESTR", "2025-03-10", "2Y", 0.02)),
            "fixing of 'ESTR' on 2025-03-10",
        ),
        (lambda: value(mc.Swap.standard("SOFR", "2025-03-14", "2Y", 0.02)), "no index 'SOFR'"),
        (
            lambda: value(attrs.evolve(SWAP, floating_schedule=SWAP.floating_schedule[:-1])),
            "must end with the schedule",
        ),
        (lambda: mc.Swap([0, 2, 1], 0.02), "time 2 is followed by time 1"),
        (lambda: mc.Swap([0, 1, 2], 0.02, notional=[1, 2, 3]), "each of the 2 periods"),
        (
            lambda: mc.Curve.from_quotes("2025-03-12", "ESTR", swaps={"10Y": 0.02, "11Y": 0.3}),
            "no curve fits the quote '11Y'",
        ),
        (
            lambda: mc.Curve.from_quotes(
                "2025-03-12", "EURIBOR6M", deposits={"12M": 0.02}, swaps={"1Y": 0.02}
            ),
            "both end",
        ),
        (
            lambda: mc.Market(
                mc.Curve.from_quotes("2025-03-12", "ESTR", swaps=SWAPS),
                valuation_date=dt.date(2025, 3, 13),
            ),
            "was fitted on",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()
