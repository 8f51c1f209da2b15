"""Risk to quotes, against Black's vega and against bumping a quote and fitting again."""

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import assert_agrees

MARKET = mc.Market(0.03, {"A": mc.Asset(100, 0.01)})
EXPIRIES, STRIKES = [0.5, 1.0, 2.0], [75.0, 90.0, 100.0, 110.0, 125.0]
TERMS = {
    "spot": 100,
    "strike": STRIKES,
    "expiry": np.c_[EXPIRIES],
    "rate": 0.03,
    "dividend_yield": 0.01,
}
HESTON = mc.Heston(0.04, 1.5, 0.05, 0.35, -0.6)
VOLS = mc.analytic.implied_vol(mc.analytic.fourier_price(HESTON, **TERMS), **TERMS)
PUT = mc.European("A", mc.Put(90), 1.0)
BARRIER = mc.Barrier(mc.European("A", mc.Call(100), 1.0), upper=130)


def surface(vols=VOLS, market=MARKET, strikes=STRIKES):
    return mc.VolSurface.from_grid(market, "A", vols, expiries=EXPIRIES, strikes=strikes)


def local(own, **options):
    return mc.MonteCarloPricer(own.market, {"A": mc.LocalVol(own)}, **options)


def black_put(spot=100.0, move=0.0, strike=90.0):
    terms = {"expiry": 1.0, "rate": 0.03, "dividend_yield": 0.01, "call": False}
    return mc.analytic.black_scholes(spot=spot, strike=strike, vol=VOLS[1, 1] + move, **terms)


def test_a_vanillas_vega_is_blacks_on_its_own_quote():
    vegas = local(surface()).greeks(PUT, inputs=["A.spot"]).quote_vegas()["A"]
    black = (black_put(move=1e-4) - black_put(move=-1e-4)) / 2e-4
    for result, expected in zip(vegas, black * (np.arange(15) == 6), strict=True):
        assert_agrees(result, expected, max_stderr=0.01 * black, slack=0.005 * black)
    assert_agrees(vegas.total, black, max_stderr=0.005 * black, slack=0.002 * black)
    assert vegas.to_frame().loc[6, ["expiry", "strike"]].tolist() == [1.0, 90.0]


@pytest.mark.parametrize("quote", [2, 7, 8, 9])
def test_a_barriers_vegas_agree_with_a_refit(quote):
    options = {"discretization": mc.Milstein(64)}
    vegas = local(surface(), **options).greeks(BARRIER, inputs=["A.spot"]).quote_vegas()["A"]
    move = 0.001 * (np.arange(15) == quote).reshape(3, 5)
    gaps = [
        np.subtract(
            *(
                local(surface(VOLS + x), source=mc.Sobol(seed), **options)
                .price(BARRIER, paths=2**14)
                .value
                for x in (move, -move)
            )
        )
        / 0.002
        for seed in range(1, 7)
    ]
    size = np.abs(vegas.values).max()
    assert_agrees(
        vegas[quote],
        np.mean(gaps),
        max_stderr=0.02 * size,
        slack=0.02 * size + 4 * np.std(gaps) / 5**0.5,
    )


def test_quotes_are_bumped_where_adjoints_cannot_be_used():
    digital = mc.European("A", lambda s: np.where(s > 100, 1.0, 0.0), 1.0)
    pricer = local(surface(), discretization=mc.Milstein(32))
    bumped, adjoint = (
        pricer.greeks(x, inputs=["rate"]).quote_vegas()["A"]
        for x in (digital, attrs.evolve(digital, payoff=mc.CashDigital(100)))
    )
    for k in 6, 8:
        assert bumped[k].diagnostics["method"] == "bump"
        assert_agrees(
            bumped[k],
            adjoint[k].value,
            max_stderr=0.15,
            slack=4 * adjoint[k].stderr + bumped[k].bias,
        )


def test_sticky_deltas_of_a_vanilla_under_local_volatility():
    greeks = local(surface()).greeks(PUT, inputs=["A.spot"])
    by_strike = (black_put(100.01) - black_put(99.99)) / 0.02
    # With volatilities held by moneyness, a price is homogeneous in the spot and the strike.
    in_strike = (surface().price(expiry=1.0, strike=[90.01, 89.99], call=False) @ [1, -1]) / 0.02
    by_moneyness = (black_put() - 90 * in_strike) / 100
    assert_agrees(greeks.sticky_delta("strike")["A"], by_strike, max_stderr=0.002, slack=0.001)
    assert_agrees(
        greeks.sticky_delta("moneyness")["A"], by_moneyness, max_stderr=0.002, slack=0.001
    )
    assert greeks.delta["A"].value < by_strike - 0.02 < by_moneyness - 0.04


def test_risk_through_a_calibration_agrees_with_calibrating_again():
    noisy = VOLS + 0.002 * np.sin(np.arange(15)).reshape(3, 5)

    def refitted(vols=noisy, spot=100.0):
        market = attrs.evolve(MARKET, assets={"A": mc.Asset(spot, 0.01)})
        model = mc.calibrate(HESTON, surface(vols, market), fixed=["kappa"]).model
        return mc.analytic.fourier_price(
            model, **TERMS | {"spot": spot, "strike": 90, "expiry": 1.0}, call=False
        )

    fit = mc.calibrate(HESTON, surface(noisy), fixed=["kappa"])
    greeks = mc.MonteCarloPricer(MARKET, {"A": fit.model}).greeks(PUT, inputs=["A.spot"])
    vegas = greeks.quote_vegas(calibrations={"A": fit})["A"]
    for quote in 0, 6, 13:
        move = 0.002 * (np.arange(15) == quote).reshape(3, 5)
        assert_agrees(
            vegas[quote],
            (refitted(noisy + move) - refitted(noisy - move)) / 0.004,
            max_stderr=0.15,
            slack=0.03,
        )
    delta = greeks.sticky_delta("strike", calibrations=fit)["A"]
    assert_agrees(delta, refitted(spot=100.5) - refitted(spot=99.5), max_stderr=0.002, slack=0.001)
    with pytest.raises(mc.InputError, match="calibrations="):
        greeks.quote_vegas()
    with pytest.raises(mc.InputError, match="the pricer's model"):
        greeks.quote_vegas(calibrations=mc.calibrate(HESTON, surface()))


def test_the_pictures_show_the_numbers():
    from matplotlib.figure import Figure

    pricer = local(surface())
    vegas = pricer.greeks(PUT, paths=1024).quote_vegas()["A"]
    image = mc.plot.vega_map(vegas, ax=Figure().subplots()).images[0].get_array()
    np.testing.assert_allclose(image, vegas.values.reshape(3, 5) / 100)
    ladder = pricer.scenarios(PUT, {x: {"A.spot": x} for x in (5, -5)}, paths=1024)
    line = mc.plot.ladder(ladder, ax=Figure().subplots()).lines[0]
    np.testing.assert_allclose(
        line.get_xydata().astype(float), [[x, ladder.changes[x].value] for x in (-5, 5)]
    )
