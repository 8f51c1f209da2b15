import attrs
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.stats import norm

import mcframe as mc
from tests.support import assert_agrees, one_asset, several_assets

FIFTY = np.arange(1, 51) / 50
QUARTERS = [0.25, 0.5, 0.75, 1.0]
slow = pytest.mark.slow


def max_call(assets, spot):
    pricer = several_assets([spot] * assets, [0.2] * assets, 0, dividend_yields=[0.1] * assets)
    return pricer, mc.Bermudan(mc.BestOf(list(pricer.models)), mc.Call(100), np.arange(1, 10) / 3)


@pytest.mark.parametrize(
    ("spot", "vol", "expiry", "expected"),
    # Longstaff and Schwartz (2001), Table 1, the finite-difference column.
    [(36, 0.2, 1, 4.478), (38, 0.2, 2, 3.745), (40, 0.4, 1, 5.312), (44, 0.2, 1, 1.110)],
)
@pytest.mark.parametrize("paths", [2**16, pytest.param(2**21, marks=slow)])
def test_puts(spot, vol, expiry, expected, paths):
    put = mc.Bermudan("A", mc.Put(40), np.arange(1, 50 * expiry + 1) / 50)
    result = one_asset(mc.BlackScholes(vol), spot=spot, rate=0.06).price(put, paths=paths)
    assert_agrees(result, expected, max_stderr=4 / paths**0.5, slack=0.01)


@pytest.mark.parametrize(
    ("assets", "spot", "expected"),
    # Andersen and Broadie (2004), Table 2: the binomial price, or the middle of their interval.
    [(2, 90, 8.075), (2, 110, 21.345), (3, 100, 18.6945), (5, 90, 16.6285), (5, 110, 36.768)],
)
@pytest.mark.parametrize("paths", [2**16, pytest.param(2**22, marks=slow)])
def test_max_calls(assets, spot, expected, paths):
    pricer, option = max_call(assets, spot)
    result = pricer.price(option, paths=paths)
    assert_agrees(result, expected, max_stderr=25 / paths**0.5, slack=0.003 * expected)


def test_the_dual_interval_on_the_two_asset_max_call():
    pricer, option = max_call(2, 100)
    bounds = pricer.price_bounds(option)
    low, high = bounds.confidence_interval()
    assert low < 13.902 < high < low + 0.1


def test_the_dual_bound_covers_the_loss_of_a_poor_rule():
    class Nothing(mc.Basis):
        def terms(self, variables):
            return []

    pricer, option = max_call(2, 100)
    poor = attrs.evolve(option, method=mc.LongstaffSchwartz(basis=Nothing()))
    bounds = pricer.price_bounds(poor, paths=2**17, outer_paths=512, inner_paths=256)
    assert bounds.lower.confidence_interval()[1] < 13.8
    assert 13.902 < bounds.upper.confidence_interval()[1] < 14.6


@pytest.mark.parametrize(("spot", "expected"), [(9, 1.10763), (11, 0.213681)])
def test_american_puts_under_heston(spot, expected):
    # Ikonen and Toivanen (2005).
    pricer = one_asset(mc.Heston(0.0625, 5, 0.16, 0.9, 0.1), spot=spot, rate=0.1)
    result = pricer.price(mc.American("A", mc.Put(10), 0.25), paths=2**18)
    assert_agrees(result, expected, max_stderr=0.002, slack=0.001)
    assert result.diagnostics["extrapolated"]


def test_an_american_put_under_merton():
    # Surkov (2009), Table C.5.
    pricer = one_asset(mc.Merton(0.15, 0.1, -0.9, 0.45))
    result = pricer.price(mc.American("A", mc.Put(100), 0.25), paths=2**19)
    assert_agrees(result, 3.2412435, max_stderr=0.015, slack=0.002 * 3.24)


@slow
def test_extrapolation_removes_the_bias_of_few_dates():
    # The American value is 4.4867 (Leisen-Reimer tree); with 32 dates a Bermudan is 0.014 lower.
    result = one_asset(spot=36, rate=0.06).price(mc.American("A", mc.Put(40), 1.0), paths=2**23)
    assert_agrees(result, 4.4867, max_stderr=0.001, slack=0.002)


@pytest.mark.parametrize("vol", [0.2, 0])
def test_a_worthless_put_fails_no_regression(vol):
    result = one_asset(mc.BlackScholes(vol)).price(mc.Bermudan("A", mc.Put(20), FIFTY), paths=1000)
    assert result.value == 0


def test_with_no_volatility_the_best_date_is_found():
    result = one_asset(mc.BlackScholes(0), dividend_yield=0.02).price(
        mc.Bermudan("A", mc.Call(50), range(1, 21))
    )
    best = max(100 * np.exp(-0.02 * t) - 50 * np.exp(-0.05 * t) for t in range(1, 21))
    assert (result.value, result.stderr) == (pytest.approx(best), 0)


def test_a_worthless_path_is_never_exercised():
    put = mc.Bermudan("A", mc.Put(100), QUARTERS)
    signed = attrs.evolve(put, payoff=lambda s: 100 - s)
    assert one_asset().price(signed).value == pytest.approx(one_asset().price(put).value)


def test_exercising_today_counts():
    assert one_asset(spot=50).price(mc.American("A", mc.Put(100), 1.0)).value == 50
    assert one_asset(spot=90).price(mc.American("A", mc.Put(100), 0.0)).value == 10
    assert one_asset().price(mc.American("A", mc.Put(200), -1.0)).diagnostics["expired"]
    assert one_asset().price(mc.Bermudan("A", mc.Put(200), [-2, -1])).diagnostics["expired"]


def test_an_american_call_without_interest_is_european():
    result = one_asset(rate=0).price(mc.American("A", mc.Call(100), 1.0), paths=2**18)
    assert_agrees(result, 7.9656, max_stderr=0.015)


def test_an_american_call_is_exercised_just_before_a_dividend():
    market = mc.Market(0.05, {"A": mc.Asset(100, dividends={0.51: 8})})
    z = np.linspace(-6, 8, 4001)
    spots = 100 * np.exp(0.03 * 0.51 + 0.2 * 0.51**0.5 * z)
    held = mc.analytic.black_scholes(spot=spots - 8, strike=100, expiry=0.49, vol=0.2, rate=0.05)
    expected = np.exp(-0.05 * 0.51) * np.trapezoid(np.maximum(spots - 100, held) * norm.pdf(z), z)
    result = mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.2)}).price(
        mc.American("A", mc.Call(100), 1.0), paths=2**18
    )
    assert_agrees(result, expected, max_stderr=0.015, slack=0.01)


@settings(max_examples=6)
@given(st.floats(80, 120), st.floats(0.1, 0.5), st.floats(0, 0.1))
def test_more_rights_are_worth_more(strike, vol, rate):
    terms = "A", mc.Put(strike)
    european, bermudan, american = (
        mc.European(*terms, 1),
        mc.Bermudan(*terms, QUARTERS),
        mc.American(*terms, 1, dates=16),
    )
    book = one_asset(mc.BlackScholes(vol), rate=rate).price_many(
        {0: bermudan - european, 1: american - bermudan}
    )
    for gain in book.values():
        assert gain.value == 0 or -4 * gain.stderr <= gain.value
        assert gain.value == 0 or gain.stderr < 0.08


def on_a_lattice(
    exercise, final, coupon=0.0, choose=np.maximum, alive=lambda x, y: 1.0, rebate=0.0
):
    """Backward induction over quarters, by quadrature on log prices."""
    x = np.log(100) + np.linspace(-1.2, 1.2, 1201)
    weights = norm.pdf(x[None] - x[:, None], 0.03 / 4, 0.1) * (x[1] - x[0]) * np.exp(-0.05 / 4)
    survives, value = alive(x[:, None], x[None]), final(np.exp(x))
    for quarter in (3, 2, 1, 0):
        value = (
            weights
            * (
                survives * (value + coupon)
                + (1 - survives) * rebate * np.exp(-0.05 * (3 - quarter) / 4)
            )
        ).sum(1)
        value = choose(value, exercise(np.exp(x))) if quarter else value
    return value[600]


@attrs.frozen
class CallableNote(mc.Exercisable):
    by_issuer = True

    def exercise_times(self):
        return QUARTERS[:-1]

    def exercise_value(self, path, when):
        return 100

    def coupons(self, path):
        yield from ((t, 2.5) for t in QUARTERS)
        yield 1.0, np.minimum(path.spot("A", 1.0), 100)


def test_a_users_note_that_the_issuer_can_call():
    expected = on_a_lattice(lambda s: 100, lambda s: np.minimum(s, 100), 2.5, np.minimum)
    bounds = one_asset().price_bounds(CallableNote(), paths=2**17, outer_paths=256, inner_paths=512)
    assert_agrees(bounds.upper, expected, max_stderr=0.01, slack=0.01)
    assert_agrees(bounds.lower, expected, max_stderr=0.02, slack=0.01)
    assert bounds.lower.value <= bounds.upper.value


def above(level):
    barrier = np.log(level)
    return lambda x, y: (
        -np.expm1(-2 * np.maximum(x - barrier, 0) * np.maximum(y - barrier, 0) / 0.01)
    )


@pytest.mark.parametrize("rebate", [0, 4])
def test_the_holder_of_a_knock_out_allows_for_the_barrier(rebate):
    put = mc.Put(105)
    expected = on_a_lattice(put, put, alive=above(85), rebate=rebate)
    barrier = mc.Barrier(
        mc.Bermudan("A", put, QUARTERS), lower=85, rebate=rebate, rebate_at="expiry"
    )
    assert_agrees(one_asset().price(barrier, paths=2**18), expected, max_stderr=0.01, slack=0.01)


@attrs.frozen
class Unhedged(mc.Product):
    product: mc.Product

    def cashflows(self, path):
        return self.product.cashflows(path)


def test_a_knock_in_that_must_be_hit_before_it_pays_is_the_plain_option():
    put = mc.Bermudan("A", mc.Put(90), QUARTERS)
    book = one_asset().price_many({0: Unhedged(put), 1: mc.Barrier(put, lower=90, knock="in")})
    assert book[1].value == pytest.approx(book[0].value, rel=1e-12)


def test_barriers_around_an_american_call_that_is_never_exercised_early():
    call = mc.American("A", mc.Call(100), 1.0, dates=8)
    for terms in ({"lower": 90}, {"lower": 90, "knock": "in"}):
        expected = mc.analytic.barrier(spot=100, strike=100, expiry=1, vol=0.2, rate=0.05, **terms)
        assert_agrees(one_asset().price(mc.Barrier(call, **terms)), expected, max_stderr=0.04)


def test_a_repeated_basis_term_changes_nothing():
    class Twice(mc.Basis):
        def terms(self, variables):
            return [*mc.Polynomials(2).terms(variables)] * 2 + [0 * variables[0] + 1]

    put, pricer = mc.Bermudan("A", mc.Put(100), QUARTERS), one_asset()
    once, twice = (
        attrs.evolve(put, method=mc.LongstaffSchwartz(basis=b))
        for b in (mc.Polynomials(2), Twice())
    )
    assert pricer.price(twice).value == pytest.approx(pricer.price(once).value, abs=1e-4)


def test_the_rule_does_not_depend_on_units():
    small, large = (
        one_asset(spot=s).price(mc.Bermudan("A", mc.Put(s), QUARTERS)).value / s
        for s in (1e-4, 1e7)
    )
    assert small == pytest.approx(large, rel=1e-6)


def test_a_rule_fitted_on_few_paths_is_not_flattered_by_them():
    put = mc.Bermudan("A", mc.Put(40), FIFTY[4::5], method=mc.LongstaffSchwartz(paths=256))
    values = [
        one_asset(spot=36, rate=0.06, source=mc.Philox(s)).price(put, paths=256).value
        for s in range(150)
    ]
    # No rule beats 4.478, the value with 50 dates. One priced on its own paths would seem to.
    assert np.std(values) / 150**0.5 < 0.02
    assert np.mean(values) < 4.478


class Prophet(CallableNote):
    def exercise_value(self, path, when):
        return path.spot("A", 1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: mc.Bermudan("A", mc.Put(100), [0.5, 2.0], expiry=1.0),
            "expiry must not be before",
        ),
        (lambda: mc.Bermudan("A", mc.Put(100), []), "at least 1"),
        (lambda: mc.Barrier(2 * mc.Bermudan("A", mc.Put(100), [1]), lower=9), "directly around"),
        (lambda: mc.American("A", mc.Put(100), 1, start=2), "expiry must not be before"),
        (lambda: mc.American("A", mc.Put(100), 1, dates=10**8), "<= 100,000"),
        (Prophet, "must not read the future"),
        (lambda: mc.American("A", mc.CashDigital(110), 1), "Use OneTouch"),
    ],
)
def test_contradictory_terms(build, message):
    with pytest.raises(mc.InputError, match=message):
        one_asset().price(build())


def test_bounds_need_an_exercisable_trade():
    with pytest.raises(mc.InputError, match="bound a Bermudan"):
        one_asset().price_bounds(mc.American("A", mc.Put(100), 1.0, dates=2))


def test_an_american_is_exercised_at_the_spot_and_not_at_todays_fixing():
    put = mc.American("A", mc.Put(100), 1.0, dates=8)
    assert one_asset(fixings={0: 80}).price(put).value == pytest.approx(
        one_asset().price(put).value
    )
    assert one_asset(spot=60, fixings={0: 60}).greeks(put, paths=256).delta["A"].value == -1


@pytest.mark.parametrize(("spot", "price", "delta"), [(80, 20, -1), (82.3, 17.738, -0.946)])
def test_an_american_on_each_side_of_its_boundary(spot, price, delta):
    # QuantLib's QdFpAmericanEngine; the boundary is at 80.9.
    greeks = one_asset(spot=spot).greeks(
        mc.American("A", mc.Put(100), 1.0), paths=2**17, inputs=["A.spot"]
    )
    assert_agrees(greeks.price, price, max_stderr=0.02, slack=0.01)
    assert_agrees(greeks.delta["A"], delta, max_stderr=0.002, slack=0.02)
