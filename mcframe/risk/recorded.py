"""Trades recorded with the set-up's numbers as inputs, so that one recording serves every Greek."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, stacked
from mcframe.engine.particles import refitted_by
from mcframe.engine.replaying import Replay, as_recorded, record_on
from mcframe.engine.setup import Setup
from mcframe.engine.simulation import Simulation
from mcframe.randomness.noise import Noise
from mcframe.replay.graph import NotRecordable
from mcframe.replay.program import Program, Slots
from mcframe.replay.recorder import SymbolicNoise
from mcframe.replay.recording import Recording
from mcframe.risk.parameters import Address, replaced, value_at
from mcframe.validation import quietly

Totals = Callable[[Simulation, Noise], Iterable[Value]]
FEW_DIMENSIONS = 16


@attrs.frozen(eq=False)
class Recorded:
    """A checked recording of some totals."""

    recording: Recording
    simulation: Simulation
    totals: tuple[int, ...]
    leaves: Mapping[Address, int]
    fixed: Mapping[Address, str]
    """The numbers that could not be made inputs, and why."""

    @classmethod
    def of(
        cls, totals: Totals, count: int, simulation: Simulation, addresses: Sequence[Address],
        expands: bool,
    ) -> Recorded:  # fmt: skip
        """With as many inputs as the code can take. Raises NotRecordable if it takes none."""
        fixed = {
            at: f"the leverage of {name!r} is fitted again when it moves"
            for at in addresses
            if (name := refitted_by(simulation.setup, at))
        }
        addresses = [x for x in addresses if x not in fixed]
        attempts = [addresses, [x for x in addresses if x[0] != "models"], []]
        attempts = [x for k, x in enumerate(attempts) if not k or len(x) < len(attempts[k - 1])]
        for wanted, fewer in zip(attempts, [*attempts[1:], None], strict=True):
            try:
                return cls._with_inputs(totals, count, simulation, wanted, expands, fixed)
            except NotRecordable as refusal:
                if fewer is None:
                    raise
                fixed |= dict.fromkeys(set(wanted) - set(fewer) - set(fixed), str(refusal))
        raise AssertionError

    @classmethod
    def _with_inputs(
        cls, totals: Totals, count: int, simulation: Simulation, addresses: Sequence[Address],
        expands: bool, fixed: Mapping[Address, str],
    ) -> Recorded:  # fmt: skip
        def run(noise: SymbolicNoise) -> Any:
            plain = as_recorded(simulation)
            leaves = {at: noise.input(value_at(plain.setup, at)) for at in addresses}
            nodes = {at: leaf.node for at, leaf in leaves.items()}
            with quietly():
                setup = replaced(plain.setup, {**leaves, ("plain",): plain.setup})
                first, *rest = totals(attrs.evolve(plain, setup=setup), noise)
            return (noise.result(first, with_alarm=True), *map(noise.result, rest)), nodes

        graph, (results, leaves) = record_on(simulation, count, run, expands=expands)
        recorded = cls(Recording.of(graph), simulation, results, leaves, dict(fixed))
        del graph
        replay = Replay(Program.of(recorded.recording, results), simulation)
        replay.require_agreement(
            lambda noise: stacked(totals(simulation, noise), count, noise.size)
        )
        return recorded

    @functools.cached_property
    def slots(self) -> Slots:
        return Slots(self.recording, list(self.leaves.values()))

    def image(self, setup: Setup, addresses: Iterable[Address]) -> Array | None:
        """The parameters for a set-up that differs at some addresses, if this recording holds."""
        addresses = list(addresses)
        if not all(at in self.leaves for at in addresses):
            return None
        return self.slots.image(
            {self.leaves[at]: np.asarray(value_at(setup, at), float) for at in addresses}
        )


@attrs.frozen(eq=False)
class Recorder:
    """Keeps recordings for the problems of one request. A worker makes its own again."""

    addresses: tuple[Address, ...]
    _kept: dict[Any, Any] = attrs.field(factory=dict, init=False)
    _lock: Any = attrs.field(factory=threading.RLock, init=False)

    def __reduce__(self) -> Any:
        return Recorder, (self.addresses,)

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._kept:
                self._kept[key] = make()
            return self._kept[key]

    def of(self, problem: Any) -> Recorded | str:
        """The recording of a risk problem's totals, or why there is none."""
        simulation, trades = problem.simulation, problem.trades
        expands = problem.source.low_discrepancy and simulation.dimensions <= FEW_DIMENSIONS

        def make() -> tuple[Any, ...]:
            # The simulation and the trades are kept, so that their ids stay taken.
            try:
                found = Recorded.of(
                    problem.totals, problem.count, simulation, self.addresses, expands
                )
            except NotRecordable as refusal:
                return str(refusal), simulation, trades
            return found, simulation, trades

        return self.once((id(simulation), id(trades), problem.count), make)[0]
