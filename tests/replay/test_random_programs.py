"""Random payoffs and coefficients: the replay equals the arrays, and its adjoint a bump."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import special

import mcframe as mc
from mcframe.randomness.noise import SourceNoise

# Each keeps values of about 1 at about 1.
UNARY = {
    "exp": lambda x: np.exp(-x * x),
    "log": lambda x: np.log(1 + x * x),
    "sqrt": lambda x: np.sqrt(1 + x * x),
    "power": lambda x: (1 + x * x) ** 0.37,
    "tanh": np.tanh,
    "sin": np.sin,
    "ndtr": special.ndtr,
    "log1p": lambda x: np.log1p(np.square(x)),
    "abs": lambda x: np.abs(x - 0.93),
    "clip": lambda x: np.clip(x, 0.81, 1.23),
    "interp": lambda x: np.interp(x, [0.0, 0.77, 1.13, 3.0], [0.2, 1.0, 0.5, 2.0]),
    "negative": lambda x: 2 - x,
}
BINARY = {
    "add": lambda x, y: 0.5 * (x + y),
    "subtract": lambda x, y: 1 + x - y,
    "multiply": lambda x, y: x * y,
    "divide": lambda x, y: x / (1 + y * y),
    "maximum": lambda x, y: np.maximum(x, y + 0.011),
    "minimum": lambda x, y: np.minimum(x, y + 0.013),
    "hypot": lambda x, y: np.hypot(x, y + 3),
    "mean": lambda x, y: np.mean(np.stack([x + 0 * y, y + 0 * x]), axis=0),
}
TREES = st.recursive(
    st.integers(0, 2),
    lambda trees: (
        st.tuples(st.sampled_from(list(UNARY)), trees)
        | st.tuples(st.sampled_from(list(BINARY)), trees, trees)
    ),
    max_leaves=6,
)


def evaluate(tree, leaves):
    if not isinstance(tree, tuple):
        return leaves[int(tree)]
    return {**UNARY, **BINARY}[tree[0]](*(evaluate(part, leaves) for part in tree[1:]))


@attrs.frozen
class RandomModel(mc.DiffusionModel):
    vol: float
    shape: float
    tree: tuple = attrs.field(metadata={"parameter": False})

    def drift(self, t, x, market):
        return market.carry * x

    def diffusion(self, t, x, market):
        return x * self.vol * (1 + 0.3 * np.tanh(evaluate(self.tree, [x / 100, self.shape, 1 + t])))


@attrs.frozen
class RandomProduct(mc.Product):
    tree: tuple

    def cashflows(self, path):
        leaves = [path.spot(name, t) / 100 for name, t in (("A", 0.5), ("B", 1.0), ("A", 1.0))]
        yield 1.0, evaluate(self.tree, leaves) + leaves[1] * leaves[2]


def pricer_for(tree, source):
    market = mc.Market(0.03, {"A": mc.Asset(100, 0.01), "B": mc.Asset(90)}, correlation=0.4)
    models = {"A": RandomModel(0.2, 0.9, tree), "B": mc.BlackScholes(0.3)}
    return mc.MonteCarloPricer(market, models, discretization=mc.Euler(10), source=source)


@settings(max_examples=40)
@given(TREES, TREES, st.sampled_from([mc.Philox(3), mc.Sobol(3), mc.PCG64(3)]))
def test_the_replay_equals_the_array_run(coefficient, payoff, source):
    pricer = pricer_for(coefficient, source)
    problem = pricer._problem(RandomProduct(payoff), 2**20)
    noise = SourceNoise(source, pricer.transform, range(1024, 2048))
    assert problem.replay is not None, problem._recorded
    np.testing.assert_allclose(problem.replay.sample(noise), problem.on_arrays(noise), 1e-9, 1e-11)


@given(TREES, TREES)
def test_the_adjoint_equals_a_bump(coefficient, payoff):
    pricer, product = pricer_for(coefficient, mc.Philox(3)), RandomProduct(payoff)
    adjoint = pricer.greeks(product, method=mc.Adjoint(), paths=512).sensitivities
    sizes = dict.fromkeys(adjoint, 1e-7)
    bumped = pricer.greeks(product, method=mc.Bump(sizes=sizes), paths=512).sensitivities
    assert {"A.spot", "A.vol", "A.shape", "B.vol", "rate", "correlation[A, B]"} <= set(adjoint)
    for name, result in adjoint.items():
        assert result.value == pytest.approx(bumped[name].value, rel=1e-4, abs=1e-6), name
