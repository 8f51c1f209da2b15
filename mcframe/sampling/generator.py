"""Drawing from an Archimedean generator. It works in logs, so that no dependence overflows."""

from __future__ import annotations

import functools
from abc import abstractmethod
from typing import Any, ClassVar

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import exp, log, maximum, where
from mcframe.compiler.formulas import fused
from mcframe.errors import InputError
from mcframe.sampling.base import inside_unit_interval, levels
from mcframe.sampling.copulas import METHOD, Copula
from mcframe.validation import REAL, Real, checked, checked_number, whole

_INDEPENDENT_WITHIN = 1e-9
_WIDEST_RATIO, _BISECTIONS = 1024.0, 48


@fused()
def log_one_plus_exp(x: Value) -> Value:
    small = exp(-abs(x))
    return maximum(x, 0.0) + where(small < 1e-5, small * (1.0 - 0.5 * small), log(1.0 + small))


@functools.cache
def derivative_coefficients(order: int, alpha: float | None = None) -> Array:
    """The logs of c in ``(-d/dt)^order f = sum_j c[j - 1] x^j``, for the two kinds of f.

    By default ``f = x = 1 / (a e^t - 1)``, and j runs to ``order + 1``. With ``alpha``,
    ``f = exp(-x)`` and ``x = t^alpha``, and the sum leaves out a factor ``f / t^order``.
    """
    if order == (0 if alpha is None else 1):
        return np.zeros(1)
    last = derivative_coefficients(order - 1, alpha)
    j = np.arange(1, last.size + 1)
    stay, rise = (j, j) if alpha is None else (order - 1 - alpha * j, alpha)
    return np.logaddexp(np.r_[last + np.log(stay), -np.inf], np.r_[-np.inf, last + np.log(rise)])


def log_series(log_coefficients: Array, log_x: Array) -> Array:
    terms = [c + j * log_x for j, c in enumerate(log_coefficients, 1)]
    return functools.reduce(lambda a, b: a + log_one_plus_exp(b - a), terms)


def log_expm1(x: Array) -> Array:
    return x + log(-np.expm1(-x))


@attrs.frozen
class Archimedean(Copula):
    """By frailty, ``U = psi(E / V)``: E is exponential, and psi is V's Laplace transform."""

    _allowed: ClassVar[Real]
    _independent_at: ClassVar[float] = 0.0
    _frailty_inputs: ClassVar[int] = 1

    theta: float = attrs.field(converter=checked_number(REAL))
    dimension: int = attrs.field(converter=checked(whole(2)), default=2, kw_only=True)
    method: str = attrs.field(
        converter=checked(METHOD),
        default=attrs.Factory(
            lambda self: "frailty" if self.dimension > 2 else "conditional", True
        ),
        kw_only=True,
    )

    def __attrs_post_init__(self) -> None:
        kind = type(self).__name__
        self._allowed(f"{kind}.theta", self.theta)
        if self.theta < 0 and (self.method == "frailty" or self.dimension > 2):
            raise InputError(
                f"{kind}.theta must be >= 0 with a frailty or in more than 2 dimensions, "
                f"got {self.theta}"
            )

    @property
    def inputs(self) -> int:
        return self.dimension + self._frailty_inputs * (self.method == "frailty")

    @property
    def _is_independent(self) -> bool:
        return abs(self.theta - self._independent_at) < _INDEPENDENT_WITHIN

    def conditional_quantile(self, first: Any, level: Any) -> Array:
        """The quantile at ``level`` of a second entry, given that the first is ``first``.

        Parameters
        ----------
        first : array
            The first entry, between 0 and 1.
        level : array
            A probability.
        """
        u, w = np.broadcast_arrays(levels("first", first), levels("level", level))
        u, w = inside_unit_interval(u), inside_unit_interval(w)
        with np.errstate(over="ignore", divide="ignore"):
            return w if self._is_independent else inside_unit_interval(self._second(u, w))

    def couple(self, u: Array) -> Array:
        if self.method == "conditional":
            return self._in_turn(u)
        shared, own = u[: self._frailty_inputs], u[self._frailty_inputs :]
        if self._is_independent:
            return own
        with np.errstate(over="ignore", divide="ignore"):
            return inside_unit_interval(self._psi(log(-log(own)) - self._log_frailty(shared)))

    def _in_turn(self, u: Array) -> Array:
        """Entry k has the CDF ``psi_k(s + phi(v)) / psi_k(s)``, for the k-th derivative of psi.

        Here phi is the inverse of psi, and s is its sum over the entries so far.
        """
        out = u.copy()
        out[1] = self.conditional_quantile(u[0], u[1])
        if self._is_independent or len(u) == 2:
            return out
        with np.errstate(over="ignore", divide="ignore"):
            log_s = np.logaddexp(*self._log_phi(out[:2]))
            for k in range(2, len(u)):
                log_t = self._log_increment(k, log_s, u[k])
                out[k], log_s = inside_unit_interval(self._psi(log_t)), np.logaddexp(log_s, log_t)
        return out

    def _log_increment(self, k: int, log_s: Array, level: Array) -> Array:
        # Earlier entries can put the root anywhere, so bisect on the log of its size.
        target = self._log_derivative(k, log_s) + log(level)
        log_t, stride = log_s.copy(), _WIDEST_RATIO
        for _ in range(_BISECTIONS):
            stride /= 2
            short = self._log_derivative(k, log_s + log_one_plus_exp(log_t - log_s)) > target
            log_t += np.where(short, stride, -stride)
        return log_t

    @abstractmethod
    def _log_phi(self, u: Array) -> Array: ...

    @abstractmethod
    def _log_derivative(self, k: int, log_t: Array) -> Array:
        """The log of the size of psi's k-th derivative, up to a constant."""

    @abstractmethod
    def _second(self, u: Array, w: Array) -> Array: ...

    @abstractmethod
    def _log_frailty(self, u: Array) -> Array: ...

    @abstractmethod
    def _psi(self, log_t: Array) -> Array: ...
