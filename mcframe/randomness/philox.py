"""The Philox counter-based generator."""

from __future__ import annotations

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.bits import bits_float, interleave
from mcframe.compiler.jit import inline, kernel
from mcframe.numerics.normal import inverse_normal, invert_tile, tile_workspace
from mcframe.randomness.base import RandomSource, derived_seed, from_tiles, seed_field

_MULTIPLIER_0, _MULTIPLIER_1 = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEP_0, _KEY_STEP_1 = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_LOW, _HALF = np.uint64(0xFFFFFFFF), np.uint64(32)
_ONE_AND_HALF_A_CELL, _TO_MANTISSA = np.uint64(0x3FF0000000080000), np.uint64(20)
# A counter's four words go to paths this far apart, so that every store is contiguous.
_LANES = 128
GROUP = 4 * _LANES


@inline
def philox_words(c0: Value, c1: Value, c2: Value, c3: Value, key: Value) -> Value:
    """Philox4x32-10 of a counter. Words are 32-bit values held in uint64; ``key`` holds two."""
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        p0, p1 = (c0 & _LOW) * _MULTIPLIER_0, (c2 & _LOW) * _MULTIPLIER_1
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1, (p0 >> _HALF) ^ c3 ^ k1, p0
        k0, k1 = k0 + _KEY_STEP_0, k1 + _KEY_STEP_1
    return c0 & _LOW, c1 & _LOW, c2 & _LOW, c3 & _LOW


@inline
def word_to_uniform(word: Value) -> Value:
    """``(word + 1/2) / 2^32``, which is never 0 or 1, for a 32-bit value held in uint64."""
    return bits_float((word << _TO_MANTISSA) | _ONE_AND_HALF_A_CELL) - 1.0


@inline
def _words(counter: Value, dimension: Value, key: Value) -> Value:
    return philox_words(counter, counter >> _HALF, dimension, dimension >> _HALF, key)


@inline
def fill_tile(key: Value, counter: int, dimension: int, out: Array, at: int, count: int) -> None:
    """The uniforms of ``count / 4`` counters, word by word, from ``out[at]`` on."""
    quarter, first = np.uint64(count >> 2), np.uint64(at)
    second, third = first + quarter, first + quarter + quarter
    for lane in range(quarter):
        w0, w1, w2, w3 = _words(np.uint64(counter) + lane, np.uint64(dimension), key)
        out[first + lane], out[second + lane] = word_to_uniform(w0), word_to_uniform(w1)
        out[third + lane], out[third + quarter + lane] = word_to_uniform(w2), word_to_uniform(w3)
        interleave()


@inline
def fill_scattered(
    key: Value, path: int, stride: int, dimension: int, out: Array, at: int, count: int
) -> None:
    """The uniforms of every ``stride``-th path, from ``out[at]`` on."""
    for j in range(count):
        own = path + j * stride
        counter, word = (own >> 9) * _LANES + (own & (_LANES - 1)), (own >> 7) & 3
        w0, w1, w2, w3 = _words(np.uint64(counter), np.uint64(dimension), key)
        low, high = (w1 if word & 1 else w0), (w3 if word & 1 else w2)
        out[np.uint64(at + j)] = word_to_uniform(high if word & 2 else low)


def _fill_arrays(
    key: int, first_counter: int, first_dimension: int, invert: bool, out: Array
) -> None:
    dimensions, groups = out.shape[0], out.shape[1] // GROUP
    counters = np.arange(first_counter, first_counter + groups * _LANES, dtype=np.uint64)
    for d in range(dimensions):
        words = _words(counters, np.uint64(first_dimension + d), np.uint64(key))
        uniforms = word_to_uniform(
            np.stack(words).reshape(4, groups, _LANES).swapaxes(0, 1).ravel()
        )
        out[d] = inverse_normal(uniforms) if invert else uniforms


@kernel("u8; i8; i8; b1; f8[:, ::1]", fallback=_fill_arrays)
def _fill(key: int, first_counter: int, first_dimension: int, invert: bool, out: Array) -> None:
    scratch, workspace = np.empty(GROUP), tile_workspace()
    for d in range(out.shape[0]):
        dimension = np.uint64(first_dimension + d)
        for group in range(out.shape[1] // GROUP):
            target = out[d, GROUP * group : GROUP * (group + 1)]
            row = scratch if invert else target
            counter = first_counter + _LANES * group
            for lane in range(_LANES):
                w0, w1, w2, w3 = _words(np.uint64(counter + lane), dimension, key)
                row[lane] = word_to_uniform(w0)
                row[lane + _LANES] = word_to_uniform(w1)
                row[lane + 2 * _LANES] = word_to_uniform(w2)
                row[lane + 3 * _LANES] = word_to_uniform(w3)
                interleave()
            if invert:
                invert_tile(scratch, target, workspace)


@attrs.frozen
class Philox(RandomSource):
    """Pseudo-random numbers from Philox4x32-10, the fastest source.

    Each uniform has 32 random bits, so normals reach 6.3 standard deviations. Tested against the
    known-answer vectors of Random123.

    Parameters
    ----------
    seed : int or None, default 0
        ``None`` draws a seed from the system; results record it.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, source=mc.Philox(seed=7))
    """

    seed: int = seed_field()

    def uniforms(self, paths: range, dimensions: range) -> Array:
        return self._draw(paths, dimensions, invert=False)

    def quantiles(self, paths: range, dimensions: range) -> Array:
        return self._draw(paths, dimensions, invert=True)

    def _draw(self, paths: range, dimensions: range, invert: bool) -> Array:
        self.check_request(paths, dimensions)
        key = np.uint64(derived_seed(self.seed, "philox"))

        def fill(group: int, own: range, out: Array) -> None:
            _fill(key, group * _LANES, own.start, invert, out)

        return from_tiles(fill, GROUP, paths, dimensions)
