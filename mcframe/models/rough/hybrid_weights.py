"""The hybrid scheme's weights for Y(t) = sqrt(2 H) int (t - s)^(H - 1/2) dW(s) on any grid."""

from __future__ import annotations

import functools
import math

import attrs
import numpy as np

from mcframe.arrays import Array

_SLOWEST, _FASTEST = 0.1, 8.0


def exponential_sum(power: float, shortest: float, longest: float) -> tuple[Array, Array]:
    """Rates and weights, slowest first, whose sum of exponentials is ``t ** -power``.

    The power is an integral of exponentials over the log of their rate, taken by the trapezoidal
    rule. The error is under 0.05% between the two lags.
    """
    count = math.ceil(math.log(_FASTEST / _SLOWEST * longest / shortest))
    rates = _SLOWEST / longest * np.exp(np.arange(-1.0, count + 1))
    weights = -math.expm1(-power) * rates**power
    # The endless slower terms become one, with the same value and slope at lag 0.
    weights[0] = rates[0] ** power
    rates[0] *= math.expm1(-power) / math.expm1(-power - 1.0)
    scale = power / -math.expm1(-power) if power else 1.0
    return rates, weights * scale / math.gamma(1.0 + power)


@attrs.frozen
class Weights:
    """One row for each step. Memory ``k`` is the Brownian path, forgotten at rate ``k``.

    With ``w`` the step's normal and ``z`` an independent one, the memories become
    ``decay * memory + gain * w``, and Y is ``sum(recall * memory) + near * w + own * z``.
    """

    decay: Array
    gain: Array
    recall: Array
    near: Array
    own: Array
    variance: Array


@functools.lru_cache(maxsize=32)
def weights(hurst: float, times: tuple[float, ...]) -> Weights:
    """The weights for a grid."""
    ends, dt = np.array(times[1:]), np.diff(times)
    rates, sizes = exponential_sum(0.5 - hurst, dt.min(), times[-1])
    spent = dt[:, None] * rates + 1e-300
    decay, gain = np.exp(-spent), -np.expm1(-spent) / spent * np.sqrt(dt)[:, None]
    recall = math.sqrt(2.0 * hurst) * sizes * decay
    near = math.sqrt(2.0 * hurst) / (hurst + 0.5) * dt**hurst
    explained, covariance = near * near, np.zeros((rates.size, rates.size))
    for i in range(dt.size):
        explained[i] += (np.outer(recall[i], recall[i]) * covariance).sum()
        covariance = np.outer(decay[i], decay[i]) * covariance + np.outer(gain[i], gain[i])
    # What the increments leave unexplained is drawn afresh. It is nearly all from the last step,
    # unless that step is much shorter than the one before.
    unexplained = np.maximum(ends ** (2.0 * hurst) - explained, 0.0)
    return Weights(decay, gain, recall, near, np.sqrt(unexplained), explained + unexplained)
