"""The decisions of a fitted rule, laid open for a figure that jumps when one of them changes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from mcframe.arrays import Value
from mcframe.compiler.elementary import where
from mcframe.compiler.formulas import fused
from mcframe.contracts.path import Path
from mcframe.contracts.product import Product

Flips = Mapping[Hashable, Value]
"""By a choice's key, 1 on the paths where it is made the other way."""


class Choice(NamedTuple):
    """Whether to exercise at one time after today."""

    key: Hashable
    time: float
    gap: Value
    """What the rule expects exercise to gain for whoever decides. It exercises above zero."""
    gain: Value
    """What exercise goes on to gain on this path, times ``scale``."""
    variables: Sequence[Value]
    """What the gap is a function of. These and ``gain`` pass derivatives."""
    scale: Value
    """How much of the trade the gap is for. It is 0 in states where the rule weighs nothing."""
    is_open: Value
    """1 where the trade comes to this choice."""


class Choosing(Product):
    """A product whose decisions make its value as high, or as low, as they can."""

    @property
    def shows_choices(self) -> bool:
        """Whether :meth:`choices` covers everything that it has fitted."""
        return True

    @abstractmethod
    def choices(self, path: Path) -> list[Choice]: ...

    @abstractmethod
    def flipped(self, flips: Flips) -> Choosing: ...


@fused()
def flip(taken: Value, share: Value, is_flipped: Value) -> Value:
    return where(is_flipped > 0.0, share - taken, taken)
