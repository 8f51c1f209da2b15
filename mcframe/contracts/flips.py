"""On each path, one close decision made the other way, and the jump that this gives a figure."""

from __future__ import annotations

import collections
from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held
from mcframe.compiler.elementary import maximum, where
from mcframe.compiler.formulas import fused
from mcframe.contracts.forecasts import as_rows
from mcframe.contracts.ledger import Choice, Followed, Ledger
from mcframe.contracts.path import Path
from mcframe.numerics.sums import weighted_sum
from mcframe.numerics.traced import Traced

_ROUNDING = 1e-9
_LEAST_PATHS, _SIGNIFICANT, _MATERIAL, _MOSTLY = 16, 4.0, 0.05, 0.9


class Figure(Protocol):
    """A price or a valuation adjustment on some paths, as it depends on one product."""

    @property
    def path(self) -> Path: ...

    def jump(self, other: Followed, since: Value) -> Value:
        """What another product changes at the dates from some time on, when the two differ."""

    def worth(self, flows: Sequence[tuple[float, Value]], before: Value) -> Value:
        """What payments add to it through the dates before some time, to first order."""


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


@fused(outputs=2)
def _picked(before: Value, closeness: Value, mark: Value) -> tuple[Value, Value]:
    after = before + closeness
    return where((before <= mark) & (mark < after), 1.0, 0.0), after


def _drawn(closeness: Sequence[Value]) -> tuple[list[Value], Value]:
    """For each decision, 1 where it is picked; and the total closeness, by which they are."""
    total, picks, before = sum(closeness), [], 0.0
    mark = total * np.remainder(total * 2.0**20, 1.0)  # Its low digits serve as a uniform draw.
    for own in closeness:
        picked, before = _picked(before, own, mark)
        picks.append(picked)
    return picks, total


def _with_copies(
    picks: Sequence[tuple[Value, Choice]], choices: Sequence[Choice]
) -> tuple[dict[Hashable, list[Value]], list[Value]]:
    """What to flip; and for each pick, how many that could be picked have its boundary."""
    users = collections.defaultdict[Traced, list[Choice]](list)
    for choice in choices:
        for value in choice.slopes:
            users[value].append(choice)
    turned, counts = {x.gap: picked for picked, x in picks}, []
    could_be_picked = set(turned)
    for picked, choice in picks:
        others, count = {x.gap: x for v in choice.slopes for x in users[v] if x is not choice}, 1.0
        for gap, other in others.items():
            turned[gap] = turned.get(gap, 0.0) + picked * (is_copy := choice.turns(other))
            count = count + is_copy * other.is_open if gap in could_be_picked else count
        counts.append(count)
    flips = dict[Hashable, list[Value]]()
    for gap, share in turned.items():
        flips.setdefault(gap.source, []).append(np.where(share > 0, gap.held(), np.inf))
    return flips, counts


@attrs.frozen(eq=False)
class _Luck:
    """Takes out of a jump what comes from the misses of the flipped decision's own forecasts.

    For a choice that is nearly the best, that is nearly all of it. Left in, it would grow from each
    date to the next.
    """

    picks: Sequence[Value]
    inverse_chance: Value
    """Of the pick, which depends on the future."""
    side: Value
    surprise: Value
    """What the path's own payments add to the gap."""
    multiples: dict[Hashable, Array]
    """By jump, one for each decision, as a pilot found them.

    It is NaN where too few paths tell, while the other decisions' jumps are nearly all luck.
    """

    def removed(self, name: Hashable, jump: Value) -> Value:
        # A decision that changes nothing was not reached, and its luck is then not in the jump.
        is_felt = np.abs(jump) > _ROUNDING * np.abs(self.surprise)
        if name not in self.multiples:
            self.multiples[name] = self._fitted(self.side * jump, is_felt)
        pairs = list(zip(self.multiples[name].tolist(), self.picks, strict=True))
        luck = weighted_sum(x for x in pairs if abs(x[0]) > 0) * self.side * self.surprise
        return (jump - luck) * is_felt * weighted_sum((1.0, x) for k, x in pairs if not np.isnan(k))

    def _fitted(self, jump: Array, is_felt: Array) -> Array:
        count = len(self.picks)
        number = weighted_sum(enumerate(self.picks, 1)).astype(np.intp)

        def sums(x: Value) -> Value:
            return np.bincount(number, x, count + 1)[1:]

        felt = is_felt * self.surprise
        mean = sums(felt) / np.maximum(sums(is_felt), 1)
        spread = sums(felt * felt) - mean * sums(felt)
        found = np.where(spread > 0, (sums(felt * jump) - mean * sums(jump)) / spread, 0.0)
        # The luck has a mean if the future makes some jumps zero, or a fit lacks a variable.
        fair = felt * self.inverse_chance
        terms = sums(is_felt) * (found != 0), found * sums(fair), found**2 * sums(fair * fair)
        for n, total, squares in (terms, [x.sum() for x in terms]):
            found *= np.abs(total) <= np.sqrt(squares) * np.maximum(
                _SIGNIFICANT, _MATERIAL * n**0.5
            )
        is_known = sums(is_felt) >= _LEAST_PATHS
        is_luck = (found**2 * spread)[is_known].sum() > _MOSTLY * sums(jump * jump)[is_known].sum()
        return np.where(is_known, found, np.nan if is_luck else 0.0)


class Flips:
    """``rates`` turns ``jump`` into a sample of the derivative in a shift of each gap."""

    def __init__(
        self, ledger: Ledger, choices: Sequence[Choice], inverse_widths: Mapping[int, float],
        figure: Figure, multiples: dict[Hashable, Array],
    ) -> None:  # fmt: skip
        self.rates: dict[Traced, Value] = {}
        self.jump: Value = 0.0
        self._ledger, self._path, self._other = ledger, figure.path, None
        if not inverse_widths:
            return
        close = [
            _close(choices[k].gap.held(), w) * choices[k].is_open for k, w in inverse_widths.items()
        ]
        picks, total = _drawn(close)
        own = [(picked, choices[k]) for picked, k in zip(picks, inverse_widths, strict=True)]
        flips, copies = _with_copies(own, choices)
        for (picked, x), w, count in zip(own, inverse_widths.values(), copies, strict=True):
            self.rates[x.gap] = total * picked * _signed_density(x.gap.held(), w) / count
        since = weighted_sum((picked, x.time) for picked, x in own)
        flipped = attrs.evolve(ledger.followed, flips=flips)
        self.jump = held(figure.jump(flipped, since))
        if flipped.product._is_stationary:  # Then the flip leaves earlier values as they are.
            return
        self._other = Ledger.of(flipped, figure.path)
        side = np.sign(weighted_sum((picked, x.gap.held()) for picked, x in own))
        misses = ((p * s, held(ledger.miss(v.source))) for p, x in own for v, s in x.slopes.items())
        self._luck = _Luck(picks, total, side, weighted_sum(misses), multiples)
        pairs = zip(*(x.flows + x.hedges for x in (ledger, self._other)), strict=True)
        changes = [(t, 1.0 * held(new) - 1.0 * held(old)) for (t, old), (_, new) in pairs]
        self._add(None, 1.0, figure.worth(changes, since))

    def _add(self, name: Hashable, weight: Value, jump: Value) -> None:
        self.jump = self.jump + weight * self._luck.removed(name, as_rows(self._path, jump))

    def count_misses(self, key: Hashable, weight: Value) -> None:
        """The figure has gained a forecast's weighted misses, which jump too."""
        if self._other:
            self._add(key, weight, self._other.miss(key) - self._ledger.miss(key))
