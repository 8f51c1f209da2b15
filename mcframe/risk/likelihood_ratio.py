"""Greeks that differentiate the density of the paths, and leave the payoff alone."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, stacked
from mcframe.dynamics.schemes import Exact
from mcframe.engine.simulation import Simulation
from mcframe.errors import InputError
from mcframe.models.equity.black_scholes import BlackScholes
from mcframe.numerics.matrices import combine_rows
from mcframe.randomness.noise import Noise
from mcframe.risk.base import FirstOrder, GreekMethod, Request, Rounds, finished
from mcframe.risk.inputs import Input
from mcframe.risk.revaluation import RiskProblem


def _step_vols(model: BlackScholes, times: Sequence[float]) -> tuple[Array, Array]:
    """Each step's volatility, and how it moves when every quoted volatility does."""

    def vols(shift: float) -> Array:
        quotes: Any = model.vol
        moved = (
            {t: x + shift for t, x in quotes.items()}
            if hasattr(quotes, "items")
            else quotes + shift
        )
        variances = [BlackScholes(moved).total_variance(t) for t in times]
        return np.sqrt(np.diff(variances) / np.diff(times))

    return vols(0.0), (vols(1e-7) - vols(0.0)) / 1e-7


@attrs.frozen
class _Scores(RiskProblem):
    """The values; their products with the scores for each delta, gamma and vega; and zeros."""

    @property
    def outputs(self) -> int:
        return self.count * (2 + 3 * len(self.simulation.risk_factors))

    def _repays_recording(self) -> bool:
        return False

    def on_arrays(self, noise: Noise) -> Array:
        simulation = self.simulation
        count, root = len(simulation.risk_factors), simulation.price_correlation_root
        root = np.eye(count) if root is None else root
        inverse = np.linalg.inv(root)
        models: Any = [risk_factor.model for risk_factor in simulation.risk_factors]
        vols, shifts = np.array([_step_vols(x, simulation.times) for x in models]).transpose(
            1, 2, 0
        )[..., None]
        spots = np.array([[risk_factor.views[0].spot] for risk_factor in simulation.risk_factors])
        scores = np.zeros((3, count, noise.size))
        steps = zip(
            simulation.independent_normals(noise, 0),
            itertools.pairwise(simulation.times),
            strict=True,
        )
        for k, (z, (start, end)) in enumerate(steps):
            shocks, pulls = combine_rows(root, z), combine_rows(inverse.T, z)
            scores[2] += shifts[k] * (
                (shocks * pulls - 1.0) / vols[k] - math.sqrt(end - start) * pulls
            )
            if k == 0:
                deviation = spots * vols[0] * math.sqrt(end - start)
                scores[0] = pulls / deviation
                precision = (inverse**2).sum(axis=0)[:, None]
                scores[1] = (pulls**2 - precision) / deviation**2 - scores[0] / spots
        values = stacked(self.totals(simulation, noise), self.count, noise.size)
        weights = np.vstack(
            [np.ones(noise.size), scores.reshape(-1, noise.size), np.zeros(noise.size)]
        )
        return (weights[:, None] * values).reshape(self.outputs, -1)


def _obstacle(simulation: Simulation) -> str | None:
    market, reads = simulation.setup.market, simulation.reads
    if not simulation.steps or not simulation.risk_factors:
        return "nothing is left to simulate"
    for risk_factor in simulation.risk_factors:
        name, model = risk_factor.name, risk_factor.model
        if type(model) is not BlackScholes or not isinstance(risk_factor.scheme, Exact):
            return f"the transition density of {model!r} under {risk_factor.scheme!r} is not known"
        if _step_vols(model, simulation.times)[0].min() <= 0:
            return f"{name!r} has no density at zero volatility"
        if risk_factor.quanto is not None or risk_factor.escrow:
            return f"{name!r} is a quanto or has escrowed dividends"
        if 0.0 in reads.spots.get(name, ()) and market.fixing(name, 0.0) is None:
            return f"the payoff reads today's spot of {name!r}, or is watched continuously"
    if reads.monitored:
        return "continuous monitoring makes the payoff depend on the volatility"
    if np.linalg.eigvalsh(market.correlation_matrix(list(simulation.schemes)))[0] < 1e-8:
        return "the correlation matrix is singular"
    return None


@attrs.frozen
class LikelihoodRatio(GreekMethod):
    """Delta, gamma and vega as the payoff times a score. It has no bias, even for a digital.

    It needs the transition density, so it takes Black-Scholes assets with the exact scheme, and a
    payoff that reads neither today's spot nor a continuous window. Its error grows as the first
    fixing comes nearer, and for vega with the number of fixings. Rho and theta come from bumping.

    Examples
    --------
    >>> digital = mc.European("ACME", mc.CashDigital(100), 1.0)
    >>> round(pricer.greeks(digital, method=mc.LikelihoodRatio()).delta["ACME"].value, 4)
    0.0188
    """

    def first_order(self, request: Request, inputs: Sequence[Input]) -> FirstOrder:
        simulation = request.problem.simulation
        if obstacle := _obstacle(simulation):
            raise InputError(
                f"method LikelihoodRatio() cannot be used: {obstacle}. Use the default"
            )
        names, assets = list(simulation.schemes), simulation.setup.market.assets

        def number(greek: int, asset: str) -> int:
            return greek * len(names) + names.index(asset) if asset in names else 3 * len(names)

        numbers = {f"{a}.spot": number(0, a) for a in assets}
        numbers |= {x.name: number(2, a) for a in assets if (x := request.inputs.get(f"{a}.vega"))}

        def found(rounds: Rounds) -> FirstOrder:
            entries = {x.name: (x, rounds, numbers[x.name]) for x in inputs if x.name in numbers}
            return FirstOrder(
                "likelihood ratio", rounds, entries, gamma={a: number(1, a) for a in assets}
            )

        return finished(found, lambda: request.run(_Scores.like(request.problem)))
