"""CVA sensitivities of trades that decide by conditional values, or pay them."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.exposure.induction import CREDIT, MARKET, PRICES, Grid, losses, share_above, slope
from tests.exposure.test_exercise_rules import DATES, EXERCISE, assert_slopes, put_exposure
from tests.support import assert_agrees, one_asset

CALL = np.maximum(PRICES - 100, 0)


def compared(value, holding):
    ends = value > np.maximum(holding, 0)
    return ends, 1.0 - ends


def compared_twice(value, holding):
    return value > np.maximum(holding, 0), 2 * np.maximum(holding, 0) >= 2 * value


def by_indicator(value, holding):
    ends = mc.indicator(value - holding.clip(0, None))
    return ends, 1.0 - ends


def by_argmax(value, holding):
    ends = np.argmax(np.stack([np.maximum(holding, 0), value]), axis=0)
    return ends, 1.0 - ends


@attrs.frozen
class OwnPut(mc.Product):
    decide: object = compared
    dates: tuple = tuple(EXERCISE)

    def cashflows(self, path):
        flows = []
        for t in self.dates[::-1]:
            value = np.maximum(100 - path.spot("A", t), 0)
            ends, lasts = self.decide(value, path.conditional_value(t, flows)) if flows else (1, 0)
            flows = [(t, value * ends), *((u, x * lasts) for u, x in flows)]
        return flows


@pytest.mark.parametrize("decide", [compared, compared_twice, by_indicator])
def test_a_rule_in_a_users_own_code_needs_no_bump(decide):
    assert_slopes(OwnPut(decide), put_exposure, noise=(6e-4, 0.08, 0.3))


@pytest.mark.slow
def test_a_rule_that_cannot_be_traced_is_fitted_again_under_bumps():
    assert_slopes(OwnPut(by_argmax), put_exposure, "bump", noise=(6e-4, 0.08, 0.3))


@pytest.mark.slow
def test_a_users_rule_on_many_dates_stays_precise():
    dates = tuple(np.arange(1, 41) / 20 - 0.01)
    assert_slopes(OwnPut(dates=dates), lambda x: put_exposure(x, dates), noise=(1e-3, 0.1, 0.3))


def test_a_class_that_fits_for_itself_is_fitted_again_under_bumps():
    @attrs.frozen
    class AtTheMean(mc.Product):
        strike: float = 0.0

        def fit(self, pilot):
            return AtTheMean(float(pilot(self, None).spot("A", 2.0).mean()))

        def cashflows(self, path):
            yield 2.0, np.maximum(path.spot("A", 2.0) - self.strike, 0)

    def exposure(grid):
        payoff = np.maximum(PRICES - grid.spot * np.exp(2 * grid.rate), 0)
        return np.full(len(DATES), grid.forward(None, 0, 2.0) @ payoff)

    found = one_asset().exposure(AtTheMean(), DATES).sensitivities(cva=CREDIT)["A.spot"]
    assert found.diagnostics["method"] == "bump"
    assert found.value == pytest.approx(
        slope(lambda x: losses(DATES) @ exposure(x), "A.spot"), rel=0.01
    )


def test_a_trigger_also_moves_the_exposure_before_it():
    class Triggered(mc.Product):
        def cashflows(self, path):
            call = np.maximum(path.spot("A", 2.0) - 100, 0)
            yield 2.0, call * (path.conditional_value(1.0, [(2.0, call)]) < 20)

    def exposure(grid):
        value = grid.back(CALL, 1.0)
        return np.full(len(DATES), grid.forward(None, 0, 1.0) @ (value * share_above(20 - value)))

    assert_slopes(Triggered(), exposure, noise=(2e-4, 0.02, 0.05))


def test_a_value_that_is_paid():
    class Compound(mc.Product):
        def cashflows(self, path):
            value = path.conditional_value(1.0, [(2.0, np.maximum(path.spot("A", 2.0) - 100, 0))])
            yield 1.0, np.where(value > 10, value - 10, 0.0)

    def exposure(grid):
        price = grid.forward(None, 0, 1.0) @ np.maximum(grid.back(CALL, 1.0) - 10, 0)
        return price * (np.array(DATES) < 1)

    assert_slopes(Compound(), exposure, noise=(5e-5, 0.003, 0.01))


@pytest.mark.slow
def test_a_rule_inside_another_trade():
    @attrs.frozen
    class Twice(mc.Product):
        inner: mc.Product

        def cashflows(self, path):
            return ((t, 2 * x) for t, x in self.inner.cashflows(path))

    product = Twice(mc.Bermudan("A", mc.Put(100), EXERCISE))
    assert_slopes(product, lambda x: 2 * put_exposure(x), noise=(6e-4, 0.08, 0.3))


@pytest.mark.slow
def test_a_rule_whose_exercise_pays_a_conditional_value():
    @attrs.frozen
    class IntoAForward(mc.Exercisable):
        """The put, with its payoff found as the value of a forward sale."""

        def exercise_times(self):
            return EXERCISE

        def exercise_value(self, path, when):
            sale = 100 * np.exp(0.05 * 0.5) - path.spot("A", when + 0.5)
            return np.maximum(path.conditional_value(when, [(when + 0.5, sale)]), 0)

    found = one_asset().exposure(IntoAForward(), DATES).sensitivities(cva=CREDIT)["A.vol"]
    assert found.diagnostics["method"] == "adjoint"
    assert_agrees(found, slope(lambda x: losses(DATES) @ put_exposure(x), "A.vol"), max_stderr=0.1)


QUARTERS = np.arange(1, 9) / 4
LATER = (QUARTERS[:-1] + 0.1).tolist()
BOND = mc.ConvertibleBond("A", 2, 1, conversion=QUARTERS, coupons={1: 2, 2: 2}, calls={1: 112})


PRECISE = dict(zip(MARKET, (5e-4, 0.03, 0.03), strict=True))
ROUGH = dict(zip(MARKET, (2e-3, 0.3, 0.25), strict=True))
"""Where it pays to convert early, the rule's noise is far the larger part."""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spread", "dividend_yield", "noise"), [(0, 0, PRECISE), (0.02, 0, PRECISE), (0, 0.01, ROUGH)]
)
def test_a_convertibles_sensitivities(spread, dividend_yield, noise):
    bond = attrs.evolve(BOND, credit_spread=spread)

    def cva(grid):
        return losses(LATER) @ grid.netted(grid.convertible_states(bond, LATER), LATER)

    exposure = one_asset(dividend_yield=dividend_yield).exposure(bond, LATER)
    assert_agrees(exposure.cva(*CREDIT), cva(Grid(dividend_yield=dividend_yield)), max_stderr=0.015)
    found = exposure.sensitivities(cva=CREDIT)
    for name, most in noise.items():
        assert found[name].diagnostics["method"] == "adjoint"
        assert_agrees(found[name], slope(cva, name, dividend_yield=dividend_yield), max_stderr=most)


@pytest.mark.slow
def test_intervals_cover_where_a_convertibles_boundary_is_flat():
    bond = attrs.evolve(BOND, credit_spread=0.02)

    def cva(grid):
        return losses(LATER) @ grid.netted(grid.convertible_states(bond, LATER), LATER)

    right, covered = {x: slope(cva, x, dividend_yield=0.03) for x in MARKET}, []
    for seed in range(12):
        pricer = one_asset(dividend_yield=0.03, source=mc.Sobol(seed))
        found = pricer.exposure(bond, LATER, paths=2**14).sensitivities(cva=CREDIT)
        bounds = {x: found[x].confidence_interval(0.95) for x in MARKET}
        covered += [low < right[x] < high for x, (low, high) in bounds.items()]
        assert found["rate"].stderr < 0.3 * abs(right["rate"])
    assert np.mean(covered) > 0.85


def test_a_credit_spread_discounts_a_convertibles_cash_from_each_date():
    times, bond = (
        np.array([1, 2.5, 4.99]),
        mc.ConvertibleBond("A", 5, 0, coupons={2: 5}, credit_spread=0.03),
    )
    right = 100 * np.exp(-0.08 * (5 - times)) + 5 * np.exp(-0.08) * (times < 2)
    assert [
        x.value for x in one_asset().exposure(2 * bond, times, paths=2**10).ee
    ] == pytest.approx(2 * right)


def test_that_holds_when_another_trade_pays_its_flows_late():
    @attrs.frozen
    class Late(mc.Product):
        inner: mc.Product

        def cashflows(self, path):
            return ((t + 0.005, x) for t, x in self.inner.cashflows(path))

    bond = mc.ConvertibleBond("A", 5, 0, conversion=[5], credit_spread=0.03)
    (found,) = one_asset().exposure(Late(bond), [3.5], paths=2**10).ee
    assert found.value == pytest.approx(100 * np.exp(-0.08 * 1.5 - 0.05 * 0.005))


def test_a_convertible_on_a_share_with_no_dividend_is_never_converted_early():
    call = mc.analytic.black_scholes(spot=100, strike=100, expiry=2, vol=0.2, rate=0.05)
    for found in one_asset().exposure(mc.ConvertibleBond("A", 2, 1), LATER).epe:
        assert_agrees(found, 100 * np.exp(-0.1) + call, max_stderr=0.02)


@pytest.mark.slow
def test_workers_give_the_same_sensitivities():
    def figures(**options):
        exposure = one_asset(**options).exposure(OwnPut(), DATES, paths=2**15)
        return [(x.value, x.stderr) for x in exposure.sensitivities(cva=CREDIT).values()]

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert figures(workers=1) == figures(workers=2) == figures(executor=pool)
