"""However a model holds its numbers, each Greek is right or is said to be missing."""

import dataclasses
import pickle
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


@dataclasses.dataclass
class FilledIn(Lognormal):
    vol: float
    variance: float | None = None

    def __post_init__(self):
        self.variance = self.vol**2 if self.variance is None else self.variance

    def read(self):
        return np.sqrt(self.variance)


@attrs.frozen
class FromFactory(Lognormal):
    vol: float
    variance: float = attrs.Factory(lambda self: self.vol**2, takes_self=True)

    def read(self):
        return np.sqrt(self.variance)


@pytest.mark.parametrize("kind", [FilledIn, FromFactory])
def test_a_field_that_was_left_out_follows_the_others(kind):
    pricer = one_asset(pickle.loads(pickle.dumps(kind(0.2))))
    assert_agrees(pricer.greeks(CALL).vega["A"], VEGA, max_stderr=0.02)
    higher = pricer.scenarios(CALL, {"up": {"A.vol": 0.1}})["up"]
    assert_agrees(higher, 14.231255, max_stderr=0.005)
    given = one_asset(kind(0.2, 0.04)).greeks(CALL).sensitivities["A.variance"]
    assert_agrees(given, VEGA / 0.4, max_stderr=0.05)


def test_one_that_was_set_afterwards_stays():
    model = FilledIn(0.1)
    model.variance = 0.04
    pricer = one_asset(model)
    assert_agrees(pricer.greeks(CALL).sensitivities["A.variance"], VEGA / 0.4, max_stderr=0.05)
    assert_agrees(pricer.scenarios(CALL, {"up": {"A.vol": 0.3}})["up"], 10.450584, max_stderr=0.005)


class OnTheForward(mc.Model):
    def default_scheme(self):
        return mc.Exact()

    def initial_state(self, market):
        return 0.0

    def price(self, t, x, market):
        return market.forward * np.exp(x - 0.02 * t)

    def exact_step(self, x, step):
        return x + 0.2 * step.dw(0)


class OnTheSpot(OnTheForward):
    def price(self, t, x, market):
        return market.spot * np.exp(x + 0.03 * t)


class Seasonal(OnTheForward):
    def initial_state(self, market):
        return np.log(market.spot)

    def price(self, t, x, market):
        return np.exp(x + 0.3 * np.sin(6 * t))

    def exact_step(self, x, step):
        season = 0.3 * (np.sin(6 * step.end) - np.sin(6 * step.start))
        return x - season + 0.03 * step.dt + 0.2 * step.dw(0)


class OneOfTwo(OnTheSpot):
    """The same for two assets at once."""


@pytest.mark.parametrize("kind", [OnTheForward, OnTheSpot, Seasonal, OneOfTwo])
def test_theta_holds_the_spot_where_the_price_depends_on_the_time(kind):
    """Each is Black-Scholes, written another way."""
    market = mc.Market(0.05, {"A": mc.Asset(100), "B": mc.Asset(50)}, correlation=0.0)
    pricer = (
        mc.MonteCarloPricer(market, {("A", "B"): kind()}) if kind is OneOfTwo else one_asset(kind())
    )
    assert_agrees(pricer.greeks(CALL, inputs=["A.spot"]).theta, -6.414028, max_stderr=0.005)
