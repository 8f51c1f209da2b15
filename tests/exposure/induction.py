"""Exposure by backward induction, on a grid of log prices under Black-Scholes."""

import itertools

import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import norm

X, WIDTH = np.linspace(np.log(100) - 3, np.log(100) + 3, 6001, retstep=True)
PRICES = np.exp(X)
MARKET = {"A.spot": ("spot", 100.0), "A.vol": ("vol", 0.2), "rate": ("rate", 0.05)}
CREDIT = 0.02, 0.4


def share_above(gap):
    """The cell of a boundary is shared out."""
    return np.clip(0.5 + gap / (np.abs(np.gradient(gap)) + 1e-300), 0, 1)


class Grid:
    def __init__(self, spot=100.0, vol=0.2, rate=0.05, dividend_yield=0.0):
        self.spot, self.vol, self.rate, self.dividend_yield = spot, vol, rate, dividend_yield

    def moves(self, dt):
        """The discounted chance of each move, in cells."""
        reach = int(7 * self.vol * dt**0.5 / WIDTH)
        cells = np.arange(-reach, reach + 1)
        return cells, self._density(cells * WIDTH, dt)

    def _density(self, move, dt):
        drift = (self.rate - self.dividend_yield - self.vol**2 / 2) * dt
        return WIDTH * norm.pdf(move, drift, self.vol * dt**0.5) * np.exp(-self.rate * dt)

    def back(self, value, dt):
        cells, chances = self.moves(dt)
        return fftconvolve(np.pad(value, cells[-1], "edge"), chances[::-1], "valid")

    def forward(self, weights, start, end):
        if not start:
            return self._density(X - np.log(self.spot), end)
        return fftconvolve(weights, self.moves(end - start)[1], "same")

    def states(self, events, step, times, count=1):
        """By time and by state from 1 up, the discounted chances and the values just after it.

        ``step(t, holding)`` gives each state's value before an event, and the share that stays
        in it. The rest go one state down, and state 0 is the end.
        """
        grid = sorted({round(t, 9) for t in (*events, *times)})
        events, values, stays = {round(t, 9) for t in events}, {}, {}
        value = [0 * X] * count
        for t, before in zip(grid[::-1], [*grid[-2::-1], None], strict=True):
            values[t] = value
            value, stays[t] = step(t, value) if t in events else (value, [1] * count)
            value = [self.back(x, t - before) for x in value] if before else value
        found, weights = {}, [None] * count
        for start, t in itertools.pairwise([0, *grid]):
            weights = [self.forward(x, start, t) for x in weights]
            weights = weights if start else [0 * X] * (count - 1) + weights[-1:]
            gone = [x * (1 - stay) for x, stay in zip(weights, stays[t], strict=True)]
            weights = [x - a + b for x, a, b in zip(weights, gone, [*gone[1:], 0], strict=True)]
            found[t] = weights, values[t]
        return [found[round(t, 9)] for t in times]

    def put_states(self, exercise, times, rights=1):
        """Of a put struck at 100 that may be exercised some times."""
        payoff = np.maximum(100 - PRICES, 0)

        def step(t, holding):
            using = [payoff + x for x in (0, *holding[:-1])]
            stays = [
                np.where(payoff > 0, share_above(x - y), 1)
                for x, y in zip(holding, using, strict=True)
            ]
            return list(map(np.maximum, holding, using)), stays

        return self.states(exercise, step, times, rights)

    def call_states(self, strike, fixings, barrier, times):
        """Of a call that ends with the last fixing, and is knocked out below a barrier."""
        alive = share_above(PRICES - barrier)

        def step(t, holding):
            value = np.maximum(PRICES - strike, 0) if t == fixings[-1] else holding[0]
            return [value * alive], [alive]

        return self.states(fixings, step, times)

    def convertible_states(self, bond, times):
        """Of a bond with listed conversion dates. Its cash is discounted apart, by the spread."""
        shares, coupons = bond.conversion_ratio * PRICES, bond.coupons or {}
        calls, puts, spread = bond.calls or {}, bond.puts or {}, bond.credit_spread
        events = sorted({*bond.conversion, *coupons, *calls, *puts, bond.maturity})
        parts, found = np.array([0 * X, bond.face + 0 * X]), {}
        for t, later in zip(events[::-1], [None, *events[:0:-1]], strict=True):
            if later:
                parts = np.array([self.back(x, later - t) for x in parts])
                parts[1] *= np.exp(-spread * (later - t))
            stays, ends = 1.0, []
            if t in calls:
                takes = share_above(shares - calls[t])
                ends.append((np.array([takes * shares, (1 - takes) * calls[t]]), -1, 0))
            if t in puts:
                ends.append((np.array([0 * X, puts[t] + 0 * X]), 1, 0))
            ends.append((None, 0, coupons.get(t, 0)))
            if t in bond.conversion:
                ends.append((np.array([shares, 0 * X]), 1, 0))
            for other, sign, coupon in ends:
                if other is None:
                    parts = parts + np.array([[0], [coupon]])
                    continue
                taken = share_above(sign * (other - parts).sum(axis=0) - 1e-4 * (sign > 0))
                parts, stays = parts + taken * (other - parts), stays * (1 - taken)
            found[round(t, 9)] = parts, [stays]
        states = self.states(events, lambda t, _: ([0 * X], found[t][1]), times)
        for k, t in enumerate(times):
            later = min(u for u in found if u > t)
            in_shares, in_cash = (self.back(x, later - t) for x in found[later][0])
            states[k] = states[k][0], [in_shares + in_cash * np.exp(-spread * (later - t))]
        return states

    def netted(self, states, times, forwards=0.0, expiry=2.0):
        """The discounted exposure, beside some forwards struck at 100."""
        found = []
        for t, (weights, values) in zip(times, states, strict=True):
            other = forwards * (PRICES - 100 * np.exp(-self.rate * (expiry - t)))
            rest = (self.forward(None, 0, t) - sum(weights)) @ np.maximum(other, 0)
            found.append(
                rest
                + sum(x @ np.maximum(v + other, 0) for x, v in zip(weights, values, strict=True))
            )
        return np.array(found)

    def collateralised(self, states_at, times, threshold, lag):
        """The same for a trade that is never negative, with no event in a margin period."""
        (cells, chances), found = self.moves(lag), []
        for t in times:
            ((weights,), (called,)), (_, (value,)) = states_at([t - lag, t])
            balance = np.maximum(called - threshold, 0)
            short = sum(
                p * np.maximum(np.roll(value, -k) - balance, 0)
                for k, p in zip(cells, chances, strict=True)
            )
            found.append(weights @ short)
        return np.array(found)


def losses(times):
    return (CREDIT[1] - 1) * np.diff(np.exp(-CREDIT[0] * np.r_[0, times]))


def slope(figure, name, **more):
    """Of a function of a grid."""
    field, level = MARKET[name]
    up, down = (figure(Grid(**{field: level * x}, **more)) for x in (1.005, 0.995))
    return (up - down) / (0.01 * level)
