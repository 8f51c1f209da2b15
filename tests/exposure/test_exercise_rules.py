"""Exposure jumps at an exercise boundary, so it feels the rule's noise and its moves."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.exposure.induction import CREDIT, MARKET, Grid, losses, slope
from tests.support import assert_agrees, one_asset

EXERCISE, DATES = [0.5, 1.0, 1.5, 2.0], [0.25, 0.75, 1.25, 1.75]
PUT, FORWARD = mc.Bermudan("A", mc.Put(100), EXERCISE), mc.European("A", mc.Forward(100), 2.0)


def put_exposure(grid, exercise=EXERCISE, rights=1, forwards=0.0):
    return grid.netted(grid.put_states(exercise, DATES, rights), DATES, forwards)


def assert_slopes(book, exposure, method="adjoint", noise=(2e-4, 0.03, 0.1)):
    found = one_asset().exposure(book, DATES).sensitivities(cva=CREDIT)
    for name, most in zip(MARKET, noise, strict=True):
        assert found[name].diagnostics["method"] == method
        right = slope(lambda grid: losses(DATES) @ exposure(grid), name)
        assert_agrees(found[name], right, max_stderr=most)


def test_cva_sensitivities_follow_the_boundary():
    assert_slopes(PUT, put_exposure)


def test_the_jump_at_a_boundary_is_that_of_the_netted_book():
    assert_slopes({"put": PUT, "hedge": 0.5 * FORWARD}, lambda x: put_exposure(x, forwards=0.5))


def test_each_right_of_a_swing_has_its_boundary():
    dates = [0.3, 0.6, 0.9, 1.2, 1.5, 2.0]
    swing = mc.Swing("A", mc.Put(100), dates, rights=3)
    assert_slopes(swing, lambda x: put_exposure(x, dates, rights=3), noise=(6e-4, 0.08, 0.3))


@pytest.mark.slow
def test_boundaries_that_lie_close_together():
    dates = (np.arange(1, 41) / 20 - 0.01).tolist()
    assert_slopes(mc.Bermudan("A", mc.Put(100), dates), lambda x: put_exposure(x, dates))


def test_the_issuers_boundary():
    @attrs.frozen
    class Written(mc.Exercisable):
        """The put, as its writer sees it."""

        by_issuer = True

        def exercise_times(self):
            return EXERCISE

        def exercise_value(self, path, when):
            return path.spot("A", when) - 100

    assert_slopes(-1 * Written(), put_exposure, noise=(4e-4, 0.06, 0.2))


def test_a_knock_in_that_is_sure_leaves_the_boundary_as_it_is():
    assert_slopes(mc.Barrier(PUT, upper=1.0, knock="in", monitoring=[0.1]), put_exposure)


def test_a_correlation_that_only_the_jump_feels_beside_the_exposure():
    def exposure(correlation):
        market = mc.Market(0.05, {"A": mc.Asset(100), "B": mc.Asset(100)}, correlation=correlation)
        pricer = mc.MonteCarloPricer(market, dict.fromkeys("BA", mc.BlackScholes(0.2)))
        return pricer.exposure({"put": PUT, "other": mc.European("B", mc.Forward(110), 2.0)}, DATES)

    found = exposure(0.3).sensitivities(cva=CREDIT)["correlation[A, B]"]
    right = (exposure(0.5).cva(*CREDIT).value - exposure(0.1).cva(*CREDIT).value) / 0.4
    assert_agrees(found, right, max_stderr=0.03 * abs(right))


def test_a_swaption_that_lives_on_as_a_swap_needs_no_bump():
    book = {
        "option": mc.BermudanSwaption(range(1, 5), 0.04, notional=100),
        "swap": mc.Swap(range(5), 0.04, notional=60, payer=False),
    }

    def exposure(vol):
        pricer = mc.MonteCarloPricer(mc.Market(0.04), {}, short_rate=mc.HullWhite(0.05, vol))
        return pricer.exposure(book, [0.5, 1.5, 2.5, 3.5])

    found = exposure(0.01).sensitivities(cva=CREDIT)
    assert {x.diagnostics.get("method", "adjoint") for x in found.values()} == {"adjoint"}
    right = (exposure(0.011).cva(*CREDIT).value - exposure(0.009).cva(*CREDIT).value) / 0.002
    assert_agrees(found["short_rate.vol"], right, max_stderr=0.01 * right)


def test_a_rule_on_variables_that_nearly_repeat_keeps_its_precision():
    def exposure(rate):
        model = mc.G2((0.02, 0.5), (0.009, 0.01), -0.7)
        option = mc.BermudanSwaption(range(1, 6), 0.04, notional=1000)
        pricer = mc.MonteCarloPricer(mc.Market(rate), {}, short_rate=model)
        return pricer.exposure(option, [0.5, 1, 2, 3, 4.5], paths=2**14)

    right = (exposure(0.041).cva(*CREDIT).value - exposure(0.039).cva(*CREDIT).value) / 0.002
    assert_agrees(exposure(0.04).sensitivities(cva=CREDIT)["rate"], right, max_stderr=0.03 * right)


def test_a_rule_on_a_variance_near_zero_keeps_its_precision():
    def exposure(theta):
        return one_asset(mc.Heston(0.06, 1.5, theta, 0.5, -0.6)).exposure(PUT, DATES, paths=2**15)

    right = (exposure(0.065).cva(*CREDIT).value - exposure(0.055).cva(*CREDIT).value) / 0.01
    found = exposure(0.06).sensitivities(cva=CREDIT)["A.theta"]
    assert_agrees(found, right, max_stderr=0.03 * right)


def test_an_american_that_is_exercised_today_has_no_risk():
    put = mc.American("A", mc.Put(200), 1.0)
    found = one_asset().exposure(put, [0.5], paths=2**12).sensitivities(cva=CREDIT)["A.spot"]
    assert (found.value, found.stderr) == (0, 0)


def test_a_share_of_the_book_has_the_rules_noise():
    exposure = one_asset().exposure(
        {"put": PUT, "share": mc.European("A", mc.Forward(0), 2.0)}, DATES, paths=2**12
    )
    assert_agrees(exposure.shares["put"].epe[2], put_exposure(Grid())[2], max_stderr=0.3)


def test_wrong_way_sensitivities_without_a_link_are_the_plain_ones():
    exposure = one_asset().exposure(PUT, DATES, paths=2**14)
    linked = mc.WrongWay(vol=0.3, correlation={"A": 0.0})
    found = exposure.sensitivities(cva=CREDIT, fva=0.01, wrong_way=linked)["A.vol"]
    weights = losses(DATES) + 0.01 * np.diff(np.r_[0, DATES])
    right = slope(lambda grid: weights @ put_exposure(grid), "A.vol")
    assert_agrees(found, right, max_stderr=0.05 * right)


def test_workers_give_the_same_sensitivities():
    def figures(**options):
        terms = mc.Collateral(threshold=5, margin_period=0.04)
        exposure = one_asset(**options).exposure(PUT, DATES, paths=2**15, collateral=terms)
        return [(x.value, x.stderr) for x in exposure.sensitivities(cva=CREDIT).values()]

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert figures(workers=1) == figures(workers=2) == figures(executor=pool)


@pytest.mark.slow
def test_intervals_cover_the_truth_with_a_noisy_rule():
    put = mc.Bermudan("A", mc.Put(100), EXERCISE, method=mc.LongstaffSchwartz(paths=2**12))
    covered, right = [], put_exposure(Grid())[1:]
    for seed in range(100):
        results = one_asset(source=mc.Sobol(seed)).exposure(put, DATES[1:], paths=2**14).epe
        bounds = np.array([x.confidence_interval(0.95) for x in results]).T
        covered.append((bounds[0] < right) & (right < bounds[1]))
    assert 0.92 <= np.mean(covered) <= 0.98, np.mean(covered, axis=0)


@pytest.mark.slow
def test_intervals_of_sensitivities_cover_the_truth():
    right = {name: slope(lambda x: losses(DATES) @ put_exposure(x), name) for name in MARKET}
    runs = [
        one_asset(source=mc.Sobol(seed)).exposure(PUT, DATES, paths=2**14).sensitivities(cva=CREDIT)
        for seed in range(50)
    ]
    for name in MARKET:
        values, errors = np.array([(x[name].value, x[name].stderr) for x in runs]).T
        low, high = np.array([x[name].confidence_interval(0.95) for x in runs]).T
        assert np.mean((low < right[name]) & (right[name] < high)) >= 0.92
        assert np.median(errors) < 2 * values.std()


def test_a_call_on_a_share_with_no_dividend_is_never_exercised_early():
    call = mc.analytic.black_scholes(spot=100, strike=100, expiry=2, vol=0.2, rate=0.05)
    for found in one_asset().exposure(mc.American("A", mc.Call(100), 2.0), [1.0, 1.95]).epe:
        assert_agrees(found, call, max_stderr=0.02)
