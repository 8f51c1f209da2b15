"""Statistical comparisons that several suites make."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.product import Product
from mcframe.pricer import MonteCarloPricer
from mcframe.risk.bump import Bump
from mcframe.running.result import Result, rounded
from mcframe.testing.suite import DEVIATIONS, Skip, require

_GREEK_PATHS = 2**12
_MOST_INPUTS = 10
_SEEDS = 48
_LOST = (
    "A derivative is lost: compute from the parameters and the state with NumPy alone, cache "
    "nothing across instances, and write a step or a steep ramp with mcframe.indicator"
)


def shown(result: Result) -> str:
    return rounded(result.value, result.stderr)


def agrees(result: Result, expected: float, slack: float = 0.0, stderr: float = 0.0) -> bool:
    """``slack`` allows for bias, and ``stderr`` is the expected value's own."""
    allowed = DEVIATIONS * np.hypot(result.stderr, stderr) + slack + 1e-10 * abs(expected)
    return bool(abs(result.value - expected) <= allowed)


def strongest_correlation(rows: Array, others: Array | None = None) -> tuple[float, int, int]:
    """The largest correlation of two rows, or of a row and another, in standard errors."""
    count = len(rows)
    if others is None:
        matrix = np.corrcoef(rows) - np.eye(count)
    else:
        matrix = np.corrcoef(rows, others)[:count, count:]
    scores = np.abs(np.nan_to_num(matrix, nan=1.0)) * np.sqrt(rows.shape[1])
    i, j = np.unravel_index(np.argmax(scores), scores.shape)
    return float(scores[i, j]), int(i), int(j)


def uniform_distance(values: Array) -> float:
    """Kolmogorov's distance of a sample from the uniform law."""
    midpoints = (np.arange(values.size) + 0.5) / values.size
    return float(np.abs(np.sort(values, axis=None) - midpoints).max() + 0.5 / values.size)


def require_honest_error_bar(run: Callable[[int], Result], advice: str) -> str:
    """The spread of ``run(seed)`` over seeds must match the standard error that it reports."""
    values, stderrs = np.array([(x.value, x.stderr) for x in map(run, range(1, _SEEDS + 1))]).T
    spread, reported = values.std(ddof=1), np.sqrt(np.mean(stderrs**2))
    if max(spread, reported) <= 1e-12 * np.abs(values).max():
        raise Skip("the result has no sampling error")
    # The ratio has a deviation of 0.10 for normal results, and more for skewed ones.
    seen = f"results spread {spread / reported:.2f} times their standard error over {_SEEDS} seeds"
    require(0.55 < spread / reported < 1.5, f"{seen}. {advice}")
    return seen


def require_adjoints_match_bumps(pricer: MonteCarloPricer, product: Product) -> str:
    """Both on the same paths, so that they differ by far less than their errors allow."""
    adjoint = pricer.greeks(product, paths=_GREEK_PATHS)
    doubt = next((note for note in adjoint.notes if "did not match a bump" in note), None)
    require(doubt is None, f"{doubt}. {_LOST}")
    require(not (stuck := [x for x in adjoint.notes if "cannot be moved" in x]), "; ".join(stuck))
    if adjoint.method == "bump":
        raise Skip(f"Greeks are {adjoint.notes[0]}")
    names = [k for k, x in adjoint.sensitivities.items() if x.diagnostics["method"] == "adjoint"]
    if len(names) > _MOST_INPUTS:  # Of tables and curves, the entries that matter most.
        names.sort(key=lambda x: (x.endswith("]"), -abs(adjoint.sensitivities[x].value)))
        names = names[:_MOST_INPUTS]
    bumped = pricer.greeks(product, method=Bump(), paths=_GREEK_PATHS, inputs=names).sensitivities
    faults = []
    for name in set(names) & set(bumped):
        found, expected = adjoint.sensitivities[name], bumped[name]
        slack = 0.01 * abs(expected.value) + 1e-7 * abs(adjoint.value)
        if not agrees(found, expected.value, slack, expected.stderr):
            faults.append(f"{name} is {shown(found)} by adjoints and {shown(expected)} by bumps")
    require(not faults, f"{'; '.join(sorted(faults))}. {_LOST}")
    return f"agree with bumps in {len(set(names) & set(bumped))} inputs"
