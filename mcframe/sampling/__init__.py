"""Laws, copulas, random matrices, processes, MCMC, particle filters and tail risk."""

import typing as _typing

from mcframe.lazy import lazy_exports as _lazy_exports

_EXPORTS = {
    "archimedean": "AliMikhailHaqCopula ClaytonCopula FrankCopula GumbelCopula",
    "base": "InvertibleLaw Law",
    "bridges": "brownian_bridge diffusion_bridge",
    "chain_output": "ChainEstimate Chains",
    "composition": "Mixture PolarStudentT Rejection",
    "copulas": "Copula GaussianCopula JointLaw StudentCopula",
    "filters": "Filtered ParticleFilter resample",
    "laws": (
        "CdfInversion Discrete Empirical Inversion OrderStatistics PiecewiseExponential Truncated"
    ),
    "markov": "MarkovChains",
    "matrices": (
        "InverseWishart RandomCorrelation RandomCorrelationAround "
        "RandomCovariance RandomOrthogonal Wishart"
    ),
    "mcmc": "Gibbs Independence MetropolisHastings Proposal RandomWalk",
    "nearest": "nearest_correlation",
    "poisson": "CompoundPoisson Events NonHomogeneousPoisson PointProcess Poisson ThinnedPoisson",
    "state_space": "StateSpace Varma",
    "tails": "TailEstimate expected_shortfall quantile",
    "vectors": "MultivariateNormal MultivariateStudent",
}

if _typing.TYPE_CHECKING:
    from mcframe.sampling.archimedean import (
        AliMikhailHaqCopula as AliMikhailHaqCopula,
        ClaytonCopula as ClaytonCopula,
        FrankCopula as FrankCopula,
        GumbelCopula as GumbelCopula,
    )
    from mcframe.sampling.base import InvertibleLaw as InvertibleLaw, Law as Law
    from mcframe.sampling.bridges import (
        brownian_bridge as brownian_bridge,
        diffusion_bridge as diffusion_bridge,
    )
    from mcframe.sampling.chain_output import ChainEstimate as ChainEstimate, Chains as Chains
    from mcframe.sampling.composition import (
        Mixture as Mixture,
        PolarStudentT as PolarStudentT,
        Rejection as Rejection,
    )
    from mcframe.sampling.copulas import (
        Copula as Copula,
        GaussianCopula as GaussianCopula,
        JointLaw as JointLaw,
        StudentCopula as StudentCopula,
    )
    from mcframe.sampling.filters import (
        Filtered as Filtered,
        ParticleFilter as ParticleFilter,
        resample as resample,
    )
    from mcframe.sampling.laws import (
        CdfInversion as CdfInversion,
        Discrete as Discrete,
        Empirical as Empirical,
        Inversion as Inversion,
        OrderStatistics as OrderStatistics,
        PiecewiseExponential as PiecewiseExponential,
        Truncated as Truncated,
    )
    from mcframe.sampling.markov import MarkovChains as MarkovChains
    from mcframe.sampling.matrices import (
        InverseWishart as InverseWishart,
        RandomCorrelation as RandomCorrelation,
        RandomCorrelationAround as RandomCorrelationAround,
        RandomCovariance as RandomCovariance,
        RandomOrthogonal as RandomOrthogonal,
        Wishart as Wishart,
    )
    from mcframe.sampling.mcmc import (
        Gibbs as Gibbs,
        Independence as Independence,
        MetropolisHastings as MetropolisHastings,
        Proposal as Proposal,
        RandomWalk as RandomWalk,
    )
    from mcframe.sampling.nearest import nearest_correlation as nearest_correlation
    from mcframe.sampling.poisson import (
        CompoundPoisson as CompoundPoisson,
        Events as Events,
        NonHomogeneousPoisson as NonHomogeneousPoisson,
        PointProcess as PointProcess,
        Poisson as Poisson,
        ThinnedPoisson as ThinnedPoisson,
    )
    from mcframe.sampling.state_space import StateSpace as StateSpace, Varma as Varma
    from mcframe.sampling.tails import (
        TailEstimate as TailEstimate,
        expected_shortfall as expected_shortfall,
        quantile as quantile,
    )
    from mcframe.sampling.vectors import (
        MultivariateNormal as MultivariateNormal,
        MultivariateStudent as MultivariateStudent,
    )
else:
    __all__, __getattr__, __dir__ = _lazy_exports(__name__, _EXPORTS)
