"""Fitting models to option quotes, and the reports on quotes and fits."""

from mcframe.calibration.outcome import Calibration
from mcframe.calibration.rates import RateFitReport
from mcframe.market.arbitrage import Arbitrage
from mcframe.market.fit_report import FitReport
from mcframe.market.quotes import DroppedQuote

__all__ = ["Arbitrage", "Calibration", "DroppedQuote", "FitReport", "RateFitReport"]
