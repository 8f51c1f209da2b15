"""One or more instances of every built-in component, each with the options of its check."""

import numpy as np

import mcframe as mc
from tests.support import CALL, one_asset, several_assets

QUARTERS = (0.25, 0.5, 0.75, 1.0)
HESTON = mc.Heston(0.04, 1.5, 0.04, 0.3, -0.7)
SABR = mc.Sabr(2.0, 0.5, 0.4, -0.3)
ROUGH = mc.RoughBergomi(0.04, 1.5, -0.7, 0.1)
CIR = mc.Cir(0.5, 0.05, 0.1)
ROUGH_HESTON = mc.RoughHeston(0.04, 0.3, 0.04, 0.3, -0.7, 0.1)
FORWARDS = mc.LiborMarketModel(range(1, 11), 0.2, decay=0.1, displacement=0.01)
ABROAD = mc.MonteCarloPricer(
    mc.Market(0.03, {"A": mc.Asset(100, currency="FX"), "FX": mc.Asset.fx(1.1, 0.05)}, 0.3),
    {"A": mc.BlackScholes(0.2), "FX": mc.BlackScholes(0.1)},
)
POOL = mc.DefaultTimes([0.1, 0.2, 0.3])
POOL_MARKET = mc.Market(0.03, {"A": mc.Asset(3)})
ONE = one_asset()
TWO = several_assets([100, 100], [0.2, 0.3], 0.5)
RATES = mc.MonteCarloPricer(mc.Market(0.03), {}, short_rate=mc.HullWhite(0.1, 0.01))


def skew(t, spot):
    return 0.2 + 0.1 * np.exp(-spot / 100 - t)


def on(pricer, *products):
    return [(product, {"pricer": pricer}) for product in products]


def plain(*components):
    return [(component, {}) for component in components]


MODELS = [
    *plain(
        mc.BlackScholes(0.2),
        mc.BlackScholes({0.5: 0.2, 1.0: 0.25}),
        mc.Cev(2.0, 0.5),
        HESTON,
        mc.Merton(0.2, 1.0, -0.1, 0.15),
        mc.Kou(0.2, 1.0, 0.4, 10.0, 5.0),
        mc.Bates(0.04, 1.5, 0.04, 0.3, -0.7, 0.5, -0.1, 0.15),
        mc.JumpDiffusion(mc.Cev(2.0, 0.5), 1.0, mc.LognormalJumps(-0.1, 0.1)),
        mc.VarianceGamma(0.2, 0.2, -0.14),
        SABR,
        ROUGH,
        ROUGH_HESTON,
        mc.Bachelier(20.0),
        mc.NormalSabr(20.0, 0.4, -0.3),
        mc.LocalVol(skew),
        mc.StochasticLocalVol(mc.LocalVol(skew), HESTON, particles=4096),
        mc.G2((0.1, 0.5), (0.01, 0.008), -0.6),
        FORWARDS,
        mc.HullWhite(0.1, 0.02),
        mc.Vasicek(0.5, 0.05, 0.02),
        CIR,
        mc.Ckls(0.5, 0.05, 0.3, 0.8),
    ),
    (POOL, {"market": POOL_MARKET, "traded": False}),  # Its price counts survivors.
]
SCHEMES = [
    *plain(
        mc.Euler(52),
        mc.Exact(),
        mc.Milstein(52),
        mc.WeakOrder2(16),
        *(mc.ChangeOfVariable(kind, mc.Euler(16)) for kind in ("log", "square_root", "lamperti")),
    ),
    (mc.QuadraticExponential(32), {"model": HESTON}),
    (mc.QuadraticExponential(32), {"model": CIR}),
    (mc.HestonEuler(32), {"model": HESTON}),
    (mc.SabrScheme(32), {"model": SABR}),
    (mc.HybridScheme(32), {"model": ROUGH}),
    (mc.IntegratedVariance(32), {"model": ROUGH_HESTON}),
    (mc.PredictorCorrector(4), {"model": FORWARDS}),
    (mc.Exact(), {"model": mc.HullWhite(0.1, 0.02)}),
    (mc.Exact(), {"model": mc.Merton(0.2, 1.0, -0.1, 0.15)}),
]
PRODUCTS = [
    *on(
        ONE,
        CALL,
        mc.European("A", mc.CashDigital(100), 1.0),
        CALL - 2 * mc.European("A", mc.Put(90), 0.5),
        mc.Asian("A", mc.Call(100), QUARTERS),
        mc.ContinuousAsian("A", mc.Call(100), 1.0, steps=16),
        mc.Autocallable("A", QUARTERS, initial=100, coupon=0.02, knock_in=0.7),
        mc.Barrier(CALL, lower=90, rebate=2.0),
        mc.Barrier(CALL, upper=120, knock="in", monitoring=QUARTERS),
        mc.OneTouch("A", 1.0, upper=120),
        mc.NoTouch("A", 1.0, lower=80, upper=120),
        mc.Lookback("A", mc.Call(100), 1.0),
        mc.ForwardStart("A", mc.Call(1.0), 0.5, 1.0),
        mc.Cliquet("A", QUARTERS, local_floor=0.0, local_cap=0.05),
        mc.TargetRedemption("A", mc.Call(100), QUARTERS, 20.0),
        mc.VarianceSwap("A", (0.0, *QUARTERS), 0.2),
        mc.Bermudan("A", mc.Put(100), QUARTERS),
        mc.American("A", mc.Put(100), 1.0, dates=4),
        mc.Swing("A", mc.Put(100), QUARTERS, 2),
        mc.ConvertibleBond("A", 1.0, 1.0, coupons={0.5: 2}, calls={0.5: 115}),
    ),
    *on(ABROAD, mc.PaidIn(CALL, "FX")),
    *on(TWO, mc.European(mc.WorstOf(["A", "B"]), mc.Put(100), 1.0)),
    *on(
        RATES,
        mc.ZeroCouponBond(2.0),
        mc.BondOption(mc.Call(0.97), 1.0, 2.0),
        mc.Cap([1, 2, 3], 0.03),
        mc.Floor([1, 2, 3], 0.03),
        mc.Swap([1, 2, 3], 0.03),
        mc.Swaption([1, 2, 3], 0.03),
        mc.BermudanSwaption([1, 2, 3], 0.03),
    ),
    *on(mc.MonteCarloPricer(POOL_MARKET, {"A": POOL}), mc.NthToDefault("A", 1, QUARTERS, 0.05)),
]
SOURCES = plain(
    mc.Philox(),
    mc.Sobol(),
    mc.Sobol(scramble=False),
    mc.PCG64(),
    mc.MersenneTwister(),
    mc.NumpySource(np.random.SFC64),
    mc.Congruential(),
    mc.ShuffledCongruential(),
    mc.CombinedCongruential(),
    mc.Mrg32k3a(),
    mc.Halton(),
    mc.Faure(),
    mc.Niederreiter(),
    mc.Lattice(),
    mc.Hammersley(points=256),
)
TRANSFORMS = plain(
    mc.InverseNormal(),
    mc.BoxMuller(),
    mc.Moro(),
    mc.AbramowitzStegun(),
    mc.MarsagliaPolar(),
    mc.SumOfTwelve(),
)
STEPPED = {
    "pricer": one_asset(discretization=mc.Milstein(8)),
    "product": CALL,
    "reference": 10.450583572185565,
}
ESTIMATORS = [
    *plain(
        mc.Plain(),
        mc.Antithetic(),
        mc.ControlVariates(),
        mc.Stratified(16),
        mc.ImportanceSampling(),
        mc.LatinHypercube(),
        mc.MomentMatching(),
        mc.Conditional(),
        mc.Multilevel(),
    ),
    (mc.Richardson(), STEPPED),
    (mc.Multilevel(), STEPPED),
]
BY_KIND = {
    mc.Model: MODELS,
    mc.Discretization: SCHEMES,
    mc.Product: PRODUCTS,
    mc.RandomSource: SOURCES,
    mc.Transform: TRANSFORMS,
    mc.Estimator: ESTIMATORS,
}
