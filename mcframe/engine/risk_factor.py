"""One risk factor on one grid: its model, its scheme, and its market at each step."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value, read_only
from mcframe.compiler.elementary import exp
from mcframe.contracts.dry_run import failure, title
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.schemes import Exact
from mcframe.dynamics.states import entries_of, spread_over_paths
from mcframe.dynamics.step import AssetView, Step
from mcframe.engine import price_shock
from mcframe.engine.grid import find
from mcframe.engine.setup import Setup
from mcframe.errors import InputError
from mcframe.market.correlation import SHORT_RATE
from mcframe.overrides import is_ours, overridden, owner
from mcframe.validation import warn


@attrs.frozen
class RiskFactor:
    """Adds to a model what the market says of its asset: carry, cash dividends and quanto."""

    name: str
    model: Model
    scheme: Discretization
    times: tuple[float, ...]
    views: list[AssetView]
    """One for each grid point. The last repeats the carry of the step before it."""
    drops: dict[int, Value] = attrs.Factory(dict)
    """Cash dividends by grid point."""
    escrow: list[Value] | None = None
    quanto: Value | None = None
    """For a foreign asset, a :class:`Quanto`'s volatility times its correlation."""
    turn: tuple[float, ...] | None = None
    """Set unless the first normal alone raises the price, to the mix that does so today."""
    currencies: tuple[str, ...] = ()
    """The simulated exchange rates that lead from its currency to the market's."""
    lead: float = 0.0
    """After a roll, what is added to the spot that the model sees, so that its price stays."""

    @classmethod
    def build(
        cls, setup: Setup, name: str, times: tuple[float, ...], scheme: Any, lead: float = 0.0
    ) -> RiskFactor:
        model = setup.bound_models[name]
        if name == SHORT_RATE:
            today = setup.market.discount_curve.zero_rate(0.0)
            forwards = step_rates([*map(setup.market.discount_curve.zero_rate, times)], times)
            return cls(name, model, scheme, times, [AssetView(today, f, 0.0) for f in forwards])
        curve = setup.market.forward_curve(name)
        asset = curve.asset
        rates = curve.growth_rates(times)
        carries = step_rates(rates, times)
        drops = {i: cash for t, cash in curve.dividends.items() if (i := find(times, t))}
        escrow = [curve.escrow(t) for t in times] if asset.escrowed and curve.dividends else None
        spot, forwards = asset.spot, curve.forwards(times, rates)
        if escrow:
            spot, forwards = (
                spot - escrow[0],
                [f - e for f, e in zip(forwards, escrow, strict=True)],
            )
        if times[0] > 0:  # After a roll, the forwards start from the same spot.
            spot, growths = spot + lead, np.exp(np.cumsum([0.0, *np.diff(times) * carries[:-1]]))
            forwards = [
                f + (spot - forwards[0]) * x for f, x in zip(forwards, growths, strict=True)
            ]
        views = [AssetView(spot, f, carry) for f, carry in zip(forwards, carries, strict=True)]
        quanto = asset.quanto and asset.quanto.fx_vol * asset.quanto.correlation
        currencies = setup.market.currencies(name)
        quanto = 0.0 if currencies else quanto
        return cls(name, model, scheme, times, views, drops, escrow, quanto, None, currencies, lead)

    @property
    def factors(self) -> int:
        """The normals that a step takes."""
        return self.model.factors

    @property
    def names(self) -> tuple[str, ...]:
        """The assets that a step moves."""
        return (self.name,)

    @property
    def drifts_by_its_normals(self) -> bool:
        return bool(self.currencies)

    def start(self, paths: int) -> State:
        return read_only(spread_over_paths(self.model.initial_state(self.views[0]), paths))

    @property
    def spot(self) -> Value:
        own = self.views[0].spot - self.lead if self.lead else self.views[0].spot
        return own + self.escrow[0] if self.escrow else own

    @property
    def state_is_price(self) -> bool:
        return type(self.model).price is Model.price

    @property
    def is_lognormal(self) -> bool:
        """Whether the log price has one volatility on all paths: :attr:`log_volatilities`."""
        return self.model.lognormal and self.state_is_price and not self.escrow

    def _own_price(self, index: int, state: State) -> Value:
        if self.state_is_price:
            return entries_of(state)[0]
        return self.model.price(self.times[index], state, self.views[index])

    def price(self, index: int, state: State) -> Value:
        price = self._own_price(index, state)
        return price + self.escrow[index] if self.escrow else price

    def volatility(self, index: int, state: State) -> Value:
        view = self.views[index]
        return self.model.price_volatility(self.times[index], state, view)

    def log_variance(self, index: int, state: State) -> tuple[Value, Value] | None:
        if self.escrow or self.is_lognormal:
            return None
        return self.model.log_variance(self.times[index], state, self.views[index])

    @functools.cached_property
    def log_volatilities(self) -> list[Value]:
        view = self.views[0]
        at_one = self.model.with_price(0.0, self.model.initial_state(view), 1.0, view)
        return [self.volatility(index, at_one) for index in range(len(self.times))]

    def step(
        self, index: int, state: State, normals: Any, uniform: Any, excess_rate: Value
    ) -> Step:
        """``excess_rate`` is the simulated short rate less the curve's, or None."""
        step = Step(self.times, index, self.views[index], read_only(normals), uniform)
        if self._quanto_acts_on == "carry":
            price = np.maximum(self._own_price(index, state), 1e-100)
            adjustment = self.quanto * self.volatility(index, state) / price
            step = step.with_carry(step.market.carry - adjustment)
        elif self._quanto_acts_on == "shock":
            step = price_shock.with_shock_shifted(step, -self.quanto)  # type: ignore[operator]
        elif excess_rate is not None and self.quanto is None:
            step = step.with_carry(step.market.carry + excess_rate)
        if self.turn is None:
            return step
        along = price_shock.loadings(self, state, step)
        return attrs.evolve(
            step, normals=read_only(price_shock.turned(step.normals, along, self.turn))
        )

    @functools.cached_property
    def _quanto_acts_on(self) -> str | None:
        """Only a built-in, positive price is known to grow by its carry, and safe to divide by.

        With several factors the shock is left alone if it can be, as the others would follow it.
        """
        model, view = self.model, self.views[0]
        if self.quanto is None or self.currencies:
            return None
        if price_shock.is_built_in(model) and model.positive:
            return "carry"
        can_move = model.with_price(0.0, model.initial_state(view), view.spot, view) is not None
        return "price" if model.factors != 1 and can_move else "shock"

    def advance(self, state: State, step: Step) -> State:
        moved = self.model.advance(self.scheme, state, step)
        if self._quanto_acts_on != "price":
            return read_only(moved)
        drift = self.quanto * self.volatility(step.index, state) * step.dt
        price = self._own_price(step.index + 1, read_only(moved))
        if self.model.positive:
            price = price * exp(-drift / np.maximum(self._own_price(step.index, state), 1e-100))
        else:
            price = price - drift
        return read_only(self.model.with_price(step.end, read_only(moved), price, step.market))

    def jump(self, state: State, step: Step) -> State:
        """The state after the model's jumps and any cash dividend at the end of the step."""
        jumped = self.model.apply_jumps(state, step)
        return self.after_dividend(state if jumped is state else read_only(jumped), step)

    def after_dividend(self, state: State, step: Step) -> State:
        index = step.index + 1
        if index not in self.drops or self.escrow:
            return state
        # A dividend takes no more than the price, and nothing from a price below zero.
        price = self._own_price(index, state)
        ex_dividend = price - np.minimum(np.maximum(price, 0.0), self.drops[index])
        return read_only(self.model.with_price(step.end, state, ex_dividend, self.views[index]))

    def price_on_arrival(self, index: int, before_jumps: State) -> Value:
        """The price just before a grid point: before jumps, and with its dividend still in it."""
        price = self.price(index, before_jumps)
        return price + self.drops[index] if self.escrow and index in self.drops else price

    def check(self, watched: bool) -> None:
        """Refuse a model that cannot honour its inputs, or that fails on a trial step."""
        try:
            with np.errstate(all="ignore"):
                self._check(watched)
        except InputError:
            raise
        except Exception as error:
            message = failure(self.model, error)
            raise InputError(f"the model of {self.name!r}, {message}") from error

    def _check(self, watched: bool) -> None:
        model, kind = self.model, title(self.model)
        longest = max((b - a for a, b in itertools.pairwise(self.times)), default=0.0)
        _check_overrides(model, self.scheme)
        model.check_scheme(self.scheme, self.views[0], longest)
        state = self.start(1)
        price, spot = self.price(0, state), self.spot
        if (
            self.name != SHORT_RATE
            and not np.asarray(abs(price - spot) <= 1e-9 * abs(spot) + 1e-14).all()
        ):
            raise InputError(
                f"{kind}.price of its initial state must be the spot of {self.name!r}, {spot:g}, "
                f"got {np.ravel(price)[0]:g}"
            )
        if (
            self.drops
            and not self.escrow
            and model.with_price(0.0, state, price, self.views[0]) is None
        ):
            raise InputError(
                f"{self.name!r} pays cash dividends, which {kind} cannot honour: it maps its state "
                "to the price but has no with_price method. Add one, or use escrowed=True"
            )
        if (watched or self._quanto_acts_on) and self.volatility(0, state) is None:
            need = "continuous monitoring" if watched else "a quanto drift"
            raise InputError(
                f"{need} of {self.name!r} needs a diffusion coefficient, and {kind} has no "
                "price_volatility; define that method" + ", or monitor on dates" * watched
            )
        is_known = is_ours(model) and model.lognormal and type(self.scheme) is Exact
        if len(self.times) > 1 and not is_known:
            near, far = (self._trial_prices(np.array([0.3, z, -z])) for z in (0.1, 2.0))
            if abs(near[0] - far[0]) > 1e-9 * abs(near[0]):
                raise InputError(
                    f"{kind} mixes paths: its step on one path depends on the others, or it draws "
                    "random numbers of its own. Use np.maximum(x, 0) in place of np.max(x, 0)"
                )

    def relative_volatility(self, index: int, state: State) -> Value:
        """As an exchange rate, by which foreign assets drift."""
        if self.is_lognormal:
            return self.log_volatilities[index]
        if (volatility := self.volatility(index, state)) is None:
            raise InputError(
                f"{self.name!r} is an asset's currency, which needs a diffusion coefficient, and "
                f"{title(self.model)} has no price_volatility"
            )
        return volatility / np.maximum(self.price(index, state), 1e-100)

    def _trial_prices(self, z: Any) -> Any:
        state = self.start(z.size)
        for index in range(min(2, len(self.times) - 1)):
            normals = np.tile(z, (self.factors, 1))
            step = self.step(index, state, normals, lambda k: 0.5 + z / 5, None)
            before, state = state, self.jump(self.advance(state, step), step)
            _require_no_new_axis(before, state)
            price = self.price(index + 1, state)
            if np.shape(price) != z.shape:
                raise ValueError(
                    f"a step gave prices of shape {np.shape(price)} for {z.size} paths"
                )
        return price


def _require_no_new_axis(before: State, after: State) -> None:
    """Paths crossed with paths would pass for a vector state, and fill the memory."""
    for old, new in zip(
        *(x if isinstance(x, tuple) else (x,) for x in (before, after)), strict=False
    ):
        if (
            isinstance(old, np.ndarray)
            and isinstance(new, np.ndarray)
            and new.ndim > max(old.ndim, 1)
        ):
            raise ValueError(f"a step turned a state of shape {old.shape} into one of {new.shape}")


def _check_overrides(model: Model, scheme: Discretization) -> None:
    """An equation that a user wrote must not be passed over in silence."""
    kind = type(model)
    if not (written := overridden(kind, "drift", "diffusion")):
        return
    if not overridden(kind, "advance", "exact_step") and not hasattr(kind, "diffusion_derivative"):
        if any(is_ours(base) and base.__module__ != Model.__module__ for base in kind.__mro__):
            raise InputError(
                f"{kind.__name__} defines {written[0]}, which its base class does not read; "
                "subclass a DiffusionModel, and wrap it in JumpDiffusion for jumps"
            )
    elif type(scheme) is Exact and (stepper := owner(kind, "exact_step")):
        stale = [x for x in written if x in dir(stepper) and owner(kind, x) not in stepper.__mro__]
        code = getattr(vars(stepper)["exact_step"], "__code__", None)
        if stale and code and not set(stale) <= set(code.co_names):
            warn(
                f"{kind.__name__} overrides {stale[0]}, but is stepped by {stepper.__name__}."
                "exact_step, which may not read it; override exact_step too, or use Euler"
            )


def step_rates(zeros: list[Value], times: tuple[float, ...]) -> list[Value]:
    """The average forward rate over each step, with the last repeated for the final point."""
    if all(x is zeros[0] for x in zeros):
        return zeros
    # Written so that a flat curve gives its rate exactly, however short the step.
    rates = [
        after + (after - before) * (start / (end - start))
        for (start, end), (before, after) in zip(
            itertools.pairwise(times), itertools.pairwise(zeros), strict=True
        )
    ]
    return rates + (rates[-1:] or zeros)
