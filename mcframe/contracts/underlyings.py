"""What a payoff is written on."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from mcframe.arrays import Value
from mcframe.errors import InputError
from mcframe.numerics.sums import weighted_sum
from mcframe.validation import (
    POSITIVE,
    REAL,
    brief,
    checked,
    checked_or_none,
    label,
    mapping_of,
    sequence_of,
)


class Underlying(ABC):
    """A function of several assets' prices at one time. An asset's name serves as one too.

    Examples
    --------
    >>> @attrs.frozen
    ... class Ratio(mc.Underlying):
    ...     assets: tuple[str, str]
    ...     def level(self, prices):
    ...         return prices[0] / prices[1]
    """

    @property
    @abstractmethod
    def assets(self) -> Sequence[str]:
        """The names of the assets that it reads."""

    @abstractmethod
    def level(self, prices: Sequence[Value]) -> Value:
        """Its value, from the prices of :attr:`assets` in that order.

        Parameters
        ----------
        prices : list of arrays
            One for each of :attr:`assets`, in that order.
        """

    @property
    def positive(self) -> bool:
        """Whether the level is above zero whenever the prices are."""
        return False

    def regressors(self, prices: Sequence[Value]) -> Sequence[Value]:
        """The prices in the form that best explains an option's value, for early exercise.

        Parameters
        ----------
        prices : list of arrays
            One for each of :attr:`assets`, in that order.
        """
        return prices


UnderlyingLike: TypeAlias = str | Underlying


@attrs.frozen
class Single(Underlying):
    """One asset: what a plain name stands for."""

    name: str

    @property
    def assets(self) -> Sequence[str]:
        return (self.name,)

    @property
    def positive(self) -> bool:
        return True

    def level(self, prices: Sequence[Value]) -> Value:
        return prices[0]


def underlying_like(name: str, value: Any) -> Any:
    """A check for an asset's name or an Underlying."""
    if not (isinstance(value, Underlying) or (isinstance(value, str) and value)):
        raise InputError(
            f"{name} must be an asset's name or an Underlying such as Basket, got {brief(value)}"
        )
    return value


def as_underlying(value: UnderlyingLike) -> Underlying:
    """An Underlying, from either accepted form."""
    if isinstance(value, str):
        return Single(value)
    underlying: Underlying = underlying_like("an underlying", value)
    return underlying


@attrs.frozen
class Basket(Underlying):
    r"""A weighted sum of prices, :math:`\sum_i w_i S_i`.

    Parameters
    ----------
    weights : mapping of str to float
        Units of each asset. They may be negative and need not sum to 1.

    Examples
    --------
    >>> mc.Basket({"A": 0.5, "B": 0.5}).level([100.0, 80.0])
    90.0
    """

    weights: Mapping[str, float] = attrs.field(
        converter=checked(mapping_of(label, REAL, at_least=1))
    )

    def __hash__(self) -> int:
        return hash(frozenset(self.weights.items()))

    @property
    def assets(self) -> Sequence[str]:
        return tuple(self.weights)

    @property
    def positive(self) -> bool:
        return min(self.weights.values()) > 0

    def level(self, prices: Sequence[Value]) -> Value:
        return weighted_sum(zip(self.weights.values(), prices, strict=True))

    def regressors(self, prices: Sequence[Value]) -> Sequence[Value]:
        return (self.level(prices), *prices[1:])


@attrs.frozen
class Spread(Underlying):
    """One price less another, :math:`S_a - S_b`.

    Parameters
    ----------
    a, b : str
        The asset that is added, and the one that is taken off.

    Examples
    --------
    >>> exchange_option = mc.European(mc.Spread("A", "B"), mc.Call(0), expiry=1.0)
    """

    a: str = attrs.field(converter=checked(label))
    b: str = attrs.field(converter=checked(label))

    def __attrs_post_init__(self) -> None:
        if self.a == self.b:
            raise InputError(f"Spread.b must differ from Spread.a, got {self.a!r} twice")

    @property
    def assets(self) -> Sequence[str]:
        return self.a, self.b

    def level(self, prices: Sequence[Value]) -> Value:
        return prices[0] - prices[1]


@attrs.frozen
class _Ranked(Underlying):
    names: Sequence[str] = attrs.field(converter=checked(sequence_of(label)))
    relative_to: Mapping[str, float] | None = attrs.field(
        converter=checked_or_none(mapping_of(label, POSITIVE)),
        default=None,
        kw_only=True,
        hash=False,
    )

    def __attrs_post_init__(self) -> None:
        kind = type(self).__name__
        if len(set(self.names)) < len(self.names):
            raise InputError(f"{kind}.names must not repeat, got {brief(self.names)}")
        if self.relative_to is not None and set(self.relative_to) != set(self.names):
            raise InputError(
                f"{kind}.relative_to must have one level for each of {brief(self.names)}, "
                f"got {brief(self.relative_to)}"
            )

    @property
    def assets(self) -> Sequence[str]:
        return self.names

    @property
    def positive(self) -> bool:
        return True

    def _scaled(self, prices: Sequence[Value]) -> list[Value]:
        if self.relative_to is None:
            return list(prices)
        return [x / self.relative_to[name] for name, x in zip(self.names, prices, strict=True)]

    def _sorted(self, prices: Sequence[Value]) -> list[Value]:
        rows = self._scaled(prices)
        for last in range(1, len(rows)):
            for i in range(last, 0, -1):
                rows[i - 1 : i + 1] = (
                    np.minimum(rows[i - 1], rows[i]),
                    np.maximum(rows[i - 1], rows[i]),
                )
        return rows


@attrs.frozen
class BestOf(_Ranked):
    r"""The highest of several prices, :math:`\max_i S_i`.

    Parameters
    ----------
    names : list of str
        The assets.
    relative_to : mapping of str to float, optional
        Divide each price by its level here first, to compare performances.

    Examples
    --------
    >>> float(mc.BestOf(["A", "B"]).level([100.0, 80.0]))
    100.0
    """

    def level(self, prices: Sequence[Value]) -> Value:
        return functools.reduce(np.maximum, self._scaled(prices))

    def regressors(self, prices: Sequence[Value]) -> Sequence[Value]:
        return self._sorted(prices)[::-1]


@attrs.frozen
class WorstOf(_Ranked):
    r"""The lowest of several prices, :math:`\min_i S_i`.

    Parameters
    ----------
    names : list of str
        The assets.
    relative_to : mapping of str to float, optional
        Divide each price by its level here first, to compare performances.

    Examples
    --------
    >>> float(mc.WorstOf(["A", "B"], relative_to={"A": 200, "B": 80}).level([100.0, 80.0]))
    0.5
    """

    def level(self, prices: Sequence[Value]) -> Value:
        return functools.reduce(np.minimum, self._scaled(prices))

    def regressors(self, prices: Sequence[Value]) -> Sequence[Value]:
        return self._sorted(prices)
