"""
Toolkit: uncertain correlations
===============================

How far can a five-asset option's price move when its correlations are uncertain?
"""

import numpy as np

import mcframe as mc
from mcframe import sampling

NAMES = "ABCDE"
SPREAD = mc.Basket({"A": 1, "B": -1, "C": 1, "D": -1})


class KnockInSpread(mc.Product):
    """Pays (A - B + C - D - 5)+ in three months, if E is then above 105."""

    def cashflows(self, path):
        payoff = np.maximum(path.spot(SPREAD, 0.25) - 5, 0.0)
        yield 0.25, np.where(path.spot("E", 0.25) > 105, payoff, 0.0)


def price(correlation, paths=2**13):
    market = mc.Market(0.05, dict.fromkeys(NAMES, mc.Asset(100)), correlation)
    pricer = mc.MonteCarloPricer(market, dict.fromkeys(NAMES, mc.BlackScholes(0.2)))
    return pricer.price(KnockInSpread(), paths=paths)


estimate = np.eye(5)
estimate[np.triu_indices(5, 1)] = [
    *(-0.4682, -0.3034, -0.1774, 0.1602),
    *(-0.3297, 0.1381, -0.7272),
    *(-0.3273, 0.6106),
    -0.1442,
]
estimate = sampling.nearest_correlation(estimate + estimate.T - np.eye(5))
print("Every correlation -0.25:", price(-0.25, 2**16))
print("The estimated matrix:   ", price(estimate, 2**16))

# A singular matrix has no room to move both ways, so shrink the estimate towards independence.
beliefs = {
    "within 0.1 of the shrunk estimate": sampling.RandomCorrelationAround(
        0.8 * estimate + 0.2 * np.eye(5), spread=0.1
    ),
    "with the estimate's spectrum": sampling.RandomCorrelation(
        np.linalg.eigvalsh(estimate).clip(0)
    ),
}
for belief, law in beliefs.items():
    values = [price(matrix).value for matrix in law.sample(100, mc.Philox())]
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    print(f"100 matrices {belief}: from {low:.2f} to {high:.2f}, median {middle:.2f}")
