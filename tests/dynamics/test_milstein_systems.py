import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.dynamics.by_hand import coarsened, order, run
from tests.support import CALL, one_asset

RHO = 0.6


@attrs.frozen
class Pair(mc.DiffusionModel):
    """A lognormal variable and sinh(W / 2), on correlated factors."""

    factors = 2

    def initial_state(self, market):
        return market.spot, 0.0

    def factor_correlation(self):
        return (1, RHO), (RHO, 1)

    def drift(self, t, x, market):
        return market.carry * x[0], x[1] / 8

    def diffusion(self, t, x, market):
        return 0.5 * x[0], np.sqrt(1 + x[1] ** 2) / 2


class PairWithDerivatives(Pair):
    def diffusion_derivative(self, t, x, market):
        return 0.5, x[1] / np.sqrt(1 + x[1] ** 2) / 2


class Coupled(Pair):
    """The variables meet in their drifts, and a third has no noise."""

    def initial_state(self, market):
        return market.spot, 0.0, 0.0

    def drift(self, t, x, market):
        return x[1] * x[0], -np.tanh(x[0]), x[0]

    def diffusion(self, t, x, market):
        return 0.5 * x[0], np.sqrt(1 + x[1] ** 2) / (2 + np.tanh(x[2])), 0.0


NORMALS = np.random.default_rng(0).standard_normal((512, 2, 2000))
STEPS = [8, 16, 32, 64]


def strong_orders(scheme, model, exact):
    ends = (np.array(run(scheme, model, coarsened(NORMALS, n))) for n in STEPS)
    errors = np.array([np.mean(np.abs(end - exact), axis=1) for end in ends])
    return [order(STEPS, column) for column in errors.T]


@pytest.mark.parametrize("model", [Pair(), PairWithDerivatives()])
@pytest.mark.parametrize(("scheme", "expected"), [(mc.Milstein(1), 1.0), (mc.Euler(1), 0.5)])
def test_strong_order_with_correlated_factors(model, scheme, expected):
    w, other = coarsened(NORMALS, 1)[0]
    exact = np.exp(0.5 * w - 0.125), np.sinh((RHO * w + np.sqrt(1 - RHO**2) * other) / 2)
    assert strong_orders(scheme, model, exact) == pytest.approx([expected] * 2, abs=0.08)


def test_strong_order_with_coupled_drifts():
    scheme = mc.Milstein(1)
    scheme.check(Coupled(), mc.AssetView(1.0, 1.0, 0.0), 1.0)
    fine = run(scheme, Coupled(), NORMALS)
    assert strong_orders(scheme, Coupled(), fine) == pytest.approx([1.0] * 3, abs=0.1)


def test_heston_is_refused_with_the_reason():
    pricer = one_asset(mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5), discretization=mc.Milstein(16))
    with pytest.raises(mc.InputError, match=r"variable 0 depends on variable 1.*Levy areas"):
        pricer.price(CALL)


def test_several_loadings_are_refused():
    class Mixed(Pair):
        def diffusion(self, t, x, market):
            return (0.2 * x[0], 0.1), 0.3

    with pytest.raises(mc.InputError, match=r"several factors.*Levy areas"):
        one_asset(Mixed(), discretization=mc.Milstein(16)).price(CALL)


def test_a_dependence_that_begins_later_is_refused():
    class Later(Pair):
        def diffusion(self, t, x, market):
            return 0.2 * x[0] * np.exp(t * x[1]), 0.3

    with pytest.raises(mc.InputError, match="Levy areas"):
        one_asset(Later(), discretization=mc.Milstein(16)).price(CALL)
