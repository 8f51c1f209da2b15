"""The part of an American quote that pays for early exercise."""

from __future__ import annotations

import numpy as np

from mcframe.arrays import Array
from mcframe.compiler.jit import kernel
from mcframe.market.assets import ForwardCurve
from mcframe.numerics.implied import deviation_of_price, log_vega

_WORK = 4e7
"""Nodes times steps times quotes. A few quotes get a fine grid, and a whole chain a coarser one."""
_LEAST_NODES, _MOST_NODES = 100, 900


@kernel("f8; f8[:, ::1]; f8[:, ::1]; i8; f8[:, ::1]")
def _solve(spot: float, steps: Array, options: Array, half: int, out: Array) -> None:
    """American and European values by Crank-Nicolson, with Brennan and Schwartz's sweep.

    A step has its length, rate, carry, how implicit it is, and at its start a cash drop and the
    escrow. An option has its strike, side, volatility and the grid's half-width in logs.
    """
    size = 2 * half + 1
    prices, values = np.empty(size), np.empty((2, size))
    known, pivots = np.empty((2, size)), np.empty(size)
    for n in range(options.shape[0]):
        strike, side, vol = options[n, 0], options[n, 1], options[n, 2]
        # The grid runs toward where the option is exercised.
        dx = side * options[n, 3] / half
        for i in range(size):
            prices[i] = spot * np.exp((i - half) * dx)
            gain, cell = side * (prices[i] + steps[0, 6] - strike), 0.5 * prices[i] * abs(dx)
            values[:, i] = (gain + cell) ** 2 / (4 * cell) if abs(gain) < cell else max(gain, 0.0)
        for j in range(steps.shape[0]):
            dt, rate, carry, theta = steps[j, 0], steps[j, 1], steps[j, 2], steps[j, 3]
            drop, escrow = steps[j, 4], steps[j, 5]
            spread = 0.5 * vol * vol / (dx * dx)
            # The drift that makes the price itself exact on this grid.
            lean = (carry - spread * (2 * np.cosh(dx) - 2)) / (2 * np.sinh(dx))
            spread = max(spread, abs(lean))
            down, up, centre = (spread - lean) * dt, (spread + lean) * dt, -(2 * spread + rate) * dt
            pivots[0] = 0.0
            for m in range(2):
                known[m, 0] = values[m, 0] * np.exp(-rate * dt)
                slope = (values[m, -1] - values[m, -2]) / (prices[-1] - prices[-2])
                known[m, -1] = (values[m, -1] + slope * prices[-1] * np.expm1(carry * dt)) * np.exp(
                    -rate * dt
                )
            for i in range(1, size - 1):
                scale = 1 / (1 - theta * (centre + down * pivots[i - 1]))
                pivots[i] = theta * up * scale
                for m in range(2):
                    change = down * values[m, i - 1] + centre * values[m, i] + up * values[m, i + 1]
                    known[m, i] = (
                        values[m, i] + (1 - theta) * change + theta * down * known[m, i - 1]
                    ) * scale
            pivots[-1] = 0.0
            for i in range(size - 1, -1, -1):
                after = min(i + 1, size - 1)
                held = known[0, i] + pivots[i] * values[0, after]
                values[0, i] = max(held, side * (prices[i] + escrow - strike))
                values[1, i] = known[1, i] + pivots[i] * values[1, after]
            if drop != 0:
                known[:] = values
                for i in range(size):
                    # A negative drop is an escrowed dividend, which moves only the exercise value.
                    place = half + np.log(max(prices[i] - max(drop, 0.0), 1e-9 * spot) / spot) / dx
                    place = min(max(place, 0.0), size - 1.0)
                    k = min(max(int(place + 0.5), 1), size - 2)
                    u = place - k
                    for m in range(2):
                        low, middle, high = known[m, k - 1], known[m, k], known[m, k + 1]
                        values[m, i] = middle + 0.5 * u * (
                            high - low + u * (high - 2 * middle + low)
                        )
                    values[0, i] = max(
                        values[0, i], side * (prices[i] + escrow - min(drop, 0.0) - strike)
                    )
        out[n, 0], out[n, 1] = values[0, half], values[1, half]


def _steps(curve: ForwardCurve, expiry: float, count: int) -> Array:
    """From expiry back to today: close together after expiry and each dividend, going backward."""
    escrowed = curve.asset.escrowed
    drops = {
        min(t, expiry): cash for t, cash in curve.dividends.items() if t <= expiry + 1e-9 and cash
    }
    edges, rows = sorted({0.0, expiry, *drops}, reverse=True), []
    for late, early in zip([expiry, *edges], edges, strict=False):
        own = (
            max(int(count * np.sqrt((late - early) / expiry)), 4)
            if late > early
            else int(early in drops)
        )
        times = late - (late - early) * np.linspace(0, 1, own + 1) ** 2
        # Rates are taken at a few times, and are flat in between.
        few = np.linspace(early, late, 9)
        logs = [
            np.interp(times, few, [f(t) for t in few.tolist()])
            for f in (lambda t: curve.funding.zero_rate(t) * t, curve.log_growth)
        ]
        lengths = np.maximum(-np.diff(times), 1e-14)
        rates, carries = (-np.diff(x) / lengths for x in logs)
        escrows = curve.escrow(early) * np.exp(logs[1][1:] - logs[1][-1]) * escrowed
        cash = np.where(
            np.arange(own) == own - 1, drops.get(early, 0.0) * (-1 if escrowed else 1), 0.0
        )
        implicit = np.where(np.arange(own) < 3, 1.0, 0.5)
        last = np.full(own, curve.escrow(expiry) * escrowed)
        rows.append(np.c_[lengths, rates, carries, implicit, cash, escrows, last])
    return np.ascontiguousarray(np.vstack(rows))


def premiums(
    curve: ForwardCurve, time: Array, strike: Array, call: Array, price: Array, work: float = _WORK
) -> Array:
    """Each under Black-Scholes, at the volatility that gives its American price.

    It is NaN where there is none, as for an option that is worth no more than exercise today.
    """
    found, side = np.full(price.size, np.nan), np.where(call, 1.0, -1.0)
    nodes = int(np.clip(np.sqrt(2 * work / max(price.size, 1) / 4), _LEAST_NODES, _MOST_NODES))
    spot = curve.asset.spot - curve.escrow(0.0) * curve.asset.escrowed
    is_alive = price > np.maximum(side * (curve.asset.spot - strike), 0.0) * (1 + 1e-9) + 1e-12
    for t in np.unique(time[is_alive]).tolist():
        own, steps = np.flatnonzero(is_alive & (time == t)), _steps(curve, t, nodes // 2)
        forward, discount = curve.forward(t), np.exp(-curve.funding.zero_rate(t) * t)
        k, root = np.log(strike[own] / forward), np.sqrt(t)
        vol = np.clip(
            np.nan_to_num(
                deviation_of_price(price[own] / discount, forward, strike[own], call[own]) / root,
                nan=0.3,
            ),
            0.01,
            5.0,
        )
        width = 5 * vol * root + abs(np.log(forward / spot)) + 0.5 * np.abs(k)
        before: tuple[Array, Array] | None = None
        for _ in range(12):
            values = np.empty((own.size, 2))
            _solve(
                spot,
                steps,
                np.ascontiguousarray(np.c_[strike[own], side[own], vol, width]),
                nodes // 2,
                values,
            )
            miss, found[own] = (
                price[own] - values[:, 0],
                np.maximum(values[:, 0] - values[:, 1], 0.0),
            )
            vega = (
                discount * np.sqrt(forward * strike[own]) * np.exp(log_vega(k, vol * root)) * root
            )
            if before is not None:
                secant = (values[:, 0] - before[1]) / (vol - before[0])
                vega = np.where(secant > 1e-3 * vega, secant, vega)
            # The premium is a small part of the price, so the volatility need not be exact.
            goes_on = np.abs(miss) * np.minimum(10 * found[own] / price[own], 1.0) > 2e-7 * spot
            move = np.clip(miss / np.maximum(vega, 1e-300), -0.4 * vol, vol)
            before, vol = (vol[goes_on], values[goes_on, 0]), (vol + move)[goes_on]
            own, k, width = own[goes_on], k[goes_on], width[goes_on]
            if not own.size:
                break
    return found
