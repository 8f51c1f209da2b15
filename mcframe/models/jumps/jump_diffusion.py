"""Jumps, as a wrapper of any model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, is_recorded, read_only
from mcframe.compiler.elementary import exp
from mcframe.dynamics.base import Discretization, Model, ShortRateModel, State
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.schemes import Euler, Exact, SteppedScheme
from mcframe.dynamics.states import spread_over_paths
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError, SimulationError
from mcframe.market.market import Market
from mcframe.models.jumps.laws import JumpLaw, check_law
from mcframe.models.jumps.stepping import ExactBetweenJumps, Slowed, inner_step, put, take, view_of
from mcframe.numerics.normal import inverse_normal
from mcframe.numerics.quantiles import poisson_exceeds, positive_poisson
from mcframe.overrides import evolved, is_ours
from mcframe.validation import (
    NON_NEGATIVE,
    POSITIVE,
    checked,
    checked_or_none,
    flag,
    function,
    instance_of,
)

_STEPS_PER_YEAR, _MIN_STEPS = 128, 64


class Jumping(Model):
    """The mechanics of compensated jumps. A subclass supplies ``model``, ``intensity`` and ``law``.

    The jumps use a step's even uniforms. The first gives the count; each jump then has its own few.
    """

    if TYPE_CHECKING:

        @property
        def model(self) -> Model: ...
        @property
        def intensity(self) -> Any: ...
        @property
        def law(self) -> JumpLaw: ...
        @property
        def max_intensity(self) -> float | None: ...
        @property
        def jump_adapted(self) -> bool: ...
    else:
        max_intensity = None
        jump_adapted = False

    jumps_rarely = True

    @property
    def factors(self) -> int:
        return self.model.factors

    @property
    def positive(self) -> bool:
        return self.model.positive

    @property
    def needs_positive_spot(self) -> bool:
        return self.model.needs_positive_spot

    @property
    def state_names(self) -> Sequence[str]:
        return self.model.state_names

    @property
    def lognormal(self) -> bool:
        return self.model.lognormal and self.intensity == 0

    @property
    def _reads_state(self) -> bool:
        return callable(self.intensity) or not self.law.proportional

    @property
    def independent_returns(self) -> bool:
        """Whether returns ignore the past, so that it does not matter when in a step jumps come."""
        inner = getattr(self.model, "independent_returns", self.model.lognormal)
        return inner and not self._reads_state

    def initial_state(self, market: AssetView) -> State:
        return self.model.initial_state(market)

    def price(self, t: float, state: State, market: AssetView) -> Value:
        return self.model.price(t, state, market)

    def with_price(self, t: float, state: State, price: Value, market: AssetView) -> State | None:
        return self.model.with_price(t, state, price, market)

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value | None:
        return self.model.price_volatility(t, state, market)

    def log_variance(self, t: float, state: State, market: AssetView) -> Any:
        return self.model.log_variance(t, state, market)

    def regressors(self, t: float, state: State, market: AssetView) -> Sequence[Value]:
        return self.model.regressors(t, state, market)

    def breakpoints(self) -> Sequence[float]:
        return self.model.breakpoints()

    def diagnostics(self) -> Mapping[str, Any]:
        return self.model.diagnostics()

    def log_characteristic(self, u: Any, t: float) -> Any:
        """``log E exp(i u log(S_t / forward))``, where the wrapped model and the law have one.

        Parameters
        ----------
        u : complex array
            The argument of the characteristic function.
        t : float
            The time, in years from today.
        """
        inner: Any = self.model
        jump = None if self._reads_state else self.law.characteristic(u)
        if jump is None or not (hasattr(inner, "log_characteristic") or inner.lognormal):
            raise InputError(
                f"{self!r} has no characteristic function: that needs one from both its model "
                "and its law, and a constant intensity"
            )
        jumps = self.intensity * t * (jump - 1.0 - 1j * u * self.law.mean_size(0.0, 1.0))
        if hasattr(inner, "log_characteristic"):
            return inner.log_characteristic(u, t) + jumps
        return jumps - 0.5 * inner.total_variance(t) * u * (u + 1j)

    def keeps_forward(self, scheme: Discretization) -> bool:
        is_plain = is_ours(self.law) and not (self._reads_state or self.jump_adapted)
        return is_plain and self.model.positive and self.model.keeps_forward(scheme)

    def default_scheme(self) -> Discretization:
        if self.jump_adapted:
            return Euler(_STEPS_PER_YEAR, min_steps=_MIN_STEPS)
        scheme = self.model.default_scheme()
        if isinstance(scheme, Exact) and not self.independent_returns:
            return ExactBetweenJumps(_STEPS_PER_YEAR, min_steps=_MIN_STEPS)
        if isinstance(scheme, SteppedScheme) and self._reads_state:
            steps, least = scheme.steps_per_year, scheme.min_steps
            return attrs.evolve(
                scheme, steps_per_year=max(steps, _STEPS_PER_YEAR), min_steps=max(least, _MIN_STEPS)
            )
        return scheme

    def check_scheme(self, scheme: Discretization, market: AssetView, longest_step: float) -> None:
        instead = f"leave it out to use the model's own, {self.default_scheme()!r}"
        if math.isinf(scheme.weak_order) and not self.independent_returns:
            raise InputError(
                f"discretization {scheme!r} cannot be exact for {self!r}, where it matters when "
                f"in a step each jump comes; {instead}"
            )
        self.model.check_scheme(scheme, market, longest_step)
        if self.jump_adapted:
            try:
                scheme.check(self._slowed(1.0), market, longest_step)
            except InputError as error:
                raise InputError(
                    f"discretization {scheme!r} cannot stop at each path's own jump times, as "
                    f"jump_adapted=True asks; use Euler or Milstein, or {instead}"
                ) from error
        check_law(self.law, float(market.spot))
        try:
            self._chance(0.0, np.full(1, market.spot))
        except SimulationError as error:
            raise InputError(str(error)) from None
        state = spread_over_paths(self.initial_state(market), 1)
        if self.with_price(0.0, state, self.price(0.0, state, market), market) is None:
            raise InputError(
                f"{type(self.model).__name__} cannot jump: it maps its state to the price but has "
                "no with_price method"
            )

    def advance(self, scheme: Discretization, state: State, step: Step) -> State:
        if self.jump_adapted:
            return self._advance_through_jumps(scheme, state, step)
        if self.independent_returns and self.model.keeps_forward(scheme):
            # Then the carry only scales the price, and saves a pass over the paths.
            carry = step.market.carry - self._expected_return(step, None) / step.dt  # type: ignore[arg-type]
            return self.model.advance(scheme, state, inner_step(step).with_carry(carry))
        state = self.model.advance(scheme, state, inner_step(step))
        if self.intensity == 0:
            return state
        # Scaling the price, unlike changing the carry, adds no error to any scheme's forward.
        price = self._plain_price(step.end, state, step.market)
        price = price * exp(-self._expected_return(step, price))
        return self.model.with_price(step.end, state, price, step.market)

    def apply_jumps(self, state: State, step: Step) -> State:
        state = self.model.apply_jumps(state, inner_step(step))
        if self.jump_adapted:
            return state
        if not self._reads_state and any(map(is_recorded, (*step.normals, step.market.carry))):
            return self._on_every_path(state, step)
        paths, counts = self._candidates(step)
        if not paths.size:
            return state
        taken, market = take(state, paths), view_of(step.market, paths)
        price = self._plain_price(step.end, taken, market)
        if not self._reads_state and type(self.law).total_size is not JumpLaw.total_size:
            price = price * (1.0 + self.law.total_size(counts, self._draws(step, 0, paths)(0)))
        else:
            # Every jump of the step sees the price that set the compensation, so that they cancel.
            seen, growth = price, np.ones(paths.size)
            for _ in range(2 * self._reads_state):
                seen = price * exp(self._expected_return(step, seen))
            for jump in range(counts.max()):
                more = np.flatnonzero(counts > jump)
                growth[more] *= self._growth(step, seen[more], self._draws(step, jump, paths[more]))
            price = price * growth
        return put(state, paths, self.model.with_price(step.end, taken, price, market), taken)

    def _on_every_path(self, state: State, step: Step) -> State:
        """The same jumps for a recording, which cannot pick paths out."""
        if self.intensity == 0:
            return state
        reached = poisson_exceeds(self.intensity * step.dt, step.uniform(0))
        growth: Any = 1.0
        price = self._plain_price(step.end, state, step.market)
        if type(self.law).total_size is not JumpLaw.total_size:
            size = self.law.total_size(np.maximum(sum(reached), 1.0), self._draws(step, 0, ...)(0))
            growth = np.where(reached[0], 1.0 + size, 1.0)
        else:
            for jump, happens in enumerate(reached):
                own = self._growth(step, price, self._draws(step, jump, ...))
                growth = growth * np.where(happens, own, 1.0)
        return self.model.with_price(step.end, state, price * growth, step.market)

    def _candidates(self, step: Step) -> tuple[Any, Any]:
        """The paths that may jump in a step, and how many times each."""
        mean = float(self.max_intensity or self.intensity) * step.dt
        return positive_poisson(mean, step.uniform(0) if mean else np.empty(0))

    def _draws(self, step: Step, jump: int, paths: Any) -> Callable[[int], Array]:
        """One jump's uniforms: its size, then any for thinning, then its time and bridge."""
        each = 1 + callable(self.intensity) + self.jump_adapted * (1 + self.factors)
        return lambda k: read_only(step.uniform(2 * (1 + jump * each + k))[paths])

    def _plain_price(self, t: float, state: State, market: AssetView) -> Array:
        return self.model.price(t, read_only(state), market)

    def _chance(self, t: float, price: Array) -> Value:
        """The share of candidate jumps that happen."""
        if self.max_intensity is None:
            return 1.0
        rate = self.intensity(t, read_only(price))
        if not (np.min(rate) >= 0 and np.max(rate) <= self.max_intensity * (1 + 1e-12)):
            raise SimulationError(
                f"JumpDiffusion.intensity must stay between 0 and max_intensity, "
                f"{self.max_intensity:g}, got values from {np.min(rate):g} to {np.max(rate):g} at "
                f"time {t:g}; raise max_intensity, or cap the function with np.minimum"
            )
        return rate / self.max_intensity

    def _expected_return(self, step: Step, price: Array) -> Value:
        """The log of the mean growth from a step's jumps, were they all to see this price."""
        t, mean_count = _middle(step), (self.max_intensity or self.intensity) * step.dt
        if not self._reads_state:
            return mean_count * _first_entry(self.law.mean_size(t, np.ones(1)))
        alive, price = _living(price)
        size = self.law.mean_size(t, read_only(price))
        return alive * (mean_count * self._chance(t, price) * size)

    def _growth(self, step: Step, before: Array, draws: Callable[[int], Array]) -> Value:
        """What one candidate jump multiplies the price by."""
        t = _middle(step)
        if not self._reads_state:
            return 1.0 + self.law.size(t, before, draws(0))
        happens, price = _living(before)
        size = self.law.size(t, read_only(price), draws(0))
        if not np.min(size) >= -1.0:
            raise SimulationError(
                f"{type(self.law).__name__}.size must be a relative change >= -1, got "
                f"{np.min(size):g} at time {t:g}; cap it with np.maximum, and its mean to match"
            )
        if callable(self.intensity):
            happens = happens & (draws(1) < self._chance(t, price))
        return 1.0 + happens * size

    def _slowed(self, share: Value) -> Slowed:
        model: Any = self.model
        return Slowed(model, share)

    def _advance_through_jumps(self, scheme: Discretization, state: State, step: Step) -> State:
        """Step from jump to jump along the step's own Brownian path."""

        def move(state: State, market: AssetView, share: Value, normals: Any, paths: Any) -> State:
            piece = Step(step.times, step.index, market, normals, lambda k: step.uniform(k)[paths])
            moved = scheme.step(self._slowed(share), state, inner_step(piece))
            # The compensation is integrated by the trapezoidal rule.
            before, after = (self._plain_price(step.end, x, market) for x in (state, moved))
            early = share * self._expected_return(step, before)
            late = share * self._expected_return(step, after * exp(-early))
            return self.model.with_price(
                step.end, moved, after * exp(-0.5 * (early + late)), market
            )

        # What is left of the step, and of its Brownian increments over root dt.
        rest = np.array(step.normals)
        left = np.ones(rest.shape[1])
        candidates, counts = self._candidates(step)
        first = 1 + callable(self.intensity)
        for jump in range(counts.max(initial=0)):
            paths, to_come = candidates[counts > jump], counts[counts > jump] - jump
            draws, market = self._draws(step, jump, paths), view_of(step.market, paths)
            # The earliest of the jumps to come, each uniform over what is left.
            log_later = np.log1p(-draws(first)) / to_come
            part, later = -np.expm1(log_later), np.exp(log_later)
            bridge = inverse_normal(np.array([draws(first + 1 + k) for k in range(self.factors)]))
            whole, share = rest[:, paths], left[paths] * part
            normals = np.sqrt(part) * whole + np.sqrt(later) * bridge
            rest[:, paths] = np.sqrt(later) * whole - np.sqrt(part) * bridge
            left[paths] *= later
            moved = move(take(state, paths), market, share, normals, paths)
            price = self._plain_price(step.end, moved, market)
            price = price * self._growth(step, price, draws)
            state = put(state, paths, self.model.with_price(step.end, moved, price, market))
        return move(state, step.market, left, rest, slice(None))


def _first_entry(value: Value) -> Value:
    return value[0] if np.ndim(value) else value


def _middle(step: Step) -> float:
    return 0.5 * (step.start + step.end)


def _living(price: Array) -> tuple[Any, Array]:
    """Where the price is above zero, and prices that are safe to hand to a user's function."""
    alive = price > 1e-100  # A model in logs keeps a tiny price in place of zero.
    return alive, price if alive.all() else np.where(alive, price, max(price.max(), 1e-100))


def _intensity(name: str, value: Any) -> Any:
    return function(name, value) if callable(value) else NON_NEGATIVE(name, value)


@attrs.frozen
class JumpDiffusion(Jumping):
    r"""Any model plus jumps in its price, compensated so that the forward holds.

    .. math::

        dS = dS_\text{model} + S\,\big(J\,dN - \lambda\,\mathbb{E}[J]\,dt\big)

    Each step draws its number of jumps by inversion and applies them at its end. The wrapped
    model's schemes all work. Where the size or the intensity depends on the price, the default
    has at least 128 steps a year, and a price that reaches zero jumps no more. Tested against
    Fourier prices and a finite-difference solution.

    Parameters
    ----------
    model : Model
        What moves the price between jumps: a built-in model, your own, or another JumpDiffusion.
    intensity : float or function
        :math:`\lambda`, in jumps a year, or a vectorised ``intensity(t, price)``. It and the law
        are read at the middle of each step.
    law : JumpLaw
        The relative size :math:`J`: :class:`LognormalJumps`, :class:`DoubleExponentialJumps` or
        your own.
    max_intensity : float, optional
        Needed when ``intensity`` is a function, which must never pass it. Jumps are proposed at
        this rate and thinned.
    jump_adapted : bool, default False
        Draw each jump's time, and step a :class:`DiffusionModel` from jump to jump along the same
        Brownian path, with :class:`Euler` (the default) or :class:`Milstein`.

    Examples
    --------
    >>> law = mc.LognormalJumps(mean=-0.1, vol=0.15)
    >>> model = mc.JumpDiffusion(mc.BlackScholes(0.2), intensity=0.5, law=law)
    >>> round(mc.MonteCarloPricer(market, {"ACME": model}).price(call).value, 1)
    11.7
    >>> def panic(t, price):
    ...     return np.minimum(0.5 * (100 / price) ** 2, 4.0)
    >>> model = mc.JumpDiffusion(mc.BlackScholes(0.2), panic, law, max_intensity=4.0)
    """

    vega_field = "model"

    model: Model = attrs.field(converter=checked(instance_of(Model)))
    intensity: float | Callable[[float, Any], Any] = attrs.field(converter=checked(_intensity))
    law: JumpLaw = attrs.field(converter=checked(instance_of(JumpLaw)))
    max_intensity: float | None = attrs.field(
        converter=checked_or_none(POSITIVE),
        default=None,
        kw_only=True,
        metadata={"parameter": False},
    )
    jump_adapted: bool = attrs.field(converter=checked(flag), default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if isinstance(self.model, ShortRateModel):
            raise InputError(
                f"JumpDiffusion.model must be a model of an asset's price, got {self.model!r}"
            )
        if callable(self.intensity) != (self.max_intensity is not None):
            raise InputError(
                "JumpDiffusion.max_intensity must be given when intensity is a function, and only "
                f"then; got {self.max_intensity!r} with intensity {self.intensity!r}"
            )
        if self.jump_adapted and not isinstance(self.model, DiffusionModel):
            raise InputError(
                f"JumpDiffusion.jump_adapted=True needs a DiffusionModel, got {self.model!r}"
            )

    def bind(self, market: Market, asset: str) -> Model:
        model = self.model.bind(market, asset)
        return self if model is self.model else evolved(self, model=model)
