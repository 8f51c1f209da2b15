import pickle

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.dynamics.by_hand import coarsened, expectation, order, run
from tests.support import CALL, MyCev, assert_agrees, cev_call, one_asset

KINDS = ["log", "square_root", "lamperti"]
NORMALS = np.random.default_rng(0).standard_normal((256, 1, 1000))
W = coarsened(NORMALS, 1)[0, 0]


@attrs.frozen
class Scalar(mc.DiffusionModel):
    a: object
    b: object

    def drift(self, t, x, market):
        return self.a(t, x)

    def diffusion(self, t, x, market):
        return self.b(t, x)


@pytest.mark.parametrize("inner", [mc.Euler(1), mc.Milstein(1), mc.WeakOrder2(1)])
@pytest.mark.parametrize(
    ("kind", "model", "exact", "within"),
    [
        ("log", MyCev(0.3, 1.0), np.exp(0.3 * W - 0.045), 1e-7),
        (
            "square_root",
            Scalar(lambda t, x: 0.01, lambda t, x: 0.2 * x**0.5),
            (1 + W / 10) ** 2,
            1e-7,
        ),
        ("lamperti", MyCev(0.3, 1.0), np.exp(0.3 * W - 0.045), 1e-4),
        (
            "lamperti",
            Scalar(lambda t, x: x / 8, lambda t, x: np.sqrt(1 + x * x) / 2),
            np.sinh(np.arcsinh(1) + W / 2),
            1e-3,
        ),
    ],
)
def test_exact_where_the_new_variable_is_brownian(kind, model, exact, within, inner):
    x = run(mc.ChangeOfVariable(kind, inner), model, coarsened(NORMALS, 4))
    np.testing.assert_allclose(x, exact, rtol=within, atol=within)


def test_lamperti_gives_euler_strong_order_one():
    model, steps = (
        Scalar(lambda t, x: 1 - x, lambda t, x: 0.5 + 0.3 * np.sin(2 * x)),
        [4, 8, 16, 32],
    )
    fine, scheme = run(mc.Milstein(1), model, NORMALS), mc.ChangeOfVariable("lamperti", mc.Euler(1))
    errors = [np.mean(np.abs(run(scheme, model, coarsened(NORMALS, n)) - fine)) for n in steps]
    assert order(steps, errors) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_weak_order_two_is_kept_when_coefficients_depend_on_time(kind):
    model = Scalar(lambda t, x: t * (2 - x), lambda t, x: 0.2 * (1 + t) * x)
    scheme, steps = mc.ChangeOfVariable(kind, mc.WeakOrder2(1)), [32, 64, 128]
    grid = np.geomspace(0.05, 30, 40)
    means = [expectation(scheme, model, np.array, 1.0, grid, n) for n in steps]
    assert order(steps, np.array(means) - (2 - np.exp(-0.5))) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_cev_price(kind):
    pricer = one_asset(MyCev(2.0, 0.5), discretization=mc.ChangeOfVariable(kind, mc.WeakOrder2(8)))
    assert_agrees(pricer.price(CALL, paths=2**15), cev_call(sigma=2.0, beta=0.5), max_stderr=0.002)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("inner", [mc.Euler, mc.Milstein, mc.WeakOrder2])
def test_converges_where_a_quarter_of_the_paths_reach_zero(kind, inner):
    exact = cev_call(sigma=12.0, beta=0.5)
    coarse, fine = (
        one_asset(MyCev(12.0, 0.5), discretization=mc.ChangeOfVariable(kind, inner(steps))).price(
            CALL, paths=2**13
        )
        for steps in (8, 64)
    )
    assert coarse.value == pytest.approx(exact, rel=0.1)
    assert_agrees(fine, exact, max_stderr=0.1, slack=abs(coarse.value - exact) / 3)


def test_the_log_keeps_prices_from_turning_negative():
    plain, logs = (
        one_asset(MyCev(12.0, 0.5), discretization=scheme).simulate([1.0])["A"]
        for scheme in (mc.Euler(8), mc.ChangeOfVariable("log", mc.Euler(8)))
    )
    assert plain.min() < 0 <= logs.min()


@pytest.mark.parametrize("kind", KINDS)
def test_second_variable_of_heston(kind):
    scheme = mc.ChangeOfVariable(kind, mc.Euler(64), variable=1)
    pricer = one_asset(mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5), discretization=scheme)
    assert_agrees(pricer.price(CALL, paths=2**15), 10.30086, max_stderr=0.02)


@attrs.frozen
class TwoLoadings(mc.DiffusionModel):
    factors = 2

    def factor_correlation(self):
        return (1, 0.5), (0.5, 1)

    def drift(self, t, x, market):
        return market.carry * x

    def diffusion(self, t, x, market):
        return 0.1 * x, 0.2 * x


def test_log_of_a_variable_on_two_correlated_factors():
    pricer = one_asset(TwoLoadings(), discretization=mc.ChangeOfVariable("log", mc.Euler(1)))
    exact = mc.analytic.black_scholes(spot=100, strike=100, rate=0.05, vol=0.07**0.5, expiry=1)
    assert_agrees(pricer.price(CALL), exact, max_stderr=0.005)


@pytest.mark.parametrize("kind", KINDS)
def test_no_volatility(kind):
    pricer = one_asset(MyCev(0.0, 1.0), discretization=mc.ChangeOfVariable(kind, mc.WeakOrder2(32)))
    assert pricer.simulate([1.0], paths=4)["A"] == pytest.approx(100 * np.exp(0.05), rel=1e-7)


@pytest.mark.parametrize(
    ("model", "scheme", "message"),
    [
        (mc.BlackScholes(0.2), mc.ChangeOfVariable("log", mc.Exact()), "only drift and diffusion"),
        (MyCev(2, 0.5), mc.ChangeOfVariable("log", mc.Euler(4), variable=1), "must be below 1"),
        (TwoLoadings(), mc.ChangeOfVariable("lamperti", mc.Euler(4)), "loadings on several"),
        (TwoLoadings(), mc.ChangeOfVariable("log", mc.Milstein(4)), "Levy areas"),
        (
            mc.Heston(0.04, 1, 0.04, 0.3, 0),
            mc.ChangeOfVariable("log", mc.Euler(4)),
            "never negative",
        ),
    ],
)
def test_refusals(model, scheme, message):
    with pytest.raises(mc.InputError, match=message):
        one_asset(model, spot=0.5, discretization=scheme).price(CALL)


def test_takes_its_steps_and_orders_from_the_inner_scheme():
    scheme = pickle.loads(pickle.dumps(mc.ChangeOfVariable("log", mc.WeakOrder2(4, min_steps=6))))
    assert (scheme.weak_order, scheme.strong_order) == (2, 0.5)
    assert one_asset(discretization=scheme).price(CALL, paths=64).diagnostics["steps"] == 6
    with pytest.raises(mc.InputError, match=r"ChangeOfVariable\.kind must be one of"):
        mc.ChangeOfVariable("sqrt", mc.Euler(4))
