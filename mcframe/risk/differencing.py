"""Run finite differences on common random numbers, each at the size with the least total error."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.grid import build_grid
from mcframe.engine.runner import Runner
from mcframe.engine.simulation import Simulation
from mcframe.errors import SimulationError
from mcframe.estimators.base import Plain
from mcframe.estimators.nesting import pilot_samples
from mcframe.randomness.transforms import InverseNormal
from mcframe.risk.base import Request, Rounds, finished
from mcframe.risk.inputs import shifted
from mcframe.risk.ladder import GROUPS, Ladder
from mcframe.risk.revaluation import Differences, Variant

Point = tuple[tuple[str, float], ...]
"""The shifts of some inputs, by name."""
Stencil = Mapping[Point, float]
SOFTNESS, _WIDEST_SOFTNESS = " softness", 0.8
_NARROWINGS = 3


def with_ramps(at: Callable[[float], Stencil], widest: float) -> Callable[[float], Stencil]:
    """A stencil on a payoff whose steps are ramps that narrow with it, as its bias then does.

    A second difference across a sharp step is far noisier.
    """

    def ramped(size: float) -> Stencil:
        ramp = SOFTNESS, _WIDEST_SOFTNESS * size / widest
        return {(*point, ramp): weight for point, weight in at(size).items()}

    return ramped


def mixed(terms: Iterable[tuple[Stencil, float]]) -> Stencil:
    total: dict[Point, float] = {}
    for stencil, factor in terms:
        for point, weight in stencil.items():
            total[point] = total.get(point, 0.0) + factor * weight
    return total


@attrs.frozen(eq=False)
class Family:
    """One derivative's stencil at any size."""

    at: Callable[[float], Stencil]
    sizes: tuple[float, ...]
    """To try on a pilot, the widest first. If there is just one, it is used."""
    power: float = 2.0
    least: float = 0.0
    slope: str | None = None
    """Set if the stencil applies to the derivative in this input, and not to the value."""


Terms = Sequence[tuple[Family, float]]


@attrs.frozen(eq=False)
class Differencer:
    request: Request
    slope_problem: Callable[..., Any] | None = None
    _variants: dict[Point, Variant] = attrs.Factory(dict)

    def variant(self, point: Point) -> Variant:
        """Raises InputError past a bound."""
        if point not in self._variants:
            shifts = [(self.request.inputs[name], x) for name, x in point if name != SOFTNESS]
            moved = tuple({target.address: 0 for item, _ in shifts for target in item.targets})
            self._variants[point] = Variant(
                shifted(self.request.setup, shifts), moved, softness=dict(point).get(SOFTNESS, 0.0)
            )
        return self._variants[point]

    def _simulation(self, variants: Sequence[Variant]) -> Simulation:
        """A parameter that is a time moves a breakpoint, so the grid needs each variant's."""
        simulation = self.request.problem.simulation
        names, end = list(simulation.schemes), simulation.times[-1]
        breaks = {t for variant in variants for t in variant.setup.breakpoints(names)}
        more = [t for t in breaks if 0 < t < end and simulation.index(t) is None]
        if not more:
            return simulation
        return attrs.evolve(
            simulation, times=build_grid([*simulation.times, *more], []), own_times=None
        )

    def problem(self, stencils: Sequence[Stencil], slopes: Sequence[str | None]) -> Differences:
        used = dict.fromkeys(point for stencil in stencils for point in stencil if point)
        number, variants = (
            {point: k for k, point in enumerate(used)},
            tuple(map(self.variant, used)),
        )

        def weights(stencil: Stencil) -> dict[int, float]:
            own = sum(stencil.values())
            is_difference = abs(own) <= 1e-9 * sum(map(abs, stencil.values()))
            by_variant = {number[point]: weight for point, weight in stencil.items() if point}
            return by_variant if is_difference else {**by_variant, -1: own}

        fields = {"variants": variants, "weights": tuple(map(weights, stencils))}
        base = attrs.evolve(self.request.problem, simulation=self._simulation(variants))
        if self.slope_problem and any(slopes):
            return self.slope_problem(base, slopes, **fields)
        return Differences.like(base, **fields)

    def pilot(self, stencils: Sequence[Stencil], slopes: Sequence[str | None]) -> Array:
        """Means with shape (stencils, columns, groups)."""
        request, problem = self.request, self.problem(stencils, slopes)
        sampler, paths = problem.alone(), request.pilot_paths
        rows = pilot_samples(
            sampler, request.pilot_source, InverseNormal(), paths, Runner(request.runner.workers)
        )
        return rows.reshape(-1, problem.count, paths // GROUPS, GROUPS).mean(axis=2)[1:]

    def _ladders(self, families: Sequence[Family]) -> dict[Family, Ladder]:
        """A size at which a model fails is given up, along with all the widest."""
        for skipped in range(_NARROWINGS + 1):
            sizes = {
                x: [size / 4**skipped for size in x.sizes] for x in families if len(x.sizes) > 1
            }
            rungs = [(x, size) for x, own in sizes.items() for size in own]
            try:
                means: Any = (
                    self.pilot([x.at(h) for x, h in rungs], [x.slope for x, _ in rungs])
                    if rungs
                    else []
                )
                break
            except SimulationError:
                if skipped == _NARROWINGS:
                    raise
        rows = iter(means)
        return {
            x: Ladder(own, np.array([next(rows) for _ in own]), x.power) for x, own in sizes.items()
        }

    def run(self, derivatives: Sequence[Terms], time_share: float = 1.0) -> Rounds:
        """One round for each derivative, which is a weighted sum of families."""
        request = self.request
        families = list(dict.fromkeys(x for terms in derivatives for x, _ in terms))
        ladders = self._ladders(families)
        sizes = {x: x.sizes[0] for x in families} | {
            x: ladder.best(request.pilot_shrink, x.least, request.budget.tolerance)
            for x, ladder in ladders.items()
        }
        rounds = self._run_at(derivatives, sizes, ladders, time_share)
        # An even source, or an estimator, can leave far less noise than the pilot foretold.
        allowed: dict[Family, Array] = {}
        for terms, stderrs in zip(derivatives, rounds.stderrs, strict=True):
            for x, weight in terms if len(terms) < 3 else ():
                allowed[x] = np.minimum(allowed.get(x, np.inf), stderrs / abs(weight))
        known = {x: own for x, own in allowed.items() if x in ladders and not np.isnan(own).any()}
        better = sizes | {
            x: ladders[x].narrower(sizes[x], own, x.least, request.pilot_shrink)
            for x, own in known.items()
        }
        if better != sizes and request.may_run_again:
            rounds, sizes = self._run_at(derivatives, better, ladders, time_share), better
        if type(request.estimator) is not Plain or request.problem.dimensions < 3:
            return rounds
        stderrs, count = rounds.estimate.stderrs.copy(), request.problem.count
        shrink = (request.pilot_paths / rounds.estimate.paths) ** 0.5
        for row, terms in zip(stderrs[count:].reshape(-1, count), derivatives, strict=True):
            for x, weight in (term for term in terms if term[0] in ladders):
                np.maximum(row, abs(weight) * shrink * ladders[x].least_noise(sizes[x]), out=row)
        return attrs.evolve(rounds, estimate=attrs.evolve(rounds.estimate, stderrs=stderrs))

    def _run_at(
        self, derivatives: Sequence[Terms], sizes: Mapping[Family, float],
        ladders: Mapping[Family, Ladder], time_share: float,
    ) -> Rounds:  # fmt: skip
        stencils = [mixed((x.at(sizes[x]), weight) for x, weight in terms) for terms in derivatives]
        biases = np.zeros((len(stencils), self.request.problem.count))
        for row, terms in zip(biases, derivatives, strict=True):
            row += sum(abs(w) * ladders[x].bias(sizes[x]) for x, w in terms if x in ladders)
        shifts = (
            sorted({point[0][1] for point in stencil if point and point[0][0] != SOFTNESS})
            for stencil in stencils
        )
        facts = {k: {"bumps": own} for k, own in enumerate(shifts)}
        labelled = functools.partial(attrs.evolve, biases=biases, facts=facts, method="bump")
        problem = self.problem(
            stencils, [terms[0][0].slope if terms else None for terms in derivatives]
        )
        return finished(labelled, lambda: self.request.run(problem, time_share=time_share))
