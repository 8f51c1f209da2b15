"""Hull-White by period, G2 and the market model, and their calibration."""

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import assert_agrees

FLAT = mc.Market(0.04)
G2 = mc.G2((0.1, 0.3), (0.01, 0.008), -0.6)
BY_PERIOD = mc.HullWhite(0.03, {1: 0.012, 2: 0.011, 3: 0.009, 4: 0.008, 5: 0.007})
YEARS = np.arange(1.0, 12)
# Hull, Options, Futures and Other Derivatives, tables 33.1 to 33.5.
LOADINGS = {
    1: [[x] for x in (0.155, 0.2064, 0.1721, 0.1722, 0.1525, 0.1415, 0.1298, 0.1381, 0.136, 0.134)],
    3: [
        [0.1365, -0.0662, 0.0319],
        [0.1928, -0.0702, 0.0225],
        [0.1672, -0.0406, 0.0],
        [0.1698, -0.0206, -0.0198],
        [0.1485, 0.0, -0.0347],
        [0.1395, 0.0169, -0.0163],
        [0.1261, 0.0306, 0.0],
        [0.129, 0.047, 0.0151],
        [0.1197, 0.0581, 0.028],
        [0.1097, 0.0666, 0.0384],
    ],
}


def rates(model, market=FLAT, **options):
    return mc.MonteCarloPricer(market, {}, short_rate=model, **options)


def formula(model, trade, market=FLAT):
    from mcframe.calibration.rate_formulas import model_price

    return sum(
        model_price(model.bind(market, "rate"), market, x) for x in trade.rate_options(market)
    )


# QuantLib 1.44's G2SwaptionEngine, and Jamshidian's formula.
@pytest.mark.parametrize(
    ("model", "dates", "payers", "receiver"),
    [
        (G2, range(2, 8), [4.607770767224, 1.586769834505, 0.2668348991783], 1.254335666549),
        (BY_PERIOD, range(3, 9), [5.329107723725, 2.855348837453, 1.27342390148], 2.535949599667),
    ],
)
def test_european_swaptions(model, dates, payers, receiver):
    book = {
        x: mc.Swaption(dates, k, notional=100)
        for k, x in zip((0.03, 0.04, 0.05), payers, strict=True)
    }
    book[receiver] = mc.Swaption(dates, 0.04, notional=100, payer=False)
    for right, result in rates(model).price_many(book).items():
        assert_agrees(result, right, max_stderr=0.001)
        assert formula(model, book[right]) == pytest.approx(right, abs=1e-8)


def test_a_bond_option_under_g2():
    assert_agrees(
        rates(G2).price(mc.BondOption(mc.Call(0.82), 2, 7)), 0.01188266980213, max_stderr=5e-6
    )


INVERTED = mc.Market(
    mc.Curve.from_zero_rates([1, 3, 7, 15], [0.05, 0.043, 0.038, 0.037], interpolation="log_linear")
)


# Backward induction with exact Gaussian steps.
@pytest.mark.parametrize(
    ("model", "market", "dates", "strike", "right"),
    [
        (G2, FLAT, range(1, 7), 0.04, 1.78689),
        (mc.G2((0.03, 0.5), (0.007, 0.012), 0.3), INVERTED, np.arange(2, 11) / 2, 0.042, 1.12257),
        (BY_PERIOD, FLAT, range(1, 7), 0.04, 2.761954),
    ],
)
def test_bermudans_are_within_three_thousandths(model, market, dates, strike, right):
    result = rates(model, market).price(
        mc.BermudanSwaption(dates, strike, notional=100), paths=2**18
    )
    assert result.stderr < 0.001 * right
    assert result.value == pytest.approx(right, 0.003)


NEGATIVE = mc.Market(mc.Curve.from_zero_rates([1, 5, 10], [-0.006, -0.003, 0.004]))
MARKET_MODEL = mc.LiborMarketModel(YEARS, 0.2, decay=0.1, displacement=0.03)


@pytest.mark.parametrize(
    "model",
    [
        mc.HullWhite(-0.05, {2: 0.01, 4: 0.005}),
        mc.G2((0.0, -0.03), ({3: 0.01, 5: 0.005}, 0.004), 1.0),
        mc.G2((2.0, 1e-7), (0.02, 0.006), -0.9),
        MARKET_MODEL,
        attrs.evolve(MARKET_MODEL, factors=7),
    ],
    ids=repr,
)
def test_it_reprices_a_negative_curve_on_any_dates(model):
    @attrs.frozen
    class Later(mc.Product):
        when: float
        maturity: float

        def cashflows(self, path):
            yield self.when, path.bond(self.when, self.maturity)

    spans = (0.01, 0.02), (0.3, 0.9), (2.5, 2.5), (3.3, 7.8), (6.0, 11.0), (11.0, 11.02)
    for (_, end), result in (
        rates(model, NEGATIVE).price_many({x: Later(*x) for x in spans}, paths=2**14).items()
    ):
        assert_agrees(result, NEGATIVE.discount(end), max_stderr=3e-4, slack=1e-5)


@pytest.mark.parametrize("model", [G2, MARKET_MODEL, BY_PERIOD], ids=lambda x: type(x).__name__)
def test_it_passes_its_checks(model):
    assert {"curve", "bond", "accrued", "adjoints"} <= set(mc.testing.check_model(model).passed)


def test_g2_with_an_asset():
    """The forward's variance is that of the asset's shock less the bond's, integrated by hand."""
    market = mc.Market(0.04, {"A": mc.Asset(100)}, {("A", "rate"): 0.6})
    pricer = mc.MonteCarloPricer(
        market, {"A": mc.BlackScholes(0.15)}, short_rate=mc.G2((0.1, 0.5), (0.02, 0.03), -0.4)
    )
    left = (np.arange(10**4) + 0.5) / 1000
    x, y = 0.02 * -np.expm1(-0.1 * left) / 0.1, 0.03 * -np.expm1(-0.5 * left) / 0.5
    shared = (
        0.6
        * (x * (0.02 - 0.4 * 0.03) + y * (0.03 - 0.4 * 0.02))
        / np.sqrt(0.02**2 + 0.03**2 - 0.8 * 0.02 * 0.03)
    )
    variance = 10 * np.mean(0.15**2 + x * x + y * y - 0.8 * x * y + 0.3 * shared)
    right = mc.analytic.black(forward=100.0, strike=150 * np.exp(-0.4), variance=variance)
    assert_agrees(pricer.price(mc.European("A", mc.Call(150), 10.0)), right, max_stderr=0.02)


def test_a_long_bond_under_a_wide_g2():
    assert_agrees(
        rates(mc.G2((0.1, 0.3), (0.1, 0.05), 0.2)).price(mc.ZeroCouponBond(30)),
        np.exp(-1.2),
        max_stderr=1e-9,
        slack=1e-9,
    )


@attrs.frozen
class Ratchet(mc.Product):
    last: int
    sticky: bool

    def cashflows(self, path):
        fixings = [path.period_rate(k, k + 1) for k in range(self.last + 1)]
        strike = np.inf
        for fixing in fixings[:-1]:
            strike = (np.minimum(fixing, strike) if self.sticky else fixing) + 0.0025
        yield self.last + 1, 100 * np.maximum(fixings[-1] - strike, 0)


@pytest.mark.parametrize(
    ("factors", "ratchets", "stickies"),
    [(1, (0.18724, 0.15301), (0.48476, 0.48634)), (3, (0.19965, 0.16924), (0.50405, 0.53614))],
)
def test_ratchet_and_sticky_caplets(factors, ratchets, stickies):
    """From an independent simulation with errors of 3e-4, which matches Hull's tables."""
    pricer = rates(mc.LiborMarketModel(YEARS, LOADINGS[factors]), mc.Market(0.05))
    book = {
        x: Ratchet(k, sticky)
        for sticky, own in enumerate((ratchets, stickies))
        for k, x in zip((5, 10), own, strict=True)
    }
    for right, result in pricer.price_many(book).items():
        assert_agrees(result, right, max_stderr=0.001, slack=0.001)


def test_caplets_are_blacks():
    model, market = mc.LiborMarketModel(YEARS, LOADINGS[1]), mc.Market(0.05)
    book = {
        x: mc.Cap([k, k + 1], 0.05, notional=100)
        for k, x in ((1, 0.344233745698), (5, 0.6226635388532), (10, 0.6044819646634))
    }
    for right, result in rates(model, market).price_many(book).items():
        assert_agrees(result, right, max_stderr=0.001)
        assert formula(model, book[right], market) == pytest.approx(right, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("end", "vol", "strike", "lower", "error"),
    [
        (3, 0.2, 0.1, 157.1, 0.08), (6, 0.2, 0.08, 809.1, 0.23), (6, 0.2, 0.12, 213.9, 0.2),
        (6, [[0.15, 0.15 - (0.009 * k / 4) ** 0.5] for k in range(1, 24)], 0.1, 321.1, 0.23),
    ],
)  # fmt: skip
def test_the_market_models_bermudans_are_bracketed(end, vol, strike, lower, error):
    """Against independent lower bounds. Ours is no worse, and the dual bound is close above."""
    quarters = np.arange(1, 4 * end + 1) / 4
    pricer = rates(mc.LiborMarketModel(quarters, vol), mc.Market(4 * np.log(1.025)))
    bounds = pricer.price_bounds(
        mc.BermudanSwaption(quarters[3:], strike, notional=1e4),
        paths=2**19,
        outer_paths=128,
        inner_paths=512,
    )
    assert bounds.lower.stderr < 0.001 * lower
    assert bounds.lower.value == pytest.approx(lower, 0.003)
    assert lower - 4 * np.hypot(error, bounds.upper.stderr) < bounds.upper.value < 1.015 * lower


SWAPTIONS = [
    mc.Swaption(range(a, b + 1), 0.041)
    for a, b in ((1, 2), (1, 6), (2, 4), (3, 8), (5, 6), (5, 10))
]
CAPS = [mc.Cap(range(1, end), 0.045) for end in (4, 8)]


@pytest.mark.parametrize(
    ("true", "start", "kind"),
    [
        (BY_PERIOD, mc.HullWhite(0.1, dict.fromkeys(range(1, 6), 0.01)), "normal"),
        (
            mc.G2((0.05, 0.6), (0.012, 0.01), -0.7),
            mc.G2((0.1, 0.4), (0.01, 0.01), -0.3),
            "lognormal",
        ),
        (
            mc.LiborMarketModel(YEARS, {1: 0.25, 3: 0.2, 10: 0.15}, decay=0.15, displacement=0.01),
            mc.LiborMarketModel(
                YEARS, dict.fromkeys((1, 3, 10), 0.2), decay=0.05, displacement=0.01
            ),
            "normal",
        ),
    ],
    ids=["HullWhite", "G2", "LiborMarketModel"],
)
def test_a_calibrated_model_reprices_its_instruments_by_simulation(true, start, kind):
    book = dict(enumerate(SWAPTIONS + CAPS))
    prices = [
        x.value for x in rates(true, source=mc.Sobol(5)).price_many(book, paths=2**19).values()
    ]
    guess = mc.RateQuotes(
        FLAT, book.values(), [0.01 if kind == "normal" else 0.2] * len(book), kind=kind
    )
    quotes = attrs.evolve(guess, vols=guess.implied(prices))
    assert quotes.prices == pytest.approx(prices, 1e-9)
    found = mc.calibrate(start, quotes)
    assert found.report.max_error < 0.002 * np.mean(quotes.vols)
    for result, right in zip(
        rates(found.model).price_many(book, paths=2**19).values(), prices, strict=True
    ):
        assert_agrees(result, right, max_stderr=0.002 * right, slack=0.002 * right)


def test_caps_on_an_overnight_rate_and_a_model_with_no_formula():
    market = mc.Market(0.04, valuation_date="2025-04-14", indices=[mc.RateIndex.named("SOFR")])
    cap = mc.Cap.standard("SOFR", "2025-04-16", "2Y", 0.041)
    quotes = mc.RateQuotes(market, [cap], [0.01])
    for start, fixed in (
        (G2, ["mean_reversion", "rho", "vol[1]"]),
        (mc.Vasicek(0.1, 0.04, 0.02), ["mean_reversion", "level"]),
    ):
        model = mc.calibrate(start, quotes, fixed=fixed).model
        assert_agrees(rates(model, market).price(cap), quotes.prices[0], max_stderr=1e-5)
    # With no mean reversion the model's volatility is the quoted one, on a rate that is not simple.
    assert mc.calibrate(
        mc.HullWhite(0.0, 0.02), quotes, fixed="mean_reversion"
    ).model.vol == pytest.approx(0.01 / 1.01 * 365 / 360, 0.002)


def test_mistakes_are_named():
    with pytest.raises(mc.InputError, match=r"needs rates up to time 12"):
        rates(MARKET_MODEL).price(mc.Swaption([1, 12], 0.04))
    with pytest.raises(mc.InputError, match=r"displacement must be above 0\.005"):
        rates(mc.LiborMarketModel(YEARS, 0.2), NEGATIVE).price(mc.ZeroCouponBond(1))
    with pytest.raises(mc.InputError, match="a larger shift"):
        mc.RateQuotes(NEGATIVE, [mc.Cap([1, 2], 0.01)], [0.3], kind="lognormal")
    with pytest.warns(mc.InputWarning, match="basis points"):
        mc.RateQuotes(FLAT, CAPS, [0.2, 0.2])
