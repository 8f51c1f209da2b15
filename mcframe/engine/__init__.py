"""The time grid, the simulation of one block, and running blocks on workers. Internal."""
