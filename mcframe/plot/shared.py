"""What the pictures share: Axes, labels and blocks of draws."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mcframe.engine.runner import split
from mcframe.pricer import MonteCarloPricer
from mcframe.randomness.noise import SourceNoise
from mcframe.validation import brief, instance_of, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PATHS = 2**22
YEARS = "time in years"


def axes_for(ax: Axes | None) -> Axes:
    try:
        import matplotlib.axes
    except ImportError as error:
        raise ImportError(
            "mcframe.plot needs matplotlib; install it with: pip install 'mcframe[plot]'"
        ) from error
    if ax is not None:
        return instance_of(matplotlib.axes.Axes)("ax", ax)
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def finish(ax: Axes, x: str, y: str, **legend: Any) -> Axes:
    # Names are the user's: "$" and "_" in one are not mathematics.
    ax.set_xlabel(x, parse_math=False, usetex=False)
    ax.set_ylabel(y, parse_math=False, usetex=False)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize="small", **legend).get_texts():
            text.set_usetex(False)
    return ax


def axis_name(underlying: Any) -> str:
    return underlying if isinstance(underlying, str) else brief(underlying, 50)


def noise_blocks(pricer: MonteCarloPricer, problem: Any, paths: int) -> Iterator[SourceNoise]:
    count = range(whole(2, MOST_PATHS)("paths", paths))
    pricer.source.check_request(count, range(0))
    return (
        SourceNoise(pricer.source, pricer.transform, x) for x in split(count, problem.block_size)
    )
