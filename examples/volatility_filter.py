"""
Toolkit: a hidden volatility
============================

Recover a hidden stochastic volatility from daily returns with particle filters.
"""

import attrs
import numpy as np

import mcframe as mc
from mcframe import sampling

DAYS, PERSISTENCE, VOL_OF_LOG_VOL = 500, 0.98, 0.08
DAILY_VOL = 0.2 / np.sqrt(252)
source = mc.Philox(seed=2)

# The hidden state is the log of the volatility over its typical level.
model = sampling.Varma(ar=[PERSISTENCE], covariance=VOL_OF_LOG_VOL**2)
hidden = model.sample(DAYS, 1, source.spawn("volatility")).ravel()
returns = DAILY_VOL * np.exp(hidden) * source.spawn("returns").quantiles(range(DAYS), range(1))[0]


def log_likelihood(t, x, y):
    vol = DAILY_VOL * np.exp(x)
    return -np.log(np.sqrt(2 * np.pi) * vol) - 0.5 * (y / vol) ** 2


bootstrap = sampling.ParticleFilter(
    initial=lambda z: VOL_OF_LOG_VOL / np.sqrt(1 - PERSISTENCE**2) * z,
    transition=lambda t, x, z: PERSISTENCE * x + VOL_OF_LOG_VOL * z,
    log_likelihood=log_likelihood,
)
filters = {
    "no resampling": attrs.evolve(bootstrap, resample_below=0),
    "bootstrap": bootstrap,
    "auxiliary": attrs.evolve(
        bootstrap, look_ahead=lambda t, x, y: log_likelihood(t, PERSISTENCE * x + VOL_OF_LOG_VOL, y)
    ),
    "regularised": attrs.evolve(bootstrap, regularise=True),
}
print(f"A constant volatility misses its log by {np.sqrt(np.mean(hidden**2)):.3f}.")
for name, particle_filter in filters.items():
    found = particle_filter.run(returns, 2000, source.spawn("particles"))
    print(
        f"{name:<14} error {np.sqrt(np.mean((found.mean - hidden) ** 2)):.3f}, log likelihood "
        f"{found.log_likelihood:.1f}, {found.effective_sample_size[-1]:.0f} effective particles"
    )
