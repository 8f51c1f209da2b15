"""The cost of all first-order Greeks by adjoint, in prices, on one thread."""

from collections.abc import Iterator

import attrs
import jax
import numpy as np

import mcframe as mc
from benchmarks import array_peers, cases
from benchmarks.harness import Row, race


def _multiple(name, pricer, product, paths, at_most=None, inputs=None) -> Row:
    def greeks():
        return pricer.greeks(product, method=mc.Adjoint(), paths=paths, inputs=inputs)

    seconds = race({"price": lambda: pricer.price(product, paths=paths), "greeks": greeks})
    detail = f"{len(greeks().sensitivities)} inputs, {seconds['greeks']:.2f} s on {paths:,} paths"
    return Row(name, seconds["greeks"] / seconds["price"], at_most=at_most, detail=detail)


def _jax_heston(paths: int) -> Row:
    def price(parameters):
        return array_peers.jax_heston_payoffs(parameters, jax.random.key(1), paths, 64).mean()

    parameters, gradient = attrs.astuple(cases.HESTON), jax.jit(jax.grad(price))
    entries = {"price": jax.jit(price), "greeks": gradient}
    seconds = race(
        {k: lambda f=f: jax.block_until_ready(f(parameters)) for k, f in entries.items()}, 3
    )
    detail = f"5 inputs, {seconds['greeks']:.2f} s on {paths:,} paths, all cores"
    return Row(
        "Heston by jax.grad, in JAX's prices", seconds["greeks"] / seconds["price"], detail=detail
    )


def run() -> Iterator[Row]:
    for buckets in (1, 10, 73):
        vols = {k / buckets: 0.2 + 0.02 * k / buckets for k in range(1, buckets + 1)}
        vols = {np.ceil(t * 73 - 1e-9) / 73: vol for t, vol in vols.items()}
        pricer = cases.philox_pricer(mc.BlackScholes(vols))
        yield _multiple(f"Asian, {buckets} volatility bucket(s)", pricer, cases.ASIAN, 2**19, 4.5)
    for assets in (2, 10, 20):
        pricer, call = cases.basket_pricer(assets), cases.basket_call(assets)
        yield _multiple(f"Basket of {assets}", pricer, call, 2**21, 5)
    heston = cases.philox_pricer(cases.HESTON, discretization=mc.QuadraticExponential(64))
    yield _multiple("Heston, 64 steps", heston, cases.CALL, 2**17)
    yield _jax_heston(2**17)
