"""The built-in trades and payoffs."""
