"""What moving exercise boundaries add to an adjustment's derivatives.

A price is stationary in a boundary, but exposure jumps there. Two terms make up for that.

Paths cross the boundary. So on each path one close decision is made the other way, and the jump
that this gives is multiplied by the derivative of the decision's gap, in outline.

The boundary itself moves, as a rule that is fitted again would. Its move follows that of the rule's
misses, so these are added with a weight that a pilot finds: the jump, as a function of the state.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held
from mcframe.compiler.elementary import maximum, where
from mcframe.compiler.formulas import fused
from mcframe.contracts.choices import Choice
from mcframe.contracts.conditional import as_rows
from mcframe.contracts.path import Path
from mcframe.contracts.regression import Regression
from mcframe.exposure.positions import Leg
from mcframe.market.times import SAME_TIME

_CLOSE = 0.3
"""The share of the paths that are close to a boundary, unless few are on one side of it."""
_LEAST_PATHS = 8

Jump = Callable[[Leg, Leg, Value], Value]
"""The adjustment's change on each path, when a leg turns into another from some time on."""


@fused(continuous=True)
def _close(gap: Value, inverse_width: float) -> Value:
    """Epanechnikov's kernel, times its width."""
    u = gap * inverse_width
    return 0.75 * maximum(1.0 - u * u, 0.0)


@fused()
def _signed_density(gap: Value, inverse_width: float) -> Value:
    """Times :func:`_close`, a kernel of order four. It is negative where a flip undoes exercise."""
    u = gap * inverse_width
    return where(gap > 0.0, -inverse_width, inverse_width) * (1.875 - 4.375 * u * u)


@fused(continuous=True)
def _near(gap: Value, inverse_width: float) -> Value:
    u = gap * inverse_width
    return 1.0 / (1.0 + u * u)


@fused(outputs=2)
def _picked(before: Value, closeness: Value, mark: Value) -> Any:
    after = before + closeness
    return where((before <= mark) & (mark < after), 1.0, 0.0), after


@attrs.frozen(eq=False)
class _Boundary:
    inverse_width: float
    outline: Regression
    """The gap, roughly. A rule's own slopes can be wild where its variables never were."""
    weight: Regression

    @classmethod
    def of(cls, path: Path, choice: Choice, inverse_width: float, density: Array) -> _Boundary:
        gap, scale, *variables, density = _where_weighed(path, choice, density)
        near = _near(gap, inverse_width)
        outline = Regression.tame(variables, gap, near * np.sqrt(scale))
        weight = Regression.weighted(
            variables, gap, density / (near * scale), np.sqrt(near * scale)
        )
        return cls(inverse_width, outline, weight)

    def terms(self, choice: Choice, density: Value) -> Value:
        """Whatever the outline's slope misses in one, it adds in the other."""
        outline = self.outline(choice.variables, 0.0)  # type: ignore[arg-type]
        gap, move = held(choice.gap), outline - held(outline)
        # A derivative through the weight would only add noise, as the misses have mean zero.
        weight = held(self.weight(choice.variables, gap) * _near(gap, self.inverse_width))
        return density * move + weight * (choice.gain - (gap + move) * choice.scale)


def _where_weighed(path: Path, choice: Choice, *more: Array) -> list[Array]:
    paths = np.flatnonzero(as_rows(path, choice.scale) > 0)
    return [as_rows(path, x)[paths] for x in (choice.gap, choice.scale, *choice.variables, *more)]


def _width(path: Path, choice: Choice) -> float:
    """Of the gaps that are close. It is 0 if nearly every path decides alike."""
    gap = _where_weighed(path, choice)[0]
    rarer = min(int(np.sum(gap > 0)), int(np.sum(gap < 0)))
    if rarer < _LEAST_PATHS:
        return 0.0
    count = int(_CLOSE * min(4 * rarer, gap.size))
    return float(np.partition(np.abs(gap), count)[count])


def _densities(
    leg: Leg, choices: Sequence[Choice], inverse_widths: Sequence[float], jump: Jump
) -> list[Value]:
    """For each choice, a sample of the adjustment's derivative in a shift of its gap."""
    if not choices:
        return []
    close = [
        _close(held(x.gap), w) * held(x.is_open)
        for x, w in zip(choices, inverse_widths, strict=True)
    ]
    total = sum(close)
    # The total's low digits serve as a uniform draw, which picks by closeness.
    mark, before, flips = total * np.remainder(total * 2.0**20, 1.0), 0.0, {}
    for choice, closeness in zip(choices, close, strict=True):
        flips[choice.key], before = _picked(before, closeness, mark)
    since = sum(flips[x.key] * x.time for x in choices)
    size = held(jump(leg, leg.flipped(flips), since)) * total
    return [
        size * flips[x.key] * _signed_density(held(x.gap), w)
        for x, w in zip(choices, inverse_widths, strict=True)
    ]


@attrs.frozen(eq=False)
class Boundaries:
    """Those of one leg, by its choices' keys."""

    leg: Leg
    by_key: Mapping[Hashable, _Boundary]

    @classmethod
    def of(cls, leg: Leg, pilot: Path, until: float, jump: Jump) -> Boundaries:
        choices = [x for x in leg.choices(pilot) if x.time < until + SAME_TIME]
        inverses = {x.key: 1 / width for x in choices if (width := _width(pilot, x))}
        choices = [x for x in choices if x.key in inverses]
        found = zip(choices, _densities(leg, choices, list(inverses.values()), jump), strict=True)
        return cls(leg, {x.key: _Boundary.of(pilot, x, inverses[x.key], own) for x, own in found})

    def terms(self, path: Path, jump: Jump) -> Value:
        """In today's money. Only its derivatives mean anything."""
        choices = [x for x in self.leg.choices(path) if x.key in self.by_key]
        densities = _densities(
            self.leg, choices, [self.by_key[x.key].inverse_width for x in choices], jump
        )
        return sum(
            self.by_key[x.key].terms(x, density)
            for x, density in zip(choices, densities, strict=True)
        )
