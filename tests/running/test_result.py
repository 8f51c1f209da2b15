import json
import pickle

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from tests.support import CALL, one_asset


def result(value, stderr, **fields):
    return mc.Result(value=value, stderr=stderr, paths=1000, seconds=0.1, seed=0, **fields)


@pytest.mark.parametrize(
    ("value", "stderr", "shown"),
    [
        (10.450583, 0.01234, "10.451 +- 0.012"),
        (10.450583, 0.0996, "10.45 +- 0.10"),
        (1234567.8, 4321, "1234600 +- 4300"),
        (-0.00001, 0.5, "0.00 +- 0.50"),
        (1.23456e-9, 2.1e-12, "1.2346e-09 +- 2.1e-12"),
        (9.875778, 0, "9.875778 +- 0"),
    ],
)
def test_the_repr_is_rounded_to_the_error(value, stderr, shown):
    assert repr(result(value, stderr)) == f"Result({shown}, paths=1,000)"


def test_intervals_use_students_t():
    interval = result(1, 0.1, degrees_of_freedom=15).confidence_interval(0.9)
    assert interval == pytest.approx(stats.t.interval(0.9, 15, 1, 0.1))
    assert result(1, 0.1).confidence_interval() == pytest.approx(stats.norm.interval(0.95, 1, 0.1))
    assert (
        result(1, 0.1, degrees_of_freedom=15, skewness=1).confidence_interval(0.9)[1] > interval[1]
    )
    with pytest.raises(mc.InputError, match="level must be"):
        result(1, 0.1).confidence_interval(95)


def test_results_are_plain_data_and_pickle():
    priced = one_asset(source=mc.Sobol(seed=5)).price(CALL, breakdown=True)
    data = json.loads(json.dumps(priced.to_dict(), allow_nan=False))
    assert (data["value"], data["seed"], data["diagnostics"]["steps"]) == (priced.value, 5, 1)
    assert data["breakdown"]["1.0"]["value"] == priced.value
    assert result(0, np.inf).to_dict()["stderr"] is None
    assert pickle.loads(pickle.dumps(priced)) == priced


def test_a_users_step_along_one_dimension_is_covered():
    """The slope beside the step keeps the replicates from being exactly equal."""

    class Gap(mc.Product):
        def __init__(self, strike):
            self.strike = strike

        def cashflows(self, path):
            spot = path.spot("A", 1.0)
            yield 1.0, np.where(spot > self.strike, 10.0, 0.0) + 0.01 * np.minimum(spot, 150)

    pricer = mc.MonteCarloPricer(mc.Market(0.0, {"A": mc.Asset(100)}), {"A": mc.BlackScholes(0.2)})
    capped = 100 - mc.analytic.black(forward=100, strike=150, variance=0.04)
    covered = []
    for strike in np.linspace(80, 120, 300):
        result = pricer.price(Gap(strike))
        right = 10 * stats.norm.cdf(np.log(100 / strike) / 0.2 - 0.1) + 0.01 * capped
        assert result.stderr < 1e-3
        covered.append(abs(result.value - right) < stats.t.ppf(0.975, 15) * result.stderr)
    assert 0.92 <= np.mean(covered) <= 0.98
