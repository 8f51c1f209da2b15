"""However a model holds its numbers, each Greek is right or is said to be missing."""

import types

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import interp1d

import mcframe as mc
from tests.support import CALL, assert_agrees, one_asset

VEGA, DIGITAL_DELTA = 37.524035, 0.018762
MODULE_VOL = 0.2


class Lognormal(mc.Model):
    def default_scheme(self):
        return mc.Exact()

    def exact_step(self, x, step):
        vol = self.read()
        return x * np.exp((step.market.carry - vol * vol / 2) * step.dt + vol * step.dw(0))


class Derived(Lognormal):
    def __init__(self, vol):
        self.vol, self.variance = vol, vol**2

    def read(self):
        return np.sqrt(self.variance)


class Interpolated(Lognormal):
    def __init__(self, vol):
        self.vol, self.curve = vol, interp1d([0, 1], vol)

    def read(self):
        return self.curve(0.5)


class ClosedOver(Lognormal):
    def __init__(self, vol):
        self.read = lambda: vol


@attrs.frozen(eq=False)
class Held(Lognormal):
    terms: object

    def read(self):
        return self.terms["vol"] if hasattr(self.terms, "keys") else self.terms.vol


@pytest.mark.parametrize(
    "model",
    [
        Derived(0.2),
        Interpolated([0.2, 0.2]),
        ClosedOver(0.2),
        Held(types.SimpleNamespace(vol=0.2)),
        Held(pd.Series({"vol": 0.2})),
        Held({"vol": np.float32(0.2)}),
    ],
    ids=lambda x: type(x).__name__,
)
def test_vega(model):
    assert_agrees(one_asset(model).greeks(CALL).vega["A"], VEGA, max_stderr=0.02, slack=0.005)


def test_a_number_that_cannot_be_moved_is_named_and_is_not_zero():
    class Global(Lognormal):
        def read(self):
            return MODULE_VOL

    greeks = one_asset(Global()).greeks(CALL, paths=1024)
    assert "MODULE_VOL" in " ".join(greeks.notes)
    with pytest.raises(KeyError, match="vega_field"):
        greeks.vega["A"]
    with pytest.raises(mc.testing.ConformanceError, match="cannot be moved"):
        mc.testing.check_model(Global())


def test_vega_is_declared_or_else_guessed_with_a_warning():
    @attrs.frozen
    class Two(Lognormal):
        vol: float
        sigma: float

        def read(self):
            return self.sigma

    class Declared(Two):
        vega_field = "sigma"

    with pytest.warns(mc.InputWarning, match="vega_field"):
        _ = one_asset(Two(1.0, 0.2)).greeks(CALL, paths=1024).vega
    assert_agrees(one_asset(Declared(1.0, 0.2)).greeks(CALL).vega["A"], VEGA, max_stderr=0.02)


@pytest.mark.parametrize(
    "step",
    [
        lambda s: np.clip((s - 100) / 0.001, 0, 1),
        lambda s: 0.5 + 0.5 * np.tanh(1e5 * (s - 100)),
        lambda s: 0.5 + 0.5 * (s - 100) / np.abs(s - 100),
        lambda s: np.minimum(np.floor(s / 100), 1),
        lambda s: np.interp(s, [100, 100.0001], [0, 1]),
        lambda s: np.heaviside(s - 100, 0),
    ],
)
def test_any_way_to_write_a_step_has_the_digitals_delta(step):
    delta = one_asset().greeks(mc.European("A", step, 1.0)).delta["A"]
    assert_agrees(delta, DIGITAL_DELTA, max_stderr=4e-4, slack=2 * delta.bias)


def test_a_small_hazard_has_its_whole_greek():
    @attrs.frozen
    class JumpToDefault(mc.Model):
        intensity: float

        def default_scheme(self):
            return mc.Exact()

        def exact_step(self, x, step):
            growth = (step.market.carry + self.intensity - 0.02) * step.dt + 0.2 * step.dw(0)
            return np.where(
                step.uniform(0) < np.exp(-self.intensity * step.dt), x * np.exp(growth), 0
            )

    def call(intensity):
        return mc.analytic.black_scholes(
            spot=100, strike=100, expiry=1, rate=0.05 + intensity, vol=0.2
        )

    found = (
        one_asset(JumpToDefault(0.002))
        .greeks(mc.European("A", mc.Put(100), 1.0))
        .sensitivities["A.intensity"]
    )
    assert_agrees(found, (call(0.003) - call(0.001)) / 0.002, max_stderr=1.0, slack=found.bias)
