from .base import (
    PathConstruction as PathConstruction,
    RandomSource as RandomSource,
    Transform as Transform,
)
from .classical import (
    AbramowitzStegun as AbramowitzStegun,
    MarsagliaPolar as MarsagliaPolar,
    Moro as Moro,
    SumOfTwelve as SumOfTwelve,
)
from .congruential import (
    CombinedCongruential as CombinedCongruential,
    Congruential as Congruential,
    MiddleSquare as MiddleSquare,
    Mrg32k3a as Mrg32k3a,
    ShuffledCongruential as ShuffledCongruential,
)
from .constructions import (
    BrownianBridge as BrownianBridge,
    Incremental as Incremental,
    PrincipalComponents as PrincipalComponents,
)
from .noise import Noise as Noise
from .numpy_source import (
    PCG64 as PCG64,
    MersenneTwister as MersenneTwister,
    NumpySource as NumpySource,
)
from .paley_wiener import PaleyWiener as PaleyWiener
from .philox import Philox as Philox
from .quality import (
    SourceCheck as SourceCheck,
    chi_square_check as chi_square_check,
    kolmogorov_smirnov_check as kolmogorov_smirnov_check,
    l2_discrepancy as l2_discrepancy,
    serial_check as serial_check,
    star_discrepancy as star_discrepancy,
)
from .sequences import (
    Faure as Faure,
    Halton as Halton,
    Hammersley as Hammersley,
    Lattice as Lattice,
    Niederreiter as Niederreiter,
)
from .sobol import Sobol as Sobol
from .transforms import BoxMuller as BoxMuller, InverseNormal as InverseNormal
