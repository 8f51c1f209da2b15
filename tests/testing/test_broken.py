"""Each check catches a class with the mistake that it is there for."""

import functools
import math

import attrs
import numpy as np
import pytest
from scipy.special import ndtri

import mcframe as mc
from mcframe import testing
from mcframe.randomness.noise import HeldNoise
from tests.support import CALL
from tests.testing.built_ins import ONE

RNG = np.random.default_rng(0)


def variant(base, *arguments, **members):
    """An instance of a sound class with some members replaced."""
    return type(f"Broken{base.__name__}", (base,), members)(*arguments)


@attrs.frozen
class LogModel(mc.Model):
    vol: float = 0.2
    extra: object = None
    positive = True

    def default_scheme(self):
        return mc.Exact(steps_per_year=20)

    def initial_state(self, market):
        return np.log(market.spot)

    def price(self, t, x, market):
        return np.exp(x)

    def with_price(self, t, x, price, market):
        return np.log(price)

    def price_volatility(self, t, x, market):
        return self.vol * np.exp(x)

    def move(self, step):
        return (step.market.carry - self.vol**2 / 2) * step.dt + self.vol * step.dw(0)

    def exact_step(self, x, step):
        return x + self.move(step)


def in_place(self, x, step):
    x += self.move(step)
    return x


def counting(self, x, step):
    self.extra.append(1)
    return x + self.move(step)


def own_forward(self, x, step):
    carry = np.mean(step.market.carry) if np.ndim(step.market.carry) else step.market.carry
    return x + self.move(step.with_carry(carry))


@attrs.frozen
class Normal(mc.DiffusionModel):
    vol: float

    def drift(self, t, x, market):
        return market.carry * x

    def diffusion(self, t, x, market):
        return self.vol


def log_model(*arguments, **members):
    return variant(LogModel, *arguments, **members)


def stepping(step):
    return log_model(exact_step=step)


MODELS = [
    ("runs", stepping(lambda m, x, s: x + math.exp(s.dw(0)))),
    ("repeats", stepping(lambda m, x, s: x + m.move(s) + (x.size > 9) * RNG.random())),
    ("repeats", log_model(0.2, [], exact_step=counting)),
    ("blocks", stepping(lambda m, x, s: x + m.move(s) - (x.size > 9) * np.mean(s.dw(0)))),
    ("pickling", LogModel(0.2, lambda: 0)),
    ("no_mutation", stepping(in_place)),
    ("bind", log_model(bind=lambda m, market, asset: attrs.evolve(m, vol=1.1 * m.vol))),
    ("price_volatility", log_model(price_volatility=lambda m, t, x, market: m.vol)),
    ("martingale", stepping(lambda m, x, s: x + s.market.carry * s.dt + m.vol * s.dw(0))),
    ("martingale", stepping(lambda m, x, s: x + m.move(s.with_carry(0.04)))),
    ("random_rates", stepping(own_forward)),
    ("with_price", log_model(with_price=lambda m, t, x, price, market: price)),
    ("attributes", variant(Normal, 60.0, positive=True)),
    ("attributes", variant(Normal, 10.0, lognormal=True)),
]


@attrs.frozen
class DriftlessRate(mc.ShortRateDiffusion):
    vol: float = 0.01

    def drift(self, t, r, market):
        return 0.0

    def diffusion(self, t, r, market):
        return self.vol

    def bond(self, t, maturity, state):
        return np.exp(-state[0] * (maturity - t) + self.vol**2 * (maturity - t) ** 3 / 6)


MODELS += [
    ("curve", variant(DriftlessRate, bind=lambda m, market, asset: m)),
    ("accrued", variant(DriftlessRate, accrued=lambda m, t, state: 0.9 * state[1])),
    ("bond", variant(DriftlessRate, 0.03, bond=lambda m, t, end, x: np.exp(-x[0] * (end - t)))),
]


@attrs.frozen
class MyEuler(mc.Discretization):
    steps_per_year: float = 16
    strong_order = 0.5

    def step(self, model, x, step):
        t, market = step.start, step.market
        return x + model.drift(t, x, market) * step.dt + model.diffusion(t, x, market) * step.dw(0)


def stratonovich(self, model, x, step):
    return (MyEuler.step(self, model, MyEuler.step(self, model, x, step), step) + x) / 2


def scaling_normals(self, model, x, step):
    moved = MyEuler.step(self, model, x, step)
    step.normals[0] *= math.sqrt(step.dt)
    return moved


SCHEMES = [
    ("limit", variant(MyEuler, step=stratonovich)),
    ("weak_order", variant(MyEuler, weak_order=2.0)),
    ("weak_order", variant(MyEuler, weak_order=math.inf)),
    ("strong_order", variant(MyEuler, strong_order=1.0)),
    ("no_mutation", variant(MyEuler, step=scaling_normals)),
]


@attrs.frozen
class Average(mc.Product):
    def cashflows(self, path):
        yield 1.0, np.maximum(path.spot("A", 0.5) + path.spot("A", 1.0) - 200, 0.0)


def paying(amount, when=1.0):
    return variant(Average, cashflows=lambda self, path: [(when, amount(path))])


def spot(path):
    return path.spot("A", 1.0)


def subtracting(path):
    s = spot(path)
    s -= 100
    return s


PRODUCTS = [
    ("runs", paying(subtracting)),
    ("runs", paying(lambda path: 1.0, when=-1.0)),
    ("repeats", paying(lambda path: spot(path) + (path.size > 9) * RNG.random())),
    ("blocks", paying(lambda path: spot(path) / path.size)),
    ("pickling", mc.European("A", lambda s: s, 1.0)),
    ("no_foresight", paying(spot, when=0.5)),
    ("extreme_paths", paying(lambda path: np.sqrt(spot(path) - 40))),
    ("adjoints", paying(lambda path: np.clip(1e7 * (spot(path) - 100), 0, 1))),
]


@attrs.frozen
class MySource(mc.RandomSource):
    seed: int = 0

    def uniforms(self, paths, dimensions):
        return mc.Philox(self.seed).uniforms(paths, dimensions)


def drawing(uniforms, **members):
    def draw(self, paths, dimensions):
        return uniforms(functools.partial(MySource.uniforms, self), paths, dimensions)

    return variant(MySource, uniforms=draw, **members)


def moved(indices, by):
    return range(indices.start + by, indices.stop + by)


def in_pairs(draw, paths, dimensions):
    """Two replicates that are one."""
    return draw(range(paths.stop), dimensions)[:, np.array(paths) // 2]


SOURCES = [
    ("runs", drawing(lambda draw, p, d: draw(p, d).T)),
    ("repeats", drawing(lambda draw, p, d: RNG.random((len(d), len(p))))),
    ("blocks", drawing(lambda draw, p, d: draw(range(len(p)), d))),
    ("dimensions", drawing(lambda draw, p, d: draw(p, range(len(d))))),
    ("range", drawing(lambda draw, p, d: np.floor(draw(p, d) * 2**12) / 2**12)),
    ("fresh_arrays", variant(MySource, uniforms=functools.cache(MySource.uniforms))),
    ("quantiles", variant(MySource, quantiles=lambda s, p, d: mc.Philox(7).quantiles(p, d))),
    ("balance", variant(MySource, balanced=lambda s, paths: paths // 2 * 2)),
    ("uniformity", drawing(lambda draw, p, d: draw(p, d) ** 1.1)),
    ("independence", drawing(lambda draw, p, d: draw(p, range(d.start % 2**32, 2**32)[: len(d)]))),
    ("independence", drawing(lambda _, p, d: np.vstack([_(moved(p, k % 9), range(1)) for k in d]))),
    ("spawn", variant(MySource, uniforms=lambda s, p, d: mc.Philox().uniforms(p, d))),
    ("error_bar", variant(MySource, uniforms=lambda s, p, d: mc.Sobol(s.seed).uniforms(p, d))),
    ("error_bar", drawing(in_pairs, low_discrepancy=True, replicates=2)),
]


def mapping(normals):
    return variant(mc.Transform, normals=lambda self, source, p, d: normals(source, p, d))


def standardised(source, paths, dimensions):
    z = source.quantiles(paths, dimensions)
    return z - z.mean(axis=1, keepdims=True)


def same_size(source, paths, dimensions):
    signs = np.sign(source.quantiles(paths, dimensions))
    return signs * np.abs(source.quantiles(paths, range(1)))


TRANSFORMS = [
    ("runs", mapping(lambda s, p, d: s.quantiles(p, d).astype(np.float32))),
    ("blocks", mapping(standardised)),
    ("dimensions", mapping(lambda s, p, d: s.quantiles(p, range(len(d))))),
    ("own_uniforms", mapping(lambda s, p, d: s.quantiles(p, moved(d, 2)))),
    ("normality", mapping(lambda s, p, d: np.clip(s.quantiles(p, d), -3, 3) * 0.99)),
    ("independence", mapping(same_size)),
    ("low_discrepancy", mapping(lambda s, p, d: ndtri(s.uniforms(p, d) * 100003 % 1))),
]


@attrs.frozen
class Changed(mc.Sampler):
    problem: mc.Problem
    change: object

    def sample(self, noise):
        return self.change(self.problem, noise)


def sampling(change):
    return variant(mc.Estimator, sampler=lambda self, problem, runner: Changed(problem, change))


def with_normals(problem, noise, change):
    return problem.sample(HeldNoise(noise, change(noise.normals(range(problem.dimensions)))))


def mirrored_neighbours(problem, noise):
    def mirror(z):
        return np.where(np.arange(z.shape[1]) % 2, -np.roll(z, 1, axis=1), z)

    return with_normals(problem, noise, mirror)


def repeated(problem, noise):
    return np.repeat(problem.sample(noise), 8, axis=1)[:, : noise.size]


def negated_in_place(problem, noise):
    return with_normals(problem, noise, lambda z: np.negative(z, out=z))


def first_trade(problem, noise):
    return problem.sample(noise)[[0] * problem.outputs]


def reordered(problem, noise):
    """Harmless for independent paths, but it mixes Sobol's replicates."""
    samples = problem.sample(noise)
    return samples[:, np.argsort(samples[0])]


class Halved(HeldNoise):
    def uniforms(self, dimensions):
        return self.inner.uniforms(dimensions) / 2


ESTIMATORS = [
    ("blocks", sampling(mirrored_neighbours)),
    ("pickling", sampling(lambda problem, noise: problem.sample(noise))),
    ("no_mutation", sampling(negated_in_place)),
    ("mean", sampling(lambda problem, noise: with_normals(problem, noise, lambda z: z + 0.05))),
    ("error_bar", sampling(repeated)),
    ("portfolio", sampling(first_trade)),
    ("low_discrepancy", sampling(reordered)),
    ("uniforms", sampling(lambda p, noise: p.sample(Halved(noise, np.empty((0, noise.size)))))),
]

BROKEN = [*MODELS, *SCHEMES, *PRODUCTS, *SOURCES, *TRANSFORMS, *ESTIMATORS]
KINDS = mc.Model, mc.Discretization, mc.Product, mc.RandomSource, mc.Transform, mc.Estimator


def cases_of(component):
    arguments = [ONE] if isinstance(component, mc.Product) else []
    return {case.__name__.split("-")[1]: case for case in testing.cases(component, *arguments)}


def kind_of(component):
    return next(kind for kind in KINDS if isinstance(component, kind)).__name__


@pytest.mark.parametrize(
    ("name", "component"), BROKEN, ids=[f"{kind_of(x)}-{name}" for name, x in BROKEN]
)
def test_is_caught(name, component):
    with pytest.raises(testing.ConformanceError) as caught:
        cases_of(component)[name]()
    # Only a class that cannot run at all, or writes to read-only arrays, may raise.
    assert name in ("runs", "no_mutation") or caught.value.__cause__ is None
    assert list(caught.value.failures) == [name]


def test_every_check_has_a_broken_class():
    shared = {"runs", "repeats", "blocks", "pickling", "adjoints"}
    shared |= {"vega", "correlation", "characteristic"}  # These are in test_catches.py.
    for _, component in BROKEN:
        caught = {name for name, x in BROKEN if kind_of(x) == kind_of(component)}
        assert set(cases_of(component)) - shared <= caught


def test_the_classes_are_sound_before_they_are_broken():
    assert list(testing.check_model(LogModel()).skipped) == ["characteristic"]
    assert list(testing.check_model(DriftlessRate(0.03)).skipped) == ["curve"]
    assert not testing.check_discretization(MyEuler()).skipped
    assert not testing.check_product(Average(), ONE).skipped
    assert not testing.check_source(MySource()).skipped


def test_all_failures_are_reported_with_what_to_fix():
    model = log_model(
        exact_step=lambda m, x, s: x + s.market.carry * s.dt + m.vol * s.dw(0),
        price_volatility=lambda m, t, x, market: m.vol,
    )
    with pytest.raises(AssertionError, match=r"(?s)fails 3 checks.*price units.*vol\*\*2 / 2"):
        testing.check_model(model)


def test_a_class_that_cannot_run_gets_one_message():
    with pytest.raises(testing.ConformanceError, match="unknown asset 'A'") as caught:
        testing.check_product(CALL, mc.MonteCarloPricer(mc.Market(0.0), {}))
    assert list(caught.value.failures) == ["runs"]
