import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import CALL, MyCev, assert_agrees, cev_call, one_asset

STEPS = np.array([8, 16, 32, 64])


@attrs.frozen
class MyGbm(mc.DiffusionModel):
    vol: float

    def drift(self, t, x, market):
        return market.carry * x

    def diffusion(self, t, x, market):
        return self.vol * x


@attrs.frozen
class MyLogGbm(mc.DiffusionModel):
    def initial_state(self, market):
        return np.log(market.spot)

    def price(self, t, state, market):
        return np.exp(state)

    def drift(self, t, x, market):
        return market.carry - 0.02

    def diffusion(self, t, x, market):
        return 0.2


@attrs.frozen
class MyHeston(mc.DiffusionModel):
    factors = 2

    def initial_state(self, market):
        return market.spot, 0.04

    def factor_correlation(self):
        return [[1, -0.5], [-0.5, 1]]

    def drift(self, t, x, market):
        return market.carry * x[0], 1.2 * (0.04 - np.maximum(x[1], 0))

    def diffusion(self, t, x, market):
        vol = np.sqrt(np.maximum(x[1], 0))
        return vol * x[0], 0.3 * vol


def final_prices(model, scheme, paths=2**14, **options):
    pricer = one_asset(model, discretization=scheme, **options)
    return pricer.simulate([1.0], paths=paths)["A"][:, 0]


def order(errors):
    return -np.polyfit(np.log(STEPS), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize("model", [mc.BlackScholes(0.4), MyGbm(0.4)], ids=["given", "found"])
@pytest.mark.parametrize("scheme", [mc.Euler, mc.Milstein])
def test_strong_order(scheme, model):
    # The bridge fixes the end of the Brownian path first, so every grid shares it.
    exact = final_prices(mc.BlackScholes(0.4), mc.Exact())
    errors = [np.sqrt(np.mean((final_prices(model, scheme(n)) - exact) ** 2)) for n in STEPS]
    assert order(errors) == pytest.approx({mc.Euler: 0.5, mc.Milstein: 1.0}[scheme], abs=0.05)


@pytest.mark.parametrize("scheme", [mc.Euler, mc.Milstein])
def test_weak_order_is_one(scheme):
    square = mc.European("A", lambda s: (s / 100) ** 2, 1.0)
    results = [one_asset(rate=0.5, discretization=scheme(n)).price(square) for n in STEPS]
    biases = [result.value - np.exp(0.5 + 0.04) for result in results]
    assert all(r.stderr < 0.02 * abs(bias) for r, bias in zip(results, biases, strict=True))
    assert order(biases) == pytest.approx(1.0, abs=0.06)


@pytest.mark.parametrize("scheme", [None, mc.Milstein(128)])
@pytest.mark.parametrize(("sigma", "beta"), [(2.0, 0.5), (0.8, 0.7)])
def test_the_users_cev_model_matches_schroders_formula(scheme, sigma, beta):
    result = one_asset(MyCev(sigma, beta), discretization=scheme).price(CALL)
    assert_agrees(result, cev_call(sigma=sigma, beta=beta), max_stderr=0.003, slack=0.005)


def test_a_change_of_variable_makes_euler_exact():
    result = one_asset(MyLogGbm(), discretization=mc.Euler(1)).price(CALL)
    assert result.value == pytest.approx(one_asset().price(CALL).value, rel=1e-12)


def test_a_users_two_factor_model():
    assert_agrees(one_asset(MyHeston()).price(CALL), 10.30086, max_stderr=0.01, slack=0.005)


def test_a_short_trade_still_gets_enough_steps_by_default():
    week = mc.European("A", mc.Call(100), 7 / 365)
    assert one_asset(MyGbm(0.2)).price(week, paths=16).diagnostics["steps"] == 64
    assert one_asset(discretization=mc.Euler(64)).price(CALL, paths=16).diagnostics["steps"] == 64


def broken(**methods):
    return type("Broken", (MyGbm,), methods)(0.2)


def scale_in_place(self, t, x, market):
    x *= 0.2
    return x


@pytest.mark.parametrize(
    ("model", "scheme", "message"),
    [
        (MyGbm(0.2), mc.Exact(), "exact_step"),
        (MyGbm(0.2), mc.QuadraticExponential(8), "needs a Heston"),
        (broken(diffusion=scale_in_place), None, "Broken writes into"),
        (broken(diffusion=lambda s, t, x, m: 0.2 * np.max(x, 0)), None, "Broken mixes paths"),
        (broken(diffusion=lambda s, t, x, m: 0.2 * x[:, None]), None, "Broken: .*shape"),
        (broken(initial_state=lambda s, m: np.log(m.spot)), None, "must be the spot"),
        (broken(factors=2), None, "uses only 1"),
        (
            type("OneFactor", (MyHeston,), {"factors": 1, "factor_correlation": lambda s: None})(),
            None,
            "set factors = 2",
        ),
    ],
)
def test_a_model_that_cannot_work_is_refused_with_the_reason(model, scheme, message):
    with pytest.raises(mc.InputError, match=message):
        one_asset(model, discretization=scheme).price(CALL)


def test_nan_in_a_model_is_not_hidden_by_a_digital():
    model = broken(diffusion=lambda s, t, x, m: 30 * np.sqrt(x))
    with pytest.raises(mc.SimulationError, match="price of nan"):
        one_asset(model).price(mc.European("A", lambda s: np.where(s > 100, 1.0, 0.0), 1.0))
