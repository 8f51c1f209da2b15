"""What many tests share. The base case is S = K = 100, r = 5%, vol 20%, T = 1."""

import ast
import json
import pathlib
import re

import attrs
import numpy as np
import pytest

import mcframe as mc

ROOT = pathlib.Path(__file__).parents[1]
BASE_CALL_VALUE = 10.450583572185565
CALL = mc.European("A", mc.Call(100), 1.0)


def one_asset(model=None, *, spot=100, rate=0.05, dividend_yield=0.0, fixings=None, **options):
    """A pricer for the asset "A". ``options`` go to the pricer."""
    asset = mc.Asset(spot, dividend_yield)
    market = mc.Market(rate, {"A": asset}, fixings=fixings and {"A": fixings})
    return mc.MonteCarloPricer(market, {"A": model or mc.BlackScholes(0.2)}, **options)


def several_assets(spots, vols, correlation, *, rate=0.05, dividend_yields=None, **options):
    """A Black-Scholes pricer for assets named "A", "B" and so on."""
    names = "ABCDEFGHIJ"[: len(spots)]
    yields = dividend_yields or [0.0] * len(spots)
    assets = {n: mc.Asset(s, q) for n, s, q in zip(names, spots, yields, strict=True)}
    models = {n: mc.BlackScholes(vol) for n, vol in zip(names, vols, strict=True)}
    return mc.MonteCarloPricer(mc.Market(rate, assets, correlation), models, **options)


def assert_agrees(result, expected, *, max_stderr, slack=0.0):
    """Within 4 standard errors, with an error small enough for that to mean something.

    ``slack`` is the reference's own rounding, or a bias that the docs state.
    """
    assert result.stderr <= max_stderr, f"{result} is too noisy to test"
    assert abs(result.value - expected) <= 4 * result.stderr + slack, f"{result} is not {expected}"


def coverage(run, truth, seeds=1000):
    """The share of seeds whose 95% interval, from ``run(seed)``, holds the truth."""
    intervals = (run(seed).confidence_interval(0.95) for seed in range(seeds))
    return sum(low <= truth <= high for low, high in intervals) / seeds


def outside_data(name):
    """A JSON data set that is not distributed with the project. Skips the test without it."""
    return json.loads(outside_file(name).read_text())


@attrs.frozen
class RangeAccrual(mc.Product):
    asset: str
    days: tuple[float, ...]
    low: float
    high: float

    def cashflows(self, path):
        spots = [path.spot(self.asset, t) for t in self.days]
        inside = sum(np.where((s > self.low) & (s < self.high), 1.0, 0.0) for s in spots)
        yield self.days[-1], inside / len(self.days)


@attrs.frozen
class MyCev(mc.DiffusionModel):
    sigma: float
    beta: float

    def drift(self, t, x, market):
        return market.carry * x

    def diffusion(self, t, x, market):
        return self.sigma * np.maximum(x, 0.0) ** self.beta


def cev_call(*, sigma, beta, spot=100.0, strike=100.0, rate=0.05, expiry=1.0):
    """Schroder's (1989) formula, for beta < 1 with absorption at zero."""
    from scipy.stats import ncx2

    power = 2 * (1 - beta)
    clock = -np.expm1(-rate * power * expiry) / (rate * power) if rate else expiry
    scale = (sigma * (1 - beta)) ** 2 * clock
    present_strike = strike * np.exp(-rate * expiry)
    a, c, freedom = present_strike**power / scale, spot**power / scale, 1 / (1 - beta)
    return spot * ncx2.sf(a, freedom + 2, c) - present_strike * ncx2.cdf(c, freedom, a)


def outside_file(name):
    """The path of a file that is not distributed with the project. Skips the test without it."""
    file = ROOT.parent / "shared" / name
    if not file.exists():
        pytest.skip(f"{name} is not available")
    return file


def manual_class(page, name):
    """A class as the manual writes it, so that the examples there are held to be right."""
    text = (ROOT / "docs" / page).read_text()
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    nodes = [x for x in ast.parse("\n".join(blocks)).body if getattr(x, "name", None) == name]
    names = {"attrs": attrs, "np": np, "mc": mc, "__name__": __name__}
    exec(compile(ast.Module(nodes, []), page, "exec"), names)
    return names[name]
