"""Running a sampler to a budget, and the results."""
