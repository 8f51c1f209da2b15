import attrs
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.special import ndtr

import mcframe as mc
from tests.estimators.cases import (
    ASIAN,
    HESTON,
    SOURCES,
    asian_value,
    assert_same_mean,
    black,
    black_scholes,
    name,
    philox,
)
from tests.support import CALL, MyCev, assert_agrees, cev_call, one_asset, several_assets

AUTOMATIC = mc.ImportanceSampling()
FAR_CALL, FAR_PUT = mc.European("A", mc.Call(250), 1.0), mc.European("A", mc.Put(45), 1.0)


def test_textbook_far_put():
    put, shift = mc.European("A", mc.Put(60), 2.0), -0.5708 / (0.2 * np.sqrt(2))
    result = philox(estimator=mc.ImportanceSampling(shift)).price(put, paths=2**19)
    assert_agrees(result, 0.113264, max_stderr=3e-4)
    plain = mc.expectation(
        lambda z: (np.exp(-0.1) * mc.Put(60)(100 * np.exp(0.06 + 0.2 * np.sqrt(2) * z))) ** 2,
        paths=2**20,
    )
    share = result.stderr**2 * result.paths / (plain.value - 0.113264**2)
    assert share == pytest.approx(0.0179, rel=0.02)


def test_textbook_normal_tail():
    options = {"source": mc.Philox(), "estimator": mc.ImportanceSampling(3), "paths": 2**19}
    result, chance = mc.expectation(lambda z: z >= 3, **options), ndtr(-3)
    assert_agrees(result, chance, max_stderr=4e-6)
    share = result.stderr**2 * result.paths / (chance * (1 - chance))
    assert share == pytest.approx(0.0046, rel=0.02)
    effective = result.paths * chance**2 / (np.exp(9) * ndtr(-6))
    assert result.diagnostics["effective_sample_size"] == pytest.approx(effective, rel=0.02)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("strike", [250, 1000])
def test_a_call_that_a_plain_pilot_never_sees_is_priced_to_one_percent(strike, seed):
    pricer = one_asset(source=mc.Philox(seed), estimator=AUTOMATIC)
    result, exact = pricer.price(mc.European("A", mc.Call(strike), 1.0)), black_scholes(strike)
    assert result.paths == 2**16
    assert_agrees(result, exact, max_stderr=0.01 * exact)


@pytest.mark.parametrize("source", SOURCES, ids=name)
def test_both_wings_are_found(source):
    pricer, call, put = (
        one_asset(source=source, estimator=AUTOMATIC),
        *(black_scholes(k, call=k > 100) for k in (250, 45)),
    )
    result = pricer.price(FAR_CALL + FAR_PUT)
    assert len(result.diagnostics["shift"]) == 2
    assert_agrees(result, call + put, max_stderr=0.01 * (call + put))
    book = pricer.price_many({"call": FAR_CALL, "put": FAR_PUT, "near": CALL})
    for key, exact in {"call": call, "put": put, "near": black_scholes(100)}.items():
        assert_agrees(book[key], exact, max_stderr=0.02 * exact)


def test_a_far_wing_is_not_starved_by_a_near_one():
    product = mc.European("A", mc.Put(100), 1.0) + 1e5 * FAR_CALL
    exact = black_scholes(100, call=False) + 1e5 * black_scholes(250)
    assert_agrees(philox(estimator=AUTOMATIC).price(product), exact, max_stderr=0.01 * exact)


@pytest.mark.parametrize("source", SOURCES, ids=name)
def test_far_payoffs_with_many_steps_factors_and_assets(source):
    options = {"source": source, "estimator": AUTOMATIC}
    asian = mc.Asian("A", mc.Call(190), np.arange(1, 25) / 24, average="geometric")
    exact = mc.analytic.geometric_asian(
        spot=100, strike=190, fixings=asian.fixings, vol=0.2, rate=0.05
    )
    assert_agrees(one_asset(**options).price(asian), exact, max_stderr=0.01 * exact)
    exchange = mc.European(mc.Spread("A", "B"), mc.Call(0), 1.0)
    exact = black(40, 100, 0.04)
    pricer = several_assets([40, 100], [0.2, 0.2], 0.5, **options)
    assert_agrees(pricer.price(exchange), exact, max_stderr=0.01 * exact)
    cev, exact = MyCev(2.0, 0.5), cev_call(sigma=2.0, beta=0.5, strike=220)
    pricer = one_asset(cev, discretization=mc.WeakOrder2(32), **options)
    result = pricer.price(mc.European("A", mc.Call(220), 1.0), paths=2**14)
    assert_agrees(result, exact, max_stderr=0.02 * exact, slack=0.01 * exact)


def test_a_far_heston_call_agrees_with_the_mixing_formula():
    pricer = one_asset(HESTON, discretization=mc.QuadraticExponential(8))
    result = attrs.evolve(pricer, estimator=AUTOMATIC).price(FAR_CALL)
    mixed = attrs.evolve(pricer, estimator=mc.Conditional(inner=AUTOMATIC)).price(FAR_CALL)
    assert_same_mean(result, mixed, 0.01 * mixed.value)


@given(shift=st.floats(-0.5, 1.5), scale=st.floats(0.9, 1.5))
def test_any_shift_and_scale_keep_the_mean(shift, scale):
    pricer = one_asset(estimator=mc.ImportanceSampling(shift, scale=scale))
    assert_agrees(pricer.price(ASIAN, paths=2**14), asian_value(), max_stderr=0.15)


def test_the_forms_of_a_shift_agree():
    number, mapping, by_step = (
        philox(estimator=mc.ImportanceSampling(shift)).price(ASIAN, paths=1000).value
        for shift in (1.0, {"A": 1.0}, [5**-0.5] * 5)
    )
    assert number == pytest.approx(mapping, rel=1e-12)
    assert number == pytest.approx(by_step, rel=1e-12)


def test_a_shift_that_overshoots_is_noted():
    result = philox(estimator=mc.ImportanceSampling(7)).price(CALL)
    assert "effective samples, so the error bar is unreliable" in result.notes[0]


def test_a_payoff_that_never_pays_says_so():
    result = philox(estimator=AUTOMATIC).price(mc.European("A", mc.Put(-1), 1.0))
    assert result.diagnostics["no_path_paid"]
    assert "no shift at which any path pays" in result.notes[-1]


def test_a_function_that_overflows_far_out_only_stops_the_search():
    result = mc.expectation(lambda z: np.where(z < 8, z * z, np.inf), estimator=AUTOMATIC)
    assert_agrees(result, 1.0, max_stderr=0.001)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.ImportanceSampling(scale=0.5), "infinite variance"),
        (lambda: mc.ImportanceSampling(np.nan), "shift must be a finite number"),
        (lambda: mc.ImportanceSampling("auto"), "shift must be a list"),
        (lambda: mc.expectation(np.exp, estimator=mc.ImportanceSampling([1, 2])), "each of the 1"),
    ],
)
def test_bad_shifts_are_refused(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()
