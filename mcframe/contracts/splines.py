"""A regression that finds its own shape, and stays linear in the tails.

It is a sum of blocks, each a broken line in one variable times another variable or a constant.
Blocks are added for as long as they explain more than noise would.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import maximum
from mcframe.compiler.formulas import fused
from mcframe.errors import SimulationError

_KNOTS, _MOST_BLOCKS, _MOST_VARIABLES, _MOST_GATES = 12, 7, 10, 6
_QUIET, _FEW_BLOCKS = 0.7, 2
_REACH = 2.4
"""Of the knots, in deviations of a normal variable."""
_PATHS_PER_KNOT, _SEARCH_WORK, _SIGNIFICANT = 100, 2**19, 3.0


@fused()
def _broken_line(x: Value, constant: float, slope: float, *bends: float) -> Value:
    total = constant + slope * x
    for k in range(0, len(bends), 2):
        total = total + bends[k + 1] * maximum(x - bends[k], 0.0)
    return total


def _line(nodes: Array, heights: Array) -> tuple[float, ...]:
    slopes = np.diff(heights) / np.diff(nodes)
    bends = np.c_[nodes[1:-1], np.diff(slopes)].ravel().tolist()
    return (
        float(heights[0] - slopes[0] * nodes[0]),
        float(slopes[0]),
        *bends,
        *[0.0] * (-len(bends) % (2 * _KNOTS) if bends else 2 * _KNOTS),
    )


class _Hats:
    """Where each path lies between a variable's knots."""

    def __init__(self, x: Array, stagger: float | None = None, knots: int = _KNOTS) -> None:
        few = np.sort(x[:8192])
        count = min(knots, x.size // _PATHS_PER_KNOT)
        scores, spacing = np.linspace(-_REACH, _REACH, knots, retstep=True)
        # The first path's rank serves as a uniform draw, which a bump leaves as it is.
        offset = 0 if stagger is None else (few.searchsorted(x[0]) / few.size + stagger) % 1 - 0.5
        levels = np.array([0.5 * math.erfc(-z / math.sqrt(2)) for z in scores + spacing * offset])
        levels = levels if count == knots else (np.arange(count) + 1) / (count + 1)
        nodes = np.unique(np.r_[x.min(), few[(levels * few.size).astype(int)], x.max()])
        gaps = np.diff(nodes) > 1e-6 * (nodes[-1] - nodes[0])
        self.nodes = np.r_[nodes[:-1][gaps], nodes[-1]]
        position = np.interp(x, self.nodes, np.arange(self.nodes.size))
        self.cell = np.minimum(position.astype(np.intp), self.nodes.size - 2)
        self.share = position - self.cell

    def rows(self, gate: Value) -> Array:
        rows, paths = np.zeros((self.nodes.size, self.cell.size)), np.arange(self.cell.size)
        rows[self.cell, paths], rows[self.cell + 1, paths] = (
            gate * (1 - self.share),
            gate * self.share,
        )
        return rows

    def gain(self, gate: Value, misses: Array) -> float:
        """The sum of squares that this block would take off the first few paths' misses."""
        cell, size = self.cell[: misses.size], self.nodes.size
        upper = gate * self.share[: misses.size]
        lower = gate - upper

        def total(first: Array, second: Array) -> Array:
            return np.bincount(cell, first, size) + np.r_[0.0, np.bincount(cell, second, size - 1)]

        across = np.diag(np.bincount(cell, lower * upper, size - 1), 1)
        sums = total(lower * misses, upper * misses)
        return float(
            sums @ _solved(np.diag(total(lower * lower, upper * upper)) + across + across.T, sums)
        )


def _solved(gram: Array, sums: Array) -> Array:
    """With a little ridge, since blocks overlap and some hats hold no path."""
    return np.linalg.solve(
        gram + np.diag(1e-10 * np.diag(gram) + 1e-13 * np.diag(gram).max() + 1e-300), sums
    )


@attrs.frozen
class Block:
    variable: int
    line: tuple[float, ...]
    gate: int | None = None
    origin: float = 0.0
    """What is taken off the gate."""

    def __call__(self, variables: Sequence[Value]) -> Value:
        x, size = variables[self.variable], 2 + 2 * _KNOTS  # A formula takes a set number.
        line = _broken_line(x, *self.line[:size])
        if more := self.line[size:]:
            line = line + _broken_line(x, 0.0, 0.0, *more)
        return line if self.gate is None else line * (variables[self.gate] - self.origin)


@attrs.frozen
class Splines:
    constant: float
    blocks: tuple[Block, ...] = ()
    link: tuple[float, ...] | None = None
    """A broken line of the blocks' sum."""
    explained: float = 0.0
    """The share of the target's variance."""
    error: float = 0.0
    """The likely root mean square distance from the true value: noise, and the shape left out."""
    staggers: tuple[float | None, ...] = (None,)
    """It is the mean of fits whose knots are so many spacings past a random place, or fixed."""
    knots: int = _KNOTS

    def __call__(self, variables: Sequence[Value]) -> Value:
        total = sum((block(variables) for block in self.blocks), self.constant)
        return _broken_line(total, *self.link) if self.link else total

    def alike(self, variables: Sequence[Array], target: Array, raw_gates: int) -> Splines:
        """Another target, on the same kinds of block."""
        mean, blocks = float(target.mean()), list[Block]()
        pairs = dict.fromkeys((x.gate, x.variable) for x in self.blocks)
        part = 1 / len(self.staggers) * (target[None] - mean)
        for design in (_Design(variables, raw_gates, x, self.knots) for x in self.staggers):
            if chosen := [(a, b) for a, b in pairs if a in design.gates and b in design.hats]:
                (own,), _ = design.fit(chosen, design.rows(chosen), part)
                blocks += own
        return Splines(mean, tuple(blocks))

    def staggered(self, variables: Sequence[Array], target: Array, raw_gates: int) -> Splines:
        """With finer steps in its slope, and knots whose error shows when the fit is repeated."""
        own = attrs.evolve(self, staggers=(0.0, 0.5))
        return attrs.evolve(own, blocks=own.alike(variables, target, raw_gates).blocks)

    def smoothed(self, variables: Sequence[Array], target: Array) -> Splines:
        """Staggered, and on twice the knots if it can bear them, as nested values need."""
        is_quiet = self.explained > _QUIET and len(self.blocks) <= _FEW_BLOCKS
        return attrs.evolve(self, knots=_KNOTS * (1 + is_quiet)).staggered(variables, target, 0)


class _Design:
    """The variables that differ between paths, of which the first ``raw_gates`` count from zero."""

    def __init__(
        self, variables: Sequence[Array], raw_gates: int, stagger: float | None = None,
        knots: int = _KNOTS,
    ) -> None:  # fmt: skip
        if not all(math.isfinite(x.sum()) for x in variables):
            raise SimulationError("a variable of a conditional value is NaN or infinite")
        moving = [k for k, x in enumerate(variables) if np.ptp(x) > 1e-9 * np.abs(x[:64]).max()]
        self.hats = {k: _Hats(variables[k], stagger, knots) for k in moving[:_MOST_VARIABLES]}
        self.origins = {
            k: 0.0 if k < raw_gates else float(variables[k].mean()) for k in moving[:_MOST_GATES]
        }
        self.sizes = {k: float(np.abs(variables[k] - x).mean()) for k, x in self.origins.items()}
        self.gates: dict[int | None, Value] = {None: np.ones(len(variables[0]) if variables else 0)}
        self.gates |= {k: (variables[k] - x) / self.sizes[k] for k, x in self.origins.items()}

    def rows(self, chosen: Sequence[tuple[int | None, int]]) -> Array:
        return np.concatenate([self.hats[k].rows(self.gates[gate]) for gate, k in chosen])

    def fit(
        self, chosen: Sequence[tuple[int | None, int]], rows: Array, targets: Array
    ) -> tuple[list[tuple[Block, ...]], Array]:
        """For each row of targets its blocks, and the fitted rows."""
        heights = _solved(rows @ rows.T, rows @ targets.T).T
        edges = list(itertools.accumulate((self.hats[k].nodes.size for _, k in chosen), initial=0))

        def block(own: Array, gate: int | None, k: int) -> Block:
            if gate is None:
                return Block(k, _line(self.hats[k].nodes, own))
            return Block(
                k, _line(self.hats[k].nodes, own / self.sizes[gate]), gate, self.origins[gate]
            )

        spans = list(zip(chosen, edges, edges[1:], strict=False))
        return [
            tuple(block(own[a:b], *pair) for pair, a, b in spans) for own in heights
        ], heights @ rows


def fit_splines(variables: Sequence[Array], target: Array, raw_gates: int = 0) -> Splines:
    if not math.isfinite(mean := float(target.mean())):
        raise SimulationError("a cash flow of a conditional value is NaN or infinite")
    design, misses, spread = _Design(variables, raw_gates), target - mean, float(target.var())
    left = [(gate, k) for gate in design.gates for k in design.hats if gate != k]
    few = slice(max(_SEARCH_WORK // max(len(left), 1), 4096))
    chosen, rows, blocks, unseen = (
        list[tuple[int | None, int]](),
        np.zeros((0, target.size)),
        tuple[Block, ...](),
        0.0,
    )
    while left and (noise := float(np.mean(misses * misses))) > 1e-20 * (spread + mean * mean):
        gains = [design.hats[k].gain(design.gates[gate][few], misses[few]) for gate, k in left]
        gate, k = best = left.pop(int(np.argmax(gains)))
        chance = design.hats[k].nodes.size * noise
        unseen = max(max(gains) - 2 * chance, 0.0) / misses[few].size
        is_full = len(chosen) == _MOST_BLOCKS or len(rows) * 20 > target.size
        if is_full or (chosen and max(gains) < _SIGNIFICANT * chance):
            break
        # The first block with no gate brings the constant, so that the mean is kept.
        for pair in [(None, k)] * (gate is not None and not chosen) + [best]:
            chosen.append(pair)
            rows = np.r_[rows, design.hats[k].rows(design.gates[pair[0]])]
        left = [pair for pair in left if pair not in chosen]
        (blocks,), (fitted,) = design.fit(chosen, rows, target[None] - mean)
        misses, unseen = target - mean - fitted, 0.0
    link = None
    if len(chosen) > 1 and np.ptp(values := target - misses) > 0:
        hats = _Hats(values)
        if hats.gain(1.0, misses) > _SIGNIFICANT * hats.nodes.size * np.mean(misses * misses):
            own = hats.rows(1.0)
            heights = _solved(own @ own.T, own @ target)
            link, misses = _line(hats.nodes, heights), target - heights @ own
    noise = float(np.mean(misses * misses))
    error = math.sqrt(noise * max(len(rows), 1) / target.size + unseen)
    return Splines(mean, blocks, link, 1.0 - noise / spread if spread else 1.0, error)


def fit_alike(variables: Sequence[Array], targets: Array) -> tuple[list[Splines], Array]:
    """Several rows of targets on one set of blocks, mostly in the first variable; and the fits."""
    design, means = _Design(variables, 0), targets.mean(axis=1, keepdims=True)
    if not design.hats:
        return [Splines(float(x)) for x in means.ravel()], means + 0 * targets
    first, *others = design.hats
    chosen = [
        (None, first),
        *((k, first) for k in others[:2] if k in design.gates),
        *((None, k) for k in others[:4]),
    ]
    blocks, fitted = design.fit(chosen, design.rows(chosen), targets - means)
    return [
        Splines(float(x), own) for x, own in zip(means.ravel(), blocks, strict=True)
    ], fitted + means
