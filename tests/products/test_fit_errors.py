"""Trades whose price feels a fit: one that is paid, sets off a trigger, or is another's rule."""

import attrs
import numpy as np
import pytest
from scipy.stats import norm

import mcframe as mc
from tests.exposure.induction import MARKET, PRICES, Grid, share_above, slope
from tests.support import assert_agrees, one_asset

CALL = np.maximum(PRICES - 100, 0)


def today(grid, value, t):
    return grid.forward(None, 0, t) @ value


def assert_greeks(product, price, noise, paths=2**16, **market):
    greeks = one_asset(**market).greeks(product, paths=paths)
    found = greeks.price, *(greeks.sensitivities[name] for name in MARKET)
    right = price(Grid(**market)), *(slope(price, name, **market) for name in MARKET)
    for own, expected, most in zip(found, right, noise, strict=True):
        assert_agrees(own, expected, max_stderr=most)


@attrs.frozen
class OnACall(mc.Product):
    """Pays a function of a one-year call's payoff, and of its value after half a year."""

    pays: object

    def cashflows(self, path):
        call = np.maximum(path.spot("A", 1.0) - 100, 0)
        yield 1.0, self.pays(call, path.conditional_value(0.5, [(1.0, call)]))


def test_a_value_that_is_paid_only_if_later_prices_say_so():
    def price(grid):
        strikes = 100 + np.maximum(grid.back(CALL, 0.5), 0)
        terms = {"expiry": 0.5, "vol": grid.vol, "rate": grid.rate}
        return today(grid, mc.analytic.black_scholes(spot=PRICES, strike=strikes, **terms), 0.5)

    product = OnACall(lambda call, value: np.maximum(call - value, 0))
    assert_greeks(product, price, noise=(2e-3, 1e-3, 0.1, 0.2))


@pytest.mark.parametrize(
    "is_below",
    [lambda x: x < 12, lambda x: mc.indicator(12 - x), lambda x: np.asarray(x) < 12],
    ids=["comparison", "indicator", "out of sight"],
)
def test_a_trade_that_is_cancelled_when_its_own_value_is_high(is_below):
    def price(grid):
        value = grid.back(CALL, 0.5)
        return today(grid, value * share_above(12 - value), 0.5)

    product = OnACall(lambda call, value: call * is_below(value))
    assert_greeks(product, price, noise=(0.02, 0.005, 1.0, 1.5), paths=2**19)


def test_a_value_that_is_changed_through_a_mask():
    def floored(call, value):
        value = value.copy()
        value[value < 0] = 0
        return value

    def price(grid):
        return today(grid, CALL, 1.0) * np.exp(-0.5 * grid.rate)

    assert_greeks(OnACall(floored), price, noise=(2e-3, 2e-4, 0.02, 0.05))


def test_a_value_that_goes_through_scipy():
    product = OnACall(lambda call, value: call * norm.cdf(value / 10))

    def price(grid):
        value = grid.back(CALL, 0.5)
        return today(grid, value * norm.cdf(value / 10), 0.5)

    assert_greeks(product, price, noise=(0.005, 0.003, 0.3, 0.5))


def test_the_value_of_a_known_amount_moves_with_the_rate():
    class Prepaid(mc.Product):
        def cashflows(self, path):
            yield 1.0, path.conditional_value(1.0, [(3.0, 100.0)]) + 0 * path.spot("A", 1.0)

    assert one_asset().greeks(Prepaid()).rho.value == pytest.approx(-300 * np.exp(-0.15), rel=1e-4)


@pytest.mark.slow
def test_a_credit_spread_moves_a_convertibles_greeks_through_its_boundaries():
    dates, calls = np.arange(1, 13) / 4, {1: 104, 1.5: 104, 2: 102}
    bond = mc.ConvertibleBond("A", 3, 1, conversion=dates, calls=calls, credit_spread=0.04)

    def price(grid):
        return grid.netted(grid.convertible_states(bond, [0.001]), [0.001])[0]

    assert_greeks(bond, price, noise=(0.04, 0.01, 1.2, 2.5), dividend_yield=0.04)


@attrs.frozen
class Capped(mc.Product):
    """Its holder exercises as if there were no cap."""

    inner: mc.Product

    def cashflows(self, path):
        return ((t, np.minimum(x, 12.0)) for t, x in self.inner.cashflows(path))


def test_greeks_follow_the_rule_of_a_trade_that_another_holds():
    payoff = np.maximum(100 - PRICES, 0)

    def price(grid):
        capped, value = np.minimum(payoff, 12), payoff
        for _ in range(3):
            holding, capped = grid.back(value, 0.5), grid.back(capped, 0.5)
            taken = share_above(payoff - holding) * (payoff > 0)
            capped = capped + taken * (np.minimum(payoff, 12) - capped)
            value = np.maximum(payoff, holding)
        return today(grid, capped, 0.5)

    greeks = one_asset().greeks(Capped(mc.Bermudan("A", mc.Put(100), [0.5, 1.0, 1.5, 2.0])))
    for name, most in zip(MARKET, (0.01, 0.7, 1.5), strict=True):
        assert_agrees(greeks.sensitivities[name], slope(price, name), max_stderr=most)


@pytest.mark.slow
def test_a_wrapper_that_only_scales_keeps_the_precision_of_its_part():
    @attrs.frozen
    class Ten(mc.Product):
        inner: mc.Product

        def cashflows(self, path):
            yield from ((t, 10 * x) for t, x in self.inner.cashflows(path))
            yield 0.5, -60.0

    put = mc.American("A", mc.Put(100), 1.0)
    right = 10 * one_asset().greeks(put).vega["A"].value
    assert_agrees(one_asset().greeks(Ten(put)).vega["A"], right, max_stderr=0.01 * right)


@attrs.frozen
class Floored(mc.Product):
    inner: mc.Product

    def cashflows(self, path):
        return ((t, np.clip(x, 0, 60)) for t, x in self.inner.cashflows(path))


def test_a_trade_that_holds_an_american_sees_the_flows_of_one_rule():
    put = mc.American("A", mc.Put(100), 1.0)
    right = one_asset().price(put).value
    assert one_asset().price(Floored(put)).value == pytest.approx(right, rel=0.005)
