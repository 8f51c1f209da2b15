"""The derivatives of each path's value, from a recording's backward pass."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.replaying import Replay, pieces
from mcframe.engine.sampler import Sampler, block_size_for
from mcframe.engine.stopping import raise_if_stopped
from mcframe.errors import SimulationError
from mcframe.numerics.moments import Moments
from mcframe.randomness.noise import Noise
from mcframe.replay.program import Program
from mcframe.risk.book_tangents import BookTangents
from mcframe.risk.inputs import Input
from mcframe.risk.parameters import value_at
from mcframe.risk.recorded import FEW_DIMENSIONS, Recorded
from mcframe.risk.revaluation import Differences, RiskProblem
from mcframe.risk.softening import Softened

_NODES_PER_PROGRAM = 2**21


class NotDifferentiable(SimulationError):
    """A block met a path whose derivative the pilot's did not foretell."""


def leaves_of(item: Input, recorded: Recorded) -> list[int]:
    addresses = (target.address for part, _ in item.terms() for target in part.targets)
    return [recorded.leaves[at] for at in addresses if at in recorded.leaves]


@attrs.frozen(eq=False)
class Backward:
    """The programs for some inputs' derivatives, each for some of the totals."""

    softened: Softened
    replays: Sequence[Replay]
    weights: Any
    """A sparse matrix from the entries of the leaves to the rounds."""
    count: int
    felt: Array
    """By trade and round, 0 where the trade reads nothing that the input moves."""

    @classmethod
    def of(cls, problem: AdjointProblem, by_path: bool) -> Backward:
        recorded, softened, inputs = problem.recorded(), problem.smoothed, problem.inputs
        leaves = sorted({leaf for item in inputs for leaf in leaves_of(item, recorded)})
        own = list(range(max(problem.count - 1, 1)))  # A book's total is the sum of its trades.
        recording, totals = softened.recording, list(softened.totals)
        shared = None if by_path else BookTangents.of(recorded, softened, inputs, leaves)
        if shared:
            recording, totals = shared.recording, shared.totals.tolist()
            still_read = recording.behind(totals, recording.smooth_edges)
            leaves = [leaf for leaf in leaves if still_read[leaf]]
        weights = _weights(inputs, recorded, leaves)
        if shared:
            first, leaves = int(recording.widths[leaves].sum()), leaves + shared.amounts.tolist()
            along = functools.partial(np.einsum, "ia,as->is", shared.weights)
            weights.dense.append((slice(None), slice(first, first + shared.amounts.size), along))
        # Each total has its own adjoint of every parameter behind it, which is large for tables.
        costs, edges = 1 + recording.widths / 4, recording.smooth_edges
        sizes = np.cumsum([costs[recording.behind([totals[k]], edges)].sum() for k in own])
        groups = np.split(own, np.flatnonzero(np.diff(sizes // _NODES_PER_PROGRAM)) + 1)
        programs = (
            Program.of(
                recording, [recorded.totals[k] for k in group],
                objectives=[totals[k] for k in group], inputs=leaves, by_path=by_path,
            )
            for group in groups
        )  # fmt: skip
        replays = [Replay(program, problem.simulation) for program in programs]
        return cls(softened, replays, weights, problem.count, _felt(problem))

    def at(self, step_share: float, corner_share: float) -> Backward:
        image = self.softened.image(step_share, corner_share)
        moved = [attrs.evolve(x, program=x.program.with_image(image)) for x in self.replays]
        return attrs.evolve(self, replays=moved)

    def _rounds(self, values: list[Array], slopes: list[Array]) -> Array:
        """From each program's (totals, samples) and (totals, entries, samples)."""
        value, slope = np.concatenate(values), np.concatenate(slopes)
        columns = [
            np.vstack([x, self.weights(y) * felt[:, None]])
            for x, y, felt in zip(value, slope, self.felt, strict=True)
        ]
        columns += [sum(columns)] * (self.count > 1)  # type: ignore[list-item]
        return np.stack(columns, axis=1).reshape(-1, value.shape[1])

    def sample(self, noise: Noise) -> Array:
        """For programs made by path."""
        values, slopes = [], []
        for replay in self.replays:
            rows, count = replay.sample(noise), replay.program.objectives
            values.append(rows[:count])
            slopes.append(rows[count:].reshape(count, -1, noise.size))
        return self._rounds(values, slopes)

    @property
    def given_block_size(self) -> int:
        return min(replay.given_block_size for replay in self.replays)

    def batch_means(self, noise: Any, replicates: int, size: int) -> Array:
        """Over batches of ``size`` paths of one replicate, each replicate's together."""
        values, slopes = [], []
        for replay in self.replays:
            count, sums = replay.program.objectives, []
            for draws in replay.parts(noise, replicates, size):
                own = min(size, draws.paths // replicates)
                rows, gradients = replay.program.run(
                    draws, raise_if_stopped, batch=own // draws.width
                )
                both = np.vstack([rows.reshape(count, -1, own).sum(axis=2), gradients.T])
                sums.append(both.reshape(len(both), replicates, -1))
            joined = sums[0] if len(sums) == 1 else np.concatenate(sums, axis=2)
            means = joined.reshape(len(joined), noise.size // size, -1).sum(axis=2) / size
            values.append(means[:count])
            slopes.append(means[count:].reshape(count, -1, means.shape[1]))
        return self._rounds(values, slopes)


def _felt(problem: AdjointProblem) -> Array:
    """In a book, an asset's shock is a mix of others', whose correlations would only add noise."""
    simulation, sizes = problem.simulation, [item.size for item in problem.inputs]
    if problem.count == 1:
        return np.ones((1, sum(sizes)))
    moving = (set(simulation.setup.factors_of([trade.reads])) for trade in problem.trades)
    felt = [[set(item.owners) <= own for item in problem.inputs] for own in moving]
    return np.repeat(np.array(felt, float).reshape(len(felt), len(sizes)), sizes, axis=1)


@attrs.frozen(eq=False)
class _Sparse:
    columns: Any
    weights: Array
    starts: Any
    dense: list[tuple[Any, slice, Callable[[Array], Array]]]
    """Rounds that depend on a whole table, its entries, and the linear map from those."""

    def __call__(self, rows: Array) -> Array:
        rows = np.vstack([rows, np.zeros(rows.shape[1])])
        found = rows[self.columns] * self.weights[:, None]
        if len(self.starts) < len(found):
            found = np.add.reduceat(found, self.starts)
        for rounds, entries, linear in self.dense:
            found[rounds] += linear(rows[entries])
        return found


def _weights(inputs: Sequence[Input], recorded: Recorded, leaves: Sequence[int]) -> _Sparse:
    widths = recorded.recording.widths[leaves]
    first = dict(zip(leaves, (np.cumsum(widths) - widths).tolist(), strict=True))
    columns, weights, lengths, dense, done = [], [], [], list[Any](), 0
    for item in inputs:
        own: list[tuple[Any, Any]] = [] if item.table_shape else [([-1], [0.0])]
        for part, weight in item.terms():
            for target in (x for x in part.targets if recorded.leaves.get(x.address) in first):
                value = np.asarray(value_at(recorded.simulation.setup, target.address), float)
                leaf = recorded.leaves[target.address]
                whole = slice(first[leaf], first[leaf] + value.size)
                if target.response is not None:
                    dense.append((slice(done, done + item.size), whole, target.response.pulled))
                    continue
                if target.direction is not None and value.ndim:
                    dense.append(
                        (
                            done,
                            whole,
                            functools.partial(
                                np.einsum, "e,es->s", weight * target.direction.ravel()
                            ),
                        )
                    )
                    continue
                scale = 2 * np.sqrt(value) if target.is_variance else np.ones(value.shape)
                scale = scale * weight * (1.0 if target.direction is None else target.direction)
                entries = first[leaf] + np.arange(value.size).reshape(value.shape)
                own.append((np.ravel(entries[target.index]), np.ravel(scale[target.index])))
        own = own or [(np.full(item.size, -1), np.zeros(item.size))]
        columns += [entries for entries, _ in own]
        weights += [scales for _, scales in own]
        lengths.append(
            np.ones(item.size, int) if item.table_shape else [sum(len(x) for x, _ in own)]
        )
        done += item.size
    counts = np.concatenate([np.zeros(0, int), *lengths])
    joined = np.concatenate([np.zeros(0, int), *columns]), np.concatenate([np.zeros(0), *weights])
    return _Sparse(*joined, np.cumsum(counts) - counts, dense)


@attrs.frozen
class AdjointProblem(RiskProblem):
    """The values on each path, and then their derivatives in each input."""

    inputs: tuple[Input, ...] = attrs.field(kw_only=True)
    step_share: float = attrs.field(kw_only=True, default=0.025)
    corner_share: float = attrs.field(kw_only=True, default=0.001)

    @property
    def outputs(self) -> int:
        return self.count * (1 + sum(item.size for item in self.inputs))

    @property
    def smoothed(self) -> Softened:
        # A call's delta jumps at the strike. In few dimensions all of Sobol's replicates can put
        # the same number of points past it, and so hide their shared error.
        return self.softened(self.source.low_discrepancy and self.dimensions <= FEW_DIMENSIONS)

    def backward(self, by_path: bool) -> Backward:
        key = self.recorded(), tuple(item.name for item in self.inputs), by_path
        found: Backward = self.recorder.once(key, lambda: Backward.of(self, by_path))
        return found.at(self.step_share, self.corner_share)

    def _needs_recording(self) -> bool:
        return True

    def _record(self) -> Any:
        return self.backward(by_path=True)

    @property
    def gains_from_threads(self) -> bool:
        return True

    def diagnostics(self, moments: Moments) -> Mapping[str, Any]:
        return {**self.facts(), "engine": "replay"}

    def on_arrays(self, noise: Noise) -> Array:
        """Only to name what is wrong with a value, if anything is."""
        self.totals(self.simulation, noise)
        raise NotDifferentiable("a derivative is NaN or infinite on some path")


@attrs.frozen
class Batches(Sampler):
    """Each sample is the mean of a batch of paths, so that a further input costs almost nothing."""

    problem: AdjointProblem
    paths_per_sample: int

    @functools.cached_property
    def _backward(self) -> Backward:
        return self.problem.backward(by_path=False)

    @property
    def block_size(self) -> int:
        replicates, size = self.problem.source.replicates, self.paths_per_sample
        paths = min(x.block_size(replicates) for x in self._backward.replays)
        return max(min(paths, size * block_size_for(self.problem.outputs)), size * replicates)

    def summarise(self, noise: Any, replicates: int) -> Moments:
        size = self.paths_per_sample
        wide = attrs.evolve(noise, paths=range(noise.paths.start * size, noise.paths.stop * size))
        means = self._backward.batch_means(wide, replicates, size)
        if not np.isfinite(means.sum()):
            for part in pieces(wide, self.problem.array_block_size, 1):
                self.problem.totals(self.problem.simulation, part)
            raise NotDifferentiable("a derivative is NaN or infinite on some path")
        return Moments.of(means, replicates, grouped=True)

    def sample(self, noise: Noise) -> Array:
        raise NotImplementedError("batches are only ever summarised")

    def diagnostics(self, moments: Moments) -> Any:
        return self.problem.diagnostics(moments)


@attrs.frozen
class SlopeDifferences(Differences):
    """Each further round is a weighted sum of one input's derivative over the variants."""

    adjoint: AdjointProblem = attrs.field(kw_only=True)
    slopes: tuple[int, ...] = attrs.field(kw_only=True)
    """For each further round, the number of that input."""

    def with_trades(self, trades: Any) -> Any:
        return attrs.evolve(self, trades=trades, adjoint=self.adjoint.with_trades(trades))

    @functools.cached_property
    def _adjoints(self) -> list[AdjointProblem]:
        simulations = [*self._simulations, self.simulation]
        return [attrs.evolve(self.adjoint, simulation=x) for x in simulations]

    def _needs_recording(self) -> bool:
        return False

    def _repays_recording(self) -> bool:
        return False

    @property
    def array_block_size(self) -> int:
        return self._adjoints[-1].block_size

    @property
    def gains_from_threads(self) -> bool:
        return True

    def on_arrays(self, noise: Noise) -> Array:
        shape = -1, self.count, noise.size
        base = self._adjoints[-1].sample(noise).reshape(shape)
        samples = np.zeros((1 + len(self.weights), *base.shape[1:]))
        samples[0] = base[0]
        for k, (adjoint, uses) in enumerate(zip(self._adjoints, self._uses, strict=True)):
            slopes = adjoint.sample(noise).reshape(shape) - base if k < len(self.variants) else base
            for row, weight in uses:
                samples[row] += weight * slopes[1 + self.slopes[row - 1]]
        return samples.reshape(self.outputs, -1)

    def diagnostics(self, moments: Moments) -> Mapping[str, Any]:
        return self.adjoint.diagnostics(moments)
