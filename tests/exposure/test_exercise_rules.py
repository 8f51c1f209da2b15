"""Exposure jumps at an exercise boundary, so it feels the rule's noise and its moves."""

import functools

import numpy as np
import pytest
from scipy.stats import norm

import mcframe as mc
from tests.support import assert_agrees, one_asset

EXERCISE, DATES = [0.5, 1.0, 1.5, 2.0], [0.25, 0.75, 1.25, 1.75]
PUT, LOSSES = (
    mc.Bermudan("A", mc.Put(100), EXERCISE),
    -0.6 * np.diff(np.exp(-0.02 * np.r_[0, DATES])),
)


@functools.cache
def by_induction(spot=100.0, vol=0.2, rate=0.05):
    """The discounted exposure at each date, on a grid of log prices."""
    x, width = np.linspace(np.log(100) - 2, np.log(100) + 2, 1601, retstep=True)

    def moves(start):
        return width * norm.pdf(x, np.c_[start] + (rate - vol**2 / 2) / 2, vol / 2**0.5)

    step, payoff = moves(x) * np.exp(-rate / 2), np.maximum(100 - np.exp(x), 0)
    holding = [np.zeros(x.size)]
    for _ in EXERCISE[1:]:
        holding.insert(0, step @ np.maximum(payoff, holding[0]))
    alive = moves([np.log(spot)])[0] * np.exp(-rate / 2)
    exposures = []
    for held in holding:
        exposures.append(alive @ np.maximum(payoff, held))
        gain = held - payoff  # The boundary's own cell is shared out.
        share = np.clip(0.5 + gain / (np.abs(np.gradient(gain)) + 1e-300), 0, 1)
        alive = (alive * share) @ step
    return np.array(exposures)


@pytest.fixture(scope="module")
def sensitivities():
    return one_asset().exposure(PUT, DATES).sensitivities(cva=(0.02, 0.4))


@pytest.mark.parametrize(
    ("name", "field", "level"),
    [("A.spot", "spot", 100), ("A.vol", "vol", 0.2), ("rate", "rate", 0.05)],
)
def test_cva_sensitivities_follow_the_boundary(sensitivities, name, field, level):
    up, down = (LOSSES @ by_induction(**{field: level * x}) for x in (1.01, 0.99))
    right, found = (up - down) / (0.02 * level), sensitivities[name]
    assert found.diagnostics["method"] == "bump"
    assert_agrees(found, right, max_stderr=0.05 * abs(right))


def test_an_input_that_no_rule_feels_stays_adjoint():
    market = mc.Market(0.05, {"A": mc.Asset(100), "B": mc.Asset(100)}, correlation=0.0)
    pricer = mc.MonteCarloPricer(market, dict.fromkeys("AB", mc.BlackScholes(0.2)))
    book = {"put": PUT, "share": mc.European("B", mc.Forward(0), 2.0)}
    exposure = pricer.exposure(book, DATES, paths=2**12)
    found = exposure.sensitivities(cva=(0.02, 0.4))["B.spot"]
    assert found.diagnostics["method"] == "adjoint"
    assert_agrees(found, LOSSES.sum(), max_stderr=1e-4)
    assert_agrees(exposure.shares["put"].epe[2], by_induction()[2], max_stderr=0.3)


def test_wrong_way_sensitivities_without_a_link_are_the_plain_ones():
    exposure, terms = one_asset().exposure(PUT, DATES, paths=2**13), (0.02, 0.4)
    linked = mc.WrongWay(vol=0.3, correlation={"A": 0.0})
    found = exposure.sensitivities(cva=terms, fva=0.01, wrong_way=linked)["A.vol"]
    weights = LOSSES + 0.01 * np.diff(np.r_[0, DATES])
    right = weights @ (by_induction(vol=0.202) - by_induction(vol=0.198)) / 0.004
    assert_agrees(found, right, max_stderr=0.05 * right)


@pytest.mark.slow
def test_intervals_cover_the_truth_with_a_noisy_rule():
    put = mc.Bermudan("A", mc.Put(100), EXERCISE, method=mc.LongstaffSchwartz(paths=2**12))
    covered = []
    for seed in range(100):
        results = one_asset(source=mc.Sobol(seed)).exposure(put, DATES[1:], paths=2**14).epe
        bounds = np.array([x.confidence_interval(0.95) for x in results]).T
        covered.append((bounds[0] < by_induction()[1:]) & (by_induction()[1:] < bounds[1]))
    assert 0.92 <= np.mean(covered) <= 0.98, np.mean(covered, axis=0)
