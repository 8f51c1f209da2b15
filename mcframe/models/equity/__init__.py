"""Diffusions for equities and exchange rates."""
