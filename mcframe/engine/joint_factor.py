"""Several assets under one model, and how the market's correlations reach their prices."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from mcframe.arrays import Value, known, read_only
from mcframe.dynamics.member import CORRELATED, DIAGONAL, INDEPENDENT, Member, MemberView
from mcframe.dynamics.states import State
from mcframe.dynamics.step import AssetView, Step
from mcframe.engine.price_shock import is_built_in, trial_step
from mcframe.engine.risk_factor import RiskFactor
from mcframe.market.correlation import SHORT_RATE
from mcframe.numerics.sums import weighted_sum

if TYPE_CHECKING:
    from mcframe.engine.setup import Setup

_INSTANT, _NEGLIGIBLE = 1e-8, 1e-3
Vector = list[Value]


def _column(values: Sequence[Value]) -> Value:
    if any(np.ndim(x) for x in values):
        zeros = 0.0 * next(x for x in values if np.ndim(x))
        return read_only(np.stack([x + zeros for x in values]))
    return read_only(np.reshape(np.stack(values), (len(values), 1)))


def _dot(first: Sequence[Value], second: Sequence[Value]) -> Value:
    return sum(a * b for a, b in zip(first, second, strict=True))


@attrs.frozen
class JointFactor(RiskFactor):
    """Any member can take the step of them all. The simulation asks the first."""

    members: tuple[RiskFactor, ...] = ()

    @classmethod
    def of(cls, alone: Sequence[RiskFactor]) -> list[JointFactor]:
        joint = [
            AssetView(
                *(
                    _column([getattr(x, field) for x in views])
                    for field in ("spot", "forward", "carry")
                )
            )
            for views in zip(*(x.views for x in alone), strict=True)
        ]

        def seeing_all(x: RiskFactor) -> RiskFactor:
            views = [
                MemberView(v.spot, v.forward, v.carry, j)
                for v, j in zip(x.views, joint, strict=True)
            ]
            return attrs.evolve(x, views=views)  # type: ignore[arg-type]

        members = tuple(map(seeing_all, alone))
        return [cls(*attrs.astuple(x, recurse=False), members) for x in members]  # type: ignore[call-arg]

    @property
    def _member(self) -> Member:
        return self.model  # type: ignore[return-value]

    @property
    def factors(self) -> int:
        return self._member.model.factors

    @property
    def names(self) -> tuple[str, ...]:
        return self._member.names

    @property
    def drifts_by_its_normals(self) -> bool:
        return any(x.quanto is not None for x in self.members)

    @functools.cached_property
    def _quanto_acts_on(self) -> str | None:
        return None  # The simulation shifts the normals.

    def step(
        self, index: int, state: State, normals: Any, uniform: Any, excess_rate: Value
    ) -> Step:
        view: Any = self.views[index]
        if excess_rate is not None:
            carries = [
                x.views[index].carry + excess_rate * (x.quanto is None) for x in self.members
            ]
            view = attrs.evolve(view, joint=attrs.evolve(view.joint, carry=_column(carries)))
        if self._member.coupling != DIAGONAL:
            normals = [
                weighted_sum(zip(x, normals, strict=True))
                for x in zip(*self.axes.basis, strict=True)
            ]
        return Step(self.times, index, view, read_only(normals), uniform)

    def after_dividend(self, state: State, step: Step) -> State:
        for member in self.members:
            state = member.after_dividend(
                state, attrs.evolve(step, market=member.views[step.index])
            )
        return state

    def directions(self, index: int, state: State) -> list[Vector]:
        """For each price, the unit vector along which independent normals move it."""
        model, view, start = self._member, self.views[index], self.times[index]
        zero = 0.0 * model.price(start, state, view)

        def prices(factor: int, size: float) -> Sequence[Value]:
            normals = read_only([zero + size * (k == factor) for k in range(self.factors)])
            step = Step((start, start + _INSTANT), 0, view, normals, lambda _: zero + 0.5)
            return model.prices(step.end, model.advance(self.scheme, state, step), view)

        moves = [
            [up - down for up, down in zip(prices(k, 1.0), prices(k, -1.0), strict=True)]
            for k in range(self.factors)
        ]
        rows = zip(*moves, strict=True) if moves else [()] * len(self.names)
        return [[x / np.sqrt(_dot(row, row) + 1e-200) for x in row] for row in rows]

    def coupling(self) -> str:
        """From a few steps on a few paths."""
        state, seen = self.start(8), list[Any]()
        for index in range(len(self.times) - 1):
            seen.append(np.array(self.directions(index, state)).reshape(len(self.names), -1, 8))
            normals = 1.5 * np.cos(
                np.outer(1 + index + np.arange(self.factors), 0.9 * np.arange(8))
            )
            state = self.advance(
                state, trial_step(self, self.times[index : index + 2], index, normals)
            )
        found, count = np.concatenate(seen, axis=2), len(self.names)
        overlaps = np.einsum("ikp,jkp->pij", found, found) * (1 - np.eye(count))
        if self.factors < count or np.any(np.abs(overlaps) > _NEGLIGIBLE):
            return CORRELATED
        moves = np.abs(found).max(axis=1) > 0.5 / self.factors
        is_own = found[range(count), range(count)] > 1 - _NEGLIGIBLE
        return DIAGONAL if np.all(is_own | ~moves) else INDEPENDENT

    @functools.cached_property
    def axes(self) -> Axes:
        if self._member.coupling == DIAGONAL:
            return Axes.of(np.eye(len(self.names), self.factors).tolist(), self.factors)
        rows = self.directions(0, self.start(1))
        return Axes.of([[_number(x) for x in row] for row in rows], self.factors)


def _number(value: Value) -> Value:
    return np.reshape(value, ())[()] if np.ndim(value) else value


@attrs.frozen
class Axes:
    """Independent mixes of a model's normals, of which the first few move today's prices.

    The market's correlations apply to those. It is plain arithmetic, so that Greeks can follow it.
    """

    directions: list[Vector]
    """Of each price."""
    basis: list[Vector]
    from_prices: list[Vector]
    """Each axis's correlation with anything, as a sum of the prices' correlations with it."""

    @classmethod
    def of(cls, directions: list[Vector], factors: int) -> Axes:
        basis, from_prices, count = list[Vector](), list[Vector](), len(directions)
        weights = np.eye(count + factors, count).tolist()
        for vector, own in zip([*directions, *np.eye(factors).tolist()], weights, strict=True):
            is_price = any(own)
            for axis, other in zip(basis, from_prices, strict=True):
                share = _dot(vector, axis)
                vector = [a - share * b for a, b in zip(vector, axis, strict=True)]
                own = [a - share * b for a, b in zip(own, other, strict=True)] if is_price else own
            if len(basis) < factors and known(square := _dot(vector, vector)) > _NEGLIGIBLE**2:
                basis.append([x / np.sqrt(square) for x in vector])
                from_prices.append([x / np.sqrt(square) for x in own])
        return cls(directions, basis, from_prices)

    def correlation(self, first: int, second: int) -> Value:
        """Of two prices today, under independent normals."""
        return _dot(self.directions[first], self.directions[second])

    def reached(self, asset: int, correlations: Sequence[Value]) -> Value:
        """One price's correlation with something, when the prices' are asked to be these."""
        pairs = zip(self.basis, self.from_prices, strict=True)
        return sum(_dot(self.directions[asset], x) * _dot(w, correlations) for x, w in pairs)


def risk_factors(setup: Setup, name: str, times: Any, scheme: Any) -> Sequence[RiskFactor]:
    """That of an asset, and of any others that share its model."""
    names = setup.sharing(name)

    def built(times: Any, leads: Sequence[float]) -> Sequence[RiskFactor]:
        pairs = zip(names, leads, strict=True)
        alone = [RiskFactor.build(setup, x, times, scheme, lead) for x, lead in pairs]
        return JointFactor.of(alone) if isinstance(alone[0].model, Member) else alone

    leads = [0.0] * len(names)
    if times[0] > 0 and name != SHORT_RATE and not is_built_in(setup.bound_models[name]):
        leads = _leads(functools.partial(built, times[:2]), len(names))
    return built(times, leads)


def _leads(built: Callable[[Any], Sequence[RiskFactor]], count: int) -> list[float]:
    """A price that depends on the time would leave the spot as time alone passes."""
    from scipy.optimize import root

    def misses(leads: Any) -> Any:
        return np.ravel([x.price(0, x.start(1)) - x.spot for x in built(list(map(float, leads)))])

    none = [0.0] * count
    spots = np.array([abs(x.spot) or 1.0 for x in built(none)])
    if np.all(np.abs(misses(none)) <= 1e-14 * spots):
        return none
    # The solver's trial steps are shares of its start, so that is a whole spot.
    return (root(lambda x: misses(x - spots), spots, tol=1e-14).x - spots).tolist()


def risk_factor(setup: Setup, name: str, times: Any, scheme: Any) -> RiskFactor:
    return next(x for x in risk_factors(setup, name, times, scheme) if x.name == name)
