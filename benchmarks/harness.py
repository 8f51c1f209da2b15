"""Timing and reporting that all benchmarks share."""

import dataclasses
import importlib.metadata
import os
import pathlib
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping

ROUNDS = int(os.environ.get("BENCHMARK_ROUNDS", "7"))


@dataclasses.dataclass(frozen=True)
class Row:
    """One measured figure, and its target if it has one."""

    name: str
    value: float
    unit: str = "x"
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def verdict(self) -> str:
        if self.at_least is not None:
            return f">= {self.at_least:g} {'met' if self.value >= self.at_least else 'MISSED'}"
        if self.at_most is not None:
            return f"<= {self.at_most:g} {'met' if self.value <= self.at_most else 'MISSED'}"
        return ""


def race(entries: Mapping[str, Callable[[], object]], rounds: int = ROUNDS) -> dict[str, float]:
    """Median seconds of each entry, after a warm-up. They take turns, so drift hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in entries}
    for _ in range(rounds + 1):
        for name, entry in entries.items():
            start = time.perf_counter()
            entry()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def peak_of(code: str) -> float:
    """The most megabytes that a new process takes to run some code. It needs Linux."""
    report = "\nimport pathlib; print(pathlib.Path('/proc/self/status').read_text())"
    status = subprocess.check_output([sys.executable, "-c", code + report], text=True)
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e6


def speed_up(
    name: str, peer: float, ours: float, path_steps: int, at_least: float | None = None
) -> Row:
    """A peer's time over ours, with both in nanoseconds per path and step."""
    detail = f"{peer / path_steps * 1e9:.1f} vs {ours / path_steps * 1e9:.1f} ns per path-step"
    return Row(name, peer / ours, at_least=at_least, detail=detail)


def require_agreement(result, peer_value: float, peer_error: float, bias: float = 0.0) -> None:
    """A race only counts if both sides price the same thing."""
    allowed = 5 * (result.stderr**2 + peer_error**2) ** 0.5 + bias
    if not abs(result.value - peer_value) <= allowed:
        raise AssertionError(f"{result} differs from the peer's {peer_value} +- {peer_error}")


def print_rows(rows: Iterable[Row]) -> None:
    for row in rows:
        figure = f"{row.value:,.0f}" if row.value >= 100 else f"{row.value:.3g}"
        print(f"  {row.name:<56}{figure:>8} {row.unit:<3}{row.verdict:<17}{row.detail}", flush=True)


def describe_machine() -> str:
    info = pathlib.Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    names = [line.split(": ")[1] for line in text.splitlines() if line.startswith("model name")]
    vectors = next((flag for flag in ("avx512f", "avx2") if flag in text), "")
    packages = ("numpy", "numba", "QuantLib", "jax")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    processor = names[0] if names else platform.processor()
    return f"{processor} {vectors}, {os.cpu_count()} cores; {versions}"
