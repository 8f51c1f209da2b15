"""Options on rates: by a quoted volatility, and in closed form under each model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcframe.analytic.lognormal import black
from mcframe.arrays import Array
from mcframe.contracts.floating import Bonds
from mcframe.dynamics.step import AssetView
from mcframe.market.market import Market
from mcframe.products.rates.swaps import RateOption

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


def worth(market: Market, bonds: Bonds) -> float:
    return float(sum(x * market.discount(t) for t, x in bonds.items()))


def bachelier(gain: Array, deviation: Array) -> Array:
    from scipy.special import ndtr

    d = gain / np.maximum(deviation, 1e-100)
    return gain * ndtr(d) + deviation * np.exp(-0.5 * np.minimum(d * d, 1e4)) / math.sqrt(
        2 * math.pi
    )  # type: ignore[no-any-return]


def _gaussian(factors: Any, market: Market, option: RateOption) -> float:
    """Exact along the direction in which the value moves most, and by quadrature across it."""
    from scipy.special import ndtr

    ends = sorted({*option.floating, *option.annuity})
    held = [option.floating.get(t, 0.0) - option.strike * option.annuity.get(t, 0.0) for t in ends]
    values = option.sign * np.array(held) * [market.discount(t) for t in ends]
    loadings = factors.log_bond_loadings(option.expiry, option.until, ends)
    loadings = loadings - loadings[0]  # With the first bond as numeraire, a caplet has one normal.
    main = values @ loadings
    if (size := np.linalg.norm(main)) < 1e-14 * np.abs(values).max():
        return max(float(values.sum()), 0.0)
    along = loadings @ main / size
    left, sizes, _ = np.linalg.svd(loadings - np.outer(along, main / size), full_matrices=False)
    across = left[:, 0] * sizes[0]
    terms = values * np.exp(np.outer(_NODES, across) - 0.5 * (along * along + across * across))
    z = np.zeros(_NODES.size)
    for _ in range(40):  # Newton's method for where the value turns positive.
        grown = terms * np.exp(np.outer(z, along))
        step = np.clip(grown.sum(axis=1) / np.maximum(grown @ along, 1e-300), -2.0, 2.0)
        before, z = z, np.clip(z - step, -12.0, 12.0)
        if np.abs(z - before).max() < 1e-9:
            break
    means = (terms * np.exp(0.5 * along * along) * ndtr(along - z[:, None])).sum(axis=1)
    return float(means @ _WEIGHTS / _WEIGHTS.sum())


def _frozen_weights(model: Any, market: Market, option: RateOption) -> float:
    """The swap rate as displaced lognormal, with today's weights on the forwards."""
    units, *levels = model.initial_state(AssetView(0.0, 0.0, 0.0))
    nudges = 1.0 + 1e-6 * np.c_[np.zeros(len(levels)), np.eye(len(levels))]
    state, t = (units, *(np.array(levels)[:, None] * nudges)), option.expiry
    floating, annuity = (
        sum(
            x * bond
            for x, bond in zip(bonds.values(), model.bonds(t, list(bonds), state), strict=True)
        )
        for bonds in (option.floating, option.annuity)
    )
    rates = floating / annuity + np.zeros(nudges.shape[1])
    slopes, rate = (rates[1:] - rates[0]) / 1e-6, rates[0]
    # A spread over the curve is certain, so it adds to the displacement.
    level, sign = max(slopes.sum(), 1e-12), option.sign
    variance, strike = (
        slopes @ model.covariance(t) @ slopes / level**2,
        level + option.strike - rate,
    )
    value = (
        black(forward=level, strike=strike, variance=variance, call=sign > 0)
        if strike > 0
        else max(sign * (level - strike), 0.0)
    )
    return worth(market, option.annuity) * float(value)


def has_formula(bound: Any) -> bool:
    return hasattr(bound, "gaussian") or hasattr(bound, "covariance")


def model_price(bound: Any, market: Market, option: RateOption) -> float:
    if hasattr(bound, "gaussian"):
        return _gaussian(bound.gaussian, market, option)
    return _frozen_weights(bound, market, option)
