"""Trades on defaults."""
