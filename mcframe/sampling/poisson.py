"""Poisson processes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.randomness.base import RandomSource
from mcframe.sampling import checks
from mcframe.sampling.base import Law
from mcframe.sampling.inversion import poisson_quantile, solve_increasing
from mcframe.sampling.laws import any_law
from mcframe.validation import (
    NON_NEGATIVE,
    POSITIVE,
    checked,
    checked_number,
    checked_or_none,
    function,
    instance_of,
    is_number,
)

_MOST_EVENTS = 2**28


@attrs.frozen(eq=False)
class Events:
    """The events of many paths, in flat arrays: path by path, and in time order within each.

    Attributes
    ----------
    size : int
        The number of paths.
    paths : array of int
        The path of each event.
    times : array
    marks : array or None
        The size of each event of a compound process.

    Examples
    --------
    >>> events = mc.sampling.Poisson(3.0).sample(2.0, 4096, mc.Sobol())
    >>> round(float(events.counts().mean()), 1), round(float(events.counts(until=1.0).mean()))
    (6.0, 3)
    """

    size: int
    paths: Any
    times: Array
    marks: Array | None = None

    def counts(self, *, until: float = np.inf) -> Any:
        """The number of events on each path, up to a time.

        Parameters
        ----------
        until : float, optional
            By default, the horizon.
        """
        return np.bincount(self.paths[self._by(until)], minlength=self.size)

    def totals(self, *, until: float = np.inf) -> Array:
        """The sum of the marks on each path, up to a time. Without marks, each event counts 1.

        Parameters
        ----------
        until : float, optional
            By default, the horizon.
        """
        early = self._by(until)
        marks = None if self.marks is None else self.marks[early]
        return np.bincount(self.paths[early], marks, self.size).astype(float)

    def _by(self, until: float) -> Any:
        return self.times <= checks.end_point("until", until)


class PointProcess(ABC):
    """Random event times. A subclass is a frozen attrs class with a :meth:`draw` method.

    Counts come from the source's first dimension, so they keep its low discrepancy.

    Examples
    --------
    >>> isinstance(mc.sampling.Poisson(3.0), mc.sampling.PointProcess)
    True
    """

    def sample(self, horizon: float, size: int, source: RandomSource) -> Events:
        """The events of ``size`` paths, from time 0 to ``horizon``.

        Parameters
        ----------
        horizon : float
            The end of the period, in the unit of time of the intensity.
        size : int
            The number of independent draws.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        """
        return self.draw(POSITIVE("horizon", horizon), checks.request(size, source), source)

    def counts(self, horizon: float, size: int, source: RandomSource) -> Any:
        """The counts of :meth:`sample`, without drawing the times if that can be avoided.

        Parameters
        ----------
        horizon : float
            The end of the period, in the unit of time of the intensity.
        size : int
            The number of independent draws.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        """
        return self._counts(POSITIVE("horizon", horizon), checks.request(size, source), source)

    @abstractmethod
    def draw(self, horizon: float, size: int, source: RandomSource) -> Events:
        """:meth:`sample`, once its arguments are checked.

        Parameters
        ----------
        horizon : float
            The end of the period, in the unit of time of the intensity.
        size : int
            The number of independent draws.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        """

    def _counts(self, horizon: float, size: int, source: RandomSource) -> Any:
        return self.draw(horizon, size, source).counts()


def _owners(counts: Any) -> Any:
    if (total := counts.sum()) > _MOST_EVENTS:
        raise InputError(
            f"the sample would hold {total:,} events, and at most {_MOST_EVENTS:,} are allowed; "
            "draw fewer paths at a time, each batch from a spawned source"
        )
    return np.repeat(np.arange(counts.size), counts)


def _spread(counts: Any, source: RandomSource) -> tuple[Any, Array]:
    """Each event's path, and uniforms that are sorted within each path."""
    paths = _owners(counts)
    u = checks.pool(source, "event times").uniforms(range(paths.size), range(1))[0]
    return paths, np.sort(paths + u) - paths


def _rate(name: str, value: Any) -> Any:
    return (NON_NEGATIVE if is_number(value) else any_law)(name, value)


def _numbers_from(name: str, law: Law, size: int, source: RandomSource) -> Array:
    draws = law.draw(max(size, 1), source)[:size]
    checks.require_shape(f"the draws of {name}", draws, (size,))
    return draws


@attrs.frozen
class Poisson(PointProcess):
    """A Poisson process with a constant rate, which may be random: a mixed process.

    Tested against Poisson and negative binomial counts, and exponential waits.

    Parameters
    ----------
    rate : float, Law or SciPy distribution
        Events a year. A law is drawn once for each path.

    Examples
    --------
    >>> from scipy import stats
    >>> round(float(mc.sampling.Poisson(stats.gamma(4)).counts(1.0, 65_536, mc.Philox()).var()))
    8
    """

    rate: Any = attrs.field(converter=checked(_rate))

    def _counts(self, horizon: float, size: int, source: RandomSource) -> Any:
        rate = self.rate
        if isinstance(rate, Law):
            draws = _numbers_from("Poisson.rate", rate, size, checks.pool(source, "rates"))
            rate = checks.Numbers((1,), 0.0)("the draws of Poisson.rate", draws)
        return poisson_quantile(source.uniforms(range(size), range(1))[0], rate * horizon)

    def draw(self, horizon: float, size: int, source: RandomSource) -> Events:
        paths, u = _spread(self._counts(horizon, size, source), source)
        return Events(size, paths, horizon * u)


@attrs.frozen
class NonHomogeneousPoisson(PointProcess):
    r"""A Poisson process with a varying rate, by inverting :math:`\Lambda(t) = \int_0^t \lambda`.

    Tested on its counts and times, and against :class:`ThinnedPoisson`.

    Parameters
    ----------
    cumulative : function
        :math:`\Lambda`, the expected number of events by each time. Vectorised, and 0 at 0.
    inverse : function, optional
        Its inverse. By default it is found numerically.

    Examples
    --------
    >>> process = mc.sampling.NonHomogeneousPoisson(lambda t: t**2)
    >>> round(float(process.sample(3.0, 4096, mc.Philox()).times.mean()), 1)
    2.0
    """

    cumulative: Any = attrs.field(converter=checked(function))
    inverse: Any = attrs.field(converter=checked_or_none(function), default=None, kw_only=True)

    def _expected(self, t: Array) -> Array:
        return checks.answer("NonHomogeneousPoisson.cumulative", self.cumulative(t), t.shape)

    def _total(self, horizon: float) -> float:
        values = self._expected(np.linspace(0.0, horizon, 257))
        slack = checks.ROUNDING * abs(values[-1])
        if not np.isfinite(slack) or abs(values[0]) > slack or np.diff(values).min() < -slack:
            raise InputError(
                "NonHomogeneousPoisson.cumulative must start at 0, stay finite and never "
                f"decrease, got {values[0]:g} at 0 and a smallest change of "
                f"{np.diff(values).min():g}"
            )
        return float(values[-1])

    def _counts(self, horizon: float, size: int, source: RandomSource) -> Any:
        return Poisson(self._total(horizon)).counts(1.0, size, source)

    def draw(self, horizon: float, size: int, source: RandomSource) -> Events:
        paths, u = _spread(self._counts(horizon, size, source), source)
        total, name = self._total(horizon), "NonHomogeneousPoisson"
        targets = total * u
        if self.inverse is None:
            grid = np.linspace(0.0, horizon, 1025)
            times = solve_increasing(f"{name}.cumulative", self._expected, None, targets, grid)
        else:
            times = checks.answer(f"{name}.inverse", self.inverse(targets), targets.shape)
            if (miss := np.abs(self._expected(times) - targets).max(initial=0.0)) > 1e-6 * total:
                raise InputError(f"{name}.inverse must undo cumulative, but misses by {miss:g}")
        return Events(size, paths, times)


@attrs.frozen
class ThinnedPoisson(PointProcess):
    """A Poisson process with a varying rate, by Lewis and Shedler's thinning of a faster one.

    The bound is checked on a grid and at every candidate event. Tested on its counts and times.

    Parameters
    ----------
    rate : function
        Events a year at each time. Vectorised.
    bound : float
        At least the rate at all times.

    Examples
    --------
    >>> process = mc.sampling.ThinnedPoisson(lambda t: 2 * t, bound=6.0)
    >>> round(float(process.counts(3.0, 65_536, mc.Philox()).mean()), 1)
    9.0
    """

    rate: Any = attrs.field(converter=checked(function))
    bound: float = attrs.field(converter=checked_number(NON_NEGATIVE))

    def _rates(self, t: Array) -> Array:
        rates = checks.answer("ThinnedPoisson.rate", self.rate(t), t.shape)
        if (bad := np.flatnonzero((rates < 0) | (rates > self.bound * (1 + 1e-12)))).size:
            worst = bad[np.abs(rates[bad]).argmax()]
            raise InputError(
                f"ThinnedPoisson.rate must lie between 0 and the bound {self.bound:g}, "
                f"got {rates[worst]:g} at time {t[worst]:g}"
            )
        return rates

    def draw(self, horizon: float, size: int, source: RandomSource) -> Events:
        self._rates(np.linspace(0.0, horizon, 1025))
        events = Poisson(self.bound).draw(horizon, size, source)
        u = checks.pool(source, "thinning").uniforms(range(events.times.size), range(1))[0]
        keep = u * self.bound < self._rates(events.times)
        return Events(size, events.paths[keep], events.times[keep])


def _arrivals(name: str, value: Any) -> Any:
    if is_number(value):
        return Poisson(NON_NEGATIVE(name, value))
    return instance_of(PointProcess)(name, value)


@attrs.frozen
class CompoundPoisson(PointProcess):
    """Events with independent sizes, such as losses. Tested against the Poisson-gamma law.

    Parameters
    ----------
    arrivals : float or PointProcess
        A number is the rate of a Poisson process.
    severity : Law or SciPy distribution
        The law of each event's size.

    Examples
    --------
    >>> from scipy import stats
    >>> losses = mc.sampling.CompoundPoisson(3.0, stats.expon(scale=2))
    >>> round(float(losses.totals(1.0, 65_536, mc.Philox()).mean()), 1)
    6.0
    """

    arrivals: PointProcess = attrs.field(converter=checked(_arrivals))
    severity: Law = attrs.field(converter=checked(any_law))

    def _marks(self, count: int, source: RandomSource) -> Array:
        own = checks.pool(source, "marks")
        return _numbers_from("CompoundPoisson.severity", self.severity, count, own)

    def _counts(self, horizon: float, size: int, source: RandomSource) -> Any:
        return self.arrivals.counts(horizon, size, source)

    def draw(self, horizon: float, size: int, source: RandomSource) -> Events:
        events = self.arrivals.draw(horizon, size, source)
        return attrs.evolve(events, marks=self._marks(events.times.size, source))

    def totals(self, horizon: float, size: int, source: RandomSource) -> Array:
        """The totals of :meth:`sample`, without drawing the times if that can be avoided.

        Parameters
        ----------
        horizon : float
            The end of the period, in the unit of time of the intensity.
        size : int
            The number of independent draws.
        source : RandomSource
            Where the uniforms come from. Its seed picks the draws.
        """
        counts = self.counts(horizon, size, source)
        paths = _owners(counts)
        return np.bincount(paths, self._marks(paths.size, source), counts.size).astype(float)
