"""Quotes that the surface, local volatility and calibration tests share."""

import warnings

import numpy as np

import mcframe as mc
from tests.support import outside_data

MARKET = mc.Market(0.05, {"A": mc.Asset(100)})
HESTON = mc.Heston(v0=0.04, kappa=1.5, theta=0.05, vol_of_vol=0.5, rho=-0.7)
EXPIRIES = np.array([0.1, 0.25, 0.5, 1.0, 2.0])
STRIKES = 100 * np.exp(np.outer(0.2 * np.sqrt(EXPIRIES), np.linspace(-2.5, 1.5, 9)))


def model_vols(model, expiries=EXPIRIES[:, None], strikes=STRIKES):
    terms = {"spot": 100, "strike": strikes, "expiry": expiries, "rate": 0.05}
    return mc.analytic.implied_vol(mc.analytic.fourier_price(model, **terms), **terms)


def surface_of(vols, market=MARKET, **options):
    return mc.VolSurface.from_grid(market, "A", vols, expiries=EXPIRIES, strikes=STRIKES, **options)


def quietly(build, *args, **options):
    with warnings.catch_warnings(action="ignore", category=mc.InputWarning):
        return build(*args, **options)


def dax_surface(days="expiry_days"):
    """The DAX on 5 July 2002, from Sepp's paper on jump diffusions with stochastic volatility."""
    data = outside_data("dax-2002-07-05.json")
    zeros = data["zero_curve"]
    curve = mc.Curve.from_zero_rates(np.array(zeros["days"]) / 365, zeros["rates"])
    today = np.datetime64(data["valuation_date"])
    market = mc.Market(curve, {"A": mc.Asset(data["spot"])}, valuation_date=today)
    grid = {"expiries": today + np.array(data[days]), "strikes": data["strikes"]}
    return quietly(mc.VolSurface.from_grid, market, "A", np.transpose(data["implied_vols"]), **grid)


def simulated_vol_errors(surface, expiries, strikes, paths=2**16, **options):
    """Local volatility's implied volatility less the surface's, in points, by expiry and strike."""
    market = surface.market
    book = {
        (t, k): mc.European("A", mc.Call(k) if k > market.forward("A", t) else mc.Put(k), t)
        for t in expiries
        for k in strikes
    }
    pricer = mc.MonteCarloPricer(market, {"A": mc.LocalVol(surface)}, **options)
    errors = []
    for (t, k), result in pricer.price_many(book, paths=paths).items():
        forward = market.forward("A", t)
        terms = {"spot": forward, "strike": k, "expiry": t, "call": k > forward}
        vol = mc.analytic.implied_vol(result.value / market.discount(t), **terms)
        errors.append(100 * (vol - surface.vol(expiry=t, strike=k)))
    return np.reshape(errors, (len(expiries), len(strikes)))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
