"""Greeks by finite differences on common random numbers."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.errors import InputError
from mcframe.estimators.result import Result
from mcframe.market.correlation import SHORT_RATE
from mcframe.randomness.noise import SourceNoise
from mcframe.risk.adjoint import Trial
from mcframe.risk.base import FirstOrder, GreekMethod, Request
from mcframe.risk.inputs import Input, level, named, shifted
from mcframe.risk.variants import Differences, Variant, fields_for_subclass
from mcframe.validation import POSITIVE, label, mapping_of, option

# A bump is a share of the input's scale. Where the value can jump it must be wide enough to move
# many paths across; where it cannot, a narrow one has the same noise and no bias.
_WIDE, _NARROW, _CURVATURE = 0.025, 1e-4, 0.04
_SCALES = {"rho": 0.5, "correlation": 0.5}
_RATE_FIELDS = {"rate", "dividend_yield", "foreign_rate"}
_RATE_SCALE, _LEAST_SCALE = 0.04, 0.01
# Rare events enter almost linearly, and need a wide bump for any path to notice.
_RARE_FIELDS, _RARE_WIDENING = {"intensity", "hazards"}, 4.0

_CENTRAL = {1: 0.5, -1: -0.5}
_ONE_SIDED = {1: 2.0, 2: -0.5, 0: -1.5}
_SECOND = {1: 1.0, 0: -2.0, -1: 1.0}

Point = tuple[tuple[str, float], ...]
"""The shifts of some inputs, by name."""

Stencil = Mapping[Point, float]


@attrs.frozen(eq=False)
class Bumper:
    """Builds difference stencils, and runs several of them on shared variants."""

    request: Request
    sizes: Mapping[str, float] = attrs.Factory(dict)
    _variants: dict[Point, Variant] = attrs.Factory(dict)

    def size(self, item: Input, share: float) -> float:
        if item.name in self.sizes:
            return self.sizes[item.name]
        address = item.targets[0].address
        fields = set(
            address[3:] if address[1] == "assets" else address[1 + (address[0] == "models") :]
        )
        # The bias falls as the square of the size, and must stay below an error that falls too.
        share *= min(max((2**16 / self.request.paths) ** 0.2, 0.4), 1.5)
        if address[:2] == ("market", "assets") and address[3:] == ("spot",):
            spot = self.request.problem.simulation.setup.market.assets[address[2]].spot
            return min(share * spot * self._spreads.get(address[2], 0.01), self._room(address[2]))
        if address[0] == "market" and fields & _RATE_FIELDS:
            # A rate moves a price by its size times the time.
            horizon = max(self.request.problem.simulation.times[-1], 0.1)
            return share * max(min(self._spreads.values(), default=0.0) / horizon, _RATE_SCALE)
        scale = max(level(self.request.problem.simulation.setup, item), _LEAST_SCALE)
        scale *= _RARE_WIDENING if fields & _RARE_FIELDS else 1.0
        return share * next((x for field, x in _SCALES.items() if field in fields), scale)

    @functools.cached_property
    def _spreads(self) -> dict[str, float]:
        """How far each price wanders, as a share of itself, between its first reading and its last."""
        problem, spreads = self.request.problem, {}
        simulation = problem.simulation
        noise = SourceNoise(problem.source.spawn("trial"), problem.transform, range(512))
        with np.errstate(all="ignore"):
            prices = simulation.run(noise).prices
        for name in set(simulation.schemes) - {SHORT_RATE}:
            times = [t for t in simulation.reads.spots.get(name, ()) if t > 0]
            ends = [prices[name, simulation.index(t) or 0] for t in (*times[:1], *times[-1:])]
            widths = [np.ptp(np.quantile(row, [0.16, 0.84])) / (2 * row.mean()) for row in ends]
            width = math.sqrt(math.prod(widths)) if widths else 0.0
            spreads[name] = min(width, 1.0) if width > 1e-5 else 0.01
        return spreads

    def _room(self, asset: str) -> float:
        """Half the way to the nearest live barrier, where the value has a kink."""
        simulation, room = self.request.problem.simulation, math.inf
        spots = {name: x.spot for name, x in simulation.setup.market.assets.items()}
        for window in simulation.reads.monitored:
            names = window.underlying.assets
            if window.start > 0 or asset not in names or SHORT_RATE in names:
                continue
            nudge = 1e-6 * spots[asset]
            now, moved = (
                window.underlying.level([spots[name] + h * (name == asset) for name in names])
                for h in (0.0, nudge)
            )
            for barrier in (window.lower, window.upper):
                if barrier is not None and moved != now and barrier != now:
                    room = min(room, abs((barrier - now) * nudge / (moved - now)) / 2)
        return room

    def _variant(self, point: Point) -> Variant:
        if point not in self._variants:
            shifts = [(self.request.inputs[name], amount) for name, amount in point]
            self._variants[point] = Variant(shifted(self.request.problem.simulation.setup, shifts))
        return self._variants[point]

    def _allowed(self, item: Input, rule: Mapping[int, float], size: float, order: int) -> Any:
        stencil = {((item.name, k * size),) if k else (): w / size**order for k, w in rule.items()}
        try:
            for point in filter(None, stencil):
                self._variant(point)
        except InputError:
            return None
        return stencil

    def slope(self, item: Input, share: float = _WIDE) -> Stencil | None:
        """Central, or one-sided at a bound. None if the input can move neither way."""
        if not self.request.matters(item):
            return {}
        size = self.size(item, share)
        for scale in (1.0, 0.01):
            for rule, sign in ((_CENTRAL, 1), (_ONE_SIDED, 1), (_ONE_SIDED, -1)):
                if stencil := self._allowed(item, rule, sign * scale * size, 1):
                    return stencil
        return None

    def curvature(self, first: Input, second: Input) -> Stencil | None:
        """The second derivative in two inputs, or twice in one."""
        if not (self.request.matters(first) and self.request.matters(second)):
            return {}
        if first is second:
            return self._allowed(first, _SECOND, self.size(first, _CURVATURE), 2)
        slopes: Any = self.slope(first, _CURVATURE), self.slope(second, _CURVATURE)
        if None in slopes:
            return None
        return {a + b: v * w for (a, v), (b, w) in itertools.product(*(x.items() for x in slopes))}

    def theta(self) -> Stencil:
        """Time passes, by less than the wait for the first event."""
        simulation = self.request.problem.simulation
        events = [*simulation.reads.read_times, *simulation.reads.payments]
        events += simulation.setup.breakpoints(list(simulation.schemes))
        first = min((t for t in events if t > 0), default=None)
        if first is None:
            return {}
        size = first * _WIDE / 2
        points = {k: (("time", k * size),) for k in (1, 2)}
        self._variants.update({p: Variant(elapsed=(k * size, first)) for k, p in points.items()})
        return {point: _ONE_SIDED[k] / size for k, point in points.items()}

    def run(self, stencils: Mapping[Any, Stencil | None]) -> tuple[Result, dict[Any, Result]]:
        """The price, and a result for each stencil that exists."""
        usable = {key: stencil for key, stencil in stencils.items() if stencil is not None}
        used = dict.fromkeys(point for stencil in usable.values() for point in stencil if point)
        number = {point: k for k, point in enumerate(used)}
        problem = Differences(
            **fields_for_subclass(self.request.problem),
            variants=tuple(map(self._variant, number)),
            weights=tuple({number[p]: w for p, w in x.items() if p} for x in usable.values()),
        )
        price, *rest = self.request.run(problem)
        return price, dict(zip(usable, rest, strict=True))

    def first_order(self, inputs: Sequence[Input], continuous: bool) -> FirstOrder:
        stencils = {x.name: self.slope(x, _NARROW if continuous else _WIDE) for x in inputs}
        price, results = self.run(stencils)
        for name, result in results.items():
            shifts = sorted(point[0][1] for point in stencils[name] or () if point)
            results[name] = attrs.evolve(
                result, diagnostics={**result.diagnostics, "bumps": shifts}
            )
        stuck = [name for name in stencils if name not in results]
        notes = [f"left out, as they can move neither way: {', '.join(stuck)}"] * bool(stuck)
        return FirstOrder("bump", price, results, tuple(notes))


@attrs.frozen(kw_only=True)
class Bump(GreekMethod):
    """Central differences on common random numbers. It works for any model and any payoff.

    Each input costs two prices. The error comes from the differences path by path. At a
    parameter's bound the difference is one-sided, still of second order. Where the value may jump,
    the spot moves by 2.5% of its standard deviation, rates by enough to move the forward
    as far, correlations by 0.0125 and other parameters by 2.5% of themselves; otherwise by 250 times less. Each result's
    ``diagnostics["bumps"]`` has the shifts used.

    Parameters
    ----------
    sizes : mapping of str to float, optional
        Absolute sizes by the input's name, such as ``{"ACME.spot": 1.0}``. Gamma uses them too.

    Examples
    --------
    >>> round(pricer.greeks(call, method=mc.Bump()).vega["ACME"].value, 1)
    37.5
    """

    sizes: Mapping[str, float] | None = option(mapping_of(label, POSITIVE))

    def bumper(self, request: Request) -> Bumper:
        """:meta private:"""
        sizes = (self.sizes or {}).items()
        return Bumper(request, {named(request.inputs, name).name: size for name, size in sizes})

    def first_order(self, request: Request, inputs: Sequence[Input]) -> FirstOrder:
        bumper, trial = self.bumper(request), Trial.of(request, inputs)
        has_rule = any(
            "fit_paths" in trade.product.diagnostics() for trade in request.problem.trades
        )
        return bumper.first_order(
            inputs, not (trial.failure or trial.jump or trial.smoothed or has_rule)
        )
