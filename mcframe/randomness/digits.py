"""Digits in a prime base: generator matrices, and Owen's nested scrambling."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcframe.arrays import Array, Value
from mcframe.compiler.jit import inline, kernel

Digits = NDArray[np.integer[Any]]

INDEX_BITS = 32
_HALF, _LOW = np.uint64(32), np.uint64(0xFFFFFFFF)
_ODD_0, _ODD_1 = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD6E8FEB86659FD93)


@functools.cache
def primes() -> list[int]:
    """The primes below 8,000: just over a thousand."""
    sieve = np.ones(8000, bool)
    for k in range(2, math.isqrt(sieve.size) + 1):
        sieve[k * k :: k] = False
    return np.flatnonzero(sieve)[2:].tolist()


def places_for(base: int) -> int:
    """How many digits tell all indices apart."""
    return next(places for places in itertools.count(1) if base**places >= 2**INDEX_BITS)


def digits_of(indices: range, base: int) -> Digits:
    """The digits that the indices need, least significant first, with shape (places, indices)."""
    rest = np.arange(indices.start, indices.stop, dtype=np.int64).astype(np.uint32)
    rows: list[Digits] = []
    while not rows or base ** len(rows) < indices.stop:
        quotient = rest // base
        rows.append(rest - quotient * base)
        rest = quotient
    return np.array(rows)


def fraction(digits: Digits, base: int) -> Array:
    """The numbers with these digits after the point."""
    total = np.zeros(digits.shape[1])
    for row in digits[::-1]:
        total += row
        total /= base
    return total


@functools.cache
def pascal_matrix(power: int, base: int) -> Digits:
    """Faure's generator: a power of the upper triangular Pascal matrix."""
    places = range(places_for(base))
    return np.array(
        [[math.comb(j, i) * power ** max(j - i, 0) % base for j in places] for i in places]
    )


def _divide(top: int, bottom: int) -> tuple[int, int]:
    """Quotient and remainder of polynomials over GF(2), held as bits."""
    quotient = 0
    while (shift := top.bit_length() - bottom.bit_length()) >= 0:
        top, quotient = top ^ bottom << shift, quotient | 1 << shift
    return quotient, top


@functools.cache
def _irreducible_polynomials() -> list[int]:
    """Those of degree up to 11 over GF(2), in order: there are 412."""
    return [p for p in range(2, 2**12) if all(_divide(p, q)[1] for q in range(2, min(p, 64)))]


@functools.cache
def niederreiter_matrix(dimension: int) -> Digits:
    """Rows are the expansions of ``x^k / p(x)^j`` in powers of ``1 / x``, for an irreducible p."""
    p = _irreducible_polynomials()[dimension]
    degree = p.bit_length() - 1
    rows: list[int] = []
    series = 1 << (INDEX_BITS + degree)
    while len(rows) < INDEX_BITS:
        series = _divide(series, p)[0]
        rows += [series >> (k + 1) for k in range(degree)]
    return np.array(rows[:INDEX_BITS])[:, None] >> np.arange(INDEX_BITS)[::-1] & 1


@inline
def _mix(x: Value) -> Value:
    x = (x ^ (x >> _HALF)) * _ODD_0
    x = (x ^ (x >> _HALF)) * _ODD_1
    return x ^ (x >> _HALF)


@inline
def _append(total: Value, key: Value, digit: Value, base: Value) -> Value:
    """Add a digit, moved by the affine permutation that ``key`` picks; give the next key too."""
    slope = np.uint64(1) + ((key >> _HALF) * (base - np.uint64(1)) >> _HALF)
    moved = np.float64(np.int32(slope * digit + ((key & _LOW) * base >> _HALF)))
    size = np.float64(base)
    moved = moved - size * np.floor((moved + 0.5) * (1.0 / size))
    return total * size + moved, _mix(key + digit + _ODD_0)


def _scramble_arrays(digits: Any, base: int, keys: Any, totals: Array) -> None:
    for row in digits:
        totals[:], keys[:] = _append(totals, keys, row, base)


@kernel("const u8[:, ::1]; u8; u8[:, ::1]; f8[:, ::1]", fallback=_scramble_arrays)
def _scramble(digits: Any, base: int, keys: Any, totals: Array) -> None:
    for replicate in range(keys.shape[0]):
        key, total = keys[replicate], totals[replicate]
        for place in range(digits.shape[0]):
            row = digits[place]
            for i in range(row.size):
                total[i], key[i] = _append(total[i], key[i], row[i], base)


def scrambled(digits: Digits, base: int, seeds: Array) -> Array:
    """:func:`fraction` with each digit permuted by a hash of those before it.

    There is one uniform seed for each replicate, and the shape is (replicates, points).
    """
    # Trailing zeros are scrambled too, so that a point does not depend on the block it is in.
    full = np.zeros((places_for(base), digits.shape[1]), np.uint64)
    full[: len(digits)] = digits
    keys = np.repeat(_mix((seeds * 2.0**53).astype(np.uint64))[:, None], full.shape[1], axis=1)
    totals = np.zeros(keys.shape)
    _scramble(full, np.uint64(base), keys, totals)
    inside_cell = ((keys >> np.uint64(56)) + 0.5) / 256
    points: Array = (totals + inside_cell) / float(base ** len(full))
    return points
