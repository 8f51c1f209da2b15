"""Lay out the simulation that serves some trades, and check it before any path is drawn."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.contracts.dry_run import title
from mcframe.contracts.observations import Observations
from mcframe.dynamics.base import Model
from mcframe.dynamics.member import DIAGONAL, Member
from mcframe.dynamics.schemes import Exact
from mcframe.engine import price_shock
from mcframe.engine.grid import Density, Grid, build_grid
from mcframe.engine.joint_factor import risk_factor
from mcframe.engine.refinement import monitoring_densities
from mcframe.engine.risk_factor import RiskFactor
from mcframe.engine.setup import Setup
from mcframe.engine.simulation import Simulation
from mcframe.errors import InputError
from mcframe.market.correlation import SHORT_RATE
from mcframe.validation import POSITIVE, require_known, warn, whole

MAX_DIMENSIONS = 4_000_000
_LONGEST_LIKELY = 120
_WIDE_DISCOUNT = 0.75
"""A deviation of the log of the discount factor."""


def _grid(setup: Setup, trades: Sequence[Observations]) -> tuple[float, ...]:
    names, events, ends = setup.factors_of(trades), set[float](), set[float]()
    for trade in trades:
        events.update(own := setup.events(trade))
        ends.add(max(own, default=0.0))
    horizon = max(ends, default=0.0)
    windows = list({id(w): w for trade in trades for w in trade.monitored}.values())
    densities = monitoring_densities(setup, windows)
    for scheme in map(setup.scheme, names):
        if scheme.steps_per_year is not None:
            steps = POSITIVE(f"{type(scheme).__name__}.steps_per_year", scheme.steps_per_year)
            densities.append(Density(0.0, horizon, steps))
        if scheme.min_steps > 1:
            densities += [Density(0.0, end, scheme.min_steps / end) for end in ends if end > 0]
    events.update(t for t in setup.breakpoints(names) if t < horizon)
    grid = build_grid(events, densities)
    exact = [x for x in _linked(setup, names) if math.isinf(setup.scheme(x).weak_order)]
    needs = [_probed(price_shock.joint_steps_per_year, setup, name, grid) for name in exact]
    if setup.numeraire.is_random:
        assets = (x for x in names if x != SHORT_RATE and setup.scheme(x).steps_per_year is None)
        needs += [_probed(price_shock.steps_for_a_random_carry, setup, x, grid) for x in assets]
    more = [Density(0.0, horizon, steps) for steps in needs if steps]
    return build_grid(events, densities + more) if more else grid


def _linked(setup: Setup, names: list[str]) -> list[str]:
    """The models that need probing, where their shock is tied to something else."""
    users = [x for x in names if price_shock.needs_probing(setup.bound_models[x])]
    if not users:
        return []
    ties = dict(
        zip(names, np.count_nonzero(setup.market.correlation_matrix(names), 1), strict=True)
    )
    quantos = {name for name, asset in setup.market.assets.items() if asset.quanto}
    return [x for x in users if setup.bound_models[x].factors and (ties[x] > 1 or x in quantos)]


def with_joint_models(setup: Setup, joint: Mapping[tuple[str, ...], Model]) -> Setup:
    """With a member for each asset of some models of several."""

    def members(setup: Setup, names: tuple[str, ...], coupling: str) -> Setup:
        own = {
            x: Member(None if k else joint[names], names, k, coupling) for k, x in enumerate(names)
        }
        return attrs.evolve(setup, models={**setup.models, **own})

    for names, model in joint.items():
        if len(names) > 1 and type(model).__module__.startswith("mcframe."):
            raise InputError(
                f"{type(model).__name__} drives one asset, but is given for {names}; for the same "
                f"model on each, write dict.fromkeys({names}, model)"
            )
        setup = members(setup, names, DIAGONAL)
    setup.check()
    for names in joint:
        found = _probed(lambda x: x.coupling(), setup, names[0], (0.0, 0.05, 0.25, 0.5, 1.0))  # type: ignore[attr-defined]
        setup = members(setup, names, found or DIAGONAL)
    return setup


def _probed(probe: Callable[[RiskFactor], Any], setup: Setup, name: str, grid: Any) -> Any:
    """A model that fails here is named by the simulation's own check."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        return probe(risk_factor(setup, name, Grid(grid), setup.scheme(name)))
    return None


def plan(setup: Setup, trades: Sequence[Observations], is_book: bool = False) -> Simulation:
    """One grid for all the risk factors that some trades read. Times must be year fractions.

    A book is checked on its assets' own grids, whose steps are no shorter.
    """
    reads = trades[0] if len(trades) == 1 else Observations.union(trades, setup.market)
    if SHORT_RATE in reads.assets and not setup.numeraire.is_random:
        raise InputError(f"reading {SHORT_RATE!r} needs a pricer with a short_rate model")
    require_known("a product", reads.assets, setup.models)
    schemes = {name: setup.scheme(name) for name in setup.factors_of(trades)}
    for name in schemes:
        model = setup.bound_models[name]
        whole(0)(f"{title(model)}.factors", model.factors)
    grid, linked = _grid(setup, trades), _linked(setup, list(schemes))
    turns = {name: _probed(price_shock.direction_if_off_axis, setup, name, grid) for name in linked}
    simulation = Simulation(
        setup, reads, schemes, grid, turns={k: x for k, x in turns.items() if x}
    )
    if (horizon := simulation.times[-1]) > _LONGEST_LIKELY:
        warn(f"a trade runs for {horizon:g} years. Times are in years; did you mean days?")
    if simulation.dimensions > MAX_DIMENSIONS:
        raise InputError(
            f"a path would have {simulation.dimensions:,} dimensions (steps x factors), and at "
            f"most {MAX_DIMENSIONS:,} are allowed; lower steps_per_year"
        )
    setup.construction.check(simulation.steps)
    if not is_book or staggered(simulation, trades) is simulation:
        simulation.check()
    return simulation


def tilted(simulation: Simulation) -> Simulation:
    """With the last bond as numeraire, where a Gaussian rate's discount factor is too spread out.

    An asset's discounted price would spread by as much as that gains, so it is for rates alone.
    """
    model, horizon = simulation.setup.bound_models.get(SHORT_RATE), simulation.times[-1]
    shift = getattr(model, "terminal_shift", None)
    if not (shift and horizon and list(simulation.schemes.values()) == [Exact()]):
        return simulation
    if math.hypot(*shift(0.0, horizon, horizon)) < _WIDE_DISCOUNT:
        return simulation
    return attrs.evolve(simulation, tilt=functools.partial(shift, horizon=horizon))


def staggered(simulation: Simulation, trades: Sequence[Observations]) -> Simulation:
    """A book's simulation with each asset on the grid of its own trades, if that saves draws."""
    if simulation.thinned.get("for") != list(trades):
        simulation.thinned.update({"is": _thinned(simulation, trades), "for": list(trades)})
    return simulation.thinned["is"] or simulation  # type: ignore[no-any-return]


def _thinned(simulation: Simulation, trades: Sequence[Observations]) -> Simulation | None:
    setup, names = simulation.setup, list(simulation.schemes)
    if len(names) < 2 or setup.numeraire.is_random or not simulation.can_record_draws:
        return None
    if any(len(setup.sharing(x)) > 1 or setup.market.currencies(x) for x in names):
        return None
    # Assets that are watched together must step together.
    teams = {name: {name} for name in names}
    for window in simulation.reads.monitored:
        team = set().union(*(teams[name] for name in window.underlying.assets))
        teams.update(dict.fromkeys(team, team))
    read = [set(trade.assets) for trade in trades]
    readers = {a: tuple(k for k, x in enumerate(read) if x & teams[a]) for a in names}
    grids = {own: _grid(setup, [trades[k] for k in own]) for own in set(readers.values())}
    if len(set(grids.values())) < 2:
        return None
    times = build_grid({t for grid in grids.values() for t in grid}, [])
    thinned = attrs.evolve(simulation, times=times, own_times={a: grids[readers[a]] for a in names})
    if thinned.dimensions >= simulation.dimensions:
        return None
    try:
        thinned.check()
    except InputError:  # A scheme may refuse the longer steps.
        return None
    return thinned
