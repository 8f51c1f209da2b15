"""Lognormal twins of the assets, whose options have known means under any model and scheme.

A twin is driven by its asset's own Brownian motion and has its forward. Under Black-Scholes it is
the asset. Under anything else it is close to the asset, and its law is still exactly known, so a
control on it can never move a price.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import exp, where
from mcframe.compiler.formulas import fused
from mcframe.engine.simulation import Simulation
from mcframe.numerics.matrices import combine_rows
from mcframe.randomness.noise import Noise

_USUAL_VOL = 0.2


@attrs.frozen
class Mix:
    r"""Two sums over (asset, grid point, weight), with :math:`X` a twin over its forward.

    The arithmetic level is :math:`\sum c X`. The geometric one is :math:`\sum c \log X`, a normal.
    """

    terms: tuple[tuple[str, int, float], ...]


@attrs.frozen
class ShadowControl:
    """Pays ``constant + linear A + curved exp(Y / total)`` where ``side (Y - threshold) > 0``.

    ``A`` and ``Y`` are a mix's levels, and ``total`` is the sum of its weights.
    """

    mix: Mix
    constant: float = 0.0
    linear: float = 0.0
    curved: float = 0.0
    side: float = 1.0
    threshold: float = -math.inf
    name: str = attrs.field(default="", eq=False)
    close: bool = False
    """Whether it differs from the payoff on only a few paths."""

    @property
    def power(self) -> float:
        return 1 / sum(weight for *_, weight in self.mix.terms) if self.curved else 0.0


@fused()
def _walk(x: Value, z: Value, deviation: float) -> Value:
    return x + deviation * (z - 0.5 * deviation)


@fused(outputs=2)
def _add(arithmetic: Value, geometric: Value, x: Value, weight: float) -> tuple[Value, Value]:
    return arithmetic + weight * exp(x), geometric + weight * x


@fused(outputs=3)
def _walk_and_add(x: Value, z: Value, deviation: float, a: Value, y: Value, weight: float) -> Any:
    x = _walk(x, z, deviation)
    return x, *_add(a, y, x, weight)


@fused()
def _pay(
    a: Value, y: Value, constant: float, linear: float, curved: float, power: float, side: float,
    threshold: float,
) -> Value:  # fmt: skip
    amount = constant + linear * a + curved * exp(power * y)
    return where(side * y > side * threshold, amount, 0.0)


@attrs.frozen(eq=False)
class Shadows:
    """The twins of one simulation."""

    simulation: Simulation

    @functools.cached_property
    def names(self) -> list[str]:
        return self.simulation.driven

    @functools.cached_property
    def deviations(self) -> Array:
        """Of each twin's log over each step."""
        times, rows = np.array(self.simulation.times), []
        for risk_factor in self.simulation.risk_factors:
            model: Any = getattr(risk_factor.model, "model", risk_factor.model)
            if not risk_factor.model.factors:
                continue
            if hasattr(model, "total_variance"):
                variances = np.diff([model.total_variance(t) for t in times.tolist()])
            else:
                with np.errstate(all="ignore"):
                    move = risk_factor.volatility(0, risk_factor.start(1))
                    vol = np.nan if move is None else np.ravel(move)[0] / risk_factor.views[0].spot
                vol = vol if 0.01 < vol < np.inf else _USUAL_VOL
                # A twin with a wider law than this would have too heavy a tail to help.
                variances = min(vol * vol, 1 / times[-1]) * np.diff(times)
            rows.append(np.sqrt(np.maximum(variances, 0.0)))
        return np.array(rows)

    def law(self, mix: Mix) -> tuple[float, float, Array]:
        """The geometric level's mean and deviation, and its covariance with each term's log."""
        rows = [self.names.index(name) for name, _, _ in mix.terms]
        steps, weights = [i - 1 for _, i, _ in mix.terms], [c for *_, c in mix.terms]
        by_step = np.zeros(self.deviations.shape)
        np.add.at(by_step, (rows, steps), weights)
        loadings = np.cumsum(by_step[:, ::-1], axis=1)[:, ::-1] * self.deviations
        root = self.simulation.price_correlation_root
        pulls = loadings if root is None else root @ (root.T @ loadings)
        mean, variance = -0.5 * (loadings * self.deviations).sum(), (loadings * pulls).sum()
        covariances = np.cumsum(pulls * self.deviations, axis=1)[rows, steps]
        return float(mean), math.sqrt(max(variance, 0.0)), covariances

    def break_even(self, mix: Mix, strike: float, guess: float) -> float:
        """The geometric level at which the arithmetic one is expected to equal the strike."""
        mean, deviation, covariances = self.law(mix)
        weights, slopes = np.array([c for *_, c in mix.terms]), covariances / deviation
        z = (guess - mean) / deviation
        with np.errstate(all="ignore"):
            for _ in range(8):  # Newton's method. Any answer gives a valid control.
                terms = weights * np.exp(slopes * (z - 0.5 * slopes))
                z -= np.clip((terms.sum() - strike) / (terms @ slopes), -1.0, 1.0)
        return float(mean + deviation * z) if np.isfinite(z) else guess

    def mean(self, control: ShadowControl) -> float:
        """Each term moves the normal by its covariance with it (Girsanov)."""
        from scipy.special import ndtr

        mean, deviation, covariances = self.law(control.mix)
        weights, power = np.array([c for *_, c in control.mix.terms]), control.power

        def chance(shift: Any) -> Any:
            return ndtr(control.side * (mean + shift - control.threshold) / deviation)

        growth = math.exp(power * mean + 0.5 * (power * deviation) ** 2)
        return float(
            control.constant * chance(0.0)
            + control.linear * weights @ chance(covariances)
            + control.curved * growth * chance(power * deviation**2)
        )


@attrs.frozen(eq=False)
class ShadowControls:
    """Some controls on the twins, as rows over a block of paths."""

    shadows: Shadows
    controls: tuple[ShadowControl, ...]

    @functools.cached_property
    def _plan(self) -> tuple[list[int], dict[int, list[tuple[int, int, float]]]]:
        """Each control's mix, and at each grid point the (mix, twin, weight) to add."""
        slots: dict[Mix, int] = {}
        own = [slots.setdefault(control.mix, len(slots)) for control in self.controls]
        due: dict[int, list[tuple[int, int, float]]] = {}
        for mix, slot in slots.items():
            for name, index, weight in mix.terms:
                due.setdefault(index, []).append((slot, self.shadows.names.index(name), weight))
        return own, due

    def rows(self, noise: Noise) -> list[Array]:
        if not self.controls:
            return []
        simulation, (own, due) = self.shadows.simulation, self._plan
        root, deviations = simulation.price_correlation_root, self.shadows.deviations.tolist()
        zeros = np.zeros(noise.size)
        logs, levels = [zeros] * len(deviations), [[zeros, zeros]] * (max(own) + 1)
        for step, normals in enumerate(simulation.independent_normals(noise, 0)):
            shocks = normals if root is None else combine_rows(root, normals[: len(root)])
            waiting = {k: (x, shocks[k], deviations[k][step]) for k, x in enumerate(logs)}
            for slot, twin, weight in due.get(step + 1, ()):
                if twin in waiting:
                    logs[twin], *levels[slot] = _walk_and_add(
                        *waiting.pop(twin), *levels[slot], weight
                    )
                else:
                    levels[slot] = _add(*levels[slot], logs[twin], weight)
            for twin, terms in waiting.items():
                logs[twin] = _walk(*terms)
        return [
            _pay(*levels[slot], c.constant, c.linear, c.curved, c.power, c.side, c.threshold)
            for slot, c in zip(own, self.controls, strict=True)
        ]
