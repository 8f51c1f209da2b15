"""The local volatility model."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, is_recorded, known, read_only
from mcframe.compiler.elementary import exp, log
from mcframe.compiler.formulas import fused
from mcframe.dynamics.base import Discretization, State
from mcframe.dynamics.diffusion import DiffusionModel
from mcframe.dynamics.schemes import Euler, Milstein
from mcframe.dynamics.step import AssetView, Step
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.surface import VolSurface
from mcframe.market.tables import numbers
from mcframe.market.times import SAME_TIME, Clock, Times, schedule
from mcframe.models.equity import local_vol_nodes as nodes
from mcframe.models.equity.dupire import Dupire
from mcframe.models.equity.local_vol_lookup import Table
from mcframe.numerics.tables import Nodes, height_at
from mcframe.overrides import keeping_overrides, overridden
from mcframe.validation import (
    NON_NEGATIVE,
    POSITIVE,
    VOLATILITY,
    brief,
    by_value,
    checked,
    checked_or_none,
    sequence_of,
)

PARTICLES = 2**15


def _source(name: str, value: Any) -> Any:
    if is_recorded(value):
        return value
    if isinstance(value, VolSurface) or (callable(value) and not isinstance(value, type)):
        return value
    if isinstance(value, str) or not np.iterable(value) or numbers(name, value).ndim != 2:
        raise InputError(
            f"{name} must be a function of time and price, a VolSurface, or a matrix with one row "
            f"for each time, got {brief(value)}"
        )
    grid = numbers(name, value)
    for end in (grid.min(), grid.max()) if grid.size else ():
        NON_NEGATIVE(f"each entry of {name}", end)
    grid.flags.writeable = False
    return grid


def _check_increasing(name: str, values: Sequence[float]) -> None:
    for before, after in itertools.pairwise(values):
        if after - before < SAME_TIME * min(abs(after), 1.0) or after == before:
            raise InputError(f"LocalVol.{name} must increase, got {before:g} and then {after:g}")


@fused()
def _log_euler(x: Value, carry: Value, vol: Value, z: Value, dt: float, root_dt: float) -> Value:
    return x + (carry - 0.5 * vol * vol) * dt + vol * root_dt * z


@fused()
def log_milstein(x: Value, growth: Value, a: Value, b: Value, z: Value) -> Value:
    """The last terms make the mean of exp(a z + b z^2) exactly 1."""
    # With u = b / (1 - b), log(1 - 2 b) is -2 atanh(u). One division serves both.
    inverse = 1.0 / ((1.0 - b) * (1.0 - 2.0 * b))
    u = b * (1.0 - 2.0 * b) * inverse
    v = u * u
    atanh = u * (1.0 + v * (1 / 3 + v * (1 / 5 + v * (1 / 7 + v * (1 / 9)))))
    return x + growth + (a + b * z) * z - atanh - 0.5 * a * a * (1.0 - b) * inverse


@attrs.frozen(repr=False)
class LocalVol(DiffusionModel):
    r"""Volatility by time and price, :math:`dS = (r - q)\,S\,dt + \sigma(t, S)\,S\,dW`.

    The volatility is tabulated before the run, so a step is one compiled lookup. Between nodes it
    is linear in the log price, its square is linear in time, and outside them it is flat. A step
    uses the variance averaged over its length.

    The state is the log price, so :class:`Euler` is log-Euler. The default is :class:`Milstein`,
    which here also has the step's variance right to second order. It takes from 128 to 1,024 steps
    a year and to each trade's end, more for a steeper skew. Both keep the forward
    exactly. Tested against Black-Scholes, CEV and the surface's own prices.

    Parameters
    ----------
    vol : function, VolSurface or matrix
        A function ``vol(t, spots)`` of a year fraction and an array, giving decimals. Values below
        0 or above 10 are clipped, and counted in the result's ``diagnostics``.

        Or a surface, for Dupire's volatility, which reprices it, with cash dividends too. On a
        market with another spot, curve or date, :math:`\sigma(t, S)` stays as it was by date and
        price, and ``diagnostics["reprices_surface"]`` is false. With a ``short_rate`` model, the
        rate's share of the variance is fitted on paths and taken off, so that it still reprices.

        Or node values, with one row for each of ``times`` and one column for each of ``spots``.
    times : list of times, optional
        Increasing. For a function or a surface, the default reaches 100 years.
    spots : list of float, optional
        Increasing. For a function or a surface, the default is 401 prices from :math:`e^{-10}` to
        :math:`e^{10}` times the spot. With escrowed dividends, these are prices less the escrow.

    Examples
    --------
    >>> skew = mc.LocalVol(lambda t, s: 0.2 * (s / 100) ** -0.5)
    >>> round(mc.MonteCarloPricer(market, {"ACME": skew}).price(call).value, 1)
    10.5
    >>> quotes = dict(expiry=1.0, strike=[80, 100, 120], vol=[0.3, 0.2, 0.15])
    >>> dupire = mc.LocalVol(mc.VolSurface.from_quotes(market, "ACME", **quotes))
    >>> grid = mc.LocalVol([[0.3, 0.2], [0.25, 0.2]], times=[0, 1], spots=[80, 120])
    """

    positive = True
    tabulated = True

    vol: Any = attrs.field(converter=checked(_source), eq=by_value)
    times: Times = attrs.field(
        converter=checked_or_none(schedule),
        default=None,
        kw_only=True,
        metadata={"parameter": False},
    )
    spots: tuple[float, ...] | None = attrs.field(
        converter=checked_or_none(sequence_of(POSITIVE)),
        default=None,
        kw_only=True,
        metadata={"parameter": False},
    )

    def __attrs_post_init__(self) -> None:
        _check_increasing("spots", self.spots or ())
        if self.times and all(isinstance(when, float) for when in self.times):
            self._years(Clock())
        if isinstance(self.vol, np.ndarray):
            shape = len(self.times or ()), len(self.spots or ())
            if self.vol.shape != shape or not self.vol.size:
                raise InputError(
                    f"LocalVol.vol must have one row for each of times and one column for each of "
                    f"spots, {shape}, got {self.vol.shape}"
                )

    def _years(self, clock: Clock) -> Array:
        years = [clock.time(when, "LocalVol.times") for when in self.times or ()]
        _check_increasing("times", years)
        return np.array(years)

    def bind(self, market: Market, asset: str) -> LocalVol:
        """This model as node values on a market, in its ``vol``, ``times`` and ``spots``.

        Parameters
        ----------
        market : Market
            Today's curves, prices and dates.
        asset : str
            An asset's name in the market.
        """
        return keeping_overrides(self, self._tabulated(market, asset))

    def _tabulated(self, market: Market, asset: str) -> LocalVol:
        times: Any = self._years(market.clock) if self.times else None
        spots: Any = self.spots and np.array(self.spots)
        spot = _moved_spot(market, asset)
        source = self.vol
        if isinstance(source, VolSurface):
            if not (own := overridden(type(source), "local_vol", "vol", "price")):
                return self._from_surface(market, asset, times, spots)
            source = _users_local_vol(source, own[0], nodes.elapsed(source, market, asset))
        if not callable(source):
            VOLATILITY("LocalVol.vol at today's spot", np.interp(spot, spots, self.vol[0]))
            return _Tabulated.build(self.vol, times, spots, spot)
        times = nodes.function_times() if times is None else times
        spots = nodes.spot_nodes(spot, 0.05) if spots is None else spots
        vols = nodes.function_vols(source, times, spots, spot)
        if self.times is None:
            times, vols = nodes.without_repeats(times, vols)
        return _Tabulated.build(vols, times, spots, spot)

    def _from_surface(self, market: Market, asset: str, times: Any, spots: Any) -> LocalVol:
        surface: VolSurface = self.vol
        elapsed, jumps = nodes.elapsed(surface, market, asset), nodes.surface_jumps(surface)
        times = nodes.surface_times(surface) if times is None else times + elapsed
        spot = _moved_spot(surface.market, surface.asset)
        if spots is None:
            spots = nodes.spot_nodes(spot, min(surface.spline.knots.scale, 0.1))
        dupire = Dupire(surface, np.maximum(times, 0.0), spots)
        return _Tabulated.build(
            dupire.vols,
            times - elapsed,
            spots,
            spot,
            jumps=[t - elapsed for t in jumps if t > elapsed],
            dupire=dupire,
            arbitrage_in_quotes=len(surface.arbitrage),
            surface_rms_error=surface.report.rms_error,
            reprices_surface=not elapsed and nodes.same_forwards(surface, market, asset, jumps),
        )

    @functools.cached_property
    def table(self) -> Table:
        """:meta private:"""
        if callable(self.vol) or isinstance(self.vol, VolSurface):
            raise InputError(
                "LocalVol has no table until it is bound: call bind(market, asset) first. A model "
                "that wraps another must bind it in its own bind"
            )
        logs = tuple(np.log(self.spots or ()).tolist())
        points = Nodes.at(logs) if len(logs) > 1 else None
        times, origin = tuple(self._years(Clock()).tolist()), getattr(self, "origin", None)
        return Table(
            times, points, self.vol, origin and origin.vols, bool(origin and origin.dupire)
        )

    def default_scheme(self) -> Discretization:
        return Milstein(nodes.LEAST_STEPS, min_steps=nodes.LEAST_STEPS)

    def keeps_forward(self, scheme: Discretization) -> bool:
        return type(scheme) in (Euler, Milstein)

    def initial_state(self, market: AssetView) -> State:
        return np.log(market.spot)

    def price(self, t: float, state: State, market: AssetView) -> Value:
        return exp(state)

    def with_price(self, t: float, state: State, price: Value, market: AssetView) -> State:
        return log(np.maximum(price, 1e-150))

    def _just_after(self, t: float, x: Value, slope: bool = False) -> Any:
        return self.table.look_up(t + 10 * SAME_TIME, t + 10 * SAME_TIME, x, slope=slope)[-1]

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        return exp(state) * self._just_after(t, state)

    def drift(self, t: float, x: State, market: AssetView) -> State:
        vol = self._just_after(t, x)
        return market.carry - 0.5 * vol * vol

    def diffusion(self, t: float, x: State, market: AssetView) -> State:
        return self._just_after(t, x)

    def diffusion_derivative(self, t: float, x: State, market: AssetView) -> State:
        return self._just_after(t, x, slope=True)

    def advance(self, scheme: Discretization, state: State, step: Step) -> State:
        if type(scheme) not in (Euler, Milstein):
            return scheme.step(self, state, step)
        carry, z, dt = step.market.carry, step.normals[0], step.dt
        if type(scheme) is Euler:
            (vol,) = self.table.look_up(step.start, step.end, state)
            return _log_euler(state, carry, vol, z, dt, math.sqrt(dt))
        half = carry * (0.5 * dt)
        middle = state + half
        return log_milstein(middle, half, *self.table.second_order(step, middle), z)

    def __repr__(self) -> str:
        if isinstance(self.vol, np.ndarray):
            return "LocalVol({} times x {} spots)".format(*self.vol.shape)
        given = {"times": self.times, "spots": self.spots}
        options = "".join(f", {name}={brief(x, 40)}" for name, x in given.items() if x)
        return f"LocalVol({self.vol!r}{options})"


def _users_local_vol(surface: VolSurface, method: str, elapsed: float) -> Any:
    if method != "local_vol":
        raise InputError(
            f"{type(surface).__name__} overrides {method}, which Dupire's formula does not read. "
            "Override local_vol too, or fit a surface to its volatilities with from_quotes"
        )
    return lambda t, spots: surface.local_vol(time=max(t + elapsed, 1e-6), spot=spots)


def _moved_spot(market: Market, asset: str) -> float:
    curve = market.forward_curve(asset)
    return curve.asset.spot - curve.escrow(0.0) * curve.asset.escrowed


@attrs.frozen
class _Origin:
    jumps: tuple[float, ...]
    steps: tuple[int, int]
    facts: Mapping[str, Any] = attrs.field(hash=False)
    vols: Array = attrs.field(eq=False)
    dupire: Dupire | None = attrs.field(eq=False)


@attrs.frozen(repr=False, slots=False, getstate_setstate=True)
class _Tabulated(LocalVol):
    """Node values, with what was learnt in making them."""

    origin: _Origin = attrs.field(kw_only=True, metadata={"parameter": False})
    leverage: Any = attrs.field(default=None, kw_only=True, eq=False, metadata={"parameter": False})

    @classmethod
    def build(
        cls,
        vols: Array,
        times: Any,
        spots: Any,
        spot: float,
        jumps: Sequence[float] = (),
        dupire: Dupire | None = None,
        **facts: Any,
    ) -> _Tabulated:
        facts["floored_nodes"] = int((vols < 0).sum())
        facts["capped_nodes"] = int((vols > nodes.CAP).sum())
        clipped = np.clip(vols, 0.0, nodes.CAP)
        origin = _Origin(
            tuple(jumps), nodes.steps(clipped, times, spots, spot), facts, clipped, dupire
        )
        return cls(clipped, times=times.tolist(), spots=spots.tolist(), origin=origin)

    def bind(self, market: Market, asset: str) -> LocalVol:
        return self

    def default_scheme(self) -> Discretization:
        return Milstein(self.origin.steps[0], min_steps=self.origin.steps[1])

    @property
    def particles(self) -> int:
        """How many paths fit it to its surface under a random rate; 0 where nothing is fitted."""
        return PARTICLES * (self.origin.dupire is not None and self.table.nodes is not None)

    def fitted_on(self) -> tuple[Any, ...]:
        return type(self), self.vol, self.times, self.spots

    def _shift(self, row: Array, start: float, end: float, position: Value) -> Value:
        """A change of volatility, which unlike a factor hardly moves when the table does."""
        shifts = read_only(known(self.table.row(start, end)) * (np.sqrt(row) - 1.0))
        return height_at(shifts, position, self.table.nodes.last_cell)  # type: ignore[union-attr]

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        if self.leverage is None:
            return super().price_volatility(t, state, market)
        position, now = self.table.nodes.position(state), t + 10 * SAME_TIME  # type: ignore[union-attr]
        shift = self._shift(self.leverage.row_at(t), now, now, position)
        return exp(state) * (self._just_after(t, state) + shift)

    def advance(self, scheme: Discretization, state: State, step: Step) -> State:
        if self.leverage is None:
            return super().advance(scheme, state, step)
        table, span, root = self.table, (step.start, step.end), math.sqrt(step.dt)
        nodes: Any = table.nodes
        position = nodes.position(state)
        row = self.leverage.row(step.index, nodes, position, None, table.row(*span))
        shift, carry, z = self._shift(row, *span, position), step.market.carry, step.normals[0]
        if type(scheme) is Euler:
            return _log_euler(
                state, carry, table.look_up(*span, state)[0] + shift, z, step.dt, root
            )
        a, b = table.second_order(step, state, position)
        return log_milstein(state, carry * step.dt, a + shift * root, b, z)

    def response_to_quotes(self) -> Dupire | None:
        return self.origin.dupire

    def breakpoints(self) -> Sequence[float]:
        return self.origin.jumps

    def diagnostics(self) -> Mapping[str, Any]:
        return {**self.origin.facts, **(self.leverage.facts if self.leverage else {})}
