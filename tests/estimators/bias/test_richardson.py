import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.estimators.cases import (
    HESTON,
    HESTON_CALL_VALUE,
    SOURCES,
    SQUARE,
    SQUARE_VALUE,
    euler_square_value,
    name,
    philox,
    variance_share,
)
from tests.support import CALL, assert_agrees, one_asset


@pytest.mark.parametrize("source", SOURCES, ids=name)
def test_the_mean_is_the_extrapolation_of_the_two_schemes(source):
    pricer = one_asset(source=source, discretization=mc.Euler(1), estimator=mc.Richardson())
    exact = 2 * euler_square_value(2) - euler_square_value(1)
    assert_agrees(pricer.price(SQUARE, paths=2**20), exact, max_stderr=5)


@pytest.mark.parametrize(
    ("scheme", "estimator", "order"),
    [
        (mc.Euler(1), mc.Plain(), 1),
        (mc.Euler(1), mc.Richardson(), 2),
        (mc.Milstein(1), mc.Richardson(), 2),
        (mc.WeakOrder2(1), mc.Plain(), 2),
    ],
)
def test_weak_order_on_a_smooth_payoff(scheme, estimator, order):
    pricer = one_asset(rate=0.4, discretization=scheme, estimator=estimator)
    table = mc.convergence(
        pricer, SQUARE, steps_per_year=[4, 8, 16], paths=2**19, reference=1e4 * np.exp(0.44)
    )
    assert all(abs(x.value - 1e4 * np.exp(0.44)) > 10 * x.stderr for x in table.values())
    assert table.order == pytest.approx(order, abs=0.2)


def test_shared_increments_keep_the_variance():
    share = variance_share(philox(discretization=mc.Euler(8)), CALL, mc.Richardson(), 2**16)
    assert share == pytest.approx(1, abs=0.06)


def test_it_combines_with_the_mixing_formula():
    pricer = one_asset(HESTON, discretization=mc.Euler(16), estimator=mc.Conditional())
    assert abs(pricer.price(CALL).value - HESTON_CALL_VALUE) > 0.01
    result = attrs.evolve(pricer, estimator=mc.Conditional(inner=mc.Richardson())).price(CALL)
    assert_agrees(result, HESTON_CALL_VALUE, max_stderr=0.0015)


def test_an_exact_scheme_is_left_alone_with_a_note():
    result = one_asset(estimator=mc.Richardson()).price(SQUARE)
    assert_agrees(result, SQUARE_VALUE, max_stderr=1)
    assert "no bias to cancel" in result.notes[0]


class Unpromising(mc.Euler):
    weak_order = 0.0


def test_a_scheme_without_an_order_needs_one_given():
    with pytest.raises(mc.InputError, match=r"promises no weak order; give Richardson\(order"):
        philox(discretization=Unpromising(2), estimator=mc.Richardson()).price(CALL)
    given = philox(discretization=Unpromising(2), estimator=mc.Richardson(order=1)).price(CALL)
    assert given == philox(discretization=mc.Euler(2), estimator=mc.Richardson()).price(CALL)
