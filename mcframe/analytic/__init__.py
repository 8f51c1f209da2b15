"""Closed forms and Fourier prices, for controls, calibration and tests."""

from mcframe.analytic.barriers import barrier
from mcframe.analytic.fourier import fourier_price, heston
from mcframe.analytic.implied import implied_vol
from mcframe.analytic.lognormal import black, black_scholes, geometric_asian, margrabe
from mcframe.analytic.lookbacks import lookback

__all__ = [
    "barrier",
    "black",
    "black_scholes",
    "fourier_price",
    "geometric_asian",
    "heston",
    "implied_vol",
    "lookback",
    "margrabe",
]
