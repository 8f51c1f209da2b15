import attrs
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import mcframe as mc
from tests.rate_formulas import (
    CURVE,
    day,
    duration,
    hybrid_call,
    quantlib_curve,
    rates_only,
    riccati_bond,
)
from tests.support import CALL, MyCev, assert_agrees, one_asset

HULL_WHITE = mc.HullWhite(0.1, 0.02)
HESTON = mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5)
LONG_CALL = mc.European("A", mc.Call(100), 5.0)


def hybrid(model, rho, *, short_rate=HULL_WHITE, rate=CURVE, asset=None, **options):
    market = mc.Market(rate, {"A": asset or mc.Asset(100)}, {("A", "rate"): rho})
    return mc.MonteCarloPricer(market, {"A": model}, short_rate=short_rate, **options)


def long_call(rho, discount=None):
    discount = discount or CURVE.discount(5.0)
    return hybrid_call(discount=discount, vol=0.2, speed=0.1, rate_vol=0.02, rho=rho, expiry=5)


def quantlib_call(engine):
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(day(5))
    )
    option.setPricingEngine(engine)
    return option.NPV()


def quantlib_heston(model):
    no_yield = ql.YieldTermStructureHandle(ql.FlatForward(day(0), 0.0, ql.Actual365Fixed()))
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    return ql.HestonModel(ql.HestonProcess(quantlib_curve(), no_yield, spot, *attrs.astuple(model)))


@pytest.mark.parametrize("rho", [-1.0, -0.5, 0.0, 0.7, 1.0])
@pytest.mark.parametrize("scheme", [mc.Exact(), mc.Exact(steps_per_year=1)], ids=repr)
def test_black_scholes_hull_white(rho, scheme):
    result = hybrid(mc.BlackScholes(0.2), rho, discretization=scheme).price(LONG_CALL)
    assert_agrees(result, long_call(rho), max_stderr=0.01)


def test_black_scholes_vasicek():
    pricer = hybrid(mc.BlackScholes(0.2), 0.6, short_rate=mc.Vasicek(0.1, 0.06, 0.02), rate=0.01)
    discount = riccati_bond(0.01, 0.1, lambda t: 0.06, 5, normal_vol=0.02)
    assert_agrees(pricer.price(LONG_CALL), long_call(0.6, discount), max_stderr=0.01)


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (MyCev(0.2, 1.0), mc.WeakOrder2(8)),
        (MyCev(0.2, 1.0), mc.ChangeOfVariable("log", mc.Euler(1))),
        (mc.Heston(0.04, 1.0, 0.04, 0.0, -0.7), mc.QuadraticExponential(16)),
    ],
)
def test_other_models_in_their_lognormal_limit(model, scheme):
    result = hybrid(model, -0.6, discretization=scheme).price(LONG_CALL, paths=2**15)
    assert_agrees(result, long_call(-0.6), max_stderr=0.02)


def test_heston_hull_white_against_fourier():
    rates = ql.HullWhite(quantlib_curve(), 0.1, 0.02)
    exact = quantlib_call(ql.AnalyticHestonHullWhiteEngine(quantlib_heston(HESTON), rates))
    assert_agrees(hybrid(HESTON, 0.0).price(LONG_CALL, paths=2**15), exact, max_stderr=0.04)


def test_correlated_heston_hull_white_against_finite_differences():
    # QuantLib leaves the variance and the rate uncorrelated, as they are here when rho is 0.
    model, rates = attrs.evolve(HESTON, rho=0.0), ql.HullWhiteProcess(quantlib_curve(), 0.1, 0.02)
    engine = ql.FdHestonHullWhiteVanillaEngine(quantlib_heston(model), rates, 0.6, 50, 100, 30, 20)
    result = hybrid(model, 0.6).price(LONG_CALL, paths=2**17)
    assert_agrees(result, quantlib_call(engine), max_stderr=0.03)


@pytest.mark.parametrize("model", [mc.BlackScholes(0.2), HESTON, MyCev(2.0, 0.5)], ids=repr)
@pytest.mark.parametrize("short_rate", [HULL_WHITE, mc.Cir(0.5, 0.06, 0.15)], ids=repr)
def test_the_discounted_spot_with_dividends_is_a_martingale(model, short_rate):
    asset = mc.Asset(100, dividends={0.4: 3.0, 0.9: 4.0})
    pricer = hybrid(model, 0.5, short_rate=short_rate, rate=0.03, asset=asset)
    dividends = mc.ZeroCouponBond(0.4, notional=3) + mc.ZeroCouponBond(0.9, notional=4)
    result = pricer.price(mc.European("A", mc.Forward(0), 1.0) + dividends, paths=2**14)
    assert_agrees(result, 100, max_stderr=0.02)


def test_a_dividend_yield_and_a_later_payment():
    pricer = hybrid(mc.BlackScholes(0.2), 0.5, asset=mc.Asset(100, 0.02))
    result = pricer.price(mc.European("A", mc.Forward(0), 2.0, payment=6.0))
    # The delay's convexity: the covariance of the log spot with the log price of the bond.
    b = duration(0.1, 2)
    convexity = -duration(0.1, 4) * 0.02 * (0.5 * 0.2 * b + 0.02 * b * b / 2)
    exact = 100 * np.exp(convexity - 0.04) * CURVE.discount(6.0) / CURVE.discount(2.0)
    assert_agrees(result, exact, max_stderr=0.005)


def test_an_exchange_option_does_not_feel_the_rate():
    assets = {"A": mc.Asset(10, 0.02), "B": mc.Asset(10, 0.01)}
    market = mc.Market(CURVE, assets, {("A", "B"): 0.5, ("rate", "A"): 0.6, ("B", "rate"): -0.2})
    models = {"A": mc.BlackScholes(0.15), "B": mc.BlackScholes(0.1)}
    pricer = mc.MonteCarloPricer(market, models, short_rate=HULL_WHITE)
    exchange = mc.European(mc.Spread("A", "B"), mc.Call(0), 1.0)
    assert_agrees(pricer.price(exchange), 0.471747, max_stderr=2e-4)
    exact = hybrid_call(
        discount=CURVE.discount(5.0), vol=0.1, speed=0.1, rate_vol=0.02, rho=-0.2, expiry=5,
        spot=10 * np.exp(-0.05), strike=10,
    )  # fmt: skip
    assert_agrees(pricer.price(mc.European("B", mc.Call(10), 5.0)), exact, max_stderr=5e-4)


def test_an_option_on_the_short_rate():
    result = rates_only(HULL_WHITE, CURVE).price(mc.European("rate", mc.Call(0.044), 3.0))
    # Under the forward measure the rate's mean is the forward rate, here the strike.
    exact = CURVE.discount(3.0) * 0.02 * np.sqrt(duration(0.2, 3) / (2 * np.pi))
    assert_agrees(result, exact, max_stderr=1e-5)


@attrs.frozen
class Reads(mc.Product):
    amount: object
    payment: float = 1.0

    def cashflows(self, path):
        yield self.payment, self.amount(path)


def test_a_barrier_on_the_short_rate():
    def stays_positive(path):
        return path.survival("rate", 0.0, 1.0, lower=0.0) / path.discount(1.0)

    result = rates_only(mc.Vasicek(0.0, 0.0, 0.02), 0.02).price(Reads(stays_positive), paths=2**13)
    assert_agrees(result, 2 * norm.cdf(1) - 1, max_stderr=0.003)


def test_a_rebate_at_the_touch_is_discounted_along_the_path():
    @attrs.frozen
    class AssetAtTouch(mc.Product):
        def cashflows(self, path):
            yield from ((t, 90 * x) for t, x in path.touches("A", 0.0, 1.0, lower=90))
            yield 1.0, path.survival("A", 0.0, 1.0, lower=90) * path.spot("A", 1.0)

    result = hybrid(mc.BlackScholes(0.2), 0.8).price(AssetAtTouch(), paths=2**15)
    assert_agrees(result, 100, max_stderr=0.03)


def test_the_state_holds_the_rate_and_not_its_integral():
    def gap(path):
        rate = path.spot("rate", 1.0)
        return sum(1 + abs(x - rate) for x in path.state(1.0, ()))

    result = rates_only(HULL_WHITE, CURVE).price(Reads(gap), paths=2**12)
    assert_agrees(result, CURVE.discount(1.0), max_stderr=1e-5)


def test_past_rates_come_from_the_fixings():
    market = mc.Market(0.03, fixings={"rate": {-0.5: 0.07}})
    pricer = mc.MonteCarloPricer(market, {}, short_rate=HULL_WHITE)
    result = pricer.price(Reads(lambda path: path.spot("rate", -0.5) + path.spot("rate", 0.0)))
    assert_agrees(result, 0.1 * np.exp(-0.03), max_stderr=1e-6)


def test_an_option_on_which_no_path_pays_is_not_called_certain():
    result = rates_only(HULL_WHITE).price(mc.BondOption(mc.Call(2.0), 1.0, 2.0), paths=256)
    assert result.diagnostics["no_path_paid"]


def test_a_rate_without_volatility_gives_the_deterministic_price():
    pricer = hybrid(mc.BlackScholes(0.2), 0.5, short_rate=mc.HullWhite(0.1, 0.0), rate=0.05)
    assert_agrees(pricer.price(CALL), 10.450584, max_stderr=0.002)


@pytest.mark.parametrize("estimator", [mc.Plain(), mc.Antithetic()], ids=repr)
def test_with_pseudo_random_numbers(estimator):
    pricer = hybrid(mc.BlackScholes(0.2), 0.7, source=mc.Philox(), estimator=estimator)
    assert_agrees(pricer.price(LONG_CALL, paths=2**18), long_call(0.7), max_stderr=0.1)


@attrs.frozen
class MyRate(mc.ShortRateDiffusion):
    normal_vol: float = 0.0
    root_vol: float = 0.0

    def drift(self, t, r, market):
        return 0.1 * (0.06 + 0.02 * np.sin(3 * t) - r)

    def diffusion(self, t, r, market):
        return self.normal_vol + self.root_vol * np.sqrt(np.maximum(r, 0.0))

    def exact_bond(self, maturity):
        terms = attrs.asdict(self)
        return riccati_bond(0.03, 0.1, lambda t: 0.06 + 0.02 * np.sin(3 * t), maturity, **terms)


@pytest.mark.parametrize("model", [MyRate(normal_vol=0.02), MyRate(root_vol=0.06)], ids=repr)
def test_a_users_short_rate(model):
    result = rates_only(model).price(mc.ZeroCouponBond(5.0), paths=2**13)
    assert_agrees(result, model.exact_bond(5.0), max_stderr=5e-5)


def test_a_users_short_rate_with_a_users_asset():
    rate = MyRate(normal_vol=0.02)
    pricer = hybrid(
        MyCev(0.2, 1.0), 0.6, short_rate=rate, rate=0.03, discretization=mc.WeakOrder2(8)
    )
    result = pricer.price(LONG_CALL, paths=2**14)
    assert_agrees(result, long_call(0.6, rate.exact_bond(5.0)), max_stderr=0.04)


def test_a_users_short_rate_under_a_barrier():
    @attrs.frozen
    class Walk(mc.ShortRateDiffusion):
        def drift(self, t, r, market):
            return 0.0

        def diffusion(self, t, r, market):
            return -0.02

    product = Reads(lambda path: path.survival("rate", 0.0, 1.0, upper=0.05) / path.discount(1.0))
    result = rates_only(Walk()).price(product, paths=2**13)
    assert_agrees(result, 2 * norm.cdf(1) - 1, max_stderr=0.003)


def test_a_users_exact_step_still_needs_steps_for_the_integral():
    class Walk(MyRate):
        def exact_step(self, r, step):
            return r + self.normal_vol * step.dw(0)

    bond = mc.ZeroCouponBond(5.0)
    with pytest.raises(mc.InputError, match="needs a steps_per_year"):
        rates_only(Walk(0.02), discretization=mc.Exact()).price(bond)
    result = rates_only(Walk(0.02), discretization=mc.Exact(steps_per_year=16)).price(
        bond, paths=2**13
    )
    assert_agrees(result, np.exp(-0.15 + 0.02**2 * 5**3 / 6), max_stderr=5e-5)


def test_refusals():
    with pytest.raises(mc.InputError, match=r"gives nothing for \('A', 'rate'\)"):
        one_asset(short_rate=HULL_WHITE)
    with pytest.raises(mc.InputError, match="needs a pricer with a short_rate"):
        one_asset().price(mc.European("rate", mc.Call(0.0), 1.0))
    with pytest.raises(mc.InputError, match="short_rate="):
        one_asset(HULL_WHITE)
    with pytest.raises(mc.InputError, match="escrowed=False"):
        hybrid(HESTON, 0.0, asset=mc.Asset(100, dividends={0.5: 1.0}, escrowed=True))
    with pytest.raises(mc.InputError, match=r"exact_step method, and MyRate\(.*WeakOrder2"):
        rates_only(MyRate(0.01), discretization=mc.Exact()).price(mc.ZeroCouponBond(1.0))
    market = mc.Market(
        0.03,
        {n: mc.Asset(1) for n in "AB"},
        {("A", "B"): 0.9, ("A", "rate"): 0.9, ("B", "rate"): -0.9},
    )
    with pytest.raises(mc.InputError, match="smallest eigenvalue"):
        mc.MonteCarloPricer(market, dict.fromkeys("AB", HESTON), short_rate=HULL_WHITE)


def test_a_users_rate_that_leaves_the_curve_unread_warns():
    class Wandering(mc.DiffusionModel, mc.ShortRateModel):
        def initial_state(self, market):
            return 0.0, 0.0

        def price(self, t, x, market):
            return market.spot + x[0]

        def drift(self, t, x, market):
            return 0.0, self.price(t, x, market)

        def diffusion(self, t, x, market):
            return 0.002, 0.0

        def accrued(self, t, state):
            return state[1]

    class Following(Wandering):
        def price(self, t, x, market):
            return market.forward + x[0]

    def bond(model):
        pricer = mc.MonteCarloPricer(mc.Market(CURVE), {}, short_rate=model)
        return pricer.price(mc.ZeroCouponBond(5.0), paths=2**13)

    with pytest.warns(mc.InputWarning, match="Wandering does not reprice Market.rate"):
        bond(Wandering())
    convexity = np.exp(0.002**2 * 5**3 / 6)
    assert_agrees(bond(Following()), CURVE.discount(5.0) * convexity, max_stderr=1e-5)
