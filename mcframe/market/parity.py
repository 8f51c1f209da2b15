"""Forwards and discount factors from put-call parity, C - P = D (F - K)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.market.curves import Curve
from mcframe.market.market import Market
from mcframe.market.times import Time
from mcframe.validation import quietly

_RATE_WANDER = 0.004
"""How far zero rates usually differ between expiries that are a factor of e apart."""


def mids(columns: Mapping[str, Any]) -> tuple[Array, Array]:
    """Each quote's middle, and its half spread. They are NaN where there is no sound one."""
    bid, ask, mid = (columns[side] for side in ("bid", "ask", "mid"))
    is_sound = (bid > 0) & (ask >= bid)
    is_alone = (mid > 0) & ~(bid > 0) & ~(ask > 0)
    return np.where(is_sound, (bid + ask) / 2, np.where(is_alone, mid, np.nan)), np.where(
        is_sound, (ask - bid) / 2, np.nan
    )


@attrs.frozen(eq=False)
class Pairs:
    """One expiry's strikes that have both a call and a put."""

    time: float
    calls: Any
    puts: Any
    strike: Array
    gap: Array
    """The call less the put."""
    doubt: Array
    """In proportion to each gap's error."""

    @classmethod
    def by_expiry(cls, time: Array, columns: Mapping[str, Any]) -> list[Pairs]:
        (mid, half), strike, found = mids(columns), columns["strike"], []
        usable = (mid > 0) & (strike > 0) & (time > 0)
        for t in np.unique(time[usable]).tolist():
            # Of repeats, the tightest comes first and is the one that is used.
            own = np.flatnonzero(usable & (time == t))
            own = own[np.argsort(half[own], kind="stable")]
            calls, puts = own[columns["call"][own]], own[~columns["call"][own]]
            strikes, i, j = np.intersect1d(strike[calls], strike[puts], return_indices=True)
            if strikes.size:
                calls, puts = calls[i], puts[j]
                gap, doubt = mid[calls] - mid[puts], np.hypot(half[calls], half[puts])
                if not np.all(doubt > 0):  # Without spreads, the dearer side is the less sure.
                    size = np.maximum(mid[calls], mid[puts])
                    doubt = np.where(doubt > 0, doubt, 0.01 * size)
                found.append(cls(t, calls, puts, strikes, gap, doubt))
        return found

    def near_the_money(self, count: int) -> Pairs:
        """At most so many, out of the half that is nearest."""
        nearest = np.sort(np.argsort(np.abs(self.gap))[: max(self.gap.size // 2, 5)])
        own = nearest[np.unique(np.linspace(0, nearest.size - 1, count).round().astype(int))]
        return Pairs(self.time, *(x[own] for x in attrs.astuple(self, recurse=False)[1:]))

    def _weights(self, misses: Array) -> tuple[Array, float]:
        """Tukey's, so that a stale quote counts for nothing; and the misses' typical size."""
        scaled = misses / self.doubt
        scale = max(1.5 * float(np.median(np.abs(scaled))), 1e-9)
        return np.maximum(1 - (scaled / (5 * scale)) ** 2, 0.0) ** 2 / self.doubt**2, scale

    def discount(self) -> tuple[float, float]:
        """The factor and its standard error, which is infinite with fewer than two strikes."""
        x, y = self.strike - self.strike.mean(), self.gap
        if x.size < 2:
            return 1.0, np.inf
        with np.errstate(all="ignore"):  # Siegel's repeated median is the start.
            slope = float(np.median(np.nanmedian((y[:, None] - y) / (x[:, None] - x), axis=1)))
        level = np.median(y - slope * x)
        for _ in range(10):
            weights, scale = self._weights(y - level - slope * x)
            centred = x - np.average(x, weights=weights)
            if (spread := weights @ centred**2) <= 1e-12 * (weights @ x**2):
                return 1.0, np.inf
            slope = float(weights @ (centred * y) / spread)
            level = np.average(y - slope * x, weights=weights)
        return -slope, float((scale if x.size > 3 else 1.0) / np.sqrt(spread))

    def forward(self, discount: float) -> tuple[float, float]:
        """The forward, and the typical miss in units of :attr:`doubt`."""
        implied = self.strike + self.gap / discount
        order = np.argsort(implied)
        shares = np.cumsum(self.doubt[order] ** -1.0)
        forward = float(implied[order][np.searchsorted(shares, shares[-1] / 2)])
        for _ in range(10):
            weights, scale = self._weights(implied - forward)
            forward = float(np.average(implied, weights=weights))
        return forward, scale


def zero_rates(pairs: list[Pairs]) -> Array | None:
    """Each expiry's, leaning on its neighbours' as far as it is unsure; or None."""
    time = np.array([x.time for x in pairs])
    factors, errors = np.array([x.discount() for x in pairs]).T
    is_known = np.isfinite(errors) & (factors > 0)
    if not is_known.any():
        return None
    own = -np.log(np.where(is_known, factors, 1.0)) / time
    # Neighbouring strikes go stale together, so the errors are larger than they look.
    doubts = np.where(is_known, np.clip(3 * errors / (np.abs(factors) * time), 1e-8, 1e3), 1e3)
    steps = (
        np.diff(np.eye(time.size), axis=0)
        / (_RATE_WANDER * np.sqrt(np.maximum(np.diff(np.log(time)), 0.01)))[:, None]
    )
    weights = doubts**-2.0
    for _ in range(6):
        rates = np.linalg.solve(np.diag(weights) + steps.T @ steps, weights * own)
        weights = 1 / (doubts**2 + (own - rates) ** 2)
    return rates


def with_forwards(market: Market, asset: str, forwards: Mapping[Time, float]) -> Market:
    """The market with the yield curve that gives an asset these forwards."""
    expiries, wanted = list(forwards), np.array(list(forwards.values()))
    times, yields = np.array([market.time(when) for when in expiries]), np.zeros(wanted.size)
    with quietly():
        for _ in range(30):  # Cash dividends tie each expiry to the earlier ones.
            curve = Curve.from_zero_rates(expiries, yields, interpolation="log_linear")
            own = attrs.evolve(market.assets[asset], dividend_yield=curve)
            market = attrs.evolve(market, assets={**market.assets, asset: own})
            misses = np.log([market.forward(asset, t) for t in times.tolist()] / wanted)
            if np.abs(misses).max() < 1e-14:
                break
            yields = yields + misses / times
    return market
