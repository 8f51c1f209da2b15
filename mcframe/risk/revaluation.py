"""Prices of nearby set-ups on the same random numbers, and weighted sums of them."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, stacked
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.replaying import Replay
from mcframe.engine.sampler import block_size_for
from mcframe.engine.setup import Setup
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.engine.trade import Trade
from mcframe.estimators.nesting import block_size_keeping, kept
from mcframe.randomness.noise import Noise
from mcframe.replay.graph import NotRecordable
from mcframe.replay.program import Program
from mcframe.risk.parameters import Address
from mcframe.risk.recorded import Recorded, Recorder
from mcframe.risk.softening import Softened

_NODES_PER_PROGRAM, _VARIANTS_PER_PROGRAM = 2**23, 48


@attrs.frozen(eq=False)
class Variant:
    """What differs from the base. The grid and the schemes stay, so the draws line up."""

    setup: Setup
    moved: tuple[Address, ...] | None = None
    """Set if nothing else differs than the numbers at these addresses."""
    trades: tuple[Trade, ...] | None = None
    softness: float = 0.0
    """If above 0, each step of the payoff is a ramp over this share of its argument's spread."""

    def on(self, simulation: Simulation) -> Simulation:
        return attrs.evolve(simulation, setup=self.setup)


@attrs.frozen
class RiskProblem(PricingProblem):
    """Rounds of :attr:`count` outputs: first the values, and then what is derived from each.

    The values are the trades' total, or with ``with_total`` each trade and then the total.
    """

    recorder: Recorder = attrs.field(kw_only=True)

    @classmethod
    def like(cls, problem: PricingProblem, **fields: Any) -> Any:
        kind = RiskProblem if isinstance(problem, RiskProblem) else PricingProblem
        return cls(**{x.name: getattr(problem, x.name) for x in attrs.fields(kind)} | fields)

    def with_trades(self, trades: tuple[Trade, ...]) -> Any:
        return attrs.evolve(self, trades=trades)

    @property
    def measures_rule(self) -> bool:
        """Whether the noise of a fitted exercise rule belongs in its errors."""
        return True

    @property
    def count(self) -> int:
        return 1 + len(self.trades) * self.with_total

    @property
    def outputs(self) -> int:
        return self.count

    @property
    def believed_from(self) -> int:
        # A sensitivity that is zero on every path is believed, as long as the price is.
        return self.count

    def is_certain(self, output: int) -> bool:
        own = output if self.with_total else len(self.trades)
        return output >= self.count or PricingProblem.is_certain(self, own)

    def totals(
        self, simulation: Simulation, noise: Noise, trades: Sequence[Trade] | None = None
    ) -> list[Value]:
        path = SimulatedPath(simulation, noise)
        values = [trade.value(path) for trade in trades or self.trades]
        return [*values * self.with_total, sum(values)]

    def rows(self, simulation: Simulation, noise: Noise) -> Iterator[Value]:
        return iter(self.totals(simulation, noise))

    def softened(self, corners: bool) -> Softened:
        recorded = self.recorded()
        return self.recorder.once((recorded, corners), lambda: Softened.of(recorded, corners))

    def recorded(self) -> Recorded:
        found = self.recorder.of(self)
        if isinstance(found, str):
            raise NotRecordable(found)
        return found


@attrs.frozen
class Differences(RiskProblem):
    """Each further round is ``base * own + sum(weight * (variant - base))``."""

    variants: tuple[Variant, ...] = attrs.field(kw_only=True)
    weights: tuple[Mapping[int, float], ...] = attrs.field(kw_only=True)
    """For each further round, by variant. The key -1 holds ``own``."""

    may_be_conditioned: bool = attrs.field(kw_only=True, default=True)
    """Whether :class:`Conditional` may replace the trades: every variant must then follow."""

    @property
    def outputs(self) -> int:
        return self.count * (1 + len(self.weights))

    @property
    def measures_rule(self) -> bool:
        return not any(variant.trades for variant in self.variants)

    @property
    def array_block_size(self) -> int:
        return block_size_keeping(super().array_block_size, self.dimensions)

    @functools.cached_property
    def _uses(self) -> list[list[tuple[int, float]]]:
        uses: list[list[tuple[int, float]]] = [[] for _ in range(len(self.variants) + 1)]
        for row, weights in enumerate(self.weights, 1):
            for k, weight in weights.items():
                uses[k].append((row, weight))
        return uses

    def combined(self, base: Array, others: Iterator[tuple[int, Array]]) -> Array:
        """The outputs, from the base's totals and those of each variant by number."""
        own = [1.0, *(weights.get(-1, 0.0) for weights in self.weights)]
        samples = np.multiply.outer(own, base)
        for k, totals in others:
            change = totals - base
            for row, weight in self._uses[k]:
                samples[row] += weight * change
        return samples.reshape(self.outputs, -1)

    @functools.cached_property
    def _simulations(self) -> list[Simulation]:
        return [variant.on(self.simulation) for variant in self.variants]

    def on_arrays(self, noise: Noise) -> Array:
        noise = kept(noise, self.dimensions)

        def totals(simulation: Simulation, trades: Any = None) -> Array:
            return stacked(self.totals(simulation, noise, trades), self.count, noise.size)

        others = zip(self._simulations, self.variants, strict=True)
        return self.combined(
            totals(self.simulation), enumerate(totals(x, v.trades) for x, v in others)
        )

    def _needs_recording(self) -> bool:
        return any(variant.softness for variant in self.variants)

    def _repays_recording(self) -> bool:
        return True

    def _record(self) -> Any:
        """A variant is a copy of what it changes. It is recorded if the code runs otherwise."""
        recorded, replays = self.recorded(), []

        def image_of(variant: Variant) -> Array | None:
            is_copy = variant.moved is not None and not variant.trades
            return recorded.image(variant.setup, variant.moved or ()) if is_copy else None

        softened = self.softened(False) if any(x.softness for x in self.variants) else None
        recording = softened.recording if softened else recorded.recording
        roots = [*recorded.totals, *(softened.totals if softened else recorded.totals)]
        together = min(max(_NODES_PER_PROGRAM // recording.size, 1), _VARIANTS_PER_PROGRAM)
        waiting, afresh = list[tuple[int, Array]](), []

        def finish() -> None:
            varied, results = recording.varied([recording.image, *(x for _, x in waiting)], roots)
            kinds = [False, *(self.variants[k].softness > 0 for k, _ in waiting)]
            wanted = results.reshape(len(kinds), 2, -1)[np.arange(len(kinds)), np.array(kinds, int)]
            program = Program.of(varied, wanted.ravel().tolist())
            replays.append((Replay(program, self.simulation), [k for k, _ in waiting]))
            waiting.clear()

        for k, variant in enumerate(self.variants):
            if (image := image_of(variant)) is None:
                afresh.append(k)
                continue
            if softened:
                whole = (
                    softened.image(variant.softness, 0.0) if variant.softness else recording.image
                )
                image = np.concatenate([image, whole[image.size :]])
            waiting.append((k, image))
            if len(waiting) == together:
                finish()
        if waiting or not (replays or afresh):
            finish()
        for first in range(0, len(afresh), max(together // 4, 1)):
            own = afresh[first : first + max(together // 4, 1)]
            replays.append((self._afresh(own), own))
        return _Revaluation(self, replays)

    def _afresh(self, own: list[int]) -> Replay:
        rows, count = functools.partial(self._rows_afresh, own), self.count * (1 + len(own))
        shares = np.repeat([0.0, *(self.variants[k].softness for k in own)], self.count)
        if not shares.any():
            return Replay.of(rows, count, self.simulation)
        recorded = Recorded.of(rows, count, self.simulation, (), False)
        softened = Softened.of(recorded, False, everywhere=True)
        behind = (
            softened.recording.behind([total])[softened.slots[:, 0]] for total in softened.totals
        )
        image = softened.image(
            np.max([x * share for x, share in zip(behind, shares, strict=True)], axis=0) + 1e-9, 0.0
        )
        program = Program.of(
            softened.recording, np.where(shares > 0, softened.totals, recorded.totals).tolist()
        )
        return Replay(program.with_image(image), self.simulation)

    def _rows_afresh(self, own: list[int], simulation: Simulation, noise: Noise) -> Iterator[Value]:
        yield from self.totals(simulation, noise)
        for variant in (self.variants[k] for k in own):
            setup = attrs.evolve(variant.setup, construction=simulation.setup.construction)
            yield from self.totals(attrs.evolve(simulation, setup=setup), noise, variant.trades)


@attrs.frozen(eq=False)
class _Revaluation:
    """Stands in for one replay. Each part gives the base's totals, and then some variants'."""

    problem: Differences
    parts: Sequence[tuple[Replay, list[int]]]

    @property
    def given_block_size(self) -> int:
        sizes = (replay.given_block_size for replay, _ in self.parts)
        return min(*sizes, block_size_for(self.problem.outputs))

    def block_size(self, replicates: int) -> int:
        sizes = (replay.block_size(replicates) for replay, _ in self.parts)
        return min(*sizes, max(block_size_for(self.problem.outputs), 16 * replicates))

    def sample(self, noise: Noise) -> Array:
        shape = -1, self.problem.count, noise.size
        found = ((own, replay.sample(noise).reshape(shape)) for replay, own in self.parts)
        own, first = next(found)

        def others() -> Iterator[tuple[int, Array]]:
            yield from zip(own, first[1:], strict=True)
            for more, totals in found:
                # Against its own base, which differs from the first by rounding.
                yield from zip(more, totals[1:] - totals[0] + first[0], strict=True)

        return self.problem.combined(first[0], others())

    def by_replicate(self, noise: Noise, replicates: int) -> Array:
        samples = self.sample(noise)
        return samples.reshape(len(samples), -1, replicates).swapaxes(1, 2).reshape(samples.shape)
