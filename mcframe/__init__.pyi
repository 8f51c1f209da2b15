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
from .contracts.exercise import Exercisable as Exercisable
from .contracts.observations import Monitoring as Monitoring, Observations as Observations
from .contracts.path import Path as Path
from .contracts.product import Product as Product
from .contracts.regression import (
    Basis as Basis,
    LongstaffSchwartz as LongstaffSchwartz,
    Polynomials as Polynomials,
)
from .contracts.underlyings import (
    Basket as Basket,
    BestOf as BestOf,
    Spread as Spread,
    Underlying as Underlying,
    WorstOf as WorstOf,
)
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
from .estimators.base import Estimator as Estimator, Plain as Plain
from .estimators.bias.measure import Allocation as Allocation
from .estimators.bias.multilevel import Multilevel as Multilevel
from .estimators.bias.richardson import Richardson as Richardson
from .estimators.integrals import expectation as expectation, integrate as integrate
from .estimators.variance.antithetic import Antithetic as Antithetic
from .estimators.variance.batched import (
    LatinHypercube as LatinHypercube,
    MomentMatching as MomentMatching,
)
from .estimators.variance.conditional import Conditional as Conditional
from .estimators.variance.control_variates import ControlVariates as ControlVariates
from .estimators.variance.importance import ImportanceSampling as ImportanceSampling
from .estimators.variance.stratified import Stratified as Stratified
from .market.assets import Asset as Asset, Quanto as Quanto
from .market.curves import Curve as Curve
from .market.market import Market as Market
from .market.schedules import BusinessDays as BusinessDays, schedule as schedule
from .market.surface import VolSurface as VolSurface
from .models.credit.default_times import DefaultTimes as DefaultTimes
from .models.equity.black_scholes import BlackScholes as BlackScholes
from .models.equity.cev import Cev as Cev
from .models.equity.heston import Heston as Heston
from .models.equity.heston_euler import HestonEuler as HestonEuler
from .models.equity.local_vol import LocalVol as LocalVol
from .models.equity.sabr import Sabr as Sabr, SabrScheme as SabrScheme
from .models.jumps.jump_diffusion import JumpDiffusion as JumpDiffusion
from .models.jumps.laws import (
    DoubleExponentialJumps as DoubleExponentialJumps,
    JumpLaw as JumpLaw,
    LognormalJumps as LognormalJumps,
)
from .models.jumps.named_models import Bates as Bates, Kou as Kou, Merton as Merton
from .models.jumps.variance_gamma import VarianceGamma as VarianceGamma
from .models.quadratic_exponential import QuadraticExponential as QuadraticExponential
from .models.rates.cir import Cir as Cir
from .models.rates.ckls import Ckls as Ckls
from .models.rates.gaussian import HullWhite as HullWhite, Vasicek as Vasicek
from .models.rough.rough_bergomi import HybridScheme as HybridScheme, RoughBergomi as RoughBergomi
from .numerics.indicator import indicator as indicator
from .pricer import MonteCarloPricer as MonteCarloPricer
from .products.credit.nth_to_default import NthToDefault as NthToDefault
from .products.equity.american import American as American
from .products.equity.asian import Asian as Asian, ContinuousAsian as ContinuousAsian
from .products.equity.autocallable import Autocallable as Autocallable
from .products.equity.barrier import Barrier as Barrier
from .products.equity.bermudan import Bermudan as Bermudan
from .products.equity.european import European as European
from .products.equity.forward_start import Cliquet as Cliquet, ForwardStart as ForwardStart
from .products.equity.lookback import Lookback as Lookback
from .products.equity.target_redemption import TargetRedemption as TargetRedemption
from .products.equity.touch import NoTouch as NoTouch, OneTouch as OneTouch
from .products.equity.variance_swap import VarianceSwap as VarianceSwap
from .products.payoffs import (
    AssetDigital as AssetDigital,
    Call as Call,
    CashDigital as CashDigital,
    Forward as Forward,
    GapDigital as GapDigital,
    Put as Put,
    Straddle as Straddle,
)
from .products.rates.swaptions import BermudanSwaption as BermudanSwaption, Swaption as Swaption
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
from .risk.portfolio_greeks import PortfolioGreeks as PortfolioGreeks
from .risk.quoted import QuoteVegas as QuoteVegas
from .risk.scenarios import Scenarios as Scenarios
from .running.result import PortfolioResult as PortfolioResult, Result as Result
from .studies import Table as Table, compare as compare, convergence as convergence

__version__: str
from .calibration.rates import RateQuotes as RateQuotes
from .exposure.collateral import Collateral as Collateral
from .exposure.credit import WrongWay as WrongWay
from .exposure.profile import Exposure as Exposure, ExposureProfile as ExposureProfile
from .market.indices import RateIndex as RateIndex
from .models.equity.bachelier import Bachelier as Bachelier, NormalSabr as NormalSabr
from .models.equity.stochastic_local_vol import StochasticLocalVol as StochasticLocalVol
from .models.rates.g2 import G2 as G2
from .models.rates.market_model import (
    LiborMarketModel as LiborMarketModel,
    PredictorCorrector as PredictorCorrector,
)
from .models.rough.rough_heston import (
    IntegratedVariance as IntegratedVariance,
    RoughHeston as RoughHeston,
)
from .products.currency import PaidIn as PaidIn
from .products.equity.convertible import ConvertibleBond as ConvertibleBond
from .products.equity.swing import Swing as Swing
from .products.rates.bonds import BondOption as BondOption, ZeroCouponBond as ZeroCouponBond
from .products.rates.caps import Cap as Cap, Floor as Floor
from .products.rates.swaps import Swap as Swap
from .running.cashflows import ExpectedCashflows as ExpectedCashflows
