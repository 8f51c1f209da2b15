"""A problem with its controls as further rows."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Product
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.sampler import Problem, block_size_for
from mcframe.engine.trade import Trade
from mcframe.estimators.nesting import (
    Derived,
    block_size_keeping,
    kept,
    original,
)
from mcframe.estimators.variance.automatic_controls import (
    Picker,
    exact_forward,
    future_reads,
    is_own_shadow,
)
from mcframe.estimators.variance.directions import features
from mcframe.estimators.variance.lognormal_twins import ShadowControl, ShadowControls, Shadows
from mcframe.numerics.matrices import combine_rows
from mcframe.randomness.noise import Noise
from mcframe.validation import REAL, brief

_MOST_LINEAR = 32

Known = Sequence[tuple[Any, float]]


@attrs.frozen
class _Delivery(Product):
    asset: str
    time: float

    def cashflows(self, path: Path) -> Cashflows:
        yield 0.0, path.spot(self.asset, self.time)

    @property
    def name(self) -> str:
        return f"delivery of {self.asset} at {self.time:g}"


@attrs.frozen(eq=False)
class _Given(Product):
    product: Product

    def cashflows(self, path: Path) -> Cashflows:
        return self.product.cashflows(path)

    @property
    def name(self) -> str:
        return brief(self.product)


@attrs.frozen(eq=False)
class Controlled(Derived):
    """A problem's outputs, and then its controls."""

    names: Sequence[str]
    means: Sequence[float]
    uses: Sequence[Sequence[int]]
    """The controls of each output."""
    close: Sequence[int] = attrs.field(default=(), kw_only=True)
    """Those that may leave too rare a residual for a short run."""


@attrs.frozen(eq=False)
class _ControlledTrades(Controlled):
    products: tuple[Trade, ...]
    shadows: ShadowControls
    brownian: Array | None = None
    """Directions along which the normals themselves are controls."""

    @property
    def block_size(self) -> int:
        own = self._with_products if self._is_shared else self.base
        fits = min(own.block_size, block_size_for(4 * (self.outputs + len(self.names))))
        return block_size_keeping(fits, self.dimensions)

    @property
    def _is_shared(self) -> bool:
        return type(self.base) is PricingProblem and not self.base.buckets

    @functools.cached_property
    def _with_products(self) -> PricingProblem:
        """The products, after the base's own trades where they can share its paths."""
        base: Any = self.base
        if self._is_shared:
            return attrs.evolve(base, trades=base.trades + self.products, with_total=False)
        paths = original(base).expected_paths  # type: ignore[attr-defined]
        terms = base.simulation, self.products, self.source, self.transform
        return PricingProblem(*terms, expected_paths=paths)

    def sample(self, noise: Noise) -> Array:
        base: Any = self.base
        if self.shadows.controls or self.brownian is not None or not self._is_shared:
            noise = kept(noise, self.dimensions)
        if self._is_shared:
            own, extra = np.split(self._with_products.sample(noise), [len(base.trades)])
            rows = [*own, *([own.sum(axis=0)] if base.with_total else []), *extra]
        else:
            rows = [*base.sample(noise)[: self.outputs]]
            rows += [*self._with_products.sample(noise)] if self.products else []
        rows += self.shadows.rows(noise)
        if self.brownian is not None:
            rows += [*combine_rows(self.brownian, noise.normals(range(self.brownian.shape[1])))]
        return np.array(rows)


@attrs.frozen(eq=False)
class _ControlledFunction(Controlled):
    """With no functions, the controls are the first normals."""

    functions: Sequence[Any]

    def sample(self, noise: Noise) -> Array:
        base: Any = self.base
        normals = noise.normals(range(self.dimensions))
        points = base.points(normals)
        rows = [base.values(function, points) for function in (base.function, *self.functions)]
        if not self.functions:
            from scipy.special import ndtr

            first = normals[:_MOST_LINEAR]
            rows += [*first, *ndtr(first)]
        return np.array(rows)


def of_function(problem: Problem, given: Known | None) -> Controlled:
    """A function with the given controls, or else with its own coordinates."""
    if given:
        functions, means = zip(*given, strict=True)
        names = [brief(function) for function in functions]
    else:
        first, functions = range(min(problem.dimensions, _MOST_LINEAR)), ()
        names = [f"{kind} {d}" for kind in ("normal", "uniform") for d in first]
        means = (0.0,) * len(first) + (0.5,) * len(first)
    return _ControlledFunction(problem, names, means, [range(len(names))], functions)


def given_trades(problem: Any, given: Known) -> list[Trade]:
    """The user's controls, checked against the problem's market."""
    return [
        Trade.prepare(product, problem.simulation.setup, f"ControlVariates.controls[{k}]")
        for k, (product, _) in enumerate(given)
    ]


def with_given(problem: Any, given: Known) -> Controlled:
    """Trades with the user's controls, which the simulation must already serve."""
    simulation, trades = problem.simulation, given_trades(problem, given)
    fitted = PricingProblem.prepare(simulation.setup, trades, problem.source, problem.transform)
    names, means = zip(*((brief(product), mean) for product, mean in given), strict=True)
    uses, no_twins = [range(len(names))] * problem.outputs, ShadowControls(Shadows(simulation), ())
    return _ControlledTrades(problem, names, means, uses, fitted.trades, no_twins)


def offered_controls(problem: Any) -> list[Known]:
    """For each trade. Greeks and scenarios go without."""
    root, setup = original(problem), problem.simulation.setup
    if type(root) is not PricingProblem:
        return [()] * len(root.trades)  # type: ignore[attr-defined]
    return [trade.product.known_controls(setup.market, setup.models) for trade in root.trades]


def with_automatic(problem: Any, picker: Picker) -> Controlled:
    """Trades with the controls that suit each of them."""
    simulation, root = problem.simulation, original(problem)
    assert isinstance(root, PricingProblem)
    values: dict[Any, float | None] = {}
    own: list[list[Any]] = []
    for trade, offered in zip(root.trades, offered_controls(problem), strict=True):
        given = {_Given(product): REAL("a known control's value", x) for product, x in offered}
        own.append([*picker.for_trade(trade), *given])
        values |= given
        for name, points in future_reads(trade, simulation).items():
            if not (picker.weighted or is_own_shadow(simulation, name)):
                own[-1].append(delivery := _Delivery(name, simulation.times[points[-1]]))
                if delivery not in values:
                    values[delivery] = exact_forward(simulation, name, points[-1])
    real = {delivery: mean for delivery, mean in values.items() if mean is not None}
    twins = tuple(dict.fromkeys(c for cs in own for c in cs if isinstance(c, ShadowControl)))
    # A short rate has no twin, but what it does to a price is nearly linear in the normals.
    linear = simulation.setup.numeraire.is_random and not picker.weighted
    modes = features(problem)[0] if linear else None
    waves = [f"Brownian mode {k}" for k in range(0 if modes is None else len(modes))]
    rows = {control: row for row, control in enumerate([*real, *twins, *waves])}
    uses: list[Sequence[int]] = [[rows[c] for c in cs + waves if c in rows] for cs in own]
    if type(root) is not PricingProblem or len(uses) == 1:
        uses = [range(len(rows))] * problem.outputs
    names = [control.name for control in (*real, *twins)]
    means = [*real.values(), *map(picker.shadows.mean, twins), *[0.0] * len(waves)]
    products = tuple(Trade.prepare(control, simulation.setup) for control in real)
    if any(isinstance(control, _Given) for control in real):
        products = PricingProblem.prepare(
            simulation.setup, products, problem.source, problem.transform
        ).trades
    shadows = ShadowControls(picker.shadows, twins)
    close = [rows[twin] for twin in twins if twin.close]
    return _ControlledTrades(
        problem, names + waves, means, uses, products, shadows, modes, close=close
    )
