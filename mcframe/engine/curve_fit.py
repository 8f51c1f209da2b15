"""Notice a user's short rate that neither fits the market's curve nor refuses it."""

from __future__ import annotations

import itertools

import numpy as np

from mcframe.contracts.dry_run import title
from mcframe.engine.price_shock import is_built_in
from mcframe.engine.risk_factor import RiskFactor
from mcframe.market.market import Market
from mcframe.overrides import overridden
from mcframe.randomness.philox import Philox
from mcframe.validation import warn

_PAIRS, _DEVIATIONS, _SLACK_A_YEAR = 64, 4.0, 2e-4


def warn_if_curve_is_missed(rate: RiskFactor, market: Market) -> None:
    """By a few mirrored paths. One that defines ``bind`` has had its look at the curve."""
    model, end = rate.model, rate.times[-1]
    if is_built_in(model) or market.discount_curve.is_flat or overridden(type(model), "bind"):
        return
    source, dimensions, state = Philox(2**53), itertools.count(), rate.start(2 * _PAIRS)

    def uniform(_: int) -> np.ndarray:
        first = next(dimensions)
        return np.tile(source.uniforms(range(_PAIRS), range(first, first + 1))[0], 2)

    for index in range(len(rate.times) - 1):
        own = (next(dimensions) for _ in range(rate.factors))
        draws = (source.quantiles(range(_PAIRS), range(k, k + 1))[0] for k in own)
        step = rate.step(index, state, [np.r_[z, -z] for z in draws], uniform, None)
        state = rate.jump(rate.advance(state, step), step)
    accrued = model.accrued(end, state) + np.zeros(2 * _PAIRS)  # type: ignore[attr-defined]
    bonds, quoted = np.exp(-accrued).reshape(2, -1).mean(axis=0), market.discount(end)
    allowed = _DEVIATIONS * bonds.std() / _PAIRS**0.5 + _SLACK_A_YEAR * end * quoted
    if abs(bonds.mean() - quoted) > allowed:
        warn(
            f"{title(model)} does not reprice Market.rate: its bond to time {end:g} is about "
            f"{bonds.mean():.3f}, and the curve's is {quoted:.3f}. Fit it in bind(), or read the "
            "step's forward rate from market.forward; if it makes its own curve, give one number"
        )
