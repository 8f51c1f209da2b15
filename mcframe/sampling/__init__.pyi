from .archimedean import (
    AliMikhailHaqCopula as AliMikhailHaqCopula,
    ClaytonCopula as ClaytonCopula,
    FrankCopula as FrankCopula,
    GumbelCopula as GumbelCopula,
)
from .base import InvertibleLaw as InvertibleLaw, Law as Law
from .bridges import brownian_bridge as brownian_bridge, diffusion_bridge as diffusion_bridge
from .chain_output import ChainEstimate as ChainEstimate, Chains as Chains
from .composition import Mixture as Mixture, PolarStudentT as PolarStudentT, Rejection as Rejection
from .copulas import (
    Copula as Copula,
    GaussianCopula as GaussianCopula,
    JointLaw as JointLaw,
    StudentCopula as StudentCopula,
)
from .filters import Filtered as Filtered, ParticleFilter as ParticleFilter, resample as resample
from .laws import (
    CdfInversion as CdfInversion,
    Discrete as Discrete,
    Empirical as Empirical,
    Inversion as Inversion,
    OrderStatistics as OrderStatistics,
    PiecewiseExponential as PiecewiseExponential,
    Truncated as Truncated,
)
from .markov import MarkovChains as MarkovChains
from .matrices import (
    InverseWishart as InverseWishart,
    RandomCorrelation as RandomCorrelation,
    RandomCorrelationAround as RandomCorrelationAround,
    RandomCovariance as RandomCovariance,
    RandomOrthogonal as RandomOrthogonal,
    Wishart as Wishart,
)
from .mcmc import (
    Gibbs as Gibbs,
    Independence as Independence,
    MetropolisHastings as MetropolisHastings,
    Proposal as Proposal,
    RandomWalk as RandomWalk,
)
from .nearest import nearest_correlation as nearest_correlation
from .poisson import (
    CompoundPoisson as CompoundPoisson,
    Events as Events,
    NonHomogeneousPoisson as NonHomogeneousPoisson,
    PointProcess as PointProcess,
    Poisson as Poisson,
    ThinnedPoisson as ThinnedPoisson,
)
from .state_space import StateSpace as StateSpace, Varma as Varma
from .tails import (
    TailEstimate as TailEstimate,
    expected_shortfall as expected_shortfall,
    quantile as quantile,
)
from .vectors import (
    MultivariateNormal as MultivariateNormal,
    MultivariateStudent as MultivariateStudent,
)
