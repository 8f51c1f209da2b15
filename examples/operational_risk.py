"""
Toolkit: operational risk
=========================

Capital for two cells of operational losses, under several kinds of dependence.
"""

from scipy import stats

import mcframe as mc
from mcframe import sampling

YEARS, LEVEL = 200_000, 0.999
source = mc.Philox(seed=1)

cells = {
    "fraud": sampling.CompoundPoisson(12.0, stats.lognorm(1.0, scale=0.1)),
    "system failures": sampling.CompoundPoisson(2.0, stats.lognorm(1.2, scale=0.3)),
}
annual = {name: cell.totals(1.0, YEARS, source.spawn(name)) for name, cell in cells.items()}


def report(name, losses):
    capital, shortfall = (
        sampling.quantile(losses, LEVEL),
        sampling.expected_shortfall(losses, LEVEL),
    )
    low, high = capital.interval
    print(
        f"{name:<16} 99.9% quantile {capital.value:5.1f} (95% interval {low:.1f} to {high:.1f}), "
        f"expected shortfall {shortfall.value:5.1f} +- {shortfall.stderr:.1f}"
    )


for name, losses in annual.items():
    report(name, losses)

# The copulas in the middle all have a Kendall's tau of 1/3, and differ in their tails.
# These intervals take each cell's simulated law as given; the lines above show its own error.
margins = [sampling.Empirical(losses) for losses in annual.values()]
copulas = {
    "independent": sampling.GaussianCopula(0.0),
    "Clayton": sampling.ClaytonCopula(1.0),
    "Gaussian": sampling.GaussianCopula(0.5),
    "Student": sampling.StudentCopula(0.5, 4),
    "Gumbel": sampling.GumbelCopula(1.5),
    "comonotone": sampling.GaussianCopula(1.0),
}
for name, copula in copulas.items():
    report(
        name, sampling.JointLaw(copula, margins).sample(YEARS, source.spawn("joint")).sum(axis=1)
    )
