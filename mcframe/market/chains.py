"""A market and its out-of-the-money quotes, from nothing but a chain of option prices."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputError
from mcframe.market.curves import Curve
from mcframe.market.early_exercise import premiums
from mcframe.market.market import Market
from mcframe.market.parity import Pairs, mids, with_forwards, zero_rates
from mcframe.market.quotes import years_to
from mcframe.validation import brief, quietly, warn

_SETTLED_AT_THE_OPEN = {"SPX", "NDX", "RUT", "DJX", "VIX"}
_TRADING_DAY = dt.timedelta(hours=6.5)
_TRIAL_WORK = 1.0


def _time_of_day(value: Any) -> dt.time:
    try:
        return value if isinstance(value, dt.time) else dt.time.fromisoformat(value.rjust(5, "0"))
    except (AttributeError, ValueError):
        raise InputError(
            "expiry_time must be a time of day such as '16:00', or a mapping from each root to "
            f"one; got {brief(value)}"
        ) from None


def with_expiry_times(columns: Mapping[str, Any], today: Any, expiry_time: Any) -> dict[str, Any]:
    """Expiries that are only dates get a time of day: by default, the valuation's own."""
    is_timed = isinstance(today, dt.datetime)
    pairs = set(zip(columns["expiry"].tolist(), columns["root"].tolist(), strict=True))
    dated = {(when, root) for when, root in pairs if type(when) is dt.date}
    if expiry_time is not None and not (is_timed and dated):
        raise InputError(
            "expiry_time needs a valuation_date with a time of day, and expiries without one"
        )
    if is_timed and dated and expiry_time is None:
        warn(
            "the expiries have no time of day, and were given the valuation's, "
            f"{today:%H:%M}; give expiry_time="
        )

    def timed(when: dt.date, root: str) -> dt.date:
        if isinstance(expiry_time, Mapping):
            if root not in expiry_time:
                raise InputError(
                    f"expiry_time has no entry for the root {root!r}; it has {list(expiry_time)}"
                )
            return dt.datetime.combine(when, _time_of_day(expiry_time[root]), today.tzinfo)
        close = (
            (today.time() if is_timed else dt.time())
            if expiry_time is None
            else _time_of_day(expiry_time)
        )
        moment = dt.datetime.combine(when, close, today.tzinfo if is_timed else None)
        return (
            moment - _TRADING_DAY if root in _SETTLED_AT_THE_OPEN else moment if is_timed else when
        )

    known = {pair: timed(*pair) for pair in dated}
    expiries = [
        known.get(x, x[0])
        for x in zip(columns["expiry"].tolist(), columns["root"].tolist(), strict=True)
    ]
    return {**columns, "expiry": np.array(expiries, object)}


@attrs.frozen(eq=False)
class _Chain:
    asset: str
    columns: Mapping[str, Any]
    expiries: list[Any]

    def at_rates(self, market: Market, rates: Array) -> Market:
        with quietly():
            curve = Curve.from_zero_rates(self.expiries, rates, interpolation="log_linear")
            return attrs.evolve(market, rate=curve)

    def with_parity(self, market: Market, pairs: list[Pairs]) -> tuple[Market, float]:
        """The market with the forwards that its discounting implies, and how badly they fit."""
        found = [x.forward(float(market.discount(x.time))) for x in pairs]
        if bad := [
            when for when, (forward, _) in zip(self.expiries, found, strict=True) if forward <= 0
        ]:
            raise InputError(
                f"the calls and puts of {bad[0]} imply a forward below zero; are their prices "
                "and strikes in one unit?"
            )
        forwards = dict(zip(self.expiries, (forward for forward, _ in found), strict=True))
        misses = np.concatenate(
            [
                (x.strike + x.gap / market.discount(x.time) - f) / x.doubt
                for x, (f, _) in zip(pairs, found, strict=True)
            ]
        )
        return with_forwards(market, self.asset, forwards), float(np.log1p(misses**2).sum())

    def european(self, market: Market, pairs: list[Pairs]) -> list[Pairs]:
        """The pairs with their early-exercise premiums, on this market, taken off."""
        rows = np.concatenate([np.r_[x.calls, x.puts] for x in pairs])
        time = np.concatenate([np.full(2 * x.gap.size, x.time) for x in pairs])
        terms = (
            x[rows] for x in (self.columns["strike"], self.columns["call"], mids(self.columns)[0])
        )
        extra = np.zeros(self.columns["strike"].size)
        extra[rows] = premiums(market.forward_curve(self.asset), time, *terms, _TRIAL_WORK)  # type: ignore[call-arg]
        gaps = (x.gap - extra[x.calls] + extra[x.puts] for x in pairs)
        # A price at its exercise value says nothing, and is made to count for nothing.
        return [
            attrs.evolve(
                x,
                gap=np.where(np.isnan(gap), x.gap, gap),
                doubt=np.where(np.isnan(gap), 1e3, 1.0) * x.doubt,
            )
            for x, gap in zip(pairs, gaps, strict=True)
        ]

    def american(self, market: Market, pairs: list[Pairs], rounds: int) -> tuple[Market, float]:
        market, misfit = self.with_parity(market, pairs)
        for _ in range(rounds):
            market, misfit = self.with_parity(market, self.european(market, pairs))
        return market, misfit

    def american_rate(self, market: Market, pairs: list[Pairs]) -> float:
        """The one rate at which parity best holds. Its slope alone would say little."""
        from scipy.optimize import minimize_scalar

        def misfit(rate: float) -> float:
            return self.american(self.at_rates(market, np.full(len(pairs), rate)), pairs, 3)[1]

        trials = [-0.02, 0.0, 0.02, 0.05, 0.1, 0.2, 0.5]
        best = 1 + int(np.argmin([misfit(rate) for rate in trials[1:-1]]))
        bounds = trials[best - 1], trials[best + 1]
        return float(minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-4}).x)


def implied_market(
    market: Market, asset: str, columns: Mapping[str, Any], has_rate: bool, is_american: bool
) -> Market:
    """With each expiry's forward, and unless it has a rate, each discount factor."""
    if "call" not in columns:
        raise InputError(
            "VolSurface.from_chain needs prices of calls and puts; for "
            "volatilities, use from_quotes"
        )
    time = years_to(market, columns["expiry"])
    pairs = Pairs.by_expiry(time, columns)
    if not pairs:
        raise InputError(
            "VolSurface.from_chain needs a call and a put with one strike and an expiry after the "
            "valuation date, to imply the forward; with one side alone, use from_quotes"
        )
    chain = _Chain(asset, columns, [columns["expiry"][x.calls[0]] for x in pairs])
    pairs = [x.near_the_money(12) for x in pairs] if is_american else pairs
    if not has_rate:
        if (rates := zero_rates(pairs)) is None:
            raise InputError(
                "VolSurface.from_chain needs two strikes with a call and a put to imply "
                "a rate; give rate="
            )
        rates = np.full(rates.size, chain.american_rate(market, pairs)) if is_american else rates
        if np.abs(rates).max() > 0.75:
            warn(
                f"parity implies a rate of {rates[np.abs(rates).argmax()]:.0%}. Are the prices "
                "and the strikes in one unit, and premium= right?"
            )
        market = chain.at_rates(market, rates)
    market = (
        chain.american(market, pairs, 5) if is_american else chain.with_parity(market, pairs)
    )[0]
    spot, first = market.assets[asset].spot, float(market.forward(asset, pairs[0].time))
    if (
        abs(np.log(first / spot)) > 0.01 + 0.5 * pairs[0].time
        and not market.assets[asset].dividends
    ):
        warn(
            f"spot is {spot:g}, but the first expiry's calls and puts imply a forward of "
            f"{first:g}. Is it this chain's spot?"
        )
    return market
