import functools
import pickle

import attrs
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mcframe as mc
from tests.dynamics.by_hand import expectation, make_step, order, quadrature, run
from tests.support import CALL, MyCev, assert_agrees, cev_call, one_asset, several_assets

DRIFT = np.array([[0.1, 0.4], [-0.3, -0.2]])
FIRST = np.array([[0.3, 0.4], [0.0, -0.2]])
SECOND = np.array([[0.1, 0.0], [0.5, 0.3]])
RHO = -0.4


@attrs.frozen
class Linear(mc.DiffusionModel):
    """Depends on time, and has two correlated factors whose loadings do not commute."""

    factors = 2

    def initial_state(self, market):
        return 1.0, 0.5

    def factor_correlation(self):
        return (1, RHO), (RHO, 1)

    def drift(self, t, x, market):
        return tuple(np.cos(t) * (row[0] * x[0] + row[1] * x[1]) for row in DRIFT)

    def diffusion(self, t, x, market):
        return tuple(
            ((1 + t / 2) * (a[0] * x[0] + a[1] * x[1]), b[0] * x[0] + b[1] * x[1])
            for a, b in zip(FIRST, SECOND, strict=True)
        )


def kron(matrices):
    return functools.reduce(np.kron, matrices)


def exact_moments(power):
    """E[X (x) ... (x) X] after a year, from the linear equation that Ito's formula gives."""

    def placed(**at):
        return kron([at.get(f"p{k}", np.eye(2)) for k in range(power)])

    def slope(t, moments):
        b = (1 + t / 2) * FIRST, SECOND
        total = sum(placed(**{f"p{k}": np.cos(t) * DRIFT}) for k in range(power))
        for k in range(power):
            for m in range(k):
                for i, j in np.ndindex(2, 2):
                    total = total + (1 if i == j else RHO) * placed(
                        **{f"p{k}": b[i], f"p{m}": b[j]}
                    )
        return total @ moments

    start = kron([np.array([1.0, 0.5])] * power)
    return solve_ivp(slope, (0, 1), start, rtol=1e-11, atol=1e-13).y[:, -1]


def scheme_moments(scheme, power, steps):
    z, weights = quadrature(6, 2)
    moments = kron([np.array([1.0, 0.5])] * power)
    for index in range(steps):
        units = [tuple(np.full(len(weights), x) for x in unit) for unit in np.eye(2)]
        columns = [scheme.step(Linear(), unit, make_step(index, steps, z)) for unit in units]
        maps = np.transpose(columns)
        moments = sum(w * kron([m] * power) for w, m in zip(weights, maps, strict=True)) @ moments
    return moments


@pytest.mark.parametrize("power", [1, 2, 3])
@pytest.mark.parametrize(("scheme", "expected"), [(mc.WeakOrder2(1), 2), (mc.Euler(1), 1)])
def test_order_on_a_system_that_does_not_commute(scheme, expected, power):
    steps, exact = [16, 32, 64], exact_moments(power)
    errors = [np.linalg.norm(scheme_moments(scheme, power, n) - exact) for n in steps]
    assert order(steps, errors) == pytest.approx(expected, abs=0.1)


@attrs.frozen
class Sinh(mc.DiffusionModel):
    """x = sinh(t + W / 2)."""

    def initial_state(self, market):
        return 0.0

    def drift(self, t, x, market):
        return x / 8 + np.sqrt(1 + x * x)

    def diffusion(self, t, x, market):
        return np.sqrt(1 + x * x) / 2


def test_order_with_coefficients_that_are_not_linear():
    steps, grid = [16, 32, 64], np.sinh(np.linspace(-5, 7, 600))
    means = [expectation(mc.WeakOrder2(1), Sinh(), np.square, 0.0, grid, n) for n in steps]
    exact = (np.cosh(2) * np.exp(0.5) - 1) / 2
    assert order(steps, np.array(means) - exact) == pytest.approx(2, abs=0.1)


def test_order_on_the_product_of_correlated_assets():
    (z, weights), rho, steps, errors = quadrature(6, 2), 0.7, [8, 16, 32], []
    shocks = z[0], rho * z[0] + np.sqrt(1 - rho**2) * z[1]
    for n in steps:
        a, b = (
            mc.WeakOrder2(1).step(model, np.ones(len(weights)), make_step(0, n, [x], carry=0.05))
            for model, x in zip([mc.BlackScholes(0.3), mc.BlackScholes(0.5)], shocks, strict=True)
        )
        errors.append((weights @ (a * a * b)) ** n - np.exp(0.15 + 0.09 + 2 * rho * 0.15))
    assert order(steps, errors) == pytest.approx(2, abs=0.1)


@attrs.frozen
class PulledToForward(mc.DiffusionModel):
    def drift(self, t, x, market):
        return market.carry * market.forward + (market.forward - x)

    def diffusion(self, t, x, market):
        return 0.0


def test_order_when_the_model_reads_the_forward():
    steps = [8, 16, 32]
    ends = [run(mc.WeakOrder2(1), PulledToForward(), np.zeros((n, 1, 1)), carry=0.3) for n in steps]
    assert order(steps, np.ravel(ends) - np.exp(0.3)) == pytest.approx(2, abs=0.1)


def test_a_coefficient_that_jumps_is_read_on_its_own_side():
    model = mc.BlackScholes({0.5: 0.1, 1.0: 0.3})
    result = one_asset(model, discretization=mc.WeakOrder2(16)).price(CALL)
    exact = mc.analytic.black_scholes(spot=100, strike=100, rate=0.05, vol=0.3, expiry=1)
    assert_agrees(result, exact, max_stderr=0.004)


def test_few_steps_price_cev():
    result = one_asset(MyCev(2.0, 0.5), discretization=mc.WeakOrder2(8)).price(CALL)
    assert_agrees(result, cev_call(sigma=2.0, beta=0.5), max_stderr=0.001)


def test_heston_with_a_variance_that_stays_clear_of_zero():
    model = mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5)
    result = one_asset(model, discretization=mc.WeakOrder2(32)).price(CALL)
    assert_agrees(result, 10.30086, max_stderr=0.006)


def test_exchange_option():
    pricer = several_assets([10, 10], [0.15, 0.1], 0.5, rate=0.1, dividend_yields=[0.02, 0.01])
    pricer = attrs.evolve(pricer, discretization=mc.WeakOrder2(8))
    exchange = mc.European(mc.Spread("A", "B"), mc.Call(0), 1.0)
    assert_agrees(pricer.price(exchange), 0.471747, max_stderr=3e-4)


def test_refuses_a_model_without_coefficients():
    class Bare(mc.Model):
        def default_scheme(self):
            return mc.Exact()

    with pytest.raises(mc.InputError, match="needs a DiffusionModel"):
        one_asset(Bare(), discretization=mc.WeakOrder2(8)).price(CALL)


def test_pickles():
    assert pickle.loads(pickle.dumps(mc.WeakOrder2(8))) == mc.WeakOrder2(8)
