"""Sources of uniforms, transforms to normals, and constructions of Brownian paths."""

import typing as _typing

from mcframe.lazy import lazy_exports as _lazy_exports

_EXPORTS = {
    "base": "PathConstruction RandomSource Transform",
    "classical": "AbramowitzStegun MarsagliaPolar Moro SumOfTwelve",
    "congruential": "CombinedCongruential Congruential MiddleSquare Mrg32k3a ShuffledCongruential",
    "constructions": "BrownianBridge Incremental PrincipalComponents",
    "noise": "Noise",
    "numpy_source": "PCG64 MersenneTwister NumpySource",
    "paley_wiener": "PaleyWiener",
    "philox": "Philox",
    "quality": (
        "SourceCheck chi_square_check kolmogorov_smirnov_check "
        "l2_discrepancy serial_check star_discrepancy"
    ),
    "sequences": "Faure Halton Hammersley Lattice Niederreiter",
    "sobol": "Sobol",
    "transforms": "BoxMuller InverseNormal",
}

if _typing.TYPE_CHECKING:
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
    from mcframe.randomness.quality import (
        SourceCheck as SourceCheck,
        chi_square_check as chi_square_check,
        kolmogorov_smirnov_check as kolmogorov_smirnov_check,
        l2_discrepancy as l2_discrepancy,
        serial_check as serial_check,
        star_discrepancy as star_discrepancy,
    )
    from mcframe.randomness.sequences import (
        Faure as Faure,
        Halton as Halton,
        Hammersley as Hammersley,
        Lattice as Lattice,
        Niederreiter as Niederreiter,
    )
    from mcframe.randomness.sobol import Sobol as Sobol
    from mcframe.randomness.transforms import BoxMuller as BoxMuller, InverseNormal as InverseNormal
else:
    __all__, __getattr__, __dir__ = _lazy_exports(__name__, _EXPORTS)
