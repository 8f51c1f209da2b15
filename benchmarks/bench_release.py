"""Time over that of version 0.1, which is taken from git and run in turn in another process."""

import os
import pathlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator

from benchmarks.bench_process import FIRST_PRICE
from benchmarks.harness import ROUNDS, Row

RELEASE, ROOT = "0729776", pathlib.Path(__file__).parents[1]
SECONDS_FOR_EACH = 3.0


def _started(folder: pathlib.Path, cache: pathlib.Path, *args: str) -> subprocess.Popen:
    more = {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *args], cwd=folder, env=os.environ | more, **pipes)


def _first_price(folder: pathlib.Path, cache: pathlib.Path) -> float:
    start = time.perf_counter()
    with _started(folder, cache, "-c", FIRST_PRICE) as process:
        if not process.stdout.readline():
            raise RuntimeError(f"the first price failed in {folder}")
        return time.perf_counter() - start


def _timed(process: subprocess.Popen, job: str) -> float:
    print(job, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def _compared(name: str, seconds: Callable[[int], float], rounds: int = ROUNDS) -> Row:
    """The median over pairs of runs, after a pair that warms up. Short jobs get more pairs."""
    seconds(0), seconds(1)
    pairs: list[tuple[float, float]] = []
    while len(pairs) < rounds or sum(map(sum, pairs)) < SECONDS_FOR_EACH:
        pairs.append((seconds(0), seconds(1)))
    old, new = map(statistics.median, zip(*pairs, strict=True))
    ratio = statistics.median(after / before for before, after in pairs)
    return Row(name, ratio, at_most=1.1, detail=f"{1e3 * new:.0f} vs {1e3 * old:.0f} ms")


def run() -> Iterator[Row]:
    archive = subprocess.run(["git", "archive", RELEASE, "mcframe"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print("  skipped: it needs a clone with the project's history")
        return
    with tempfile.TemporaryDirectory() as name:
        scratch = pathlib.Path(name)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=scratch, check=True)
        sides = [(scratch, scratch / "old"), (ROOT, scratch / "new")]

        def cold(side: int) -> float:
            return _first_price(sides[side][0], pathlib.Path(tempfile.mkdtemp(dir=scratch)))

        yield _compared("First price, cold kernel cache", cold, min(ROUNDS, 3))
        yield _compared("First price, warm kernel cache", lambda k: _first_price(*sides[k]))
        script = str(ROOT / "benchmarks" / "release_jobs.py")
        with _started(*sides[0], script) as old, _started(*sides[1], script) as new:
            jobs, _ = (x.stdout.readline().strip().split("\t") for x in (old, new))
            for job in jobs:
                yield _compared(job, lambda k, job=job: _timed((old, new)[k], job))
