"""Stochastic local volatility, and local volatility under a random rate."""

import functools

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.market.test_chains import eurgbp, spx
from tests.support import CALL, assert_agrees

MARKET = mc.Market(0.05, {"A": mc.Asset(100, 0.02)})
TERMS = {"spot": 100, "rate": 0.05, "dividend_yield": 0.02}
GENTLE, STEEP = mc.Heston(0.09, 1.0, 0.06, 0.4, -0.75), mc.Heston(0.19, 2.0, 0.09, 0.4, -0.75)


@functools.cache
def surface(model=None, last=1.0):
    expiry, z = np.meshgrid(
        last * np.array([0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 1]), np.linspace(-3.5, 3, 21)
    )
    quotes = {
        "expiry": expiry.ravel(),
        "strike": (100 * np.exp(0.35 * z * np.sqrt(expiry))).ravel(),
    }
    prices = mc.analytic.fourier_price(model or mc.BlackScholes(0.3), **TERMS, **quotes)
    return mc.VolSurface.from_quotes(
        MARKET, "A", vol=mc.analytic.implied_vol(prices, **TERMS, **quotes), **quotes
    )


def assert_reprices(pricer, smile, t, points, paths, reach=1.65):
    """Within so many volatility points, with an error that is a small part of that."""
    forward = float(smile.market.forward("A", t))
    strikes = forward * np.exp(
        np.linspace(-reach, reach, 5) * smile.vol(expiry=t, strike=forward) * t**0.5
    )
    book = {k: mc.European("A", mc.Put(k) if k <= forward else mc.Call(k), t) for k in strikes}
    for k, result in pricer.price_many(book, paths=paths).items():
        vols = smile.vol(expiry=t, strike=k) + np.array([0, points / 100])
        allowed = (
            smile.market.discount(t)
            * np.diff(mc.analytic.black(forward=forward, strike=k, variance=vols**2 * t))[0]
        )
        right = smile.price(expiry=t, strike=k, call=bool(k > forward))
        assert_agrees(
            result, right, max_stderr=0.5 * allowed, slack=max(allowed - 2 * result.stderr, 0)
        )


def test_it_reprices_its_surface():
    pricer = mc.MonteCarloPricer(MARKET, {"A": mc.StochasticLocalVol(surface(), GENTLE)})
    assert_reprices(pricer, surface(), 1.0, 0.1, 2**17, reach=1.3)


# A Fokker-Planck calibration and backward finite differences, both extrapolated in their grids.
BARRIERS = [
    (None, GENTLE, 1.0, {(80, 120): 0.11926, (70, 140): 0.50547, 140: 3.81926, 70: 3.11776}),
    (STEEP, STEEP, 0.5, {(70, 130): 0.22164, (60, 150): 0.56123, 150: 5.63958, 60: 3.89614}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("smile", "heston", "mixing", "values"), BARRIERS)
def test_barriers_are_within_one_percent(smile, heston, mixing, values):
    def trade(key):
        if isinstance(key, tuple):
            return mc.NoTouch("A", 1.0, lower=key[0], upper=key[1])
        return (
            mc.Barrier(CALL, upper=key)
            if key > 100
            else mc.Barrier(mc.European("A", mc.Put(100), 1.0), lower=key)
        )

    pricer = mc.MonteCarloPricer(
        MARKET, {"A": mc.StochasticLocalVol(surface(smile), heston, mixing=mixing)}
    )
    for key, result in pricer.price_many({key: trade(key) for key in values}, paths=2**20).items():
        assert result.stderr < 0.003 * values[key]
        assert result.value == pytest.approx(values[key], 0.01)
    assert_reprices(pricer, surface(smile), 1.0, 0.1, 2**18, reach=1.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "heston"),
    [
        (spx, mc.Heston(0.02, 2, 0.04, 0.9, -0.75)),
        (eurgbp, mc.Heston(0.004, 1.5, 0.005, 0.15, 0.2)),
    ],
)
def test_it_reprices_real_smiles(make, heston):
    smile = make()
    pricer = mc.MonteCarloPricer(smile.market, {"A": mc.StochasticLocalVol(smile, heston)})
    for t in 0.1, 1.0:
        assert_reprices(pricer, smile, t, 0.15, 2**18)


def test_no_mixing_is_local_volatility():
    smile, barrier = surface(STEEP), mc.Barrier(CALL, upper=150, monitoring=np.arange(1, 13) / 12)
    found, right = (
        mc.MonteCarloPricer(MARKET, {"A": x}).price(barrier)
        for x in (mc.StochasticLocalVol(smile, GENTLE, mixing=0), mc.LocalVol(smile))
    )
    assert_agrees(found, right.value, max_stderr=0.02, slack=4 * right.stderr)


def test_with_cash_dividends():
    market = mc.Market(0.05, {"A": mc.Asset(100, dividends={0.2: 3.0})})
    smile = mc.VolSurface.from_quotes(
        market, "A", expiry=0.5, strike=[80, 100, 120], vol=[0.3, 0.26, 0.24]
    )
    assert_reprices(
        mc.MonteCarloPricer(market, {"A": mc.StochasticLocalVol(smile, GENTLE)}),
        smile,
        0.5,
        0.1,
        2**16,
        1.0,
    )


RATES = attrs.evolve(MARKET, correlation={("A", "rate"): 0.5})


@pytest.mark.parametrize(
    "make",
    [mc.LocalVol, pytest.param(lambda x: mc.StochasticLocalVol(x, GENTLE), marks=pytest.mark.slow)],
)
def test_under_a_random_rate(make):
    """Left in, the rate would add two points."""
    smile = surface(STEEP, 4.0)
    pricer = mc.MonteCarloPricer(RATES, {"A": make(smile)}, short_rate=mc.HullWhite(0.05, 0.02))
    assert_reprices(pricer, smile, 4.0, 0.15, 2**17, 1.0)


@pytest.mark.slow
def test_a_vanilla_then_feels_neither_the_rates_volatility_nor_the_variances():
    call, few = mc.European("A", mc.Call(100), 2.0), {"paths": 2**14}
    pricer = mc.MonteCarloPricer(
        RATES,
        {"A": mc.LocalVol(surface())},
        short_rate=mc.HullWhite(0.05, 0.02),
        discretization=mc.Milstein(16),
    )
    greeks, black = (
        pricer.greeks(call, **few),
        mc.MonteCarloPricer(MARKET, {"A": mc.BlackScholes(0.3)}).greeks(call),
    )
    # With the leverage held, it would be 25.
    assert_agrees(greeks.sensitivities["short_rate.vol"], 0.0, max_stderr=1.5, slack=1.0)
    assert greeks.delta["A"].diagnostics["method"] == "adjoint"
    model = mc.StochasticLocalVol(surface(), GENTLE, particles=2**17)
    pricer = mc.MonteCarloPricer(MARKET, {"A": model}, discretization=mc.QuadraticExponential(16))
    slv = pricer.greeks(call, inputs=["A.spot", "A.vega", "A.heston.v0"], paths=2**17)
    assert_agrees(slv.sensitivities["A.heston.v0"], 0.0, max_stderr=0.5, slack=0.5)
    for own in greeks, slv:
        assert_agrees(own.delta["A"], black.delta["A"].value, max_stderr=0.003, slack=0.003)
        assert_agrees(own.vega["A"], black.vega["A"].value, max_stderr=0.5, slack=0.5)
    assert_agrees(slv.theta, black.theta.value, max_stderr=0.2, slack=0.1)


def test_a_leverage_that_cannot_be_fitted_says_where_and_why():
    coarse = {"discretization": mc.Milstein(8)}
    pricer = mc.MonteCarloPricer(
        RATES,
        {"A": mc.LocalVol(surface(mc.BlackScholes(0.3)))},
        short_rate=mc.HullWhite(0.0, 0.2),
        **coarse,
    )
    with pytest.warns(
        mc.AccuracyWarning, match=r"from time .* at prices from .* the short rate alone"
    ):
        pricer.price(mc.European("A", mc.Put(100), 6.0), paths=64)
    wild = mc.StochasticLocalVol(surface(), mc.Heston(0.04, 0.1, 0.01, 3.0, -0.7))
    pricer = mc.MonteCarloPricer(MARKET, {"A": wild}, discretization=mc.QuadraticExponential(32))
    with pytest.warns(mc.AccuracyWarning, match=r"at time .* at prices from .* on a few paths"):
        assert pricer.price(CALL, paths=64).diagnostics["reprices_surface"] == {"A": False}
