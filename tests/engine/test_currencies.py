"""Assets and payments in other currencies, against the foreign market's own prices."""

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import CALL, assert_agrees, one_asset

ASSETS = {"A": mc.Asset(100, currency="X"), "X": mc.Asset.fx(1.1, 0.02)}
HESTON = mc.Heston(0.04, 1.5, 0.05, 0.6, -0.7)


def pricer(asset=None, rate=None, assets=ASSETS, correlation=-0.4, **options):
    models = dict.fromkeys(assets, rate or mc.BlackScholes(0.1)) | {
        "A": asset or mc.BlackScholes(0.2)
    }
    return mc.MonteCarloPricer(mc.Market(0.05, assets, correlation), models, **options)


class Composite(mc.Product):
    def cashflows(self, path):
        yield 1.0, np.maximum(path.spot("A", 1.0) * path.spot("X", 1.0) - 110, 0)


def composite(fx_vol=0.1, correlation=-0.4):
    vol = np.sqrt(0.04 + fx_vol**2 + 0.4 * correlation * fx_vol)
    return mc.analytic.black_scholes(spot=110, strike=110, expiry=1, rate=0.05, vol=vol)


def test_a_composites_greeks_follow_the_exchange_rates_own_model():
    greeks = pricer().greeks(Composite())
    assert_agrees(greeks.price, composite(), max_stderr=0.003)
    assert_agrees(greeks.vega["X"], (composite(0.1001) - composite(0.0999)) / 2e-4, max_stderr=0.05)
    slope = (composite(correlation=-0.399) - composite(correlation=-0.401)) / 0.002
    assert_agrees(greeks.sensitivities["correlation[A, X]"], slope, max_stderr=0.01)
    assert_agrees(greeks.sensitivities["X.dividend_yield"], 0.0, max_stderr=0.01, slack=1e-9)


def test_it_is_the_quanto_of_a_lognormal_rate():
    quanto = mc.Market(0.05, {"A": mc.Asset(100, quanto=mc.Quanto(0.02, 0.1, -0.4))})
    right = attrs.evolve(one_asset(), market=quanto).price(CALL)
    assert_agrees(pricer().price(CALL), right.value, max_stderr=0.002, slack=4 * right.stderr)


@pytest.mark.parametrize(
    "rate", [mc.BlackScholes(0.3), mc.Heston(0.09, 1.0, 0.06, 0.5, 0.3)], ids=repr
)
def test_a_foreign_option_is_worth_its_foreign_price_whatever_the_rate_does(rate):
    right = 1.1 * mc.analytic.fourier_price(HESTON, spot=100, strike=100, expiry=1, rate=0.02)
    found = pricer(HESTON, rate, correlation=0.7).price(mc.PaidIn(CALL, "X"), paths=2**17)
    assert_agrees(found, right, max_stderr=0.02, slack=0.01)  # The scheme's own bias.


def test_with_random_domestic_rates_and_through_a_cross_rate():
    right = one_asset(rate=0.02).price(CALL).value
    found = pricer(correlation=0.3, short_rate=mc.HullWhite(0.1, 0.03)).price(mc.PaidIn(CALL, "X"))
    assert_agrees(found, 1.1 * right, max_stderr=0.005)
    crossed = ASSETS | {"X": mc.Asset(160, 0.02, currency="Y"), "Y": mc.Asset.fx(0.007, 0.0)}
    assert_agrees(
        pricer(assets=crossed, correlation=0.4).price(mc.PaidIn(CALL, "X")),
        1.12 * right,
        max_stderr=0.005,
    )


def test_a_foreign_american_is_exercised_at_foreign_rates():
    put = mc.American("A", mc.Put(110), 1.0, dates=16)
    foreign = ASSETS | {"X": mc.Asset.fx(1.1, 0.06)}
    right = one_asset(rate=0.06).price(put)
    found = pricer(rate=mc.BlackScholes(0.3), assets=foreign, correlation=0.6).price(
        mc.PaidIn(put, "X")
    )
    assert_agrees(found, 1.1 * right.value, max_stderr=0.03, slack=0.01)


def test_a_quanto_that_contradicts_a_simulated_rate_warns():
    def quanto(vol):
        return pricer(assets=ASSETS | {"A": mc.Asset(100, quanto=mc.Quanto(0.02, vol, -0.4))})

    assert any("currency='X'" in note for note in quanto(0.1).greeks(Composite(), paths=1024).notes)
    with pytest.warns(mc.InputWarning, match="'X' is simulated with 0.1 and -0.4"):
        quanto(0.2).price(Composite(), paths=64)


def test_mistakes_are_named():
    with pytest.raises(mc.InputError, match="unknown asset 'EUR'"):
        mc.Market(0.05, {"A": mc.Asset(100, currency="EUR")})
    with pytest.raises(mc.InputError, match="circle"):
        mc.Market(0.05, {"A": mc.Asset(1, currency="B"), "B": mc.Asset(1, currency="A")}, 0.0)
    with pytest.raises(mc.InputError, match="pay it at expiry"):
        pricer().price(mc.PaidIn(mc.OneTouch("A", 1.0, upper=120), "X"))
