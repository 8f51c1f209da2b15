"""What Markov chain Monte Carlo gives, and errors that allow for its autocorrelation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import fft, special

from mcframe.arrays import Array
from mcframe.errors import AccuracyWarning
from mcframe.sampling import checks
from mcframe.validation import Real, checked, warn, whole

CONFIDENCE = Real(above=0, below=1)
_LARGEST_R_HAT = 1.05


@attrs.frozen
class ChainEstimate:
    """A mean over Markov chains.

    Attributes
    ----------
    value : float
    stderr : float
        The deviation over the root of the effective sample size. Infinite if no draw differs.
    effective_sample_size : float
        How many independent draws would be as good, by Geyer's initial monotone sequence.
    r_hat : float
        Gelman and Rubin's ratio, on chains split in half. It is near 1 once the chains agree.

    Examples
    --------
    >>> estimate = mc.sampling.Chains(mc.Philox().quantiles(range(999), range(4))).estimate()
    >>> round(estimate.r_hat, 2)
    1.0
    """

    value: float
    stderr: float
    effective_sample_size: float
    r_hat: float

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The interval that holds the true mean with this probability.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the interval holds the true value.
        """
        reach = float(special.ndtri(0.5 + CONFIDENCE("level", level) / 2)) * self.stderr
        return self.value - reach, self.value + reach


def _summary(values: Array) -> ChainEstimate:
    """From one number for each chain and step."""
    length = values.shape[1] // 2
    halves = np.concatenate([values[:, :length], values[:, -length:]])
    if np.ptp(halves) == 0:
        return ChainEstimate(float(values.mean()), np.inf, 0.0, np.nan)
    means = halves.mean(axis=1, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(halves - means, padded)) ** 2).mean(axis=0)
    autocovariance = fft.irfft(power, padded)[:length] / length
    # Disagreement between chains counts as correlation at every lag.
    between = means.var(ddof=1)
    variance, within = autocovariance[0] + between, autocovariance[0] * length / (length - 1)
    correlation = 1 - (within - autocovariance * length / (length - 1)) / variance
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0.0).sum() - 1
    effective = halves.size / max(time, 1 / np.log10(max(halves.size, 10)))
    r_hat = np.sqrt(variance / within) if within > 0 else np.inf
    stderr = np.sqrt(variance / effective)
    return ChainEstimate(*map(float, (values.mean(), stderr, effective, r_hat)))


def _draws(name: str, value: Any) -> Array:
    draws = np.atleast_3d(checks.Numbers((2, 3))(name, value))
    Real(at_least=4)(f"the number of steps in {name}", draws.shape[1])
    return draws


@attrs.frozen
class Chains:
    """The draws of several Markov chains, after burn-in. Tested on autoregressions.

    Parameters
    ----------
    draws : array, shape (chains, steps, dimension)
        The states that were kept.
    acceptance_rate : float, default 1
        The share of proposals accepted after burn-in.

    Examples
    --------
    >>> walk = mc.sampling.RandomWalk(2.4)
    >>> sampler = mc.sampling.MetropolisHastings(lambda x: -0.5 * x[:, 0] ** 2, walk)
    >>> chains = sampler.run(np.zeros((64, 1)), 1000, mc.Philox())
    >>> round(chains.estimate(lambda x: x[:, 0] ** 2).value, 1), round(chains.acceptance_rate, 2)
    (1.0, 0.44)
    """

    draws: Array = attrs.field(converter=checked(_draws), **checks.BY_VALUE)
    acceptance_rate: float = attrs.field(
        converter=checked(Real(at_least=0, at_most=1)), default=1.0, **checks.BY_VALUE
    )

    @property
    def effective_sample_size(self) -> Array:
        """For the mean of each coordinate."""
        return np.array([x.effective_sample_size for x in self._coordinates()])

    @property
    def r_hat(self) -> Array:
        """The split R-hat of each coordinate."""
        return np.array([x.r_hat for x in self._coordinates()])

    def _coordinates(self) -> list[ChainEstimate]:
        return [_summary(values) for values in self.draws.transpose(2, 0, 1)]

    def estimate(self, of: Callable[[Array], Any] | int = 0) -> ChainEstimate:
        """The mean of a coordinate, or of a function of states with shape (draws, dimension).

        It warns if R-hat is above 1.05.

        Parameters
        ----------
        of : int or function
            A coordinate's number, or a function of the states.
        """
        chains, steps, dimension = self.draws.shape
        states = self.draws.reshape(-1, dimension)
        if callable(of):
            values = checks.answer("the function to estimate", of(states), (len(states),))
        else:
            values = states[:, whole(0, dimension - 1)("the coordinate to estimate", of)]
        summary = _summary(checks.VECTOR("the values to average", values).reshape(chains, steps))
        if summary.r_hat > _LARGEST_R_HAT:
            warn(
                f"the chains disagree (R-hat is {summary.r_hat:.3g}), so the estimate is "
                "unreliable; run them longer, or improve the proposal",
                AccuracyWarning,
            )
        return summary
