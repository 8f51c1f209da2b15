"""When a few paths carry a price, check that those paths reprice what is known."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from mcframe.contracts.product import Holding, Payment, Product
from mcframe.engine.price_shock import is_built_in
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.runner import Job, Runner
from mcframe.engine.simulation import Simulation
from mcframe.engine.trade import Trade
from mcframe.errors import AccuracyWarning
from mcframe.market.correlation import SHORT_RATE
from mcframe.numerics.moments import Moments
from mcframe.running.estimate import FEW_PAID, Estimate
from mcframe.validation import warn

# Shares of the variance that come from the single most extreme path.
_SUSPECT, _DOMINANT = 0.04, 0.25
_LEAST_PATHS, _DEVIATIONS, _SLACK = 2**11, 3.0, 0.005


def _known_values(simulation: Simulation) -> Iterator[tuple[str, Product, float]]:
    market, reads = simulation.setup.market, simulation.reads
    for factor in simulation.risk_factors:
        model: Any = factor.model
        if factor.name == SHORT_RATE:
            t = max(reads.payments, default=0.0)
            if t > 0 and (bond := model.bond(0.0, t, factor.start(1))) is not None:
                yield f"the bond to time {t:g}", Payment(t, 1.0), float(np.ravel(bond)[0])
            continue
        t = max(reads.spots.get(factor.name, ()), default=0.0)
        is_traded = is_built_in(model) and model.factors and not factor.drops
        is_kept = t in reads.payments or not simulation.setup.numeraire.is_random
        if t > 0 and is_traded and is_kept and factor.quanto is None:
            value = float(market.forward(factor.name, t) * market.discount(t))
            yield f"the forward of {factor.name!r} to time {t:g}", Holding(factor.name, t), value


def _mispriced(problem: PricingProblem, samples: int, runner: Runner) -> str | None:
    known = list(_known_values(problem.simulation))
    if not known:
        return None
    trades = tuple(Trade.prepare(product, problem.simulation.setup) for _, product, _ in known)
    own = attrs.evolve(problem, trades=trades, with_total=False, buckets=())
    moments = runner.moments(own, own.source, own.transform, samples)
    found = Estimate.from_moments(moments, Job(own, own.source, own.transform), own)
    for (name, _, right), value, error in zip(known, found.values, found.stderrs, strict=True):
        if abs(value - right) > _DEVIATIONS * error + _SLACK * abs(right):
            return f"these paths value {name} at {value:.4g} in place of {right:.4g}"
    return None


def reviewed(estimate: Estimate, moments: Moments, job: Job, runner: Runner | None) -> Estimate:
    """With a note on each price that a few paths carry. Without a runner nothing more is drawn."""
    problem = getattr(job.sampler, "problem", None)
    if type(problem) is not PricingProblem or moments.count < _LEAST_PATHS:
        return estimate
    reach = np.maximum(moments.high - moments.mean, moments.mean - moments.low)
    shares = reach * reach / np.maximum(moments.squares, 1e-300)
    if shares.max() <= _SUSPECT:
        return estimate
    matters = (reach > 1e-3 * moments.count * np.abs(moments.mean)) & (moments.nonzero >= FEW_PAID)
    suspects = np.flatnonzero((shares > _SUSPECT) & matters).tolist()
    fault = _mispriced(problem, moments.count, runner) if suspects and runner else None
    note = "a few paths carry the value, so it may be further off than its error bar says"
    if fault:
        warn(
            f"{note}: {fault}. Try ImportanceSampling(), or parity with a bounded payoff",
            AccuracyWarning,
        )
    for output in (k for k in suspects if fault or shares[k] > _DOMINANT):
        estimate = estimate.noting(f"{note}: {fault}" if fault else note, output)
    return estimate
