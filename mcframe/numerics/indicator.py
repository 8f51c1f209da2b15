"""Steps in a payoff that can be differentiated."""

from __future__ import annotations

import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import maximum, minimum, where
from mcframe.compiler.jit import fused
from mcframe.validation import POSITIVE

_RAMP = 0.025


def primal(value: Value) -> Value:
    """A value without its derivatives. Use it only where holding the value fixed is right."""
    return getattr(value, "primal", value)


@fused()
def _sharp_step(x: Value) -> Value:
    return where(x > 0.0, 1.0, where(x <= 0.0, 0.0, np.nan))


@fused(continuous=True)
def smooth_step(x: Value, width: float) -> Value:
    """The integral of Epanechnikov's kernel: 0 below ``-width``, 1 above ``width``."""
    u = minimum(maximum(x / width, -1.0), 1.0)
    return 0.5 + u * (0.75 - 0.25 * u * u)


def ramp_width(x: Value, share: float = _RAMP) -> float:
    """A share of the spread of ``x``, short of any value that many paths have; or else 0."""
    sample = np.ravel(x)[:: max(np.size(x) // 1024, 1) | 1]
    low, high = np.quantile(sample, [0.16, 0.84])
    spread = (high - low) / 2 if high > low else sample.std()
    if spread <= 1e-12 * abs(high):
        return 0.0
    width = share * spread
    near = np.sort(np.extract(np.abs(x) < width, x))
    atoms = near[4:][near[4:] == near[:-4]]
    width = min(width, np.abs(atoms).min(initial=np.inf))
    return float(width) if width > 1e-9 * spread else 0.0


def indicator(x: Value, *, width: float | None = None) -> Value:
    """1 where ``x > 0`` and 0 elsewhere, in a form that adjoint Greeks can differentiate.

    Write ``indicator(s - k)`` in place of ``np.where(s > k, 1.0, 0.0)``. Prices use the sharp
    step. Adjoint Greeks use a cubic ramp over 2.5% of the standard deviation of ``x`` on each side.
    For one such step that biases a Greek by about 0.01% of its largest value.

    Parameters
    ----------
    x : array
    width : float, optional
        Use a ramp from ``-width`` to ``width`` for the price too, as for an overhedge.

    Examples
    --------
    >>> mc.indicator(np.array([-1.0, 0.0, 1.0])), mc.indicator(np.array([-1.0, 0.0]), width=2)
    (array([0., 0., 1.]), array([0.15625, 0.5    ]))
    """
    if width is not None:
        return smooth_step(x, POSITIVE("width", width))
    return x.smoothed_indicator() if hasattr(x, "smoothed_indicator") else _sharp_step(x)
