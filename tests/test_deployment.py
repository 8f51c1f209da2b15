"""Each test runs in a new interpreter."""

import ast
import json
import os
import shutil
import subprocess
import sys

import pytest

import mcframe as mc
from tests.support import ROOT

PRICES = """
import json, numpy as np, mcframe as mc
market = mc.Market(0.05, {"A": mc.Asset(100), "B": mc.Asset(90)}, 0.5)
models = {"A": mc.Heston(0.04, 0.5, 0.04, 1, -0.9), "B": mc.Heston(0.04, 2, 0.04, 0.3, -0.5)}
trade = mc.Barrier(mc.Asian(mc.BestOf(["A", "B"]), mc.Call(100), [0.1, 0.2], "geometric"), lower=95)
trade += mc.Bermudan("A", mc.Put(100), [0.1, 0.2], method=mc.LongstaffSchwartz(paths=2048))
pricers = [mc.MonteCarloPricer(market, models, source=s) for s in (mc.Sobol(), mc.Philox())]
print(json.dumps([pricer.price(trade, paths=2048).value for pricer in pricers]))
"""
FIRST_PRICE = """
import mcframe as mc
pricer = mc.MonteCarloPricer(mc.Market(0.05, {"A": mc.Asset(100)}), {"A": mc.BlackScholes(0.2)})
def price(_=None):
    return pricer.price(mc.European("A", mc.Call(100), 1.0), paths=2**17).value
"""


def python(code, cwd=ROOT, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done


def test_no_import_loads_numba():
    assert (
        python("import sys; from mcframe import *; print('numba' in sys.modules)").stdout
        == "False\n"
    )


def test_type_checkers_see_the_names_that_are_exported():
    tree = ast.parse((ROOT / "mcframe" / "__init__.pyi").read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert {name.asname for node in imports if node.module for name in node.names} == set(
        mc.__all__
    )


def test_without_numba_the_same_formulas_run_with_one_warning():
    compiled = python(PRICES)
    fallback = python("import sys; sys.modules['numba'] = None" + PRICES, PYTHONWARNINGS="always")
    assert json.loads(fallback.stdout) == pytest.approx(json.loads(compiled.stdout), rel=1e-9)
    assert fallback.stderr.count("Warning:") == 1
    assert "numba will not import" in fallback.stderr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_call_after_fork():
    code = """
import multiprocessing
before = price()
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(price, range(2)) == [before] * 2)
"""
    assert python(FIRST_PRICE + code).stdout == "True\n"


@pytest.mark.slow
def test_kernels_are_cached_and_no_writable_folder_is_needed(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "mcframe", tmp_path / "mcframe", ignore=ignored)
    code, cache = FIRST_PRICE + "print(price())", str(tmp_path / "cache")
    logs = [
        python(code, tmp_path, NUMBA_CACHE_DIR=cache, NUMBA_DEBUG_CACHE="1").stdout
        for _ in range(2)
    ]
    assert ["data saved" in log for log in logs] == [True, False]
    # A file where a folder should be stops even root from writing there.
    for folder in [path for path in (package, *package.iterdir()) if path.is_dir()]:
        shutil.rmtree(folder / "__pycache__", ignore_errors=True)
        (folder / "__pycache__").touch()
    nowhere = str(package / "py.typed" / "home")
    uncached = python(code, tmp_path, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR=nowhere)
    assert (uncached.stdout.strip(), uncached.stderr) == (logs[1].split()[-1], "")
