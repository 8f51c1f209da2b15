"""A trade or a portfolio over shifted markets, on common random numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs

from mcframe.display import html_table, pandas
from mcframe.engine.grid import build_grid
from mcframe.engine.planning import plan
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.setup import Setup
from mcframe.errors import InputError, Interrupted
from mcframe.market.market import Market
from mcframe.risk.base import Request, Rounds, Stopped
from mcframe.risk.inputs import Input, named, shifted
from mcframe.risk.recorded import Recorder
from mcframe.risk.revaluation import Differences, Variant
from mcframe.running.result import Result, cells, rounded
from mcframe.validation import REAL, brief, label, mapping_of, quietly, warn

_COLUMNS = ["value", "stderr", "change", "change_stderr"]


@attrs.frozen(eq=False, repr=False)
class Scenarios(Mapping[Any, Result]):
    """What :meth:`MonteCarloPricer.scenarios` returns: the value in each scenario, by name.

    Attributes
    ----------
    base : Result
        The value in the pricer's own market.
    changes : mapping of Result
        Each scenario's value less the base. Shared random numbers make its error small.

    Examples
    --------
    >>> ladder = pricer.scenarios(call, {x: {"ACME.spot": x} for x in (-10, 10)})
    >>> round(ladder[10].value, 1), round(ladder.changes[-10].value, 1)
    (17.7, -5.4)
    """

    base: Result
    _values: Mapping[Any, Result]
    changes: Mapping[Any, Result]

    def __getitem__(self, name: Any) -> Result:
        return self._values[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def to_frame(self) -> Any:
        """A pandas table with each scenario's value and change, and their errors."""
        pairs = zip(self.values(), self.changes.values(), strict=True)
        rows = [(x.value, x.stderr, change.value, change.stderr) for x, change in pairs]
        return pandas().DataFrame(rows, pandas().Index(list(self), tupleize_cols=False), _COLUMNS)

    def _repr_html_(self) -> str:
        rows = [[name, *cells(x), *cells(self.changes[name])] for name, x in self.items()]
        return html_table(f"Scenarios around {self.base!r}", ["", *_COLUMNS], rows)

    def __repr__(self) -> str:
        lines = (
            f"{name!r}: {rounded(x.value, x.stderr)}, change {rounded(c.value, c.stderr)}"
            for (name, x), c in zip(self.items(), self.changes.values(), strict=True)
        )
        return "\n  ".join([f"Scenarios around {self.base!r}", *lines])


def scenario_variant(
    request: Request, name: Any, scenario: Any, relative: bool, own: Setup
) -> Variant:
    """The set-up for a Market, or for shifts by the inputs' names."""
    where = f"scenarios[{name!r}]"
    if not (isinstance(scenario, Market) or hasattr(scenario, "items")):
        raise InputError(
            f"{where} must be a Market, or a mapping from input to shift such as "
            f"{{'ACME.spot': -10}}, got {brief(scenario)}"
        )
    try:
        if isinstance(scenario, Market):
            setup = attrs.evolve(own, market=scenario)
            setup.check()
            return Variant(setup)
        shifts = mapping_of(label, REAL)(where, scenario).items()
        moves = [(x, amount) for key, amount in shifts for x in _entries(request.inputs, key)]
        moved = tuple({target.address: 0 for item, _ in moves for target in item.targets})
        for asset, guess in request.inputs.guessed_vegas.items():
            if f"{asset}.vega" in scenario:
                warn(guess)
        return Variant(shifted(request.setup, moves, relative), moved)
    except InputError as error:
        raise InputError(f"{where}: {error}") from error


def _entries(inputs: Mapping[str, Input], name: str) -> list[Input]:
    """An input, or every entry of a list or array of that name."""
    if name in inputs:
        return [inputs[name]]
    entry = re.compile(re.escape(name) + r"(\[[^]]*\])+")
    return [x for key, x in inputs.items() if entry.fullmatch(key)] or [named(inputs, name)]


def _are_same(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except ValueError:  # A user's product holds an array.
        return False


def run_scenarios(
    request: Request, variants: Mapping[Any, Variant], prepare: Callable[[Setup], PricingProblem]
) -> Scenarios:
    """Each scenario settles its own barriers and fits its own exercise rule, on one shared grid."""
    base, problems = request.problem, [prepare(x.setup) for x in variants.values()]
    simulations = [problem.simulation for problem in (base, *problems)]
    with quietly():
        shared = plan(request.setup, [x.reads for x in simulations])
    times = build_grid({t for x in simulations for t in x.times}, [])
    shared = attrs.evolve(shared, times=times, tilt=base.simulation.tilt)
    own = tuple(
        attrs.evolve(variant, trades=None if _are_same(x.trades, base.trades) else x.trades)
        for variant, x in zip(variants.values(), problems, strict=True)
    )
    count, moved = len(own), tuple({at: 0 for x in own if not x.trades for at in x.moved or ()})
    weights = [{k: 1.0, -1: 1.0} for k in range(count)] + [{k: 1.0} for k in range(count)]
    problem = Differences.like(
        base,
        simulation=shared,
        recorder=Recorder(moved),
        variants=own,
        weights=tuple(weights),
        may_be_conditioned=False,
    )

    def found(rounds: Rounds) -> Scenarios:
        values = {name: rounds.result(k, 0) for k, name in enumerate(variants)}
        for name, alone in zip(variants, problems, strict=True):
            is_zero = values[name].value == 0 and values[name].stderr == 0
            if is_zero and not alone.is_certain(len(alone.trades)):
                values[name] = attrs.evolve(values[name], stderr=math.inf, notes=("no path paid",))
        changes = {name: rounds.result(count + k, 0) for k, name in enumerate(variants)}
        return Scenarios(rounds.price(0), values, changes)

    try:
        return found(request.run(problem))
    except Stopped as stopped:
        raise Interrupted(next(map(found, stopped.args), None)) from None
