"""The inverse normal distribution function and the normal tail, as SIMD kernels."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from mcframe.arrays import Array, Value, is_recorded, read_only
from mcframe.compiler.bits import bits_float, entries, float_bits, interleave, polynomial
from mcframe.compiler.elementary import log_of_normal_float, minimum, where
from mcframe.compiler.formulas import fused
from mcframe.compiler.jit import inline, kernel, scalar_form_of

# fmt: off
# Wichura's algorithm AS 241: numerators and denominators for three regions, lowest power first.
_CENTRE_TOP = (
    3.3871328727963666080e0, 1.3314166789178437745e2, 1.9715909503065514427e3,
    1.3731693765509461125e4, 4.5921953931549871457e4, 6.7265770927008700853e4,
    3.3430575583588128105e4, 2.5090809287301226727e3,
)
_CENTRE_BOTTOM = (
    1.0, 4.2313330701600911252e1, 6.8718700749205790830e2, 5.3941960214247511077e3,
    2.1213794301586595867e4, 3.9307895800092710610e4, 2.8729085735721942674e4,
    5.2264952788528545610e3,
)
_TAIL_TOP = (
    1.42343711074968357734e0, 4.63033784615654529590e0, 5.76949722146069140550e0,
    3.64784832476320460504e0, 1.27045825245236838258e0, 2.41780725177450611770e-1,
    2.27238449892691845833e-2, 7.74545014278341407640e-4,
)
_TAIL_BOTTOM = (
    1.0, 2.05319162663775882187e0, 1.67638483018380384940e0, 6.89767334985100004550e-1,
    1.48103976427480074590e-1, 1.51986665636164571966e-2, 5.47593808499534494600e-4,
    1.05075007164441684324e-9,
)
_FAR_TOP = (
    6.65790464350110377720e0, 5.46378491116411436990e0, 1.78482653991729133580e0,
    2.96560571828504891230e-1, 2.65321895265761230930e-2, 1.24266094738807843860e-3,
    2.71155556874348757815e-5, 2.01033439929228813265e-7,
)
_FAR_BOTTOM = (
    1.0, 5.99832206555887937690e-1, 1.36929880922735805310e-1, 1.48753612908506148525e-2,
    7.86869131145613259100e-4, 1.84631831751005468180e-5, 1.42151175831644588870e-7,
    2.04426310338993978564e-15,
)
# (z + 5) P(Z > z) exp(z^2 / 2), interpolated at Chebyshev points in y = 1 - 8.3 / (z + 5).
_SCALED_TAIL = (
    9.29265645474148e-01, -1.10128202164702e+00, 1.06837517051310e+00, -8.42035348946685e-01,
    5.26075520380025e-01, -2.45752470585399e-01, 7.26239674576057e-02, -3.07553955155981e-03,
    -8.13351013451324e-03, 2.81414984236505e-03, 5.48457555055393e-04, -5.36701464170619e-04,
    -1.99911434037858e-05, 8.44253172544995e-05, -6.10865754424594e-07, -8.86185262061190e-06,
)
# fmt: on
_CENTRE_WIDTH = 0.425
_FAR_FROM = float(np.exp(-25.0))
TILE = 512


def scaled_normal_tail(z: Value) -> Value:
    """``P(Z > z) exp(z^2 / 2)`` for z >= -0.85, to a relative error of 2e-10."""
    t = 1.0 / (z + 5.0)
    return t * polynomial(1.0 - 8.3 * t, _SCALED_TAIL)


@inline
def _centre(u: Value) -> Value:
    q = u - 0.5
    r = _CENTRE_WIDTH * _CENTRE_WIDTH - q * q
    return q * polynomial(r, _CENTRE_TOP) / polynomial(r, _CENTRE_BOTTOM)


@inline
def _tail(depth: Value) -> Value:
    r = np.sqrt(depth) - 1.6
    return polynomial(r, _TAIL_TOP) / polynomial(r, _TAIL_BOTTOM)


@inline
def _far_tail(p: Value) -> Value:
    r = np.sqrt(-np.log(p)) - 5.0
    return where(p == 0.0, np.inf, polynomial(r, _FAR_TOP) / polynomial(r, _FAR_BOTTOM))


def _invert_arrays(u: Array, out: Array) -> None:
    with np.errstate(all="ignore"):
        out[:] = _centre(u)
        outer = np.flatnonzero(np.abs(u - 0.5) > _CENTRE_WIDTH)
        p = np.minimum(u[outer], 1.0 - u[outer])
        size = np.where(p < _FAR_FROM, _far_tail(p), _tail(-np.log(p)))
        out[outer] = np.copysign(size, u[outer] - 0.5)


@inline
def tile_workspace() -> Any:
    """Scratch arrays for :func:`invert_tile`."""
    size = TILE + 16
    return np.empty(size, np.uint64), np.empty(size, np.uint32), np.full(size, 0.01), np.empty(size)


def invert_tile(source: Array, target: Array, workspace: Any) -> None:
    """Write the quantiles of at most TILE uniforms, which a source can keep in the first cache."""
    _invert_arrays(source, target)


@scalar_form_of(invert_tile)
def _invert_tile(source: Array, target: Array, workspace: Any) -> None:
    # Only 15% of draws need the costly tail, so they are packed together and done apart.
    is_outer, places, packed, sizes = workspace
    for i in range(source.size):
        target[i] = _centre(source[i])
        is_outer[i] = abs(source[i] - 0.5) > _CENTRE_WIDTH
        interleave()
    found = np.uint64(0)
    for i in range(source.size):
        places[found] = i
        found += is_outer[i]
    count = np.int64(found)
    for i in range(count):
        packed[i] = source[places[i]]
    # Whole vectors only: a scalar remainder would cost as much as the rest.
    padded = (count + 15) & ~15
    for i in range(padded):
        sizes[i] = -log_of_normal_float(minimum(packed[i], 1.0 - packed[i]))
        interleave()
    for i in range(padded):
        sizes[i] = np.copysign(_tail(sizes[i]), packed[i] - 0.5)
        interleave()
    for i in range(count):
        target[places[i]] = sizes[i]
    far = False
    for i in range(count):
        far |= abs(packed[i] - 0.5) > 0.5 - 2 * _FAR_FROM
    for i in range(count if far else 0):
        p = minimum(packed[i], 1.0 - packed[i])
        if p < _FAR_FROM:
            target[places[i]] = np.copysign(_far_tail(p), packed[i] - 0.5)


@kernel("const f8[::1]; f8[::1]", fallback=_invert_arrays)
def _invert(u: Array, out: Array) -> None:
    workspace = tile_workspace()
    for start in range(0, u.size, TILE):
        invert_tile(u[start : start + TILE], out[start : start + TILE], workspace)


@fused(continuous=True)
def _quantile(u: Value) -> Value:
    """The same with no branch, for a recording. The regions share a logarithm and a division."""
    q, p = u - 0.5, minimum(u, 1.0 - u)
    depth, is_inner = np.sqrt(-np.log(p)), p >= 0.5 - _CENTRE_WIDTH

    def chosen(centre: Any, tail: Any, far: Any) -> Value:
        outer = where(p < _FAR_FROM, polynomial(depth - 5.0, far), polynomial(depth - 1.6, tail))
        return where(is_inner, polynomial(_CENTRE_WIDTH * _CENTRE_WIDTH - q * q, centre), outer)

    ratio = chosen(_CENTRE_TOP, _TAIL_TOP, _FAR_TOP) / chosen(
        _CENTRE_BOTTOM, _TAIL_BOTTOM, _FAR_BOTTOM
    )
    return where(is_inner, q, where(u < 0.5, -1.0, 1.0)) * where(p == 0.0, np.inf, ratio)


def inverse_normal(u: Value) -> Value:
    """The standard normal quantile of each ``u``, within 1e-14 relative of SciPy's ndtri."""
    if is_recorded(u):
        return _quantile(u)
    u = np.asarray(u, dtype=np.float64)
    out = np.empty(u.shape)
    _invert(u.ravel(), out.ravel())
    return out


# A source's uniform is at least 2^-53 from each end. Each octave of that distance has its cells.
_OCTAVES, _CELL_BITS, _TERMS = 52, 6, 6
_INSIDE_CELL, _BELOW_HALF = 52 - _CELL_BITS, float(np.nextafter(0.5, 0))


@functools.cache
def quantile_table() -> Array:
    """For each cell, the polynomial that gives the quantile over the distance from a half."""
    cells = 2**_CELL_BITS
    places = 0.5 + 0.5 * np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
    # Rounded, so that 0.5 - p is exact enough for the cell next to a half.
    places = np.round(places * 2**12) / 2**12
    mantissas = 1.0 + (np.arange(cells)[:, None] + places) / cells
    p = (2.0 ** np.arange(-1 - _OCTAVES, -1)[:, None, None] * mantissas).ravel()
    _invert_arrays(p, z := np.empty(p.size))
    ratios = (z / (p - 0.5)).reshape(-1, _TERMS)
    powers = np.vander(places, increasing=True)
    terms = np.linalg.solve(powers, (ratios - ratios[:, :1]).T).T * float(cells) ** np.arange(
        _TERMS
    )
    terms[:, 0] += ratios[:, 0]
    return read_only(terms.ravel())


@fused(tables=1)
def quantile_of_word(table: Value, u: Value) -> Value:
    """:func:`inverse_normal` of a source's uniform, as accurate, from :func:`quantile_table`."""
    centred = u - 0.5
    bits = float_bits(minimum(minimum(u, 1.0 - u), _BELOW_HALF))
    cell = (bits >> np.uint64(_INSIDE_CELL)) - np.uint64((1022 - _OCTAVES) << _CELL_BITS)
    inside = bits_float(bits & np.uint64(2**_INSIDE_CELL - 1) | np.uint64(1023 << 52)) - 1.0
    place = (cell << np.uint64(2)) + (cell << np.uint64(1))
    return centred * polynomial(inside, entries(table, place, _TERMS))
