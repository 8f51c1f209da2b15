"""Trades on interest rates."""
