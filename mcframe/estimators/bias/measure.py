"""The bias of a run's time steps, and the best split of work between steps and paths."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.dynamics.base import Discretization
from mcframe.engine.grid import MAX_STEPS
from mcframe.engine.planning import plan
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.runner import Job, Runner
from mcframe.engine.sampler import Problem
from mcframe.engine.simulation import Simulation
from mcframe.engine.trade import Trade
from mcframe.errors import AccuracyWarning, InputError
from mcframe.estimators.base import Estimator, Plain
from mcframe.estimators.bias.grids import Blend, promised_order, simulation_of, weak_order
from mcframe.estimators.bias.richardson import Richardson, extrapolation
from mcframe.estimators.nesting import Rank, applied, layer_at, only
from mcframe.running.budget import DEFAULT_PATHS, Budget, run_to_budget
from mcframe.running.estimate import Estimate
from mcframe.validation import POSITIVE, Real, warn

_SLOWER = 1.25
"""A bias that shrinks by this much less than its order promises is not to be extrapolated."""


def _order_and_weights(simulation: Simulation, estimator: Estimator) -> tuple[float, Any]:
    """The order of an estimator's bias, and its weight on each refinement of the grid."""
    refiner = layer_at(estimator, Rank.GRIDS)
    if refiner is None:
        return promised_order(simulation, "study it with convergence()", True), {1: 1.0}
    if not isinstance(refiner, Richardson):
        raise InputError(
            f"{type(refiner).__name__} chooses its own steps and paths; its result gives the "
            'bias, as diagnostics["bias"]'
        )
    order = refiner.order_for(simulation)
    return order + 1, {1: 1.0} if math.isinf(order) else extrapolation(order)


def estimate_bias(
    problem: Problem, estimator: Estimator, budget: Budget, runner: Runner
) -> Estimate:
    """The mean of an estimator less its limit for ever shorter steps.

    A second run, at half the step, checks the order that this relies on. An American's dates are
    steps too, so their part is added.
    """
    steps = _bias_of_steps(problem, estimator, budget, runner)
    trades: Any = getattr(problem, "trades", ())
    if len(trades) != 1 or (gap := trades[0].product.bias_of_dates()) is None:
        return steps
    setup = simulation_of(problem, "an estimate of bias").setup
    terms = [Trade.prepare(gap, setup)], problem.source, problem.transform
    own = attrs.evolve(PricingProblem.prepare(setup, *terms), expected_paths=budget.expected_paths)
    dates = Plain().estimate(own, Budget(paths=steps.paths or budget.expected_paths), runner)
    return attrs.evolve(
        dates,
        values=steps.values + dates.values,
        stderrs=np.hypot(steps.stderrs, np.nan_to_num(dates.stderrs, posinf=0.0)),
        diagnostics={**steps.diagnostics, "bias_of_dates": float(dates.values[0])},
        notes=steps.notes if steps.paths else {},
        resume=None,
    )


def _bias_of_steps(
    problem: Problem, estimator: Estimator, budget: Budget, runner: Runner
) -> Estimate:
    simulation = simulation_of(problem, "an estimate of bias")
    order, weights = _order_and_weights(simulation, estimator)
    facts = {"steps": simulation.steps, "weak_order": order}
    zeros = np.zeros(problem.outputs)
    remark: Any = {None: "the simulation is exact, so its steps add no bias"}
    exact = Estimate(values=zeros, stderrs=zeros, paths=0, diagnostics=facts, notes=remark)
    if math.isinf(order):
        return exact
    # Halving the steps removes this share of the bias.
    share, sizes = 1 - 2.0**-order, {*weights, *(2 * k for k in weights)}
    gaps = {k: (weights.get(k, 0.0) - weights.get(k / 2, 0.0)) / share for k in sizes}
    # Controls and conditioning change no mean, and are made for the payoff, not for a difference.
    sampling = only(estimator, lambda layer: layer.rank >= Rank.WEIGHTS)

    def run(parts: int, limits: Budget) -> Estimate:
        blend = Blend.of(problem, {parts * k: gap for k, gap in gaps.items()})
        job = Job(applied(sampling, blend, runner), problem.source, problem.transform)
        return run_to_budget(job, blend, limits, runner)

    seconds = budget.max_seconds and budget.max_seconds / 3
    estimate = run(1, attrs.evolve(budget, max_seconds=seconds))
    if math.isinf(weak_order(simulation)):
        scale = np.abs(estimator.estimate(problem, Budget(paths=256), runner).values)
        if np.all(np.abs(estimate.values) <= 1e-10 * scale):
            return attrs.evolve(exact, diagnostics={**facts, "weak_order": math.inf})
    halved = run(2, Budget(paths=estimate.paths))
    notes = dict(estimate.notes)
    for output in np.flatnonzero(np.isinf(estimate.stderrs)).tolist():
        notes[output] = "half steps changed no path's payoff, so the error is unknown"
    expected = _SLOWER * 2.0**-order
    noise = np.hypot(halved.stderrs, expected * estimate.stderrs)
    excess = np.abs(halved.values) - expected * np.abs(estimate.values)
    for output in np.flatnonzero(excess > 3 * noise + 1e-10).tolist():
        notes[output] = (
            f"at half the step this is still {halved.values[output]:.2g}, so order {order:g} does "
            "not hold yet and the true bias may be much larger"
        )
    return attrs.evolve(estimate, diagnostics={**estimate.diagnostics, **facts}, notes=notes)


@attrs.frozen(kw_only=True, repr=False)
class Allocation:
    r"""What :meth:`MonteCarloPricer.allocate` returns: steps and paths that balance two errors.

    With :math:`n` steps and :math:`N` paths the squared error is :math:`c^2 n^{-2p} + V/N`, for
    weak order :math:`p`. For given work :math:`nN` it is least when the squared bias is
    :math:`1/(2p + 1)` of it. A pilot run on the pricer's own grid gives :math:`c` and :math:`V`.

    Attributes
    ----------
    discretization : mapping of str to Discretization
        The pricer's schemes with the best step, for its ``discretization``.
    steps, paths : int
    bias, stderr, rmse : float
        What to expect of that run. The bias is a size, with the pilot's error added.

    Examples
    --------
    >>> coarse = attrs.evolve(pricer, source=mc.Philox(), discretization=mc.Milstein(8))
    >>> plan = coarse.allocate(call, tolerance=0.05)
    >>> tuned = attrs.evolve(coarse, discretization=plan.discretization)
    >>> round(tuned.price(call, paths=plan.paths).stderr, 2)
    0.04
    """

    discretization: Mapping[str, Discretization]
    steps: int
    paths: int
    bias: float
    stderr: float

    @property
    def rmse(self) -> float:
        return math.hypot(self.bias, self.stderr)

    def __repr__(self) -> str:
        return (
            f"Allocation(steps={self.steps:,}, paths={self.paths:,}, bias={self.bias:.2g}, "
            f"stderr={self.stderr:.2g}, rmse={self.rmse:.2g})"
        )


def at_density(scheme: Discretization, steps_per_year: float) -> Discretization:
    """A scheme with exactly this many steps a year."""
    kind: Any = type(scheme)
    fields = attrs.fields_dict(kind) if attrs.has(kind) else {}
    this: Any = scheme
    if "steps_per_year" not in fields and "inner" in fields:
        return attrs.evolve(this, inner=at_density(this.inner, steps_per_year))
    if "steps_per_year" not in fields:
        raise InputError(f"discretization {scheme!r} has no steps_per_year field to change")
    changes = {
        "steps_per_year": steps_per_year,
        **({"min_steps": 1} if "min_steps" in fields else {}),
    }
    return attrs.evolve(this, **changes)


def _with_steps(simulation: Simulation, steps: float) -> Simulation:
    """The simulation with about this many steps, or more if its events or schemes need them."""
    setup, steps = simulation.setup, max(math.ceil(steps), 1)
    if steps > MAX_STEPS:
        raise InputError(
            f"the best grid would have {steps:,} steps, and at most {MAX_STEPS:,} are allowed; ask "
            "for less, or use Richardson()"
        )
    schemes = {
        name: at_density(scheme, steps / simulation.times[-1])
        for name, scheme in simulation.schemes.items()
    }
    try:
        finer = attrs.evolve(setup, chosen_schemes={**setup.chosen_schemes, **schemes})
        return plan(finer, [simulation.reads])
    except InputError:  # A scheme may refuse long steps.
        if steps >= simulation.steps:
            raise
        return _with_steps(simulation, min(2 * steps, simulation.steps))


def allocate(
    problem: Problem, estimator: Estimator, runner: Runner, tolerance: Any, path_steps: Any
) -> Allocation:
    """The steps and paths that reach an error for the least work, or the reverse."""
    if (tolerance is None) == (path_steps is None):
        raise InputError(
            f"give one of tolerance and path_steps, got {tolerance!r} and {path_steps!r}"
        )
    target = None if tolerance is None else POSITIVE("tolerance", tolerance)
    work = 0.0 if path_steps is None else Real(at_least=2)("path_steps", path_steps)
    simulation, source = simulation_of(problem, "an allocation"), problem.source
    if not source.has_error_bar:
        raise InputError(f"an allocation needs an error bar, and {source!r} has none")
    measured = _bias_of_steps(problem, estimator, Budget(paths=DEFAULT_PATHS), runner)
    if "does not hold" in measured.notes.get(0, ""):
        warn(
            f"the allocation rests on a bias of {measured.values[0]:.2g}, but {measured.notes[0]}",
            AccuracyWarning,
        )
    pilot = estimator.estimate(problem, Budget(paths=DEFAULT_PATHS), runner)
    variance, order = pilot.stderrs[0] ** 2 * pilot.paths, measured.diagnostics["weak_order"]
    if math.isinf(variance):
        raise InputError(
            "no pilot path paid, so nothing can be allocated; try ImportanceSampling()"
        )
    bias, best = (
        abs(measured.values[0]) + np.nan_to_num(measured.stderrs[0], posinf=0.0),
        simulation,
    )
    if bias > 0:
        if target is not None:
            ratio = (bias * math.sqrt(2 * order + 1) / target) ** (1 / order)
        else:
            balance = 2 * order * bias**2 * work / simulation.steps / max(variance, 1e-300)
            ratio = min(balance ** (1 / (2 * order + 1)), work / 2 / simulation.steps)
        best = _with_steps(simulation, simulation.steps * ratio)
        bias *= (simulation.steps / best.steps) ** order
    if target is not None:
        # A low-discrepancy error falls faster than this, which is safe only beyond the pilot.
        least = pilot.paths if source.low_discrepancy else 2
        paths = source.balanced(max(math.ceil(variance / (target**2 - bias**2)), least))
    else:
        paths = most = max(int(work / max(best.steps, 1)), 2)
        while paths > 2 and source.balanced(paths) > most:
            paths = int(0.9 * paths)
        paths = source.balanced(paths)
    return Allocation(
        discretization=dict(best.schemes),
        steps=best.steps,
        paths=paths,
        bias=float(bias),
        stderr=math.sqrt(variance / paths),
    )
