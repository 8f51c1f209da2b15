"""One of every built-in model and product, for tests that cross them."""

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import MyCev, RangeAccrual

DATES = (0.1, 0.2, 0.3)
END = DATES[-1]
QUICK_FIT = mc.LongstaffSchwartz(paths=2048)
_CALL = mc.European("A", mc.Call(100), END)


def _skew(t, spot):
    return 0.2 + 0.1 * np.exp(-spot / 100 - t)


ASSET_MODELS = {
    "BlackScholes": mc.BlackScholes({0.15: 0.2, 1.0: 0.25}),
    "Heston": mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5),
    "Heston near zero": mc.Heston(0.04, 0.5, 0.04, 1.0, -0.9),
    "Merton": mc.Merton(0.2, 1.0, -0.1, 0.1),
    "Kou": mc.Kou(0.2, 1.0, 0.4, 10, 5),
    "Bates": mc.Bates(0.04, 1.2, 0.04, 0.3, -0.5, 1.0, -0.1, 0.1),
    "JumpDiffusion": mc.JumpDiffusion(MyCev(2.0, 0.5), 1.0, mc.LognormalJumps(-0.1, 0.1)),
    "VarianceGamma": mc.VarianceGamma(0.2, 0.2, -0.1),
    "Sabr": mc.Sabr(2.0, 0.5, 0.4, -0.3),
    "RoughBergomi": mc.RoughBergomi(0.04, 1.0, -0.7, 0.1),
    "LocalVol": mc.LocalVol(
        [[0.3, 0.2, 0.17], [0.26, 0.21, 0.18]], times=[0, 1], spots=[70, 101, 140]
    ),
    "Cev": mc.Cev(2.0, 0.5),
    "Bachelier": mc.Bachelier(20.0),
    "NormalSabr": mc.NormalSabr(20.0, 0.4, -0.3),
    "RoughHeston": mc.RoughHeston(0.04, 0.3, 0.04, 0.3, -0.7, 0.1),
    "StochasticLocalVol": mc.StochasticLocalVol(
        mc.LocalVol(_skew),
        mc.Heston(0.04, 1.2, 0.04, 0.3, -0.5),
        particles=4096,
    ),
    "MyCev": MyCev(2.0, 0.5),
}
RATE_MODELS = {
    "HullWhite": mc.HullWhite(0.1, 0.01),
    "G2": mc.G2((0.1, 0.5), (0.01, 0.008), -0.6),
    "LiborMarketModel": mc.LiborMarketModel([0.2, 0.5, 1, 2], 0.2, decay=0.1, factors=2),
    "Vasicek": mc.Vasicek(0.3, 0.04, 0.01),
    "Cir": mc.Cir(0.3, 0.04, 0.05),
    "Ckls": mc.Ckls(0.3, 0.04, 0.2, 1.0),
}
MODELS = [*ASSET_MODELS, *RATE_MODELS, "DefaultTimes"]

ASSET_PRODUCTS = {
    "European": _CALL,
    "Digital": mc.European("A", mc.CashDigital(100, 10), END),
    "Asian": mc.Asian("A", mc.Put(100), DATES),
    "ContinuousAsian": mc.ContinuousAsian("A", mc.Call(100), END, steps=6),
    "TargetRedemption": mc.TargetRedemption("A", mc.Call(100), DATES, 10, last_coupon="full"),
    "Barrier": mc.Barrier(_CALL, lower=90, upper=130, rebate=1),
    "Barrier on dates": mc.Barrier(_CALL, upper=115, monitoring=DATES),
    "OneTouch": mc.OneTouch("A", END, lower=90, cash=10),
    "NoTouch": mc.NoTouch("A", END, upper=110, cash=10, monitoring=DATES),
    "Lookback": mc.Lookback("A", mc.Put(0), END, floating=True),
    "ForwardStart": mc.ForwardStart("A", mc.Call(1.0), 0.1, END),
    "Cliquet": mc.Cliquet("A", (0, *DATES), local_cap=0.05, global_floor=0, notional=100),
    "VarianceSwap": mc.VarianceSwap("A", (0, *DATES), 0.1, notional=100),
    "Autocallable": mc.Autocallable(
        "A", DATES, initial=100, coupon=0.02, coupon_barrier=0.95, knock_in=0.9, notional=100
    ),
    "Bermudan": mc.Bermudan("A", mc.Put(100), DATES, method=QUICK_FIT),
    "American": mc.American("A", mc.Put(100), END, dates=6, method=QUICK_FIT),
    "Swing": mc.Swing("A", mc.Put(100), DATES, 2),
    "ConvertibleBond": mc.ConvertibleBond("A", END, 1.0, coupons={0.2: 1}, calls={0.2: 110}),
    "RangeAccrual": RangeAccrual("A", DATES, 95, 105),
}
RATE_PRODUCTS = {
    "ZeroCouponBond": mc.ZeroCouponBond(END, notional=100),
    "BondOption": mc.BondOption(mc.Call(90), END, 2.0, face=100),
    "Cap": mc.Cap(DATES, 0.045, notional=1000),
    "Floor": mc.Floor(DATES, 0.055, notional=1000),
    "Swap": mc.Swap(DATES, 0.03, notional=1000),
    "Swaption": mc.Swaption((END, 1, 2), 0.045, notional=100),
    "BermudanSwaption": mc.BermudanSwaption(DATES, 0.045, notional=1000, method=QUICK_FIT),
}
PRODUCTS = {**ASSET_PRODUCTS, **RATE_PRODUCTS, "NthToDefault": mc.NthToDefault("A", 1, DATES, 0.03)}


def pricer_for(name, **options):
    """A pricer for the asset "A" under a model of the catalogue."""
    market = mc.Market(0.05, {"A": mc.Asset(100, 0.01)})
    if name in RATE_MODELS:
        market = attrs.evolve(market, correlation={("A", "rate"): 0.3})
        models, options = {"A": mc.BlackScholes(0.2)}, {"short_rate": RATE_MODELS[name], **options}
    elif name == "DefaultTimes":
        market, models = (
            mc.Market(0.05, {"A": mc.Asset(3)}),
            {"A": mc.DefaultTimes(np.full(3, 0.3))},
        )
    else:
        models = {"A": ASSET_MODELS[name]}
    return mc.MonteCarloPricer(market, models, **options)


def cases(models):
    """For pytest, with the costly ones marked."""
    costly = ("StochasticLocalVol", "RoughHeston", "RoughBergomi", "Bates", "Heston near zero")
    return [pytest.param(x, marks=[pytest.mark.slow] * (x in costly)) for x in models]
