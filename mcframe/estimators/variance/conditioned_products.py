"""Products that stand for another's expectation, given part of the path."""

from __future__ import annotations

import collections
import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.compiler.elementary import exp, log
from mcframe.contracts.dry_run import checked_cashflows
from mcframe.contracts.product import Cashflows, Product
from mcframe.contracts.terms import paid_on
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.market.market import Market
from mcframe.numerics.normal import inverse_normal
from mcframe.overrides import owner
from mcframe.randomness.noise import HeldNoise

BRANCHES = 8
_REACH = 7.0
_TINY = 1e-100


def pieces(payoff: Any) -> list[tuple[float, float, float]] | None:
    """A payoff's ``linear_pieces()``, if it offers them and has not since been overridden."""
    kind = type(payoff)
    offers, pays = owner(kind, "linear_pieces"), owner(kind, "__call__")
    return payoff.linear_pieces() if offers and pays in offers.__mro__ else None


def _lognormal_mean(payoff: Any, forward: Value, deviation: Value) -> Value:
    from scipy.special import ndtr

    spread = np.maximum(deviation, _TINY)
    d = log(np.maximum(forward, _TINY) / max(payoff.strike, _TINY**2)) / spread - 0.5 * spread
    total = sum(
        a * ndtr(side * d) + (b and b * forward * ndtr(side * (d + spread)))
        for side, a, b in pieces(payoff) or ()
    )
    return np.where(deviation > 0, total, payoff(forward))


def _normal_mean(payoff: Any, mean: Value, deviation: Value) -> Value:
    from scipy.special import ndtr

    d = (mean - payoff.strike) / np.maximum(deviation, _TINY)
    bump = deviation * exp(-0.5 * d * d) / np.sqrt(2 * np.pi)
    total = sum(
        (a + b * mean) * ndtr(side * d) + side * b * bump for side, a, b in pieces(payoff) or ()
    )
    return np.where(deviation > 0, total, payoff(mean))


@attrs.frozen
class Conditioned(Product):
    """It is made from a product that is already bound and fitted."""

    method: ClassVar[str]

    product: Any

    def bind(self, market: Market) -> Product:
        return self

    def diagnostics(self) -> Mapping[str, Any]:
        return {**self.product.diagnostics(), "conditioning": self.method}


@attrs.frozen
class ByFormula(Conditioned):
    """A user's own conditional expectation."""

    method = "formula"

    formula: Any

    def cashflows(self, path: Any) -> Cashflows:
        return self.formula(self.product, path)


@attrs.frozen
class Offered(Conditioned):
    """A product's own conditional cash flows."""

    method = "the product's own"

    def cashflows(self, path: Any) -> Cashflows:
        return self.product.conditional_cashflows(path)


@attrs.frozen
class Mixed(Conditioned):
    """A European under a model's mixing scheme: Black's formula, given the variance's path."""

    method = "mixing"

    def cashflows(self, path: Any) -> Cashflows:
        own = self.product
        variance = path.state(own.expiry, [own.underlying])[-1]
        forward = path.spot(own.underlying, own.expiry)
        amount = _lognormal_mean(own.payoff, forward, np.sqrt(variance))
        yield paid_on(own.payment, own.expiry), amount


@attrs.frozen
class LastStep(Conditioned):
    """A European whose last step is normal in the price or in its log, in closed form.

    The step is tried on a few shocks. A path on which it is not linear in them keeps its own
    payoff; that choice depends on the past alone, so it biases nothing.
    """

    method = "last step"

    in_logs: bool

    def law(self, path: SimulatedPath) -> tuple[Value, Value, Value]:
        """The centre and deviation of the step's end, and where it is normal."""
        simulation, own = path.simulation, self.product
        index = (simulation.index(path.time(own.expiry)) or 0) - 1
        k, risk_factor = next(
            x for x in enumerate(simulation.risk_factors) if x[1].name == own.underlying
        )
        state = path.trajectory.states[risk_factor.name, index]
        uniform = functools.cache(functools.partial(simulation.extra_uniform, path.noise, k, index))

        def end(z: float) -> Value:
            # The other factors vary too, so that any dependence on them shows as a bend.
            normals = [
                np.full(path.size, z * z / 9 if f else z) for f in range(risk_factor.model.factors)
            ]
            step = risk_factor.step(index, state, normals, uniform, None)
            price = risk_factor.price(
                index + 1, risk_factor.jump(risk_factor.advance(state, step), step)
            )
            return log(np.maximum(price, _TINY)) if self.in_logs else price

        centre = end(0.0)
        slope = end(1.0) - centre
        bend = sum(np.abs(end(z) - centre - z * slope) for z in (-_REACH, _REACH))
        straight = bend <= 1e-11 * (np.abs(centre) + np.abs(slope) + self.in_logs)
        return centre, np.abs(slope), straight & (centre > -200) if self.in_logs else straight

    def cashflows(self, path: Any) -> Cashflows:
        own, (centre, deviation, straight) = self.product, self.law(path)
        if self.in_logs:
            mean = _lognormal_mean(own.payoff, exp(centre + 0.5 * deviation * deviation), deviation)
        else:
            mean = _normal_mean(own.payoff, centre, deviation)
        if not np.all(straight):
            mean = np.where(straight, mean, own.payoff(path.spot(own.underlying, own.expiry)))
        yield paid_on(own.payment, own.expiry), mean


@attrs.frozen
class Branched(Conditioned):
    """Any product, averaged over evenly spread repeats of the simulation's last step.

    The repeats are a lattice that passes through the path's own draw, so each has the right law.
    """

    method = "branching"

    def cashflows(self, path: Any) -> Cashflows:
        from scipy.special import ndtr

        simulation = path.simulation
        normals = collections.deque(simulation.independent_normals(path.noise, 0), maxlen=1)[0]
        uniforms, strides = ndtr(normals), 1 + 2 * np.arange(len(normals))[:, None]
        for k in range(BRANCHES):
            branch = path
            if k:
                moved = np.clip((uniforms + k * strides / BRANCHES) % 1.0, 1e-16, 1 - 1e-16)
                past = path.trajectory.cut(simulation.steps - 1, slice(None))
                branch = SimulatedPath(
                    simulation, HeldNoise(path.noise, inverse_normal(moved)), past
                )
                branch.declared = path.declared
            for t, amount in checked_cashflows(self.product, branch):
                if t >= 0:
                    yield t, amount * (branch.discount(t) / path.discount(t) / BRANCHES)
