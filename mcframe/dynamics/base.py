"""The interfaces for models and for the schemes that step them."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import attrs

from mcframe.arrays import Value
from mcframe.dynamics.states import State as State, entries_of, is_several, with_entry
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.overrides import (
    drop_shortcuts,
    held_by,
    is_made_from_fields,
    is_ours,
    left_to_derive,
    overridden,
    restored,
)
from mcframe.transport import pack

_EQUATION = "drift", "diffusion", "factor_correlation"
_LAW = *_EQUATION, "initial_state", "price", "exact_step", "advance", "apply_jumps"
_OF_ANY_MODEL = "log_characteristic", "keeps_forward", "mixing_scheme"


def _shortcuts(equation: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """What a built-in model has worked out by hand, and from what."""
    steps = "exact_step", "joint_step", "quadratic_exponential_step", "advance"
    return {
        **dict.fromkeys(steps, equation),
        **dict.fromkeys(("lognormal", "terminal_shift", *_OF_ANY_MODEL), _LAW),
        "bond": (*equation, "accrued"),
        "positive": (*equation, "price"),
        "diffusion_derivative": ("diffusion",),
        "price_volatility": ("diffusion", "factor_correlation", "price"),
        "with_price": ("price",),
        "log_variance": (*equation, "price", "price_volatility"),
    }


def _is_interface(kind: type) -> bool:
    return kind.__module__.startswith("mcframe.dynamics.")


def _scheme_for_any_equation(model: Any) -> Discretization:
    """The interface's scheme, with no fewer steps than the built-in model would take."""
    bases = [x for x in type(model).__mro__ if is_ours(x) and "default_scheme" in vars(x)]
    built_in, general = (
        vars(x)["default_scheme"](model) for x in (bases[0], next(filter(_is_interface, bases)))
    )
    steps = max(built_in.steps_per_year or 0, general.steps_per_year)
    return attrs.evolve(
        general, steps_per_year=steps, min_steps=max(built_in.min_steps, general.min_steps)
    )


class Arguments:
    """What a plain class was called with, so that Greeks can make it again with other numbers."""

    def __init__(self, args: tuple[Any, ...], options: dict[str, Any]) -> None:
        self.args, self.options = args, options

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Arguments)  # So that it plays no part in comparing vars().

    __hash__ = object.__hash__

    def __reduce__(self) -> Any:
        try:
            pack((self.args, self.options))
        except Exception:  # The model itself may have kept none of what cannot be sent.
            return tuple, ()
        return Arguments, (self.args, self.options)


class Model(ABC):
    """How one risk factor moves. It promises no drift or diffusion; see :class:`DiffusionModel`.

    A subclass is a frozen attrs class, a dataclass or a plain class. Its methods are pure
    functions of arrays over paths: they change no input, and call neither ``float`` nor ``math``
    on a parameter, so that they can be differentiated.

    One model may drive several assets, as in ``MonteCarloPricer(market, {("A", "B"): model})``.
    Then its ``market`` has a row for each, and :meth:`price` and :meth:`price_volatility` give one
    value for each. By default the prices are the state's first entries.

    A subclass of a built-in model may override any of them. Whatever the built-in model had worked
    out from that method, such as its exact step or its characteristic function, is then dropped.

    Attributes
    ----------
    factors : int
        The number of Brownian motions. The market's correlation applies to whichever mix of them
        moves the price.
    positive : bool
        Whether the price stays above zero, so that bridges between steps are taken in its log. A
        spot at or below zero is then refused.
    lognormal : bool
        Whether the log price is exactly a Brownian motion with drift between breakpoints.
        Continuous monitoring then needs no extra steps.
    tabulated : bool
        Whether :meth:`bind` turns it into a table. Greeks then hold that table fixed when the
        market moves, and are taken in its nodes.
    knows_future : bool
        Whether its state holds draws that concern later steps. Dual bounds, which branch from a
        state, are then refused.
    state_names : tuple of str
        For the state's entries, so that :meth:`Path.state` can be read by name. A named tuple has
        its own.
    vega_field : str, optional
        The field that vega moves, such as ``"sigma"``, ``"params.vol"`` or ``"sqrt(v0)"``. By
        default it is guessed from the names ``vol``, ``sigma``, ``volatility``, ``v0``, ``xi0``
        and ``alpha``.

    Examples
    --------
    >>> @attrs.frozen
    ... class Bachelier(mc.Model):  # For zero carry.
    ...     vol: float
    ...     def default_scheme(self):
    ...         return mc.Exact()
    ...     def exact_step(self, x, step):
    ...         return x + self.vol * step.dw(0)
    """

    if TYPE_CHECKING:

        @property
        def factors(self) -> int: ...
        @property
        def positive(self) -> bool: ...
        @property
        def lognormal(self) -> bool: ...
        @property
        def tabulated(self) -> bool: ...
        @property
        def knows_future(self) -> bool: ...
        @property
        def state_names(self) -> Sequence[str]: ...
    else:
        factors = 1
        positive = False
        lognormal = False
        tabulated = False
        knows_future = False
        state_names = ()

    vega_field: ClassVar[str | None] = None

    needs_positive_spot: Any = property(operator.attrgetter("positive"), doc=":meta private:")

    def __new__(cls, *args: Any, **options: Any) -> Self:
        model = super().__new__(cls)
        if (args or options) and hasattr(model, "__dict__") and not is_made_from_fields(cls):
            vars(model)["__made_from__"] = Arguments(args, options)
        elif (args or options) and (derived := left_to_derive(cls, args, options)):
            vars(model)["__derived__"] = derived
        return model

    def __reduce_ex__(self, protocol: Any) -> Any:
        parts = super().__reduce_ex__(protocol)
        # attrs keeps only fields, and a plain subclass may hold more.
        has_more = attrs.has(type(self)) and "__attrs_attrs__" not in vars(type(self))
        has_more |= attrs.has(type(self)) and "__derived__" in vars(self)
        if has_more and type(self).__reduce__ is object.__reduce__:
            return restored, (type(self), held_by(self))
        return parts

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not hasattr(cls, "diffusion_derivative"):  # Only a diffusion's methods have a stand-in.
            sources = dict.fromkeys(_OF_ANY_MODEL, _LAW[len(_EQUATION) :])
            sources["log_variance"] = "price", "price_volatility"
            sources["bonds"] = ("bond",)
            sources["terminal_shift"] = "exact_step", "advance", "accrued"
            drop_shortcuts(cls, sources, _is_interface)
            return
        has_own_step = overridden(cls, "default_scheme", "exact_step", "advance")
        is_built_in = any(is_ours(x) and not _is_interface(x) for x in cls.__mro__)
        # A short rate's step also integrates its price.
        equation = _EQUATION + ("price",) * hasattr(cls, "accrued")
        drop_shortcuts(cls, _shortcuts(equation), _is_interface)
        if is_built_in and overridden(cls, *equation) and not has_own_step:
            cls.default_scheme = _scheme_for_any_equation  # type: ignore[method-assign,assignment]

    jumps_rarely: ClassVar[bool] = False
    """Whether its work is on a few paths, which arrays can pick out.

    :meta private:
    """

    @abstractmethod
    def default_scheme(self) -> Discretization:
        """The scheme to use when the pricer is given none."""

    def initial_state(self, market: AssetView) -> State:
        """Today's state: a number, or a tuple, named tuple or array of them. By default, the spot.

        An array of ``n`` numbers becomes one of shape ``(n, paths)``.

        Parameters
        ----------
        market : AssetView
            This asset's spot, forward and carry for the step.
        """
        return market.spot

    def price(self, t: float, state: State, market: AssetView) -> Value:
        """The asset's price in a state. By default the state, or its first entry.

        Parameters
        ----------
        t : float
            The time, in years from today.
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        market : AssetView
            This asset's spot, forward and carry for the step.
        """
        return entries_of(state)[0]

    def with_price(self, t: float, state: State, price: Value, market: AssetView) -> State | None:
        """The state after the price jumps to ``price``, for cash dividends and jumps.

        A model that overrides :meth:`price` overrides this too. Otherwise it gives None, and
        whatever needs it is refused.

        Parameters
        ----------
        t : float
            The time, in years from today.
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        price : array
            The price on each path.
        market : AssetView
            This asset's spot, forward and carry for the step.
        """
        if type(self).price is not Model.price:
            return None
        return with_entry(state, 0, price) if is_several(state) else price

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value | None:
        """The price's own diffusion coefficient, in price units per root year, or None.

        Continuous monitoring and quanto drifts read it.

        Parameters
        ----------
        t : float
            The time, in years from today.
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        market : AssetView
            This asset's spot, forward and carry for the step.
        """
        return None

    def log_variance(self, t: float, state: State, market: AssetView) -> tuple[Value, Value] | None:
        """The log price's variance a year, and how it rises with the log price as both are shocked.

        It takes the leading bias out of continuous monitoring.

        :meta private:
        """
        return None

    def regressors(self, t: float, state: State, market: AssetView) -> Sequence[Value]:
        """What an exercise decision should know beyond the price. By default, the other entries.

        Parameters
        ----------
        t : float
            The time, in years from today.
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        market : AssetView
            This asset's spot, forward and carry for the step.
        """
        return entries_of(state)[1:]

    def bind(self, market: Market, asset: str) -> Model:
        """The model to simulate on this market: the place to read dates and curves, once.

        Parameters
        ----------
        market : Market
            Today's curves, prices and dates.
        asset : str
            An asset's name in the market.
        """
        return self

    def breakpoints(self) -> Sequence[float]:
        """Times at which a bound model's coefficients jump. They become grid points."""
        return ()

    def diagnostics(self) -> Mapping[str, Any]:
        """Facts about a bound model that results should carry."""
        return {}

    def keeps_forward(self, scheme: Discretization) -> bool:
        """Whether each step multiplies the price's mean by exactly ``exp(carry * dt)``.

        It must hold for any parameters. The price itself then serves as a control variate, and to
        hedge early-exercise trades, which takes most of their noise away. By default, False.

        Parameters
        ----------
        scheme : Discretization
            The scheme that steps the model.
        """
        return False

    def mixing_scheme(self, scheme: Discretization) -> Discretization | None:
        """For :class:`Conditional`, ``scheme`` less a lognormal part of the price, or None.

        Under it the price is the true one's mean given the rest of the path, and the last entry of
        :meth:`regressors` adds up the variance of the log price that was left out.

        Parameters
        ----------
        scheme : Discretization
            The scheme that steps the model.
        """
        return None

    def check_scheme(self, scheme: Discretization, market: AssetView, longest_step: float) -> None:
        """Refuse a scheme that cannot step this model. A wrapper asks the model it wraps.

        Parameters
        ----------
        scheme : Discretization
            The scheme that steps the model.
        market : AssetView
            This asset's spot, forward and carry for the step.
        longest_step : float
            In years.
        """
        scheme.check(self, market, longest_step)

    def advance(self, scheme: Discretization, state: State, step: Step) -> State:
        """The state just before the end of the step. A wrapper asks the model it wraps.

        Parameters
        ----------
        scheme : Discretization
            The scheme that steps the model.
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        step : Step
            Its times, its draws and the market over it.
        """
        return scheme.step(self, state, step)

    def apply_jumps(self, state: State, step: Step) -> State:
        """The state after the step's jumps, which follow :meth:`advance`. By default, none.

        Parameters
        ----------
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        step : Step
            Its times, its draws and the market over it.
        """
        return state


class ShortRateModel(Model):
    """A model of the short rate, for a pricer's ``short_rate``.

    Its :meth:`~Model.price` is the short rate. Its state also carries the rate's integral, which
    discounts each path and drives each asset's carry.

    Examples
    --------
    >>> issubclass(mc.ShortRateModel, mc.Model)
    True
    """

    @abstractmethod
    def accrued(self, t: float, state: State) -> Value:
        """The integral of the short rate from today to ``t``.

        Parameters
        ----------
        t : float
            The time, in years from today.
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        """

    def bond(self, t: float, maturity: float, state: State) -> Value | None:
        """The price at ``t`` of one unit paid at ``maturity``, or None if there is no formula.

        Parameters
        ----------
        t : float
            The time, in years from today.
        maturity : float
            When the bond pays, in years from today.
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        """
        return None

    def bonds(self, t: float, maturities: Sequence[float], state: State) -> Sequence[Value]:
        """:meta private:"""
        return [self.bond(t, end, state) for end in maturities]

    horizon: Any = math.inf
    """The last time of which a bound model knows.

    :meta private:
    """

    def require_reach(self, t: float) -> None:
        """:meta private:"""
        if t > self.horizon:
            raise InputError(
                f"a trade needs rates up to time {t:g}, but the times of {type(self).__name__} end "
                "sooner; add more"
            )

    def regressors(self, t: float, state: State, market: AssetView) -> Sequence[Value]:
        return (self.price(t, state, market),)


class Discretization(ABC):
    """A rule that moves a model's state over one time step.

    Attributes
    ----------
    steps_per_year : float or None
        The least number of steps a year. Each gap between a trade's events is cut into equal
        steps no longer than its inverse. None steps from event to event.
    min_steps : int
        The least number of steps up to each trade's last event, however short the trade.
    weak_order, strong_order : float
        How fast the bias of a price, and the error of a path, fall with the step. Infinite for
        an exact scheme; 0 where nothing is promised.
    keeps_history : bool
        Whether the state grows with each step. Blocks are then made smaller.

    Examples
    --------
    >>> @attrs.frozen
    ... class MyEuler(mc.Discretization):
    ...     steps_per_year: float
    ...     def step(self, model, x, step):
    ...         t, market = step.start, step.market
    ...         shock = model.diffusion(t, x, market) * step.dw(0)
    ...         return x + model.drift(t, x, market) * step.dt + shock
    """

    weak_order: ClassVar[float] = 1.0
    strong_order: ClassVar[float] = 0.0
    keeps_history: ClassVar[bool] = False

    if TYPE_CHECKING:

        @property
        def steps_per_year(self) -> float | None: ...
        @property
        def min_steps(self) -> int: ...
    else:
        steps_per_year = None
        min_steps = 1

    @abstractmethod
    def step(self, model: Any, state: State, step: Step) -> State:
        """The state at the end of the step. It must not write into ``state``.

        Parameters
        ----------
        model : Model
            The model that is stepped.
        state : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        step : Step
            Its times, its draws and the market over it.
        """

    def check(self, model: Model, market: AssetView, longest_step: float) -> None:  # noqa: B027
        """Raise :class:`InputError` if this scheme cannot step the model.

        Parameters
        ----------
        model : Model
            The model that is stepped.
        market : AssetView
            This asset's spot, forward and carry for the step.
        longest_step : float
            In years.
        """

    def require(self, model: Model, kind: type) -> None:
        """Refuse a model that is not a ``kind``.

        :meta private:
        """
        if not isinstance(model, kind):
            raise self.refusal(model, kind.__name__)

    def refusal(self, model: Model, kind: str) -> InputError:
        """:meta private:"""
        return InputError(
            f"discretization {self!r} needs a {kind} model, got {model!r}; leave it out to use "
            f"the model's own, {model.default_scheme()!r}"
        )
