"""Run a block's function from a recording, wherever it can be recorded and that repays."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from mcframe.arrays import Array, Value, stacked
from mcframe.engine.sampler import LARGEST_BLOCK, block_size_for
from mcframe.engine.simulation import Simulation
from mcframe.engine.stopping import raise_if_stopped
from mcframe.errors import InputError, SimulationError
from mcframe.randomness.constructions import Incremental
from mcframe.randomness.noise import HeldNoise, Noise, SourceNoise
from mcframe.randomness.philox import Philox
from mcframe.randomness.transforms import InverseNormal
from mcframe.replay.draws import Draws
from mcframe.replay.graph import Graph, NotRecordable
from mcframe.replay.program import Program
from mcframe.replay.recorder import SymbolicNoise, record
from mcframe.replay.recording import Recording

T = TypeVar("T")
Rows = Callable[[Simulation, Noise], Iterable[Value]]

CHECK_NOISE = SourceNoise(Philox(2**53), InverseNormal(), range(48))
_AGREEMENT = 1e-6  # A square root near zero turns rounding of 1e-16 into 1e-8.
_WORK_PER_BLOCK = 2**26
_GIVEN_FLOATS, _LEAST_GIVEN_PATHS = 2**19, 2**11


def as_recorded(simulation: Simulation) -> Simulation:
    """A construction that cannot be recorded runs on arrays, and hands over its increments."""
    if simulation.can_record_draws:
        return simulation
    return attrs.evolve(
        simulation, setup=attrs.evolve(simulation.setup, construction=Incremental())
    )


def record_on(
    simulation: Simulation, outputs: int, run: Callable[[SymbolicNoise], T], **options: Any
) -> tuple[Graph, T]:
    """Record code that may ask once a step, for each output, whether any path is alive."""
    return record(
        run, patience=64 + 4 * simulation.steps * (outputs + simulation.factors), **options
    )


@attrs.frozen(eq=False)
class Replay:
    """A program, with the simulation that lays out its noise."""

    program: Program
    simulation: Simulation

    @classmethod
    def of(cls, rows: Rows, outputs: int, simulation: Simulation) -> Replay:
        """Record some rows and check them against arrays, or raise NotRecordable."""

        def run(noise: SymbolicNoise) -> list[int]:
            first, *rest = rows(as_recorded(simulation), noise)
            return [noise.result(first, with_alarm=True), *map(noise.result, rest)]

        graph, results = record_on(simulation, outputs, run)
        recording = Recording.of(graph)
        del graph
        replay = cls(Program.of(recording, results), simulation)
        replay.require_agreement(
            lambda noise: stacked(rows(simulation, noise), outputs, noise.size)
        )
        return replay

    def require_agreement(self, on_arrays: Callable[[Noise], Array]) -> None:
        try:
            with np.errstate(all="ignore"):
                expected = on_arrays(CHECK_NOISE)
        except (InputError, SimulationError, ValueError) as error:
            raise NotRecordable(f"it fails on arrays: {error}") from error
        found = self.sample(CHECK_NOISE)[: len(expected)]
        sizes = np.abs(expected).max(axis=1, keepdims=True)
        allowed = _AGREEMENT * sizes + 1e-12 * max(sizes.max(), 1.0)
        if not np.all(np.abs(found - expected) <= allowed):
            raise NotRecordable(
                "the code gives other values when it is recorded than on arrays, as it does if it "
                "keeps anything between calls or looks at the number of paths"
            )

    def _given(self, noise: Noise, width: int, replicates: int) -> Draws:
        simulation = self.simulation
        if not simulation.can_record_draws and simulation.dimensions:
            steps = simulation.setup.construction.steps
            increments = steps(simulation.draw_times, simulation.factors, noise.normals)
            noise = HeldNoise(noise, np.concatenate(list(increments)))
        return Draws.given(noise, self.program.dimensions, width, replicates)

    def parts(self, noise: Any, replicates: int | None, batch: int = 2**30) -> Iterable[Draws]:
        """A block's draws, in parts if they must be held in memory. No tile crosses a batch.

        Each of ``replicates`` has its paths together. None is for any order.
        """
        program, width = self.program, min(self.program.tile, batch)
        if type(noise) is not SourceNoise:
            return [self._given(noise, width, replicates or 1)]
        is_native = program.addresses is not None and self.simulation.can_record_draws
        whole = is_native and Draws.in_tiles(noise, program.dimensions, width)
        if whole and replicates in (None, whole.replicates):
            return [whole]
        replicates = replicates or 1
        each = 1 << max(self.given_block_size // replicates, 1).bit_length() - 1
        parts = pieces(noise, each * replicates, replicates)
        return (self._given(part, min(width, each), replicates) for part in parts)

    def sample(self, noise: Noise) -> Array:
        """The outputs. They are NaN wherever the recording does not hold."""
        run = self.program.run
        parts = [x.in_order_of_paths(run(x, raise_if_stopped)[0]) for x in self.parts(noise, None)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def by_replicate(self, noise: Any, replicates: int) -> Array:
        """The same in any order within each replicate, whose paths come together."""
        parts = [self.program.run(x, raise_if_stopped)[0] for x in self.parts(noise, replicates)]
        if len(parts) == 1:
            return parts[0]
        shape = len(parts[0]), replicates, -1
        return np.concatenate([x.reshape(shape) for x in parts], axis=2).reshape(shape[0], -1)

    @functools.cached_property
    def given_block_size(self) -> int:
        """Paths whose draws fit the last cache, or failing that, the memory allowed."""
        rows = 2 * self.program.dimensions.listed.size + self.program.outputs
        cached = 1 << (max(2 * _GIVEN_FLOATS // max(rows, 1), _LEAST_GIVEN_PATHS).bit_length() - 1)
        return min(block_size_for(rows), cached)

    def block_size(self, replicates: int) -> int:
        """Paths enough to make Python's share small, with a whole tile for each replicate."""
        program = self.program
        paths = max(_WORK_PER_BLOCK // max(program.work, 1), max(replicates, 16) * program.tile)
        return min(paths, LARGEST_BLOCK, max(block_size_for(program.outputs), 16 * replicates))


def pieces(noise: Any, size: int, replicates: int) -> Sequence[Noise]:
    """A source's block in parts of whole rounds of its replicates."""
    size, paths = max(size // replicates, 1) * replicates, noise.paths
    return [attrs.evolve(noise, paths=paths[k : k + size]) for k in range(0, len(paths), size)]
