"""Where a program's random numbers come from, and in which order its paths run.

Philox and Sobol are drawn inside the tile. Any other noise is drawn on arrays first.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.compiler.assembly import LANES
from mcframe.compiler.loops import ROW, TABLE, value_loop
from mcframe.compiler.machine import address_of
from mcframe.numerics.normal import quantile_of_word, quantile_table
from mcframe.randomness import philox
from mcframe.randomness.base import derived_seed
from mcframe.randomness.noise import Noise, SourceNoise
from mcframe.randomness.philox import Philox
from mcframe.randomness.sobol import Sobol, directions_at
from mcframe.randomness.transforms import InverseNormal

GIVEN, PHILOX, SOBOL = range(3)
_NO_ROWS, _NO_DIRECTIONS = np.zeros((0, 0)), np.zeros((0, 0), np.uint32)


@attrs.frozen(eq=False)
class Dimensions:
    """Those that a program reads: the normals and then the uniforms, each in order."""

    listed: Any = attrs.Factory(lambda: np.zeros(0, np.int64))
    normals: int = 0

    @functools.cached_property
    def directions(self) -> Any:
        return directions_at(self.listed)

    @functools.cached_property
    def runs(self) -> tuple[list[range], ...]:
        def consecutive(listed: Any) -> list[range]:
            parts = np.split(listed, np.flatnonzero(np.diff(listed) != 1) + 1)
            return [range(int(part[0]), int(part[-1]) + 1) for part in parts if part.size]

        return tuple(map(consecutive, np.split(self.listed, [self.normals])))


def is_drawn_in_tiles(source: Any, transform: Any) -> bool:
    is_native = type(source) is Philox or (type(source) is Sobol and source.scramble)
    return is_native and type(transform) is InverseNormal


def _rows(read: Callable[[range], Array], runs: list[range], size: int, replicates: int) -> Array:
    parts = [read(run) for run in runs] or [np.zeros((0, size))]
    rows = parts[0] if len(parts) == 1 else np.concatenate(parts)
    by_replicate = rows.reshape(len(rows), size // replicates, replicates).swapaxes(1, 2)
    return np.ascontiguousarray(by_replicate, float).reshape(len(rows), size)


@attrs.frozen(eq=False)
class Draws:
    """The tiles of one block. Each replicate's paths come together."""

    source: int
    tiles: Any
    """For each, its first column, counter or point, and its replicate."""
    width: int
    paths: int
    replicates: int = 1
    dimensions: Dimensions = Dimensions()
    normals: Array = _NO_ROWS
    uniforms: Array = _NO_ROWS
    keys: tuple[int, int] = 0, 0

    @classmethod
    def none(cls) -> Draws:
        return cls(GIVEN, np.zeros((1, 2), np.int64), 1, 1)

    @classmethod
    def given(cls, noise: Noise, dimensions: Dimensions, width: int, replicates: int = 1) -> Draws:
        starts = np.arange(0, noise.size, width)
        normals, uniforms = (
            _rows(read, runs, noise.size, replicates)
            for read, runs in zip((noise.normals, noise.uniforms), dimensions.runs, strict=True)
        )
        tiles = np.stack([starts, 0 * starts], axis=1)
        return cls(GIVEN, tiles, width, noise.size, replicates, dimensions, normals, uniforms)

    @classmethod
    def in_tiles(cls, noise: Any, dimensions: Dimensions, widest: int) -> Draws | None:
        """None unless the source can be drawn in whole tiles of at most this power of two."""
        if type(noise) is not SourceNoise or not is_drawn_in_tiles(noise.source, noise.transform):
            return None
        source, paths = noise.source, noise.paths
        source.check_request(paths, range(0))
        unit = philox.GROUP if type(source) is Philox else source.replicates
        (first, before), (count, rest) = divmod(paths.start, unit), divmod(len(paths), unit)
        width = (
            widest if type(source) is Philox else min(widest, (first | count) & -(first | count))
        )
        if before or rest or width < LANES or not count:
            return None
        if type(source) is Philox:
            starts = np.arange(paths.start // 4, paths.stop // 4, width // 4)
            tiles, keys = (
                np.stack([starts, 0 * starts], axis=1),
                (derived_seed(source.seed, "philox"), 0),
            )
            return cls(PHILOX, tiles, width, len(paths), 1, dimensions, keys=keys)
        replicates, starts = np.mgrid[:unit, first : first + count : width].reshape(2, -1)
        padding = derived_seed(derived_seed(source.seed, "padding"), "philox")
        tiles, keys = (
            np.stack([starts, replicates], axis=1),
            (derived_seed(source.seed, "sobol"), padding),
        )
        return cls(SOBOL, tiles, width, len(paths), unit, dimensions, keys=keys)

    @functools.cached_property
    def arguments(self) -> tuple[Any, ...]:
        """For the compiled interpreter."""
        dimensions, inverse = self.dimensions, 0
        if self.source != GIVEN:
            inverse = address_of(value_loop(quantile_of_word.__wrapped__, (TABLE, ROW)))  # type: ignore[attr-defined]
        return (
            self.source, self.tiles, self.width, self.replicates, dimensions.listed,
            dimensions.normals, self.normals, self.uniforms,
            dimensions.directions if self.source == SOBOL else _NO_DIRECTIONS,
            np.array(self.keys, np.uint64), inverse, quantile_table() if inverse else np.zeros(0),
        )  # fmt: skip

    def in_order_of_paths(self, rows: Array) -> Array:
        """Outputs as the noise has its paths."""
        if self.source == PHILOX:
            shape = len(rows), self.paths // philox.GROUP, -1, 4, self.width // 4
            return rows.reshape(shape).swapaxes(2, 3).reshape(rows.shape)
        return rows.reshape(len(rows), self.replicates, -1).swapaxes(1, 2).reshape(rows.shape)
