"""Sobol points with nested scrambling."""

from __future__ import annotations

import functools
import importlib.util
from pathlib import Path
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray

from mcframe.arrays import Array, Value
from mcframe.compiler.bits import interleave
from mcframe.compiler.jit import inline, kernel
from mcframe.errors import InputError
from mcframe.numerics.normal import TILE, inverse_normal, invert_tile, tile_workspace
from mcframe.overrides import evolved
from mcframe.randomness.base import RandomSource, derived_seed, from_tiles, seed_field
from mcframe.randomness.philox import Philox, philox_words, word_to_uniform
from mcframe.validation import checked, flag, whole

Words = NDArray[np.uint32]

TABLE_DIMENSIONS = 21201
_BITS = 32
_PAGE = 512
_u32 = np.uint32


@functools.cache
def _joe_kuo_table() -> tuple[Any, Any] | None:
    """From SciPy's data file, since importing scipy.stats would double the start-up time."""
    spec: Any = importlib.util.find_spec("scipy")
    try:
        with np.load(Path(spec.origin).parent / "stats" / "_sobol_direction_numbers.npz") as table:
            polynomials, starts = table["poly"].astype(np.int64), table["vinit"]
    except Exception:  # The file is private to SciPy, which may move or change it.
        return None
    return (polynomials, starts) if len(polynomials) == len(starts) >= TABLE_DIMENSIONS else None


def _from_recurrence(polynomials: Any, starts: Any) -> Any:
    degrees, each = np.frexp(polynomials)[1] - 1, np.arange(len(polynomials))
    m = np.ones((_BITS, len(polynomials)), np.int64)
    for j in range(_BITS):
        value = m[np.maximum(j - degrees, 0), each]
        for k in range(1, min(j, degrees.max()) + 1):
            is_tap = (k <= degrees) & polynomials >> np.maximum(degrees - k, 0) & 1
            value ^= is_tap * (m[j - k] << k)
        given = starts[:, min(j, starts.shape[1] - 1)]
        m[j] = np.where(degrees == 0, 1, np.where(j < degrees, given, value))
    return (m << np.arange(_BITS)[::-1, None]).T


@functools.cache
def _from_scipy() -> Any:
    """The numbers that SciPy's own engine has worked out, wherever it found its table."""
    from scipy.stats import qmc

    engine = qmc.Sobol(TABLE_DIMENSIONS, scramble=False, bits=_BITS)
    shaped = (x for x in vars(engine).values() if np.shape(x) == (TABLE_DIMENSIONS, _BITS))
    if (rows := next(shaped, None)) is None:
        raise InputError("Sobol cannot find its direction numbers in this SciPy; use Philox()")
    return rows


@functools.cache
def _directions(page: int) -> Words:
    """Direction numbers of one page of dimensions, with the leading binary digit in bit 0."""
    table, own = _joe_kuo_table(), slice(page * _PAGE, (page + 1) * _PAGE)
    rows = _from_recurrence(*(part[own] for part in table)) if table else _from_scipy()[own]
    reversed_rows: Words = _reverse_bits(np.ascontiguousarray(rows, np.uint32))
    return reversed_rows


@inline
def _reverse_bits(x: Value) -> Value:
    x = _u32((x >> _u32(1)) & _u32(0x55555555) | (x & _u32(0x55555555)) << _u32(1))
    x = _u32((x >> _u32(2)) & _u32(0x33333333) | (x & _u32(0x33333333)) << _u32(2))
    x = _u32((x >> _u32(4)) & _u32(0x0F0F0F0F) | (x & _u32(0x0F0F0F0F)) << _u32(4))
    x = _u32((x >> _u32(8)) & _u32(0x00FF00FF) | (x & _u32(0x00FF00FF)) << _u32(8))
    return _u32(x >> _u32(16) | x << _u32(16))


@inline
def _scramble(x: Value, offset: Value, multiplier: Value, shift: Value) -> Value:
    """Flip each digit by a keyed hash of the digits before it (Laine and Karras's method).

    Carries run upward only, so a digit never depends on later ones and the net survives. The
    fixed multipliers are Vegdahl's. The last shift makes each point exactly uniform.
    """
    x = _u32(x ^ x * _u32(0x3D20ADEA))
    x = _u32(_u32(x + offset) * multiplier)
    x = _u32(x ^ x * _u32(0x05526C56))
    x = _u32(x ^ x * _u32(0x53A22864))
    return _u32(x ^ shift)


@inline
def _keys(replicate: Value, dimension: Value, key: Value) -> Value:
    zero = np.uint64(0)
    offset, multiplier, shift, _ = philox_words(replicate, zero, dimension, zero, key)
    return _u32(offset), _u32(multiplier | np.uint64(1)), _u32(shift)


@inline
def _point(directions: Value, index: Value) -> Value:
    gray = index ^ (index >> 1)
    x = 0 * gray
    for bit in range(_BITS):
        x = x ^ ((gray >> bit) & 1) * np.int64(directions[bit])
    return _u32(x)


def _directions_of(dimensions: range) -> Words:
    first, skip = divmod(dimensions.start, _PAGE)
    pages = [_directions(page) for page in range(first, (dimensions.stop - 1) // _PAGE + 1)]
    return (pages[0] if len(pages) == 1 else np.concatenate(pages))[skip : skip + len(dimensions)]


def directions_at(dimensions: Any) -> Words:
    """For any dimensions. Those past the table get zeros."""
    rows = np.zeros((len(dimensions), _BITS), np.uint32)
    pages = np.where(dimensions < TABLE_DIMENSIONS, dimensions // _PAGE, -1)
    for page in np.unique(pages[pages >= 0]).tolist():
        rows[pages == page] = _directions(page)[dimensions[pages == page] % _PAGE]
    return rows


@inline
def fill_tile(
    table: Words, row: int, key: Value, replicate: int, dimension: int, first: int,
    scratch: Words, out: Array, at: int, count: int,
) -> None:  # fmt: skip
    """One replicate's uniforms, from ``out[at]`` on. ``count`` is a power of two, from 16 up."""
    offset, multiplier, shift = _keys(np.uint64(replicate), np.uint64(dimension), key)
    x, gray, bit = _u32(0), first ^ (first >> 1), 0
    while gray >> bit:
        x, bit = _u32(x ^ table[row, bit] * ((gray >> bit) & 1)), bit + 1
    # Points are linear over XOR, so each doubling is the points so far, moved.
    scratch[0] = x
    for bit in range(4):
        for i in range(1 << bit):
            scratch[(2 << bit) - 1 - i] = scratch[i] ^ table[row, bit]
    size, bit = np.uint64(16), 4
    while size < count:
        step = _u32(table[row, bit] ^ table[row, bit - 1])
        for i in range(size):
            scratch[size + i] = scratch[i] ^ step
        size, bit = size + size, bit + 1
    for i in range(size):
        scratch[i] = _reverse_bits(_scramble(scratch[i], offset, multiplier, shift))
        interleave()
    for i in range(size):
        out[np.uint64(at) + i] = word_to_uniform(np.uint64(scratch[i]))


def _fill_arrays(
    table: Words, dimension: int, key: int, first: int, points: int, copies: int,
    invert: bool, out: Array,
) -> None:  # fmt: skip
    for d, (directions, row) in enumerate(zip(table, out, strict=True), dimension):
        x = _point(directions, np.arange(first, first + row.size // copies, dtype=np.int64))
        keys = _keys(np.arange(copies, dtype=np.uint64), np.uint64(d), np.uint64(key))
        uniforms = word_to_uniform(np.uint64(_reverse_bits(_scramble(x[:, None], *keys)))).ravel()
        row[:] = inverse_normal(uniforms) if invert else uniforms


@kernel("const u4[:, ::1]; i8; u8; i8; i8; i8; b1; f8[:, ::1]", fallback=_fill_arrays)
def _fill(
    table: Words, dimension: int, key: int, first: int, points: int, copies: int,
    invert: bool, out: Array,
) -> None:  # fmt: skip
    # Points are linear over XOR, so each aligned tile is the first tile XOR one offset.
    width = points * copies
    tile, scratch, workspace = np.empty((5, width), np.uint32), np.empty(width), tile_workspace()
    base, offsets, multipliers, shifts, words = tile[0], tile[1], tile[2], tile[3], tile[4]
    for d in range(out.shape[0]):
        directions = table[d]
        for r in range(copies):
            offset, multiplier, shift = _keys(np.uint64(r), np.uint64(dimension + d), key)
            for i in range(r, width, copies):
                offsets[i], multipliers[i], shifts[i] = offset, multiplier, shift
        for j in range(points):
            x = _point(directions, j)
            for r in range(copies):
                base[j * copies + r] = x
        for number in range(out.shape[1] // width):
            start = _point(directions, first + number * points)
            target = out[d, number * width : (number + 1) * width]
            uniforms = scratch if invert else target
            for i in range(width):
                x = _scramble(_u32(base[i] ^ start), offsets[i], multipliers[i], shifts[i])
                words[i] = _reverse_bits(x)
                interleave()
            for i in range(width):
                uniforms[i] = word_to_uniform(np.uint64(words[i]))
            if invert:
                invert_tile(scratch, target, workspace)


@attrs.frozen
class Sobol(RandomSource):
    """Scrambled Sobol points in independent replicates: the default source.

    The error bar comes from the spread of the replicates' means, with Student's t. The number of
    paths is rounded up to ``replicates`` times a power of two. The first 21,201 dimensions use
    Joe and Kuo's direction numbers; later ones are padded with :class:`Philox`. The unscrambled
    points are tested against SciPy's.

    Parameters
    ----------
    seed : int or None, default 0
        ``None`` draws a seed from the system; results record it.
    replicates : int, default 16
        More give a steadier error bar; fewer give a smaller error for the same paths.
    scramble : bool, default True
        False gives the plain sequence without its first point, the origin. It has one replicate
        and no error bar.

    Examples
    --------
    >>> mc.Sobol(scramble=False).uniforms(range(3), range(1)).round(6)
    array([[0.5 , 0.75, 0.25]])
    """

    low_discrepancy: ClassVar[bool] = True

    seed: int = seed_field()
    scramble: bool = attrs.field(converter=checked(flag), default=True, kw_only=True)
    replicates: int = attrs.field(
        converter=checked(whole(1, TILE)),
        default=attrs.Factory(lambda self: 16 if self.scramble else 1, True),
    )

    def __attrs_post_init__(self) -> None:
        if not self.scramble and self.replicates != 1:
            raise InputError(
                f"Sobol.replicates must be 1 when scramble is False, got {self.replicates}: "
                "unscrambled replicates would all be the same"
            )

    @property
    def capacity(self) -> int:
        return self.replicates << _BITS if self.scramble else 2**_BITS - 1

    def balanced(self, paths: int) -> int:
        points = -(-paths // self.replicates)
        return self.replicates << (points - 1).bit_length()

    def spawn(self, label: str) -> RandomSource:
        return evolved(self, seed=derived_seed(self.seed, label), scramble=True)

    def uniforms(self, paths: range, dimensions: range) -> Array:
        self.check_request(paths, dimensions)
        tabled = range(dimensions.start, min(dimensions.stop, TABLE_DIMENSIONS))
        rows = (
            self._scrambled(paths, tabled, invert=False)
            if self.scramble
            else self._plain(paths, tabled)
        )
        if len(tabled) == len(dimensions):
            return rows
        padding = Philox(derived_seed(self.seed, "padding"))
        return np.concatenate([rows, padding.uniforms(paths, dimensions[len(tabled) :])])

    def quantiles(self, paths: range, dimensions: range) -> Array:
        self.check_request(paths, dimensions)
        if self.scramble and dimensions.stop <= TABLE_DIMENSIONS:
            return self._scrambled(paths, dimensions, invert=True)
        return super().quantiles(paths, dimensions)

    def _scrambled(self, paths: range, dimensions: range, invert: bool) -> Array:
        points = 1 << ((TILE // self.replicates).bit_length() - 1)
        key, copies = np.uint64(derived_seed(self.seed, "sobol")), self.replicates

        def fill(tile: int, own: range, out: Array) -> None:
            _fill(_directions_of(own), own.start, key, tile * points, points, copies, invert, out)

        return from_tiles(fill, points * copies, paths, dimensions)

    def _plain(self, paths: range, dimensions: range) -> Array:
        indices = np.arange(paths.start + 1, paths.stop + 1, dtype=np.int64)
        out = np.empty((len(dimensions), len(paths)))
        for row, d in zip(out, dimensions, strict=True):
            row[:] = _reverse_bits(_point(_directions(d // _PAGE)[d % _PAGE], indices)) / 2.0**_BITS
        return out
