"""Monte Carlo pricing of derivatives: any model, any payoff, an honest error bar."""

import typing as _typing

from mcframe.lazy import lazy_exports as _lazy_exports

__version__ = "0.1.0"

# Names load on first use, so that a first price does not pay for every model and product.
_EXPORTS = {
    "bounds": "PriceBounds",
    "calibration.fit": "calibrate",
    "dynamics.base": "Discretization Model ShortRateModel",
    "dynamics.change_of_variable": "ChangeOfVariable",
    "dynamics.diffusion": "DiffusionModel",
    "dynamics.schemes": "Euler Exact Milstein",
    "dynamics.short_rate": "ShortRateDiffusion",
    "dynamics.step": "AssetView Step",
    "dynamics.weak_order_two": "WeakOrder2",
    "engine.paths": "Paths",
    "engine.runner": "Runner",
    "engine.sampler": "Problem Sampler",
    "errors": "AccuracyWarning InputError InputWarning Interrupted SimulationError",
    "estimators.antithetic": "Antithetic",
    "estimators.base": "Estimator Plain",
    "estimators.batched": "LatinHypercube MomentMatching",
    "estimators.bias": "Allocation",
    "estimators.conditional": "Conditional",
    "estimators.control_variates": "ControlVariates",
    "estimators.importance": "ImportanceSampling",
    "estimators.integration": "expectation integrate",
    "estimators.multilevel": "Multilevel",
    "estimators.result": "PortfolioResult Result",
    "estimators.richardson": "Richardson",
    "estimators.stratified": "Stratified",
    "market.assets": "Asset Quanto",
    "market.curves": "Curve",
    "market.market": "Market",
    "market.surface": "VolSurface",
    "models.black_scholes": "BlackScholes",
    "models.cev": "Cev",
    "models.cir": "Cir",
    "models.ckls": "Ckls",
    "models.default_times": "DefaultTimes",
    "models.gaussian_rates": "HullWhite Vasicek",
    "models.heston": "Heston",
    "models.heston_schemes": "HestonEuler QuadraticExponential",
    "models.jump_diffusion": "JumpDiffusion",
    "models.jump_laws": "DoubleExponentialJumps JumpLaw LognormalJumps",
    "models.jump_models": "Bates Kou Merton",
    "models.local_vol": "LocalVol",
    "models.rough_bergomi": "HybridScheme RoughBergomi",
    "models.sabr": "Sabr SabrScheme",
    "models.variance_gamma": "VarianceGamma",
    "numerics.smoothing": "indicator",
    "pricer": "MonteCarloPricer",
    "products.asian": "Asian ContinuousAsian",
    "products.autocallable": "Autocallable",
    "products.barrier": "Barrier",
    "products.base": "Product",
    "products.credit": "NthToDefault",
    "products.european": "European",
    "products.exercise": "Exercisable",
    "products.forward_start": "Cliquet ForwardStart",
    "products.lookback": "Lookback",
    "products.observations": "Monitoring Observations",
    "products.path": "Path",
    "products.payoffs": "AssetDigital Call CashDigital Forward GapDigital Put Straddle",
    "products.rates": "BondOption Cap Floor ZeroCouponBond",
    "products.regression": "Basis LongstaffSchwartz Polynomials",
    "products.swaptions": "BermudanSwaption Swaption",
    "products.target_redemption": "TargetRedemption",
    "products.touch": "NoTouch OneTouch",
    "products.underlyings": "Basket BestOf Spread Underlying WorstOf",
    "products.vanilla_exercise": "American Bermudan",
    "products.variance_swap": "VarianceSwap",
    "randomness.base": "PathConstruction RandomSource Transform",
    "randomness.classical": "AbramowitzStegun MarsagliaPolar Moro SumOfTwelve",
    "randomness.congruential": (
        "CombinedCongruential Congruential MiddleSquare Mrg32k3a ShuffledCongruential"
    ),
    "randomness.constructions": "BrownianBridge Incremental PrincipalComponents",
    "randomness.noise": "Noise",
    "randomness.numpy_source": "PCG64 MersenneTwister NumpySource",
    "randomness.paley_wiener": "PaleyWiener",
    "randomness.philox": "Philox",
    "randomness.sequences": "Faure Halton Hammersley Lattice Niederreiter",
    "randomness.sobol": "Sobol",
    "randomness.transforms": "BoxMuller InverseNormal",
    "risk.adjoint": "Adjoint",
    "risk.bump": "Bump",
    "risk.greeks": "Greeks",
    "risk.likelihood_ratio": "LikelihoodRatio",
    "risk.scenarios": "Scenarios",
    "studies": "Table compare convergence",
}
_SUBPACKAGES = ("analytic", "calibration", "plot", "randomness", "sampling", "testing")

if _typing.TYPE_CHECKING:
    from mcframe import (
        analytic as analytic,
        calibration as calibration,
        plot as plot,
        randomness as randomness,
        sampling as sampling,
        testing as testing,
    )
    from mcframe.bounds import PriceBounds as PriceBounds
    from mcframe.calibration.fit import calibrate as calibrate
    from mcframe.dynamics.base import (
        Discretization as Discretization,
        Model as Model,
        ShortRateModel as ShortRateModel,
    )
    from mcframe.dynamics.change_of_variable import ChangeOfVariable as ChangeOfVariable
    from mcframe.dynamics.diffusion import DiffusionModel as DiffusionModel
    from mcframe.dynamics.schemes import Euler as Euler, Exact as Exact, Milstein as Milstein
    from mcframe.dynamics.short_rate import ShortRateDiffusion as ShortRateDiffusion
    from mcframe.dynamics.step import AssetView as AssetView, Step as Step
    from mcframe.dynamics.weak_order_two import WeakOrder2 as WeakOrder2
    from mcframe.engine.paths import Paths as Paths
    from mcframe.engine.runner import Runner as Runner
    from mcframe.engine.sampler import Problem as Problem, Sampler as Sampler
    from mcframe.errors import (
        AccuracyWarning as AccuracyWarning,
        InputError as InputError,
        InputWarning as InputWarning,
        Interrupted as Interrupted,
        SimulationError as SimulationError,
    )
    from mcframe.estimators.antithetic import Antithetic as Antithetic
    from mcframe.estimators.base import Estimator as Estimator, Plain as Plain
    from mcframe.estimators.batched import (
        LatinHypercube as LatinHypercube,
        MomentMatching as MomentMatching,
    )
    from mcframe.estimators.bias import Allocation as Allocation
    from mcframe.estimators.conditional import Conditional as Conditional
    from mcframe.estimators.control_variates import ControlVariates as ControlVariates
    from mcframe.estimators.importance import ImportanceSampling as ImportanceSampling
    from mcframe.estimators.integration import expectation as expectation, integrate as integrate
    from mcframe.estimators.multilevel import Multilevel as Multilevel
    from mcframe.estimators.result import PortfolioResult as PortfolioResult, Result as Result
    from mcframe.estimators.richardson import Richardson as Richardson
    from mcframe.estimators.stratified import Stratified as Stratified
    from mcframe.market.assets import Asset as Asset, Quanto as Quanto
    from mcframe.market.curves import Curve as Curve
    from mcframe.market.market import Market as Market
    from mcframe.market.surface import VolSurface as VolSurface
    from mcframe.models.black_scholes import BlackScholes as BlackScholes
    from mcframe.models.cev import Cev as Cev
    from mcframe.models.cir import Cir as Cir
    from mcframe.models.ckls import Ckls as Ckls
    from mcframe.models.default_times import DefaultTimes as DefaultTimes
    from mcframe.models.gaussian_rates import HullWhite as HullWhite, Vasicek as Vasicek
    from mcframe.models.heston import Heston as Heston
    from mcframe.models.heston_schemes import (
        HestonEuler as HestonEuler,
        QuadraticExponential as QuadraticExponential,
    )
    from mcframe.models.jump_diffusion import JumpDiffusion as JumpDiffusion
    from mcframe.models.jump_laws import (
        DoubleExponentialJumps as DoubleExponentialJumps,
        JumpLaw as JumpLaw,
        LognormalJumps as LognormalJumps,
    )
    from mcframe.models.jump_models import Bates as Bates, Kou as Kou, Merton as Merton
    from mcframe.models.local_vol import LocalVol as LocalVol
    from mcframe.models.rough_bergomi import (
        HybridScheme as HybridScheme,
        RoughBergomi as RoughBergomi,
    )
    from mcframe.models.sabr import Sabr as Sabr, SabrScheme as SabrScheme
    from mcframe.models.variance_gamma import VarianceGamma as VarianceGamma
    from mcframe.numerics.smoothing import indicator as indicator
    from mcframe.pricer import MonteCarloPricer as MonteCarloPricer
    from mcframe.products.asian import Asian as Asian, ContinuousAsian as ContinuousAsian
    from mcframe.products.autocallable import Autocallable as Autocallable
    from mcframe.products.barrier import Barrier as Barrier
    from mcframe.products.base import Product as Product
    from mcframe.products.credit import NthToDefault as NthToDefault
    from mcframe.products.european import European as European
    from mcframe.products.exercise import Exercisable as Exercisable
    from mcframe.products.forward_start import Cliquet as Cliquet, ForwardStart as ForwardStart
    from mcframe.products.lookback import Lookback as Lookback
    from mcframe.products.observations import Monitoring as Monitoring, Observations as Observations
    from mcframe.products.path import Path as Path
    from mcframe.products.payoffs import (
        AssetDigital as AssetDigital,
        Call as Call,
        CashDigital as CashDigital,
        Forward as Forward,
        GapDigital as GapDigital,
        Put as Put,
        Straddle as Straddle,
    )
    from mcframe.products.rates import (
        BondOption as BondOption,
        Cap as Cap,
        Floor as Floor,
        ZeroCouponBond as ZeroCouponBond,
    )
    from mcframe.products.regression import (
        Basis as Basis,
        LongstaffSchwartz as LongstaffSchwartz,
        Polynomials as Polynomials,
    )
    from mcframe.products.swaptions import (
        BermudanSwaption as BermudanSwaption,
        Swaption as Swaption,
    )
    from mcframe.products.target_redemption import TargetRedemption as TargetRedemption
    from mcframe.products.touch import NoTouch as NoTouch, OneTouch as OneTouch
    from mcframe.products.underlyings import (
        Basket as Basket,
        BestOf as BestOf,
        Spread as Spread,
        Underlying as Underlying,
        WorstOf as WorstOf,
    )
    from mcframe.products.vanilla_exercise import American as American, Bermudan as Bermudan
    from mcframe.products.variance_swap import VarianceSwap as VarianceSwap
    from mcframe.randomness.base import (
        PathConstruction as PathConstruction,
        RandomSource as RandomSource,
        Transform as Transform,
    )
    from mcframe.randomness.classical import (
        AbramowitzStegun as AbramowitzStegun,
        MarsagliaPolar as MarsagliaPolar,
        Moro as Moro,
        SumOfTwelve as SumOfTwelve,
    )
    from mcframe.randomness.congruential import (
        CombinedCongruential as CombinedCongruential,
        Congruential as Congruential,
        MiddleSquare as MiddleSquare,
        Mrg32k3a as Mrg32k3a,
        ShuffledCongruential as ShuffledCongruential,
    )
    from mcframe.randomness.constructions import (
        BrownianBridge as BrownianBridge,
        Incremental as Incremental,
        PrincipalComponents as PrincipalComponents,
    )
    from mcframe.randomness.noise import Noise as Noise
    from mcframe.randomness.numpy_source import (
        PCG64 as PCG64,
        MersenneTwister as MersenneTwister,
        NumpySource as NumpySource,
    )
    from mcframe.randomness.paley_wiener import PaleyWiener as PaleyWiener
    from mcframe.randomness.philox import Philox as Philox
    from mcframe.randomness.sequences import (
        Faure as Faure,
        Halton as Halton,
        Hammersley as Hammersley,
        Lattice as Lattice,
        Niederreiter as Niederreiter,
    )
    from mcframe.randomness.sobol import Sobol as Sobol
    from mcframe.randomness.transforms import BoxMuller as BoxMuller, InverseNormal as InverseNormal
    from mcframe.risk.adjoint import Adjoint as Adjoint
    from mcframe.risk.bump import Bump as Bump
    from mcframe.risk.greeks import Greeks as Greeks
    from mcframe.risk.likelihood_ratio import LikelihoodRatio as LikelihoodRatio
    from mcframe.risk.scenarios import Scenarios as Scenarios
    from mcframe.studies import Table as Table, compare as compare, convergence as convergence
else:
    __all__, __getattr__, __dir__ = _lazy_exports(__name__, _EXPORTS, _SUBPACKAGES)
