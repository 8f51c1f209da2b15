"""Turns formulas and loops into machine code. Internal."""
