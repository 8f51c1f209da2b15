"""Calibration by period, and by Monte Carlo where there is no formula."""

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import MyCev, cev_call

MARKET, TERMS = mc.Market(0.05, {"A": mc.Asset(100)}), {"spot": 100, "rate": 0.05}


def smile(price, expiries=(0.25, 1.0), market=MARKET):
    expiry, z = np.meshgrid(expiries, [-1.5, -0.75, 0, 0.5, 1])
    quotes = {"expiry": expiry.ravel(), "strike": (100 * np.exp(0.2 * z * np.sqrt(expiry))).ravel()}
    return mc.VolSurface.from_quotes(market, "A", call_price=price(**quotes), **quotes)


def fourier(model):
    return lambda **quotes: mc.analytic.fourier_price(model, **TERMS, **quotes)


def simulated(model, market=MARKET, paths=2**19):
    def price(expiry, strike):
        book = {
            k: mc.European("A", mc.Put(x) if x < 100 else mc.Call(x), t)
            for k, (t, x) in enumerate(zip(expiry, strike, strict=True))
        }
        pricer = mc.MonteCarloPricer(market, {"A": model}, source=mc.Sobol(7))
        values = np.array([x.value for x in pricer.price_many(book, paths=paths).values()])
        parity = [
            market.discount(t) * (market.forward("A", t) - x)
            for t, x in zip(expiry, strike, strict=True)
        ]
        return values + np.where(strike < 100, parity, 0.0)

    return price


def cev(expiry, strike):
    return np.array(
        [
            cev_call(sigma=2.0, beta=0.5, strike=k, expiry=t)
            for t, k in zip(expiry, strike, strict=True)
        ]
    )


def test_a_users_model_recovers_its_parameters_with_adjoint_gradients():
    found = mc.calibrate(MyCev(0.6, 0.8), smile(cev), paths=2**15)
    assert found.model.beta == pytest.approx(0.5, abs=0.02)
    assert found.model.sigma * 100**found.model.beta == pytest.approx(20, 0.002)
    objective, values = found.response.objective, found.response.values
    slopes = objective._adjoint_slopes(values)
    for k, step in enumerate(1e-6 * np.eye(2)):
        up, down = (objective._time_values(values + x, False) for x in (step, -step))
        assert slopes[k] == pytest.approx((up - down) / 2e-6, 2e-3)


def test_a_plain_class_and_cash_dividends():
    class Plain(mc.DiffusionModel):
        def __init__(self, vol):
            self.vol = vol

        def drift(self, t, x, market):
            return market.carry * x

        def diffusion(self, t, x, market):
            return self.vol * x

    market = mc.Market(0.05, {"A": mc.Asset(100, dividends={0.1: 4.0})})
    surface = smile(simulated(mc.BlackScholes(0.2), market), market=market)
    for start in Plain(0.3), mc.BlackScholes(0.3):
        assert mc.calibrate(start, surface, paths=2**14).model.vol == pytest.approx(0.2, 0.003)


@pytest.mark.slow
def test_rough_bergomi_recovers_its_parameters():
    true = mc.RoughBergomi(0.04, 1.5, -0.7, 0.1)
    found, report = mc.calibrate(
        mc.RoughBergomi(0.06, 1.0, -0.4, 0.25), smile(simulated(true), (0.05, 0.25, 1.0))
    )
    assert report.rms_error < 0.001
    assert attrs.astuple(found) == pytest.approx(attrs.astuple(true), rel=0.08, abs=0.02)


@pytest.mark.slow
def test_rough_heston_recovers_its_parameters():
    true = mc.RoughHeston(0.04, 0.5, 0.06, 0.3, -0.7, 0.1)
    found = mc.calibrate(
        mc.RoughHeston(0.03, 1.0, 0.04, 0.2, -0.4, 0.3), smile(fourier(true), (0.1, 0.4, 1.0, 2.0))
    )
    assert attrs.astuple(found.model) == pytest.approx(attrs.astuple(true), 0.01)


def test_heston_by_period():
    true = mc.Heston(0.04, 1.5, {0.25: 0.03, 1.0: 0.07}, {0.25: 0.8, 1.0: 0.4}, -0.6)
    start = attrs.evolve(true, theta={0.25: 0.04, 1.0: 0.04}, vol_of_vol={0.25: 0.5, 1.0: 0.5})
    found = mc.calibrate(start, smile(fourier(true)), fixed=["v0", "kappa"]).model
    assert found.theta == pytest.approx(true.theta, 1e-3)
    assert found.vol_of_vol == pytest.approx(true.vol_of_vol, 1e-3)


def test_a_fit_on_a_bound_says_where_and_why():
    surface = smile(fourier(mc.Heston(0.04, 1.5, 0.04, 0.8, -0.7)))
    found = mc.calibrate(
        mc.Heston(0.04, 1.5, 0.04, 0.2, -0.5),
        surface,
        bounds={"vol_of_vol": (0.1, 0.3)},
        fixed=["kappa", "rho"],
    )
    (note,) = found.notes
    assert note.startswith(
        "vol_of_vol ended on its upper bound of 0.3: the errors would still fall"
    )
    assert "strike" in note
