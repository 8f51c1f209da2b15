"""Closed forms and Fourier prices, for controls, calibration and tests."""

from mcframe.analytic.fourier import heston
from mcframe.analytic.lognormal import black, black_scholes, geometric_asian, margrabe

__all__ = ["black", "black_scholes", "geometric_asian", "heston", "margrabe"]
