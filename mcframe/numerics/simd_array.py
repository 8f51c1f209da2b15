"""An array type that sends users' ``exp``, ``log`` and powers to the SIMD kernels.

Without AVX-512, NumPy computes these one element at a time, and a single ``x ** beta`` costs
several times the rest of a step.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mcframe.compiler.elementary import exp, log, positive_power


def fast_power(base: Any, exponent: Any) -> Any:
    """``base ** exponent``, by the kernel wherever NumPy has no short cut of its own."""
    if isinstance(exponent, float) and not exponent.is_integer() and exponent != 0.5:
        return positive_power(base, exponent)
    return base**exponent


_KERNELS: dict[Any, Any] = {np.exp: exp, np.log: log, np.power: fast_power}


class SimdArray(np.ndarray):
    """An ndarray in all but speed. Results of arithmetic on it are SimdArrays too."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        plain = [as_plain(x) for x in inputs]
        if "out" in options or "where" in options:
            options = {name: as_plain(option) for name, option in options.items()}
        simple = method == "__call__" and not options
        if simple and ufunc in _KERNELS:
            result = _KERNELS[ufunc](*plain)
        else:
            result = getattr(ufunc, method)(*plain, **options)
        is_float_array = type(result) is np.ndarray and result.dtype == np.float64
        return result.view(SimdArray) if is_float_array else result


def as_simd(value: Any) -> Any:
    """Read-only SimdArray views of an array, or of a tuple of them, to hand to users' code."""
    if type(value) is np.ndarray:
        view = value.view(SimdArray)
        view.flags.writeable = False
        return view
    return tuple(map(as_simd, value)) if isinstance(value, tuple) else value


def as_plain(value: Any) -> Any:
    """Undo :func:`as_simd` on whatever users' code returned. Lists become tuples."""
    if type(value) is SimdArray:
        return value.view(np.ndarray)
    return tuple(map(as_plain, value)) if isinstance(value, tuple | list) else value
