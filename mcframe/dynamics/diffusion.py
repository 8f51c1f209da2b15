"""Models given by a drift and a diffusion coefficient."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcframe.arrays import Value
from mcframe.dynamics.base import Discretization, Model, State
from mcframe.dynamics.schemes import Euler
from mcframe.dynamics.step import AssetView
from mcframe.dynamics.system import System


class DiffusionModel(Model):
    r"""A model :math:`dx = a(t, x)\,dt + b(t, x)\,dW`, written as two methods.

    By default there is one factor, the state starts at the spot, the state is the price, and the
    scheme is Euler's with 128 steps a year and at least 64 to each trade's end.

    For several state variables, return a tuple from :meth:`~Model.initial_state`. Then ``x`` is a
    tuple, and :meth:`drift` and :meth:`diffusion` return one entry per variable. Variable ``i``
    is driven by factor ``i``, unless its diffusion entry is itself a tuple with one loading per
    factor. Set ``factors``, and override :meth:`factor_correlation` to correlate them. The state
    may also be an array with a row for each variable; loadings then have the shape
    ``(variables, factors, paths)``.

    Examples
    --------
    >>> @attrs.frozen
    ... class MyCev(mc.DiffusionModel):
    ...     sigma: float
    ...     beta: float
    ...     def drift(self, t, x, market):
    ...         return market.carry * x
    ...     def diffusion(self, t, x, market):
    ...         return self.sigma * np.maximum(x, 0.0) ** self.beta
    >>> round(mc.MonteCarloPricer(market, {"ACME": MyCev(2.0, 0.5)}).price(call).value, 1)
    10.5
    """

    @abstractmethod
    def drift(self, t: float, x: State, market: AssetView) -> State:
        """The coefficient of ``dt``, per year.

        Parameters
        ----------
        t : float
            The time, in years from today.
        x : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        market : AssetView
            This asset's spot, forward and carry for the step.
        """

    @abstractmethod
    def diffusion(self, t: float, x: State, market: AssetView) -> State:
        """The coefficient of ``dW``, per root year.

        Parameters
        ----------
        t : float
            The time, in years from today.
        x : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        market : AssetView
            This asset's spot, forward and carry for the step.
        """

    def diffusion_derivative(self, t: float, x: State, market: AssetView) -> State | None:
        """Each diffusion entry's derivative in its own variable, for :class:`Milstein`.

        The default, None, has it found by a finite difference.

        Parameters
        ----------
        t : float
            The time, in years from today.
        x : array, or tuple of arrays
            The state, with one entry for each path. It is read-only.
        market : AssetView
            This asset's spot, forward and carry for the step.
        """
        return None

    def factor_correlation(self) -> Sequence[Sequence[Value]] | None:
        """The correlation matrix of the model's own factors. None means independent."""
        return None

    def default_scheme(self) -> Discretization:
        return Euler(128, min_steps=64)

    def price_volatility(self, t: float, state: State, market: AssetView) -> Value:
        return volatility_of(self, t, state, market)


def volatility_of(
    model: Any, t: float, state: State, market: AssetView, asset: int | None = None
) -> Value:
    """A diffusion's price volatility. ``asset`` numbers the price, if it has several."""
    system = System(model, market, state)
    x = system.entries(state)
    diffusion, loadings = system.diffusion(t, x), []
    for factor in range(model.factors):
        shocks = system.correlate([float(k == factor) for k in range(model.factors)])
        moves = [system.shock(i, entry, shocks) for i, entry in enumerate(diffusion)]
        loadings.append(price_move(system, t, x, moves, asset))
    if model.factors == 1:
        return np.abs(loadings[0])
    return np.sqrt(sum(loading * loading for loading in loadings))


def price_move(
    system: System, t: float, x: Sequence[Value], moves: list[Value], asset: int | None = None
) -> Value:
    """The price's derivative along some moves of the state."""
    if type(system.model).price is Model.price:
        return moves[asset or 0]
    up, down = (
        system.model.price(
            t, system.state([a + h * b for a, b in zip(x, moves, strict=True)]), system.market
        )
        for h in (1e-5, -1e-5)
    )
    return (up - down if asset is None else up[asset] - down[asset]) / 2e-5
