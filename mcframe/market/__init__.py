"""Curves, assets, correlations, dates and volatility surfaces."""
