"""Every example in the API reference runs, with the names that the reference says it assumes."""

import doctest
import importlib

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import ROOT

MODULES = sorted(
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for file in (ROOT / "mcframe").rglob("*.py")
    if ">>>" in file.read_text()
)


def assumed_names():
    market = mc.Market(rate=0.05, assets={"ACME": mc.Asset(spot=100)})
    models = {"ACME": mc.BlackScholes(vol=0.2)}
    return {
        "attrs": attrs,
        "np": np,
        "mc": mc,
        "market": market,
        "models": models,
        "pricer": mc.MonteCarloPricer(market, models),
        "call": mc.European("ACME", mc.Call(100), expiry=1.0),
    }


@pytest.mark.parametrize("name", MODULES)
def test_examples(name):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    module = importlib.import_module(name)
    outcome = doctest.testmod(module, extraglobs=assumed_names(), optionflags=flags)
    assert outcome.attempted > 0
    assert outcome.failed == 0
