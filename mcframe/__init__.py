"""Monte Carlo pricing of derivatives: any model, any payoff, an honest error bar."""

from mcframe import analytic
from mcframe.dynamics.base import Discretization, Model, ShortRateModel
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.schemes import Euler, Exact, Milstein
from mcframe.dynamics.step import AssetView, Step
from mcframe.engine.paths import Paths
from mcframe.engine.runner import Runner
from mcframe.engine.sampler import Problem, Sampler
from mcframe.errors import AccuracyWarning, InputError, InputWarning, SimulationError
from mcframe.estimators.antithetic import Antithetic
from mcframe.estimators.base import Estimator, Plain
from mcframe.estimators.result import PortfolioResult, Result
from mcframe.market.assets import Asset, Quanto
from mcframe.market.curves import Curve
from mcframe.market.market import Market
from mcframe.models.black_scholes import BlackScholes
from mcframe.models.heston import Heston
from mcframe.models.heston_schemes import HestonEuler, QuadraticExponential
from mcframe.pricer import MonteCarloPricer
from mcframe.products.asian import Asian
from mcframe.products.base import Product
from mcframe.products.european import European
from mcframe.products.observations import Monitoring, Observations
from mcframe.products.path import Path
from mcframe.products.payoffs import (
    AssetDigital,
    Call,
    CashDigital,
    Forward,
    GapDigital,
    Put,
    Straddle,
)
from mcframe.products.target_redemption import TargetRedemption
from mcframe.products.underlyings import Basket, BestOf, Spread, Underlying, WorstOf
from mcframe.randomness.base import PathConstruction, RandomSource, Transform
from mcframe.randomness.constructions import BrownianBridge, Incremental, PrincipalComponents
from mcframe.randomness.noise import Noise
from mcframe.randomness.numpy_source import PCG64, MersenneTwister, NumpySource
from mcframe.randomness.philox import Philox
from mcframe.randomness.sobol import Sobol
from mcframe.randomness.transforms import BoxMuller, InverseNormal

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Antithetic",
    "Asian",
    "Asset",
    "AssetDigital",
    "AssetView",
    "Basket",
    "BestOf",
    "BlackScholes",
    "BoxMuller",
    "BrownianBridge",
    "Call",
    "CashDigital",
    "Curve",
    "DiffusionModel",
    "Discretization",
    "Estimator",
    "Euler",
    "European",
    "Exact",
    "Forward",
    "GapDigital",
    "Heston",
    "HestonEuler",
    "Incremental",
    "InputError",
    "InputWarning",
    "InverseNormal",
    "Market",
    "MersenneTwister",
    "Milstein",
    "Model",
    "Monitoring",
    "MonteCarloPricer",
    "Noise",
    "NumpySource",
    "Observations",
    "PCG64",
    "Path",
    "PathConstruction",
    "Paths",
    "Philox",
    "Plain",
    "PortfolioResult",
    "PrincipalComponents",
    "Problem",
    "Product",
    "Put",
    "QuadraticExponential",
    "Quanto",
    "RandomSource",
    "Result",
    "Runner",
    "Sampler",
    "ShortRateModel",
    "SimulationError",
    "Sobol",
    "Spread",
    "Step",
    "Straddle",
    "TargetRedemption",
    "Transform",
    "Underlying",
    "WorstOf",
    "analytic",
]
