"""Greeks against differences of closed forms."""

import attrs
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import mcframe as mc
from tests.support import CALL, MyCev, assert_agrees, cev_call, coverage, one_asset, several_assets

BASE = {"spot": 100.0, "vol": 0.2, "rate": 0.05, "dividend_yield": 0.0, "elapsed": 0.0}
FIXINGS = np.array([0.25, 0.5, 0.75, 1.0])
DIGITAL = mc.European("A", mc.CashDigital(100), 1.0)
METHODS = {"adjoint": mc.Adjoint(), "bump": mc.Bump(), "likelihood ratio": mc.LikelihoodRatio()}


def vanilla(elapsed, **terms):
    return mc.analytic.black_scholes(strike=100, expiry=1 - elapsed, **terms)


def digital(spot, vol, rate, dividend_yield, elapsed):
    t = 1 - elapsed
    d = (np.log(spot / 100) + (rate - dividend_yield - vol**2 / 2) * t) / (vol * t**0.5)
    return np.exp(-rate * t) * norm.cdf(d)


def barrier(elapsed, **terms):
    return mc.analytic.barrier(strike=100, expiry=1 - elapsed, lower=90, rebate=2, **terms)


def geometric(elapsed, **terms):
    return mc.analytic.geometric_asian(strike=100, fixings=FIXINGS - elapsed, **terms)


CASES = {
    "vanilla": (CALL, vanilla),
    "digital": (DIGITAL, digital),
    "barrier": (mc.Barrier(CALL, lower=90, rebate=2), barrier),
    "geometric": (mc.Asian("A", mc.Call(100), FIXINGS, "geometric"), geometric),
}


def derivative(formula, terms, *names):
    if not names:
        return formula(**terms)
    h = 1e-4 * max(abs(terms[names[0]]), 0.1)
    up, down = (
        derivative(formula, {**terms, names[0]: terms[names[0]] + x}, *names[1:]) for x in (h, -h)
    )
    return (up - down) / (2 * h)


def assert_close(result, expected, share):
    assert_agrees(result, expected, max_stderr=share * abs(expected))


@pytest.mark.parametrize(
    ("case", "method"),
    [(c, m) for c in CASES for m in METHODS if (c, m) != ("barrier", "likelihood ratio")],
)
def test_first_order(case, method):
    product, formula = CASES[case]
    greeks = one_asset().greeks(product, method=METHODS[method])
    assert greeks.method == method
    assert greeks.value == pytest.approx(one_asset().price(product).value, rel=1e-12)
    for name, result in {
        "spot": greeks.delta["A"],
        "vol": greeks.vega["A"],
        "rate": greeks.rho,
    }.items():
        assert_close(result, derivative(formula, BASE, name), 0.01)
    if method == "likelihood ratio":
        assert_close(greeks.gamma["A"], derivative(formula, BASE, "spot", "spot"), 0.01)


@pytest.mark.parametrize(
    ("case", "share"),
    [("vanilla", 1e-3), ("digital", 0.25), ("barrier", 0.05), ("geometric", 0.02)],
)
def test_gamma_vanna_and_theta(case, share):
    product, formula = CASES[case]
    greeks = one_asset().greeks(product, paths=2**16 if case == "vanilla" else 2**18)
    assert_close(greeks.gamma["A"], derivative(formula, BASE, "spot", "spot"), share)
    assert_close(greeks.vanna["A"], derivative(formula, BASE, "spot", "vol"), share)
    # A digital's theta is almost zero at the money, so its error is judged against the price.
    theta = derivative(formula, BASE, "elapsed")
    assert_agrees(greeks.theta, theta, max_stderr=0.003 * greeks.value)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (mc.Heston(0.04, 1.2, 0.05, 0.3, -0.5), "adjoint"),
        (mc.Heston(0.04, 1.2, 0.05, 0.7, -0.7), "mixed"),
    ],
)
def test_all_five_heston_parameters(model, method):
    def fourier(spot, **parameters):
        return mc.analytic.heston(
            mc.Heston(**parameters), spot=spot, strike=100, expiry=1, rate=0.05
        )

    greeks, terms = one_asset(model).greeks(CALL), {"spot": 100.0, **attrs.asdict(model)}
    assert greeks.method == method
    for name in terms:
        # The error is under 1.5% of the price, for a move of the parameter's own size.
        result, limit = greeks.sensitivities[f"A.{name}"], 0.015 * greeks.value / abs(terms[name])
        assert_agrees(result, derivative(fourier, terms, name), max_stderr=limit)
    assert_close(greeks.vega["A"], 2 * 0.2 * derivative(fourier, terms, "v0"), 0.01)


def test_the_jump_intensity_moves_the_jump_counts():
    model = mc.Merton(0.15, 0.1, -0.5, 0.3)

    def fourier(**parameters):
        return mc.analytic.fourier_price(
            mc.Merton(**parameters), spot=100, strike=100, expiry=1, rate=0.05
        )

    greeks = one_asset(model).greeks(CALL, paths=2**19)
    assert greeks.method == "mixed"
    for name in attrs.asdict(model):
        assert_close(
            greeks.sensitivities[f"A.{name}"], derivative(fourier, attrs.asdict(model), name), 0.02
        )


def test_the_users_model_needs_no_extra_code():
    terms = {"spot": 100.0, "sigma": 2.0, "beta": 0.5, "rate": 0.05}
    greeks = one_asset(MyCev(2, 0.5)).greeks(CALL, paths=2**14)
    assert greeks.method == "adjoint"
    for name in ("spot", "sigma", "beta"):
        assert_close(greeks.sensitivities[f"A.{name}"], derivative(cev_call, terms, name), 0.002)


@pytest.mark.parametrize("method", METHODS)
def test_two_assets(method):
    def exchange(a, b, vol, rho):
        return mc.analytic.margrabe(spots=(a, b), vols=(0.2, vol), correlation=rho, expiry=1)

    terms = {"a": 100.0, "b": 95.0, "vol": 0.3, "rho": 0.4}
    pricer = several_assets([100, 95, 50], [0.2, 0.3, 0.1], 0.4)
    greeks = pricer.greeks(
        mc.European(mc.Spread("A", "B"), mc.Call(0), 1.0), method=METHODS[method]
    )
    assert_close(greeks.delta["B"], derivative(exchange, terms, "b"), 0.005)
    assert_close(greeks.vega["B"], derivative(exchange, terms, "vol"), 0.02)
    assert_close(greeks.gamma["A"], derivative(exchange, terms, "a", "a"), 0.02)
    assert_close(greeks.cross_gamma["B", "A"], derivative(exchange, terms, "a", "b"), 0.02)
    assert (greeks.delta["C"].value, greeks.delta["C"].stderr, greeks.gamma["C"].value) == (0, 0, 0)
    if method != "likelihood ratio":
        assert_close(
            greeks.sensitivities["correlation[A, B]"], derivative(exchange, terms, "rho"), 0.005
        )


@pytest.mark.parametrize("method", ["adjoint", "bump"])
def test_pillars_buckets_and_dividends(method):
    def formula(near, far, early, late, cash):
        rate, variance = (near + far) / 2, 0.25 * early**2 * 0.5 + 0.75 * late**2 * 7 / 6
        spot = 100 - cash * np.exp(-near * 0.25)
        return np.exp(-rate) * mc.analytic.black(
            forward=spot * np.exp(rate), strike=100, variance=variance
        )

    terms = {"near": 0.02, "far": 0.04, "early": 0.3, "late": 0.25, "cash": 3.0}
    curve = mc.Curve.from_discount_factors(
        [0.5, 1.5], np.exp([-0.01, -0.06]), interpolation="linear_zero"
    )
    market = mc.Market(curve, {"A": mc.Asset(100, dividends={0.25: 3}, escrowed=True)})
    pricer = mc.MonteCarloPricer(market, {"A": mc.BlackScholes({0.5: 0.3, 7 / 6: 0.25})})
    greeks = pricer.greeks(CALL, method=METHODS[method], paths=2**18)
    names = ["rate[0.5]", "rate[1.5]", "A.vol[0.5]", "A.vol[1.166666667]", "A.dividends[0.25]"]
    for name, term in zip(names, terms, strict=True):
        assert_close(greeks.sensitivities[name], derivative(formula, terms, term), 0.005)
    assert greeks.rho.value == pytest.approx(
        sum(greeks.sensitivities[x].value for x in names[:2]), rel=1e-4
    )


def test_rho_on_a_plugged_in_curve():
    curve = ql.FlatForward(ql.Date(1, 1, 2025), 0.05, ql.Actual365Fixed())
    assert one_asset(rate=curve).greeks(CALL).rho.value == pytest.approx(
        one_asset().greeks(CALL).rho.value
    )


def test_local_volatility_nodes_add_up_to_black_scholes_vega():
    flat = mc.LocalVol(np.full((2, 3), 0.2), times=[0, 1], spots=[70, 100, 140])
    greeks = one_asset(flat).greeks(CALL, paths=2**13)
    nodes = [x.value for name, x in greeks.sensitivities.items() if name.startswith("A.vol[")]
    assert (greeks.method, len(nodes), sum(nodes)) == (
        "adjoint",
        6,
        pytest.approx(greeks.vega["A"].value),
    )
    assert_close(greeks.vega["A"], derivative(vanilla, BASE, "vol"), 0.002)


def test_early_exercise_against_backward_induction():
    x = np.log(100) + np.linspace(-1.2, 1.2, 1601)

    def bermudan(spots, vol):
        def weights(starts):
            density = norm.pdf(x - starts[:, None], (0.05 - vol**2 / 2) / 5, vol / 5**0.5)
            return density * (x[1] - x[0]) * np.exp(-0.01)

        step, value = weights(x), np.maximum(100 - np.exp(x), 0)
        for _ in range(4):
            value = np.maximum(step @ value, 100 - np.exp(x))
        return weights(np.log(spots)) @ value

    greeks = one_asset().greeks(mc.Bermudan("A", mc.Put(100), np.arange(1, 6) / 5), paths=2**18)
    prices = bermudan([99.9, 100, 100.1], 0.2)
    vega = (bermudan([100], 0.201) - bermudan([100], 0.199)).item() / 0.002
    assert "the exercise rule was held fixed" in greeks.notes
    # The errors include the fitted rule's, so there is no slack for that.
    assert_agrees(greeks.delta["A"], (prices[2] - prices[0]) / 0.2, max_stderr=6e-4)
    assert_agrees(greeks.vega["A"], vega, max_stderr=0.045)
    assert_close(greeks.gamma["A"], np.diff(prices, 2).item() / 0.01, 0.01)


@pytest.mark.parametrize(
    "model", [mc.RoughBergomi(0.04, 1.0, -0.7, 0.1), mc.Heston(0.04, 1.2, 0.06, 0.3, -0.5)]
)
def test_theta_is_minus_the_slope_in_expiry_when_nothing_depends_on_the_date(model):
    pricer = one_asset(model)
    long, short = (
        pricer.price(mc.European("A", mc.Call(100), t), paths=2**14) for t in (0.27, 0.23)
    )
    theta = pricer.greeks(mc.European("A", mc.Call(100), 0.25), paths=2**15, inputs=["rate"]).theta
    assert_agrees(theta, (short.value - long.value) / 0.04, max_stderr=0.08, slack=0.03)


def test_theta_of_a_bond_is_its_carry():
    # Tomorrow's model fits tomorrow's curve, so the convexity does not show.
    for model in (mc.HullWhite(0.1, 0.01), None):
        pricer = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=model)
        theta = pricer.greeks(mc.ZeroCouponBond(2.0)).theta
        assert_agrees(theta, 0.05 * np.exp(-0.1), max_stderr=1e-5, slack=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("source", [mc.Philox, mc.Sobol])
@pytest.mark.parametrize(
    ("case", "method", "greek"),
    [
        *((case, method, "delta") for case in ("vanilla", "digital") for method in METHODS),
        ("vanilla", "adjoint", "vega"),
        ("vanilla", "adjoint", "gamma"),
        ("barrier", "adjoint", "delta"),
    ],
)
def test_intervals_cover_the_truth(source, case, method, greek):
    product, formula = CASES[case]
    truth = derivative(
        formula, BASE, *{"delta": ["spot"], "vega": ["vol"], "gamma": ["spot"] * 2}[greek]
    )

    def run(seed):
        pricer = one_asset(source=source(seed))
        greeks = pricer.greeks(
            product, method=METHODS[method], paths=2**14, inputs=["A.spot", "A.vol"]
        )
        return getattr(greeks, greek)["A"]

    share = coverage(run, truth)
    print(share)
    assert 0.92 <= share <= 0.98
