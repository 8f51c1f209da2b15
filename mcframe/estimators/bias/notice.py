"""Say so where the steps that a user's model gets by default leave a bias that matters."""

from __future__ import annotations

import numpy as np

from mcframe.engine.pricing import PricingProblem
from mcframe.engine.simulation import Simulation
from mcframe.errors import InputError, SimulationError
from mcframe.estimators.base import Estimator
from mcframe.estimators.bias.grids import Blend, weak_order
from mcframe.estimators.nesting import Rank, layer_at
from mcframe.numerics.moments import Moments
from mcframe.overrides import is_ours, overridden
from mcframe.randomness.noise import SourceNoise
from mcframe.randomness.sobol import Sobol
from mcframe.randomness.transforms import InverseNormal
from mcframe.running.estimate import Estimate
from mcframe.validation import quietly

_PATHS, _LEAST_RUN, _MOST_TRADES = 2**10, 2**15, 32
_DEVIATIONS, _SHARE_OF_PRICE = 4.0, 0.002


def _is_on_trust(simulation: Simulation) -> bool:
    """Whether nobody chose the steps, and no dates made them much shorter."""
    horizon = simulation.times[-1]
    for name, scheme in simulation.schemes.items():
        model = simulation.setup.bound_models[simulation.setup.leader(name)]
        while is_ours(model) and hasattr(model, "model"):
            model = model.model
        is_chosen = name in simulation.setup.chosen_schemes or overridden(
            type(model), "default_scheme"
        )
        if not (is_ours(model) or is_chosen) and scheme.steps_per_year:
            asked = max(scheme.steps_per_year * horizon, scheme.min_steps)
            return simulation.steps < 1.5 * asked
    return False


def notes_on_steps(
    problem: PricingProblem, estimate: Estimate, estimator: Estimator
) -> dict[int, str]:
    """By trade, from a few paths on the grid and on half steps."""
    simulation, count = problem.simulation, len(problem.trades)
    if estimate.paths < _LEAST_RUN or count > _MOST_TRADES or simulation.own_times:
        return {}
    if not _is_on_trust(simulation) or layer_at(estimator, Rank.GRIDS):
        return {}
    if not 0 < (order := weak_order(simulation)) < np.inf:
        return {}
    source, weight = Sobol(2**53), 1 / (1 - 2.0**-order)
    plain = PricingProblem(simulation, problem.trades, source, InverseNormal())
    try:
        with quietly(Warning), np.errstate(all="ignore"):
            blend = Blend.of(plain, {1: weight, 2: -weight})
            paths = range(min(_PATHS, blend.block_size))
            samples = blend.sample(SourceNoise(source, plain.transform, paths))
    except (InputError, SimulationError):
        return {}
    means = Moments.of(samples, source.replicates).replicate_means
    biases, errors = means.mean(axis=1), means.std(axis=1, ddof=1) / source.replicates**0.5
    matters = np.maximum(_SHARE_OF_PRICE * np.abs(estimate.values), 2 * estimate.stderrs)[:count]
    return {
        k: f"the default time steps bias the price by about {biases[k]:+.2g}; measure that with "
        "pricer.bias, and cut it with a discretization such as WeakOrder2(64)"
        for k in np.flatnonzero(np.abs(biases) > np.maximum(_DEVIATIONS * errors, matters)).tolist()
    }
