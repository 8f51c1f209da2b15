"""How the built-in estimators combine, whatever the order in which they are nested."""

from __future__ import annotations

import enum
import functools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.observations import Observations
from mcframe.engine.planning import plan
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.runner import Job, Runner
from mcframe.engine.sampler import Problem, Sampler, block_size_for
from mcframe.engine.simulation import Simulation
from mcframe.errors import InputError
from mcframe.estimators.base import Estimator, Plain
from mcframe.numerics.moments import Moments
from mcframe.overrides import as_built_in, evolved, overridden
from mcframe.randomness.base import RandomSource, Transform
from mcframe.randomness.noise import KeptNoise, Noise, SourceNoise
from mcframe.running.budget import Budget, run_to_budget
from mcframe.running.estimate import Estimate, Reviewer
from mcframe.validation import checked, instance_of

_MOST_KEPT = 512


class Rank(enum.IntEnum):
    """The order in which estimators get the problem. Each rank has room for one."""

    GRIDS = enum.auto()
    CONTROLS = enum.auto()
    CONDITIONING = enum.auto()
    WEIGHTS = enum.auto()
    BATCHES = enum.auto()
    PAIRS = enum.auto()


_CLASHES = {
    Rank.GRIDS: "each chooses the time grids, and would take the other's remainder for its bias",
    Rank.CONTROLS: "give all the controls to one, so that they are fitted together",
    Rank.CONDITIONING: "the first leaves nothing for the second to integrate out",
    Rank.WEIGHTS: "two shifts add up to one, so give their sum",
    Rank.BATCHES: "each rearranges a batch of normals, which undoes what the other arranged",
    Rank.PAIRS: "the mirror image of a mirror image is the same path again",
}


def inner_field() -> Any:
    """The ``inner`` field of an estimator."""
    return attrs.field(converter=checked(instance_of(Estimator)), factory=Plain, kw_only=True)


class Layer(Estimator):
    """An estimator with an ``inner`` one.

    Only one nesting makes the most of each pair: control coefficients must be fitted to what the
    strata leave, and strata must follow the shift. So a chain of layers is sorted by rank before
    it runs. An estimator of any other kind keeps its place.
    """

    rank: ClassVar[Rank]

    if TYPE_CHECKING:

        @property
        def inner(self) -> Estimator: ...

    def __attrs_post_init__(self) -> None:
        for other in layers_of(self.inner):
            if other.rank == self.rank:
                name = type(self).__name__
                raise InputError(
                    f"{name}.inner must not hold {type(other).__name__}: {_CLASHES[self.rank]}"
                )

    def prepare(self, problem: Problem, chain: Layer) -> Problem:
        """The problem with any change to its trades or simulation, before any layer is applied.

        :meta private:
        """
        return problem

    @abstractmethod
    def apply(self, problem: Problem, runner: Runner) -> Sampler:
        """The sampler, for a sorted chain and a prepared problem.

        :meta private:
        """

    def run(self, problem: Problem, budget: Budget, runner: Runner) -> Estimate:
        """The estimate, for a sorted chain and a prepared problem.

        :meta private:
        """
        job = Job(self.apply(problem, runner), problem.source, problem.transform)
        return run_to_budget(job, problem, budget, runner)

    def inner_sampler(self, problem: Problem, runner: Runner) -> Sampler:
        """:meta private:"""
        return applied(self.inner, problem, runner)

    def _arranged(self, problem: Problem) -> tuple[Layer, Problem]:
        head = only(as_built_in(self) if _has_own_sampler(self) else self, lambda layer: True)
        assert isinstance(head, Layer)
        for layer in layers_of(head):
            problem = layer.prepare(problem, head)
        return head, problem

    def sampler(self, problem: Problem, runner: Runner) -> Sampler:
        head, problem = self._arranged(problem)
        return head.apply(problem, runner)

    def estimate(self, problem: Problem, budget: Budget, runner: Runner) -> Estimate:
        if _has_own_sampler(self):
            return super().estimate(problem, budget, runner)
        head, problem = self._arranged(problem)
        return head.run(problem, budget, runner)


def _has_own_sampler(estimator: Estimator) -> bool:
    return bool(overridden(type(estimator), "sampler"))


def layers_of(estimator: Estimator) -> Iterator[Layer]:
    """An estimator and those inside it, for as long as they are layers."""
    while isinstance(estimator, Layer) and not _has_own_sampler(estimator):
        yield estimator
        estimator = estimator.inner


def layer_at(estimator: Estimator, rank: Rank) -> Any:
    """The layer of some rank in a chain, or None."""
    return next((layer for layer in layers_of(estimator) if layer.rank == rank), None)


def only(estimator: Estimator, wanted: Callable[[Layer], bool]) -> Estimator:
    """A chain with just some of its layers, sorted."""
    layers: list[Any] = list(layers_of(estimator))
    chain: Estimator = layers[-1].inner if layers else estimator
    for layer in sorted(filter(wanted, layers), key=lambda layer: -layer.rank):
        chain = evolved(layer, inner=chain)
    return chain


def applied(estimator: Estimator, problem: Problem, runner: Runner) -> Sampler:
    """The sampler of a sorted chain for a problem that is already prepared."""
    if isinstance(estimator, Layer) and not _has_own_sampler(estimator):
        return estimator.apply(problem, runner)
    return estimator.sampler(problem, runner)


@attrs.frozen(eq=False)
class Wrapped(Reviewer):
    """A sampler around another. As it stands, it only adds diagnostics and a note."""

    inner: Sampler
    facts: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)
    note: str = attrs.field(default="", kw_only=True)

    @property
    def block_size(self) -> int:
        return self.inner.block_size

    @property
    def paths_per_sample(self) -> int:
        return self.inner.paths_per_sample

    @property
    def gains_from_threads(self) -> bool:
        return self.inner.gains_from_threads

    def sample(self, noise: Noise) -> Array:
        return self.inner.sample(noise)

    def diagnostics(self, moments: Moments) -> Mapping[str, Any]:
        inner = self.inner.diagnostics(moments)
        pilots = inner.get("pilot_paths", 0) + self.facts.get("pilot_paths", 0)
        return {**inner, **self.facts, **({"pilot_paths": pilots} if pilots else {})}

    def review(self, estimate: Estimate, moments: Moments) -> Estimate:
        if isinstance(self.inner, Reviewer):
            estimate = self.inner.review(estimate, moments)
        return estimate.noting(self.note) if self.note else estimate


@attrs.frozen(eq=False)
class Derived(Problem):
    """A problem made from another, with the same outputs and, unless it says so, the same noise."""

    base: Problem

    @property
    def source(self) -> RandomSource:
        return self.base.source

    @property
    def transform(self) -> Transform:
        return self.base.transform

    @property
    def outputs(self) -> int:
        return self.base.outputs

    @property
    def dimensions(self) -> int:
        return self.base.dimensions

    @property
    def simulation(self) -> Simulation | None:
        """The simulation that lays out the noise, if the problem has one."""
        return getattr(self.base, "simulation", None)

    @property
    def block_size(self) -> int:
        return self.base.block_size

    @property
    def paths_per_sample(self) -> int:
        return self.base.paths_per_sample

    @property
    def gains_from_threads(self) -> bool:
        return self.base.gains_from_threads

    def diagnostics(self, moments: Moments) -> Mapping[str, Any]:
        return self.base.diagnostics(moments)

    def is_certain(self, output: int) -> bool:
        return self.base.is_certain(output)


def original(problem: Problem) -> Problem:
    """The problem behind any number of derived ones."""
    return original(problem.base) if isinstance(problem, Derived) else problem


def is_random(problem: Problem) -> bool:
    """Whether any normals can move any output."""
    return problem.dimensions > 0 and not all(map(problem.is_certain, range(problem.outputs)))


def reading_also(problem: PricingProblem, reads: list[Observations]) -> PricingProblem:
    """The problem on a simulation that serves some further reads."""
    old = problem.simulation
    every = [old.reads, *(trade.reads for trade in problem.trades), *reads]
    new = plan(old.setup, every)
    tilt = old.tilt if list(new.schemes) == list(old.schemes) else None
    return attrs.evolve(problem, simulation=attrs.evolve(new, tilt=tilt))


def kept(noise: Noise, dimensions: int) -> Noise:
    """Noise that will be read twice, with its first normals drawn once."""
    count = min(dimensions, _MOST_KEPT)
    return KeptNoise(noise, noise.normals(range(count))) if count else noise


def block_size_keeping(block_size: int, dimensions: int) -> int:
    """A block size that leaves room for what :func:`kept` holds."""
    return min(block_size, block_size_for(4 * min(dimensions, _MOST_KEPT)))


def _samples(job: Job, block: range) -> Array:
    with np.errstate(all="ignore"):
        return job.sampler.sample(SourceNoise(job.source, job.transform, block))


def pilot_samples(
    sampler: Sampler, source: RandomSource, transform: Transform, samples: int, runner: Runner
) -> Array:
    """At least this many samples, all kept."""
    job = Job(sampler, source, transform)
    blocks = job.blocks(range(source.balanced(samples)))
    return np.concatenate(list(runner.map(functools.partial(_samples, job), blocks)), axis=1)
