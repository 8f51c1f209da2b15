import pickle

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.smiles import HESTON, MARKET, STRIKES, dax_surface, model_vols, surface_of
from tests.support import assert_agrees

START = mc.Heston(v0=0.1, kappa=1, theta=0.1, vol_of_vol=0.5, rho=-0.5)
VOLS = model_vols(HESTON)
SURFACE = surface_of(VOLS)


@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (HESTON, START),
        (HESTON, mc.Heston(0.01, 0, 0.01, 0, 0)),
        (mc.Heston(0.04, 0.5, 0.04, 1, -0.9), START),
        (mc.Merton(0.15, 0.1, -0.9, 0.45), mc.Merton(0.2, 1, -0.1, 0.1)),
        (mc.Merton(0.15, 1, -0.1, 0.15), mc.Merton(0.2, 0, 0, 0)),
        (
            mc.Bates(0.03, 2, 0.05, 0.4, -0.7, 0.5, -0.15, 0.1),
            mc.Bates(0.04, 1, 0.04, 0.5, -0.5, 0.1, -0.05, 0.1),
        ),
        (mc.Kou(0.16, 1, 0.4, 10, 5), mc.Kou(0.2, 2, 0.5, 20, 10)),
    ],
)
def test_known_parameters_are_recovered(truth, start):
    fit = mc.calibrate(start, surface_of(model_vols(truth)))
    assert attrs.astuple(fit.model) == pytest.approx(attrs.astuple(truth), rel=1e-4)
    assert fit.converged
    assert fit.report.max_error < 1e-7
    assert fit.at_bounds == ()


@pytest.mark.parametrize(
    ("start", "most"),
    [(START, 178.2), (mc.Bates(0.0433, 1, 0.0433, 1, 0, 1.1098, -0.1285, 0.1702), 39.1)],
)
def test_dax_squared_error(start, most):
    """The starting points and limits are those of QuantLib's test suite."""
    surface = dax_surface("calibration_expiry_days")
    model, report = mc.calibrate(start, surface)
    assert report.error.size == 104
    assert np.sum((100 * report.error) ** 2) <= most
    t, strike = report.time[20], report.strike[20]
    terms = {"spot": surface.market.forward("A", t), "strike": strike, "expiry": t}
    vol = mc.analytic.implied_vol(mc.analytic.fourier_price(model, **terms), **terms)
    assert report.fitted_vol[20] == pytest.approx(vol, abs=1e-9)


def test_fixed_and_bounds_hold_and_the_report_is_a_frame():
    fit = mc.calibrate(START, SURFACE, fixed=["kappa"], bounds={"rho": (-0.6, 0)})
    assert (fit.model.kappa, fit.at_bounds) == (1, ("rho",))
    frame = pickle.loads(pickle.dumps(fit)).to_frame()
    np.testing.assert_allclose(frame.quoted_vol.sort_index(), VOLS.ravel())
    np.testing.assert_allclose(frame.fitted_vol.sort_index(), model_vols(fit.model).ravel(), 1e-8)


def test_weights_follow_the_input_order():
    quotes = {"expiry": 1, "strike": [120, 100, 90, 80], "vol": [0.2, np.nan, 0.23, 0.26]}
    surface = mc.VolSurface(MARKET, "A", quotes)
    model, _ = mc.calibrate(mc.BlackScholes(0.1), surface, weights=[3, 9, 0, 1])
    assert model.vol == pytest.approx(0.215)


def test_escrowed_dividends_and_curves_carry_over_to_simulation():
    curve = mc.Curve.from_zero_rates([0.5, 2], [0.01, 0.05])
    market = mc.Market(curve, {"A": mc.Asset(100, dividends={0.7: 5, 3: 5}, escrowed=True)})
    surface = surface_of(VOLS, market)
    model, report = mc.calibrate(mc.Merton(0.2, 1, -0.1, 0.1), surface)
    t, strike, vol = report.time[30], report.strike[30], report.fitted_vol[30]
    black = mc.analytic.black(forward=market.forward("A", t), strike=strike, variance=vol**2 * t)
    result = mc.MonteCarloPricer(market, {"A": model}).price(mc.European("A", mc.Call(strike), t))
    assert_agrees(result, market.discount(t) * black, max_stderr=0.01)


def test_a_users_model_is_fitted_through_its_fields():
    @attrs.frozen
    class Own(mc.Model):
        variance: float

        def default_scheme(self):
            return mc.Exact()

        def log_characteristic(self, u, t):
            return -0.5 * self.variance * t * u * (u + 1j)

    fit = mc.calibrate(Own(0.1), surface_of(np.full(STRIKES.shape, 0.25)))
    assert fit.model.variance == pytest.approx(0.0625)


def test_stopping_early_and_worthless_quotes_are_not_silent():
    with pytest.warns(mc.AccuracyWarning, match="max_steps=2"):
        assert not mc.calibrate(START, SURFACE, max_steps=2).converged
    surface = mc.VolSurface(MARKET, "A", {"expiry": 0.01, "strike": [100, 150], "vol": 0.2})
    with pytest.warns(mc.InputWarning, match="leaves out 1 quote"):
        model, report = mc.calibrate(mc.BlackScholes(0.3), surface)
    assert model.vol == pytest.approx(0.2)
    assert np.isnan(report.fitted_vol).tolist() == [False, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": mc.Heston}, "that is the class"),
        ({"model": mc.BlackScholes(0.2), "fixed": "vol"}, "no parameter left"),
        ({"surface": VOLS}, "VolSurface"),
        ({"fixed": ["sigma"]}, "'vol_of_vol'"),
        ({"bounds": {"rho": (0, 1)}}, "outside its bounds"),
        ({"bounds": {"rho": (0, -1)}}, "low < high"),
        ({"weights": [1, 2]}, "each of the 45 quotes"),
        ({"weights": -VOLS}, "each of weights"),
        ({"weights": 0 * VOLS}, "weight above 0"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(mc.InputError, match=message):
        mc.calibrate(**{"model": START, "surface": SURFACE} | arguments)
