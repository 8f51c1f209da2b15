"""Each way of writing a model or a payoff that once gave a wrong number is right, or is caught."""

import attrs
import numpy as np
import pytest

import mcframe as mc
from mcframe.testing import ConformanceError, check_model, check_product
from tests.support import one_asset

HELD_OUTSIDE = {"vol": 0.2}


class Lognormal(mc.Model):
    def default_scheme(self):
        return mc.Exact()

    def exact_step(self, x, step):
        vol = self.level()
        return x * np.exp((step.market.carry - vol * vol / 2) * step.dt + vol * step.dw(0))


class Global(Lognormal):
    def level(self):
        return HELD_OUTSIDE["vol"]


@attrs.frozen
class TwoCandidates(Lognormal):
    alpha: float = 0.1
    sigma: float = 0.1

    def level(self):
        return self.alpha + self.sigma


@attrs.frozen
class WrongFormula(Lognormal):
    vol: float = 0.2

    def level(self):
        return self.vol

    def log_characteristic(self, u, t):
        return -0.5 * self.vol * t * u * (u + 1j)


class Borrowing(mc.BlackScholes):
    def drift(self, t, x, market):
        return (market.carry - 0.03) * x


class InPlace(mc.BlackScholes):
    def exact_step(self, x, step):
        z = step.normals[0]
        z *= self.vol
        return x * np.exp(z)


class OwnDraws(mc.BlackScholes):
    def exact_step(self, x, step):
        from scipy.special import ndtri

        return super().exact_step(x, attrs.evolve(step, normals=[ndtri(step.uniform(0))]))


@pytest.mark.parametrize(
    ("model", "check"),
    [
        (Global(), "adjoints"),
        (TwoCandidates(), "vega"),
        (WrongFormula(), "characteristic"),
        (Borrowing(0.2), "martingale"),
        (InPlace(0.2), "runs"),
        (OwnDraws(0.2), "correlation"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_models_fault_is_caught(model, check):
    with pytest.raises(ConformanceError) as caught:
        check_model(model)
    assert check in caught.value.failures


def test_an_exact_mean_reverting_step_is_checked_beside_another_asset():
    @attrs.frozen
    class Schwartz(mc.Model):
        kappa: float = 3.0
        sigma: float = 0.6

        def default_scheme(self):
            return mc.Exact()

        def exact_step(self, x, step):
            kept = np.exp(-self.kappa * step.dt)
            spread = self.sigma * np.sqrt((1 - kept * kept) / (2 * self.kappa))
            return np.exp(np.log(x) * kept + 4.6 * (1 - kept) + spread * step.normals[0])

    assert "correlation" in check_model(Schwartz(), traded=False).passed


def test_a_steep_ramp_is_caught():
    ramp = mc.European("A", _steep, 1.0)
    with pytest.raises(ConformanceError, match=r"mcframe\.indicator"):
        check_product(ramp, one_asset())


def _steep(level):
    return np.clip((level - 100) / 0.001, 0, 1)
