"""Steps in a payoff that can be differentiated."""

from __future__ import annotations

import numpy as np

from mcframe.arrays import Value, held, is_recorded
from mcframe.compiler.elementary import maximum, minimum, where
from mcframe.compiler.formulas import fused
from mcframe.validation import POSITIVE


@fused(continuous=True)
def sharp_step(x: Value) -> Value:
    """An adjoint puts :func:`smooth_step` in its place."""
    return where(x > 0.0, 1.0, where(x <= 0.0, 0.0, np.nan))


@fused(continuous=True)
def smooth_step(x: Value, width: float) -> Value:
    """The integral of Epanechnikov's kernel: 0 below ``-width``, 1 above ``width``."""
    u = minimum(maximum(x * (1.0 / width), -1.0), 1.0)
    return 0.5 + u * (0.75 - 0.25 * u * u)


@fused()
def keep_sharp(x: Value) -> Value:
    return x + 0.0


def unramped(x: Value) -> Value:
    """A value with no derivative, as it is before an adjoint turns the steps in it into ramps."""
    return keep_sharp(held(x)) if is_recorded(x) else x


def indicator(x: Value, *, width: float | None = None) -> Value:
    """1 where ``x > 0`` and 0 elsewhere, in a form that adjoint Greeks can differentiate.

    Write ``indicator(s - k)`` in place of ``np.where(s > k, 1.0, 0.0)``. Prices use the sharp
    step. Adjoint Greeks use a cubic ramp, whose width they choose for the least total error.

    Parameters
    ----------
    x : array
        A gap, such as the price less a barrier.
    width : float, optional
        Use a ramp from ``-width`` to ``width`` for the price too, as for an overhedge.

    Examples
    --------
    >>> mc.indicator(np.array([-1.0, 0.0, 1.0])), mc.indicator(np.array([-1.0, 0.0]), width=2)
    (array([0., 0., 1.]), array([0.15625, 0.5    ]))
    """
    return sharp_step(x) if width is None else smooth_step(x, POSITIVE("width", width))
