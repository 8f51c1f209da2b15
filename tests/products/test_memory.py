"""Rules and conditional values see what a trade remembers, though nobody lists it."""

import math

import attrs
import numpy as np
import pytest

import mcframe as mc
from mcframe.contracts.splicing import Spliced
from tests.exposure.induction import PRICES, Grid, share_above
from tests.exposure.test_exercise_rules import DATES, assert_slopes
from tests.products.test_fit_errors import assert_greeks, today
from tests.support import assert_agrees, one_asset

QUARTERS = tuple(np.arange(1, 9) / 4)
PUT, CALL = np.maximum(100 - PRICES, 0), np.maximum(PRICES - 100, 0)


@attrs.frozen
class Callable(mc.Exercisable):
    inner: mc.Product
    by_issuer = True

    def exercise_times(self):
        return [0.6, 1.1]

    def exercise_value(self, path, when):
        return 9.0

    def coupons(self, path):
        return self.inner.cashflows(path)


CALLABLE_PUT = Callable(mc.Bermudan("A", mc.Put(100), QUARTERS))


def callable_put_states(grid, times):
    """The put keeps the rule that it would have alone."""
    alone = dict(zip(QUARTERS, grid.put_states(QUARTERS, QUARTERS), strict=True))

    def step(t, holding):
        if t not in QUARTERS:
            return [np.minimum(holding[0], 9)], [share_above(9 - holding[0])]
        stays = np.where(PUT > 0, share_above(alone[t][1][0] - PUT), 1)
        return [stays * holding[0] + (1 - stays) * PUT], [stays]

    return grid.states((*QUARTERS, 0.6, 1.1), step, times)


def test_an_issuer_does_not_call_a_put_that_has_been_exercised():
    def price(grid):
        return grid.netted(callable_put_states(grid, [0.1]), [0.1])[0]

    assert_greeks(CALLABLE_PUT, price, noise=(0.02, 0.012, 1.5, 4.0))


@pytest.mark.slow
def test_the_cva_sensitivities_of_a_rule_on_a_rule():
    def exposure(grid):
        return grid.netted(callable_put_states(grid, DATES), DATES)

    assert_slopes(CALLABLE_PUT, exposure, noise=(2e-4, 0.02, 0.05))


class KnockInNote(mc.Exercisable):
    """A callable note that takes the share's loss if that was ever below 85."""

    by_issuer = True

    def exercise_times(self):
        return QUARTERS[:-1]

    def exercise_value(self, path, when):
        return 100.0

    def coupons(self, path):
        lowest = np.min([path.spot("A", t) for t in QUARTERS], axis=0)
        yield from ((t, 2.5) for t in QUARTERS)
        yield 2.0, np.where(lowest < 85, np.minimum(path.spot("A", 2.0), 100), 100)


def note_price(grid):
    hits, hit, safe = share_above(85 - PRICES), 100 - PUT, 100 + 0 * PUT
    for t in QUARTERS[::-1]:
        hit, safe = (2.5 + np.minimum(x, 100 if t < 2 else np.inf) for x in (hit, safe))
        safe = hits * hit + (1 - hits) * safe
        if t > QUARTERS[0]:
            hit, safe = grid.back(hit, 0.25), grid.back(safe, 0.25)
    return today(grid, safe, 0.25)


def test_an_issuer_sees_a_knock_in():
    found = one_asset().price(KnockInNote(), paths=2**18)
    assert_agrees(found, note_price(Grid()), max_stderr=0.02)


@attrs.frozen
class Compound(mc.Product):
    """The right to pay 5 after a year for what another trade has still to pay."""

    inner: mc.Product

    def cashflows(self, path):
        later = [(t, x) for t, x in self.inner.cashflows(path) if t > 1]
        yield 1.0, np.maximum(path.conditional_value(1.0, later) - 5, 0)


def compound_price(states):
    (((alive,), (value,)),) = states
    return alive @ np.maximum(value - 5, 0)


def test_an_option_on_a_barrier_option():
    def price(grid):
        return compound_price(grid.call_states(100, QUARTERS, 95, [1.0]))

    barrier = mc.Barrier(mc.European("A", mc.Call(100), 2), lower=95, monitoring=QUARTERS)
    assert_greeks(Compound(barrier), price, noise=(0.04, 0.01, 1.0, 1.5))


def test_an_option_on_a_bermudan():
    def price(grid):
        return compound_price(grid.put_states(QUARTERS, [1.0]))

    product = Compound(mc.Bermudan("A", mc.Put(100), QUARTERS))
    assert_agrees(one_asset().price(product, paths=2**18), price(Grid()), max_stderr=0.01)


def test_an_option_on_an_average_that_has_begun():
    first, second = np.meshgrid(*2 * [np.linspace(-7, 7, 701)])
    chances = np.exp(-(first**2 + second**2) / 2)
    early, late = 100 * np.exp(
        0.015 * np.c_[1:3][..., None] + 0.02**0.5 * np.cumsum([first, second], 0)
    )
    terms = {"expiry": 1.0, "vol": 0.2, "rate": 0.05}
    value = mc.analytic.black_scholes(spot=late, strike=np.maximum(200 - early, 1e-9), **terms) / 2
    right = np.exp(-0.05) * np.average(np.maximum(value - 5, 0), weights=chances)

    class Average(mc.Product):
        def cashflows(self, path):
            yield 2.0, np.maximum((path.spot("A", 0.5) + path.spot("A", 2.0)) / 2 - 100, 0)

    assert_agrees(one_asset().price(Compound(Average())), right, max_stderr=0.01)


def test_a_decision_knows_whether_a_barrier_was_touched_between_dates():
    def call(spot):
        return mc.analytic.black_scholes(spot=spot, strike=100, expiry=1, vol=0.2, rate=0.05)

    alive = 1 - np.exp(-2 * np.log(100 / 90) * np.log(np.maximum(PRICES, 90) / 90) / 0.04)
    value = call(PRICES) - (90 / PRICES) ** 1.5 * call(90**2 / PRICES)
    option = today(Grid(), alive * np.maximum(value - 5, 0), 1.0)
    barrier = mc.Barrier(mc.European("A", mc.Call(100), 2), lower=90)
    assert_agrees(one_asset().price(Compound(barrier)), option, max_stderr=0.04)

    class CallableOnce(Callable):
        def exercise_times(self):
            return [1.0]

    capped = today(Grid(), alive * np.minimum(value, 9), 1.0)
    assert_agrees(one_asset().price(CallableOnce(barrier)), capped, max_stderr=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [mc.Plain(), mc.Conditional()])
def test_the_error_bar_of_a_price_allows_for_an_inner_rule(estimator):
    right = Grid().netted(callable_put_states(Grid(), [0.1]), [0.1])[0]
    for seed in range(4):
        pricer = one_asset(source=mc.Sobol(seed), estimator=estimator)
        assert_agrees(pricer.price(CALLABLE_PUT, paths=2**20), right, max_stderr=0.004)


def test_a_barrier_around_a_rule_on_a_rule():
    far = mc.Barrier(CALLABLE_PUT, upper=1e4, monitoring=QUARTERS)
    right = Grid().netted(callable_put_states(Grid(), [0.1]), [0.1])[0]
    assert_agrees(one_asset().price(far), right, max_stderr=0.03)


def test_a_rule_sees_what_only_its_next_exercises_remember():
    class Reset(mc.Exercisable):
        """A put struck at the price half a year before, but at 100 on its last date."""

        def exercise_times(self):
            return QUARTERS[2:]

        def exercise_value(self, path, when):
            strike = path.spot("A", when - 0.5) if when < 2 else 100
            return np.maximum(strike - path.spot("A", when), 0)

    class Listed(Reset):
        def regressors(self, path, when):
            return [path.spot("A", when - 0.25)]

    right = one_asset().price(Listed(), paths=2**20).value
    assert_agrees(one_asset().price(Reset()), right, max_stderr=0.02)


def test_a_known_discount_factor_stays_one_number():
    class Floater(KnockInNote):
        def coupons(self, path):
            yield from super().coupons(path)
            yield 2.0, 0 * math.log(path.discount(1.5) / path.discount(2.0))

    assert one_asset().price(Floater()).value == pytest.approx(
        one_asset().price(KnockInNote()).value
    )


def test_a_trade_that_fails_on_another_future_is_priced_with_a_warning():
    class Fussy(KnockInNote):
        def coupons(self, path):
            if isinstance(path, Spliced):
                raise ValueError("not these paths")
            return super().coupons(path)

    with pytest.warns(mc.AccuracyWarning, match="sees no memory"):
        assert one_asset().price(Fussy()).value == pytest.approx(note_price(Grid()), rel=1e-3)
