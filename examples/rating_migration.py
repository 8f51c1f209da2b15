"""
Toolkit: rating migration
=========================

Five-year losses of a bond portfolio whose ratings move together.
"""

import numpy as np

import mcframe as mc
from mcframe import sampling

# Illustrative one-year moves between A, BBB, BB, B and default.
TRANSITION = np.array(
    [
        [0.930, 0.060, 0.007, 0.002, 0.001],
        [0.045, 0.895, 0.045, 0.012, 0.003],
        [0.004, 0.065, 0.840, 0.076, 0.015],
        [0.001, 0.004, 0.065, 0.870, 0.060],
        [0.000, 0.000, 0.000, 0.000, 1.000],
    ]
)
VALUE = np.array([102.0, 100.0, 94.0, 85.0, 40.0])
RATINGS = [0] * 5 + [1] * 8 + [2] * 5 + [3] * 2
YEARS, PATHS, BONDS = 5, 20_000, len(RATINGS)

exact = VALUE[RATINGS] - np.linalg.matrix_power(TRANSITION, YEARS)[RATINGS] @ VALUE
print(f"The expected loss is {exact.sum():.1f}, whatever the copula.")

copulas = {
    "independent": None,
    "Gaussian": sampling.GaussianCopula(0.31, dimension=BONDS),
    "Gumbel": sampling.GumbelCopula(1.25, dimension=BONDS),  # The same Kendall's tau, 0.2.
}
for name, copula in copulas.items():
    states = sampling.MarkovChains(TRANSITION, copula).sample(RATINGS, YEARS, PATHS, mc.Philox())
    losses = (VALUE[states[:, 0]] - VALUE[states[:, -1]]).sum(axis=1)
    risk, shortfall = sampling.quantile(losses, 0.99), sampling.expected_shortfall(losses, 0.99)
    print(
        f"{name:<12} mean {losses.mean():5.1f}, 99% quantile {risk.value:4.0f} +- "
        f"{risk.stderr:.0f}, expected shortfall {shortfall.value:4.0f} +- {shortfall.stderr:.0f}"
    )
