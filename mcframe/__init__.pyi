from . import (
    analytic as analytic,
    calibration as calibration,
    plot as plot,
    randomness as randomness,
    sampling as sampling,
    testing as testing,
)
from .bounds import PriceBounds as PriceBounds
from .calibration.fit import calibrate as calibrate
from .dynamics.base import (
    Discretization as Discretization,
    Model as Model,
    ShortRateModel as ShortRateModel,
)
from .dynamics.change_of_variable import ChangeOfVariable as ChangeOfVariable
from .dynamics.diffusion import DiffusionModel as DiffusionModel
from .dynamics.schemes import Euler as Euler, Exact as Exact, Milstein as Milstein
from .dynamics.short_rate import ShortRateDiffusion as ShortRateDiffusion
from .dynamics.step import AssetView as AssetView, Step as Step
from .dynamics.weak_order_two import WeakOrder2 as WeakOrder2
from .engine.paths import Paths as Paths
from .engine.runner import Runner as Runner
from .engine.sampler import Problem as Problem, Sampler as Sampler
from .errors import (
    AccuracyWarning as AccuracyWarning,
    InputError as InputError,
    InputWarning as InputWarning,
    Interrupted as Interrupted,
    SimulationError as SimulationError,
)
from .estimators.antithetic import Antithetic as Antithetic
from .estimators.base import Estimator as Estimator, Plain as Plain
from .estimators.batched import LatinHypercube as LatinHypercube, MomentMatching as MomentMatching
from .estimators.bias import Allocation as Allocation
from .estimators.conditional import Conditional as Conditional
from .estimators.control_variates import ControlVariates as ControlVariates
from .estimators.importance import ImportanceSampling as ImportanceSampling
from .estimators.integration import expectation as expectation, integrate as integrate
from .estimators.multilevel import Multilevel as Multilevel
from .estimators.result import PortfolioResult as PortfolioResult, Result as Result
from .estimators.richardson import Richardson as Richardson
from .estimators.stratified import Stratified as Stratified
from .market.assets import Asset as Asset, Quanto as Quanto
from .market.curves import Curve as Curve
from .market.market import Market as Market
from .market.surface import VolSurface as VolSurface
from .models.black_scholes import BlackScholes as BlackScholes
from .models.cev import Cev as Cev
from .models.cir import Cir as Cir
from .models.ckls import Ckls as Ckls
from .models.default_times import DefaultTimes as DefaultTimes
from .models.gaussian_rates import HullWhite as HullWhite, Vasicek as Vasicek
from .models.heston import Heston as Heston
from .models.heston_schemes import (
    HestonEuler as HestonEuler,
    QuadraticExponential as QuadraticExponential,
)
from .models.jump_diffusion import JumpDiffusion as JumpDiffusion
from .models.jump_laws import (
    DoubleExponentialJumps as DoubleExponentialJumps,
    JumpLaw as JumpLaw,
    LognormalJumps as LognormalJumps,
)
from .models.jump_models import Bates as Bates, Kou as Kou, Merton as Merton
from .models.local_vol import LocalVol as LocalVol
from .models.rough_bergomi import HybridScheme as HybridScheme, RoughBergomi as RoughBergomi
from .models.sabr import Sabr as Sabr, SabrScheme as SabrScheme
from .models.variance_gamma import VarianceGamma as VarianceGamma
from .numerics.smoothing import indicator as indicator
from .pricer import MonteCarloPricer as MonteCarloPricer
from .products.asian import Asian as Asian, ContinuousAsian as ContinuousAsian
from .products.autocallable import Autocallable as Autocallable
from .products.barrier import Barrier as Barrier
from .products.base import Product as Product
from .products.credit import NthToDefault as NthToDefault
from .products.european import European as European
from .products.exercise import Exercisable as Exercisable
from .products.forward_start import Cliquet as Cliquet, ForwardStart as ForwardStart
from .products.lookback import Lookback as Lookback
from .products.observations import Monitoring as Monitoring, Observations as Observations
from .products.path import Path as Path
from .products.payoffs import (
    AssetDigital as AssetDigital,
    Call as Call,
    CashDigital as CashDigital,
    Forward as Forward,
    GapDigital as GapDigital,
    Put as Put,
    Straddle as Straddle,
)
from .products.rates import (
    BondOption as BondOption,
    Cap as Cap,
    Floor as Floor,
    ZeroCouponBond as ZeroCouponBond,
)
from .products.regression import (
    Basis as Basis,
    LongstaffSchwartz as LongstaffSchwartz,
    Polynomials as Polynomials,
)
from .products.swaptions import BermudanSwaption as BermudanSwaption, Swaption as Swaption
from .products.target_redemption import TargetRedemption as TargetRedemption
from .products.touch import NoTouch as NoTouch, OneTouch as OneTouch
from .products.underlyings import (
    Basket as Basket,
    BestOf as BestOf,
    Spread as Spread,
    Underlying as Underlying,
    WorstOf as WorstOf,
)
from .products.vanilla_exercise import American as American, Bermudan as Bermudan
from .products.variance_swap import VarianceSwap as VarianceSwap
from .randomness.base import (
    PathConstruction as PathConstruction,
    RandomSource as RandomSource,
    Transform as Transform,
)
from .randomness.classical import (
    AbramowitzStegun as AbramowitzStegun,
    MarsagliaPolar as MarsagliaPolar,
    Moro as Moro,
    SumOfTwelve as SumOfTwelve,
)
from .randomness.congruential import (
    CombinedCongruential as CombinedCongruential,
    Congruential as Congruential,
    MiddleSquare as MiddleSquare,
    Mrg32k3a as Mrg32k3a,
    ShuffledCongruential as ShuffledCongruential,
)
from .randomness.constructions import (
    BrownianBridge as BrownianBridge,
    Incremental as Incremental,
    PrincipalComponents as PrincipalComponents,
)
from .randomness.noise import Noise as Noise
from .randomness.numpy_source import (
    PCG64 as PCG64,
    MersenneTwister as MersenneTwister,
    NumpySource as NumpySource,
)
from .randomness.paley_wiener import PaleyWiener as PaleyWiener
from .randomness.philox import Philox as Philox
from .randomness.sequences import (
    Faure as Faure,
    Halton as Halton,
    Hammersley as Hammersley,
    Lattice as Lattice,
    Niederreiter as Niederreiter,
)
from .randomness.sobol import Sobol as Sobol
from .randomness.transforms import BoxMuller as BoxMuller, InverseNormal as InverseNormal
from .risk.adjoint import Adjoint as Adjoint
from .risk.bump import Bump as Bump
from .risk.greeks import Greeks as Greeks
from .risk.likelihood_ratio import LikelihoodRatio as LikelihoodRatio
from .risk.scenarios import Scenarios as Scenarios
from .studies import Table as Table, compare as compare, convergence as convergence

__version__: str
