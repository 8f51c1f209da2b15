"""Discount factors from the coupons of bonds that trade at par."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mcframe.errors import InputError


def par_factors(
    bonds: Sequence[tuple[float, float]], frequency: int
) -> tuple[list[float], list[float]]:
    """The maturities and their discount factors, from (maturity, yield) pairs in order."""
    from scipy.optimize import brentq

    ends, logs = [0.0], [0.0]
    for maturity, rate in bonds:
        times = maturity - np.arange(math.ceil(maturity * frequency - 1e-9))[::-1] / frequency
        flows = rate * np.diff(times, prepend=0.0) + (times == maturity)

        def excess(log: float, times: np.ndarray = times, flows: np.ndarray = flows) -> float:
            return float(flows @ np.exp(np.interp(times, [*ends, times[-1]], [*logs, log]))) - 1.0

        if excess(-40.0) * excess(10.0) >= 0:
            raise InputError(
                f"no curve fits the par yield {rate:g} at {maturity:g} years: on the shorter "
                "bonds' curve its coupons alone are worth more than par"
            )
        logs.append(brentq(excess, -40.0, 10.0, xtol=1e-15, rtol=1e-15))
        ends.append(maturity)
    return ends[1:], np.exp(logs[1:]).tolist()
