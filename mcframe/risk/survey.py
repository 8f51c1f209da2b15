"""What a recording says of each input: whether its adjoint can be trusted, and if not, why."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from mcframe.engine.price_shock import is_built_in
from mcframe.errors import InputError
from mcframe.risk.base import Request
from mcframe.risk.derivatives import AdjointProblem, SlopeDifferences, leaves_of
from mcframe.risk.inputs import Input, level, shifted
from mcframe.risk.parameters import Address
from mcframe.risk.recorded import Recorded


@attrs.frozen(eq=False)
class Survey:
    request: Request
    allows_slopes: bool = True

    @property
    def recorded(self) -> Recorded | str:
        return self.request.problem.recorder.of(self.request.problem)

    def adjoint(self, inputs: Sequence[Input]) -> AdjointProblem:
        problem, share = self.request.problem, self.request.finest_share
        return AdjointProblem.like(problem, inputs=tuple(inputs), corner_share=share)

    def _once(self, name: str, make: Any) -> Any:
        return self.request.problem.recorder.once((self.recorded, name), make)

    def _by_leaf(self) -> Mapping[int, str]:
        recorded: Any = self.recorded
        more = self.adjoint(()).smoothed.obstacles
        return recorded.recording.obstacles(recorded.totals, list(recorded.leaves.values()), more)

    def obstacle(self, item: Input) -> str | None:
        """Why the adjoint would miss part of an input's effect."""
        recorded = self.recorded
        if not self.request.matters(item):
            return None if isinstance(recorded, Recorded) else recorded
        if isinstance(recorded, str):
            return recorded
        by_leaf = self._once("obstacles", self._by_leaf)
        addresses: list[Address] = [x.address for part, _ in item.terms() for x in part.targets]
        causes = [recorded.fixed.get(at) for at in addresses]
        causes += [by_leaf.get(leaf) for leaf in leaves_of(item, recorded)]
        own = (self._once(x.name, functools.partial(self._at_an_edge, x)) for x, _ in item.terms())
        return next(filter(None, causes), None) or next(filter(None, own), None)

    def is_unseen(self, item: Input) -> bool:
        """Whether the derivative is lost altogether, and not only at jumps."""
        recorded = self.recorded
        if isinstance(recorded, str):
            return True
        addresses = (x.address for part, _ in item.terms() for x in part.targets)
        lost = self._once("lost", recorded.recording.lost)
        return any(at in recorded.fixed for at in addresses) or any(lost[leaves_of(item, recorded)])

    def _at_an_edge(self, item: Input) -> str | None:
        """At a bound a root or a floor is often exactly at its corner. A time moves the grid."""
        setup, target = self.request.setup, item.targets[0]
        if not item.of_model or item.table_shape or target.direction is not None:
            return None
        names = list(item.owners)
        has_times = setup.breakpoints(names) and not is_built_in(setup.models[names[0]])
        if not (has_times or (not target.index and level(setup, item) in (0.0, 1.0))):
            return None
        try:
            moved = [shifted(setup, [(item, amount)]) for amount in (1e-8, -1e-8)]
        except InputError:
            return f"{item.name} is at its bound"
        is_time = list(moved[0].breakpoints(names)) != list(setup.breakpoints(names))
        return f"{item.name} lays out the grid" if is_time else None

    def reaches_table(self, item: Input) -> bool:
        """Whether it moves an array of parameters, whose derivatives are not kept path by path."""
        recorded: Any = self.recorded
        recording = recorded.recording
        reached = self._once(
            "tables", lambda: recording.behind(recording.widths > 1, recording.smooth_edges)
        )
        return any(reached[leaves_of(item, recorded)])

    def is_continuous(self, item: Input) -> bool:
        """Whether the value on each path is known not to jump as an input moves."""
        if self.obstacle(item) or self.request.has_exercise_rule or item.name in self.suspects:
            return False
        return not self.has_steps

    @property
    def takes_ramps(self) -> bool:
        """Whether the payoff has steps, and ramps can stand for all of them."""
        is_recorded = not isinstance(self.recorded, str)
        return is_recorded and self.has_steps and not self.adjoint(()).smoothed.obstacles

    @property
    def has_steps(self) -> bool:
        return self.adjoint(()).smoothed.has_steps

    @property
    def suspects(self) -> set[str]:
        """Inputs whose adjoint a pilot run has contradicted."""
        return self._once("suspects", set)

    def prefers_slopes(self, item: Input) -> bool:
        if not (self.allows_slopes and self.request.has_exercise_rule):
            return False
        return not (self.obstacle(item) or item.name in self.suspects or self.reaches_table(item))

    def slope_problem(self, base: Any, slopes: Sequence[str | None], **fields: Any) -> Any:
        names = list(dict.fromkeys(filter(None, slopes)))
        adjoint = self.adjoint([self.request.inputs[name] for name in names])
        numbers = tuple(names.index(name) if name else 0 for name in slopes)
        return SlopeDifferences.like(
            base, adjoint=adjoint, slopes=numbers, may_be_conditioned=False, **fields
        )
