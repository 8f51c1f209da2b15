"""Greeks by finite differences on common random numbers."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.errors import InputError
from mcframe.risk.base import (
    FirstOrder,
    GreekMethod,
    Request,
    Rounds,
    Sensitivities,
    finished,
)
from mcframe.risk.bump_sizes import Scales
from mcframe.risk.differencing import Differencer, Family, Stencil, Terms, mixed, with_ramps
from mcframe.risk.inputs import Input, named, values_of
from mcframe.risk.ladder import CURVATURE_POWER
from mcframe.risk.spot_limits import room_to_move
from mcframe.risk.survey import Survey
from mcframe.validation import (
    POSITIVE,
    checked_or_none,
    label,
    mapping_of,
)

# Shares of an input's scale.
_SLOPE_SHARES, _WIDEST_CURVATURE, _FINEST_CURVATURE = (0.4, 0.2, 0.025), 0.4, 0.1
_NARROWEST = 2.0**-14
# One side is noisier than two, so it must reach this much further to be worth it.
_ONE_SIDED_GAIN = 8

# By the order of the derivative: central and one-sided weights, each exact to second order.
_RULES: dict[int, tuple[dict[int, float], dict[int, float]]] = {
    1: ({1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}),
    2: ({1: 1.0, 0: -2.0, -1: 1.0}, {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0}),
}


def _spaced(item: Input, order: int, side: int, size: float) -> Stencil:
    """``side`` is 0 for a central difference."""
    step = size * (side or 1)
    rule = _RULES[order][abs(side)].items()
    return {((item.name, k * step),) if k else (): weight / step**order for k, weight in rule}


def _extrapolated(at: Callable[[float], Stencil], size: float) -> Stencil:
    """Richardson's mix with one twice as wide cancels the leading bias."""
    return mixed([(at(size), 4 / 3), (at(2 * size), -1 / 3)])


@attrs.frozen(eq=False)
class Bumper:
    """Builds each derivative's stencils, within the range where its inputs mean something."""

    request: Request
    survey: Survey
    sizes: Mapping[str, float] = attrs.Factory(dict)

    @functools.cached_property
    def differencer(self) -> Differencer:
        return Differencer(self.request, self.survey.slope_problem)

    @functools.cached_property
    def scales(self) -> Scales:
        return Scales(self.request.problem.simulation)

    @functools.cached_property
    def _room(self) -> Callable[[Input], tuple[float, float]]:
        return functools.cache(self._lowest_and_highest)

    def _lowest_and_highest(self, item: Input) -> tuple[float, float]:
        """A model's number keeps its sign, and one inside (-1, 1) stays there."""
        setup = self.request.setup
        if item.name in self.sizes or not (item.spot_of or item.of_model):
            return -math.inf, math.inf
        if item.spot_of:
            return room_to_move(self.request.problem.trades, setup.market, item.spot_of)
        if item.targets[0].direction is not None:
            return -math.inf, math.inf
        values = np.concatenate([np.ravel(values_of(setup, target)) for target in item.targets])
        lows = np.where(values >= 0, 0.0, np.where(values >= -1, -1.0, -np.inf))
        highs = np.where(values < 0, 0.0, np.where(values <= 1, 1.0, np.inf))
        if values.size > 1 and self.request.setup.models[item.owners[0]].tabulated:
            highs[:] = np.inf
        return float((lows - values).max()), float((highs - values).min())

    def allows(self, item: Input, stencil: Stencil) -> bool:
        shifts, (low, high) = [point[0][1] for point in stencil if point], self._room(item)
        if min(shifts) < 0.9 * low or max(shifts) > 0.9 * high:
            return False
        try:
            for point in filter(None, stencil):
                self.differencer.variant(point)
        except InputError:
            return False
        return True

    def _widest(self, item: Input, order: int, size: float, wide: bool) -> tuple[int, float] | None:
        """The side and the size, at most the one wanted, of the best stencil that fits."""
        for halvings in range(24):
            for side, gain in (0, 1), (1, _ONE_SIDED_GAIN), (-1, _ONE_SIDED_GAIN):
                own = size / 2**halvings * gain
                if own > size / (1 + abs(side)):
                    continue
                at = functools.partial(_spaced, item, order, side)
                if self.allows(item, _extrapolated(at, own) if wide else at(own)):
                    return side, own
        return None

    def slope(self, item: Input, shares: Sequence[float] | None = None) -> Family | None:
        """The first derivative in an input, or None if it can move neither way."""
        request, scale = self.request, self.sizes.get(item.name) or self.scales.of(item)
        if item.name in self.sizes:
            shares = (1.0,)
        elif shares is None:
            # Where the value cannot jump, a narrow bump has the same noise and no bias.
            is_smooth = self.survey.is_continuous(item)
            shares = (
                (request.finest_share * self.scales.finest(item) ** 0.5,)
                if is_smooth
                else _SLOPE_SHARES
            )
        if (found := self._widest(item, 1, scale * shares[0], False)) is None:
            return None
        sizes = tuple(found[1] * share / shares[0] for share in shares)
        at = functools.partial(_spaced, item, 1, found[0])
        return Family(at, sizes, least=min(scale * request.finest_share, sizes[-1]))

    def _wide(self, item: Input, order: int) -> tuple[int, float] | None:
        size = self.sizes.get(item.name) or self.scales.of(item) * _WIDEST_CURVATURE
        return self._widest(item, order, size, True)

    def curvature(self, first: Input, second: Input) -> Family | None:
        """The derivative in an asset's spot and then in any input."""
        # A path that changes its exercise date jumps far less in its slope than in its value.
        by_slopes = self.survey.prefers_slopes(second)
        moved = (
            [(first, 1)]
            if by_slopes
            else [(first, 2)]
            if first is second
            else [(first, 1), (second, 1)]
        )
        found: list[Any] = [self._wide(*pair) for pair in moved]
        if None in found:
            return None

        def plain(share: float) -> Stencil:
            stencils = (
                _spaced(
                    item,
                    order,
                    side,
                    size if item.name in self.sizes and share <= 1 else size * share,
                )
                for (item, order), (side, size) in zip(moved, found, strict=True)
            )
            pairs = itertools.product(*(stencil.items() for stencil in stencils))
            return {sum((p for p, _ in x), ()): math.prod(w for _, w in x) for x in pairs}

        finest = (
            _FINEST_CURVATURE
            / _WIDEST_CURVATURE
            * min(self.scales.finest(x) for x, _ in moved) ** 0.5
        )
        shares = tuple(2.0**-k for k in range(max(round(-math.log2(finest)), 2) + 1))
        is_given = any(item.name in self.sizes for item, _ in moved)
        at: Any = functools.partial(_extrapolated, plain)
        if not (is_given or by_slopes) and self.survey.takes_ramps:
            at = with_ramps(at, 1.0)
        return Family(
            at,
            (1.0,) if is_given else shares,
            CURVATURE_POWER,
            2.0**-6,
            second.name if by_slopes else None,
        )

    def curvatures(self, pairs: Mapping[Any, tuple[Input, Input]]) -> tuple[list[Any], Rounds]:
        """The keys that have a result, and their run."""
        terms: dict[Any, Terms] = {}
        for key, pair in pairs.items():
            if not all(map(self.request.matters, pair)):
                terms[key] = []
            elif family := self.curvature(*pair):
                terms[key] = [(family, 1.0)]
        if len({own[0][0].slope is None for own in terms.values() if own}) > 1:
            return attrs.evolve(
                self, survey=attrs.evolve(self.survey, allows_slopes=False)
            ).curvatures(pairs)
        return list(terms), self.differencer.run(list(terms.values()))

    def first_order(self, inputs: Sequence[Input]) -> FirstOrder:
        if nodes := sum(item.size for item in inputs if item.table_shape):
            raise InputError(
                f"inputs names a table of {nodes:,} nodes, which is too many to bump; use a "
                "coarser table, or a payoff that adjoints can follow"
            )
        slope = functools.cache(self.slope)
        terms = {
            item: [
                (slope(part), weight) for part, weight in item.terms() if self.request.matters(part)
            ]
            for item in inputs
        }
        usable: dict[Input, Any] = {k: x for k, x in terms.items() if all(f for f, _ in x)}
        stuck = [item.name for item in inputs if item not in usable]
        notes = (f"left out, as they can move neither way: {', '.join(stuck)}",) * bool(stuck)

        def found(rounds: Rounds) -> FirstOrder:
            return FirstOrder("bump", rounds, Sensitivities.listed(list(usable), rounds), notes)

        return finished(found, lambda: self.differencer.run(list(usable.values())))


@attrs.frozen(kw_only=True)
class Bump(GreekMethod):
    """Central differences on common random numbers. It works for any model and any payoff.

    Each bump simulates again only what it can change, and the error comes from the differences
    path by path. Where the value may jump, a pilot run picks each size for the least total error,
    and the result's ``bias`` has what is left. Elsewhere an input moves by a thousandth of its
    scale. At a parameter's bound, or next to a barrier or a trigger on today's fixing, the
    difference is one-sided, still of second order. A model's number is never taken through 0, nor
    through 1 or -1 from inside. Each result's ``diagnostics["bumps"]`` has the shifts used.

    Parameters
    ----------
    sizes : mapping of str to float, optional
        Absolute sizes by the input's name, such as ``{"ACME.spot": 1.0}``. Gamma uses them too.

    Examples
    --------
    >>> round(pricer.greeks(call, method=mc.Bump()).vega["ACME"].value, 1)
    37.5
    """

    sizes: Mapping[str, float] | None = attrs.field(
        converter=checked_or_none(mapping_of(label, POSITIVE)), default=None, kw_only=True
    )

    def bumper(self, request: Request) -> Bumper:
        """:meta private:"""
        sizes = {named(request.inputs, name).name: x for name, x in (self.sizes or {}).items()}
        return Bumper(request, Survey(request), sizes)

    def first_order(self, request: Request, inputs: Sequence[Input]) -> FirstOrder:
        given = {named(request.inputs, name).name for name in self.sizes or ()}
        own = [attrs.evolve(item, parts=()) if item.name in given else item for item in inputs]
        return self.bumper(request).first_order(own)
