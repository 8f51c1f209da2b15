"""What a user's subclass overrides is what gets priced."""

import math
import pickle

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, one_asset

PUT = mc.American("A", mc.Put(100), 1.0)


def black(**changes):
    terms = {"spot": 100, "strike": 100, "expiry": 1, "rate": 0.05, "vol": 0.2} | changes
    return mc.analytic.black_scholes(**terms)


@attrs.frozen
class Borrow(mc.BlackScholes):
    borrow: float = 0.03

    def drift(self, t, x, market):
        return (market.carry - self.borrow) * x


class CevBorrow(mc.Cev):
    def drift(self, t, x, market):
        return (market.carry - 0.03) * x


class HestonBorrow(mc.Heston):
    def drift(self, t, x, market):
        own, variance = super().drift(t, x, market)
        return own - 0.03, variance


class SabrBorrow(mc.Sabr):
    def drift(self, t, x, market):
        return (market.carry - 0.03) * x[0], 0.0


@attrs.frozen(repr=False)
class LocalBorrow(mc.LocalVol):
    borrow: float = 0.03

    def drift(self, t, x, market):
        return super().drift(t, x, market) - self.borrow


BORROWERS = [
    Borrow(0.2),
    CevBorrow(0.2, 1.0),
    HestonBorrow(0.04, 1.0, 0.04, 0.0, 0.0),
    SabrBorrow(0.2, 1.0, 0.0, 0.0),
    LocalBorrow(lambda t, s: 0.2),
    mc.JumpDiffusion(Borrow(0.2), 0.0, mc.LognormalJumps(0.0, 0.1)),
]


@pytest.mark.parametrize("model", BORROWERS, ids=lambda x: type(x).__name__)
def test_a_drift_is_honoured(model):
    # Euler's default steps leave a bias of about 0.001.
    assert_agrees(
        one_asset(model).price(CALL), black(dividend_yield=0.03), max_stderr=0.005, slack=0.002
    )


@pytest.mark.parametrize(
    "model", [Borrow(0.2), LocalBorrow(lambda t, s: 0.2)], ids=["flat", "table"]
)
def test_a_subclasss_own_field_gets_its_greek_and_travels(model):
    greeks = one_asset(model).greeks(CALL, paths=2**14)
    slope = (black(dividend_yield=0.0301) - black(dividend_yield=0.0299)) / 0.0002
    assert_agrees(greeks.sensitivities["A.borrow"], slope, max_stderr=0.1, slack=0.03)
    bound = model.bind(one_asset().market, "A")
    assert pickle.loads(pickle.dumps(bound)).borrow == 0.03


def test_a_diffusion_is_honoured_by_barriers_too():
    class Doubled(mc.BlackScholes):
        def diffusion(self, t, x, market):
            return 2 * self.vol * x

    barrier = mc.Barrier(CALL, lower=90)
    expected = one_asset().price(barrier, paths=2**18)
    assert_agrees(
        one_asset(Doubled(0.1)).price(barrier), expected.value, max_stderr=0.02, slack=0.01
    )


@pytest.mark.parametrize("model", BORROWERS[::2], ids=lambda x: type(x).__name__)
def test_formulas_of_the_base_class_are_dropped(model):
    with pytest.raises(mc.InputError, match="log_characteristic"):
        mc.analytic.fourier_price(model, spot=100, strike=100, expiry=1, rate=0.05)


@pytest.mark.parametrize("base", [mc.Vasicek, mc.HullWhite, mc.Cir])
def test_a_short_rates_drift_is_honoured(base):
    class Rising(base):
        def drift(self, t, x, market):
            return 0.01

    model = Rising(0.5, 0.0) if base is mc.HullWhite else Rising(0.5, 0.03, 0.0)
    market = mc.Market(0.03, {"A": mc.Asset(1)}, correlation=0.0)
    pricer = mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.2)}, short_rate=model)
    assert pricer.price(mc.ZeroCouponBond(4.0), paths=64).value == pytest.approx(
        math.exp(-0.2), 1e-6
    )
    with pytest.raises(mc.InputError, match="no formula"):
        pricer.price(mc.Cap([1.0, 2.0], 0.03))


def test_an_equation_that_nothing_reads_is_refused_or_questioned():
    class Drifting(mc.Merton):
        def drift(self, t, x, market):
            return 0.0

    class Stepped(Borrow):
        def exact_step(self, x, step):
            return x * np.exp((step.market.carry - 0.05) * step.dt + 0.2 * step.dw(0))

        def default_scheme(self):
            return mc.Exact()

    class Changed(Stepped):
        def drift(self, t, x, market):
            return 0.0

    with pytest.raises(mc.InputError, match="does not read"):
        one_asset(Drifting(0.2, 0.1, 0.0, 0.1)).price(CALL)
    with pytest.warns(mc.InputWarning, match="override exact_step too"):
        one_asset(Changed(0.2)).price(CALL, paths=64)


def test_a_jump_laws_size_is_honoured():
    class Fixed(mc.LognormalJumps):
        def size(self, t, price, u):
            return 0 * u - 0.2

        def mean_size(self, t, price):
            return -0.2

    model = mc.JumpDiffusion(mc.BlackScholes(0.2), 1.0, Fixed(0.0, 0.5))
    expected = mc.analytic.fourier_price(
        mc.Merton(0.2, 1.0, math.log(0.8), 0.0), spot=100, strike=100, expiry=1, rate=0.05
    )
    assert_agrees(one_asset(model).price(CALL, paths=2**15), expected, max_stderr=0.1)


@pytest.mark.parametrize("base", [mc.Sobol, mc.Philox])
def test_a_sources_uniforms_are_honoured(base):
    class Median(base):
        def uniforms(self, paths, dimensions):
            return np.full((len(dimensions), len(paths)), 0.5)

    value = one_asset(source=Median()).price(CALL, paths=64).value
    assert value == pytest.approx(100 * math.expm1(0.03) * math.exp(-0.05))


def test_a_curves_discount_is_honoured():
    class Spread(mc.Curve):
        def discount(self, t):
            return super().discount(t) * math.exp(-0.01 * t)

    assert mc.Market(Spread.flat(0.04)).discount(2.0) == pytest.approx(math.exp(-0.1))


@pytest.mark.parametrize(
    ("base", "terms", "options"),
    [
        (mc.Barrier, (CALL,), {"lower": 90}),
        (mc.NoTouch, ("A", 1.0), {"lower": 90}),
        (mc.Autocallable, ("A", [1, 2]), {"initial": 100, "coupon": 0.05}),
        (mc.Bermudan, ("A", mc.Put(100), [0.5, 1.0]), {}),
        (mc.American, ("A", mc.Put(100), 1.0), {"dates": 16}),
    ],
)
def test_a_built_in_products_cashflows_can_be_extended(base, terms, options):
    class WithFee(base):
        def cashflows(self, path):
            yield from ((t, 2 * x) for t, x in super().cashflows(path))
            yield 0.0, -1.0

        def diagnostics(self):
            return {"fee": 1.0}

    plain, found = (one_asset().price(kind(*terms, **options)) for kind in (base, WithFee))
    assert_agrees(found, 2 * plain.value - 1, max_stderr=0.04, slack=8 * plain.stderr)
    assert found.diagnostics["fee"] == 1.0


@attrs.frozen
class Note(mc.Exercisable):
    by_issuer = True

    def exercise_times(self):
        return (0.5,)

    def exercise_value(self, path, when):
        return 100.0

    def cashflows(self, path):
        yield 1.0, 90.0


def test_an_exercisables_cashflows_are_its_coupons():
    assert one_asset().price(Note()).value == pytest.approx(90 * math.exp(-0.05))

    class Both(Note):
        def coupons(self, path):
            yield 1.0, 1.0

    with pytest.raises(mc.InputError, match="both cashflows and coupons"):
        one_asset().price(Both())


def test_regressors_add_to_the_price():
    class Distracted(mc.Bermudan):
        def regressors(self, path, when):
            return [mc.indicator(path.spot("A", 0.25) - 100)]

    terms = "A", mc.Straddle(100), [0.25, 0.5, 0.75, 1.0]
    pricer = one_asset(dividend_yield=0.08)
    plain = pricer.price(mc.Bermudan(*terms))
    assert_agrees(pricer.price(Distracted(*terms)), plain.value, max_stderr=0.01, slack=0.005)


def test_an_exercisable_may_hold_another():
    @attrs.frozen
    class Cancellable(mc.Exercisable):
        inner: mc.Product

        def exercise_times(self):
            return (0.1,)

        def exercise_value(self, path, when):
            return 0.0

        def coupons(self, path):
            return self.inner.cashflows(path)

    inner = mc.Bermudan("A", mc.Put(100), [0.5, 1.0])
    assert_agrees(
        one_asset().price(Cancellable(inner)),
        one_asset().price(inner).value,
        max_stderr=0.01,
        slack=0.005,
    )


def test_a_products_own_control_and_conditional_form_are_used():
    @attrs.frozen
    class Capped(mc.Product):
        def cashflows(self, path):
            yield 1.0, np.clip(path.spot("A", 1.0) - 100, 0, 1e6) + 0 * path.spot("A", 0.5)

        def known_controls(self, market, models):
            return [(CALL, BASE_CALL_VALUE)]

        def conditional_cashflows(self, path):
            forward = path.spot("A", 0.5) * math.exp(0.025)
            yield 1.0, mc.analytic.black(forward=forward, strike=100, variance=0.02)

    plain, controlled, conditioned = (
        one_asset(source=mc.Philox(), estimator=x).price(Capped())
        for x in (mc.Plain(), mc.ControlVariates(), mc.Conditional())
    )
    assert any("European(" in name for name in controlled.diagnostics["controls"])
    assert_agrees(controlled, BASE_CALL_VALUE, max_stderr=1e-3, slack=1e-9)
    assert_agrees(conditioned, BASE_CALL_VALUE, max_stderr=0.75 * plain.stderr)


def test_a_spent_generator_is_named():
    @attrs.frozen
    class Lazy(mc.Product):
        dates: object

        def cashflows(self, path):
            yield 1.0, sum(path.spot("A", t) for t in self.dates)

    with pytest.raises(mc.InputError, match="generator"):
        one_asset().price(Lazy(t / 4 for t in range(1, 5)))


def test_draws_are_read_only_and_the_error_says_what_to_write():
    class InPlace(mc.BlackScholes):
        def exact_step(self, x, step):
            z = step.normals[0]
            z *= 0.2
            return x * np.exp(z)

    with pytest.raises(mc.InputError, match="x = x - k"):
        one_asset(InPlace(0.2)).price(CALL)


@pytest.mark.parametrize("base", [mc.Vasicek, mc.HullWhite])
def test_a_short_rates_price_is_honoured(base):
    class Spread(base):
        def price(self, t, state, market):
            return super().price(t, state, market) + 0.01

    model = Spread(0.5, 0.0) if base is mc.HullWhite else Spread(0.5, 0.03, 0.0)
    bond = mc.MonteCarloPricer(mc.Market(0.03), {}, short_rate=model).price(
        mc.ZeroCouponBond(4.0), paths=64
    )
    assert bond.value == pytest.approx(math.exp(-0.16), 1e-6)
