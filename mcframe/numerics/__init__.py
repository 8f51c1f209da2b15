"""Special functions, running moments and matrix roots. Internal."""
