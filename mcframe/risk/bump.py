"""Greeks by finite differences on common random numbers."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from mcframe.errors import InputError
from mcframe.risk.adjoint import SlopeDifferences, Trial
from mcframe.risk.base import FirstOrder, GreekMethod, Request
from mcframe.risk.bump_sizes import BumpSizes
from mcframe.risk.inputs import Input, named, select, shifted
from mcframe.risk.revaluation import Differences, Variant, fields_for_subclass
from mcframe.risk.spot_limits import room_to_move
from mcframe.running.result import Result
from mcframe.validation import POSITIVE, label, mapping_of, option

# Shares of an input's scale. Where the value can jump, a bump must be wide enough to move many
# paths across; where it cannot, a narrow one has the same noise and no bias.
_WIDE_SHARE = 0.025
_CURVATURE_SHARE = {True: 0.08, False: 0.2}  # By whether the value is continuous.

# By the order of the derivative: central and one-sided weights, each exact to second order.
_RULES: dict[int, tuple[dict[int, float], dict[int, float]]] = {
    1: ({1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}),
    2: ({1: 1.0, 0: -2.0, -1: 1.0}, {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0}),
}

Point = tuple[tuple[str, float], ...]
"""The shifts of some inputs, by name."""

Stencil = Mapping[Point, float]


def _spaced(item: Input, rule: Mapping[int, float], size: float, order: int) -> Stencil:
    return {((item.name, k * size),) if k else (): w / size**order for k, w in rule.items()}


@attrs.frozen(eq=False)
class Bumper:
    """Builds difference stencils, and runs several of them on shared variants."""

    request: Request
    sizes: Mapping[str, float] = attrs.Factory(dict)
    _variants: dict[Point, Variant] = attrs.Factory(dict)

    @functools.cached_property
    def trial(self) -> Trial:
        """What the tape makes of every input."""
        return Trial.of(self.request, select(self.request.inputs, None))

    @property
    def continuous(self) -> bool:
        """Whether the value on each path is known not to jump as the inputs move."""
        trial = self.trial
        return not (trial.failure or trial.jump or trial.smoothed or self.request.has_exercise_rule)

    @functools.cached_property
    def _automatic(self) -> BumpSizes:
        return BumpSizes(self.request)

    @property
    def _slope_share(self) -> float:
        return self.request.finest_share if self.continuous else _WIDE_SHARE

    def _size(self, item: Input, share: float) -> float:
        return self.sizes.get(item.name) or self._automatic.size(item, share)

    def _variant(self, point: Point) -> Variant:
        if point not in self._variants:
            shifts = [(self.request.inputs[name], amount) for name, amount in point]
            self._variants[point] = Variant(shifted(self.request.problem.simulation.setup, shifts))
        return self._variants[point]

    @functools.cached_property
    def _rooms(self) -> Callable[[str], tuple[float, float]]:
        problem = self.request.problem
        return functools.cache(
            functools.partial(room_to_move, problem.trades, problem.simulation.setup.market)
        )

    def _allows(self, item: Input, stencil: Stencil) -> bool:
        shifts = [point[0][1] for point in stencil if point]
        if item.spot_of and item.name not in self.sizes:
            low, high = self._rooms(item.spot_of)
            if min(shifts) < 0.9 * low or max(shifts) > 0.9 * high:
                return False
        try:
            for point in filter(None, stencil):
                self._variant(point)
        except InputError:
            return False
        return True

    def _stencil(self, item: Input, size: float, order: int, extrapolate: bool) -> Any:
        """Central if there is room; else narrower, or one-sided. None if nothing fits."""
        central, one_sided = _RULES[order]
        for scale in (1.0, 0.1, 0.01, 1e-3):
            for rule, share in ((central, 1), (central, 0.5), (one_sided, 0.5), (one_sided, -0.5)):
                stencil = _spaced(item, rule, share * scale * size, order)
                if extrapolate:
                    # Richardson's mix with one twice as wide cancels the leading bias.
                    wide = _spaced(item, rule, 2 * share * scale * size, order)
                    points = {**stencil, **wide}
                    stencil = {p: (4 * stencil.get(p, 0.0) - wide.get(p, 0.0)) / 3 for p in points}
                if self._allows(item, stencil):
                    return stencil
        return None

    def slope(self, item: Input) -> Stencil | None:
        """The first derivative in an input."""
        if not self.request.matters(item):
            return {}
        size = self._size(item, self._slope_share)
        if not (self.continuous or item.name in self.sizes):
            size *= self._automatic.widening(item, size, _WIDE_SHARE)
        return self._stencil(item, size, 1, False)

    def _wide(self, item: Input, order: int) -> Any:
        if not self.request.matters(item):
            return {}
        return self._stencil(item, self._size(item, _CURVATURE_SHARE[self.continuous]), order, True)

    def _curvature(self, first: Input, second: Input) -> Stencil | None:
        if first is second:
            return self._wide(first, 2)
        slopes = self._wide(first, 1), self._wide(second, 1)
        if None in slopes:
            return None
        pairs = itertools.product(*(slope.items() for slope in slopes))
        return {p + q: v * w for (p, v), (q, w) in pairs}

    def curvatures(self, pairs: Mapping[Any, tuple[Input, Input]]) -> dict[Any, Result]:
        """Second derivatives, each in an asset's spot and then in any input."""
        if not self.request.has_exercise_rule or self.trial.failure or self.trial.jump:
            return self.run({key: self._curvature(*pair) for key, pair in pairs.items()})[1]
        # A path that changes its exercise date jumps far less in its slope than in its value.
        seconds = tuple({second.name: second for _, second in pairs.values()}.values())
        stencils = {key: self._wide(first, 1) for key, (first, _) in pairs.items()}
        rows = tuple(seconds.index(pairs[key][1]) for key in stencils if stencils[key] is not None)
        adjoint = attrs.evolve(self.trial.problem, inputs=seconds)
        kind = functools.partial(SlopeDifferences, adjoint=adjoint, rows=rows)
        return self.run(stencils, kind)[1]

    def theta(self) -> Stencil:
        """Time passes, by less than the wait for the first event."""
        simulation = self.request.problem.simulation
        events = [*simulation.reads.read_times, *simulation.reads.payments]
        events += simulation.setup.breakpoints(list(simulation.schemes))
        first = min((t for t in events if t > 0), default=None)
        if first is None:
            return {}
        # With many events the first matters less, and a longer wait is needed to beat the noise.
        size = first * self._slope_share * min(len({t for t in events if t > 0}) ** 0.5, 4)
        points = {k: (("time", k * size),) for k in (1, 2)}
        self._variants.update({p: Variant(elapsed=(k * size, first)) for k, p in points.items()})
        return {point: _RULES[1][1][k] / size for k, point in points.items()}

    def run(
        self, stencils: Mapping[Any, Stencil | None], kind: Any = Differences
    ) -> tuple[Result, dict[Any, Result]]:
        """The price, and a result for each stencil that exists."""
        usable = {key: stencil for key, stencil in stencils.items() if stencil is not None}
        used = dict.fromkeys(point for stencil in usable.values() for point in stencil if point)
        number = {point: k for k, point in enumerate(used)}
        problem = kind(
            **fields_for_subclass(self.request.problem),
            variants=tuple(map(self._variant, number)),
            weights=tuple({number[p]: w for p, w in x.items() if p} for x in usable.values()),
        )
        price, *rest = self.request.run(problem)
        return price, dict(zip(usable, rest, strict=True))

    def first_order(self, inputs: Sequence[Input]) -> FirstOrder:
        if nodes := [x.name for x in inputs if x.name not in self.request.inputs]:
            raise InputError(
                f"inputs names a table of {len(nodes):,} nodes, which is too many to bump; use a "
                "coarser table, or a payoff that adjoints can follow"
            )
        stencils = {x.name: self.slope(x) for x in inputs}
        price, results = self.run(stencils)
        for name, result in results.items():
            shifts = sorted(point[0][1] for point in stencils[name] or () if point)
            results[name] = attrs.evolve(
                result, diagnostics={**result.diagnostics, "bumps": shifts}
            )
        stuck = [name for name in stencils if name not in results]
        notes = [f"left out, as they can move neither way: {', '.join(stuck)}"] * bool(stuck)
        return FirstOrder("bump", price, results, tuple(notes))


@attrs.frozen(kw_only=True)
class Bump(GreekMethod):
    """Central differences on common random numbers. It works for any model and any payoff.

    Each input costs two prices. The error comes from the differences path by path. At a
    parameter's bound, or next to a barrier or a trigger on today's fixing, the difference is
    one-sided, still of second order. Where the value may jump,
    the spot moves by 2.5% of its standard deviation, rates by enough to move the forward as far,
    correlations by up to 0.0125 and other parameters by 2.5% of themselves; an input with a weak
    effect moves up to 8 times further. Otherwise each moves 25 times less, at default paths.
    Each result's ``diagnostics["bumps"]`` has the shifts used.

    Parameters
    ----------
    sizes : mapping of str to float, optional
        Absolute sizes by the input's name, such as ``{"ACME.spot": 1.0}``. Gamma uses them too.

    Examples
    --------
    >>> round(pricer.greeks(call, method=mc.Bump()).vega["ACME"].value, 1)
    37.5
    """

    sizes: Mapping[str, float] | None = option(mapping_of(label, POSITIVE))

    def bumper(self, request: Request) -> Bumper:
        """:meta private:"""
        sizes = (self.sizes or {}).items()
        return Bumper(request, {named(request.inputs, name).name: size for name, size in sizes})

    def first_order(self, request: Request, inputs: Sequence[Input]) -> FirstOrder:
        return self.bumper(request).first_order(inputs)
