"""The Asian and the Heston call as one would write them in plain NumPy and in jitted JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

jax.config.update("jax_enable_x64", True)


def _summary(payoffs) -> tuple[float, float]:
    discounted = np.exp(-0.05) * np.asarray(payoffs)
    return discounted.mean(), discounted.std() / np.sqrt(discounted.size)


def numpy_asian(paths: int) -> tuple[float, float]:
    generator, dt, payoffs = np.random.default_rng(1), 1 / 73, []
    for _ in range(paths // 8192):
        spot, total = np.full(8192, 100.0), np.zeros(8192)
        for _ in range(73):
            spot *= np.exp(0.03 * dt + 0.2 * np.sqrt(dt) * generator.standard_normal(8192))
            total += spot
        payoffs.append(np.maximum(total / 73 - 100, 0))
    return _summary(payoffs)


@functools.partial(jax.jit, static_argnums=1)
def _jax_asian(key, paths):
    def step(carry, key):
        spot, total = carry
        spot = spot * jnp.exp(0.03 / 73 + 0.2 / 73**0.5 * jax.random.normal(key, (paths,)))
        return (spot, total + spot), None

    start = jnp.full(paths, 100.0), jnp.zeros(paths)
    (_, total), _ = jax.lax.scan(step, start, jax.random.split(key, 73))
    return jnp.maximum(total / 73 - 100, 0)


def jax_asian(paths: int) -> tuple[float, float]:
    return _summary(_jax_asian(jax.random.key(1), paths))


@functools.partial(jax.jit, static_argnums=(2, 3))
def jax_heston_payoffs(parameters, key, paths, steps):
    """Andersen's scheme with the martingale correction, in the paper's notation."""
    v0, kappa, theta, xi, rho = parameters
    dt = 1 / steps
    decay = jnp.exp(-kappa * dt)
    k2, k3 = dt / 2 * (kappa * rho / xi - 0.5) + rho / xi, dt / 2 * (1 - rho**2)
    big_a = k2 + k3 / 2

    def step(carry, key):
        x, v = carry
        zv, zx = jax.random.normal(key, (2, paths))
        m = theta + (v - theta) * decay
        psi = xi**2 * (1 - decay) / kappa * (v * decay + theta * (1 - decay) / 2) / m**2
        low, high = jnp.minimum(psi, 1.5), jnp.maximum(psi, 1.5)
        b2 = 2 / low - 1 + jnp.sqrt(2 / low * (2 / low - 1))
        a, p = m / (1 + b2), (high - 1) / (high + 1)
        beta = (1 - p) / m
        tail = jnp.maximum(jnp.log((1 - p) / ndtr(-zv)), 0) / beta
        v_next = jnp.where(psi <= 1.5, a * (jnp.sqrt(b2) + zv) ** 2, tail)
        log_m = jnp.where(
            psi <= 1.5,
            big_a * b2 * a / (1 - 2 * big_a * a) - jnp.log(1 - 2 * big_a * a) / 2,
            jnp.log(p + beta * (1 - p) / (beta - big_a)),
        )
        x = x + 0.05 * dt - log_m - k3 * v / 2 + k2 * v_next + jnp.sqrt(k3 * (v + v_next)) * zx
        return (x, v_next), None

    start = jnp.full(paths, np.log(100.0)), jnp.full(paths, v0)
    (x, _), _ = jax.lax.scan(step, start, jax.random.split(key, steps))
    return jnp.maximum(jnp.exp(x) - 100, 0)


def jax_heston(model, paths: int, steps: int) -> tuple[float, float]:
    parameters = model.v0, model.kappa, model.theta, model.vol_of_vol, model.rho
    return _summary(jax_heston_payoffs(parameters, jax.random.key(1), paths, steps))


def _jax_note(spots, vols, key, paths):
    """Steps are ramps of 1%, so that the gradient sees them."""
    root = jnp.linalg.cholesky(0.6 + 0.4 * jnp.eye(3))

    def ramp(x):
        return jnp.clip(0.5 + 50 * x, 0, 1)

    def day(carry, key):
        x, lowest = carry
        shocks = root @ jax.random.normal(key, (3, paths))
        x = x + ((0.01 - vols**2 / 2) / 252)[:, None] + (vols / 252**0.5)[:, None] * shocks
        return (x, jnp.minimum(lowest, x.min(axis=0))), None

    @jax.checkpoint
    def quarter(carry, terms):
        (x, lowest, alive, owed, value), (key, t) = carry, terms
        (x, lowest), _ = jax.lax.scan(day, (x, lowest), jax.random.split(key, 63))
        worst = jnp.exp(x.min(axis=0))
        called, earns, owed = ramp(worst - 1), ramp(worst - 0.7), owed + 2.5
        value += jnp.exp(-0.03 * t) * alive * (owed * earns + 100 * called)
        return (x, lowest, alive * (1 - called), owed * (1 - earns), value), None

    ones = jnp.ones(paths)
    start = jnp.log(spots / 100)[:, None] * ones, ones, ones, 0 * ones, 0 * ones
    quarters = jax.random.split(key, 12), jnp.arange(1, 13) / 4
    (x, lowest, alive, _, value), _ = jax.lax.scan(quarter, start, quarters)
    loss = ramp(0.6 - jnp.exp(lowest)) * (1 - jnp.exp(x.min(axis=0)))
    return jnp.mean(value + 100 * jnp.exp(-0.09) * alive * (1 - loss))


_note_price = jax.jit(_jax_note, static_argnums=3)
_note_greeks = jax.jit(jax.grad(_jax_note, (0, 1)), static_argnums=3)


def jax_note(paths: int, greeks: bool = False):
    """The flat desk note's price, or its deltas and vegas."""
    run = _note_greeks if greeks else _note_price
    return jax.block_until_ready(
        run(jnp.full(3, 100.0), jnp.full(3, 0.25), jax.random.key(1), paths)
    )
