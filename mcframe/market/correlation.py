"""Correlations in the forms that users have them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from mcframe.arrays import Value, known
from mcframe.errors import InputError
from mcframe.market import tables
from mcframe.validation import CORRELATION, brief, is_number, require_known

SHORT_RATE = "rate"
"""The name of the short rate in correlations and in a pricer's mapping of schemes."""

Correlation: TypeAlias = float | dict[tuple[str, str], float] | None

_ROUNDING = 1e-10


def _entries(value: Any, assets: Sequence[str]) -> list[tuple[Any, Any]]:
    if isinstance(value, Mapping):
        return list(value.items())
    rows = columns = list(assets)
    cells = value
    if tables.is_frame(value):
        # Labels on one side alone serve for both.
        down, across, cells = tables.labelled(value, lambda _, first: tables.is_text(first))
        across = (
            []
            if all(re.fullmatch(r"(column_)?\d+", str(x)) and x not in assets for x in across)
            else across
        )
        rows, columns = down or across or rows, across or down or columns
    try:
        matrix = tables.numbers("Market.correlation", cells)
    except InputError:
        if tables.is_frame(value):
            raise
        matrix = np.empty(0)
    if matrix.shape != (len(rows), len(columns)):
        raise InputError(
            "Market.correlation must be a number, a mapping such as {('A', 'B'): 0.5}, a labelled "
            f"DataFrame, or a {len(rows)} x {len(columns)} matrix in the order {brief(rows)}; "
            f"got {brief(value)}"
        )
    if rows == columns:  # One triangle is enough.
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    return list(zip(itertools.product(rows, columns), matrix.ravel().tolist(), strict=True))


def read_correlation(value: Any, assets: Sequence[str]) -> Correlation:
    """Check a correlation in any accepted form; give one number, or one entry per pair."""
    if value is None or is_number(value):
        return None if value is None else CORRELATION("Market.correlation", value)
    names = [*assets, SHORT_RATE]
    pairs: dict[tuple[str, str], float] = {}
    for key, entry in _entries(value, assets):
        if not (isinstance(key, tuple) and len(key) == 2):
            raise InputError(
                f"a key of Market.correlation must be a pair of names, got {brief(key)}"
            )
        require_known("Market.correlation", (x for x in key if x != SHORT_RATE), assets)
        name = f"Market.correlation[{key!r}]"
        if isinstance(entry, float) and 1 < abs(entry) <= 1 + _ROUNDING:
            entry = float(np.sign(entry))
        number = CORRELATION(name, entry)
        first, second = sorted(key, key=names.index)
        if first == second:
            if abs(number - 1) > _ROUNDING:
                raise InputError(f"{name} is on the diagonal and must be 1, got {number}")
        elif abs(pairs.setdefault((first, second), number) - number) > _ROUNDING:
            raise InputError(
                f"Market.correlation must be symmetric, but gives {first!r} and {second!r} "
                f"both {pairs[first, second]} and {number}"
            )
    return pairs


def _pair(correlation: Correlation, first: str, second: str) -> Value:
    if first == second:
        return 1.0
    if isinstance(correlation, dict):
        correlation = correlation.get((first, second), correlation.get((second, first)))
    if correlation is None:
        raise InputError(
            f"Market.correlation gives nothing for {(first, second)!r}; it must be a number "
            "between -1 and 1. Write 0 if they are meant to be independent"
        )
    return correlation


def correlation_matrix(correlation: Correlation, names: Sequence[str]) -> Value:
    """The matrix for ``names``. A missing pair, or an impossible matrix, is refused."""
    rows = [np.stack([_pair(correlation, a, b) for b in names]) for a in names]
    matrix = np.stack(rows) if rows else np.empty((0, 0))
    if len(names) > 2 and (smallest := np.linalg.eigvalsh(known(matrix))[0]) < -_ROUNDING:
        raise InputError(
            f"Market.correlation of {brief(list(names))} must be positive semi-definite, but its "
            f"smallest eigenvalue is {smallest:.4g}. Repair it with the nearest correlation "
            "matrix, mcframe.sampling.nearest_correlation"
        )
    return matrix
