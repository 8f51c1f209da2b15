"""Linear recurrences modulo a number, which can jump to any place in their stream."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.uint64]
Matrix = tuple[tuple[int, ...], ...]


def _product(left: Matrix, right: Matrix, modulus: int) -> Matrix:
    columns = list(zip(*right, strict=True))
    return tuple(
        tuple(sum(a * b for a, b in zip(row, column, strict=True)) % modulus for column in columns)
        for row in left
    )


@functools.lru_cache(maxsize=4096)
def _power(matrix: Matrix, exponent: int, modulus: int) -> Matrix:
    if exponent == 0:
        return tuple(tuple(int(i == j) for j in range(len(matrix))) for i in range(len(matrix)))
    half = _power(matrix, exponent // 2, modulus)
    square = _product(half, half, modulus)
    return _product(square, matrix, modulus) if exponent % 2 else square


def prime_factors(number: int) -> set[int]:
    """The primes that divide a number, by trial division."""
    primes, trial = set(), 2
    while trial * trial <= number:
        if number % trial:
            trial += 1
        else:
            primes.add(trial)
            number //= trial
    return primes | ({number} - {1})


@attrs.frozen
class Recurrence:
    """``state' = matrix @ state`` modulo at most 2^32, or a power of two up to 2^64.

    Each step's output is the first entry of the new state.
    """

    matrix: Matrix
    modulus: int
    state: tuple[int, ...]

    def skipped(self, steps: int) -> Recurrence:
        """The same recurrence, ``steps`` further on."""
        column = tuple((x,) for x in self.state)
        moved = _product(_power(self.matrix, steps, self.modulus), column, self.modulus)
        return Recurrence(self.matrix, self.modulus, tuple(x for (x,) in moved))

    def outputs(self, runs: range, stride: int, places: range) -> Integers:
        """Output ``run * stride + place``, with shape (places, runs)."""
        states = np.empty((len(self.state), max(len(runs), 1)), np.uint64)
        states[:, 0], known = np.array(self.skipped(runs.start * stride).state, np.uint64), 1
        while known < len(runs):
            more = min(known, len(runs) - known)
            for i, row in enumerate(_power(self.matrix, known * stride, self.modulus)):
                states[i, known : known + more] = self._dot(row, states[:, :more])
            known += more
        out = np.empty((len(places), len(runs)), np.uint64)
        for target, place in zip(out, places, strict=True):
            row = _power(self.matrix, place + 1, self.modulus)[0]
            target[:] = self._dot(row, states[:, : len(runs)])
        return out

    def period(self) -> int:
        """The period of an invertible congruential generator."""
        primes = prime_factors(self.modulus)
        # The affine maps modulo m form a group of order m phi(m).
        period = self.modulus**2 // math.prod(primes) * math.prod(p - 1 for p in primes)
        for prime in primes.union(*(prime_factors(p - 1) for p in primes)):
            while period % prime == 0 and self.skipped(period // prime) == self:
                period //= prime
        return period

    def _dot(self, row: Sequence[int], states: Integers) -> Any:
        terms = (self._reduced(np.uint64(a) * x) for a, x in zip(row, states, strict=True) if a)
        return self._reduced(sum(terms))

    def _reduced(self, x: Any) -> Any:
        if self.modulus.bit_count() == 1:
            return x & np.uint64(self.modulus - 1)
        # NumPy divides by a constant far faster than it takes a remainder.
        return x - x // np.uint64(self.modulus) * np.uint64(self.modulus)
