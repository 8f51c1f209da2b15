"""Correlations and quantos reach the shock that moves a user's price."""

import math

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import CALL, assert_agrees, one_asset

PAIR = mc.Market(0.05, {"A": mc.Asset(100), "B": mc.Asset(100)}, correlation=0.8)


def exchange(forward, variance, covariance, expiry):
    """Margrabe's value of A for B, where B is lognormal with a volatility of 25%."""
    total = variance + 0.0625 * expiry - 2 * covariance
    other = 100 * math.exp(0.05 * expiry)
    return math.exp(-0.05 * expiry) * mc.analytic.black(
        forward=forward, strike=other, variance=total
    )


def spread_under(model, expiry):
    pricer = mc.MonteCarloPricer(PAIR, {"A": model, "B": mc.BlackScholes(0.25)})
    return pricer, mc.European(mc.Spread("A", "B"), mc.Call(0), expiry)


@attrs.frozen
class PriceSecond(mc.DiffusionModel):
    vol: float = 0.2
    factors = 2

    def initial_state(self, market):
        return 0.0, np.log(market.spot)

    def price(self, t, x, market):
        return np.exp(x[1])

    def drift(self, t, x, market):
        return 0.0, market.carry - self.vol**2 / 2

    def diffusion(self, t, x, market):
        return 1.0, self.vol

    def factor_correlation(self):
        return [[1, -0.6], [-0.6, 1]]


@attrs.frozen
class Mixed(mc.Model):
    vol: float = 0.2
    weights: tuple = attrs.field(default=(-0.6, 0.8), metadata={"parameter": False})
    factors = 2

    def default_scheme(self):
        return mc.Exact()

    def price_volatility(self, t, x, market):
        return self.vol * x

    def exact_step(self, x, step):
        shock = sum(weight * step.dw(k) for k, weight in enumerate(self.weights))
        return x * np.exp((step.market.carry - self.vol**2 / 2) * step.dt + self.vol * shock)


@attrs.frozen
class Schwartz(mc.Model):
    speed: float = 3.0
    sigma: float = 0.6

    def default_scheme(self):
        return mc.Exact()

    def price_volatility(self, t, x, market):
        return self.sigma * x

    def exact_step(self, x, step):
        kept = np.exp(-self.speed * step.dt)
        deviation = self.sigma * np.sqrt((1 - kept * kept) / (2 * self.speed))
        return np.exp(np.log(x) * kept + 4.7 * (1 - kept) + deviation * step.normals[0])

    def law(self, t):
        """The mean and variance of the log, and its covariance with the Brownian motion."""
        kept = math.exp(-self.speed * t)
        variance = self.sigma**2 * (1 - kept * kept) / (2 * self.speed)
        return (
            math.log(100) * kept + 4.7 * (1 - kept),
            variance,
            self.sigma * (1 - kept) / self.speed,
        )


@pytest.mark.parametrize(
    "model", [PriceSecond(), Mixed(), Mixed(weights=(0, 1)), Mixed(weights=(-1, 0))]
)
def test_the_correlation_is_the_prices_wherever_its_shock_is(model):
    pricer, option = spread_under(model, 1.0)

    def value(vol):
        return exchange(100 * math.exp(0.05), vol * vol, 0.8 * vol * 0.25, 1.0)

    greeks = pricer.greeks(option, paths=2**15, inputs=["A.vol"])
    assert_agrees(greeks.price, value(0.2), max_stderr=0.02)
    assert_agrees(greeks.vega["A"], (value(0.2001) - value(0.1999)) / 0.0002, max_stderr=0.3)


@pytest.mark.parametrize("speed", [0.3, 3.0, 12.0])
def test_an_exact_mean_reverting_step_takes_the_steps_that_the_joint_law_needs(speed):
    pricer, option = spread_under(model := Schwartz(speed), 2.0)
    mean, variance, loading = model.law(2.0)
    expected = exchange(math.exp(mean + variance / 2), variance, 0.8 * 0.25 * loading, 2.0)
    assert_agrees(pricer.price(option), expected, max_stderr=0.03)
    assert one_asset(model).price(CALL, paths=64).diagnostics["steps"] == 1


def test_bias_measures_a_users_exact_step():
    class NotQuite(mc.BlackScholes):
        def exact_step(self, x, step):
            return x * (1 + step.market.carry * step.dt + self.vol * step.dw(0))

    model = NotQuite(0.2)
    bias = one_asset(model, discretization=mc.Exact(steps_per_year=8)).bias(CALL, paths=2**18)
    error = (
        one_asset(model, discretization=mc.Exact(steps_per_year=8)).price(CALL, paths=2**20).value
        - 10.450584
    )
    assert abs(error) > 0.01
    assert_agrees(bias, error, max_stderr=0.002, slack=0.2 * abs(error))
    assert "exact" in one_asset(Mixed()).bias(CALL).notes[0]


def quanto(model):
    asset = mc.Asset(100, quanto=mc.Quanto(0.0, fx_vol=0.1, correlation=0.5))
    return mc.MonteCarloPricer(mc.Market(0.0, {"A": asset}), {"A": model})


def test_a_quanto_of_a_price_that_can_be_negative():
    @attrs.frozen
    class Displaced(mc.DiffusionModel):
        def drift(self, t, x, market):
            return market.carry * x

        def diffusion(self, t, x, market):
            return 0.15 * (x + 100)

    expected = mc.analytic.black(
        forward=200 * math.exp(-0.0075 * 5), strike=200, variance=0.15**2 * 5
    )
    result = quanto(Displaced()).price(mc.European("A", mc.Call(100), 5.0))
    assert_agrees(result, expected, max_stderr=0.01, slack=0.005)


def test_a_quanto_of_a_model_that_ignores_the_carry():
    mean, variance, loading = Schwartz().law(1.0)
    forward = quanto(Schwartz()).price(mc.European("A", mc.Forward(0), 1.0))
    assert_agrees(forward, math.exp(mean + variance / 2 - 0.05 * loading), max_stderr=0.01)


@pytest.mark.parametrize("model", [PriceSecond(), Mixed()])
def test_a_quanto_of_a_model_with_several_factors(model):
    forward = quanto(model).price(mc.European("A", mc.Forward(0), 1.0))
    assert_agrees(forward, 100 * math.exp(-0.01), max_stderr=0.01, slack=0.01)


@attrs.frozen
class SignedVol(mc.DiffusionModel):
    """A volatility that is a Brownian motion, and often negative."""

    price_at: int
    factors = 2

    def ordered(self, price, vol):
        return (vol, price) if self.price_at else (price, vol)

    def initial_state(self, market):
        return self.ordered(np.log(market.spot), 0.1)

    def price(self, t, x, market):
        return np.exp(x[self.price_at])

    def drift(self, t, x, market):
        return self.ordered(market.carry - x[1 - self.price_at] ** 2 / 2, 0.0)

    def diffusion(self, t, x, market):
        return self.ordered(x[1 - self.price_at], 0.3)


@pytest.mark.parametrize("price_at", [0, 1])
def test_a_coefficient_that_changes_sign_keeps_its_brownian_motion(price_at):
    class Covariance(mc.Product):
        def cashflows(self, path):
            a, b = (np.log(path.spot(name, 1.0) / 100) for name in "AB")
            yield 1.0, a * (b - 0.05 + 0.25**2 / 2) / path.discount(1.0)

    result = spread_under(SignedVol(price_at), 1.0)[0].price(Covariance(), paths=2**14)
    assert_agrees(result, 0.8 * 0.1 * 0.25, max_stderr=5e-4)
