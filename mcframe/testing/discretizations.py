"""The contract of a scheme."""

from __future__ import annotations

import functools
import math
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.dynamics.base import Discretization, Model
from mcframe.dynamics.schemes import Euler
from mcframe.engine.grid import Density, build_grid
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.errors import InputError
from mcframe.market.assets import Asset
from mcframe.market.market import Market
from mcframe.models.equity.black_scholes import BlackScholes
from mcframe.pricer import MonteCarloPricer
from mcframe.randomness.noise import SourceNoise
from mcframe.randomness.sobol import Sobol
from mcframe.randomness.transforms import InverseNormal
from mcframe.testing.stepping import PATHS, SteppingSuite
from mcframe.testing.suite import DEVIATIONS, Report, Skip, require
from mcframe.validation import instance_of

_REPLICATES = 32
_FINE = 128
_WEAK_MARGIN, _STRONG_MARGIN = 0.4, 0.2
_ROUNDING = 1e-9


@attrs.frozen
class _WatchedNoise(SourceNoise):
    uniforms_read: list[range] = attrs.Factory(list)

    def uniforms(self, dimensions: range) -> Array:
        self.uniforms_read.append(dimensions)
        return super().uniforms(dimensions)


class DiscretizationSuite(SteppingSuite):
    def __init__(
        self, scheme: Discretization, *, model: Model | None = None, market: Market | None = None
    ) -> None:
        if model is None:
            # A high rate and volatility make the bias large enough to measure.
            model, market = BlackScholes(0.4), market or Market(0.2, {"ASSET": Asset(100.0)})
        self.model = instance_of(Model)("model", model)
        super().__init__(instance_of(Discretization)("scheme", scheme), model, market)
        self._noise = _WatchedNoise(Sobol(replicates=_REPLICATES), InverseNormal(), range(PATHS))

    def parts(self, subject: Any) -> tuple[Model, Discretization | None]:
        return self.model, subject

    def check_runs(self) -> None:
        try:
            super().check_runs()
        except InputError as error:
            raise InputError(f"{error}. To check it on another model, pass model=") from error

    def _grid(self, pricer: MonteCarloPricer, steps: int) -> Simulation:
        """A year in about this many steps. It raises InputError if the scheme refuses them."""
        planned = self.plan(pricer, (1.0,))
        events = [1.0, *(t for t in planned.setup.breakpoints([self.name]) if t < 1)]
        simulation = attrs.evolve(planned, times=build_grid(events, [Density(0.0, 1.0, steps)]))
        simulation.risk_factors[0].check(watched=False)
        return simulation

    def _coarsest(self, steps: int) -> int:
        while steps < _FINE:
            try:
                self._grid(self.pricer, steps)
            except InputError:
                steps *= 2
            else:
                return steps
        raise Skip("it refuses steps long enough to show its bias")

    def _ends(self, simulation: Simulation) -> Array:
        path = SimulatedPath(simulation, self._noise)
        return np.asarray(path.spot(self.name, 1.0) * path.discount(1.0))

    @functools.cached_property
    def _fine(self) -> Array:
        return self._ends(self._grid(self.pricer, _FINE))

    def _halving(self, steps: int) -> tuple[Array, Array]:
        """The ends on a grid and on half its steps, along the same Brownian paths."""
        grid = self._grid(self.pricer, steps)
        return self._ends(grid.coupled(2)), self._ends(grid.refined(2))

    @functools.cached_property
    def _spread(self) -> float:
        if self._fine.std() <= _ROUNDING * abs(self._fine.mean()):
            raise Skip("the paths do not differ")
        return float(self._fine.std())

    def _gap(self, first: Array, second: Array) -> tuple[float, float]:
        """How far two laws are apart in three smooth means, in deviations, and the error of it."""
        scaled = (np.array([first, second]) - self._fine.mean()) / self._spread
        features = np.array([scaled, np.sqrt(1 + scaled**2), np.cos(scaled)])
        means = (features[:, 0] - features[:, 1]).reshape(3, -1, _REPLICATES).mean(axis=1)
        stderrs = means.std(axis=1, ddof=1) / math.sqrt(_REPLICATES)
        return float(np.linalg.norm(means.mean(axis=1))), float(np.linalg.norm(stderrs)) + _ROUNDING

    def check_limit(self) -> str:
        own = self.model.bind(self.market, self.name).default_scheme()
        other = Euler(_FINE) if type(own) is type(self.subject) else own
        try:
            if type(other) is type(self.subject):
                raise InputError("it is the model's own")
            grid = self._grid(self.pricer_with(self.model, other), _FINE)
        except InputError as error:
            raise Skip(f"there is no other scheme to compare it with: {error}") from error
        reference = self._ends(grid)
        gap, stderr = self._gap(self._fine, reference)
        # What each still moves by when its steps are doubled bounds the bias that it has left.
        coarser = self._grid(self.pricer, _FINE // 4), attrs.evolve(grid, times=grid.times[::4])
        moves = [self._gap(self._fine, self._ends(coarser[0]))[0]]
        if grid.steps % 4 == 0:
            moves.append(self._gap(reference, self._ends(coarser[1]))[0])
        seen = f"at {_FINE} steps its law is {gap:.2g} deviations from that of {other!r}"
        require(
            gap <= DEVIATIONS * stderr + sum(moves) + 1e-3,
            f"{seen}, and is not closing in. Check that the drift is scaled by step.dt and the "
            "diffusion by step.dw(k), and that the step is Ito's and not Stratonovich's",
        )
        return seen

    def check_weak_order(self) -> str:
        declared = self.subject.weak_order
        if math.isinf(declared):
            steps = self._coarsest(1)
            gap, stderr = self._gap(self._ends(self._grid(self.pricer, steps)), self._fine)
            require(
                gap <= DEVIATIONS * stderr,
                f"it is declared exact, but {steps} step(s) and {_FINE} give laws {gap:.2g} "
                "deviations apart. Fix the transition law, or use a scheme with a finite order",
            )
            return "exact"
        steps = self._coarsest(4)
        (long, long_error), (short, short_error) = (
            self._gap(*self._halving(n)) for n in (steps, 4 * steps)
        )
        seen = f"measured {math.log(max(long, _ROUNDING) / max(short, _ROUNDING), 4):.1f}"
        require(
            short - 3 * short_error <= (long + 3 * long_error) * 4 ** (_WEAK_MARGIN - declared),
            f"weak_order is {declared:g}, but {seen} between {steps} and {8 * steps} steps. "
            "Richardson, Multilevel and bias() rely on it: lower it, or add the missing terms",
        )
        if long <= 3 * long_error:
            raise Skip("its bias on this model is too small to measure")
        return seen if short > 3 * short_error else "the bias falls into the noise"

    def check_strong_order(self) -> str:
        declared = self.subject.strong_order
        if declared == 0 or math.isinf(self.subject.weak_order):
            raise Skip("it promises none" if declared == 0 else "it is exact in law")
        steps = self._coarsest(16)
        long, short = (
            np.abs(np.subtract(*self._halving(n))).mean() / self._spread for n in (steps, 4 * steps)
        )
        if self._noise.uniforms_read:
            raise Skip("the model draws uniforms, which two grids do not share")
        if short <= 1e-7:
            return "exact on this model"
        order = math.log(long / short, 4)
        require(
            order >= declared - _STRONG_MARGIN,
            f"strong_order is {declared:g}, but measured {order:.1f} between {steps} and "
            f"{8 * steps} steps. Lower it, or add the missing terms. An order needs smooth "
            "coefficients, so try a model whose state stays clear of a root at zero",
        )
        return f"measured {order:.1f}"


def check_discretization(
    scheme: Discretization, *, model: Model | None = None, market: Market | None = None
) -> Report:
    """Check a scheme on one model.

    It must repeat, pickle, keep paths apart, leave its inputs alone, and give adjoints that match
    bumps. Its limit must be that of another scheme. Halving its steps along the same Brownian
    paths must show the declared ``weak_order`` to within 0.4, and ``strong_order`` to within 0.2.

    Parameters
    ----------
    scheme : Discretization
        An instance of the class to check.
    model : Model, optional
        By default Black-Scholes with a volatility of 40% and a rate of 20%, where bias shows.
    market : Market, optional
        As for :func:`check_model`.

    Returns
    -------
    Report

    Raises
    ------
    ConformanceError

    Examples
    --------
    >>> mc.testing.check_discretization(mc.Milstein(52)).passed["strong_order"]
    'measured 1.0'
    """
    return DiscretizationSuite(scheme, model=model, market=market).run()
