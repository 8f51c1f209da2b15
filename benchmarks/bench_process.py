"""Start-up time and peak memory, each in a new process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import mcframe as mc
from benchmarks import cases
from benchmarks.harness import Row, race

PRICER = """
import mcframe as mc
market = mc.Market(rate=0.05, assets={"A": mc.Asset(spot=100)})
pricer = mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.2)})
"""
FIRST_PRICE = (
    PRICER + 'pricer.price(mc.European("A", mc.Call(100), 1.0)); print("done", flush=True)'
)
PEAK_MEMORY = (
    PRICER
    + """
import pathlib, re, sys
pricer.price(mc.Asian("A", mc.Call(100), [k / 252 for k in range(1, 253)]), paths=int(sys.argv[1]))
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""
)


def _python(code: str, cache: str, *args: str) -> tuple[float, str]:
    """The seconds from launch to the process's first line, and that line."""
    # An installed package has its bytecode, so let the first run write it.
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
    command, start = [sys.executable, "-c", code, *args], time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        line, seconds = process.stdout.readline(), time.perf_counter() - start
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return seconds, line


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        yield Row("First price, cold kernel cache", _python(FIRST_PRICE, cache)[0], "s", at_most=15)
        warm = statistics.median(_python(FIRST_PRICE, cache)[0] for _ in range(5))
        yield Row("First price, warm kernel cache", warm, "s", at_most=1.5)
        pricer = mc.MonteCarloPricer(cases.MARKET, {"A": cases.BLACK_SCHOLES})
        seconds = race({"ours": lambda: pricer.price(cases.CALL, paths=16384)}, rounds=50)
        yield Row("A further European on 16,384 paths", 1e3 * seconds["ours"], "ms", at_most=5)
        if sys.platform == "linux":
            _, small, large = (
                int(_python(PEAK_MEMORY, cache, str(paths))[1]) * 1024 / 1e6
                for paths in (10**3, 10**6, 10**7)
            )
            yield Row("Peak memory, 10^7 paths x 252 fixings", large, "MB", at_most=500)
            yield Row("The same, over that for 10^6 paths", large / small, at_most=1.1)
