import inspect
import math

import pytest

import mcframe as mc
from tests import catalogue

WATCHED = {"Barrier", "OneTouch", "Lookback"}
NEEDS_BONDS = set(catalogue.RATE_PRODUCTS) - {"ZeroCouponBond"} | {"NthToDefault"}


def reason_to_refuse(model, product):
    if model in ("VarianceGamma", "DefaultTimes") and product in WATCHED:
        return "needs a diffusion coefficient"
    if model == "Ckls" and product in NEEDS_BONDS:
        return "has no formula"
    if model != "DefaultTimes" and product == "NthToDefault":
        return "must be under a DefaultTimes"
    return None


QUICK = ("BlackScholes", "Heston", "LocalVol", "MyCev", "HullWhite", "DefaultTimes")


@pytest.mark.parametrize(
    "model",
    [pytest.param(x, marks=[] if x in QUICK else pytest.mark.slow) for x in catalogue.MODELS],
)
def test_every_model_prices_every_product_on_both_sources_or_says_why_not(model):
    sobol, philox = (catalogue.pricer_for(model, source=s) for s in (mc.Sobol(), mc.Philox()))
    book = {}
    for name, product in catalogue.PRODUCTS.items():
        if model == "DefaultTimes" and name not in (
            "NthToDefault",
            "Asian",
            "Lookback",
            "ZeroCouponBond",
        ):
            continue  # Its price is a count of three names, which makes the rest degenerate.
        if reason := reason_to_refuse(model, name):
            with pytest.raises(mc.InputError, match=reason):
                sobol.price(product)
        else:
            book[name] = product
    first, second = (pricer.price_many(book, paths=8192) for pricer in (sobol, philox))
    for name in book:
        a, b = first[name], second[name]
        assert abs(a.value - b.value) <= 4.5 * math.hypot(a.stderr, b.stderr) + 1e-9, (name, a, b)
        assert b.stderr <= 0.06 * max(abs(b.value), 1), (name, b)


def test_the_catalogue_has_every_built_in():
    listed = [
        *catalogue.ASSET_MODELS.values(),
        *catalogue.RATE_MODELS.values(),
        *catalogue.PRODUCTS.values(),
    ]
    classes = (x for name in mc.__all__ if isinstance(x := getattr(mc, name), type))
    built_in = {
        x for x in classes if issubclass(x, mc.Model | mc.Product) and not inspect.isabstract(x)
    }
    assert built_in - set(map(type, listed)) == {
        mc.DefaultTimes,
        mc.PaidIn,
    }  # They need own markets.
