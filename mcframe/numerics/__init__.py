"""Compiled helpers, running moments and matrix roots. Internal."""
