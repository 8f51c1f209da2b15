"""Theta: what a roll to tomorrow's market gives, before the next fixing or payment.

As time passes the steps before the first event shrink. With daily fixings that event is so near
that a plain difference is all noise. So the roll is split, by the chain rule, in two. In one part
time passes while those steps' shocks keep their size, which is smooth. In the other the shocks
alone change size, which is the pricing equation's second-order term: like a gamma, it can be taken
over a distance far beyond the first event, with each shock also mirrored.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import attrs

from mcframe.engine.setup import Roll
from mcframe.risk.base import Request, Rounds
from mcframe.risk.differencing import SOFTNESS, Differencer, Family, Point, Stencil, with_ramps
from mcframe.risk.inputs import Input, Target
from mcframe.risk.ladder import CURVATURE_POWER
from mcframe.risk.recorded import Recorder
from mcframe.risk.revaluation import Variant
from mcframe.risk.survey import Survey

_SHOCKS = Input("shocks", (Target(("roll", "shock_scale")),))
_SHORT_WAIT = 1 / 150
_INSTANT = 2e-8
"""So short that no path changes its exercise date: the rule is held fixed, as by an adjoint."""
_PASSING_SHARES, _PASSING_SOFTNESS = (0.4, 0.2, 0.05), 0.05


def _first_event(request: Request) -> float | None:
    simulation = request.problem.simulation
    events = [*simulation.reads.read_times, *simulation.reads.payments]
    events += simulation.setup.breakpoints(list(simulation.schemes))
    return min((t for t in events if t > 0), default=None)


def _scaled(scale: float) -> Point:
    return () if scale == 1 else ((_SHOCKS.name, scale - 1.0),)


def _spreading(wait: float, root: float) -> Stencil:
    """Minus the derivative in the variance of the first shocks, from ``root**2`` years more."""
    weights = {0.0: -1.25, root**2: 4 / 3, 4 * root**2: -1 / 12}
    return {
        _scaled(sign * math.sqrt(1 + extra / wait)): -0.5 * weight / root**2
        for extra, weight in weights.items()
        for sign in (1, -1)
    }


def theta_rounds(request: Request) -> Rounds:
    """One round, with theta."""
    if (wait := _first_event(request)) is None:
        return Differencer(request).run([[]])
    setup = attrs.evolve(request.setup, roll=Roll(wait))
    simulation = attrs.evolve(request.problem.simulation, setup=setup)
    problem = attrs.evolve(
        request.problem, simulation=simulation, recorder=Recorder((_SHOCKS.targets[0].address,))
    )
    request = attrs.evolve(request, problem=problem, inputs=request.inputs.with_more([_SHOCKS]))
    survey, variants = Survey(request), dict[Point, Variant]()
    differencer = Differencer(request, survey.slope_problem, variants)

    # Over a very short wait a plain difference has no bias to speak of, and far less noise.
    is_short = wait < _SHORT_WAIT * min(simulation.times[-1], 1.0)
    shares = (0.9,) if is_short else _PASSING_SHARES
    if survey.prefers_slopes(_SHOCKS) and not survey.has_steps:
        is_short, shares = True, (min(_INSTANT / wait, 0.9),)
    weights = {0: -1.0, 1: 1.0} if is_short else {0: -1.5, 1: 2.0, 2: -0.5}

    softness = _PASSING_SOFTNESS * survey.takes_ramps
    ramp: Point = ((SOFTNESS, softness),) if softness else ()

    def passing(time: float) -> Stencil:
        points = {k: ((("time", k * time),) if k else ()) + ramp for k in weights}
        for k in filter(None, weights):
            roll = Roll(wait, k * time, 1 / math.sqrt(1 - k * time / wait))
            variants.setdefault(
                points[k], Variant(attrs.evolve(setup, roll=roll), softness=softness)
            )
        return {points[k]: weight / time for k, weight in weights.items()}

    time = Family(passing, tuple(wait * x for x in shares), least=wait * request.finest_share)
    if not simulation.dimensions:
        return differencer.run([[(time, 1.0)]])
    if survey.prefers_slopes(_SHOCKS):
        # The slope in the shocks' size has no bias, and hardly jumps when an exercise date does.
        stencil = {_scaled(1): -0.25 / wait, _scaled(-1): 0.25 / wait}
        parts = [[(time, 1.0)]], [[(Family(lambda _: stencil, (1.0,), slope=_SHOCKS.name), 1.0)]]
        return _added(*(differencer.run(x, 0.5 + k / 2) for k, x in enumerate(parts)))
    horizon = max(simulation.times[-1], wait)
    count = max(round(math.log2(4 * (horizon / wait) ** 0.25)), 2) + 1
    roots = tuple(0.4 * math.sqrt(horizon) / 2**k for k in range(count))
    at: Any = functools.partial(_spreading, wait)
    at = with_ramps(at, roots[0]) if survey.takes_ramps else at
    spreading = Family(at, roots, CURVATURE_POWER, roots[0] / 32)
    return differencer.run([[(time, 1.0), (spreading, 1.0)]])


def _added(first: Rounds, second: Rounds) -> Rounds:
    """The parts are nearly independent: one is a drift, and the other is even in the shocks."""
    count, mine, other = first.problem.count, first.estimate, second.estimate
    values, stderrs = mine.values.copy(), mine.stderrs.copy()
    values[count:] += other.values[count:]
    stderrs[count:] = (stderrs[count:] ** 2 + other.stderrs[count:] ** 2) ** 0.5
    return attrs.evolve(
        first, estimate=attrs.evolve(mine, values=values, stderrs=stderrs), seconds=second.seconds
    )
