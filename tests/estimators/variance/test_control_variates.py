import attrs
import numpy as np
import pytest
from hypothesis import given, strategies as st

import mcframe as mc
from mcframe.estimators.variance.automatic_controls import exact_forward
from tests.estimators.cases import (
    ASIAN,
    HESTON,
    SOURCES,
    asian_value,
    assert_same_mean,
    black_scholes,
    name,
    philox,
    variance_share,
)
from tests.support import CALL, MyCev, RangeAccrual, assert_agrees, one_asset, several_assets

YEARS = np.arange(1, 6)
TERMS = {"spot": 100, "strike": 104, "vol": 0.2, "rate": 0.05}
LAST = mc.European("A", mc.Forward(0), 5.0), 100.0
AVERAGE = mc.Asian("A", mc.Forward(0), YEARS), 100 * np.exp(0.05 * (YEARS - 5)).mean()
EUROPEAN = mc.European("A", mc.Call(104), 5.0), black_scholes(104, 5.0)
GEOMETRIC = (
    attrs.evolve(ASIAN, average="geometric"),
    mc.analytic.geometric_asian(fixings=YEARS, **TERMS),
)
AUTOMATIC = mc.ControlVariates()


@pytest.mark.parametrize(
    ("controls", "share"),
    [
        ([LAST], 0.222),
        ([AVERAGE], 0.095),
        ([EUROPEAN], 0.190),
        ([GEOMETRIC], 0.0054),
        ([LAST, AVERAGE, EUROPEAN, GEOMETRIC], 0.0022),
    ],
)
def test_textbook_variance_shares(controls, share):
    estimator = mc.ControlVariates(controls, pilot_paths=2**16)
    assert variance_share(philox(), ASIAN, estimator) == pytest.approx(share, rel=0.04)


def test_textbook_coefficients():
    estimator = mc.ControlVariates([LAST, AVERAGE, EUROPEAN, GEOMETRIC], pilot_paths=2**20)
    result = philox(estimator=estimator).price(ASIAN)
    # The textbook does not discount its first two controls.
    expected = [-0.040 * np.exp(0.25), 0.054 * np.exp(0.25), 0.111, 0.905]
    assert result.diagnostics["coefficients"] == pytest.approx(expected, abs=0.004)
    assert result.diagnostics["variance_share"] == pytest.approx(0.0022, rel=0.15)
    assert result.diagnostics["pilot_paths"] == 2**20
    assert_agrees(result, asian_value(), max_stderr=0.005)


def test_collinear_and_constant_controls_change_nothing():
    cash = mc.European("A", np.ones_like, 5.0), np.exp(-0.25)
    twice = 2 * GEOMETRIC[0], 2 * GEOMETRIC[1]
    alone = philox(estimator=mc.ControlVariates(dict([GEOMETRIC]))).price(ASIAN)
    crowded = philox(estimator=mc.ControlVariates([GEOMETRIC, GEOMETRIC, twice, cash])).price(ASIAN)
    assert (crowded.value, crowded.stderr) == pytest.approx((alone.value, alone.stderr), rel=1e-8)


@pytest.mark.parametrize("source", SOURCES, ids=name)
def test_automatic_controls_on_the_asian(source):
    result = one_asset(source=source, estimator=AUTOMATIC).price(ASIAN)
    assert_agrees(result, asian_value(), max_stderr=6e-4)
    assert "geometric option on the average of A" in result.diagnostics["controls"]


def test_the_73_fixing_asian_reaches_a_basis_point_of_a_unit_in_few_paths():
    asian = mc.Asian("A", mc.Call(100), np.arange(1, 74) / 73)
    result = one_asset(estimator=AUTOMATIC).price(asian, tolerance=1e-4)
    assert result.paths <= 2**15
    assert_same_mean(result, one_asset().price(asian, paths=2**19), 5e-4)


@given(strike=st.floats(70, 140), vol=st.floats(0.1, 0.6), call=st.booleans())
def test_a_payoff_that_is_its_own_control_is_exact_and_says_so(strike, vol, call):
    product = mc.Asian("A", (mc.Call if call else mc.Put)(strike), YEARS, average="geometric")
    result = philox(mc.BlackScholes(vol), estimator=AUTOMATIC).price(product, paths=256)
    terms = {**TERMS, "strike": strike, "vol": vol}
    exact = mc.analytic.geometric_asian(fixings=YEARS, call=call, **terms)
    if result.diagnostics["controls"]:
        assert_agrees(result, exact, max_stderr=1e-10)
        assert "matched every sample" in result.notes[0]


BASKET = mc.Basket({"A": 0.5, "B": 0.3, "C": 0.4})


@pytest.mark.parametrize(
    ("product", "most_left"),
    [
        (mc.European(BASKET, mc.Call(110), 1.0), 0.001),
        (mc.European(BASKET, mc.CashDigital(110), 1.0), 0.1),
        (mc.European(mc.Spread("A", "B"), mc.Put(5), 1.0), 0.001),
        (mc.Asian(BASKET, mc.Put(110), [0.3, 0.6, 1.0]), 0.001),
        (mc.Asian("A", mc.Call(0), [0.3, 0.6, 1.0], average_strike=True), 0.001),
        (mc.Asian("A", mc.Call(100), [-0.5, 0.0, 0.5, 1.0]), 0.001),
        (mc.European(mc.BestOf(["A", "B"]), mc.Call(100), 1.0), 0.2),
        (mc.Barrier(CALL, lower=85), 0.1),
        (2 * CALL - mc.Asian("B", mc.Put(90), [0.5, 1.0]), 0.001),
    ],
)
def test_automatic_controls_follow_the_terms(product, most_left):
    pricer = several_assets([100, 90, 80], [0.2, 0.3, {0.5: 0.2, 1.0: 0.25}], 0.4)
    pricer = attrs.evolve(pricer, market=attrs.evolve(pricer.market, fixings={"A": {-0.5: 93.0}}))
    result = attrs.evolve(pricer, source=mc.Philox(), estimator=AUTOMATIC).price(product)
    assert result.diagnostics["variance_share"] < most_left
    assert_same_mean(result, pricer.price(product, paths=2**19), 0.002 * abs(result.value))


@attrs.frozen
class MeanReverting(MyCev):
    def drift(self, t, x, market):
        return 2.0 * (80.0 - x)


def _with(asset, model=None, **options):
    correlation = 0.5 if "short_rate" in options else None
    market = mc.Market(mc.Curve.from_zero_rates([1, 3], [0.1, 0.15]), {"A": asset}, correlation)
    return mc.MonteCarloPricer(market, {"A": model or mc.BlackScholes(0.3)}, **options)


PLAIN = mc.Asset(100, 0.01)
QE = mc.QuadraticExponential
WILD_HESTON = mc.Heston(0.09, 0.5, 0.09, 1.0, -0.9)
KNOWN_FORWARD = {
    "euler": _with(PLAIN, discretization=mc.Euler(1)),
    "user milstein": _with(PLAIN, MyCev(3.0, 0.5), discretization=mc.Milstein(1)),
    "heston": _with(PLAIN, WILD_HESTON, discretization=QE(1)),
    "heston euler": _with(PLAIN, WILD_HESTON, discretization=mc.Euler(2)),
    "escrow": _with(
        mc.Asset(100, dividends={0.5: 9, 3: 5}, escrowed=True), mc.Kou(0.2, 1, 0.3, 9, 5)
    ),
    "bates": _with(PLAIN, mc.Bates(0.04, 1, 0.04, 0.5, -0.5, 1, -0.1, 0.1), discretization=QE(1)),
    "gamma": _with(PLAIN, mc.VarianceGamma(0.2, 0.3, -0.1)),
    "local": _with(
        PLAIN, mc.LocalVol(lambda t, s: 3 / (s + 10) ** 0.5), discretization=mc.Euler(1)
    ),
}
UNKNOWN_FORWARD = {
    "uncorrected": _with(PLAIN, WILD_HESTON, discretization=QE(1, martingale=False)),
    "other drift": _with(PLAIN, MeanReverting(2.0, 0.5), discretization=mc.Euler(4)),
    "ruinous dividend": _with(mc.Asset(100, dividends={0.5: 80}), HESTON, discretization=QE(2)),
    "quanto": _with(mc.Asset(100, quanto=mc.Quanto(0.0, 0.3, 0.8)), HESTON, discretization=QE(2)),
    "short rate": _with(PLAIN, short_rate=mc.HullWhite(0.1, 0.05)),
}
SETUPS = {**KNOWN_FORWARD, **UNKNOWN_FORWARD}


@pytest.mark.parametrize("case", SETUPS)
def test_automatic_controls_keep_the_mean_of_the_discretised_run(case):
    pricer, product = SETUPS[case], mc.European("A", mc.Call(20), 2.0)
    result = attrs.evolve(pricer, source=mc.Philox(), estimator=AUTOMATIC).price(product)
    assert_same_mean(result, pricer.price(product, paths=2**19), 0.15)
    assert ("delivery of A at 2" in result.diagnostics["controls"]) == (case in KNOWN_FORWARD)


@pytest.mark.parametrize("case", KNOWN_FORWARD)
def test_a_forward_called_exact_is_the_scheme_s_own(case):
    pricer, forward = KNOWN_FORWARD[case], mc.European("A", mc.Forward(0), 2.0)
    simulation = pricer._problem(forward).simulation
    mean = exact_forward(simulation, "A", simulation.steps) * pricer.market.discount(2.0)
    assert_agrees(pricer.price(forward, paths=2**19), mean, max_stderr=0.02)


def test_a_book_uses_each_trade_s_own_controls_and_adds_up():
    book = {"asian": ASIAN, "call": CALL, "range": RangeAccrual("A", (0.5, 1.0), 90, 110)}
    results = philox(estimator=AUTOMATIC).price_many(book)
    assert results.total.value == pytest.approx(sum(x.value for x in results.values()), rel=1e-12)
    assert_agrees(results["asian"], asian_value(), max_stderr=6e-4)
    assert_agrees(results["call"], black_scholes(100), max_stderr=1e-9)


def test_a_control_may_read_other_times_and_assets():
    pricer = several_assets([100, 100], [0.2, 0.2], 0.99, source=mc.Philox())
    control = mc.European("B", mc.Call(100), 0.9), black_scholes(100, 0.9)
    result = attrs.evolve(pricer, estimator=mc.ControlVariates([control])).price(CALL)
    assert_agrees(result, black_scholes(100), max_stderr=0.025)


def test_a_wrong_known_value_warns():
    with pytest.warns(mc.AccuracyWarning, match=r"controls\[0\] is said to be worth 110"):
        philox(estimator=mc.ControlVariates([(LAST[0], 110)])).price(ASIAN)


def test_the_pilot_grows_when_few_paths_pay():
    result = philox(estimator=AUTOMATIC).price(mc.Asian("A", mc.Call(160), [0.5, 1.0]))
    assert result.diagnostics["pilot_paths"] > 4096
    assert result.diagnostics["variance_share"] < 0.05


def test_a_short_run_does_without_the_control_that_seldom_misses():
    asian, pricer = mc.Asian("A", mc.Call(100), np.arange(1, 13) / 12), philox(estimator=AUTOMATIC)
    short, long = (pricer.price(asian, paths=n).diagnostics["controls"] for n in (2**10, 2**17))
    assert set(long) - set(short) == {"option on the average of A, exercised by the geometric mean"}


def test_a_residual_that_few_paths_carry_is_noted():
    capped = mc.European("A", lambda s: np.minimum(mc.Call(100)(s), 115), 1.0)
    result = philox(estimator=AUTOMATIC).price(capped - 0 * CALL)
    assert "few samples differ from the controls" in result.notes[0]


def test_a_short_rate_s_own_normals_are_controls():
    options = {"source": mc.Philox(), "estimator": AUTOMATIC}
    pricer = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01), **options)
    result = pricer.price(mc.BondOption(mc.Forward(0), 1.0, 3.0))
    assert result.diagnostics["variance_share"] < 0.001
    assert_agrees(result, np.exp(-0.15), max_stderr=1e-5)


def test_controls_do_not_hide_that_no_path_paid():
    result = philox(estimator=AUTOMATIC).price(mc.European("A", mc.Call(500), 1.0))
    assert result.diagnostics["no_path_paid"]


def test_controls_on_a_function():
    options = {"source": mc.Philox(), "bounds": (0, 2)}
    given_ = mc.integrate(np.exp, estimator=mc.ControlVariates([(np.square, 8 / 3)]), **options)
    assert_agrees(given_, np.e**2 - 1, max_stderr=6e-4)
    assert_agrees(
        mc.integrate(np.exp, estimator=AUTOMATIC, **options), np.e**2 - 1, max_stderr=4e-3
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.ControlVariates([CALL]), r"controls\[0\] must be a pair"),
        (lambda: mc.ControlVariates([]), "at least 1"),
        (lambda: mc.ControlVariates([(CALL, np.nan)]), "finite number"),
        (lambda: philox(estimator=mc.ControlVariates([(np.exp, 1)])).price(CALL), "a product here"),
        (lambda: mc.expectation(np.exp, estimator=mc.ControlVariates([LAST])), "a function here"),
        (
            lambda: philox(
                estimator=mc.ControlVariates([(mc.European("B", mc.Call(1), 1.0), 1)])
            ).price(CALL),
            r"controls\[0\].*unknown asset 'B'",
        ),
    ],
)
def test_bad_controls_are_refused(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()
