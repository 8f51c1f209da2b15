"""Trades, underlyings and payoffs."""
