"""Trades on prices: equities, exchange rates and commodities."""
