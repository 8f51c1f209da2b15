"""The LIBOR market model, in the spot measure."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import exp, log
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, Model, ShortRateModel, State
from mcframe.dynamics.periods import ByPeriod, by_period, on_clock, value_from
from mcframe.dynamics.schemes import SteppedScheme
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Times, describe, schedule
from mcframe.numerics.sums import add_scaled, weighted_sum
from mcframe.overrides import with_attributes
from mcframe.validation import (
    NON_NEGATIVE,
    REAL,
    VOLATILITY,
    Real,
    brief,
    checked,
    checked_number,
    checked_or_none,
    sequence_of,
    whole,
)

_OVERHANG = 0.05
"""How far past the last time a payment may be, as a lag or a holiday puts it."""
_FUSED_FACTORS = 5


def _vols(name: str, value: Any) -> Any:
    if hasattr(value, "items") or not np.iterable(value) or isinstance(value, str):
        return by_period(VOLATILITY)(name, value)
    is_matrix = any(map(np.iterable, value))
    rows = sequence_of(sequence_of(REAL) if is_matrix else VOLATILITY)(name, value)
    if is_matrix and len(set(map(len, rows))) > 1:
        raise InputError(
            f"{name} must have a loading on each factor in every row, got {brief(value)}"
        )
    return rows


@attrs.frozen
class LiborMarketModel(ShortRateModel):
    r"""A displaced lognormal forward rate for each period, on a few factors.

    .. math::

        d(F_k + d) / (F_k + d) = \mu_k\,dt + \sigma_k(t) \cdot dW

    The forwards start from the market's curve, and the numeraire is the bond to the next of
    ``times``, rolled over. A bond between two times is a mix of theirs, and a forward keeps moving
    through its own period, so any dates are priced free of arbitrage. Give it to the pricer as its
    ``short_rate``; the market's correlation with ``"rate"`` is that with the first factor. The
    default scheme is :class:`PredictorCorrector`. Tested against Black's caplets, and against
    published ratchet and sticky caps.

    Parameters
    ----------
    times : list of times
        The ends of the periods, of which the first starts today. They must reach a trade's last
        payment. Caplets are lognormal when their dates are these.
    vol : float, mapping, list or matrix
        Lognormal volatilities of the displaced forwards, by how long each has until it fixes: one
        for all; a mapping from years to the value that holds up to so many; or a list whose first
        entry is for the next forward to fix. The last carries on. A matrix is such a list of
        loadings on independent factors.
    factors : int, optional
        How many principal components of the correlation are kept. By default 3 with a ``decay``,
        and otherwise 1 or the matrix's columns.
    decay : float, optional
        Forwards that are :math:`u` years apart have the correlation :math:`e^{-\text{decay}\,u}`.
    displacement : float, default 0
        :math:`d`, as a decimal. Rates stay above minus this.
    scale : float, or mapping of time to float, default 1
        A factor on each forward's volatility, by its fixing time, as for :class:`HullWhite`'s
        ``vol``.

    Examples
    --------
    >>> model = mc.LiborMarketModel([1, 2, 3, 4, 5], vol=0.2, decay=0.1, displacement=0.01)
    >>> rates = mc.MonteCarloPricer(mc.Market(0.04), {}, short_rate=model)
    >>> round(rates.price(mc.Cap([1, 2, 3, 4, 5], 0.04, notional=100)).value, 1)
    2.3
    """

    vega_field: ClassVar[str | None] = "vol"

    times: Times = attrs.field(converter=checked(schedule), metadata={"parameter": False})
    vol: Any = attrs.field(converter=checked(_vols))
    _factors: int | None = attrs.field(
        converter=checked_or_none(whole(1)), default=None, kw_only=True
    )
    decay: float | None = attrs.field(
        converter=checked_or_none(NON_NEGATIVE), default=None, kw_only=True
    )
    displacement: float = attrs.field(
        converter=checked_number(Real(at_least=0, percent_from=1)), default=0.0, kw_only=True
    )
    scale: ByPeriod | None = attrs.field(
        converter=checked_or_none(by_period(NON_NEGATIVE)), default=None, kw_only=True
    )
    _curve: Any = attrs.field(default=None, init=False, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        if self._is_matrix and (
            self.decay is not None or self._factors not in (None, len(self.vol[0]))
        ):
            raise InputError(
                "LiborMarketModel.vol is a matrix of loadings, which sets the factors and their "
                f"correlation; leave out factors={self._factors} and decay={self.decay}"
            )
        if not self._is_matrix and self.decay is None and (self._factors or 1) > 1:
            raise InputError(
                f"LiborMarketModel.decay must be given with factors={self._factors}, got None"
            )

    @property
    def _is_matrix(self) -> bool:
        return isinstance(self.vol, tuple) and isinstance(self.vol[0], tuple)

    @property
    def factors(self) -> int:
        return (
            len(self.vol[0])
            if self._is_matrix
            else self._factors or (1 if self.decay is None else 3)
        )

    @property
    def horizon(self) -> float:  # type: ignore[override]
        return float(self.times[-1] + _OVERHANG)

    def bind(self, market: Market, asset: str) -> Model:
        years = [market.time(when) for when in self.times]
        for k, (before, after) in enumerate(itertools.pairwise(years)):
            if after - before < SAME_TIME:
                raise InputError(
                    f"LiborMarketModel.times must be increasing, but {describe(self.times[k])} is "
                    f"followed by {describe(self.times[k + 1])}"
                )
        if years[-1] <= 0:
            raise InputError(
                f"LiborMarketModel.times must reach past today, got {describe(self.times[-1])}"
            )
        scale = on_clock("LiborMarketModel.scale", self.scale, market.clock)
        times = 0.0, *(t for t in years if t > 0)
        bound = with_attributes(
            self, {"times": times, "scale": scale, "_curve": market.discount_curve}
        )
        for start, level in zip(times, bound._start, strict=False):
            if level <= 0:
                raise InputError(
                    f"LiborMarketModel.displacement must be above {self.displacement - level:.4g}, "
                    f"as the forward from time {start:g} is that far below 0; got "
                    f"{self.displacement:g}"
                )
        if self.displacement * max(bound._lengths) >= 1:
            raise InputError(
                f"LiborMarketModel.displacement must be below 1 / period, got {self.displacement:g}"
            )
        return bound

    def _discount(self, t: float) -> Value:
        return np.exp(-self._curve.zero_rate(t) * t)

    @functools.cached_property
    def _lengths(self) -> list[float]:
        return [b - a for a, b in itertools.pairwise(self.times)]

    @functools.cached_property
    def _discounts(self) -> list[Value]:
        return [self._discount(t) for t in self.times]

    @functools.cached_property
    def _start(self) -> list[Value]:
        pairs = zip(itertools.pairwise(self._discounts), self._lengths, strict=True)
        return [(a / b - 1.0) / length + self.displacement for (a, b), length in pairs]

    @functools.cached_property
    def _directions(self) -> list[list[float]]:
        """For each count of periods ahead, a unit vector of the correlation's main components."""
        if self.factors == 1:
            return [[1.0]] * len(self._lengths)
        ahead = np.arange(len(self._lengths)) * np.median(self._lengths)
        values, vectors = np.linalg.eigh(
            np.exp(-float(self.decay or 0) * np.abs(ahead[:, None] - ahead))
        )
        loadings = (vectors * np.sqrt(values.clip(0)) * np.where(vectors[0] < 0, -1, 1))[:, ::-1]
        loadings = np.c_[loadings, np.zeros((ahead.size, self.factors))][:, : self.factors]
        return (loadings / np.linalg.norm(loadings, axis=1, keepdims=True)).tolist()  # type: ignore[no-any-return]

    @functools.cached_property
    def _kept(self) -> dict[Any, Any]:
        return {}

    def loadings(self, period: int, k: int) -> tuple[Sequence[Value], Value]:
        """Of forward ``k`` during a period, and the sum of their squares.

        :meta private:
        """
        ahead = max(k - period - 1, 0)
        if isinstance(self.vol, tuple):
            level = self.vol[min(ahead, len(self.vol) - 1)]
        else:
            level = value_from(
                self.vol, self.times[k] - (self.times[period] + self.times[period + 1]) / 2
            )
        scale = 1.0 if self.scale is None else value_from(self.scale, self.times[k] - 0.02)
        if (key := (ahead, id(level), id(scale))) not in self._kept:
            own = (
                [scale * x for x in level]
                if self._is_matrix
                else [scale * level * x for x in self._directions[ahead]]
            )
            self._kept[key] = own, sum(x * x for x in own)
        return self._kept[key]  # type: ignore[no-any-return]

    def period_of(self, t: float) -> int:
        """:meta private:"""
        return min(bisect.bisect(self.times, t + SAME_TIME), len(self._lengths)) - 1

    def breakpoints(self) -> Sequence[float]:
        return self.times[1:]  # type: ignore[no-any-return]

    def default_scheme(self) -> Discretization:
        return PredictorCorrector(2)

    def initial_state(self, market: AssetView) -> State:
        """The units held of the bond to the present period's end, and each displaced forward.

        Parameters
        ----------
        market : AssetView
            This asset's spot, forward and carry for the step.
        """
        return 1.0 / self._discounts[1], *self._start

    def growth(self, k: int, t: float, state: State) -> Value:
        """The bond to a time in period ``k``, in units of the bond to that period's end.

        :meta private:
        """
        left = self.times[k + 1] - t
        if abs(left) < SAME_TIME:
            return 1.0
        if (k, t) not in self._kept:
            today = 1.0 + left * (self._start[k] - self.displacement)
            bend = self._discount(t) / (self._discounts[k + 1] * today)
            self._kept[k, t] = bend * (1.0 - left * self.displacement), bend * left
        constant, slope = self._kept[k, t]
        return add_scaled(constant, slope, state[1 + k])

    def accrued(self, t: float, state: State) -> Value:
        return log(state[0] / self.growth(self.period_of(t), t, state))

    def price(self, t: float, state: State, market: AssetView) -> Value:
        k, h = self.period_of(t), 1e-6
        now, later = self._curve.zero_rate(t), self._curve.zero_rate(t + h)
        change = (state[1 + k] - self._start[k]) / (
            1.0 + self._lengths[k] * (self._start[k] - self.displacement)
        )
        return later + t * (later - now) / h + change

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        k = self.period_of(t)
        growth = 1.0 + self._lengths[k] * (self._start[k] - self.displacement)
        return np.sqrt(self.loadings(k, k)[1] + 1e-200) * state[1 + k] / growth

    def bond(self, t: float, maturity: float, state: State) -> Value:
        return LiborMarketModel.bonds(self, t, (maturity,), state)[0]

    def bonds(self, t: float, maturities: Sequence[float], state: State) -> Sequence[Value]:
        self.require_reach(max(maturities, default=0.0))
        first = self.period_of(t)
        periods = [max(self.period_of(end - 2 * SAME_TIME), first) for end in maturities]
        to_ends = [1.0 / self.growth(first, t, state)]
        for k in range(first + 1, max(periods, default=first) + 1):
            to_ends.append(to_ends[-1] / self.growth(k, self.times[k], state))
        pairs = zip(periods, maturities, strict=True)
        return [to_ends[k - first] * self.growth(k, end, state) for k, end in pairs]

    def regressors(self, t: float, state: State, market: AssetView) -> Sequence[Value]:
        live = state[1 + self.period_of(t) :]
        thirds = [
            live[1 + len(live) * k // 3 : 2 + len(live) * (k + 1) // 3] or live[-1:]
            for k in range(3)
        ]
        means = [weighted_sum((1.0 / len(part), x) for x in part) for part in thirds]
        return self.price(t, state, market), *means[: min(self.factors, 2) + (self.factors > 2)]

    def covariance(self, t: float) -> Array:
        """Of the logs of the displaced forwards at a time, with their drifts left out.

        :meta private:
        """
        count = len(self._lengths)
        total = np.zeros((count, count))
        for j in range(self.period_of(t) + 1):
            own = np.array([self.loadings(j, k)[0] for k in range(j, count)], float)
            total[j:, j:] += own @ own.T * (min(t, self.times[j + 1]) - self.times[j])
        return total


def _moved(
    level: Value, shock: Value, before: Value, after: Value, square: Value, room: Value, dt: float
) -> Any:
    """A forward after a step, and its weights in later ones' drifts at the step's two ends.

    ``before`` and ``after`` are the earlier forwards' share of its drift at those ends.
    """
    first = level / (room + level)
    drift = before + square * first
    guess = level * np.exp(shock + dt * (drift - 0.5 * square))
    last = guess / (room + guess)
    change = 0.5 * dt * (after + square * last - drift)
    return guess * (1.0 + change * (1.0 + change * (0.5 + change * (1 / 6)))), first, last


_step_of_any = fused(outputs=3)(_moved)


@functools.cache
def _forward_step(count: int) -> Any:
    """For so many factors: the next forward and the running sums, from the same with its terms."""

    def step(level: Value, square: Value, room: Value, dt: float, *rest: Value) -> Any:
        loadings, moves, befores, afters = (rest[k : k + count] for k in range(0, 4 * count, count))
        mixes = (
            weighted_sum(zip(loadings, x, strict=True))
            if count > _FUSED_FACTORS
            else _dot(loadings, x)
            for x in (moves, befores, afters)
        )
        move: Any = _step_of_any if count > _FUSED_FACTORS else _moved
        level, *weights = move(level, *mixes, square, room, dt)
        sums = zip((befores, afters), weights, strict=True)
        return level, *(
            x + w * own for totals, w in sums for x, own in zip(totals, loadings, strict=True)
        )

    return step if count > _FUSED_FACTORS else fused(outputs=1 + 2 * count)(step)


def _dot(first: Sequence[Value], second: Sequence[Value]) -> Value:
    return functools.reduce(
        lambda total, x: total + x[0] * x[1],
        zip(first[1:], second[1:], strict=True),
        first[0] * second[0],
    )


@attrs.frozen
class PredictorCorrector(SteppedScheme):
    """A log-Euler step of :class:`LiborMarketModel`, with the mean of the drifts at its two ends.

    The drifts come from running sums on the factors, so a step's cost is linear in the forwards.

    Parameters
    ----------
    steps_per_year : float
        The least number of steps a year. Each of the model's times is a step's end too.
    min_steps : int, default 1
        The least number of steps to each trade's last event.

    Examples
    --------
    >>> finer = mc.PredictorCorrector(steps_per_year=12)
    """

    def check(self, model: Model, market: AssetView, longest_step: float) -> None:
        self.require(model, LiborMarketModel)

    def step(self, model: LiborMarketModel, state: State, step: Step) -> State:
        now, dt, (units, *levels) = model.period_of(step.start), step.dt, state
        moves = [math.sqrt(dt) * z for z in step.normals]
        loadings, square = model.loadings(now, now)
        # The numeraire is the bond to its own end, so the present forward has no drift.
        levels[now] = levels[now] * exp(
            weighted_sum(zip(loadings, moves, strict=True), -0.5 * dt * square)
        )
        sums, advance = [0.0] * (2 * len(moves)), _forward_step(len(moves))
        for k in range(now + 1, len(levels)):
            loadings, square = model.loadings(now, k)
            room = 1.0 / (model.times[k + 1] - model.times[k]) - model.displacement
            levels[k], *sums = advance(levels[k], square, room, dt, *loadings, *moves, *sums)
        if (following := model.period_of(step.end)) > now:
            units = units * model.growth(following, model.times[following], (units, *levels))
        return units, *levels
