"""Quantiles and expected shortfall of simulated losses, with intervals."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
from scipy import special, stats

from mcframe.arrays import Array
from mcframe.errors import AccuracyWarning
from mcframe.sampling import checks
from mcframe.sampling.chain_output import CONFIDENCE
from mcframe.validation import warn

_FEW_IN_TAIL = 30


@attrs.frozen
class TailEstimate:
    """A risk measure of a sample.

    Attributes
    ----------
    value, stderr : float
    interval : tuple of float
        It holds the true value with probability ``confidence``, and need not be symmetric. An end
        is infinite where the sample is too small to place it.
    confidence : float

    Examples
    --------
    >>> mc.sampling.quantile(np.arange(1, 1001), 0.9).interval
    (881.0, 919.0)
    """

    value: float
    stderr: float
    interval: tuple[float, float]
    confidence: float


def _arguments(losses: Any, level: Any, confidence: Any) -> tuple[Array, float, float, int]:
    """The checked arguments, and the rank of the quantile, from 1."""
    sample, level = checks.VECTOR("losses", losses), CONFIDENCE("level", level)
    # The product may land just above a whole number, as 100 * 0.07 does.
    rank = math.ceil(sample.size * level * (1 - 1e-15))
    return sample, level, CONFIDENCE("confidence", confidence), rank


def quantile(losses: Any, level: float, *, confidence: float = 0.95) -> TailEstimate:
    """The value at risk: the smallest loss that at least ``level`` of the sample does not exceed.

    The interval runs between two order statistics chosen from the binomial law, so it holds for
    any law of independent losses. The standard error is read off its width. Tested on coverage.

    Parameters
    ----------
    losses : list of float
        Independent draws, with losses positive.
    level : float
        Such as 0.99.
    confidence : float, default 0.95
        The probability that the interval holds the true quantile.

    Examples
    --------
    >>> losses = mc.Philox().quantiles(range(100_000), range(1))[0]
    >>> round(mc.sampling.quantile(losses, 0.99).value, 1)
    2.3
    """
    sample, level, confidence, rank = _arguments(losses, level, confidence)
    tail = (1 - confidence) / 2
    below, above = stats.binom.ppf([tail, 1 - tail], sample.size, level).astype(int)
    ranks = [below, rank, above + 1]
    low, value, high = np.partition(np.append(sample, [-np.inf, np.inf]), ranks)[ranks].tolist()
    stderr = (high - low) / (-2 * float(special.ndtri(tail)))
    return TailEstimate(value, stderr, (low, high), confidence)


def expected_shortfall(losses: Any, level: float, *, confidence: float = 0.95) -> TailEstimate:
    r"""The mean of the worst ``1 - level`` of losses, :math:`q + E(L - q)^+ / (1 - \text{level})`.

    Here :math:`q` is the quantile. The formula is right for laws with atoms too. The error needs
    a finite variance, and the interval allows for the tail's skewness by Hall's transformation. It
    warns if fewer than 30 losses lie in the tail. Tested on coverage.

    Parameters
    ----------
    losses, level, confidence
        As for :func:`quantile`.

    Examples
    --------
    >>> losses = mc.Philox().quantiles(range(100_000), range(1))[0]
    >>> round(mc.sampling.expected_shortfall(losses, 0.975).value, 1)
    2.3
    """
    sample, level, confidence, rank = _arguments(losses, level, confidence)
    if (in_tail := sample.size - rank) < _FEW_IN_TAIL:
        warn(
            f"only {in_tail} of {sample.size:,} losses lie beyond the level {level:g}, so the "
            "error of the expected shortfall is unreliable; draw more",
            AccuracyWarning,
        )
    threshold = np.partition(sample, rank - 1)[rank - 1]
    excess = np.maximum(sample - threshold, 0.0) / (1 - level)
    value, spread = float(threshold + excess.mean()), float(excess.std())
    if spread == 0:  # Nothing beyond the quantile was seen, which does not show that nothing is.
        return TailEstimate(value, np.inf, (-np.inf, np.inf), confidence)
    scaled = (excess - excess.mean()) / spread
    skew = np.mean(scaled * scaled * scaled) / math.sqrt(sample.size)
    z = special.ndtri((1 + confidence) / 2) * np.array([1.0, -1.0]) - skew / 6
    root = np.cbrt(1 + skew * z)
    stderr = spread / math.sqrt(sample.size - 1)
    low, high = (value - stderr * 3 * z / (root * root + root + 1)).tolist()
    return TailEstimate(value, stderr, (low, high), confidence)
