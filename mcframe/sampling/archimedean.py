"""The Archimedean families of copulas."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np
from scipy import special

from mcframe.arrays import Array
from mcframe.compiler.elementary import exp, log
from mcframe.numerics.normal import inverse_normal
from mcframe.sampling.generator import (
    Archimedean,
    derivative_coefficients,
    log_expm1,
    log_one_plus_exp,
    log_series,
)
from mcframe.sampling.inversion import log_gamma_from_normal
from mcframe.validation import Real


@attrs.frozen
class ClaytonCopula(Archimedean):
    r"""Clayton's copula, :math:`(u^{-\theta} + v^{-\theta} - 1)^{-1/\theta}`: low values cluster.

    Its frailty is a gamma variable. Both methods are tested on Kendall's tau and the CDF.

    Parameters
    ----------
    theta : float
        From -1 to 1,000; 0 is independence. Below 0 it needs two dimensions and no frailty.
    dimension : int, default 2
        The number of entries.
    method : {"conditional", "frailty"}, optional
        Conditional inversion is the default in two dimensions, where it needs no search. Marshall
        and Olkin's frailty method is the default in more, where it is much faster.

    Examples
    --------
    >>> round(float(mc.sampling.ClaytonCopula(1.5).conditional_quantile(0.2837, 0.4351)), 4)
    0.3296
    """

    _allowed: ClassVar[Real] = Real(at_least=-1, at_most=1000)

    @property
    def kendall_tau(self) -> float:
        r"""Kendall's tau, :math:`\theta / (\theta + 2)`."""
        return self.theta / (self.theta + 2)

    def _second(self, u: Array, w: Array) -> Array:
        theta = self.theta
        if theta == -1:
            return 1.0 - u
        excess = np.expm1(-theta / (1 + theta) * log(w))
        if theta < 0:
            return exp(np.log1p(excess * exp(-theta * log(u))) / -theta)
        return self._psi(log(excess) - theta * log(u))

    def _log_phi(self, u: Array) -> Array:
        return log_expm1(-self.theta * log(u))

    def _log_derivative(self, k: int, log_t: Array) -> Array:
        return -(k + 1 / self.theta) * log_one_plus_exp(log_t)

    def _log_frailty(self, u: Array) -> Array:
        return log_gamma_from_normal(1 / self.theta, inverse_normal(u[0]))

    def _psi(self, log_t: Array) -> Array:
        return exp(log_one_plus_exp(log_t) / -self.theta)


@attrs.frozen
class GumbelCopula(Archimedean):
    r"""Gumbel's copula, :math:`\exp(-(|\ln u|^\theta + |\ln v|^\theta)^{1/\theta})`: high values
    cluster.

    Its frailty is a positive stable variable. Both methods are tested on Kendall's tau and the CDF.

    Parameters
    ----------
    theta : float
        From 1, which is independence, to 1,000.
    dimension, method
        As for :class:`ClaytonCopula`.

    Examples
    --------
    >>> mc.sampling.GumbelCopula(2.0, dimension=4).kendall_tau
    0.5
    """

    _allowed: ClassVar[Real] = Real(at_least=1, at_most=1000)
    _independent_at: ClassVar[float] = 1.0
    _frailty_inputs: ClassVar[int] = 2

    @property
    def kendall_tau(self) -> float:
        r"""Kendall's tau, :math:`1 - 1/\theta`."""
        return 1 - 1 / self.theta

    def _second(self, u: Array, w: Array) -> Array:
        # With x = -ln u and -ln C = x e^r, solve x (e^r - 1) + (theta - 1) r = -ln w.
        x, target, rest = -log(u), -log(w), self.theta - 1
        r = np.minimum(target / (x + rest), np.log1p(target / x))
        for _ in range(8):  # The function is convex, so Newton's method descends to the root.
            growth = x * np.expm1(r)
            r = r - (growth + rest * r - target) / (growth + x + rest)
        return exp(-x * exp(r + log(-np.expm1(-self.theta * r)) / self.theta))

    def _log_phi(self, u: Array) -> Array:
        return self.theta * log(-log(u))

    def _log_derivative(self, k: int, log_t: Array) -> Array:
        log_x = log_t / self.theta
        return (
            log_series(derivative_coefficients(k, 1 / self.theta), log_x) - exp(log_x) - k * log_t
        )

    def _log_frailty(self, u: Array) -> Array:
        alpha, angle = 1 / self.theta, np.pi * u[0]  # Kanter's representation.
        ratio = log(np.sin((1 - alpha) * angle) / -log(u[1]))
        return log(np.sin(alpha * angle)) + ((1 - alpha) * ratio - log(np.sin(angle))) / alpha

    def _psi(self, log_t: Array) -> Array:
        return exp(-exp(log_t / self.theta))


@attrs.frozen
class FrankCopula(Archimedean):
    r"""Frank's copula, which is symmetric and has no tail dependence.

    .. math:: -\frac1\theta \ln\Big(1 + \frac{(e^{-\theta u} - 1)(e^{-\theta v} - 1)}
              {e^{-\theta} - 1}\Big)

    Its frailty is a logarithmic variable. Both methods are tested on Kendall's tau and the CDF.

    Parameters
    ----------
    theta : float
        From -500 to 500; 0 is independence. Below 0 it needs two dimensions and no frailty.
    dimension, method
        As for :class:`ClaytonCopula`.

    Examples
    --------
    >>> round(mc.sampling.FrankCopula(5.0).kendall_tau, 4)
    0.4567
    """

    _allowed: ClassVar[Real] = Real(at_least=-500, at_most=500)
    _frailty_inputs: ClassVar[int] = 2

    @property
    def kendall_tau(self) -> float:
        r"""Kendall's tau, :math:`1 - 4(1 - D_1(\theta))/\theta`, with Debye's function."""
        size = abs(self.theta)
        if size < 0.01:
            return self.theta / 9 - self.theta**3 / 900
        rest = -np.expm1(-size)
        debye = (np.pi**2 / 6 - special.spence(rest)) / size + np.log(rest)
        return float(np.copysign(1 - 4 * (1 - debye) / size, self.theta))

    def _second(self, u: Array, w: Array) -> Array:
        theta = self.theta
        other = (1 - w) * exp(-theta * u)
        if abs(theta) < 1:
            return np.log1p(w * np.expm1(-theta) / (w + other)) / -theta
        return log((w * np.exp(-theta) + other) / (w + other)) / -theta

    def _log_phi(self, u: Array) -> Array:
        theta = self.theta
        return log(np.log1p(-np.expm1(-theta * (1 - u)) / np.expm1(theta * u)))

    def _log_derivative(self, k: int, log_t: Array) -> Array:
        offset = np.log1p(1 / np.expm1(self.theta))
        return log_series(
            derivative_coefficients(k - 1), -log_expm1(exp(log_t).clip(0, 1e9) + offset)
        )

    def _log_frailty(self, u: Array) -> Array:
        # A geometric variable whose ratio is 1 - exp(-theta u), as Kemp showed.
        return log(np.floor(1 + log(u[1]) / np.log1p(-exp(-self.theta * u[0]))))

    def _psi(self, log_t: Array) -> Array:
        t, theta = exp(log_t), self.theta
        if theta < 1:
            return np.log1p(np.expm1(-theta) * exp(-t)) / -theta
        return log(exp(-theta - t) - np.expm1(-t)) / -theta


@attrs.frozen
class AliMikhailHaqCopula(Archimedean):
    r"""The Ali-Mikhail-Haq copula, :math:`uv / (1 - \theta(1-u)(1-v))`, for weak dependence.

    Its frailty is a geometric variable. Both methods are tested on Kendall's tau and the CDF.

    Parameters
    ----------
    theta : float
        From -1 to below 1; 0 is independence. Below 0 it needs two dimensions and no frailty.
    dimension, method
        As for :class:`ClaytonCopula`.

    Examples
    --------
    >>> round(mc.sampling.AliMikhailHaqCopula(0.5).kendall_tau, 4)
    0.1288
    """

    _allowed: ClassVar[Real] = Real(at_least=-1, below=1)

    @property
    def kendall_tau(self) -> float:
        r"""Kendall's tau, :math:`1 - 2(\theta + (1-\theta)^2\ln(1-\theta)) / (3\theta^2)`."""
        theta = self.theta
        if abs(theta) < 1e-4:
            return 2 * theta / 9 + theta**2 / 18
        return float(1 - 2 * (theta + (1 - theta) ** 2 * np.log1p(-theta)) / (3 * theta**2))

    def _second(self, u: Array, w: Array) -> Array:
        # The root in (0, 1) of v (1 - theta + theta v) = w (1 - k + k v)^2.
        theta, k = self.theta, self.theta * (1 - u)
        a, b, c = theta - w * k * k, 1 - theta - 2 * w * k * (1 - k), w * (1 - k) ** 2
        return 2 * c / (b + np.sqrt(np.maximum(b * b + 4 * a * c, 0.0)))

    def _log_phi(self, u: Array) -> Array:
        return log(np.log1p((1 - self.theta) * (1 - u) / u))

    def _log_derivative(self, k: int, log_t: Array) -> Array:
        offset = -np.log(self.theta)
        return log_series(derivative_coefficients(k), -log_expm1(exp(log_t).clip(0, 1e9) + offset))

    def _log_frailty(self, u: Array) -> Array:
        return log(np.floor(1 + log(1.0 - u[0]) / np.log(self.theta)))

    def _psi(self, log_t: Array) -> Array:
        return (1 - self.theta) / (np.expm1(exp(log_t)) + (1 - self.theta))
